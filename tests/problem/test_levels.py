"""Subsystems of more than two levels, and Kraus measurements, against QuTiP."""

import numpy as np
import pytest
import qutip
from gymnasium.utils.env_checker import check_env
from level_problems import driven_fidelity, on
from qiskit.circuit import Measure, Parameter, Reset
from qiskit.circuit.library import CXGate, HGate, RYGate
from qiskit.quantum_info import Kraus
from qiskit_aer.noise import pauli_error

from qiskit_rlqec import Action, AnyUnitary, MemoryEnv, Noise, Policy, Problem, baselines, scenarios
from qiskit_rlqec.control.controller import chain, idle_controller
from qiskit_rlqec.control.populations import mean_beliefs
from qiskit_rlqec.control.subspace_codes import Cycle, keeping
from qiskit_rlqec.simulation.dense.matrices import MatrixModel
from qiskit_rlqec.storage.problems import fingerprint

PRECISE = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**6}
BINOMIAL = np.array([[0.5**0.5, 0, 0, 0, 0.5**0.5], [0, 0, 1, 0, 0]]).T


def ladders(dims, rng):
    """Loss, dephasing and a Kerr term on each subsystem, and exchange between neighbours."""
    modes = [on(dims, k, qutip.destroy(d)) for k, d in enumerate(dims)]
    c_ops = [rng.uniform(0.05, 0.2) * jump for a in modes for jump in (a, a.dag() * a)]
    H = sum(rng.normal() * (a.dag() * a) ** 2 + 0.3 * (a + a.dag()) for a in modes)
    return c_ops, H + sum(
        0.2 * (a * b.dag() + b * a.dag()) for a, b in zip(modes, modes[1:], strict=False)
    )


def start(dims, data):
    plus = [
        (qutip.basis(d, 0) + (k == data) * qutip.basis(d, 1)).unit() for k, d in enumerate(dims)
    ]
    return qutip.tensor(plus).proj()


def after(problem, controller):
    """The state of all subsystems at the end, for the input +."""
    (belief,) = mean_beliefs(problem, controller, [problem.steps], range(len(problem.dims)))
    return belief[0] + belief[1]


@pytest.mark.parametrize(
    ("dims", "data"), [([3], 0), ([8], 0), ([2, 5], 1), ([3, 4], 0), ([2, 3, 2], 2)]
)
@pytest.mark.parametrize("form", ["operators", "liouvillian", "channel"])
def test_noise_follows_mesolve(dims, data, form):
    c_ops, H = ladders(dims, np.random.default_rng(sum(dims)))
    generator = qutip.liouvillian(H, c_ops)
    noise = {
        "operators": lambda: Noise(c_ops, H),
        "liouvillian": lambda: Noise(H=generator, dims=dims),
        "channel": lambda: Noise.from_channel((0.5 * generator).expm(), dims=dims),
    }[form]()
    problem = Problem(noise, steps=3, dt=0.5, data_qubit=data)
    expected = qutip.mesolve(H, start(dims, data), [0, 1.5], c_ops, options=PRECISE).final_state
    assert problem.dims == tuple(dims)
    assert after(problem, idle_controller(problem)) == pytest.approx(expected.full(), abs=1e-7)
    if form != "channel":
        assert (qutip.liouvillian(noise.H, noise.c_ops) - generator).norm("max") < 1e-10


def test_a_cavity_and_a_transmon_that_fill_six_qubits():
    dims = [9, 3]
    a, b = (on(dims, k, qutip.destroy(d)) for k, d in enumerate(dims))
    c_ops, H = [0.1 * a, 0.2 * b], 0.7 * a.dag() * a * b.dag() * b
    gates = [qutip.rand_unitary(d, seed=d) for d in dims]
    problem = Problem(Noise(c_ops, H), [(gates[0], 0), (gates[1], 1)], steps=2)
    state = start(dims, 0)
    for k, gate in enumerate(gates):
        state = on(dims, k, gate) * state * on(dims, k, gate).dag()
        state = qutip.mesolve(H, state, [0, 1], c_ops, options=PRECISE).final_state
    assert after(problem, chain(problem, [1, 2])) == pytest.approx(state.full(), abs=1e-7)


