"""Drive a learner: the clock, the progress line, the checkpoint and Ctrl-C."""

from __future__ import annotations

import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
from numba.core import event
from threadpoolctl import threadpool_limits

from .. import monitoring
from .learner import Learner
from .progress import Progress
from .states import State

CHECKPOINT_SECONDS = 3.0
# The history also gets an entry whenever a figure changes.
_HISTORY_SECONDS = 2.0
# The time for finishing a run that is cut short: these seconds, and this share of its budget. With
# one last piece of work, a call then takes at most twice its budget and five seconds.
FINISHING_SECONDS, _FINISHING_SHARE = 4.0, 0.7
# On a busy machine it is stretched to give this much CPU time, enough for a small problem.
_FINISHING_CPU_SECONDS = 3.0
# Ctrl-C leaves as long for finishing as a budget of this many seconds.
_INTERRUPT_SECONDS = 5.0
# The share of the finishing time by which the learner must have brought its controller up to date.
_WRAP_UP = 0.3
# A call that still runs this long after a second Ctrl-C is stuck, and the next one may abort it.
_STUCK_SECONDS = 10.0


class Interrupts:
    """The times at which Ctrl-C was pressed. It takes no lock, so a signal handler may use it."""

    def __init__(self) -> None:
        self.times: list[float] = []

    def set(self) -> None:
        """Note one more."""
        self.times.append(time.monotonic())

    def is_set(self) -> bool:
        """Whether there was any."""
        return bool(self.times)

    @property
    def repeated(self) -> bool:
        """Whether there was a second, which asks to skip the finishing."""
        return len(self.times) > 1


class Clock:
    """Says when learning must stop, and when the work that follows it must.

    Attributes:
        budget: The seconds for learning, counted from the making of the clock.
        interrupted: Notes each Ctrl-C.
    """

    def __init__(self, budget: float | None) -> None:
        self.budget = math.inf if budget is None else budget
        self.interrupted = Interrupts()
        self._began = time.monotonic()
        self._deadline = self.budget
        self._interrupted_at = math.inf
        self._learned_until, self._cpu, self._compiled = 0.0, 0.0, event.TimingListener()

    @property
    def seconds(self) -> float:
        """The time since the clock was made."""
        return time.monotonic() - self._began

    def start_learning(self) -> None:
        """However long it took to get here, half the budget is left."""
        self._deadline = max(self.budget, self.seconds + self.budget / 2)

    def end_learning(self) -> None:
        """The time for finishing does not begin before this."""
        self._learned_until, self._cpu = self.seconds, time.process_time()

    def is_late(self) -> bool:
        """Whether the budget is spent."""
        return self.seconds > self._deadline

    @contextmanager
    def finishing(self, share: float) -> Iterator[None]:
        """Tell the block to stop once this share of the time for finishing has passed.

        That time begins at the deadline or at Ctrl-C, and compilation does not count against it.
        A second Ctrl-C ends it.
        """

        def is_over() -> bool:
            if self.interrupted.repeated:
                return True
            if self.interrupted.is_set():
                self._interrupted_at = min(self._interrupted_at, self.seconds)
            if time.process_time() - self._cpu < share * _FINISHING_CPU_SECONDS:
                return False
            now = self.seconds - (self._compiled.duration if self._compiled.done else 0.0)
            cuts = (self._deadline, self.budget), (self._interrupted_at, _INTERRUPT_SECONDS)
            return any(
                now - max(cut, self._learned_until)
                > share * (FINISHING_SECONDS + _FINISHING_SHARE * budget)
                for cut, budget in cuts
            )

        timing = event.install_listener("numba:compiler_lock", self._compiled)
        with timing, monitoring.stopping_when(is_over):
            yield


def run(
    learner: Learner,
    history: list[Progress],
    clock: Clock,
    *,
    callback: Callable[[Progress], object] | None,
    save: Callable[[Sequence[Progress], State], None] | None,
) -> None:
    """Advance ``learner`` until it is done or stopped, and extend ``history``."""
    earlier = history[-1].seconds if history else 0.0
    checkpoint = _Checkpoint(learner, history, save)

    def report() -> Progress:
        now = learner.progress(earlier + clock.seconds)
        last = history[-1] if history else None
        if (
            last is None
            or learner.done
            or now.seconds > last.seconds + _HISTORY_SECONDS
            or (now.lifetime_gain, now.num_states) != (last.lifetime_gain, last.num_states)
        ):
            history.append(now)
        figures = f"lifetime gain {now.lifetime_gain:.4g} with {now.num_states} states"
        monitoring.report(f"{now.stage} stage, {figures}")
        return now

    def must_stop() -> bool:
        return clock.interrupted.is_set() or (clock.is_late() and not checkpoint.awaits_work)

    clock.start_learning()
    try:
        while not learner.done:
            with monitoring.stopping_when(must_stop):
                learner.advance()
            now = report()
            checkpoint.update()
            if callback is not None:
                callback(now)
            if must_stop():
                break
    except monitoring.Stopped:
        pass
    except KeyboardInterrupt:
        clock.interrupted.set()
    finally:
        learner.close()
    checkpoint.write()
    clock.end_learning()
    if not learner.done:
        with suppress(KeyboardInterrupt, monitoring.Stopped), clock.finishing(_WRAP_UP):
            learner.wrap_up()
        if (now := report()) is not history[-1]:
            history.append(now)


class _Checkpoint:
    """The state after the last whole piece of work; one that is stopped half way leaves no mark.

    Attributes:
        awaits_work: Whether this call has yet to do anything that a later one could go on from.
            Until it has, the budget does not stop it, so that every call advances.
    """

    def __init__(
        self,
        learner: Learner,
        history: list[Progress],
        save: Callable[[Sequence[Progress], State], None] | None,
    ) -> None:
        self._learner, self._history, self._save = learner, history, save
        self._unwritten: State | None = None
        self._written_at = time.monotonic()
        self.awaits_work = save is not None

    def update(self) -> None:
        if self._save is None:
            return
        self._unwritten = {name: np.array(array) for name, array in self._learner.state().items()}
        self.awaits_work &= not self._learner.resumable
        if time.monotonic() >= self._written_at + CHECKPOINT_SECONDS:
            self.write()

    def write(self) -> None:
        if self._save is not None and self._unwritten is not None:
            self._save(self._history, self._unwritten)
            self._unwritten, self._written_at = None, time.monotonic()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS, and PyTorch if it has been imported, to one thread; then put the settings back.

    The matrices are too small to gain from more, and a seed then gives the same result on any
    number of cores.
    """
    with ExitStack() as stack:
        if (torch := sys.modules.get("torch")) is not None:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(limits=1))
        yield


@contextmanager
def deferred_interrupt(interrupts: Interrupts) -> Iterator[None]:
    """Let Ctrl-C only be noted, so that work stops where it asks ``monitoring.should_stop``.

    A ``KeyboardInterrupt`` can land anywhere: in a compiled kernel, half way through an update, or
    in the code that handles the one before. So it is raised only to leave a call that is stuck.
    """
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note(*_: object) -> None:
        interrupts.set()
        if interrupts.repeated and interrupts.times[-1] > interrupts.times[1] + _STUCK_SECONDS:
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
