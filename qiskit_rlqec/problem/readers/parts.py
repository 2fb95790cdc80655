"""An action's instruction as parts: Qiskit's own, Kraus operators, and gates to be tuned."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import (
    Barrier,
    BoxOp,
    ControlFlowOp,
    Delay,
    Gate,
    Parameter,
    ParameterExpression,
)
from qiskit.circuit.library import GlobalPhaseGate, IGate
from qiskit.quantum_info import Operator

from .. import checks, levels
from ..kraus import KrausMap
from ..levels import Dims
from ..limits import MAX_ACTION_MEASUREMENTS, MAX_GATE_QUBITS, MAX_PARAMETERS
from ..parts import Part
from ..tunable import AnyUnitary, FreeGate
from . import subsystems
from .channels import REPAIRABLE, kraus_matrices, kraus_operator
from .instructions import is_standard, leaves, plain_instructions, read_instruction

# A part, after the label or name by which Aer's noise models know it.
Named = tuple[str, Part]


def read_parts(value: Any, qubits: tuple[int, ...]) -> tuple[Iterator[Named], tuple[str, ...]]:
    """The parts of a user's instruction on ``qubits``, and the names of its free parameters."""
    if isinstance(value, AnyUnitary):
        checks.integer("the number of subsystems of AnyUnitary", len(qubits), minimum=1)
        return iter([("unitary", Part(value, qubits))]), ()
    given = [_read(item, on) for item, on in _listed(value, qubits)]
    found = dict.fromkeys(p for item, _ in given for p in _free_parameters(item))
    checks.integer("the number of free parameters", len(found), limit=MAX_PARAMETERS)
    parts = (part for item, on in given for part in _parts(item, on, list(found)))
    return parts, tuple(parameter.name for parameter in found)


def _listed(value: Any, qubits: tuple[int, ...]) -> list[tuple[Any, tuple[int, ...]]]:
    """A list of (instruction, positions in ``qubits``) pairs, or else the one instruction."""
    if not (isinstance(value, list) and value and all(map(_is_pair, value))):
        return [(value, qubits)]
    listed = []
    for index, (item, where) in enumerate(value):
        positions = checks.qubits(f"the qubits of instruction[{index}]", where)
        if isinstance(item, AnyUnitary):
            raise ValueError("AnyUnitary must be an action of its own")
        if max(positions, default=0) >= len(qubits):
            raise ValueError(
                f"instruction[{index}] is on {positions}, but as in a circuit those count the "
                f"action's own qubits {qubits} from 0"
            )
        listed.append((item, tuple(qubits[position] for position in positions)))
    return listed


def _is_pair(entry: Any) -> bool:
    if not (isinstance(entry, tuple) and len(entry) == 2):
        return False
    where = entry[1] if isinstance(entry[1], Sequence) else [entry[1]]
    return all(isinstance(index, Integral) for index in where)


def _read(value: Any, qubits: tuple[int, ...]) -> tuple[Any, tuple[int, ...]]:
    """A Kraus map or one of Qiskit's instructions, which must fit ``qubits``."""
    if isinstance(value, list | tuple) and _holds_operators(value):
        return _measurement(value, qubits), qubits
    if isinstance(value, qutip.Qobj) and value.isoper:
        dims = _dims(value, qubits)
        if levels.has_levels(dims):
            return _complete("instruction", KrausMap.from_unitary(dims, value.full())), qubits
    instruction = read_instruction(value)
    if instruction.num_qubits != len(qubits):
        name = "instruction" if isinstance(instruction, QuantumCircuit) else instruction.name
        raise ValueError(f"{name} acts on {instruction.num_qubits} qubits, but qubits is {qubits}")
    return instruction, qubits


def _holds_operators(value: Sequence[Any]) -> bool:
    first = value[0] if value else None
    first = first[0] if isinstance(first, list | tuple) and first else first
    return isinstance(first, qutip.Qobj | Operator) or getattr(first, "shape", None) == (2, 2)


def _dims(operator: qutip.Qobj, qubits: tuple[int, ...]) -> Dims:
    """Flat dims are one subsystem's if there is one, and otherwise those of qubits."""
    dims = subsystems.dims_of("instruction", operator)
    dims = dims if len(qubits) == 1 else subsystems.as_qubits(dims)
    if levels.has_levels(dims):
        subsystems.read_dims("the dims of instruction", dims)
        if len(dims) != len(qubits):
            raise ValueError(f"instruction has the dims {list(dims)}, but qubits is {qubits}")
    return dims


def _measurement(value: Sequence[Any], qubits: tuple[int, ...]) -> KrausMap:
    """Each entry is an outcome: a Kraus operator, or a list of those that it leaves open."""
    checks.integer("the number of outcomes", len(value), limit=2**MAX_ACTION_MEASUREMENTS)
    outcomes = [entry if isinstance(entry, list | tuple) else [entry] for entry in value]
    if not all(outcomes):
        raise ValueError("instruction must have a Kraus operator for each outcome")
    if len(dims := _dims(kraus_operator("instruction", outcomes[0][0]), qubits)) != len(qubits):
        raise ValueError(f"the Kraus operators act on {len(dims)} qubits, but qubits is {qubits}")
    if not levels.has_levels(dims):
        checks.integer("the number of qubits of a measurement", len(dims), limit=MAX_GATE_QUBITS)
    matrices = (kraus_matrices(f"instruction[{k}]", o, dims) for k, o in enumerate(outcomes))
    return _complete("instruction", KrausMap(dims, tuple(matrices)))


