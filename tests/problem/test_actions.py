"""Actions, slots and readout: what the user wrote is what the engines get."""

import math

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, Measure, Parameter, Reset
from qiskit.circuit import library as gates
from qiskit.quantum_info import Clifford, DensityMatrix, Kraus, random_unitary
from qiskit.quantum_info import random_density_matrix as random_state
from qiskit.quantum_info import random_quantum_channel as random_channel

from qiskit_rlqec import Action, Noise, Problem, Slot

NOISE = Noise.bit_flip(0.01, num_qubits=3)


def evolved(state, channels):
    for channel in channels:
        state = state.evolve(channel.to_qiskit(), list(channel.qubits))
    return state.data


def operations(action):
    return [(gate.name, qubits) for gate, qubits in action.operations]


def nested_circuit():
    inner = QuantumCircuit(2, name="inner")
    inner.ry(0.3, 1)
    inner.cx(1, 0)
    outer = QuantumCircuit(3)
    outer.append(inner.to_instruction(), [2, 0])
    outer.barrier()
    outer.append(inner.to_gate(), [1, 2])
    outer.t(0)
    return outer


def wide_circuit():
    circuit = QuantumCircuit(4)
    for qubit in range(3):
        circuit.crx(0.2 + qubit, qubit, qubit + 1)
    return circuit


@pytest.mark.parametrize(
    "instruction, qubits",
    [
        (gates.CXGate(), (2, 0)),
        (gates.CXGate(ctrl_state=0), (0, 3)),
        (gates.CUGate(0.1, 0.2, 0.3, 0.4), (1, 0)),
        (gates.SGate().control(1, annotated=True), (3, 1)),
        (gates.UnitaryGate(random_unitary(8, seed=1)), (2, 0, 3)),
        (Clifford(gates.ECRGate()), (2, 1)),
        (nested_circuit(), (1, 3, 0)),
        (wide_circuit(), (3, 0, 2, 1)),
    ],
    ids=lambda value: getattr(value, "name", "")[:7],
)
def test_a_gate_acts_as_it_does_in_qiskit(instruction, qubits):
    state, reference = random_state(16, seed=0), QuantumCircuit(4)
    reference.append(instruction, qubits)
    ours = evolved(state, Action(instruction, qubits).stages)
    np.testing.assert_allclose(ours, state.evolve(reference).data, atol=1e-13)


def test_an_error_follows_the_order_of_the_actions_qubits():
    channel, state = random_channel(4, seed=2), random_state(8, seed=3)
    error = Action(gates.CZGate(), (2, 0), error=channel).error_channel
    np.testing.assert_allclose(evolved(state, [error]), state.evolve(channel, [2, 0]).data)


def test_tensor_factor_0_of_a_qutip_error_is_the_actions_first_qubit():
    flip = qutip.to_super(qutip.tensor(qutip.sigmax(), qutip.qeye(2)))
    error = Action(gates.CZGate(), (2, 0), error=flip).error_channel
    after = evolved(DensityMatrix.from_label("000"), [error])
    np.testing.assert_allclose(after, DensityMatrix.from_label("100").data, atol=1e-15)


@pytest.mark.parametrize("name", ["measure", "reset", "id", "barrier", "delay", "x"])
def test_a_users_circuit_is_not_mistaken_for_its_namesake(name):
    circuit = QuantumCircuit(1, name=name)
    circuit.h(0)
    plus = DensityMatrix.from_label("+").data
    for instruction in (circuit.to_gate(), circuit.to_instruction()):
        after = evolved(DensityMatrix.from_label("0"), Action(instruction, 0).stages)
        np.testing.assert_allclose(after, plus, atol=1e-15)


def test_a_devices_own_measurement_is_a_measurement():
    assert operations(Action(Instruction("measure_2", 1, 1, []), 2)) == [("measure", (2,))]


def test_an_action_does_not_change_with_what_it_was_made_from():
    circuit, matrix = QuantumCircuit(1), np.array([[0, 1], [1, 0]], dtype=complex)
    circuit.rx(0.5, 0)
    first, second = Action(circuit, 0), Action(gates.UnitaryGate(matrix), 0)
    circuit.h(0)
    matrix[:] = np.eye(2)
    assert operations(first) == [("rx", (0,))]
    assert second.operations[0].instruction.to_matrix()[0, 1] == 1


