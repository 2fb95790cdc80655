"""Operations in a device's native gates: when each plays, and the noise that it brings."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Measure, Reset
from qiskit.circuit.library import UGate, XGate
from qiskit.quantum_info import PTM, Operator
from qiskit.transpiler import InstructionProperties, Target, generate_preset_pass_manager
from qiskit.transpiler.exceptions import TranspilerError

from .. import paulis
from ..actions import STANDARD_GATES, Operation
from .device import Device, Native
from .scheduled import Scheduled
from .stand_ins import StandIns


class NativeGates:
    """Translates operations on problem qubits for one device. Times are in dt."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.natives = {(native.name, native.qubits): native for native in device.instructions}
        self._stand_ins = StandIns(device)
        self._passes = generate_preset_pass_manager(
            optimization_level=1,
            target=_target(device, self._stand_ins),
            layout_method="trivial",
            routing_method="none",
            initial_layout=list(range(len(device.qubits))),
            qubits_initially_zero=False,
            seed_transpiler=0,
        )
        self._known: dict[tuple[Any, ...], tuple[Operation, ...]] = {}

    def translate(self, operations: Iterable[Operation]) -> tuple[Operation, ...]:
        """The same operations in native gates, up to a global phase, with no routing."""
        listed = list(operations)
        key = tuple((g.name, on, np.array(g.params, dtype=complex).tobytes()) for g, on in listed)
        if key not in self._known:
            # Measurements keep their order, which is the order of the outcome's bits.
            result: list[Operation] = []
            run: list[Operation] = []
            for operation in listed:
                if operation.instruction.name in ("measure", "reset"):
                    self.duration(operation)
                    result, run = [*result, *self._translate_gates(run), operation], []
                else:
                    run.append(operation)
            self._known[key] = (*result, *self._translate_gates(run))
        return self._known[key]

    def _translate_gates(self, gates: Sequence[Operation]) -> list[Operation]:
        try:
            return self._stand_ins.replace(self._transpile(gates), self._transpile)
        except TranspilerError as error:
            names = ", ".join(f"{gate.name} on {self._physical(on)}" for gate, on in gates)
            pairs = {(min(on), max(on)) for _, on in gates if len(on) > 1}
            basis = sorted({name for name, _ in self.natives} - {"measure", "reset"})
            cause = (
                f"({', '.join(basis)})" if pairs <= set(self.device.links) else "without routing"
            )
            raise ValueError(
                f"{self.device.name} cannot run {names} in its native gates {cause}"
            ) from error

    def _transpile(self, gates: Sequence[Operation]) -> list[Operation]:
        if not gates:
            return []
        circuit = QuantumCircuit(len(self.device.qubits))
        for gate, qubits in gates:
            circuit.append(gate, qubits)
        native = self._passes.run(circuit)
        return [
            Operation(item.operation, tuple(native.find_bit(q).index for q in item.qubits))
            for item in native.data
        ]

    def _physical(self, qubits: Sequence[int]) -> list[int]:
        return [self.device.qubits[qubit] for qubit in qubits]

    def duration(self, operation: Operation) -> int:
        """How long one native operation or delay takes."""
        instruction, qubits = operation
        if instruction.name == "delay":
            return int(instruction.params[0])
        if (instruction.name, qubits) not in self.natives:
            raise ValueError(
                f"{self.device.name} has no calibrated {instruction.name} on qubits "
                f"{self._physical(qubits)}"
            )
        return self.natives[instruction.name, qubits].duration

    def length(self, operations: Iterable[Operation]) -> int:
        """How long native operations take, each played as early as it can be."""
        return max(ends((op.qubits, self.duration(op)) for op in operations), default=0)

    def padded(
        self, operations: Iterable[Operation], qubits: Iterable[int], length: int
    ) -> list[Operation]:
        """Native operations, with the delays that keep each of ``qubits`` busy for ``length``."""
        clocks, result = dict.fromkeys(qubits, 0), []

        def wait(waiting: Iterable[int], until: int) -> None:
            for qubit in waiting:
                if until > clocks[qubit]:
                    result.append(Operation(Delay(until - clocks[qubit], "dt"), (qubit,)))

        for operation in operations:
            start = max(clocks[qubit] for qubit in operation.qubits)
            wait(operation.qubits, start)
            result.append(operation)
            clocks.update(dict.fromkeys(operation.qubits, start + self.duration(operation)))
        wait(clocks, length)
        return result

    def played(self, action: Scheduled, length: int) -> list[Operation]:
        """A scheduled step in ``length`` dt, with delays on all qubits; longer if it must be.

        Its gates start at the same shares of the step as they do in its own length.
        """
        unit, everyone = self.device.alignment, range(len(self.device.qubits))
        parts = [self._as_native(operation) for operation in action.operations]
        # Backwards in time: from the start of each part until all that waits for it has ended.
        tails = ends(([q for _, on in p for q in on], self.length(p)) for p in parts[::-1])[::-1]
        length = max([length, *tails])
        clocks, operations = dict.fromkeys(everyone, 0), []
        timed = zip(action.starts, action.operations, parts, tails, strict=True)
        for start, (_, qubits), part, tail in timed:
            wanted = unit * round(start / (action.seconds or 1) * length / unit)
            begin = max(min(wanted, length - tail), *(clocks[q] for q in qubits))
            for qubit in (qubit for qubit in qubits if begin > clocks[qubit]):
                operations.append(Operation(Delay(begin - clocks[qubit], "dt"), (qubit,)))
            operations += self.padded(part, qubits, self.length(part))
            clocks.update(dict.fromkeys(qubits, begin + self.length(part)))
        return self.padded(operations, everyone, length)

    def is_native(self, operation: Operation) -> bool:
        """Whether the device runs the gate as it is."""
        gate, qubits = operation
        angles = dict(self.device.fixed_angles).get(gate.name, gate.params)
        return (gate.name, qubits) in self.natives and list(angles) == list(gate.params)

    def _as_native(self, operation: Operation) -> tuple[Operation, ...]:
        return (operation,) if self.is_native(operation) else self.translate([operation])

    def correction_length(self) -> int:
        """The time that a Pauli correction can take, on any qubit."""
        return max(
            self.length(self.translate([Operation(gate, (qubit,))]))
            for qubit in range(len(self.device.qubits))
            for gate in (XGate(), STANDARD_GATES["y"], STANDARD_GATES["z"])
        )

    def pulse(self, qubit: int) -> tuple[Operation, ...]:
        """An X in native gates."""
        return self.translate([Operation(XGate(), (qubit,))])

    def rotation_length(self, qubit: int) -> int:
        """The time that a general rotation of ``qubit`` takes."""
        return self.length(self.translate([Operation(UGate(1.0, 0.7, 0.4), (qubit,))]))


