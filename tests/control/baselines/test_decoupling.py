import numpy as np
import pytest
from qiskit.circuit.library import CXGate

from qiskit_rlqec import Noise, Policy, Problem, scenarios
from qiskit_rlqec.control.baselines.baseline import DoesNotFit
from qiskit_rlqec.control.baselines.decoupling import decoupled, decoupled_alone
from qiskit_rlqec.control.compiling.gates import Gates
from qiskit_rlqec.control.recovery.discarding import overlap_of


def test_the_known_best_spacing():
    problem = Problem(Noise.telegraph([0.02], 2e-3), [], pulse_error=1e-4)
    baseline = decoupled(Gates(problem))
    assert baseline.name == "CPMG with 25 pulses"
    assert baseline.recoverable_information == pytest.approx(0.99498, abs=1e-5)


def test_one_echo_undoes_a_static_detuning():
    problem = Problem(Noise.quasi_static([30.0]), [], steps=50, pulse_error=3e-3)
    baseline = decoupled(Gates(problem))
    assert baseline.name == "Hahn echo"
    assert baseline.recoverable_information == pytest.approx(1 - 4e-3)


def test_the_state_moves_to_the_qubit_that_is_best_with_pulses():
    noise = Noise.bit_flip([2e-3, 1e-5]) + Noise.telegraph([0.001, 0.002], 0)
    problem = Problem(noise, [(CXGate(), (0, 1)), (CXGate(), (1, 0))], steps=100)
    baseline = decoupled(Gates(problem))
    assert baseline.controller.actions.any()
    assert baseline.recoverable_information > 0.99


def test_one_pulse_shares_decay_between_0_and_1():
    problem = Problem(Noise.amplitude_damping([1e-3, 2e-3]), [], steps=40)
    with pytest.raises(DoesNotFit, match="beats waiting"):
        decoupled(Gates(problem))
    policy = Policy(problem, decoupled(Gates(problem), "overlap").controller)
    assert policy.evaluate().overlap == pytest.approx(overlap_of(*decoupled_alone(problem, 0)[:2]))
    # The state 0 is flipped half way, and then decays for half the run.
    assert overlap_of(*decoupled_alone(problem, 1)[:2]) >= np.exp(-0.04) - 1e-12


def test_pauli_noise_is_refused_at_once():
    problem = scenarios.bit_flip()
    with pytest.raises(DoesNotFit, match="cannot change"):
        decoupled(Gates(problem))
    assert decoupled_alone(problem, 0)[2] == "no pulses"
