"""The exact check on Aer: against the engines, closed forms, and circuits that are wrong."""

import cProfile
import dataclasses
import pstats
from pathlib import Path

import flag_protocol
import numpy as np
import pytest
import qutip
from devices import make_target
from exact_circuits import random_program
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Measure
from qiskit.circuit.classical import expr
from qiskit.circuit.library import CXGate, HGate
from qiskit.quantum_info import Kraus, SuperOp
from random_problems import clifford_problem, dense_problem

from qiskit_rlqec import Noise, Policy, Problem, Slot, baselines, scenarios, validate
from qiskit_rlqec.circuits.export import STYLES, build
from qiskit_rlqec.circuits.reading.flowchart import Flowchart
from qiskit_rlqec.control.controller import chain
from qiskit_rlqec.control.scoring.exact import bloch_map, edge_visits
from qiskit_rlqec.validation import exact, paths, recurrence, trials
from qiskit_rlqec.validation.noisy import add_noise, kraus_operators


def assert_same_map(problem, program, style):
    noisy = add_noise(problem, build(problem, program, style))
    expected = bloch_map(problem, program)
    assert np.abs(expected).max() > 1e-4
    found = exact.aer_channel(problem, noisy, program.steps)[1:]
    np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize("make", [clifford_problem, dense_problem])
@pytest.mark.parametrize(("seed", "style"), list(enumerate(STYLES)))
def test_random_programs_have_the_engines_map(style, make, seed):
    problem = make(seed).variant(pulse_error=np.array([0.02, 0.0, 0.05]) * (seed > 0))
    assert_same_map(problem, random_program(problem, seed, 7, 2, states=9), style)


SLOW = {
    "telegraph": lambda: Noise.telegraph([0.3, 0.9], 0.2) + Noise.telegraph([0.0, 0.4], 0.05),
    "quasi-static": lambda: Noise.quasi_static([20.0, 30.0]) + Noise.bit_flip([0.01, 0.02]),
    "driven": lambda: (
        Noise.telegraph([0.3, 0.0], 0.2)
        + Noise.quasi_static([20.0, np.inf])
        + Noise(H=0.2 * qutip.tensor(qutip.sigmax(), qutip.sigmaz()))
    ),
}


def slow_problem(kind):
    actions = [(HGate(), 1), (CXGate(), (1, 0)), (Measure(), 1)]
    slots = [Slot(actions), Slot(actions, duration=0.5)]
    return Problem(SLOW[kind](), slots=slots, steps=9, readout_error=0.03, pulse_error=0.01)


@pytest.mark.parametrize(
    ("kind", "style"), [("telegraph", "ibm"), ("quasi-static", "loop"), ("driven", "if_test")]
)
def test_slow_noise_in_slots(kind, style):
    problem = slow_problem(kind)
    assert_same_map(problem, random_program(problem, 1, 5, 1), style)


def test_a_ramsey_decay_under_telegraph_noise_has_its_closed_form():
    coupling, rate, steps = 0.2, 0.05, 10
    policy = baselines.idle(Problem(Noise.telegraph([coupling], rate), steps=steps))
    (found,) = validate(policy, shots=1500, baselines=False).estimates
    beat = np.sqrt(coupling**2 - rate**2)
    kept = np.exp(-rate * steps) * (np.cos(beat * steps) + rate / beat * np.sin(beat * steps))
    assert found.aer_overlap == pytest.approx((1 + abs(kept)) / 2, abs=1e-10)
    assert found.agrees and found.interval[1] < 0.6


def test_an_echo_undoes_quasi_static_noise_and_pays_for_its_pulse():
    problem = Problem(Noise.quasi_static([10.0]), steps=12, pulse_error=0.15)
    echo = Policy(problem, chain(problem, [0] * 6, paulis=[0, 0, 0, 0, 0, 1]))
    (found,) = validate(echo, shots=1500, baselines=False).estimates
    assert found.aer_overlap == pytest.approx(1 - 2 / 3 * 0.15, abs=1e-10)
    assert found.agrees and found.interval[1] < 0.95


