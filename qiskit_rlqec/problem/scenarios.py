"""The scenarios of Fösel et al., Phys. Rev. X 8, 031084 (2018). Times are in steps."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, pairwise

from qiskit import QuantumCircuit
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, XGate

from . import checks
from .actions import Action
from .limits import MAX_CLIFFORD_QUBITS
from .noise import Noise
from .problem import Problem

__all__ = ["bit_flip", "correlated_dephasing"]

_LAYOUTS = ("all-to-all", "chain", "chain-one-readout", "triangle")


def bit_flip(
    layout: str = "all-to-all",
    *,
    num_qubits: int = 4,
    t_dec: float = 1200,
    steps: int = 200,
    readout_error: float = 0.0,
) -> Problem:
    """Independent bit flips, with CX in both directions on each link, X, and Z measurements.

    Args:
        layout: ``"all-to-all"``; ``"chain"``, with links between neighbours;
            ``"chain-one-readout"``, which measures only qubit 1; or ``"triangle"``, which links
            0, 1 and 2 to each other and 2 to 3, and measures only 3.
        num_qubits: The number of qubits; 4 for the triangle.
        t_dec: Each qubit flips at the rate 1 / ``t_dec``.
        steps: The number of steps.
        readout_error: The chance that a measurement reports the wrong bit.
    """
    checks.choice("layout", layout, _LAYOUTS)
    least = 2 if layout == "chain-one-readout" else 1
    qubits = range(
        checks.integer("num_qubits", num_qubits, minimum=least, limit=MAX_CLIFFORD_QUBITS)
    )
    if layout == "triangle" and num_qubits != 4:
        raise ValueError(f"num_qubits must be 4 for the layout 'triangle', got {num_qubits}")
    links, measured = {
        "all-to-all": (list(combinations(qubits, 2)), list(qubits)),
        "chain": (list(pairwise(qubits)), list(qubits)),
        "chain-one-readout": (list(pairwise(qubits)), [1]),
        "triangle": ([(0, 1), (0, 2), (1, 2), (2, 3)], [3]),
    }[layout]
    actions = [Action(CXGate(), pair) for pair in sorted([*links, *((b, a) for a, b in links)])]
    actions += [Action(Measure(), qubit) for qubit in measured]
    actions += [Action(XGate(), qubit) for qubit in qubits]
    rate = 1 / checks.positive("t_dec", t_dec, infinite=True)
    noise = Noise.bit_flip(rate, num_qubits=num_qubits)
    return Problem(noise, actions, steps=steps, readout_error=readout_error)


def correlated_dephasing(
    moments: Sequence[float] = (1, 4, 4), *, t_single: float = 500, steps: int = 100
) -> Problem:
    """One fluctuating field on all qubits, with measurements of the ancillas along x and y.

    Args:
        moments: How strongly each qubit feels the field. Qubit 0 holds the state.
        t_single: On its own, qubit 0 would lose its coherence as exp(-2 t / ``t_single``).
        steps: The number of steps.
    """
    noise = Noise.correlated_dephasing(moments, t_single)
    along_x, along_y = QuantumCircuit(1, 1), QuantumCircuit(1, 1)
    along_x.h(0)
    along_x.measure(0, 0)
    along_x.h(0)
    along_y.sx(0)
    along_y.measure(0, 0)
    along_y.sxdg(0)
    actions = [
        Action(circuit, qubit, label=f"measure {qubit} along {axis}")
        for qubit in range(1, noise.num_qubits or 1)
        for axis, circuit in (("x", along_x), ("y", along_y))
    ]
    return Problem(noise, actions, steps=steps)
