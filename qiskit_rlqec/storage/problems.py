"""A problem as plain data and back, to the last bit."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate

from ..problem import checks, limits
from ..problem.actions import MAX_OPERATIONS, STANDARD_GATES, Action, Operation, Slot
from ..problem.channels import Channel
from ..problem.devices.device import Device
from ..problem.devices.scheduled import Scheduled
from ..problem.lindblad import MAX_TERMS, Term
from ..problem.noise import Noise
from ..problem.problem import Problem
from ..problem.slow.levels import MAX_LEVELS
from ..problem.slow.variables import MAX_HIDDEN_VALUES, Gaussian, HiddenVariable
from . import container
from .fields import Field


def write_problem(problem: Problem) -> dict[str, Any]:
    """The problem's part of a document.

    What later versions added is left out where it is unused, so that a problem which an earlier
    one could hold keeps its fingerprint and still matches its checkpoints.
    """
    problem = problem.base
    numbers = {action.key: index for index, action in enumerate(problem.actions)}
    device, hidden = problem.device, [_write_variable(v) for v in problem.noise.hidden]
    return {
        "num_qubits": problem.num_qubits,
        "data_qubit": problem.data_qubit,
        "steps": problem.steps,
        "dt": problem.dt,
        **({"parallel": True} if problem.parallel else {}),
        "readout_error": problem.readout_error,
        **({"pulse_error": problem.pulse_error} if problem.pulse_error.any() else {}),
        "noise": {
            "terms": [
                {"qubits": t.qubits, "jump": t.is_jump, "matrix": t.matrix.astype(complex)}
                for t in problem.noise.terms
            ],
            "channels": [_write_channel(channel) for channel in problem.noise.step_channels],
            **({"hidden": hidden} if hidden else {}),
        },
        "actions": [write_action(action) for action in problem.actions],
        "slots": [
            {
                "actions": [numbers[action.key] for action in slot.actions],
                "duration": slot.duration,
                "adaptive": slot.adaptive,
            }
            for slot in problem.slots
        ],
        "device": None if device is None else device.to_dict(),
    }


def read_problem(field: Field) -> Problem:
    """Check ``write_problem``'s data as strictly as a user's, and build the problem."""
    return add_noise(field, read_outline(field))


def read_outline(field: Field) -> Problem:
    """The problem without its noise, which alone can take seconds to build."""
    size = field["num_qubits"].integer(1, limits.MAX_CLIFFORD_QUBITS)
    device = None if field["device"].is_null else Device.from_dict(field["device"].mapping())
    if device is not None and len(device.qubits) != size:
        raise ValueError(f"{field.place}.device must name a physical qubit for each qubit")
    actions = [_read_action(item, size) for item in field["actions"].items(limits.MAX_ACTIONS + 1)]
    slots = [
        Slot(
            [
                actions[number.integer(limit=len(actions) - 1)]
                for number in slot["actions"].items(limits.MAX_ACTIONS)
            ],
            duration=slot["duration"].real(),
            adaptive=slot["adaptive"].flag(),
        )
        for slot in field["slots"].items(limits.MAX_SLOTS)
    ]
    pulses = field.get("pulse_error")
    problem = Problem(
        Noise(num_qubits=size),
        slots=slots,
        steps=field["steps"].integer(),
        dt=field["dt"].real(),
        data_qubit=field["data_qubit"].integer(),
        pulse_error=0.0 if pulses.is_null else pulses.array("float64", size).tolist(),
        parallel=not field.get("parallel").is_null and field["parallel"].flag(),
    )
    # A controller names actions by their place in this list.
    if [action.key for action in problem.actions] != [action.key for action in actions]:
        raise ValueError(
            f"{field.place}.actions must be idling and then the slots' distinct actions, in order"
        )
    # Not through the constructor, which refuses a user's table that looks like a confusion matrix.
    readout = field["readout_error"].array("float64", size, 2).copy()
    for chance in readout.flat:
        checks.probability(f"{field.place}.readout_error", chance)
    readout.flags.writeable = False
    return problem.variant(readout_error=readout, device=device)


def add_noise(field: Field, outline: Problem) -> Problem:
    """The whole problem, from ``read_outline`` of the same field."""
    problem = Problem(
        _read_noise(field["noise"], outline.num_qubits),
        slots=outline.slots,
        steps=outline.steps,
        dt=outline.dt,
        data_qubit=outline.data_qubit,
        pulse_error=outline.pulse_error.tolist(),
        parallel=outline.parallel,
    )
    return problem.variant(readout_error=outline.readout_error, device=outline.device)


def fingerprint(problem: Problem) -> str:
    """64 hexadecimal digits that equal problems share, in any process and after a round trip."""
    # Sweeps find their earlier rows by this, so it must not follow the format's version.
    content = container.pack("problem", write_problem(problem), version=1)
    return hashlib.sha256(content).hexdigest()


def _write_channel(channel: Channel) -> dict[str, Any]:
    return {"qubits": channel.qubits, "ptm": channel.ptm}


def _read_channel(field: Field, size: int) -> Channel:
    qubits = field["qubits"].qubits(size)
    name = f"the number of qubits of {field.place}"
    side = 4 ** checks.integer(name, len(qubits), minimum=1, limit=limits.MAX_CHANNEL_QUBITS)
    channel = Channel(qubits, field["ptm"].array("float64", side, side))
    channel.check_physical(field.place)
    return channel


def _read_noise(field: Field, size: int) -> Noise:
    terms = []
    for item in field["terms"].items(MAX_TERMS):
        qubits = item["qubits"].qubits(size)
        side = 2 ** checks.integer(f"the length of {item.place}.qubits", len(qubits), minimum=1)
        term = Term(qubits, item["matrix"].array("complex128", side, side), item["jump"].flag())
        term.check(item.place)
        terms.append(term)
    channels = [_read_channel(item, size) for item in field["channels"].items(MAX_TERMS)]
    if terms and channels:
        raise ValueError(f"{field.place} must have terms or channels, not both")
    slow = field.get("hidden")
    # Each variable at least doubles the hidden values.
    listed = [] if slow.is_null else slow.items(MAX_HIDDEN_VALUES.bit_length())
    return Noise.from_parts(size, terms, channels, [_read_variable(item, size) for item in listed])


def _write_variable(variable: HiddenVariable) -> dict[str, Any]:
    return {
        "detunings": variable.detunings,
        "chances": variable.chances,
        "rates": variable.rates,
        "gaussian": None if variable.gaussian is None else variable.gaussian._asdict(),
    }


def _read_variable(field: Field, size: int) -> HiddenVariable:
    chances = field["chances"].array("float64", None)
    name = f"the length of {field.place}.chances"
    levels = checks.integer(name, len(chances), minimum=2, limit=MAX_LEVELS)
    if chances.min() < 0 or chances.max() > 1 or abs(chances.sum() - 1) > 1e-9:
        raise ValueError(f"{field.place}.chances must be probabilities that add up to 1")
    rates = field["rates"].array("float64", levels, levels)
    if rates.min() < 0 or rates.diagonal().any():
        raise ValueError(f"{field.place}.rates must not be negative, and be 0 on the diagonal")
    detunings = field["detunings"].array("float64", levels, size)
    detuned = np.count_nonzero(detunings.any(axis=0))
    if not detuned:
        raise ValueError(f"{field.place}.detunings must not all be 0")
    if (source := field["gaussian"]).is_null:
        return HiddenVariable(detunings, chances, rates)
    if detuned > 1 or rates.any():
        raise ValueError(f"{source.place} needs a static variable on one qubit")
    gaussian = Gaussian(
        checks.positive(source["t2_star"].place, source["t2_star"].real()),
        checks.non_negative(source["duration"].place, source["duration"].real()),
        checks.non_negative(source["error"].place, source["error"].real()),
        source["adapts"].flag(),
    )
    return HiddenVariable(detunings, chances, rates, gaussian)


def _write_operation(operation: Operation) -> dict[str, Any]:
    instruction, qubits = operation
    entry = {"name": instruction.name, "qubits": qubits}
    if instruction.name == "unitary":
        return {**entry, "matrix": instruction.to_matrix().astype(complex)}
    return {**entry, "angles": [float(angle) for angle in instruction.params]}


def write_action(action: Action) -> dict[str, Any]:
    """An action's part of a document."""
    return {
        "label": action.label,
        "qubits": action.qubits,
        "operations": [_write_operation(operation) for operation in action.operations],
        "error": None if action.error_channel is None else _write_channel(action.error_channel),
        **({} if action.duration is None else {"duration": action.duration}),
        **({"schedule": _write_schedule(action)} if isinstance(action, Scheduled) else {}),
    }


