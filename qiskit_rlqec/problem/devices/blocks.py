"""Whole circuits and waits as scheduled steps: one-qubit gates merged, the rest side by side."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import IGate, UGate, XGate, YGate, ZGate
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer

from ..actions import Action, Operation
from ..noise import Noise
from .device_noise import lifetimes
from .native_gates import NativeGates, added_chance
from .scheduled import Scheduled


def block(
    gates: NativeGates,
    noise: Noise,
    operations: Iterable[Operation],
    name: str,
    *,
    late: bool = False,
) -> Scheduled:
    """The operations in native gates, in a step that is just long enough.

    Each gate plays as early as it can, but a qubit waits in 0 until it is needed. If ``late``, the
    same holds backwards in time, which suits an un-encoder.
    """
    natives, dt = _merged(gates, operations), gates.device.dt
    length, order = gates.length(natives), slice(None, None, -1 if late else 1)
    starts = _starts(gates, natives[order])[order]
    if late:
        starts = [length - t - gates.duration(op) for t, op in zip(starts, natives, strict=True)]
    timed = sorted(zip(starts, natives, strict=True), key=lambda pair: pair[0])
    t1, t2 = lifetimes(noise)
    chances = [added_chance(gates.natives[gate.name, on], dt, t1, t2) for _, (gate, on) in timed]
    pairs = [f"{g.name.upper()} {on[0]},{on[1]}" for _, (g, on) in timed if len(on) == 2]
    action = _action([op for _, op in timed], f"{name} ({'; '.join(pairs)})" if pairs else name)
    return Scheduled(action, length * dt, [start * dt for start, _ in timed], chances)


def wait(dt: float, length: int, pulses: Sequence[tuple[int, int]] = ()) -> Scheduled:
    """A wait of ``length`` dt, with an X pulse at each (time in dt, qubit)."""
    pulses = sorted(pulses)
    label = f"wait {length * dt * 1e6:.3g} µs"
    if pulses:
        label += f" with X on {','.join(str(qubit) for _, qubit in pulses)}"
    action = _action([Operation(XGate(), (qubit,)) for _, qubit in pulses], label)
    return Scheduled(action, length * dt, [time * dt for time, _ in pulses])


def inverse(operations: Sequence[Operation]) -> list[Operation]:
    """What undoes the operations, with the same gate on each pair if Paulis make up the rest."""
    result = []
    for gate, qubits in reversed(operations):
        square = gate.to_matrix() @ gate.to_matrix()
        for letters in itertools.product((IGate(), XGate(), YGate(), ZGate()), repeat=2):
            pauli = np.kron(letters[1].to_matrix(), letters[0].to_matrix())
            if len(qubits) == 2 and math.isclose(abs(np.trace(pauli @ square)), 4):
                result.append(Operation(gate, qubits))
                result += [Operation(p, (q,)) for p, q in zip(letters, qubits, strict=True)]
                break
        else:
            result.append(Operation(gate.inverse(), qubits))
    return result


def _action(operations: Sequence[Operation], label: str) -> Action:
    qubits = sorted({qubit for _, on in operations for qubit in on})
    circuit = QuantumCircuit(len(qubits))
    for gate, on in operations:
        circuit.append(gate, [qubits.index(qubit) for qubit in on])
    return Action(circuit, qubits, label=label)


def _merged(gates: NativeGates, operations: Iterable[Operation]) -> list[Operation]:
    """Native operations, with all that a qubit does between two-qubit gates as one rotation."""
    turns: dict[int, np.ndarray] = {}

    def flush(qubits: Iterable[int]) -> Iterator[Operation]:
        for qubit in (qubit for qubit in qubits if qubit in turns):
            gate = _rotation(np.round(turns.pop(qubit), 13).tobytes())
            yield from gates.translate([Operation(gate, (qubit,))])

    result: list[Operation] = []
    for given in operations:
        is_ready = len(given.qubits) == 1 or gates.is_native(given)
        for gate, qubits in [given] if is_ready else gates.translate([given]):
            if len(qubits) == 1:
                turns[qubits[0]] = Operator(gate).data @ turns.get(qubits[0], np.eye(2))
            else:
                result += [*flush(qubits), Operation(gate, qubits)]
    return [*result, *flush(sorted(turns))]


@cache
def _rotation(matrix: bytes) -> UGate:
    """The gate, with exact angles if it is Clifford: those take fewer pulses."""
    unitary = np.frombuffer(matrix, dtype=complex).reshape(2, 2)
    for angles in itertools.product(range(3), range(4), range(4)):
        gate = UGate(*(angle * math.pi / 2 for angle in angles))
        if abs(np.vdot(gate.to_matrix(), unitary)) > 2 - 1e-11:
            return gate
    return UGate(*OneQubitEulerDecomposer("U").angles(unitary))


def _starts(gates: NativeGates, operations: Sequence[Operation]) -> list[int]:
    """As early as possible, but a qubit's first gates come just before its first on a pair."""
    clocks = dict.fromkeys(range(len(gates.device.qubits)), 0)
    opening: dict[int, list[int]] = {qubit: [] for qubit in clocks}
    starts: list[int] = []
    for operation in operations:
        start = max(clocks[qubit] for qubit in operation.qubits)
        for qubit in (qubit for qubit in operation.qubits if qubit in opening):
            if len(operation.qubits) == 1:
                opening[qubit].append(len(starts))
            else:
                for index in opening.pop(qubit):
                    starts[index] += start - clocks[qubit]
        starts.append(start)
        clocks.update(dict.fromkeys(operation.qubits, start + gates.duration(operation)))
    return starts
