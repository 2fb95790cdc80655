"""A program as a circuit that a backend can run as it stands."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from functools import cache
from typing import Any

from qiskit import QuantumCircuit, QuantumRegister
from qiskit.transpiler import Layout, TranspileLayout

from ...control.controller import Program
from ...problem.checks import warn
from ...problem.devices.backend import USUAL_FEED_FORWARD
from ...problem.devices.calibration import Calibration
from ...problem.devices.device import Device
from ...problem.devices.native_gates import native_gates
from ...problem.problem import Problem
from ..styles.postselection import static_plan
from ..styles.steps import Plan, stored_plan
from ..styles.timeline import lay_out
from ..styles.writer import Code, extend
from .conditions import warn_of_large_conditions
from .native_blocks import Block, merge_gate_slots
from .native_history import history_plan
from .native_steps import NativeStep, NativeWriter
from .native_time import (
    Joined,
    TooShort,
    borrow,
    join_steps,
    step_lengths,
    with_blocks,
    with_whole_delays,
)
from .rules import warn_of_broken_rules


def to_backend(problem: Problem, program: Program, backend: Any) -> QuantumCircuit:
    """The program in the backend's native gates, on its physical qubits, with explicit delays.

    The circuit is as wide as the backend, and has a layout. A problem that did not come from a
    backend is put on physical qubits 0, 1, ..., with a warning.
    """
    if problem.has_levels or problem.num_probes:
        raise ValueError(
            "a backend has only qubits and Z measurements, but this problem has more than two "
            "levels or a Kraus measurement; to_circuit() without a backend writes those on qubits"
        )
    trained = problem.device
    calibration = Calibration(backend, trained.qubits if trained else range(problem.num_qubits))
    measured = {*program.herald, *(q for action in problem.actions for q in action.measured_qubits)}
    if trained:
        measured.update(n.qubits[0] for n in trained.instructions if n.name == "measure")
    latency = calibration.to_dt(USUAL_FEED_FORWARD)
    device = calibration.device(sorted(measured), latency, connected=trained is not None)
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
    if "if_else" in (counts := circuit.count_ops()):
        calibration.require("if_else", "which this policy's feedback needs")
    elif "store" in counts and "if_else" not in calibration.target.operation_names:
        warn(
            f"this circuit works out its herald with a store, but {device.name} lists no classical "
            "logic; MemoryExperiment leaves that to the analysis"
        )
    if not trained:
        warn(
            f"this policy was not trained for {device.name}. It is put on physical qubits "
            f"{list(device.qubits)}, a step lasts at least as long as its gates take there, and "
            "its score does not apply; see Problem.from_backend"
        )
    warn_of_broken_rules(circuit)
    seconds = problem.variant(steps=program.steps).duration if trained else 0.0
    warn_of_large_conditions(circuit, seconds)
    return on_physical_qubits(circuit)


def on_physical_qubits(circuit: QuantumCircuit) -> QuantumCircuit:
    """Give the circuit the layout in which each qubit is the physical one of its index."""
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

    With ``length``, the waits are stretched or cut so that it takes that many dt. A herald's
    measurements come on top: the data qubit does not wait for them.
    """
    problem = problem.with_actions(program.extra)
    planned, joined = _plan(problem, program)
    lengths, waits = step_lengths(problem, device, joined, length)
    places = device.qubits if physical else range(problem.num_qubits)
    register = QuantumRegister(device.num_qubits if physical else problem.num_qubits, "q")
    circuit = QuantumCircuit(register, *planned.registers, name="memory")
    circuit.metadata = {"qubits": list(places), "data_qubit": places[problem.data_qubit]}
    writer = NativeWriter(problem, planned, native_gates(device), [register[k] for k in places])
    single = cache(writer.step)
    steps = [
        writer.merged(step, blocks, lengths[span.start : span.stop])
        if blocks
        else single(step, tuple((sum(lengths[span.start : k]), a) for k, a in later))
        for step, span, later, blocks in joined
    ]
    scheduled = [writer.is_scheduled(part.step) for part in joined]
    rotation = writer.rotation()

    slots = [sum(lengths[part.span.start : part.span.stop]) for part in joined]
    if problem.device is None:
        slots = [max(time, step.least) for time, step in zip(slots, steps, strict=True)]
    elif not problem.device.guessed_timing:
        # A scheduled step has no time to spare, so it may borrow some if its gates have slowed.
        for step, time, part, is_scheduled in zip(steps, slots, joined, scheduled, strict=True):
            if not is_scheduled:
                _check_time(step, time, part.span)
    # The pattern's last gate slot has room for the rotation. After any other, it comes on top.
    ends_as_usual = (program.steps + 1) % len(problem.slots) == 0
    inside = length is not None or ends_as_usual or slots[-1] >= steps[-1].least + rotation.length
    turning = rotation.length if problem.device and inside else 0
    times = borrow([*slots[:-1], slots[-1] - turning], steps, waits)
    if (excess := sum(times) + turning - sum(slots)) > 0:
        if length is not None:
            raise TooShort(f"the steps and their conditionals need {excess} dt more than they have")
        _warn_of_excess(excess, device, sum(step.logic for step in steps), len(waits))

    code: Code = []
    echoed = set(waits) if device.echo_pulse else set()
    for index, (step, time) in enumerate(zip(steps, times, strict=True)):
        action, before = step.action, time - step.correction.length
        if scheduled[index]:
            action = writer.scheduled(joined[index].step, before)
        elif index in echoed:
            action = writer.echoed(joined[index].step, slots[index], before, step.latency)
        code += [*action.code, *writer.wait(before - action.length), *step.correction.code]
    # A policy of slots alone keeps the circuit that it has always had.
    if problem.device is None or any(scheduled):
        code = with_whole_delays(code)
    return extend(circuit, [*code, *rotation.code, *writer.herald()])


def _plan(problem: Problem, program: Program) -> tuple[Plan, list[Joined]]:
    timeline, blocks = lay_out(program), [list[Block]()] * program.steps
    if (planned := static_plan(timeline)) is None:
        if problem.device and problem.device.conditional_time:
            timeline, blocks = merge_gate_slots(problem, timeline)
        planned = history_plan(timeline) or stored_plan(timeline)
    joined = with_blocks(planned, blocks) if problem.device else join_steps(problem, planned)
    return planned, list(joined)


def _check_time(step: NativeStep, time: int, span: range) -> None:
    if time < (need := step.least - step.logic - step.turning):
        which = f"step {span[0]}" if len(span) == 1 else f"steps {span[0]} to {span[-1]}"
        raise TooShort(f"the gates of {which} need {need} dt, but have {time}")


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
