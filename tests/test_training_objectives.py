"""The objective, the start, and the stages that serve particular kinds of noise."""

import numpy as np
import pytest
from devices import make_target
from qiskit.circuit.library import CXGate, SwapGate, iSwapGate
from qiskit_aer.noise import depolarizing_error

from qiskit_rlqec import Action, Noise, Policy, Problem, baselines, scenarios, train_policy
from qiskit_rlqec.control.controller import chain
from qiskit_rlqec.learning import run
from qiskit_rlqec.learning.objective import Objective
from qiskit_rlqec.learning.value import costs, value_iteration


def train(problem, **options):
    return train_policy(problem, progress=False, **options)


def leave_out(monkeypatch, *names):
    kept = [stage for stage in value_iteration.STAGES if stage.name not in names]
    assert len(kept) == len(value_iteration.STAGES) - len(names)
    monkeypatch.setattr(value_iteration, "STAGES", kept)


@pytest.fixture
def no_networks(monkeypatch):
    """They take most of the time, and these results do not come from them."""
    leave_out(monkeypatch, "network")


def test_a_pulse_that_costs_information_is_sent_only_for_the_overlap(no_networks):
    problem = Problem(Noise.amplitude_damping([0.004]), steps=20, pulse_error=1e-4)
    assert train(problem).name == "idle"
    score = train(problem, objective="overlap").evaluate()
    # Without the pulse, 1 decays for the whole run. With it, each state does for about half.
    assert baselines.idle(problem).evaluate().overlap == pytest.approx(np.exp(-0.08))
    assert score.overlap == pytest.approx(np.exp(-0.04), abs=2e-3)
    assert score.lifetime_gain < 1


def test_the_overlap_breaks_a_tie_in_information(no_networks):
    score = train(Problem(Noise.amplitude_damping([0.004]), steps=20)).evaluate()
    assert score.lifetime_gain == pytest.approx(1)
    assert score.overlap == pytest.approx(np.exp(-0.04), abs=2e-3)


def test_a_backend_is_trained_for_the_overlap_by_default(no_networks):
    problem = Problem.from_backend(
        make_target(1, t1=1e-4, t2=2e-4), [0], 8e-6, rounds=2, echo=False
    )
    default, other = (train(problem, objective=o).evaluate() for o in (None, "information"))
    assert default.overlap > other.overlap + 0.01
    assert default.recoverable_information < other.recoverable_information


def test_a_code_against_decay_is_found_on_the_true_channel(no_networks):
    policy = train(scenarios.decay(rate=1e-3, steps=40))
    # The best code on the twirled noise gains less than 2.
    assert policy.learned and policy.evaluate().lifetime_gain > 4


def test_slow_noise_is_echoed(no_networks):
    problem = Problem(Noise.telegraph([0.1], 1e-2), steps=40, pulse_error=1e-3)
    assert train(problem).history[-1].lifetime_gain > 10


@pytest.mark.parametrize("t1, searched", [(1e3, True), (1e8, False)])
def test_pulses_are_sought_only_if_they_could_matter(no_networks, t1, searched):
    reports = []
    train(Problem(Noise.thermal_relaxation([t1], [100.0]), steps=10), callback=reports.append)
    assert any(report.stage == "pulses" for report in reports) == searched


@pytest.mark.parametrize("large", [False, True])
def test_a_large_controller_is_improved_at_length(no_networks, monkeypatch, large):
    leave_out(monkeypatch, "improve the start", "search encoders", "polish", "polish for the end")
    monkeypatch.setattr(costs, "is_large", lambda engine, num_states: large)
    problem = scenarios.bit_flip(t_dec=300, steps=60)
    start = baselines.repetition(problem, parities=2)
    gain = train(problem, start=start).history[-1].lifetime_gain
    assert (gain > 1.01 * start.evaluate().lifetime_gain) == large


def test_a_controller_with_a_gate_that_the_twirl_lacks_is_kept(no_networks, monkeypatch):
    leave_out(monkeypatch, "improve the start", "search encoders")
    monkeypatch.setattr(costs, "is_large", lambda engine, num_states: True)
    actions = [(CXGate(), (0, 1)), (iSwapGate().power(0.5), (0, 3))]
    problem = Problem(Noise.depolarizing([1e-2, 1e-2, 1e-2, 1e-5]), actions, steps=12)
    start = Policy(problem, chain(problem, [2, 2]))
    kept = train(problem, start=start).evaluate().recoverable_information
    assert kept >= start.evaluate().recoverable_information > 0.98


