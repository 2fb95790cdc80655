"""A batch of episodes with their rewards. Episodes with the same history share one map."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..engine import Engine, Maps, draw
from . import rewards
from .observations import NO_ACTION


class Step(NamedTuple):
    """For each episode of a step: its outcome, and the paper's r^(1), r^(2) and r^(recov)."""

    outcomes: np.ndarray
    protection: np.ndarray
    punishment: np.ndarray
    recovery: np.ndarray
    loss: np.ndarray  # R_Q before the step, less its mean over the outcomes


class Episodes:
    """Episodes that step together.

    Attributes:
        maps: The distinct normalised maps.
        information: R_Q of each of them.
        last: The action that led to each of them, or -1.
        remaining: The steps that each of them still has to take.
        nodes: For each episode, its position in ``maps``.
    """

    def __init__(
        self,
        engine: Engine,
        count: int,
        decay: float,
        punishment: float = rewards.PUNISHMENT,
        recovery: rewards.Recovery | None = None,
    ) -> None:
        self.engine, self._recovery = engine, recovery
        self._decay, self._punishment = decay, punishment
        self.maps, self.information, self._potential = engine.start(0), np.ones(0), np.ones(0)
        self.last = self.remaining = np.zeros(0, dtype=np.int64)
        self.nodes = np.zeros(count, dtype=np.int64)
        self._chosen = np.full((count, len(engine.problem.slots)), NO_ACTION)
        self._adaptive = np.array([slot.adaptive for slot in engine.problem.slots])
        self._all_adapt = bool(self._adaptive.all())
        self.restart(np.arange(count))

    @property
    def forced(self) -> np.ndarray:
        """Each episode's first choice in its next slot, if that slot may not adapt; else -1."""
        if self._all_adapt:
            return self._chosen[:, 0]
        return self._chosen[np.arange(len(self.nodes)), self.maps.slots[self.nodes]]

    @property
    def alive(self) -> np.ndarray:
        """For each episode, whether any information is left."""
        return self.information[self.nodes] > rewards.NOTHING

    def restart(self, episodes: np.ndarray) -> None:
        """Send some episodes back to the start."""
        self.nodes[episodes], self._chosen[episodes] = len(self.maps), NO_ACTION
        self.maps = Maps.join([self.maps, self.engine.start()])
        self.information, self.last = (
            np.append(self.information, 1),
            np.append(self.last, NO_ACTION),
        )
        self.remaining = np.append(self.remaining, self.engine.problem.steps)
        self._potential = np.append(self._potential, 0)

    def keep(self, episodes: np.ndarray) -> None:
        """Drop all the other episodes."""
        used, self.nodes = _distinct(self.nodes[episodes], len(self.maps))
        self.maps, self.information = self.maps[used], self.information[used]
        self.last, self.remaining = self.last[used], self.remaining[used]
        self._potential, self._chosen = self._potential[used], self._chosen[episodes]

    def step(self, actions: np.ndarray, draws: np.ndarray) -> Step:
        """Take an action in each episode; its uniform number in ``draws`` picks the outcome."""
        engine, width = self.engine, len(self.engine.outcome_counts)
        if not self._all_adapt:
            slots = self.maps.slots[self.nodes]
            fixed = ~self._adaptive[slots]
            self._chosen[fixed, slots[fixed]] = actions[fixed]
        pairs, pair_of = _distinct(self.nodes * width + actions, len(self.maps) * width)
        parents, taken = divmod(pairs, width)
        after, choices, outcomes = engine.branch(self.maps, taken, parents)
        chances = np.maximum(engine.probabilities(after), 0)
        shares = engine.recoverable_information(after)
        before, expected = self.information[self.nodes], np.bincount(choices, shares)[pair_of]

        table = np.zeros((len(pairs), outcomes.max() + 1))
        table[choices, outcomes] = chances
        drawn = draw(table[pair_of], draws)
        earned = self._potential[self.nodes]
        rows, self.nodes = _distinct(choices.searchsorted(pair_of) + drawn, len(after))
        self.maps = after[rows].scaled(1 / chances[rows])
        self.information, self.last = shares[rows] / chances[rows], taken[choices[rows]]
        self.remaining = self.remaining[parents[choices[rows]]] - 1
        self._potential = np.zeros(len(rows))
        if self._recovery is not None:
            self._potential = self._recovery.potential(
                engine, self.maps, self.information, self.remaining
            )
        kept, punished = rewards.protection_rewards(before, expected, self._decay, self._punishment)
        return Step(drawn, kept, punished, self._potential[self.nodes] - earned, before - expected)


def _distinct(values: np.ndarray, bound: int) -> tuple[np.ndarray, np.ndarray]:
    """``np.unique`` with its inverse, but quicker on small integers below ``bound``."""
    present = np.zeros(bound, dtype=bool)
    present[values] = True
    distinct = present.nonzero()[0]
    return distinct, distinct.searchsorted(values)
