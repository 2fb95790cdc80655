"""An action as plain data and back, to the last bit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import UnitaryGate

from ..problem import checks, limits
from ..problem.actions import MAX_OPERATIONS, STANDARD_GATES, Action
from ..problem.channels import Channel
from ..problem.devices.scheduled import Scheduled
from ..problem.kraus import KrausMap
from ..problem.levels import Dims
from ..problem.parts import Part
from ..problem.problem import Problem
from ..problem.readers.instructions import nearest_unitary
from ..problem.readers.subsystems import read_dims
from ..problem.tunable import AnyUnitary, FreeGate
from .fields import Field


def write_action(action: Action) -> dict[str, Any]:
    """An action's part of a document, as it was given: on subsystems, and without padding."""
    if action.template is not None:
        template = write_action(action.template)
        return {"label": action.label, "template": template, "values": action.values}
    error = action.given_error
    return {
        "label": action.label,
        "qubits": action.qubits,
        "operations": list(map(_write_part, action.given)),
        "error": _write_kraus(error)
        if isinstance(error, KrausMap)
        else error and write_channel(error),
        **({} if action.duration is None else {"duration": action.duration}),
        **({"parameters": action.parameters} if action.parameters else {}),
        **({"schedule": _write_schedule(action)} if isinstance(action, Scheduled) else {}),
    }


def read_action(field: Field, problem: Problem) -> Action:
    """The inverse of ``write_action``, for an action that a controller adds to ``problem``."""
    if not field.get("template").is_null:
        return _read_binding(field, problem)
    action = read_given_action(field, len(problem.dims))
    if not all(map(problem.layout.is_plain, action.given)):
        raise ValueError(f"{field.place} must hold Qiskit's instructions, or bind a tunable action")
    if (schedule := field.get("schedule")).is_null:
        return action.placed(problem.layout)
    starts, chances = schedule["starts"].array("float64", None), schedule["chances"]
    errors = None if chances.is_null else chances.array("float64", None).tolist()
    return Scheduled(action, schedule["seconds"].real(), starts.tolist(), errors)


def read_given_action(field: Field, size: int) -> Action:
    """An action on ``size`` subsystems, as a user would give it to a problem."""
    qubits, names = field["qubits"].qubits(size), field.get("parameters")
    parameters = [] if names.is_null else [n.text() for n in names.items(limits.MAX_PARAMETERS)]
    items = field["operations"].items(MAX_OPERATIONS)
    parts = [_read_part(item, size, qubits, len(parameters)) for item in items]
    kinds = {type(part.instruction) for part in parts}
    if (AnyUnitary in kinds and parts[0].qubits != qubits * len(parts)) or (
        (FreeGate in kinds) != bool(parameters)
    ):
        raise ValueError(f"{field.place} must be any unitary alone, or use its parameters")
    duration = None if field.get("duration").is_null else field["duration"].real()
    empty = Action(
        QuantumCircuit(len(qubits)), qubits, label=field["label"].text(), duration=duration
    )
    action = empty.with_parts([(_name(part), part) for part in parts], parameters)
    if (source := field["error"]).is_null:
        return action
    if not source.get("outcomes").is_null:
        return action.replaced(given_error=_read_kraus(source, len(qubits), most_outcomes=1))
    # Set as it is: a round trip through a Qiskit channel would change the last bits.
    error = read_channel(source, size)
    if error.qubits != qubits:
        raise ValueError(f"{field.place}.error must act on the qubits of its action")
    return action.with_error(error)


def write_channel(channel: Channel) -> dict[str, Any]:
    """A channel's part of a document."""
    return {"qubits": channel.qubits, "ptm": channel.ptm}


def read_channel(field: Field, size: int, widest: int = limits.MAX_CHANNEL_QUBITS) -> Channel:
    """The inverse of ``write_channel``, on at most ``widest`` of ``size`` qubits."""
    qubits = field["qubits"].qubits(size)
    name = f"the number of qubits of {field.place}"
    side = 4 ** checks.integer(name, len(qubits), minimum=1, limit=widest)
    channel = Channel(qubits, field["ptm"].array("float64", side, side))
    channel.check_physical(field.place)
    return channel


