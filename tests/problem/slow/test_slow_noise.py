import itertools

import numpy as np
import pytest
import qutip
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, HGate
from qiskit.quantum_info import Kraus
from random_problems import on
from scipy.linalg import expm

from qiskit_rlqec import Noise, Problem, Slot
from qiskit_rlqec.control.controller import Controller, chain, idle_controller
from qiskit_rlqec.control.scoring.exact import recoverable_information
from qiskit_rlqec.simulation.dense.engine import DenseEngine
from qiskit_rlqec.simulation.engine import Maps

PAULIS = [qutip.qeye(2), qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]


def ramsey(problem):
    return recoverable_information(problem, idle_controller(problem))


def hahn(problem):
    half = problem.steps // 2
    return recoverable_information(problem, chain(problem, [0] * half, [0] * (half - 1) + [1]))


@pytest.mark.parametrize(("coupling", "rate"), [(0.02, 2e-3), (0.05, 0.3), (3.0, 1.1), (0.1, 0.0)])
@pytest.mark.parametrize(("steps", "dt"), [(2, 1.7), (40, 0.9)])
def test_telegraph_follows_the_closed_forms(coupling, rate, steps, dt):
    problem = Problem(Noise.telegraph([coupling], rate), [], steps=steps, dt=dt)
    t, mu = steps * dt, np.sqrt(complex(rate**2 - coupling**2))
    free = np.cosh(mu * t) + rate / mu * np.sinh(mu * t)
    echo = (rate**2 * np.cosh(mu * t) + rate * mu * np.sinh(mu * t) - coupling**2) / mu**2
    assert ramsey(problem) == pytest.approx(abs(free) * np.exp(-rate * t), abs=1e-11)
    assert hahn(problem) == pytest.approx(abs(echo) * np.exp(-rate * t), abs=1e-11)


def test_known_values_of_the_echo_problem():
    problem = Problem(Noise.telegraph([0.02], 2e-3), [], pulse_error=1e-4)
    assert ramsey(problem) == pytest.approx(0.4983256, abs=1e-7)
    assert hahn(problem) == pytest.approx(0.631, abs=5e-4)
    cpmg = Controller.build([0] * 8, np.roll(np.arange(8), -1)[:, None], np.eye(8)[:, [3]])
    assert recoverable_information(problem, cpmg) == pytest.approx(0.99498, abs=1e-5)


@pytest.mark.parametrize("span", [0.1, 0.6, 1.0, 2.5, 12.0, 40.0])
def test_quasi_static_follows_the_gaussian_all_through_the_run(span):
    problem = Problem(Noise.quasi_static([5.0]), [], steps=60, dt=span / 12)
    idle, stated = idle_controller(problem), problem.noise.hidden[0].gaussian.error
    found = [recoverable_information(problem, idle, steps) for steps in range(61)]
    gap = np.abs(found - np.exp(-(np.linspace(0, span, 61) ** 2))).max()
    assert gap <= 1.05 * stated <= 1.05e-3
    assert hahn(problem) == pytest.approx(1, abs=1e-11)


def test_a_longer_run_gets_new_levels_and_a_shorter_one_keeps_them():
    problem = Problem(Noise.quasi_static([20.0]), [], steps=10)
    assert problem.variant(steps=5).noise is problem.noise
    assert ramsey(problem.variant(steps=150)) < 1e-3


def test_each_qubit_has_its_own_detuning_but_a_telegraph_is_shared():
    # The state is spread over 01 and 10, which a shared field does not dephase.
    def kept(noise):
        problem = Problem(noise, [(CXGate(), (0, 1))], steps=50)
        return recoverable_information(problem, chain(problem, [1], [1 << 2]))

    assert kept(Noise.telegraph([0.01, 0.01], 0)) == pytest.approx(np.cos(0.02), abs=1e-12)
    # The first step is spent in 00 and 11, so qubit 1 turns by a net 48 steps.
    apart = np.exp(-(0.5**2) - 0.48**2)
    assert kept(Noise.quasi_static([100.0, 100.0])) == pytest.approx(apart, abs=2e-3)


