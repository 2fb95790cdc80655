import re

import numpy as np
import pytest
from devices import make_target
from flag_controller import flag_protocol
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.library import CXGate
from random_problems import clifford_problem, dense_problem, random_controller, scripted_controller

from qiskit_rlqec import Action, Noise, Policy, Problem, baselines, plots, scenarios, tradeoff
from qiskit_rlqec.control.baselines.binomial import binomial
from qiskit_rlqec.control.controller import Controller, chain
from qiskit_rlqec.control.explain.likeliest_path import Visits
from qiskit_rlqec.control.scoring.error_rate import error_rate


def flat(policy):
    return " ".join(str(policy).split())


@pytest.fixture(scope="module")
def ring():
    return baselines.repetition(scenarios.bit_flip(steps=60), parities=3)


def test_a_repetition_code_is_told_as_a_physicist_would(ring):
    text, score = flat(ring), ring.evaluate()
    assert "stabilisers Z0 Z1, Z0 Z2; logical X = X0 X1 X2, logical Z = Z0. Ancillas: 3" in text
    assert "Usual cycle (9 steps" in text
    for a, b in [(0, 1), (1, 2), (2, 0)]:
        check = f"Z{min(a, b)} Z{max(a, b)}"
        assert f"CX {a}→3, CX {b}→3, measure 3 (checks {check}) gives 0 (99" in text
    assert re.search(r"Branches .* measure 3 \(checks Z0 Z1\) gives 1 \[X", text)
    assert f"{score.recoverable_information:.6f}" in text and f"{score.overlap:.6f}" in text
    assert f"Recovery ({ring.program().ending_steps} steps" in text


def test_a_branch_is_taken_as_often_as_errors_occur(ring):
    assert Visits(ring.problem, ring.controller).counts.sum() == pytest.approx(60)
    # Nearly every flip of the four qubits sets off a branch, but for those of the last steps.
    times = [float(number) for number in re.findall(r"([\d.]+) times a run", flat(ring))]
    assert sum(times) == pytest.approx(4 * 60 / 1200, 0.15)
    assert flat(ring).count("back on the usual path") == len(times) == 3


def test_dephasing_shows_both_outcomes_with_the_angle_of_the_closed_form():
    text = flat(baselines.alternating(scenarios.correlated_dephasing((1, 4)), interval=8))
    angle = np.arctan(np.exp(-2 * 8 / 500 * 16) * np.sinh(4 * 8 / 500 * 4))
    assert "wait 7, measure 1 along y gives 0 (50%)" in text
    assert f"RZ(+{angle:.3f})" in text and f"RZ(-{angle:.3f})" in text
    assert "Branches" not in text and "Code" not in text


def test_idling_and_moving_are_told_in_a_line():
    assert "waits on the data qubit" in flat(baselines.idle(scenarios.bit_flip()))
    gates = [Action(CXGate(), (0, 1), label="out\nand\x1b[2J" + "!" * 500), (CXGate(), (1, 0))]
    text = str(baselines.best_qubit(Problem(Noise.depolarizing([1e-2, 1e-4]), gates)))
    assert "The state is now on qubit 1." in text and "Then it waits" in text
    assert "\x1b" not in text and max(map(len, text.splitlines())) <= 100


def test_a_run_that_ends_before_any_cycle():
    problem = scenarios.bit_flip(steps=3)
    controller = scripted_controller(problem, ["CX 0→1", "idle", "idle", "CX 0→2", "measure 3"])
    assert "Usual course (3 steps) CX 0→1, wait 2" in flat(Policy(problem, controller))


def test_the_text_stays_short_for_thousands_of_states():
    problem, count = scenarios.correlated_dephasing((1, 4), steps=40), 2000
    rng = np.random.default_rng(0)
    tables = rng.integers(1, 3, count), rng.integers(count, size=(count, 2))
    text = str(Policy(problem, Controller.build(*tables)))
    assert "2,000 controller states" in text and "… and more (" in text
    assert len(text.splitlines()) < 80


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [clifford_problem, dense_problem])
def test_any_controller_can_be_told(make, seed):
    problem = make(seed)
    policy = Policy(problem, random_controller(problem, seed))
    assert f"{policy.evaluate().lifetime_gain:#.4g}" in str(policy)


