"""The steps of a program in native gates, timed so that every branch takes as long."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, IfElseOp, Qubit
from qiskit.circuit.classical import expr

from ...problem.actions import Operation
from ...problem.devices.native_gates import NativeGates
from ...problem.problem import Problem
from ..styles.stages import needs_relay, stages
from ..styles.steps import Condition, Plan, Step
from ..styles.writer import Code, Writer, extend

_Options = Sequence[tuple[Condition, Iterable[Operation]]]


class Timed(NamedTuple):
    """Instructions that keep some qubits busy for ``length`` dt, whatever the outcomes."""

    code: Code
    length: int


class NativeStep(NamedTuple):
    """A step but for its wait, which comes between the two parts and is at least ``latency``."""

    action: Timed
    correction: Timed
    latency: int

    @property
    def least(self) -> int:
        """The shortest time that the step can take."""
        return self.action.length + self.latency + self.correction.length


class NativeWriter:
    """Writes the parts of a plan on ``qubits``, one for each of the problem's."""

    def __init__(
        self, problem: Problem, plan: Plan, gates: NativeGates, qubits: Sequence[Qubit]
    ) -> None:
        self.problem, self.plan, self.gates = problem, plan, gates
        self.writer = Writer(problem, qubits, plan.outcome)
        self.everyone = range(problem.num_qubits)

    def step(self, step: Step, first_bit: int) -> NativeStep:
        """One step's action and correction. Its outcome starts at ``first_bit`` of the plan's."""
        conditions, actions = zip(*step.actions, strict=True)
        if needs_relay(self.problem, actions):
            raise ValueError(
                "this policy decides from its outcomes when or what to measure, which on a device "
                "needs a relay qubit and gates that it was not trained with; train on "
                "Problem.from_backend(...), or give the problem a slot that only measures"
            )
        parts = []
        for stage in stages(self.problem, actions):
            parts.append(self._choose(list(zip(conditions, stage.gates, strict=True))))
            parts.append(self._choose([(None, stage.collapses)], bit=first_bit + stage.bit))
        measures = any(self.problem.actions[action].measured_qubits for action in actions)

        turns = [(c, self._operations(self.writer.angle(angle))) for c, angle in step.angles]
        flips: list[list[tuple[Condition, list[Operation]]]] = [[] for _ in self.everyone]
        for condition, letter, qubit in step.paulis:
            flips[qubit].append((condition, self._operations(self.writer.pauli(letter, qubit))))
        side_by_side = [self._choose(flips[q], [q], exhaustive=False) for q in self.everyone]
        longest = max(part.length for part in side_by_side)
        code = [
            item
            for qubit, part in enumerate(side_by_side)
            for item in part.code + self.wait(longest - part.length, [qubit])
        ]
        correction = [
            Timed(self.writer.tick() + [CircuitInstruction(store) for store in step.stores], 0),
            self._choose(turns, exhaustive=False),
            Timed(code, longest),
        ]
        return NativeStep(
            _chain(parts), _chain(correction), self.gates.device.feed_forward * measures
        )

    def rotation(self) -> Timed:
        """The data qubit's last rotation."""
        turns = self.plan.rotations
        return self._choose([(c, self._operations(self.writer.rotation(u))) for c, u in turns])

    def wait(self, length: int, qubits: Iterable[int] | None = None) -> Code:
        """Delays on some qubits, by default all."""
        waiting = self.everyone if qubits is None else qubits
        return self.writer.operations(self.gates.padded([], waiting, length))

    def _operations(self, code: Code) -> list[Operation]:
        place = self.writer.qubits.index
        return [Operation(item.operation, tuple(map(place, item.qubits))) for item in code]

    def _choose(
        self,
        options: _Options,
        qubits: Sequence[int] | None = None,
        *,
        exhaustive: bool = True,
        bit: int = 0,
    ) -> Timed:
        """Branches of which at most one is taken, or if ``exhaustive`` exactly one.

        Each is padded to the longest on all the qubits that any of them uses. The rest of
        ``qubits`` wait outside the branches.
        """
        qubits = self.everyone if qubits is None else qubits
        conditions = [condition for condition, _ in options]
        branches = [self.gates.translate(operations) for _, operations in options]
        length = max(map(self.gates.length, branches), default=0)
        exhaustive = exhaustive or any(condition is None for condition in conditions)
        if not branches or (exhaustive and len(set(map(_spelling, branches))) == 1):
            only = branches[0] if branches else ()
            return Timed(
                self.writer.operations(self.gates.padded(only, qubits, length), bit), length
            )

        used = sorted({qubit for branch in branches for _, on in branch for qubit in on})
        wires = [self.writer.qubits[qubit] for qubit in used]

        def block(branch: Iterable[Operation]) -> QuantumCircuit:
            padded = self.gates.padded(branch, used, length)
            return extend(QuantumCircuit(wires), self.writer.operations(padded))

        blocks = [block(branch) for branch in branches]
        if length and not exhaustive:
            conditions.append(expr.logic_not(reduce(expr.logic_or, conditions)))
            blocks.append(block([]))
        if len(blocks) == 2 and (length or exhaustive) and blocks[0].data and blocks[1].data:
            choices = [IfElseOp(conditions[0], *blocks)]
        else:
            choices = [IfElseOp(c, b) for c, b in zip(conditions, blocks, strict=True) if b.data]
        code = [CircuitInstruction(choice, wires) for choice in choices]
        return Timed(code + self.wait(length, [q for q in qubits if q not in used]), length)


def _chain(parts: Sequence[Timed]) -> Timed:
    return Timed([item for part in parts for item in part.code], sum(p.length for p in parts))


def _spelling(branch: Iterable[Operation]) -> tuple[object, ...]:
    return tuple((g.name, on, np.array(g.params, dtype=complex).tobytes()) for g, on in branch)
