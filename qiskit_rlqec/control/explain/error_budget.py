"""Why a program scores as it does: where it keeps the state, and which error costs the most."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...problem.lindblad import Term
from ...problem.noise import Noise
from ...problem.problem import Problem
from ...problem.slow.variables import HiddenVariable
from ...simulation import bloch
from ...simulation.engine import Engine, Maps
from ..controller import NO_EDGE, Controller, Program, idle_controller
from ..recovery.endings import decode
from ..scoring.exact import bloch_map, on_exact_engine
from ..scoring.transfer_map import hand_over, occupied, unfold

GATES, READOUT, CHANNEL = "gate error", "readout error", "the noise channel"
SLOW, PULSES = "slow noise", "pulse error"
# Moments of the run at which to look where the state is.
_MOMENTS = 15


class Holding(NamedTuple):
    """Where the state spends most of the run: on ``qubit``, or if None spread over several.

    ``feedback`` says whether outcomes matter before the decoding.
    """

    qubit: int | None
    feedback: bool


def overlap(problem: Problem, program: Program) -> float:
    """The program's worst-case fidelity."""
    return float(np.clip(bloch.worst_fidelity(bloch_map(problem, program)), 0, 1))


def idle_overlap(problem: Problem, qubit: int, steps: int) -> float:
    """The worst-case fidelity of a state that starts, waits and ends on ``qubit``."""
    moved = problem.variant(data_qubit=qubit)
    return overlap(moved, decode(moved, idle_controller(moved), steps, search=False))


def holding(problem: Problem, program: Program) -> Holding:
    """Look at evenly spaced times whether one qubit alone holds what is left of the state."""
    ends = np.cumsum([problem.step_duration(step) for step in range(program.steps)])
    moments = np.searchsorted(ends, ends[-1] * (np.arange(_MOMENTS) + 0.5) / _MOMENTS)
    steps, weights = np.unique(moments + 1, return_counts=True)

    def job(engine: Engine) -> np.ndarray:
        votes = np.zeros(problem.num_qubits + 1)
        for weight, maps in zip(weights, _maps_after(engine, program, steps.tolist()), strict=True):
            alone = _single_qubit_information(engine, maps)
            whole = engine.recoverable_information(maps).sum()
            # Once nothing is left, it is nowhere, and that moment says nothing.
            if whole > 1e-9:
                votes[alone.argmax() if alone.max() > whole / 2 else -1] += weight
        return votes

    votes = on_exact_engine(problem, job)
    feedback = _listens(program.controller)
    if votes[-1] > votes[:-1].sum():
        return Holding(None, feedback)
    return Holding(int(votes[:-1].argmax()) if votes.any() else problem.data_qubit, feedback)


def _maps_after(engine: Engine, program: Program, steps: Sequence[int]) -> Iterator[Maps]:
    """The maps after each of the ascending numbers of ``steps``, decoding included."""
    transfer, origins, _ = unfold(engine, program.controller)
    handover = program.steps - program.ending_steps
    vectors, done, is_long = transfer.start(), 0, transfer.is_long(handover)
    for step in [*(step for step in steps if step < handover), handover]:
        vectors, done = transfer.run(step) if is_long else transfer.run(step - done, vectors), step
        if step in steps:
            yield occupied(transfer, vectors)[1]
    transfer, _, vectors = hand_over(program, transfer, origins, vectors)
    for step in (step for step in steps if step > handover):
        vectors, done = transfer.run(step - done, vectors), step
        yield occupied(transfer, vectors)[1]


def _single_qubit_information(engine: Engine, maps: Maps) -> np.ndarray:
    """(qubits,) R_Q of each qubit alone: the least singular value of its Bloch matrix."""
    strings, values = engine.pauli_expansion(maps)
    matrices = np.array(
        [
            [(values * (strings == pauli << 2 * qubit)).sum(axis=1)[:, 1:] for pauli in (1, 2, 3)]
            for qubit in range(engine.problem.num_qubits)
        ]
    )
    return np.linalg.svd(matrices.swapaxes(1, 2), compute_uv=False)[..., -1].sum(axis=1)


def _listens(controller: Controller) -> bool:
    """Whether some outcome changes what happens next."""
    tables = (controller.successors, controller.paulis, controller.angles)
    exists = controller.successors != NO_EDGE
    return any(((table != table[:, :1]) & exists).any() for table in tables)


def error_sources(problem: Problem) -> list[str]:
    """The names of the kinds of error that the problem has."""
    found = list(dict.fromkeys(_kind(problem, term) for term in problem.noise.terms))
    found += [CHANNEL] * bool(problem.noise.step_channels)
    found += [SLOW] * bool(problem.noise.hidden)
    errors = (action.error_channel for action in problem.actions)
    found += [GATES] * any(error is not None and not error.is_identity for error in errors)
    found += [PULSES] * bool(problem.pulse_error.any())
    return found + [READOUT] * bool(problem.readout_error.any())


def without(problem: Problem, source: str, qubits: Collection[int]) -> Problem:
    """The problem, less every error of one kind that touches ``qubits``."""
    noise, spared = problem.noise, ~np.isin(np.arange(problem.num_qubits), list(qubits))

    def stays(kind: str, part: Collection[int]) -> bool:
        return kind != source or bool(spared[list(part)].all())

    if source == GATES:
        actions = [a if stays(GATES, a.qubits) else a.with_error(None) for a in problem.actions]
        return problem.variant(actions=actions)
    if source == READOUT:
        return problem.variant(readout_error=problem.readout_error * spared[:, None])
    if source == PULSES:
        return problem.variant(pulse_error=problem.pulse_error * spared)
    if source == SLOW:
        return problem.variant(noise=noise.with_hidden(_detuning_only(noise.hidden, spared)))
    terms = [term for term in noise.terms if stays(_kind(problem, term), term.qubits)]
    channels = [channel for channel in noise.step_channels if stays(CHANNEL, channel.qubits)]
    return problem.variant(noise=Noise.from_parts(noise.num_qubits, terms, channels, noise.hidden))


def _detuning_only(hidden: Sequence[HiddenVariable], mask: np.ndarray) -> list[HiddenVariable]:
    """The variables as they act on the qubits of ``mask``; those that then do nothing are gone."""
    masked = (replace(variable, detunings=variable.detunings * mask) for variable in hidden)
    return [variable for variable in masked if variable.qubits]


def _kind(problem: Problem, term: Term) -> str:
    if not term.is_jump:
        return "static ZZ" if problem.device else "the Hamiltonian"
    if "diagonal" in term.families:
        return "dephasing"
    if len(term.qubits) > 1:
        return "correlated noise"
    (up, lower), (raise_, down) = term.matrix
    if up == down == 0 and not (lower and raise_):
        return "relaxation (T1)" if lower else "heating"
    return "bit flips" if "pauli" in term.families else "other noise"