def test_a_channel_that_keeps_the_populations_gets_diagonal_operators():
    (joint,) = Noise.telegraph([0.3, 0.5, -0.2], 0.4).joint_step(1.0).hidden
    channel = joint.between(0, 1)
    assert SuperOp(Kraus(kraus_operators(channel))) == channel.to_qiskit()


@pytest.fixture(scope="module")
def code():
    return baselines.repetition(scenarios.bit_flip(steps=40), parities=3)


def test_close_strategies_are_told_apart_without_shots(code):
    rival = baselines.repetition(code.problem, parities=2)
    report = validate(code, shots=10, baselines=[rival])
    for estimate in report.estimates:
        assert estimate.aer_overlap == pytest.approx(estimate.exact.overlap, abs=1e-10)
    (comparison,) = report.comparisons
    assert comparison.resolved and comparison.shots_needed > 100_000
    assert "Aer confirms it" in str(report)


def test_one_wrong_correction_on_a_rare_branch_is_caught(monkeypatch):
    code = baselines.repetition(scenarios.bit_flip(t_dec=1e5, steps=40), parities=3)
    program, controller = code.program(), code.controller
    visits = edge_visits(code.problem.variant(steps=25), controller)
    edge = np.unravel_index(np.where(visits > 1e-7, visits, 1).argmin(), visits.shape)
    assert visits[edge] < 1e-4
    flips = controller.paulis.copy()
    flips[edge] ^= 1
    wrong = dataclasses.replace(program, controller=dataclasses.replace(controller, paulis=flips))
    monkeypatch.setattr(trials, "build", lambda problem, _, style: build(problem, wrong, style))
    report = validate(code, shots=200, baselines=False)
    (estimate,) = report.estimates
    assert estimate.worst_case.agrees and estimate.bell.agrees
    assert not report.agrees and 1e-8 < estimate.aer_deviation < 1e-3
    assert "DISAGREES" in str(report) and "the exact check differs" in str(report)


def test_a_flag_protocol_with_a_countdown_runs_on_aer():
    problem = scenarios.circuit_noise(gate_error=5e-3, idle_error=2e-4, steps=110)
    cycle = flag_protocol.cycle(wait=20)
    policy = Policy.from_circuit(problem, cycle, stabilizers=flag_protocol.STABILIZERS)
    assert "wait" in {register.name for register in policy.to_circuit("loop").cregs}
    (found,) = validate(policy, shots=150, baselines=False).estimates
    assert found.agrees and found.aer_deviation < 1e-10
    assert found.interval[0] > 0.7


def test_too_large_a_check_is_left_out_with_the_reason(code, monkeypatch):
    monkeypatch.setattr(exact, "MAX_EXACT_ENTRIES", 100)
    report = validate(code, shots=10, baselines=False)
    (estimate,) = report.estimates
    assert estimate.aer_overlap is None and report.agrees
    assert "limit on memory" in estimate.why_no_aer_overlap in str(report)


@pytest.mark.parametrize("kind", ["clifford", "dense", "cut", "slow"])
def test_equal_passes_are_taken_as_one_recurrence(kind, monkeypatch):
    monkeypatch.setattr(exact, "_FEW_PASSES", 2)
    if kind == "clifford":
        monkeypatch.setattr(recurrence, "_LONGEST_WAY", 2)
    if kind == "cut":
        monkeypatch.setattr(recurrence, "FEW_ENTRIES", -(10**9))
    make = clifford_problem if kind == "clifford" else dense_problem
    problem = slow_problem("telegraph") if kind == "slow" else make(1)
    program = random_program(problem, 1, 9 if kind == "slow" else 16, 3, states=9)
    timed = dataclasses.replace(program.controller, durations=np.array([7, 1, 2] * 3))
    entry = np.arange(timed.num_expanded_states) % 4
    assert_same_map(problem, dataclasses.replace(program, controller=timed, entry=entry), "loop")


