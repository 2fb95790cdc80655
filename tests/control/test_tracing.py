import numpy as np
import pytest

from qiskit_rlqec import scenarios
from qiskit_rlqec.control.scoring import exact
from qiskit_rlqec.control.tracing import trace
from qiskit_rlqec.simulation.clifford.engine import CliffordEngine
from qiskit_rlqec.simulation.dense.engine import DenseEngine

CYCLE = ["CX 0→1", "CX 0→2", "CX 0→3", "CX 1→3", "measure 3", "CX 1→3", "CX 2→3", "measure 3"]


def schedule(problem, labels, loop_from):
    known = [action.label for action in problem.actions]
    actions = np.array([known.index(label) for label in labels])
    return actions, lambda maps, k: (actions[k], np.where(k == len(labels) - 1, loop_from, k + 1))


def test_a_traced_schedule_comes_close_to_keeping_every_outcome():
    problem = scenarios.bit_flip(t_dec=200, steps=26)
    engine = CliffordEngine(problem)
    actions, rule = schedule(problem, CYCLE, 2)
    maps = engine.start()
    for action in [*actions[:2], *np.tile(actions[2:], 4)]:
        maps = engine.branch(maps, action).maps
    tree = engine.recoverable_information(maps).sum()
    found = exact.recoverable_information(problem, trace(engine, rule).controller)
    assert tree - 1e-4 < found <= tree + 1e-12


def test_a_long_wait_is_not_merged_into_a_loop():
    problem = scenarios.correlated_dephasing((1, 4))
    labels = ["measure 1 along x", *["idle"] * 7, "measure 1 along y", *["idle"] * 7]
    actions, _ = schedule(problem, labels, 0)
    steps = iter(np.tile(actions, 20))

    def rule(maps, memory):
        return np.full(len(maps), next(steps)), memory

    controller = trace(DenseEngine(problem), rule, tolerance=0.6).controller
    measuring = controller.actions > 0
    assert exact.edge_visits(problem, controller)[measuring].sum() > 10


def test_max_states_is_met_by_merging():
    problem = scenarios.bit_flip()
    _, rule = schedule(problem, CYCLE, 2)
    sizes = [
        trace(CliffordEngine(problem), rule, max_states=cap).controller.num_states
        for cap in (20, 1000)
    ]
    assert sizes[0] <= 20 < sizes[1]


@pytest.mark.parametrize("kind", [CliffordEngine, DenseEngine])
def test_idling_is_one_state(kind):
    transfer = trace(kind(scenarios.bit_flip(num_qubits=2)), lambda maps, k: (0 * k, k))
    assert transfer.controller.num_states == 1
