"""Turn a backend's calibration into the noise, actions and slots of a problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from qiskit import QuantumCircuit

from .. import checks
from ..actions import Action
from ..limits import MAX_DENSE_QUBITS, MAX_SLOTS, MAX_STEPS
from ..noise import Noise
from ..slots import Slot
from . import offered_actions
from .calibration import Calibration
from .chip import best_qubit
from .device import Device, Qubit
from .device_noise import slow_dephasing, static_zz
from .echoes import echo_pulses
from .native_gates import NativeGates, native_gates, pulse_error

# In IBM's guide "Visualize circuit timing", an if around a pulse takes this many dt more than it.
USUAL_CONDITIONAL_DT = 24
# In the same guide, a measurement with feedback takes this much longer than one without.
USUAL_FEED_FORWARD = 104e-9
# Each round adds conditions to the circuit, and IBM limits how many a job may have.
_USUAL_ROUNDS = 30
# A round needs one for each of its branches and corrections, and longer rounds have more of both.
_USUAL_CONDITIONALS_A_SLOT = 2
# No qubit lives this long, so a longer time is in the wrong unit.
_LONGEST = 1.0


class _Pattern(NamedTuple):
    """The lengths of the gate slots and of the long slot, in dt."""

    gates: list[int]
    wait: int

    def rounds_within(self, total: int) -> int:
        """How many rounds fit, with the gate slots once more at the end."""
        return (total - sum(self.gates)) // (sum(self.gates) + self.wait)


def read_backend(
    backend: Any,
    qubits: Any,
    duration: Any,
    *,
    feed_forward: Any,
    gate_slots: Any,
    rounds: Any,
    measured: Any,
    t2_star: Any = None,
    echo: Any = True,
    conditional_time: Any = None,
    conditionals: Any = None,
) -> tuple[Device, dict[str, Any]]:
    """The device, and the arguments of ``Problem``. See ``Problem.from_backend``."""
    physical = checks.qubits("qubits", qubits)
    count = checks.integer("len(qubits)", len(physical), minimum=1, limit=MAX_DENSE_QUBITS)
    seconds = read_duration(duration)
    latency = _seconds("feed_forward", USUAL_FEED_FORWARD if feed_forward is None else feed_forward)
    width = max(2 * count - 2, 1) if gate_slots is None else gate_slots
    width = checks.integer("gate_slots", width, minimum=1, limit=MAX_SLOTS - 1)
    if rounds is not None:
        rounds = checks.integer("rounds", rounds, minimum=1, limit=MAX_STEPS // (width + 1) - 1)
    if conditionals is not None:
        conditionals = checks.integer("conditionals", conditionals, limit=MAX_STEPS)
    if conditional_time is not None:
        conditional_time = _seconds("conditional_time", conditional_time)
    if echo not in (True, False):
        raise TypeError(f"echo must be True or False, got {echo!r}")
    readouts = physical[1:] if measured is None else checks.qubits("measured", measured)
    if strangers := [qubit for qubit in readouts if qubit not in physical]:
        raise ValueError(f"measured names {strangers}, which are not among qubits {list(physical)}")
    positions = [physical.index(qubit) for qubit in readouts]

    calibration = Calibration(backend, physical)
    if positions and measured is not None:
        calibration.require(
            "if_else", "which feedback needs; measured=[] gives a problem without feedback"
        )
    t1, t2 = calibration.lifetimes()
    # A herald may read any ancilla after the end, whatever is measured before that.
    readable = sorted({*positions, *calibration.readable()} - ({0} - set(positions)))
    device = calibration.device(readable, calibration.to_dt(latency), connected=True)
    device = replace(device, best_qubit=best_qubit(calibration.chip(), device.dt, seconds))
    readout_error = {k: calibration.readout_error(k) for k in readable}
    if positions and "if_else" not in calibration.target.operation_names:
        positions = []
        calibration.assumptions.append(
            f"There is no feedback, since {calibration.name} does not support if_else."
        )
    if measured is None:
        positions = [k for k in positions if sum(readout_error[k]) < 1 - 1e-9]
    gates = native_gates(device)
    actions = offered_actions.gate_actions(gates, t1, t2)
    out, home = offered_actions.moves(gates, t1, t2)
    long_actions = offered_actions.measurements(device, positions, named=measured is not None)

    if conditional_time is None:
        conditional_time = USUAL_CONDITIONAL_DT * device.dt
    each = calibration.to_dt(conditional_time)
    wanted = _USUAL_CONDITIONALS_A_SLOT * (width + 1) if conditionals is None else conditionals
    room = each * wanted * bool(positions)
    offers = [[*actions, *out * (k == 0), *home * (k == width - 1)] for k in range(width)]
    least = _least_pattern(gates, offers, long_actions)
    if least.rounds_within(_whole(device, seconds)) < (rounds or 1):
        offers = [actions] * width
        least = _least_pattern(gates, offers, long_actions)
    # The room that the user asked for is needed; the usual room gives way to a short duration.
    needed = least._replace(wait=least.wait + room * (conditionals is not None))
    rounds, pattern = _fit(
        device, seconds, needed, least.wait + room, rounds, measures=bool(positions)
    )

    pulse = max(device.alignment, *(gates.length(gates.pulse(k)) for k in range(count)))
    device = replace(
        device,
        conditional_time=each,
        conditional_room=min(room, pattern.wait - least.wait),
        echo_pulse=pulse if echo else 0,
    )
    echoes = bool(echo_pulses(device, Action(QuantumCircuit(0), ()), pattern.wait))
    if echoes:
        long_actions = offered_actions.rests(device, t1, t2) + long_actions
    calibration.assumptions += _assumptions(
        device, echoes=echoes, measures=bool(positions), usual=feed_forward is None
    )
    noise = Noise.thermal_relaxation(t1, t2) + slow_dephasing(calibration, t2_star, t2)
    noise += static_zz(calibration, device)

    slots = [Slot(a, duration=n * device.dt) for a, n in zip(offers, pattern.gates, strict=True)]
    slots.append(Slot(long_actions, duration=pattern.wait * device.dt, adaptive=False))
    steps = rounds * (width + 1) + width
    return replace(device, assumptions=tuple(calibration.assumptions)), {
        "noise": noise,
        "slots": slots,
        "steps": steps,
        "dt": ((rounds + 1) * sum(pattern.gates) + rounds * pattern.wait) * device.dt / steps,
        "readout_error": readout_error,
        "pulse_error": [pulse_error(gates, k, t1, t2) for k in range(count)],
    }


def read_qubit(device: Device, qubit: Qubit, seconds: float) -> tuple[Device, dict[str, Any]]:
    """As ``read_backend``, for one qubit of the device's backend, which can only wait."""
    names = {native.name for native in qubit.instructions}
    device = replace(
        device,
        qubits=(qubit.number,),
        instructions=qubit.instructions,
        fixed_angles=tuple(entry for entry in device.fixed_angles if entry[0] in names),
        conditional_room=0,
        assumptions=tuple(
            _assumptions(device, echoes=bool(device.echo_pulse), measures=False, usual=True)
        ),
    )
    gates = native_gates(device)
    least = _least_pattern(gates, [[]], [])
    _, ((gate,), wait) = _fit(device, seconds, least, least.wait, 1, measures=False)
    pulse = max(device.alignment, gates.length(gates.pulse(0)))
    return replace(device, echo_pulse=pulse if device.echo_pulse else 0), {
        "noise": Noise.thermal_relaxation([qubit.t1], [qubit.t2]),
        "slots": [Slot(duration=gate * device.dt), Slot(duration=wait * device.dt, adaptive=False)],
        "steps": 3,
        "dt": (2 * gate + wait) * device.dt / 3,
        "pulse_error": pulse_error(gates, 0, [qubit.t1], [qubit.t2]),
    }


