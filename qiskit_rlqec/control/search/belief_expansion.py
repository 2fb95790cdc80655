"""Belief expansion: propose new states for a controller.

A detour is a short random walk from the belief on one of the controller's edges. A point-based
backup at each belief of the walk, last step first, gives states that lead back into the controller.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...simulation.engine import Maps
from ..controller import NO_EDGE, Controller, concatenate
from .alpha_vectors import AlphaVectors, distinct_steps, evaluate, rows_of
from .policy_evaluation import PolicyEvaluation
from .settings import SETTINGS

# Proposes an action for each map.
Adviser = Callable[[Maps], np.ndarray]


class Candidates(NamedTuple):
    """A controller's states followed by any new ones, with their alpha vectors."""

    controller: Controller
    values: Maps


def with_detours(
    now: PolicyEvaluation, allowed: np.ndarray, adviser: Adviser | None, rng: np.random.Generator
) -> Candidates:
    """The controller, and the best new state for each belief on the detours, last steps first."""
    engine = now.transfer.engine
    candidates = Candidates(now.transfer.controller, now.values)
    for maps in reversed(_walk(now, allowed, adviser, rng)):
        ahead = AlphaVectors(
            engine, Maps(candidates.values.sectors, candidates.values.vectors * now.discount)
        )
        steps, values = ahead.backup(maps, allowed[maps.slots])
        rows = np.flatnonzero(np.isfinite(values))
        rows = rows[distinct_steps(maps.sectors[rows], rows_of(steps, rows))[0]]
        if not len(rows):
            continue
        maps, steps = maps[rows], rows_of(steps, rows)
        forms = ahead.compose(maps.sectors, steps).vectors + now.reward(maps)
        # A state that is no better than an existing one would only be a copy of it.
        gains = (
            evaluate(forms, maps.vectors)
            - AlphaVectors(engine, candidates.values).match(maps).values
        )
        rows = np.flatnonzero(gains > 1e-4 * now.loss / now.steps)
        candidates = Candidates(
            concatenate([candidates.controller, rows_of(steps, rows)]),
            Maps.join([candidates.values, Maps(maps.sectors, forms)[rows]]),
        )
    return candidates


def _walk(
    now: PolicyEvaluation, allowed: np.ndarray, adviser: Adviser | None, rng: np.random.Generator
) -> list[Maps]:
    """For each depth, the normalised beliefs that the detours have reached."""
    engine = now.transfer.engine
    weights = np.maximum(engine.probabilities(now.corrected), 0)
    weights *= ~engine.is_lost(now.corrected.sectors) & (weights > 1e-14)
    # Rare edges lead to the riskiest beliefs, so they are picked more often than they are taken.
    keys = weights**0.4 / rng.exponential(size=len(weights))
    roots, width, length = SETTINGS.detour_shapes[rng.integers(len(SETTINGS.detour_shapes))]
    edges = np.argsort(-keys)[: min(roots, np.count_nonzero(weights))]
    levels = [now.corrected[edges].scaled(1 / weights[edges])]
    edges = np.resize(edges, max(len(edges), min(width // 2, 3 * len(edges))))
    maps, weights = now.corrected[edges].scaled(1 / weights[edges]), np.ones(len(edges))
    for depth in range(length - 1):
        options = allowed[maps.slots]
        actions = (options * (1 + rng.random(options.shape))).argmax(axis=1)
        guided = rng.random(len(maps)) > SETTINGS.detour_randomness[depth > 0]
        if guided.any():
            advice = adviser(maps[guided]) if adviser else _own_advice(now, maps[guided])
            actions[guided] = np.where(advice == NO_EDGE, actions[guided], advice)
        after, choices, _ = engine.branch(maps, actions)
        chances = np.maximum(engine.probabilities(after), 0) * ~engine.is_lost(after.sectors)
        weights = weights[choices] * chances
        keys = weights / rng.exponential(size=len(weights))
        rows = np.argsort(-keys)[: min(width, np.count_nonzero(weights > 1e-3))]
        if not len(rows):
            break
        maps, weights = after[rows].scaled(1 / chances[rows]), weights[rows]
        maps = engine.correct(maps, *engine.frames(maps))
        levels.append(maps)
    return levels


def _own_advice(now: PolicyEvaluation, maps: Maps) -> np.ndarray:
    """What the best state for each map would do."""
    states = now.alpha_vectors.match(maps).plans
    return np.where(states == NO_EDGE, NO_EDGE, now.transfer.controller.actions[states])
