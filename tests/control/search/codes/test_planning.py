"""Macro-actions and the planning over them, against the engine and known codes."""

import math

import numpy as np
import pytest
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate
from scipy.stats import entropy
from textbook_codes import FIVE

from qiskit_rlqec import Action, Noise, Problem, scenarios
from qiskit_rlqec.control import graph
from qiskit_rlqec.control.compiling.checks import CheckCompiler
from qiskit_rlqec.control.compiling.encoders import encoder_for
from qiskit_rlqec.control.compiling.gates import Gates
from qiskit_rlqec.control.controller import NO_EDGE, Controller
from qiskit_rlqec.control.scheduling import still_running
from qiskit_rlqec.control.scoring.error_rate import error_rate
from qiskit_rlqec.control.scoring.evaluation import RandomEnd
from qiskit_rlqec.control.scoring.exact import recoverable_information
from qiskit_rlqec.control.scoring.transfer_map import TransferMap, unfold
from qiskit_rlqec.control.search.codes.macro_actions import MacroActions
from qiskit_rlqec.control.search.codes.periodic import needs_period, periodic
from qiskit_rlqec.control.search.codes.planning import Planner, needs_planning
from qiskit_rlqec.control.search.codes.targets import encoder_of
from qiskit_rlqec.control.search.policy_iteration import reverse_postorder
from qiskit_rlqec.simulation.clifford.engine import CliffordEngine
from qiskit_rlqec.simulation.clifford.kernels import SIGNS
from qiskit_rlqec.simulation.clifford.macros import _dots


def compiler_of(problem):
    return CheckCompiler(Gates(problem))


def five_qubit_macros(problem):
    encoder = encoder_for(problem, FIVE).circuit
    return MacroActions(compiler_of(problem), encoder, np.random.default_rng(0))


def like(problem, keep=lambda action: True, **options):
    actions = filter(keep, problem.actions[1:])
    return Problem(problem.noise, actions, steps=problem.steps, readout_error=1e-3, **options)


def plan_of(engine, actions, successors, effects):
    exists = np.arange(successors.shape[1]) < engine.outcome_counts[actions, None]
    table = np.where(exists, successors, NO_EDGE)
    return Controller.build(actions, table, effects, durations=engine.durations[actions])


@pytest.mark.parametrize(
    "variant",
    [like, lambda p: like(p, lambda a: "reset" not in a.label), lambda p: like(p, parallel=True)],
    ids=["resets", "no resets", "parallel"],
)
def test_macro_actions_do_what_their_circuits_do_on_the_engine(variant):
    problem, rng = variant(scenarios.circuit_noise()), np.random.default_rng(1)
    macros = five_qubit_macros(problem)
    engine, count = macros.engine, len(macros.engine.durations)
    taken = np.array([*rng.integers(len(macros.waits), count, size=4), count - 1, 0, 0])
    assert {2, 4} <= set(engine.outcome_counts[taken])
    following = np.tile(np.minimum(np.arange(7) + 1, 6)[:, None], 4)
    # Corrections that depend on the outcome show whether each is on the right edge.
    plan = plan_of(engine, taken, following, rng.integers(4 * engine.size, size=(7, 4)))
    planned = TransferMap(engine, plan, engine.start(7).sectors)
    belief = planned.start()
    for _ in range(6):
        belief = planned.forward(belief)

    controller = macros.controller(plan)
    assert bool(controller.extra) == problem.parallel
    still_running(problem, controller)
    encoding = macros.controller(plan.select(np.array([6]), np.zeros(7, int))).durations[:-1].sum()
    transfer = unfold(CliffordEngine(problem.with_actions(controller.extra)), controller)[0]
    vectors = transfer.at(int(encoding + plan.durations[:6].sum()))[1].vectors.sum(axis=0)
    # The spare qubits are the highest, and so have the lowest bits of a syndrome.
    np.testing.assert_allclose(vectors.reshape(-1, 4, 4).sum(axis=1), belief[6], atol=1e-13)


def test_the_solver_agrees_with_a_dense_one_and_alpha_vectors_with_beliefs():
    engine, rng = five_qubit_macros(scenarios.circuit_noise()).engine, np.random.default_rng(2)
    actions = rng.integers(len(engine.durations), size=8)
    plan = plan_of(engine, actions, *(rng.integers(top, size=(8, 4)) for top in (8, 64)))
    plan = graph.keep(plan, reverse_postorder(plan.successors, 0))[0]
    transfer = TransferMap(engine, plan, engine.start(plan.num_states).sectors)
    now, start = RandomEnd(transfer, horizon=500), transfer.start()
    discounts = np.exp(-plan.durations / 500)[:, None, None]
    units = np.eye(start.size).reshape(-1, *start.shape)
    matrix = np.array([(unit - transfer.forward(discounts * unit)).ravel() for unit in units]).T
    expected = np.linalg.solve(matrix, start.ravel()).reshape(start.shape)
    np.testing.assert_allclose(now.beliefs.vectors, expected, atol=1e-6)
    rewards = now.rewards(now.beliefs, plan.actions)
    assert np.vdot(now.values.vectors, start) == pytest.approx(np.vdot(rewards, expected), rel=1e-4)