def test_a_long_run_with_feedback_gets_its_exact_check():
    problem = scenarios.bit_flip(t_dec=2e3, steps=3000, readout_error=0.01)
    code = baselines.repetition(problem, parities=2, repeats=2)
    (found,) = validate(code, shots=1, baselines=False).estimates
    assert found.aer_deviation < 1e-9 and 0.6 < found.aer_overlap < 0.9999


def coin_loop(counts_always):
    """Flip the data qubit in each pass until a counter of two bits is 3."""
    step, coin = ClassicalRegister(2, "step"), ClassicalRegister(1, "coin")
    circuit = QuantumCircuit(QuantumRegister(2), step, coin)
    with circuit.while_loop(expr.not_equal(step, 3)):
        circuit.x(0), circuit.h(1), circuit.measure(1, coin), circuit.reset(1)
        circuit.store(step[1], expr.bit_xor(step[1], step[0]))
        circuit.store(step[0], expr.logic_not(step[0]))
        if not counts_always:
            with circuit.if_test(expr.lift(coin[0])):
                circuit.store(step, 3)
    return circuit


@pytest.mark.parametrize(("counts_always", "z"), [(True, -1), (False, -1 / 2 + 1 / 4 - 1 / 4)])
def test_a_counter_is_trusted_only_if_the_circuit_proves_it(counts_always, z, monkeypatch):
    monkeypatch.setattr(exact, "_FEW_PASSES", 2)
    problem, circuit = Problem(Noise.bit_flip([0.0, 0.0])), coin_loop(counts_always)
    assert (paths.loop_counter(Flowchart(circuit)) is not None) == counts_always
    np.testing.assert_allclose(
        exact.aer_channel(problem, circuit, 3), np.diag([1, 1, z, z]), 0, 1e-12
    )


def test_too_long_a_run_is_refused_before_its_passes(monkeypatch):
    monkeypatch.setattr(exact, "MAX_EXACT_WORK", 1e5)
    problem = clifford_problem(0)
    noisy = add_noise(problem, build(problem, random_program(problem, 0, 10**4, 2), "loop"))
    with pytest.raises(ValueError, match=r"by step \d of 10,000 .* limit on work"):
        exact.aer_channel(problem, noisy, 10**4)


def test_the_check_calls_none_of_the_engines():
    problem = dense_problem(0)
    noisy = add_noise(problem, build(problem, random_program(problem, 0, 4, 1), "loop"))
    profile = cProfile.Profile()
    profile.runcall(exact.aer_channel, problem, noisy, 4)
    files = {Path(file) for file, _, _ in pstats.Stats(profile).stats}
    ours = {file.parent.name for file in files if "qiskit_rlqec" in file.parts[-4:]}
    assert ours - {"qiskit_rlqec"} == {"validation", "reading", "problem"}
    assert any("qiskit_aer" in file.parts for file in files)


@pytest.mark.parametrize("style", STYLES)
def test_echoes_follow_the_action_of_the_long_slot(style):
    problem = Problem.from_backend(make_target(2), [0, 1], 20e-6, rounds=2, t2_star=[3e-5, 4e-5])
    long = next(slot for slot in range(len(problem.slots)) if problem.is_echoed(slot))
    options = [np.flatnonzero(allowed) for allowed in problem.allowed]
    rng = np.random.default_rng(0)
    actions = [rng.choice(options[step % len(options)]) for step in range(problem.steps)]
    actions[long], actions[long + len(options)] = options[long][-1], 0
    policy = Policy(problem, chain(problem, actions, rng.integers(16, size=len(actions))))
    (found,) = validate(policy, shots=200, style=style, baselines=False).estimates
    assert found.agrees and found.aer_deviation < 1e-10
