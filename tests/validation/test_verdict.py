import dataclasses
import functools

import numpy as np
import pytest
from devices import make_target, reporting, teleporting_policy
from qiskit.circuit.library import CXGate
from random_problems import scripted_controller
from static_circuits import error_and_acceptance, kept_runs

from qiskit_rlqec import Noise, Policy, Problem, baselines, scenarios, verdict
from qiskit_rlqec.tradeoff import detecting


def mover(**options):
    problem = Problem.from_backend(make_target(**options), [2, 3], 20e-6, echo=False)
    return Policy(problem, scripted_controller(problem, ["CX 0→1", "CX 1→0"]))


def test_a_move_beats_the_bare_qubit_but_is_not_error_correction():
    policy = mover(t1=np.inf, t2=[1, 1, 15e-6, 250e-6])
    result = verdict(policy)
    assert result.overlap == pytest.approx(policy.evaluate().overlap)
    assert result.bare_overlap == pytest.approx((1 + np.exp(-20 / 15)) / 2)
    assert result.best_qubit_overlap == pytest.approx((1 + np.exp(-20 / 250)) / 2)
    assert (result.kind, result.data_qubit, result.holder, result.best_qubit) == ("move", 2, 3, 3)
    assert result.beats_bare_qubit and not result.beats_best_qubit
    assert result.beats_repetition_code is None and not result.error_correction_pays
    assert (result.dominant_error, result.worst_qubit) == ("dephasing", 3)
    for text in (str(result), result._repr_html_()):
        assert "? No." in text and "not error correction" in text and "none fits" in text
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.overlap = 1


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"gate_error": 0.05}, "gate error"),
        ({"readout_error": 0.2}, "readout error"),
        ({"t1": 20e-6, "t2": 40e-6}, "relaxation (T1)"),
        ({"t2": 20e-6}, "dephasing"),
    ],
)
def test_the_error_that_dominates_is_the_one_made_large(options, name):
    policy = teleporting_policy(make_target(**options))
    before = policy.evaluate().overlap
    assert verdict(policy).dominant_error == name
    policy._scores.clear()
    assert policy.evaluate().overlap == before


def test_waiting_beats_nothing_and_its_one_error_costs_all_the_loss():
    problem = Problem(Noise.bit_flip([0.01, 0.01]), [(CXGate(), (0, 1))], steps=10)
    result = verdict(baselines.idle(problem), steps=20)
    assert result.kind == "wait" and not result.beats_bare_qubit and not result.beats_best_qubit
    assert result.error_costs == (("bit flips", pytest.approx((1 - np.exp(-0.4)) / 2)),)
    assert "they are equal" in str(result)


def test_codes_are_told_apart_and_ranked():
    problem = scenarios.bit_flip("triangle", steps=60, t_dec=600)
    passive, active = (
        verdict(baselines.encode_only(problem)),
        verdict(baselines.repetition(problem)),
    )
    assert (passive.kind, active.kind) == ("code", "code with feedback")
    assert passive.beats_repetition_code is False
    assert active.error_correction_pays and "? Yes." in str(active)
    assert active.repetition_overlap >= active.overlap > passive.overlap


def test_without_noise_nothing_dominates():
    problem = Problem(Noise(), [(CXGate(), (0, 1))], steps=3)
    result = verdict(baselines.idle(problem))
    assert result.dominant_error is None and "No single source" in str(result)
    with pytest.raises(TypeError, match="must be a Policy"):
        verdict(problem)
    cavity = baselines.idle(scenarios.cavity(levels=3, steps=2))
    for refused in (verdict, lambda policy: policy.to_circuit(backend=make_target())):
        with pytest.raises(ValueError, match="more than two levels"):
            refused(cavity)


def test_the_rival_is_the_best_decoupled_qubit():
    noise = Noise.quasi_static([30.0, 10.0]) + Noise.phase_flip([1e-3, 1e-4])
    result = verdict(baselines.idle(Problem(noise, steps=20, pulse_error=3e-3)))
    assert (result.best_qubit, result.best_qubit_pulses) == (1, "Hahn echo")
    assert result.best_qubit_overlap == pytest.approx((1 + np.exp(-4e-3) * (1 - 4e-3)) / 2)
    assert result.bare_overlap == pytest.approx((1 + np.exp(-0.04 - 4 / 9)) / 2, abs=5e-3)
    costs = dict(result.error_costs)
    assert costs["slow noise"] + result.overlap == pytest.approx((1 + np.exp(-0.04)) / 2)
    assert (result.dominant_error, result.worst_qubit) == ("slow noise", 0)
    assert "best decoupled qubit (1)" in str(result) and "Gaussian" in str(result)


