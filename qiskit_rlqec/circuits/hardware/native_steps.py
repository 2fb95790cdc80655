"""The steps of a program in native gates, timed so that every branch takes as long."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit, IfElseOp, Measure, Qubit, Store
from qiskit.circuit.classical import expr

from ...problem import paulis
from ...problem.actions import Operation
from ...problem.devices.echoes import echo_pulses
from ...problem.devices.native_gates import NativeGates
from ...problem.devices.scheduled import Scheduled
from ...problem.problem import Problem
from ..styles.stages import needs_relay, stages
from ..styles.steps import Condition, Plan, Step
from ..styles.writer import Code, Writer, extend, pauli, spelling
from .conditions import shallow
from .native_blocks import Block

_Options = Sequence[tuple[Condition, Iterable[Operation]]]
# A time in dt, the qubits that wait for it, and what starts then.
_Part = tuple[int, Sequence[int], Sequence[Operation]]


class Timed(NamedTuple):
    """Instructions that keep some qubits busy for ``length`` dt, whatever the outcomes.

    Of that time the device spends ``logic`` on deciding conditions, which no delay stands for.
    """

    code: Code
    length: int
    logic: int = 0


class NativeStep(NamedTuple):
    """A step but for its wait, which comes between the two parts and is at least ``latency``.

    A step of merged gate slots may hold the last rotation, which then adds ``turning`` dt to it.
    """

    action: Timed
    correction: Timed
    latency: int
    turning: int = 0

    @property
    def least(self) -> int:
        """The shortest time that the step can take."""
        return self.action.length + self.latency + self.correction.length

    @property
    def logic(self) -> int:
        """The part of that time that its conditionals take."""
        return self.action.logic + self.correction.logic


class NativeWriter:
    """Writes the parts of a plan on ``qubits``, one for each of the problem's."""

    def __init__(
        self, problem: Problem, plan: Plan, gates: NativeGates, qubits: Sequence[Qubit]
    ) -> None:
        self.problem, self.plan, self.gates = problem, plan, gates
        self.writer = Writer(problem, qubits)
        self.everyone = range(problem.num_qubits)
        self.has_schedule = any(isinstance(action, Scheduled) for action in problem.actions)

    def step(self, step: Step, later: tuple[tuple[int, int], ...] = ()) -> NativeStep:
        """One step's action and correction.

        ``later`` are actions that start while it runs, each after its time in dt.
        """
        conditions, actions = zip(*step.actions, strict=True)
        if needs_relay(self.problem, actions):
            raise ValueError(
                "this policy decides from its outcomes when or what to measure, which on a device "
                "needs a relay qubit and gates that it was not trained with; train on "
                "Problem.from_backend(...), or give the problem a slot that only measures"
            )
        parts, outcome = [], step.outcome or self.plan.outcome
        if self.is_scheduled(step):
            parts.append(self.scheduled(step, 0))
        elif len(actions) == 1:
            # With no choice to make, its measurements run side by side.
            starts = ((time, self.problem.actions[k]) for time, k in [(0, actions[0]), *later])
            whole = self._overlapping((time, a.qubits, a.operations) for time, a in starts)
            parts.append(self._branch([None], [whole], self.everyone, outcome=outcome))
        else:
            for stage in stages(self.problem, actions):
                parts.append(self._choose(list(zip(conditions, stage.gates, strict=True))))
                parts.append(self._choose([(None, stage.collapses)], outcome=outcome[stage.bit :]))
        started = (*actions, *(action for _, action in later))
        measures = any(self.problem.actions[action].measured_qubits for action in started)

        # Where every edge has some correction, no branch is needed for having none.
        edges = step.layer.edges()
        turns = [(c, self.writer.angle(angle)) for c, angle in step.angles]
        side_by_side = [
            self._choose(
                [(c, [pauli(letter, q)]) for c, letter, q in step.paulis if q == qubit],
                [qubit],
                exhaustive=(step.layer.paulis[edges] >> 2 * qubit & 3).all(),
            )
            for qubit in self.everyone
        ]
        longest = max(part.length for part in side_by_side)
        code = [
            item
            for qubit, part in enumerate(side_by_side)
            for item in part.code + self.wait(longest - part.length, [qubit])
        ]
        correction = [
            self._tick(step),
            self._choose(turns, exhaustive=step.layer.angles[edges].all()),
            Timed(code, longest, longest - max(part.length - part.logic for part in side_by_side)),
        ]
        return NativeStep(
            _chain(parts), _chain(correction), self.gates.device.feed_forward * measures
        )

    def _overlapping(self, parts: Iterable[_Part]) -> list[Operation]:
        """Native operations; each part starts at its time, or once its qubits are free."""
        found: list[Operation] = []
        for time, qubits, operations in parts:
            if time:
                # With every wait written out, a qubit's operations add up to its clock.
                found = self.gates.padded(found, self.everyone, 0)
                for qubit in qubits:
                    busy = sum(self.gates.duration(op) for op in found if qubit in op.qubits)
                    found += self.gates.padded([], [qubit], time - busy)
            found += self.gates.translate(operations)
        return found

    def is_scheduled(self, step: Step) -> bool:
        """Whether a step has its own length, and its gates their own times."""
        return any(isinstance(self.problem.actions[k], Scheduled) for _, k in step.actions)

    def scheduled(self, step: Step, length: int) -> Timed:
        """The action of such a step in ``length`` dt, or in the least time that it needs."""
        length -= self._logic_time(len(step.actions))
        actions = [self.problem.actions[index] for _, index in step.actions]
        branches = [
            self.gates.played(action, length)
            if isinstance(action, Scheduled)
            else self.gates.translate(action.operations)
            for action in actions
        ]
        return self._branch([condition for condition, _ in step.actions], branches, self.everyone)

    def _logic_time(self, branches: int) -> int:
        return self.gates.device.conditional_time * (branches if branches > 2 else branches - 1)

    def merged(self, step: Step, blocks: Sequence[Block], slots: Sequence[int]) -> NativeStep:
        """One choice among ``blocks``, in which each step has its slot, and its correction last."""
        branches: list[list[Operation]] = [[] for _ in blocks]
        turning = 0
        for index, slot in enumerate(slots):
            actions, corrections = [], []
            for action, angle, string in (block.steps[index] for block in blocks):
                actions.append(self.gates.translate(self.problem.actions[action].operations))
                flips = ([pauli(*factor)] for factor in paulis.unpack(string))
                corrections.append(self._native(self.writer.angle(angle), *flips))
            busy = self._longest(actions)
            length = max(slot, busy + self._longest(corrections))
            if index == len(slots) - 1:
                for correction, block in zip(corrections, blocks, strict=True):
                    correction += self._native(self.writer.rotation(block.rotation))
                turning = max(busy + self._longest(corrections) - length, 0)
            end = self._longest(corrections)
            for branch, first, second in zip(branches, actions, corrections, strict=True):
                branch += self.gates.padded(first, self.everyone, length + turning - end)
                branch += self.gates.padded(second, self.everyone, end)
        conditions = [condition for condition, _ in step.actions]
        choice = self._branch(conditions, branches, self.everyone)
        return NativeStep(choice, self._tick(step), 0, turning)

    def _tick(self, step: Step) -> Timed:
        # Between scheduled steps, many others only fill the time.
        silent = self.has_schedule and not any(
            self.problem.actions[index].operations for _, index in step.actions
        )
        return Timed(self.writer.tick() * (not silent) + _stores(step.stores), 0)

    def herald(self) -> Code:
        """What comes after the end: the herald's measurements, and what is made of them."""
        for qubit, _ in self.plan.herald:
            self.gates.duration(Operation(Measure(), (qubit,)))
        return self.writer.herald(self.plan.herald) + _stores(self.plan.last_stores)

    def _native(self, *parts: list[Operation]) -> list[Operation]:
        return [gate for part in parts for gate in self.gates.translate(part)]

    def _longest(self, branches: Iterable[Iterable[Operation]]) -> int:
        return max(map(self.gates.length, branches), default=0)

    def echoed(self, step: Step, slot: int, length: int, latency: int) -> Timed:
        """The action of a long slot and the wait after it, in ``length`` dt.

        The pulses are the model's for a slot of ``slot`` dt, unless conditionals have taken so much
        of the wait that one would fall into the last ``latency`` dt.
        """
        device = self.gates.device
        length -= self._logic_time(len(step.actions))
        branches = []
        for _, index in step.actions:
            action = self.problem.actions[index]
            pulses = echo_pulses(device, action, slot)
            if pulses and pulses[-1].time + device.echo_pulse > length - latency:
                pulses = echo_pulses(
                    device, action, length + device.conditional_room * (latency > 0)
                )
            flips = ((time, [qubit], [pauli("X", qubit)]) for time, qubit in pulses)
            whole = self._overlapping([(0, (), action.operations), *flips])
            branches.append(self.gates.padded(whole, self.everyone, length))
        conditions = [condition for condition, _ in step.actions]
        return self._branch(
            conditions, branches, self.everyone, outcome=step.outcome or self.plan.outcome
        )

    def rotation(self) -> Timed:
        """The data qubit's last rotation."""
        return self._choose([(c, self.writer.rotation(u)) for c, u in self.plan.rotations])

    def wait(self, length: int, qubits: Iterable[int] | None = None) -> Code:
        """Delays on some qubits, by default all."""
        waiting = self.everyone if qubits is None else qubits
        return self.writer.code(self.gates.padded([], waiting, length))

    def _choose(
        self,
        options: _Options,
        qubits: Sequence[int] | None = None,
        *,
        exhaustive: bool = True,
        outcome: Sequence[Clbit] = (),
    ) -> Timed:
        conditions = [condition for condition, _ in options]
        branches = [self.gates.translate(operations) for _, operations in options]
        qubits = self.everyone if qubits is None else qubits
        return self._branch(conditions, branches, qubits, exhaustive=exhaustive, outcome=outcome)

    def _branch(
        self,
        conditions: list[Condition],
        branches: Sequence[Sequence[Operation]],
        qubits: Sequence[int],
        *,
        exhaustive: bool = True,
        outcome: Sequence[Clbit] = (),
    ) -> Timed:
        """Native branches of which at most one is taken, or if ``exhaustive`` exactly one.

        Each is padded to the longest on all the qubits that any of them uses. The rest of
        ``qubits`` wait outside the branches, through the conditionals' own time too.
        """
        length = self._longest(branches)
        exhaustive = exhaustive or any(condition is None for condition in conditions)
        if not branches or (exhaustive and len(set(map(spelling, branches))) == 1):
            only = branches[0] if branches else ()
            return Timed(self.writer.code(self.gates.padded(only, qubits, length), outcome), length)

        used = sorted({qubit for branch in branches for _, on in branch for qubit in on})
        wires = [self.writer.qubits[qubit] for qubit in used]

        def block(branch: Iterable[Operation]) -> QuantumCircuit:
            padded = self.gates.padded(branch, used, length)
            return extend(QuantumCircuit(wires), self.writer.code(padded, outcome))

        blocks = [block(branch) for branch in branches]
        if length and not exhaustive:
            conditions.append(expr.logic_not(reduce(expr.logic_or, conditions)))
            blocks.append(block([]))
        conditions = [shallow(condition) for condition in conditions]
        if len(blocks) == 2 and (length or exhaustive) and blocks[0].data and blocks[1].data:
            choices = [IfElseOp(conditions[0], *blocks)]
        else:
            choices = [IfElseOp(c, b) for c, b in zip(conditions, blocks, strict=True) if b.data]
        code = [CircuitInstruction(choice, wires) for choice in choices]
        logic = len(choices) * self.gates.device.conditional_time
        others = self.wait(length + logic, [qubit for qubit in qubits if qubit not in used])
        return Timed(code + others, length + logic, logic)


def _stores(stores: Iterable[Store]) -> Code:
    return [CircuitInstruction(Store(store.lvalue, shallow(store.rvalue))) for store in stores]


def _chain(parts: Sequence[Timed]) -> Timed:
    code = [item for part in parts for item in part.code]
    return Timed(code, sum(part.length for part in parts), sum(part.logic for part in parts))
