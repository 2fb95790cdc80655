"""What the command says on standard error, and its exit statuses."""

from __future__ import annotations

import contextlib
import sys

from ..problem.console import encodable

FAILED, BAD_USAGE, INTERRUPTED = 1, 2, 130


def tell(message: str) -> None:
    """Print one line on standard error."""
    line = " ".join(message.split())
    safe = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)
    # After SIGHUP there may be no terminal left to tell.
    with contextlib.suppress(OSError):
        print(f"qiskit-rlqec: {encodable(safe)}", file=sys.stderr, flush=True)


def explain(error: Exception) -> str:
    """An exception in the words of a command."""
    if isinstance(error, OSError) and error.filename is not None:
        hint = "; give --overwrite to replace it" if isinstance(error, FileExistsError) else ""
        return f"{error.filename}: {error.strerror}{hint}"
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error} (--traceback shows where)"
