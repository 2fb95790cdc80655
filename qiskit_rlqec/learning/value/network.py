"""Fitted value iteration: a network that predicts the information still to be lost.

The model is known, so nothing is sampled that can be summed. The target for a belief is the right
side of the Bellman equation (see ``value_iteration``), and the policy is that same look-ahead.
Walkers, which follow the policy with noise, only decide at which beliefs the network is fitted.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...control.search.settings import SETTINGS
from ...simulation.engine import Branches, Engine, Maps, pick
from ...simulation.environments.rewards import idle_decay
from .features import features_for
from .perceptron import Perceptron

_TEMPERATURES = np.geomspace(*SETTINGS.temperatures, SETTINGS.walkers)[:, None]
# Beliefs that pass through the network together; more would fall out of the processor's cache.
_CHUNK = 768


class _LookAhead(NamedTuple):
    costs: np.ndarray  # (maps, actions) discounted cost to go; infinite where not allowed
    safe: np.ndarray  # (maps, actions) allowed, and not destroying the state
    choice_of: np.ndarray  # (maps, actions) positions in ``branches.choices``
    branches: Branches
    norms: np.ndarray


class ValueNetwork:
    """The network and its walkers, for one engine and table of allowed actions.

    Attributes:
        unit: The share of R_Q that the bare qubit loses in a step, in which costs are counted.
    """

    def __init__(
        self, engine: Engine, allowed: np.ndarray, rng: np.random.Generator, device: str = "cpu"
    ) -> None:
        self.engine, self.allowed, self.rng = engine, allowed, rng
        self.features = features_for(engine, allowed)
        self.unit = -math.expm1(-idle_decay(engine))
        self.log_cost = Perceptron(self.features.width, rng, device)
        self.walkers = engine.start(SETTINGS.walkers)
        self.discount = SETTINGS.discounts[0]

    def fit(self, rate: float) -> None:
        """One gradient step at ``rate`` times the full learning rate; then the walkers move."""
        ahead = self.look_ahead(self.walkers)
        targets = np.log(ahead.costs.min(axis=1))
        self.log_cost.fit(self.features(self.walkers), targets, rate * SETTINGS.learning_rate)
        self._walk(ahead)

    def costs(self, maps: Maps) -> np.ndarray:
        """(maps, actions) the share that each action is expected to lose, now and later."""
        maps = self.features.normalised(maps, self.engine.axis_norms(maps, self.features.axes))
        return self.look_ahead(maps).costs

    def actions(self, maps: Maps, temperature: float = 0.0) -> np.ndarray:
        """For each map, an action from the Boltzmann policy; the greedy one at temperature 0."""
        return self._draw(self.costs(maps), temperature)

    def look_ahead(self, maps: Maps) -> _LookAhead:
        """Each allowed action's loss, plus the discounted prediction summed over its outcomes."""
        engine, allowed = self.engine, self.allowed[maps.slots]
        parents, actions = np.nonzero(allowed)
        durations = engine.problem.durations[actions]
        branches = after, choices, _ = engine.branch(maps, actions, parents, durations)
        norms = engine.axis_norms(after, self.features.axes)
        shares = norms.mean(axis=1)
        alive, future = np.flatnonzero(shares > 0), np.zeros(len(after))
        for start in range(0, len(alive), _CHUNK):
            rows = alive[start : start + _CHUNK]
            logarithms = self.log_cost(self.features(after[rows], norms[rows]))
            # No future can lose more than everything.
            future[rows] = np.exp(np.minimum(logarithms, -np.log(self.unit)))
        loss = np.maximum((1 - np.bincount(choices, shares)) / self.unit, 0)
        survives = np.bincount(choices, norms.min(axis=1)) > 1e-9
        # The discount is that of an action of the mean length. A loss is spread over its action.
        lengths = durations / engine.problem.durations.mean()
        discounts = self.discount**lengths
        loss *= (1 - discounts) / (lengths * (1 - self.discount))
        total = loss + SETTINGS.smallest_cost + discounts * np.bincount(choices, shares * future)
        costs, safe = np.full(allowed.shape, np.inf), np.zeros_like(allowed)
        costs[allowed], safe[allowed] = np.where(survives, total, 2 / self.unit), survives
        choice_of = allowed.cumsum().reshape(allowed.shape) - 1
        return _LookAhead(costs, safe, choice_of, branches, norms)

    def state(self) -> dict[str, np.ndarray]:
        """The parameters, the optimiser's moments and the walkers."""
        walkers = {"sectors": self.walkers.sectors, "vectors": self.walkers.vectors}
        return self.log_cost.state() | walkers

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from ``state``."""
        for name in ("sectors", "vectors"):
            if state[name].shape != getattr(self.walkers, name).shape:
                raise ValueError(f"the walkers' {name} have another shape")
        self.log_cost.restore(state)
        self.walkers = Maps(state["sectors"].copy(), state["vectors"].copy())

    def _draw(self, costs: np.ndarray, temperature: float | np.ndarray) -> np.ndarray:
        """An action's chance falls by e when its log cost grows by ``temperature``."""
        return (np.log(costs) - temperature * self.rng.gumbel(size=costs.shape)).argmin(axis=1)

    def _walk(self, ahead: _LookAhead) -> None:
        rng, count = self.rng, len(self.walkers)
        random = (ahead.safe * (1 + rng.random(ahead.safe.shape)) - np.isinf(ahead.costs)).argmax(1)
        likely = self._draw(ahead.costs, _TEMPERATURES)
        actions = np.where(rng.random(count) < SETTINGS.random_actions, random, likely)
        after, choices, outcomes = ahead.branches
        chosen = np.zeros(len(choices), dtype=bool)
        chosen[ahead.choice_of[np.arange(count), actions]] = True
        rows = np.flatnonzero(chosen[choices])
        # Almost all the loss lies behind rare outcomes, so draw them more often than they occur.
        weights = np.sqrt(ahead.norms[rows].min(axis=1))
        walkers = np.cumsum(outcomes[rows] == 0) - 1
        rows = rows[pick(weights, walkers, outcomes[rows], rng.random(count))]
        self.walkers = self.features.normalised(after[rows], ahead.norms[rows])
        restart = (rng.random(count) < SETTINGS.restarts) | (ahead.norms[rows].min(axis=1) < 1e-14)
        start = self.engine.start()
        self.walkers.sectors[restart], self.walkers.vectors[restart] = start.sectors, start.vectors
