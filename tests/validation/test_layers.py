"""Gates side by side and actions that take time, against a schedule that is evolved by hand."""

import numpy as np
import pytest
from exact_circuits import instructions
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, RYGate, XGate
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, Pauli, partial_trace
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from qiskit_rlqec import Action, Noise, Problem
from qiskit_rlqec.circuits.export import STYLES, build
from qiskit_rlqec.control.controller import Controller, Program
from qiskit_rlqec.problem.layers import together
from qiskit_rlqec.validation import sampled
from qiskit_rlqec.validation.exact import aer_channel
from qiskit_rlqec.validation.noisy import add_noise

RATE, MISREAD = 0.02, 0.05
GATE_ERROR = Kraus(depolarizing_error(0.1, 2).to_quantumchannel())
TURN_ERROR = Kraus(amplitude_damping_error(0.3).to_quantumchannel())


def by_hand(state):
    """CX 0→1 beside RY 2 for 2 steps; both readouts for 20; X on 0 if they differ; 1 more step."""

    def wait(rho, steps):
        decay = Kraus(amplitude_damping_error(-np.expm1(-RATE * steps)).to_quantumchannel())
        for qubit in range(3):
            rho = rho.evolve(decay, [qubit])
        return rho

    rho = DensityMatrix.from_label("00").tensor(state)
    rho = rho.evolve(CXGate(), [0, 1]).evolve(GATE_ERROR, [0, 1])
    rho = wait(rho.evolve(RYGate(1.0), [2]).evolve(TURN_ERROR, [2]), 2)
    total = 0
    for outcome in range(4):
        branch = wait(rho.evolve(Operator(np.diag(np.arange(4) == outcome)), [1, 2]), 20)
        one_misread = 2 * MISREAD * (1 - MISREAD)
        differ = 1 - one_misread if outcome in (1, 2) else one_misread
        total = total + differ * branch.evolve(XGate(), [0]).data + (1 - differ) * branch.data
    return partial_trace(wait(DensityMatrix(total), 1), [1, 2])


@pytest.mark.parametrize("style", STYLES)
def test_both_checks_follow_the_schedule(style):
    actions = [
        Action(CXGate(), (0, 1), error=GATE_ERROR, duration=2),
        Action(RYGate(1.0), 2, error=TURN_ERROR),
        *(Action(Measure(), qubit, duration=20) for qubit in (1, 2)),
    ]
    noise = Noise.thermal_relaxation([1 / RATE] * 3, [2 / RATE] * 3)
    problem = Problem(noise, actions, readout_error=MISREAD, parallel=True, steps=23)
    layers = together(*problem.actions[1:3]), together(*problem.actions[3:5])
    successors, paulis = (
        [[1, -1, -1, -1], [2] * 4, [2, -1, -1, -1]],
        [[0] * 4, [0, 1, 1, 0], [0] * 4],
    )
    controller = Controller.build([5, 6, 0], successors, paulis, durations=[2, 20, 1], extra=layers)
    entry = np.zeros(controller.num_expanded_states, dtype=int)
    ending = Controller.build([0], [[0, -1]])
    program = Program(23, controller, 0, ending, entry, np.eye(2, dtype=complex)[None])
    circuit, problem = build(problem, program, style), problem.with_actions(layers)
    labels = {item.label for item, _ in instructions(circuit) if item.name == "barrier"}
    assert labels - {None} == {"tick", "action 1", "action 2"}
    noisy = add_noise(problem, circuit)

    paulis = [Pauli(letter).to_matrix() for letter in "IXYZ"]
    images = [by_hand(DensityMatrix(pauli / 2)).data for pauli in paulis]
    expected = np.einsum("iab,jba->ij", paulis, images).real
    np.testing.assert_allclose(aer_channel(problem, noisy, 23), expected, atol=1e-12)
    test = sampled.state_test(problem, noisy, np.array([0, 0, -1.0]))
    _, passes = sampled.count_passes(problem, test, 1000, seed=0)
    one = by_hand(DensityMatrix.from_label("1")).data[1, 1].real
    assert passes / 1000 == pytest.approx(one, abs=0.05)
