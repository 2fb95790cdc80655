"""Native gates that the transpiler would misuse, such as RX(π/2), or iSWAP in one direction only.

It goes by a gate's name, so it would use a fixed rotation at any angle, and it can reverse only a
few gates. So it is told of SX or CX instead, and each is then rewritten with the real gate.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence

from qiskit.circuit import Barrier, Gate
from qiskit.circuit.library import CXGate, RZGate
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer, TwoQubitBasisDecomposer

from ..actions import STANDARD_GATES, Operation
from .device import Device, Native

_Transpile = Callable[[Sequence[Operation]], list[Operation]]


def is_quarter_turn(gate: Gate) -> bool:
    """Whether a one-qubit gate takes the poles to the equator, as SX does."""
    return math.isclose(abs(gate.to_matrix()[0, 0]) ** 2, 0.5, abs_tol=1e-12)


class StandIns:
    """The gates that stand in for one device's ``fixed_angles``, and the way back."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._fixed = {
            name: STANDARD_GATES[name].base_class(*angles) for name, angles in device.fixed_angles
        }
        self._real = {
            (self.name(native), native.qubits): self._fixed[native.name]
            for native in device.instructions
            if native.name in self._fixed
        }

    def name(self, native: Native) -> str:
        """What the transpiler is told that a native instruction is."""
        if native.name not in self._fixed:
            return native.name
        return "sx" if len(native.qubits) == 1 else "cx"

    def replace(self, operations: list[Operation], transpile: _Transpile) -> list[Operation]:
        """The transpiler's output, with the real gates in place of the stand-ins."""
        if any(len(on) == 2 and (gate.name, on) in self._real for gate, on in operations):
            # A barrier keeps the real gate's place while the turns around it are transpiled.
            operations = transpile([part for op in operations for part in self._around_cx(op)])
        return [part for operation in operations for part in self._restored(operation)]

    def _around_cx(self, operation: Operation) -> list[Operation]:
        real = self._real.get((operation.instruction.name, operation.qubits))
        if real is None or real.num_qubits == 1:
            return [operation]
        with warnings.catch_warnings():
            # It warns that it may be inexact for this gate, which is checked here.
            warnings.simplefilter("ignore")
            circuit = TwoQubitBasisDecomposer(real)(CXGate().to_matrix(), approximate=False)
        if not Operator(circuit).equiv(CXGate()):
            angles = ", ".join(f"{angle:.4g}" for angle in real.params)
            raise ValueError(
                f"{self._device.name} offers {real.name} only as {real.name}({angles}), from which "
                "Qiskit makes no exact CX"
            )
        parts = []
        for item in circuit.data:
            on = tuple(operation.qubits[circuit.find_bit(qubit).index] for qubit in item.qubits)
            parts.append(Operation(item.operation if len(on) == 1 else Barrier(2), on))
        return parts

    def _restored(self, operation: Operation) -> list[Operation]:
        gate, on = operation
        if gate.name == "barrier":
            return [Operation(self._real["cx", on], on)]
        real = self._real.get((gate.name, on))
        if real is None:
            return [operation]
        # Both are RZ(φ) RY(π/2) RZ(λ), and SX has φ = -π/2 and λ = π/2.
        _, phi, lam = OneQubitEulerDecomposer("ZYZ").angles(real.to_matrix())
        before, after = (
            math.remainder(a, math.tau) for a in (math.pi / 2 - lam, -math.pi / 2 - phi)
        )
        first, last = ([Operation(RZGate(a), on)] * (abs(a) > 1e-12) for a in (before, after))
        return [*first, Operation(real, on), *last]
