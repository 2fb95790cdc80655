"""Belief expansion: propose new states for a controller.

Short random walks start from the beliefs on some of the controller's edges. A point-based backup at
each belief of the walks, last step first, gives states that lead back into the controller.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...simulation.engine import Maps
from ..controller import NO_EDGE, Controller, concatenate
from ..scoring.evaluation import Evaluation
from .alpha_vectors import AlphaVectors, distinct_steps, evaluate
from .settings import SETTINGS, Grain

# (maps, actions) a guess at what each action would cost on each map. Only the order matters.
Adviser = Callable[[Maps], np.ndarray]


class Candidates(NamedTuple):
    """A controller's states followed by any new ones, with their alpha vectors."""

    controller: Controller
    values: Maps


class Expansion(NamedTuple):
    """How to look for new states.

    Attributes:
        allowed: (slots, actions) what they may do.
    """

    grain: Grain
    allowed: np.ndarray
    adviser: Adviser | None
    rng: np.random.Generator

    def candidates(self, now: Evaluation, own: AlphaVectors) -> Candidates:
        """The controller, and the best new state for each belief on the walks, last steps first."""
        controller, ahead, discounts = now.transfer.controller, own, now.discounts(now.durations)
        _, firsts, kinds = np.unique(now.durations, return_index=True, return_inverse=True)
        for maps, tried in reversed(self._walk(now, own)):
            # A reward depends on the action only through its duration.
            needed = np.zeros((len(maps), len(firsts)), dtype=bool)
            rows, actions = np.nonzero(tried)
            needed[rows, kinds[actions]] = True
            rows, durations = np.nonzero(needed)
            rewards = now.rewards(maps[rows], firsts[durations])
            places = (needed.cumsum().reshape(needed.shape) - 1)[:, kinds]
            earned = evaluate(rewards, maps.vectors[rows])[places]
            steps, values = ahead.backup(
                maps, tried, duration=now.durations, discounts=discounts, rewards=earned
            )
            # A state that is no better than an existing one would only be a copy of it.
            gains = values > ahead.match(maps).values + SETTINGS.least_backup * now.loss
            rows = np.flatnonzero(gains)
            rows = rows[distinct_steps(maps.sectors[rows], steps.select(rows))[0]]
            if len(rows):
                steps = steps.select(rows)
                forms = ahead.compose(maps.sectors[rows], steps).scaled(discounts[steps.actions])
                forms.vectors[:] += rewards[places[rows, steps.actions]]
                controller = concatenate([controller, steps])
                ahead = AlphaVectors(
                    now.engine, Maps.join([ahead.forms, forms]), reference=own.reference
                )
        return Candidates(controller, ahead.forms)

    def _walk(self, now: Evaluation, own: AlphaVectors) -> list[tuple[Maps, np.ndarray]]:
        """For each depth: the normalised beliefs reached, and the actions to back up at each."""
        engine, grain, rng = now.engine, self.grain, self.rng
        chances = np.maximum(engine.probabilities(now.corrected), 0)
        chances *= ~engine.is_lost(now.corrected.sectors) & (chances > 1e-14)
        # Rare edges lead to the riskiest beliefs, so they are picked more often than taken.
        keys = chances**SETTINGS.root_exponent / rng.exponential(size=len(chances))
        roots, width, length = grain.walks[rng.integers(len(grain.walks))]
        edges = np.argsort(-keys)[: min(roots, np.count_nonzero(chances))]
        # A few roots are each left in several ways, but backed up only once.
        distinct = len(edges)
        edges = np.resize(edges, max(len(edges), min(width // 2, 3 * len(edges))))
        maps, weights = now.corrected[edges].scaled(1 / chances[edges]), np.ones(len(edges))
        levels: list[tuple[Maps, np.ndarray]] = []
        while len(maps):
            actions, tried = self._actions(now, own, maps, first=not levels)
            kept = slice(None if levels else distinct)
            levels.append((maps[kept], tried[kept]))
            if len(levels) == length:
                break
            after, choices, _ = engine.branch(maps, actions, durations=now.durations[actions])
            chances = np.maximum(engine.probabilities(after), 0) * ~engine.is_lost(after.sectors)
            weights = weights[choices] * chances**grain.outcome_exponent
            keys = weights / rng.exponential(size=len(weights))
            rows = np.argsort(-keys)[: min(width, np.count_nonzero(weights > 1e-3))]
            maps, weights = after[rows].scaled(1 / chances[rows]), weights[rows]
            maps = engine.correct(maps, *engine.frames(maps))
        return levels

    def _actions(
        self, now: Evaluation, own: AlphaVectors, maps: Maps, *, first: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The action that each walk takes next, and a (maps, actions) table of those to back up."""
        grain, rng, everyone = self.grain, self.rng, np.arange(len(maps))
        tried, silent = self.allowed[maps.slots], now.engine.outcome_counts == 1
        draws = tried * (1 + rng.random(tried.shape))
        states, random = own.match(maps).plans, draws.argmax(axis=1)
        usual = np.where(states == NO_EDGE, random, now.transfer.controller.actions[states])
        costs = self.adviser(maps) if self.adviser else None
        advised = usual if costs is None else costs.argmin(axis=1)
        options = np.array([advised, usual, random, (draws * (1 + silent)).argmax(axis=1)])
        guides = np.searchsorted(np.cumsum(grain.guides[not first]), rng.random(len(maps)))
        if costs is not None and grain.shortlist:
            best, others = grain.shortlist
            lists = np.argsort(costs, axis=1)[:, :best], np.argsort(-draws, axis=1)[:, :others]
            tried = tried & silent
            tried[everyone[:, None], np.column_stack([usual, *lists])] = True
        return options[np.minimum(guides, 3), everyone], tried
