"""The search for codes and the planning over their checks, against the engine and known codes."""

import dataclasses

import numpy as np
import pytest
import stim
from scipy.stats import entropy
from textbook_codes import FIVE, stim_circuit

from qiskit_rlqec import Noise, Problem, scenarios
from qiskit_rlqec.control.compiling.checks import CheckCompiler
from qiskit_rlqec.control.compiling.encoders import encoder_for
from qiskit_rlqec.control.compiling.gates import Gates
from qiskit_rlqec.control.controller import NO_EDGE, chain
from qiskit_rlqec.control.scoring.error_rate import error_rate
from qiskit_rlqec.control.scoring.exact import recoverable_information
from qiskit_rlqec.control.scoring.transfer_map import unfold
from qiskit_rlqec.control.search.codes import CodeSearch, kernels, search
from qiskit_rlqec.control.search.codes.encoders import EncoderSearch, Target
from qiskit_rlqec.control.search.codes.evaluation import Evaluation, in_order
from qiskit_rlqec.control.search.codes.moves import MoveGraph, Moves
from qiskit_rlqec.control.search.codes.targets import encoder_of, targets


def five_qubit_moves(problem):
    encoder = encoder_for(problem, FIVE).circuit
    return Moves(CheckCompiler(Gates(problem)), encoder, np.random.default_rng(0)), encoder


def without_resets(problem):
    actions = [action for action in problem.actions[1:] if "reset" not in action.label]
    return Problem(problem.noise, actions, steps=problem.steps, readout_error=1e-3)


def random_graph(moves, rng, count=12):
    taken = rng.integers(len(moves.durations), size=count)
    exists = np.arange(4) < moves.maps.counts[taken, None]
    successors = np.where(exists, rng.integers(count, size=(count, 4)), NO_EDGE)
    effects = exists * rng.integers(4 * moves.size, size=(count, 4))
    return in_order(MoveGraph(taken, successors, effects))[0]


@pytest.mark.parametrize("resets", [True, False])
def test_moves_do_what_their_expansion_does_on_the_engine(resets):
    problem = scenarios.circuit_noise()
    problem = problem if resets else without_resets(problem)
    (moves, encoder), rng = five_qubit_moves(problem), np.random.default_rng(1)
    taken = rng.choice(np.arange(moves.num_waits, len(moves.durations)), 5)
    taken = np.append(taken, [0, 0])
    assert {2, 4} <= set(moves.maps.counts[taken])
    exists = np.arange(4) < moves.maps.counts[taken, None]
    successors = np.where(exists, np.minimum(np.arange(7) + 1, 6)[:, None], NO_EDGE)
    # Corrections that depend on the outcome show whether each is on the right edge.
    effects = exists * rng.integers(4 * moves.size, size=(7, 4)) * (np.arange(4) > 0)
    belief = moves.start[None]
    for node in range(6):
        outcomes = np.flatnonzero(exists[node])
        edges = 0 * outcomes + taken[node], outcomes, effects[node, outcomes]
        belief = kernels.along(moves.maps, *edges, belief, 0 * outcomes, False).sum(0)[None]

    transfer = unfold(moves.engine, moves.controller(MoveGraph(taken, successors, effects)))[0]
    vectors = transfer.run(len(encoder) + moves.durations[taken[:6]].sum()).sum(axis=0)
    # The spare qubits are the highest, and so have the lowest bits of a syndrome.
    on_the_code = vectors.reshape(moves.size, 4, 4).sum(axis=1)
    np.testing.assert_allclose(on_the_code, kernels.to_syndromes(belief)[0], atol=1e-13)


def test_alpha_vectors_and_beliefs_give_the_same_value():
    moves, _ = five_qubit_moves(scenarios.circuit_noise())
    now = Evaluation(moves, random_graph(moves, np.random.default_rng(2)), horizon=500)
    rewards = now.rewards(now.nodes.moves, now.beliefs)
    assert np.vdot(now.alphas[0], moves.start) == pytest.approx(np.vdot(rewards, now.beliefs))
    assert now.kept[0] == 1
    assert (1 - now.discounts[now.nodes.moves]) @ now.beliefs[:, 0, 0] == pytest.approx(1)


