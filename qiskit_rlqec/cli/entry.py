"""Run a subcommand, and turn its errors into one line.

This file imports nothing heavy, so that ``--help`` is instant; ``commands`` does the work.
"""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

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
            from . import commands

            status: int = getattr(commands, options.command)(options)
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
