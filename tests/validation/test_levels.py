"""Subsystems of more than two levels, as circuits on Aer, against QuTiP."""

import io

import numpy as np
import pytest
import qutip
from qiskit import qasm3, qpy
from qiskit.circuit import Parameter
from qiskit.circuit.library import RYGate
from qiskit.quantum_info import Kraus

from qiskit_rlqec import Action, Noise, Policy, Problem, validate
from qiskit_rlqec.circuits.export import STYLES, build
from qiskit_rlqec.control.controller import Controller, Program, idle_controller

A, B = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & qutip.destroy(2)
H, JUMPS = 0.1 * (A.dag() * B + B.dag() * A) + 0.05 * (A + A.dag()), [0.15 * A, 0.2 * B]
WEAK = [qutip.Qobj(np.diag(np.sqrt(chances))) for chances in ([0.9, 0.7, 0.2], [0.1, 0.3, 0.8])]
PULSE, MISREAD = qutip.rand_unitary(3, seed=0), 0.04


def watching():
    """Measure weakly, and after a 1 pulse and wait a step; for 6 steps, with no recovery."""
    actions = [Action(WEAK, 0), Action(PULSE, 0)]
    problem = Problem(Noise(c_ops=JUMPS, H=H), actions, steps=6, readout_error={0: MISREAD})
    controller = Controller.build([1, 2], [[0, 1], [0, -1]], durations=[1, 2])
    policy, entry = Policy(problem, controller), np.zeros(3, dtype=int)
    unturned = np.eye(2, dtype=complex)[None]
    policy._programs[6] = Program(6, controller, 0, idle_controller(problem), entry, unturned)
    return policy


def fidelity_in_qutip(ket):
    wait, pulse = qutip.propagator(H, 1.0, JUMPS), PULSE & qutip.qeye(2)
    checking = qutip.ket2dm(ket & qutip.basis(2, 0))
    pulsing = waiting = 0 * checking
    for _ in range(6):
        zero, one = ((k & qutip.qeye(2)) * checking * (k & qutip.qeye(2)).dag() for k in WEAK)
        checking, pulsing, waiting = (
            wait((1 - MISREAD) * zero + MISREAD * one + waiting),
            wait((1 - MISREAD) * one + MISREAD * zero),
            wait(pulse * pulsing * pulse.dag()),
        )
    end = (checking + pulsing + waiting).ptrace(0)
    return qutip.expect(end, ket) + end[2, 2].real / 2


@pytest.mark.parametrize("style", STYLES)
def test_a_qutrit_with_a_weak_measurement(style):
    zero, one = qutip.basis(3, 0), qutip.basis(3, 1)
    axes = [zero, one, *((zero + phase * one).unit() for phase in (1, -1, 1j, -1j))]
    average = np.mean([fidelity_in_qutip(ket) for ket in axes])
    report = validate(watching(), shots=1000, style=style, baselines=False)
    (found,) = report.estimates
    assert found.aer_average_fidelity == pytest.approx(average, abs=1e-6)
    assert found.agrees and found.aer_deviation < 1e-10
    low, high = found.average_fidelity_interval
    assert low < average < high < low + 0.15
    assert "exact average fidelity" in str(report)


def test_a_tuned_gate_is_bound_and_has_the_error_of_its_template():
    decay = [np.diag([1, 0.8]), np.array([[0, 0.6], [0, 0]])]
    free = Action(RYGate(Parameter("angle")), 0, error=Kraus(decay))
    problem = Problem(Noise.bit_flip([0.0]), [free], steps=1)
    turn = problem.actions[1].bound([0.3])
    controller = Controller.build([2], [[0]], extra=[turn])
    unturned = np.eye(2, dtype=complex)[None]
    program = Program(1, controller, 0, idle_controller(problem), np.array([0]), unturned)
    gate, mark, _ = build(problem, program, None).data
    assert (gate.name, gate.params, mark.label) == ("ry", [0.3], "action 1")


@pytest.mark.parametrize("style", ["if_test", "loop"])
def test_each_subsystem_has_a_register_which_files_keep(style):
    circuit, file = watching().to_circuit(style), io.BytesIO()
    registers = {r.name: [circuit.find_bit(bit).index for bit in r] for r in circuit.qregs}
    assert registers == {"subsystem_0": [0, 2], "subsystem_1": [1], "probe": [3]}
    qpy.dump(circuit, file)
    file.seek(0)
    assert qpy.load(file) == [circuit]
    assert "qubit[2] subsystem_0;" in qasm3.dumps(circuit)