def test_a_stage_is_skipped_by_its_cost_and_not_by_a_count_of_steps():
    def runs(steps, stage):
        problem = scenarios.bit_flip(t_dec=6 * steps, steps=steps)
        start = baselines.encode_only(problem).timed
        objective = Objective(problem, "information")
        found = value_iteration.ValueIteration(
            objective, seed=0, start=objective.scored(start)
        ).found
        return [job.is_worthwhile() for job in stage(found)]

    assert runs(400, value_iteration._improve_start) == runs(401, value_iteration._improve_start)
    assert runs(401, value_iteration._improve_start) == [True]
    for count, affordable in [(8, True), (9, False)]:
        objective = Objective(scenarios.bit_flip(num_qubits=count), "information")
        found = value_iteration.ValueIteration(objective, seed=0).found
        assert bool(list(value_iteration._train_networks(found))) == affordable


def test_a_start_from_other_noise_is_improved(no_networks):
    start = baselines.repetition(scenarios.bit_flip(t_dec=2000, steps=40), parities=2)
    problem = scenarios.bit_flip(t_dec=300, steps=40)
    before = Policy(problem, start.controller).evaluate().lifetime_gain
    policy = train(problem, start=start)
    assert policy.history[-1].lifetime_gain > 1.05 * before
    assert f"started from the policy '{start.name}'" in policy.notes[0]
    assert f"{before:.5g}" in policy.notes[0]


@pytest.mark.parametrize("objective", ["information", "overlap"])
def test_a_run_cut_short_is_no_worse_than_its_start(monkeypatch, objective):
    monkeypatch.setattr(run, "FINISHING_SECONDS", 1e6)
    old = Problem(Noise.depolarizing([1e-2, 1e-3]), [(SwapGate(), (0, 1))], steps=20)
    start = Policy(old, chain(old, [1]), name="mine", learned=False)
    swap = Action(SwapGate(), (1, 0), error=depolarizing_error(1e-3, 2))
    problem = Problem(Noise.depolarizing([2e-2, 1e-3]), [(CXGate(), (0, 1)), swap], steps=20)
    policy = train(problem, start=start, objective=objective, time_budget=1e-9)
    assert (policy.name, policy.learned) == ("mine", False)
    assert policy.evaluate() == Policy(problem, chain(problem, [2])).evaluate()
    assert "Nothing better was found" in str(policy)


def test_a_start_that_does_not_fit_is_refused():
    problem = scenarios.bit_flip(num_qubits=3, steps=10)
    start = baselines.encode_only(problem)
    with pytest.raises(ValueError, match="start does not fit this problem: the problem has no"):
        train(scenarios.bit_flip(num_qubits=2), start=start)
    with pytest.raises(ValueError, match="start has 3 states, above max_states=2"):
        train(problem, start=start, max_states=2)
    with pytest.raises(ValueError, match="start is for method='value-iteration'"):
        train(problem, start=start, method="natural-gradient")


def test_a_spare_qubit_does_not_hide_a_code_against_decay(monkeypatch):
    leave_out(monkeypatch, *(s.name for s in value_iteration.STAGES if s.name != "search encoders"))
    found = []
    for count, more in [(4, []), (5, [(CXGate(), (3, 4)), (CXGate(), (4, 3))])]:
        noise = Noise.amplitude_damping(1e-3, num_qubits=count)
        problem = Problem(noise, [*scenarios.decay().actions[1:], *more], steps=40)
        learner = value_iteration.ValueIteration(Objective(problem, "information"), seed=0)
        while not learner.done:
            learner.advance()
        assert learner.found.twirl_misleads
        # The last two actions are those on the spare qubit.
        results = [result.candidate for result in learner.found.results]
        first = len(problem.actions) - len(more)
        found.append(min(each.loss for each in results if each.controller.actions.max() < first))
    assert found[1] == pytest.approx(found[0], rel=0.02)
