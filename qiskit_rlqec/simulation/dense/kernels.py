"""The compiled steps of the dense engine, on vectors of shape (hidden values x 4^n, 4)."""

from __future__ import annotations

import numpy as np

from ...problem.paulis import LOW_BITS
from ..clifford.tableau import parity
from ..compilation import kernel
from ..engine import NO_STEP
from ..intrinsics import add_product, load, repeat, store, times


@kernel()
def _multiply(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Apply a sparse matrix to the whole vector; a sixth faster than ``_multiply_parts``."""
    for row in range(len(out)):
        total = repeat(0.0)
        for k in range(starts[row], starts[row + 1]):
            total = add_product(total, repeat(values[k]), load(x, columns[k]))
        store(out, row, total)


@kernel()
def _multiply_parts(
    factor: int,
    bounds: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """Apply one factor of a pool: its matrix to its places + offset, for each of its offsets."""
    first, stop = np.uint64(bounds[factor, 0]), np.uint64(bounds[factor + 1, 0])
    for copy in range(bounds[factor, 1], bounds[factor + 1, 1]):
        offset = offsets[copy]
        for row in range(first, stop):
            total = repeat(0.0)
            for k in range(starts[row], starts[row + np.uint64(1)]):
                total = add_product(total, repeat(values[k]), load(x, offset + columns[k]))
            store(out, offset + places[row], total)


@kernel()
def _turn(x: np.ndarray, angle: float, shift: int) -> None:
    """RZ mixes the components with X and with Y on the qubit whose digit is at ``shift``."""
    if angle == 0:
        return
    cos, sin, minus_sin = repeat(np.cos(angle)), repeat(np.sin(angle)), repeat(-np.sin(angle))
    for high in range(0, len(x), 4 << shift):
        for i in range(high + (1 << shift), high + (2 << shift)):
            a, b = load(x, i), load(x, i + (1 << shift))
            store(x, i, add_product(times(cos, a), minus_sin, b))
            store(x, i + (1 << shift), add_product(times(cos, b), sin, a))


@kernel()
def _spoil(x: np.ndarray, pauli: int, survivals: np.ndarray) -> None:
    """After an X or Y pulse on qubit k, components that act on it shrink by ``survivals[k]``."""
    for qubit in range(len(survivals)):
        shift = 2 * qubit
        if survivals[qubit] != 1 and ((pauli >> shift) ^ (pauli >> shift + 1)) & 1:
            factor = repeat(survivals[qubit])
            for high in range(0, len(x), 4 << shift):
                for i in range(high + (1 << shift), high + (4 << shift)):
                    store(x, i, times(factor, load(x, i)))


@kernel()
def _add_conjugated(x: np.ndarray, pauli: int, out: np.ndarray) -> None:
    """A Pauli gate changes the sign of the components that anticommute with it."""
    swapped = (pauli & LOW_BITS) << 1 | (pauli >> 1) & LOW_BITS
    for string in range(len(x)):
        sign = repeat(1.0 - 2.0 * parity(string & swapped))
        store(out, string, add_product(load(out, string), sign, load(x, string)))


@kernel()
def _is_zero(x: np.ndarray) -> bool:
    for i in range(len(x)):
        if x[i, 0] != 0 or x[i, 1] != 0 or x[i, 2] != 0 or x[i, 3] != 0:
            return False
    return True


@kernel()
def accumulate(
    bounds: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    chains: np.ndarray,
    paulis: np.ndarray,
    angles: np.ndarray,
    shift: int,
    survivals: np.ndarray,
    vectors: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    out: np.ndarray,
    adjoint: bool,
) -> None:
    """Add to ``out[targets[i]]`` what step i makes of ``vectors[sources[i]]``.

    A step is the matrix of an outcome, a range of noise matrices (together ``chains[i]``), RZ, and
    a Pauli string with its pulse errors. The adjoint takes them in reverse.
    """
    size = vectors.shape[1]
    buffers = np.empty((2, size, 4))
    has_hidden, pulses_err = size > 4 ** len(survivals), (survivals != 1).any()
    for i in range(len(sources)):
        first, noise, stop = chains[i, 0], chains[i, 1], chains[i, 2]
        length = 0 if first == NO_STEP else 1 + stop - noise
        x = vectors[sources[i]]
        # At any one time most states of a clock, or of a problem with slots, are empty.
        if x[0, 0] == 0 and _is_zero(x):
            continue
        if adjoint or length == 0:
            buffers[1].fill(0)
            _add_conjugated(x, paulis[i] if adjoint else 0, buffers[1])
            x = buffers[1]
        if adjoint:
            _turn(x, -angles[i], shift)
            if pulses_err:
                _spoil(x, paulis[i], survivals)
        for k in range(length):
            place = length - 1 - k if adjoint else k
            matrix = first if place == 0 else noise + place - 1
            result = buffers[k % 2]
            if has_hidden:
                _multiply_parts(matrix, bounds, starts, columns, values, places, offsets, x, result)
            else:
                _multiply(starts[matrix * size :], columns, values, x, result)
            x = result
        if not adjoint:
            _turn(x, angles[i], shift)
            if pulses_err:
                _spoil(x, paulis[i], survivals)
        _add_conjugated(x, 0 if adjoint else paulis[i], out[targets[i]])


@kernel()
def align(vectors: np.ndarray, shift: int) -> tuple[np.ndarray, np.ndarray]:
    """The angle that turns the first large component of δρ_x onto X (none if ``shift`` < 0).

    Also a merit for each Pauli string, highest for those that make the large components positive:
    the sum of the cubes of all components of the three δρ, each δρ scaled to at most 1.
    """
    size = vectors.shape[1]
    angles, merits = np.zeros(len(vectors)), np.zeros((len(vectors), size))
    x, largest = np.empty((size, 4)), np.empty(4)
    for b in range(len(vectors)):
        largest[:] = 1e-300
        for i in range(size):
            for k in range(4):
                x[i, k] = vectors[b, i, k]
                largest[k] = max(largest[k], abs(x[i, k]))
        for i in range(size if shift >= 0 else 0):
            if (i >> shift) & 3 == 1 and np.hypot(x[i, 1], x[i + (1 << shift), 1]) > largest[1] / 2:
                # Half turns are left to the Paulis.
                angle = -np.arctan2(x[i + (1 << shift), 1], x[i, 1])
                angle -= np.pi * np.round(angle / np.pi)
                angles[b] = angle if abs(angle) > 1e-12 else 0.0
                break
        _turn(x, angles[b], shift)
        merit = merits[b]
        for k in range(1, 4):
            scale = 1 / largest[k]
            for i in range(size):
                merit[i] += (scale * x[i, k]) ** 3
        # A Walsh transform, one qubit at a time, gives the sum for every string at once.
        stride = 1
        while stride < size:
            for high in range(0, size, 4 * stride):
                for i in range(high, high + stride):
                    one, p = merit[i], merit[i + stride]
                    q, r = merit[i + 2 * stride], merit[i + 3 * stride]
                    merit[i], merit[i + stride] = one + p + q + r, one + p - q - r
                    merit[i + 2 * stride], merit[i + 3 * stride] = one - p + q - r, one - p - q + r
            stride *= 4
    return angles, merits
