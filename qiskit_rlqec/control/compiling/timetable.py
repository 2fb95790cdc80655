"""A memory without feedback on a device: an encoder, and then one wait with a few pulses.

The pulses are placed over the whole run, whatever its rounds. A qubit is inverted wherever its
Walsh function is negative. Such a function sums to zero, which cancels a static detuning, and so
does the product of two different ones, which cancels the ZZ between their qubits.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg

from ...problem.actions import Operation
from ...problem.devices import blocks
from ...problem.devices.device import Device
from ...problem.devices.native_gates import native_gates
from ...problem.problem import IDLE, Problem
from ..builder import Builder, Edges
from ..controller import Controller

# T2 is measured with an echo, so a wait with no pulse at all must gain this much to be believed.
ECHO_WORTH = 5e-4
_INTERVALS = 16


class TooLong(ValueError):
    """The encoder does not fit into the gate slots."""


def slot_ends(problem: Problem, device: Device, steps: int) -> np.ndarray:
    """(steps + 1,) when each step begins, and when the last one ends, in dt."""
    lengths = [round(problem.step_duration(k) / device.dt) for k in range(len(problem.slots))]
    return np.append(0, np.resize(lengths, steps).cumsum())


def gate_time(problem: Problem, device: Device) -> int:
    """The time of a round's gate slots, in dt, which is the most that an encoder may take."""
    return int(slot_ends(problem, device, len(problem.slots) - 1)[-1])


def memory(problem: Problem, encoder: Sequence[Operation], pulses: Mapping[int, int]) -> Controller:
    """Encode, and wait until the un-encoder must begin, with ``pulses[k]`` X pulses on qubit k.

    After the problem's steps it goes on with the usual echo.

    Raises:
        TooLong: If the encoder takes longer than the gate slots do.
    """
    device = problem.device
    assert device is not None
    gates, builder, room = native_gates(device), Builder(problem), gate_time(problem, device)
    usual = slot_ends(problem, device, problem.steps)
    opening = blocks.block(gates, problem.noise, encoder, "encode") if encoder else None
    begin = round(opening.seconds / device.dt) if opening else 0
    if begin > room or (opening and usual[-1] < 2 * room):
        raise TooLong(f"the encoder takes {begin} dt, but the gate slots only {room}")
    # The un-encoder replaces the last steps, so no pulse may fall into those.
    last = usual[np.searchsorted(usual, usual[-1] - room * bool(opening), side="right") - 1]
    ends = np.maximum(usual, begin)
    ends[: 2 if opening else 1] = [0, begin][: 2 if opening else 1]

    timed: dict[int, list[tuple[int, int]]] = {}
    for qubit, count in pulses.items():
        busy, free = max(gates.length(gates.pulse(qubit)), 1), begin
        for share in _pulse_times(count):
            wanted = begin + share * (usual[-1] - 2 * begin) - busy / 2
            time = max(min(device.alignment * round(wanted / device.alignment), last - busy), free)
            step = int(np.searchsorted(ends, time, side="right")) - 1
            # A pulse lies within one step.
            if step < problem.steps and (time := min(time, ends[step + 1] - busy)) >= max(
                free, ends[step]
            ):
                timed.setdefault(step, []).append((int(time - ends[step]), qubit))
                free = time + busy

    edges: Edges = []
    for step, length in enumerate(np.diff(ends).tolist()):
        is_usual = length == usual[step + 1] - usual[step] and step not in timed
        if opening and not step:
            action = builder.index(opening)
        elif is_usual and not problem.is_echoed(step % len(problem.slots)):
            action = IDLE
        else:
            action = builder.index(blocks.wait(device.dt, length, timed.get(step, ())))
        edges = builder.exits(builder.add(edges, action))
    builder.stop(edges)
    return builder.controller().compressed()


def _pulse_times(count: int) -> np.ndarray:
    """The shares of the wait at which the Walsh function with ``count`` changes of sign changes."""
    changes = np.diff(linalg.hadamard(_INTERVALS)) != 0
    return (1 + np.flatnonzero(changes[changes.sum(axis=1) == count][0])) / _INTERVALS
