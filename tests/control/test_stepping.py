"""Stepping a controller, against Qiskit's own density matrices."""

import numpy as np
import pytest
from qiskit.circuit.library import RZGate
from qiskit.quantum_info import DensityMatrix, Operator, Pauli, SuperOp, partial_trace
from random_problems import random_controller

from qiskit_rlqec import Policy, baselines, scenarios
from qiskit_rlqec.control.scoring.exact import bloch_map


def run(policy, outcomes, state, flip):
    """The unnormalised state after these outcomes, or the stepper if it needs another."""
    stepper, pending = policy.stepper(), list(outcomes)
    while not stepper.done:
        outcome = None
        for gate, qubits in stepper.action.operations:
            if gate.name == "measure" and not pending:
                return None
            if gate.name == "measure":
                outcome = pending.pop(0)
                gate = np.diag([1 - outcome, outcome])
            state = state.evolve(Operator(gate), list(qubits))
        for qubit in range(state.num_qubits):
            state = state.evolve(flip, [qubit])
        fix = stepper.observe(outcome)
        state = state.evolve(RZGate(fix.angle), [0])
        for qubit, letter in fix.paulis.items():
            state = state.evolve(Pauli(letter).to_instruction(), [qubit])
        assert (fix.rotation is not None) == stepper.done
    return state.evolve(Operator(fix.rotation), [0])


@pytest.mark.parametrize("seed", [1, 2, 5])
def test_the_sum_over_all_outcomes_is_the_exact_channel(seed):
    problem = scenarios.bit_flip(num_qubits=2, t_dec=20, steps=6)
    controller = random_controller(problem, seed)
    controller.angles[controller.successors >= 0] = 0.3
    policy, p = Policy(problem, controller), (1 - np.exp(-0.1)) / 2
    flip = (1 - p) * SuperOp(Operator(Pauli("I"))) + p * SuperOp(Operator(Pauli("X")))
    start = DensityMatrix(np.kron([1, 0], [0.8, 0.36 + 0.48j]))

    def total(outcomes):
        state = run(policy, outcomes, start, flip)
        return total([*outcomes, 0]) + total([*outcomes, 1]) if state is None else state

    before, after = (
        [partial_trace(state, [1]).expectation_value(Pauli(axis)).real for axis in "XYZ"]
        for state in (start, total([]))
    )
    assert after == pytest.approx(bloch_map(problem, policy.program()) @ [1, *before], abs=1e-10)


def test_the_end_the_reset_and_the_endless_run():
    policy = baselines.repetition(scenarios.bit_flip(steps=20))
    stepper, runs = policy.stepper(steps=15), [[], []]
    for actions in runs:
        stepper.reset()
        while not stepper.done:
            actions.append(stepper.action_index)
            stepper.observe(0)
    assert len(runs[0]) == 15
    assert runs[0] == runs[1]
    with pytest.raises(RuntimeError, match="all 15 steps"):
        stepper.observe(0)
    endless, state = stepper.endless(), 0
    for _ in range(100):
        assert endless.action is policy.problem.actions[policy.controller.actions[state]]
        assert endless.observe(False).rotation is None
        state = policy.controller.successors[state, 0]
    assert not endless.done


def test_a_wrong_outcome_is_refused_and_takes_no_step():
    stepper = baselines.repetition(scenarios.bit_flip(steps=20)).stepper()
    with pytest.raises(ValueError, match="outcome must be below 1"):
        stepper.observe(1)
    while not stepper.action.measured_qubits:
        assert not stepper.observe()
    before = stepper.step
    for outcome, fault in [(None, "needs an outcome"), (2, "below 2"), (-1, "at least 0")]:
        with pytest.raises(ValueError, match=fault):
            stepper.observe(outcome)
    with pytest.raises(TypeError, match="outcome must be an integer"):
        stepper.observe("1")
    assert stepper.step == before
