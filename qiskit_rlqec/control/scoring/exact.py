"""Exact scores of a controller: no sampling, and time linear in the steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ...problem.limits import MAX_DENSE_QUBITS
from ...problem.problem import Problem
from ...simulation import bloch
from ...simulation.choice import exact_engine
from ...simulation.dense.engine import DenseEngine
from ...simulation.engine import Engine, Maps
from ..controller import Controller, Program, idle_controller
from .transfer_map import NeedsDenseEngine, hand_over, occupied, unfold, unfold_steps

T = TypeVar("T")
# A loss below this is rounding.
NO_LOSS = 1e-13
_FEWEST_POINTS, _MOST_POINTS = 8, 400
_CURVE_NUMBERS, _SEARCH_FACTOR = 2**22, 4


@dataclass(frozen=True)
class Score:
    """How well a strategy keeps the state, computed exactly.

    Attributes:
        recoverable_information: The paper's R_Q after all the steps, with no decoding: the sum
            over the states of ``policy.controller`` of R_Q of each one's unnormalised map.
        overlap: The paper's O_Q: the worst-case fidelity of the exported circuit, decoding
            included.
        lifetime_gain: ln R_Q(idle) / ln R_Q, the paper's T_eff / T_single. It is 1 if neither
            loses anything, and infinite if only idling does.
        average_fidelity: The circuit's fidelity for a uniformly random input.
        acceptance: The least chance, over the inputs, that a run is kept. Both fidelities are
            those of the kept runs, and NaN if there are none. R_Q and the gain count every run.
    """

    recoverable_information: float
    overlap: float
    lifetime_gain: float
    average_fidelity: float = math.nan
    acceptance: float = 1.0


def on_exact_engine(problem: Problem, job: Callable[[Engine], T]) -> T:
    """Run ``job`` on the fastest exact engine that can follow it."""
    try:
        return job(exact_engine(problem))
    except NeedsDenseEngine:
        if problem.num_qubits > MAX_DENSE_QUBITS:
            raise ValueError(
                "the controller can measure the stored state itself, turns it by RZ, or holds "
                "different codes in one state. Following that needs the dense engine, whose limit "
                f"is {MAX_DENSE_QUBITS} qubits; the problem has {problem.num_qubits}"
            ) from None
        return job(DenseEngine(problem))


def score(problem: Problem, program: Program) -> Score:
    """Score a program over its own number of steps."""

    def job(engine: Engine) -> tuple[float, np.ndarray]:
        transfer, origins = unfold_steps(engine, program.controller)
        (entering, handed), (states, maps) = transfer.snapshots([program.handover, program.steps])
        channels = _final_channels(engine, program, origins[entering], handed)
        return _information(engine, origins[states], maps), _kept(program, channels)

    information, kept = on_exact_engine(problem.with_actions(program.extra), job)
    idle = recoverable_information(problem, idle_controller(problem), program.steps)
    overlap, average = np.clip([bloch.worst_fidelity(kept), bloch.average_fidelity(kept)], 0, 1)
    gain = lifetime_gain(information, idle)
    return Score(information, float(overlap), gain, float(average), bloch.acceptance(kept))


def lifetime_gain(information: float, idle_information: float) -> float:
    """ln R_Q(idle) / ln R_Q."""
    loss, idle_loss = (
        -math.log(value) if value > 0 else math.inf for value in (information, idle_information)
    )
    if loss == idle_loss or max(loss, idle_loss) < NO_LOSS:
        return 1.0
    return idle_loss / loss if loss >= NO_LOSS else math.inf


def recoverable_information(
    problem: Problem, controller: Controller, steps: int | None = None
) -> float:
    """R_Q after ``steps`` steps, by default the problem's."""

    def job(engine: Engine) -> float:
        transfer, origins = unfold_steps(engine, controller)
        states, maps = transfer.at(problem.steps if steps is None else steps)
        return _information(engine, origins[states], maps)

    return on_exact_engine(problem.with_actions(controller.extra), job)


def information_curve(problem: Problem, controller: Controller) -> tuple[np.ndarray, np.ndarray]:
    """Some steps, from 0 to the last, and R_Q after each."""

    def job(engine: Engine) -> tuple[np.ndarray, np.ndarray]:
        transfer, origins = unfold_steps(engine, controller)
        # Each point takes a norm in every state, which on the dense engine is a search.
        numbers = (engine.size * _SEARCH_FACTOR**engine.is_universal) * len(origins)
        points = int(np.clip(_CURVE_NUMBERS // numbers, _FEWEST_POINTS, _MOST_POINTS))
        steps = np.unique(np.linspace(0, problem.steps, points + 1).round().astype(int))
        found = transfer.snapshots(steps.tolist())
        return steps, np.array([_information(engine, origins[s], maps) for s, maps in found])

    return on_exact_engine(problem.with_actions(controller.extra), job)


def edge_visits(problem: Problem, controller: Controller) -> np.ndarray:
    """(states, outcomes) how often each edge is begun, on average, in the problem's steps."""

    def job(engine: Engine) -> np.ndarray:
        transfer, origins, _ = unfold(engine, controller)
        visits = np.zeros(controller.successors.shape)
        np.add.at(visits, origins, transfer.chances(transfer.occupation(problem.steps - 1)))
        return visits

    return on_exact_engine(problem.with_actions(controller.extra), job)


def final_channels(problem: Problem, program: Program) -> np.ndarray:
    """(ending states, outcomes of the herald, 4, 4) what the runs that end so do to the input.

    These are Pauli transfer matrices, after the last rotation, whether the runs are kept or not.
    """

    def job(engine: Engine) -> np.ndarray:
        transfer, origins = unfold_steps(engine, program.controller)
        states, maps = transfer.at(program.handover)
        return _final_channels(engine, program, origins[states], maps)

    return on_exact_engine(problem.with_actions(program.extra), job)


def _final_channels(engine: Engine, program: Program, states: np.ndarray, maps: Maps) -> np.ndarray:
    """From the controller's expanded ``states`` and their maps at the hand-over."""
    ending, origins, vectors = hand_over(engine, program, states, maps)
    states, maps = occupied(ending, ending.run(program.ending_steps, vectors))
    found = engine.channels(maps, program.herald)
    rotations = bloch.to_rotations(program.rotations[origins[states]])
    found[:, :, 1:] = rotations[:, None] @ found[:, :, 1:]
    channels = np.zeros((program.ending.num_states, *found.shape[1:]))
    np.add.at(channels, origins[states], found)
    return channels


def channel(problem: Problem, program: Program) -> np.ndarray:
    """(4, 4) the Pauli transfer matrix of the runs that are kept; row 0 is their chance."""
    return _kept(program, final_channels(problem, program))


def _kept(program: Program, channels: np.ndarray) -> np.ndarray:
    if program.kept is not None:
        return np.asarray(channels[program.kept].sum(axis=0))
    return np.vstack([np.eye(4)[0], channels.sum(axis=(0, 1))[1:]])


def bloch_map(problem: Problem, program: Program) -> np.ndarray:
    """(3, 4) what a program that keeps every run does to the Bloch vector: [offset | matrix]."""
    if program.may_discard:
        raise ValueError("a program that may discard has no Bloch map, but a channel")
    return channel(problem, program)[1:]


def _information(engine: Engine, states: np.ndarray, maps: Maps) -> float:
    if len(set(states.tolist())) < len(states):
        # One state holds maps of different sectors, whose sum is no stabiliser mixture.
        raise NeedsDenseEngine
    return min(float(engine.recoverable_information(maps).sum()), 1.0)
