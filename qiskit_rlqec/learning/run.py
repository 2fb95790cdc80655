"""Drive a learner: the clock, the progress bar, the checkpoint and Ctrl-C."""

from __future__ import annotations

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .learner import Learner
from .progress import Progress

CHECKPOINT_SECONDS = 3.0
# The history also gets an entry whenever a figure changes.
_HISTORY_SECONDS = 2.0
INTERRUPTED = "Training was interrupted; this is the best policy up to then."


def run(
    learner: Learner,
    history: list[Progress],
    *,
    began: float,
    interrupted: threading.Event,
    time_budget: float | None,
    callback: Callable[[Progress], object] | None,
    progress: bool,
    save: Callable[[Sequence[Progress]], None] | None,
) -> list[str]:
    """Advance ``learner`` until it is done or stopped, extend ``history``, and return any notes.

    ``began`` is the ``time.monotonic`` from which the budget counts.
    """
    earlier = history[-1].seconds if history else 0.0
    notes: list[str] = []
    saved = time.monotonic()
    layout = "training: {elapsed}, {n} iterations{postfix}"

    def report() -> Progress:
        now = learner.progress(earlier + time.monotonic() - began)
        last = history[-1] if history else None
        if (
            last is None
            or learner.done
            or now.seconds > last.seconds + _HISTORY_SECONDS
            or (now.lifetime_gain, now.num_states) != (last.lifetime_gain, last.num_states)
        ):
            history.append(now)
        figures = f"lifetime gain {now.lifetime_gain:.4g} with {now.num_states} states"
        bar.set_postfix_str(figures, refresh=False)
        bar.update(now.iteration - bar.n)
        return now

    # A log file gets a line now and then, and a terminal a live one.
    pause = 0.3 if sys.stderr is not None and sys.stderr.isatty() else 2.0
    with tqdm(bar_format=layout, disable=not progress, mininterval=pause, miniters=0) as bar:
        try:
            while not (learner.done or notes):
                learner.advance()
                now = report()
                if callback is not None:
                    callback(now)
                if learner.done:
                    pass
                elif interrupted.is_set():
                    notes.append(INTERRUPTED)
                elif time_budget is not None and time.monotonic() - began > time_budget:
                    notes.append(f"The time budget of {time_budget:g} s ended training early.")
                due = notes or learner.done or time.monotonic() > saved + CHECKPOINT_SECONDS
                if save is not None and due and learner.resumable:
                    save(history)
                    saved = time.monotonic()
        except KeyboardInterrupt:
            notes = [INTERRUPTED]
        if not learner.done:
            with suppress(KeyboardInterrupt):
                learner.wrap_up()
            if (now := report()) is not history[-1]:
                history.append(now)
    return notes


@contextmanager
def single_threaded() -> Iterator[None]:
    """Use one thread, and put the settings back afterwards.

    The matrices are too small to gain from more, and a seed then gives the same result on any
    number of cores.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(limits=1):
            yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that it cannot land inside a compiled kernel."""
    flag = threading.Event()
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield flag
        return

    def note(*_: object) -> None:
        flag.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield flag
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