def test_levels_that_revive_give_a_warning():
    with pytest.warns(UserWarning, match="3 levels of qubit 0 miss the Gaussian"):
        Problem(Noise.quasi_static([50.0], levels=3), [])
    with pytest.warns(UserWarning, match="No more fit"):
        Problem(Noise.quasi_static(50.0, num_qubits=5), [])


def test_slow_noise_adds_to_a_channel():
    flips = Kraus([np.sqrt(0.99) * np.eye(2), np.sqrt(0.01) * np.diag([1, -1])])
    problem = Problem(Noise.from_channel(flips) + Noise.telegraph([0.1], 0), [], steps=10)
    assert ramsey(problem) == pytest.approx(0.98**10 * np.cos(1))
    assert not problem.is_clifford


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Noise.telegraph(0.1, 1), "couplings must be a list"),
        (lambda: Noise.telegraph([], 1), r"len\(couplings\)"),
        (lambda: Noise.telegraph([np.nan], 1), r"couplings\[0\]"),
        (lambda: Noise.telegraph([1], -1), "rate must not be negative"),
        (lambda: Noise.telegraph([1] * 7, 1), "limit of 6"),
        (lambda: Noise.quasi_static(1.0), "give num_qubits"),
        (lambda: Noise.quasi_static([0.0]), r"t2_star\[0\] must be positive"),
        (lambda: Noise.quasi_static([1.0], levels=1), "levels must be at least 2"),
        (lambda: Noise.quasi_static([1.0] * 4, levels=6), "1296 hidden values"),
        (lambda: sum([Noise.telegraph([1], 1)] * 11, Noise()), "2048 hidden values"),
        (lambda: Problem(Noise.telegraph([1e9], 1), []), "Check the units"),
    ],
)
@pytest.mark.filterwarnings("ignore:the Hamiltonian turns")
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def mixed_problem(seed):
    """Decay that commutes with the detunings, and flips and a coupling that do not."""
    rng = np.random.default_rng(seed)
    c_ops = [0.3 * on(qutip.destroy(2), 0, 3), 0.2 * on(PAULIS[1], 1, 3)]
    noise = Noise(c_ops, 0.3 * on(PAULIS[2], 1, 3) * on(PAULIS[3], 2, 3))
    noise += Noise.telegraph([rng.normal(), 0, 0], 0.7) + Noise.telegraph(rng.normal(size=3), 0.2)
    noise += Noise.quasi_static([np.inf, 20.0, np.inf], levels=3)
    actions = [(CXGate(), (0, 1)), (HGate(), (2,)), (CXGate(), (2, 0)), (Measure(), (2,))]
    slots = [Slot(actions, duration=0.6), Slot(actions, duration=1.1)]
    return Problem(noise, slots=slots, steps=4, pulse_error=[0.03, 0.0, 0.2])


def joint_generator(noise):
    """QuTiP's Liouvillian for each joint value, coupled by the jumps."""
    values = list(itertools.product(*(range(v.levels) for v in noise.hidden)))
    blocks = np.zeros((len(values), 64, len(values), 64), dtype=complex)
    for i, value in enumerate(values):
        detunings = sum(v.detunings[s] for v, s in zip(noise.hidden, value, strict=True))
        H = noise.H + sum(d / 2 * on(PAULIS[3], q, 3) for q, d in enumerate(detunings))
        blocks[i, :, i] += qutip.liouvillian(H, noise.c_ops).full()
        for k, variable in enumerate(noise.hidden):
            for level, rate in enumerate(variable.rates[value[k]]):
                j = values.index((*value[:k], level, *value[k + 1 :]))
                blocks[j, :, i] += rate * np.eye(64)
                blocks[i, :, i] -= rate * np.eye(64)
    chances = [
        np.prod([v.chances[s] for v, s in zip(noise.hidden, x, strict=True)]) for x in values
    ]
    return blocks.reshape(64 * len(values), -1), np.array(chances)