def read_levels(field: Field) -> Dims:
    """The levels of some subsystems."""
    listed = field.items(limits.MAX_CLIFFORD_QUBITS)
    return read_dims(field.place, [item.integer() for item in listed])


def _read_binding(field: Field, problem: Problem) -> Action:
    key = read_given_action(field["template"], len(problem.dims)).key
    template = next((a for a in problem.actions if a.is_tunable and a.key == key), None)
    if template is None:
        raise ValueError(f"{field.place}.template must be one of the problem's tunable actions")
    shape, values = template.values.shape, field["values"]
    action = template.bound(
        values.array("float64", *shape) if template.parameters else values.unitaries(*shape)
    )
    action.label = field["label"].text()
    return action


def _write_schedule(action: Scheduled) -> dict[str, Any]:
    chances = None if action.chances is None else np.array(action.chances, dtype=float)
    starts = np.array(action.starts, dtype=float)
    return {"seconds": action.seconds, "starts": starts, "chances": chances}


def _name(part: Part) -> str:
    if isinstance(part.instruction, AnyUnitary):
        return "any unitary"
    return "kraus" if isinstance(part.instruction, KrausMap) else str(part.instruction.name)


def _write_part(part: Part) -> dict[str, Any]:
    instruction, entry = part.instruction, {"name": _name(part), "qubits": part.qubits}
    if isinstance(instruction, AnyUnitary):
        return entry
    if isinstance(instruction, KrausMap):
        return entry | _write_kraus(instruction)
    if isinstance(instruction, FreeGate):
        return entry | {"angles": instruction.offsets.tolist(), "slopes": instruction.slopes}
    if instruction.name == "unitary":
        return entry | {"matrix": instruction.to_matrix().astype(complex)}
    return entry | {"angles": [float(angle) for angle in instruction.params]}


def _read_part(field: Field, size: int, qubits: tuple[int, ...], parameters: int) -> Part:
    name, on = field["name"].text(), field["qubits"].qubits(size)
    if not on or not set(on) <= set(qubits):
        raise ValueError(f"{field.place} must act on the qubits of its action")
    if name in ("measure", "reset") and len(on) == 1:
        return Part(Measure() if name == "measure" else Reset(), on)
    if name == "any unitary":
        return Part(AnyUnitary(), on)
    if name == "kraus":
        return Part(_read_kraus(field, len(on), 2**limits.MAX_ACTION_MEASUREMENTS), on)
    if name == "unitary" and len(on) <= limits.MAX_GATE_QUBITS:
        matrix = field["matrix"].unitaries(2 ** len(on), 2 ** len(on))
        # Format 1 kept a rounded gate as it was given.
        return Part(UnitaryGate(nearest_unitary(field.place, matrix), check_input=False), on)
    angles = [angle.real() for angle in field["angles"].items(8)]
    model = STANDARD_GATES.get(name)
    if model is None or (model.num_qubits, len(model.params)) != (len(on), len(angles)):
        raise ValueError(
            f"{field.place}: there is no gate {name!r} with {len(on)} qubits and "
            f"{len(angles)} angles"
        )
    if (slopes := field.get("slopes")).is_null:
        return Part(model.base_class(*angles), on)
    return Part(
        FreeGate(name, np.array(angles), slopes.array("float64", len(angles), parameters)), on
    )


def _write_kraus(kraus: KrausMap) -> dict[str, Any]:
    return {"dims": kraus.dims, "outcomes": [each.astype(complex) for each in kraus.outcomes]}


def _read_kraus(field: Field, count: int, most_outcomes: int) -> KrausMap:
    dims = read_levels(field["dims"])
    side = checks.integer(
        f"the size of {field.place}", math.prod(dims), limit=2**limits.MAX_DENSE_QUBITS
    )
    listed = field["outcomes"].items(most_outcomes)
    kraus = KrausMap(dims, tuple(item.array("complex128", None, side, side) for item in listed))
    if len(dims) != count or not listed or not all(0 < len(k) <= side**2 for k in kraus.outcomes):
        raise ValueError(f"{field.place} must have Kraus operators on each of its subsystems")
    if not kraus.incompleteness()[0] < 1e-8:
        raise ValueError(f"{field.place} must preserve the trace")
    return kraus
