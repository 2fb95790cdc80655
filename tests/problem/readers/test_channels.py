"""Channels from QuTiP, Qiskit and Aer keep their meaning, and rounded ones are repaired."""

import math

import numpy as np
import pytest
import qutip
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import PTM, Kraus, Operator, PauliLindbladMap, PauliList, SuperOp
from qiskit.quantum_info import random_quantum_channel as random_channel
from qiskit_aer import noise as aer

from qiskit_rlqec import Action, Noise, Problem, baselines
from qiskit_rlqec.problem.readers.channels import read_channel

try:
    from qiskit_ibm_runtime.results.noise_learner import PauliLindbladError
except ImportError:  # Where the oldest supported runtime keeps it.
    from qiskit_ibm_runtime.utils.noise_learner_result import PauliLindbladError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TERMS = [("IIX", 0.01), ("IZY", 0.02), ("IXX", 0.03), ("ZIY", 0.04), ("III", 0.5), ("XII", 0)]
LABELS, RATES = zip(*TERMS, strict=True)


def whole(noise):
    total = SuperOp(np.eye(4**noise.num_qubits))
    for channel in noise.step_channels:
        total = total.compose(channel.to_qiskit(), list(channel.qubits))
    return total.data


def information(channel, steps):
    problem = Problem(Noise.from_channel(channel), steps=steps)
    return baselines.idle(problem).evaluate().recoverable_information


@pytest.mark.parametrize("dims", [[2, 2], [4]])
def test_qutips_kraus_operators_are_in_qutips_order(dims):
    channel = Kraus(random_channel(4, rank=3, seed=0))
    swapped = [Operator(matrix).reverse_qargs().data for matrix in channel.data]
    operators = [qutip.Qobj(matrix, dims=[dims, dims]) for matrix in swapped]
    for form in (operators, qutip.kraus_to_super(operators), list(map(Operator, channel.data))):
        np.testing.assert_allclose(
            whole(Noise.from_channel(form)), SuperOp(channel).data, atol=1e-13
        )


def test_a_kraus_list_that_flips_the_first_factor_flips_qubit_0():
    one = qutip.qeye(2)
    flips = [0.99**0.5 * (one & one), 0.1 * (qutip.sigmax() & one)]
    assert information(flips, 10) == pytest.approx(0.98**10)


def test_a_unitary_is_a_channel():
    step = qutip.propagator(0.1 * qutip.sigmax(), 1.0)
    assert read_channel("channel", step).ptm[3, 3] == pytest.approx(math.cos(0.2), abs=1e-5)


@pytest.mark.parametrize("field", [1, 10])
def test_a_propagator_at_its_default_tolerances_is_repaired(field):
    step = qutip.propagator(field * qutip.sigmaz(), 1.0, [0.1 * qutip.destroy(2)])
    assert information(step, 5) == pytest.approx(math.exp(-0.05), abs=1e-4)
    assert Noise.from_channel(step).step_channels[0].to_qiskit().is_cptp(atol=1e-11, rtol=0)


@pytest.mark.parametrize("kept, kind", [(0.994987, complex), (0.99**0.5, np.complex64)])
def test_rounded_damping_is_repaired(kept, kind):
    matrices = [np.array([[1, 0], [0, kept]], kind), np.array([[0, 0.1], [0, 0]], kind)]
    for form in (Kraus(matrices), matrices, np.array(matrices)):
        assert information(form, 10) == pytest.approx(0.99**10, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("form", [SuperOp, PTM])
def test_a_repair_is_physical_and_moves_little(form, seed):
    exact = form(random_channel(4, rank=2, seed=seed))
    repaired = read_channel("channel", form(exact.data.round(6))).to_qiskit()
    assert repaired.is_cptp(atol=1e-10, rtol=0)
    np.testing.assert_allclose(repaired.data, SuperOp(exact).data, atol=1e-5)


def test_rounded_pauli_noise_stays_pauli_noise():
    matrices = [0.994987 * np.eye(4), *(0.070711 * p.to_matrix() for p in PauliList(["XY", "IZ"]))]
    assert Problem(Noise.from_channel(Kraus(matrices))).is_clifford


def test_a_large_violation_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"trace.* 0\.001\b"):
        Noise.from_channel(Kraus([0.999**0.5 * np.eye(2)]))
    with pytest.raises(ValueError, match=r"completely positive.* 0\.01\b"):
        Noise.from_channel(PTM(np.diag([1, 1, 1, 0.98])))


def test_a_repair_as_large_as_the_noise_gets_a_warning():
    with pytest.warns(UserWarning, match="5e-05.*Kraus operator missing"):
        Noise.from_channel(Kraus([(1 - 5e-5) ** 0.5 * np.eye(2)]))


@pytest.mark.parametrize(
    "model",
    [PauliLindbladMap.from_list(TERMS), PauliLindbladError(PauliList(LABELS), RATES)],
    ids=["qiskit", "runtime"],
)
def test_a_pauli_lindblad_model_equals_aers(model):
    expected = aer.PauliLindbladError(list(LABELS), RATES).to_quantumchannel().data
    np.testing.assert_allclose(whole(Noise.from_channel(model)), expected, atol=1e-14)
    np.testing.assert_allclose(read_channel("error", model).to_qiskit().data, expected, atol=1e-14)


def test_a_pauli_lindblad_error_follows_its_actions_qubits():
    action = Action(CZGate(), (2, 1), error=PauliLindbladMap.from_list([("IX", 0.01)]))
    assert action.error_channel.pauli_errors()[0].tolist() == [0, 1 << 2 * 2]


def test_a_sparse_model_may_be_wider_than_one_channel():
    terms = [("ZZ", [q, q + 1], 0.01) for q in range(7)]
    labels = ["I" * (6 - q) + "ZZ" + "I" * q for q in range(7)]
    for model in (
        PauliLindbladMap.from_sparse_list(terms, 8),
        aer.PauliLindbladError(labels, [0.01] * 7),
    ):
        assert information(model, 10) == pytest.approx(math.exp(-0.2))


@pytest.mark.parametrize(
    "channel, message",
    [
        (PauliLindbladMap.from_list([("X", -0.01)]), "rate of channel must not be negative"),
        (PauliLindbladMap.identity(127), "127, above the limit"),
        (aer.NoiseModel(), "Problem.from_noise_model"),
        (aer.ReadoutError(np.eye(2)), "readout_error="),
        ([qutip.qeye(2), qutip.qeye([2, 2])], "all of one size"),
        ([], "at least one"),
    ],
)
def test_what_is_not_a_channel_is_refused_with_the_way_in(channel, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Noise.from_channel(channel)
