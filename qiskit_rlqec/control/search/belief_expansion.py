"""Candidate states for a controller: walk on from some edges, then plan the way back."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...simulation.engine import Maps
from ..controller import NO_EDGE, Controller, concatenate
from .alpha_vectors import AlphaVectors, distinct_steps, evaluate, rows_of
from .policy_evaluation import PolicyEvaluation

# A round takes one of these shapes: the edges to start from, the most maps at one depth, and
# the depth. Most gains are near, but a changed measurement needs a new future for each outcome.
_SHAPES = [(64, 64, 5), (16, 32, 12), (4, 20, 24)]
# The chance of a random action in a detour's first step, and in its later ones.
_RANDOM_ACTIONS = 0.7, 0.05

# Proposes an action for each map.
Adviser = Callable[[Maps], np.ndarray]


class Candidates(NamedTuple):
    """A controller's states followed by any new ones, with their values."""

    controller: Controller
    values: Maps


def with_detours(
    now: PolicyEvaluation, allowed: np.ndarray, adviser: Adviser | None, rng: np.random.Generator
) -> Candidates:
    """The controller, and the best plan for each map on the detours, the last steps first."""
    engine = now.transfer.engine
    plans = Candidates(now.transfer.controller, now.values)
    for maps in reversed(_walk(now, allowed, adviser, rng)):
        ahead = AlphaVectors(
            engine, Maps(plans.values.sectors, plans.values.vectors * now.discount)
        )
        steps, values = ahead.backup(maps, allowed[maps.slots])
        rows = np.flatnonzero(np.isfinite(values))
        rows = rows[distinct_steps(maps.sectors[rows], rows_of(steps, rows))[0]]
        if not len(rows):
            continue
        maps, steps = maps[rows], rows_of(steps, rows)
        forms = ahead.compose(maps.sectors, steps).vectors + now.reward(maps)
        # A plan that an existing one matches would only be a second copy of it.
        gains = (
            evaluate(forms, maps.vectors) - AlphaVectors(engine, plans.values).match(maps).values
        )
        rows = np.flatnonzero(gains > 1e-4 * now.loss / now.steps)
        plans = Candidates(
            concatenate([plans.controller, rows_of(steps, rows)]),
            Maps.join([plans.values, Maps(maps.sectors, forms)[rows]]),
        )
    return plans


def _walk(
    now: PolicyEvaluation, allowed: np.ndarray, adviser: Adviser | None, rng: np.random.Generator
) -> list[Maps]:
    """For each depth, the normalised maps that the detours have reached."""
    engine = now.transfer.engine
    weights = np.maximum(engine.probabilities(now.corrected), 0)
    weights *= ~engine.is_lost(now.corrected.sectors) & (weights > 1e-14)
    # Rare edges lead to the riskiest maps, so they are picked more often than they are taken.
    keys = weights**0.4 / rng.exponential(size=len(weights))
    roots, width, length = _SHAPES[rng.integers(len(_SHAPES))]
    edges = np.argsort(-keys)[: min(roots, np.count_nonzero(weights))]
    levels = [now.corrected[edges].scaled(1 / weights[edges])]
    edges = np.resize(edges, max(len(edges), min(width // 2, 3 * len(edges))))
    maps, weights = now.corrected[edges].scaled(1 / weights[edges]), np.ones(len(edges))
    for depth in range(length - 1):
        options = allowed[maps.slots]
        actions = (options * (1 + rng.random(options.shape))).argmax(axis=1)
        guided = rng.random(len(maps)) > _RANDOM_ACTIONS[depth > 0]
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
    states = now.library.match(maps).plans
    return np.where(states == NO_EDGE, NO_EDGE, now.transfer.controller.actions[states])