def _complete(name: str, kraus: KrausMap) -> KrausMap:
    """The map, rescaled to preserve the trace if it was rounded."""
    violation, total = kraus.incompleteness()
    if not violation <= REPAIRABLE:
        need = (
            "be unitary, but U.dag() * U"
            if kraus.is_unitary
            else "be complete, but the sum of K.dag() * K"
        )
        raise ValueError(
            f"{name} must {need} differs from the identity by {violation:.3g}; up to "
            f"{REPAIRABLE:g} would be repaired"
        )
    if violation < 1e-13:
        return kraus
    values, vectors = np.linalg.eigh(total)
    scale = (vectors / np.sqrt(values)) @ vectors.conj().T
    return KrausMap(kraus.dims, tuple(operators @ scale for operators in kraus.outcomes))


def _free_parameters(instruction: Any) -> list[Parameter]:
    if isinstance(instruction, QuantumCircuit):
        return list(instruction.parameters)
    if isinstance(instruction, BoxOp):
        return list(instruction.body.parameters)
    given = [p for p in getattr(instruction, "params", ()) if isinstance(p, ParameterExpression)]
    return sorted({symbol for p in given for symbol in p.parameters}, key=str)


def _parts(instruction: Any, qubits: tuple[int, ...], free: list[Parameter]) -> Iterator[Named]:
    if isinstance(instruction, KrausMap):
        yield "kraus", Part(instruction, qubits)
        return
    is_timed = False
    for leaf, on in leaves(instruction, qubits, _opens):
        if isinstance(leaf, ControlFlowOp):
            raise ValueError(
                f"an action must not hold control flow, got {leaf.name}: feedback is the "
                "controller's job"
            )
        parameters = _free_parameters(leaf)
        if unbound := [parameter.name for parameter in parameters if parameter not in free]:
            raise ValueError(f"{leaf.name} has an unbound parameter: {', '.join(unbound)}")
        # Go by type and not by name: a user's own circuit may well be called "measure" or "id".
        if isinstance(leaf, Barrier | Delay | IGate | GlobalPhaseGate):
            is_timed |= isinstance(leaf, Delay)
        elif parameters:
            yield leaf.label or leaf.name, Part(_free_gate(leaf, free), on)
        else:
            yield from ((name, Part(plain, on)) for name, plain in plain_instructions(leaf))
    if is_timed:
        checks.warn(
            "an action takes effect at once, so the delays in it, and the duration of a box, are "
            "dropped; give its length as Action(..., duration=)"
        )


def _opens(instruction: Any) -> bool:
    """A gate stays whole, but what holds a parameter is taken apart down to standard gates."""
    if isinstance(instruction, ControlFlowOp) or is_standard(instruction):
        return False
    if _free_parameters(instruction):
        _check_definition(instruction)
        return True
    is_whole = isinstance(instruction, Gate | Barrier | Delay)
    return not is_whole and getattr(instruction, "definition", None) is not None


def _free_gate(gate: Gate, free: list[Parameter]) -> FreeGate:
    def angles(values: np.ndarray) -> np.ndarray:
        table = dict(zip(free, values.tolist(), strict=True))
        return np.array(
            [
                p.bind({s: table[s] for s in p.parameters}).numeric()
                if isinstance(p, ParameterExpression)
                else p
                for p in gate.params
            ],
            dtype=complex,
        )

    units, probe = np.eye(len(free)), np.sqrt(np.arange(len(free)) + 2.0) - 2
    try:
        offsets = angles(0 * probe).real
        slopes = np.array([angles(unit).real - offsets for unit in units]).T
        is_linear = np.allclose(angles(probe), offsets + slopes @ probe, rtol=1e-9, atol=1e-12)
    except ZeroDivisionError:
        is_linear = False
    if not is_linear:
        raise ValueError(
            f"each angle of {gate.name} must be real and linear in the free parameters, such as "
            f"2 * a + b, got {', '.join(map(str, gate.params))}"
        )
    return FreeGate(gate.name, offsets, np.ascontiguousarray(slopes))


def _check_definition(instruction: Any) -> None:
    """The circuit that stands for an instruction with parameters must exist, and be exact."""
    if (definition := getattr(instruction, "definition", None)) is None:
        raise ValueError(
            f"{instruction.name} cannot be tuned, and has an unbound parameter: "
            f"{', '.join(map(str, _free_parameters(instruction)))}"
        )
    if isinstance(instruction, Gate) and hasattr(instruction, "synthesis"):
        whole = QuantumCircuit(instruction.num_qubits)
        whole.append(instruction, whole.qubits)
        values = dict.fromkeys(whole.parameters, 0.7)
        exact, written = (Operator(c.assign_parameters(values)) for c in (whole, definition))
        if not exact.equiv(written):
            raise ValueError(
                f"{instruction.name} has a free parameter, and Qiskit's circuit for it is only an "
                "approximation; give a circuit of standard gates, or AnyUnitary()"
            )
