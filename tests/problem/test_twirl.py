"""``Noise.twirled`` against the average over all Pauli frames."""

import numpy as np
import pytest
import qutip
from qiskit.quantum_info import PTM, SuperOp

from qiskit_rlqec import Noise, Problem
from qiskit_rlqec.simulation.dense.operators import noise_factors

ONE = [qutip.qeye(2), qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
FRAMES = [qutip.to_super(a & b) for a in ONE for b in ONE]

# From QuTiP's order of the qubits to Qiskit's.
SWAP = qutip.to_super(qutip.gates.swap()).full()


def averaged(superoperator):
    return sum(frame * superoperator * frame for frame in FRAMES) / len(FRAMES)


def step_matrix(noise):
    problem, total = Problem(noise), np.eye(16)
    assert problem.is_clifford
    for factor in noise_factors(problem.slot_noise[0], 2):
        total = factor @ total
    return total


def transfer_matrix(superoperator):
    return PTM(SuperOp(SWAP @ superoperator.full() @ SWAP)).data.real


def test_collapse_operators_become_the_twirl_of_their_generator():
    rng = np.random.default_rng(0)
    c_ops = [
        qutip.Qobj(0.05 * rng.normal(size=(4, 4, 2)) @ [1, 1j], dims=[[2, 2]] * 2) for _ in range(2)
    ]
    expected = averaged(qutip.liouvillian(None, c_ops)).expm()
    assert step_matrix(Noise(c_ops).twirled()) == pytest.approx(transfer_matrix(expected))


def test_for_t1_and_t2_that_is_the_twirl_of_the_channel():
    noise = Noise.thermal_relaxation([20, 30], [25, 10])
    expected = averaged(qutip.liouvillian(None, noise.c_ops).expm())
    assert step_matrix(noise.twirled()) == pytest.approx(transfer_matrix(expected))


def test_a_hamiltonian_needs_a_duration():
    noise = Noise.amplitude_damping([0.1, 0.2]) + Noise(H=0.3 * (ONE[3] & ONE[1]))
    step = qutip.liouvillian(noise.H, noise.c_ops).expm()
    for twirl in (noise.twirled(dt=1), Noise.from_channel(step).twirled()):
        assert step_matrix(twirl) == pytest.approx(transfer_matrix(averaged(step)))
    with pytest.warns(UserWarning, match="Hamiltonian has no rate"):
        noise.twirled()
    with pytest.warns(UserWarning, match="slow noise has no Pauli twirl"):
        assert Noise.telegraph([0.1], 0.01).twirled().hidden


def test_the_refusal_of_seven_qubits_names_the_way_out():
    noise = Noise.thermal_relaxation(1e5, 1e5, num_qubits=7)
    with pytest.raises(ValueError, match=r"noise\.twirled\(\)"):
        Problem(noise)
    assert Problem(noise.twirled()).is_clifford
