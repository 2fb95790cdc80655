"""Every constant form that mesolve takes, against mesolve."""

import tracemalloc

import numpy as np
import pytest
import qutip
from qiskit.quantum_info import random_density_matrix
from random_problems import on

from qiskit_rlqec import Noise, Problem

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
DECAY, OTHER = 0.4 * on(qutip.destroy(2), 0, 2), 0.3 * (Y & Z) + 0.2j * on(X, 1, 2)
FIELD, COUPLING = 0.7 * on(Y, 0, 2), 0.5 * (Z & X)
dissipator = qutip.lindblad_dissipator


def flat(operator):
    return qutip.Qobj(operator.full())


def assert_matches_mesolve(c_ops, H, dims):
    problem = Problem(Noise(c_ops=c_ops, H=H), dt=0.8)
    state = random_density_matrix(2**problem.num_qubits, seed=1)
    start = qutip.Qobj(state.reverse_qargs().data, dims=[dims, dims])
    for channel in problem.slot_noise[0]:
        state = state.evolve(channel.to_qiskit(), list(channel.qubits))
    solved = qutip.mesolve(H, start, [0, 0.8], c_ops, options={"atol": 1e-13, "rtol": 1e-12})
    np.testing.assert_allclose(state.reverse_qargs().data, solved.final_state.full(), atol=1e-10)


FORMS = {
    "dissipators": ([dissipator(DECAY), OTHER], FIELD),
    "a bare dissipator": (dissipator(OTHER), FIELD),
    "a Liouvillian": ([], qutip.liouvillian(FIELD + COUPLING, [DECAY, OTHER])),
    "a Liouvillian and c_ops": ([DECAY], qutip.liouvillian(COUPLING)),
    "cross terms": ([dissipator(a, b) for a in (DECAY, OTHER) for b in (DECAY, OTHER)], FIELD),
    "a list of terms": ([DECAY], [FIELD, COUPLING]),
    "coefficients": ([[DECAY, 0.5j]], [FIELD, [COUPLING, -2.0]]),
    "terms that sum to a Hermitian": ([], [DECAY, DECAY.dag()]),
    "QobjEvo": ([qutip.QobjEvo(DECAY)], qutip.QobjEvo([FIELD, [COUPLING, 2.0]])),
    "a bare QobjEvo": (qutip.QobjEvo(DECAY), qutip.QobjEvo(qutip.liouvillian(FIELD))),
    "other storage": ((DECAY.to("dia"), OTHER.to("dense")), FIELD.to("dia")),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_means_what_it_does_in_mesolve(form):
    assert_matches_mesolve(*FORMS[form], [2, 2])


def test_matrices_from_kron_are_in_qutips_order():
    assert_matches_mesolve([flat(DECAY), dissipator(flat(OTHER))], flat(FIELD + COUPLING), [4])


@pytest.mark.parametrize("seed", range(4))
def test_a_random_liouvillian_matches_mesolve(seed):
    rng = np.random.default_rng(seed)

    def operator():
        matrix = 0.2 * (rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4)))
        return on(qutip.Qobj(matrix, dims=[[2, 2]] * 2), rng.permutation(3)[:2].tolist(), 3)

    part = operator()
    H = qutip.liouvillian(part + part.dag(), [operator(), operator()])
    assert_matches_mesolve([], H, [2, 2, 2])


@pytest.mark.parametrize("count", [4, 5])
def test_a_long_coupled_chain_matches_mesolve(count):
    H = sum((0.3 + 0.1 * k) * on(Z & Z, [k, k + 1], count) for k in range(count - 1))
    c_ops = [(0.1 + 0.1 * k) * on(qutip.destroy(2), k, count) for k in range(count)]
    assert_matches_mesolve(c_ops, H + on(0.4 * Y + 0.2 * X, 1, count), [2] * count)


@pytest.mark.parametrize("rate", [1e-9, 1e-3, 1e5])
def test_a_liouvillian_of_pauli_noise_stays_local_and_clifford(rate):
    jumps = [rate**0.5 * on(pauli, qubit, 7) for qubit in range(7) for pauli in (X, Z)]
    problem = Problem(Noise(H=qutip.liouvillian(None, jumps)), dt=0.01 / rate)
    assert problem.is_clifford
    for channel in problem.slot_noise[0]:
        np.testing.assert_allclose(np.diag(channel.ptm), np.exp([0, -0.02, -0.04, -0.02]))


def test_operators_on_twelve_qubits_are_never_made_dense():
    jumps = [0.1 * on(pauli, qubit, 12) for qubit in range(12) for pauli in (X, Y, Z)]
    tracemalloc.start()
    noise = Noise(jumps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 2**20 and Problem(noise).is_clifford
    assert [term.qubits for term in noise.terms] == [(q,) for q in range(12) for _ in range(3)]


@pytest.mark.parametrize(
    "message, options",
    [
        ("depend on time", {"H": [Z, [X, lambda t: t]]}),
        ("depend on time", {"H": [Z, [X, np.linspace(0, 1, 5)]]}),
        ("depend on time", {"c_ops": [qutip.QobjEvo([X, lambda t: t])]}),
        ("negative rate, -0.1", {"c_ops": [dissipator(Z), -0.1 * dissipator(X)]}),
        ("changes the trace", {"H": -0.1 * qutip.spre(Z)}),
        ("same dimensions", {"H": [Z, Z & Z]}),
        ("from_channel", {"H": qutip.to_super(X)}),
    ],
)
def test_what_is_not_a_constant_lindbladian_is_refused(message, options):
    with pytest.raises((TypeError, ValueError), match=message):
        Noise(**options)


def test_flat_dims_are_an_oscillator_only_if_an_operator_looks_like_one():
    a, jump = 0.1 * qutip.destroy(4), qutip.Qobj(np.kron(qutip.sigmam().full(), np.eye(2)))
    step = qutip.lindblad_dissipator(a).expm()
    oscillators = [Noise([a]), Noise([a.dag() ** 2]), Noise(H=a.dag() ** 2 * a**2)]
    oscillators += [Noise([qutip.lindblad_dissipator(a)]), Noise.from_channel(step)]
    assert {noise.dims for noise in [*oscillators, Noise([jump], dims=[4])]} == {(4,)}
    qubits = [Noise([jump]), Noise([a], num_qubits=2), Noise.from_channel(step, dims=[2, 2])]
    qubits.append(Noise.from_channel(qutip.lindblad_dissipator(jump).expm()))
    assert {noise.dims for noise in qubits} == {(2, 2)}
    with pytest.warns(UserWarning, match=r"read as noise on 2 qubits. Give dims=\[4\]"):
        Noise([qutip.projection(4, 0, 3)])


@pytest.mark.parametrize(
    "call",
    [
        lambda: Noise(Z, [0.1 * X]),
        lambda: Noise(Z, []),
        lambda: Noise(Z, c_ops=[X]),
        lambda: Noise(Z, qutip.destroy(2)),
        lambda: Noise([Z, X], [qutip.destroy(2)]),
    ],
)
def test_mesolves_order_is_refused_where_it_is_certain(call):
    with pytest.raises((TypeError, ValueError), match="c_ops.* first"):
        call()


def test_a_lone_hermitian_operator_stays_a_collapse_operator_with_a_warning():
    with pytest.warns(UserWarning, match=r"Noise\(H=") as caught:
        assert Noise(0.1 * Z).c_ops == [0.1 * Z]
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_a_plain_collapse_operator_gets_no_warning():
    for noise in (Noise([Z]), Noise(c_ops=Z), Noise(Z, H=X), Noise(qutip.destroy(2))):
        assert len(noise.c_ops) == 1
