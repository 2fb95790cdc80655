import itertools
from unittest import mock

import numpy as np
import pytest
import stim
from depolarizing_problem import depolarizing_problem
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, CZGate, HGate
from sparse_problems import GRID, LINE, RING, slowed, sparse_problem
from stim_runs import StimRun
from textbook_codes import FIVE, STEANE, SURFACE

from qiskit_rlqec import Noise, Problem, Slot, baselines, monitoring, scenarios
from qiskit_rlqec.control.baselines import strongest, survey
from qiskit_rlqec.control.baselines.codes import textbook
from qiskit_rlqec.control.controller import idle_controller
from qiskit_rlqec.control.scheduling import still_running
from qiskit_rlqec.control.scoring.exact import lifetime_gain, recoverable_information
from qiskit_rlqec.problem import paulis


def gain(policy):
    problem = policy.problem
    controllers = policy.timed, idle_controller(problem)
    return lifetime_gain(*(recoverable_information(problem, each) for each in controllers))


def from_label(label):
    return stim.PauliString("-" * ("-" in label) + label.lstrip("-")[::-1])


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


def test_leungs_code_is_left_alone_in_a_short_run_and_encoded_again_in_a_long_one():
    assert "encode-only" in baselines.leung(scenarios.decay(steps=60)).name
    policy = baselines.leung(scenarios.decay(steps=600))
    assert "encoded again" in policy.name and gain(policy) > 7.5


@pytest.mark.parametrize(("count", "links", "data"), [(5, LINE, 0), (8, GRID, 3)])
def test_the_five_qubit_code_finds_its_part_of_a_sparse_graph(count, links, data):
    policy = baselines.five_qubit(sparse_problem(count, links, data_qubit=data))
    assert policy.error_rate() < 2.3e-6


@pytest.mark.parametrize(("count", "links"), [(7, RING), (8, GRID)])
def test_a_survey_that_is_cut_short_has_a_code_after_one_search_for_an_encoder(count, links):
    with (
        mock.patch.object(textbook, "find_encoder", wraps=textbook.find_encoder) as search,
        monitoring.stopping_when(lambda: search.call_count > 1),
    ):
        found, skipped = survey(sparse_problem(count, links))
    assert "the five-qubit code with checks" in skipped
    assert "encoded again" in strongest(found).name and found[0].loss > 4.4 * strongest(found).loss


def test_the_code_leaves_out_a_noisy_qubit_even_if_the_state_starts_there():
    noise = Noise.depolarizing([1e-4, *[1e-5] * 6])
    policy = baselines.five_qubit(sparse_problem(7, RING, noise=noise))
    assert policy.error_rate() < 2.3e-6


def test_routed_checks_correct_every_error_of_the_wait_on_stim():
    problem = sparse_problem(8, GRID, measured=[1, 2])
    run = StimRun(baselines.five_qubit(problem, wait=50))
    run.encode()
    start, clean = run.state, run.simulator.copy()
    code = [q for q in range(8) if not clean.peek_z(q)]
    assert len(code) == 5
    for qubit, letter in itertools.product(code, (1, 2, 3)):
        run.simulator, run.state = clean.copy(), start
        run.step(letter << 2 * qubit)
        run.cycle()
        run.simulator.reset(*{*range(8)} - {*code})
        assert run.simulator.canonical_stabilizers() == clean.canonical_stabilizers()


@pytest.mark.parametrize("options", [{}, {"wait": 300}])
def test_checks_and_cycles_take_their_durations_and_gain_from_layers(options):
    count, rates = 5 + 2 * bool(options), []
    for parallel in (False, True):
        whole = scenarios.circuit_noise(count, gate_error=1e-4)
        problem = Problem(whole.noise, slowed(whole), steps=20_000, parallel=parallel)
        policy = baselines.five_qubit(problem, **options)
        still_running(problem, policy.timed)
        assert bool(policy.timed.extra) == parallel
        rates.append(policy.error_rate())
    assert baselines.five_qubit(whole, **options).error_rate() < rates[1] < rates[0]


def test_under_decay_every_period_of_the_protocol_is_equally_long():
    noise = Noise.thermal_relaxation(t1=[1e5] * 6, t2=[1e5] * 6)
    problem = Problem(noise, scenarios.circuit_noise(6, gate_error=1e-4).actions[1:], steps=20_000)
    controller = baselines.five_qubit(problem, wait=500).timed
    start = int(controller.durations.argmax())
    arrivals, periods = {(start, 0)}, set()
    while arrivals:
        arrivals = {
            (successor, time + controller.durations[state])
            for state, time in arrivals
            for successor in controller.successors[state]
            if successor >= 0
        }
        periods |= {time for state, time in arrivals if state == start}
        arrivals = {(state, time) for state, time in arrivals if state != start}
    assert len(periods) == 1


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
