"""A program as conditions and stores for each step: an unrolled circuit, but for its gates.

The controller's state is held in two registers: ``action`` says which of the step's actions it
takes, and ``state`` tells it from the others that take the same one. All of a step's choices
therefore test one register, which IBM counts as one broadcast. There are two such pairs, used in
turn, since a step reads one while it writes the other. No bit is relied on to start at 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from qiskit.circuit import ClassicalRegister, Clbit, Store
from qiskit.circuit.classical import expr, types

from ...control.controller import NO_EDGE, Controller
from .logic import Logic
from .timeline import Timeline, flips, num_outcomes, width
from .writer import HERALD

# None stands for "always".
Condition: TypeAlias = expr.Expr | None


@dataclass(frozen=True, eq=False)
class Step:
    """One step, in the order of its fields; the tick comes before the corrections.

    Attributes:
        layer: The table from which the rest was worked out.
        actions: Indices into ``problem.actions``, idling included. Exactly one condition holds.
            Measurement i of the action must write bit i of ``Plan.outcome``.
        stores: They read the outcome, and leave the conditions of ``actions`` as they are.
        angles: RZ on the data qubit. At most one condition holds.
        paulis: A letter and a qubit. At most one condition holds for each qubit.
        outcome: If it is not empty, the bits to write in place of ``Plan.outcome``.
    """

    layer: Controller
    actions: tuple[tuple[Condition, int], ...]
    stores: tuple[Store, ...]
    angles: tuple[tuple[Condition, float], ...]
    paulis: tuple[tuple[Condition, str, int], ...]
    outcome: tuple[Clbit, ...] = ()


@dataclass(frozen=True, eq=False)
class Plan:
    """Every step of a program. Steps that repeat are one object, which can key a cache.

    Attributes:
        registers: All that the steps use; none if nothing is measured.
        rotations: The data qubit's last unitary, identity included. Exactly one condition holds.
        herald: The qubits that are measured after it, each with its clbit.
        last_stores: They come last, and say in the register ``herald`` whether the run is kept.
    """

    registers: tuple[ClassicalRegister, ...]
    outcome: tuple[Clbit, ...]
    steps: tuple[Step, ...]
    rotations: tuple[tuple[Condition, np.ndarray], ...]
    herald: tuple[tuple[int, Clbit], ...] = ()
    last_stores: tuple[Store, ...] = ()


class _Code(NamedTuple):
    """How the rows of a layer are numbered in the two registers."""

    options: np.ndarray  # the distinct actions
    choices: np.ndarray  # for each row, a position in options
    ranks: np.ndarray  # for each row, its position among those of the same action


def stored_plan(timeline: Timeline) -> Plan:
    """Work out the classical logic of every step."""
    # The actions of the table for the end are the ways to end.
    count, side = len(timeline.rotations), len(timeline.layers) % 2
    end = Controller.build(np.arange(count), np.full((count, 1), NO_EDGE))
    layers = [*timeline.layers, end]
    planner = _Planner(layers, len(timeline.herald))
    step = cache(planner.step)
    steps = tuple(step(*pair, index % 2) for index, pair in enumerate(pairwise(layers)))
    rotations = [(when, timeline.rotations[k]) for when, k in planner.options(end, side)]
    if (timeline.rotations == timeline.rotations[0]).all():
        rotations = [(None, timeline.rotations[0])]
    return Plan(
        planner.used_registers(timeline.may_discard),
        tuple(planner.outcome),
        steps,
        tuple(rotations),
        tuple(zip(timeline.herald, planner.outcome, strict=False)),
        (planner.verdict(timeline.kept, side),) if timeline.may_discard else (),
    )


class _Planner:
    def __init__(self, layers: Sequence[Controller], heralded: int) -> None:
        self.codes = {layer: _encode(layer) for layer in dict.fromkeys(layers)}
        acting = list(dict.fromkeys(layers[:-1]))
        outcomes = max(num_outcomes(x).max() for x in acting)
        self.outcome = _register("outcome", max(outcomes, 2**heralded))
        self.herald = ClassicalRegister(1, HERALD)
        self.action, self.state = [], []
        for side, name in enumerate(("even", "odd")):
            codes = [self.codes[layer] for layer in dict.fromkeys(layers[side::2])]
            self.action.append(_register(f"action_{name}", max(len(c.options) for c in codes)))
            self.state.append(_register(f"state_{name}", max(c.ranks.max() + 1 for c in codes)))
        self.angle = _register("rz_angle", max(len(np.unique(x.angles[x.edges()])) for x in acting))
        self.flags = ClassicalRegister(max(len(flips(x)) for x in acting), "pauli")
        self.uses_flags = False

    def used_registers(self, may_discard: bool) -> tuple[ClassicalRegister, ...]:
        # The outcome comes last: under a NoiseModel, Aer drops clbits above the last measured one.
        flags = [self.flags] * self.uses_flags + [self.herald] * may_discard
        registers = [*self.action, *self.state, self.angle, *flags, self.outcome]
        return tuple(register for register in registers if len(register))

    def options(self, layer: Controller, side: int) -> tuple[tuple[Condition, int], ...]:
        options = self.codes[layer].options.tolist()
        return tuple(zip(_tests(self.action[side], len(options)), options, strict=True))

    def step(self, layer: Controller, following: Controller, side: int) -> Step:
        logic, edges = self._logic(layer, side)
        code, targets = self.codes[following], layer.successors[edges]
        stores = _write(logic, self.action[1 - side], code.choices[targets], whole=True)
        stores += _write(logic, self.state[1 - side], code.ranks[targets], whole=False)

        angles, which = np.unique(layer.angles[edges], return_inverse=True)
        stores += _write(logic, self.angle, which, whole=True)
        turns = zip(_tests(self.angle, len(angles)), angles.tolist(), strict=True)

        paulis: list[tuple[Condition, str, int]] = []
        for flag, (letter, qubit, mask) in zip(self.flags, flips(layer), strict=False):
            value = logic.function(mask[edges])
            # With a flag, the condition is one bit, however many the function reads.
            if isinstance(value, expr.Binary):
                stores.append(Store(expr.lift(flag), value))
                value, self.uses_flags = expr.lift(flag), True
            paulis.append((None if value is True else value, letter, qubit))
        turning = tuple(turn for turn in turns if turn[1])
        return Step(layer, self.options(layer, side), tuple(stores), turning, tuple(paulis))

    def verdict(self, kept: np.ndarray, side: int) -> Store:
        """Set the herald from the way in which the run ends, and from the last readings."""
        bits = [*self.outcome[: width(kept.shape[1])], *self.action[side][: width(len(kept))]]
        return discard_unless(self.herald, bits, kept.ravel())

    def _logic(self, layer: Controller, side: int) -> tuple[Logic, tuple[np.ndarray, np.ndarray]]:
        """Functions of the state and the outcome, and the edge behind each of their points."""
        code, counts = self.codes[layer], num_outcomes(layer)
        state = self.state[side][: width(code.ranks.max() + 1)]
        outcome = self.outcome[: width(counts.max())]
        action = self.action[side][: width(len(code.options))]
        # Outcome bits that an action does not write hold anything, and must not matter.
        rows, readings = np.indices((layer.num_states, counts.max())).reshape(2, -1)
        points = (code.choices[rows] << len(outcome) | readings) << len(state) | code.ranks[rows]
        return Logic([*state, *outcome, *action], points), (rows, readings % counts[rows])


def _encode(layer: Controller) -> _Code:
    options, choices = np.unique(layer.actions, return_inverse=True)
    order = np.argsort(choices, kind="stable")
    ranks = np.empty_like(choices)
    ranks[order] = np.arange(len(order)) - np.searchsorted(choices[order], choices[order])
    return _Code(options, choices, ranks)


def _register(name: str, count: int) -> ClassicalRegister:
    """A register that tells ``count`` values apart; it is empty for one value."""
    return ClassicalRegister(width(count), name)


def _tests(register: ClassicalRegister, count: int) -> list[Condition]:
    if count == 1:
        return [None]
    held = expr.lift(register)
    values = (expr.Value(value, held.type) for value in range(count))
    return [expr.Binary(expr.Binary.Op.EQUAL, held, value, types.Bool()) for value in values]


def _write(
    logic: Logic, register: ClassicalRegister, values: np.ndarray, *, whole: bool
) -> list[Store]:
    """Store the low bits that ``values`` need; with ``whole``, clear the others."""
    used = width(values.max() + 1)
    stores = []
    if whole and 0 < used < len(register):
        stores.append(assign(register, 0))
    for k in range(used):
        stores.append(Store(expr.lift(register[k]), expr.lift(logic.function(values >> k & 1))))
    return stores


def discard_unless(herald: ClassicalRegister, bits: Sequence[Clbit], kept: np.ndarray) -> Store:
    """The store of 0 in the herald if ``kept`` holds for the value of ``bits``, and else of 1."""
    return Store(expr.lift(herald[0]), expr.lift(Logic(bits, np.arange(len(kept))).function(~kept)))


def assign(register: ClassicalRegister, value: int) -> Store:
    """The instruction that puts a constant in a register."""
    return Store(expr.lift(register), expr.lift(int(value), types.Uint(len(register))))
