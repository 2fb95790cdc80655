import numpy as np
import pytest
from scipy.stats import binomtest

from qiskit_rlqec.experiments.design import Strategy
from qiskit_rlqec.experiments.statistics import corrected, is_resolved, least, shots_to_resolve
from qiskit_rlqec.validation.intervals import Tails, proportion

UP, DOWN = 0.01, 0.04


def measured(fidelities, acceptance, shots, seed):
    """The counts of 1,000 jobs, whose readout errors are drawn after the state's own errors."""
    rng = np.random.default_rng(seed)
    kept = rng.binomial(shots, acceptance, (1000, 6))
    back = rng.binomial(kept, fidelities)
    zeros = back - rng.binomial(back, UP) + rng.binomial(kept - back, DOWN)
    readout = np.full((1000, 2, 3), shots)
    readout[..., 2] = rng.binomial(shots, [1 - UP, DOWN], (1000, 2))
    return zeros, kept, readout


@pytest.mark.parametrize("successes", [0, 7, 20])
def test_a_proportion_has_scipys_exact_interval(successes):
    _, *ends = proportion(np.array(successes), np.array(20), Tails.of(0.9))
    assert ends == pytest.approx(list(binomtest(successes, 20).proportion_ci(0.9)))


@pytest.mark.parametrize("shots", [100, 20_000])
@pytest.mark.parametrize("fidelities", [[1.0] * 6, [0.995] * 6, [0.6] * 6, [0.9, *[0.99] * 5]])
def test_the_interval_of_the_worst_state_holds_the_truth(fidelities, shots):
    counts = measured(fidelities, 0.7, shots, seed=shots)
    value, low, high = least(corrected(*counts, Tails.of(0.9, least_of=6)))
    assert (low > min(fidelities)).mean() < 0.065 and (high < min(fidelities)).mean() < 0.065
    assert abs(value.mean() - min(fidelities)) < 1 / np.sqrt(shots)
    assert (high - low).mean() < 3.5 / np.sqrt(shots)


@pytest.mark.parametrize("second", [[0.97] * 6, [0.97, *[0.999] * 5]])
def test_equal_overlaps_are_seldom_resolved(second):
    counts = measured([0.97] * 6, 0.5, 5000, 1), measured(second, 1.0, 5000, 2)
    assert is_resolved(*counts, 0.9).mean() < 0.1


def test_the_shots_that_are_advised_are_enough_and_half_are_not():
    own, rival = ([0.996] * 6, 0.7), ([0.985, 0.985, *[0.973] * 4], 1.0)
    strategies = [
        Strategy(
            "", True, False, 1.0, (0,), {}, (), None, np.full(6, kept), np.array(f), (UP, DOWN)
        )
        for f, kept in (own, rival)
    ]
    shots = shots_to_resolve(*strategies, 0.99)
    enough, half = (
        is_resolved(measured(*own, n, 1), measured(*rival, n, 2), 0.99).mean()
        for n in (shots, shots // 2)
    )
    assert half < 0.7 and 0.85 < enough < 0.98
    assert shots_to_resolve(strategies[0], strategies[0], 0.99) is None
