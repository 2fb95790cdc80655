"""Put a problem's noise into an exported circuit, in a form that Aer simulates correctly."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import (
    CASE_DEFAULT,
    CircuitInstruction,
    Gate,
    IfElseOp,
    Instruction,
    Qubit,
    Register,
    SwitchCaseOp,
)
from qiskit.circuit.classical import expr
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Choi, Operator, Pauli, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError

from ..circuits.styles.steps import assign
from ..circuits.styles.writer import ACTION_MARK, PULSE, TICK, Code, extend, flow
from ..problem.actions import Action
from ..problem.channels import Channel
from ..problem.devices.scheduled import Scheduled
from ..problem.problem import IDLE, Problem
from .hidden import HiddenValues


def add_noise(problem: Problem, circuit: QuantumCircuit) -> QuantumCircuit:
    """A copy with the slot's noise after each tick, and other errors after their marks.

    The exported circuit is all that this reads, so a mistake in it is not hidden. The readout error
    of the problem's own qubits is left to ``readout_model``. Slow noise adds one qubit at the end.
    Last, what is above the data subsystem's two lowest levels becomes a random state.
    """
    return _Noise(problem, circuit).noisy


def readout_model(problem: Problem) -> NoiseModel | None:
    """The readout errors, which Aer applies to the reported bit and not to the qubit."""
    model = NoiseModel()
    for qubit, (up, down) in enumerate(problem.circuit_readout_error):
        if up or down:
            model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return model if problem.readout_error.any() else None


def kraus_operators(channel: Channel) -> list[np.ndarray]:
    """The likeliest first, since Aer stops at the first that it draws."""
    size = 2 ** len(channel.qubits)
    damping = _damping_of_coherences(channel) if size > 4 else None
    # Qiskit's own conversion drops weights below 1e-8, and a weak noise may have no others.
    matrix = Choi(channel.to_qiskit()).data if damping is None else damping
    weights, vectors = np.linalg.eigh(matrix)
    kept = (np.sqrt(weights[k]) * vectors[:, k] for k in np.flatnonzero(weights > 1e-14)[::-1])
    return [v.reshape(size, size).T if damping is None else np.diag(v) for v in kept]


def kraus_instruction(operators: list[np.ndarray]) -> Instruction:
    """The channel with these operators, for Aer."""
    # Not a QuantumError: inside a while loop Aer draws one of those once a shot, and replays it.
    return Instruction("kraus", len(operators[0]).bit_length() - 1, 0, operators)


def _damping_of_coherences(channel: Channel) -> np.ndarray | None:
    """For a channel that keeps every population, the factor on each entry of a density matrix.

    Slow noise is of this kind, and may couple too many qubits for a Choi matrix.
    """
    count = len(channel.qubits)
    digits = np.arange(4**count)[:, None] >> 2 * np.arange(count) & 3
    only_z = np.flatnonzero((digits % 3 == 0).all(axis=1))
    if np.abs(channel.ptm[:, only_z] - (np.arange(4**count)[:, None] == only_z)).max() > 1e-14:
        return None
    # The image of the matrix of ones, which is the sum of all strings of I and X.
    image = channel.ptm[:, (digits < 2).all(axis=1)].sum(axis=1)
    labels = ["".join("IXYZ"[digit] for digit in row[::-1]) for row in digits]
    return SparsePauliOp(labels, image).to_matrix()


@cache
def _known_gates() -> frozenset[str]:
    """Those that both the sampled run and the exact check can give to Aer as they are."""
    simulators = (AerSimulator(method=method) for method in ("statevector", "superop"))
    return frozenset.intersection(*(frozenset(s.configuration().basis_gates) for s in simulators))


class _Noise:
    def __init__(self, problem: Problem, circuit: QuantumCircuit) -> None:
        self.problem, self.qubits = problem, circuit.qubits
        self.relay = self.qubits[problem.num_qubits + problem.num_probes :]
        self.converted: dict[Channel, CircuitInstruction] = {}
        variables, slots = problem.noise.hidden, range(len(problem.slots))
        self.hidden = HiddenValues(variables, self._channels) if variables else None
        self.steps: dict[tuple[int, ...], Code] = {}
        self.ticks = 0
        # In a loop one tick stands for every step, so the slot must be counted as it runs.
        kinds = {(id(problem.slot_noise[k]), problem.step_duration(k)) for k in slots}
        counts = len(kinds) > 1 and "while_loop" in circuit.count_ops()
        self.slot = ClassicalRegister((len(slots) - 1).bit_length() * counts, "slot")
        # After an echoed or scheduled action, the noise of the step is that action's own.
        varies = any(map(problem.is_echoed, slots)) or any(map(_is_scheduled, problem.actions))
        self.taken = ClassicalRegister((len(problem.actions) - 1).bit_length() * varies, "taken")
        # The actions that may have been taken since the last tick. Idling stands for any unmarked.
        self.marked = {IDLE}
        self.added = [*filter(len, [self.slot, self.taken])]
        self.added += self.hidden.registers if self.hidden else []
        self.noisy = self._empty_like(circuit, self.added)
        extend(self.noisy, self.hidden.start(self.noisy) if self.hidden else [])
        extend(self._rewrite(circuit, self.noisy), self._forget_higher_levels())

    def _empty_like(self, block: QuantumCircuit, added: Iterable[Register]) -> QuantumCircuit:
        result = block.copy_empty_like()
        for register in filter(len, added):
            result.add_register(register)
        return result

    def _rewrite(self, block: QuantumCircuit, result: QuantumCircuit) -> QuantumCircuit:
        for item in block.data:
            if not item.is_control_flow():
                extend(result, [self._runnable(item), *self._after(item, result)])
                continue
            # Of all blocks, only a loop's body holds a tick.
            control, added = (
                item.operation,
                self.added if item.name == "while_loop" else [self.taken],
            )
            blocks = [self._rewrite(b, self._empty_like(b, added)) for b in control.blocks]
            qubits = [*item.qubits, *blocks[0].qubits[len(item.qubits) :]]
            clbits = [*item.clbits, *blocks[0].clbits[len(item.clbits) :]]
            extend(result, [CircuitInstruction(control.replace_blocks(blocks), qubits, clbits)])
        return result

    def _runnable(self, item: CircuitInstruction) -> CircuitInstruction:
        if item.name in _known_gates() or not isinstance(item.operation, Gate):
            return item
        return item.replace(operation=UnitaryGate(Operator(item.operation)))

    def _after(self, item: CircuitInstruction, scope: QuantumCircuit) -> Code:
        label = (item.label or "") if item.name == "barrier" else ""
        if label == TICK:
            slot = self.ticks % len(self.problem.slots)
            code = self._counted_tick(scope) if len(self.slot) else self._step(scope, slot)
            self.ticks, self.marked = self.ticks + 1, {IDLE}
            return code
        if label == PULSE:
            return self._pulse_error(item.qubits[0])
        if label.startswith(ACTION_MARK):
            action = int(label.removeprefix(ACTION_MARK))
            errors = self._channels(self.problem.actions[action].errors)
            if scope is self.noisy:
                self.marked = {action}
                return errors
            self.marked.add(action)
            return errors + self._note(action)
        if item.name == "cx" and item.qubits[1] in self.relay:
            return self._misread(self.qubits.index(item.qubits[0]), item.qubits[1])
        return []

    def _step(self, scope: QuantumCircuit, slot: int) -> Code:
        """The noise of one step."""
        problem = self.problem
        offered = [action for action in sorted(self.marked) if problem.allowed[slot, action]]
        own = [a for a in offered if problem.is_echoed(slot) or _is_scheduled(problem.actions[a])]
        actions = list(dict.fromkeys(a if a in own else IDLE for a in offered)) or [IDLE]
        if (key := (slot, *actions)) not in self.steps:
            noises = [self._noise(scope, slot, action) for action in actions]
            if noises[1:]:
                blocks = [extend(scope.copy_empty_like(), noise) for noise in noises]
                # Idling comes first, and as the default it must come last.
                cases = [*zip(actions[1:], blocks[1:], strict=True), (CASE_DEFAULT, blocks[0])]
                noises = [[flow(scope, SwitchCaseOp(expr.lift(self.taken), cases))]]
            self.steps[key] = noises[0]
        return self.steps[key] + (self._note(IDLE) if len(self.marked) > 1 else [])

    def _noise(self, scope: QuantumCircuit, slot: int, action: int) -> Code:
        step = self.problem.step_noise(slot, action)
        code = self._channels(step.channels)
        for channel in step.hidden:
            code += self.hidden.step(scope, channel) if self.hidden else []
        return code

    def _note(self, action: int) -> Code:
        return [CircuitInstruction(assign(self.taken, action))] if len(self.taken) else []

    def _counted_tick(self, scope: QuantumCircuit) -> Code:
        count, bodies = len(self.problem.slots), []
        for slot in range(count):
            body = extend(scope.copy_empty_like(), self._step(scope, slot))
            body.barrier()
            bodies.append(extend(body, [CircuitInstruction(assign(self.slot, (slot + 1) % count))]))
        return list(self._pick(scope, bodies, 0).data)

    def _pick(
        self, scope: QuantumCircuit, bodies: list[QuantumCircuit], first: int
    ) -> QuantumCircuit:
        """Run ``bodies[slot - first]``, found by bisection."""
        if not (half := len(bodies) // 2):
            return bodies[0]
        low = self._pick(scope, bodies[:half], first)
        high = self._pick(scope, bodies[half:], first + half)
        choice = IfElseOp(expr.less(self.slot, first + half), low, high)
        return extend(scope.copy_empty_like(), [flow(scope, choice)])

    def _channels(self, channels: Iterable[Channel]) -> Code:
        code = []
        for channel in channels:
            if channel not in self.converted:
                qubits = [self.qubits[qubit] for qubit in channel.qubits]
                self.converted[channel] = _kraus(kraus_operators(channel), qubits)
            code.append(self.converted[channel])
        return code

    def _forget_higher_levels(self) -> Code:
        """Depolarise the data qubit if any higher bit of its subsystem is 1."""
        data, *higher = (self.qubits[q] for q in self.problem.registers[self.problem.data_qubit])
        operators = [np.kron(np.diag([1, 0j]), np.eye(2))]
        operators += [np.kron(np.diag([0, 0.5]), Pauli(letter).to_matrix()) for letter in "IXYZ"]
        return [_kraus(operators, [data, bit]) for bit in higher]

    def _pulse_error(self, qubit: Qubit) -> Code:
        chance = self.problem.pulse_error[self.qubits.index(qubit)]
        weights = zip("IXYZ", [1 - chance, *[chance / 3] * 3], strict=True)
        return [_kraus([w**0.5 * Pauli(letter).to_matrix() for letter, w in weights], [qubit])]

    def _misread(self, qubit: int, relay: Qubit) -> Code:
        """Flip the relay's copy of a qubit's bit as that qubit's readout would."""
        up, down = self.problem.circuit_readout_error[qubit]
        if not up and not down:
            return []
        matrices = [np.diag([1 - up, 1 - down]), np.array([[0, down], [up, 0]])]
        return [_kraus([np.sqrt(matrix).astype(complex) for matrix in matrices], [relay])]


def _is_scheduled(action: Action) -> bool:
    return isinstance(action, Scheduled)


def _kraus(operators: list[np.ndarray], qubits: list[Qubit]) -> CircuitInstruction:
    return CircuitInstruction(kraus_instruction(operators), qubits)
