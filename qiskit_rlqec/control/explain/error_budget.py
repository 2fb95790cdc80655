"""Why a program scores as it does: where it keeps the state, and which error costs the most."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ...problem.lindblad import Term
from ...problem.noise import Noise
from ...problem.problem import Problem
from ...simulation import bloch
from ...simulation.engine import Engine, Maps
from ..controller import NO_EDGE, Controller, Program, idle_controller
from ..decoding.endings import decode
from ..scoring.exact import bloch_map, on_exact_engine
from ..scoring.transfer_map import hand_over, occupied, unfold

GATES, READOUT, CHANNEL = "gate error", "readout error", "the noise channel"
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
    weights = np.bincount(moments, minlength=program.steps)

    def job(engine: Engine) -> np.ndarray:
        votes = np.zeros(problem.num_qubits + 1)
        for step, maps in enumerate(_history(engine, program)):
            if weights[step]:
                alone = _single_qubit_information(engine, maps)
                whole = engine.recoverable_information(maps).sum()
                # Once nothing is left, it is nowhere, and that moment says nothing.
                if whole > 1e-9:
                    votes[alone.argmax() if alone.max() > whole / 2 else -1] += weights[step]
        return votes

    votes = on_exact_engine(problem, job)
    feedback = _listens(program.controller)
    if votes[-1] > votes[:-1].sum():
        return Holding(None, feedback)
    return Holding(int(votes[:-1].argmax()) if votes.any() else problem.data_qubit, feedback)


def _history(engine: Engine, program: Program) -> Iterator[Maps]:
    """The maps after each step, decoding included."""
    transfer, origins, _ = unfold(engine, program.controller)
    vectors = transfer.start()
    for _ in range(program.steps - program.ending_steps):
        vectors = transfer.forward(vectors)
        yield occupied(transfer, vectors)[1]
    transfer, _, vectors = hand_over(program, transfer, origins, vectors)
    for _ in range(program.ending_steps):
        vectors = transfer.forward(vectors)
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
    found = list(dict.fromkeys(_kind(term) for term in problem.noise.terms))
    found += [CHANNEL] * bool(problem.noise.step_channels)
    errors = (action.error_channel for action in problem.actions)
    found += [GATES] * any(error is not None and not error.is_identity for error in errors)
    return found + [READOUT] * bool(problem.readout_error.any())


def without(problem: Problem, source: str, qubits: Collection[int]) -> Problem:
    """The problem, less every error of one kind that touches ``qubits``."""

    def touches(part: Collection[int]) -> bool:
        return not set(part).isdisjoint(qubits)

    if source == GATES:
        actions = [copy.copy(action) for action in problem.actions]
        for action in actions:
            if touches(action.qubits):
                action.error_channel = None
        return problem.variant(actions=actions)
    if source == READOUT:
        readout_error = problem.readout_error.copy()
        readout_error[list(qubits)] = 0
        return problem.variant(readout_error=readout_error)
    noise = problem.noise
    terms = [term for term in noise.terms if _kind(term) != source or not touches(term.qubits)]
    channels = [channel for channel in noise.step_channels if not touches(channel.qubits)]
    return problem.variant(noise=Noise.from_parts(noise.num_qubits, terms, channels))


def _kind(term: Term) -> str:
    if not term.is_jump:
        return "the Hamiltonian"
    if "diagonal" in term.families:
        return "dephasing"
    if len(term.qubits) > 1:
        return "correlated noise"
    (up, lower), (raise_, down) = term.matrix
    if up == down == 0 and not (lower and raise_):
        return "relaxation (T1)" if lower else "heating"
    return "bit flips" if "pauli" in term.families else "other noise"
