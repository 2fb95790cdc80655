"""An engine whose actions are whole circuits that leave a stabiliser code as it is.

Its vectors are those of the Clifford engine, over the code's own syndromes. After a Walsh transform
an outcome's map is b'(k) = Σ_g w_g(k) b(k xor g), over the few products g of the stabilisers that
the circuit measures. A correction is named by its effect: the syndrome that it causes, plus the
number of syndromes times its flips of the logical X and Z.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...problem.problem import Problem
from ..compilation import kernel
from ..engine import Maps, Transitions
from ..intrinsics import add_product, load, repeat, store, times
from .engine import CliffordEngine
from .kernels import SIGNS, likeliest_effects, walsh
from .tableau import parity

# The linear solver stops at this residual, relative to the solution, or after so many steps.
_RESIDUAL, _MOST_STEPS = 1e-9, 40


class MacroTables(NamedTuple):
    """The maps of the macro-actions. Item i of a ragged list spans ``bounds[i]:bounds[i + 1]``.

    Attributes:
        outcome_bounds: By macro-action.
        term_bounds: By outcome.
        shifts, weights: For each term, g and the (size, 4) w_g.
    """

    outcome_bounds: np.ndarray
    term_bounds: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray


class MacroEngine(CliffordEngine):
    """Each action's maps already hold the noise of all its steps. There is one sector.

    Args:
        problem: Where the macro-actions come from.
        tables: Their maps.
        durations: (actions,) in steps.
        sizes: (actions,) the states of a controller that each takes.
        start: (size, 4) the map after the encoder.
        idling: (size, 4) the factors of one idle step, after the Walsh transform.
    """

    def __init__(
        self,
        problem: Problem,
        tables: MacroTables,
        durations: np.ndarray,
        sizes: np.ndarray,
        start: np.ndarray,
        idling: np.ndarray,
    ) -> None:
        self.problem, self.macros, self.durations, self.sizes = problem, tables, durations, sizes
        self.size, self._start = len(start), start
        self.outcome_counts = np.diff(tables.outcome_bounds)
        self.allowed = np.ones((1, len(durations)), dtype=bool)
        self._halves = idling ** (durations[:, None, None] / 2) / self.size

    def start(self, count: int = 1) -> Maps:
        return Maps(np.zeros((count, 2), dtype=np.int64), np.tile(self._start, (count, 1, 1)))

    def transitions(
        self,
        sectors: np.ndarray,
        actions: ArrayLike,
        outcomes: ArrayLike = 0,
        paulis: ArrayLike = 0,
        angles: ArrayLike = 0.0,
        durations: ArrayLike = 1,
    ) -> MacroTransitions:
        rows = np.full(len(sectors), self.macros.outcome_bounds[np.asarray(actions)] + outcomes)
        return MacroTransitions(self.macros, sectors, rows, np.full(len(sectors), paulis))

    def frames(self, maps: Maps, rank: int = 0) -> tuple[np.ndarray, np.ndarray]:
        return likeliest_effects(np.ascontiguousarray(maps.vectors), rank), np.zeros(len(maps))

    def correct(self, maps: Maps, paulis: ArrayLike, angles: ArrayLike = 0.0) -> Maps:
        effects = np.full(len(maps), paulis)
        return Maps(maps.sectors, _corrected(np.ascontiguousarray(maps.vectors), effects))

    def halfway(self, vectors: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Maps, or linear forms, after idling for half of each action."""
        vectors = self._to_pauli_basis(vectors)
        vectors *= self._halves.take(actions, axis=0)
        walsh(vectors)
        return vectors


class MacroTransitions(Transitions):
    """Outcomes of macro-actions, each followed by a correction."""

    def __init__(
        self, tables: MacroTables, sectors: np.ndarray, rows: np.ndarray, effects: np.ndarray
    ) -> None:
        self.sectors, self._tables, self._rows, self._effects = sectors, tables, rows, effects

    def _accumulate(
        self,
        vectors: np.ndarray,
        sources: np.ndarray,
        targets: np.ndarray,
        out: np.ndarray,
        adjoint: bool,
    ) -> None:
        scales, vectors = np.full(len(sources), 1 / out.shape[1]), vectors.copy()
        edges = _Edges(self._rows, self._effects, scales, sources, targets)
        walsh(vectors)
        _add_edges(self._tables, edges, vectors, out, adjoint)
        walsh(out)

    def solve(
        self,
        entering: np.ndarray,
        guess: np.ndarray,
        sources: np.ndarray,
        targets: np.ndarray,
        discounts: np.ndarray,
        *,
        adjoint: bool = False,
    ) -> np.ndarray:
        """The x that equals ``entering`` plus ``apply(x, ...)``, with a discount on each map.

        It is quick if most maps lead to a later row, or with ``adjoint`` to an earlier one.
        """
        order = np.argsort(-targets if adjoint else targets, kind="stable")
        columns = self._rows, self._effects, discounts, sources, targets
        edges = _Edges(*(column[order] for column in columns))
        entering, solution = entering.copy(), guess.copy()
        walsh(entering)
        walsh(solution)
        _solve(self._tables, edges, entering, solution, adjoint)
        walsh(solution)
        return solution / solution.shape[1]


