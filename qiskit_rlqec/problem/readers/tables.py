"""One value for each qubit, from a list, a dict, or a pandas Series or DataFrame."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from .. import checks


def is_table(value: Any) -> bool:
    """Whether ``value`` is a pandas Series or DataFrame. The package does not import pandas."""
    return hasattr(value, "iloc") and hasattr(value, "index")


def unlabelled(name: str, value: Any) -> Any:
    """The rows of a Series or DataFrame in the order of the qubits. Anything else is unchanged."""
    if not is_table(value):
        return value
    rows = _rows(name, value, len(value))
    return [rows[qubit] for qubit in range(len(rows))]


def by_qubit(name: str, value: Any, num_qubits: int) -> list[Any]:
    """An entry for each qubit. A qubit that a dict, or a table's index, leaves out gets 0."""
    if is_table(value):
        rows = _rows(name, value, num_qubits)
        # An index that only counts the rows names no qubits, so a missing row is a slip.
        value = list(rows.values()) if list(rows) == list(range(len(rows))) else rows
    if isinstance(value, Mapping):
        for qubit in checks.qubits(f"the keys of {name}", list(value)):
            if qubit >= num_qubits:
                raise ValueError(f"{name}: qubit {qubit} is out of range")
        return [value.get(qubit, 0.0) for qubit in range(num_qubits)]
    if isinstance(value, str) or not np.iterable(value):
        return [checks.probability(name, value)] * num_qubits
    entries = checks.items(name, value, "entries, one for each qubit")
    if len(entries) != num_qubits:
        raise ValueError(f"{name} has {len(entries)} entries, but there are {num_qubits} qubits")
    return entries


def _rows(name: str, table: Any, num_qubits: int) -> dict[int, Any]:
    """A table's rows by qubit: by its index if that names qubits, and otherwise in order."""
    labels, rows = list(table.index), table.to_numpy().tolist()
    if len(set(labels)) == len(labels) and all(
        isinstance(label, Integral) and 0 <= int(label) < num_qubits for label in labels
    ):
        return dict(zip(map(int, labels), rows, strict=True))
    if len(rows) != num_qubits:
        raise ValueError(
            f"{name} has {len(rows)} rows, but there are {num_qubits} qubits, and its index does "
            f"not name qubits from 0 to {num_qubits - 1}"
        )
    checks.warn(
        f"the index of {name}, {labels}, does not name qubits from 0 to {num_qubits - 1}, so its "
        "rows are read in order; reset_index(drop=True) confirms that"
    )
    return dict(enumerate(rows))
