"""Circuits that discard: the herald of every style, and when it needs no logic."""

import dataclasses

import numpy as np
import pytest
from exact_circuits import ExactRun, random_program
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate
from random_problems import clifford_problem, dense_problem

from qiskit_rlqec import Noise, Problem, check_ibm_rules
from qiskit_rlqec.circuits.export import STYLES, build
from qiskit_rlqec.circuits.styles.postselection import static_plan
from qiskit_rlqec.circuits.styles.timeline import lay_out
from qiskit_rlqec.control.controller import Controller, Program
from qiskit_rlqec.control.scoring.exact import channel
from qiskit_rlqec.validation.exact import aer_channel
from qiskit_rlqec.validation.noisy import add_noise

FLIP, MISREAD = 0.05, 0.1
PROBLEM = Problem(
    Noise.bit_flip([FLIP, 0.0, 0.0]),
    [(CXGate(), (0, 1)), (CXGate(), (0, 2)), (Measure(), 1), (Measure(), 2)],
    readout_error=MISREAD,
)


def detecting(kept=(True, False), pauli=0):
    """Check the data qubit against a copy, in mid-run on qubit 1 and after the end on qubit 2."""
    successors = [[1, -1], [2, -1], [3, -1], [4, 6], [5, -1], [5, -1], [6, -1]]
    paulis = np.zeros((7, 2), dtype=int)
    paulis[3, 1] = pauli
    controller = Controller.build([2, 1, 1, 3, 2, 0, 0], successors, paulis)
    ending = Controller.build([0, 0], [[0, -1], [1, -1]])
    entry, rotations = np.array([-1] * 5 + [0, 1]), np.array([np.eye(2, dtype=complex)] * 2)
    return Program(5, controller, 0, ending, entry, rotations, (2,), np.array([kept, [False] * 2]))


def assert_kept_runs(problem, program, circuit, clbits=0):
    expected = channel(problem, program)
    assert 0.01 < expected[0, 0] < 0.99
    np.testing.assert_allclose(ExactRun(problem, circuit, clbits).channel, expected, atol=1e-11)
    found = aer_channel(problem, add_noise(problem, circuit), program.steps)
    np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize(("seed", "herald"), [(0, ()), (1, (2,)), (2, (0, 2))])
def test_any_table_of_kept_runs(style, seed, herald):
    problem = (clifford_problem if seed % 2 else dense_problem)(seed)
    herald = tuple((problem.data_qubit + 1 + qubit // 2) % 3 for qubit in herald)
    kept = np.random.default_rng(seed).permutation(4 << len(herald)).reshape(4, -1) % 2 == 0
    program = random_program(problem, seed, 7, len(herald), states=9)
    program = dataclasses.replace(program, herald=herald, kept=kept)
    circuit = build(problem, program, style)
    assert_kept_runs(problem, program, circuit, clbits=-(seed % 2))
    assert style != "ibm" or check_ibm_rules(circuit) == []


@pytest.mark.parametrize("style", [None, "if_test", "ibm"])
def test_detection_alone_is_a_static_circuit(style):
    # A correction on the way to being discarded is no feedback.
    program = detecting(pauli=1)
    circuit = build(PROBLEM, program, style)
    assert set(circuit.count_ops()) == {"cx", "barrier", "measure"} and circuit.num_qubits == 3
    assert [(register.name, len(register)) for register in circuit.cregs] == [("herald", 2)]
    assert_kept_runs(PROBLEM, program, circuit, clbits=-1)


def test_the_share_kept_has_its_closed_form():
    """Qubit 1 sees a flip in step 2, and qubit 2 an odd number of them in steps 1 to 4."""
    one, rest = (-np.expm1(-2 * FLIP * steps) / 2 for steps in (1, 3))
    passes = [1 - MISREAD, MISREAD]
    expected = sum(
        (one if a else 1 - one) * (rest if b else 1 - rest) * passes[a] * passes[a ^ b]
        for a in (0, 1)
        for b in (0, 1)
    )
    noisy = add_noise(PROBLEM, build(PROBLEM, detecting(), None))
    assert aer_channel(PROBLEM, noisy, 5)[0] == pytest.approx([expected, 0, 0, 0], abs=1e-12)


def test_a_reading_that_does_not_matter_is_not_made():
    plan = static_plan(lay_out(detecting(kept=(True, True))))
    (herald,) = (register for register in plan.registers if register.name == "herald")
    checked = [sum(bit in herald for bit in step.outcome) for step in plan.steps]
    assert (plan.herald, checked) == ((), [0, 0, 0, 1, 0])


def test_keeping_a_1_needs_a_store():
    program = detecting(kept=(False, True))
    assert static_plan(lay_out(program)) is None
    assert_kept_runs(PROBLEM, program, build(PROBLEM, program, "if_test"))
