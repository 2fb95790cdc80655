"""Noise against QuTiP's solver, Qiskit's own evolution and closed forms."""

import math

import numpy as np
import pytest
import qutip
from qiskit.quantum_info import PTM, Chi, Choi, DensityMatrix, Kraus, Pauli, Stinespring, SuperOp
from qiskit.quantum_info import random_density_matrix as random_state
from qiskit.quantum_info import random_quantum_channel as random_channel
from qiskit_aer.noise import thermal_relaxation_error
from random_problems import on

from qiskit_rlqec import Noise, Problem
from qiskit_rlqec.problem.channels import Channel

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()


def step(noise, state, dt=1.0):
    """A Qiskit state after the channels that the engines are given."""
    for channel in Problem(noise, dt=dt).slot_noise[0]:
        state = state.evolve(channel.to_qiskit(), list(channel.qubits))
    return state


def to_qutip(state):
    # Qiskit's own reversal, so that the package's conversion is not its own reference.
    return qutip.Qobj(state.reverse_qargs().data, dims=[[2] * state.num_qubits] * 2)


def solved(H, c_ops, state, dt):
    options = {"atol": 1e-13, "rtol": 1e-12, "nsteps": 100_000}
    return qutip.mesolve(H, to_qutip(state), [0, dt], c_ops, options=options).final_state.full()


def random_operator(rng, qubits, count):
    side = 2 ** len(qubits)
    matrix = rng.normal(size=(side, side)) + 1j * rng.normal(size=(side, side))
    return on(qutip.Qobj(0.2 * matrix, dims=[[2] * len(qubits)] * 2), list(map(int, qubits)), count)


def bloch(noise, qubit, dt):
    """The (4, 4) Pauli transfer matrix on one qubit of independent noise."""
    found = [c.ptm for c in Problem(noise, dt=dt).slot_noise[0] if c.qubits == (qubit,)]
    return found[0] if found else np.eye(4)


@pytest.mark.parametrize("seed", range(8))
def test_a_step_of_complex_asymmetric_noise_matches_mesolve(seed):
    rng = np.random.default_rng(seed)
    c_ops, parts = (
        [random_operator(rng, rng.permutation(3)[: rng.integers(1, 3)], 3) for _ in range(count)]
        for count in (3, 2)
    )
    H = sum(part + part.dag() for part in parts)
    state = random_state(8, seed=seed)
    ours = to_qutip(step(Noise(c_ops, H), state, 0.6)).full()
    np.testing.assert_allclose(ours, solved(H, c_ops, state, 0.6), atol=1e-10)


@pytest.mark.parametrize(
    "c_ops, H",
    [
        ([0.4 * (X & X & qutip.qeye(2)), 0.3 * on(Z, 1, 3), 0.2 * on(Y, 2, 3)], 0 * on(Z, 0, 3)),
        ([0.3 * on(Z, 0, 3) + 0.2j * on(Z, 1, 3)], 0.5 * on(Z, 1, 3) * on(Z, 2, 3)),
        # Z is both a Pauli and diagonal, but X and ZZ do not commute.
        ([0.4 * on(X, 1, 3), 0.3 * on(Z, 2, 3)], 0.5 * on(Z, 1, 3) * on(Z, 2, 3)),
        # The identity in a jump operator acts as a Hamiltonian.
        ([0.4 * on(X + 1j, 0, 3), 0.3 * (Z & Z & Z)], 3.0 + on(Z, 2, 3)),
    ],
    ids=["paulis", "diagonal", "mixed", "shifted"],
)
def test_splitting_overlapping_terms_is_exact(c_ops, H):
    state = random_state(8, seed=1)
    ours = to_qutip(step(Noise(c_ops, H), state)).full()
    np.testing.assert_allclose(ours, solved(H, c_ops, state, 1.0), atol=1e-10)


def test_tensor_factor_k_is_qubit_k():
    decay = qutip.tensor(qutip.destroy(2), qutip.qeye(2), qutip.qeye(2))
    after = step(Noise([decay]), DensityMatrix.from_label("111"))
    assert [after.probabilities([q])[1] for q in range(3)] == pytest.approx([math.exp(-1), 1, 1])


@pytest.mark.parametrize("form", [qutip.to_super, qutip.to_choi, qutip.to_chi])
def test_a_qutip_superoperator_keeps_its_qubit_order(form):
    rng = np.random.default_rng(3)
    c_ops = [random_operator(rng, (2, 0), 3), random_operator(rng, (1,), 3)]
    H = 0.3 * on(Y, 0, 3) * on(X, 1, 3)
    noise = Noise.from_channel(form(qutip.liouvillian(H, c_ops).to("dense").expm()))
    state = random_state(8, seed=2)
    ours = to_qutip(step(noise, state)).full()
    np.testing.assert_allclose(ours, solved(H, c_ops, state, 1.0), atol=1e-10)


@pytest.mark.parametrize("form", [Kraus, SuperOp, Choi, Chi, PTM, Stinespring])
def test_a_qiskit_channel_keeps_its_qubit_order(form):
    channel = SuperOp(np.eye(64)).compose(random_channel(4, seed=4), [2, 0])
    channel = channel.compose(random_channel(2, seed=5), [1])
    noise, state = Noise.from_channel(form(channel)), random_state(8, seed=6)
    np.testing.assert_allclose(step(noise, state).data, state.evolve(channel).data, atol=1e-12)
    assert sorted(factor.qubits for factor in noise.step_channels) == [(0, 2), (1,)]


def test_added_channels_act_from_left_to_right():
    first, second = random_channel(2, seed=1), random_channel(2, seed=2)
    noise, state = Noise.from_channel(first) + Noise.from_channel(second), random_state(2, seed=0)
    np.testing.assert_allclose(step(noise, state).data, state.evolve(first).evolve(second).data)


