import itertools
import random
import signal
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import qutip
import torch
from brief_training import briefly
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, HGate, RXXGate, SwapGate, TGate

from qiskit_rlqec import (
    Action,
    Noise,
    Policy,
    Problem,
    Slot,
    baselines,
    scenarios,
    train_policy,
    validate,
)
from qiskit_rlqec.control.search.codes import planning
from qiskit_rlqec.learning import cores, run
from qiskit_rlqec.learning.objective import Objective
from qiskit_rlqec.learning.value.value_iteration import ValueIteration


def train(problem, **options):
    with briefly():
        return train_policy(problem, progress=False, **options)


def all_cx(count):
    return [(CXGate(), pair) for pair in itertools.permutations(range(count), 2)]


def same(a, b):
    tables = ("actions", "successors", "paulis", "angles")
    return all(
        np.array_equal(getattr(a.controller, t), getattr(b.controller, t)) for t in tables
    ) and all(np.array_equal(a.weights[name], b.weights[name]) for name in a.weights)


def test_the_main_job_from_training_to_aer(tmp_path):
    """Strong noise and few steps, so that few shots tell."""
    problem, passed = scenarios.bit_flip(t_dec=150, steps=40), []
    bar = baselines.strongest(problem).evaluate().lifetime_gain

    def stop_once_ahead(progress):
        if progress.lifetime_gain > bar and not passed:
            passed.append(progress)
            signal.raise_signal(signal.SIGINT)

    policy = train_policy(problem, callback=stop_once_ahead, progress=False)
    assert policy.learned and policy.evaluate().lifetime_gain > bar
    assert policy.found_by.startswith("a value network")
    assert policy.was_interrupted and "interrupted" in policy.notes[0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    policy.save(tmp_path / "policy.rlqec")
    loaded = Policy.load(tmp_path / "policy.rlqec")
    assert loaded.evaluate() == policy.evaluate() and loaded.was_interrupted
    assert validate(loaded, shots=1500, baselines=False).agrees


def test_a_seed_repeats_on_any_number_of_cores_and_nothing_global_changes(monkeypatch):
    monkeypatch.setattr(cores, "available_cores", lambda: 2)
    problem = scenarios.correlated_dephasing((1, 4), steps=30)

    def snapshot():
        legacy = np.random.get_state()[1].tobytes()  # noqa: NPY002
        return torch.get_rng_state().tolist(), legacy, random.getstate(), torch.get_num_threads()

    before, seen = snapshot(), []
    first = train(problem, seed=3, callback=seen.append)
    assert snapshot() == before
    with cores.one_core():
        assert same(first, train(problem, seed=3))
    assert not same(first, train(problem, seed=4))
    assert seen[-1] == first.history[-1] and first.history[-1].lifetime_gain > 1.4
    assert (first.method, first.seed) == ("value-iteration", 3)


@pytest.mark.parametrize(("rate", "dt"), [(1e-6, 1), (1e-1, 1), (2e4, 50e-9)])
def test_the_state_moves_to_a_quiet_qubit_at_any_rate(rate, dt):
    noise = Noise.depolarizing([rate / 20, rate])
    policy = train(Problem(noise, [(SwapGate(), (0, 1))], data_qubit=1, dt=dt, steps=30))
    assert policy.learned
    assert policy.evaluate().lifetime_gain == pytest.approx(20, rel=1e-6)


def test_it_waits_where_measuring_changes_nothing():
    actions = [*all_cx(3), *((Measure(), qubit) for qubit in range(3))]
    policy = train(Problem(Noise.bit_flip([1e-2, 1e-2, 1e-5]), actions, steps=40))
    labels = [policy.problem.actions[action].label for action in policy.controller.actions]
    assert policy.learned and labels == ["CX 0→2", "idle"]
    assert policy.found_by == "a beam search for an encoder"


@pytest.mark.parametrize("coupling", [0, 0.02])
def test_non_pauli_noise_is_scored_on_the_true_channel(coupling):
    noise = Noise.thermal_relaxation([50, 5000], [30, 4000])
    noise += Noise(H=coupling * qutip.tensor(qutip.sigmaz(), qutip.sigmaz()))
    policy = train(Problem(noise, [*all_cx(2), (TGate(), 0)], steps=40))
    assert policy.history[-1].lifetime_gain > 15
    assert policy.evaluate().overlap > baselines.idle(policy.problem).evaluate().overlap + 0.2


def test_a_non_clifford_gate_is_used_when_nothing_else_helps():
    # Two of these make the Clifford gate that copies a phase onto the quiet qubit.
    actions = [(RXXGate(np.pi / 4), (0, 1))]
    policy = train(Problem(Noise.phase_flip([0.01, 0]), actions, steps=30))
    assert policy.learned and policy.evaluate().lifetime_gain > 1.1


def test_slow_readouts_are_waited_for_and_taken_side_by_side():
    pairs = [(0, 1), (1, 2), (0, 3), (1, 3), (1, 4), (2, 4)]
    actions = [Action(CXGate(), pair, duration=2) for pair in pairs]
    actions += [Action(Measure(), qubit, duration=30) for qubit in (3, 4)]
    problem = Problem(Noise.bit_flip(2e-4, num_qubits=5), actions, steps=4000, parallel=True)
    learner = ValueIteration(Objective(problem, "information"), seed=0)
    with mock.patch.object(planning, "_MOST_ITERATIONS", 20):
        while "checks" not in learner.best.found_by:
            assert not learner.done
            learner.advance()
    controller = learner.best.controller
    assert any(len(layer.measured_qubits) == 2 for layer in controller.extra)
    # That of two layers of CX, both readouts and a lookup table.
    assert Policy(problem, controller).error_rate() < 2.7452e-5


def test_phase_flips_need_hadamards():
    actions = all_cx(3) + [(gate, q) for gate in (HGate(), Measure()) for q in range(3)]
    problem = Problem(Noise.phase_flip(2e-3, num_qubits=3), actions, steps=40)
    assert train(problem, max_states=30).history[-1].lifetime_gain > 2.5


@pytest.mark.parametrize(
    "problem",
    [
        Problem(Noise(), all_cx(2), steps=5),
        Problem(Noise.depolarizing([0.01]), steps=5),
        Problem(Noise.bit_flip([1e3]), [(Measure(), 0)], steps=3),
        Problem(Noise.bit_flip([0.01]), slots=[Slot(), Slot([(Measure(), 0)])], steps=5),
    ],
    ids=["no noise", "no actions", "nothing survives", "only harm"],
)
def test_no_gain_is_said_plainly(problem):
    policy = train(problem)
    assert (policy.name, policy.learned, policy.evaluate().lifetime_gain) == ("idle", False, 1)
    assert "gained nothing" in str(policy)


@pytest.fixture
def ample_finishing(monkeypatch):
    monkeypatch.setattr(run, "FINISHING_SECONDS", 1e6)


def test_a_run_cut_short_falls_back_on_a_baseline_and_says_so(ample_finishing):
    policy = train(scenarios.bit_flip(steps=50), time_budget=1e-9)
    assert not policy.learned and "repetition" in policy.name
    assert "time budget" in str(policy) and "not learned" in str(policy)
    assert policy.evaluate() == baselines.strongest(policy.problem).evaluate()


def test_max_states_holds_for_baselines_too(ample_finishing):
    policy = train(scenarios.bit_flip(steps=50), time_budget=1e-9, max_states=5)
    assert policy.controller.num_states <= 5 and policy.evaluate().lifetime_gain > 2


def test_a_note_says_what_there_was_no_time_to_compare(monkeypatch):
    monkeypatch.setattr(run, "FINISHING_SECONDS", -1e6)
    monkeypatch.setattr(run, "_FINISHING_CPU_SECONDS", 0)
    policy = train(scenarios.bit_flip(steps=50), time_budget=1e-9)
    assert policy.name == "idle" and not policy.was_interrupted
    assert any("no time to compare" in note and "repetition" in note for note in policy.notes)


def test_noise_that_destroys_the_state_in_one_step_is_no_crash():
    noise = Noise.thermal_relaxation(100e-6, 80e-6, num_qubits=2)
    with pytest.warns(UserWarning, match="dt"):
        problem = Problem(noise, [(CXGate(), (0, 1))], steps=20)
    assert train(problem).evaluate().recoverable_information < 1e-12


def test_the_default_learner_does_not_import_torch():
    script = """
import sys
from qiskit_rlqec import scenarios, train_policy
assert train_policy(scenarios.bit_flip(num_qubits=1, steps=3)).weights
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


def test_progress_goes_to_standard_error(capsys):
    train_policy(Problem(Noise.bit_flip([0.01]), steps=5))
    printed = capsys.readouterr()
    assert not printed.out and "lifetime gain" in printed.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "value_iteration"}, "Did you mean 'value-iteration'"),
        ({"objective": "fidelity"}, "objective"),
        ({"objective": "overlap", "method": "natural-gradient"}, "objective='overlap' is for"),
        ({"start": "policy.rlqec"}, "start must be a Policy"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"seed": 1.5}, "seed must be an integer"),
        ({"time_budget": 0}, "time_budget must be positive"),
        ({"time_budget": float("nan")}, "time_budget must be a number"),
        ({"max_states": 10**6}, "max_states is 1000000, above the limit"),
        ({"callback": 3}, "callback must be a function"),
        ({"device": "abacus"}, "device 'abacus' cannot be used"),
        ({"device": "meta"}, "device 'meta' cannot be used"),
        ({"settings": {}}, "settings must be NaturalGradientSettings"),
        ({"checkpoint": "no/such/folder/run"}, "no/such/folder"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError, OSError), match=message):
        train(scenarios.bit_flip(), **options)
