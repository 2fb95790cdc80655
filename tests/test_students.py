"""The LSTM student."""

import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import torch
from paper_toys import refuge, refuge_policy
from qiskit.circuit.library import HGate

from qiskit_rlqec import (
    Action,
    Noise,
    Policy,
    Problem,
    analysis,
    baselines,
    scenarios,
    train_student,
)
from qiskit_rlqec.control.agents import ControllerAgent
from qiskit_rlqec.control.controller import Controller
from qiskit_rlqec.learning.student.lstm import StudentAgent
from qiskit_rlqec.learning.student.teachers import give_lessons
from qiskit_rlqec.learning.student.training import StudentTrainer
from qiskit_rlqec.simulation.choice import exact_engine

QUICK = {"units": 24, "learning_rate": 0.02, "dropout": 0.1, "progress": False}


@cache
def taught():
    """A teacher that needs memory: two steps after an outcome of 1, it acts and corrects anew."""
    problem = scenarios.bit_flip(num_qubits=3, t_dec=8, steps=14)
    labels = [action.label for action in problem.actions]
    script = ["CX 0→1", "CX 0→2", "CX 1→2", "measure 2", "idle", "idle", "idle", "X 2"]
    successors = [[1, -1], [2, -1], [3, -1], [4, 5], [1, -1], [6, -1], [7, -1], [1, -1]]
    paulis = np.zeros((8, 2))
    paulis[3, 1], paulis[6, 0] = 1, 3 << 2
    controller = Controller.build([labels.index(label) for label in script], successors, paulis)
    return train_student(Policy(problem, controller), updates=250, **QUICK)


def test_it_learns_a_controllers_actions_and_corrections(tmp_path):
    taught().save(tmp_path / "policy.rlqec")
    policy = Policy.load(tmp_path / "policy.rlqec")
    rng, student, fixes = np.random.default_rng(0), policy.student.stepper(), 0
    for _ in range(20):
        teacher = policy.stepper().endless()
        student.reset()
        while not student.done:
            assert student.action is teacher.action
            outcome = rng.integers(teacher.action.num_outcomes)
            fix = student.observe(outcome)
            assert (fix.paulis, fix.angle, fix.rotation) == (
                teacher.observe(outcome).paulis,
                0,
                None,
            )
            fixes += bool(fix)
    assert fixes > 20
    expected = analysis.sampled_score(policy, agent="controller", histories=128)
    assert policy.student.evaluate(histories=128) == expected
    assert not policy.student.decodes


@pytest.mark.parametrize("greedy", [True, False])
def test_it_keeps_the_gain_of_the_state_aware_network(greedy):
    teacher = refuge_policy()
    policy = train_student(teacher, updates=120, greedy=greedy, **QUICK)
    score = policy.student.evaluate(histories=64)
    assert score.lifetime_gain > 0.95 * teacher.evaluate().lifetime_gain
    assert teacher.student is None
    assert policy.controller is teacher.controller


def test_numpy_runs_the_network_that_torch_trained():
    problem, rng = taught().problem, np.random.default_rng(0)
    teacher = ControllerAgent(problem, taught().controller)
    lessons = give_lessons(exact_engine(problem), teacher, 6, rng, greedy=True)
    trainer = StudentTrainer(problem, lessons, rng, countdown=3, units=5, dropout=0, device="cpu")
    agent = StudentAgent(problem, trainer.weights())
    seen = [
        trainer._observer(lessons.actions[t], lessons.outcomes[t], t, 14 - t) for t in range(14)
    ]
    logits = trainer.logits(torch.tensor(np.array(seen))).detach()
    memory = agent.start().repeat(6, axis=0)
    for t, expected in enumerate(logits[:, :, : len(problem.actions)].softmax(dim=2).numpy()):
        assert agent.decide(t, memory, None) == pytest.approx(expected, abs=1e-6)
        memory = agent.react(t, memory, lessons.actions[t + 1], lessons.outcomes[t + 1], None)[0]


def test_a_seed_repeats_and_no_global_generator_moves():
    state, teacher = torch.get_rng_state(), baselines.idle(refuge())
    a, b, c = (train_student(teacher, seed=s, updates=3, **QUICK).weights for s in (1, 1, 2))
    assert all(np.array_equal(a[name], b[name]) for name in a)
    assert not np.array_equal(a["student/0.input"], c["student/0.input"])
    assert torch.equal(state, torch.get_rng_state())


def test_a_teacher_with_angles():
    teacher = baselines.alternating(scenarios.correlated_dephasing((1, 4), t_single=50, steps=10))
    assert teacher.controller.angles.any()
    score = train_student(teacher, updates=120, **QUICK).student.evaluate(histories=64)
    assert score.lifetime_gain > 0.95 * teacher.evaluate().lifetime_gain > 1


def test_a_lab_can_step_it_without_torch(tmp_path):
    taught().save(tmp_path / "policy.rlqec")
    code = (
        "import sys; from qiskit_rlqec import Action, Noise, Policy, Problem, analysis\n"
        "stepper = Policy.load(sys.argv[1]).student.stepper(steps=1)\n"
        "stepper.observe()\n"
        "assert stepper.done and not {'torch', 'sklearn'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "policy.rlqec"], check=True)


@pytest.mark.parametrize(
    ("name", "change", "fault"),
    [
        ("0.input", lambda a: a[:, 1:], "0.input' has the shape"),
        ("1.bias", lambda a: a * np.nan, "finite"),
        ("output.weight", lambda a: a * 1j, "real"),
        ("paulis", lambda a: a + 64, "integers from 0 to 63"),
        ("allowed", lambda a: ~a, "does not fit"),
        ("countdown", lambda a: a + 0.5, "integers"),
        ("1.recurrent", None, "is missing"),
    ],
)
def test_damaged_weights(name, change, fault):
    weights = dict(taught().weights)
    array = weights.pop(f"student/{name}")
    if change:
        weights[f"student/{name}"] = change(array)
    with pytest.raises(ValueError, match=fault):
        Policy(taught().problem, taught().controller, weights=weights).student.stepper()


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"teacher": "network"}, "no state-aware network"),
        ({"teacher": "controler"}, "Did you mean 'controller'"),
        ({"dropout": 1}, "dropout must be below 1"),
        ({"updates": 0}, "updates must be at least 1"),
        ({"batch_size": 10**9}, "above the limit"),
        ({"device": "abacus"}, "device 'abacus'"),
    ],
)
def test_bad_options(options, fault):
    with pytest.raises(ValueError, match=fault):
        train_student(baselines.idle(refuge()), **options)


def test_a_teacher_that_discards_or_has_long_actions_is_refused():
    idle = baselines.idle(scenarios.bit_flip())
    with pytest.raises(ValueError, match="a student has no herald"):
        train_student(Policy(idle.problem, idle.controller, acceptance=0.5))
    slow = Problem(Noise.bit_flip([0.1]), [Action(HGate(), 0, duration=2)])
    with pytest.raises(ValueError, match="on a busy qubit"):
        train_student(baselines.idle(slow))
