import numpy as np
import pytest
import qutip
import stim
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from random_problems import clifford_problem, dense_problem, on

from qiskit_rlqec import scenarios
from qiskit_rlqec.simulation.choice import exact_engine
from qiskit_rlqec.simulation.clifford.engine import CliffordEngine
from qiskit_rlqec.simulation.dense.engine import DenseEngine
from qiskit_rlqec.simulation.engine import Maps

PAULIS = [qutip.qeye(2), qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]


def to_qutip_order(matrices):
    count = matrices.shape[-1].bit_length() - 1
    order = np.arange(2**count).reshape((2,) * count).transpose().ravel()
    return matrices[..., order[:, None], order]


def test_the_problem_picks_the_engine():
    assert isinstance(exact_engine(clifford_problem(0)), CliffordEngine)
    assert isinstance(exact_engine(dense_problem(0)), DenseEngine)
    assert isinstance(exact_engine(scenarios.correlated_dephasing()), DenseEngine)


def qutip_action(problem, action, outcome, rho):
    if not action.operations:
        return rho
    ((instruction, qubits),) = action.operations
    zero, one = (on(qutip.fock_dm(2, k), qubits[0], 3) for k in (0, 1))
    if instruction.name == "measure":
        up, down = problem.readout_error[qubits[0]]
        from_zero, from_one = [(1 - up, down), (up, 1 - down)][outcome]
        return from_zero * zero * rho * zero + from_one * one * rho * one
    if instruction.name == "reset":
        lower = on(qutip.destroy(2), qubits[0], 3)
        return zero * rho * zero + lower * rho * lower.dag()
    circuit = QuantumCircuit(3)
    circuit.append(instruction, qubits)
    unitary = qutip.Qobj(Operator(circuit.reverse_bits()).data, dims=rho.dims)
    return unitary * rho * unitary.dag()


@pytest.mark.parametrize("seed", range(3))
def test_dense_engine_follows_mesolve(seed):
    problem, rng = dense_problem(seed), np.random.default_rng(seed)
    engine, noise = DenseEngine(problem), problem.noise
    options = {"atol": 1e-14, "rtol": 1e-13, "normalize_output": False, "method": "dop853"}
    maps = engine.start()
    states = [qutip.tensor(p / 2, *[qutip.fock_dm(2, 0)] * 2) for p in PAULIS]
    for index in rng.permutation(len(problem.actions)):
        action = problem.actions[index]
        outcome, pauli, angle = rng.integers(action.num_outcomes), rng.integers(64), rng.normal()
        maps = engine.correct(engine.branch(maps, index).maps[[outcome]], pauli, angle)
        fix = qutip.tensor([PAULIS[pauli >> 2 * q & 3] for q in range(3)])
        fix = fix * on((-0.5j * angle * qutip.sigmaz()).expm(), 0, 3)
        for k, rho in enumerate(states):
            rho = qutip_action(problem, action, outcome, rho)
            rho = qutip.mesolve(noise.H, rho, [0, problem.dt], noise.c_ops, options=options)
            states[k] = fix * rho.final_state * fix.dag()
        expected = np.array([rho.full() for rho in states])
        np.testing.assert_allclose(to_qutip_order(engine.matrices(maps)[0]), expected, atol=1e-10)


@pytest.mark.parametrize(("seed", "count"), [(0, 3), (1, 3), (2, 4), (3, 4)])
def test_engines_agree_on_random_actions(seed, count):
    problem, rng = clifford_problem(seed, count), np.random.default_rng(seed)
    fast, dense = CliffordEngine(problem), DenseEngine(problem)
    a, b, destroyed = fast.start(60), dense.start(60), 0
    for _ in range(14):
        actions = rng.integers(len(problem.actions), size=len(a))
        draws, paulis = rng.random(len(a)), rng.integers(4**count, size=len(a))
        (a, seen), (b, expected) = fast.step(a, actions, draws), dense.step(b, actions, draws)
        a, b = fast.correct(a, paulis), dense.correct(b, paulis)
        information = fast.recoverable_information(a)
        np.testing.assert_allclose(information, dense.recoverable_information(b), atol=1e-10)
        alive = information > 0
        destroyed += (~alive).sum()
        np.testing.assert_array_equal(seen[alive], expected[alive])
        a, b = a[alive], b[alive]
        np.testing.assert_allclose(fast.matrices(a), dense.matrices(b), atol=1e-10)
        np.testing.assert_allclose(fast.bloch_maps(a), dense.bloch_maps(b), atol=1e-10)
    assert destroyed > 0 and len(a) > 0