def read_action(field: Field, problem: Problem) -> Action:
    """The inverse of ``write_action``, for an action that a controller adds to ``problem``."""
    action = _read_action(field, problem.num_qubits)
    if (schedule := field.get("schedule")).is_null:
        return action
    starts, chances = schedule["starts"].array("float64", None), schedule["chances"]
    errors = None if chances.is_null else chances.array("float64", None).tolist()
    return Scheduled(action, schedule["seconds"].real(), starts.tolist(), errors)


def _write_schedule(action: Scheduled) -> dict[str, Any]:
    chances = None if action.chances is None else np.array(action.chances, dtype=float)
    starts = np.array(action.starts, dtype=float)
    return {"seconds": action.seconds, "starts": starts, "chances": chances}


def _read_action(field: Field, size: int) -> Action:
    qubits = field["qubits"].qubits(size)
    circuit = QuantumCircuit(len(qubits), 1)
    for item in field["operations"].items(MAX_OPERATIONS):
        name, targets = item["name"].text(), item["qubits"].qubits(size)
        if not targets or not set(targets) <= set(qubits):
            raise ValueError(f"{item.place} must act on the qubits of its action")
        local = [qubits.index(qubit) for qubit in targets]
        if name == "measure" and len(local) == 1:
            circuit.measure(local[0], 0)
        elif name == "reset" and len(local) == 1:
            circuit.reset(local[0])
        else:
            circuit.append(_read_gate(item, name, len(local)), local)
    duration = None if field.get("duration").is_null else field["duration"].real()
    action = Action(circuit, qubits, label=field["label"].text(), duration=duration)
    if not field["error"].is_null:
        # Set as it is: a round trip through a Qiskit channel would change the last bits.
        error = _read_channel(field["error"], size)
        if error.qubits != qubits:
            raise ValueError(f"{field.place}.error must act on the qubits of its action")
        return action.with_error(error)
    return action


def _read_gate(field: Field, name: str, width: int) -> Any:
    if name == "unitary" and width <= limits.MAX_GATE_QUBITS:
        matrix: np.ndarray = field["matrix"].unitaries(2**width, 2**width)
        return UnitaryGate(matrix, check_input=False)
    angles = [angle.real() for angle in field["angles"].items(8)]
    model = STANDARD_GATES.get(name)
    if model is None or (model.num_qubits, len(model.params)) != (width, len(angles)):
        raise ValueError(
            f"{field.place}: there is no gate {name!r} with {width} qubits and {len(angles)} angles"
        )
    return model.base_class(*angles)