def test_what_is_above_the_two_lowest_levels_counts_as_a_random_state():
    problem = Problem(Noise([0.1 * qutip.projection(3, 2, k) for k in (0, 1)]), steps=5)
    score = baselines.idle(problem).evaluate()
    assert score.average_fidelity == pytest.approx(0.5 + np.exp(-0.05) / 2)
    assert score.overlap == pytest.approx(score.average_fidelity)


@pytest.mark.filterwarnings("ignore:the policy fills")
def test_every_kind_of_action_follows_a_simulation_that_the_stepper_drives():
    dims, rng = [3, 2], np.random.default_rng(1)
    c_ops, H = ladders(dims, rng)
    c_ops, H = [0.3 * c for c in c_ops], 0.1 * H
    mixer, units = qutip.rand_unitary([2, 3], seed=2), np.eye(3)
    weak = [qutip.qdiags(np.sqrt(p), 0) for p in ([0.9, 0.7, 0.2], [0.1, 0.3, 0.8])]
    three = [qutip.qdiags(np.sqrt(p), 0) for p in ([0.5, 0.4], [0.3, 0.3], [0.2, 0.3])]
    lower = [qutip.qdiags([1, 1, 0], 0), qutip.projection(3, 1, 2)]
    cx = qutip.fock_dm(3, 1) & qutip.sigmax()
    cx += (qutip.qeye(3) - qutip.fock_dm(3, 1)) & qutip.qeye(2)
    flips = pauli_error([("X", 0.1), ("I", 0.9)])

    def channel(k, operators):
        return sum(qutip.to_super(on(dims, k, operator)) for operator in operators)

    def misread(zero, one):
        return [0.98 * zero + 0.05 * one, 0.02 * zero + 0.95 * one]

    flipped = [
        qutip.qdiags([0.9**0.5] * 2 + [1], 0),
        qutip.Qobj(0.1**0.5 * np.pad([[0, 1], [1, 0]], (0, 1))),
    ]
    expected = {
        Action(mixer, (1, 0)): [qutip.to_super(mixer.permute([1, 0]))],
        Action(weak, 0): misread(*(channel(0, [k]) for k in weak)),
        Action(CXGate(), (0, 1)): [qutip.to_super(cx)],
        Action(three, 1): [channel(1, [k]) for k in three],
        Action(HGate(), 0, error=flips): [channel(0, flipped) * channel(0, [qutip.gates.snot()])],
        Action(Measure(), 0): misread(
            *(channel(0, [qutip.qdiags(p, 0)]) for p in (units[0], 1 - units[0]))
        ),
        Action([lower], 0): [channel(0, lower)],
        Action(Reset(), 0): [channel(0, [qutip.projection(3, 0, k) for k in range(3)])],
    }
    problem = Problem(Noise(c_ops, H), list(expected), steps=9, readout_error={0: (0.02, 0.05)})
    step = qutip.propagator(H, 1, c_ops, options=PRECISE)
    table = dict(
        zip(problem.actions, [[qutip.to_super(qutip.qeye(dims))], *expected.values()], strict=True)
    )
    for order in ([3, 1, 2, 4, 5], [1, 5, 6, 1, 7], [3, 1, 8, 1]):
        policy = Policy(problem, chain(problem, order))
        copy = Policy.from_bytes(policy.to_bytes())
        assert fingerprint(copy.problem) == fingerprint(problem)
        assert copy.evaluate() == policy.evaluate()
        reference = driven_fidelity(policy, dims, step, table.get)
        assert policy.evaluate().average_fidelity == pytest.approx(reference, abs=1e-7)


