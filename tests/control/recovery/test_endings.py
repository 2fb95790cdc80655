from itertools import permutations

import numpy as np
import pytest
from devices import make_target
from flag_controller import ENCODER
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, CZGate, HGate, SGate, SwapGate
from random_problems import clifford_problem, dense_problem, random_controller, scripted_controller

from qiskit_rlqec import Action, Noise, Problem, Slot, baselines, monitoring, scenarios
from qiskit_rlqec.control.controller import NO_EDGE, Controller, outcome_counts
from qiskit_rlqec.control.recovery.endings import recover
from qiskit_rlqec.control.recovery.handover import Handover
from qiskit_rlqec.control.recovery.lookup import lookup_program
from qiskit_rlqec.control.scoring import exact
from qiskit_rlqec.simulation.choice import exact_engine

LEUNG = ["H 2", "CX 2→0", "CX 0→1", "CX 2→3"]


def test_recovery_takes_the_majority_vote():
    problem = scenarios.bit_flip(num_qubits=3)
    score = exact.score(
        problem, recover(problem, scripted_controller(problem, ["CX 0→1", "CX 0→2"]))
    )
    # Without the vote the data qubit alone would give 0.7165.
    assert 2 * score.overlap - 1 > score.recoverable_information - 0.005


def test_recovery_carries_the_state_back_along_a_chain():
    problem = scenarios.bit_flip("chain", t_dec=1e5, steps=40)
    moves = [f"CX {a}→{b}" for q in range(3) for a, b in [(q, q + 1), (q + 1, q)]]
    controller = scripted_controller(problem, moves)
    assert exact.score(problem, recover(problem, controller, search=False)).overlap < 0.51
    assert exact.score(problem, recover(problem, controller)).overlap > 0.999


@pytest.mark.parametrize("steps", [1, 2, 3, 5])
def test_a_short_program_is_no_worse_than_idling(steps):
    problem = scenarios.bit_flip(t_dec=100)
    program = recover(problem, scripted_controller(problem, ["CX 0→1", "CX 0→2"]), steps)
    assert program.ending_steps <= program.steps == steps
    assert 2 * exact.score(problem, program).overlap - 1 > np.exp(-2 * steps / 100) - 1e-12


@pytest.mark.parametrize("make", [clifford_problem, dense_problem])
def test_the_search_never_loses_to_no_search(make):
    problem = make(0, steps=4)
    controller = random_controller(problem, 3)
    plain, searched = (recover(problem, controller, search=flag) for flag in (False, True))
    searched.ending.check(problem)
    assert exact.score(problem, searched).overlap >= exact.score(problem, plain).overlap


def overlap(problem, controller, **options):
    return exact.score(problem, recover(problem, controller, **options)).overlap


def test_leungs_code_is_recovered_at_least_as_well_as_by_its_known_ending():
    problem = scenarios.decay()
    assert overlap(problem, scripted_controller(problem, LEUNG), quick=True) > 0.9972


@pytest.mark.parametrize(
    ("count", "rate", "data_qubit", "encoder"),
    [
        (4, 1e-3, 0, ["CX 0→3", "H 1", "CX 1→0", "CX 1→2", "CX 1→3"]),
        (4, 5e-5, 2, ["H 0", "CX 0→1", "CX 1→2", "CX 2→3"]),
        (5, 2e-4, 4, ["H 0", "CX 0→4", "CX 4→3", "CX 0→2"]),
    ],
)
def test_other_encoders_against_decay_keep_their_gain(count, rate, data_qubit, encoder):
    decay = scenarios.decay(count, rate=rate)
    problem = Problem(decay.noise, decay.actions[1:], data_qubit=data_qubit)
    controller = scripted_controller(problem, encoder)
    loss = 1 - exact.recoverable_information(problem, controller)
    # A perfect recovery loses about half of that, and the last steps are unprotected.
    assert 1 - overlap(problem, controller, quick=True) < 0.6 * loss + 4 * rate < 60 * rate


def five_qubit_actions(pairs):
    actions = [(gate, q) for gate in (HGate(), SGate(), Measure()) for q in range(6)]
    return actions + [(gate, pair) for gate in (CXGate(), CZGate()) for pair in pairs]


