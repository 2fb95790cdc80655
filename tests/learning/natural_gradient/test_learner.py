"""The paper's learner."""

import dataclasses

import numpy as np
import pytest
import torch
from paper_toys import index_of, refuge, refuge_noise, refuge_policy, small
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CXGate, RXGate

from qiskit_rlqec import (
    Action,
    NaturalGradientSettings,
    Noise,
    Policy,
    Problem,
    Slot,
    analysis,
    scenarios,
    train_policy,
)
from qiskit_rlqec.learning.natural_gradient.learner import NaturalGradient, adam, natural_gradient
from qiskit_rlqec.learning.natural_gradient.rollouts import NO_STATE, Rollout
from qiskit_rlqec.learning.natural_gradient.state_aware import StateAwareAgent, View
from qiskit_rlqec.simulation.choice import exact_engine
from qiskit_rlqec.simulation.environments.episodes import Episodes


def train(problem, settings, **options):
    return train_policy(
        problem, method="natural-gradient", settings=settings, progress=False, **options
    )


def tiny_rollout():
    engine, rng = exact_engine(refuge(steps=4)), np.random.default_rng(0)
    agent = StateAwareAgent(engine, View(1, 0, False), (5, 4), torch.device("cpu"))
    agent.network.parameters.copy_(torch.tensor(rng.normal(0, 0.4, len(agent.network.parameters))))
    rollout = Rollout(agent, Episodes(engine, 20, 0.01), rng)
    while not rollout.done:
        rollout.step()
    return agent, rollout, rng


@pytest.mark.parametrize(("iterations", "entropy"), [(0, 0), (200, 0), (200, 3.0)])
def test_the_gradient_against_an_explicit_fisher_matrix(iterations, entropy):
    """Autograd in double precision, on every step of every episode with no merging."""
    agent, rollout, rng = tiny_rollout()
    chose, advantages = rollout.states != NO_STATE, rng.normal(size=rollout.states.shape)
    distinct = rollout.distinct()[0].toarray()
    inputs = torch.tensor(distinct[rollout.states[chose]], dtype=torch.float64)
    assert len(distinct) < len(inputs) < chose.size

    def log_policy(parameters):
        signal = inputs
        for k, (weight, bias) in enumerate(agent.network.split(parameters)):
            signal = (signal.relu() if k else signal) @ weight + bias
        return signal.log_softmax(dim=1)

    parameters = agent.network.parameters.double()
    logs = log_policy(parameters).numpy()
    scores = torch.autograd.functional.jacobian(log_policy, parameters, vectorize=True).numpy()
    taken = scores[np.arange(len(inputs)), rollout.actions[chose]]
    expected = 4 * advantages[chose] @ taken / len(inputs)
    if iterations:
        weighted = (np.exp(logs / 2)[:, :, None] * scores).reshape(-1, len(parameters))
        fisher = weighted.T @ weighted / len(inputs)
        expected = np.linalg.solve(fisher + 0.01 * np.eye(len(fisher)), expected)
    expected -= entropy * np.einsum("sa,sai->i", np.exp(logs) * (1 + logs), scores) / len(inputs)
    settings = NaturalGradientSettings(solver_iterations=iterations, damping=0.01)
    found = natural_gradient(agent, rollout, advantages, entropy, settings, rng).numpy()
    assert np.abs(found - expected).max() < 2e-4 * np.abs(expected).max()


def test_adam_has_no_bias_correction():
    settings, zero = NaturalGradientSettings(learning_rate=0.01), torch.zeros(2)
    state = adam(zero, zero, zero, torch.tensor([2.0, -0.5]), settings)
    first = 0.01 * 0.1 / 0.001**0.5
    assert state[0].tolist() == pytest.approx([first, -first], rel=1e-5)
    second = 0.01 * 0.09 / 0.000999**0.5
    assert adam(*state, zero, settings)[0][0] == pytest.approx(first + second, rel=1e-5)


def test_the_baseline_is_a_decaying_average_of_the_mean_returns(monkeypatch):
    means, returns = [], Rollout.returns

    def spy(rollout, *arguments):
        result = returns(rollout, *arguments)
        means.append(np.mean(result, axis=1, where=rollout.states != NO_STATE))
        return result

    monkeypatch.setattr(Rollout, "returns", spy)
    learner = NaturalGradient(refuge(steps=3), seed=0, device="cpu", settings=small())
    while len(means) < 3:
        learner.advance()
    expected = 0.81 * means[0] + 0.09 * means[1] + 0.1 * means[2]
    assert learner.state()["run/baseline"] == pytest.approx(expected)


def test_the_entropy_term_fades():
    assert NaturalGradientSettings().entropy_at(0) == 0
    settings = NaturalGradientSettings(recovery=True)
    assert [settings.entropy_at(n) for n in (0, 6000, 20_000)] == [0.005, 0.0025, 0]


def test_it_learns_to_move_the_state_to_the_quiet_qubit(tmp_path):
    refuge_policy().save(tmp_path / "policy.rlqec")
    policy = Policy.load(tmp_path / "policy.rlqec")
    # Idling has the gain 1, and the first CX alone less than 2.
    assert policy.evaluate().lifetime_gain > 8
    assert (policy.learned, policy.history[-1].episodes) == (True, 3200)
    sampled = analysis.sampled_score(policy, histories=256)
    assert sampled.lifetime_gain == pytest.approx(policy.evaluate().lifetime_gain, rel=0.02)
    assert policy.to_circuit().count_ops()["cx"] >= 4


