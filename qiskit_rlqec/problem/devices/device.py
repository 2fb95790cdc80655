"""The part of a backend's calibration that a problem was made from, as plain data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from .. import checks
from ..actions import STANDARD_GATES
from ..limits import MAX_CLIFFORD_QUBITS

# Far above any real device: they bound what a damaged file can make us allocate.
_MAX_WIDTH = 100_000
_MAX_INSTRUCTIONS = 4096
_MAX_DURATION = 2**40


class Native(NamedTuple):
    """One native instruction, as the backend calibrated it.

    Attributes:
        name: Its name in the backend's target.
        qubits: The problem qubits that it acts on.
        duration: In dt.
        error: The calibrated error.
    """

    name: str
    qubits: tuple[int, ...]
    duration: int
    error: float


@dataclass(frozen=True)
class Device:
    """Where a problem made by ``Problem.from_backend`` lives.

    Attributes:
        name: The backend's name.
        num_qubits: How many qubits the whole backend has.
        qubits: The physical qubit behind each of the problem's qubits.
        dt: The backend's unit of time, in seconds.
        alignment: Every instruction starts at a multiple of this many dt.
        feed_forward: The wait after each measurement, in dt.
        instructions: The native gates, measurements and resets on those qubits.
    """

    name: str
    num_qubits: int
    qubits: tuple[int, ...]
    dt: float
    alignment: int
    feed_forward: int
    instructions: tuple[Native, ...]

    def to_dict(self) -> dict[str, Any]:
        """The device as plain JSON data.

        :meta private:
        """
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        data["qubits"] = list(self.qubits)
        data["instructions"] = [[n, list(on), *rest] for n, on, *rest in self.instructions]
        return data

    @classmethod
    def from_dict(cls, data: Any) -> Device:
        """The inverse of ``to_dict``. Anything else raises ValueError, with the cause.

        :meta private:
        """
        names = [field.name for field in fields(cls)]
        if not isinstance(data, Mapping) or set(data) != set(names):
            raise ValueError(f"device must have exactly the entries {', '.join(names)}")
        try:
            return cls._read(data)
        except (TypeError, OverflowError) as error:
            raise ValueError(str(error)) from None

    @classmethod
    def _read(cls, data: Mapping[str, Any]) -> Device:
        if not isinstance(data["name"], str):
            raise ValueError(f"device.name must be a string, got {type(data['name']).__name__}")
        width = checks.integer("device.num_qubits", data["num_qubits"], limit=_MAX_WIDTH)
        qubits = checks.qubits("device.qubits", data["qubits"])
        checks.integer("len(device.qubits)", len(qubits), minimum=1, limit=MAX_CLIFFORD_QUBITS)
        if max(qubits) >= width:
            raise ValueError(f"device.qubits names qubit {max(qubits)} of only {width}")
        listed = checks.items("device.instructions", data["instructions"], "instructions")
        checks.integer("len(device.instructions)", len(listed), limit=_MAX_INSTRUCTIONS)
        return cls(
            data["name"],
            width,
            qubits,
            checks.positive("device.dt", data["dt"]),
            checks.integer("device.alignment", data["alignment"], minimum=1, limit=_MAX_DURATION),
            checks.integer("device.feed_forward", data["feed_forward"], limit=_MAX_DURATION),
            tuple(_read_native(entry, len(qubits)) for entry in listed),
        )

    def __repr__(self) -> str:
        return f"<Device {self.name!r}, qubits {list(self.qubits)}>"


def _read_native(entry: Any, count: int) -> Native:
    if not isinstance(entry, list | tuple) or len(entry) != 4:
        raise ValueError("each of device.instructions must be [name, qubits, duration, error]")
    name = checks.choice("device instruction", entry[0], [*STANDARD_GATES, "measure", "reset"])
    qubits = checks.qubits(f"the qubits of the device's {name}", entry[1])
    size = STANDARD_GATES[name].num_qubits if name in STANDARD_GATES else 1
    if len(qubits) != size or max(qubits, default=count) >= count:
        raise ValueError(f"the device's {name} cannot act on the problem's qubits {qubits}")
    duration = checks.integer(f"the duration of the device's {name}", entry[2], limit=_MAX_DURATION)
    error = checks.probability(f"the error of the device's {name}", entry[3])
    return Native(name, qubits, duration, error)