def read_duration(duration: Any) -> float:
    """How long the state must last, checked to be in seconds."""
    return _seconds("duration", checks.positive("duration", duration))


def _seconds(name: str, value: Any) -> float:
    seconds = checks.non_negative(name, value)
    if seconds > _LONGEST:
        raise ValueError(f"{name} is in seconds, such as 20e-6, but it is {seconds:g}")
    return seconds


def _assumptions(device: Device, *, echoes: bool, measures: bool, usual: bool) -> list[str]:
    if echoes:
        said = ["T2 was measured with an echo, and long waits have echo pulses, with their errors."]
    else:
        said = ["T2 was measured with an echo, but these waits have none."]
    if measures:
        latency, each, room = (
            f"{time * device.dt * 1e9:.0f} ns"
            for time in (device.feed_forward, device.conditional_time, device.conditional_room)
        )
        source = " (from the schedule in IBM's guide to circuit timing)" * usual
        said.append(
            f"Feedback takes {latency} after a measurement{source}, and {each} for each "
            f"conditional; a round has {room} of room for those. A conditional takes that long "
            "however many operations its condition has; one unofficial study timed about 28 ns "
            "for each, so this is optimistic for long conditions."
        )
    return said


def _least_pattern(
    gates: NativeGates, offers: Sequence[Sequence[Action]], measurements: Sequence[Action]
) -> _Pattern:
    """Every slot ends with room for a Pauli correction, and the last for the final rotation too.

    A move home, which is the one action that only the last slot offers, shares the rotation's room.
    """
    device, correction = gates.device, gates.correction_length()

    def slowest(options: Sequence[Action]) -> int:
        return max((gates.length(gates.translate(a.operations)) for a in options), default=0)

    lengths = [max(slowest(actions) + correction, device.alignment) for actions in offers]
    everywhere = [action for action in offers[0] if action in offers[-1]]
    turning = max(slowest(everywhere) + correction, device.alignment) + gates.rotation_length(0)
    lengths[-1] = max(lengths[-1], turning)
    wait = slowest(measurements) + device.feed_forward * bool(measurements) + correction
    return _Pattern(lengths, max(wait, device.alignment))


