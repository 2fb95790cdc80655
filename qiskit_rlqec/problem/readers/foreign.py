"""Name an object that cannot be read, and say how to convert it if it is another tool's."""

from __future__ import annotations

import reprlib
from typing import Any

_FROM_QASM = "QuantumCircuit.from_qasm_str"
# By the package that defines the object's class.
_WAYS_IN = {
    "stim": (
        "Stim",
        f"{_FROM_QASM}(circuit.without_noise().to_qasm(open_qasm_version=2, "
        "skip_dets_and_obs=True)), and give its noise as Action(..., error=...)",
    ),
    "qutip_qip": (
        "qutip-qip",
        "circuit.compute_unitary(), or a gate with gate.get_compact_qobj(), and give each "
        "measurement as an action of its own, (Measure(), qubit)",
    ),
    "cirq": ("Cirq", f"{_FROM_QASM}(cirq.qasm(circuit))"),
    **{
        name.lower(): (name, f"{_FROM_QASM}, from its export to OpenQASM 2")
        for name in ("PennyLane", "pytket", "Braket", "pyQuil")
    },
}


def way_in(value: Any) -> str | None:
    """What ``value`` is and how to convert it, if it comes from another tool for circuits."""
    for kind in type(value).__mro__:
        # The class of one of Qiskit's shared gates has no module.
        if (package := str(kind.__module__).partition(".")[0]) in _WAYS_IN:
            tool, conversion = _WAYS_IN[package]
            return f"a {tool} {type(value).__name__}; convert a {tool} circuit with {conversion}"
    return None


def described(value: Any) -> str:
    """A short account of ``value`` for an error, which is never empty."""
    if isinstance(value, str) and "OPENQASM" in value:
        return "OpenQASM text; load it with qiskit.qasm2.loads or qiskit.qasm3.loads"
    if value is None or isinstance(value, str | int | float | tuple | list):
        return reprlib.repr(value)
    return way_in(value) or type(value).__name__


def say_which_order(qiskit_form: str, qutip_form: str) -> str:
    """The advice for a bare matrix on several qubits, whose order cannot be told."""
    return (
        f"a bare matrix does not tell its qubit order; wrap it in {qiskit_form} if qubit 0 is the "
        f"last factor of its Kronecker products, as in Qiskit, or in {qutip_form} if qubit 0 is "
        "the first, as in QuTiP"
    )