@pytest.mark.parametrize("warm", [True, False])
def test_with_the_recovery_reward_it_decodes(warm):
    start = refuge_policy() if warm else None
    settings = small(epochs=100, recovery=True, countdown=3, warm_start=start)
    score = analysis.sampled_score(train(refuge(), settings), histories=64)
    assert analysis.sampled_score(refuge_policy(), histories=64).overlap < 0.6
    # Idling gives 0.954. From scratch, so short a run learns only to stay at home.
    assert score.overlap > (0.97 if warm else 0.95)


def test_what_a_warm_start_keeps():
    def weights(settings):
        return NaturalGradient(refuge(), seed=1, device="cpu", settings=settings).weights()

    earlier = refuge_policy().weights
    same = weights(small(warm_start=refuge_policy()))
    assert all(np.array_equal(same[name], earlier[name]) for name in earlier)
    settings = small(recovery=True, countdown=3, warm_start=refuge_policy())
    added = weights(settings)
    assert np.array_equal(added["network/protector.0.weight"], earlier["network/0.weight"])
    again = weights(dataclasses.replace(settings, warm_start=added))
    assert all(np.array_equal(again[name], added[name]) for name in added)
    with pytest.raises(ValueError, match="countdown of 3, but the settings say recovery=False"):
        weights(small(warm_start=added))
    with pytest.raises(ValueError, match=r"hidden=\(24, 24\), but the settings say \(8,\)"):
        train(refuge(), dataclasses.replace(settings, hidden=(8,)))
    with pytest.raises(ValueError, match="warm_start does not fit this problem.*0.weight"):
        train(scenarios.bit_flip(), settings)


def test_a_checkpoint_resumes_bit_for_bit(tmp_path):
    """On the dense engine, where the break falls in the middle of an epoch."""
    problem = scenarios.correlated_dephasing((1, 4), steps=7)
    first = train(problem, small(epochs=1, batch_size=4))
    settings = small(epochs=6, batch_size=4, warm_start=first)
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()[1]  # noqa: NPY002

    whole = NaturalGradient(problem, seed=3, device="cpu", settings=settings)
    for _ in range(8):
        whole.advance()
    resumed = NaturalGradient(problem, seed=3, device="cpu", settings=settings)
    resumed.restore(whole.state())
    assert 0 < resumed.progress(0).iteration < 6
    for learner in (whole, resumed):
        while not learner.done:
            learner.advance()
    for name, array in whole.state().items():
        assert np.array_equal(array, resumed.state()[name]), name
    assert torch.equal(torch_state, torch.get_rng_state())
    assert np.array_equal(numpy_state, np.random.get_state()[1])  # noqa: NPY002

    path = tmp_path / "run"
    train(problem, settings, seed=3, checkpoint=path, time_budget=1e-6)
    policy = train(problem, settings, seed=3, checkpoint=path)
    for name, array in whole.weights().items():
        assert np.array_equal(array, policy.weights[name]), name


def test_it_stops_by_itself():
    problem = scenarios.bit_flip(num_qubits=1, steps=3)
    policy = train(problem, small(patience=50))
    assert 50 <= policy.history[-1].iteration <= 600
    assert policy.evaluate().lifetime_gain == pytest.approx(1)


def test_slots_and_a_cap_on_the_states():
    gates = Slot([(CXGate(), (0, 1)), (CXGate(), (1, 0))])
    readout = Slot([(Measure(), 0), (Measure(), 1)], duration=4)
    problem = Problem(refuge_noise(), slots=[gates, gates, readout], steps=9)
    policy = train(problem, small(epochs=50), max_states=9)
    assert policy.controller.num_states <= 9
    assert policy.evaluate().lifetime_gain > 5
    run = analysis.trajectory(policy, agent="network").actions
    assert len(set(run[2::3])) == 1
    assert index_of(problem, "measure 1") not in policy.controller.actions


@pytest.mark.parametrize(
    ("changes", "error", "fault"),
    [
        ({"hidden": 300}, TypeError, "hidden must be a list"),
        ({"hidden": ()}, ValueError, "len.hidden. must be at least 1"),
        ({"hidden": (10**6,)}, ValueError, "above the limit"),
        ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
        ({"learning_rate": float("nan")}, ValueError, "learning_rate must be a number"),
        ({"discount": 1}, ValueError, "discount must be below 1"),
        ({"entropy": -1}, ValueError, "entropy must not be negative"),
        ({"recovery": "yes"}, TypeError, "recovery must be True or False"),
        ({"warm_start": "policy.rlqec"}, TypeError, "warm_start must be a Policy"),
        ({"warm_start": {}}, ValueError, "no state-aware network"),
    ],
)
def test_bad_settings(changes, error, fault):
    with pytest.raises(error, match=fault):
        NaturalGradientSettings(**changes)


def test_settings_that_do_not_fit_the_problem():
    with pytest.raises(ValueError, match="only 5 steps"):
        train(refuge(steps=5), small(recovery=True))
    with pytest.raises(ValueError, match="above the limit"):
        train(refuge(steps=100_000), NaturalGradientSettings())


def test_long_actions_tunable_gates_and_levels_are_refused():
    noise, gate = Noise.bit_flip([0.1]), RXGate(Parameter("angle"))
    for problem, reason in [
        (Problem(noise, [Action(RXGate(1), 0, duration=2)]), "last several"),
        (Problem(noise, [(gate, 0)]), "cannot tune"),
        (scenarios.cavity(levels=3), "more levels"),
    ]:
        with pytest.raises(ValueError, match=reason):
            train_policy(problem, method="natural-gradient", progress=False)
