from dataclasses import replace

import numpy as np
import pytest
from qiskit.circuit import Measure
from random_problems import dense_problem, random_controller, scripted_controller

from qiskit_rlqec import Action, Problem, baselines, scenarios
from qiskit_rlqec.control import graph
from qiskit_rlqec.control.scheduling import still_running
from qiskit_rlqec.control.scoring import exact
from qiskit_rlqec.control.scoring.evaluation import FixedEnd
from qiskit_rlqec.control.scoring.transfer_map import unfold
from qiskit_rlqec.control.search.policy_iteration import PolicyIteration, tidied
from qiskit_rlqec.control.search.waits import Waits
from qiskit_rlqec.simulation.choice import exact_engine


def transfer_of(problem, controller):
    return unfold(exact_engine(problem), controller)[0]


def improved(problem, controller, smooth=True, **options):
    start = FixedEnd(transfer_of(problem, controller), smooth=smooth)
    improver = PolicyIteration(start, np.random.default_rng(0), **options)
    costs = []
    while not improver.converged:
        improver.advance()
        costs.append(improver.cost)
    return tidied(improver.transfer).controller, costs


def test_values_solve_their_equation():
    problem = scenarios.bit_flip(steps=60)
    now = FixedEnd(transfer_of(problem, baselines.repetition(problem, parities=2).controller))
    values = now.values.vectors
    step = now.transfer.backward(values) * now.discounts(np.array([1]))
    step += now.rewards(now.beliefs, now.transfer.controller.actions)
    assert np.abs(((step - values) * now.beliefs.vectors).sum()) < 1e-2 * now.loss


def test_a_fixed_cycle_becomes_adaptive_and_smaller():
    problem = scenarios.bit_flip()
    start = baselines.repetition(problem, parities=2).controller
    controller, costs = improved(problem, start)
    assert (np.diff(costs) <= 0).all()
    # The strongest fixed cycle keeps 0.98831.
    assert exact.recoverable_information(problem, controller) > 0.9885
    assert controller.num_states < start.num_states


@pytest.mark.parametrize("start", [4, 13])
def test_the_interval_between_measurements_moves_to_the_analytic_optimum(start):
    problem = scenarios.correlated_dephasing((1, 4))
    controller, _ = improved(problem, baselines.alternating(problem, interval=start).controller)
    visits = exact.edge_visits(problem, controller)[controller.actions > 0].sum()
    intervals = np.arange(1, 30)
    best = intervals[baselines.alternating_lifetime(intervals, ratio=4, t_single=500).argmax()]
    assert problem.steps / (visits - 1) == pytest.approx(best, abs=1.5)


def test_new_states_last_as_long_as_their_actions():
    quick = scenarios.bit_flip(num_qubits=4, t_dec=2000, steps=120)
    actions = [
        Action(Measure(), action.qubits, duration=4) if action.measured_qubits else action
        for action in quick.actions[1:]
    ]
    problem = Problem(quick.noise, actions, steps=120)
    start = baselines.repetition(quick, parities=2).controller
    start = replace(start, durations=problem.durations[start.actions])
    controller, _ = improved(problem, start)
    assert not still_running(problem, controller).any() and controller.durations.max() == 4
    before, after = (1 - exact.recoverable_information(problem, c) for c in (start, controller))
    assert after < 0.95 * before


def test_max_states_forces_pruning():
    problem = scenarios.bit_flip()
    controller, _ = improved(problem, baselines.repetition(problem).controller, max_states=20)
    assert controller.num_states <= 20
    assert exact.recoverable_information(problem, controller) > 0.98


def test_a_random_controller_on_a_dense_problem_improves():
    problem = dense_problem(0, steps=6)
    start = random_controller(problem, 0)
    controller, _ = improved(problem, start, smooth=False)
    before, after = (exact.recoverable_information(problem, c) for c in (start, controller))
    assert after > before + 0.01


def test_going_back_along_a_wait_is_unrolled_once():
    problem = scenarios.bit_flip(num_qubits=2)
    transfer = transfer_of(problem, scripted_controller(problem, ["idle"] * 3 + ["measure 1"]))
    waits, targets = Waits(transfer, transfer.controller), np.array([0, 0, 1, 4, 4, 4])
    changes = waits.without_clashes([np.array([2]), np.array([1])], targets, unroll=True)
    assert [change.tolist() for change in changes] == [[2]]
    assert targets[2] == 5
    assert waits.controller().successors[5:, 0].tolist() == [6, 3]


@pytest.mark.parametrize("seed", range(3))
def test_minimising_changes_no_behaviour(seed):
    problem, rng = dense_problem(seed), np.random.default_rng(seed)
    small = random_controller(problem, seed)
    doubled = small.select(np.tile(np.arange(6), 2), np.arange(6) + 6 * rng.integers(2, size=6))
    merged, _, renamed = graph.minimise(doubled, np.zeros(12, dtype=int))
    assert merged.num_states == 6
    for table in ("actions", "successors", "paulis", "angles"):
        np.testing.assert_array_equal(getattr(merged, table), getattr(small, table))
    assert renamed.tolist() == [*range(6)] * 2


def test_an_impossible_outcome_is_treated_like_the_usual_one():
    problem = scenarios.bit_flip(num_qubits=2)
    controller = scripted_controller(problem, ["measure 1", "measure 1"])
    controller.paulis[:2, 1] = 1
    # The ancilla starts in 0, and may have flipped by the second step.
    assert tidied(transfer_of(problem, controller)).controller.paulis[:2, 1].tolist() == [0, 1]
