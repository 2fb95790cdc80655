import itertools

import numpy as np
import pytest
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate
from random_problems import clifford_problem, dense_problem, random_controller

from qiskit_rlqec import Noise, Policy, Problem, baselines, scenarios
from qiskit_rlqec.control.controller import chain
from qiskit_rlqec.control.detection.discards import search_discards
from qiskit_rlqec.control.recovery.discarding import program_for
from qiskit_rlqec.control.scoring.exact import score


def repetition(count, **options):
    """One step of much noise between the encoder and its mirror, and next to none in those."""
    actions = [(CXGate(), (0, k)) for k in range(1, count)]
    actions += [(Measure(), k) for k in range(1, count)]
    problem = Problem(Noise.bit_flip(1e-5, num_qubits=count), actions, steps=10_000, **options)
    return problem, chain(problem, range(1, count)), (1 - np.exp(-0.2)) / 2


@pytest.mark.parametrize("down", [0.0, 0.2])
def test_two_qubits_keep_the_runs_in_which_neither_or_both_flipped(down):
    problem, controller, p = repetition(2, readout_error=[(0.0, down)] * 2)
    program = program_for(problem, controller, acceptance=0.5)
    kept = (1 - p) ** 2 + p**2 + 2 * p * (1 - p) * down
    result = score(problem, program)
    assert program.ending_steps == 1 or down
    if not down:
        assert result.acceptance == pytest.approx(kept, abs=1e-4)
        assert 1 - result.overlap == pytest.approx(p**2 / kept, abs=1e-4)
    assert 1 - result.overlap <= (p**2 + p * (1 - p) * down) / kept + 1e-4


def test_four_qubits_correct_one_flip_and_discard_two():
    problem, controller, p = repetition(4)
    q = 1 - p
    kept = 1 - 6 * p**2 * q**2
    result = score(problem, program_for(problem, controller, acceptance=kept - 1e-3))
    assert result.acceptance == pytest.approx(kept, abs=1e-3)
    assert 1 - result.overlap == pytest.approx((4 * p**3 * q + p**4) / kept, abs=2e-4)


@pytest.mark.parametrize(
    ("make", "seed"), [*itertools.product([clifford_problem, dense_problem], range(3))]
)
def test_any_controller_keeps_its_share_and_discarding_never_costs(make, seed):
    problem = make(seed, steps=8)
    controller = random_controller(problem, seed, states=5)
    shares = (1.0, 0.8, 0.3)
    scores = [
        score(problem, program_for(problem, controller, acceptance=a, quick=True)) for a in shares
    ]
    assert all(each.acceptance >= share - 1e-12 for each, share in zip(scores, shares, strict=True))
    assert min(each.overlap for each in scores[1:]) >= scores[0].overlap - 0.02 * (
        1 - scores[0].overlap
    )


def test_discarding_in_mid_run_beats_a_herald_alone_and_holds_for_longer_runs():
    problem = scenarios.bit_flip(steps=120)
    code = baselines.repetition(problem).timed
    herald = Policy(problem, code, acceptance=0.8).evaluate()
    marked = next(filter(None, search_discards(problem, code, 0.8)))
    policy = Policy(problem, marked, acceptance=0.8)
    assert 1 - policy.evaluate().overlap < 0.6 * (1 - herald.overlap)
    assert policy.evaluate().acceptance >= 0.8 and policy.evaluate(steps=400).acceptance >= 0.8
    assert Policy(problem, marked).evaluate().acceptance == 1