def test_the_errors_of_echo_pulses_are_in_the_budget():
    target = make_target(t1=1.0, t2=1.0, pulse_error=0.01)
    result = verdict(baselines.idle(Problem.from_backend(target, [0], 20e-6)))
    assert result.dominant_error == "pulse error"
    assert result.error_costs[0][1] == pytest.approx((1 - 0.98**2) / 2, rel=1e-3)


def test_it_says_what_it_assumed():
    def said(backend, **options):
        result = verdict(baselines.idle(Problem.from_backend(backend, [1, 2], 20e-6, **options)))
        assert all(sentence in str(result) for sentence in result.assumptions)
        assert result._repr_html_().count("<li>") == len(result.assumptions)
        return " ".join(result.assumptions)

    silent = said(make_target())
    for words in ("have echo pulses", "T2* is not given", "ZZ is not reported for (1, 2)", "96 ns"):
        assert words in silent
    told = said(reporting(make_target(), {(1, 2): 6e4}), t2_star={1: 50e-6}, echo=False)
    for words in ("waits have none", "50 µs on qubit 1", "60 kHz on (1, 2)"):
        assert words in told


def decaying(far_t1, factor=1):
    t1 = np.array([1e-4, 1e-4, 1e-4, far_t1])
    errors = {"gate_error": 4e-3, "pulse_error": 4e-4, "readout_error": 0.02}
    return make_target(t1=t1, t2=2 * t1, **{key: factor * error for key, error in errors.items()})


@functools.cache
def judged(far_t1):
    """The dual-rail code and its verdict."""
    codes = detecting(Problem.from_backend(decaying(far_t1), [1, 0], 20e-6), 0.6)
    policy = next(code for code in codes if code.name == "dual-rail code")
    return policy, verdict(policy)


@pytest.mark.parametrize(
    ("far_t1", "pays", "survives"), [(1.2e-4, True, True), (6e-4, True, False), (4e-3, False, None)]
)
def test_detection_must_beat_the_best_qubit_of_the_whole_chip(far_t1, pays, survives):
    policy, result = judged(far_t1)
    score = policy.evaluate()
    assert (result.overlap, result.acceptance) == pytest.approx((score.overlap, score.acceptance))
    assert result.best_qubit == result.chip_qubit == 3 and not result.error_correction_pays
    # With its best pulses a qubit under decay is keeps exp(-t / T1) of its z axis.
    assert result.best_qubit_overlap == pytest.approx((1 + np.exp(-20e-6 / far_t1)) / 2, abs=2e-3)
    assert (result.error_detection_pays, result.survives_worse_device) == (pays, survives)
    assert result.codes and all(code.acceptance >= 0.6 for code in result.codes)
    for text in (str(result), result._repr_html_()):
        assert f"error detection? {'Yes' if pays else 'No'}." in text
        assert f"{score.acceptance:.1%}" in text and ("not survive" in text) == (survives is False)


def test_the_worse_device_is_the_native_circuit_under_doubled_errors_and_zz():
    policy, result = judged(1.2e-4)
    circuit, worse = policy.to_circuit(backend=decaying(1.2e-4)), result.on_worse_device
    found, _ = kept_runs(circuit, decaying(1.2e-4, factor=2), zz={(0, 1): 20e3})
    error, acceptance = error_and_acceptance(found)
    assert 1 - worse.overlap == pytest.approx(error, rel=0.02) and worse.overlap < 0.99
    assert worse.acceptance == pytest.approx(acceptance, abs=1e-3)


def test_naming_a_neighbour_does_not_hold_back_a_single_qubit():
    target = make_target(2, t2=[3e-4, 1e-5], pulse_error=2e-3)
    alone = verdict(baselines.idle(Problem.from_backend(target, [0], 30e-6)))
    beside = verdict(baselines.idle(Problem.from_backend(target, [0, 1], 30e-6, rounds=3)))
    for rival in (beside.bare_overlap, beside.best_qubit_overlap):
        assert rival == pytest.approx(alone.best_qubit_overlap, abs=1e-5)
    assert beside.overlap < beside.bare_overlap - 5e-3


def test_a_strategy_that_may_discard_but_does_not_gains_nothing_by_detection():
    problem = Problem(Noise.bit_flip([0.01]), steps=5)
    result = verdict(Policy(problem, baselines.idle(problem).controller, acceptance=0.5))
    assert not result.error_detection_pays and result.acceptance == 1
    assert "error detection? No: it discards no run" in str(result)
