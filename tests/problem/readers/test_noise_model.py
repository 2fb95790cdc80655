"""``Problem.from_noise_model`` against Aer running the same model."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import CXGate, HGate, RXGate, UnitaryGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Kraus, Operator, random_unitary
from qiskit.quantum_info import random_density_matrix as random_state
from qiskit.quantum_info import random_quantum_channel as random_channel
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError, depolarizing_error, pauli_error

from qiskit_rlqec import Action, Problem, baselines
from qiskit_rlqec.problem.actions import Collapse

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RESET = Kraus([np.array([[1, 0], [0, 0]]), np.array([[0, 1], [0, 0]])])
FLIP = pauli_error([("X", 0.1), ("I", 0.9)])
MATRIX = [[0.95, 0.05], [0.2, 0.8]]


def idling():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 1), "id")
    return model


def circuit(qubits, build):
    result = QuantumCircuit(qubits, 1)
    build(result)
    return result


@pytest.mark.parametrize("seed", range(3))
def test_a_run_with_asymmetric_errors_equals_aers(seed):
    rng, model = np.random.default_rng(seed), NoiseModel()

    def error(count):
        channel = Kraus(random_channel(2**count, rank=2, seed=rng))
        return QuantumError([(channel, 0.2), (Operator(np.eye(2**count)), 0.8)])

    for name, count in [("id", 1), ("h", 1), ("rx", 1), ("reset", 1), ("cx", 2), ("mixer", 2)]:
        model.add_all_qubit_quantum_error(error(count), name)
    model.add_quantum_error(error(1), "id", [1], warnings=False)
    model.add_quantum_error(error(2), "cx", [2, 0], warnings=False)
    several = circuit(3, lambda c: (c.h(2), c.reset(2), c.cx(0, 1), c.rx(0.4, 1), c.cx(1, 2)))
    listed = [
        (HGate(), [0]),
        (CXGate(), [2, 0]),
        (CXGate(), [0, 2]),
        (RXGate(0.3, label="quiet"), [1]),
        (UnitaryGate(random_unitary(4, seed=seed), label="mixer"), [1, 0]),
        (Reset(), [2]),
        (several, [2, 0, 1]),
    ]
    problem, state = Problem.from_noise_model(model, listed), random_state(8, seed=seed)
    run = QuantumCircuit(3, 1)
    run.set_density_matrix(state)
    for (instruction, qubits), action in zip(listed, problem.actions[1:], strict=True):
        run.compose(instruction, qubits, inplace=True)
        run.id(range(3))
        for stage in filter(None, [*action.stages, action.error_channel, *problem.slot_noise[0]]):
            if isinstance(stage, Collapse):
                state = state.evolve(RESET, [stage.qubit])
            else:
                state = state.evolve(stage.to_qiskit(), list(stage.qubits))
    run.save_density_matrix()
    result = AerSimulator(method="density_matrix", noise_model=model).run(run, shots=1).result()
    np.testing.assert_allclose(state.data, result.data()["density_matrix"].data, atol=1e-10)


@pytest.mark.parametrize("prepared", [0, 1])
def test_readout_counts_the_error_before_a_measurement_as_aer_does(prepared):
    model, shots = idling(), 20_000
    model.add_readout_error(ReadoutError(MATRIX), [1])
    model.add_all_qubit_quantum_error(FLIP, "measure")
    with pytest.warns(UserWarning, match="error on 'measure' comes before"):
        problem = Problem.from_noise_model(model, [(Measure(), 1)])
    run = circuit(2, lambda c: (c.rx(np.pi * prepared, 1), c.measure(1, 0)))
    counts = AerSimulator(noise_model=model).run(run, shots=shots, seed_simulator=0).result()
    wrong = counts.get_counts()[str(1 - prepared)] / shots
    assert problem.readout_error[1, prepared] == pytest.approx(wrong, abs=0.012)


def test_a_flip_before_measure_and_reset_is_just_a_readout_error():
    model = idling()
    model.add_all_qubit_quantum_error(FLIP, "measure")
    both = circuit(1, lambda c: (c.measure(0, 0), c.reset(0)))
    problem = Problem.from_noise_model(model, [(both, 1)])
    np.testing.assert_allclose(problem.readout_error, [[0, 0], [0.1, 0.1]])
    assert problem.actions[1].error_channel.is_identity


def test_a_pauli_model_gives_a_clifford_problem_with_the_closed_form():
    model = idling()
    model.add_all_qubit_quantum_error(depolarizing_error(0.02, 1), "h")
    model.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), "cx")
    bell = circuit(2, lambda c: (c.h(0), c.cx(0, 1), c.h(1)))
    problem = Problem.from_noise_model(model, [(bell, (0, 1))], steps=10, data_qubit=2)
    assert problem.is_clifford and problem.num_qubits == 3
    assert baselines.idle(problem).evaluate().recoverable_information == pytest.approx(0.99**10)


def test_an_actions_own_error_is_kept():
    model = idling()
    model.add_all_qubit_quantum_error(FLIP, "h")
    action = Problem.from_noise_model(model, [Action(HGate(), 0, error=FLIP, label="a")]).actions[1]
    assert (action.label, action.error_channel.ptm[3, 3]) == ("a", pytest.approx(0.8**2))


def test_qubits_picks_a_part_of_a_devices_model():
    backend = GenericBackendV2(5, coupling_map=[[3, 4]], seed=1)
    with pytest.warns(UserWarning, match="'delay'.*'sx'.*H 0 got no error"):
        problem = Problem.from_noise_model(
            NoiseModel.from_backend(backend), [(CXGate(), (1, 0)), (HGate(), 0)], qubits=[4, 3]
        )
    assert problem.actions[1].error_channel.qubits == (1, 0)
    expected = [backend.target["measure"][(qubit,)].error for qubit in (4, 3)]
    np.testing.assert_allclose(problem.readout_error[:, 0], expected)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda m: m.reset(), "no error on 'id'"),
        (lambda m: m.add_all_qubit_quantum_error(FLIP, "delay"), "errors on 'delay' are left out"),
        (lambda m: m.add_quantum_error(FLIP.tensor(FLIP), "cx", [1, 0]), "'cx'.*got no error"),
        (lambda m: m.add_quantum_error(FLIP, "h", [4]), "its qubits 4"),
        (
            lambda m: m.add_readout_error(ReadoutError(np.kron(MATRIX, MATRIX)), [0, 1]),
            r"joint readout error on qubits \(0, 1\)",
        ),
        (
            lambda m: m.add_all_qubit_quantum_error(FLIP, "h"),
            "'along x', errors before the measure",
        ),
    ],
)
def test_what_is_not_carried_over_is_named(change, message):
    model = idling()
    change(model)
    along_x = Action(circuit(1, lambda c: (c.h(0), c.measure(0, 0))), 1, label="along x")
    with pytest.warns(UserWarning, match=message):
        Problem.from_noise_model(model, [(CXGate(), (0, 1)), along_x])


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="noise_model must be.*from_backend"):
        Problem.from_noise_model(GenericBackendV2(2))
    with pytest.raises(ValueError, match="qubit 4 is out of range"):
        Problem.from_noise_model(idling(), [(CXGate(), (3, 4))], qubits=[3, 4])