def _whole(device: Device, seconds: float) -> int:
    """A time in dt, rounded down to the alignment."""
    return device.alignment * math.floor(seconds / device.dt / device.alignment + 1e-6)


def _fit(
    device: Device,
    seconds: float,
    least: _Pattern,
    usual_wait: int,
    rounds: int | None,
    *,
    measures: bool,
) -> tuple[int, _Pattern]:
    """The rounds and the pattern that last ``seconds``."""
    total = _whole(device, seconds)
    if (most := least.rounds_within(total)) < 1:
        one_round = (2 * sum(least.gates) + least.wait) * device.dt
        slip = "; or are its durations in µs, not seconds?" if one_round > 0.01 else ""
        raise ValueError(
            f"duration is {seconds:.4g} s, but one round with {len(least.gates)} gate slots on "
            f"each side takes {one_round:.4g} s on {device.name}; give a longer duration or "
            f"fewer gate_slots, or measured=[] to do without the measurement{slip}"
        )
    if rounds is None:
        usual = max(least._replace(wait=usual_wait).rounds_within(total), 1)
        # With nothing to measure, there is nothing to do between going out and coming home.
        choices = range(min(usual, _USUAL_ROUNDS) if measures else 1, 0, -1)
    elif rounds > most:
        raise ValueError(f"rounds is {rounds}, but only {most} fit in a duration of {seconds:g} s")
    else:
        choices = range(rounds, rounds + 1)
    return _fill(total, least, choices, device.alignment)


def _fill(total: int, least: _Pattern, choices: range, unit: int) -> tuple[int, _Pattern]:
    """The rounds and the pattern that add up to ``total`` exactly.

    The spare time goes to the waits. They come ``rounds`` times and the gate slots once more, so a
    few units added to the gate slots take up what does not divide.
    """
    lengths, wait = least
    for rounds in choices:
        spare = (total - sum(lengths) - rounds * (sum(lengths) + wait)) // unit
        odd = spare % rounds
        if spare >= odd * (rounds + 1):
            each, first = divmod(odd, len(lengths))
            longer = [length + unit * (each + (k < first)) for k, length in enumerate(lengths)]
            return rounds, _Pattern(longer, wait + unit * ((spare - odd * (rounds + 1)) // rounds))
    raise ValueError(f"rounds={choices[0]} cannot fill the duration in whole dt; give fewer rounds")
