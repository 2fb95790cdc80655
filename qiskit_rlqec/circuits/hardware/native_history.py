"""A program's conditions as functions of the outcomes so far, so that it needs no ``store``.

On a device's many qubits a store is awkward. Aer takes one to touch every qubit, and then cannot
drop the idle ones; and inside a block, where it would not, ``compose`` corrupts it. A device run
has few measurements, so each can keep its own bit and the conditions can read them directly.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ClassicalRegister, Clbit, Store
from qiskit.circuit.classical import expr

from ..styles.steps import Condition, Plan, Step
from ..styles.timeline import Timeline, flips, num_outcomes, width
from ..styles.writer import HERALD
from .conditions import MOST_OPERATIONS

# The most measurements that a condition may look back.
_DEEPEST = 32


class _TooLarge(Exception):
    """A condition has grown past the limits, as it can exponentially."""


class _Formula(NamedTuple):
    value: expr.Expr | bool
    operations: int


def history_plan(timeline: Timeline) -> Plan | None:
    """A plan whose only store, if any, sets the herald at the end; None if it is too large."""
    count = len(timeline.layers)
    try:
        history = _History(timeline)
        steps = tuple(history.step(index) for index in range(count))
        discards = history.on_edges(count, ~timeline.kept, 0).value
        rotations = history.rotations()
    except _TooLarge:
        return None
    outcome = history.register
    registers = (outcome,) if len(outcome) else ()
    if not timeline.may_discard:
        return Plan(registers, tuple(outcome), steps, rotations)
    herald = ClassicalRegister(1, HERALD)
    readings = tuple(zip(timeline.herald, history.bits(count), strict=True))
    store = Store(expr.lift(herald[0]), expr.lift(discards))
    return Plan((herald, *registers), tuple(outcome), steps, rotations, readings, (store,))


class _History:
    """The herald's measurements count as one more step, after the last."""

    def __init__(self, timeline: Timeline) -> None:
        self.layers, self.turns = timeline.layers, timeline.rotations
        counts = [np.unique(num_outcomes(layer)) for layer in self.layers]
        if any(len(distinct) > 1 for distinct in counts):
            raise _TooLarge
        self.counts = [*(int(distinct[0]) for distinct in counts), timeline.kept.shape[1]]
        self.firsts = np.cumsum([0, *map(width, self.counts)]).tolist()
        self.register = ClassicalRegister(self.firsts[-1], "outcome")
        self.known: dict[tuple[int, bytes], _Formula] = {}

    def bits(self, index: int) -> tuple[Clbit, ...]:
        """Those that the measurements of a step write."""
        return tuple(self.register[self.firsts[index] : self.firsts[index + 1]])

    def rotations(self) -> tuple[tuple[Condition, np.ndarray], ...]:
        """Each last rotation, with the condition for it."""
        same = (self.turns[:, None] == self.turns).all(axis=(2, 3))
        return tuple(
            (_condition(self.in_states(len(self.layers), same[row], 0)), self.turns[row])
            for row in np.unique(same.argmax(axis=1))
        )

    def options(self, index: int) -> tuple[tuple[Condition, int], ...]:
        """Each action of a step, with the condition for it."""
        actions = self.layers[index].actions
        return tuple(
            (_condition(self.in_states(index, actions == action, 0)), action)
            for action in np.unique(actions).tolist()
        )

    def step(self, index: int) -> Step:
        def when(edges: np.ndarray) -> Condition:
            return _condition(self.on_edges(index, edges[:, : self.counts[index]], 0))

        layer = self.layers[index]
        turns = ((when(layer.angles == a), a) for a in np.unique(layer.angles).tolist() if a)
        paulis = ((when(mask), letter, qubit) for letter, qubit, mask in flips(layer))
        return Step(layer, self.options(index), (), tuple(turns), tuple(paulis), self.bits(index))

    def in_states(self, index: int, chosen: np.ndarray, depth: int) -> _Formula:
        """Whether the state before step ``index`` is one of the ``chosen`` rows of its layer."""
        while chosen.any() and not chosen.all():
            index -= 1
            edges = chosen[self.layers[index].successors[:, : self.counts[index]]]
            if (edges != edges[:, :1]).any():
                key = index, edges.tobytes()
                if key not in self.known:
                    self.known[key] = self.on_edges(index, edges, depth + 1)
                return self.known[key]
            chosen = edges[:, 0]
        return _Formula(bool(chosen.any()), 0)

    def on_edges(self, index: int, edges: np.ndarray, depth: int) -> _Formula:
        """Whether step ``index`` takes one of ``edges``, a table by state and outcome."""
        if depth > _DEEPEST:
            raise _TooLarge
        if edges.shape[1] == 1:
            return self.in_states(index, edges[:, 0], depth)
        half = edges.shape[1] // 2
        bit = _Formula(expr.lift(self.register[self.firsts[index] + half.bit_length() - 1]), 0)
        zero, one = edges[:, :half], edges[:, half:]
        low = self.on_edges(index, zero, depth)
        if (zero == one).all():
            return low
        if (zero != one).all() and not isinstance(low.value, bool):
            return _join(expr.bit_xor, low, bit)
        high = self.on_edges(index, one, depth)
        negated = _Formula(expr.logic_not(bit.value), 1)
        # Where one half implies the other, it holds whatever the bit.
        first = low if (one >= zero).all() else _join(expr.logic_and, low, negated)
        second = high if (zero >= one).all() else _join(expr.logic_and, high, bit)
        return _join(expr.logic_or, first, second)


def _join(operation: Callable[..., expr.Expr], first: _Formula, second: _Formula) -> _Formula:
    """An AND, OR or XOR. A constant operand must be the one that leaves the other as it is."""
    for constant, other in ((first, second), (second, first)):
        if isinstance(constant.value, bool):
            return other
    if (operations := 1 + first.operations + second.operations) > MOST_OPERATIONS:
        raise _TooLarge
    return _Formula(operation(first.value, second.value), operations)


def _condition(formula: _Formula) -> Condition:
    return None if formula.value is True else formula.value
