"""Trajectories and hidden activations."""

import numpy as np
import pytest
from paper_toys import refuge_policy
from random_problems import scripted_controller

from qiskit_rlqec import Policy, analysis, baselines, scenarios, train_student


def test_the_bare_qubit_follows_its_closed_form():
    run = analysis.trajectory(baselines.idle(scenarios.bit_flip(num_qubits=2, t_dec=10)), steps=4)
    decay = np.exp(-0.2 * np.arange(5))
    assert run.recoverable_information == pytest.approx(decay)
    assert run.carriers.tolist() == [[True, False]] * 5
    assert run.eigenvalues[:, 3, 0] == pytest.approx(((1 + decay) / 2) ** 2)
    assert run.eigenstates[-1, 2, 0] == pytest.approx(np.array([1, 1j, 0, 0]) / 2**0.5, abs=1e-6)
    assert run.activations is None
    with pytest.raises(ValueError, match="read-only"):
        run.outcomes[0] = 1


def test_a_code_spreads_the_state_meets_an_error_and_decodes():
    policy = baselines.repetition(scenarios.bit_flip(steps=40))
    run = analysis.trajectory(policy, surprise_at=15)
    assert run.carriers.sum(axis=1)[[0, 1, 2, -1]].tolist() == [1, 2, 3, 1]
    assert np.flatnonzero(np.abs(run.eigenstates[2, 1, 0]) > 0.7).tolist() == [0, 0b0111]
    surprise = run.chances.argmin()
    assert 15 <= surprise < 18
    assert run.chances[surprise] < 0.02
    # An error of one qubit has taken over, and nothing tells yet which qubit it was.
    assert run.eigenvalues[surprise + 1, 1, 0] < 0.9 < run.eigenvalues[surprise, 1, 0]
    assert run.recoverable_information[-1] > 0.9
    assert any(run.corrections)
    stepper = policy.stepper()
    for action, outcome in zip(run.actions, run.outcomes, strict=True):
        assert stepper.action is action
        stepper.observe(outcome)


def test_a_controller_that_destroys_the_state_is_followed_to_the_end():
    problem = scenarios.bit_flip(num_qubits=2, steps=30)
    policy = Policy(problem, scripted_controller(problem, ["measure 0"]))
    run = analysis.trajectory(policy)
    assert run.recoverable_information == pytest.approx([1] + [0] * 30, abs=1e-9)


def test_activations_of_both_networks():
    policy = train_student(refuge_policy(), updates=2, units=7, progress=False)
    run = analysis.trajectory(policy, agent="network")
    assert run.activations.shape == (12, 24)
    logits = run.activations @ policy.weights["network/2.weight"] + policy.weights["network/2.bias"]
    assert run.actions == tuple(policy.problem.actions[k] for k in logits.argmax(axis=1))
    run = analysis.trajectory(policy, agent="student")
    assert run.activations.shape == (len(run.actions), 7)


def test_the_hidden_map_puts_equal_actions_together():
    pytest.importorskip("sklearn")
    found = analysis.hidden_map(refuge_policy(), episodes=24, perplexity=5)
    assert found.points.shape == (len(found.actions), 2)
    assert found.visits.sum() <= 24 * 12
    assert found.visits.max() >= 24
    distances = np.linalg.norm(found.points[:, None] - found.points, axis=2)
    same = found.actions[:, None] == found.actions
    assert distances[same].mean() < distances[~same].mean()


@pytest.mark.parametrize(
    ("name", "change", "fault"),
    [
        ("1.weight", lambda a: a[1:], r"1.weight' has the shape \(23, 24\)"),
        ("2.bias", lambda a: a + np.inf, "finite"),
        ("countdown", lambda a: a + 1, "0.weight' has the shape"),
        ("components", lambda a: 0 * a, "integers from 1 to 4"),
    ],
)
def test_a_damaged_network(name, change, fault):
    good = refuge_policy()
    weights = good.weights | {f"network/{name}": change(good.weights[f"network/{name}"])}
    with pytest.raises(ValueError, match=fault):
        analysis.sampled_score(Policy(good.problem, good.controller, weights=weights))


def test_bad_input():
    policy = baselines.idle(scenarios.bit_flip(steps=5))
    with pytest.raises(TypeError, match="policy must be a Policy"):
        analysis.trajectory(policy.problem)
    with pytest.raises(ValueError, match="surprise_at is 5"):
        analysis.trajectory(policy, surprise_at=5)
    with pytest.raises(ValueError, match="no state-aware network"):
        analysis.sampled_score(policy)
    with pytest.raises(ValueError, match="no student"):
        analysis.trajectory(policy, agent="student")
    with pytest.raises(ValueError, match="unknown agent 'controller'"):
        analysis.hidden_map(policy, agent="controller")