class _Edges(NamedTuple):
    rows: np.ndarray  # in ``term_bounds``
    effects: np.ndarray
    scales: np.ndarray
    sources: np.ndarray
    targets: np.ndarray


@kernel(inline="always")
def _add_edge(
    tables: MacroTables,
    edges: _Edges,
    edge: int,
    signs: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
    target: int,
    adjoint: bool,
) -> None:
    """Add an edge's map of its source, or the transposed map, to ``out[target]``."""
    size, row, effect = vectors.shape[1], edges.rows[edge], edges.effects[edge]
    source, syndrome = edges.sources[edge] * size, effect & size - 1
    logical = times(load(signs, effect // size & 3), repeat(edges.scales[edge]))
    for term in range(tables.term_bounds[row], tables.term_bounds[row + 1]):
        before, after = (0, tables.shifts[term]) if adjoint else (tables.shifts[term], 0)
        for k in range(size):
            gain = times(logical, repeat(1.0 - 2.0 * parity(k & syndrome)))
            gain = times(gain, load(tables.weights, term * size + k))
            place = target * size + (k ^ after)
            store(
                out,
                place,
                add_product(load(out, place), gain, load(vectors, source + (k ^ before))),
            )


@kernel()
def _add_edges(
    tables: MacroTables, edges: _Edges, vectors: np.ndarray, out: np.ndarray, adjoint: bool
) -> None:
    signs = SIGNS.copy()
    for edge in range(len(edges.rows)):
        _add_edge(tables, edges, edge, signs, vectors, out, edges.targets[edge], adjoint)


@kernel()
def _sweep(
    tables: MacroTables, edges: _Edges, entering: np.ndarray, vectors: np.ndarray, adjoint: bool
) -> None:
    """One Gauss-Seidel sweep, in place. The edges are sorted by their targets."""
    count, size = vectors.shape[:2]
    signs, total, edge = SIGNS.copy(), np.empty((1, size, 4)), 0
    for position in range(count):
        row = count - 1 - position if adjoint else position
        for k in range(size):
            store(total, k, load(entering, row * size + k))
        while edge < len(edges.rows) and edges.targets[edge] == row:
            _add_edge(tables, edges, edge, signs, vectors, total, 0, adjoint)
            edge += 1
        for k in range(size):
            store(vectors, row * size + k, load(total, k))


@kernel()
def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(4,) the inner product, for each operator."""
    even, odd, result = repeat(0.0), repeat(0.0), np.empty(4)
    for row in range(0, a.size // 4, 2):
        even = add_product(even, load(a, row), load(b, row))
        odd = add_product(odd, load(a, row + 1), load(b, row + 1))
    store(result, 0, add_product(even, odd, repeat(1.0)))
    return result


@kernel()
def _add(a: np.ndarray, factors: np.ndarray, b: np.ndarray) -> None:
    """a += factors b, with a factor for each operator."""
    factor = load(factors, 0)
    for row in range(a.size // 4):
        store(a, row, add_product(load(a, row), factor, load(b, row)))


@kernel(error_model="numpy")
def _solve(
    tables: MacroTables, edges: _Edges, entering: np.ndarray, x: np.ndarray, adjoint: bool
) -> None:
    """Improve ``x`` by generalised conjugate residuals on pairs of sweeps.

    A sweep leaves about one slow mode for each operator. The four are independent systems, so
    solving them side by side takes far fewer steps than a library's GMRES does on them all.
    """
    nothing, minus, residual = np.zeros_like(x), -np.ones(4), x.copy()
    for _ in range(2):
        _sweep(tables, edges, entering, residual, adjoint)
    _add(residual, minus, x)
    earlier = [(x, x, minus)][:0]
    while len(earlier) < _MOST_STEPS:
        if _dots(residual, residual).max() <= _RESIDUAL**2 * _dots(x, x).max():
            break
        # The image is the change that the direction makes to the residual.
        direction, image = residual.copy(), residual.copy()
        for _ in range(2):
            _sweep(tables, edges, nothing, image, adjoint)
        _add(image, minus, direction)
        for old_direction, old_image, scale in earlier:
            overlap = scale * _dots(image, old_image)
            _add(image, overlap, old_image)
            _add(direction, overlap, old_direction)
        scale = -1 / (_dots(image, image) + 1e-300)
        length = scale * _dots(residual, image)
        _add(x, length, direction)
        _add(residual, length, image)
        earlier.append((direction, image, scale))


@kernel()
def _corrected(vectors: np.ndarray, effects: np.ndarray) -> np.ndarray:
    size, signs, out = vectors.shape[1], SIGNS.copy(), np.empty_like(vectors)
    for b in range(len(vectors)):
        logical, syndrome = load(signs, effects[b] // size & 3), effects[b] & size - 1
        for s in range(size):
            store(out, b * size + s, times(logical, load(vectors, b * size + (s ^ syndrome))))
    return out
