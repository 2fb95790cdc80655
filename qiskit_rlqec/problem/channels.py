"""Channels on a few qubits, as Pauli transfer matrices in Qiskit's qubit order."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import qutip
from qiskit.quantum_info import PTM, SuperOp
from scipy import sparse

from . import levels, paulis

# Entries below this are rounding errors of the change of basis. Exact zeros keep the engines
# sparse, and keep a quantity that has decayed to 1e-18 apart from one that has not decayed.
ROUNDING = 2e-15
# A channel this close to physical is kept as it is.
TOLERANCE = 1e-8
# From this many qubits on, products of whole 4^k x 4^k matrices are worth avoiding.
MANY_QUBITS = 4
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


@dataclass(frozen=True, eq=False)
class Channel:
    """A linear map on some qubits, as a real Pauli transfer matrix of shape (4^k, 4^k).

    Digit i of a row or column index is the Pauli on ``qubits[i]``.
    """

    qubits: tuple[int, ...]
    ptm: np.ndarray

    @classmethod
    def from_qiskit(cls, operation: Any, qubits: Sequence[int]) -> Channel:
        """Convert a Qiskit channel, operator or gate whose qubit i is ``qubits[i]``."""
        return cls._rounded(PTM(SuperOp(operation)).data.real, qubits)

    @classmethod
    def _rounded(cls, ptm: np.ndarray, qubits: Sequence[int]) -> Channel:
        whole = np.round(ptm)
        return cls(tuple(qubits), np.where(np.abs(ptm - whole) < ROUNDING, whole, ptm))

    @classmethod
    def from_qutip(cls, superoperator: qutip.Qobj, qubits: Sequence[int]) -> Channel:
        """Convert a QuTiP superoperator whose tensor factor i is ``qubits[i]``."""
        count = len(qubits)
        converted = SuperOp(levels.reordered(superoperator.full(), (2,) * count))
        if count < MANY_QUBITS:
            return cls.from_qiskit(converted, qubits)
        # Change the basis one qubit at a time: pair each qubit's column bit with its row bit.
        pairs = np.arange(4 * count).reshape(2, 2, count).transpose(0, 2, 1).ravel()
        tensor = converted.data.reshape((2,) * 4 * count).transpose(pairs).reshape((4,) * 2 * count)
        traces = PAULIS.reshape(4, 4)
        for basis in [traces] * count + [traces.conj() / 2] * count:
            tensor = np.tensordot(tensor, basis, axes=(0, 1))
        return cls._rounded(tensor.real.reshape(4**count, 4**count), qubits)

    @classmethod
    def from_kraus(cls, operators: Iterable[np.ndarray], qubits: Sequence[int]) -> Channel:
        """Convert Kraus operators whose tensor factor i is ``qubits[i]``."""
        matrices = map(sparse.csr_array, operators)
        return cls.from_sparse(sum(sparse.kron(k.conj(), k, "csr") for k in matrices), qubits)

    @classmethod
    def from_sparse(cls, superoperator: sparse.csr_array, qubits: Sequence[int]) -> Channel:
        """The same as :meth:`from_qutip`, from the bare matrix and in little memory."""
        # Rows of the basis stack rows. The superoperator stacks columns, which conjugates a Pauli.
        basis = pauli_matrices(len(qubits)).astype(complex)
        ptm = np.empty(basis.shape)
        for start in range(0, len(ptm), 256):
            images = (superoperator @ basis[start : start + 256].conj().T).toarray()
            block = (basis @ images).real / 2 ** len(qubits)
            ptm[:, start : start + 256] = cls._rounded(block, qubits).ptm
        return cls(tuple(reversed(qubits)), ptm)

    def to_qiskit(self) -> SuperOp:
        """The Qiskit channel whose qubit i is ``qubits[i]``."""
        return SuperOp(PTM(self.ptm))

    def on(self, qubits: Sequence[int]) -> Channel:
        """The same channel with each qubit q renamed to ``qubits[q]``."""
        return Channel(tuple(qubits[qubit] for qubit in self.qubits), self.ptm)

    def depolarized(self, chance: float) -> Channel:
        """The channel, and then with this total ``chance`` a Pauli error, each as likely."""
        size = len(self.ptm)
        shrink = np.where(np.arange(size) > 0, 1 - chance * size / (size - 1), 1)
        return Channel(self.qubits, shrink[:, None] * self.ptm)

    @cached_property
    def is_identity(self) -> bool:
        """Whether the channel does nothing."""
        return bool(np.array_equal(self.ptm, np.eye(len(self.ptm))))

    @cached_property
    def is_pauli(self) -> bool:
        """Whether the channel applies Pauli strings at random."""
        large = np.abs(self.ptm) >= 10 * ROUNDING
        return np.count_nonzero(large) == np.count_nonzero(large.diagonal())

    @cached_property
    def is_clifford(self) -> bool:
        """Whether the channel is a Clifford gate, which permutes Pauli strings up to a sign."""
        return bool(np.abs(self.ptm - np.round(self.ptm)).max() < 1e-13)

    def check_physical(self, name: str) -> None:
        """Raise ValueError unless the map preserves the trace and is completely positive."""
        # Looser than the check of a user's channel, so that all that passed it passes here.
        slack, count = 1e3 * TOLERANCE, len(self.qubits)
        if np.abs(self.ptm[0] - (np.arange(len(self.ptm)) == 0)).max() > slack:
            raise ValueError(f"{name} must preserve the trace")
        if np.abs(self.ptm).max() < 1 + slack:
            # The Choi matrix is Σ ptm[i, j] P_i ⊗ P_j^T / 2^k, and Y^T = -Y.
            signs = reduce(np.kron, [np.array([1, 1, -1, 1])] * count)
            choi = pauli_combination((self.ptm * signs / 2**count).reshape((4,) * 2 * count))
            with contextlib.suppress(np.linalg.LinAlgError):
                np.linalg.cholesky(choi + slack * np.eye(len(choi)))
                return
        raise ValueError(f"{name} must be completely positive, but its Choi matrix is not")

    def pauli_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The Pauli twirl: strings on the whole register, and their probabilities.

        The identity comes first.
        """
        local = np.arange(len(self.ptm))
        signs = paulis.commutation_signs(local[:, None], local)
        chances = signs @ (np.diag(self.ptm) - 1) / len(local)
        errors = local[(chances > ROUNDING / 4) & (local > 0)]
        weights = np.concatenate([[1 - chances[errors].sum()], chances[errors]])
        return paulis.spread(np.concatenate([[0], errors]), self.qubits), weights

    def factors(self) -> tuple[Channel, ...]:
        """Split off each qubit that evolves on its own, and drop those that do not evolve."""
        rest, found = self, []
        for qubit in self.qubits:
            count = len(rest.qubits)
            if count == 1:
                break
            axis = count - 1 - rest.qubits.index(qubit)
            tensor = np.moveaxis(rest.ptm.reshape((4,) * 2 * count), (axis, count + axis), (0, 1))
            blocks = tensor.reshape(4, 4, 4 ** (count - 1), 4 ** (count - 1))
            single, others = blocks[:, :, 0, 0], blocks[0, 0]
            if np.abs(blocks - np.multiply.outer(single, others)).max() < 10 * ROUNDING:
                found.append(Channel((qubit,), single.copy()))
                rest = Channel(tuple(q for q in rest.qubits if q != qubit), others.copy())
        return tuple(factor for factor in [*found, rest] if not factor.is_identity)


