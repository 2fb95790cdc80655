"""A user's gate or circuit, from Qiskit or QuTiP, as plain gates, measurements and resets."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import (
    BoxOp,
    Delay,
    Gate,
    Instruction,
    Measure,
    Reset,
)
from qiskit.circuit import Operation as QiskitOperation
from qiskit.circuit.library import (
    GlobalPhaseGate,
    UnitaryGate,
    XGate,
    get_standard_gate_name_mapping,
)
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from .. import checks, levels
from ..limits import MAX_GATE_QUBITS
from .channels import REPAIRABLE
from .foreign import described, say_which_order

STANDARD_GATES = {
    name: gate for name, gate in get_standard_gate_name_mapping().items() if isinstance(gate, Gate)
}
# A matrix this close to unitary is kept as it is.
_UNITARY = 1e-9
# Instructions and circuits within one instruction.
_MOST_PARTS = 100_000


class Operation(NamedTuple):
    """A standard gate, a ``UnitaryGate``, a ``Measure`` or a ``Reset``, on problem qubits."""

    instruction: Instruction
    qubits: tuple[int, ...]


def read_instruction(value: Any) -> QiskitOperation | QuantumCircuit:
    """Check an action's instruction, and turn an operator on qubits into a gate."""
    if isinstance(value, qutip.Qobj) and value.isoper:
        _check_width("the QuTiP gate", levels.count_qubits(value.shape[:1]))
        return _named_gate(Operator(value.full()).reverse_qargs().data)
    if isinstance(value, Operator) and value.num_qubits:
        _check_width("the Operator", value.num_qubits)
        return _named_gate(value.data)
    if isinstance(value, np.ndarray) and value.shape == (2, 2):
        return _named_gate(value.astype(complex))
    if not isinstance(value, QiskitOperation | QuantumCircuit):
        raise TypeError(
            "instruction must be a Qiskit instruction, such as CXGate(), a QuantumCircuit or a "
            f"QuTiP gate, got {misplaced(value)}"
        )
    return value


def misplaced(value: Any) -> str:
    """What came in place of an instruction or an action, with the way out of the usual slips."""
    if isinstance(value, type):
        return f"the class {value.__name__}; call it, as in {value.__name__}()"
    if isinstance(value, qutip.Qobj) and not value.isoper:
        return f"a QuTiP {value.type}; noise that belongs to an action goes in error="
    if isinstance(value, QiskitOperation | QuantumCircuit | Operator | qutip.Qobj):
        return f"{getattr(value, 'name', 'a gate')} without its qubits"
    if isinstance(value, np.ndarray):
        return f"an array: {say_which_order('a UnitaryGate', 'qutip.Qobj')}"
    return described(value)


def is_wrapper(instruction: Any) -> bool:
    """Whether an instruction is only a name for a circuit, as ``to_gate`` and ``repeat`` make."""
    kind = getattr(instruction, "base_class", type(instruction))
    is_plain = kind in (Gate, Instruction) or not kind.__module__.startswith("qiskit")
    has_matrix = hasattr(instruction, "__array__")
    return is_plain and not has_matrix and getattr(instruction, "definition", None) is not None


def leaves(
    instruction: Any, qubits: tuple[int, ...], opens: Callable[[Any], bool] = is_wrapper
) -> Iterator[tuple[Any, tuple[int, ...]]]:
    """The instructions, with their qubits, inside any depth of boxes and of what ``opens`` picks.

    A circuit's global phase comes as a gate, and the duration of a box as a delay on no qubits.
    """
    pending = [(instruction, qubits)]
    for _ in range(_MOST_PARTS):
        if not pending:
            return
        part, on = pending.pop()
        if isinstance(part, BoxOp):
            pending += [(part.body, on)] + [(Delay(0), ())] * bool(part.duration)
        elif isinstance(part, QuantumCircuit):
            places = dict(zip(part.qubits, on, strict=True))
            for item in reversed(part.data):
                pending.append((item.operation, tuple(places[bit] for bit in item.qubits)))
            if isinstance(part.global_phase, float) and part.global_phase:
                yield GlobalPhaseGate(part.global_phase), ()
        elif opens(part):
            pending.append((part.definition, on))
        else:
            yield part, on
    raise ValueError(f"one instruction holds more than the limit of {_MOST_PARTS:,} others")


