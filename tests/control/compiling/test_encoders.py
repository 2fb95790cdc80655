from itertools import pairwise

import pytest
import stim
from qiskit.circuit.library import CXGate, CZGate, ECRGate, HGate, SGate, SXGate
from qiskit.quantum_info import Pauli, PauliList, random_clifford
from textbook_codes import FIVE, STEANE, SURFACE, stim_circuit

from qiskit_rlqec import Noise, Problem, Slot, scenarios
from qiskit_rlqec.control.beam import BeamSearch
from qiskit_rlqec.control.compiling.encoders import encoder_for
from qiskit_rlqec.control.controller import idle_controller
from qiskit_rlqec.control.scoring.exact import lifetime_gain, recoverable_information
from qiskit_rlqec.problem import paulis


def line(count, two, singles, data_qubit=0):
    actions = [(two, pair) for pair in pairwise(range(count))]
    actions += [(gate, (qubit,)) for gate in singles for qubit in range(count)]
    return Problem(Noise.depolarizing(1e-4, num_qubits=count), actions, data_qubit=data_qubit)


def checked(problem, labels):
    """The number of two-qubit gates in the encoder, once Stim has confirmed what it does."""
    encoder, count = encoder_for(problem, labels), problem.num_qubits
    simulator = stim.TableauSimulator()
    simulator.h(count)
    simulator.cx(count, problem.data_qubit)
    simulator.do(stim_circuit(problem, encoder.circuit))
    for letter, qubit in paulis.unpack(encoder.correction):
        simulator.do(stim.PauliString("I" * qubit + letter))
    for label in labels:
        string = stim.PauliString("-" * ("-" in label) + label.lstrip("+-")[::-1])
        assert simulator.peek_observable_expectation(string) == 1
    assert all(simulator.peek_z(qubit) == 1 for qubit in range(len(string), count))
    return sum(len(problem.actions[k].qubits) == 2 for k in encoder.circuit)


def random_code(count, seed):
    return random_clifford(count, seed=seed).to_labels(mode="S")[1:]


@pytest.mark.parametrize(("labels", "most"), [(FIVE, 6), (STEANE, 9), (SURFACE, 9)])
def test_textbook_codes_take_few_two_qubit_gates(labels, most):
    assert checked(scenarios.circuit_noise(len(labels[0]) + 1), labels) <= most


def test_the_encoder_leaves_few_chances_for_a_fatal_error():
    # A search that counts only gates gains under 5 here.
    problem = scenarios.circuit_noise(5, gate_error=0, steps=200)
    controllers = encoder_for(problem, FIVE).then_idle(problem), idle_controller(problem)
    assert lifetime_gain(*(recoverable_information(problem, c) for c in controllers)) > 8


@pytest.mark.parametrize("seed", range(6))
def test_random_signed_codes_on_a_line_with_the_data_anywhere(seed):
    gates = [(CZGate(), (HGate(), SGate())), (ECRGate(), (SXGate(), SGate()))][seed % 2]
    checked(line(6, *gates, data_qubit=seed), random_code(3 + seed // 2, seed))


def test_elimination_takes_over_when_the_beam_finds_nothing(monkeypatch):
    monkeypatch.setattr(BeamSearch, "step", lambda _: False)
    checked(line(12, CXGate(), (HGate(), SGate()), data_qubit=5), random_code(12, 0))


def test_gates_that_are_not_all_cliffords_and_wait_for_their_slots():
    checked(scenarios.decay(), ["IIZZ", "-ZZII", "XXXX"])
    checked(scenarios.bit_flip("chain"), ["-ZZI", "IZZ", "-ZIZ"])
    slots = [Slot([(CXGate(), (0, qubit)), (HGate(), (qubit,))]) for qubit in (1, 2, 3)]
    problem = Problem(Noise.bit_flip([1e-3] * 4), slots=slots)
    checked(problem, ["XIII", "IZZI", "IIZZ"])
    circuit = encoder_for(problem, PauliList(["XIII", "IZZI", "IIZZ"])).circuit
    assert all(problem.allowed[step % 3, action] for step, action in enumerate(circuit))


@pytest.mark.parametrize(
    ("stabilizers", "error", "words"),
    [
        (["XXI", "IZZ"], ValueError, r"stabilizers\[0\] \(XXI\) and .* do not commute"),
        (["XXI", "ZZI", "YYI"], ValueError, r"stabilizers\[2\] .* no state"),
        (["ZZI"], ValueError, "leave 2"),
        (["ZZ", "XX"], ValueError, "leave 0"),
        (["ZZI", "ZZ"], ValueError, "on 2 qubits"),
        (["ZZZZZ"], ValueError, "the problem has 4"),
        ([Pauli("iZZ")], ValueError, "Hermitian"),
        (["zz"], ValueError, "label of I, X, Y and Z"),
        (["I"], ValueError, "other than the identity"),
        ([], ValueError, "at least 1"),
        ("ZZ", TypeError, "must be a list"),
        ([3], TypeError, "Qiskit Pauli"),
        (["XXI", "IXX"], ValueError, "no encoder was found"),
    ],
)
def test_bad_stabilizers_are_refused_with_the_cause(stabilizers, error, words):
    with pytest.raises(error, match=words):
        encoder_for(scenarios.bit_flip(), stabilizers)


def test_qubits_with_no_link_are_named():
    problem = Problem(Noise.bit_flip([1e-3] * 3), [(CXGate(), (0, 1))])
    with pytest.raises(ValueError, match=r"do not link the qubits \[0, 1, 2\]"):
        encoder_for(problem, ["ZZI", "IZZ"])
