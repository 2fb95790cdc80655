"""What QuTiP's dims say about subsystems, and what they leave open.

Dims such as [8] are either one oscillator, or a Kronecker product of qubits that lost its
structure on the way through NumPy.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import qutip

from .. import checks, levels
from ..levels import Dims
from ..limits import MAX_CLIFFORD_QUBITS, MAX_DENSE_QUBITS


def read_dims(name: str, value: Any) -> Dims:
    """A user's list of the levels of each subsystem."""
    listed = checks.items(name, value, "numbers of levels, such as [8, 2]")
    checks.integer(f"len({name})", len(listed), minimum=1, limit=MAX_CLIFFORD_QUBITS)
    dims = tuple(checks.integer(f"each entry of {name}", entry, minimum=2) for entry in listed)
    if levels.has_levels(dims) and (count := levels.count_qubits(dims)) > MAX_DENSE_QUBITS:
        raise ValueError(
            f"{name} is {list(dims)}, which takes {count} qubits with each subsystem rounded up to "
            f"a power of 2, above the limit of {MAX_DENSE_QUBITS}; keep fewer levels"
        )
    return dims


def dims_of(name: str, operator: qutip.Qobj) -> Dims:
    """The dims that an operator or a superoperator states."""
    sides = [*operator.dims[0], *operator.dims[1]] if operator.issuper else operator.dims
    if any(list(side) != list(sides[0]) for side in sides) or min(sides[0]) < 2:
        raise ValueError(
            f"{name} must map subsystems of two levels or more to the same ones, but its "
            f"dimensions are {operator.dims}"
        )
    return tuple(map(int, sides[0]))


def is_flat(dims: Dims) -> bool:
    """Whether these dims may as well stand for several qubits."""
    return len(dims) == 1 and dims[0] > 2 and dims[0].bit_count() == 1


def as_qubits(dims: Dims) -> Dims:
    """Flat dims as qubits; others as they are."""
    return (2,) * levels.count_qubits(dims) if is_flat(dims) else dims


def fits(stated: Dims, dims: Dims) -> bool:
    """Whether an operator that states the first dims can be read as one on the second."""
    return stated == dims or stated == (math.prod(dims),)


def in_words(dims: Dims) -> str:
    """Such as "2 qubits" or "levels [8, 2]"."""
    if levels.has_levels(dims):
        return f"levels {list(dims)}"
    return f"{len(dims)} qubit{'s' * (len(dims) != 1)}"


def resolve_flat(name: str, side: int, operators: list[np.ndarray], changes: np.ndarray) -> Dims:
    """Whether noise with the dims [``side``] is on an oscillator, or on qubits.

    ``changes[m, n]`` is what its superoperators or Kraus operators move from level n to level m.
    """
    losses = np.diag(changes, 1)
    if any(map(_is_an_oscillators, operators)) or _grows_as(losses, np.arange(1, side), 0.3):
        return read_dims(f"the dims of {name}", [side])
    qubits = as_qubits((side,))
    if any(np.count_nonzero(operator) == 1 for operator in operators):
        checks.warn(
            f"{name} has the dims [{side}], and is read as noise on {in_words(qubits)}. Give "
            f"dims=[{side}] for one system of {side} levels, or dims={list(qubits)} to confirm"
        )
    return qubits


def _is_an_oscillators(matrix: np.ndarray) -> bool:
    """Whether a band is that of a or a², or of their adjoints, or the diagonal is αn + βn²."""
    n, diagonal = np.arange(len(matrix)), np.diag(matrix)
    bands = {1: np.sqrt(n[1:]), 2: np.sqrt(n[2:] * n[1:-1])}
    if any(_grows_as(np.diag(matrix, s * k), bands[k], 1e-6) for k in bands for s in (1, -1)):
        return True
    quadratic = diagonal[1] * n + (diagonal[2] - 2 * diagonal[1]) * n * (n - 1) / 2
    return bool(np.abs(diagonal - quadratic).max() < 1e-9 * np.abs(diagonal).max())


def _grows_as(entries: np.ndarray, pattern: np.ndarray, tolerance: float) -> bool:
    ratios = entries / pattern
    return bool(ratios[0] != 0 and np.allclose(ratios, ratios[0], rtol=tolerance, atol=0))
