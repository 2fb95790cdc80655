"""Compiled trace norms of operators given by Pauli components, and their least on the sphere."""

from __future__ import annotations

import numpy as np

from ..compilation import kernel

# Entries this far below the largest are rounding errors of a sum that cancels.
_ZERO = 1e-15
_GRID_POINTS = 48
_STARTS = 3


@kernel()
def _fill(components: np.ndarray, places: np.ndarray, entries: np.ndarray, out: np.ndarray) -> None:
    """Write Σ_P components[P] P / 2^n into ``out``."""
    flat = out.reshape(-1)
    flat[:] = 0
    for string in range(len(components)):
        if components[string] != 0:
            scale = components[string] / len(out)
            for k in range(len(out)):
                flat[places[string, k]] += scale * entries[string, k]


@kernel()
def _largest(matrix: np.ndarray) -> float:
    largest = 0.0
    for value in matrix.reshape(-1):
        largest = max(largest, abs(value.real) + abs(value.imag))
    return largest


@kernel()
def trace_norm(matrix: np.ndarray) -> float:
    """Σ |eigenvalues| of a Hermitian matrix, block by block: codes give many tiny blocks."""
    size, floor = len(matrix), _ZERO * _largest(matrix)
    order, total, start = np.arange(size), 0.0, 0
    while start < size:
        # Grow order[start:stop] into a connected block.
        done, stop = start, start + 1
        while done < stop:
            for k in range(stop, size):
                value = matrix[order[done], order[k]]
                if abs(value.real) + abs(value.imag) > floor:
                    order[stop], order[k] = order[k], order[stop]
                    stop += 1
            done += 1
        a, b = order[start], order[stop - 1]
        if stop - start == 1:
            total += abs(matrix[a, a].real)
        elif stop - start == 2:
            first, second = matrix[a, a].real, matrix[b, b].real
            total += max(abs(first + second), np.hypot(first - second, 2 * abs(matrix[a, b])))
        else:
            block = np.empty((stop - start, stop - start), dtype=np.complex128)
            for i in range(start, stop):
                for j in range(start, stop):
                    block[i - start, j - start] = matrix[order[i], order[j]]
            for eigenvalue in np.linalg.eigvalsh(block):
                total += abs(eigenvalue)
        start = stop
    return total


@kernel()
def axis_norms(
    vectors: np.ndarray, axes: np.ndarray, places: np.ndarray, entries: np.ndarray
) -> np.ndarray:
    """(batch, axes) trace norms of δρ_j."""
    size = places.shape[1]
    matrix = np.empty((size, size), dtype=np.complex128)
    norms = np.empty((len(vectors), len(axes)))
    for b in range(len(vectors)):
        for k in range(len(axes)):
            _fill(vectors[b, :, axes[k] + 1], places, entries, matrix)
            norms[b, k] = trace_norm(matrix)
    return norms


@kernel()
def _anticommute(a: np.ndarray, b: np.ndarray) -> bool:
    product = np.zeros_like(a)
    for i in range(len(a)):
        for k in range(len(a)):
            if a[i, k] != 0:
                for j in range(len(a)):
                    product[i, j] += a[i, k] * b[k, j]
    floor = 1e-14 * _largest(a) * _largest(b)
    for i in range(len(a)):
        for j in range(i + 1):
            value = product[i, j] + product[j, i].conjugate()
            if abs(value.real) + abs(value.imag) > floor:
                return False
    return True


@kernel()
def _norm_along(deltas: np.ndarray, n: np.ndarray) -> float:
    matrix = np.empty_like(deltas[0])
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] = n[0] * deltas[0, i, j] + n[1] * deltas[1, i, j] + n[2] * deltas[2, i, j]
    return trace_norm(matrix) / np.sqrt(n[0] ** 2 + n[1] ** 2 + n[2] ** 2)


@kernel()
def _descend(deltas: np.ndarray, start: np.ndarray) -> float:
    """Nelder-Mead in the plane that touches the sphere at ``start``: minima often lie on kinks."""
    points, values = np.zeros((3, 3)), np.empty(3)
    longest = np.argmax(np.abs(start))
    for k in range(3):
        axis = (longest + k) % 3
        for j in range(3):
            points[k, j] = start[j] + (0.2 * ((j == axis) - start[axis] * start[j]) if k else 0.0)
        values[k] = _norm_along(deltas, points[k])
    trial, flat = np.empty(3), 0
    for _ in range(400):
        best, worst = int(np.argmin(values)), int(np.argmax(values))
        # Three corners can be level by symmetry, so ask for it several times in a row.
        flat = flat + 1 if values[worst] - values[best] <= 1e-13 * values[worst] else 0
        if flat > 3:
            break
        if best == worst:
            worst = (best + 1) % 3
        middle = 3 - best - worst
        corner, before, moved = points[worst].copy(), values[worst], False
        # Reflect, then expand or contract, along the line from the worst corner to the others.
        for reach in (1.0, 2.0, 0.5, -0.5):
            if reach == 2.0 and values[worst] >= values[best]:
                continue
            if reach < 1.0 and values[worst] < values[middle]:
                break
            for j in range(3):
                centre = (points[best, j] + points[middle, j]) / 2
                trial[j] = centre + reach * (centre - corner[j])
            value = _norm_along(deltas, trial)
            if value < values[worst]:
                values[worst] = value
                for j in range(3):
                    points[worst, j] = trial[j]
                moved = moved or reach < 1.0 or value < min(values[middle], before)
        if not moved:
            for k in (middle, worst):
                for j in range(3):
                    points[k, j] = (points[k, j] + points[best, j]) / 2
                values[k] = _norm_along(deltas, points[k])
    return values.min()


@kernel()
def least_norms(
    vectors: np.ndarray, places: np.ndarray, entries: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """(batch,) the least trace norm of n·δρ over unit vectors n.

    If the three δρ anticommute it lies on an axis (the paper's supplement proves this).
    Otherwise descend from the best few points of ``grid`` that lie apart.
    """
    size = places.shape[1]
    deltas = np.empty((3, size, size), dtype=np.complex128)
    least, values = np.empty(len(vectors)), np.empty(len(grid))
    for b in range(len(vectors)):
        least[b] = np.inf
        for axis in range(3):
            _fill(vectors[b, :, axis + 1], places, entries, deltas[axis])
            least[b] = min(least[b], trace_norm(deltas[axis]))
        x, y, z = deltas[0], deltas[1], deltas[2]
        if least[b] == 0 or (_anticommute(x, y) and _anticommute(y, z) and _anticommute(z, x)):
            continue
        for k in range(len(grid)):
            values[k] = _norm_along(deltas, grid[k])
        for _ in range(_STARTS):
            start = grid[np.argmin(values)]
            least[b] = min(least[b], _descend(deltas, start))
            for k in range(len(grid)):
                if (
                    abs(grid[k, 0] * start[0] + grid[k, 1] * start[1] + grid[k, 2] * start[2])
                    > 0.85
                ):
                    values[k] = np.inf
    return least


def hemisphere_grid() -> np.ndarray:
    """The three axes and a Fibonacci spiral; n and -n give the same norm."""
    height = (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
    angle, radius = np.arange(_GRID_POINTS) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - height**2)
    spiral = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    return np.vstack([np.eye(3), spiral])