def ends(jobs: Iterable[tuple[Sequence[int], int]]) -> list[int]:
    """When each (qubits, duration) ends, if it starts as soon as its qubits are free."""
    clocks, found = dict[int, int](), []
    for qubits, duration in jobs:
        found.append(max((clocks.get(qubit, 0) for qubit in qubits), default=0) + duration)
        clocks.update(dict.fromkeys(qubits, found[-1]))
    return found


@lru_cache(maxsize=8)
def native_gates(device: Device) -> NativeGates:
    """The translator for a device. It is kept, since it remembers what it has translated."""
    return NativeGates(device)


def gate_error(
    gates: NativeGates,
    operations: Sequence[Operation],
    qubits: Sequence[int],
    t1: Sequence[float],
    t2: Sequence[float],
) -> PTM:
    """The Pauli channel that native gates on ``qubits`` add to the relaxation of as long a wait.

    Each gate gets what Aer's ``NoiseModel.from_backend`` gives it: relaxation for its duration,
    and before that the depolarising noise that brings its infidelity up to the calibrated error.
    The slot will count relaxation again, so that is divided out. What remains includes relaxation
    that the gates have turned: dephasing between the two H of a CX is a bit flip.
    """
    count, dt = len(qubits), gates.device.dt

    def relaxation(on: Sequence[int], duration: int) -> np.ndarray:
        return reduce(np.kron, [_relaxation(t1[q], t2[q], duration * dt) for q in reversed(on)])

    def widen(local: np.ndarray, on: Sequence[int]) -> PTM:
        return PTM(np.eye(4**count)).compose(PTM(local), [qubits.index(q) for q in on])

    length = gates.length(operations)
    ideal = noisy = PTM(np.eye(4**count))
    for operation in gates.padded(operations, qubits, length):
        instruction, on = operation
        local = relaxation(on, gates.duration(operation))
        if instruction.name != "delay":
            unitary = PTM(Operator(instruction)).data
            error = gates.natives[instruction.name, on].error
            local = local @ _depolarizing(error, local) @ unitary
            ideal = ideal.compose(widen(unitary, on))
        noisy = noisy.compose(widen(local, on))
    extra = np.linalg.pinv(relaxation(qubits, length)) @ noisy.data.real @ ideal.data.real.T
    strings = np.arange(4**count)
    signs = paulis.commutation_signs(strings[:, None], strings)
    # A negative chance would take back dephasing that the slot counts though the gates turned it.
    # No channel can do that, so the model errs on the side of more noise.
    chances = np.maximum(signs @ np.diag(extra) / len(strings), 0)
    chances[0] = max(1 - chances[1:].sum(), 0)
    return PTM(np.diag(signs @ chances / chances.sum()))


