import itertools
import math

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import (
    CXGate,
    CZGate,
    ECRGate,
    HGate,
    RYGate,
    SGate,
    SwapGate,
    SXGate,
    TGate,
)
from qiskit.quantum_info import PTM
from random_problems import clifford_problem, dense_problem

from qiskit_rlqec import Action, Noise, Problem, Slot, baselines, monitoring, scenarios
from qiskit_rlqec.control.baselines import Kind, survey
from qiskit_rlqec.control.controller import NO_EDGE, idle_controller
from qiskit_rlqec.control.scoring.exact import lifetime_gain, recoverable_information

RATE = 1 / 1200
CX = [(CXGate(), pair) for pair in itertools.permutations(range(4), 2)]
BIT_FLIPS = Noise.bit_flip(RATE, num_qubits=4)
PHASE_FLIPS = Noise.phase_flip(RATE, num_qubits=4)


def each(instruction, qubits=range(4)):
    return [(instruction, (qubit,)) for qubit in qubits]


def circuit(num_qubits, *operations):
    result = QuantumCircuit(num_qubits, 1)
    for name, *arguments in operations:
        getattr(result, name)(*arguments)
    return result


def kept(policy):
    return recoverable_information(policy.problem, policy.timed)


def gain(policy):
    problem = policy.problem
    return lifetime_gain(kept(policy), recoverable_information(problem, idle_controller(problem)))


def actions_by_step(policy, steps=60):
    """The set of actions that any outcomes can lead to, for each step."""
    states, found = np.array([0]), []
    for _ in range(steps):
        found.append(set(policy.controller.actions[states].tolist()))
        states = np.setdiff1d(policy.controller.successors[states], [NO_EDGE])
    return found


def best_inference(problem, schedule, rate):
    """R_Q of CX gates and Z measurements under bit flips, from every history of outcomes."""
    patterns, flip = np.arange(16), (1 - math.exp(-2 * rate)) / 2
    chances, word = np.eye(16)[:1], 1
    for action in (problem.actions[index] for index in schedule):
        if action.measured_qubits:
            bit, wrong = patterns >> action.qubits[0] & 1, problem.readout_error[0, 0]
            right = np.where(bit, wrong, 1 - wrong)
            chances = np.concatenate([chances * right, chances * (1 - right)])
        else:
            control, target = action.qubits
            moved = patterns ^ (patterns >> control & 1) << target
            chances, word = chances[:, moved], moved[word]
        for qubit in range(4):
            chances = (1 - flip) * chances + flip * chances[:, patterns ^ 1 << qubit]
    return np.abs(chances - chances[:, patterns ^ word]).sum() / 2


def test_known_values_of_the_main_scenario():
    problem = scenarios.bit_flip()
    idle, encoded, two, three = baselines.fitting(problem)
    assert kept(idle) == pytest.approx(math.exp(-1 / 3), abs=1e-12)
    assert kept(encoded) == pytest.approx(0.889954, abs=1e-6)
    # These two were sampled: 24.5 ± 0.1 and 28.35 ± 0.05.
    assert gain(two) == pytest.approx(24.5, abs=0.3)
    assert gain(three) == pytest.approx(28.35, abs=0.05)
    assert three.controller.num_states <= 64
    assert baselines.strongest(problem).name == three.name == "repetition (3 parities)"
    assert not any(policy.learned for policy in (idle, encoded, two, three))
    assert baselines.fitting(problem)[3].timed is three.timed
    assert gain(baselines.repetition(scenarios.bit_flip(), parities=3)) == gain(three)


@pytest.mark.parametrize(("parities", "readout_error"), [(2, 0), (3, 0), (3, 0.02)])
def test_inference_is_as_good_as_remembering_every_outcome(parities, readout_error):
    problem = scenarios.bit_flip(t_dec=300, steps=32, readout_error=readout_error)
    policy = baselines.repetition(problem, parities=parities)
    schedule = actions_by_step(policy, problem.steps)
    assert all(len(actions) == 1 for actions in schedule)
    best = best_inference(problem, [min(actions) for actions in schedule], 1 / 300)
    assert 1 - best - 1e-12 <= 1 - kept(policy) <= 1.02 * (1 - best)


