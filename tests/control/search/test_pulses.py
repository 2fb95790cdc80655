import numpy as np
import pytest
import qutip
from qiskit.circuit.library import CXGate
from random_problems import clifford_problem, dense_problem, random_controller

from qiskit_rlqec import Noise, Problem, Slot, baselines, scenarios
from qiskit_rlqec.control.controller import chain, idle_controller
from qiskit_rlqec.control.scoring.exact import edge_visits, recoverable_information
from qiskit_rlqec.control.scoring.transfer_map import unfold
from qiskit_rlqec.control.search.pulse_trains import Frames, Timing, Train, even_timings
from qiskit_rlqec.control.search.pulses import PulseSearch, pulses_can_help, search_pulses
from qiskit_rlqec.simulation.dense.engine import DenseEngine


def found(problem, controller, objective="information"):
    return [c for c in search_pulses(problem, controller, objective) if c is not None]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("make", [clifford_problem, dense_problem])
def test_pulses_change_nothing_but_the_frame_under_pauli_noise(make, seed):
    """Through Clifford and other gates, measurements, resets and RZ corrections."""
    problem = make(seed, steps=12).variant(
        noise=Noise.depolarizing([0.01, 0.02, 0.03]), readout_error=np.full((3, 2), 0.1)
    )
    controller = random_controller(problem, seed, states=9)
    train = Train(Timing((1,), 3), frozenset(range(3)), "XY", frozenset([1]), 1)
    pulsed = Frames(problem).overlaid(controller, train, 1000)
    assert pulsed.num_expanded_states > controller.num_states
    # After four pulses on each qubit the frame is the identity again.
    engine = DenseEngine(problem)
    ends = [unfold(engine, each)[0].at(12)[1].vectors.sum(0) for each in (controller, pulsed)]
    np.testing.assert_allclose(*ends, atol=1e-12)


def test_pulses_can_change_no_more_than_the_decay_in_a_run():
    # Beside much dephasing, 1 decays with a chance of 100 steps / T1 = 1e-4.
    problem = Problem(Noise.thermal_relaxation([1e6], [50.0]), steps=100)
    assert pulses_can_help(problem, 0.99e-4) and not pulses_can_help(problem, 1.01e-4)
    assert not pulses_can_help(Problem(Noise.depolarizing([1e-2])))
    assert pulses_can_help(Problem(Noise.telegraph([0.1], 1e-2)), 1.0)


@pytest.mark.parametrize("timing", [Timing((4,), None), Timing((1,), 2), Timing((3,), 6)])
def test_a_train_scores_what_its_controller_does(timing):
    noise = Noise.telegraph([0.08, 0.04], 0.01) + Noise.amplitude_damping([1e-3, 2e-3])
    problem = Problem(noise, [(CXGate(), (0, 1))], steps=10, pulse_error=1e-3)
    search = PulseSearch(problem, chain(problem, [1]), "information")
    list(search.try_all([Train(timing, frozenset([0, 1]))]))
    assert np.exp(-search.loss) == pytest.approx(recoverable_information(problem, search.result))


def test_the_echo_problem_gets_its_best_even_pulses():
    problem = Problem(Noise.telegraph([0.02], 2e-3), [], pulse_error=1e-4)
    (controller,) = found(problem, idle_controller(problem))
    assert recoverable_information(problem, controller) > 0.99497
    assert (controller.num_states, controller.num_expanded_states) == (3, 16)


def test_a_limit_on_states_gives_closer_pulses():
    problem = Problem(Noise.quasi_static([100.0]), [], pulse_error=1e-4)
    *_, controller = search_pulses(problem, idle_controller(problem), max_states=30)
    assert controller.num_expanded_states <= 30
    assert recoverable_information(problem, controller) > 0.997


@pytest.mark.parametrize("steps", [200, 997])
def test_every_timing_refocuses_as_well_as_whole_steps_allow(steps):
    for timing in even_timings(Problem(Noise.telegraph([0.1], 0), [], steps=steps)):
        counts = timing.counts(steps)
        # Shifting an even number of pulses cannot make up for the rounding of their spacing.
        assert abs(((-1) ** counts).sum()) <= (1 if counts[-1] % 2 else counts[-1] / 2)


def test_a_stagger_echoes_zz_between_two_pulsed_qubits():
    trains = [Train(Timing((2,), 4), frozenset([0, 1]), "X", frozenset(s), 2) for s in ([], [1])]
    signs = [1 - 2 * (train.frames(64)[:, None] >> [0, 2] & 1) for train in trains]
    assert [int(each.prod(axis=1).sum()) for each in signs] == [64, 0]
    assert not any(each.sum(axis=0).any() for each in signs)


def test_pulses_are_placed_by_time_and_not_by_step():
    slots = [Slot(duration=duration) for duration in (1, 1, 1, 3)]
    problem = Problem(Noise.quasi_static([4.0]), slots=slots, steps=4)
    assert even_timings(problem)[0] == Timing((3,), None)
    (controller,) = found(problem, idle_controller(problem))
    assert recoverable_information(problem, controller) == pytest.approx(1)


def test_free_z_pulses_echo_noise_along_x():
    noise = Noise(H=0.02 * qutip.sigmax() & qutip.sigmax())
    problem = Problem(noise + Noise.depolarizing([0, 0.05]), [], steps=60, pulse_error=0.3)
    (controller,) = found(problem, idle_controller(problem))
    assert set(controller.paulis.ravel()) <= {0, 3}
    assert recoverable_information(problem, controller) > 0.99


def test_no_work_and_no_pulses_where_they_cannot_help():
    problem = scenarios.bit_flip()
    assert list(search_pulses(problem, idle_controller(problem))) == []
    problem = Problem(Noise.amplitude_damping([1e-3]), [], steps=50, pulse_error=1e-5)
    assert found(problem, idle_controller(problem)) == []
    (controller,) = found(problem, idle_controller(problem), "overlap")
    assert 1 <= np.count_nonzero(controller.paulis) <= 2


def test_pulses_over_a_code_beat_either_alone():
    fast = scenarios.bit_flip(steps=60)
    problem = fast.variant(noise=fast.noise + Noise.telegraph([0.01] * 4, 1e-3), pulse_error=1e-5)
    code = baselines.repetition(fast).controller
    rivals = [code, *found(problem, idle_controller(problem))]
    (both,) = found(problem, code)
    loss = 1 - recoverable_information(problem, both)
    assert all(1 - recoverable_information(problem, rival) > 2 * loss for rival in rivals)


def test_a_weak_measurement_is_made_outside_the_frame():
    weak = [qutip.qdiags(np.sqrt(p), 0) for p in ([0.9, 0.1], [0.1, 0.9])]
    problem = Problem(Noise.phase_flip([0.01, 0.02]), [(weak, 1)], steps=4)
    controller = chain(problem, [0, 1, 0, 1])
    pulsed = Frames(problem).overlaid(controller, Train(Timing((1,), 2), frozenset([1])), 100)
    plain, framed = (edge_visits(problem, each) for each in (controller, pulsed))
    assert framed[:, 1].sum() == pytest.approx(0.2) == plain[:, 1].sum()
