import numpy as np
import pytest
from scipy.stats import binom, binomtest

from qiskit_rlqec.validation.intervals import interval, shots_to_separate


@pytest.mark.parametrize("confidence", [0.9, 0.999])
@pytest.mark.parametrize("shots", [1, 20, 500])
def test_coverage_holds_at_every_probability(shots, confidence):
    counts = np.arange(shots + 1)
    low, high = np.array([interval(k, shots, confidence) for k in counts]).T
    for p in [0, *np.linspace(0.01, 0.99, 50), *(1 - np.logspace(-7, -2, 30)), 1]:
        assert binom.pmf(counts, shots, p)[(low <= p) & (p <= high)].sum() >= confidence


def test_against_scipy_and_with_no_failure_seen():
    assert interval(93, 100, 0.95) == pytest.approx(binomtest(93, 100).proportion_ci(0.95))
    assert interval(1000, 1000, 0.95) == pytest.approx((0.025**0.001, 1))


@pytest.mark.parametrize(
    ("low", "high"), [(0.85, 0.99), (0.99, 0.9909), (0.9999, 1), (0.5, 0.50001)]
)
def test_the_advised_shots_are_enough_and_not_far_too_many(low, high):
    def power(shots):
        draws = np.random.default_rng(0).binomial(shots, [low, high], size=(300, 2))
        return np.mean(
            [interval(a, shots, 0.999)[1] < interval(b, shots, 0.999)[0] for a, b in draws]
        )

    shots = shots_to_separate(high, low, 0.999)
    assert power(shots) > 0.85
    assert power(shots // 2) < 0.5


def test_no_shots_part_equal_values():
    assert shots_to_separate(0.9, 0.9 + 1e-15, 0.999) is None