@pytest.mark.parametrize(
    ("layout", "least"), [("chain", 19.6), ("chain-one-readout", 19.1), ("triangle", 15.2)]
)
def test_a_fixed_cycle_is_found_for_each_layout(layout, least):
    policy = baselines.repetition(scenarios.bit_flip(layout))
    assert gain(policy) > least
    assert all(len(actions) == 1 for actions in actions_by_step(policy))


def test_poor_readout_is_met_by_measuring_again():
    problem = scenarios.bit_flip(readout_error=0.01, steps=60)
    chosen = baselines.repetition(problem, parities=3)
    assert "measuring 2 times" in chosen.name
    assert gain(chosen) > 1.03 * gain(baselines.repetition(problem, parities=3, repeats=1))


def with_faulty_cx(rate, steps):
    error = PTM(np.diag([1, *[1 - 1e-3 * 16 / 15] * 15]))
    actions = [Action(*entry, error=error) for entry in CX] + each(Measure())
    return Problem(Noise.bit_flip(rate, num_qubits=4), actions, readout_error=2e-3, steps=steps)


def test_faulty_checks_wait():
    policy = baselines.repetition(with_faulty_cx(RATE, 200), parities=3)
    assert "wait" in policy.name and gain(policy) > 4.04


def test_long_waits_are_left_to_the_adaptive_protocol():
    best = baselines.strongest(with_faulty_cx(5e-5, 5000))
    assert "adaptive checks" in best.name and gain(best) > 3


def test_a_slot_that_reads_two_ancillas_at_once_is_used():
    xcx = circuit(2, ("h", 0), ("cx", 0, 1), ("h", 0))
    gates = Slot([(xcx, pair) for pair in [(0, 1), (2, 1), (0, 3), (4, 3)]], duration=0.001)
    both = QuantumCircuit(2, 2)
    both.measure([0, 1], [0, 1])
    noise, singly = Noise.phase_flip(RATE, num_qubits=5), each(Measure(), [1, 3])
    slots = [gates] * 4 + [Slot([*singly, (both, (1, 3))])]
    policy = baselines.repetition(Problem(noise, slots=slots, steps=150))
    (measurement,) = set().union(*actions_by_step(policy)[4::5])
    assert policy.problem.actions[measurement].measured_qubits == (1, 3) and gain(policy) > 10


def test_a_survey_that_is_stopped_says_what_it_left_and_is_completed_later():
    problem, polls = scenarios.bit_flip(steps=30), itertools.count()
    with monitoring.stopping_when(lambda: True):
        assert [baseline.name for baseline in survey(problem).found] == ["idle"]
    with monitoring.stopping_when(lambda: next(polls) > 400):
        partial = survey(problem)
    assert "repetition codes with checks" in partial.skipped and len(partial.found) == 2
    whole = survey(problem)
    assert not whole.skipped and whole.found[1].controller is partial.found[1].controller
    assert whole.found[-1].kind is Kind.REPETITION


def test_baselines_follow_an_assignment_of_steps():
    problem = scenarios.bit_flip(steps=3)
    assert "3 parities" not in baselines.strongest(problem).name
    problem.steps = 60
    assert "3 parities" in baselines.strongest(problem).name


def test_five_qubits_get_a_longer_ring():
    assert gain(baselines.repetition(scenarios.bit_flip(num_qubits=5))) > 44.6


def test_actions_are_known_by_what_they_do_and_the_data_may_be_anywhere():
    native = circuit(2, ("h", 1), ("cz", 0, 1), ("h", 1))
    actions = [Action(native, pair, label="measure 0") for _, pair in CX]
    actions.append(Action(Measure(), 0, label="CX 0→1"))
    problem = Problem(BIT_FLIPS, actions, data_qubit=2)
    assert gain(baselines.repetition(problem, parities=3)) == pytest.approx(28.35, abs=0.05)


def test_a_whole_parity_check_may_be_one_action():
    check = circuit(3, ("cx", 0, 2), ("cx", 1, 2), ("measure", 2, 0), ("reset", 2))
    actions = [*CX[:2], *((check, (a, b, 3)) for a, b in itertools.combinations(range(3), 2))]
    assert gain(baselines.repetition(Problem(BIT_FLIPS, actions))) > 40


