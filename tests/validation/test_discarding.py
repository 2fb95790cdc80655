"""Reports on strategies that discard."""

import dataclasses
import math

import numpy as np
import pytest
from devices import make_target
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate

from qiskit_rlqec import Noise, Policy, Problem, baselines, validate
from qiskit_rlqec.circuits.export import STYLES
from qiskit_rlqec.control.controller import Program, chain, idle_controller
from qiskit_rlqec.problem.devices.scheduled import Scheduled
from qiskit_rlqec.tradeoff import detecting
from qiskit_rlqec.validation import sampled, trials

PROBLEM = Problem(
    Noise.thermal_relaxation([20.0] * 2, [40.0] * 2), [(CXGate(), (0, 1)), (Measure(), 1)], steps=10
)


def copied(kept=(True, False), acceptance=0.5):
    """Copy the bit, wait, undo the copy, and herald on the ancilla."""
    controller, ending = chain(PROBLEM, [1, *[0] * 8, 1]), idle_controller(PROBLEM)
    entry, rotations = np.zeros(controller.num_states, dtype=int), np.eye(2, dtype=complex)[None]
    policy = Policy(PROBLEM, controller, acceptance=acceptance)
    policy._programs[10] = Program(
        10, controller, 0, ending, entry, rotations, (1,), np.array([kept])
    )
    return policy


@pytest.mark.parametrize("style", STYLES)
def test_fidelity_and_acceptance_have_their_closed_forms(style):
    report = validate(copied(), shots=1500, style=style, baselines=False)
    (found,) = report.estimates
    # The input 1 fares worst. After 9 steps as 11, it is kept if both or neither have decayed,
    # or if the ancilla then decays in the last step, in which the data qubit may too.
    lasts, decays = math.exp(-9 / 20), -math.expm1(-1 / 20)
    kept = 1 - 2 * lasts * (1 - lasts) * (1 - decays)
    fidelity = lasts * (1 - decays) * (lasts + (1 - lasts) * decays) / kept
    assert (found.aer_acceptance, found.aer_overlap) == pytest.approx((kept, fidelity), abs=1e-10)
    assert found.agrees and found.aer_deviation < 1e-10
    assert found.acceptance_interval[0] < kept < found.acceptance_interval[1] < 0.7
    assert found.kept.shots == 1500 and found.shots < 1000
    assert f"{kept:.1%}" in str(report) and "exact acceptance" in report._repr_html_()


def test_a_herald_that_keeps_the_wrong_shots_is_caught_by_both_checks(monkeypatch):
    build, wrong = trials.build, copied(kept=(False, True)).program()
    monkeypatch.setattr(trials, "build", lambda problem, _, style: build(problem, wrong, style))
    (found,) = validate(copied(), shots=500, baselines=False).estimates
    assert found.aer_deviation > 0.1 and not found.kept.agrees


def test_only_strategies_that_keep_the_same_share_are_ranked():
    idle = baselines.idle(PROBLEM)
    lenient = Policy(PROBLEM, idle.controller, name="lenient", learned=False, acceptance=0.5)
    lenient._programs[10] = idle.program()
    report = validate(copied(), shots=10, baselines=[idle, lenient])
    assert [(c.same_share, c.resolved) for c in report.comparisons] == [
        (False, False),
        (True, True),
    ]
    assert "Not ranked against idle" in str(report)


@pytest.fixture(scope="module")
def codes():
    return detecting(Problem.from_backend(make_target(3), [0, 1, 2], 20e-6, rounds=2), 0.6)


@pytest.mark.parametrize("style", ["loop", "ibm"])
def test_scheduled_steps_of_a_device_meet_the_rivals_that_detect(style, codes):
    policy, *others = codes
    assert any(isinstance(action, Scheduled) for action in policy.problem.actions)
    report = validate(policy, shots=100, style=style)
    assert [e.name for e in report.estimates] == [policy.name, "idle", *(p.name for p in others)]
    assert report.agrees and all(e.aer_deviation < 1e-10 for e in report.estimates)
    assert report.estimates[0].aer_acceptance < 0.99


def test_no_kept_shot_is_said_and_is_no_disagreement():
    report = validate(copied(kept=(False, False)), shots=10, baselines=[baselines.idle(PROBLEM)])
    assert report.agrees and math.isnan(report.estimates[0].overlap)
    assert "Aer kept no shot of learned" in str(report)
    assert dataclasses.astuple(report.comparisons[0])[2:] == (False, None, False)


def test_the_worst_kept_input_is_no_better_than_any_other():
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(500, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for _ in range(10):
        channel = 0.1 * rng.normal(size=(4, 4)) + np.diag([0.7, 0.4, 0.4, 0.4])
        worst = sampled.kept_fidelity(channel, sampled.worst_kept_input(channel))
        assert 0 <= min(sampled.kept_fidelity(channel, n) for n in directions) - worst < 0.01
