"""A program as conditions and stores for each step: an unrolled circuit, but for its gates.

The controller's state is held in two registers: ``action`` says which of the step's actions it
takes, and ``state`` tells it from the others that take the same one. All of a step's choices
therefore test one register, which IBM counts as one broadcast. There are two such pairs, used in
turn, since a step reads one while it writes the other. No bit is relied on to start at 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from qiskit.circuit import ClassicalRegister, Clbit, Store
from qiskit.circuit.classical import expr, types

from ...control.controller import Controller, Program, outcome_counts
from ...problem import paulis
from ...problem.problem import Problem
from . import timeline
from .logic import Logic
from .postselection import Static, static_form
from .writer import HERALD

# Qiskit holds every step's expressions anew, at up to 130 bytes for a term as _terms counts them.
MAX_TERMS = 50_000_000
# None stands for "always".
Condition: TypeAlias = expr.Expr | None


@dataclass(frozen=True, eq=False)
class Step:
    """One step, in the order of its fields; the tick comes before the corrections.

    Attributes:
        actions: Indices into ``problem.actions``, idling included. Exactly one condition holds.
            Measurement i of the action must write bit i of ``Plan.outcome``.
        stores: They read the outcome, and leave the conditions of ``actions`` as they are.
        angles: RZ on the data qubit. At most one condition holds.
        paulis: A letter and a qubit. At most one condition holds for each qubit.
        outcome: If it is not empty, the bits to write in place of ``Plan.outcome``.
    """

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


class TooManyTerms(ValueError):
    """Written out step by step, the program's logic would be too large."""


def plan(problem: Problem, program: Program) -> Plan:
    """Work out the classical logic of every step."""
    machine = timeline.join(program)
    layers: list[Controller] = []
    terms, count_terms = 0, cache(_terms)
    for layer in timeline.layers_backwards(machine, program.steps):
        terms += count_terms(layer, layers[-1]) if layers else 0
        if terms > MAX_TERMS:
            raise TooManyTerms(
                f"written out step by step, {program.controller.num_expanded_states} states and "
                f"{program.steps} steps need a number of terms of classical logic above the limit "
                f"of {MAX_TERMS:.0e}; use style='loop', fewer steps, or a lower max_states"
            )
        layers.append(layer)
    layers.reverse()
    if (static := static_form(program)) is not None:
        return _static_plan(problem, static)
    herald = program.herald if program.may_discard else ()
    planner = _Planner(problem, layers, len(herald))
    known: dict[tuple[Controller, Controller, int], Step] = {}
    steps = []
    for index, (layer, following) in enumerate(pairwise(layers)):
        key = layer, following, index % 2
        if key not in known:
            known[key] = planner.step(*key)
        steps.append(known[key])
    side = program.steps % 2
    rotations = [(when, machine.rotations[k]) for when, k in planner.options(layers[-1], side)]
    if all(np.array_equal(rotation, rotations[0][1]) for _, rotation in rotations):
        rotations = [(None, rotations[0][1])]
    last_stores = [planner.verdict(layers[-1], machine.kept, side)] if program.may_discard else []
    return Plan(
        planner.used_registers(program.may_discard),
        tuple(planner.outcome),
        tuple(steps),
        tuple(rotations),
        tuple(zip(herald, planner.outcome, strict=False)),
        tuple(last_stores),
    )


def _static_plan(problem: Problem, static: Static) -> Plan:
    """Each measurement that must read 0 writes a bit of the herald, and no other bit is read."""
    path, counts = plan(problem, static.program), outcome_counts(problem)
    widths = [_width(counts[step.actions[0][1]]) for step in path.steps]
    checks = [mask.bit_count() for mask in static.checked]
    outcome = ClassicalRegister(max(np.subtract(widths, checks).tolist()), "outcome")
    herald = ClassicalRegister(sum(checks) + len(static.program.herald), HERALD)
    steps, unused = [], iter(herald)
    for step, width, mask in zip(path.steps, widths, static.checked, strict=True):
        scratch = iter(outcome)
        bits = tuple(next(unused if mask >> bit & 1 else scratch) for bit in range(width))
        steps.append(replace(step, outcome=bits) if bits else step)
    last = tuple(zip(static.program.herald, unused, strict=True))
    registers = tuple(filter(len, [outcome, herald]))
    return Plan(registers, tuple(outcome), tuple(steps), path.rotations, last)


