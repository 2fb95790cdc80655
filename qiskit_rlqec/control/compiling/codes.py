"""A stabiliser code of one logical qubit."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ...problem import paulis
from ...problem.readers import stabilizers as reader
from .gates import Strings, X, Z, on


class Code(NamedTuple):
    """A code of one logical qubit.

    Attributes:
        qubits: The problem's qubits that hold it.
        stabilizers: ``len(qubits) - 1`` independent, commuting strings on those qubits.
        signs: For each, the eigenvalue +1 or -1 that the code space has.
    """

    qubits: tuple[int, ...]
    stabilizers: Strings
    signs: tuple[int, ...]

    def placed(self, qubits: Sequence[int]) -> Code:
        """The same code with qubit k moved to ``qubits[k]``."""
        strings = tuple(paulis.spread(self.stabilizers, qubits).tolist())
        return Code(tuple(qubits[qubit] for qubit in self.qubits), strings, self.signs)

    def logicals(self) -> Strings:
        """Two anticommuting strings that commute with every stabiliser."""
        free = [on(letter, qubit) for qubit in self.qubits for letter in (X, Z)]
        for stabilizer in self.stabilizers:
            pivot = next(string for string in free if clash(string, stabilizer))
            free = [s ^ pivot * clash(s, stabilizer) for s in free if s != pivot]
        return next(pair for pair in combinations(free, 2) if clash(*pair))


def clash(first: int, second: int) -> bool:
    """Whether two strings anticommute."""
    return bool(paulis.commutation_signs(first, second) < 0)


def products(strings: Sequence[int]) -> np.ndarray:
    """All products of ``strings``, up to a phase; bit k of an index selects ``strings[k]``."""
    found = np.zeros(1, dtype=np.int64)
    for string in strings:
        found = np.concatenate([found, found ^ string])
    return found


def read_stabilizers(stabilizers: Any, num_qubits: int) -> Code:
    """The code that a user's stabilisers define, for a problem of ``num_qubits`` qubits."""
    size, strings, signs = reader.read_stabilizers(stabilizers, num_qubits)
    return Code(tuple(range(size)), strings, signs)
