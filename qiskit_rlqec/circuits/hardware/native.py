"""A program as a circuit that a backend can run as it stands."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from qiskit import QuantumCircuit, QuantumRegister
from qiskit.transpiler import Layout, TranspileLayout

from ...control.controller import Controller, Program
from ...problem.checks import warn
from ...problem.devices.calibration import Calibration
from ...problem.devices.device import Device
from ...problem.devices.native_gates import native_gates
from ...problem.problem import Problem
from ..styles import timeline
from ..styles.steps import plan
from ..styles.writer import extend
from .conditions import warn_of_large_conditions
from .native_blocks import merge_gate_slots
from .native_history import history_plan
from .native_steps import Certain, NativeStep, NativeWriter
from .rules import warn_of_broken_rules

# A step this long is not in seconds, but in some unit of the problem's own.
LONGEST_STEP_IN_SECONDS = 0.01
_USUAL_FEED_FORWARD = 600e-9


class TooShort(ValueError):
    """The device cannot do the program's steps in the time that they have."""


def to_backend(problem: Problem, program: Program, backend: Any) -> QuantumCircuit:
    """The program in the backend's native gates, on its physical qubits, with explicit delays.

    The circuit is as wide as the backend, and has a layout. A problem that did not come from a
    backend is put on physical qubits 0, 1, ..., with a warning.
    """
    trained = problem.device
    calibration = Calibration(backend, trained.qubits if trained else range(problem.num_qubits))
    measured = sorted({qubit for action in problem.actions for qubit in action.measured_qubits})
    latency = calibration.to_dt(_USUAL_FEED_FORWARD)
    device = calibration.device(measured, latency, connected=trained is not None)
    if trained:
        _check_match(trained, device, named=calibration.source.name is not None)
        device = _with_timing_of(trained, device, calibration)
    try:
        circuit = native_circuit(problem, program, device, physical=True)
    except TooShort as error:
        raise ValueError(
            f"{device.name} is slower than the backend that the policy was trained for: {error}; "
            "train again on Problem.from_backend(...)"
        ) from None
    if "if_else" in circuit.count_ops():
        calibration.require("if_else", "which this policy's feedback needs")
    if not trained:
        warn(
            f"this policy was not trained for {device.name}. It is put on physical qubits "
            f"{list(device.qubits)}, a step lasts at least as long as its gates take there, and "
            "its score does not apply; see Problem.from_backend"
        )
    warn_of_broken_rules(circuit, stacklevel=3)
    seconds = problem.variant(steps=program.steps).duration if trained else 0.0
    warn_of_large_conditions(circuit, seconds)
    # Only with a layout does Qiskit write physical qubits in OpenQASM. It has no public setter, and
    # a transpiler run to get one would reorder the instructions.
    places = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    layout = Layout.generate_trivial_layout(*circuit.qregs)
    circuit._layout = TranspileLayout(layout, places, None, len(places), list(places))
    return circuit


def _with_timing_of(trained: Device, device: Device, calibration: Calibration) -> Device:
    """The backend as it is now, with the latencies and echoes that the policy was scored with."""
    gates = native_gates(device)
    pulses = (gates.length(gates.pulse(qubit)) for qubit in range(len(device.qubits)))
    return replace(
        device,
        feed_forward=calibration.to_dt(trained.feed_forward * trained.dt),
        conditional_time=calibration.to_dt(trained.conditional_time * trained.dt),
        conditional_room=calibration.to_dt(trained.conditional_room * trained.dt),
        echo_pulse=max(device.alignment, *pulses) if trained.echo_pulse else 0,
    )


def native_circuit(
    problem: Problem,
    program: Program,
    device: Device,
    *,
    physical: bool = False,
    length: int | None = None,
) -> QuantumCircuit:
    """The circuit on the problem's qubits, or if ``physical`` on the whole device.

    With ``length``, the longest steps are stretched or cut so that it takes that many dt.
    """
    lengths = _slot_lengths(problem, device, program.steps, length)
    # The pattern's last gate slot has room for the rotation. After any other, it comes on top.
    ends_as_usual = (program.steps + 1) % len(problem.slots) == 0
    named, program, spans, blocks = merge_gate_slots(problem, program)
    planned, bits = history_plan(named, program) or (plan(named, program), [0] * program.steps)
    places = device.qubits if physical else range(problem.num_qubits)
    register = QuantumRegister(device.num_qubits if physical else problem.num_qubits, "q")
    circuit = QuantumCircuit(register, *planned.registers, name="memory")
    circuit.metadata = {"qubits": list(places), "data_qubit": places[problem.data_qubit]}
    writer = NativeWriter(problem, planned, native_gates(device), [register[k] for k in places])
    layers = timeline.layers(timeline.join(program), program.steps)[:-1]
    certain = map(cache(lambda layer: _certain(layer, problem.num_qubits)), layers)
    single = cache(writer.step)
    steps = [
        writer.merged(step, choices, [lengths[k] for k in span]) if choices else single(step, *rest)
        for step, span, choices, *rest in zip(
            planned.steps, spans, blocks, bits[: program.steps], certain, strict=True
        )
    ]
    rotation = writer.rotation()

    slots = [sum(lengths[k] for k in span) for span in spans]
    if problem.device is None:
        slots = [max(time, step.least) for time, step in zip(slots, steps, strict=True)]
    elif not problem.device.guessed_timing:
        _check_times(steps, slots, spans)
    kinds = (problem.slots[span.start % len(problem.slots)] for span in spans)
    waits = [k for k, slot in enumerate(kinds) if not slot.adaptive]
    inside = length is not None or ends_as_usual or slots[-1] >= steps[-1].least + rotation.length
    turning = rotation.length if problem.device and inside else 0
    times = _borrow([*slots[:-1], slots[-1] - turning], steps, waits)
    if (excess := sum(times) + turning - sum(slots)) > 0:
        if length is not None:
            raise TooShort(f"the steps and their conditionals need {excess} dt more than they have")
        _warn_of_excess(excess, device, sum(step.logic for step in steps), len(waits))

    echoed = set(waits) if device.echo_pulse else set()
    for index, (step, time) in enumerate(zip(steps, times, strict=True)):
        action, before = step.action, time - step.correction.length
        if index in echoed:
            chosen = planned.steps[index], bits[index]
            action = writer.echoed(*chosen, slots[index], before, step.latency)
        pause = writer.wait(before - action.length)
        extend(circuit, [*action.code, *pause, *step.correction.code])
    return extend(circuit, rotation.code)


