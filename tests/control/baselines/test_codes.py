import itertools

import numpy as np
import pytest
import stim
from depolarizing_problem import depolarizing_problem
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, CZGate, HGate
from textbook_codes import FIVE, STEANE, SURFACE, stim_circuit

from qiskit_rlqec import Noise, Problem, Slot, baselines, scenarios
from qiskit_rlqec.control.controller import idle_controller
from qiskit_rlqec.control.scoring.exact import lifetime_gain, recoverable_information
from qiskit_rlqec.problem import paulis


def gain(policy):
    problem = policy.problem
    controllers = policy.controller, idle_controller(problem)
    return lifetime_gain(*(recoverable_information(problem, each) for each in controllers))


def string(packed):
    letters = dict(map(reversed, paulis.unpack(packed)))
    return stim.PauliString("".join(letters.get(qubit, "I") for qubit in range(12)))


def from_label(label):
    return stim.PauliString("-" * ("-" in label) + label.lstrip("-")[::-1])


class StimRun:
    """A controller on Stim, with the data qubit entangled with a reference."""

    def __init__(self, policy, seed=0):
        self.problem, self.controller, self.state = policy.problem, policy.controller, 0
        self.circuits = {
            k: stim_circuit(self.problem, [k]) for k in set(self.controller.actions.tolist())
        }
        self.simulator = stim.TableauSimulator(seed=seed)
        self.simulator.h(12)
        self.simulator.cx(12, self.problem.data_qubit)

    @property
    def action(self):
        return self.problem.actions[self.controller.actions[self.state]]

    def step(self, fault=0, misread=False):
        self.simulator.do(self.circuits[self.controller.actions[self.state]])
        outcome = 0
        if self.action.measured_qubits:
            outcome = int(self.simulator.current_measurement_record()[-1] ^ misread)
        if correction := self.controller.paulis[self.state, outcome] ^ fault:
            self.simulator.do(string(correction))
        self.state = self.controller.successors[self.state, outcome]

    def encode(self):
        """Go on to the first step of the wait."""
        while self.action.qubits:
            self.step()

    def cycle(self):
        """Go on until the same state comes back; return the actions on the way."""
        start, taken = self.state, []
        while not taken or self.state != start:
            taken.append(self.action)
            self.step()
        return taken


@pytest.mark.parametrize(("labels", "share"), [(FIVE, 1), (STEANE, 4), (SURFACE, 8)])
def test_on_stim_no_single_fault_in_a_round_causes_a_logical_error(labels, share):
    labels = ["-" + labels[0], *labels[1:]]
    problem = scenarios.circuit_noise(len(labels[1]) + 2)
    policy = baselines.stabilizer_code(problem, labels, wait=1)
    run = StimRun(policy)
    run.encode()
    start, clean = run.state, run.simulator.copy()
    assert all(clean.peek_observable_expectation(from_label(label)) == 1 for label in labels)
    ancillas = problem.num_qubits - 2, problem.num_qubits - 1
    faults = [
        (position, int(paulis.spread(local, action.qubits)))
        for position, action in enumerate(run.cycle())
        for local in range(4 ** len(action.qubits))
    ]
    assert len(faults) > 400
    for position, fault in faults[::share]:
        run.simulator, run.state = clean.copy(), start
        for _ in range(position):
            run.step()
        run.step(fault, misread=not fault)
        while run.state != start:
            run.step()
        run.cycle()
        run.simulator.reset(*ancillas)
        assert run.simulator.canonical_stabilizers() == clean.canonical_stabilizers()


@pytest.mark.parametrize(
    ("num_qubits", "gate_error", "labels", "most"),
    [(7, 1e-3, FIVE, 2.8e-6), (7, 1e-4, FIVE, 3.75e-7), (9, 1e-3, STEANE, 3.9e-6)],
)
def test_the_flag_protocol_reaches_its_known_error_rates(num_qubits, gate_error, labels, most):
    problem = scenarios.circuit_noise(num_qubits, gate_error=gate_error)
    policy = baselines.stabilizer_code(problem, labels)
    assert "flag protocol" in policy.name and 0.9 * most < policy.error_rate() < most


def test_the_chosen_wait_beats_its_neighbours():
    problem = scenarios.circuit_noise(6)
    policy = baselines.five_qubit(problem)
    wait = int(np.count_nonzero(policy.controller.actions == 0))
    others = (baselines.five_qubit(problem, wait=w).error_rate() for w in (wait // 2, 2 * wait))
    assert policy.error_rate() < min(others)


def test_a_short_run_leaves_the_code_alone_or_checks_it_without_a_pause():
    weak = depolarizing_problem(6, rate=1e-5)
    alone = baselines.five_qubit(weak)
    assert gain(alone) == pytest.approx(10.65, abs=0.01) and "not checked" in alone.notes[0]
    assert baselines.strongest(weak).name == alone.name == "five-qubit code (encode-only)"
    assert "not checked" in baselines.stabilizer_code(depolarizing_problem(5), FIVE).notes[0]
    strong = baselines.five_qubit(depolarizing_problem(6, rate=1e-3, steps=80))
    assert "fixed cycle" in strong.name and gain(strong) > 1.3


def test_each_check_finds_its_own_ancilla_and_waits_for_its_slots():
    links = [way for link in [(0, 3), (3, 1), (1, 4), (4, 2)] for way in (link, link[::-1])]
    gates = Slot([(CXGate(), link) for link in links])
    reading = Slot([(Measure(), (3,)), (Measure(), (4,))], adaptive=True)
    noise = Noise.bit_flip(1e-4, num_qubits=5)
    problem = Problem(noise, slots=[gates, gates, reading], steps=3000, data_qubit=1)
    assert gain(baselines.stabilizer_code(problem, ["IZZ", "-ZZI"])) > 20


def test_the_five_qubit_code_takes_the_qubits_that_leave_it_an_ancilla():
    pairs = [*itertools.pairwise([0, 2, 3, 4, 5]), *((1, qubit) for qubit in (0, 2, 3, 4, 5))]
    actions = [(CZGate(), pair) for pair in pairs] + [(HGate(), (q,)) for q in range(6)]
    noise = Noise.depolarizing(1e-5, num_qubits=6)
    problem = Problem(noise, [*actions, (Measure(), (1,))], steps=20_000, data_qubit=3)
    assert baselines.five_qubit(problem, wait=100).error_rate() < 2e-6


def test_leungs_code_is_left_alone_in_a_short_run_and_renewed_in_a_long_one():
    assert gain(baselines.leung(scenarios.decay())) == pytest.approx(9.32, abs=0.01)
    policy = baselines.leung(scenarios.decay(steps=1000))
    assert "encoded again" in policy.name and gain(policy) > 7


@pytest.mark.parametrize(
    ("num_qubits", "options", "error", "words"),
    [
        (6, {"flagged": True}, ValueError, "second measured ancilla"),
        (5, {"wait": 10}, ValueError, "needs an ancilla outside the code"),
        (4, {}, ValueError, "the problem has 4"),
        (7, {"wait": -1}, ValueError, "wait must be at least 0"),
        (7, {"flagged": "yes"}, TypeError, "flagged must be"),
    ],
)
def test_options_that_cannot_be_met_are_refused(num_qubits, options, error, words):
    with pytest.raises(error, match=words):
        baselines.stabilizer_code(scenarios.circuit_noise(num_qubits), FIVE, **options)