def test_a_fixed_slot_takes_one_action_on_every_pass():
    problem = Problem(BIT_FLIPS, slots=[Slot(CX), Slot(CX), Slot(each(Measure()))])
    policy = baselines.repetition(problem, parities=3)
    assert gain(policy) == pytest.approx(28.35, abs=0.05)
    (measurement,) = set().union(*actions_by_step(policy)[2::3])
    assert problem.actions[measurement].measured_qubits


@pytest.mark.parametrize(
    ("extra", "least"),
    [
        (each(circuit(1, ("h", 0), ("measure", 0, 0), ("h", 0))), 22),
        (each(HGate()) + each(Measure()), 17),
    ],
)
def test_phase_flips_get_the_phase_flip_code(extra, least):
    problem = Problem(PHASE_FLIPS, CX + extra)
    policy = baselines.repetition(problem, parities=3)
    assert policy.name.startswith("phase-flip") and gain(policy) > least
    assert gain(baselines.encode_only(problem)) == pytest.approx(2.82, abs=0.01)


def test_a_line_whose_ancilla_waits_along_z():
    xcx, links = circuit(2, ("h", 0), ("cx", 0, 1), ("h", 0)), [(0, 1), (1, 2), (2, 3)]
    gates = [(CXGate(), way) for link in links for way in (link, link[::-1])]
    gates += [(xcx, link) for link in links] + each(HGate())
    slots = [Slot(gates, duration=0.01)] * 6 + [Slot(each(Measure(), [3]), duration=3)]
    problem = Problem(PHASE_FLIPS, slots=slots, steps=140)
    assert gain(baselines.repetition(problem)) > 2 * gain(baselines.encode_only(problem))


def test_the_checks_themselves_encode_where_no_gate_can():
    xcx = circuit(2, ("h", 0), ("cx", 0, 1), ("h", 0))
    gates = Slot([(xcx, (qubit, 1)) for qubit in (0, 2, 3)], duration=0.001)
    slots = [gates, gates, Slot(each(Measure(), [1]))]
    policy = baselines.repetition(Problem(PHASE_FLIPS, slots=slots, steps=150), parities=3)
    assert policy.name.startswith("phase-flip") and gain(policy) > 10


@pytest.mark.parametrize(
    "gates",
    [
        [(SwapGate(), (0, 1)), (SwapGate(), (1, 2))],
        [(CXGate(), way) for way in [(0, 1), (1, 0), (1, 2), (2, 1)]],
        [(CZGate(), (0, 1)), (CZGate(), (1, 2)), *each(HGate(), range(3))],
        [(ECRGate(), (1, 0)), (ECRGate(), (1, 2))]
        + each(SXGate(), range(3))
        + each(SGate(), range(3)),
    ],
)
def test_the_state_moves_to_the_quiet_qubit(gates):
    noise = Noise.thermal_relaxation(t1=[300, 300, math.inf], t2=[200, 200, math.inf])
    policy = baselines.best_qubit(Problem(noise, gates))
    assert policy.name == "move to qubit 2" and gain(policy) > 10
    assert baselines.best_qubit(Problem(noise, gates, data_qubit=2)).name == "idle"


