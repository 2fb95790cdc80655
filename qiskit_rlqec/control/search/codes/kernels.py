"""The compiled loops of planning over moves, on (size, 4) beliefs in the Walsh basis."""

from __future__ import annotations

import numpy as np

from ....simulation.clifford.kernels import SIGNS, walsh
from ....simulation.clifford.tableau import parity
from ....simulation.compilation import kernel
from ....simulation.intrinsics import add_product, load, repeat, store, times
from .moves import MoveGraph, MoveMaps


@kernel()
def _add_edge(
    maps: MoveMaps,
    move: int,
    outcome: int,
    effect: int,
    scale: float,
    signs: np.ndarray,
    vectors: np.ndarray,
    source: int,
    out: np.ndarray,
    target: int,
    adjoint: bool,
) -> None:
    """Add an outcome's map and its correction, or their transpose, times ``scale``."""
    size, stay, swap = vectors.shape[1], maps.stay, maps.swap
    row, g, syndrome = (4 * move + outcome) * size, maps.measured[move], effect & size - 1
    source, target = source * size, target * size
    logical = times(load(signs, effect // size), repeat(scale))
    for k in range(size):
        other = k ^ g if adjoint else k
        here = times(load(stay, row + k), repeat(1.0 - 2.0 * parity(k & syndrome)))
        there = times(load(swap, row + other), repeat(1.0 - 2.0 * parity(other & syndrome)))
        total = times(here, load(vectors, source + k))
        total = add_product(total, there, load(vectors, source + (k ^ g)))
        store(out, target + k, add_product(load(out, target + k), logical, total))


@kernel()
def sweep(
    maps: MoveMaps, nodes: MoveGraph, discounts: np.ndarray, entering: np.ndarray, adjoint: bool
) -> tuple[np.ndarray, np.ndarray]:
    """One Gauss-Seidel sweep: the vectors that ``entering`` gives along the edges that lead on.

    Also what they send along the edges that lead back, which is the input of the next sweep.
    """
    vectors, returning, signs = entering.copy(), np.zeros_like(entering), SIGNS.copy()
    count = len(vectors)
    for lap in range(1 + adjoint):
        for position in range(count):
            node = count - 1 - position if adjoint else position
            move = nodes.moves[node]
            for outcome in range(maps.counts[move]):
                ahead, effect = nodes.successors[node, outcome], nodes.effects[node, outcome]
                if adjoint and (ahead > node) == lap:
                    continue
                source, target = (ahead, node) if adjoint else (node, ahead)
                out = vectors if ahead > node else returning
                edge = move, outcome, effect, discounts[move]
                _add_edge(maps, *edge, signs, vectors, source, out, target, adjoint)
    return vectors, returning


@kernel()
def along(
    maps: MoveMaps,
    moves: np.ndarray,
    outcomes: np.ndarray,
    effects: np.ndarray,
    vectors: np.ndarray,
    sources: np.ndarray,
    adjoint: bool,
) -> np.ndarray:
    """Each of ``vectors[sources]`` after an outcome and a correction, or before if ``adjoint``."""
    out, signs = np.zeros((len(sources), vectors.shape[1], 4)), SIGNS.copy()
    for i in range(len(sources)):
        edge = moves[i], outcomes[i], effects[i], 1.0
        _add_edge(maps, *edge, signs, vectors, sources[i], out, i, adjoint)
    return out


@kernel()
def corrected(chances: np.ndarray, rows: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """(rows, 3 size) the δρ of beliefs over syndromes after a correction, in single precision."""
    size = chances.shape[1]
    out = np.empty((len(rows), 3 * size), np.float32)
    for i in range(len(rows)):
        syndrome, flips = effects[i] & size - 1, effects[i] // size
        for s in range(size):
            for j in range(3):
                out[i, 3 * s + j] = SIGNS[flips, j + 1] * chances[rows[i], s ^ syndrome, j + 1]
    return out


@kernel(fastmath=True, error_model="numpy")
def _entropy(chances: np.ndarray) -> float:
    """-Σ q ln q over the positive entries, with a logarithm that the compiler can vectorise."""
    total, one = np.float32(0), np.float32(1)
    for i in range(len(chances)):
        q = max(chances[i], np.float32(1e-30))
        # q = 2^e m with m from 0.71 to 1.42, and ln m = 2 artanh((m - 1) / (m + 1)).
        bits = np.float32(q).view(np.int32)
        exponent = np.int32(bits - 0x3F3504F3) >> 23
        m = np.int32(bits - (exponent << 23)).view(np.float32)
        u = (m - one) / (m + one)
        series = u * (np.float32(2) + u * u * (np.float32(2 / 3) + u * u * np.float32(0.4)))
        total -= q * (np.float32(exponent) * np.float32(0.69314718) + series)
    return float(total)


@kernel(error_model="numpy")
def entropies(maps: MoveMaps, beliefs: np.ndarray, scales: np.ndarray, first: int) -> np.ndarray:
    """(beliefs, moves) the entropy of the error that is left after each move from ``first`` on.

    ``scales`` undoes the logical errors of the past, which no move can change.
    """
    size, signs = beliefs.shape[1], SIGNS.copy()
    out, work = np.full((len(beliefs), len(maps.counts)), np.inf), np.empty((1, size, 4))
    chances = np.empty(4 * size, np.float32)
    for b in range(len(beliefs)):
        for move in range(first, len(maps.counts)):
            total = 0.0
            for outcome in range(maps.counts[move]):
                work.fill(0)
                _add_edge(maps, move, outcome, 0, 0.25 / size, signs, beliefs, b, work, 0, False)
                chance = 4 * size * work[0, 0, 0]
                if chance < 1e-9:
                    continue
                total += chance * np.log(chance)
                walsh(work)
                for s in range(size):
                    p, x = work[0, s, 0], work[0, s, 1] * scales[1]
                    y, z = work[0, s, 2] * scales[2], work[0, s, 3] * scales[3]
                    chances[4 * s], chances[4 * s + 1] = p + x + y + z, p - x - y + z
                    chances[4 * s + 2], chances[4 * s + 3] = p + x - y - z, p - x + y - z
                total += _entropy(chances)
            out[b, move] = total
    return out


def to_syndromes(vectors: np.ndarray) -> np.ndarray:
    """Beliefs over syndromes, from the Walsh basis. It is its own transpose."""
    chances = vectors / vectors.shape[1]
    walsh(chances)
    return chances


@kernel(fastmath={"reassoc", "contract"})
def dot_corrected(chances: np.ndarray, effects: np.ndarray, form: np.ndarray) -> np.ndarray:
    """(batch,) one linear form on each belief over syndromes, after its correction."""
    size, out = chances.shape[1], np.zeros(len(chances))
    for b in range(len(chances)):
        syndrome, flips = effects[b] & size - 1, effects[b] // size
        for j in range(1, 4):
            total = 0.0
            for s in range(size):
                total += form[s, j] * chances[b, s ^ syndrome, j]
            out[b] += SIGNS[flips, j] * total
    return out
