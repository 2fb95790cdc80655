import itertools

import numpy as np
import pytest
import qutip
from devices import DT, TargetBackend, aer_estimate, make_target, reporting, schedule
from qiskit.quantum_info import SuperOp

from qiskit_rlqec import Policy, Problem, baselines
from qiskit_rlqec.circuits.hardware.native import to_backend
from qiskit_rlqec.control.controller import Controller, Program, idle_controller, max_outcomes
from qiskit_rlqec.control.scoring.exact import bloch_map
from qiskit_rlqec.problem.channels import Channel

T1, T2 = [60e-6, 90e-6, 40e-6], [70e-6, 50e-6, 30e-6]
ZZ = {(0, 1): 80e3, (1, 2): -50e3}


def repeating(problem, label):
    """Idle in the gate slots, and take ``label`` in each long one."""
    known, period = [action.label for action in problem.actions], len(problem.slots)
    actions = [0] * (period - 1) + [known.index(label)]
    successors = np.full((period, max_outcomes(problem)), -1)
    for state, action in enumerate(actions):
        successors[state, : problem.actions[action].num_outcomes] = (state + 1) % period
    return Controller.build(actions, successors)


def undecoded(problem, controller):
    count = controller.num_states
    rotations = np.tile(np.eye(2, dtype=complex), (count, 1, 1))
    ending = idle_controller(problem, count)
    return Program(problem.steps, controller, 0, ending, np.arange(count), rotations)


def on(operator, qubit):
    return qutip.expand_operator(operator, dims=[2] * 3, targets=qubit)


def by_qutip(circuit, target, pulse_error, detunings=(0, 0, 0)):
    """The superoperator of a circuit of X pulses and measurements, each at its starting time."""
    clocks, events = schedule(circuit, target, 0)
    H = sum(2 * np.pi * f * on(qutip.num(2), a) * on(qutip.num(2), b) for (a, b), f in ZZ.items())
    H += sum(d * on(qutip.sigmaz(), k) / 2 for k, d in enumerate(detunings))
    c_ops = [on(qutip.destroy(2), k) / np.sqrt(T1[k]) for k in range(3)]
    c_ops += [on(qutip.sigmaz(), k) * np.sqrt(0.5 / T2[k] - 0.25 / T1[k]) for k in range(3)]
    generator = qutip.liouvillian(H, c_ops).to("dense") * DT
    total, now = qutip.to_super(qutip.qeye([2] * 3)), 0
    for time, gate, (qubit,) in events:
        x, y, z = (
            qutip.to_super(on(p, qubit)) for p in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())
        )
        assert gate.name in ("x", "measure")
        p, one = pulse_error[qubit], x * x
        event = ((1 - p) * one + p / 3 * (x + y + z)) * x if gate.name == "x" else (one + z) / 2
        total, now = event * (generator * (time - now)).expm() * total, time
    return (generator * (clocks[0] - now)).expm() * total


@pytest.fixture(scope="module")
def backend():
    return reporting(make_target(3, t1=T1, t2=T2, pulse_error=2e-3), ZZ)


@pytest.mark.parametrize("label", ["idle", "measure 1", "measure 1; measure 2"])
def test_the_model_is_what_qutip_makes_of_the_native_circuit(backend, label):
    problem = Problem.from_backend(backend, [0, 1, 2], 15e-6, rounds=2, measured=[1, 2])
    controller = repeating(problem, label)
    circuit = to_backend(problem, undecoded(problem, controller), backend)
    assert circuit.count_ops()["x"] == 4 * (3 - label.count("measure"))
    ours, period = SuperOp(np.eye(64)), len(problem.slots)
    for step in range(problem.steps):
        action = controller.actions[step % period]
        for qubit in problem.actions[action].measured_qubits:
            ours = ours.compose(SuperOp(np.diag([1, 0, 0, 1])), [qubit])
        for channel in problem.step_noise(step % period, action).channels:
            ours = ours.compose(channel.to_qiskit(), list(channel.qubits))
    theirs = Channel.from_qutip(by_qutip(circuit, backend.target, problem.pulse_error), range(3))
    assert np.abs(ours.data - theirs.to_qiskit().data).max() < 1e-9


