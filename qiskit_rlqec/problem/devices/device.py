"""The part of a backend's calibration that a problem was made from, as plain data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..console import encodable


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

    def __repr__(self) -> str:
        return encodable(f"<Device {self.name!r}, qubits {list(self.qubits)}>")
