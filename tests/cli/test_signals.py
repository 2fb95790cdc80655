"""Ctrl-C, and the signals of a batch scheduler or a closing terminal."""

import contextlib
import os
import signal
import threading

import pytest

from qiskit_rlqec import Policy, training

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs SIGHUP")
TRAIN = "train --num-qubits 3 --steps 10 --no-progress"


@contextlib.contextmanager
def inherited(**handlers):
    """Start the command with these handlers, and check that it leaves them as they were."""
    wanted = {"SIGTERM": signal.SIG_DFL, "SIGHUP": signal.SIG_DFL} | handlers
    wanted = {getattr(signal, name): handler for name, handler in wanted.items()}
    before = {number: signal.signal(number, handler) for number, handler in wanted.items()}
    try:
        yield
        assert {number: signal.getsignal(number) for number in wanted} == wanted
        assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, [])
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def send(*names):
    for name in names:
        # Unhandled, the signal would end pytest itself.
        assert signal.getsignal(getattr(signal, name)) is not signal.SIG_DFL
        signal.pthread_kill(threading.main_thread().ident, getattr(signal, name))


def test_ctrl_c_saves_the_best_policy_so_far_and_a_second_does_not_stop_that(run, monkeypatch):
    def train_policy(problem, real=training.train_policy, **options):
        policy = real(problem, callback=lambda _: signal.raise_signal(signal.SIGINT), **options)
        monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
        return policy

    monkeypatch.setattr(training, "train_policy", train_policy)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        status, out, _ = run("train --num-qubits 3 --steps 10 --no-progress")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert status == 130 and "nterrupted" in out and "Aer" not in out
    assert Policy.load("policy.rlqec").evaluate().lifetime_gain >= 1


@pytest.mark.parametrize(
    ("names", "handlers"),
    [
        (["SIGTERM", "SIGTERM"], {}),
        (["SIGHUP"], {}),
        (["SIGINT", "SIGTERM"], {"SIGINT": signal.SIG_IGN}),
    ],
    ids=["sent twice", "hang-up", "background job"],
)
def test_termination_saves_the_policy_and_the_checkpoint(run, monkeypatch, names, handlers):
    def train_policy(problem, real=training.train_policy, **options):
        return real(problem, callback=lambda _: send(*names), **options)

    monkeypatch.setattr(training, "train_policy", train_policy)
    with inherited(**handlers):
        status, out, _ = run(f"{TRAIN} --checkpoint state")
    assert status == 130 and "Aer" not in out
    assert Policy.load("policy.rlqec").was_interrupted and os.path.exists("state")


def test_a_signal_during_the_save_ends_the_command_after_it(run, calls, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: send("SIGTERM"))
    with inherited():
        assert run(TRAIN)[0] == 130
    assert Policy.load("policy.rlqec").name == "idle"


def test_nohup_is_respected(run, calls, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: send("SIGHUP"))
    with inherited(SIGHUP=signal.SIG_IGN):
        assert run("train --num-qubits 1 --steps 4 --no-validate")[0] == 0


def test_termination_of_a_sweep_keeps_its_finished_runs(run, calls, monkeypatch):
    def report(detail):
        if detail == "1 of 2 runs":
            send("SIGTERM")

    monkeypatch.setattr("qiskit_rlqec.monitoring.report", report)
    with inherited():
        status, _, err = run("sweep --num-qubits 1 --steps 4 --seeds 0 1 --workers 1")
    assert status == 130 and "a rerun skips them" in err and len(os.listdir("sweep")) == 1
