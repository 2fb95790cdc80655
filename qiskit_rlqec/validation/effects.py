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
from qiskit_aer import AerSimulator
from scipy import sparse

_PAULIS = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, -1j, 1j, 0], [1, 0, 0, -1]])
# Smaller entries are rounding errors of the change of basis.
_ROUNDING = 1e-15
# So many entries cost less than one more call into SciPy.
FEW_ENTRIES = 4096


# The number of a set of Pauli strings, from ``Effects.number``, and (strings, inputs) components.
Density = tuple[int, np.ndarray]


class Effect(NamedTuple):
    """One instruction: a row of ``Effects.matrices``, and the qubits that it acts on."""

    matrix: int
    qubits: tuple[int, ...]


class Product(NamedTuple):
    """Some effects in turn, on density matrices with given Pauli strings.

    Attributes:
        factors: Sparse matrices to apply in order.
        strings: The result's strings, as a number from ``Effects.number``.
        entries: The number of entries in all the factors.
    """

    factors: tuple[sparse.csr_array, ...]
    strings: int
    entries: int


class _Terms(NamedTuple):
    """A sparse matrix whose rows are named by their Pauli strings. Terms may repeat."""

    strings: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    @classmethod
    def identity(cls, strings: np.ndarray) -> _Terms:
        return cls(strings, np.arange(len(strings)), np.ones(len(strings)))


class Effects:
    """The Pauli transfer matrices of some operations, and their products.

    Attributes:
        strings: Each set of Pauli strings met so far, sorted, so the identity comes first.
        applied: How many times an effect has been multiplied into a product.
        terms: The terms that this has handled.
        entries: The entries of all the matrices that are kept.
    """

    def __init__(self, operations: Iterable[Any]) -> None:
        distinct = {_key(operation): operation for operation in operations}
        self._rows = {key: row for row, key in enumerate(distinct)}
        self.matrices = _run_on_aer(list(distinct.values()))
        self.strings: list[np.ndarray] = []
        self.applied = self.terms = self.entries = 0
        self._numbers: dict[bytes, int] = {}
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

    def product(self, effects: Sequence[Effect], number: int) -> Product:
        """``effects`` in turn, multiplied together as far as that saves work."""
        factors: list[sparse.csr_array] = []
        strings = self.strings[number]
        terms = _Terms.identity(strings)
        for index, (row, qubits) in enumerate(effects):
            matrix = self.matrices[row]
            growth = matrix.nnz / matrix.shape[1]
            together, apart = (
                growth * len(terms.strings),
                len(terms.strings) + growth * len(strings),
            )
            if index and together > apart + FEW_ENTRIES:
                strings = _add_factor(factors, terms, len(strings))
                terms = _Terms.identity(strings)
            terms = _applied(matrix, qubits, terms)
            self.applied, self.terms = self.applied + 1, self.terms + len(terms.strings)
        strings = _add_factor(factors, terms, len(strings))
        entries = sum(factor.nnz for factor in factors)
        self.entries += entries
        return Product(tuple(factors), self.number(strings), entries)

    def union(self, first: int, second: int) -> tuple[int, np.ndarray, np.ndarray]:
        """The number of the union of two sets of strings, and where in it each of them lies."""
        if (key := (first, second)) not in self._unions:
            left, right = self.strings[first], self.strings[second]
            both = np.union1d(left, right)
            self._unions[key] = self.number(both), both.searchsorted(left), both.searchsorted(right)
            self.applied += 1
            self.entries += len(both)
        return self._unions[key]

    def add(self, first: Density, second: Density) -> Density:
        """The sum of two density matrices."""
        if first[0] == second[0]:
            return first[0], first[1] + second[1]
        number, left, right = self.union(first[0], second[0])
        total = np.zeros((len(self.strings[number]), first[1].shape[1]))
        total[left] = first[1]
        total[right] += second[1]
        return number, total


def _applied(matrix: sparse.csc_array, qubits: Sequence[int], terms: _Terms) -> _Terms:
    local = sum((terms.strings >> 2 * qubit & 3) << 2 * k for k, qubit in enumerate(qubits))
    ends = matrix.indptr[local + 1]
    counts = ends - matrix.indptr[local]
    sources = np.repeat(np.arange(len(counts)), counts)
    entries = np.arange(len(sources)) + (ends - counts.cumsum())[sources]
    strings = terms.strings[sources] & ~sum(3 << 2 * qubit for qubit in qubits)
    rows = matrix.indices[entries].astype(np.int64)
    for k, qubit in enumerate(qubits):
        strings |= (rows >> 2 * k & 3) << 2 * qubit
    return _Terms(strings, terms.columns[sources], terms.weights[sources] * matrix.data[entries])


def _add_factor(factors: list[sparse.csr_array], terms: _Terms, width: int) -> np.ndarray:
    """Append the matrix, or multiply it into the last if that saves work; return its strings."""
    strings = np.union1d(terms.strings, [0])
    places = strings.searchsorted(terms.strings).astype(np.int32), terms.columns.astype(np.int32)
    matrix = sparse.csr_array((terms.weights, places), shape=(len(strings), width))
    if factors and entries_of_product(matrix, factors[-1]) <= (
        matrix.nnz + factors[-1].nnz + FEW_ENTRIES
    ):
        matrix = matrix @ factors.pop()
    factors.append(matrix)
    return strings


def entries_of_product(left: sparse.csr_array, right: sparse.csr_array) -> int:
    """An upper bound, and the number of multiplications."""
    return int(np.diff(right.indptr)[left.indices].sum())


def _key(operation: Any) -> tuple[str, int, bytes]:
    return operation.name, operation.num_qubits, np.array(operation.params, complex).tobytes()


def _run_on_aer(operations: Sequence[Any]) -> list[sparse.csc_array]:
    simulator, matrices = AerSimulator(method="superop"), []
    for operation in operations:
        circuit = QuantumCircuit(operation.num_qubits)
        circuit.append(operation, circuit.qubits)
        circuit.save_superop()
        result = simulator.run(circuit, shots=1).result()
        if not result.success:
            raise RuntimeError(f"Aer could not find the effect of an instruction: {result.status}")
        matrix = _in_pauli_basis(np.asarray(result.data()["superop"]), operation.num_qubits)
        matrices.append(sparse.csc_array(np.where(np.abs(matrix) > _ROUNDING, matrix, 0)))
    return matrices


def _in_pauli_basis(superoperator: np.ndarray, count: int) -> np.ndarray:
    """One qubit at a time, since Qiskit's ``PTM`` multiplies whole 4^k x 4^k matrices."""
    # Columns are stacked, so each qubit's column bit is paired with its row bit.
    pairs = np.arange(4 * count).reshape(2, 2, count).transpose(0, 2, 1).ravel()
    tensor = superoperator.reshape((2,) * 4 * count).transpose(pairs)
    for basis in [_PAULIS] * count + [_PAULIS.conj() / 2] * count:
        tensor = tensor.reshape(4, -1).T @ basis.T
    return tensor.real.reshape(superoperator.shape)
