"""Run a subcommand, and turn its errors into one line.

This file imports nothing heavy, so that ``--help`` is instant; ``commands`` does the work.
"""

from __future__ import annotations

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from .messages import BAD_USAGE, FAILED, INTERRUPTED, explain, tell
from .options import make_parser
from .signals import termination_as_interrupt


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = make_parser()
    options = parser.parse_args(argv)
    if options.command is None:
        parser.print_help()
        return BAD_USAGE
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Whatever text slips past ``encodable`` must not stop the command on a Windows code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with termination_as_interrupt(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            status: int = getattr(_import_commands(), options.command)(options)
            sys.stdout.flush()
            return status
    except KeyboardInterrupt:
        tell("interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as head, has had enough. Keep Python from flushing into it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if options.traceback:
            raise
        tell(f"error: {explain(error)}")
        return FAILED


def _import_commands() -> ModuleType:
    """Import the libraries, and keep the garbage collector away from what that makes.

    Those objects live until the end. Searching them while they are made, and again at exit, takes
    a third of the time of a short command.
    """
    name = f"{__package__}.commands"
    if name not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            import_module(name)
            gc.freeze()
        finally:
            gc.enable()
    return import_module(name)
