"""Depolarising noise with Clifford gates: a gain needs a code against every kind of error."""

from itertools import combinations, permutations

from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, CZGate, HGate, SGate

from qiskit_rlqec import Noise, Problem


def depolarizing_problem(num_qubits=6, rate=1e-4, steps=200):
    """H, S and measurement on each qubit, CX and CZ on each pair; ``rate`` is per step."""
    qubits = range(num_qubits)
    actions = [(gate, (qubit,)) for gate in (HGate(), SGate(), Measure()) for qubit in qubits]
    actions += [(CXGate(), pair) for pair in permutations(qubits, 2)]
    actions += [(CZGate(), pair) for pair in combinations(qubits, 2)]
    return Problem(Noise.depolarizing(rate, num_qubits=num_qubits), actions, steps=steps)
