"""``readout_error`` and ``pulse_error``, in the forms in which labs hold them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np

from .. import checks
from .tables import by_qubit, is_table

# How far from 1 the sums of a confusion matrix may be, once it is cut to two digits.
_ROUNDING = 0.0201
# Names of p(1|0) and p(0|1) that leave no doubt, such as IBM's, less spaces and punctuation.
_DIRECTIONS = (r"meas1prep0|prep0meas1|1\|0|1given0", r"meas0prep1|prep1meas0|0\|1|0given1")


def read_pulse_error(value: Any, num_qubits: int) -> np.ndarray:
    """A read-only array of shape (num_qubits,)."""
    entries = enumerate(by_qubit("pulse_error", value, num_qubits))
    chances = np.array([checks.probability(f"pulse_error[{k}]", entry) for k, entry in entries])
    if chances.max() > 0.75:
        checks.warn(
            f"pulse_error is {chances.max():g}, more than that of a pulse which leaves a random "
            "state. If it is a fidelity, give 1 - fidelity"
        )
    chances.flags.writeable = False
    return chances


def read_readout_error(value: Any, num_qubits: int) -> np.ndarray:
    """A read-only array of shape (num_qubits, 2), with p(1|0) and p(0|1)."""
    if _is_aer_error(value):
        value = _split(value, num_qubits)
    elif is_table(value) and value.ndim == 2:
        value = _error_columns(value)
    if isinstance(value, list | tuple | np.ndarray) or is_table(value):
        value = _unless_confusion_matrix(value, num_qubits)
    entries = enumerate(by_qubit("readout_error", value, num_qubits))
    table = np.array([_pair(f"readout_error[{qubit}]", entry) for qubit, entry in entries])
    if (inverted := np.flatnonzero(table.sum(axis=1) > 1 + 1e-9)).size:
        up, down = table[inverted[0]]
        checks.warn(
            f"readout_error is p(1|0) = {up:g} and p(0|1) = {down:g} on qubit {inverted[0]}, "
            "which is worse than a coin toss. If these are fidelities, give 1 - fidelity"
        )
    table.flags.writeable = False
    return table


def _is_aer_error(value: Any) -> bool:
    return hasattr(value, "probabilities") and hasattr(value, "number_of_qubits")


def _split(error: Any, num_qubits: int) -> list[np.ndarray]:
    """Each qubit's confusion matrix, from Aer's ``ReadoutError`` on one qubit or on all."""
    joint, count = np.asarray(error.probabilities), error.number_of_qubits
    if count == 1:
        return [joint] * num_qubits
    singles = []
    for qubit in range(count):
        shape = 2 * (2 ** (count - 1 - qubit), 2, 2**qubit)
        singles.append(joint.reshape(shape)[0, :, 0].sum(axis=(1, 3)))
    if (gap := np.abs(reduce(np.kron, singles[::-1]) - joint).max()) > 1e-6:
        raise ValueError(
            f"readout_error is correlated between qubits, by up to {gap:.3g}, but readout errors "
            "here are independent; give one for each qubit"
        )
    return singles


def _error_columns(frame: Any) -> Any:
    """A DataFrame as one column of errors, or as the columns p(1|0) and p(0|1), by qubit."""
    if named := [label for label in frame.columns if str(label).strip().lower() == "qubit"]:
        frame = frame.set_index(named[0])
    labels = list(frame.columns)
    if directions := _directions(labels):
        return frame[directions]
    if len(labels) == 1:
        return frame.iloc[:, 0]
    if len(labels) != 2:
        raise ValueError(
            f"readout_error has {len(labels)} columns; select one column of errors, or the two "
            "with p(1|0) and p(0|1)"
        )
    if any(isinstance(label, str) for label in labels):
        checks.warn(
            f"readout_error: the column {labels[0]!r} is read as p(1|0), and {labels[1]!r} as "
            "p(0|1). Name them 'p(1|0)' and 'p(0|1)' to leave no doubt"
        )
    return frame


def _directions(labels: Iterable[Any]) -> list[Any]:
    """The labels of p(1|0) and of p(0|1), or nothing unless each is there once."""
    plain = {label: re.sub(r"[^a-z0-9|]", "", str(label).lower()) for label in labels}
    found = [[label for label in plain if re.search(way, plain[label])] for way in _DIRECTIONS]
    return [labels[0] for labels in found] if all(len(labels) == 1 for labels in found) else []


def _unless_confusion_matrix(value: Any, num_qubits: int) -> Any:
    """Keep a whole argument that is one confusion matrix from being read as a pair a row."""
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        return value
    if matrix.shape != (2, 2) or matrix.trace() <= 1:
        return value
    if num_qubits == 1:
        return [matrix]
    sums = np.array([matrix.sum(axis=0), matrix.sum(axis=1)])
    if (np.abs(sums - 1).max(axis=1) < _ROUNDING).any() or 1 in np.round(sums, 9):
        raise ValueError(
            "readout_error looks like a confusion matrix; give (p(1|0), p(0|1)) for each qubit, "
            "or say whose matrix it is, as in {1: matrix} or [matrix] * num_qubits"
        )
    return value


def _pair(name: str, entry: Any) -> list[float]:
    """p(1|0) and p(0|1) from a number, a pair, or one qubit's confusion matrix."""
    if _is_aer_error(entry):
        entry = entry.probabilities
    elif is_table(entry) and entry.ndim == 2:
        entry = entry.to_numpy()
    elif hasattr(entry, "keys") and (directions := _directions(entry.keys())):
        entry = [entry[label] for label in directions]
    if isinstance(entry, str) or not np.iterable(entry):
        return [checks.probability(name, entry)] * 2
    pair = checks.items(name, entry, "two numbers, p(1|0) and p(0|1)")
    if len(pair) != 2:
        raise ValueError(
            f"{name} must be a number, (p(1|0), p(0|1)) or a 2 x 2 confusion matrix, but it has "
            f"{len(pair)} entries"
        )
    if not any(np.iterable(row) and not isinstance(row, str) for row in pair):
        return [checks.probability(name, chance) for chance in pair]
    rows = [[checks.probability(name, p) for p in checks.items(name, r, "numbers")] for r in pair]
    if [len(row) for row in rows] != [2, 2]:
        raise ValueError(f"{name} must be a 2 x 2 confusion matrix, got {rows}")
    # Aer has a row for each true value, and readout mitigation a column: the sums tell which.
    matrix = min(np.array(rows), np.array(rows).T, key=_misfit)
    if _misfit(matrix) > _ROUNDING:
        raise ValueError(
            f"{name} is not a confusion matrix: its rows or its columns must sum to 1, but are "
            f"off by {_misfit(matrix):.3g}"
        )
    return [matrix[0, 1], matrix[1, 0]]


def _misfit(matrix: np.ndarray) -> float:
    return float(np.abs(matrix.sum(axis=1) - 1).max())
