"""The paper's scenarios."""

import math

import numpy as np
import pytest
from qiskit.quantum_info import Operator, Pauli

from qiskit_rlqec import scenarios

CHAIN = {(0, 1), (1, 2), (2, 3)}


@pytest.mark.parametrize(
    "layout, count, links, measured",
    [
        ("all-to-all", 21, CHAIN | {(0, 2), (0, 3), (1, 3)}, [0, 1, 2, 3]),
        ("chain", 15, CHAIN, [0, 1, 2, 3]),
        ("chain-one-readout", 12, CHAIN, [1]),
        ("triangle", 14, CHAIN | {(0, 2)}, [3]),
    ],
)
def test_layouts_have_the_papers_actions(layout, count, links, measured):
    problem = scenarios.bit_flip(layout)
    assert len(problem.actions) == count
    pairs = {action.qubits for action in problem.actions if action.label.startswith("CX")}
    assert pairs == links | {(b, a) for a, b in links}
    assert [q for action in problem.actions for q in action.measured_qubits] == measured
    assert problem.is_clifford


def test_an_idle_qubit_keeps_exp_minus_a_third():
    problem = scenarios.bit_flip()
    kept = [channel.ptm[3, 3] ** problem.steps for channel in problem.slot_noise[0]]
    assert kept == pytest.approx([math.exp(-1 / 3)] * 4, rel=1e-12)


def test_bit_flip_passes_its_options_on():
    problem = scenarios.bit_flip("chain", num_qubits=8, t_dec=math.inf, steps=7, readout_error=0.1)
    assert (problem.num_qubits, problem.steps, problem.slot_noise) == (8, 7, ((),))
    assert (problem.readout_error == 0.1).all()


def test_dephasing_measures_each_ancilla_along_x_and_y_and_leaves_it_there():
    problem = scenarios.correlated_dephasing((1, 4, 4))
    assert [action.qubits for action in problem.actions] == [(), (1,), (1,), (2,), (2,)]
    for action, axis in zip(problem.actions[1:], "XYXY", strict=True):
        before, measure, after = (operation.instruction for operation in action.operations)
        observable = Operator(after) @ Operator(Pauli("Z")) @ Operator(before)
        assert measure.name == "measure" and action.label.endswith(axis.lower())
        np.testing.assert_allclose(observable.data, Pauli(axis).to_matrix(), atol=1e-15)


def test_the_data_qubit_dephases_in_t_single_whatever_the_moments():
    for moments in [(1,), (1, 4), (-3, 1, 7)]:
        ((channel,),) = scenarios.correlated_dephasing(moments, t_single=500).slot_noise
        assert channel.ptm[1, 1] == pytest.approx(math.exp(-2 / 500), rel=1e-13)
