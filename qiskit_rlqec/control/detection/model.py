"""What the search for an encoder that will be undone needs to know: gates, and twirled noise."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit.circuit.library import CZGate, HGate, SXGate

from ...problem import paulis
from ...problem.actions import Action, Operation
from ...problem.channels import Channel
from ...problem.devices.device import Device
from ...problem.devices.device_noise import lifetimes
from ...problem.devices.native_gates import added_chance
from ...problem.problem import Problem
from ..compiling.gates import Gates
from ..compiling.timetable import gate_time, slot_ends

# The logarithm of a Pauli fidelity of zero, or less.
_FLOOR = 1e-9
# The echo of a long wait: one pulse on some qubits, and two on their neighbours.
_USUAL_PULSES = 1.5


class Gate(NamedTuple):
    """What a gate does to the letters on its qubits, as tables over their 4^k strings.

    Attributes:
        changes: What to XOR a string of the register with.
        logs: The logarithm of the share of that string which survives the gate's error.
    """

    qubits: tuple[int, ...]
    changes: np.ndarray
    logs: np.ndarray
    duration: float


class Model(NamedTuple):
    """A register on which an encoder is followed by a wait, by its own inverse and by a herald.

    Attributes:
        options: What the search may add to an encoder, each as some gates.
        meanings: For each option, an action of the problem or some operations of a device.
        rates: (qubits, 4) the logarithm of what survives of I, X, Y and Z in a unit of time.
        pulses: (qubits, 4) the same for all the pulses of the wait.
        correlated: The noise of the whole run on several qubits at once, as gates.
        rests: (qubits,) whether a qubit in 0 stays there.
        readout: (qubits, 2) p(1|0) and p(0|1); NaN for a qubit that no herald can read.
        duration, longest: Of the run, and of an encoder.
    """

    options: Sequence[Sequence[Gate]]
    meanings: Sequence[int | Sequence[Operation]]
    rates: np.ndarray
    pulses: np.ndarray
    correlated: Sequence[Gate]
    rests: np.ndarray
    readout: np.ndarray
    data_qubit: int
    duration: float
    longest: float
    parallel: bool


def problem_model(problem: Problem) -> Model:
    """On a device, its native gates. Otherwise the Clifford actions."""
    readout = np.full((problem.num_qubits, 2), np.nan)
    readable = list(problem.final_readout)
    readout[readable] = problem.readout_error[readable]
    if (device := problem.device) is None:
        return _stepped_model(problem, readout)
    total = int(slot_ends(problem, device, problem.steps)[-1])
    model = device_model(device, *lifetimes(problem.noise), readout, total)
    return model._replace(
        pulses=np.outer(
            _USUAL_PULSES * np.log1p(-4 / 3 * problem.pulse_error + _FLOOR), [0, 1, 1, 1]
        ),
        data_qubit=problem.data_qubit,
        longest=gate_time(problem, device),
    )


def device_model(
    device: Device, t1: Sequence[float], t2: Sequence[float], readout: np.ndarray, duration: int
) -> Model:
    """Time is in dt. An option is a change of basis, or one on each end of a link and then CZ.

    Up to later changes of basis, which merge with the next, the latter are the nine controlled
    Paulis. Any native two-qubit gate is taken to cost what a CZ would.
    """
    count = len(device.qubits)
    cheapest = {}
    for native in sorted(device.instructions, key=lambda native: -native.error):
        if native.duration and native.name not in ("measure", "reset"):
            chance = added_chance(native, device.dt, t1, t2)
            cheapest[tuple(sorted(native.qubits))] = chance, native.duration

    def gate(operation: Operation) -> Gate:
        (chance, length), size = cheapest.get(operation.qubits, (0, 0)), 4 ** len(operation.qubits)
        logs = np.log(max(1 - chance * size / (size - 1), _FLOOR)) * (np.arange(size) > 0)
        return Gate(
            operation.qubits,
            _changes(_BASES[operation.instruction.name], operation.qubits),
            logs,
            length,
        )

    turns = [[[], [Operation(HGate(), (q,))], [Operation(SXGate(), (q,))]] for q in range(count)]
    meanings = [turn for choices in turns for turn in choices[1:]]
    for a, b in device.links:
        pairs = itertools.product(turns[a], turns[b])
        meanings += [[*first, *second, Operation(CZGate(), (a, b))] for first, second in pairs]
    rates = -device.dt / np.column_stack([np.full(count, np.inf), t2, t2, t1])
    return Model(
        [[gate(operation) for operation in meaning] for meaning in meanings],
        meanings,
        rates,
        np.array([_USUAL_PULSES * gate(choices[1][0]).logs for choices in turns]),
        (),
        np.ones(count, dtype=bool),
        readout,
        0,
        duration,
        duration / 4,
        parallel=True,
    )


_BASES = {
    g.name: Channel.from_qiskit(g, range(g.num_qubits)).ptm for g in (HGate(), SXGate(), CZGate())
}


def _changes(ptm: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
    return paulis.spread(np.arange(len(ptm)) ^ np.abs(ptm).argmax(axis=0), qubits)


def _stepped_model(problem: Problem, readout: np.ndarray) -> Model:
    """Time is in steps, each with the mean noise of the slots."""
    count, gates = problem.num_qubits, Gates(problem)
    rates, rests, correlated = np.zeros((count, 4)), np.ones(count, dtype=bool), []
    rounds = max(1, round(problem.steps / len(problem.slots)))
    for channel in (channel for slot in problem.slot_noise for channel in slot):
        # The power comes before the twirl, so that a coherent error adds up as it would.
        whole = Channel(channel.qubits, np.linalg.matrix_power(channel.ptm, rounds))
        if len(channel.qubits) > 1:
            correlated.append(_error(whole))
        else:
            rates[channel.qubits] += _error(whole).logs / problem.steps
            rests[channel.qubits] &= np.isclose(
                whole.ptm[3, 0] + whole.ptm[3, 3], 1, rtol=1e-12, atol=0
            )
    usable = [k for k in gates.unitary if not all(s.is_pauli for s in _stages(problem.actions[k]))]
    options = []
    for index in usable:
        action = problem.actions[index]
        parts = [
            Gate(s.qubits, _changes(s.ptm, s.qubits), np.zeros(len(s.ptm)), 0)
            for s in _stages(action)
        ]
        parts += map(_error, action.errors)
        options.append([*parts[:-1], parts[-1]._replace(duration=problem.durations[index])])
    return Model(
        options,
        usable,
        rates,
        np.zeros((count, 4)),
        correlated,
        rests,
        readout,
        problem.data_qubit,
        problem.steps,
        problem.steps / 2,
        problem.parallel,
    )


def _stages(action: Action) -> list[Channel]:
    return [stage for stage in action.stages if isinstance(stage, Channel)]


def _error(channel: Channel) -> Gate:
    logs = np.log(np.maximum(np.abs(np.diag(channel.ptm)), _FLOOR))
    return Gate(channel.qubits, np.zeros(len(logs), dtype=np.int64), logs, 0)
