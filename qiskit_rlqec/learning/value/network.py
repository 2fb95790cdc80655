"""Fitted value iteration: a network that predicts the information still to be lost.

The model is known, so nothing is sampled that can be summed. The target for a map is the least,
over actions, of the step's loss plus the exact expectation of the network over the outcomes; the
policy is that same look-ahead. Walkers only decide where the network is fitted.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from ...control.search.settings import SETTINGS
from ...simulation.engine import Branches, Engine, Maps, pick
from .features import features_for

_TEMPERATURES = np.geomspace(*SETTINGS.temperatures, SETTINGS.walkers)[:, None]


class _LookAhead(NamedTuple):
    costs: np.ndarray  # (maps, actions) discounted cost to go; infinite where not allowed
    safe: np.ndarray  # (maps, actions) allowed, and not destroying the state
    choice_of: np.ndarray  # (maps, actions) positions in ``branches.choices``
    branches: Branches
    norms: np.ndarray


class ValueNetwork:
    """The network, its optimiser and its walkers, for one engine and table of allowed actions."""

    def __init__(
        self, engine: Engine, allowed: np.ndarray, rng: np.random.Generator, device: torch.device
    ) -> None:
        self.engine, self.allowed, self.rng, self.device = engine, allowed, rng, device
        self.features = features_for(engine, allowed)
        self.unit = _idle_loss(engine, self.features.axes)
        self.layers = _build_layers(self.features.width, rng).to(device)
        self.optimiser = torch.optim.Adam(
            self.layers.parameters(), betas=SETTINGS.betas, fused=device.type == "cpu"
        )
        self.walkers = engine.start(SETTINGS.walkers)
        self.discount = SETTINGS.discounts[0]

    def fit(self, rate: float) -> None:
        """One gradient step at ``rate`` times the full learning rate; then the walkers move."""
        ahead = self._look_ahead(self.walkers)
        targets = self._tensor(np.log(ahead.costs.min(axis=1)).astype(np.float32))
        inputs = self._tensor(self.features(self.walkers))
        self.optimiser.param_groups[0]["lr"] = rate * SETTINGS.learning_rate
        self.optimiser.zero_grad()
        torch.nn.functional.huber_loss(self.layers(inputs)[:, 0], targets).backward()
        self.optimiser.step()
        self._walk(ahead)

    def actions(self, maps: Maps, temperature: float = 0.0) -> np.ndarray:
        """For each map, an action from the Boltzmann policy; the greedy one at temperature 0."""
        maps = self.features.normalised(maps, self.engine.axis_norms(maps, self.features.axes))
        return self._draw(self._look_ahead(maps).costs, temperature)

    def _draw(self, costs: np.ndarray, temperature: float | np.ndarray) -> np.ndarray:
        """An action's chance falls by e when its log cost grows by ``temperature``."""
        return (np.log(costs) - temperature * self.rng.gumbel(size=costs.shape)).argmin(axis=1)

    def _look_ahead(self, maps: Maps) -> _LookAhead:
        engine, allowed = self.engine, self.allowed[maps.slots]
        parents, actions = np.nonzero(allowed)
        branches = after, choices, _ = engine.branch(maps, actions, parents)
        norms = engine.axis_norms(after, self.features.axes)
        shares = norms.mean(axis=1)
        alive, future = np.flatnonzero(shares > 0), np.zeros(len(after))
        features = self._tensor(self.features(after[alive], norms[alive]))
        with torch.inference_mode():
            logarithms = self.layers(features)[:, 0].cpu().numpy()
        # No future can lose more than everything.
        future[alive] = np.exp(np.minimum(logarithms, -np.log(self.unit)))
        loss = (
            np.maximum((1 - np.bincount(choices, shares)) / self.unit, 0) + SETTINGS.smallest_cost
        )
        survives = np.bincount(choices, norms.min(axis=1)) > 1e-9
        total = loss + self.discount * np.bincount(choices, shares * future)
        costs, safe = np.full(allowed.shape, np.inf), np.zeros_like(allowed)
        costs[allowed], safe[allowed] = np.where(survives, total, 2 / self.unit), survives
        choice_of = allowed.cumsum().reshape(allowed.shape) - 1
        return _LookAhead(costs, safe, choice_of, branches, norms)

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

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(self.device)

    def weights(self) -> dict[str, np.ndarray]:
        """Copies of the network's parameters."""
        return {name: p.detach().cpu().numpy().copy() for name, p in self.layers.named_parameters()}

    def state(self) -> dict[str, np.ndarray]:
        """The parameters, the optimiser's moments and the walkers."""
        moments = {
            f"adam.{index}.{name}": value.cpu().numpy().copy()
            for index, entry in self.optimiser.state_dict()["state"].items()
            for name, value in entry.items()
        }
        walkers = {"sectors": self.walkers.sectors, "vectors": self.walkers.vectors}
        return self.weights() | moments | walkers

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from ``state``."""
        self.layers.load_state_dict({name: torch.tensor(state[name]) for name in self.weights()})
        saved = self.optimiser.state_dict()
        for key in state:
            if key.startswith("adam."):
                _, index, name = key.split(".")
                saved["state"].setdefault(int(index), {})[name] = torch.tensor(state[key])
        self.optimiser.load_state_dict(saved)
        self.walkers = Maps(state["sectors"].copy(), state["vectors"].copy())


def _build_layers(inputs: int, rng: np.random.Generator) -> torch.nn.Sequential:
    layers: list[torch.nn.Module] = []
    for before, after in [
        (inputs, SETTINGS.hidden),
        (SETTINGS.hidden, SETTINGS.hidden),
        (SETTINGS.hidden, 1),
    ]:
        # Torch's own initialisation would draw from its global generator.
        layer = torch.nn.Linear(before, after, device="meta")
        for name, shape in [("weight", (after, before)), ("bias", (after,))]:
            values = rng.uniform(-1, 1, shape) / np.sqrt(before)
            setattr(layer, name, torch.nn.Parameter(torch.tensor(values, dtype=torch.float32)))
        layers += [layer, torch.nn.SiLU(inplace=True)]
    return torch.nn.Sequential(*layers[:-1])


def _idle_loss(engine: Engine, axes: list[int]) -> float:
    """The share of information that the bare qubit loses in a step: the unit of cost."""
    maps, slots = engine.start(), len(engine.problem.slots)
    for _ in range(slots):
        maps = engine.branch(maps, 0).maps
    return max(1 - engine.axis_norms(maps, axes).mean() ** (1 / slots), 1e-14)
