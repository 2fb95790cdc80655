"""Many equal passes of a loop, as a linear recurrence with delays.

Most places have one way in and one way on. Only the others, the junctions, need a density matrix of
their own: the way from one to the next is multiplied out once, and x_i(t) = Σ_j W_ij x_j(t - d_ij).
Components that feed no loop, such as an ancilla's before its reset, are left out until near the
end. Nothing is approximated.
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
        self._stored = self._layout()
        self._positions = np.concatenate(list(self._stored.values()))
        self._spend(0, sum(way.matrix.nnz for way in self._ways))
        self._step, uses = self._matrices()
        self._lasting, levels = _feeding_loops(uses)
        # So many passes before the end, the other components begin to matter.
        self._memory = (levels + 1) * max(len(way.passes) for way in self._ways)

    def entries(self, passes: int) -> int:
        """The entries of matrices that ``after`` multiplies with a density matrix's components."""
        lasting = int(np.diff(self._step.indptr)[self._lasting].sum())
        along = sum(len(w.passes) * product.entries for w in self._ways for _, product in w.passes)
        return passes * lasting + min(passes, self._memory) * self._step.nnz + along // 2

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
        length, so_far = 0, list[sparse.csr_array]()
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

        Each component of a junction has a position in ``history``, and its earlier values lie
        strides before that. All these delay lines slide through the array, a stride in each pass.
        So nothing is copied, and a pass is the product of one sparse matrix with a view.
        """
        stored, width = self._stored, self._step.shape[1]
        columns = next(iter(self._start.values()))[1].shape[1]
        self._spend(0, (width + passes * _LANES) * columns)
        history = np.zeros((width + passes * _LANES, columns))
        for place, (strings, components) in self._start.items():
            history[stored[place][self._among(strings, place)]] = components
        # Positions in one dimension, which NumPy writes to several times faster than to rows.
        cells = self._positions[:, None] * columns + np.arange(columns)
        early = self._step[self._lasting], cells[self._lasting].ravel()
        late = self._step, cells.ravel()
        for done in range(passes):
            monitoring.report(f"pass {done:,} of {passes:,}")
            step, targets = early if done < passes - self._memory else late
            result = step @ history[done * _LANES :][:width]
            history[(done + 1) * _LANES :].reshape(-1)[targets] = result.ravel()

        found = {p: (self._strings[p], history[stored[p] + passes * _LANES]) for p in stored}
        for junction, way, _ in self._ways:
            # What is k places along the way left its junction k passes ago.
            times = passes - np.arange(1, len(way))
            left = history[stored[junction][:, None] + times * _LANES]
            left = left.reshape(len(left), len(times) * columns)
            for place, product in way[:-1]:
                for factor in product.factors:
                    left = factor @ left
                found[place], left = (product.strings, left[:, :columns].copy()), left[:, columns:]
        return found

    def _layout(self) -> dict[Place, np.ndarray]:
        """The position of each junction's components, in rising order."""
        depths = dict.fromkeys(sorted(self._junctions), 1)
        for way in self._ways:
            depths[way.junction] = max(depths[way.junction], len(way.passes))
        stored, last = {}, -1
        for junction, depth in depths.items():
            components = np.arange(len(self._effects.strings[self._strings[junction]]))
            strides = last + (depth + 1) * (1 + components // _LANES)
            stored[junction], last = strides * _LANES + components % _LANES, strides[-1]
        return stored

    def _matrices(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """A pass, from the history to all components; and for each, those that it feeds."""
        parts = []
        for junction, passes, matrix in self._ways:
            terms, (target, last) = matrix.tocoo(), passes[-1]
            targets = self._stored[target][self._among(last.strings, target)][terms.row]
            sources = self._stored[junction][terms.col]
            parts.append((targets, sources, sources - (len(passes) - 1) * _LANES, terms.data))
        targets, sources, earlier, weights = map(np.concatenate, zip(*parts, strict=True))
        rows, columns = self._positions.searchsorted([targets, sources]).astype(np.int32)
        count, width = len(self._positions), self._positions[-1] + 1
        step = sparse.csr_array((weights, (rows, earlier.astype(np.int32))), shape=(count, width))
        return step, sparse.csr_array((weights != 0, (columns, rows)), shape=(count, count))

    def _among(self, strings: int, place: Place) -> np.ndarray:
        """Where some strings lie among all those of a place."""
        return self._effects.union(strings, self._strings[place])[1]


def _feeding_loops(uses: sparse.csr_array) -> tuple[np.ndarray, int]:
    """The components that matter for ever, and how many ways on the others still do."""
    lasting, levels = np.ones(uses.shape[0], dtype=bool), 0
    while not np.array_equal(needed := uses @ lasting, lasting):
        lasting, levels = needed, levels + 1
    return np.flatnonzero(lasting), levels
