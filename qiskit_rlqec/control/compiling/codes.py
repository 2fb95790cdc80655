"""A stabiliser code of one logical qubit, read from a user's Paulis and checked."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Pauli, PauliList, SparsePauliOp

from ...problem import checks, paulis
from .gates import Strings, X, Z, on

# Redundant stabilisers are allowed, and every pair of them is checked.
_MOST_STABILIZERS = 4096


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
    """Check Qiskit Paulis or their labels, for a problem of ``num_qubits`` qubits.

    As in Qiskit, a label's last letter is on qubit 0. One that is a product of those before it
    is dropped.

    Example:
        >>> read_stabilizers(["IZZ", "-ZZI", "-ZIZ"], num_qubits=4).signs
        (1, -1)
    """
    if isinstance(stabilizers, PauliList):
        stabilizers = stabilizers.to_labels()
    given = checks.items("stabilizers", stabilizers, "Qiskit Paulis or their labels")
    checks.integer("len(stabilizers)", len(given), minimum=1, limit=_MOST_STABILIZERS)
    read = [_read_pauli(f"stabilizers[{k}]", entry, num_qubits) for k, entry in enumerate(given)]
    names = [f"stabilizers[{k}] ({pauli.to_label()})" for k, pauli in enumerate(read)]
    size = read[0].num_qubits
    for name, pauli in zip(names, read, strict=True):
        if pauli.num_qubits != size:
            raise ValueError(f"{name} is on {pauli.num_qubits} qubits, but {names[0]} on {size}")
    kept: list[int] = []
    echelon: list[Pauli] = []
    for index, pauli in enumerate(read):
        for earlier in kept:
            if pauli.anticommutes(read[earlier]):
                raise ValueError(f"{names[earlier]} and {names[index]} do not commute")
        for row in echelon:
            if _string(pauli) ^ _string(row) < _string(pauli):
                pauli = pauli.dot(row)
        if _string(pauli):
            kept.append(index)
            echelon.append(pauli)
        elif pauli.phase:
            raise ValueError(
                f"{names[index]} is minus a product of the stabilizers before it, so no state "
                "satisfies them all"
            )
    if len(kept) != size - 1:
        raise ValueError(
            f"stabilizers must leave one logical qubit, but {len(kept)} independent ones on "
            f"{size} qubits leave {size - len(kept)}"
        )
    if not kept:
        raise ValueError("stabilizers must hold a Pauli other than the identity")
    strings = tuple(_string(read[index]) for index in kept)
    return Code(tuple(range(size)), strings, tuple(1 - int(read[index].phase) for index in kept))


def _read_pauli(name: str, entry: Any, num_qubits: int) -> Pauli:
    if isinstance(entry, SparsePauliOp) and entry.size == 1 and entry.coeffs[0] in (1, -1):
        entry = entry.paulis[0] if entry.coeffs[0] == 1 else -entry.paulis[0]
    if not isinstance(entry, str | Pauli):
        raise TypeError(
            f"{name} must be a Qiskit Pauli or a label such as 'XZZXI', got {type(entry).__name__}"
        )
    try:
        pauli = Pauli(entry)
    except QiskitError:
        raise ValueError(
            f"{name} must be a label of I, X, Y and Z, with an optional sign, got {entry[:40]!r}"
        ) from None
    if not 1 <= pauli.num_qubits <= num_qubits:
        raise ValueError(f"{name} is on {pauli.num_qubits} qubits; the problem has {num_qubits}")
    if pauli.phase % 2:
        raise ValueError(f"{name} ({pauli.to_label()}) must be Hermitian, with the sign + or -")
    return pauli


def _string(pauli: Pauli) -> int:
    return on(X, *np.flatnonzero(pauli.x).tolist()) ^ on(Z, *np.flatnonzero(pauli.z).tolist())