def test_the_cavity_follows_a_simulation_that_the_stepper_drives():
    dims, problem = [6, 2], scenarios.cavity(levels=6, kerr=0.01, steps=70)
    a, b = on(dims, 0, qutip.destroy(6)), on(dims, 1, qutip.destroy(2))
    H = -2 * np.pi * 2.59 * a.dag() * a * b.dag() * b - 0.005 * a.dag() ** 2 * a**2
    c_ops = [a / 578**0.5, a.dag() * (0.006 / 578) ** 0.5, b / 98**0.5]
    c_ops += [b.dag() * (0.013 / 98) ** 0.5, b.dag() * b * (2 / 968) ** 0.5]
    nothing = qutip.to_super(qutip.qeye(dims))

    def mixed(chance, operators):
        return (1 - chance) * nothing + chance * sum(
            qutip.to_super(on(dims, 0, k)) for k in operators
        )

    def branches(action):
        if action.label == "parity":
            # The outcome is the photons plus the transmon's level, modulo 2.
            read = [
                qutip.to_super(
                    sum(qutip.fock_dm(6, n) & qutip.projection(2, 0, (n + m) % 2) for n in range(6))
                )
                for m in (0, 1)
            ]
            zero, one = (mixed(0.005, [qutip.fock_dm(6, n) for n in range(6)]) * m for m in read)
            return [0.998 * zero + 0.011 * one, 0.002 * zero + 0.989 * one]
        if action.label == "idle":
            return [nothing]
        assert action.unitary.dims == [[6], [6]]
        emptying = mixed(0.02, [qutip.projection(6, 0, n) for n in range(6)])
        return [emptying * qutip.to_super(action.unitary & qutip.qeye(2))]

    code = np.pad(BINOMIAL, ((0, 1), (0, 0)))
    policy = Policy(problem, keeping(MatrixModel(problem), Cycle(2, 1, 20, 2), code))
    loaded, step = Policy.from_bytes(policy.to_bytes()), qutip.liouvillian(H, c_ops).expm()
    for steps in (70, 41):
        reference = driven_fidelity(loaded, dims, step, branches, steps=steps)
        assert policy.evaluate(steps=steps).average_fidelity == pytest.approx(reference, abs=1e-9)
        assert reference > 0.93


def test_the_bare_cavity_is_the_closed_form_of_thermal_loss():
    problem = Problem(Noise([qutip.destroy(8) / 578**0.5]), steps=1000)
    kept = np.exp(-1000 / 578)
    assert baselines.idle(problem).evaluate().average_fidelity == pytest.approx(
        0.5 + (kept + 2 * kept**0.5) / 6
    )


def test_a_filled_highest_level_gets_a_warning():
    problem = scenarios.cavity(levels=5, steps=10)
    policy = Policy(problem, keeping(MatrixModel(problem), Cycle(2, 1, 4, 2), BINOMIAL))
    with pytest.warns(UserWarning, match="fills level 4 of subsystem 0"):
        policy.evaluate()


def test_an_oscillator_has_no_free_corrections():
    problem = scenarios.cavity(levels=3, steps=4)
    Policy(problem, chain(problem, [1], paulis=1 << 2))
    for fixes in ({"paulis": 1}, {"paulis": 3 << 4}, {"angles": 0.1}):
        with pytest.raises(ValueError, match="free|correct"):
            Policy(problem, chain(problem, [1], **fixes))


def test_an_environment_shows_the_users_levels_and_obeys_durations():
    noise = Noise([0.05 * on([3, 2], 0, qutip.destroy(3))])
    actions = [Action(qutip.rand_unitary(3, seed=0), 0, duration=3), (Measure(), 1)]
    for parallel in (False, True):
        env = MemoryEnv(Problem(noise, actions, steps=12, parallel=parallel), recovery=True)
        check_env(env, skip_render_check=True)
        # Six eigenstates of 6 levels, a flag, the last action, the countdown and two clocks.
        assert env.reset(seed=0)[0].shape == (8 * 6 * 6 + 1 + 3 + 10 + 2,)
        assert env.step(1)[-1]["action_mask"].tolist() == [True, False, parallel]
        assert [env.step(1)[-1]["action"] for _ in range(3)] == [0, 0, 1]
    with pytest.warns(UserWarning, match="'pulse' stays at"):
        MemoryEnv(scenarios.cavity(levels=3))


