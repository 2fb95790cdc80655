"""The sampled score against exact values."""

import numpy as np
import pytest

from qiskit_rlqec import baselines, scenarios
from qiskit_rlqec.control.agents import Agent, ControllerAgent, Reaction
from qiskit_rlqec.control.scoring.sampled import estimate, thin
from qiskit_rlqec.simulation.choice import exact_engine


def test_thinning_keeps_each_item_with_the_stated_chance():
    priorities, rng = np.array([9, 0, 1, 0.5, 2, 0.1, 30, 0.4]), np.random.default_rng(0)
    total = np.zeros(8)
    for _ in range(3000):
        kept, chances = thin(priorities, 4, rng)
        assert len(kept) == 4
        total[kept] += 1 / chances / 3000
    assert total == pytest.approx(np.sign(priorities), abs=0.15)
    assert total[[0, 4, 6]] == pytest.approx(1)


class Gambler(Agent):
    """Measures the data qubit one time in ten."""

    def start(self):
        return np.zeros(1)

    def decide(self, step, memory, maps):
        return np.tile([0.9, 0.1, 0], (len(memory), 1))

    def react(self, step, memory, actions, outcomes, maps):
        return Reaction(memory, 0 * actions, 0.0 * actions)


@pytest.mark.parametrize(("greedy", "survival"), [(True, 1), (False, 0.9**5)])
def test_a_closed_form(greedy, survival):
    engine = exact_engine(scenarios.bit_flip(num_qubits=1, t_dec=20, steps=5))
    score = estimate(engine, Gambler(), seed=0, histories=64, greedy=greedy)
    assert score.recoverable_information == pytest.approx(survival * np.exp(-0.5))
    assert score.overlap == pytest.approx((1 + survival * np.exp(-0.5)) / 2)
    assert score.lifetime_gain == pytest.approx(0.5 / (0.5 - np.log(survival)))


def test_a_thinned_population_agrees_with_the_whole_tree():
    problem = scenarios.bit_flip(t_dec=60, steps=23)
    policy, engine = baselines.repetition(problem), exact_engine(problem)
    agent = ControllerAgent(problem, policy.controller)
    whole = estimate(engine, agent, seed=0, histories=16 * 128, greedy=True)
    assert whole.recoverable_information_error < 1e-12
    assert whole.recoverable_information >= policy.evaluate().recoverable_information - 1e-12
    scores = [estimate(engine, agent, seed=s, histories=128, greedy=True) for s in range(5)]
    misses = [(s.lifetime_gain - whole.lifetime_gain) / s.lifetime_gain_error for s in scores]
    assert 0.2 < np.std(misses) < 2.5
    assert abs(np.mean(misses)) < 1.5
