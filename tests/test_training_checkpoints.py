import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from brief_training import briefly
from devices import make_target
from qiskit.circuit import Measure

from qiskit_rlqec import Action, Policy, Problem, baselines, scenarios, train_policy
from qiskit_rlqec.learning import cores, run
from qiskit_rlqec.learning.objective import Objective
from qiskit_rlqec.learning.value.findings import to_text
from qiskit_rlqec.learning.value.value_iteration import ValueIteration

FIXTURES = Path(__file__).parent / "storage"
PROBLEM = "scenarios.correlated_dephasing((1, 4), steps=30)"
# The process kills itself at the n-th report, with no chance to clean up.
VICTIM = f"""
import itertools, os, signal, sys
from qiskit_rlqec import scenarios, train_policy
from qiskit_rlqec.learning import cores, run
sys.path.append({str(FIXTURES.parent / "support")!r})
__import__("brief_training").briefly().start()
cores.available_cores = lambda: 1
run.CHECKPOINT_SECONDS, count = 0, itertools.count(1)
def callback(progress):
    if next(count) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
train_policy({PROBLEM}, seed=1, checkpoint=sys.argv[1], callback=callback, progress=False)
"""


@pytest.fixture(scope="module", autouse=True)
def brief():
    with briefly():
        yield


def train(**options):
    problem = scenarios.correlated_dephasing((1, 4), steps=30)
    return train_policy(problem, **{"seed": 1, "progress": False} | options)


@pytest.fixture(scope="module")
def undisturbed(brief):
    reports = []
    with cores.one_core():
        return train(callback=reports.append), reports


def assert_same(policy, expected):
    for table in ("actions", "successors", "paulis", "angles"):
        np.testing.assert_array_equal(*(getattr(p.controller, table) for p in (policy, expected)))
    for name, weights in expected.weights.items():
        np.testing.assert_array_equal(policy.weights[name], weights)
    ours, theirs = policy.history[-1], expected.history[-1]
    assert (ours.lifetime_gain, ours.iteration) == (theirs.lifetime_gain, theirs.iteration)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_process_resumes_to_the_same_result(tmp_path, undisturbed):
    expected, reports = undisturbed
    late = [k for k, report in enumerate(reports) if report.stage == "controller"]
    path, moment = tmp_path / "run.checkpoint", late[len(late) // 2]
    victim = subprocess.run([sys.executable, "-c", VICTIM, path, str(moment)], timeout=300)
    assert victim.returncode == -signal.SIGKILL
    resumed = []
    with cores.one_core():
        assert_same(train(checkpoint=path, callback=resumed.append), expected)
    assert len(resumed) < len(reports)


def test_ctrl_c_in_the_middle_of_fitting_resumes_too(tmp_path, undisturbed):
    def interrupt(progress):
        if progress.iteration == 90:
            signal.raise_signal(signal.SIGINT)

    path = tmp_path / "run.checkpoint"
    with cores.one_core():
        stopped = train(checkpoint=path, callback=interrupt)
    assert stopped.history[-1].iteration == 90 and stopped.history[-1].lifetime_gain > 1
    assert_same(train(checkpoint=path), undisturbed[0])
    # A finished run has nothing left to do.
    reports = []
    assert_same(train(checkpoint=path, callback=reports.append), undisturbed[0])
    assert len(reports) == 1
    with pytest.raises(ValueError, match="seed was 1, not 2"):
        train(checkpoint=path, seed=2)


def test_a_full_disk_costs_neither_the_checkpoint_nor_the_run(tmp_path, monkeypatch, undisturbed):
    path = tmp_path / "run.checkpoint"
    train(checkpoint=path, time_budget=1e-9)
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr(run, "CHECKPOINT_SECONDS", 0.5)
    with pytest.warns(UserWarning, match="No space left"):
        assert_same(train(checkpoint=path), undisturbed[0])
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_every_call_advances_however_short_its_budget(tmp_path):
    problem, path = scenarios.bit_flip(num_qubits=1, steps=10), tmp_path / "run.checkpoint"
    seen = []
    with cores.one_core():
        expected = train_policy(problem, progress=False, callback=seen.append)
        for _ in seen:
            policy = train_policy(problem, progress=False, checkpoint=path, time_budget=1e-9)
            if not any("time budget" in note for note in policy.notes):
                break
        else:
            pytest.fail("it takes more calls than the run has pieces")
    assert_same(policy, expected)


def test_planning_goes_on_from_any_piece_and_the_checkpoint_names_its_stage():
    problem = scenarios.bit_flip(t_dec=5000, steps=600)
    slow = [
        Action(Measure(), 3, duration=3),
        *(a for a in problem.actions[1:] if len(a.qubits) > 1),
    ]
    objective = Objective(Problem(problem.noise, slow, steps=600), "information")
    first, second = (ValueIteration(objective, seed=0) for _ in range(2))
    while "job/0/planner/plans" not in first.state():
        first.advance()
    for _ in range(12):
        first.advance()
    assert to_text(first.state()["stage name"]) == "plan checks"
    second.restore(first.state())
    for _ in range(3):
        first.advance(), second.advance()
    np.testing.assert_equal(first.state(), second.state())


def test_a_path_from_the_home_folder_is_read_and_never_overwritten(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    problem = scenarios.bit_flip(num_qubits=1, steps=3)
    baselines.idle(problem).save("~/result.rlqec")
    with pytest.raises(ValueError, match="holds a policy, not a checkpoint"):
        train_policy(problem, checkpoint="~/result.rlqec", progress=False)
    assert Policy.load("~/result.rlqec").name == "idle"
    train_policy(problem, checkpoint="~/run", progress=False)
    reports = []
    train_policy(problem, checkpoint="~/run", progress=False, callback=reports.append)
    assert len(reports) == 1


def test_a_checkpoint_of_format_1_goes_on(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-v1.rlqec", tmp_path)
    reports = []
    policy = train(checkpoint=path, callback=reports.append)
    assert reports[0].iteration >= 90 and reports[0].lifetime_gain > 1.4
    assert policy.history[0].iteration == 10 and reports[-1].iteration > 90


def test_a_backend_checkpoint_of_format_1_keeps_its_controller(tmp_path):
    """The fixture is from before echoes were modelled. Its networks, never read, are left out."""
    path = shutil.copy(FIXTURES / "backend-checkpoint-v1.rlqec", tmp_path)

    def resume(t1, duration):
        target, reports = make_target(2, t1=[t1, 500e-6], t2=[20e-6, 500e-6]), []
        problem = Problem.from_backend(target, [0, 1], duration)
        train_policy(
            problem, checkpoint=path, time_budget=1e-9, callback=reports.append, progress=False
        )
        return reports[0]

    for other in [(30e-6, 6e-6), (20e-6, 6.1e-6)]:
        with pytest.raises(ValueError, match="another problem"):
            resume(*other)
    assert resume(20e-6, 6e-6).lifetime_gain > 10


def test_a_checkpoint_of_format_2_keeps_its_best_controller(tmp_path):
    """It was written during policy iteration on the first network's controller."""
    path, reports = shutil.copy(FIXTURES / "checkpoint-v2.rlqec", tmp_path), []
    train(checkpoint=path, callback=reports.append, time_budget=1e-9)
    assert reports[0].iteration == 70 and reports[0].lifetime_gain > 1.05
