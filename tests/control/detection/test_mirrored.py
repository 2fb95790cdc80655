import itertools

import numpy as np
import pytest
import stim
from devices import DT, make_target, reporting
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, HGate, SGate, iSwapGate
from static_circuits import error_and_acceptance, kept_runs

from qiskit_rlqec import Action, Noise, Policy, Problem, scenarios
from qiskit_rlqec.control.baselines import detection
from qiskit_rlqec.control.controller import chain
from qiskit_rlqec.control.detection.encoders import search_encoders
from qiskit_rlqec.control.detection.mirrored import search_mirrored
from qiskit_rlqec.control.detection.model import problem_model
from qiskit_rlqec.control.scoring import exact
from qiskit_rlqec.problem.devices.degraded import degraded


def learned(problem, acceptance):
    found = search_mirrored(problem, acceptance, np.random.default_rng(0), width=24)
    return Policy(problem, next(filter(None, found)), acceptance=acceptance)


def line(noise, count, *gates, **options):
    pairs = list(itertools.pairwise(range(count)))
    actions = [(CXGate(), way) for pair in pairs for way in (pair, pair[::-1])]
    actions += [(gate, qubit) for gate in gates for qubit in range(count)]
    return Problem(noise, actions + [(Measure(), qubit) for qubit in range(1, count)], **options)


def test_decay_gets_the_dual_rail_code_which_keeps_the_runs_without_a_decay():
    score = learned(line(Noise.amplitude_damping([1e-3] * 2), 2, steps=100), 0.9).evaluate()
    assert score.acceptance == pytest.approx(np.exp(-0.1), abs=3e-3)
    assert score.overlap > 0.997


def test_two_bit_flips_pass_one_check_so_checks_in_mid_run_pay():
    problem = line(Noise.bit_flip([1e-3] * 2), 2, steps=400)
    policy, flip = learned(problem, 0.4), (1 - np.exp(-2 * 0.4)) / 2
    score, once = policy.evaluate(), flip**2 / (flip**2 + (1 - flip) ** 2)
    assert policy.timed.discards.any() and score.acceptance >= 0.4
    assert 1 - score.overlap < once / 2
    for steps in (1, 3, 57, 1200):
        assert policy.evaluate(steps=steps).acceptance >= 0.4


@pytest.mark.parametrize("parallel", [False, True])
def test_gates_that_are_not_their_own_inverse_and_take_time_are_undone(parallel):
    actions = [Action(iSwapGate(), pair, duration=3) for pair in ((0, 1), (1, 2))]
    actions += [(gate, qubit) for gate in (HGate(), SGate(), Measure()) for qubit in range(3)]
    problem = Problem(Noise.phase_flip([2e-5] * 3), actions, steps=2000, parallel=parallel)
    score = learned(problem, 0.8).evaluate()
    assert score.acceptance >= 0.8 and 1 - score.overlap < 0.04 / 10


def test_depolarising_noise_gets_a_code_of_distance_two():
    problem = line(Noise.depolarizing(1e-6, num_qubits=4), 4, HGate(), steps=20_000)
    model = problem_model(problem)
    search = search_encoders(model, 0.9, np.random.default_rng(0), width=100)
    with pytest.raises(StopIteration) as end:
        while True:
            next(search)
    circuit = stim.Circuit("I 3")
    for option in end.value.value[0].path:
        action = problem.actions[model.meanings[option]]
        circuit.append(action.label.split()[0], action.qubits)
    for error in stim.PauliString.iter_all(4, min_weight=1, max_weight=1):
        seen = circuit.to_tableau().inverse()(error)
        assert seen.to_numpy()[0][1:].any() or seen[0] == 0


@pytest.fixture(scope="module")
def on_device():
    times = {"t1": [250e-6, 300e-6, 200e-6, 350e-6], "t2": [200e-6, 350e-6, 150e-6, 300e-6]}
    target = make_target(**times, pulse_error=4e-4, omit=["if_else", "reset"])
    zz = {(0, 1): 6e3, (1, 2): 9e3, (2, 3): 4e3}
    problem = Problem.from_backend(reporting(target, zz), [1, 0, 2, 3], 20e-6)
    return learned(problem, 0.7), target, zz