@pytest.mark.parametrize("label", ["idle", "measure 1"])
def test_the_score_with_t2_star_is_qutips_average_over_detunings(backend, label):
    problem = Problem.from_backend(backend, [0, 1, 2], 8e-6, rounds=1, t2_star={0: 10e-6})
    program = undecoded(problem, repeating(problem, label))
    circuit = to_backend(problem, program, backend)
    # A Ramsey fringe is exp(-t / T2 - σ² t² / 2), which must be 1/e at T2*.
    sigma = np.sqrt(2 * (1 - 10e-6 / T2[0])) / 10e-6
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    runs = (
        by_qutip(circuit, backend.target, problem.pulse_error, (sigma * x, 0, 0)) for x in nodes
    )
    average = sum(w * run for w, run in zip(weights / weights.sum(), runs, strict=True))
    paulis, zeros = (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()), qutip.fock_dm([2, 2], [0, 0])
    outputs = [average(qutip.tensor(p / 2, zeros)).ptrace(0) for p in (qutip.qeye(2), *paulis)]
    theirs = [[(p * output).tr().real for output in outputs] for p in paulis]
    assert bloch_map(problem, program) == pytest.approx(np.array(theirs), abs=2e-6)


def test_without_echoes_a_ramsey_fringe_falls_to_1_over_e_at_t2_star():
    problem = Problem.from_backend(make_target(t2=50e-6), [0], 20e-6, t2_star=20e-6, echo=False)
    policy = baselines.idle(problem)
    assert policy.evaluate().recoverable_information == pytest.approx(1 / np.e, abs=1e-3)
    assert set(policy.to_circuit(backend=make_target(t2=50e-6)).count_ops()) == {"delay", "barrier"}


@pytest.mark.parametrize("links", [[(0, 1), (1, 2), (2, 3)], [(0, 1), (1, 2), (0, 2), (2, 3)]])
def test_staggered_echoes_cancel_zz_and_detunings(links):
    target = make_target(t1=np.inf, t2=np.inf, pulse_error=0.0, links=links)
    backend = reporting(target, dict.fromkeys(links, 25e3))

    def distance_from_identity(**options):
        problem = Problem.from_backend(backend, range(4), 20e-6, rounds=1, t2_star=1e-4, **options)
        step = problem.step_noise(len(problem.slots) - 1, 0)
        matrices = [c.ptm for c in step.channels] + [c.ptm.toarray() for c in step.hidden]
        return max(np.abs(matrix - np.eye(len(matrix))).max() for matrix in matrices)

    # Up to 3 dt are left over when the wait is cut in four.
    assert distance_from_identity() < 2 * np.pi * 25e3 * 3 * DT * len(links)
    assert distance_from_identity(echo=False) > 0.5


def test_zz_that_would_join_six_qubits_loses_its_weakest_link():
    zz = dict(zip(itertools.pairwise(range(6)), [5e3, 6e3, 1e3, 7e3, 8e3], strict=True))
    with pytest.warns(UserWarning, match=r"ZZ of \(2, 3\), 1 kHz, is left out"):
        problem = Problem.from_backend(reporting(make_target(6), zz), range(6), 30e-6)
    assert [channel.qubits for channel in problem.slot_noise[0]] == [(0, 1, 2), (3, 4, 5)]


def test_aer_gives_the_echoed_circuit_the_same_score():
    target = make_target(2, t1=100e-6, t2=150e-6, pulse_error=2e-3)
    policy = baselines.idle(Problem.from_backend(target, [0, 1], 20e-6))
    estimate, _ = aer_estimate(policy.to_circuit(backend=target), TargetBackend(target), 0, shots=1)
    assert policy.evaluate().overlap == pytest.approx(estimate, abs=1e-4)


@pytest.mark.parametrize(
    ("option", "times"),
    [("feed_forward", (600e-9, 620e-9, 700e-9)), ("conditional_time", (96e-9, 100e-9, 116e-9))],
)
def test_with_slow_noise_slower_feedback_costs_before_a_round_drops_out(option, times):
    def score(time):
        options = {option: time, "t2_star": {0: 30e-6}}
        problem = Problem.from_backend(make_target(), [0, 1], 20e-6, rounds=4, **options)
        return Policy(problem, repeating(problem, "measure 1")).evaluate().recoverable_information

    usual, slower, slowest = map(score, times)
    assert usual > slower + 1e-4 > slowest + 1e-3
