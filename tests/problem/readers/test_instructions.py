"""Gates and circuits from QuTiP, IBM's runtime and other tools."""

import numpy as np
import pytest
import qutip
import stim
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Instruction, Measure, Reset
from qiskit.circuit.library import CXGate, UnitaryGate, XGate
from qiskit.quantum_info import Operator, SuperOp, random_unitary
from qiskit_ibm_runtime import circuit as ibm

from qiskit_rlqec import Action, Noise, Problem


@pytest.mark.parametrize(
    "gate, qubits, label",
    [
        (qutip.gates.cnot(), (2, 0), "CX 2→0"),
        (qutip.gates.cnot().permute([1, 0]), (2, 0), "CX 0→2"),
        (qutip.Qobj(qutip.gates.cnot().full()), (0, 1), "CX 0→1"),
        (qutip.gates.toffoli(), (2, 0, 1), "CCX 2,0,1"),
        (qutip.gates.rx(np.pi), 1, "X 1"),
        (qutip.Qobj(0.707107 * np.array([[1, 1], [1, -1]])), 1, "H 1"),
        (np.array([[0, 1], [1, 0]]), 0, "X 0"),
        (Operator(CXGate()), (2, 0), "CX 2→0"),
    ],
)
def test_a_matrix_that_is_a_standard_gate_becomes_it(gate, qubits, label):
    assert Action(gate, qubits).label == label


@pytest.mark.parametrize("seed", range(3))
def test_a_qutip_gate_acts_as_it_does_in_qutip(seed):
    gate = qutip.Qobj(random_unitary(4, seed=seed).data, dims=[[2, 2]] * 2)
    (stage,) = Action(gate, (2, 0)).stages
    ours = SuperOp(np.eye(64)).compose(stage.to_qiskit(), list(stage.qubits))
    expanded = qutip.expand_operator(gate, dims=[2] * 3, targets=[2, 0]).full()
    np.testing.assert_allclose(
        ours.data, SuperOp(Operator(expanded).reverse_qargs()).data, atol=1e-13
    )


def test_a_rounded_gate_is_repaired_and_a_wrong_one_refused():
    assert Action(UnitaryGate(0.707107 * np.array([[1, 1], [1, -1]])), 0).is_clifford
    with pytest.raises(ValueError, match=r"unitary.* 0\.02\b"):
        Action(qutip.Qobj(0.7 * np.array([[1, 1], [1, -1]])), 0)


@pytest.mark.skipif(not hasattr(ibm, "MeasureReset"), reason="this runtime has no MeasureReset")
def test_ibms_instructions_mean_what_their_plain_forms_do():
    by_hand, nested = QuantumCircuit(1, 1), QuantumCircuit(1, 1)
    by_hand.measure(0, 0)
    by_hand.reset(0)
    nested.append(ibm.MeasureReset("measure_reset_2"), [0], [0])
    for theirs, plain in [
        (ibm.MeasureReset(), by_hand),
        (nested, by_hand),
        (ibm.MidCircuitMeasure(), Measure()),
        (ibm.MidCircuitReset(), Reset()),
        (ibm.XSlowGate(), XGate()),
    ]:
        assert Action(theirs, 1).key == Action(plain, 1).key
    assert len(Problem(Noise(), [(Measure(), 1), (ibm.MeasureReset(), 1)]).actions) == 3


def test_a_box_is_its_content():
    circuit = QuantumCircuit(3, 1)
    with circuit.box():
        circuit.cx(2, 1)
        with circuit.box():
            circuit.measure(1, 0)
    assert Action(circuit, (3, 0, 2)).label == "CX 2→0; measure 0"


def test_a_stim_circuit_is_refused_with_a_way_in_that_works():
    circuit = stim.Circuit("CX 0 1\nDEPOLARIZE2(0.01) 0 1\nMR 1\nDETECTOR rec[-1]")
    for actions in (circuit, [circuit], [(circuit, (0, 1))]):
        with pytest.raises(TypeError, match=r"Stim Circuit.*without_noise\(\).to_qasm"):
            Problem(Noise(), actions)
    text = circuit.without_noise().to_qasm(open_qasm_version=2, skip_dets_and_obs=True)
    assert Action(QuantumCircuit.from_qasm_str(text), (0, 1)).label == "CX 0→1; measure 1; reset 1"


@pytest.mark.parametrize(
    "module, message",
    [("qutip_qip.circuit", "qutip-qip QubitCircuit.*compute_unitary"), ("other", "QubitCircuit$")],
)
def test_a_circuit_that_prints_as_nothing_is_still_named(module, message):
    kind = type("QubitCircuit", (), {"__module__": module, "__repr__": lambda self: ""})
    with pytest.raises(TypeError, match=message):
        Action(kind(), (0, 1))


@pytest.mark.parametrize("kind", [Gate, Instruction])
def test_a_gate_may_be_wrapped_to_any_depth(kind):
    wrapped = CXGate()
    for _ in range(1100):
        inner = QuantumCircuit(2, global_phase=0.001)
        inner.append(wrapped, [1, 0], copy=False)
        wrapped = Gate("w", 2, []) if kind is Gate else Instruction("w", 2, 0, [])
        wrapped.definition = inner
    ((gate, qubits),) = Action(wrapped, (3, 1)).operations
    assert qubits == (3, 1) and Operator(gate).equiv(CXGate())


def test_time_in_an_action_is_dropped_with_a_warning():
    waits, boxed = QuantumCircuit(1), QuantumCircuit(1)
    waits.h(0), waits.delay(3)
    with boxed.box(duration=3, unit="dt"):
        boxed.h(0)
    for circuit in (waits, boxed):
        with pytest.warns(UserWarning, match="duration="):
            assert Action(circuit, 0).label == "H 0"
