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
_RESIDUAL, _MOST_STEPS = 1e-8, 25
# The sweeps in each of its steps, whose other work grows with the steps taken.
_SWEEPS = 4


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
        vectors = vectors.copy()
        walsh(vectors)
        _accumulate(
            self._tables, self._rows, self._effects, vectors, sources, targets, out, adjoint
        )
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
        edges = (column[order] for column in (self._rows, self._effects, discounts))
        owners, shifts, weights = _terms(self._tables, *edges, adjoint)
        system = _System(sources[order[owners]], targets[order[owners]], shifts, weights, adjoint)
        entering, solution = entering.copy(), guess.copy()
        walsh(entering)
        walsh(solution)
        _solve(system, entering, solution)
        walsh(solution)
        return solution / solution.shape[1]


class _System(NamedTuple):
    """Terms w(k) x[source](k xor shift), sorted by the row to which they add."""

    sources: np.ndarray
    targets: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray
    backwards: bool


@kernel()
def _accumulate(
    tables: MacroTables,
    rows: np.ndarray,
    effects: np.ndarray,
    vectors: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    out: np.ndarray,
    adjoint: bool,
) -> None:
    """Add each map of ``vectors[sources]``, or its transpose / size to ``out[targets]``."""
    (_, bounds, shifts, weights), size, signs = tables, vectors.shape[1], SIGNS / vectors.shape[1]
    for edge, effect in enumerate(effects):
        source, target = sources[edge] * size, targets[edge] * size
        logical = load(signs, effect // size & 3)
        for term in range(bounds[rows[edge]], bounds[rows[edge] + 1]):
            before, after = (0, shifts[term]) if adjoint else (shifts[term], 0)
            for k in range(size):
                gain = times(logical, repeat(1.0 - 2.0 * parity(k & effect)))
                gain = times(gain, load(weights, term * size + k))
                place, vector = target + (k ^ after), load(vectors, source + (k ^ before))
                store(out, place, add_product(load(out, place), gain, vector))


@kernel()
def _terms(
    tables: MacroTables, rows: np.ndarray, effects: np.ndarray, scales: np.ndarray, adjoint: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each term of these maps: its map, its shift, and its weights times all other factors."""
    (_, bounds, shifts, weights), size, signs = tables, tables.weights.shape[1], SIGNS.copy()
    owners = np.repeat(np.arange(len(rows)), bounds[rows + 1] - bounds[rows])
    moved, out, done = np.empty_like(owners), np.empty((len(owners), size, 4)), 0
    for edge, effect in enumerate(effects):
        logical = times(load(signs, effect // size & 3), repeat(scales[edge]))
        for term in range(bounds[rows[edge]], bounds[rows[edge] + 1]):
            moved[done] = shifts[term]
            for k in range(size):
                gain = times(logical, repeat(1.0 - 2.0 * parity(k & effect)))
                place = done * size + (k ^ shifts[term] * adjoint)
                store(out, place, times(gain, load(weights, term * size + k)))
            done += 1
    return owners, moved, out


@kernel()
def _sweep(system: _System, entering: np.ndarray, vectors: np.ndarray) -> None:
    """One Gauss-Seidel sweep, in place."""
    (sources, targets, shifts, weights, backwards), (count, size, _) = system, vectors.shape
    total, term = np.empty((size, 4)), 0
    for position in range(count):
        row = count - 1 - position if backwards else position
        for k in range(size):
            store(total, k, load(entering, row * size + k))
        while term < len(targets) and targets[term] == row:
            source, shift = sources[term] * size, shifts[term]
            for k in range(size):
                weight, vector = load(weights, term * size + k), load(vectors, source + (k ^ shift))
                store(total, k, add_product(load(total, k), weight, vector))
            term += 1
        for k in range(size):
            store(vectors, row * size + k, load(total, k))


@kernel()
def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(4,) the inner product, for each operator."""
    even, odd, result = repeat(0.0), repeat(0.0), np.empty(4)
    for row in range(a.size // 4):
        # Two sums take turns, so that neither waits for its last addition.
        even, odd = odd, add_product(even, load(a, row), load(b, row))
    store(result, 0, add_product(even, odd, repeat(1.0)))
    return result


@kernel()
def _add(a: np.ndarray, factors: np.ndarray, b: np.ndarray) -> None:
    """a += factors b, with a factor for each operator."""
    factor = load(factors, 0)
    for row in range(a.size // 4):
        store(a, row, add_product(load(a, row), factor, load(b, row)))


@kernel(error_model="numpy")
def _solve(system: _System, entering: np.ndarray, x: np.ndarray) -> None:
    """Improve ``x`` by generalised conjugate residuals on several sweeps at a time.

    A sweep leaves about one slow mode for each operator. The four are independent systems, so
    solving them side by side takes far fewer steps than a library's GMRES does on them all.
    """
    nothing, minus, residual = np.zeros_like(x), -np.ones(4), x.copy()
    for _ in range(_SWEEPS):
        _sweep(system, entering, residual)
    _add(residual, minus, x)
    earlier = [(x, x, minus)][:0]
    while len(earlier) < _MOST_STEPS:
        if _dots(residual, residual).max() <= _RESIDUAL**2 * _dots(x, x).max():
            break
        # The image is the change that the direction makes to the residual.
        direction, image = residual.copy(), residual.copy()
        for _ in range(_SWEEPS):
            _sweep(system, nothing, image)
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