def test_a_bound_parameter_is_a_number():
    circuit = QuantumCircuit(1)
    circuit.rz(2 * Parameter("a"), 0)
    assert Action(circuit.assign_parameters([0.25]), 1).label == "RZ(0.5) 1"


def test_labels():
    custom = gates.UnitaryGate(random_unitary(4, seed=0), label="mixer")
    actions = [
        Action(gates.CXGate(), (2, 0)),
        Action(Reset(), np.int64(1)),
        Action(custom, np.array([1, 0])),
        Action(gates.HGate(), [0], label="turn"),
        Action(gates.IGate(), 2, error=random_channel(2, seed=0)),
    ]
    labels = ["CX 2→0", "reset 1", "mixer 1,0", "turn", "noisy idle 2"]
    assert [action.label for action in actions] == labels


def test_idling_comes_first_and_a_repeated_action_counts_once():
    flip = Kraus([np.sqrt(0.9) * np.eye(2), np.sqrt(0.1) * gates.XGate().to_matrix()])
    listed = [(gates.HGate(), 0), (gates.IGate(), 1), (gates.HGate(), (0,)), (gates.HGate(), 1)]
    problem = Problem(NOISE, [*listed, Action(gates.HGate(), 0, error=flip, label="noisy")])
    assert [action.label for action in problem.actions] == ["idle", "H 0", "H 1", "noisy"]


def test_outcome_bits_and_readout_errors_follow_the_order_of_measurement():
    circuit = QuantumCircuit(2, 2)
    circuit.measure(1, 1)
    circuit.measure(0, 0)
    problem = Problem(NOISE, [(circuit, (0, 2))], readout_error={2: (0.1, 0.2), 0: 0.03})
    assert problem.actions[1].measured_qubits == (2, 0)
    # Truly 1 on qubit 2, which is bit 0, and 0 on qubit 0.
    expected = [0.2 * 0.97, 0.8 * 0.97, 0.2 * 0.03, 0.8 * 0.03]
    assert problem.confusion(1)[0b01] == pytest.approx(expected)


@pytest.mark.parametrize(
    "given, table",
    [
        (0.1, [[0.1, 0.1]] * 3),
        ([0.1, (0.2, 0.3), 0], [[0.1, 0.1], [0.2, 0.3], [0, 0]]),
        ({1: (0.2, 0.3)}, [[0, 0], [0.2, 0.3], [0, 0]]),
    ],
)
def test_the_forms_of_readout_error(given, table):
    assert Problem(NOISE, readout_error=given).readout_error.tolist() == table


def test_slots_have_their_own_actions_duration_and_noise():
    cx, measure = (gates.CXGate(), (0, 1)), (Measure(), 2)
    slots = [Slot([cx]), Slot([measure, cx], duration=3), Slot([measure], duration=20), Slot()]
    problem = Problem(NOISE, slots=slots, dt=0.5, steps=6)
    assert problem.allowed.astype(int).tolist() == [[1, 1, 0], [1, 1, 1], [1, 0, 1], [1, 0, 0]]
    assert [slot.adaptive for slot in problem.slots] == [True, True, False, True]
    assert problem.duration == 0.5 + 3 + 20 + 0.5 + 0.5 + 3
    kept = [channels[0].ptm[3, 3] for channels in problem.slot_noise]
    assert kept == pytest.approx([math.exp(-0.02 * t) for t in (0.5, 3, 20, 0.5)])


def test_a_bare_noise_takes_its_size_from_the_actions():
    assert Problem(Noise(), [(gates.CXGate(), (0, 2))]).num_qubits == 3
    assert Problem(Noise(), data_qubit=4).num_qubits == 5


@pytest.mark.parametrize(
    "noise, action, expected",
    [
        (Noise.depolarizing(0.1, num_qubits=2), Action(gates.ECRGate(), (0, 1)), True),
        (Noise(), Action(gates.RZGate(math.pi / 2), 0), True),
        (Noise(), Action(gates.RZGate(1e-5), 0), False),
        (Noise(), Action(gates.TGate(), 0), False),
        (Noise(), Action(gates.HGate(), 0, error=random_channel(2, seed=0)), False),
        (Noise.amplitude_damping([1e-9]), Action(gates.HGate(), 0), False),
        (Noise(H=1e-9 * qutip.sigmaz()), Action(gates.HGate(), 0), False),
    ],
)
def test_which_problems_are_clifford(noise, action, expected):
    assert Problem(noise, [action]).is_clifford == expected
