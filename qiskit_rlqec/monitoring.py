"""Show the progress of long phases on standard error, and let their loops be told to stop.

Code that may take long wraps itself in ``phase`` and, between pieces of work, calls ``report`` and
``should_stop``. Whoever called it decides the rest, with ``shown`` and ``stopping_when``. This
module imports nothing from the package, so every folder may use it.
"""

from __future__ import annotations

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TextIO, TypeVar

# A phase that ends sooner than this shows nothing.
QUIET_SECONDS = 3.0
_REDRAW_SECONDS = 0.3
# In a log, the pause between lines starts at the first of these and triples up to the second.
_LOG_SECONDS = 10.0, 300.0

_T = TypeVar("_T")
_shown: ContextVar[bool] = ContextVar("shown", default=True)
_display: ContextVar[_Display | None] = ContextVar("display", default=None)
_stop_tests: ContextVar[tuple[Callable[[], bool], ...]] = ContextVar("stop_tests", default=())


class Stopped(Exception):
    """Raised by ``raise_if_stopped``: the work was told to stop, and has no result."""


@contextmanager
def phase(title: str, *, delay: float | None = None) -> Iterator[None]:
    """Show ``title``, the time and the last ``report``, once the block has run for a while.

    A terminal or notebook gets one live line, and a log file a few plain ones. A thread draws
    them, so the clock also runs during one long call. A phase within another shares its line.

    Args:
        title: What is being done, such as ``"decoding"``.
        delay: Seconds before anything is shown; by default ``QUIET_SECONDS``.
    """
    display = _display.get()
    if not _shown.get() or sys.stderr is None:
        yield
    elif display is not None:
        with display.within(title):
            yield
    else:
        display = _Display(title, sys.stderr, QUIET_SECONDS if delay is None else delay)
        with _setting(_display, display), display.running():
            yield


def report(detail: str) -> None:
    """Say where the innermost phase stands, such as ``"3 of 8"``. It costs next to nothing."""
    if _shown.get() and (display := _display.get()) is not None:
        display.phases[-1][1] = detail


@contextmanager
def shown(progress: bool) -> Iterator[None]:
    """With ``progress`` off, no phase in the block shows anything, whatever inner blocks ask."""
    with _setting(_shown, _shown.get() and bool(progress)):
        yield


@contextmanager
def stopping_when(test: Callable[[], bool]) -> Iterator[None]:
    """In the block, ``should_stop`` is true whenever ``test`` or that of an outer block is."""
    with _setting(_stop_tests, (*_stop_tests.get(), test)):
        yield


def should_stop() -> bool:
    """Whether the caller wants an end now, as after a deadline or Ctrl-C.

    Never cache a result that was cut short as if it were whole.
    """
    return any(test() for test in _stop_tests.get())


def raise_if_stopped() -> None:
    """Raise ``Stopped`` if ``should_stop``; for work of which a part is of no use."""
    if should_stop():
        raise Stopped


@contextmanager
def _setting(variable: ContextVar[_T], value: _T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


class _Display:
    """The line of one outermost phase. ``phases`` holds each open phase's title and detail."""

    def __init__(self, title: str, stream: TextIO, delay: float) -> None:
        self.phases = [[title, ""]]
        self._stream, self._delay, self._began = stream, delay, time.monotonic()
        self._live = _can_redraw(stream)
        self._ended = threading.Event()
        self._width = 0

    @contextmanager
    def within(self, title: str) -> Iterator[None]:
        self.phases.append([title, ""])
        try:
            yield
        finally:
            self.phases.pop()

    @contextmanager
    def running(self) -> Iterator[None]:
        thread = threading.Thread(target=self._keep_drawing, daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._ended.set()
            thread.join()
            if self._width or not self._delay:
                self._draw(last=True)

    def _keep_drawing(self) -> None:
        pause, log_pause = self._delay, _LOG_SECONDS[0]
        while not self._ended.wait(pause):
            self._draw()
            pause = _REDRAW_SECONDS if self._live else log_pause
            log_pause = min(3 * log_pause, _LOG_SECONDS[1])

    def _draw(self, *, last: bool = False) -> None:
        (title, detail), *inner = self.phases
        minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
        head = f"{title}: {'ended after ' * last}{minutes:02}:{seconds:02}"
        line = "; ".join(", ".join(filter(None, part)) for part in [(head, detail), *inner])
        text = f"{line}\n"
        if self._live:
            # A line that wraps cannot be drawn over.
            line = line[: shutil.get_terminal_size((200, 0)).columns - 1]
            text = f"\r{line:<{self._width}}" + "\n" * last
        self._width = len(line)
        # A closed or broken stream must not end the work.
        with suppress(OSError, ValueError):
            self._stream.write(text)
            self._stream.flush()


def _can_redraw(stream: TextIO) -> bool:
    if type(stream).__module__.startswith("ipykernel"):
        return True
    try:
        return stream.isatty()
    except (AttributeError, ValueError):
        return False