def test_the_entropy_after_a_check_of_a_clean_code_is_shannons():
    macros = five_qubit_macros(scenarios.circuit_noise())
    clean, last = macros.engine.start(), len(macros.engine.durations) - 1
    clean.vectors[:] = np.arange(macros.engine.size)[:, None] == 0
    joint = np.maximum(macros.engine.branch(clean, last).maps.vectors @ SIGNS.T / 4, 0)
    expected = entropy(joint.ravel()) - entropy(joint.sum(axis=(1, 2)))
    assert macros.entropies(clean)[0, last] == pytest.approx(expected)


def brief_planner(rng):
    problem = scenarios.circuit_noise(6, gate_error=1e-4)
    encoders = [encoder_for(problem, FIVE).circuit]
    return Planner(compiler_of(problem), encoders, rng, max_states=2000)


def test_planning_finds_a_cycle_of_checks_and_resumes_exactly():
    rng, other = np.random.default_rng(0), np.random.default_rng(0)
    first, second = brief_planner(rng), brief_planner(other)
    for _ in range(22):
        first.advance()
    second.restore(first.state())
    other.bit_generator.state = rng.bit_generator.state
    for _ in range(3):
        first.advance(), second.advance()
    np.testing.assert_equal(first.state(), second.state())
    (controller,), problem = first.controllers(), first.problem
    assert controller.num_states < controller.num_expanded_states <= 2000
    assert error_rate(problem, controller) < 0.2 * 1e-5
    assert encoder_of(problem, controller) == list(encoder_for(problem, FIVE).circuit)


def test_a_damaged_plan_is_refused():
    planner = brief_planner(np.random.default_rng(0))
    state = planner.state()
    state["0/successors"][0, 0] = 7
    with pytest.raises(ValueError, match="inconsistent"):
        planner.restore(state)


def test_checks_side_by_side_share_their_readout():
    gates = [Action(CXGate(), (q, a), duration=2) for a in (3, 4) for q in range(3)]
    gates += [Action(CXGate(), (0, q), duration=2) for q in (1, 2)]
    actions = gates + [Action(Measure(), a, duration=30) for a in (3, 4)]
    problem = Problem(Noise.bit_flip(2e-4, num_qubits=5), actions, steps=2000, parallel=True)
    engine = MacroActions(compiler_of(problem), [7, 8], np.random.default_rng(0)).engine
    assert engine.durations[engine.outcome_counts == 4].min() == 2 + 2 + 30


def test_a_plan_on_the_twirl_gets_a_period_and_keeps_its_worth():
    base = scenarios.bit_flip()
    noise = Noise.bit_flip(1e-4, num_qubits=4) + Noise.amplitude_damping([1e-9] * 4)
    problem = Problem(noise, base.actions[1:], steps=3000, readout_error=1e-3)
    labels = [action.label for action in problem.actions]
    encoder = [labels.index("CX 0→1"), labels.index("CX 0→2")]
    planner = Planner(compiler_of(problem), [encoder], np.random.default_rng(0), max_states=10**5)
    for _ in range(15):
        planner.advance()
    (controller,) = planner.controllers()
    # Each state begins at one phase of the period, so the lengths of all loops share that factor.
    times, period = {0: 0}, 0
    for state in graph.reachable(controller).tolist():
        for successor in set(controller.successors[state].tolist()) - {NO_EDGE}:
            arrival = times[state] + int(controller.durations[state])
            period = math.gcd(period, arrival - times.setdefault(successor, arrival))
    assert period > 10
    # A bare qubit loses 0.45.
    assert recoverable_information(problem, controller) > 0.97


def test_which_problems_need_planning():
    assert needs_planning(compiler_of(scenarios.circuit_noise(6)))
    assert not needs_planning(compiler_of(scenarios.bit_flip(num_qubits=6)))
    assert not needs_planning(compiler_of(scenarios.decay()))


def test_a_code_that_nothing_can_check_is_planned_as_a_wait():
    actions = [(CXGate(), (0, 1)), (CXGate(), (1, 2)), *((Measure(), k) for k in range(3))]
    problem = Problem(Noise.amplitude_damping(1e-4, num_qubits=3), actions, steps=20_000)
    macros = MacroActions(compiler_of(problem), [1, 2], np.random.default_rng(0))
    assert not macros.has_checks and needs_period(problem)
    plan = plan_of(macros.engine, np.array([0]), np.array([[0]]), [[0]])
    now = RandomEnd(TransferMap(macros.engine, plan, macros.engine.start().sectors), 500)
    controller = macros.controller(periodic(now, 1))
    assert controller.actions.tolist() == [1, 2, 0]


def test_the_solver_reads_no_further_than_a_single_row():
    macros = MacroActions(compiler_of(scenarios.circuit_noise(2)), [], np.random.default_rng(0))
    plan = plan_of(macros.engine, np.array([0]), np.array([[0]]), [[0]])
    transfer = TransferMap(macros.engine, plan, macros.engine.start().sectors)
    # A bare qubit that waits for ever gives a geometric series.
    kept = np.exp(-plan.durations[0] / 500) * transfer.forward(transfer.start())
    np.testing.assert_allclose(RandomEnd(transfer, 500).beliefs.vectors, 1 / (1 - kept))
    rows = np.array([[1.0, 2, 3, 4], [np.nan] * 4])
    assert _dots(rows[:1], rows[:1]).tolist() == [1, 4, 9, 16]
