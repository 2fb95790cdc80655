"""The instructions that every style is made of."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Barrier, CircuitInstruction, Clbit, Gate, Measure, Qubit
from qiskit.circuit.library import HGate, RZGate, UGate, XGate, YGate, ZGate
from qiskit.synthesis import OneQubitEulerDecomposer

from ...problem import paulis
from ...problem.actions import Operation
from ...problem.devices.scheduled import Scheduled
from ...problem.layers import parts_of
from ...problem.problem import IDLE, Problem

TICK = "tick"
# An action that has an error of its own ends with a barrier: this label and the action's index.
ACTION_MARK = "action "
# A barrier with this label follows each X or Y of a correction, on a qubit with a pulse error.
PULSE = "pulse"
# The register that is 0 in a kept shot, and the barrier before the last measurements for it.
HERALD = "herald"
_PAULI_GATES = {"X": XGate(), "Y": YGate(), "Z": ZGate()}

Code = list[CircuitInstruction]


class Writer:
    """Gives the operations of each part of a step, and turns them into instructions on qubits."""

    def __init__(self, problem: Problem, qubits: Sequence[Qubit]) -> None:
        self.problem, self.qubits = problem, qubits
        echoed = [slot for slot in range(len(problem.slots)) if problem.is_echoed(slot)]
        self._in_echoed_slots = set(np.nonzero(problem.allowed[echoed])[1].tolist()) - {IDLE}
        self._indices = {action.key: k for k, action in enumerate(problem.base.actions)}

    def code(self, operations: Iterable[Operation], outcome: Sequence[Clbit] = ()) -> Code:
        """The measurements write the bits of ``outcome`` in turn."""
        bits = iter(outcome)
        return [
            CircuitInstruction(
                instruction,
                [self.qubits[qubit] for qubit in qubits],
                [next(bits)] if isinstance(instruction, Measure) else [],
            )
            for instruction, qubits in operations
        ]

    def action(self, index: int) -> list[Operation]:
        """A whole action."""
        return [*self.problem.actions[index].operations, *self.mark(index)]

    def mark(self, index: int) -> list[Operation]:
        """The barriers that name an action, if it has errors or decides the step's noise.

        A layer or a tuned gate is named by the user's own actions, whose errors it has.
        """
        actions, registers = self.problem.actions, self.problem.registers
        named = [index]
        if not isinstance(actions[index], Scheduled) and index not in self._in_echoed_slots:
            keys = [(part.template or part).key for part in parts_of(actions[index]) if part.errors]
            if all(key in self._indices for key in keys):
                named = [self._indices[key] for key in keys]
        marks = []
        for k in named:
            qubits = [qubit for subsystem in actions[k].qubits for qubit in registers[subsystem]]
            marks.append(_barrier(qubits or range(self.problem.num_qubits), f"{ACTION_MARK}{k}"))
        return marks

    def tick(self) -> Code:
        """The end of a step."""
        return self.code([_barrier(range(self.problem.num_qubits), TICK)])

    def angle(self, angle: float) -> list[Operation]:
        """RZ on the data qubit, unless the angle is 0."""
        return self._on_data(RZGate(angle)) if angle else []

    def pulse(self, letter: str, qubit: int) -> list[Operation]:
        """One Pauli of a correction, and the barrier that shows where its error belongs, if any."""
        errs = letter != "Z" and self.problem.pulse_error[qubit] > 0
        return [pauli(letter, qubit), *[_barrier([qubit], PULSE)] * bool(errs)]

    def correction(self, angle: float, string: int) -> list[Operation]:
        """An edge's RZ, and then its Paulis."""
        flips = [item for factor in paulis.unpack(string) for item in self.pulse(*factor)]
        return self.angle(angle) + flips

    def rotation(self, unitary: np.ndarray) -> list[Operation]:
        """The data qubit's last rotation, up to a phase, and by its name if it has a usual one."""
        if _same_up_to_phase(unitary, np.eye(2)):
            return []
        for gate in (*_PAULI_GATES.values(), HGate()):
            if _same_up_to_phase(unitary, gate.to_matrix()):
                return self._on_data(gate)
        theta, phi, lam = OneQubitEulerDecomposer("U").angles(unitary)
        return self._on_data(RZGate(phi + lam) if abs(theta) < 1e-12 else UGate(theta, phi, lam))

    def herald(self, measured: Iterable[tuple[int, Clbit]]) -> Code:
        """The measurements after the end, each a qubit and its clbit."""
        code = [CircuitInstruction(Measure(), [self.qubits[q]], [bit]) for q, bit in measured]
        return code and self.code([_barrier(range(self.problem.num_qubits), HERALD)]) + code

    def _on_data(self, gate: Gate) -> list[Operation]:
        return [Operation(gate, (self.problem.data_qubit,))]


def pauli(letter: str, qubit: int) -> Operation:
    """X, Y or Z."""
    return Operation(_PAULI_GATES[letter], (qubit,))


def _barrier(qubits: Sequence[int], label: str) -> Operation:
    return Operation(Barrier(len(qubits), label=label), tuple(qubits))


def spelling(operations: Iterable[Operation]) -> tuple[object, ...]:
    """Qiskit's own comparison of instructions has a tolerance, and ignores a barrier's label."""
    return tuple(
        (gate.name, gate.label, qubits, np.array(gate.params, dtype=complex).tobytes())
        for gate, qubits in operations
    )


def empty_circuit(problem: Problem, clbits: Iterable[ClassicalRegister]) -> QuantumCircuit:
    """The problem's qubits in order, with a register for each subsystem if they are not qubits."""
    parts = {"q": tuple(range(problem.num_qubits))}
    if problem.has_levels:
        parts = {f"subsystem_{k}": qubits for k, qubits in enumerate(problem.registers)}
    if problem.num_probes:
        parts["probe"] = tuple(range(problem.num_qubits, problem.num_qubits + problem.num_probes))
    registers = [QuantumRegister(len(qubits), name) for name, qubits in parts.items()]
    places = dict(zip(chain(*parts.values()), chain(*registers), strict=True))
    return QuantumCircuit([places[k] for k in range(len(places))], *registers, *clbits)


def extend(circuit: QuantumCircuit, code: Iterable[CircuitInstruction]) -> QuantumCircuit:
    """Add instructions whose bits are known to be the circuit's."""
    # append() would check and copy each one, and walk every expression again at every step.
    for instruction in code:
        circuit._append(instruction)
    return circuit


def _same_up_to_phase(first: np.ndarray, second: np.ndarray) -> bool:
    product = first @ second.conj().T
    return bool(np.abs(product - product[0, 0] * np.eye(2)).max() < 1e-12)
