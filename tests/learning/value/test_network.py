import numpy as np
import pytest

from qiskit_rlqec import Noise, Problem, Slot, scenarios
from qiskit_rlqec.control.search.action_masks import useful_actions
from qiskit_rlqec.learning.value import network as value_network
from qiskit_rlqec.learning.value.features import features_for
from qiskit_rlqec.learning.value.subproblems import subproblems
from qiskit_rlqec.simulation.choice import exact_engine
from qiskit_rlqec.simulation.clifford.engine import CliffordEngine
from qiskit_rlqec.simulation.dense.engine import DenseEngine


def fitted(problem, steps):
    engine, rng = exact_engine(problem), np.random.default_rng(0)
    network = value_network.ValueNetwork(engine, useful_actions(engine), rng)
    for step in range(steps):
        network.fit(1 - step / steps)
    return network


def test_the_value_of_a_bare_qubit_is_a_geometric_series():
    network = fitted(scenarios.bit_flip(num_qubits=1, t_dec=100), 400)
    cost = network.look_ahead(network.engine.start()).costs.min()
    assert cost == pytest.approx(1 / (1 - network.discount * np.exp(-2 / 100)), rel=0.02)


def test_the_network_itself_learns_to_encode():
    network = fitted(scenarios.bit_flip(num_qubits=3, t_dec=300), 300)
    maps = network.engine.start()
    for _ in range(6):
        maps = network.engine.branch(maps, network.actions(maps)).maps
    # Idling loses 6 units; a three-qubit code little more than the one of its first step.
    assert (1 - network.engine.recoverable_information(maps).sum()) * 150 < 1.5


@pytest.mark.parametrize("kind", [CliffordEngine, DenseEngine])
def test_features_ignore_a_correction_but_not_the_code(kind):
    engine = kind(scenarios.bit_flip(num_qubits=3, t_dec=50))
    features = features_for(engine, useful_actions(engine))
    maps = engine.branch(engine.branch(engine.start(2), 1).maps, [2, 0]).maps
    moved = engine.correct(maps, 0b111001)
    np.testing.assert_allclose(features(maps), features(moved), atol=1e-5)
    assert np.abs(np.subtract(*features(maps))).max() > 0.5


def test_axes_that_lose_nothing_or_the_same_are_left_out():
    engine = DenseEngine(scenarios.correlated_dephasing((1, 4)))
    assert features_for(engine, engine.allowed).axes == [0]


def test_each_choice_for_a_fixed_slot_is_a_subproblem():
    actions = scenarios.bit_flip(num_qubits=2).actions
    gates, measurements = actions[1:3], actions[3:5]
    problem = Problem(Noise.bit_flip([0.1, 0.1]), slots=[Slot(gates), Slot(measurements)])
    engine = exact_engine(problem)
    tables = [allowed for _, allowed in subproblems(engine, engine, np.random.default_rng(0))]
    assert [np.flatnonzero(table[1]).tolist() for table in tables] == [[4], [3], [0]]
    assert all(np.flatnonzero(table[0]).tolist() == [0, 1, 2] for table in tables)
