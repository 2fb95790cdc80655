"""The agents that a policy holds, and the lessons that a student draws from one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...control.agents import Agent
from ...control.scoring.sampled import corrected
from ...simulation.engine import Engine, draw, pick
from ...simulation.environments.observations import NO_ACTION

if TYPE_CHECKING:
    from ..natural_gradient.state_aware import StateAwareAgent

# Each episode draws outcomes in proportion to p^x, with x from this to 1: what there is to learn
# lies behind rare outcomes, and the right answer to a history does not depend on its chance.
_LEAST_EXPONENT = 0.55
_BATCH_NUMBERS = 2**23


class Lessons(NamedTuple):
    """Episodes of a teacher. Row t is what came before step t; there is one more for the end.

    Attributes:
        actions: (steps + 1, episodes) the last action, or -1.
        outcomes: (steps + 1, episodes) its outcome.
        paulis: (steps + 1, episodes) the correction that followed.
        policies: (steps + 1, episodes, actions) the chance of each next action; zero at the end.
        valid: (steps + 1, episodes) False once the engine has stopped following the episode.
    """

    actions: np.ndarray
    outcomes: np.ndarray
    paulis: np.ndarray
    policies: np.ndarray
    valid: np.ndarray


def network_agent(engine: Engine, weights: Mapping[str, np.ndarray]) -> StateAwareAgent:
    """The state-aware network in a policy's weights. This imports torch."""
    if "network/0.weight" not in weights:
        raise ValueError(
            "this policy has no state-aware network; "
            'train one with train_policy(problem, method="natural-gradient")'
        )
    import torch

    from ..natural_gradient.state_aware import StateAwareAgent

    return StateAwareAgent.from_weights(engine, weights, torch.device("cpu"))


def give_lessons(
    engine: Engine, teacher: Agent, count: int, rng: np.random.Generator, *, greedy: bool
) -> Lessons:
    """Play ``count`` episodes, as many at a time as keeps their maps and inputs small."""
    most = _BATCH_NUMBERS // (4 * engine.size + 48 * 2**engine.problem.num_qubits)
    sizes = [min(most, count - start) for start in range(0, count, most)]
    parts = [_play(engine, teacher, size, rng, greedy) for size in sizes]
    return Lessons(*(np.concatenate(tables, axis=1) for tables in zip(*parts, strict=True)))


def _play(
    engine: Engine, teacher: Agent, count: int, rng: np.random.Generator, greedy: bool
) -> Lessons:
    shape = (engine.problem.steps + 1, count)
    lessons = Lessons(
        np.full(shape, NO_ACTION),
        np.zeros(shape, dtype=np.int64),
        np.zeros(shape, dtype=np.int64),
        np.zeros((*shape, len(engine.problem.actions)), dtype=np.float32),
        np.ones(shape, dtype=bool),
    )
    maps, memory = engine.start(count), teacher.start().repeat(count, axis=0)
    exponents = rng.uniform(_LEAST_EXPONENT, 1, count)
    for step in range(engine.problem.steps):
        policy = teacher.decide(step, memory, maps)
        if greedy:
            policy = np.arange(policy.shape[1]) == policy.argmax(axis=1)[:, None]
        actions = draw(policy, rng.random(count))
        after, choices, outcomes = engine.branch(maps, actions)
        chances = engine.probabilities(after)
        tilted = np.where(chances > 1e-14, chances, 0) ** exponents[choices]
        rows = pick(tilted, choices, outcomes, rng.random(count))
        maps, outcomes = after[rows].scaled(1 / chances[rows]), outcomes[rows]
        memory, paulis, angles = teacher.react(step, memory, actions, outcomes, maps)
        maps = corrected(engine, maps, paulis, angles)
        lessons.policies[step], lessons.valid[step + 1] = policy, ~engine.is_lost(maps.sectors)
        lessons.actions[step + 1], lessons.outcomes[step + 1] = actions, outcomes
        lessons.paulis[step + 1] = paulis
    return lessons