@pytest.mark.parametrize(
    "make",
    [
        lambda: Problem(Noise()),
        lambda: Problem(Noise(), CX + each(Measure()), steps=20),
        lambda: Problem(Noise.bit_flip([0.1]), each(Measure(), [0])),
        lambda: Problem(BIT_FLIPS, each(TGate()) + each(Measure()), steps=20),
        lambda: Problem(BIT_FLIPS, slots=[Slot(CX, adaptive=False), Slot(each(Measure()))]),
        lambda: Problem(BIT_FLIPS, slots=[Slot(CX), Slot(each(Measure(), [0]))], steps=9),
        lambda: Problem(Noise.bit_flip([2e3, 0, 1e3]), CX[:2] + each(Measure(), [1]), dt=1e-6),
        lambda: scenarios.bit_flip(steps=1),
        lambda: scenarios.bit_flip(num_qubits=3, t_dec=0.01, steps=12, readout_error=1.0),
        lambda: scenarios.bit_flip(num_qubits=3, t_dec=1e9, steps=12, readout_error=0.5),
        lambda: scenarios.correlated_dephasing((1, 0, -2), t_single=0.1, steps=1),
        lambda: scenarios.correlated_dephasing((1, 4, 3), t_single=1e6, steps=10),
        lambda: clifford_problem(1),
        lambda: dense_problem(1),
    ],
)
def test_odd_problems_get_baselines_that_run(make):
    problem = make()
    found = baselines.fitting(problem)
    assert found[0].name == "idle" and len({policy.name for policy in found}) == len(found)
    values = [kept(policy) for policy in found]
    assert all(0 <= value <= 1 for value in values)
    assert kept(baselines.strongest(problem)) == pytest.approx(max(values), abs=1e-12)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda p: baselines.repetition(p, parities=3), ValueError, "3 code qubits"),
        (lambda p: baselines.repetition(p, against="phase-flip"), ValueError, "does not fit"),
        (lambda p: baselines.encode_only(p, against="phase-flip"), ValueError, "cannot copy"),
        (lambda p: baselines.encode_only(p, against="bitflip"), ValueError, "'bit-flip'"),
        (lambda p: baselines.repetition(p, parities=1), ValueError, "parities must be at least"),
        (lambda p: baselines.repetition(p, repeats=1.5), TypeError, "repeats"),
        (baselines.five_qubit, ValueError, "five code qubits"),
        (baselines.alternating, ValueError, "an ancilla whose dephasing"),
        (baselines.decision_tree, ValueError, "two ancillas"),
        (lambda p: baselines.alternating(p, interval=0), ValueError, "interval"),
        (lambda p: baselines.fitting("chain"), TypeError, "must be a Problem"),
    ],
)
def test_a_baseline_that_does_not_fit_says_why(call, error, words):
    with pytest.raises(error, match=words):
        call(scenarios.bit_flip("chain"))


def test_a_problem_with_more_levels_gets_only_the_binomial_code():
    problem = scenarios.cavity(levels=5, steps=60)
    idle, code = baselines.fitting(problem)
    assert idle.name == "idle" and code.name.startswith("binomial code")
    with pytest.raises(ValueError, match="it is for qubits"):
        baselines.best_qubit(problem)
    with pytest.raises(ValueError, match="needs the state in an oscillator"):
        baselines.binomial(scenarios.bit_flip())


def test_a_gate_with_a_free_angle_is_left_out_of_the_codes():
    actions = [*CX, *each(Measure()), *each(RYGate(Parameter("angle")), [0])]
    best = baselines.strongest(Problem(BIT_FLIPS, actions, steps=40))
    assert "repetition" in best.name and gain(best) > 10


def test_detecting_codes_keep_their_share_and_beat_the_bare_qubit():
    problem = scenarios.decay(2, rate=2e-3, steps=40)
    score = baselines.dual_rail(problem, acceptance=0.8).evaluate()
    bare = baselines.idle(problem).evaluate()
    assert 0.8 <= score.acceptance < 1 and 1 - score.overlap < (1 - bare.overlap) / 5
    with pytest.raises(ValueError, match="needs 4 qubits"):
        baselines.four_qubit_detection(problem, acceptance=0.8)
    with pytest.raises(ValueError, match="acceptance"):
        baselines.detecting_repetition(problem, acceptance=0)


def test_the_phase_is_estimated_with_measurements_that_take_time():
    plain = scenarios.correlated_dephasing((1, 4, 4), steps=96)
    along = {"x": circuit(1, ("h", 0), ("measure", 0, 0), ("h", 0))}
    along["y"] = circuit(1, ("sx", 0), ("measure", 0, 0), ("sxdg", 0))
    actions = [Action(each, qubit, duration=2) for each in along.values() for qubit in (1, 2)]
    problem = Problem(plain.noise, actions, steps=96)
    same = gain(baselines.alternating(plain, interval=8))
    assert gain(baselines.alternating(problem, interval=8)) == pytest.approx(same, rel=1e-6)
    assert (
        1.2 * same < gain(baselines.decision_tree(problem)) < gain(baselines.decision_tree(plain))
    )


def test_a_large_code_may_be_tried_in_layers():
    base = scenarios.bit_flip(num_qubits=6, steps=30)
    problem = Problem(base.noise, base.actions[1:], steps=30, parallel=True)
    policy = baselines.repetition(problem)
    assert policy.evaluate().lifetime_gain > baselines.encode_only(problem).evaluate().lifetime_gain
