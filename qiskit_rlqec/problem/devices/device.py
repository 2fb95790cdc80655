"""The part of a backend's calibration that a problem was made from, as plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any, NamedTuple

from .. import checks
from ..actions import STANDARD_GATES
from ..console import encodable
from ..limits import MAX_CLIFFORD_QUBITS

# Far above any real device: they bound what a damaged file can make us allocate.
_MAX_WIDTH = 100_000
_MAX_INSTRUCTIONS = 4096
_MAX_DURATION = 2**40
_MAX_ASSUMPTIONS = 256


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


class Qubit(NamedTuple):
    """One qubit of a chip on its own.

    Attributes:
        number: The physical qubit.
        t1, t2: In seconds.
        instructions: Its gates and its measurement, as if it were problem qubit 0.
    """

    number: int
    t1: float
    t2: float
    instructions: tuple[Native, ...]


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
        conditional_time: What each ``if`` takes on top of its gates, in dt.
        conditional_room: The time that a round sets aside for its conditionals, in dt.
        echo_pulse: The length of the slowest echo pulse, in dt; 0 if waits have no echoes.
        fixed_angles: The name and the angles of each native gate that is used at only those.
        untimed_reset: Whether every qubit has a reset, though not each has a duration for it.
        guessed_timing: Whether the source left ``dt`` and other timings to be assumed.
        assumptions: What the model takes for granted where the calibration is silent.
        best_qubit: The qubit of the whole backend that keeps a state best for the problem's
            duration, if that is known.
    """

    name: str
    num_qubits: int
    qubits: tuple[int, ...]
    dt: float
    alignment: int
    feed_forward: int
    instructions: tuple[Native, ...]
    # These defaults describe a device from a file of format 1.
    conditional_time: int = 0
    conditional_room: int = 0
    echo_pulse: int = 0
    fixed_angles: tuple[tuple[str, tuple[float, ...]], ...] = ()
    untimed_reset: bool = False
    guessed_timing: bool = False
    assumptions: tuple[str, ...] = ()
    best_qubit: Qubit | None = None

    @property
    def can_reset(self) -> bool:
        """Whether the backend can reset each of the qubits.

        :meta private:
        """
        timed = sum(native.name == "reset" for native in self.instructions)
        return self.untimed_reset or timed == len(self.qubits)

    @property
    def links(self) -> list[tuple[int, int]]:
        """The pairs of problem qubits that a native gate joins, the lower qubit first.

        :meta private:
        """
        pairs = (native.qubits for native in self.instructions if len(native.qubits) == 2)
        return sorted({(min(pair), max(pair)) for pair in pairs})

    def to_dict(self) -> dict[str, Any]:
        """The device as plain JSON data, less the fields that hold their defaults.

        :meta private:
        """
        values = ((field, getattr(self, field.name)) for field in fields(self))
        data = {field.name: value for field, value in values if value != field.default}
        data["qubits"] = list(self.qubits)
        data["instructions"] = _write_natives(self.instructions)
        if best := self.best_qubit:
            # JSON has no infinity.
            times = [None if math.isinf(time) else time for time in (best.t1, best.t2)]
            data["best_qubit"] = [best.number, *times, _write_natives(best.instructions)]
        return data

    @classmethod
    def from_dict(cls, data: Any) -> Device:
        """The inverse of ``to_dict``. Anything else raises ValueError, with the cause.

        :meta private:
        """
        needed = [field.name for field in fields(cls) if field.default is MISSING]
        defaults = {f.name: f.default for f in fields(cls) if f.default is not MISSING}
        if not isinstance(data, Mapping) or set(data) - set(defaults) != set(needed):
            raise ValueError(
                f"device must have exactly the entries {', '.join(needed)}, and any of "
                f"{', '.join(defaults)}"
            )
        try:
            return cls._read({**defaults, **data})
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
        times = ("feed_forward", "conditional_time", "conditional_room", "echo_pulse")
        rest: dict[str, Any] = {
            name: checks.integer(f"device.{name}", data[name], limit=_MAX_DURATION)
            for name in times
        }
        for name in ("untimed_reset", "guessed_timing"):
            if not isinstance(data[name], bool):
                raise ValueError(f"device.{name} must be true or false")
            rest[name] = data[name]
        return cls(
            data["name"],
            width,
            qubits,
            checks.positive("device.dt", data["dt"]),
            checks.integer("device.alignment", data["alignment"], minimum=1, limit=_MAX_DURATION),
            instructions=_read_natives(data["instructions"], len(qubits)),
            fixed_angles=_read_angles(data["fixed_angles"]),
            assumptions=_read_assumptions(data["assumptions"]),
            best_qubit=_read_qubit(data["best_qubit"], width),
            **rest,
        )

    def __repr__(self) -> str:
        return encodable(f"<Device {self.name!r}, qubits {list(self.qubits)}>")


def _write_natives(natives: tuple[Native, ...]) -> list[list[Any]]:
    return [[name, list(qubits), *rest] for name, qubits, *rest in natives]


def _read_natives(value: Any, count: int) -> tuple[Native, ...]:
    listed = checks.items("device.instructions", value, "instructions")
    checks.integer("len(device.instructions)", len(listed), limit=_MAX_INSTRUCTIONS)
    return tuple(_read_native(entry, count) for entry in listed)


def _read_qubit(entry: Any, width: int) -> Qubit | None:
    if entry is None:
        return None
    if not isinstance(entry, list | tuple) or len(entry) != 4:
        raise ValueError("device.best_qubit must be [qubit, T1, T2, instructions]")
    index = checks.integer("device.best_qubit", entry[0], limit=width - 1)
    t1, t2 = (
        math.inf if time is None else checks.positive("a lifetime of device.best_qubit", time)
        for time in entry[1:3]
    )
    if t2 > 2 * t1:
        raise ValueError("the T2 of device.best_qubit must be at most 2 T1")
    return Qubit(index, t1, t2, _read_natives(entry[3], 1))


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


def _read_angles(value: Any) -> tuple[tuple[str, tuple[float, ...]], ...]:
    listed = checks.items("device.fixed_angles", value, "[name, angles] pairs")
    checks.integer("len(device.fixed_angles)", len(listed), limit=len(STANDARD_GATES))
    found = []
    for entry in listed:
        if not isinstance(entry, list | tuple) or len(entry) != 2:
            raise ValueError("each of device.fixed_angles must be [name, angles]")
        name = checks.choice("device.fixed_angles", entry[0], STANDARD_GATES)
        angles = checks.items(f"the angles of the device's {name}", entry[1], "numbers")
        if len(angles) != len(STANDARD_GATES[name].params):
            raise ValueError(f"the device's {name} cannot have {len(angles)} angles")
        found.append((name, tuple(checks.real(f"an angle of {name}", a) for a in angles)))
    return tuple(found)


def _read_assumptions(value: Any) -> tuple[str, ...]:
    listed = checks.items("device.assumptions", value, "sentences")
    checks.integer("len(device.assumptions)", len(listed), limit=_MAX_ASSUMPTIONS)
    if not all(isinstance(sentence, str) for sentence in listed):
        raise ValueError("each of device.assumptions must be a string")
    return tuple(listed)
