"""The length of a delay or a box, in a problem's steps."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Delay
from qiskit.circuit.classical import expr

from ...problem import checks
from ...problem.problem import Problem
from .flowchart import Apply, BoxEdge

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
# Where a step is at least this long, the problem's unit of time may well not be the second.
_LONG_STEP = 1e-3


class Length(NamedTuple):
    """A number of steps, or else a time in the problem's unit."""

    amount: float
    is_time: bool = False


class Steps:
    """A problem's steps along the axis of time. Slots may give them different lengths."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._numbers = np.arange(len(problem.slots) + 1)
        self._times = np.cumsum([0, *map(problem.step_duration, self._numbers[:-1])])

    def end(self, start: float, length: Length) -> float:
        """Where a wait ends. Both places count steps from a slot 0, and need not be whole."""
        if not length.is_time:
            return start + length.amount
        slots, period = len(self._numbers) - 1, self._times[-1]
        rounds, rest = divmod(start, slots)
        more, rest = divmod(np.interp(rest, self._numbers, self._times) + length.amount, period)
        return float((rounds + more) * slots + np.interp(rest, self._times, self._numbers))

    def read(self, waits: Mapping[int, Apply]) -> dict[int, Length]:
        """The length of each delay, box and ``id`` of one circuit.

        Qiskit's unit dt is the backend's on a device's problem, and a step on any other.
        """
        given = {index: _as_written(node.operation) for index, node in waits.items()}
        device, shortest = self._problem.device, np.diff(self._times).min()
        units = {unit: Length(seconds, True) for unit, seconds in SECONDS.items()}
        units["dt"] = units["step"] = Length(1)
        longest = max((amount for amount, unit in given.values() if unit == "dt"), default=0)
        if device and 0 < longest * device.dt < shortest / 2:
            checks.warn(
                f"every delay is under half of the shortest step, {shortest / device.dt:.0f} dt of "
                f"{checks.printable(device.name)}, so delay(k) is read as k steps, and not as k dt"
            )
        elif device:
            units["dt"] = Length(device.dt, True)
        lengths = {}
        for index, (amount, unit) in given.items():
            length = lengths[index] = Length(amount * units[unit].amount, units[unit].is_time)
            if length.is_time and shortest >= _LONG_STEP and 0 < length.amount < shortest / 2:
                raise ValueError(
                    f"a wait of {amount:g} {unit} is no step, since a step lasts {shortest:g}. "
                    "Give the problem's dt and noise in seconds, or write delay(k) for k steps"
                )
        return lengths


def _as_written(operation: Any) -> tuple[float, str]:
    if isinstance(operation, BoxEdge):
        what, amount, unit = "a box", operation.length, operation.length_unit
    elif isinstance(operation, Delay):
        what, amount, unit = "a delay", operation.params[0], operation.unit
    else:
        return 1, "step"
    if isinstance(amount, expr.Value):
        amount, unit = amount.value.value(), amount.value.unit()
    if not isinstance(amount, Real) or not 0 <= float(amount) < math.inf:
        raise ValueError(
            f"{what} has no fixed length: {amount!r}. Bind its parameters, and give a number in "
            "place of a stretch or an expression"
        )
    return float(amount), unit