def plain_instructions(instruction: Any) -> list[tuple[str, Instruction]]:
    """A leaf as a gate, or as a measurement, a reset or both; each after its name in Aer."""
    if collapses := _collapses(instruction):
        return [(each.name, each) for each in collapses]
    return [(getattr(instruction, "label", None) or instruction.name, _plain_gate(instruction))]


def is_standard(gate: Any) -> bool:
    """Whether it is one of Qiskit's standard gates, and does not merely have the name of one."""
    standard = STANDARD_GATES.get(gate.name)
    return standard is not None and getattr(gate, "base_class", None) is standard.base_class


def _collapses(instruction: Any) -> list[Instruction]:
    """A measurement, a reset or both. A device's variants have only a name, such as reset_2."""
    if isinstance(instruction, Gate) or instruction.num_qubits != 1:
        return []
    name, clbits = instruction.name, instruction.num_clbits
    if name.startswith("measure") and clbits == 1:
        return [Measure(), Reset()] if "reset" in name else [Measure()]
    return [Reset()] if name.startswith("reset") and clbits == 0 else []


def _check_width(name: str, count: int) -> None:
    if count > MAX_GATE_QUBITS:
        raise ValueError(
            f"{name} acts on {count} qubits, above the limit of {MAX_GATE_QUBITS} for one gate; "
            "give a circuit of smaller gates"
        )


def _plain_gate(gate: Any) -> Gate:
    """A fresh standard gate, or else a ``UnitaryGate``: both can be saved as plain data."""
    _check_width(gate.name, gate.num_qubits)
    if is_standard(gate):
        angles = [checks.real(f"a parameter of {gate.name}", float(p)) for p in gate.params]
        return gate.base_class(*angles)
    try:
        matrix = _matrix(gate)
    except RecursionError:
        raise ValueError(
            f"{gate.name} is nested too deeply for Qiskit to give its matrix"
        ) from None
    except QiskitError:
        if gate.name == "xslow" and gate.num_qubits == 1:
            return XGate()
        raise ValueError(
            f"{gate.name} is not a gate with a matrix, a measurement or a reset; noise that "
            "belongs to an action goes in Action(..., error=...)"
        ) from None
    return UnitaryGate(nearest_unitary(f"the matrix of {gate.name}", matrix), check_input=False)


def _matrix(gate: Any) -> np.ndarray:
    """Qiskit's own ``Operator`` would recurse once for each wrapper."""
    if not is_wrapper(gate):
        return np.asarray(Operator(gate).data)
    flat = QuantumCircuit(gate.num_qubits)
    for part, qubits in leaves(gate, tuple(range(gate.num_qubits))):
        if part.num_clbits or part.num_qubits != len(qubits):
            raise QiskitError("no gate")
        flat.append(part, qubits)
    return np.asarray(Operator(flat).data)


def nearest_unitary(name: str, matrix: np.ndarray) -> np.ndarray:
    """A copy of the matrix, or the nearest unitary if it was rounded."""
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite and unitary, but it holds NaN or infinity")
    violation = np.abs(matrix.conj().T @ matrix - np.eye(len(matrix))).max()
    if violation <= _UNITARY:
        return matrix.copy()
    if not violation <= REPAIRABLE:
        raise ValueError(
            f"{name} must be unitary, but U.dag() * U differs from the identity by "
            f"{violation:.3g}; up to {REPAIRABLE:g} would be repaired"
        )
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _named_gate(matrix: np.ndarray) -> Gate | QuantumCircuit:
    """A matrix as the standard gate that it equals, so that it prints and exports as that."""
    matrix = nearest_unitary("instruction", matrix)
    count = len(matrix).bit_length() - 1
    for circuit, known in _fixed_gates(count):
        phase = np.vdot(known, matrix) / len(matrix)
        if np.abs(matrix - phase * known).max() < 1e-12:
            return circuit
    return UnitaryGate(matrix, check_input=False)


@cache
def _fixed_gates(count: int) -> list[tuple[QuantumCircuit, np.ndarray]]:
    """Each standard gate without angles on ``count`` qubits, in each order, with its matrix."""
    found = []
    for gate in STANDARD_GATES.values():
        if gate.num_qubits == count <= 3 and not gate.params:
            for order in permutations(range(count)):
                circuit = QuantumCircuit(count)
                circuit.append(gate, order)
                found.append((circuit, Operator(circuit).data))
    return found