def pulse_error(gates: NativeGates, qubit: int, t1: Sequence[float], t2: Sequence[float]) -> float:
    """The chance of a Pauli error that an X adds to the relaxation of as long a wait."""
    pulse = gates.pulse(qubit)
    added = 1 - np.trace(gate_error(gates, pulse, [qubit], t1, t2).data.real) / 4
    calibrated = 1.5 * sum(gates.natives[gate.name, on].error for gate, on in pulse)
    # Where T1 and T2 alone explain the calibrated error, a pulse must still not come for nothing.
    return float(min(max(added, calibrated / 10), 0.75))


def added_chance(native: Native, dt: float, t1: Sequence[float], t2: Sequence[float]) -> float:
    """The chance of a Pauli error that, with relaxation, makes up a gate's calibrated error."""
    waits = (_relaxation(t1[q], t2[q], native.duration * dt) for q in native.qubits)
    channel = _depolarizing(native.error, reduce(np.kron, waits))
    return float(np.clip(1 - np.trace(channel) / len(channel), 0, 1))


def _relaxation(t1: float, t2: float, seconds: float) -> np.ndarray:
    """The Pauli transfer matrix of a wait."""
    kept, coherence = math.exp(-seconds / t1), math.exp(-seconds / t2)
    matrix = np.diag([1, coherence, coherence, kept])
    matrix[3, 0] = 1 - kept
    return matrix


def _depolarizing(error: float, relaxation: np.ndarray) -> np.ndarray:
    """The depolarising channel that, with ``relaxation``, has the average infidelity ``error``."""
    size = len(relaxation)
    dimension = math.isqrt(size)
    wanted = max(1 - error * (dimension + 1) / dimension, 0)  # as a process fidelity
    excess = np.trace(relaxation) - 1
    shrink = min((size * wanted - 1) / excess, 1) if excess > 0 else 1
    return np.diag([1] + [max(shrink, -1 / (size - 1))] * (size - 1))


def _target(device: Device, stand_ins: StandIns) -> Target:
    """The device's instructions on problem qubits, under the names that the transpiler is told."""
    target = Target(num_qubits=len(device.qubits))
    known = {**STANDARD_GATES, "measure": Measure(), "reset": Reset()}
    tables: dict[str, dict[tuple[int, ...], InstructionProperties]] = {}
    for native in device.instructions:
        # One nominal error for every pulse: the transpiler then takes the fewest, and a new
        # calibration does not change the gates.
        properties = InstructionProperties(error=1e-4 if native.duration else 0.0)
        tables.setdefault(stand_ins.name(native), {})[native.qubits] = properties
    for name in sorted(tables):
        target.add_instruction(known[name], tables[name])
    return target
