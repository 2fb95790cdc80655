"""What instructions do to a density matrix, as Aer's superoperator method finds it.

A density matrix is held as its components on the Pauli strings that it can have, where base-4
digit k of a string is I, X, Y or Z on qubit k. Under Clifford gates and Pauli noise those are few.
Nothing here knows any gate or channel: it only multiplies Aer's matrices.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM
from qiskit_aer import AerSimulator
from scipy import sparse

# Smaller entries are rounding errors of the change of basis.
_ROUNDING = 1e-15
# Up to this many entries, a dense product is quicker than a call into SciPy.
_DENSE_ENTRIES = 4096


class Effect(NamedTuple):
    """One instruction: a row of ``Effects.matrices``, and the qubits that it acts on."""

    matrix: int
    qubits: tuple[int, ...]


class Product(NamedTuple):
    """Some effects in turn, on density matrices with given Pauli strings.

    Attributes:
        factors: Matrices to apply in order.
        strings: The result's strings, as a number from ``Effects.number``.
        entries: The number of entries in all the factors.
    """

    factors: tuple[Any, ...]
    strings: int
    entries: int


class Effects:
    """The Pauli transfer matrices of some operations, and their products.

    Attributes:
        strings: Each set of Pauli strings met so far, sorted, so the identity comes first.
        products: How many products of one effect have been made.
        entries: The entries in all of those.
    """

    def __init__(self, operations: Iterable[Any]) -> None:
        distinct = {_key(operation): operation for operation in operations}
        self._rows = {key: row for row, key in enumerate(distinct)}
        self.matrices = _run_on_aer(list(distinct.values()))
        self.strings: list[np.ndarray] = []
        self.products = self.entries = 0
        self._numbers: dict[bytes, int] = {}
        self._single: dict[tuple[Effect, int], tuple[sparse.csr_array, int]] = {}
        self._unions: dict[tuple[int, int], tuple[int, np.ndarray, np.ndarray]] = {}

    def effect(self, operation: Any, qubits: tuple[int, ...]) -> Effect:
        """One of the operations, on ``qubits``."""
        return Effect(self._rows[_key(operation)], qubits)

    def number(self, strings: np.ndarray) -> int:
        """The place of a sorted set of strings in ``self.strings``."""
        number = self._numbers.setdefault(strings.tobytes(), len(self.strings))
        if number == len(self.strings):
            self.strings.append(strings)
        return number

    def product(self, effects: Sequence[Effect], strings: int) -> Product:
        """``effects`` in turn, multiplied together as far as that saves work."""
        factors: list[sparse.csr_array] = []
        for effect in effects:
            if (effect, strings) not in self._single:
                self._single[effect, strings] = self._on_strings(effect, strings)
            matrix, strings = self._single[effect, strings]
            self.products += 1
            if factors and _entries_of_product(matrix, factors[-1]) <= _DENSE_ENTRIES + (
                matrix.nnz + factors[-1].nnz
            ):
                matrix = matrix @ factors.pop()
                self.entries += matrix.nnz
            factors.append(matrix)
        quick = (m.toarray() if m.shape[0] * m.shape[1] <= _DENSE_ENTRIES else m for m in factors)
        return Product(tuple(quick), strings, sum(matrix.nnz for matrix in factors))

    def add(
        self, first: tuple[int, np.ndarray], second: tuple[int, np.ndarray]
    ) -> tuple[int, np.ndarray]:
        """The sum of two density matrices, each the number of its strings and its components."""
        if first[0] == second[0]:
            return first[0], first[1] + second[1]
        if (key := (first[0], second[0])) not in self._unions:
            left, right = self.strings[first[0]], self.strings[second[0]]
            both = np.union1d(left, right)
            self._unions[key] = self.number(both), both.searchsorted(left), both.searchsorted(right)
            self.products += 1
            self.entries += len(both)
        number, left, right = self._unions[key]
        total = np.zeros(len(self.strings[number]))
        total[left] = first[1]
        total[right] += second[1]
        return number, total

    def _on_strings(self, effect: Effect, number: int) -> tuple[sparse.csr_array, int]:
        before = self.strings[number]
        local, rest = np.zeros_like(before), before.copy()
        for position, qubit in enumerate(effect.qubits):
            local |= (before >> 2 * qubit & 3) << 2 * position
            rest &= ~(3 << 2 * qubit)
        columns = self.matrices[effect.matrix][:, local]
        images = np.repeat(rest, np.diff(columns.indptr))
        for position, qubit in enumerate(effect.qubits):
            images |= (columns.indices.astype(np.int64) >> 2 * position & 3) << 2 * qubit
        after = np.union1d(images, [0])
        parts = columns.data, after.searchsorted(images), columns.indptr
        self.entries += columns.nnz
        return sparse.csc_array(parts, shape=(len(after), len(before))).tocsr(), self.number(after)


def _key(operation: Any) -> tuple[str, int, bytes]:
    return operation.name, operation.num_qubits, np.array(operation.params, complex).tobytes()


def _entries_of_product(left: sparse.csr_array, right: sparse.csr_array) -> int:
    """An upper bound."""
    return int(np.diff(right.indptr)[left.indices].sum())


def _run_on_aer(operations: Sequence[Any]) -> list[sparse.csc_array]:
    circuits = []
    for operation in operations:
        circuits.append(QuantumCircuit(operation.num_qubits))
        circuits[-1].append(operation, circuits[-1].qubits)
        circuits[-1].save_superop()
    if not circuits:
        return []
    result = AerSimulator(method="superop").run(circuits, shots=1).result()
    if not result.success:
        raise RuntimeError(f"Aer could not find the effect of an instruction: {result.status}")
    matrices = (PTM(result.data(k)["superop"]).data.real for k in range(len(circuits)))
    return [sparse.csc_array(np.where(np.abs(m) > _ROUNDING, m, 0)) for m in matrices]
