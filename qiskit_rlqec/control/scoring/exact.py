"""Exact scores of a controller: no sampling, and time linear in the steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ...problem.problem import Problem
from ...simulation import bloch
from ...simulation.choice import exact_engine
from ...simulation.dense.engine import DenseEngine
from ...simulation.engine import Engine, Maps
from ..controller import Controller, Program, idle_controller
from .transfer_map import NeedsDenseEngine, TransferMap, hand_over, occupied, unfold

T = TypeVar("T")
# A loss below this is rounding.
NO_LOSS = 1e-13
_MOST_POINTS = 400
# On the dense engine R_Q is a search of the Bloch sphere for each state, which limits the points.
_DENSE_NUMBERS = 2**20
# In a long run of a large controller, each point takes a pass over all its states.
_MANY_STATES, _LONG_POINTS = 200, 8


@dataclass(frozen=True)
class Score:
    """How well a strategy keeps the state, computed exactly.

    Attributes:
        recoverable_information: The paper's R_Q after all the steps, with no decoding: the sum
            over controller states of R_Q of each state's unnormalised map.
        overlap: The paper's O_Q: the worst-case fidelity of the exported circuit, decoding
            included.
        lifetime_gain: ln R_Q(idle) / ln R_Q, the paper's T_eff / T_single. It is 1 if neither
            loses anything, and infinite if only idling does.
    """

    recoverable_information: float
    overlap: float
    lifetime_gain: float


def on_exact_engine(problem: Problem, job: Callable[[Engine], T]) -> T:
    """Run ``job`` on the fastest exact engine that can follow it."""
    try:
        return job(exact_engine(problem))
    except NeedsDenseEngine:
        return job(DenseEngine(problem))


def score(problem: Problem, program: Program) -> Score:
    """Score a program over its own number of steps."""
    information = recoverable_information(problem, program.controller, program.steps)
    idle = recoverable_information(problem, idle_controller(problem), program.steps)
    overlap = bloch.worst_fidelity(bloch_map(problem, program))
    return Score(information, min(max(overlap, 0.0), 1.0), lifetime_gain(information, idle))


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
        transfer, origins, _ = unfold(engine, controller)
        return _information(
            transfer, origins, transfer.run(problem.steps if steps is None else steps)
        )

    return on_exact_engine(problem, job)


def information_curve(problem: Problem, controller: Controller) -> tuple[np.ndarray, np.ndarray]:
    """Some steps, from 0 to the last, and R_Q after each."""

    def job(engine: Engine) -> tuple[np.ndarray, np.ndarray]:
        transfer, origins, _ = unfold(engine, controller)
        points = _MOST_POINTS
        if engine.is_universal:
            points = int(np.clip(_DENSE_NUMBERS // (engine.size * len(origins)), 10, points))
        if is_long := transfer.is_long(problem.steps) and len(origins) > _MANY_STATES:
            points = _LONG_POINTS
        steps = np.unique(np.linspace(0, problem.steps, points + 1).round().astype(int))
        vectors, values = transfer.start(), []
        for step, gap in zip(steps, np.diff(steps, prepend=0), strict=True):
            vectors = transfer.run(step) if is_long else transfer.run(gap, vectors)
            values.append(_information(transfer, origins, vectors))
        return steps, np.array(values)

    return on_exact_engine(problem, job)


def edge_visits(problem: Problem, controller: Controller) -> np.ndarray:
    """(states, outcomes) how often each edge is taken, on average, in the problem's steps."""

    def job(engine: Engine) -> np.ndarray:
        transfer, origins, _ = unfold(engine, controller)
        total = transfer.occupation(problem.steps - 1)
        edges = Maps(transfer.step.sectors, transfer.step.apply(total, transfer.sources))
        visits = np.zeros(controller.successors.shape)
        np.add.at(
            visits, (origins[transfer.sources], transfer.outcomes), engine.probabilities(edges)
        )
        return visits

    return on_exact_engine(problem, job)


def bloch_map(problem: Problem, program: Program) -> np.ndarray:
    """(3, 4) what the whole program does to the data qubit's Bloch vector: [offset | matrix]."""

    def job(engine: Engine) -> np.ndarray:
        transfer, origins, _ = unfold(engine, program.controller)
        vectors = transfer.run(program.handover)
        transfer, origins, vectors = hand_over(program, transfer, origins, vectors)
        states, maps = occupied(transfer, transfer.run(program.ending_steps, vectors))
        rotations = bloch.to_rotations(program.rotations[origins[states]])
        return (rotations @ engine.bloch_maps(maps)).sum(axis=0)

    return on_exact_engine(problem, job)


def _information(transfer: TransferMap, origins: np.ndarray, vectors: np.ndarray) -> float:
    states, maps = occupied(transfer, vectors)
    if len(set(origins[states].tolist())) < len(states):
        # One state holds maps of different sectors, whose sum is no stabiliser mixture.
        raise NeedsDenseEngine
    return min(float(transfer.engine.recoverable_information(maps).sum()), 1.0)
