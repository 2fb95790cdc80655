"""The exact effect of a noisy circuit: its own logic over all outcomes, with Aer's superoperators.

There is one density matrix for each value of the clbits that still matter. All of them move on
together from one tick, or one pass of a loop, to the next, and those that meet are added. A long
stretch of equal passes is taken as one recurrence. This reads only the circuit, and shares no code
with the engines that score a policy.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from qiskit import QuantumCircuit

from .. import monitoring
from ..circuits.reading.flowchart import END, TooLarge
from ..problem.problem import Problem
from .effects import Density, Product
from .paths import START, Paths, Place, loop_counter
from .recurrence import Recurrence

# Counted, so that a report does not depend on the machine. A unit is about a microsecond.
MAX_EXACT_WORK = 60_000_000
# Entries of sparse matrices and components of density matrices, at about 12 bytes each.
MAX_EXACT_ENTRIES = 60_000_000
# The work of moving one density matrix on, and of each entry of a matrix on one column.
_MOVE, _ENTRY = 12.0, 0.0013
# Done once: running the logic up to an instruction, applying its effect, and each term of that.
_LOGIC, _APPLY, _TERM = 6.0, 60.0, 0.05
# Done once: a product of two sparse matrices, and each multiplication in it.
_PRODUCT, _MULTIPLICATION = 200.0, 0.005
# Fewer equal passes are not worth setting up a recurrence.
_FEW_PASSES = 100
# A branch this unlikely is rounding. The limit on work keeps the sum of all such below 1e-9.
_IMPOSSIBLE = 1e-16


def aer_channel(problem: Problem, noisy: QuantumCircuit, steps: int) -> np.ndarray:
    """(4, 4) the Pauli transfer matrix on the data qubit of the runs that a noisy circuit keeps.

    Raises:
        TooLarge: As soon as the work so far shows that ``steps`` ticks would pass a limit.
    """
    follower = _Follower(problem, noisy, steps)
    effects, data = follower.paths.effects, 2 * problem.data_qubit
    # The data qubit starts as each of I, X, Y and Z, and every other qubit as (I + Z) / 2. Under
    # Clifford gates and Pauli noise the four share no string, so they are one column, and a further
    # digit of the strings tells them apart. Otherwise they are four columns on the same strings.
    inputs = np.arange(4)
    marks, columns = 0 * inputs, inputs
    if problem.is_clifford:
        marks, columns = inputs << 2 * noisy.num_qubits, 0 * inputs
    strings = inputs << data | marks
    for qubit in set(range(noisy.num_qubits)) - {problem.data_qubit}:
        strings = np.concatenate([strings, strings | 3 << 2 * qubit])
    strings.sort()
    start = np.eye(columns[-1] + 1)[columns[strings >> data & 3]]
    found = np.zeros((4, 4))
    for number, components in follower.run((effects.number(strings), start)):
        rows = {string: row for row, string in enumerate(effects.strings[number].tolist())}
        for i, j in np.ndindex(4, 4):
            if (row := rows.get(i << data | marks[j])) is not None:
                found[i, j] = components[row, columns[j]]
    return found


class _Follower:
    def __init__(self, problem: Problem, noisy: QuantumCircuit, steps: int) -> None:
        self.steps, self.step = steps, 0
        self.work, self.entries, self.per_entry = 0.0, 0, _ENTRY
        self.branches: dict[Place, Density] = {}
        self.paths = Paths(noisy, problem.circuit_readout_error, self._check_limits)
        self.counter, self.counter_bits = loop_counter(self.paths.chart), 0

    def run(self, start: Density) -> list[Density]:
        """The sum of the density matrices at the end of the circuit, unless none is kept."""
        self.branches, self.per_entry = {(START, 0): start}, _ENTRY * (1 + start[1].shape[1]) / 2
        self._move(0, steps_alike=0)
        if self.counter and len(values := {w & self.counter.mask for _, w in self.branches}) == 1:
            # The counter is the same on every branch, so it need not be part of their places.
            self.counter_bits = self.counter.mask
            self.branches = {self._uncounted(place): rho for place, rho in self.branches.items()}
            for value, passes in self.counter.stretches(values.pop()):
                self._repeat(value, passes)
        while any(stop != END for stop, _ in self.branches):
            self._move(0, steps_alike=self.steps - self.step)
        return list(self.branches.values())

    def _repeat(self, counter: int, passes: int) -> None:
        if passes < _FEW_PASSES:
            for done in range(passes):
                self._move(counter, steps_alike=passes - done - 1)
            return
        onwards = partial(self._onwards, counter)
        recurrence = Recurrence(self.paths.effects, onwards, self.branches, self._spend)
        self.work += passes * _MOVE + self.per_entry * recurrence.entries(passes)
        self._check_limits()
        found = recurrence.after(passes).items()
        self.branches = {place: rho for place, rho in found if rho[1][0, 0] > _IMPOSSIBLE}
        self.step += passes

    def _move(self, counter: int, steps_alike: int) -> None:
        """Take every branch to its next stop. Branches seldom become fewer in the steps to come."""
        moved: dict[Place, Density] = {}
        work = 0.0
        for place, (strings, components) in self.branches.items():
            for target, product in self._onwards(counter, place, strings):
                after = components
                for factor in product.factors:
                    after = factor @ after
                work += _MOVE + self.per_entry * product.entries
                if after[0, 0] > _IMPOSSIBLE:
                    arrival = product.strings, after
                    moved[target] = (
                        self.paths.effects.add(moved[target], arrival)
                        if target in moved
                        else arrival
                    )
        self.branches, self.work = moved, self.work + work
        held = sum(components.size for _, components in moved.values())
        self._check_limits(work * max(steps_alike, 0), held)
        monitoring.report(f"step {self.step:,} of {self.steps:,}")
        self.step += 1

    def _onwards(self, counter: int, place: Place, strings: int) -> Iterator[tuple[Place, Product]]:
        for target, product in self.paths.onwards(place[0], place[1] | counter, strings):
            yield self._uncounted(target), product

    def _uncounted(self, place: Place) -> Place:
        return place[0], place[1] & ~self.counter_bits

    def _spend(self, multiplications: int, entries: int) -> None:
        self.work += _PRODUCT + _MULTIPLICATION * multiplications
        self.entries += entries
        self._check_limits()

    def _check_limits(self, work_ahead: float = 0.0, components: int = 0) -> None:
        effects = self.paths.effects
        work = self.work + _LOGIC * self.paths.nodes_run
        work += _APPLY * effects.applied + _TERM * effects.terms
        is_slow = work + work_ahead > MAX_EXACT_WORK
        if is_slow or components + self.entries + effects.entries > MAX_EXACT_ENTRIES:
            raise TooLarge(
                f"by step {self.step:,} of {self.steps:,} it is clear that following every outcome "
                f"would pass the limit on {'work' if is_slow else 'memory'}; a shorter run "
                "(steps=) may fit"
            )
