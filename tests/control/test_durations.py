"""A controller with durations means what its view with one step a state means."""

from dataclasses import replace

import numpy as np
import pytest
import qutip
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, HGate
from qiskit_aer.noise import depolarizing_error

from qiskit_rlqec import Action, Noise, Policy, Problem, Slot
from qiskit_rlqec.control.builder import Builder
from qiskit_rlqec.control.controller import Controller
from qiskit_rlqec.control.scheduling import Delay, Flip, schedule
from qiskit_rlqec.control.scoring import exact, transfer_map
from qiskit_rlqec.simulation.choice import exact_engine

CHECKS = [(CXGate(), (0, 1)), (CXGate(), (0, 2)), (CXGate(), (1, 2)), (Measure(), 2)]
DECAY = Noise.thermal_relaxation([200, 300, 150], [150, 100, 200])
DRIFT = Noise(H=0.05 * qutip.tensor(qutip.sigmax(), qutip.sigmaz(), qutip.qeye(2)))
NOISES = {
    "Pauli": Noise.depolarizing([1e-2, 2e-3, 5e-3]),
    "decay": DECAY,
    "coherent": DECAY + DRIFT,
    "slow": DECAY + Noise.telegraph([0.05, 0.02, 0.0], 0.03),
}


def problem_with(noise, slots):
    pattern = [Slot(CHECKS, duration=1 + k) for k in range(slots)]
    return Problem(NOISES[noise], slots=pattern, steps=61, readout_error=0.02, pulse_error=0.01)


def checking(problem, seed):
    """Encode, and then check one parity at random intervals, with random responses."""
    rng, builder = np.random.default_rng(seed), Builder(problem)
    edges = builder.extend([], [1])
    starts, ends = [], []
    for _ in range(3):
        starts.append(len(builder))
        edges = builder.wait(builder.wait(edges, int(rng.integers(1, 9))), int(rng.integers(3)))
        edges = builder.exits(builder.add(builder.extend(edges, [2]), 3, int(rng.integers(1, 7))))
        ends += builder.exits(builder.add(edges, 4, int(rng.integers(1, 7))))
        edges = []
    for edge in ends:
        builder.link(builder.correct([edge], int(rng.integers(64))), int(rng.choice(starts)))
    return builder.controller()


@pytest.mark.parametrize("way", ["steps", "arrivals", "recurrence"])
@pytest.mark.parametrize("slots", [1, 2])
@pytest.mark.parametrize("noise", NOISES)
def test_every_way_to_run_agrees_with_single_steps(noise, slots, way, monkeypatch):
    if way == "recurrence" and noise != "Pauli":
        pytest.skip("only the Clifford engine has a recurrence")
    problem = problem_with(noise, slots)
    engine, timed = exact_engine(problem), checking(problem, seed=slots)
    flat, origins, _ = transfer_map.unfold(engine, timed.expanded())
    history = list(flat.history(problem.steps))
    expected = np.zeros((timed.num_expanded_states, engine.size, 4))
    np.add.at(expected, origins, history[-1])
    visits = exact.edge_visits(problem, timed.expanded())[timed.expansion.firsts]

    monkeypatch.setattr(transfer_map.TransferMap, "is_long", lambda *_: way == "recurrence")
    monkeypatch.setattr(transfer_map.TransferMap, "_by_arrivals", lambda *_: way == "arrivals")
    transfer, origins = transfer_map.unfold_steps(engine, timed)
    found = np.zeros_like(expected)
    np.add.at(found, origins, transfer.run(problem.steps))
    np.testing.assert_allclose(found, expected, atol=1e-13)
    np.testing.assert_allclose(exact.edge_visits(problem, timed), visits, atol=1e-11)


@pytest.mark.parametrize("noise", NOISES)
def test_the_transpose_of_a_wait(noise):
    engine = exact_engine(problem_with(noise, 1))
    left, right = np.random.default_rng(0).normal(size=(2, 2, engine.size, 4))
    step, rows = engine.transitions(engine.start(2).sectors, 1, 0, 5, durations=[9, 1]), [0, 1]
    forward, backward = step.apply(right, rows), step.apply(left, rows, adjoint=True)
    assert np.sum(left * forward) == pytest.approx(np.sum(backward * right))


