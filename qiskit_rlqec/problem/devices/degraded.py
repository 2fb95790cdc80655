"""A device that is worse than its calibration, to see whether a result survives that."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..actions import Action
from ..channels import Channel
from ..noise import Noise
from .device_noise import joinable, lifetimes, zz_term
from .native_gates import added_chance, gate_error, native_gates, pulse_error
from .scheduled import Scheduled

if TYPE_CHECKING:
    from ..problem import Problem


def degraded(problem: Problem, *, error_factor: float = 2.0, zz: float = 20e3) -> Problem:
    """The problem with larger calibrated errors, and ZZ of at least ``zz`` hertz on every link.

    Gate, pulse and readout errors are multiplied by ``error_factor``. Every action keeps its index
    and every slot its length, so the same program can be scored on it. ZZ joins at most five
    qubits, so with six one link goes without.
    """
    if (device := problem.device) is None:
        raise ValueError("only a problem from Problem.from_backend has a calibration to degrade")
    natives = [n._replace(error=min(n.error * error_factor, 1.0)) for n in device.instructions]
    worse = replace(device, instructions=tuple(natives))
    gates, (t1, t2) = native_gates(worse), lifetimes(problem.noise)

    def degrade(action: Action) -> Action:
        if isinstance(action, Scheduled):
            played = (gates.natives[g.name, on] for g, on in action.operations if action.chances)
            chances = [added_chance(native, device.dt, t1, t2) for native in played]
            return Scheduled(action, action.seconds, action.starts, chances)
        if not action.operations or action.measured_qubits:
            return action
        error = gate_error(gates, gates.translate(action.operations), action.qubits, t1, t2)
        return action.with_error(Channel.from_qiskit(error, action.qubits))

    hertz = dict.fromkeys(device.links, zz)
    couplings = [t for t in problem.noise.terms if not t.is_jump and t.qubits in hertz]
    for term in couplings:
        a, b = term.qubits
        hertz[a, b] = max(term.matrix[3, 3].real / math.tau, zz, key=abs)
    terms = [term for term in problem.noise.terms if term not in couplings]
    terms += [zz_term(k, hertz[k]) for k in joinable(hertz, problem.num_qubits) if hertz[k]]
    # A readout that is wrong as often as right tells nothing, and can get no worse.
    readout = problem.readout_error * error_factor
    readout /= np.maximum(readout.sum(axis=1, keepdims=True), 1)
    pulses = [pulse_error(gates, qubit, t1, t2) for qubit in range(problem.num_qubits)]
    return problem.variant(
        actions=[degrade(action) for action in problem.actions],
        noise=Noise.from_parts(problem.num_qubits, terms, hidden=problem.noise.hidden),
        readout_error=readout,
        pulse_error=np.maximum(pulses, problem.pulse_error),
        device=worse,
    )
