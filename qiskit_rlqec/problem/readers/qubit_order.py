"""What QuTiP's dimensions and a bare matrix say, or fail to say, about qubits and their order."""

from __future__ import annotations

import math

import numpy as np
import qutip

from .. import checks


def count_qubits(name: str, operator: qutip.Qobj) -> int:
    """The qubits of an operator or a superoperator, with dims [2, 2, ...] or just [2^n]."""
    sides = [*operator.dims[0], *operator.dims[1]] if operator.issuper else operator.dims
    levels = list(sides[0])
    size = math.prod(levels)
    is_flat = len(levels) == 1 and size > 1 and not size & (size - 1)
    if any(list(side) != levels for side in sides) or not (is_flat or set(levels) == {2}):
        raise ValueError(
            f"{name} must act on qubits, with dims [[2, 2, ...], [2, 2, ...]], but its "
            f"dimensions are {operator.dims}"
        )
    if is_flat and 2 < size <= 256 and not operator.issuper and _is_ladder(operator.full()):
        checks.warn(
            f"{name} looks like an operator of a {size}-level oscillator, but is read as one on "
            f"{size.bit_length() - 1} qubits. Only qubits can be simulated"
        )
    return size.bit_length() - 1


def _is_ladder(matrix: np.ndarray) -> bool:
    """Whether the entries next to the diagonal grow as those of a or a† do."""
    for band in (np.diag(matrix, 1), np.diag(matrix, -1)):
        steps = band / np.sqrt(np.arange(1, len(matrix)))
        if steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0):
            return True
    return False


def say_which_order(qiskit_form: str, qutip_form: str) -> str:
    """The advice for a bare matrix on several qubits, whose order cannot be told."""
    return (
        f"a bare matrix does not tell its qubit order; wrap it in {qiskit_form} if qubit 0 is the "
        f"last factor of its Kronecker products, as in Qiskit, or in {qutip_form} if qubit 0 is "
        "the first, as in QuTiP"
    )
