"""Why a program scores as it does: where it keeps the state, and which error costs the most."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ..problem.lindblad import Term
from ..problem.noise import Noise
from ..problem.problem import Problem
from ..simulation import bloch
from ..simulation.engine import Engine, Maps
from .controller import NO_EDGE, Controller, Program, idle_controller
from .decoding import decode
from .flow import occupied, unfold
from .scoring import bloch_map, on_exact_engine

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
    moved = copy.copy(problem)
    moved.data_qubit = qubit
    return overlap(moved, decode(moved, idle_controller(moved), steps, search=False))


def holding(problem: Problem, program: Program) -> Holding:
    """Look at evenly spaced times whether one qubit alone holds what is left of the state."""
    ends = np.cumsum([problem._duration(step) for step in range(program.steps)])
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
    flow, origins, _ = unfold(engine, program.controller)
    vectors = flow.start()
    for _ in range(program.steps - program.ending_steps):
        vectors = flow.forward(vectors)
        yield occupied(flow, vectors)[1]
    states, maps = occupied(flow, vectors)
    flow, _, roots = unfold(engine, program.ending, program.entry[origins[states]], maps.sectors)
    vectors = np.zeros((len(flow.sectors), engine.size, 4))
    np.add.at(vectors, roots, maps.vectors)
    for _ in range(program.ending_steps):
        vectors = flow.forward(vectors)
        yield occupied(flow, vectors)[1]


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
    found = list(dict.fromkeys(_kind(term) for term in problem.noise._terms))
    found += [CHANNEL] * bool(problem.noise._fixed)
    errors = (action._error for action in problem.actions)
    found += [GATES] * any(error is not None and not error.is_identity for error in errors)
    return found + [READOUT] * bool(problem.readout_error.any())


def without(problem: Problem, source: str, qubits: Collection[int]) -> Problem:
    """The problem, less every error of one kind that touches ``qubits``."""

    def touches(part: Collection[int]) -> bool:
        return not set(part).isdisjoint(qubits)

    other, noise = copy.copy(problem), problem.noise
    if source == GATES:
        other.actions = tuple(map(copy.copy, problem.actions))
        for action in other.actions:
            if touches(action.qubits):
                action._error = None
    elif source == READOUT:
        other.readout_error = problem.readout_error.copy()
        other.readout_error[list(qubits)] = 0
    else:
        other.noise = Noise._from_parts(
            noise.num_qubits,
            [term for term in noise._terms if _kind(term) != source or not touches(term.qubits)],
            [channel for channel in noise._fixed if not touches(channel.qubits)],
        )
        durations = [problem._duration(slot) for slot in range(len(problem.slots))]
        channels = {duration: other.noise._channels(duration) for duration in set(durations)}
        other._slot_noise = tuple(channels[duration] for duration in durations)
    return other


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
