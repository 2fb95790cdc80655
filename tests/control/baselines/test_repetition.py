"""Repetition codes where measurements are slow and actions run side by side."""

from itertools import pairwise, permutations

import pytest
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate

from qiskit_rlqec import Action, Noise, Problem, Slot, baselines, scenarios
from qiskit_rlqec.control.scoring.exact import lifetime_gain, recoverable_information


def gain(policy):
    policies = policy, baselines.idle(policy.problem)
    return lifetime_gain(*(recoverable_information(p.problem, p.timed) for p in policies))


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


def test_gates_may_last_several_steps_beside_a_slot_that_does_not_adapt():
    def repetition(steps_of_a_gate):
        pairs = permutations(range(4), 2)
        gates = [Action(CXGate(), pair, duration=1) for pair in pairs]
        # No gate may start in the second half of one.
        halves = [Slot(gates, duration=1 / steps_of_a_gate), Slot(duration=0.5)]
        slots = [*2 * halves[:steps_of_a_gate], Slot([(Measure(), 3)])]
        problem = Problem(Noise.bit_flip(1e-3, num_qubits=4), slots=slots, steps=20 * len(slots))
        return baselines.repetition(problem, parities=3)

    long, short = repetition(2), repetition(1)
    assert long.timed.durations.max() == 2
    assert gain(long) == pytest.approx(gain(short), rel=0.01)


def test_inference_that_is_short_of_states_is_improved_for_longer():
    policy = baselines.repetition(scenarios.bit_flip(readout_error=0.1), parities=2, repeats=4)
    assert gain(policy) > 11.45
