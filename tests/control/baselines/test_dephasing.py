import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit

from qiskit_rlqec import Noise, Problem, baselines, scenarios
from qiskit_rlqec.control.scoring.exact import recoverable_information


def gain(policy, t_single=500):
    problem = policy.problem
    kept = recoverable_information(problem, policy.controller)
    return -2 * problem.steps / t_single / np.log(kept)


def test_the_closed_form_has_the_known_value_and_peaks_at_eight_steps():
    lifetimes = baselines.alternating_lifetime(np.arange(1, 30), ratio=4, t_single=500)
    assert np.exp(-2 * 8 / lifetimes[7]) == pytest.approx(0.9800867005, abs=1e-10)
    assert lifetimes.argmax() == 7
    assert baselines.alternating_lifetime(1e9, ratio=4, t_single=500) == pytest.approx(500)


@pytest.mark.parametrize(("ratio", "interval"), [(4, 5), (4, 10), (-3, 20)])
def test_the_schedule_follows_the_closed_form(ratio, interval):
    problem = scenarios.correlated_dephasing((1, ratio))
    expected = baselines.alternating_lifetime(interval, ratio=ratio, t_single=500) / 500
    assert gain(baselines.alternating(problem, interval=interval)) == pytest.approx(expected, 1e-6)


def test_the_best_schedule_reaches_the_known_gain():
    policy = baselines.strongest(scenarios.correlated_dephasing((1, 4)))
    assert gain(policy) == pytest.approx(1.589, abs=5e-4)


def test_a_tree_uses_the_best_two_ancillas_whatever_the_signs_of_their_outcomes():
    minus_x, plus_y = QuantumCircuit(1, 1), QuantumCircuit(1, 1)
    minus_x.ry(np.pi / 2, 0), minus_x.measure(0, 0), minus_x.ry(-np.pi / 2, 0)
    plus_y.rx(np.pi / 2, 0), plus_y.measure(0, 0), plus_y.rx(-np.pi / 2, 0)
    actions = [(circuit, (qubit,)) for circuit in (minus_x, plus_y) for qubit in (0, 1, 3)]
    noise = Noise.correlated_dephasing((4, 0.5, 1, 4), t_single=500 / 16)
    shuffled = baselines.decision_tree(Problem(noise, actions, steps=100, data_qubit=2))
    plain = gain(baselines.decision_tree(scenarios.correlated_dephasing((1, 4, 4))))
    assert plain > 2.2
    assert gain(shuffled) == pytest.approx(plain, rel=1e-3)


def test_a_tree_keeps_the_coherence_that_qutip_finds():
    problem = scenarios.correlated_dephasing((1, 4, 3), steps=40)
    controller = baselines.decision_tree(problem).controller

    def on(operator, qubit):
        return qutip.expand_operator(operator, dims=[2] * 3, targets=qubit).full()

    field = sum(m * on(qutip.sigmaz(), q) for q, m in enumerate((1, 4, 3))) / np.sqrt(500)
    step = qutip.liouvillian(None, [qutip.Qobj(field)]).expm().full()
    start = qutip.tensor(qutip.basis(2, 0) * qutip.basis(2, 1).dag(), *[qutip.fock_dm(2, 0)] * 2)
    states = {0: start.full()}
    for _ in range(problem.steps):
        after = {}
        for state, rho in states.items():
            action = problem.actions[controller.actions[state]]
            for outcome in range(action.num_outcomes):
                part = np.eye(8)
                if action.measured_qubits:
                    axis = qutip.sigmax() if action.label.endswith("x") else qutip.sigmay()
                    part = (part + (-1) ** outcome * on(axis, action.qubits[0])) / 2
                new = (step @ (part @ rho @ part).ravel("F")).reshape(8, 8, order="F")
                fix = on((-0.5j * controller.angles[state, outcome] * qutip.sigmaz()).expm(), 0)
                for qubit in range(3):
                    if controller.paulis[state, outcome] >> 2 * qubit & 3:
                        fix = on(qutip.sigmaz(), qubit) @ fix
                target = controller.successors[state, outcome]
                after[target] = after.get(target, 0) + fix @ new @ fix.conj().T
        states = after
    coherence = sum(np.linalg.norm(rho, "nuc") for rho in states.values())
    assert recoverable_information(problem, controller) == pytest.approx(coherence, abs=1e-8)
    assert coherence > np.exp(-2 * 40 / 500 / 1.9)
