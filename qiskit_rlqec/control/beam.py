"""Beam search over sequences of actions, for a whole batch at a time.

What the actions do and what a sequence costs is passed in, as a ``Space``. The caller drives the
search one level at a time, so it decides when to pause and when to stop.

Example:
    Reach 9 from 1, by adding one (action 0) and by doubling (action 1).

    >>> class Numbers:
    ...     def advance(self, states, parents, actions):
    ...         return np.where(actions, 2 * states[parents], states[parents] + 1)
    ...
    ...     def extensions(self, states):
    ...         parents, actions = np.indices((len(states), 2)).reshape(2, -1)
    ...         after = self.advance(states, parents, actions)
    ...         return Extensions(parents, actions, costs=abs(after - 9), keys=after)
    >>> search = BeamSearch(Numbers(), np.array([1]), width=2)
    >>> while search.cost > 0 and search.step():
    ...     pass
    >>> search.best.tolist()
    [0, 1, 1, 0]
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import monitoring
from .graph import first_of_each

__all__ = ["CONTINUED", "BeamSearch", "Extensions", "Space", "ranks"]

# In a path, the levels after the first that a long action takes.
CONTINUED = -1


class Extensions(NamedTuple):
    """The ways to add one action to the sequences of a beam, one entry for each.

    Attributes:
        parents: The row of the beam that is extended.
        actions: The action that is added.
        costs: Lower is better. With shape (criteria, extensions), each criterion fills an equal
            share of the beam, and the first one decides which sequence is best.
        keys: Integers that are equal for extensions with the same result. The cheapest is kept.
        groups: Labels in the shape of ``costs``. At most ``per_group`` with one label are kept,
            so that one kind of sequence cannot fill the beam.
        lengths: How many levels each action takes, if not one. Only sequences that end on the
            same level compete. The states must then be an array, whose rows can be joined.
    """

    parents: np.ndarray
    actions: np.ndarray
    costs: np.ndarray
    keys: np.ndarray
    groups: np.ndarray | None = None
    lengths: np.ndarray | None = None


class Space(Protocol):
    """What is searched. ``states`` is any batch, with one row for each sequence of the beam."""

    def extensions(self, states: Any) -> Extensions:
        """Every action that may follow each state, and its cost."""

    def advance(self, states: Any, parents: np.ndarray, actions: np.ndarray) -> Any:
        """The batch in which row k is ``states[parents[k]]`` after ``actions[k]``."""


class _Arrivals(NamedTuple):
    """The extensions of one earlier beam that end on one level."""

    states: Any
    paths: np.ndarray
    extensions: Extensions


class BeamSearch:
    """A beam search from the batch ``start``.

    Args:
        space: The actions and their costs.
        start: The states of the empty sequences.
        width: The most sequences on a level.
        per_group: The most of them with one label of ``Extensions.groups``.
        revisit: Whether a key that was in an earlier beam may enter again.
        margin: By how much a sequence must be cheaper than ``best`` to replace it.

    Attributes:
        states: The beam, cheapest first.
        paths: (sequences, level) the actions that led to each state.
        best, cost: The cheapest path on any level, and its cost. Set ``cost`` before the first
            step to let the empty path compete.
    """

    def __init__(
        self,
        space: Space,
        start: Any,
        *,
        width: int,
        per_group: int | None = None,
        revisit: bool = True,
        margin: float = 0.0,
    ) -> None:
        self.space, self.states = space, start
        self.width, self.per_group, self.margin = width, per_group or width, margin
        self.paths = np.zeros((len(start), 0), dtype=np.int64)
        self.best, self.cost = np.zeros(0, dtype=np.int64), math.inf
        self._seen: set[int] | None = None if revisit else set()
        self._arrivals: dict[int, list[_Arrivals]] = {}

    @property
    def level(self) -> int:
        """The length of the sequences in the beam."""
        return int(self.paths.shape[1])

    @property
    def stalled(self) -> int:
        """The levels since ``best`` last changed."""
        return self.level - len(self.best)

    def step(self, rng: np.random.Generator | None = None) -> bool:
        """Go to the next level, and say whether there is one. ``rng`` breaks ties of cost."""
        monitoring.raise_if_stopped()
        self._extend()
        while self._arrivals:
            level = min(self._arrivals)
            if self._settle(level, self._arrivals.pop(level), rng):
                return True
        return False

    def _extend(self) -> None:
        """File the beam's extensions under the level on which they end."""
        found = self.space.extensions(self.states)
        lengths = found.lengths
        for length in [1] if lengths is None else np.unique(lengths).tolist():
            rows = slice(None) if lengths is None else lengths == length
            part: list[Any] = [column if column is None else column[..., rows] for column in found]
            waiting = self._arrivals.setdefault(self.level + length, [])
            waiting.append(_Arrivals(self.states, self.paths, Extensions(*part)))

    def _settle(
        self, level: int, sources: list[_Arrivals], rng: np.random.Generator | None
    ) -> bool:
        """Make the best of the extensions that end on ``level`` the beam, if any is left."""
        columns = zip(*(source.extensions for source in sources), strict=True)
        joined: list[Any] = [c[0] if c[0] is None else np.concatenate(c, axis=-1) for c in columns]
        found = Extensions(*joined)
        kept = self._survivors(found, rng)
        if not len(kept):
            return False
        sizes = [len(source.extensions.keys) for source in sources]
        origins = np.repeat(np.arange(len(sources)), sizes)[kept]
        batches, paths = [], np.full((len(kept), level), CONTINUED)
        for origin in np.unique(origins):
            states, before, _ = sources[origin]
            rows = origins == origin
            parents, actions = found.parents[kept[rows]], found.actions[kept[rows]]
            batches.append(self.space.advance(states, parents, actions))
            paths[rows, : before.shape[1] + 1] = np.column_stack([before[parents], actions])
        self.states, self.paths = batches[0], paths
        if len(batches) > 1:
            places = np.argsort(np.argsort(origins, kind="stable"))
            self.states = np.concatenate(batches)[places]
        if self._seen is not None:
            self._seen.update(found.keys[kept].tolist())
        cost = float(np.atleast_2d(found.costs)[0, kept[0]])
        if cost < self.cost - self.margin:
            self.best, self.cost = paths[0], cost
        return True

    def _survivors(self, found: Extensions, rng: np.random.Generator | None) -> np.ndarray:
        """The cheapest extensions with distinct keys, by each criterion in turn."""
        keys, costs = found.keys, np.atleast_2d(found.costs)
        rows = np.arange(len(keys)) if rng is None else rng.permutation(len(keys))
        if self._seen:
            rows = rows[[key not in self._seen for key in keys[rows].tolist()]]
        shares = []
        for criterion, row in enumerate(costs):
            order = rows[np.argsort(row[rows], kind="stable")]
            order = order[first_of_each(keys[order])[0]]
            if found.groups is not None:
                order = order[ranks(np.atleast_2d(found.groups)[criterion, order]) < self.per_group]
            shares.append(order[: self.width // len(costs)])
        order = np.concatenate(shares)
        return order if len(shares) == 1 else order[first_of_each(keys[order])[0]]


def ranks(labels: np.ndarray) -> np.ndarray:
    """For each entry, how many before it have the same label."""
    order = np.argsort(labels, kind="stable")
    found = np.empty(len(labels), dtype=np.int64)
    found[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return found
