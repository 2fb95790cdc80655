"""Each kind of error can be switched off alone, in layers and in a cavity too."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, HGate
from qiskit_aer.noise import depolarizing_error

from qiskit_rlqec import Action, Noise, Policy, Problem, baselines, scenarios
from qiskit_rlqec.control.explain import error_budget as budget
from qiskit_rlqec.control.scoring.exact import recoverable_information


def test_the_error_of_one_gate_in_a_layer():
    actions = [Action(HGate(), q, error=depolarizing_error(0.1, 1)) for q in (0, 1)]
    problem = Problem(
        Noise.bit_flip([0, 0]), [*actions, (CXGate(), (0, 1))], steps=2, parallel=True
    )
    cycle = QuantumCircuit(2)
    cycle.h([0, 1])
    policy = Policy.from_circuit(problem, cycle)
    assert budget.error_sources(policy.problem) == [budget.GATES]
    for qubit, left in [(0, 1), (1, 0.81)]:
        mended = budget.without(policy.problem, budget.GATES, [qubit])
        assert recoverable_information(mended, policy.timed) == pytest.approx(left)


def test_a_cavitys_loss_is_that_of_its_subsystem():
    problem = scenarios.cavity(levels=4, steps=100)
    program, loss = baselines.idle(problem).program(), "relaxation (T1)"
    assert {loss, "heating", "dephasing", budget.READOUT} <= set(budget.error_sources(problem))
    assert budget.holding(problem, program) == (0, False)
    kept = [budget.overlap(budget.without(problem, loss, [k]), program) for k in (0, 1)]
    assert kept[0] > 0.98 and kept[1] == pytest.approx(np.exp(-100 / 578), abs=0.01)
