"""Repetition codes where measurements are slow and actions run side by side."""

from itertools import pairwise

from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate

from qiskit_rlqec import Action, Noise, Problem, baselines


def test_ancillas_between_the_code_qubits_are_read_together():
    links = [*pairwise(range(5)), *pairwise(reversed(range(5)))]
    actions = [Action(CXGate(), link, duration=2) for link in links]
    actions += [Action(Measure(), qubit, duration=30) for qubit in (1, 3)]
    problem = Problem(Noise.bit_flip(2e-4, num_qubits=5), actions, steps=3400, parallel=True)
    policy = baselines.repetition(problem)
    assert policy.name == "repetition (2 parities at once)"
    assert max(len(action.measured_qubits) for action in policy.timed.extra) == 2
    # The same circuit with a lookup table, which remembers no earlier round.
    assert policy.error_rate() < 2.7452e-5
