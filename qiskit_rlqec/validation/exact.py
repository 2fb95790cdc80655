"""The exact effect of a noisy circuit: its own logic over all outcomes, with Aer's superoperators.

There is one density matrix for each value of the clbits that still matter. All of them move on
together from one tick, or one pass of a loop, to the next, and those that meet are added. This
reads only the circuit, and shares no code with the engines that score a policy.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from .. import monitoring
from ..circuits.reading.flowchart import END, Apply, Flowchart, TooLarge
from ..circuits.styles.writer import TICK
from ..problem.problem import Problem
from .effects import Effect, Effects, Product
from .noisy import kraus_instruction

# Counted, so that a report does not depend on the machine. A unit is about a microsecond.
MAX_EXACT_WORK = 30_000_000
# Entries of sparse matrices and components of density matrices, at about 12 bytes each.
MAX_EXACT_ENTRIES = 50_000_000
# The superoperator of one instruction is 4^k x 4^k.
MAX_SUPEROPERATOR_QUBITS = 5
# The work of moving one density matrix on, and of each entry of the matrices that do it.
_MOVE, _ENTRY = 5.0, 0.0015
# Done once: running the logic up to an instruction, setting up its matrix, and each entry of that.
_LOGIC, _SET_UP, _SET_UP_ENTRY = 6.0, 300.0, 0.075
# A branch this unlikely is rounding. The limit on work keeps the sum of all such below 1e-9.
_IMPOSSIBLE = 1e-16

# A node and a word, and for each the number of its Pauli strings and its components.
_Branches = dict[tuple[int, int], tuple[int, np.ndarray]]
# The effects so far, a node, its word, and masks of the bits read and written so far.
_Walk = tuple[tuple[Effect, ...], int, int, int, int]
_START = -1


class _Path(NamedTuple):
    """One set of outcomes on the way to the next stop, after which the word is w & keeps | sets."""

    effects: tuple[Effect, ...]
    products: dict[int, Product]
    stop: int
    keeps: int
    sets: int


def aer_bloch_map(problem: Problem, noisy: QuantumCircuit, steps: int) -> np.ndarray:
    """(3, 4) what a circuit of ``add_noise`` does to the data qubit: [offset | matrix].

    Raises:
        TooLarge: As soon as the work so far shows that ``steps`` ticks would pass a limit.
    """
    follower = _Follower(problem, Flowchart(noisy), steps)
    data, reference = 2 * problem.data_qubit, 2 * noisy.num_qubits
    # The data qubit is entangled with a reference, and every other qubit is (I + Z) / 2.
    strings = np.arange(4) << data | np.arange(4) << reference
    for qubit in set(range(noisy.num_qubits)) - {problem.data_qubit}:
        strings = np.concatenate([strings, strings | 3 << 2 * qubit])
    start = follower.effects.number(np.sort(strings)), np.ones(len(strings))
    number, components = follower.run(start)
    found = dict(zip(follower.effects.strings[number].tolist(), components, strict=True))
    return np.array(
        [[found.get(i << data | j << reference, 0.0) for j in range(4)] for i in range(1, 4)]
    )


class _Follower:
    def __init__(self, problem: Problem, chart: Flowchart, steps: int) -> None:
        self.chart, self.steps = chart, steps
        self.branches: _Branches = {}
        self.step, self.work = 0, 0.0
        self.readout = [tuple(errors) for errors in problem.readout_error.tolist()]
        operations = [op for _, node in chart.instructions() for op in self._operations(node)]
        widest = max((operation.num_qubits for operation in operations), default=0)
        if widest > MAX_SUPEROPERATOR_QUBITS:
            raise TooLarge(
                f"the noise couples {widest} qubits, above the limit of "
                f"{MAX_SUPEROPERATOR_QUBITS} for one superoperator"
            )
        self.effects = Effects(operations)
        self.ticks = {
            index
            for index, node in chart.instructions()
            if node.operation.name == "barrier" and node.operation.label == TICK
        }
        self.outcomes: dict[int, list[Effect]] = {}
        # For each node, and each set of bits that a run from it has read, the paths by their value.
        self.paths: dict[int, dict[int, dict[int, list[_Path]]]] = {}
        self.products: dict[tuple[Effect, ...], dict[int, Product]] = {}

    def run(self, start: tuple[int, np.ndarray]) -> tuple[int, np.ndarray]:
        """The sum of all the density matrices at the end of the circuit."""
        self.branches = {(_START, 0): start}
        in_this_step = 0.0
        while any(node != END for node, _ in self.branches):
            self.branches, work = self._move(self.branches)
            self.work, in_this_step = self.work + work, in_this_step + work
            if any(node in self.ticks for node, _ in self.branches):
                self.step += 1
                monitoring.report(f"step {self.step:,} of {self.steps:,}")
                # Branches seldom become fewer, so no later step is likely to cost less.
                held = sum(len(components) for _, components in self.branches.values())
                self._check_limits(in_this_step * max(self.steps - self.step - 1, 0), held)
                in_this_step = 0.0
        return self.branches[END, 0]

    def _check_limits(self, work_ahead: float = 0.0, components: int = 0) -> None:
        effects = self.effects
        work = self.work + _SET_UP * effects.products + _SET_UP_ENTRY * effects.entries
        is_slow = work + work_ahead > MAX_EXACT_WORK
        if is_slow or components + effects.entries > MAX_EXACT_ENTRIES:
            raise TooLarge(
                f"by step {self.step:,} of {self.steps:,} it follows {len(self.branches):,} "
                f"density matrices, and would pass its limit on {'work' if is_slow else 'memory'}; "
                "a shorter run (steps=) may fit"
            )

    def _move(self, branches: _Branches) -> tuple[_Branches, float]:
        """Take every branch to its next stop; also return the work that each step will repeat."""
        moved: _Branches = {}
        moves = entries = 0
        for (node, word), (strings, components) in branches.items():
            for path in self._paths(node, word):
                if (product := path.products.get(strings)) is None:
                    product = path.products[strings] = self.effects.product(path.effects, strings)
                    self._check_limits()
                after = components
                for factor in product.factors:
                    after = factor @ after
                moves, entries = moves + 1, entries + product.entries
                if after[0] > _IMPOSSIBLE:
                    place, arrival = (path.stop, word & path.keeps | path.sets), product.strings
                    if place in moved:
                        arrival, after = self.effects.add(moved[place], (arrival, after))
                    moved[place] = arrival, after
        return moved, _MOVE * moves + _ENTRY * entries

    def _paths(self, node: int, word: int) -> list[_Path]:
        """The logic is run once for all the words that agree on the bits that it reads."""
        known = self.paths.setdefault(node, {})
        for reads, by_value in known.items():
            if (paths := by_value.get(word & reads)) is not None:
                return paths
        paths, reads = [], 0
        for effects, stop, after, read, written in self._walk(node, word):
            products = self.products.setdefault(effects, {})
            keeps = self.chart.live[stop] & ~written
            paths.append(_Path(effects, products, stop, keeps, after & written))
            reads |= read
        self._check_limits()
        known.setdefault(reads, {})[word & reads] = paths
        return paths

    def _walk(self, stop: int, word: int) -> Iterator[_Walk]:
        """The way from one stop to the next, for each set of outcomes."""
        chart = self.chart
        first = chart.start if stop == _START else chart.nodes[stop].following
        pending: list[_Walk] = [((), first, word, 0, 0)]
        while pending:
            effects, index, word, reads, writes = pending.pop()
            index, word, read, written = chart.advance(index, word)
            reads, writes = reads | read & ~writes, writes | written
            self.work += _LOGIC
            node = chart.nodes[index]
            if not isinstance(node, Apply) or index in self.ticks:
                yield effects, index, word, reads, writes
                continue
            if index not in self.outcomes:
                operations = self._operations(node)
                self.outcomes[index] = [self.effects.effect(op, node.qubits) for op in operations]
            writes |= node.written(0, -1)
            for outcome, effect in enumerate(self.outcomes[index]):
                after = node.written(word, outcome)
                pending.append(((*effects, effect), node.following, after, reads, writes))
            if not self.outcomes[index]:
                pending.append((effects, node.following, word, reads, writes))

    def _operations(self, node: Apply) -> list[Any]:
        """One for each outcome; none for a barrier."""
        if node.operation.name == "measure":
            (qubit,) = node.qubits
            return _measurement(*(self.readout[qubit] if qubit < len(self.readout) else (0, 0)))
        return [] if node.operation.name == "barrier" else [node.operation]


@cache
def _measurement(up: float, down: float) -> list[Any]:
    """For each reported bit, the projections on 0 and 1, weighted by the chance of that report."""
    return [
        kraus_instruction([np.diag([zero**0.5, 0j]), np.diag([0j, one**0.5])])
        for zero, one in ((1 - up, down), (up, 1 - down))
    ]
