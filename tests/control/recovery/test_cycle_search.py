import itertools

import numpy as np
import pytest
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate
from qiskit_aer.noise import depolarizing_error
from sparse_problems import LINE, sparse_problem
from stim_runs import StimRun

from qiskit_rlqec import Action, Noise, Policy, Problem, scenarios
from qiskit_rlqec.control.recovery import cycle_search


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    for name, value in {"_SIZES": [5], "_PLACES": 2, "_FINALISTS": 1, "WIDEST": 800}.items():
        monkeypatch.setattr(cycle_search, name, value)


def cycles(problem, **options):
    found = cycle_search.search_cycles(problem, np.random.default_rng(0), **options)
    return (Policy(problem, controller) for controller in found if controller)


@pytest.mark.parametrize(
    ("data", "measured", "most"), [(2, None, 2.2e-6), (0, [0, 4], 2.3e-6), (2, [2], 3e-6)]
)
def test_a_cycle_on_a_line_undoes_any_error_of_the_wait_on_stim(data, measured, most):
    policy = next(cycles(sparse_problem(5, LINE, data_qubit=data, measured=measured)))
    assert policy.error_rate() < most
    run = StimRun(policy)
    run.encode()
    start, clean = run.state, run.simulator.copy()
    for qubit, letter in itertools.product(range(5), (1, 2, 3)):
        run.simulator, run.state = clean.copy(), start
        run.step(letter << 2 * qubit)
        while run.state != start:
            run.step()
        assert run.simulator.canonical_stabilizers() == clean.canonical_stabilizers()


def test_nothing_is_proposed_that_cannot_win():
    assert not any(cycles(sparse_problem(5, LINE), rival=1e-3))
    assert not any(cycles(sparse_problem(5, LINE, steps=50)))
    assert not any(cycles(scenarios.circuit_noise(2)))


def test_a_better_link_does_not_lead_to_an_encoder_that_spreads_more_faults(monkeypatch):
    monkeypatch.setattr(cycle_search, "_SIZES", [3])

    def rate(errors):
        actions = [
            Action(CXGate(), way, error=depolarizing_error(error, 2))
            for link, error in errors.items()
            for way in (link, link[::-1])
        ]
        actions += [(Measure(), 1), (Measure(), 2)]
        problem = Problem(Noise.bit_flip(5e-5, num_qubits=3), actions, steps=3000)
        return next(cycles(problem)).error_rate()

    star = {(0, 1): 2e-4, (0, 2): 1e-4}
    assert rate(star | {(1, 2): 7e-5}) <= rate(star) * (1 + 1e-9)