@pytest.mark.parametrize("make", [clifford_problem, dense_problem])
def test_adjoint_is_the_transpose(make):
    problem, rng = make(0), np.random.default_rng(0)
    engine = exact_engine(problem)
    count = len(problem.actions)
    maps = engine.start(count)
    for _ in range(3):
        maps, _ = engine.step(maps, rng.integers(4, size=count), rng.random(count))
    angles = rng.normal(size=count) * isinstance(engine, DenseEngine)
    step = engine.transitions(
        maps.sectors,
        np.arange(count),
        engine.outcome_counts - 1,
        rng.integers(64, size=count),
        angles,
    )
    x, y = rng.normal(size=(2, *maps.vectors.shape))
    order = np.arange(count)
    forward, backward = step.apply(x, order), step.apply(y, order, adjoint=True)
    np.testing.assert_allclose((y * forward).sum((1, 2)), (x * backward).sum((1, 2)), atol=1e-11)


@pytest.mark.parametrize("make", [clifford_problem, dense_problem])
def test_linear_forms_give_the_norms_and_the_bloch_map(make):
    engine, rng = exact_engine(make(1)), np.random.default_rng(1)
    maps = engine.start(20)
    for _ in range(2):
        maps, _ = engine.step(maps, rng.integers(6, size=20), rng.random(20))
    norms = np.abs(np.linalg.eigvalsh(engine.matrices(maps)[:, 1:])).sum(axis=-1)
    np.testing.assert_allclose(engine.axis_norms(maps), norms, atol=1e-12)
    found = (engine.norm_gradients(maps) * maps.vectors).sum(axis=1)
    np.testing.assert_allclose(found[:, 1:], norms, atol=1e-12)
    weights = rng.normal(size=(20, 3, 4))
    np.testing.assert_allclose(
        (engine.bloch_forms(maps.sectors, weights) * maps.vectors).sum(axis=1),
        (engine.bloch_maps(maps) * weights).sum(axis=1),
        atol=1e-12,
    )


@pytest.mark.parametrize("kind", [CliffordEngine, DenseEngine])
def test_frames_undo_a_pauli_error(kind):
    engine = kind(scenarios.bit_flip(num_qubits=3))
    maps = engine.branch(engine.branch(engine.start(), 1).maps, 2).maps
    hit = engine.correct(Maps.join([maps] * 64), np.arange(64))
    restored = engine.correct(hit, *engine.frames(hit))
    np.testing.assert_allclose(restored.vectors, np.repeat(maps.vectors, 64, axis=0), atol=1e-14)


def test_outcome_statistics_on_seven_qubits_match_stim():
    problem = scenarios.bit_flip(num_qubits=7, t_dec=30, readout_error=0.05)
    engine, rng = CliffordEngine(problem), np.random.default_rng(0)
    labels = [action.label for action in problem.actions]
    script = ["CX 0→1", "CX 0→5", "CX 1→6", "CX 5→6", "measure 6", "CX 6→3", "measure 3"]
    circuit, flip = stim.Circuit(), (1 - np.exp(-2 / 30)) / 2
    maps = engine.start()
    for label in script:
        maps = engine.branch(maps, labels.index(label)).maps
        qubits = list(problem.actions[labels.index(label)].qubits)
        circuit.append(*(("CX", qubits) if len(qubits) == 2 else ("M", qubits, 0.05)))
        circuit.append("X_ERROR", range(7), flip)
    shots = circuit.compile_sampler(seed=int(rng.integers(2**31))).sample(200_000)
    counts = np.bincount(2 * shots[:, 0] + shots[:, 1]) / len(shots)
    np.testing.assert_allclose(engine.probabilities(maps), counts, atol=4 * 0.5 / 200_000**0.5)
