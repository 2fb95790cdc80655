"""A user's stabilisers, from Qiskit, from Stim or as a check matrix, as checked Pauli strings.

Qubit 0 is the last letter of a Qiskit label, but the first of Stim's text and the first column of
each half of a check matrix.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Pauli, PauliList, SparsePauliOp

from .. import checks, paulis

# Redundant stabilisers are allowed, and every pair of them is checked.
_MOST_STABILIZERS = 4096
_FORMS = "Qiskit Paulis or their labels, Stim's Pauli strings, or rows of a check matrix [X | Z]"
_STIM_TEXT = re.compile(r"([+-]?i?)(?:([_IXYZ]+)|([IXYZ]\d{1,9}(?:\*[IXYZ]\d{1,9})*))")


class Stabilizers(NamedTuple):
    """Independent generators of a code that has one logical qubit, on qubits 0 to ``size - 1``.

    Attributes:
        strings: ``size - 1`` commuting Pauli strings, as ``paulis.pack`` writes them.
        signs: For each, the eigenvalue +1 or -1 that the code space has.
    """

    size: int
    strings: tuple[int, ...]
    signs: tuple[int, ...]


def read_stabilizers(stabilizers: Any, num_qubits: int) -> Stabilizers:
    """Check a code for a problem of ``num_qubits`` qubits, and drop its redundant stabilisers.

    Text is Stim's if any entry has a ``_`` or a qubit's number, and otherwise Qiskit's. A check
    matrix may have a last column of signs, 1 for minus, as Qiskit's tableaus do.

    Example:
        >>> read_stabilizers(["IZZ", "-ZZI", "-ZIZ"], num_qubits=4).signs
        (1, -1)
        >>> read_stabilizers(["+ZZ_", "-Z1*Z2"], 4) == read_stabilizers(["IZZ", "-ZZI"], 4)
        True
    """
    if isinstance(stabilizers, PauliList):
        stabilizers = stabilizers.to_labels()
    elif hasattr(stabilizers, "toarray"):
        checks.integer("len(stabilizers)", stabilizers.shape[0], limit=_MOST_STABILIZERS)
        _check_size("stabilizers", stabilizers.shape[-1] // 2, num_qubits)
        stabilizers = stabilizers.toarray()
    elif isinstance(stabilizers, np.ndarray):
        stabilizers = np.asarray(stabilizers)
    elif isinstance(stabilizers, Pauli) or _is_stim(stabilizers):
        raise TypeError(f"stabilizers must be a list of {_FORMS}, got a single Pauli string")
    given = checks.items("stabilizers", stabilizers, _FORMS)
    checks.integer("len(stabilizers)", len(given), minimum=1, limit=_MOST_STABILIZERS)
    if all(isinstance(entry, np.ndarray | list | tuple) for entry in given):
        read = _read_matrix(given, num_qubits)
        try:
            return _generators(read, [f"stabilizers[{k}]" for k in range(len(read))])
        except ValueError as error:
            raise ValueError(
                f"{error}. A check matrix is read as [X | Z], with qubit 0 first in each half"
            ) from None
    read = _read_list(given, num_qubits)
    shown = [
        p.to_label() if isinstance(e, SparsePauliOp) else e
        for e, p in zip(given, read, strict=True)
    ]
    found = _generators(read, [f"stabilizers[{k}] ({text})" for k, text in enumerate(shown)])
    _warn_if_ambiguous(given)
    return found


def _read_list(given: list[Any], num_qubits: int) -> list[Pauli]:
    texts = [entry for entry in given if isinstance(entry, str)]
    from_stim = any(map(_is_stim, given)) or any(re.search(r"_|[IXYZ]\d", text) for text in texts)
    read = []
    for index, entry in enumerate(given):
        name = f"stabilizers[{index}]"
        if _is_stim(entry) or (from_stim and isinstance(entry, str)):
            pauli = _read_stim(name, str(entry), num_qubits)
        else:
            pauli = _read_qiskit(name, entry)
        _check_size(name, pauli.num_qubits, num_qubits)
        if pauli.phase % 2:
            raise ValueError(f"{name} ({entry}) must be Hermitian, with the sign + or -")
        read.append(pauli)
    if not from_stim:
        return read
    # Stim's strings end at their last letter, and are the identity on any further qubits.
    identity = Pauli("I" * max(pauli.num_qubits for pauli in read))
    return [identity.compose(pauli, list(range(pauli.num_qubits))) for pauli in read]


def _is_stim(entry: Any) -> bool:
    kind = type(entry)
    return kind.__module__.partition(".")[0] == "stim" and kind.__name__ == "PauliString"


def _read_qiskit(name: str, entry: Any) -> Pauli:
    if isinstance(entry, SparsePauliOp) and entry.size == 1 and entry.coeffs[0] in (1, -1):
        entry = entry.paulis[0] if entry.coeffs[0] == 1 else -entry.paulis[0]
    if not isinstance(entry, str | Pauli):
        raise TypeError(
            f"{name} must be a Qiskit Pauli, a label such as 'XZZXI' or Stim's PauliString, got "
            f"{type(entry).__name__}"
        )
    try:
        return Pauli(entry)
    except QiskitError:
        raise ValueError(
            f"{name} must be a label of I, X, Y and Z, with an optional sign, got {entry[:40]!r}"
        ) from None


def _read_stim(name: str, text: str, num_qubits: int) -> Pauli:
    if (parts := _STIM_TEXT.fullmatch(text)) is None:
        raise ValueError(f"{name} must be text such as '+XZZX_' or 'X0*Z1', got {text[:40]!r}")
    sign, dense, sparse = parts.groups()
    if dense and "I" in dense and "_" not in dense:
        raise ValueError(
            f"{name} ({text[:40]}) is a Qiskit label, in which qubit 0 is last, but others are "
            "Stim's, in which qubit 0 is first; write them all one way"
        )
    if dense:
        _check_size(name, len(dense), num_qubits)
        return Pauli(sign + dense.replace("_", "I")[::-1])
    factors = [(factor[0], int(factor[1:])) for factor in sparse.split("*")]
    size = max(qubit for _, qubit in factors) + 1
    _check_size(name, size, num_qubits)
    pauli = Pauli(sign + "I" * size)
    for letter, qubit in factors:
        pauli = pauli.dot(Pauli(letter), [qubit])
    return pauli


def _read_matrix(rows: list[Any], num_qubits: int) -> list[Pauli]:
    try:
        matrix = np.array(rows, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or not np.isin(matrix, (0, 1)).all():
        raise ValueError(
            "stabilizers: a check matrix must be one table [X | Z] of 0s and 1s, with a row for "
            "each stabiliser; for a CSS code, scipy.linalg.block_diag(hx, hz)"
        )
    size, bits = matrix.shape[1] // 2, matrix.astype(bool)
    _check_size(
        f"stabilizers, a check matrix [X | Z] of {bits.shape[1]} columns,", size, num_qubits
    )
    return [Pauli((row[size : 2 * size], row[:size], 2 * row[2 * size :].sum())) for row in bits]


def _check_size(name: str, size: int, num_qubits: int) -> None:
    if not 1 <= size <= num_qubits:
        raise ValueError(f"{name} is on {size} qubits; the problem has {num_qubits}")


def _generators(read: list[Pauli], names: list[str]) -> Stabilizers:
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
    return Stabilizers(size, strings, tuple(1 - int(read[index].phase) for index in kept))


def _warn_if_ambiguous(given: list[Any]) -> None:
    """Stim prints a string without an identity just as Qiskit reads a signed label."""
    if not all(isinstance(text, str) and re.fullmatch("[+-][XYZ]+", text) for text in given):
        return
    both = [Pauli(text) for text in given] + [Pauli(text[0] + text[:0:-1]) for text in given]
    try:
        _generators(both, [""] * len(both))
    except ValueError:
        checks.warn(
            f"stabilizers such as {given[0]!r} are read as Qiskit labels, with qubit 0 last. If "
            "Stim printed them, give its PauliString objects, in which qubit 0 is first"
        )


def _string(pauli: Pauli) -> int:
    letters = pauli.to_label().lstrip("-i")
    return paulis.pack((letter, qubit) for qubit, letter in enumerate(reversed(letters)))
