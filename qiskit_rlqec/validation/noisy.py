"""Put a problem's noise into an exported circuit, in a form that Aer simulates correctly."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, Instruction, Qubit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Choi, Operator, Pauli, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError

from ..circuits.styles.blocks import Blocks
from ..circuits.styles.steps import assign
from ..circuits.styles.writer import ACTION_MARK, PULSE, TICK, Code, extend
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
        self.noisy = circuit.copy_empty_like()
        for register in [self.slot, self.taken, *(self.hidden.registers if self.hidden else [])]:
            if len(register):
                self.noisy.add_register(register)
        self.blocks = Blocks(self.noisy, problem.data_qubit)
        extend(self.noisy, self.hidden.start(self.blocks) if self.hidden else [])
        extend(self.noisy, self._rewrite(circuit, nested=False) + self._forget_higher_levels())

    def _rewrite(self, block: QuantumCircuit, *, nested: bool) -> Code:
        code: Code = []
        for item in block.data:
            if item.is_control_flow():
                inner = [self._rewrite(each, nested=True) for each in item.operation.blocks]
                code += self.blocks.refill(item.operation, inner)
            else:
                code += [self._runnable(item), *self._after(item, nested)]
        return code

    def _runnable(self, item: CircuitInstruction) -> CircuitInstruction:
        if item.name in _known_gates() or not isinstance(item.operation, Gate):
            return item
        return item.replace(operation=UnitaryGate(Operator(item.operation)))

    def _after(self, item: CircuitInstruction, nested: bool) -> Code:
        label = (item.label or "") if item.name == "barrier" else ""
        if label == TICK:
            slot = self.ticks % len(self.problem.slots)
            code = self._counted_tick() if len(self.slot) else self._step(slot)
            self.ticks, self.marked = self.ticks + 1, {IDLE}
            return code
        if label == PULSE:
            return self._pulse_error(item.qubits[0])
        if label.startswith(ACTION_MARK):
            action = int(label.removeprefix(ACTION_MARK))
            errors = self._channels(self.problem.actions[action].errors)
            if not nested:
                self.marked = {action}
                return errors
            self.marked.add(action)
            return errors + self._note(action)
        if item.name == "cx" and item.qubits[1] in self.relay:
            return self._misread(self.qubits.index(item.qubits[0]), item.qubits[1])
        return []

    def _step(self, slot: int) -> Code:
        """The noise of one step."""
        problem = self.problem
        if (key := (slot, *sorted(self.marked))) not in self.steps:
            # Idling stands for every action that has no noise of its own.
            alike: dict[int, list[int]] = {}
            for action in key[1:]:
                has_own = problem.is_echoed(slot) or _is_scheduled(problem.actions[action])
                is_own = has_own and problem.allowed[slot, action]
                alike.setdefault(action if is_own else IDLE, []).append(action)
            cases = [(values, self._noise(slot, action)) for action, values in alike.items()]
            self.steps[key] = self.blocks.switch(self.taken, cases) if cases[1:] else cases[0][1]
        return self.steps[key] + (self._note(IDLE) if len(self.marked) > 1 else [])

    def _noise(self, slot: int, action: int) -> Code:
        step = self.problem.step_noise(slot, action)
        code = self._channels(step.channels)
        for channel in step.hidden:
            code += self.hidden.step(self.blocks, channel) if self.hidden else []
        return code

    def _note(self, action: int) -> Code:
        return [CircuitInstruction(assign(self.taken, action))] if len(self.taken) else []

    def _counted_tick(self) -> Code:
        count = len(self.problem.slots)
        bodies = [
            (slot, [*self._step(slot), CircuitInstruction(assign(self.slot, (slot + 1) % count))])
            for slot in range(count)
        ]
        return self.blocks.bisect(self.slot, bodies)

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
