import numpy as np
import pytest
from devices import make_target
from qiskit.transpiler import InstructionProperties

from qiskit_rlqec import Policy, Problem, baselines
from qiskit_rlqec.chips import best_chip_qubit, choose_qubits, single_qubit
from qiskit_rlqec.problem.devices.calibration import Calibration
from qiskit_rlqec.problem.devices.chip import waiting_error

LIFETIMES = [900e-6, 20e-6, 300e-6, 300e-6, None, 200e-6, 250e-6, 400e-6, 400e-6]


@pytest.fixture(scope="module")
def chip():
    """The best qubit has only a poor neighbour, and the best pair a dead link."""
    target = make_target(9, t1=LIFETIMES, t2=LIFETIMES)
    target.update_instruction_properties("cz", (7, 8), InstructionProperties(68e-9, 1.0))
    target.update_instruction_properties("cz", (6, 7), InstructionProperties(68e-9, 0.2))
    return target


def test_the_choice_passes_over_poor_qubits_and_links_in_silence(chip, recwarn):
    assert choose_qubits(chip, 1, 20e-6) == [0]
    assert choose_qubits(chip, 2, 20e-6) == [0, 1]
    assert sorted(
        choose_qubits(make_target(3, t2=[9e-6, 2e-4, 2e-4]), 2, 20e-6, acceptance=0.7)
    ) == [1, 2]
    assert not recwarn.list


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": 5}, "no 5 connected qubits"),
        ({"count": 7}, "count"),
        ({"duration": 20}, "duration is in seconds"),
        ({"acceptance": 0}, "acceptance must be above 0"),
        ({"acceptance": 70}, "acceptance"),
    ],
)
def test_bad_arguments_are_named(chip, arguments, message):
    with pytest.raises(ValueError, match=message):
        choose_qubits(**{"backend": chip, "count": 2, "duration": 20e-6, **arguments})


def test_the_best_qubit_of_the_chip_is_known_without_the_backend(chip, tmp_path):
    baselines.idle(Problem.from_backend(chip, [2, 3], 20e-6)).save(tmp_path / "idle.rlqec")
    best = best_chip_qubit(Policy.load(tmp_path / "idle.rlqec").problem)
    alone = baselines.best_qubit(Problem.from_backend(chip, [0], 20e-6))
    assert best.problem.device.qubits == (0,) and best.problem.duration == pytest.approx(20e-6)
    assert best.evaluate().overlap == pytest.approx(alone.evaluate().overlap, abs=1e-5)


@pytest.mark.parametrize(("t1", "t2"), [(1e-4, 2e-4), (3e-4, 5e-5), (1e-4, 1e-4), (np.inf, 1e-4)])
def test_the_closed_form_is_the_exact_score(t1, t2):
    target = make_target(1, t1=t1, t2=t2, pulse_error=5e-4)
    calibration = Calibration(target, ())
    exact = single_qubit(Problem.from_backend(target, [0], 20e-6), 0).evaluate().overlap
    assert waiting_error(calibration.chip()[0], calibration.dt, 20e-6) == pytest.approx(
        1 - exact, abs=1e-3
    )


@pytest.mark.parametrize("options", [{}, {"rounds": 3}, {"t2_star": {0: 20e-6}}])
def test_naming_a_neighbour_does_not_hold_a_qubit_back(options):
    target = make_target(2, t1=4e-4, t2=[3e-4, 1e-5], pulse_error=2e-3)
    alone = Problem.from_backend(target, [0], 30e-6, t2_star=options.get("t2_star"))
    beside = Problem.from_backend(target, [0, 1], 30e-6, **options)
    bar = baselines.idle(alone).evaluate().overlap - 1e-4
    assert baselines.idle(beside).evaluate().overlap < bar - 5e-3
    assert baselines.best_qubit(beside).evaluate().overlap > bar
    assert single_qubit(beside, 0).evaluate().overlap > bar


def test_pulses_that_cost_more_than_they_gain_are_left_out():
    target = make_target(2, t1=1.0, t2=1e-3, pulse_error=5e-3)
    policy = baselines.best_qubit(Problem.from_backend(target, [0, 1], 20e-6))
    assert policy.evaluate().overlap == pytest.approx((1 + np.exp(-0.02)) / 2, abs=1e-6)
    assert "x" not in policy.to_circuit(backend=target).count_ops()