@pytest.mark.parametrize("data_qubit", [0, 3])
def test_the_beam_finds_a_code_of_distance_three(data_qubit):
    base = scenarios.circuit_noise(5, gate_error=0, steps=200)
    problem = Problem(base.noise, base.actions[1:], data_qubit=data_qubit)
    beam, rng = (
        EncoderSearch(Gates(problem), Target((0, 1, 2, 3, 4), 200, False)),
        np.random.default_rng(0),
    )
    beam.width = 600
    while not beam.done:
        beam.step(rng)
    circuit = stim_circuit(problem, beam.encoder)
    stabilizers = [stim.PauliString(f"Z{q}*I4").after(circuit) for q in range(5) if q != data_qubit]
    errors = stim.PauliString.iter_all(5, min_weight=1, max_weight=2)
    assert not any(all(map(error.commutes, stabilizers)) for error in errors)
    lost = 1 - recoverable_information(problem, chain(problem, beam.encoder))
    assert beam.loss == pytest.approx(lost, rel=0.1)


def test_a_noisy_data_qubit_may_be_left_out_of_the_code():
    base = scenarios.circuit_noise()
    noise = Noise.depolarizing([1e-5, 1e-5, 1e-3, 1e-5, 1e-5, 1e-4, 1e-5])
    found = targets(CheckCompiler(Gates(Problem(noise, base.actions[1:], data_qubit=2))))
    assert any(target.vacate and set(target.qubits) == {0, 1, 2, 3, 4, 6} for target in found)


@pytest.fixture
def brief(monkeypatch):
    settings = dataclasses.replace(search.SETTINGS, starts=1, screenings=())
    monkeypatch.setattr(search, "SETTINGS", settings)
    problem = scenarios.circuit_noise(6, gate_error=1e-4)
    start = encoder_for(problem, FIVE).then_idle(problem)
    return lambda: CodeSearch(problem, np.random.default_rng(0), max_states=2000, start=start)


def test_planning_finds_a_cycle_of_checks_and_resumes_exactly(brief):
    first, second = brief(), brief()
    for _ in range(22):
        first.advance()
    second.restore(first.state())
    for _ in range(3):
        first.advance(), second.advance()
    controller, problem = first.best(), first.problem
    assert np.array_equal(controller.successors, second.best().successors)
    assert controller.num_states <= 2000
    assert error_rate(problem, controller) < 0.2 * 1e-5
    assert encoder_of(problem, controller) == list(encoder_for(problem, FIVE).circuit)


def test_a_damaged_graph_is_refused(brief):
    found = brief()
    found.advance()
    state = found.state()
    state["graph0"][0, 1] = 7
    with pytest.raises(ValueError, match="inconsistent"):
        brief().restore(state)


def test_which_problems_suit():
    assert CodeSearch.suits(scenarios.circuit_noise(6))
    assert not CodeSearch.suits(scenarios.bit_flip(num_qubits=6))
    assert not CodeSearch.suits(scenarios.decay())


def test_the_entropy_after_a_move_is_shannons():
    moves, _ = five_qubit_moves(scenarios.circuit_noise())
    move, outcomes = len(moves.durations) - 1, np.arange(moves.maps.counts[-1])
    none = 0 * outcomes
    after = kernels.along(moves.maps, none + move, outcomes, none, moves.start[None], none, False)
    joint = np.maximum(kernels.to_syndromes(after) @ kernels.SIGNS.T / 4, 0)
    expected = entropy(joint.ravel()) - entropy(joint.sum(axis=(1, 2)))
    found = kernels.entropies(moves.maps, moves.start[None], np.ones(4), 0)[0, move]
    assert found == pytest.approx(expected, rel=1e-3)