QUTRIT = Noise([0.1 * qutip.destroy(3)])
FOCK = [qutip.fock_dm(3, n) for n in range(3)]
BAD = {
    r"acts on levels \[4\], where the noise has levels \[3\]": lambda: Problem(
        QUTRIT, [(qutip.qeye(4), 0)]
    ),
    r"Noise\(..., dims=": lambda: Problem(Noise(), [(qutip.qeye(3), 0)]),
    r"the noise is on levels \[3\]": lambda: Problem(QUTRIT, [(Measure(), 1)]),
    "data_qubit 1 is out of range": lambda: Problem(QUTRIT, data_qubit=1),
    "must be complete": lambda: Action(FOCK[:2], 0),
    "must be unitary": lambda: Action(qutip.destroy(3), 0),
    "all of one size": lambda: Action([FOCK[0], qutip.qeye(2)], 0),
    "number of outcomes is 17": lambda: Action([qutip.fock_dm(17, n) for n in range(17)], 0),
    r"has the dims \[3, 2\], but qubits is": lambda: Action(qutip.qeye([3, 2]), 0),
    "count the action's own qubits": lambda: Action([(Measure(), 2)], (2,)),
    "an action of its own": lambda: Action([(AnyUnitary(), 0), (Measure(), 0)], 0),
    "levels of AnyUnitary is 6": lambda: Problem(
        Noise(dims=[3, 3, 3]), [(AnyUnitary(), (0, 1, 2))]
    ),
    r"cannot add noise on levels \[3\]": lambda: QUTRIT + Noise.bit_flip([0.1, 0.1]),
    "only noise on qubits has a Pauli twirl": QUTRIT.twirled,
    "num_qubits or dims": lambda: Noise(num_qubits=2, dims=[4]),
    "must preserve the trace": lambda: Noise.from_channel(FOCK[:2]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_levels_are_named(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()


def test_errors_that_cannot_apply_get_a_warning():
    with pytest.warns(UserWarning, match="more than two outcomes"):
        Problem(QUTRIT, [(FOCK, 0)], readout_error=0.01)
    with pytest.warns(UserWarning, match="which only qubits have"):
        Problem(QUTRIT, pulse_error=0.01)


def test_a_qiskit_channel_on_levels_keeps_its_own_order():
    decay = [qutip.qdiags([1, 0.8, 1], 0), 0.6 * qutip.projection(3, 0, 1)]
    ours = [qutip.qeye(2) & k for k in decay]
    theirs = Kraus(
        [np.kron(k.full(), np.eye(2)) for k in decay], input_dims=(2, 3), output_dims=(2, 3)
    )
    first, second = (Noise.from_channel(channel) for channel in (ours, theirs))
    assert first.dims == second.dims == (2, 3)
    assert first.step_channels[0].ptm == pytest.approx(second.step_channels[0].ptm)


def test_free_parameters_are_named_bound_and_saved():
    theta = Parameter("θ")
    problem = Problem(QUTRIT, [(RYGate(2 * theta + 0.5), 0)], steps=3)
    free = problem.actions[1]
    assert (free.label, free.parameters) == ("RY(2 θ + 0.5) 0", ("θ",))
    bound = free.bound([0.25])
    assert bound.label == "RY(1) 0"
    assert bound.unitary == on([3], 0, qutip.gates.ry(1.0))
    policy = Policy(problem, chain(problem.with_actions([bound]), [2]))
    loaded = Policy.from_bytes(policy.to_bytes())
    assert loaded.timed.extra[0].values.tolist() == [0.25]
    assert loaded.evaluate() == policy.evaluate()