def twirled(channels: Iterable[Channel]) -> list[Channel]:
    """The Pauli twirl of each channel; those that then do nothing are left out."""
    twirls = (Channel(c.qubits, np.diag(np.diag(c.ptm))) for c in channels)
    return [channel for channel in twirls if not channel.is_identity]


@cache
def pauli_matrices(num_qubits: int) -> sparse.csr_array:
    """(4^n, 4^n) row P holds the flattened matrix of the Pauli string P, in 2^n entries."""
    strings, rows = np.arange(4**num_qubits)[:, None], np.arange(2**num_qubits)
    columns = np.tile(rows, (len(strings), 1))
    values = np.ones(columns.shape, dtype=np.complex64)
    entry = np.array([[1, 1], [1, 1], [-1j, 1j], [1, -1]], dtype=np.complex64)
    for qubit in range(num_qubits):
        digit = (strings >> 2 * qubit) & 3
        columns ^= ((digit == 1) | (digit == 2)) << qubit
        values *= entry[digit, (rows >> qubit) & 1]
    starts = np.arange(len(strings) + 1) * len(rows)
    places = (rows * len(rows) + columns).ravel()
    return sparse.csr_array((values.ravel(), places, starts), shape=(len(strings),) * 2)


def pauli_combination(coefficients: np.ndarray) -> np.ndarray:
    """The matrix Σ ``coefficients[i, j, ...]`` P_i ⊗ P_j ⊗ ..., built one Pauli at a time."""
    count, tensor = coefficients.ndim, coefficients
    for _ in range(count):
        tensor = np.tensordot(tensor, PAULIS, axes=(0, 0))
    order = [*range(0, 2 * count, 2), *range(1, 2 * count, 2)]
    return tensor.transpose(order).reshape(2**count, 2**count)