def test_a_flag_protocol_is_told_by_its_checks_and_waits():
    problem = scenarios.circuit_noise(steps=5000)
    policy = Policy(problem, flag_protocol(problem, wait=300))
    text = flat(policy)
    assert "Encoding (12 steps)" in text and "Ancillas: 5, 6." in text
    assert "Usual cycle (348 steps, 4 checks" in text
    assert "wait 300, flagged check X0 Z1 Z2 X3 is quiet (9" in text
    for name in ("X1 Z2 Z3 X4", "X0 X2 Z3 Z4", "Z0 X1 X3 Z4"):
        assert f"%) flagged check {name} is quiet" in text
    assert re.search(r"1\. flagged check X0 Z1 Z2 X3 fires; [\d.]+ times a run check X0 Z1", text)
    # All alarms share one diagnosis, whose usual outcome differs from alarm to alarm.
    assert re.search(r"check X0 Z1 Z2 X3 fires; [\d.]+ times a run check X0 Z1 Z2 X3 fires", text)
    assert re.search(r"raises its flag.* back on the usual path after 31 steps", text)
    assert f"error rate {error_rate(problem, policy.controller):.3g} a step" in text
    assert "CX 5" not in text.partition("Recovery")[0] and len(str(policy).splitlines()) < 60


def test_a_train_of_pulses_is_folded():
    problem = scenarios.bit_flip(num_qubits=1, steps=100)
    pulses = np.arange(1, 101) % 10 == 5
    text = flat(Policy(problem, chain(problem, [0] * 100, pulses)))
    assert "wait 5 [X0], (wait 10 [X0]) ×9" in text


def drawn(policy):
    """All the text of the policy's diagram and of a run of it."""
    figures = plots.state_diagram(policy), plots.gate_sequence(policy)
    return [t.get_text() for f in figures for t in f.findobj(lambda a: hasattr(a, "get_text"))]


def test_layers_and_waits_are_one_state_each():
    actions = [Action(CXGate(), pair, duration=2) for pair in [(0, 1), (0, 2), (1, 3), (2, 3)]]
    problem = Problem(Noise.bit_flip([1e-4] * 4), actions, steps=100, parallel=True)
    cycle = QuantumCircuit(4, 2)
    cycle.delay(20), cycle.cx([0, 1], [2, 3]), cycle.cx([0, 1], [2, 3])
    policy = Policy.from_circuit(problem, cycle)
    assert "3 controller states" in (text := flat(policy))
    assert "wait 20, CX 0→2 | CX 1→3 ×2" in text and "joined by | start together" in text
    assert {"wait 20", "CX ×2"} <= set(drawn(policy))


def test_a_fidelity_after_discarding_stands_beside_its_acceptance():
    cycle = QuantumCircuit(QuantumRegister(3), ClassicalRegister(1, "herald"))
    with cycle.if_test((0, 0)):
        cycle.cx([0, 1], 2), cycle.measure(2, 0)
    cycle.delay(4)
    problem = scenarios.bit_flip(num_qubits=3, t_dec=500, steps=40)
    policy = Policy.from_circuit(problem, cycle, stabilizers=["ZZ"])
    text, score = flat(policy), policy.evaluate()
    assert f"{score.overlap:.6f} worst-case fidelity of the kept runs" in text
    assert f"acceptance {score.acceptance:.1%} of the runs are kept" in text
    (times,) = re.findall(r"([\d.]+) times a run the run is marked to be discarded", text)
    assert float(times) == pytest.approx(3 * 40 / 500, rel=0.3) and "discarded" in drawn(policy)


def test_a_devices_static_memory_is_told_by_the_clock():
    problem = Problem.from_backend(make_target(2), [0, 1], 20e-6)
    policy = tradeoff.detecting(problem, 0.7)[0]
    text = flat(policy)
    assert re.search(r"Timetable \(in µs, 20 in all.* 0.000 encode .* 19\.\d+ un-encode", text)
    assert re.search(r" (4\.9|5\.0|9\.9|10\.0)\d+ X \d", text)
    assert "the qubits [1] are measured. On the usual path the run is kept if they give 0" in text
    assert any("of the runs are kept" in label for label in drawn(policy))


def test_a_cavity_is_told_by_its_subsystems():
    problem = scenarios.cavity(levels=5, steps=80)
    policy = Policy(problem, binomial(problem).controller)
    text = flat(policy)
    assert "Subsystems of [5, 2] levels, with the state on subsystem 0" in text
    assert f"avg. fidelity {policy.evaluate().average_fidelity:.6f}" in text
    assert "parity gives 0" in text and "qubit" not in text
    assert {"0: 5 levels", "qubit 1"} <= set(labels := drawn(policy)) and "qubit 2" not in labels
