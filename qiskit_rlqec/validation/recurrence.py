"""Many equal passes of a loop, as a linear recurrence with delays.

Most places have one way in and one way on. Only the others, the junctions, need a density matrix of
their own: the way from one to the next is multiplied out once, and x_i(t) = Σ_j W_ij x_j(t - d_ij).
Nothing is approximated.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import monitoring
from .effects import FEW_ENTRIES, Density, Effects, Product, entries_of_product
from .paths import Place

# Components that are stored side by side for each time, so that a step reads whole cache lines.
_LANES = 32

_Onwards = Callable[[Place, int], Iterable[tuple[Place, Product]]]
_Positions = dict[Place, np.ndarray]


class _Link(NamedTuple):
    """What ``target`` gets, on ``strings``, of what was at ``junction`` so many passes before."""

    junction: Place
    delay: int
    target: Place
    strings: int
    matrix: sparse.csr_array


class Recurrence:
    """The passes that follow ``start``.

    Args:
        effects: Numbers the sets of Pauli strings.
        onwards: The ways on from a place, for density matrices with given strings.
        start: The density matrices before the first pass.
        spend: Told beforehand of each piece of work: its multiplications, and the entries it keeps.

    Attributes:
        entries: The multiplications in one pass.
    """

    def __init__(
        self,
        effects: Effects,
        onwards: _Onwards,
        start: Mapping[Place, Density],
        spend: Callable[[int, int], None],
    ) -> None:
        self._effects, self._start, self._spend = effects, start, spend
        self._strings = {place: strings for place, (strings, _) in start.items()}
        self._edges = self._explore(onwards)
        ways_in = Counter(target for edges in self._edges.values() for target, _ in edges)
        self._junctions = {
            place
            for place, edges in self._edges.items()
            if place in start or ways_in[place] != 1 or len(edges) != 1
        }
        self._products: dict[tuple[int, int], sparse.csr_array] = {}
        self._links = list(self._follow())
        self._terms = [link for link in self._links if link.target in self._junctions]
        self.entries = sum(link.matrix.nnz for link in self._terms)

    def _explore(self, onwards: _Onwards) -> dict[Place, list[tuple[Place, Product]]]:
        """Every place that can be reached, with all the strings that it can ever have."""
        edges, pending, waiting = {}, deque(self._strings), set(self._strings)
        while pending:
            waiting.remove(place := pending.popleft())
            edges[place] = list(onwards(place, self._strings[place]))
            for target, product in edges[place]:
                before = self._strings.get(target, product.strings)
                both = self._effects.union(before, product.strings)[0]
                if both != self._strings.get(target) and target not in waiting:
                    pending.append(target)
                    waiting.add(target)
                self._strings[target] = both
        return edges

    def _follow(self) -> Iterator[_Link]:
        """A link to each place on the ways out of each junction. One that gets too dense is cut."""
        pending = sorted(self._junctions)
        while pending:
            for edge in self._edges[junction := pending.pop()]:
                way = [edge]
                while way[-1][0] not in self._junctions:
                    way += self._edges[way[-1][0]]
                step_by_step = sum(product.entries for _, product in way) + FEW_ENTRIES
                so_far: list[sparse.csr_array] = []
                for delay, (target, product) in enumerate(way, 1):
                    matrix = reduce(self._then, [*so_far, *product.factors])
                    yield _Link(junction, delay, target, product.strings, matrix)
                    if matrix.nnz > step_by_step and target not in self._junctions:
                        self._junctions.add(target)
                        pending.append(target)
                        break
                    so_far = [matrix]

    def _then(self, first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
        """Their product, which is remembered since many waits begin alike."""
        if (key := (id(first), id(second))) not in self._products:
            work = entries_of_product(second, first)
            self._spend(work, min(work, second.shape[0] * first.shape[1]))
            self._products[key] = second @ first
        return self._products[key]

    def after(self, passes: int) -> dict[Place, Density]:
        """The density matrices after so many passes.

        A row of ``history`` holds some components of a junction at one time, and the rows before it
        their earlier values. All these delay lines slide through the array, by a row in each pass.
        So nothing is copied, and a pass is the product of one sparse matrix with a view.
        """
        results, stored, latest = self._layout()
        width = (latest[-1] + 1) * _LANES
        self._spend(0, width + passes * _LANES + self.entries)
        step = self._matrix(results, stored, (len(latest) * _LANES, width))
        history = np.zeros((latest[-1] + 1 + passes, _LANES))
        flat = history.reshape(-1)
        for place, (strings, components) in self._start.items():
            flat[stored[place][self._among(strings, place)]] = components
        for done in range(passes):
            monitoring.report(f"pass {done:,} of {passes:,}")
            history[latest + done + 1] = (step @ flat[done * _LANES :][:width]).reshape(-1, _LANES)

        def earlier(junction: Place, delay: int) -> np.ndarray:
            return flat[stored[junction] + (passes - delay) * _LANES]

        found = {place: (self._strings[place], earlier(place, 0)) for place in stored}
        for junction, delay, target, strings, matrix in self._links:
            if target not in stored:
                found[target] = strings, matrix @ earlier(junction, delay)
        return found

    def _layout(self) -> tuple[_Positions, _Positions, np.ndarray]:
        """Where components lie in a pass's result and in the history; each line's latest row."""
        depths = dict.fromkeys(sorted(self._junctions), 1)
        for link in self._links:
            depths[link.junction] = max(depths[link.junction], link.delay)
        results, stored, latest = {}, {}, [-1]
        for junction, depth in depths.items():
            components = np.arange(len(self._effects.strings[self._strings[junction]]))
            rows = latest[-1] + (depth + 1) * (1 + components // _LANES)
            results[junction] = (len(latest) - 1) * _LANES + components
            stored[junction] = rows * _LANES + components % _LANES
            latest += rows[::_LANES].tolist()
        return results, stored, np.array(latest[1:])

    def _matrix(
        self, results: _Positions, stored: _Positions, shape: tuple[int, int]
    ) -> sparse.csr_array:
        rows, columns, weights = [], [], []
        for junction, delay, target, strings, matrix in self._terms:
            terms = matrix.tocoo()
            rows.append(results[target][self._among(strings, target)][terms.row])
            columns.append(stored[junction][terms.col] - (delay - 1) * _LANES)
            weights.append(terms.data)
        places = tuple(np.concatenate(part).astype(np.int32) for part in (rows, columns))
        return sparse.csr_array((np.concatenate(weights), places), shape=shape)

    def _among(self, strings: int, place: Place) -> np.ndarray:
        """Where some strings lie among all those of a place."""
        return self._effects.union(strings, self._strings[place])[1]
