"""A program as a circuit that a backend can run as it stands."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import cache
from typing import Any

from qiskit import QuantumCircuit, QuantumRegister
from qiskit.transpiler import Target

from ...control.controller import Program
from ...problem.devices.calibration import Calibration, warn
from ...problem.devices.device import Device
from ...problem.devices.native_gates import native_gates
from ...problem.problem import Problem
from ..styles.export import warn_of_broken_rules
from ..styles.steps import plan
from ..styles.writer import extend
from .native_history import history_plan
from .native_steps import NativeWriter

# A step this long is not in seconds, but in some unit of the problem's own.
LONGEST_STEP_IN_SECONDS = 0.01
_USUAL_FEED_FORWARD = 600e-9


class TooShort(ValueError):
    """The device cannot do the program's steps in the time that they have."""


def to_backend(problem: Problem, program: Program, backend: Any) -> QuantumCircuit:
    """The program in the backend's native gates, on its physical qubits, with explicit delays.

    The circuit is as wide as the backend. A problem that did not come from a backend is put on
    physical qubits 0, 1, ..., with a warning.
    """
    trained = problem.device
    calibration = Calibration(backend, trained.qubits if trained else range(problem.num_qubits))
    measured = sorted({qubit for action in problem.actions for qubit in action.measured_qubits})
    latency = trained.feed_forward if trained else calibration.to_dt(_USUAL_FEED_FORWARD)
    device = calibration.device(measured, latency, connected=trained is not None)
    if trained:
        _check_match(trained, device, named=not isinstance(backend, Target))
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
    return circuit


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
    planned, bits = history_plan(problem, program) or (plan(problem, program), [0] * program.steps)
    places = device.qubits if physical else range(problem.num_qubits)
    register = QuantumRegister(device.num_qubits if physical else problem.num_qubits, "q")
    circuit = QuantumCircuit(register, *planned.registers, name="memory")
    circuit.metadata = {"qubits": list(places), "data_qubit": places[problem.data_qubit]}
    writer = NativeWriter(problem, planned, native_gates(device), [register[k] for k in places])
    steps = list(map(cache(writer.step), planned.steps, bits))
    rotation = writer.rotation()

    allowed = [_slot_length(problem, step, device) for step in range(program.steps)]
    if problem.device is None:
        allowed = [max(time, step.least) for time, step in zip(allowed, steps, strict=True)]
    elif length is not None:
        allowed = _stretch(allowed, length, device.alignment)
    # The pattern's last gate slot has room for the rotation. After any other, it comes on top.
    if problem.device and (length is not None or allowed[-1] >= steps[-1].least + rotation.length):
        allowed[-1] -= rotation.length

    for index, (step, time) in enumerate(zip(steps, allowed, strict=True)):
        if time < step.least:
            raise TooShort(f"step {index} needs {step.least} dt, but has {time}")
        pause = writer.wait(time - step.action.length - step.correction.length)
        extend(circuit, [*step.action.code, *pause, *step.correction.code])
    return extend(circuit, rotation.code)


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
    if not math.isclose(trained.dt, device.dt) or trained.alignment % device.alignment:
        raise ValueError(
            f"{where}, with dt = {trained.dt:g} s and alignment {trained.alignment}, but "
            f"{device.name} has {device.dt:g} s and {device.alignment}"
        )
    if set(trained.instructions) == set(device.instructions):
        return
    # A fake backend and Aer's copy of a device carry its name inside their own.
    first, second = (re.sub("^(fake|ibmq?)_", "", d.name) for d in (trained, device))
    if (
        named
        and trained.name != Calibration.NAMELESS
        and first not in second
        and second not in first
    ):
        raise ValueError(
            f"{where}, not for {device.name}, whose calibration differs; train again on "
            "Problem.from_backend(...)"
        )
    warn(f"{where}, with another calibration than this one; its score is for the old calibration")
