import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from qiskit_rlqec import scenarios, train_policy
from qiskit_rlqec.learning import run

PROBLEM = "scenarios.correlated_dephasing((1, 4), steps=30)"
# The process kills itself at the n-th report, with no chance to clean up.
VICTIM = f"""
import itertools, os, signal, sys
from qiskit_rlqec import scenarios, train_policy
from qiskit_rlqec.learning import run
run.CHECKPOINT_SECONDS, count = 0, itertools.count(1)
def callback(progress):
    if next(count) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
train_policy({PROBLEM}, seed=1, checkpoint=sys.argv[1], callback=callback, progress=False)
"""


def train(**options):
    problem = scenarios.correlated_dephasing((1, 4), steps=30)
    return train_policy(problem, **{"seed": 1, "progress": False} | options)


@pytest.fixture(scope="module")
def undisturbed():
    reports = []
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
    assert_same(train(checkpoint=path, callback=resumed.append), expected)
    assert len(resumed) < len(reports)


def test_ctrl_c_in_the_middle_of_fitting_resumes_too(tmp_path, undisturbed):
    def interrupt(progress):
        if progress.iteration == 90:
            signal.raise_signal(signal.SIGINT)

    path = tmp_path / "run.checkpoint"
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


def test_a_checkpoint_of_format_1_goes_on(tmp_path):
    path = shutil.copy(Path(__file__).parent / "storage" / "checkpoint-v1.rlqec", tmp_path)
    reports = []
    policy = train(checkpoint=path, callback=reports.append)
    assert reports[0].iteration > 90 and reports[0].lifetime_gain > 1.4
    assert policy.history[0].iteration == 10