def test_on_a_device_the_score_is_that_of_the_native_circuit(on_device):
    policy, target, zz = on_device
    circuit, score = policy.to_circuit(backend=target), policy.evaluate()
    assert set(circuit.count_ops()) <= {"rz", "sx", "x", "cz", "delay", "barrier", "measure"}
    ptm, seconds = kept_runs(circuit, target, zz=zz)
    error, kept = error_and_acceptance(ptm)
    assert seconds == pytest.approx(20e-6, abs=DT / 2)
    assert 1 - score.overlap == pytest.approx(error, rel=0.01) and error < 0.006
    assert score.acceptance == pytest.approx(kept, abs=5e-4) and kept >= 0.7


def test_a_degraded_problem_scores_what_a_worse_device_does(on_device):
    policy, target, zz = on_device
    times = {name: [getattr(q, name) for q in target.qubit_properties] for name in ("t1", "t2")}
    worse = make_target(**times, pulse_error=8e-4, gate_error=2.6e-3, readout_error=1e-2)
    ptm, _ = kept_runs(policy.to_circuit(backend=target), worse, zz=dict.fromkeys(zz, 20e3))

    ours = exact.score(degraded(policy.problem_for(policy.problem.steps)), policy.program())
    assert (1 - ours.overlap, ours.acceptance) == pytest.approx(error_and_acceptance(ptm), rel=0.01)
    assert 1 - ours.overlap > 1.3 * (1 - policy.evaluate().overlap)


@pytest.mark.parametrize("steps", [1, 2, 7, 12, 20])
def test_a_scheduled_memory_lasts_as_long_as_any_number_of_steps(on_device, steps):
    policy, target, _ = on_device
    problem = policy.problem_for(steps)
    program, own = policy.program(steps), problem.variant(steps=steps)
    state, taken, flat = 0, [], program.controller.expanded()
    for step in range(steps):
        if step == program.handover:
            state, flat = program.entry[state], program.ending
        taken.append(getattr(problem.actions[flat.actions[state]], "seconds", None))
        state = flat.successors[state, 0]
    lengths = [own.step_duration(k) if time is None else time for k, time in enumerate(taken)]
    assert sum(lengths) == pytest.approx(own.duration, abs=DT / 2)
    assert policy.evaluate(steps=steps).acceptance >= 0.7


def test_slow_noise_is_echoed_as_in_the_native_circuit():
    target = make_target(2)
    problem = Problem.from_backend(target, [0, 1], 20e-6, t2_star=10e-6)
    policy = learned(problem, 0.7)
    circuit, sigma = policy.to_circuit(backend=target), np.sqrt(2 * (1 - 10 / 200)) / 10e-6
    nodes, _ = np.polynomial.hermite_e.hermegauss(2)
    ptm = sum(
        kept_runs(circuit, target, detunings={0: sigma * a, 1: sigma * b})[0] / 4
        for a, b in itertools.product(nodes, repeat=2)
    )
    error, kept = error_and_acceptance(ptm)
    score = policy.evaluate()
    assert (1 - score.overlap, score.acceptance) == pytest.approx((error, kept), abs=1e-3)


def test_each_rival_keeps_the_share_and_has_its_own_code():
    problem = line(Noise.depolarizing(2e-5, num_qubits=4), 4, HGate(), steps=1000)
    scores = {
        rival.name: Policy(problem, rival.controller, acceptance=0.9).evaluate()
        for rival in detection.rivals(problem, 0.9)
    }
    assert list(scores) == list(detection.NAMES)
    assert all(score.acceptance >= 0.9 for score in scores.values())
    # Only the last detects every single error.
    dual_rail, repetition, four = (1 - score.overlap for score in scores.values())
    assert four < repetition / 5 and repetition <= dual_rail + 1e-12
    assert [
        rival.name for rival in detection.rivals(scenarios.bit_flip(num_qubits=3, steps=40), 0.9)
    ] == [
        "dual-rail code",
        "repetition code",
    ]


def test_the_repetition_rival_may_correct_as_well_as_discard():
    problem = scenarios.bit_flip(steps=40, t_dec=300)
    labels = [action.label for action in problem.actions]
    four = chain(problem, [labels.index(label) for label in ("CX 0→1", "CX 1→3", "CX 0→2")])
    rival = detection.rival(problem, "repetition code", 0.8).controller
    ours, plain = (1 - Policy(problem, c, acceptance=0.8).evaluate().overlap for c in (rival, four))
    assert ours < 1.05 * plain
