"""A sparse linear recurrence with delays, and its solution through time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...simulation.compilation import kernel
from ...simulation.intrinsics import add_product, load_from, repeat, store_from

# Steps that are taken together, which fills the processor's vector lanes.
_BLOCK = 32
# The kernel works on so many times at once, and may run past a block's end by almost as many.
_LANES = 16


class Recurrence(NamedTuple):
    """x[rows](t) += weights x[columns](t - delays), with the terms sorted by row.

    At time 0 the variables of the first junction are 1, and all others 0.

    Attributes:
        length: The components of one junction.
        variables: Their numbers: the junction times ``length``, plus the component.
        paths: (paths, 3) the junction it comes from, the one it leads to, and its delay. They are
            sorted by the second.
        rows, columns: Positions in ``variables``.
    """

    length: int
    variables: np.ndarray
    paths: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    delays: np.ndarray

    def restricted(self, kept: np.ndarray) -> Recurrence:
        """The recurrence among the variables for which ``kept`` is true."""
        terms = np.flatnonzero(kept[self.rows] & kept[self.columns])
        renamed = (np.cumsum(kept) - 1).astype(np.int32)
        return self._replace(
            variables=self.variables[kept],
            rows=renamed[self.rows[terms]],
            columns=renamed[self.columns[terms]],
            weights=self.weights[terms],
            delays=self.delays[terms],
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
        sizes = self._depths + _BLOCK + _LANES
        self.now, self.time = np.cumsum(sizes) - _BLOCK - _LANES - 1, 0
        self.values, self._is_fed = np.zeros(sizes.sum()), False

    @classmethod
    def start(cls, recurrence: Recurrence, *, again_and_again: bool = False) -> History:
        """Time 0. A start that is added in every step gives the sum of the values over time."""
        history = cls(recurrence)
        first = int(np.count_nonzero(recurrence.variables < recurrence.length))
        history.values[history.now[:first]], history._is_fed = 1, again_and_again
        return history

    def advance(self, time: int) -> History:
        """Go on to ``time``, unless that has passed."""
        # The four operators never mix, and one at a time is likelier to fit the cache.
        for operator in range(4 if time > self.time else 0):
            own = self.recurrence.variables % 4 == operator
            length, variables, paths, rows, columns, weights, delays = self.recurrence.restricted(
                own
            )
            firsts = np.searchsorted(variables, length * np.arange(len(self._entries)))
            bounds = np.searchsorted(rows, np.arange(len(variables) + 1, dtype=rows.dtype))
            now, fed = self.now[own], firsts[1] * self._is_fed
            terms = bounds, (now[columns] + 1 - delays).astype(np.int32), weights
            layout = self._entries, firsts, now, self._depths[own]
            _advance(paths, *terms, *layout, fed, self.values, time - self.time)
        self.time = max(time, self.time)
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


@kernel()
def _advance(
    paths: np.ndarray,
    bounds: np.ndarray,
    pasts: np.ndarray,
    weights: np.ndarray,
    entries: np.ndarray,
    firsts: np.ndarray,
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
                # Times past ``until`` get wrong values, which are written again before any use.
                for row in range(firsts[junction], firsts[junction + 1]):
                    for t in range(clock, until, _LANES):
                        a = b = c = d = repeat(1.0 * (row < fed))
                        for term in range(bounds[row], bounds[row + 1]):
                            past, weight = (
                                pasts[np.uint64(term)] + t,
                                repeat(weights[np.uint64(term)]),
                            )
                            a = add_product(a, weight, load_from(values, past))
                            b = add_product(b, weight, load_from(values, past + 4))
                            c = add_product(c, weight, load_from(values, past + 8))
                            d = add_product(d, weight, load_from(values, past + 12))
                        out = now[row] + 1 + t
                        store_from(values, out, a)
                        store_from(values, out + 4, b)
                        store_from(values, out + 8, c)
                        store_from(values, out + 12, d)
                clocks[junction] = until
                waiting -= until == block
            hurry = waiting == before
        for variable in range(len(now)):
            for place in range(now[variable] + 1 - depths[variable], now[variable] + 1, 4):
                store_from(values, place, load_from(values, place + block))


@kernel()
def _copy(
    values: np.ndarray, now: np.ndarray, depths: np.ndarray, out: np.ndarray, places: np.ndarray
) -> None:
    for variable in range(len(now)):
        for back in range(depths[variable]):
            out[places[variable] - back] = values[now[variable] - back]
