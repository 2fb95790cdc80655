"""Many equal passes of a loop, as a linear recurrence with delays.

Most places have one way in and one way on. Only the others, the junctions, need a density matrix of
their own: the way from one to the next is multiplied out once, and x_i(t) = Σ_j W_ij x_j(t - d_ij).
Nothing is approximated.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import monitoring
from .effects import FEW_ENTRIES, Density, Effects, Product, entries_of_product
from .paths import Place

# Components that are stored side by side for each time, so that a step reads whole cache lines.
_LANES = 32
# Filling in the places along a way takes the square of its length, so a longer one is cut.
_LONGEST_WAY = 64
# So many multiplications of dense matrices take as long as one of sparse matrices.
_DENSE_SPEED = 50

_Onwards = Callable[[Place, int], Iterable[tuple[Place, Product]]]
_Positions = dict[Place, np.ndarray]


class _Way(NamedTuple):
    """The passes from one junction to the next: each one's place and effect, and their product."""

    junction: Place
    passes: list[tuple[Place, Product]]
    matrix: sparse.csr_array


class Recurrence:
    """The passes that follow ``start``.

    Args:
        effects: Numbers the sets of Pauli strings.
        onwards: The ways on from a place, for density matrices with given strings.
        start: The density matrices before the first pass.
        spend: Told beforehand of each piece of work: its multiplications, and the entries it keeps.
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
        self._ways = list(self._follow())

    def entries(self, passes: int) -> int:
        """The entries of matrices that ``after`` multiplies with a density matrix's components."""
        return sum(
            passes * way.matrix.nnz + len(way.passes) * sum(p.entries for _, p in way.passes) // 2
            for way in self._ways
        )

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

    def _follow(self) -> Iterator[_Way]:
        """The ways out of each junction. One that gets too long or too dense ends at a new one."""
        pending = sorted(self._junctions)
        while pending:
            for edge in self._edges[junction := pending.pop()]:
                passes = [edge]
                while passes[-1][0] not in self._junctions and len(passes) < _LONGEST_WAY:
                    passes += self._edges[passes[-1][0]]
                length, matrix = self._multiplied([product for _, product in passes])
                yield _Way(junction, passes[:length], matrix)
                if (end := passes[length - 1][0]) not in self._junctions:
                    self._junctions.add(end)
                    pending.append(end)

    def _multiplied(self, products: Sequence[Product]) -> tuple[int, sparse.csr_array]:
        """How many of the first products it pays to multiply out, and the result."""
        one_by_one = sum(product.entries for product in products) + FEW_ENTRIES
        length, so_far = 0, []
        for _, run in groupby(products, id):
            count = len(list(run))
            power = self._power(reduce(self._then, products[length].factors), count)
            length, so_far = length + count, [reduce(self._then, [*so_far, power])]
            if so_far[0].nnz > one_by_one:
                break
        return length, so_far[0]

    def _power(self, matrix: sparse.csr_array, exponent: int) -> sparse.csr_array:
        if exponent == 1:
            return matrix
        power = self._power(self._then(matrix, matrix), exponent // 2)
        return self._then(matrix, power) if exponent % 2 else power

    def _then(self, first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
        """Their product, which is remembered since many ways wait alike."""
        if (key := (id(first), id(second))) not in self._products:
            work, size = entries_of_product(second, first), second.shape[0] * first.shape[1]
            dense = size * first.shape[0] // _DENSE_SPEED + size
            self._spend(min(work, dense), min(work, size))
            self._products[key] = (
                second @ first
                if work < dense
                else sparse.csr_array(second.toarray() @ first.toarray())
            )
        return self._products[key]

    def after(self, passes: int) -> dict[Place, Density]:
        """The density matrices after so many passes.

        A row of ``history`` holds some components of a junction at one time, and the rows before it
        their earlier values. All these delay lines slide through the array, by a row in each pass.
        So nothing is copied, and a pass is the product of one sparse matrix with a view.
        """
        results, stored, latest = self._layout()
        width = (latest[-1] + 1) * _LANES
        columns = next(iter(self._start.values()))[1].shape[1]
        self._spend(0, (width + passes * _LANES) * columns + sum(w.matrix.nnz for w in self._ways))
        step = self._matrix(results, stored, (len(latest) * _LANES, width))
        history = np.zeros((latest[-1] + 1 + passes, _LANES, columns))
        flat = history.reshape(-1, columns)
        for place, (strings, components) in self._start.items():
            flat[stored[place][self._among(strings, place)]] = components
        for done in range(passes):
            monitoring.report(f"pass {done:,} of {passes:,}")
            result = step @ flat[done * _LANES :][:width]
            history[latest + done + 1] = result.reshape(-1, _LANES, columns)

        found = {p: (self._strings[p], flat[stored[p] + passes * _LANES]) for p in stored}
        for junction, way, _ in self._ways:
            # What is k places along the way left its junction k passes ago.
            times = passes - np.arange(1, len(way))
            left = flat[stored[junction][:, None] + times * _LANES]
            left = left.reshape(len(left), len(times) * columns)
            for place, product in way[:-1]:
                for factor in product.factors:
                    left = factor @ left
                found[place], left = (product.strings, left[:, :columns].copy()), left[:, columns:]
        return found

    def _layout(self) -> tuple[_Positions, _Positions, np.ndarray]:
        """Where components lie in a pass's result and in the history; each line's latest row."""
        depths = dict.fromkeys(sorted(self._junctions), 1)
        for way in self._ways:
            depths[way.junction] = max(depths[way.junction], len(way.passes))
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
        for junction, passes, matrix in self._ways:
            terms, (target, last) = matrix.tocoo(), passes[-1]
            rows.append(results[target][self._among(last.strings, target)][terms.row])
            columns.append(stored[junction][terms.col] - (len(passes) - 1) * _LANES)
            weights.append(terms.data)
        places = tuple(np.concatenate(part).astype(np.int32) for part in (rows, columns))
        return sparse.csr_array((np.concatenate(weights), places), shape=shape)

    def _among(self, strings: int, place: Place) -> np.ndarray:
        """Where some strings lie among all those of a place."""
        return self._effects.union(strings, self._strings[place])[1]
