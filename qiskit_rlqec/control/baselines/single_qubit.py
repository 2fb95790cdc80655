"""One qubit of a device on its own, with the pulses that suit it, whatever the problem's rounds."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...problem.devices.backend import read_qubit
from ...problem.devices.device import Qubit
from ...problem.devices.device_noise import lifetimes
from ...problem.noise import Noise
from ...problem.problem import Problem
from ..compiling import timetable
from ..controller import Controller
from ..recovery.discarding import overlap_of

_COUNTS = (2, 1, 0, 4, 8)


class Echo(NamedTuple):
    """A number of evenly spaced X pulses in the whole run, and the O_Q that it gives."""

    pulses: int
    overlap: float

    @property
    def name(self) -> str:
        """In words."""
        return ["no pulses", "Hahn echo", f"CPMG with {self.pulses} pulses"][min(self.pulses, 2)]

    def controller(self, problem: Problem) -> Controller:
        """The data qubit of a device's problem waits with these pulses."""
        return timetable.memory(problem, (), {problem.data_qubit: self.pulses})


def best_echo(problem: Problem) -> Echo:
    """For a problem from :func:`alone`. If it has echoes, to do without must gain something."""
    echoes = [Echo(n, overlap_of(problem, Echo(n, 0).controller(problem))) for n in _COUNTS]
    doubt = timetable.ECHO_WORTH * problem.is_echoed(1)
    return max(echoes, key=lambda echo: round(echo.overlap - doubt * (not echo.pulses), 12))


def alone(problem: Problem, qubit: int | Qubit) -> Problem:
    """The problem of only waiting for as long on one of its qubits, or on another of the chip.

    Another qubit has slow noise only if all the problem's have, and then the least of theirs.

    Raises:
        ValueError: If the run is too short for a pulse.
    """
    device = problem.device
    assert device is not None
    slow = {v.qubits[0]: v.gaussian.t2_star for v in problem.noise.hidden if v.gaussian}
    if isinstance(qubit, Qubit):
        changes, ramsey = {}, max(slow.get(k, math.inf) for k in range(problem.num_qubits))
    else:
        changes, ramsey = {"pulse_error": problem.pulse_error[qubit]}, slow.get(qubit, math.inf)
        natives = [n._replace(qubits=(0,)) for n in device.instructions if n.qubits == (qubit,)]
        t1, t2 = (times[qubit] for times in lifetimes(problem.noise))
        qubit = Qubit(device.qubits[qubit], t1, t2, tuple(natives))
    device, arguments = read_qubit(device, qubit, problem.duration)
    arguments["noise"] += Noise.quasi_static([ramsey])
    return Problem(**arguments | changes).variant(device=device)
