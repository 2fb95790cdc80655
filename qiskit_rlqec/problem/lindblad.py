"""Split a Lindbladian into local terms, and exponentiate groups of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TypeAlias

import numpy as np
import qutip
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from . import checks, levels
from .channels import MANY_QUBITS, PAULIS, ROUNDING, Channel, pauli_combination
from .limits import MAX_CHANNEL_QUBITS

# Relative to an operator's largest entry, so that units do not matter.
_NEGLIGIBLE = 1e-14
# The rounding error of exp(dt L) grows with dt L, and here reaches about 1e-10 a step.
_LARGEST_EXPONENT = 1e6
# Collapse operators and local parts of the Hamiltonian.
MAX_TERMS = 1024
# Complex numbers that pauli_sum may hold: 256 MB.
_LARGEST_TRANSFORM = 2**24

Matrix: TypeAlias = np.ndarray | sparse.csr_array


@dataclass(frozen=True, eq=False)
class Term:
    """A jump operator or a part of the Hamiltonian, whose tensor factor i is ``qubits[i]``."""

    qubits: tuple[int, ...]
    matrix: np.ndarray
    is_jump: bool

    def expand(self, qubits: Sequence[int]) -> qutip.Qobj:
        """The operator on a register made of ``qubits``."""
        local = qutip.Qobj(self.matrix, dims=[[2] * len(self.qubits)] * 2).to("csr")
        targets = [qubits.index(qubit) for qubit in self.qubits]
        return qutip.expand_operator(local, dims=[2] * len(qubits), targets=targets)

    def to_qobj(self, dims: levels.Dims) -> qutip.Qobj:
        """The operator on all the subsystems, without the padding."""
        whole = self.expand(levels.factors(dims, range(len(dims))))
        if not levels.has_levels(dims):
            return whole
        places = levels.positions(dims, levels.padded_dims(dims))
        return qutip.Qobj(whole.full()[np.ix_(places, places)], dims=[list(dims)] * 2).to("csr")

    def check(self, name: str) -> None:
        """Raise ValueError if the term overflows, or is a Hamiltonian that is not Hermitian."""
        check_operator(name, self.matrix, hermitian=not self.is_jump)

    @cached_property
    def families(self) -> set[str]:
        """The families of mutually commuting generators to which this term belongs."""
        found = set()
        if self.is_jump and len(pauli_sum(self.matrix)[1]) == 1:
            found.add("pauli")
        if not np.any(self.matrix - np.diag(np.diag(self.matrix))):
            found.add("diagonal")
        return found


def check_operator(name: str, matrix: Matrix, *, hermitian: bool) -> None:
    """Raise ValueError if an operator would overflow, or should be Hermitian and is not."""
    largest = max(abs(matrix.real).max(), abs(matrix.imag).max())
    if largest > 1e100:
        raise ValueError(f"{name} is too large, with an entry of {largest:.3g}")
    skew = abs(matrix - matrix.conj().T).max() if hermitian else 0
    if skew > 1e-10 * largest:
        raise ValueError(
            f"{name} must be Hermitian, but H - H.dag() reaches {skew:.3g}. Collapse operators go "
            "in c_ops, which comes first"
        )


def pauli_sum(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """An operator's Pauli strings, as (strings, n) digits by tensor factor, and coefficients.

    The entries [r, r xor x] belong to the strings that have X or Y where x has a bit, and a
    Walsh-Hadamard transform over r separates those. A local operator has few such x, so it is
    never made dense.
    """
    entries, side = sparse.coo_array(matrix), matrix.shape[0]
    count = side.bit_length() - 1
    flips, rows = np.unique(entries.row ^ entries.col, return_inverse=True)
    if len(flips) * side > _LARGEST_TRANSFORM:
        raise ValueError(
            f"c_ops and H hold a {side} x {side} matrix that is too dense, or too large, to split "
            "into local terms; give collapse operators that each touch few qubits"
        )
    table = np.zeros((len(flips), side), dtype=complex)
    table[rows, entries.row] = entries.data
    for factor in range(count):
        pairs = table.reshape(len(flips) << factor, 2, side >> factor + 1)
        pairs /= 2
        pairs[:, 0], pairs[:, 1] = pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]
    sizes = np.abs(table)
    rows, z = np.nonzero(sizes > _NEGLIGIBLE * sizes.max(initial=0))
    x, shifts = flips[rows], np.arange(count)[::-1]
    strings = (x[:, None] >> shifts & 1) ^ 3 * (z[:, None] >> shifts & 1)
    return strings, table[rows, z] * np.array([1, 1j, -1, -1j])[np.bitwise_count(x & z) % 4]


def local_terms(matrix: Matrix, *, is_jump: bool) -> list[Term]:
    """A jump operator on the qubits it touches, or a Hamiltonian as a sum of local parts."""
    return pauli_terms(*pauli_sum(matrix), is_jump=is_jump)


def pauli_terms(strings: np.ndarray, coefficients: np.ndarray, *, is_jump: bool) -> list[Term]:
    """The same as :func:`local_terms`, for an operator in the form of :func:`pauli_sum`."""
    touched = strings > 0
    if is_jump:
        touched = np.broadcast_to(touched.any(axis=0), touched.shape)
    terms = []
    for support in np.unique(touched, axis=0):
        if qubits := np.flatnonzero(support).tolist():
            _check_coupled(qubits)
            part = (touched == support).all(axis=1)
            local = np.zeros((4,) * len(qubits), dtype=complex)
            local[tuple(strings[part][:, qubits].T)] = coefficients[part]
            # What the check of H let pass as rounding may be large beside one of its parts.
            matrix = pauli_combination(local if is_jump else local.real)
            terms.append(Term(tuple(qubits), matrix, is_jump))
    return terms


def padded_terms(matrix: np.ndarray, dims: levels.Dims, *, is_jump: bool) -> list[Term]:
    """The same as :func:`local_terms` with more levels. A term is on whole subsystems."""
    parts = [levels.on_its_support(matrix, dims)] if is_jump else None
    terms = []
    for support, part in parts or levels.local_parts((matrix + matrix.conj().T) / 2, dims).items():
        if own := [dims[k] for k in support]:
            padded = levels.extended(part, own, levels.padded_dims(own))
            terms.append(Term(levels.factors(dims, support), padded, is_jump))
    return terms


def twirled_terms(terms: Sequence[Term]) -> list[Term]:
    """Each Pauli string in the jumps as a jump of its own, at the sum of its squared weights."""
    rates: dict[tuple[tuple[int, int], ...], float] = defaultdict(float)
    for term in (term for term in terms if term.is_jump):
        for digits, weight in zip(*pauli_sum(term.matrix), strict=True):
            string = sorted((q, int(d)) for q, d in zip(term.qubits, digits, strict=True) if d)
            rates[tuple(string)] += abs(weight) ** 2
    rates.pop((), None)
    return [
        Term(
            tuple(qubit for qubit, _ in string),
            np.sqrt(rate) * reduce(np.kron, [PAULIS[digit] for _, digit in string]),
            is_jump=True,
        )
        for string, rate in rates.items()
    ]


def commuting_groups(terms: Sequence[Term], limit: int = MAX_CHANNEL_QUBITS) -> list[list[Term]]:
    """Group the terms so that different groups commute, and exp(t L) is a product over them."""
    if not terms:
        return []
    checks.integer("the number of c_ops and local terms of H", len(terms), limit=MAX_TERMS)
    supports = np.array([sum(1 << qubit for qubit in term.qubits) for term in terms])
    kinds = np.array([[name in t.families for name in ("pauli", "diagonal")] for t in terms])
    overlap, commute = supports[:, None] & supports != 0, kinds @ kinds.T
    linked = (supports[:, None] == supports) | (overlap & ~commute)
    count, labels = connected_components(linked, directed=False)
    groups = [
        [terms[i] for i in np.flatnonzero(labels == group).tolist()] for group in range(count)
    ]
    for group in groups:
        _check_coupled(_support(group), limit)
    return groups


def propagator(group: Sequence[Term], duration: float) -> Channel:
    """exp(duration L) for one group of terms."""
    qubits = _support(group)
    largest = [(float(np.abs(term.matrix).max()), term.is_jump) for term in group]
    rate = sum(size * size if is_jump else size for size, is_jump in largest)
    if rate * duration > _LARGEST_EXPONENT:
        raise ValueError(
            f"c_ops and H are too large for a step of {duration:g}: rate times duration is "
            f"{rate * duration:.3g}. Check the units, and dt"
        )
    zero = qutip.qzero([2] * len(qubits))
    # Scale first: QuTiP drops small entries, which would make the result depend on the units.
    scaled = [
        Term(t.qubits, t.matrix * (np.sqrt(duration) if t.is_jump else duration), t.is_jump)
        for t in group
    ]
    hamiltonian = sum((term.expand(qubits) for term in scaled if not term.is_jump), zero)
    jumps = [term.expand(qubits) for term in scaled if term.is_jump]
    generator = qutip.liouvillian(hamiltonian, jumps)
    if len(qubits) < MANY_QUBITS:
        return Channel.from_qutip(generator.to("dense").expm(), qubits)
    evolution = exponential(generator.to("csr").data_as())
    if len(qubits) > MAX_CHANNEL_QUBITS:
        return Channel.from_sparse(evolution, qubits)
    return Channel.from_qutip(qutip.Qobj(evolution.toarray(), dims=generator.dims), qubits)


def exponential(matrix: Matrix, *, limit: int | None = None) -> sparse.csr_array:
    """exp(``matrix``), block by block: most generators couple few components.

    ``limit`` is the most entries that the blocks may have.
    """
    generator = sparse.csr_array(matrix)
    generator.eliminate_zeros()
    labels = connected_components(abs(generator), directed=False)[1]
    sizes = np.bincount(labels)
    what = "the number of entries in one step of the noise that does not commute"
    checks.integer(what, sizes @ sizes, limit=limit)
    order = np.argsort(labels, kind="stable")
    rows, columns, values = [], [], []
    for size in np.unique(sizes).tolist():
        members = order[sizes[labels[order]] == size].reshape(-1, size)
        row, column = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        blocks = linalg.expm(generator[row, column].reshape(-1, size, size)).ravel()
        kept = np.abs(blocks) > ROUNDING / 100
        rows.append(row[kept])
        columns.append(column[kept])
        values.append(blocks[kept])
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places), shape=generator.shape)


def _support(group: Sequence[Term]) -> list[int]:
    return sorted({qubit for term in group for qubit in term.qubits})


def _check_coupled(qubits: list[int], limit: int = MAX_CHANNEL_QUBITS) -> None:
    if len(qubits) > limit:
        raise ValueError(
            f"c_ops and H couple {len(qubits)} qubits {qubits}, above the limit of "
            f"{limit} for noise that does not factorise"
        )
