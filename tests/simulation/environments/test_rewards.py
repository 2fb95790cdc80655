"""Rewards and returns against values worked out from the paper's formulas."""

import math

import numpy as np
import pytest
import qutip
from paper_toys import index_of
from qiskit.circuit.library import CXGate

from qiskit_rlqec import MemoryEnv, Noise, Problem, scenarios
from qiskit_rlqec.simulation.choice import exact_engine
from qiskit_rlqec.simulation.environments import rewards


def play(problem, labels, seed=0, **options):
    env = MemoryEnv(problem, **options)
    env.reset(seed=seed)
    return [env.step(index_of(problem, label)) for label in labels]


def test_the_unit_is_twice_the_step_over_the_single_qubit_time():
    assert rewards.idle_decay(exact_engine(scenarios.bit_flip())) == pytest.approx(2 / 1200)
    dephasing = scenarios.correlated_dephasing((1, 4), t_single=500)
    assert rewards.idle_decay(exact_engine(dephasing)) == pytest.approx(2 / 500)
    assert rewards.idle_decay(exact_engine(scenarios.bit_flip(t_dec=math.inf))) == 1


def test_idling_earns_what_the_exponential_decay_gives():
    earned = [step[1] for step in play(scenarios.bit_flip(t_dec=20), ["idle"] * 5)]
    expected = [1 + (math.exp(-0.1 * (t + 1)) - math.exp(-0.1 * t)) / 0.1 for t in range(5)]
    assert earned == pytest.approx(expected, abs=1e-12)


def test_a_measurement_is_rewarded_by_the_mean_over_its_outcomes():
    """Two qubits: R_Q rises to near 1 if the parity is even, and falls to near 0 if it is odd."""
    problem = scenarios.bit_flip(num_qubits=2, t_dec=4)
    runs = [play(problem, ["CX 0→1", "CX 0→1", "measure 1"], seed)[-1] for seed in range(12)]
    assert {run[4]["outcome"] for run in runs} == {0, 1}
    # The mean is that of the bare qubit, since one parity cannot tell which qubit flipped.
    expected = 1 + (math.exp(-1.5) - math.exp(-1.0)) / 0.5
    assert [run[1] for run in runs] == pytest.approx([expected] * 12, abs=1e-12)
    assert np.ptp([run[4]["recoverable_information"] for run in runs]) > 0.1


def test_the_three_cases_of_the_protection_reward():
    kept, punished = rewards.protection_rewards(
        np.array([0.9, 0.9, 0.0]), np.array([0.899, 0.0, 0.0]), 0.004, 0.1
    )
    assert kept == pytest.approx([0.75, 0, 0])
    assert punished == pytest.approx([0, -0.1, 0])


def test_only_the_protection_reward_is_spread_backwards():
    spread, immediate = np.array([[1.0], [0.5], [0.0]]), np.array([[0], [0], [-0.1]])
    assert rewards.returns(spread, immediate, 0.95)[:, 0] == pytest.approx([0.07375, 0.025, -0.1])
    perfect = rewards.returns(np.ones(200), np.zeros(200), 0.95)
    assert perfect == pytest.approx(1 - 0.95 ** (200 - np.arange(200)))


@pytest.mark.parametrize(
    ("ending", "expected"),
    [
        # D is 0 with two of four qubits right, and each further one adds 1.
        (["idle", "CX 0→1", "CX 0→2"], [0, 20, 20] + [0] * 6 + [10]),
        (["CX 0→1", "CX 0→2", "X 0"], [20, 20, 0] + [0] * 7),
        (["CX 0→3", "CX 0→3", "CX 0→1"], [-20, 20, 20] + [0] * 7),
    ],
)
def test_recovery_reward(ending, expected):
    labels = ["CX 0→1", "CX 0→2", *ending, *["idle"] * 7]
    steps = play(scenarios.bit_flip(steps=12), labels, recovery=True)
    assert [step[4]["recovery_reward"] for step in steps] == [0, 0, *expected]
    assert steps[-1][1] == pytest.approx(expected[-1] + steps[-1][4]["protection_reward"])
    assert [step[0][-10:].argmax() for step in steps[1:-1]] == list(range(10))
    assert not steps[0][0][-10:].any()
    assert steps[-1][2:4] == (True, False)


def test_a_trace_left_by_damping_does_not_mark_a_carrier():
    noise = Noise([0.1 * qutip.tensor(qutip.destroy(2), qutip.qeye(2))])
    engine = exact_engine(Problem(noise, [(CXGate(), (0, 1)), (CXGate(), (1, 0))]))
    maps = engine.branch(engine.branch(engine.start(), 1).maps, 2).maps
    assert 1e-3 < np.abs(engine.bloch_maps(maps)[0, :, 1:]).max() < 0.02
    assert rewards.carriers(engine, maps).tolist() == [[False, True]]


def test_decoding_earns_nothing_once_little_is_left():
    problem = Problem(Noise.bit_flip(1.0, num_qubits=2), steps=3)
    steps = play(problem, ["idle"] * 3, recovery=True)
    # R_Q is e^-2, and then below the paper's threshold of 0.1.
    assert [step[4]["recovery_reward"] for step in steps] == [20, -20, 10]