def test_a_large_code_is_recovered_as_well_in_two_slots_as_in_one():
    noise = Noise.depolarizing(1e-5, num_qubits=6)
    actions = five_qubit_actions(list(permutations(range(6), 2)))
    problem = Problem(noise, slots=[Slot(actions)] * 2)
    assert overlap(problem, scripted_controller(problem, ENCODER), quick=True) > 0.99974


def test_a_large_code_is_recovered_around_a_fixed_measurement():
    gates = [(gate, q) for gate in (HGate(), SGate()) for q in range(6)]
    gates += [(gate, pair) for gate in (CXGate(), CZGate()) for pair in permutations(range(6), 2)]
    slots = [Slot(gates), Slot(gates), Slot([(Measure(), 5)])]
    problem = Problem(Noise.depolarizing(1e-5, num_qubits=6), slots=slots, steps=600)
    labels = [label for k in range(0, 12, 2) for label in (*ENCODER[k : k + 2], "measure 5")]
    script = scripted_controller(problem, [*labels, "idle", "idle", "measure 5"])
    script.successors[-2] = len(labels)
    # A bare qubit reaches 0.996.
    assert overlap(problem, script, quick=True) > 0.999


def test_a_state_with_no_way_home_is_reported():
    away = Action(SwapGate(), (0, 1), label="swap")
    problem = Problem(Noise.bit_flip([0.1, 1e-6]), slots=[Slot([away]), *[Slot()] * 39], steps=40)
    controller = scripted_controller(problem, ["swap"])
    with pytest.warns(RuntimeWarning, match="keeps R_Q = 0.99.*no short way back to qubit 0"):
        recover(problem, controller)


def test_a_recovery_that_is_told_to_stop_returns_nothing():
    problem = scenarios.bit_flip(num_qubits=3, t_dec=1e4)
    with monitoring.stopping_when(lambda: True), pytest.raises(monitoring.Stopped):
        recover(problem, scripted_controller(problem, ["CX 0→1", "CX 0→2"]))


def scheduled_controller(problem, seed):
    """Random, but true to the slots: three states in each, and one action in a fixed slot."""
    rng, slots = np.random.default_rng(seed), len(problem.slots)
    actions = []
    for slot, allowed in zip(problem.slots, problem.allowed, strict=True):
        drawn = rng.choice(np.flatnonzero(allowed), 3) * (rng.random(3) < 0.7)
        actions += list(drawn) if slot.adaptive else [drawn[0]] * 3
    counts = outcome_counts(problem)
    following = (np.arange(3 * slots)[:, None] // 3 + 1) % slots * 3
    successors = following + rng.integers(3, size=(3 * slots, counts.max()))
    exists = np.arange(counts.max()) < counts[actions, None]
    return Controller.build(actions, np.where(exists, successors, NO_EDGE))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("noise", [Noise.bit_flip, Noise.amplitude_damping])
def test_any_controller_on_a_schedule_gets_an_ending_that_obeys_it(noise, seed):
    gates = Slot([(CXGate(), (0, 1)), (CXGate(), (1, 0)), (CZGate(), (1, 2)), (HGate(), 1)])
    slots = [gates] * (1 + seed % 3) + [Slot([(Measure(), 1), (Measure(), 2)])]
    problem = Problem(noise(1e-3, num_qubits=3), slots=slots, steps=9 + 4 * seed)
    controller = scheduled_controller(problem, seed)
    plain = overlap(problem, controller, search=False)
    assert overlap(problem, controller, quick=True) >= plain - 1e-12


@pytest.mark.parametrize("steps", [40, 41, 42])
def test_a_code_that_waits_through_the_slots_is_un_encoded_in_the_right_ones(steps):
    slots = [Slot([(CXGate(), (0, 1))]), Slot([(CXGate(), (0, 2))]), Slot([(HGate(), 1)])]
    problem = Problem(Noise.amplitude_damping(1e-4, num_qubits=3), slots=slots, steps=steps)
    controller = scripted_controller(problem, ["CX 0→1", "CX 0→2"])
    program = lookup_program(Handover(exact_engine(problem), controller, steps))
    assert exact.score(problem, program).overlap > 0.99


def test_a_run_of_few_rounds_keeps_to_a_devices_slots():
    target = make_target(3, t1=1e-3, t2=6e-5)
    problem = Problem.from_backend(target, [0, 1, 2], 15e-6, measured=[1], rounds=2)
    assert baselines.repetition(problem).evaluate().overlap > 0.6
