"""Ready-made problems. Times are in steps, which for ``cavity`` are microseconds.

``bit_flip`` and ``correlated_dephasing`` are those of Fösel et al., Phys. Rev. X 8, 031084 (2018).
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, pairwise, permutations

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import CXGate, CZGate, HGate, SGate, XGate
from qiskit.quantum_info import PTM

from . import checks
from .actions import Action
from .limits import MAX_CLIFFORD_QUBITS, MAX_DENSE_QUBITS
from .noise import Noise
from .problem import Problem
from .tunable import AnyUnitary

__all__ = ["bit_flip", "cavity", "circuit_noise", "correlated_dephasing", "decay"]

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


def circuit_noise(
    num_qubits: int = 7, *, gate_error: float = 1e-3, idle_error: float = 1e-5, steps: int = 20_000
) -> Problem:
    """Every Pauli error, and faulty gates: H, S, measurement and reset, and CX and CZ on each pair.

    Example:
        >>> from qiskit_rlqec import scenarios
        >>> scenarios.circuit_noise(6, gate_error=1e-4)
        <Problem: 6 qubits, data on qubit 0, 70 actions, 20000 steps>

    Args:
        num_qubits: The number of qubits.
        gate_error: With this total chance p, a two-qubit gate is followed by one of the 15 Pauli
            errors, a reset by X, and a readout is wrong. A one-qubit gate is followed by one of
            the 3 Pauli errors with p / 10.
        idle_error: All qubits have ``Noise.depolarizing`` at this rate, in every step.
        steps: The number of steps.
    """
    qubits = range(checks.integer("num_qubits", num_qubits, minimum=1, limit=MAX_CLIFFORD_QUBITS))
    p = checks.probability("gate_error", gate_error)
    rate = checks.probability("idle_error", idle_error)

    def error(*shrinkage: float) -> PTM | None:
        """The Pauli channel that shrinks each Pauli component but the identity by so much."""
        return PTM(np.diag(1 - np.array([0, *shrinkage]))) if p else None

    single, double = error(*[p / 10 * 4 / 3] * 3), error(*[p * 16 / 15] * 15)
    actions = [Action(gate, q, error=single) for gate in (HGate(), SGate()) for q in qubits]
    actions += [Action(Measure(), q) for q in qubits]
    actions += [Action(Reset(), q, error=error(0, 2 * p, 2 * p)) for q in qubits]
    actions += [Action(CXGate(), pair, error=double) for pair in permutations(qubits, 2)]
    actions += [Action(CZGate(), pair, error=double) for pair in combinations(qubits, 2)]
    noise = Noise.depolarizing(rate, num_qubits=len(qubits))
    return Problem(noise, actions, steps=steps, readout_error=p)


def decay(num_qubits: int = 4, *, rate: float = 2e-4, steps: int = 200) -> Problem:
    """Amplitude damping, with H and a measurement on each qubit, and CX on each pair.

    Args:
        num_qubits: The number of qubits.
        rate: Each qubit decays from 1 to 0 at this rate.
        steps: The number of steps.
    """
    qubits = range(checks.integer("num_qubits", num_qubits, minimum=1, limit=MAX_DENSE_QUBITS))
    actions = [Action(gate, qubit) for gate in (HGate(), Measure()) for qubit in qubits]
    actions += [Action(CXGate(), pair) for pair in permutations(qubits, 2)]
    return Problem(Noise.amplitude_damping(rate, num_qubits=len(qubits)), actions, steps=steps)


def cavity(
    *, levels: int = 8, kerr: float = 0.0, pulse_error: float = 0.02, steps: int = 1000
) -> Problem:
    """A cavity a that holds the state, and a transmon b that measures its parity. A step is 1 µs.

    The lifetimes are near those of Ni et al., Nature 616, 56 (2023), but this is no model of their
    experiment: a pulse is any unitary on the cavity, at once, and ideal but for ``pulse_error``.
    After a parity measurement the cavity loses all its phases with the chance 0.005.

    Example:
        >>> from qiskit_rlqec import scenarios
        >>> scenarios.cavity()
        <Problem: levels [8, 2], data on subsystem 0, 3 actions, 1000 steps>

    Args:
        levels: Where the cavity is cut off.
        kerr: K in the term -K a†a†aa / 2 of the Hamiltonian, in radians per µs. 1 kHz is 2π · 1e-3.
        pulse_error: The chance that the cavity is empty after a pulse.
        steps: The number of steps.
    """
    count = checks.integer("levels", levels, minimum=3, limit=16)
    loss = checks.probability("pulse_error", pulse_error)
    a, b = qutip.destroy(count) & qutip.qeye(2), qutip.qeye(count) & qutip.destroy(2)
    hamiltonian = -2 * np.pi * 2.59 * a.dag() * a * b.dag() * b
    hamiltonian -= checks.real("kerr", kerr) / 2 * a.dag() ** 2 * a**2
    jumps = [
        (1 / 578, a),
        (0.006 / 578, a.dag()),
        (1 / 98, b),
        (0.013 / 98, b.dag()),
        (2 / 968, b.dag() * b),
    ]
    noise = Noise(c_ops=[np.sqrt(rate) * jump for rate, jump in jumps], H=hamiltonian)

    def sometimes(chance: float, operators: list[qutip.Qobj]) -> list[qutip.Qobj]:
        nothing = np.sqrt(1 - chance) * qutip.qeye_like(operators[0])
        return [nothing, *(np.sqrt(chance) * operator for operator in operators)]

    fock = [qutip.fock_dm(count, n) for n in range(count)]
    flip = sum(fock[n] & (qutip.sigmax() if n % 2 else qutip.qeye(2)) for n in range(count))
    parity = Action(
        [(flip, (0, 1)), (Measure(), 1), (Reset(), 1)],
        (0, 1),
        error=sometimes(0.005, [level & qutip.qeye(2) for level in fock]),
        label="parity",
    )
    emptying = sometimes(loss, [qutip.projection(count, 0, n) for n in range(count)])
    pulse = Action(AnyUnitary(), 0, error=emptying if loss else None, label="pulse")
    return Problem(noise, [parity, pulse], steps=steps, readout_error={1: (0.002, 0.011)})
