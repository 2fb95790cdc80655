import math

import numpy as np
import pytest

from qiskit_rlqec.control.waiting import best_wait


@pytest.mark.parametrize("seed", range(40))
def test_the_best_wait_is_that_of_the_closed_form(seed):
    rng = np.random.default_rng(seed)
    period, busy, unit = (
        10 ** rng.uniform(1.5, 4),
        int(rng.integers(1, 25)),
        int(rng.integers(1, 4)),
    )
    tried = []

    def loss(wait):
        tried.append(wait)
        return period / (wait + busy) + (wait + busy) / period

    wait = best_wait(loss, period * 4 ** rng.uniform(-1, 1), longest=10**5, busy=busy, unit=unit)
    assert len(tried) == len(set(tried)) <= 8
    assert wait % unit == 0
    assert loss(wait) < 2 * 1.002


def test_a_wait_stays_within_its_bounds():
    assert best_wait(lambda wait: wait, 300, longest=1000, busy=20) == 0
    assert best_wait(lambda wait: wait, 300, longest=1000, shortest=5, unit=2) == 6
    assert best_wait(lambda wait: -wait, 0, longest=1001, unit=2) == 1000
    assert best_wait(lambda wait: -wait, 10, longest=-3) == 0


def test_waits_that_lose_everything_are_left_behind():
    def loss(wait):
        return math.inf if wait > 50 else (wait - 30) ** 2

    assert best_wait(loss, 900, longest=1000) in range(28, 33)
