"""A problem as plain data and back, to the last bit."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from ..problem import checks, levels, limits
from ..problem.lindblad import MAX_TERMS, Term
from ..problem.noise import Noise
from ..problem.problem import Problem
from ..problem.slots import Slot
from ..problem.slow.levels import MAX_LEVELS
from ..problem.slow.variables import MAX_HIDDEN_VALUES, Gaussian, HiddenVariable
from . import container
from .actions import read_channel, read_given_action, read_levels, write_action, write_channel
from .devices import read_device, write_device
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
        **({"dims": problem.dims} if problem.has_levels else {}),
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
            "channels": [write_channel(channel) for channel in problem.noise.step_channels],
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
        "device": None if device is None else write_device(device),
    }


def read_problem(field: Field) -> Problem:
    """Check ``write_problem``'s data as strictly as a user's, and build the problem."""
    return add_noise(field, read_outline(field))


def read_outline(field: Field) -> Problem:
    """The problem without its noise, which alone can take seconds to build."""
    size = field["num_qubits"].integer(1, limits.MAX_CLIFFORD_QUBITS)
    dims = (2,) * size if field.get("dims").is_null else read_levels(field["dims"])
    if levels.count_qubits(dims) != size:
        raise ValueError(
            f"{field.place}.num_qubits must be the number of qubits that hold its dims"
        )
    device = None if field["device"].is_null else read_device(field["device"])
    if device is not None and (2,) * len(device.qubits) != dims:
        raise ValueError(f"{field.place}.device must name a physical qubit for each qubit")
    listed = field["actions"].items(limits.MAX_ACTIONS + 1)
    actions = [read_given_action(item, len(dims)) for item in listed]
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
        Noise(dims=dims),
        slots=slots,
        steps=field["steps"].integer(),
        dt=field["dt"].real(),
        data_qubit=field["data_qubit"].integer(),
        pulse_error=0.0 if pulses.is_null else pulses.array("float64", len(dims)).tolist(),
        parallel=not field.get("parallel").is_null and field["parallel"].flag(),
    )
    # A controller names actions by their place in this list.
    if [action.key for action in problem.actions] != [action.key for action in actions]:
        raise ValueError(
            f"{field.place}.actions must be idling and then the slots' distinct actions, in order"
        )
    # Not through the constructor, which refuses a user's table that looks like a confusion matrix.
    readout = field["readout_error"].array("float64", len(dims), 2).copy()
    for chance in readout.flat:
        checks.probability(f"{field.place}.readout_error", chance)
    readout.flags.writeable = False
    return problem.variant(readout_error=readout, device=device)


def add_noise(field: Field, outline: Problem) -> Problem:
    """The whole problem, from ``read_outline`` of the same field."""
    problem = Problem(
        _read_noise(field["noise"], outline.dims),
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


def _read_noise(field: Field, dims: levels.Dims) -> Noise:
    terms, size = [], levels.count_qubits(dims)
    for item in field["terms"].items(MAX_TERMS):
        qubits = item["qubits"].qubits(size)
        side = 2 ** checks.integer(f"the length of {item.place}.qubits", len(qubits), minimum=1)
        term = Term(qubits, item["matrix"].array("complex128", side, side), item["jump"].flag())
        term.check(item.place)
        terms.append(term)
    widest = limits.MAX_DENSE_QUBITS if levels.has_levels(dims) else limits.MAX_CHANNEL_QUBITS
    channels = [read_channel(item, size, widest) for item in field["channels"].items(MAX_TERMS)]
    if terms and channels:
        raise ValueError(f"{field.place} must have terms or channels, not both")
    slow = field.get("hidden")
    # Each variable at least doubles the hidden values.
    listed = [] if slow.is_null else slow.items(MAX_HIDDEN_VALUES.bit_length())
    hidden = [_read_variable(item, size) for item in listed]
    return Noise.from_parts(size, terms, channels, hidden, dims=dims)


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
    count = checks.integer(name, len(chances), minimum=2, limit=MAX_LEVELS)
    if chances.min() < 0 or chances.max() > 1 or abs(chances.sum() - 1) > 1e-9:
        raise ValueError(f"{field.place}.chances must be probabilities that add up to 1")
    rates = field["rates"].array("float64", count, count)
    if rates.min() < 0 or rates.diagonal().any():
        raise ValueError(f"{field.place}.rates must not be negative, and be 0 on the diagonal")
    detunings = field["detunings"].array("float64", count, size)
    detuned = np.count_nonzero(detunings.any(axis=0))
    if not detuned:
        raise ValueError(f"{field.place}.detunings must not all be 0")
    if (source := field["gaussian"]).is_null:
        return HiddenVariable(detunings, chances, rates)
    if detuned > 1 or rates.any():
        raise ValueError(f"{source.place} needs a static variable on one qubit")
    gaussian = Gaussian(
        source["t2_star"].real(checks.positive),
        source["duration"].real(checks.non_negative),
        source["error"].real(checks.non_negative),
        source["adapts"].flag(),
    )
    return HiddenVariable(detunings, chances, rates, gaussian)
