import numpy as np
import pytest
from random_problems import (
    clifford_problem,
    dense_problem,
    random_controller,
    scripted_controller,
)

from qiskit_rlqec import scenarios
from qiskit_rlqec.control.controller import idle_controller
from qiskit_rlqec.control.recovery.endings import recover
from qiskit_rlqec.control.scoring import exact
from qiskit_rlqec.control.scoring.transfer_map import ignoring_impossible, unfold
from qiskit_rlqec.simulation.dense.engine import DenseEngine
from qiskit_rlqec.simulation.engine import Maps


def test_idling_and_encoding_give_the_known_values():
    problem = scenarios.bit_flip()
    decay = np.exp(-2 * np.arange(201) / 1200)
    _, curve = exact.information_curve(problem, idle_controller(problem))
    np.testing.assert_allclose(curve, decay, atol=1e-12)
    encoded = scripted_controller(problem, ["CX 0→1", "CX 0→2"])
    information = exact.recoverable_information(problem, encoded)
    assert information == pytest.approx(0.889954, abs=1e-6)
    assert exact.lifetime_gain(information, curve[-1]) == pytest.approx(2.859, abs=1e-3)


def test_encoded_decay_matches_the_supplement():
    quiet = exact.exact_engine(scenarios.bit_flip(num_qubits=3, t_dec=np.inf))
    engine = exact.exact_engine(scenarios.bit_flip(num_qubits=3, t_dec=50))
    maps = quiet.branch(quiet.branch(quiet.start(), 1).maps, 2).maps
    for step in range(1, 30):
        maps, decay = engine.branch(maps, 0).maps, np.exp(-2 * step / 50)
        assert engine.recoverable_information(maps)[0] == pytest.approx((3 - decay**2) * decay / 2)


def test_two_qubit_revival_matches_the_supplement():
    problem = scenarios.bit_flip(num_qubits=2, t_dec=50)
    labels = [action.label for action in problem.actions]
    engine = exact.exact_engine(problem)
    maps = engine.start()
    for label in ["CX 0→1"] + ["idle"] * 9:
        maps = engine.branch(maps, labels.index(label)).maps
    quiet = exact.exact_engine(scenarios.bit_flip(num_qubits=2, t_dec=np.inf))
    for label in ["CX 0→1", "measure 1"]:
        maps = quiet.branch(maps, labels.index(label)).maps
    chances, decay = quiet.probabilities(maps), np.exp(-2 * 10 / 50)
    assert chances[0] == pytest.approx((1 + decay**2) / 2)
    np.testing.assert_allclose(
        quiet.recoverable_information(maps) / chances, [2 * decay / (1 + decay**2), 0], atol=1e-13
    )


def test_one_ancilla_under_correlated_dephasing_matches_the_supplement():
    engine = DenseEngine(scenarios.correlated_dephasing((1, 4), t_single=500))
    maps = engine.start()
    for action in [1] + [0] * 7:
        maps = engine.branch(maps, action).maps[:1]
    quiet = DenseEngine(scenarios.correlated_dephasing((1, 4), t_single=np.inf))
    found = 2 * quiet.recoverable_information(quiet.branch(maps, 2).maps).sum()
    assert found == pytest.approx(0.9800867005, abs=1e-9)


def test_strong_noise_keeps_its_relative_precision():
    problem = scenarios.bit_flip(t_dec=10)
    information = exact.recoverable_information(problem, idle_controller(problem))
    assert information == pytest.approx(np.exp(-40), rel=1e-10, abs=0)


@pytest.mark.parametrize("make", [clifford_problem, dense_problem])
@pytest.mark.parametrize("seed", range(3))
def test_score_equals_the_sum_over_the_outcome_tree(make, seed):
    problem = make(seed, steps=5)
    controller, engine = random_controller(problem, seed), DenseEngine(problem)
    maps, states = engine.start(), np.array([0])
    for _ in range(problem.steps):
        maps, parents, outcomes = engine.branch(maps, controller.actions[states])
        edges = states[parents], outcomes
        maps = engine.correct(maps, controller.paulis[edges], controller.angles[edges])
        states = controller.successors[edges]
    totals = np.array([maps.vectors[states == s].sum(axis=0) for s in np.unique(states)])
    expected = engine.recoverable_information(Maps(maps.sectors[: len(totals)], totals)).sum()
    assert exact.recoverable_information(problem, controller) == pytest.approx(expected, abs=1e-9)
    assert exact.edge_visits(problem, controller).sum() == pytest.approx(problem.steps)


@pytest.mark.parametrize(
    ("information", "idle", "gain"),
    [(1, 1, 1), (1, 0.5, np.inf), (0, 0, 1), (0, 0.5, 0), (0.5, 0.25, 2)],
)
def test_lifetime_gain_at_the_edges(information, idle, gain):
    assert exact.lifetime_gain(information, idle) == gain


def test_idle_overlap_is_the_bare_qubit():
    problem = scenarios.bit_flip()
    score = exact.score(problem, recover(problem, idle_controller(problem), search=False))
    assert 2 * score.overlap - 1 == pytest.approx(np.exp(-1 / 3))
    assert score.lifetime_gain == 1


def test_a_chance_that_rounds_below_zero_keeps_its_edge():
    problem = scenarios.decay(2)
    transfer = unfold(DenseEngine(problem), idle_controller(problem))[0]
    controller = ignoring_impossible(transfer, 3, -1e-20 * transfer.start())
    assert controller.successors.tolist() == [[0, -1]]
