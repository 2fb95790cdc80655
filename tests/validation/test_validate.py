import dataclasses
import functools
import io
import sys

import numpy as np
import pytest
from qiskit_aer import AerSimulator
from random_problems import dense_problem, random_controller

from qiskit_rlqec import Noise, Policy, Problem, baselines, plots, scenarios, validate
from qiskit_rlqec.control.controller import idle_controller
from qiskit_rlqec.validation import exact, sampled, trials


@pytest.fixture(scope="module")
def policy():
    problem = scenarios.bit_flip(t_dec=150, steps=24)
    return Policy(problem, baselines.strongest(problem).controller)


@pytest.fixture(scope="module")
def report(policy):
    return validate(policy, shots=1000)


def test_the_policy_stands_beside_every_baseline(policy, report):
    own, *others = report.estimates
    assert (own.label, own.learned, own.exact) == ("learned", True, policy.evaluate())
    assert [e.name for e in others] == [b.name for b in baselines.fitting(policy.problem)]
    assert all(e.label.endswith("(baseline)") and e.label in str(report) for e in others)
    assert (own.shots, own.bell.shots, own.overlap) == (1000, 250, own.successes / 1000)
    assert report.agrees
    assert f"{own.exact.overlap:.5f}" in str(report)
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.seed = 1


def test_a_baseline_is_listed_once_and_not_as_learned(policy):
    strongest = baselines.strongest(policy.problem)
    report = validate(strongest, shots=10)
    assert [e.name for e in report.estimates].count(strongest.name) == 1
    assert not any(e.learned for e in report.estimates)
    assert "not learned" in str(report)


def test_too_few_shots_are_said_to_be_and_the_advice_holds(policy, monkeypatch):
    monkeypatch.setattr(exact, "MAX_EXACT_WORK", 0)
    idle = [baselines.idle(policy.problem)]
    few = validate(policy, shots=30, baselines=idle)
    (comparison,) = few.comparisons
    assert not comparison.resolved
    assert f"too few shots to tell them apart (about {comparison.shots_needed:,}" in str(few)
    enough = validate(policy, shots=comparison.shots_needed, baselines=idle)
    assert enough.comparisons[0].resolved
    assert "higher, and Aer confirms it" in str(enough)
    assert "LOWER" in str(validate(idle[0], shots=30, baselines=[policy]))


def test_one_seed_gives_one_report_on_any_number_of_threads(policy, monkeypatch):
    idle = [baselines.idle(policy.problem)]

    def run(seed, threads):
        simulator = functools.partial(AerSimulator, max_parallel_threads=threads)
        monkeypatch.setattr(sampled, "AerSimulator", simulator)
        return validate(policy, shots=300, seed=seed, baselines=idle).estimates

    assert run(3, 1) == run(3, 2) != run(4, 1)


@pytest.mark.parametrize("gate", ["x", "y", "z"])
def test_a_wrong_circuit_is_caught_on_every_axis(policy, monkeypatch, gate):
    build = trials.build

    def broken(*arguments):
        circuit = build(*arguments)
        getattr(circuit, gate)(0)
        return circuit

    monkeypatch.setattr(trials, "build", broken)
    report = validate(policy, shots=100, baselines=False)
    assert not report.agrees
    assert "DISAGREES" in str(report)


def test_the_estimate_is_unbiased_and_the_intervals_cover(monkeypatch):
    monkeypatch.setattr(trials, "aer_channel", lambda *_: np.eye(4))
    problem = dense_problem(0, steps=3)
    policy = Policy(problem, random_controller(problem, 0))
    runs = [
        validate(policy, shots=100, seed=seed, baselines=False, confidence=0.8).estimates[0]
        for seed in range(40)
    ]
    true = policy.evaluate().overlap
    assert abs(np.mean([e.overlap for e in runs]) - true) < 4 * np.sqrt(true * (1 - true) / 4000)
    assert 0.7 <= np.mean([e.worst_case.agrees for e in runs]) < 1


def test_rare_errors_leave_a_wide_interval_and_enough_digits():
    problem = Problem(Noise.bit_flip(1e-9, num_qubits=1), steps=5)
    report = validate(baselines.idle(problem), shots=100)
    (idle,) = report.estimates
    assert (idle.successes, idle.agrees) == (100, True)
    assert idle.interval[0] < 0.95
    assert "0.9999999950" in str(report)


def test_default_shots_follow_the_size_of_the_circuits(policy, monkeypatch):
    monkeypatch.setattr(sampled, "count_passes", lambda problem, test, shots, seed: (shots, shots))
    monkeypatch.setattr(exact, "MAX_EXACT_WORK", 0)
    short, long, longest = (
        validate(policy, steps=steps, baselines=False).estimates[0].shots
        for steps in (4, 500, 2000)
    )
    assert short == 20_000
    assert long / longest == pytest.approx(4, rel=0.15)


def test_a_handful_of_shots_is_taken_only_without_an_exact_check(policy, monkeypatch):
    monkeypatch.setattr(trials, "_LONG_WORK", 1.0)
    monkeypatch.setattr(trials, "_DEFAULT_WORK", 1.0)
    report = validate(policy, baselines=[baselines.idle(policy.problem)])
    assert report.agrees and report.comparisons[0].resolved and report.estimates[0].shots == 0
    assert "give shots=" in str(report) and "nan" not in str(report)
    assert plots.validation(report).axes
    monkeypatch.setattr(exact, "MAX_EXACT_WORK", 0)
    assert validate(policy, baselines=False).estimates[0].shots == 1


def test_names_stay_text():
    problem = Problem(Noise.bit_flip(0.1, num_qubits=1), steps=1)
    policy = Policy(problem, idle_controller(problem), name="<b>\x1b[2J", learned=False)
    report = validate(policy, shots=5)
    assert "\x1b" not in str(report)
    assert "<b>" not in report._repr_html_()
    assert "&lt;b&gt;" in report._repr_html_()


def test_a_report_prints_on_a_windows_code_page(monkeypatch):
    problem = Problem(Noise.bit_flip(0.1, num_qubits=1), steps=1)
    report = validate(Policy(problem, idle_controller(problem), name="0→1"), shots=5)
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    print(report)
    assert b"0->1" in stream.buffer.getvalue()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": 0}, "shots must be at least 1"),
        ({"shots": 1e4}, "shots must be an integer"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"style": "if"}, "unknown style"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"confidence": 95}, "confidence must lie between 0 and 1"),
        ({"baselines": "idle"}, "baselines must be a list"),
        ({"baselines": ["idle"]}, r"baselines\[0\] must be a Policy"),
        ({"baselines": [baselines.idle(scenarios.bit_flip())]}, "another problem"),
    ],
)
def test_bad_options(policy, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        validate(policy, **options)


def test_only_a_policy_is_taken(policy):
    with pytest.raises(TypeError, match="policy must be a Policy"):
        validate(policy.to_circuit())
