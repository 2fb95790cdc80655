"""Pauli strings as integers: base-4 digit k is I, X, Y or Z on qubit k.

This is the index of Qiskit's Pauli transfer matrices. Up to a phase, a product is an XOR.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

LETTERS = "IXYZ"
# The low bit of every digit.
LOW_BITS = 0x5555555555555555


def pack(letters: Iterable[tuple[str, int]]) -> int:
    """The Pauli string with the given (letter, qubit) factors."""
    pauli = 0
    for letter, qubit in letters:
        pauli ^= LETTERS.index(letter) << 2 * qubit
    return pauli


def unpack(pauli: int) -> list[tuple[str, int]]:
    """The (letter, qubit) factors of a Pauli string, identities left out."""
    pauli = int(pauli)
    digits = [(pauli >> 2 * qubit) & 3 for qubit in range((pauli.bit_length() + 1) // 2)]
    return [(LETTERS[digit], qubit) for qubit, digit in enumerate(digits) if digit]


def label(pauli: int) -> str:
    """A Pauli string in words, such as ``X0 Z2``."""
    return " ".join(f"{letter}{qubit}" for letter, qubit in unpack(pauli)) or "I"


def spread(local: ArrayLike, qubits: Sequence[int]) -> np.ndarray:
    """Move digit i of each string to digit ``qubits[i]``."""
    strings = np.asarray(local, dtype=np.int64)
    result = np.zeros_like(strings)
    for position, qubit in enumerate(qubits):
        result |= ((strings >> 2 * position) & 3) << 2 * qubit
    return result


def weight(paulis: ArrayLike) -> np.ndarray:
    """The number of qubits on which each string acts."""
    strings = np.asarray(paulis, dtype=np.int64)
    return np.bitwise_count((strings | strings >> 1) & LOW_BITS).astype(np.int64)


def commutation_signs(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """+1 where the strings commute and -1 where they anticommute; the arguments broadcast."""
    a, b = np.asarray(first, dtype=np.int64), np.asarray(second, dtype=np.int64)
    return 1.0 - 2.0 * (np.bitwise_count(((a & b >> 1) ^ (a >> 1 & b)) & LOW_BITS) & 1)
