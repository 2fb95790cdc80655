"""``c_ops`` and ``H``, in every constant form that ``qutip.mesolve`` takes, as local terms."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable
from numbers import Number
from typing import Any, NamedTuple, ParamSpec

import numpy as np
import qutip
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from .. import checks, levels, lindblad
from ..levels import Dims
from ..limits import MAX_CLIFFORD_QUBITS, MAX_DENSE_QUBITS
from . import subsystems
from .foreign import described

_Arguments = ParamSpec("_Arguments")
# The terms of a sum of basis operators, from their indices and weights, and whether it is a jump.
_TermsOf = Callable[[np.ndarray, np.ndarray, bool], list[lindblad.Term]]
# A violation of the Lindblad form that is put down to rounding, relative to the largest rate...
_ROUNDED_RATES = 1e-4
# ... and relative to the largest entry, which may be a far larger frequency.
_ROUNDED_ENTRIES = 1e-13


class _Operator(NamedTuple):
    """A user's operator or superoperator. QuTiP's own arithmetic would drop small entries."""

    matrix: sparse.csr_array
    dims: Dims
    is_super: bool


def read_generator(
    c_ops: Any, H: Any, dims: Dims | None
) -> tuple[Dims | None, list[lindblad.Term]]:
    """The subsystems, which must be ``dims`` if that is given, and the Lindblad terms."""
    if c_ops is None or isinstance(c_ops, qutip.Qobj | qutip.QobjEvo):
        c_ops = [] if c_ops is None else [c_ops]
    if hasattr(c_ops, "num_qubits") or hasattr(c_ops, "noise_instructions"):
        raise TypeError(
            "c_ops must be QuTiP operators; for a channel, see Noise.from_channel, and for Aer's "
            "NoiseModel, Problem.from_noise_model"
        )
    listed = checks.items("c_ops", c_ops, "QuTiP operators")
    checks.integer("len(c_ops)", len(listed), limit=lindblad.MAX_TERMS)
    named = {f"c_ops[{index}]": operator for index, operator in enumerate(listed)}
    if H is not None:
        named["H"] = H
    operators = {name: _constant(name, given) for name, given in named.items()}
    for name, (matrix, _, is_super) in operators.items():
        if not np.isfinite(matrix.data).all():
            raise ValueError(
                f"{name} must be finite, but it holds NaN or infinity (the root of a negative "
                "rate?)"
            )
        lindblad.check_operator(name, matrix, hermitian=name == "H" and not is_super)
    if not operators:
        return dims, []
    dims = dims or _common_dims(operators)
    terms, superoperators = [], {}
    for name, (matrix, stated, is_super) in operators.items():
        if not subsystems.fits(stated, dims):
            raise ValueError(
                f"{name} has the dimensions of {subsystems.in_words(stated)}, but the noise is on "
                f"{subsystems.in_words(dims)}"
            )
        if is_super:
            superoperators[name] = matrix
        elif levels.has_levels(dims):
            terms += lindblad.padded_terms(matrix.toarray(), dims, is_jump=name != "H")
        else:
            terms += lindblad.local_terms(matrix, is_jump=name != "H")
    if superoperators:
        # Only their sum need be of Lindblad form.
        terms += _lindblad_form(" + ".join(superoperators), sum(superoperators.values()), dims)
    return dims, terms


def _common_dims(operators: dict[str, _Operator]) -> Dims:
    """The dims of the first operator that leaves no doubt, or else what they all look like."""
    name, first = next(iter(operators.items()))
    side = math.prod(first.dims)
    alike = [each for each in operators.values() if math.prod(each.dims) == side]
    for each in alike:
        if not subsystems.is_flat(each.dims):
            return each.dims
    if side > 4 * 2**MAX_DENSE_QUBITS:
        return subsystems.as_qubits(first.dims)
    rates = (each.matrix[:: side + 1, :: side + 1].toarray() for each in alike if each.is_super)
    plain = [each.matrix.toarray() for each in alike if not each.is_super]
    return subsystems.resolve_flat(name, side, plain, sum(rates, np.zeros((side, side))))


def catches_mesolve_order(init: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
    """Decorate ``Noise.__init__``, to catch H given first as ``mesolve`` takes it.

    A Hermitian collapse operator looks like a Hamiltonian, so only one that is given alone, by
    position and outside a list is suspect.
    """

    @functools.wraps(init)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> None:
        advice = "write Noise(c_ops=[...], H=...)"
        first, *rest = args[1:] or [None]
        if len(args) > 1 and "c_ops" in kwargs:
            raise TypeError(f"Noise takes c_ops first, unlike mesolve: {advice}")
        if isinstance(first, qutip.QobjEvo):
            first = first(0)
        suspect = isinstance(first, qutip.Qobj) and first.isoper and first.isherm
        if suspect and rest and isinstance(rest[0], list | tuple):
            raise TypeError(
                f"Noise takes c_ops first and H second, unlike mesolve, but got a Hermitian "
                f"operator and then a list: {advice}"
            )
        init(*args, **kwargs)
        if suspect and "H" not in kwargs:
            checks.warn(
                "Noise takes c_ops first, unlike mesolve, so this Hermitian operator is read as a "
                "collapse operator. Write Noise(H=...) for a Hamiltonian, or Noise(c_ops=[...])"
            )

    return checked


def _constant(name: str, value: Any, depth: int = 0) -> _Operator:
    """A Qobj, a constant QobjEvo, ``[operator, number]``, or a list of these to be summed."""
    if isinstance(value, qutip.QobjEvo):
        if not value.isconstant:
            return _constant(name, value.to_list())
        value = value(0)
    if isinstance(value, qutip.Qobj) and (value.isoper or value.issuper):
        return _from_qobj(name, value)
    if not isinstance(value, list | tuple) or not value or depth > 2:
        kind = f"a {value.type}" if isinstance(value, qutip.Qobj) else described(value)
        raise TypeError(f"{name} must be a constant QuTiP operator (Qobj), got {kind}")
    operator_like = qutip.Qobj | qutip.QobjEvo | list | tuple
    if len(value) == 2 and not isinstance(value[1], operator_like):
        part = _constant(name, value[0], depth + 1)
        return part._replace(matrix=part.matrix * _coefficient(name, value[1]))
    parts = [_constant(name, part, depth + 1) for part in value]
    if len({(subsystems.as_qubits(part.dims), part.is_super) for part in parts}) > 1:
        raise ValueError(f"the terms of {name} must all have the same dimensions")
    return parts[0]._replace(matrix=sum(part.matrix for part in parts))


def _coefficient(name: str, value: Any) -> complex:
    if isinstance(value, Number | np.ndarray) and np.ndim(value) == 0:  # type: ignore[arg-type]
        return np.asarray(value, dtype=complex).item()
    if isinstance(value, str) and not re.search(r"\bt\b", value):
        try:
            return complex(qutip.coefficient(value)(0))
        except Exception as error:  # QuTiP raises a plain Exception for some strings.
            raise ValueError(f"{name}: cannot evaluate the coefficient {value!r}") from error
    if type(value).__name__ == "ConstantCoefficient":
        return complex(value(0))
    raise TypeError(
        f"{name} must be a constant QuTiP operator, but it has a part that may depend on time. For "
        "one that repeats in every step, see Noise.from_channel(qutip.propagator(H, dt, c_ops))"
    )


def _from_qobj(name: str, operator: qutip.Qobj) -> _Operator:
    if operator.issuper:
        operator = qutip.to_super(operator)
    dims = subsystems.dims_of(name, operator)
    if levels.has_levels(subsystems.as_qubits(dims)):
        subsystems.read_dims(f"the dims of {name}", dims)
    elif (count := levels.count_qubits(dims)) > MAX_CLIFFORD_QUBITS:
        raise ValueError(f"{name} acts on {count} qubits, above the limit of {MAX_CLIFFORD_QUBITS}")
    data = operator.data_as(copy=False)
    matrix = sparse.csr_array(data if sparse.issparse(data) else operator.full())
    return _Operator(matrix, dims, operator.issuper)


def _lindblad_form(name: str, generator: sparse.csr_array, dims: Dims) -> list[lindblad.Term]:
    """The Hamiltonian and the collapse operators of a Liouvillian.

    Write it as L(ρ) = Σ χ_ij B_i ρ B_j† over Hermitian operators, of which B_0 is the identity and
    the others have no trace. Then H = -Σ Im χ_i0 B_i, and each eigenvector of the rest of χ is a
    collapse operator, with its eigenvalue as the rate (Gorini, Kossakowski and Sudarshan's form).
    """
    identity = np.eye(math.prod(dims)).ravel()
    change, largest = generator.T @ identity, abs(generator).max()
    if np.abs(change - identity).max() < _ROUNDED_RATES:
        raise TypeError(
            f"{name} is a channel and not a Liouvillian; for such a superoperator, see "
            "Noise.from_channel"
        )
    chi, terms_of = (
        _over_levels(generator, dims) if levels.has_levels(dims) else _over_paulis(name, generator)
    )
    rates = chi[1:, 1:]
    slack = _ROUNDED_RATES * np.abs(rates).max(initial=0) + _ROUNDED_ENTRIES * largest
    for what, violation in [
        ("changes the trace", np.abs(change).max()),
        ("does not keep a state Hermitian", np.abs(chi - chi.conj().T).max()),
    ]:
        if violation > slack:
            raise ValueError(
                f"{name} is not a Liouvillian: it {what}, at a rate of {violation:.3g}"
            )
    floor = _ROUNDED_ENTRIES * largest / 10
    fields = np.flatnonzero(np.abs(chi[:, 0].imag) > floor)
    terms = terms_of(fields, -chi[fields, 0].imag, False)
    # Diagonalise each block apart, so that equal rates do not mix operators on distant qubits.
    blocks, labels = connected_components(np.abs(rates) > floor, directed=False)
    for block in range(blocks):
        members = np.flatnonzero(labels == block)
        values, vectors = np.linalg.eigh(rates[np.ix_(members, members)])
        if values[0] < -slack:
            raise ValueError(
                f"{name} is not of Lindblad form: it has a negative rate, {values[0]:.3g}"
            )
        for rate, vector in zip(values, vectors.T, strict=True):
            if rate > floor:
                used = np.abs(vector) > _ROUNDED_ENTRIES
                terms += terms_of(1 + members[used], np.sqrt(rate) * vector[used], True)
    return terms


def _over_paulis(name: str, generator: sparse.csr_array) -> tuple[np.ndarray, _TermsOf]:
    """χ over the Pauli strings that occur."""
    # QuTiP stacks columns, so ρ -> A ρ B is the matrix B^T ⊗ A; and Y^T = -Y.
    both, coefficients = lindblad.pauli_sum(generator)
    right, left = np.hsplit(both, 2)
    coefficients = coefficients * (-1.0) ** (right == 2).sum(axis=1)
    strings, index = np.unique(
        np.vstack([np.zeros((1, left.shape[1]), left.dtype), left, right]),
        axis=0,
        return_inverse=True,
    )
    checks.integer(f"the number of Pauli strings in {name}", len(strings), limit=2048)
    chi = np.zeros((len(strings),) * 2, dtype=complex)
    chi[tuple(index.ravel()[1:].reshape(2, -1))] = coefficients
    return chi, lambda rows, weights, is_jump: lindblad.pauli_terms(
        strings[rows], weights, is_jump=is_jump
    )


def _over_levels(generator: sparse.csr_array, dims: Dims) -> tuple[np.ndarray, _TermsOf]:
    """χ over products of Gell-Mann's matrices, one for each subsystem."""
    side = math.prod(dims)
    stacked = functools.reduce(np.kron, map(_gell_mann, dims))
    basis = sparse.csr_array(stacked.reshape(side**2, side**2))
    # Entry [(b, a), (d, c)] of the generator is Σ χ_ij B_i[a, c] conj(B_j[b, d]).
    choi = generator.toarray().reshape((side,) * 4).transpose(1, 3, 0, 2).reshape(basis.shape)
    chi = basis.conj() @ choi @ basis.T / side**2
    return chi, lambda rows, weights, is_jump: lindblad.padded_terms(
        (weights @ basis[rows]).reshape(side, side), dims, is_jump=is_jump
    )


def _gell_mann(count: int) -> np.ndarray:
    """(count², count, count) orthogonal Hermitian matrices with the identity's norm, that first."""
    units = np.eye(count**2).reshape(count, count, count, count)[np.triu_indices(count, 1)]
    pairs = np.concatenate([units, 1j * units]) / np.sqrt(2)
    diagonals = linalg.helmert(count, full=True)[:, :, None] * np.eye(count)
    return np.sqrt(count) * np.concatenate([diagonals, pairs + pairs.conj().swapaxes(1, 2)])
