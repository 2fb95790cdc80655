"""A circuit's own classical logic, run over all outcomes from one stop to the next.

A stop is the start of a pass of a ``while`` loop, or in a circuit without one a tick. A place is a
stop and a word, the integer that holds the clbits on which the rest of the run may depend.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..circuits.reading.expressions import bit_mask
from ..circuits.reading.flowchart import END, Apply, Assign, Boundary, Choose, Flowchart, TooLarge
from ..circuits.styles.writer import HERALD, TICK
from ..problem.limits import MAX_STEPS
from .effects import Effect, Effects, Product
from .noisy import kraus_instruction

# The superoperator of one instruction is 4^k x 4^k, and Aer takes 64^k steps to find a channel's.
MAX_SUPEROPERATOR_QUBITS = {"gate": 6, "channel": 5}
START = -1

Place = tuple[int, int]
# The effects so far, a node, its word, and masks of the bits read and written so far.
_Walk = tuple[tuple[Effect, ...], int, int, int, int]


class _Path(NamedTuple):
    """One set of outcomes on the way to the next stop, after which the word is w & keeps | sets."""

    effects: tuple[Effect, ...]
    products: dict[int, Product]
    stop: int
    keeps: int
    sets: int


class Paths:
    """The ways on from each place of a noisy circuit, but for those on which the shot is discarded.

    Args:
        circuit: The circuit.
        readout: p(1|0) and p(0|1) of its first qubits; the others are read without error.
        check_limits: Called whenever new work has been done.

    Attributes:
        nodes_run: How many times the logic has been run up to an instruction.
    """

    def __init__(
        self, circuit: QuantumCircuit, readout: np.ndarray, check_limits: Callable[[], None]
    ) -> None:
        herald = [circuit.find_bit(b).index for r in circuit.cregs if r.name == HERALD for b in r]
        self._herald, self._check_limits = bit_mask(herald), check_limits
        self.chart = Flowchart(circuit, observed=self._herald)
        self._readout = [tuple(errors) for errors in readout.tolist()]
        nodes = dict(self.chart.instructions())
        operations = [op for node in nodes.values() for op in self._operations(node)]
        for operation in operations:
            kind = "channel" if operation.name == "kraus" else "gate"
            if operation.num_qubits > (limit := MAX_SUPEROPERATOR_QUBITS[kind]):
                raise TooLarge(
                    f"one {kind} couples {operation.num_qubits} qubits, above the limit of {limit} "
                    "for its superoperator"
                )
        self.effects, self.nodes_run = Effects(operations), 0
        self._stops = {k for k, node in enumerate(self.chart.nodes) if isinstance(node, Boundary)}
        if self._stops == {END}:
            barriers = (k for k, node in nodes.items() if node.operation.name == "barrier")
            self._stops |= {k for k in barriers if nodes[k].operation.label == TICK}
        # A bit of the herald that is measured once discards at once, or the words would multiply.
        writers = Counter(bit for node in nodes.values() for bit in node.clbits)
        self._fatal = bit_mask([bit for bit in herald if writers[bit] == 1])
        self._outcomes: dict[int, list[Effect]] = {}
        # For each stop, and each set of bits that a run from it has read, the paths by their value.
        self._paths: dict[int, dict[int, dict[int, list[_Path]]]] = {}
        self._products: dict[tuple[Effect, ...], dict[int, Product]] = {}

    def onwards(self, stop: int, word: int, strings: int) -> Iterator[tuple[Place, Product]]:
        """Each next place, and what the way there does to density matrices with these strings."""
        for path in self._known_paths(stop, word):
            if (product := path.products.get(strings)) is None:
                product = path.products[strings] = self.effects.product(path.effects, strings)
                self._check_limits()
            after = word & path.keeps | path.sets
            if path.stop != END or not after & self._herald:
                yield (path.stop, after), product

    def _known_paths(self, start: int, word: int) -> list[_Path]:
        """The logic is run once for all the words that agree on the bits that it reads."""
        known = self._paths.setdefault(start, {})
        for reads, by_value in known.items():
            if (paths := by_value.get(word & reads)) is not None:
                return paths
        paths, reads = [], 0
        for effects, stop, after, read, written in self._walk(start, word):
            reads |= read
            products = self._products.setdefault(effects, {})
            keeps = self.chart.live[stop] & ~written
            paths.append(_Path(effects, products, stop, keeps, after & written))
        self._check_limits()
        known.setdefault(reads, {})[word & reads] = paths
        return paths

    def _walk(self, stop: int, word: int) -> Iterator[_Walk]:
        """The way from one stop to the next, for each set of outcomes."""
        chart = self.chart
        first = chart.start if stop == START else chart.nodes[stop].following
        pending: list[_Walk] = [((), first, word, 0, 0)]
        while pending:
            effects, index, word, reads, writes = pending.pop()
            index, word, read, written = chart.advance(index, word)
            reads, writes = reads | read & ~writes, writes | written
            self.nodes_run += 1
            node = chart.nodes[index]
            if not isinstance(node, Apply) or index in self._stops:
                yield effects, index, word, reads, writes
                continue
            if index not in self._outcomes:
                operations = self._operations(node)
                self._outcomes[index] = [self.effects.effect(op, node.qubits) for op in operations]
            writes |= node.written(0, -1)
            for outcome, effect in enumerate(self._outcomes[index]):
                if not node.written(0, outcome) & self._fatal:
                    after = node.written(word, outcome)
                    pending.append(((*effects, effect), node.following, after, reads, writes))
            if not self._outcomes[index]:
                pending.append((effects, node.following, word, reads, writes))

    def _operations(self, node: Apply) -> list[Any]:
        """One for each outcome; none for a barrier."""
        if node.operation.name == "measure":
            (qubit,) = node.qubits
            return _measurement(*(self._readout[qubit] if qubit < len(self._readout) else (0, 0)))
        return [] if node.operation.name == "barrier" else [node.operation]


@cache
def _measurement(up: float, down: float) -> list[Any]:
    """For each reported bit, the projections on 0 and 1, weighted by the chance of that report."""
    return [
        kraus_instruction([np.diag([zero**0.5, 0j]), np.diag([0j, one**0.5])])
        for zero, one in ((1 - up, down), (up, 1 - down))
    ]


class LoopCounter(NamedTuple):
    """The clbits on which a loop's condition rests, if they change alike on every path.

    Attributes:
        mask: Their places in the word.
        logic: The stores and branches of one pass that use them. The loop's own test comes last.
    """

    mask: int
    logic: list[Assign | Choose]

    def stretches(self, word: int) -> list[tuple[int, int]]:
        """From ``word`` on, each run of passes that do the same: a value in it, and its length."""

        def each(value: int) -> Iterator[tuple[int, list[int]]]:
            for _ in range(MAX_STEPS):
                before, results = value, []
                for node in self.logic:
                    if isinstance(node, Assign):
                        value = node.assignment.apply(value)
                    else:
                        results.append(node.formula.value(value))
                yield before, results
                if not results[-1]:
                    return
            raise TooLarge(f"the circuit's loop has more than the limit of {MAX_STEPS:,} passes")

        runs = (list(run) for _, run in groupby(each(word & self.mask), lambda one: one[1]))
        return [(run[0][0], len(run)) for run in runs]


def loop_counter(chart: Flowchart) -> LoopCounter | None:
    """The counter of the circuit's one loop; None unless the loop's own logic proves it one."""
    heads = [k for k, node in enumerate(chart.nodes) if isinstance(node, Boundary) and k != END]
    if len(heads) != 1 or not isinstance(test := chart.nodes[heads[0] + 1], Choose):
        return None
    # Within a pass the nodes' numbers fall, so one is on every path unless a jump lands below it.
    mask, logic = test.formula.reads, list[Assign | Choose]()
    first = landing = chart.nodes[heads[0]].following
    for index in range(first, heads[0], -1):
        node = chart.nodes[index]
        if isinstance(node, Apply) and bit_mask(node.clbits) & mask:
            return None
        if isinstance(node, Assign | Choose) and node.uses & mask:
            is_needed = isinstance(node, Assign) or node is test
            if node.uses & ~mask or (is_needed and landing < index):
                return None
            logic.append(node)
        cases = node.cases.values() if isinstance(node, Choose) else ()
        landing = min(landing, node.following, *cases)
    return LoopCounter(mask, logic) if logic else None