@pytest.mark.parametrize(
    "helper, decay_rates",
    [
        (Noise.bit_flip, [0, 0, 2, 2]),
        (Noise.phase_flip, [0, 2, 2, 0]),
        (Noise.depolarizing, [0, 4 / 3, 4 / 3, 4 / 3]),
        (Noise.amplitude_damping, [0, 0.5, 0.5, 1]),
    ],
)
def test_helpers_match_their_closed_forms(helper, decay_rates):
    rates, dt = [0.1, 0.0, 0.7], 0.9
    for qubit, rate in enumerate(rates):
        expected = np.diag(np.exp(-rate * dt * np.array(decay_rates)))
        if helper == Noise.amplitude_damping:
            expected[3, 0] = 1 - math.exp(-rate * dt)
        np.testing.assert_allclose(bloch(helper(rates), qubit, dt), expected, atol=1e-14)


@pytest.mark.parametrize("t1, t2", [(3.0, 1.0), (3.0, 6.0), (3.0, 4.5), (math.inf, 2.0)])
def test_thermal_relaxation_matches_aer(t1, t2):
    noise = Noise.thermal_relaxation([1.0, t1], [1.0, t2])
    expected = PTM(SuperOp(thermal_relaxation_error(t1, t2, 0.8))).data.real
    np.testing.assert_allclose(bloch(noise, 1, 0.8), expected, atol=1e-12)


def test_a_sum_of_helpers_matches_mesolve_on_operators_written_out():
    H = 0.4 * (Z & Y)
    noise = Noise.amplitude_damping([0.2, 0]) + Noise.bit_flip(0.1, num_qubits=2) + Noise(H=H)
    c_ops = [0.2**0.5 * on(qutip.destroy(2), 0, 2), *(0.1**0.5 * on(X, q, 2) for q in (0, 1))]
    state = random_state(4, seed=7)
    expected = solved(H, c_ops, state, 1.0)
    np.testing.assert_allclose(to_qutip(step(noise, state)).full(), expected, atol=1e-10)
    np.testing.assert_allclose(solved(noise.H, noise.c_ops, state, 1.0), expected, atol=1e-10)


def test_correlated_dephasing_damps_each_coherence_by_its_net_moment():
    moments, t_single, dt = np.array([2.0, -3.0, 5.0]), 40.0, 1.5
    after = step(Noise.correlated_dephasing(moments, t_single), DensityMatrix.from_label("+++"), dt)
    field = (1 - 2 * (np.arange(8)[:, None] >> np.arange(3) & 1)) @ moments / moments[0]
    expected = np.exp(-dt * (field[:, None] - field) ** 2 / (2 * t_single)) / 8
    np.testing.assert_allclose(after.data, expected, atol=1e-14)


@pytest.mark.parametrize("unit", [1e-6, 1e-12, 1e9, 1e30])
def test_the_unit_of_time_does_not_matter(unit):
    def state_after(scale):
        noise = Noise.thermal_relaxation([90 * scale, 300 * scale], 40 * scale)
        noise += Noise.correlated_dephasing((1, 4), 500 * scale)
        noise += Noise(H=0.05 / scale * (Z & X).to("dense"))
        return step(noise, random_state(4, seed=0), 2 * scale).data

    np.testing.assert_allclose(state_after(unit), state_after(1.0), atol=1e-13)


@pytest.mark.parametrize("rate", [1e-10, 1e-6, 1e-1])
def test_small_rates_keep_their_relative_precision(rate):
    ((channel,),) = Problem(Noise.bit_flip([rate])).slot_noise
    assert channel.pauli_errors()[1][1] == pytest.approx(-math.expm1(-2 * rate) / 2, rel=1e-5)


def test_the_twirl_names_errors_on_the_right_qubits():
    kraus = Kraus([p**0.5 * Pauli(s).to_matrix() for s, p in [("II", 0.7), ("ZX", 0.3)]])
    errors, chances = Channel.from_qiskit(kraus, (2, 0)).pauli_errors()
    assert errors.tolist() == [0, 1 * 4**2 + 3]
    assert chances == pytest.approx([0.7, 0.3])


@pytest.mark.parametrize("seed", range(6))
def test_the_check_of_a_stored_channel_agrees_with_qiskit(seed):
    ptm = Channel.from_qiskit(random_channel(4, rank=3, seed=seed), (0, 1)).ptm
    Channel((0, 1), ptm).check_physical("channel")
    # Followed by a transpose of one qubit: positive on product states, but not completely.
    flipped = np.kron(np.eye(4), np.diag([1, 1, -1, 1])) @ ptm
    assert not PTM(flipped).is_cp()
    with pytest.raises(ValueError, match="completely positive"):
        Channel((0, 1), flipped).check_physical("channel")


def test_noise_that_does_nothing_has_no_channels():
    identity = qutip.qeye([2, 2])
    for noise in [
        Noise(num_qubits=2),
        Noise([0 * identity, identity], 5 * identity),
        Noise.from_channel(qutip.to_super(identity)),
        Noise.thermal_relaxation(math.inf, math.inf, num_qubits=2),
    ]:
        assert (noise.num_qubits, Problem(noise).slot_noise) == (2, ((),))


def test_numpy_numbers_and_generators_are_accepted():
    expected = bloch(Noise.bit_flip([0.25, 0.25]), 1, 1.0)
    for noise in [
        Noise.bit_flip(np.array(0.25), num_qubits=np.int64(2)),
        Noise.bit_flip(np.full(2, 0.25, dtype=np.float32)),
        Noise(0.5 * on(X, q, 2) for q in range(2)),
    ]:
        np.testing.assert_allclose(bloch(noise, 1, 1.0), expected)
