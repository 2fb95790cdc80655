"""The error rate is given where one exists, and is the rate at which a long run loses R_Q."""

import math

import numpy as np
import pytest
import qutip
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import CXGate, HGate

from qiskit_rlqec import Noise, Policy, Problem
from qiskit_rlqec.control.builder import Builder
from qiskit_rlqec.control.controller import idle_controller
from qiskit_rlqec.control.scoring import decay
from qiskit_rlqec.control.scoring.error_rate import error_rate
from qiskit_rlqec.control.scoring.exact import recoverable_information

# Without squaring, a small problem takes the way of a large one.
BOTH_WAYS = pytest.mark.parametrize("squared", [decay._SQUARED, 0])


def cycle(problem, wait, actions=(), flip=0, first=0):
    builder = Builder(problem)
    edges = builder.wait([], first)
    start = len(builder)
    builder.link(builder.extend(builder.wait(edges, wait), actions, flip), start)
    return builder.controller()


@BOTH_WAYS
@pytest.mark.parametrize("action", [Measure(), Reset()])
@pytest.mark.parametrize("first", [0, 500])
def test_a_destroyed_qubit_has_an_infinite_rate(action, first, squared, monkeypatch):
    monkeypatch.setattr(decay, "_SQUARED", squared)
    problem = Problem(Noise.bit_flip([1e-3]), [(action, 0)])
    assert error_rate(problem, cycle(problem, 20, [1], first=first)) == math.inf


def test_a_state_that_is_mostly_lost_at_the_start_gets_a_warning():
    problem = Problem(Noise.depolarizing([1e-4, 5e-2]), [(CXGate(), (0, 1)), (CXGate(), (1, 0))])
    builder = Builder(problem)
    builder.stop(builder.extend(builder.wait(builder.extend([], [1, 2]), 100), [2, 1]))
    with pytest.warns(UserWarning, match="holds only for the share"):
        assert error_rate(problem, builder.controller()) == pytest.approx(1e-4, rel=1e-3)


def test_too_many_qubits_to_follow_a_lost_state_say_why():
    problem = Problem(Noise.bit_flip([1e-3] * 7), [(Measure(), 0)])
    with pytest.raises(ValueError, match="measure the stored state itself"):
        error_rate(problem, cycle(problem, 5, [1]))


@BOTH_WAYS
@pytest.mark.parametrize(("detuning", "rate"), [(0.3, 1e-3), (4e-3, 1e-3), (1e-3, 4e-3), (1, 0.05)])
def test_a_fluctuator_has_the_rate_of_its_envelope(detuning, rate, squared, monkeypatch):
    monkeypatch.setattr(decay, "_SQUARED", squared)
    problem = Problem(Noise.telegraph([detuning], rate=rate), steps=100)
    coherence = rate - math.sqrt(max(rate**2 - detuning**2, 0))
    assert error_rate(problem, idle_controller(problem)) == pytest.approx(coherence / 2, rel=1e-3)


def test_a_slow_drive_shares_the_dephasing_between_two_axes():
    noise = Noise(c_ops=[math.sqrt(1e-3) * qutip.sigmaz()], H=1.5e-3 * qutip.sigmax())
    problem = Problem(noise)
    expected = 0.75 * (2e-3 + 1e-3 + 1e-3) / 3
    assert error_rate(problem, idle_controller(problem)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("t2_star", [20.0, 3000.0])
def test_quasi_static_noise_has_a_rate_only_under_an_echo(t2_star):
    problem = Problem(Noise.quasi_static([t2_star]) + Noise.phase_flip([1e-4]), steps=200)
    with pytest.raises(ValueError, match="no error rate.*quasi-static"):
        error_rate(problem, idle_controller(problem))
    assert error_rate(problem, cycle(problem, 5, flip=1)) == pytest.approx(1e-4, rel=1e-3)


def test_a_policy_that_discards_has_none():
    problem = Problem(Noise.bit_flip([1e-3]))
    with pytest.raises(ValueError, match="discards"):
        Policy(problem, idle_controller(problem), acceptance=0.9).error_rate()


@pytest.mark.parametrize("seed", range(8))
def test_the_rate_bounds_the_decay_of_r_q_in_long_runs(seed):
    """R_Q follows the worst axis, which has at least a third of the loss, and at most all."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(1e-3, 4e-3, size=(3, 2))
    noise = Noise.depolarizing(rates[0]) + Noise.phase_flip(rates[1])
    noise += Noise.amplitude_damping(rates[2] * (seed % 2))
    problem = Problem(noise, [(CXGate(), (0, 1)), (HGate(), 0), (Reset(), 1)])
    builder = Builder(problem)
    inside, outside = (int(wait) for wait in rng.integers(2, 12, size=2))
    edges = builder.extend(builder.wait(builder.extend([], [1]), inside), [1, 3])
    builder.link(builder.wait(builder.extend(edges, [2] * (seed // 2 % 2)), outside), 0)
    controller = builder.controller()
    rate, period = error_rate(problem, controller), 2 * controller.num_expanded_states
    steps = period * round(1.5 / rate / period)
    early, late = (recoverable_information(problem, controller, k * steps) for k in (1, 2))
    worst = math.log(early / late) / steps
    # The rates of a physical channel also obey the triangle inequality.
    assert 0.999 * 4 / 3 * rate <= worst <= 1.001 * 2 * rate
