"""Put a problem's noise into an exported circuit, in a form that Aer simulates correctly."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, IfElseOp, Instruction, Qubit
from qiskit.circuit.classical import expr
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Choi, Operator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError

from ..circuits.styles.steps import assign
from ..circuits.styles.writer import ACTION_MARK, TICK, Code, extend
from ..problem.channels import Channel
from ..problem.problem import Problem


def add_noise(problem: Problem, circuit: QuantumCircuit) -> QuantumCircuit:
    """A copy with the slot's noise after each tick and each action's error after its mark.

    The exported circuit is all that this reads, so a mistake in it is not hidden. The readout error
    of the problem's own qubits is left to ``readout_model``.
    """
    return _Noise(problem, circuit).noisy


def readout_model(problem: Problem) -> NoiseModel | None:
    """The readout errors, which Aer applies to the reported bit and not to the qubit."""
    model = NoiseModel()
    for qubit, (up, down) in enumerate(problem.readout_error):
        if up or down:
            model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return model if problem.readout_error.any() else None


def kraus_operators(channel: Channel) -> list[np.ndarray]:
    """The likeliest first, since Aer stops at the first that it draws."""
    # Qiskit's own conversion drops weights below 1e-8, and a weak noise may have no others.
    weights, vectors = np.linalg.eigh(Choi(channel.to_qiskit()).data)
    size = 2 ** len(channel.qubits)
    kept = np.flatnonzero(weights > 1e-14)[::-1]
    return [np.sqrt(weights[k]) * vectors[:, k].reshape(size, size).T for k in kept]


class _Noise:
    def __init__(self, problem: Problem, circuit: QuantumCircuit) -> None:
        self.problem, self.qubits = problem, circuit.qubits
        self.known_gates = set(AerSimulator(method="statevector").configuration().basis_gates)
        self.relay = self.qubits[problem.num_qubits :]
        self.converted: dict[Channel, CircuitInstruction] = {}
        self.ticks = 0
        # In a loop one tick stands for every step, so the slot must be counted as it runs.
        varies = len({id(channels) for channels in problem.slot_noise}) > 1
        loops = any(item.name == "while_loop" for item in circuit.data)
        self.slot = ClassicalRegister(
            (len(problem.slots) - 1).bit_length() * varies * loops, "slot"
        )
        self.noisy = self._rewrite(circuit, with_slot=bool(len(self.slot)))

    def _rewrite(self, circuit: QuantumCircuit, with_slot: bool) -> QuantumCircuit:
        result = circuit.copy_empty_like()
        if with_slot:
            result.add_register(self.slot)
        for item in circuit.data:
            if item.is_control_flow():
                counts = with_slot and item.name == "while_loop"
                blocks = [self._rewrite(block, counts) for block in item.operation.blocks]
                clbits = [*item.clbits, *(self.slot if counts else ())]
                flow = item.operation.replace_blocks(blocks)
                extend(result, [CircuitInstruction(flow, item.qubits, clbits)])
            else:
                extend(result, [self._runnable(item), *self._after(item, result)])
        return result

    def _runnable(self, item: CircuitInstruction) -> CircuitInstruction:
        if item.name in self.known_gates or not isinstance(item.operation, Gate):
            return item
        return item.replace(operation=UnitaryGate(Operator(item.operation)))

    def _after(self, item: CircuitInstruction, scope: QuantumCircuit) -> Code:
        label = (item.label or "") if item.name == "barrier" else ""
        if label == TICK and len(self.slot):
            return self._counted_tick(scope)
        if label == TICK:
            self.ticks += 1
            slots = self.problem.slot_noise
            return self._channels(slots[(self.ticks - 1) % len(slots)])
        if label.startswith(ACTION_MARK):
            error = self.problem.actions[int(label.removeprefix(ACTION_MARK))].error_channel
            return self._channels([] if error is None else [error])
        if item.name == "cx" and item.qubits[1] in self.relay:
            return self._misread(self.qubits.index(item.qubits[0]), item.qubits[1])
        return []

    def _counted_tick(self, scope: QuantumCircuit) -> Code:
        slots, code = self.problem.slot_noise, []
        for number, channels in enumerate(slots, 1):
            body = extend(scope.copy_empty_like(), self._channels(channels))
            body.barrier()
            extend(body, [CircuitInstruction(assign(self.slot, number % len(slots)))])
            code.append(body)
        tree = self._pick(scope, code, 0)
        return list(tree.data)

    def _pick(
        self, scope: QuantumCircuit, bodies: list[QuantumCircuit], first: int
    ) -> QuantumCircuit:
        """Run ``bodies[slot - first]``, found by bisection."""
        if not (half := len(bodies) // 2):
            return bodies[0]
        low = self._pick(scope, bodies[:half], first)
        high = self._pick(scope, bodies[half:], first + half)
        choice = IfElseOp(expr.less(self.slot, first + half), low, high)
        return extend(
            scope.copy_empty_like(), [CircuitInstruction(choice, scope.qubits, scope.clbits)]
        )

    def _channels(self, channels: Iterable[Channel]) -> Code:
        code = []
        for channel in channels:
            if channel not in self.converted:
                qubits = [self.qubits[qubit] for qubit in channel.qubits]
                self.converted[channel] = _kraus(kraus_operators(channel), qubits)
            code.append(self.converted[channel])
        return code

    def _misread(self, qubit: int, relay: Qubit) -> Code:
        """Flip the relay's copy of a qubit's bit as that qubit's readout would."""
        up, down = self.problem.readout_error[qubit]
        if not up and not down:
            return []
        matrices = [np.diag([1 - up, 1 - down]), np.array([[0, down], [up, 0]])]
        return [_kraus([np.sqrt(matrix).astype(complex) for matrix in matrices], [relay])]


def _kraus(operators: list[np.ndarray], qubits: list[Qubit]) -> CircuitInstruction:
    # Not a QuantumError: inside a while loop Aer draws one of those once a shot, and replays it.
    return CircuitInstruction(Instruction("kraus", len(qubits), 0, operators), qubits)
