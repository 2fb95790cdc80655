"""Why a program scores as it does: where it keeps the state, and which error costs the most."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...problem.actions import Action
from ...problem.devices.scheduled import Scheduled
from ...problem.layers import Layer, together
from ...problem.lindblad import Term
from ...problem.noise import Noise
from ...problem.problem import Problem
from ...problem.slow.variables import HiddenVariable
from ...simulation import bloch
from ...simulation.engine import Engine, Maps
from ..controller import NO_EDGE, Controller, Program, idle_controller
from ..recovery.endings import recover
from ..scoring.exact import channel, on_exact_engine
from ..scoring.transfer_map import hand_over, occupied, unfold_steps

GATES, READOUT, CHANNEL = "gate error", "readout error", "the noise channel"
SLOW, PULSES = "slow noise", "pulse error"
# Moments of the run at which to look where the state is.
_MOMENTS = 15


class Holding(NamedTuple):
    """Where the state spends most of the run: on ``qubit``, or if None spread over several.

    ``feedback`` says whether outcomes matter before the recovery.
    """

    qubit: int | None
    feedback: bool


def overlap(problem: Problem, program: Program) -> float:
    """The worst-case fidelity of the runs that the program keeps."""
    return float(np.clip(bloch.worst_fidelity(channel(problem, program)), 0, 1))


def idle_overlap(problem: Problem, qubit: int, steps: int) -> float:
    """The worst-case fidelity of a state that starts, waits and ends on ``qubit``."""
    moved = problem.base.variant(data_qubit=qubit)
    return overlap(moved, recover(moved, idle_controller(moved), steps, search=False))


def holding(problem: Problem, program: Program) -> Holding:
    """Look at evenly spaced times whether one qubit alone holds what is left of the state."""
    problem = problem.with_actions(program.extra)
    ends = np.cumsum(step_times(problem, program))
    moments = np.searchsorted(ends, ends[-1] * (np.arange(_MOMENTS) + 0.5) / _MOMENTS)
    steps, weights = np.unique(moments + 1, return_counts=True)

    def job(engine: Engine) -> np.ndarray:
        votes = np.zeros(len(problem.dims) + 1)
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


def quiet_actions(program: Program) -> list[int]:
    """The action of each step, while every outcome is 0."""
    tables, state, taken = program.controller.expanded(), 0, []
    for step in range(program.steps):
        if step == program.handover:
            tables, state = program.ending, max(program.entry[state], 0)
        taken.append(int(tables.actions[state]))
        state = tables.successors[state, 0]
    return taken


def step_times(problem: Problem, program: Program) -> list[float]:
    """How long each step lasts. A device's scheduled steps have lengths of their own."""
    taken = enumerate(problem.actions[action] for action in quiet_actions(program))
    return [a.seconds if isinstance(a, Scheduled) else problem.step_duration(k) for k, a in taken]


def _maps_after(engine: Engine, program: Program, steps: Sequence[int]) -> Iterator[Maps]:
    """The maps after each of the ascending numbers of ``steps``, recovery included."""
    transfer, origins = unfold_steps(engine, program.controller)
    early = [step for step in steps if step <= program.handover]
    *before, (states, maps) = transfer.snapshots([*early, program.handover])
    yield from (held for _, held in before)
    ending, _, vectors = hand_over(engine, program, origins[states], maps)
    for step in (step for step in steps if step > program.handover):
        yield occupied(ending, ending.run(step - program.handover, vectors))[1]


def _single_qubit_information(engine: Engine, maps: Maps) -> np.ndarray:
    """(qubits,) R_Q of each qubit alone: the least singular value of its Bloch matrix."""
    strings, values = engine.pauli_expansion(maps)
    matrices = np.array(
        [
            [(values * (strings == pauli << 2 * qubit)).sum(axis=1)[:, 1:] for pauli in (1, 2, 3)]
            for qubit in range(len(engine.problem.dims))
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
    found += [GATES] * any(map(_is_faulty, problem.actions))
    found += [PULSES] * bool(problem.pulse_error.any())
    return found + [READOUT] * bool(problem.readout_error.any())


def without(problem: Problem, source: str, qubits: Collection[int]) -> Problem:
    """The problem, less every error of one kind that touches the qubits or subsystems ``qubits``.

    It must already have the extra actions of the program that is to be scored on it.
    """
    noise, spared = problem.noise, ~np.isin(np.arange(len(problem.dims)), list(qubits))

    def stays(kind: str, part: Collection[int]) -> bool:
        return kind != source or bool(spared[_subsystems(problem, part)].all())

    if source == GATES:
        return problem.variant(actions=[_mended(action, spared) for action in problem.actions])
    if source == READOUT:
        return problem.variant(readout_error=problem.readout_error * spared[:, None])
    if source == PULSES:
        return problem.variant(pulse_error=problem.pulse_error * spared)
    if source == SLOW:
        return problem.variant(noise=noise.with_hidden(_detuning_only(noise.hidden, spared)))
    terms = [term for term in noise.terms if stays(_kind(problem, term), term.qubits)]
    channels = [each for each in noise.step_channels if stays(CHANNEL, each.qubits)]
    rest = Noise.from_parts(noise.num_qubits, terms, channels, noise.hidden, dims=noise.dims)
    return problem.variant(noise=rest)


def _is_faulty(action: Action) -> bool:
    if isinstance(action, Scheduled):
        return any(action.chances or ())
    return any(not error.is_identity for error in action.errors)


def _mended(action: Action, spared: np.ndarray) -> Action:
    """The action without the errors of its gates, but for those on ``spared`` qubits alone."""
    if isinstance(action, Layer):
        return together(*(_mended(part, spared) for part in action.parts))
    if isinstance(action, Scheduled) and action.chances:
        stays = [spared[list(qubits)].all() for _, qubits in action.operations]
        chances = np.where(stays, action.chances, 0.0).tolist()
        return Scheduled(action, action.seconds, action.starts, chances)
    return action if spared[list(action.qubits)].all() else action.with_error(None)


def _subsystems(problem: Problem, qubits: Collection[int]) -> list[int]:
    """Those whose levels are held by any of ``qubits``."""
    return [k for k, register in enumerate(problem.registers) if set(register) & set(qubits)]


def _detuning_only(hidden: Sequence[HiddenVariable], mask: np.ndarray) -> list[HiddenVariable]:
    """The variables as they act on the qubits of ``mask``; those that then do nothing are gone."""
    masked = (replace(variable, detunings=variable.detunings * mask) for variable in hidden)
    return [variable for variable in masked if variable.qubits]


def _kind(problem: Problem, term: Term) -> str:
    if not term.is_jump:
        return "static ZZ" if problem.device else "the Hamiltonian"
    if "diagonal" in term.families:
        return "dephasing"
    if len(_subsystems(problem, term.qubits)) > 1:
        return "correlated noise"
    matrix = term.to_qobj(problem.dims).full() if problem.has_levels else term.matrix
    if not np.tril(matrix).any():
        return "relaxation (T1)"
    if not np.triu(matrix).any():
        return "heating"
    return "bit flips" if "pauli" in term.families else "other noise"
