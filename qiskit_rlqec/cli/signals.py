"""Make SIGTERM and SIGHUP act as Ctrl-C, and keep all three from cutting a save short."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any

# SIGBREAK is Windows' Ctrl-Break.
_TERMINATIONS = [
    getattr(signal, n) for n in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, n)
]


@contextlib.contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """Pass the first termination signal to whatever handles Ctrl-C at that moment.

    Later ones are dropped. They are not impatience, as a second Ctrl-C is: a closing terminal or
    ``timeout`` sends its signal twice. One that is ignored, as under ``nohup``, stays ignored.
    """
    received = False

    def interrupt(_: int, frame: FrameType | None) -> None:
        nonlocal received
        if not received:
            received = True
            handler = signal.getsignal(signal.SIGINT)
            (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, frame)

    with contextlib.ExitStack() as stack:
        if _on_main_thread() and signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
            # A background job. Training stops gently only where Python handles Ctrl-C, so let it,
            # and keep the signal itself out by blocking it.
            if hasattr(signal, "pthread_sigmask"):
                mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
                stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            stack.enter_context(_handling(signal.SIGINT, signal.default_int_handler))
        for number in _TERMINATIONS:
            if signal.getsignal(number) is signal.SIG_DFL:
                stack.enter_context(_handling(number, interrupt))
        yield


@contextlib.contextmanager
def interrupts_noted() -> Iterator[threading.Event]:
    """In the block, Ctrl-C only sets a flag."""
    flag = threading.Event()
    with _handling(signal.SIGINT, lambda *_: flag.set()):
        yield flag


@contextlib.contextmanager
def _handling(number: int, handler: Any) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if _on_main_thread():
            stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
