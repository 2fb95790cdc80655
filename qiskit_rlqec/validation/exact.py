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
# The work of moving one density matrix on, of one entry of its matrices, of running the logic up
# to one instruction, and of setting up one instruction's matrix.
_MOVE, _ENTRY, _LOGIC, _SET_UP = 5.0, 0.0015, 6.0, 300.0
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
    follower = _Follower(problem, Flowchart(noisy))
    data, reference = 2 * problem.data_qubit, 2 * noisy.num_qubits
    # The data qubit is entangled with a reference, and every other qubit is (I + Z) / 2.
    strings = np.arange(4) << data | np.arange(4) << reference
    for qubit in set(range(noisy.num_qubits)) - {problem.data_qubit}:
        strings = np.concatenate([strings, strings | 3 << 2 * qubit])
    start = follower.effects.number(np.sort(strings)), np.ones(len(strings))
    number, components = follower.run(start, steps)
    found = dict(zip(follower.effects.strings[number].tolist(), components, strict=True))
    return np.array(
        [[found.get(i << data | j << reference, 0.0) for j in range(4)] for i in range(1, 4)]
    )


class _Follower:
    def __init__(self, problem: Problem, chart: Flowchart) -> None:
        self.chart, self.work = chart, 0.0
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

    def run(self, start: tuple[int, np.ndarray], steps: int) -> tuple[int, np.ndarray]:
        """The sum of all the density matrices at the end of the circuit."""
        branches: _Branches = {(_START, 0): start}
        ticks, moving, at_last_tick = 0, 0.0, 0.0
        while any(node != END for node, _ in branches):
            branches, work = self._move(branches)
            moving += work
            ahead = 0.0
            if any(node in self.ticks for node, _ in branches):
                # Branches seldom become fewer, so no later step is likely to cost less.
                ticks, ahead = ticks + 1, (moving - at_last_tick) * max(steps - ticks - 1, 0)
                at_last_tick = moving
                monitoring.report(f"step {ticks:,} of {steps:,}")
            self._check_limits(branches, moving + ahead, f"step {ticks:,} of {steps:,}")
        return branches[END, 0]

    def _check_limits(self, branches: _Branches, moving: float, where: str) -> None:
        effects = self.effects
        held = sum(len(components) for _, components in branches.values())
        work = moving + self.work + _SET_UP * effects.products + 50 * _ENTRY * effects.entries
        if work > MAX_EXACT_WORK or held + effects.entries > MAX_EXACT_ENTRIES:
            raise TooLarge(
                f"by {where} it follows {len(branches):,} density matrices with {held:,} "
                f"components in all, and the whole run would pass the limit on "
                f"{'work' if work > MAX_EXACT_WORK else 'memory'}; fewer steps may fit"
            )

    def _move(self, branches: _Branches) -> tuple[_Branches, float]:
        """Take every branch to its next stop; also return the work that each step will repeat."""
        moved: _Branches = {}
        moves = entries = 0
        for (node, word), (strings, components) in branches.items():
            for path in self._paths(node, word):
                if (product := path.products.get(strings)) is None:
                    product = path.products[strings] = self.effects.product(path.effects, strings)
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
