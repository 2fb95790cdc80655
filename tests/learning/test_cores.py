"""Jobs give the same result wherever they run, and a helper's failure costs nothing."""

import os
import signal
import sys
import threading
import time

import numpy as np
import pytest

from qiskit_rlqec.learning import cores

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a helper")


class Sum:
    """Adds up squares, and notes which processes did. In a helper, ``fault`` runs at step 3."""

    def __init__(self, fault=None):
        self.home, self.fault = os.getpid(), fault
        self.step, self.total, self.workers, self.done = 0, 0, [], False

    def advance(self):
        if self.fault and self.step == 3 and os.getpid() != self.home:
            self.fault()
        self.step, self.total = self.step + 1, self.total + self.step**2
        self.workers.append(os.getpid())
        self.done = self.step == 10

    def state(self):
        return {"numbers": np.array([self.step, self.total, *self.workers])}

    def restore(self, state):
        self.step, self.total, *self.workers = state["numbers"].tolist()
        self.done = self.step == 10


def finish(jobs, parallel=True):
    scheduler = cores.Scheduler(jobs, parallel=parallel)
    while not scheduler.done:
        scheduler.advance()
    scheduler.close()
    assert [job.total for job in jobs] == [285] * len(jobs)
    return [set(job.workers) - {os.getpid()} for job in jobs]


def test_a_helper_takes_the_second_job_and_is_gone_afterwards():
    first, (helper,), *_ = finish([Sum(), Sum(), Sum()])
    assert not first
    with pytest.raises(ProcessLookupError):
        os.kill(helper, 0)


def test_one_core_starts_no_helper():
    assert finish([Sum(), Sum()], parallel=False) == [set(), set()]


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: signal.raise_signal(signal.SIGKILL)])
def test_the_job_of_a_failed_helper_is_finished_here(monkeypatch, fault):
    monkeypatch.setattr(cores, "_REPORT_SECONDS", -1)
    finish(jobs := [Sum(), Sum(fault)])
    assert [pid == os.getpid() for pid in jobs[1].workers] == [False] * 3 + [True] * 7


def test_the_job_of_a_helper_that_hangs_is_taken_over(monkeypatch):
    monkeypatch.setattr(cores, "_SILENT_SECONDS", 0.2)
    finish([Sum(), Sum(lambda: time.sleep(600))])


def test_a_system_that_refuses_to_fork_gets_one_core(monkeypatch):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    assert finish([Sum(), Sum()]) == [set(), set()]


def test_each_switch_takes_the_second_core_away(monkeypatch):
    monkeypatch.setattr(cores, "available_cores", lambda: 2)
    monkeypatch.delenv(cores.CORES_VARIABLE, raising=False)
    seen = [cores.has_second_core()]
    with cores.one_core():
        seen.append(cores.has_second_core())
    thread = threading.Thread(target=lambda: seen.append(cores.has_second_core()))
    thread.start()
    thread.join()
    monkeypatch.setenv(cores.CORES_VARIABLE, "1")
    assert [*seen, cores.has_second_core()] == [True, False, False, False]
