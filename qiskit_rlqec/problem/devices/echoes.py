"""Echo pulses in a device's long slot: when they come, and the noise of a wait that has them.

The model and the native circuit both take their pulses from :func:`echo_pulses`.

The wait is cut into equal intervals, and each qubit is inverted in those where its own Walsh
function is negative. Such a function sums to zero, which cancels a static detuning. Neighbours get
different ones, whose product also sums to zero, which cancels their ZZ coupling.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..actions import Action
from ..caching import kept
from ..channels import ROUNDING, Channel
from ..noise import Noise
from ..slow.steps import HiddenChannel, JointStep, embed
from .device import Device

# A wait counts as long once each of its intervals is this many pulses long.
_SHORTEST_INTERVAL = 4
_X = np.diag([1.0, 1, -1, -1])


class Pulse(NamedTuple):
    """An X on a problem qubit, which starts ``time`` dt into the slot."""

    time: int
    qubit: int


def echo_pulses(device: Device, action: Action, length: int) -> tuple[Pulse, ...]:
    """The pulses of a long slot of ``length`` dt, in order; an even number on each qubit.

    The action's own qubits get none: they are being measured, or rest in 0. After a measurement
    the echo ends before the latency and the conditionals, whose timing is the device's to decide.
    """
    if not device.echo_pulse:
        return ()
    if action.measured_qubits:
        length -= device.feed_forward + device.conditional_room
    signs = _walsh_signs(device)
    interval = length // signs.shape[1] // device.alignment * device.alignment
    if interval < _SHORTEST_INTERVAL * device.echo_pulse:
        return ()
    changes = np.argwhere(np.diff(signs, prepend=1).T).tolist()
    return tuple(Pulse(k * interval, qubit) for k, qubit in changes if qubit not in action.qubits)


def _walsh_signs(device: Device) -> np.ndarray:
    """(qubits, intervals) -1 where a qubit is inverted. All are upright in the last interval."""
    linked = np.zeros((len(device.qubits),) * 2, dtype=bool)
    for a, b in device.links:
        linked[a, b] = linked[b, a] = True
    # In this order the greedy colouring of a graph without odd cycles needs only two colours.
    colours = np.full(len(linked), -1)
    for qubit in breadth_first_order(linked, 0, return_predecessors=False):
        colours[qubit] = min(set(range(len(linked))) - set(colours[linked[qubit]].tolist()))
    rows = linalg.hadamard(4 if colours.max() < 3 else 8)[1:]
    rows = rows * rows[:, -1:]
    # The fewest pulses first, and of those the CPMG pair, which starts upright.
    order = np.lexsort((-rows[:, 0], np.count_nonzero(np.diff(rows, prepend=1), axis=1)))
    return np.asarray(rows[order][colours])


def echoed_step(
    device: Device, noise: Noise, pulse_error: np.ndarray, action: Action, duration: float
) -> JointStep:
    """The exact noise of a long slot of ``duration`` seconds that starts with ``action``.

    Like an action, a pulse takes no time of its own and is followed by its error. Equal slots give
    the same object.
    """
    pulses = echo_pulses(device, action, round(duration / device.dt))
    timed = tuple((time * device.dt, qubit) for time, qubit in pulses)
    return _echoed(noise, timed, duration, pulse_error)


# Problems derived from one another share their noise, and with it these results.
@kept
def _echoed(
    noise: Noise, pulses: Sequence[tuple[float, int]], duration: float, pulse_error: np.ndarray
) -> JointStep:
    flips = [(time, Channel((q,), _X).depolarized(pulse_error[q])) for time, q in pulses]
    channels, count = list(in_time(flips, duration, noise, wait_channels)), len(pulse_error)
    return JointStep(_merged(channels, count), detunings(noise, pulses, duration, count))


def in_time(
    gates: Iterable[tuple[float, Channel]],
    duration: float,
    noise: Noise,
    waiting: Callable[[Noise, float], Iterable[Channel]],
) -> Iterator[Channel]:
    """Each gate at its time, with the noise of ``waiting`` between them and until the end."""
    now = 0.0
    for time, gate in gates:
        yield from (*waiting(noise, time - now), gate)
        now = time
    yield from waiting(noise, duration - now)


def wait_channels(noise: Noise, seconds: float) -> tuple[Channel, ...]:
    """The fast noise of a wait without pulses."""
    # Equal intervals differ by rounding, and would each pay for an exponential.
    return noise.channels(_waits(noise).setdefault(f"{seconds:.10e}", seconds)) if seconds else ()


@kept
def _waits(noise: Noise) -> dict[str, float]:
    return {}


def _merged(channels: Sequence[Channel], count: int) -> tuple[Channel, ...]:
    """The channels multiplied out, into one for each set of qubits that they join."""
    linked = np.eye(count, dtype=bool)
    for channel in channels:
        linked[channel.qubits[0], channel.qubits] = True
    groups, labels = connected_components(linked, directed=False)
    merged: list[Channel] = []
    for group in range(groups):
        qubits = np.flatnonzero(labels == group).tolist()
        product = sparse.eye_array(4 ** len(qubits), format="csr")
        for channel in channels:
            if channel.qubits[0] in qubits:
                local = Channel(tuple(map(qubits.index, channel.qubits)), channel.ptm)
                product = embed(local, len(qubits)) @ product
        ptm = product.toarray()
        merged += Channel(tuple(qubits), np.where(np.abs(ptm) < ROUNDING, 0.0, ptm)).factors()
    return tuple(merged)


def detunings(
    noise: Noise, pulses: Sequence[tuple[float, int]], duration: float, count: int
) -> tuple[HiddenChannel, ...]:
    """What the pulses leave of the slow noise.

    A static detuning commutes with decay, dephasing, ZZ and the pulses' errors, and each pulse
    reverses it. So it acts once, at the end, for the time that its qubit is as it will be then,
    less the time that it is inverted.
    """
    commutes = all("diagonal" in t.families or np.count_nonzero(t.matrix) == 1 for t in noise.terms)
    if noise.hidden and not (commutes and all(variable.is_static for variable in noise.hidden)):
        raise ValueError(
            "a device's echoes can be combined with quasi-static noise only beside decay, "
            "dephasing and ZZ; for other slow noise, give Problem.from_backend echo=False"
        )
    net, signs = np.full(count, duration), np.ones(count)
    for time, qubit in pulses:
        net[qubit] -= 2 * signs[qubit] * (duration - time)
        signs[qubit] *= -1
    net *= signs
    channels = []
    for index, variable in enumerate(noise.hidden):
        qubits = variable.qubits
        turns = [
            reduce(np.kron, [_turn(angles[qubit]) for qubit in reversed(qubits)])
            for angles in variable.detunings * net
        ]
        ptm = sparse.csr_array(sparse.block_diag([sparse.csr_array(turn) for turn in turns]))
        channels.append(HiddenChannel((index,), qubits, ptm))
    return tuple(channels)


def _turn(angle: float) -> np.ndarray:
    """The Pauli transfer matrix of RZ."""
    cos, sin = np.cos(angle), np.sin(angle)
    return np.asarray(linalg.block_diag(1, [[cos, -sin], [sin, cos]], 1))
