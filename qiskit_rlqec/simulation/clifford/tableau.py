"""Compiled stabiliser algebra with symbolic signs.

A tableau lists n - 1 stabilisers and then the logical X and Z, as packed Pauli strings. The sign
of each is a *form*: a set of bits that says which syndrome bits and which coin flips (random
measurement results) enter its exponent of -1. One pass through an action therefore tells what it
does to every syndrome at once.
"""

from __future__ import annotations

import numpy as np

from ...problem.paulis import LOW_BITS
from ..compilation import kernel
from ..intrinsics import leading_zeros, population

# The bit of a form that stands for the constant 1.
ONE = 1 << 30
# Kinds of stage in a compiled action.
GATE, MEASURE, RESET = 0, 1, 2


@kernel(inline="always")
def parity(bits: int) -> int:
    """1 if an odd number of bits are set."""
    return population(bits) & 1


@kernel(inline="always")
def top_bit(bits: int) -> int:
    """The position of the highest set bit."""
    return 63 - leading_zeros(bits)


@kernel(inline="always")
def weight(pauli: int) -> int:
    """The number of qubits on which a string acts."""
    return population((pauli | pauli >> 1) & LOW_BITS)


@kernel(inline="always")
def anticommute(a: int, b: int) -> int:
    """1 if the two strings anticommute."""
    return parity(((a & b >> 1) ^ (a >> 1 & b)) & LOW_BITS)


@kernel(inline="always")
def product_phase(a: int, b: int) -> int:
    """The k for which a b = i^k (a XOR b): +1 for each XY, YZ or ZX, and -1 for the reverse."""
    a0, a1, b0, b1 = a & LOW_BITS, a >> 1 & LOW_BITS, b & LOW_BITS, b >> 1 & LOW_BITS
    clash = (a0 & b1) ^ (a1 & b0)
    forward = clash & ~((b0 ^ a1) | (b1 ^ a0 ^ a1))
    return (2 * population(forward) - population(clash)) & 3


@kernel(inline="always")
def _absorb(rows: np.ndarray, forms: np.ndarray, target: int, source: int) -> None:
    forms[target] ^= forms[source] ^ (ONE if product_phase(rows[target], rows[source]) else 0)
    rows[target] ^= rows[source]


@kernel(inline="always")
def canonicalise(rows: np.ndarray, forms: np.ndarray) -> None:
    """Reduce to echelon form, so that equal groups with equal logicals have equal tableaux."""
    for k in range(len(rows) - 2):
        largest = k
        for i in range(k + 1, len(rows) - 2):
            if rows[i] > rows[largest]:
                largest = i
        rows[k], rows[largest] = rows[largest], rows[k]
        forms[k], forms[largest] = forms[largest], forms[k]
        pivot = 1 << top_bit(rows[k])
        for i in range(len(rows)):
            if i != k and rows[i] & pivot:
                _absorb(rows, forms, i, k)


@kernel(inline="always")
def conjugate(rows: np.ndarray, forms: np.ndarray, stage: np.ndarray, images: np.ndarray) -> None:
    """Apply a gate. ``stage`` is (kind, start in ``images``, number of qubits, the qubits...).

    ``images`` holds, for each local string, twice the change of the string, plus 1 for a sign.
    """
    for i in range(len(rows)):
        local = 0
        for k in range(stage[2]):
            local |= ((rows[i] >> 2 * stage[3 + k]) & 3) << 2 * k
        image = images[stage[1] + local]
        rows[i] ^= image >> 1
        forms[i] ^= ONE * (image & 1)


@kernel(inline="always")
def measure(rows: np.ndarray, forms: np.ndarray, qubit: int, coin: int) -> tuple[int, bool]:
    """Measure Z; return the form of the result, and whether the logical qubit was measured.

    A random result is the new variable ``coin``.
    """
    z, last = 3 << 2 * qubit, len(rows) - 1
    for k in range(last - 1):
        if anticommute(rows[k], z):
            for i in range(k + 1, len(rows)):
                if anticommute(rows[i], z):
                    _absorb(rows, forms, i, k)
            rows[k], forms[k] = z, coin
            return coin, False
    if anticommute(rows[last], z) or anticommute(rows[last - 1], z):
        return coin, True
    canonicalise(rows, forms)
    form = 0
    for k in range(last - 1):
        if z >> top_bit(rows[k]) & 1:
            form ^= forms[k] ^ (ONE if product_phase(z, rows[k]) else 0)
            z ^= rows[k]
    return form, False


@kernel(inline="always")
def effect(rows: np.ndarray, pauli: int) -> int:
    """Bit i is set if ``pauli`` flips the sign of row i."""
    swapped = (pauli & LOW_BITS) << 1 | (pauli >> 1) & LOW_BITS
    bits = 0
    for i in range(len(rows)):
        bits |= parity(rows[i] & swapped) << i
    return bits


@kernel()
def lightest_cause(rows: np.ndarray, wanted: int) -> int:
    """The lightest Pauli string whose ``effect`` is ``wanted``."""
    # Gaussian elimination over single-qubit X and Z, one pivot for each row.
    effects, causes = np.zeros(len(rows), np.int64), np.zeros(len(rows), np.int64)
    for k in range(2 * len(rows) - 2):
        cause = (3 if k % 2 else 1) << 2 * (k // 2)
        bits = effect(rows, cause)
        while bits and effects[top_bit(bits)]:
            cause ^= causes[top_bit(bits)]
            bits ^= effects[top_bit(bits)]
        if bits:
            effects[top_bit(bits)], causes[top_bit(bits)] = bits, cause
    cause = 0
    while wanted:
        cause ^= causes[top_bit(wanted)]
        wanted ^= effects[top_bit(wanted)]
    best = cause
    # Walk through the stabiliser group in Gray-code order.
    for k in range(1, 1 << (len(rows) - 2)):
        cause ^= rows[top_bit(k & -k)]
        if (weight(cause), cause) < (weight(best), best):
            best = cause
    return best


@kernel()
def group_elements(tableaux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(batch, 2^(n-1), 4) strings and signs of each stabiliser product times 1, X, Y and Z."""
    count, width = tableaux.shape
    strings = np.zeros((count, 1 << (width - 2), 4), np.int64)
    signs = np.ones(strings.shape)
    for b in range(count):
        x, z = tableaux[b, width - 2], tableaux[b, width - 1]
        strings[b, 0, 1], strings[b, 0, 2], strings[b, 0, 3] = x, x ^ z, z
        signs[b, 0, 2] = product_phase(x, z) - 2  # Y = i X Z
        for m in range(1, strings.shape[1]):
            row, rest = tableaux[b, top_bit(m)], m ^ 1 << top_bit(m)
            for k in range(4):
                strings[b, m, k] = strings[b, rest, k] ^ row
                signs[b, m, k] = signs[b, rest, k] * (1 - product_phase(strings[b, rest, k], row))
    return strings, signs
