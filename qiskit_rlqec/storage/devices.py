"""A device as plain data and back."""

from __future__ import annotations

import math
from dataclasses import MISSING, fields
from typing import Any

from ..problem import checks
from ..problem.actions import STANDARD_GATES
from ..problem.devices.device import Device, Native, Qubit
from .fields import Field

# Far above any real device: they bound what a damaged file can make us allocate.
_MAX_WIDTH = 100_000
_MAX_INSTRUCTIONS = 4096
_MAX_DURATION = 2**40
_MAX_ASSUMPTIONS = 256


def write_device(device: Device) -> dict[str, Any]:
    """The device's part of a document, less the fields that hold their defaults."""
    values = ((field, getattr(device, field.name)) for field in fields(device))
    document = {field.name: value for field, value in values if value != field.default}
    if best := device.best_qubit:
        times = [None if math.isinf(time) else time for time in (best.t1, best.t2)]
        document["best_qubit"] = [best.number, *times, best.instructions]
    return document


def read_device(field: Field) -> Device:
    """The inverse of ``write_device``."""
    if unknown := field.mapping().keys() - {each.name for each in fields(Device)}:
        raise ValueError(f"{field.place} has the unknown entries {', '.join(sorted(unknown))}")
    defaults = {each.name: each.default for each in fields(Device) if each.default is not MISSING}
    field = Field(defaults | field.mapping(), field.place)
    width = field["num_qubits"].integer(limit=_MAX_WIDTH)
    qubits, best = field["qubits"].qubits(width), field["best_qubit"]
    return Device(
        name=field["name"].text(),
        num_qubits=width,
        qubits=qubits,
        dt=field["dt"].real(checks.positive),
        alignment=field["alignment"].integer(1, _MAX_DURATION),
        feed_forward=field["feed_forward"].integer(0, _MAX_DURATION),
        instructions=_read_natives(field["instructions"], len(qubits)),
        conditional_time=field["conditional_time"].integer(0, _MAX_DURATION),
        conditional_room=field["conditional_room"].integer(0, _MAX_DURATION),
        echo_pulse=field["echo_pulse"].integer(0, _MAX_DURATION),
        fixed_angles=tuple(map(_read_angles, field["fixed_angles"].items(len(STANDARD_GATES)))),
        untimed_reset=field["untimed_reset"].flag(),
        guessed_timing=field["guessed_timing"].flag(),
        assumptions=tuple(item.text() for item in field["assumptions"].items(_MAX_ASSUMPTIONS)),
        best_qubit=None if best.is_null else _read_qubit(best, width),
    )


def _read_natives(field: Field, count: int) -> tuple[Native, ...]:
    natives = []
    for item in field.items(_MAX_INSTRUCTIONS):
        kind, on, duration, error = item.row(4)
        name = checks.choice(kind.place, kind.text(), [*STANDARD_GATES, "measure", "reset"])
        qubits = on.qubits(count)
        if len(qubits) != (STANDARD_GATES[name].num_qubits if name in STANDARD_GATES else 1):
            raise ValueError(f"{item.place}: {name} cannot act on the qubits {qubits}")
        length = duration.integer(0, _MAX_DURATION)
        natives.append(Native(name, qubits, length, error.real(checks.probability)))
    return tuple(natives)


def _read_qubit(field: Field, width: int) -> Qubit:
    number, *times, natives = field.row(4)
    t1, t2 = (math.inf if time.is_null else time.real(checks.positive) for time in times)
    if t2 > 2 * t1:
        raise ValueError(f"the T2 of {field.place} must be at most 2 T1")
    return Qubit(number.integer(limit=width - 1), t1, t2, _read_natives(natives, 1))


def _read_angles(field: Field) -> tuple[str, tuple[float, ...]]:
    kind, angles = field.row(2)
    name = checks.choice(kind.place, kind.text(), STANDARD_GATES)
    return name, tuple(angle.real() for angle in angles.row(len(STANDARD_GATES[name].params)))
