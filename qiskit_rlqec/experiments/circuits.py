"""The native circuits that test one memory on the six axis states, and what the model predicts."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit
from qiskit.circuit.library import UGate

from ..circuits.hardware.native import on_physical_qubits
from ..circuits.reading.expressions import Memory
from ..circuits.styles.writer import HERALD, extend
from ..control.scoring.exact import channel
from ..policy import Policy
from ..problem.actions import Operation
from ..problem.devices.calibration import Calibration
from ..problem.devices.native_gates import native_gates
from .design import RESULT, STATES, Strategy

_QUARTER = math.pi / 2
# The polar angle and the azimuth of each of STATES.
_ANGLES = ((0, 0), (math.pi, 0), *((_QUARTER, k * _QUARTER) for k in (0, 2, 1, 3)))
# A herald that is a function of more bits than this is left to the device.
_MOST_TABULATED_BITS = 16


class DataQubit:
    """Prepares and measures the axis states on one physical qubit."""

    def __init__(self, backend: Any, qubit: int) -> None:
        calibration = Calibration(backend, [qubit])
        self.qubit, self.width, self.backend = qubit, calibration.width, calibration.name
        self.gates = native_gates(calibration.device([0], 0, connected=False))
        self.readout_error = np.array(calibration.readout_error(0))
        if self.readout_error.sum() > 1 - 1e-9:
            raise ValueError(f"the state ends on qubit {qubit}, whose readout is stuck")
        turns = [UGate(polar, azimuth, 0) for polar, azimuth in _ANGLES]
        self.there = [self.gates.translate([Operation(turn, (0,))]) for turn in turns]
        self.back = [self.gates.translate([Operation(turn.inverse(), (0,))]) for turn in turns]

    def test(self, state: int, memory: QuantumCircuit) -> QuantumCircuit:
        """Prepare a state, run the memory, turn the state back to 0, and measure."""
        qubits = memory.metadata["qubits"]
        circuit = self._prepared(state, memory.qregs[0], memory.cregs)
        if length := self.gates.length(self.there[state]):
            for qubit in set(qubits) - {self.qubit}:
                circuit.delay(length, qubit, "dt")
        circuit.barrier(qubits)
        extend(circuit, memory.data).barrier(self.qubit)
        self._play(circuit, self.back[state])
        circuit.measure(self.qubit, circuit.clbits[-1])
        return circuit

    def readout_test(self, bit: int) -> QuantumCircuit:
        """Prepare 0 or 1, and measure at once."""
        circuit = self._prepared(bit, QuantumRegister(self.width, "q"), [])
        circuit.measure(self.qubit, 0)
        circuit.name = f"readout_{self.qubit}_{bit}"
        circuit.metadata = {"strategy": "readout", "state": STATES[bit], "data_qubit": self.qubit}
        return circuit

    def predict(self, kept_runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each state's acceptance and fidelity, given the kept runs' Pauli transfer matrix."""
        acceptances, fidelities = [], []
        for (polar, azimuth), there, back in zip(_ANGLES, self.there, self.back, strict=True):
            across = math.sin(polar) * np.array([math.cos(azimuth), math.sin(azimuth)])
            axis = np.append(across, math.cos(polar))
            final = kept_runs @ np.append(1, self._shrinkage(there) * axis)
            length = self._shrinkage(back) * axis @ final[1:] / final[0] if final[0] > 0 else 0.0
            acceptances.append(final[0])
            fidelities.append((1 + length) / 2)
        return np.clip(acceptances, 0, 1), np.clip(fidelities, 0, 1)

    def _shrinkage(self, pulses: Sequence[Operation]) -> float:
        return math.prod(1 - 2 * self.gates.natives[gate.name, on].error for gate, on in pulses)

    def _prepared(
        self, state: int, qubits: QuantumRegister, registers: Sequence[ClassicalRegister]
    ) -> QuantumCircuit:
        # The result comes last: under a NoiseModel, Aer drops clbits above the last measured one.
        circuit = QuantumCircuit(qubits, *registers, ClassicalRegister(1, RESULT))
        self._play(circuit, self.there[state])
        return on_physical_qubits(circuit)

    def _play(self, circuit: QuantumCircuit, pulses: Sequence[Operation]) -> None:
        for gate, _ in pulses:
            circuit.append(gate, [self.qubit])


def strategy_circuits(
    policy: Policy, memory: QuantumCircuit, data: DataQubit, *, name: str, is_rival: bool
) -> tuple[Strategy, list[QuantumCircuit]]:
    """A policy's part of the job, given its native circuit."""
    memory, checked, kept = _postselection(memory)
    duration = policy.problem.duration
    circuits = [data.test(state, memory) for state in range(len(STATES))]
    for circuit, state in zip(circuits, STATES, strict=True):
        circuit.name = "memory"
        circuit.metadata = {**memory.metadata, "strategy": name, "state": state}
        circuit.metadata["duration"] = duration
    places = (circuits[0].find_bit(bit).registers[0] for bit in checked)
    acceptances, fidelities = data.predict(channel(policy.problem, policy.program()))
    strategy = Strategy(
        name=name,
        learned=policy.learned,
        is_rival=is_rival,
        duration=duration,
        qubits=tuple(dict.fromkeys([data.qubit, *memory.metadata["qubits"]])),
        registers={register.name: len(register) for register in circuits[0].cregs},
        checked=tuple((register.name, index) for register, index in places),
        kept=kept,
        acceptances=acceptances,
        fidelities=fidelities,
        readout_error=data.readout_error,
    )
    return strategy, circuits


def _postselection(memory: QuantumCircuit) -> tuple[QuantumCircuit, list[Clbit], np.ndarray | None]:
    """The memory, the bits that decide whether a shot is kept, and which of their values are.

    A herald that is computed by a last ``store`` is computed by the analysis instead. Not every
    backend has that instruction, and Aer then simulates all of a chip's idle qubits too.
    """
    herald = [bit for register in memory.cregs if register.name == HERALD for bit in register]
    *rest, last = memory.data
    if not herald or last.name != "store" or last.operation.lvalue.var not in herald:
        return memory, herald, None
    reads = Memory.of(memory.clbits).formula(last.operation.rvalue).reads
    bits = [bit for place, bit in enumerate(memory.clbits) if reads >> place & 1]
    if len(bits) > _MOST_TABULATED_BITS:
        return memory, herald, None
    points: Any = np.arange(2 ** len(bits))
    values = Memory.of(bits).formula(last.operation.rvalue).value(points)
    kept = np.broadcast_to(values, points.shape) == 0
    registers = (register for register in memory.cregs if register.name != HERALD)
    shorter = QuantumCircuit(*memory.qregs, *registers, metadata=memory.metadata)
    return extend(shorter, rest), bits, kept


def fingerprint(circuits: Iterable[QuantumCircuit]) -> str:
    """A short hash of what the circuits do."""
    digest = hashlib.sha256()

    def add(block: QuantumCircuit) -> None:
        for item in block.data:
            places = [block.find_bit(bit).index for bit in (*item.qubits, *item.clbits)]
            digest.update(f"{item.name}{places}".encode())
            if item.is_control_flow():
                for inner in item.operation.blocks:
                    add(inner)
            elif item.name != "store":
                digest.update(str([round(float(p), 9) + 0.0 for p in item.params]).encode())

    for circuit in circuits:
        add(circuit)
    return digest.hexdigest()[:16]