def test_a_long_wait_has_its_closed_form():
    problem = Problem(Noise.thermal_relaxation([1e5] * 4, [6e4] * 4), steps=20_000)
    builder = Builder(problem)
    builder.stop(builder.wait([], 7777))
    found = exact.recoverable_information(problem, builder.controller())
    assert found == pytest.approx(np.exp(-20_000 / 6e4), rel=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_compressing_keeps_the_program(seed):
    problem = problem_with("Pauli", 1)
    program = Policy(problem, checking(problem, seed).expanded()).program()
    short = program.compressed()
    assert short.controller.num_states < program.controller.num_states
    assert short.controller.num_expanded_states == program.controller.num_states
    np.testing.assert_allclose(exact.channel(problem, short), exact.channel(problem, program))


def timed_problem(parallel):
    pairs = [(0, 1), (0, 2), (0, 3), (1, 4), (1, 3), (2, 4)]
    error = depolarizing_error(1e-2, 2)
    actions = [Action(CXGate(), pair, duration=2, error=error) for pair in pairs]
    actions += [Action(Measure(), 3, duration=30), Action(Measure(), 4, duration=30), (HGate(), 0)]
    return Problem(Noise.bit_flip(2e-4, num_qubits=5), actions, parallel=parallel)


def test_a_circuit_is_scheduled_as_soon_as_possible():
    circuit = [3, 4, 5, 6, Flip(1), 8, 7, Delay((0,), 3), 9]
    assert schedule(timed_problem(False), circuit).steps == 4 * 2 + 2 * 30 + 3 + 1
    string, moments = schedule(timed_problem(True), circuit)
    assert string == 0
    assert moments == [
        ((3, 4), 2, 1, ()),
        ((5, 6), 2, 0, ()),
        ((8, 7), 1, 0, (0, 1)),
        ((9,), 29, 0, ()),
    ]


def test_layers_keep_each_error_and_survive_a_file(tmp_path):
    problem = timed_problem(True)
    builder = Builder(problem)
    builder.stop(builder.extend(builder.extend([], [1]), [3, 4, 3, 4, 7, 8]))
    policy = Policy(problem, builder.controller())
    assert [action.label for action in policy.problem.extra] == [
        "CX 0→3 | CX 1→4",
        "measure 3 | measure 4",
    ]
    assert policy.problem.base is problem

    # With no other noise, the order of the gates is all that matters.
    quiet = problem.variant(noise=Noise(num_qubits=5))
    serial = Builder(timed_problem(False))
    serial.stop(serial.extend([], [1, 3, 4, 3, 4, 7, 8]))
    both = [exact.recoverable_information(quiet, c) for c in (policy.timed, serial.controller())]
    assert both[0] == pytest.approx(both[1]) and both[0] < 0.97

    policy.save(tmp_path / "layers.rlqec")
    loaded = Policy.load(tmp_path / "layers.rlqec")
    assert loaded.evaluate() == policy.evaluate()
    assert loaded.problem.parallel and loaded.timed.durations.tolist() == [2, 2, 2, 30, 1]


def test_an_action_may_not_start_on_a_busy_qubit():
    builder = Builder(timed_problem(True))
    builder.stop(builder.extend(builder.exits(builder.add([], 7, steps=1)), [1]))
    Policy(timed_problem(True), builder.controller())
    with pytest.raises(ValueError, match="starts 'CX 0→1' while an earlier action still runs"):
        Policy(timed_problem(False), builder.controller())
    clashing = replace(builder.controller(), actions=np.array([7, 3, 0]))
    with pytest.raises(ValueError, match="starts 'CX 0→3'"):
        Policy(timed_problem(True), clashing)


def test_durations_are_rounded_up_with_a_warning():
    actions = [Action(Measure(), 1, duration=1.5e-6), Action(HGate(), 0, duration=6e-8)]
    with pytest.warns(UserWarning, match="'H 0' from 6e-08 to 1e-07$"):
        problem = Problem(Noise.bit_flip(1e3, num_qubits=2), actions, dt=5e-8)
    assert problem.durations.tolist() == [1, 30, 2]
    with pytest.raises(ValueError, match="same unit as dt"):
        Problem(problem.noise, [Action(Measure(), 1, duration=30)], dt=5e-8)


def test_the_stepper_takes_a_wait_at_once():
    problem = problem_with("Pauli", 1)
    policy = Policy(problem, checking(problem, seed=0))
    slow, quick, calls = policy.stepper(), policy.stepper(), 0
    while not quick.done:
        last = quick.skip() if quick.wait else quick.observe(quick.action.num_outcomes - 1)
        calls += 1
        others = [slow.observe(slow.action.num_outcomes - 1) for _ in range(slow.step, quick.step)]
        assert not any(others[:-1]) and others[-1].paulis == last.paulis
    assert calls < 0.7 * problem.steps


def test_a_flat_controller_is_its_own_view():
    problem = problem_with("Pauli", 1)
    controller = Controller.build([1, 0], [[1, -1], [1, -1]])
    assert Policy(problem, controller).controller is controller
