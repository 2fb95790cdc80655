"""Local worker processes that fail one at a time.

``ProcessPoolExecutor`` would not do: one dead process breaks its whole pool, forking is unsafe
beside PyTorch's threads, and spawning runs the caller's script again in every worker.
"""

from __future__ import annotations

import contextlib
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from importlib import import_module
from typing import IO, Any

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
)
# This file needs only the standard library, so a worker watches its caller from the first moment.
_START = """
import runpy, sys
sys.path[:] = sys.argv[2:]
runpy.run_path(sys.argv[1], run_name="__main__")
"""
_READY = b"qiskit-rlqec worker ready\n"


class LocalProcesses(Executor):
    """Runs importable functions from bytes to bytes, in fresh interpreters of one thread each."""

    def __init__(self, count: int) -> None:
        # Each thread only waits for its own process.
        self._threads = ThreadPoolExecutor(count)
        self._own = threading.local()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._lock = threading.Lock()
        self._closed = False

    def submit(self, function: Callable[..., Any], /, *args: Any, **_: Any) -> Future[Any]:
        name = f"{function.__module__}:{function.__qualname__}"
        return self._threads.submit(self._call, name, *args)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Without ``wait``, whatever is still running is killed."""
        self._threads.shutdown(wait, cancel_futures=cancel_futures or not wait)
        with self._lock:
            self._closed = True
            for process in self._processes:
                process.kill()
        self._threads.shutdown()
        for process in self._processes:
            with contextlib.suppress(OSError), process:
                pass

    def _call(self, name: str, argument: bytes) -> bytes:
        process = getattr(self._own, "process", None)
        fresh = process is None or process.poll() is not None
        if process is None or fresh:
            process = self._own.process = self._start()
        assert process.stdin and process.stdout
        try:
            # Skip whatever the interpreter's start-up hooks print.
            if fresh and not any(line.endswith(_READY) for line in process.stdout):
                raise EOFError
            _send(process.stdin, name.encode())
            _send(process.stdin, argument)
            return _receive(process.stdout)
        except (EOFError, OSError):
            status = process.wait()
            how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
            hint = " (out of memory?)" if status == -9 else ""
            raise ChildProcessError(f"the worker process {how}{hint}") from None

    def _start(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise RuntimeError("the workers have been shut down")
            process = subprocess.Popen(
                [sys.executable, "-c", _START, __file__, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | dict.fromkeys(_THREAD_VARIABLES, "1"),
                # Ctrl-C goes to the caller alone, which then ends the workers.
                process_group=0 if os.name == "posix" else None,
            )
            self._processes.append(process)
            return process


def _serve() -> None:
    """The worker's main loop."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(signal, "SIGTTOU"):
        # A warning on the terminal must not suspend this background process.
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    sys.stdout.flush()
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        # The pipe closes when the caller dies, even by SIGKILL; so no worker trains on for nobody.
        try:
            while True:
                inbox.put(_receive(requests))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    replies.write(_READY)
    replies.flush()
    while True:
        module, _, name = inbox.get().decode().partition(":")
        _send(replies, getattr(import_module(module), name)(inbox.get()))


def _send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(8, "little"))
    pipe.write(message)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes:
    prefix = pipe.read(8)
    size = int.from_bytes(prefix, "little")
    if len(prefix) < 8 or len(message := pipe.read(size)) < size:
        raise EOFError
    return message


if __name__ == "__main__":
    _serve()
