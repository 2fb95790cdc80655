"""Run independent jobs on one core or on two, with the same result.

A job is deterministic, and can be saved and restored between any two pieces of its work. So it
does not matter where it runs: a forked helper takes one job and sends back its state now and then,
and if the helper fails, this process goes on from the last state that came.

Threads would not do, as too much of the work holds the GIL. A fresh interpreter would spend longer
on imports than a small training takes. Forking is safe enough only on Linux, so elsewhere a
training has one core.
"""

from __future__ import annotations

import gc
import io
import math
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Generic, NoReturn, Protocol, TypeVar

import numpy as np

from .. import monitoring

# Set this environment variable to 1 to hold every training to one core.
CORES_VARIABLE = "QISKIT_RLQEC_CORES"
_REPORT_SECONDS = 0.3
# A helper that has been silent for this long may hang on a lock that it inherited.
_SILENT_SECONDS = 60.0

_one_core: ContextVar[bool] = ContextVar("one_core", default=False)


class Resumable(Protocol):
    """Work in pieces, whose ``state`` decides all that follows."""

    done: bool

    def advance(self) -> None: ...

    def state(self) -> dict[str, np.ndarray]: ...

    def restore(self, state: Mapping[str, np.ndarray]) -> None: ...


_Job = TypeVar("_Job", bound=Resumable)


def available_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores or 1, math.ceil(quota / period))
    return cores or 1


@contextmanager
def one_core() -> Iterator[None]:
    """A training in this block, on this thread, starts no helper."""
    token = _one_core.set(True)
    try:
        yield
    finally:
        _one_core.reset(token)


def has_second_core() -> bool:
    """Whether a training may start a helper. One on another thread is taken to have company."""
    return (
        sys.platform == "linux"
        and not _one_core.get()
        and os.environ.get(CORES_VARIABLE, "").strip() != "1"
        and threading.current_thread() is threading.main_thread()
        and available_cores() > 1
    )


class Scheduler(Generic[_Job]):
    """Advances ``jobs`` in order; with ``parallel``, a helper works on the next one meanwhile.

    Attributes:
        current: The job that this process last worked on, if any.
    """

    def __init__(self, jobs: Sequence[_Job], *, parallel: bool) -> None:
        self.jobs, self._parallel = list(jobs), parallel
        self.current: _Job | None = None
        self._helper: _Helper | None = None

    @property
    def done(self) -> bool:
        """Whether every job is."""
        return all(job.done for job in self.jobs)

    def advance(self) -> None:
        """Do one piece of a job, or wait briefly for the helper."""
        self._collect()
        taken = None if self._helper is None else self._helper.job
        free = [job for job in self.jobs if not job.done and job is not taken]
        if len(free) > 1 and taken is None and self._parallel:
            try:
                self._helper = _Helper(free[1])
            except OSError:
                self._parallel = False
        if free:
            self.current = free[0]
            self.current.advance()
        elif self._helper is not None and not self._helper.wait(0.1):
            self._parallel = False
            self.close()

    def close(self) -> None:
        """End the helper, and keep what it has sent."""
        if self._helper is not None:
            helper, self._helper = self._helper, None
            helper.end()
            helper.update_job()

    def _collect(self) -> None:
        if (helper := self._helper) is None:
            return
        ended = helper.has_ended
        helper.update_job()
        if ended or helper.job.done:
            self.close()
            # If it failed, this process will meet the same error, and can raise it properly.
            self._parallel = helper.job.done


class _Helper:
    """A forked process that works on its own copy of ``job``."""

    def __init__(self, job: Resumable) -> None:
        self.job, self._heard = job, time.monotonic()
        self._latest: bytes | None = None
        self._applied: bytes | None = None
        self._news = threading.Event()
        receiver, sender = Pipe(duplex=False)
        with sender, warnings.catch_warnings():
            # Python warns of forking beside threads. A helper that hangs is found by its silence.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._pid = os.fork()
            if self._pid == 0:
                _serve(job, receiver, sender)
        self._listener = threading.Thread(target=self._listen, args=(receiver,), daemon=True)
        self._listener.start()

    @property
    def has_ended(self) -> bool:
        return not self._listener.is_alive()

    def update_job(self) -> None:
        """Bring this process's copy of the job to the last state that came."""
        if (message := self._latest) is not None and message is not self._applied:
            with np.load(io.BytesIO(message), allow_pickle=False) as arrays:
                self.job.restore(dict(arrays))
            self._applied = message

    def wait(self, seconds: float) -> bool:
        """Wait for news, and return whether the helper still seems to work."""
        self._news.wait(seconds)
        self._news.clear()
        return time.monotonic() - self._heard < _SILENT_SECONDS

    def end(self) -> None:
        # Where SIGCHLD is ignored, the system has already collected the process.
        with suppress(ProcessLookupError, ChildProcessError):
            if os.waitpid(self._pid, os.WNOHANG)[0] == 0:
                os.kill(self._pid, signal.SIGKILL)
                os.waitpid(self._pid, 0)
        self._listener.join(1)

    def _listen(self, receiver: Connection) -> None:
        with receiver, suppress(EOFError, OSError):
            while True:
                self._latest, self._heard = receiver.recv_bytes(), time.monotonic()
                self._news.set()
        self._news.set()


def _serve(job: Resumable, receiver: Connection, sender: Connection) -> NoReturn:
    """The helper's whole life. If its parent dies, the next report fails and so ends it."""
    try:
        receiver.close()
        # None of the parent's finalisers or signal handlers may run here.
        gc.freeze()
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        for number in (signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)
        warnings.simplefilter("ignore")
        reported = time.monotonic()
        with monitoring.shown(False):
            while not job.done:
                job.advance()
                # A piece that was told to stop may have cut corners, so it is not reported.
                monitoring.raise_if_stopped()
                if job.done or time.monotonic() > reported + _REPORT_SECONDS:
                    message = io.BytesIO()
                    np.savez(message, **job.state())  # type: ignore[arg-type]
                    sender.send_bytes(message.getbuffer())
                    reported = time.monotonic()
    finally:
        os._exit(0)
