"""What QuTiP's dimensions and a bare matrix say, or fail to say, about qubits and their order."""

from __future__ import annotations

import qutip

from .. import levels
from .subsystems import as_qubits, dims_of


def count_qubits(name: str, operator: qutip.Qobj) -> int:
    """The qubits of an operator or a superoperator, with dims [2, 2, ...] or just [2^n]."""
    if levels.has_levels(dims := as_qubits(dims_of(name, operator))):
        raise ValueError(
            f"{name} must act on qubits, with dims [[2, 2, ...], [2, 2, ...]], but its "
            f"dimensions are {operator.dims}"
        )
    return len(dims)


def say_which_order(qiskit_form: str, qutip_form: str) -> str:
    """The advice for a bare matrix on several qubits, whose order cannot be told."""
    return (
        f"a bare matrix does not tell its qubit order; wrap it in {qiskit_form} if qubit 0 is the "
        f"last factor of its Kronecker products, as in Qiskit, or in {qutip_form} if qubit 0 is "
        "the first, as in QuTiP"
    )
