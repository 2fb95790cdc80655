"""Seeded problems and controllers with no symmetry for a mistake to hide behind."""

import itertools

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import CXGate, CZGate, ECRGate, HGate, RYGate, SGate, TGate, UnitaryGate
from qiskit.quantum_info import Kraus, Pauli, random_unitary

from qiskit_rlqec import Action, Noise, Problem, Slot
from qiskit_rlqec.control.controller import NO_EDGE, Controller, chain, outcome_counts


def on(operator, qubit, count):
    return qutip.expand_operator(operator, dims=[2] * count, targets=qubit)


def parity_check():
    circuit = QuantumCircuit(3, 1)
    circuit.h(2)
    circuit.cx(2, 0)
    circuit.cy(2, 1)
    circuit.h(2)
    circuit.measure(2, 0)
    return circuit


def two_measurements():
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    circuit.reset(1)
    return circuit


def clifford_problem(seed, count=3, steps=8):
    """Every kind of Clifford action, with correlated Pauli noise, gate errors and two slots."""
    rng = np.random.default_rng(seed)
    paulis = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
    c_ops = [0.15 * rng.random() * on(p, q, count) for p in paulis for q in range(count)]
    c_ops.append(0.1 * on(paulis[0], 0, count) * on(paulis[2], count - 1, count))
    error = Kraus([np.sqrt(p) * Pauli(s).to_matrix() for s, p in [("II", 0.9), ("XZ", 0.1)]])
    pairs = list(itertools.permutations(range(count), 2))
    actions = [Action(CXGate(), pair, error=error) for pair in pairs]
    actions += [(CZGate(), (0, 1)), (ECRGate(), (2, 1)), (parity_check(), (0, 2, 1))]
    actions += [(g, (q,)) for g in (HGate(), SGate(), Measure(), Reset()) for q in range(count)]
    actions += [(two_measurements(), (count - 1, 0))]
    return Problem(
        Noise(c_ops),
        slots=[Slot(actions, duration=0.5), Slot(actions, duration=1.3)],
        steps=steps,
        data_qubit=1,
        readout_error=0.2 * rng.random((count, 2)),
    )


def dense_problem(seed, steps=8):
    """Three qubits with complex, asymmetric, non-Pauli noise and non-Clifford gates."""
    rng = np.random.default_rng(seed)
    decay = qutip.destroy(2)
    c_ops = [
        0.3 * on(decay, 0, 3),
        0.2 * (on(decay, 1, 3) + 0.5j * on(qutip.sigmaz(), 2, 3)),
        0.1 * on(qutip.Qobj(rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2))), 2, 3),
    ]
    H = 0.2 * on(qutip.sigmay(), 0, 3) + 0.1 * on(qutip.sigmax(), 1, 3) * on(qutip.sigmaz(), 2, 3)
    actions = [
        (CXGate(), (0, 2)),
        (CXGate(), (2, 1)),
        (TGate(), (1,)),
        (RYGate(0.7), (2,)),
        (UnitaryGate(random_unitary(4, seed=seed)), (1, 0)),
        (Measure(), (2,)),
        (Reset(), (1,)),
    ]
    return Problem(Noise(c_ops, H), actions, steps=steps, dt=0.7, readout_error={2: (0.05, 0.15)})


def random_controller(problem, seed, states=6):
    """Random actions, edges and corrections; RZ angles too unless the problem is Clifford."""
    rng = np.random.default_rng(seed)
    counts = outcome_counts(problem)
    actions = rng.choice(len(counts), size=states, p=counts / counts.sum())
    shape = (states, counts.max())
    successors = rng.integers(states, size=shape)
    successors[:, 0] = (np.arange(states) + 1) % states
    successors[np.arange(shape[1]) >= counts[actions, None]] = NO_EDGE
    paulis = rng.integers(4**problem.num_qubits, size=shape)
    angles = rng.normal(size=shape) * (not problem.is_clifford)
    return Controller.build(actions, successors, paulis, angles)


def scripted_controller(problem, labels):
    """Take the actions with these labels, whatever their outcomes, and then idle."""
    known = [action.label for action in problem.actions]
    return chain(problem, [known.index(label) for label in labels])