class _Planner:
    def __init__(self, problem: Problem, layers: Sequence[Controller], heralded: int) -> None:
        self.counts = outcome_counts(problem)
        self.codes = {layer: _encode(layer) for layer in dict.fromkeys(layers)}
        acting = list(dict.fromkeys(layers[:-1]))
        outcomes = max(self.counts[x.actions].max() for x in acting)
        self.outcome = _register("outcome", max(outcomes, 2**heralded))
        self.herald = ClassicalRegister(1, HERALD)
        self.action, self.state = [], []
        for side, name in enumerate(("even", "odd")):
            codes = [self.codes[layer] for layer in dict.fromkeys(layers[side::2])]
            self.action.append(_register(f"action_{name}", max(len(c.options) for c in codes)))
            self.state.append(_register(f"state_{name}", max(c.ranks.max() + 1 for c in codes)))
        self.angle = _register("rz_angle", max(len(np.unique(x.angles[x.edges()])) for x in acting))
        self.flags = ClassicalRegister(max(len(_factors(x.paulis)) for x in acting), "pauli")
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

        flips: list[tuple[Condition, str, int]] = []
        for flag, (qubit, digit) in zip(self.flags, _factors(layer.paulis), strict=False):
            value = logic.function((layer.paulis[edges] >> 2 * qubit) & 3 == digit)
            # With a flag, the condition is one bit, however many the function reads.
            if isinstance(value, expr.Binary):
                stores.append(Store(expr.lift(flag), value))
                value, self.uses_flags = expr.lift(flag), True
            flips.append((None if value is True else value, paulis.LETTERS[digit], qubit))
        return Step(
            self.options(layer, side),
            tuple(stores),
            tuple(turn for turn in turns if turn[1]),
            tuple(flips),
        )

    def verdict(self, last: Controller, kept: np.ndarray, side: int) -> Store:
        """Set the herald from the way in which the run ends, and from the last readings."""
        options = self.codes[last].options
        bits = [*self.outcome[: _width(kept.shape[1])], *self.action[side][: _width(len(options))]]
        return discard_unless(self.herald, bits, kept[options].ravel())

    def _logic(self, layer: Controller, side: int) -> tuple[Logic, tuple[np.ndarray, np.ndarray]]:
        """Functions of the state and the outcome, and the edge behind each of their points."""
        code, counts = self.codes[layer], self.counts[layer.actions]
        state = self.state[side][: _width(code.ranks.max() + 1)]
        outcome = self.outcome[: _width(counts.max())]
        action = self.action[side][: _width(len(code.options))]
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


def _terms(layer: Controller, following: Controller) -> int:
    """One for each edge and stored bit; the if_test of an angle weighs as much as 30."""
    edges = layer.edges()
    angles = len(np.unique(layer.angles[edges]))
    bits = _width(following.num_states) + _width(angles) + len(_factors(layer.paulis))
    return len(edges[0]) * bits + 30 * (angles - 1)


def _factors(strings: np.ndarray) -> list[tuple[int, int]]:
    """Each qubit and Pauli digit that occurs in some string."""
    factors = {factor for string in np.unique(strings) for factor in paulis.unpack(string)}
    return sorted((qubit, paulis.LETTERS.index(letter)) for letter, qubit in factors)


def _width(count: int) -> int:
    return int(count - 1).bit_length()


def _register(name: str, count: int) -> ClassicalRegister:
    """A register that tells ``count`` values apart; it is empty for one value."""
    return ClassicalRegister(_width(count), name)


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
    used = _width(values.max() + 1)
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
