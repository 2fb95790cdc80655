"""Turn a backend's calibration into the noise, actions and slots of a problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Measure
from scipy.sparse.csgraph import shortest_path

from .. import checks
from ..actions import Action, Slot
from ..limits import MAX_DENSE_QUBITS, MAX_SLOTS, MAX_STEPS
from ..noise import Noise
from .calibration import Calibration
from .device import Device
from .native_gates import NativeGates, gate_error, native_gates

# Each round adds conditions to the circuit, and IBM limits how many a job may have.
_USUAL_ROUNDS = 30
# No qubit lives this long, so a longer time is in the wrong unit.
_LONGEST = 1.0


def read_backend(
    backend: Any,
    qubits: Any,
    duration: Any,
    *,
    feed_forward: Any,
    gate_slots: Any,
    rounds: Any,
    measured: Any,
) -> tuple[Device, dict[str, Any]]:
    """The device, and the arguments of ``Problem``. See ``Problem.from_backend``."""
    physical = checks.qubits("qubits", qubits)
    count = checks.integer("len(qubits)", len(physical), minimum=1, limit=MAX_DENSE_QUBITS)
    seconds = _seconds("duration", checks.positive("duration", duration))
    latency = _seconds("feed_forward", checks.non_negative("feed_forward", feed_forward))
    width = max(2 * count - 2, 1) if gate_slots is None else gate_slots
    width = checks.integer("gate_slots", width, minimum=1, limit=MAX_SLOTS - 1)
    if rounds is not None:
        rounds = checks.integer("rounds", rounds, minimum=1, limit=MAX_STEPS // (width + 1) - 1)
    readouts = physical[1:] if measured is None else checks.qubits("measured", measured)
    if strangers := [qubit for qubit in readouts if qubit not in physical]:
        raise ValueError(f"measured names {strangers}, which are not among qubits {list(physical)}")
    positions = [physical.index(qubit) for qubit in readouts]

    calibration = Calibration(backend, physical)
    if positions:
        calibration.require(
            "if_else", "which feedback needs; measured=[] gives a problem without feedback"
        )
    t1, t2 = calibration.lifetimes()
    device = calibration.device(positions, calibration.to_dt(latency), connected=True)
    gates = native_gates(device)

    actions = _gate_actions(gates, t1, t2)
    measurements = [Action(Measure(), position) for position in positions]
    # Every slot ends with room for a Pauli correction, and the last for the final rotation too.
    correction = gates.correction_length()
    slowest = max((_length(gates, action) for action in actions), default=0)
    lengths = [max(slowest + correction, device.alignment)] * width
    lengths[-1] += gates.rotation_length(0)
    wait = max((_length(gates, m) + device.feed_forward for m in measurements), default=0)
    wait = max(wait + correction, device.alignment)
    total = device.alignment * math.floor(seconds / device.dt / device.alignment + 1e-6)
    if total < (least := 2 * sum(lengths) + wait):
        raise ValueError(
            f"duration is {seconds:.4g} s, but one round with {width} gate slots on each side "
            f"takes {least * device.dt:.4g} s on {device.name}; give a longer duration or "
            "fewer gate_slots, or measured=[] to do without the measurement"
        )
    most = (total - sum(lengths)) // (sum(lengths) + wait)
    if rounds is not None and rounds > most:
        raise ValueError(f"rounds is {rounds}, but only {most} fit in a duration of {seconds:g} s")
    if rounds is None:
        # With nothing to measure, there is nothing to do between going out and coming home.
        choices = range(min(most, _USUAL_ROUNDS) if positions else 1, 0, -1)
    else:
        choices = range(rounds, rounds + 1)
    rounds, lengths, wait = _fill(total, lengths, wait, choices, device.alignment)

    slots = [Slot(actions, duration=length * device.dt) for length in lengths]
    slots.append(Slot(measurements, duration=wait * device.dt, adaptive=False))
    return device, {
        "noise": Noise.thermal_relaxation(t1, t2),
        "slots": slots,
        "steps": rounds * (width + 1) + width,
        "dt": total * device.dt / (rounds * (width + 1) + width),
        "readout_error": {k: calibration.readout_error(k) for k in positions},
    }


def _seconds(name: str, value: float) -> float:
    if value > _LONGEST:
        raise ValueError(f"{name} is in seconds, such as 20e-6, but it is {value:g}")
    return value


def _length(gates: NativeGates, action: Action) -> int:
    return gates.length(gates.translate(action.operations))


def _gate_actions(gates: NativeGates, t1: Sequence[float], t2: Sequence[float]) -> list[Action]:
    """On each link: CX both ways, XCX, and H and then CX from the end farther from the data.

    H alone is left out. It costs almost nothing and gains nothing by itself, so a learner that
    has it wanders among the many states that it leads to, and rarely finds a code.
    """
    cx, spread, xcx = QuantumCircuit(2), QuantumCircuit(2), QuantumCircuit(2)
    cx.cx(0, 1)
    # From a control in 0, this copies the target's value along X, as CX does its control's along Z.
    spread.h(0)
    spread.cx(0, 1)
    # This copies an X parity onto an ancilla that stays along Z, where dephasing cannot reach it.
    xcx.compose(spread, inplace=True)
    xcx.h(0)

    linked = np.zeros((len(t1), len(t1)))
    for _, on in gates.natives:
        linked[on[0], on[-1]] = 1
    distances = shortest_path(linked, directed=False, indices=0)

    def noisy(circuit: QuantumCircuit, qubits: Sequence[int], label: str | None = None) -> Action:
        native = gates.translate(Action(circuit, qubits).operations)
        return Action(circuit, qubits, error=gate_error(gates, native, qubits, t1, t2), label=label)

    actions = []
    for a, b in np.argwhere(np.triu(linked + linked.T, 1)).tolist():
        actions += [noisy(cx, (a, b)), noisy(cx, (b, a)), noisy(xcx, (a, b), f"XCX {a},{b}")]
        actions.append(noisy(spread, (a, b) if distances[a] > distances[b] else (b, a)))
    return actions


def _fill(
    total: int, lengths: Sequence[int], wait: int, choices: range, unit: int
) -> tuple[int, list[int], int]:
    """The rounds, the gate slots' lengths and the wait that add up to ``total`` exactly.

    The spare time goes to the waits. They come ``rounds`` times and the gate slots once more, so a
    few units added to the gate slots take up what does not divide.
    """
    for rounds in choices:
        spare = (total - sum(lengths) - rounds * (sum(lengths) + wait)) // unit
        odd = spare % rounds
        if spare >= odd * (rounds + 1):
            each, first = divmod(odd, len(lengths))
            longer = [length + unit * (each + (k < first)) for k, length in enumerate(lengths)]
            return rounds, longer, wait + unit * ((spare - odd * (rounds + 1)) // rounds)
    raise ValueError(f"rounds={choices[0]} cannot fill the duration in whole dt; give fewer rounds")
