"""A sparse linear recurrence with delays, and its solution through time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...simulation.compilation import kernel

# Steps that are taken together, which fills the processor's vector lanes.
_BLOCK = 32


class Recurrence(NamedTuple):
    """x[rows](t) += weights x[columns](t - delay), with the terms grouped by path.

    At time 0 the variables of the first junction are 1, and all others 0.

    Attributes:
        length: The components of one junction.
        variables: Their numbers: the junction times ``length``, plus the component.
        paths: (paths, 3) the junction it comes from, the one it leads to, and its delay. They are
            sorted by the second.
        bounds: Path p has the terms ``bounds[p]:bounds[p + 1]``.
        rows, columns: Positions in ``variables``.
    """

    length: int
    variables: np.ndarray
    paths: np.ndarray
    bounds: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    @property
    def delays(self) -> np.ndarray:
        """The delay of each term."""
        return np.repeat(self.paths[:, 2].astype(np.int32), np.diff(self.bounds))

    def restricted(self, kept: np.ndarray) -> Recurrence:
        """The recurrence among the variables for which ``kept`` is true."""
        terms = np.flatnonzero(kept[self.rows] & kept[self.columns])
        renamed = (np.cumsum(kept) - 1).astype(np.int32)
        return self._replace(
            variables=self.variables[kept],
            bounds=np.searchsorted(terms, self.bounds),
            rows=renamed[self.rows[terms]],
            columns=renamed[self.columns[terms]],
            weights=self.weights[terms],
        )


class History:
    """Each variable's recent values, as far back as its longest delay, and room for a block.

    Attributes:
        now: For each variable, the position in ``values`` of its value at ``time``.
    """

    def __init__(self, recurrence: Recurrence) -> None:
        self.recurrence, paths = recurrence, recurrence.paths
        longest = np.ones(paths[:, 0].max() + 1, dtype=np.int64)
        np.maximum.at(longest, paths[:, 0], paths[:, 2])
        self._entries = np.searchsorted(paths[:, 1], np.arange(len(longest) + 1))
        self._depths = longest[recurrence.variables // recurrence.length]
        self.now, self.time = np.cumsum(self._depths + _BLOCK) - _BLOCK - 1, 0
        self.values, self._fed = np.zeros((self._depths + _BLOCK).sum()), 0

    @classmethod
    def start(cls, recurrence: Recurrence, *, again_and_again: bool = False) -> History:
        """Time 0. A start that is added in every step gives the sum of the values over time."""
        history = cls(recurrence)
        first = int(np.count_nonzero(recurrence.variables < recurrence.length))
        history.values[history.now[:first]], history._fed = 1, first * again_and_again
        return history

    def advance(self, time: int) -> History:
        """Go on to ``time``, unless that has passed."""
        if time > self.time:
            layout = self._entries, self.now, self._depths
            _advance(*self.recurrence[2:], *layout, self._fed, self.values, time - self.time)
            self.time = time
        return self

    def widened(self, recurrence: Recurrence) -> History:
        """A copy for a recurrence over all the variables, of which the new ones are zero."""
        other = History(recurrence)
        places = other.now[self.recurrence.variables]
        _copy(self.values, self.now, self._depths, other.values, places)
        other.time = self.time
        return other


@kernel()
def merged_terms(columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """A sparse map's rows, columns and weights, with equal columns added and zeros left out."""
    found, values = np.empty((2, columns.size), np.int32), np.empty(columns.size)
    count = 0
    for row in range(columns.shape[1]):
        first = count
        for term in range(len(columns)):
            if weights[term, row] != 0:
                place = first
                while place < count and found[1, place] != columns[term, row]:
                    place += 1
                if place == count:
                    found[0, place], found[1, place], values[place] = row, columns[term, row], 0
                    count += 1
                values[place] += weights[term, row]
    return found[0, :count].copy(), found[1, :count].copy(), values[:count].copy()


@kernel(fastmath={"contract"})
def _advance(
    paths: np.ndarray,
    bounds: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    entries: np.ndarray,
    now: np.ndarray,
    depths: np.ndarray,
    fed: int,
    values: np.ndarray,
    steps: int,
) -> None:
    """Within a block each junction has its own clock, and goes as far as its inputs are known."""
    clocks = np.zeros(len(entries) - 1, np.int64)
    for done in range(0, steps, _BLOCK):
        block, waiting, hurry = min(_BLOCK, steps - done), len(clocks), False
        for variable in range(fed):
            for t in range(block):
                values[now[variable] + 1 + t] = 1
        clocks.fill(0)
        while waiting:
            before = waiting
            for junction in range(len(clocks)):
                clock, until = clocks[junction], block
                if clock == block:
                    continue
                for path in range(entries[junction], entries[junction + 1]):
                    until = min(until, clocks[paths[path, 0]] + paths[path, 2])
                # Part of a block is slow, and is needed only in a loop that is shorter than one.
                if until == clock or (until < block and not hurry):
                    continue
                count = np.uint64(until - clock)
                for path in range(entries[junction], entries[junction + 1]):
                    back = paths[path, 2]
                    for term in range(bounds[path], bounds[path + 1]):
                        out = np.uint64(now[np.uint32(rows[term])] + 1 + clock)
                        past = np.uint64(now[np.uint32(columns[term])] + 1 + clock - back)
                        weight = weights[term]
                        for t in range(count):
                            values[out + t] += weight * values[past + t]
                clocks[junction] = until
                waiting -= until == block
            hurry = waiting == before
        for variable in range(len(now)):
            depth = np.uint64(depths[variable])
            first = np.uint64(now[variable] + 1) - depth
            for t in range(depth):
                values[first + t] = values[first + t + np.uint64(block)]
            for t in range(np.uint64(block)):
                values[first + depth + t] = 0


@kernel()
def _copy(
    values: np.ndarray, now: np.ndarray, depths: np.ndarray, out: np.ndarray, places: np.ndarray
) -> None:
    for variable in range(len(now)):
        for back in range(depths[variable]):
            out[places[variable] - back] = values[now[variable] - back]