def test_noise_that_does_not_commute_and_pulse_errors_follow_qutip():
    problem = mixed_problem(0)
    engine, (generator, chances) = DenseEngine(problem), joint_generator(problem.noise)
    steps = [expm(generator * slot.duration) for slot in problem.slots]
    starts = [qutip.tensor(p / 2, *[qutip.fock_dm(2, 0)] * 2) for p in PAULIS]
    states = np.array([np.kron(chances, rho.full().ravel("F")) for rho in starts])
    flips = [qutip.gates.cnot(), qutip.gates.snot(), qutip.gates.cnot(), qutip.fock_dm(2, 1)]

    def through(channel, states):
        return (states.reshape(4, -1, 64) @ channel.full().T).reshape(4, -1)

    maps = engine.start()
    for step, (gate, pauli) in enumerate(
        zip(flips, [0b010010, 0b110101, 0, 0b100011], strict=True)
    ):
        action = problem.actions[step + 1]
        maps = engine.correct(engine.branch(maps, step + 1).maps[-1:], pauli, 0.4)
        states = through(qutip.to_super(on(gate, list(action.qubits), 3)), states)
        states = states @ steps[step % 2].T
        states = through(qutip.to_super(on((-0.2j * PAULIS[3]).expm(), 0, 3)), states)
        for qubit, error in enumerate(problem.pulse_error):
            each = [qutip.to_super(on(p, qubit, 3)) for p in PAULIS]
            states = through(each[letter := pauli >> 2 * qubit & 3], states)
            if letter in (1, 2):
                states = through((1 - error) * each[0] + error / 3 * sum(each[1:]), states)
        expected = states.reshape(4, -1, 8, 8).sum(axis=1).swapaxes(1, 2)
        order = np.arange(8).reshape(2, 2, 2).transpose().ravel()
        found = engine.matrices(maps)[0][:, order[:, None], order]
        np.testing.assert_allclose(found, expected, atol=1e-11)
        assert engine.probabilities(maps)[0] == pytest.approx(np.trace(expected[0]).real)


def test_forms_and_adjoints_agree_with_the_forward_maps():
    engine, rng = DenseEngine(mixed_problem(1)), np.random.default_rng(1)
    sectors, rows = rng.integers(2, size=(12, 1)), np.arange(12)
    step = engine.transitions(sectors, rows % 6 - 1, 0, rng.integers(64, size=12), rng.random(12))
    x, y = rng.normal(size=(2, 12, engine.size, 4))
    assert (y * step.apply(x, rows)).sum() == pytest.approx(
        (x * step.apply(y, rows, adjoint=True)).sum()
    )
    maps, weights = Maps(sectors, x), rng.normal(size=(12, 3, 4))
    norms = (engine.norm_gradients(maps) * x).sum(axis=1)[:, 1:]
    np.testing.assert_allclose(norms, engine.axis_norms(maps))
    traces = (engine.trace_forms(sectors) * x).sum(axis=1)[:, 0]
    np.testing.assert_allclose(traces, engine.probabilities(maps))
    assert (engine.bloch_forms(sectors, weights) * x).sum() == pytest.approx(
        (weights * engine.bloch_maps(maps)).sum()
    )


def test_maps_of_an_engine_with_other_hidden_values_are_refused():
    problem = mixed_problem(0)
    maps = DenseEngine(problem).start()
    fast = DenseEngine(problem.variant(slot_noise=problem.slot_noise))
    for use in (fast.axis_norms, lambda maps: fast.branch(maps, 0)):
        with pytest.raises(ValueError, match="takes vectors of shape"):
            use(maps)


def test_frames_add_no_pulse_that_undoes_nothing():
    noise = Noise.depolarizing(1e-3, num_qubits=2)
    problem = Problem(noise, [(HGate(), (1,)), (CXGate(), (1, 0))], pulse_error=0.01)
    engine, rng = DenseEngine(problem), np.random.default_rng(0)
    # X on an ancilla in |+> changes only what rounding or a trace of noise has left there.
    maps = engine.branch(engine.start(50), 1).maps
    maps = Maps(maps.sectors, maps.vectors + 0.02 * rng.normal(size=maps.vectors.shape))
    for rank in (0, 1):
        assert not engine.frames(maps, rank)[0].any()
    assert (engine.frames(engine.correct(maps, 1))[0] == 1).all()
