"""The Gymnasium environments."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from paper_toys import index_of, refuge, refuge_noise
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate
from random_problems import clifford_problem

from qiskit_rlqec import BatchedMemoryEnv, MemoryEnv, Problem, Slot, scenarios


def slotted():
    gates = Slot([(CXGate(), (0, 1)), (CXGate(), (1, 0))])
    return Problem(refuge_noise(), slots=[gates, Slot([(Measure(), 1)], duration=3)], steps=7)


PROBLEMS = {
    "bit flips": lambda: scenarios.bit_flip(steps=12, t_dec=30),
    "dephasing": lambda: scenarios.correlated_dephasing((1, 4), steps=5),
    "slots": slotted,
    "random": lambda: clifford_problem(0),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("observation", ["state", "outcomes"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_gymnasiums_checker(name, observation):
    env = MemoryEnv(PROBLEMS[name](), observation=observation, recovery=name == "slots")
    check_env(env, skip_render_check=True)


@pytest.mark.parametrize(
    "options", [{"observation": "outcomes"}, {"observation": "state", "recovery": True}]
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_batched_equals_single(name, options):
    problem = PROBLEMS[name]()
    ours = BatchedMemoryEnv(problem, 4, **options)
    theirs = SyncVectorEnv([lambda: MemoryEnv(problem, **options)] * 4)
    assert (ours.observation_space, ours.action_space) == (
        theirs.observation_space,
        theirs.action_space,
    )
    rng, ends = np.random.default_rng(0), 0
    results = [env.reset(seed=5) for env in (ours, theirs)]
    for step in range(30):
        (*a, info), (*b, expected) = results
        assert a[0] in ours.observation_space
        assert info.keys() == expected.keys()
        for x, y in zip(a, b, strict=True):
            np.testing.assert_allclose(x, y, atol=1e-9)
        # After a partial reset, Gymnasium reports only on the copies that were reset.
        rows = expected["_action"]
        for name in info:
            np.testing.assert_allclose(info[name][rows], expected[name][rows], atol=1e-9)
        actions = rng.integers(len(problem.actions), size=4)
        results = [env.step(actions) for env in (ours, theirs)]
        ends += (results[0][2] | results[0][3]).sum()
        if step == 20:
            mask = np.array([True, False, False, True])
            results = [env.reset(options={"reset_mask": mask}) for env in (ours, theirs)]
    assert ends >= 4


def test_outcomes_come_with_their_probabilities():
    problem = scenarios.bit_flip(num_qubits=2, t_dec=10, readout_error=0.1)
    env = RecordEpisodeStatistics(BatchedMemoryEnv(problem, 4000, observation="outcomes"))
    env.reset(seed=0)
    env.step(np.zeros(4000, dtype=int))
    seen, *_, info = env.step(np.full(4000, index_of(problem, "measure 1")))
    assert info["outcome"].mean() == pytest.approx((1 - 0.8 * np.exp(-0.2)) / 2, abs=0.02)
    assert np.array_equal(seen.argmax(axis=1) - seen.argmax(axis=1).min(), info["outcome"])


def test_the_two_ways_to_end():
    problem = refuge(steps=2)
    env = MemoryEnv(problem, punishment=0.3)
    env.reset(seed=0)
    assert env.step(index_of(problem, "measure 0"))[1:4] == (-0.3, True, False)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)
    env.reset()
    assert [env.step(0)[2:4] for _ in range(2)] == [(False, False), (False, True)]


def test_slots_bar_actions_and_keep_a_fixed_choice():
    problem = slotted()
    env, measure = MemoryEnv(problem), index_of(problem, "measure 1")
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [True, True, True, False]
    assert [env.step(a)[4]["action"] for a in (measure, measure, 0, 0)] == [0, measure, 0, measure]
    env.reset()
    assert [env.step(a)[4]["action"] for a in (0, 0, 0)] == [0, 0, 0]
    assert env.action_masks().tolist() == [True, False, False, False]


def test_bad_input():
    problem = refuge()
    with pytest.raises(TypeError, match="problem must be a Problem"):
        MemoryEnv("bit_flip")
    with pytest.raises(ValueError, match="Did you mean 'outcomes'"):
        MemoryEnv(problem, observation="outcome")
    with pytest.raises(ValueError, match="num_envs must be at least 1"):
        BatchedMemoryEnv(problem, 0)
    env, batched = MemoryEnv(problem), BatchedMemoryEnv(problem, 2)
    with pytest.raises(gymnasium.error.ResetNeeded):
        batched.step([0, 0])
    env.reset(), batched.reset()
    for action in (-1, 6):
        with pytest.raises(ValueError, match=f"from 0 to 5, got {action}"):
            env.step(action)
    with pytest.raises(TypeError, match="integer"):
        env.step(0.5)
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        batched.step([0, 0, 0])
    with pytest.raises(ValueError, match="2 of them"):
        batched.reset(seed=[1])


def test_ppo_learns_on_it_unchanged():
    ppo = pytest.importorskip("stable_baselines3").PPO
    env = MemoryEnv(refuge())
    model = ppo("MlpPolicy", env, n_steps=256, n_epochs=4, learning_rate=3e-3, seed=0).learn(1536)
    seen, over = env.reset(seed=0)[0], False
    while not over:
        seen, _, terminated, truncated, info = env.step(model.predict(seen, deterministic=True)[0])
        over = terminated or truncated
    # Idling keeps 0.908.
    assert info["recoverable_information"] > 0.95


def test_the_action_space_samples_under_the_mask_in_the_info():
    single = MemoryEnv(slotted(), render_mode=None)
    batched = BatchedMemoryEnv(slotted(), 3, render_mode=None)
    for env in (single, batched, SyncVectorEnv([lambda: MemoryEnv(slotted())] * 3)):
        mask = env.reset(seed=0)[1]["action_mask"]
        env.action_space.seed(0)
        drawn = np.array([env.action_space.sample(mask=mask) for _ in range(40)])
        assert mask.dtype == bool and set(drawn.ravel()) == {0, 1, 2}


def test_there_is_nothing_to_render():
    spec = gymnasium.envs.registration.EnvSpec("Memory-v0", entry_point=MemoryEnv)
    env = gymnasium.make(spec, problem=slotted(), render_mode=None)
    env.reset(seed=0)
    assert env.unwrapped.render() is None
    with pytest.raises(ValueError, match="render_mode must be None"):
        MemoryEnv(slotted(), render_mode="human")


def test_an_assignment_to_the_problem_takes_effect_at_the_next_reset():
    problem = slotted()
    env = MemoryEnv(problem, observation="outcomes", recovery=True)
    env.reset(seed=0)
    problem.steps, problem.readout_error = 20, {1: (1, 0)}
    with pytest.raises(gymnasium.error.ResetNeeded, match="problem has changed"):
        env.step(0)
    env.reset(seed=0)
    env.step(0)
    observation, *_, info = env.step(3)
    fresh = MemoryEnv(problem, observation="outcomes", recovery=True)
    assert info["outcome"] == 1
    assert observation.shape == env.observation_space.shape == fresh.observation_space.shape