def _slot_lengths(problem: Problem, device: Device, steps: int, length: int | None) -> list[int]:
    """The time that the problem gives each step, in the device's dt."""
    slots = [_slot_length(problem, step, device) for step in range(steps)]
    if problem.device is None:
        return slots
    if length is not None:
        slots = _stretch(slots, length, device.alignment)
    elif problem.device.dt != device.dt or problem.device.alignment % device.alignment:
        # Slots that were rounded one by one no longer add up.
        whole = sum(map(problem.step_duration, range(steps))) / device.dt
        slots = _stretch(slots, math.floor(whole + 1e-6), device.alignment)
    return slots


def _check_times(steps: Sequence[NativeStep], slots: Sequence[int], spans: Sequence[range]) -> None:
    for step, time, span in zip(steps, slots, spans, strict=True):
        if time < (need := step.least - step.logic - step.turning):
            which = f"step {span[0]}" if len(span) == 1 else f"steps {span[0]} to {span[-1]}"
            raise TooShort(f"the gates of {which} need {need} dt, but have {time}")


def _certain(layer: Controller, num_qubits: int) -> Certain:
    edges = layer.edges()
    strings = layer.paulis[edges]
    qubits = (qubit for qubit in range(num_qubits) if (strings >> 2 * qubit & 3).all())
    return Certain(bool(layer.angles[edges].all()), frozenset(qubits))


def _borrow(slots: Sequence[int], steps: Sequence[NativeStep], waits: Sequence[int]) -> list[int]:
    """The time of each step. One that needs more than its slot takes it from the long ``waits``.

    The wait before it gives first, as that is where a round keeps the room for its conditionals.
    """
    times = [max(time, step.least) for time, step in zip(slots, steps, strict=True)]
    owed, lenders = 0, set(waits)
    # A second pass takes what the waits before a step could not give from those after it.
    for collects in (True, False):
        for index in reversed(range(len(times))):
            owed += collects * max(steps[index].least - slots[index], 0)
            if index in lenders:
                lent = min(owed, times[index] - steps[index].least)
                times[index], owed = times[index] - lent, owed - lent
    return times


def _warn_of_excess(excess: int, device: Device, logic: int, rounds: int) -> None:
    advice = ""
    if logic:
        count = math.ceil(logic / device.conditional_time / max(rounds, 1))
        advice = (
            f". Its conditionals come to {count} a round; give Problem.from_backend "
            f"conditionals={count} to make room for them"
        )
    warn(
        f"on {device.name} this circuit takes {excess * device.dt * 1e6:.3g} µs longer than its "
        f"problem, so its score is optimistic{advice}"
    )


def _slot_length(problem: Problem, step: int, device: Device) -> int:
    """A step's duration in whole dt; 0 if the problem's unit of time is not the second."""
    seconds = problem.step_duration(step)
    if problem.device is None and seconds >= LONGEST_STEP_IN_SECONDS:
        return 0
    return device.alignment * round(seconds / device.dt / device.alignment)


def _stretch(lengths: Sequence[int], total: int, unit: int) -> list[int]:
    """Share what ``lengths`` lack of ``total``, or have too much, among the longest of them."""
    result, longest = list(lengths), max(lengths)
    waits = [k for k, length in enumerate(lengths) if length == longest]
    each, extra = divmod((total - sum(lengths)) // unit, len(waits))
    for rank, k in enumerate(waits):
        result[k] += unit * (each + (rank < extra))
    return result


def _check_match(trained: Device, device: Device, *, named: bool) -> None:
    """Refuse another device, and warn of a new calibration of the same one."""
    where = f"the policy was trained for qubits {list(trained.qubits)} of {trained.name}"
    same_clock = math.isclose(trained.dt, device.dt) and trained.alignment % device.alignment == 0
    if not same_clock and not trained.guessed_timing:
        raise ValueError(
            f"{where}, with dt = {trained.dt:g} s and alignment {trained.alignment}, but "
            f"{device.name} has {device.dt:g} s and {device.alignment}"
        )
    if set(trained.instructions) == set(device.instructions):
        return
    # A fake backend and Aer's copy of a device carry its name inside their own.
    first, second = (re.sub("^(fake|ibmq?)_", "", d.name) for d in (trained, device))
    known = trained.name != Calibration.NAMELESS
    if named and known and first not in second and second not in first:
        raise ValueError(
            f"{where}, not for {device.name}, whose calibration differs; train again on "
            "Problem.from_backend(...)"
        )
    warn(f"{where}, with another calibration than this one; its score is for the old calibration")
