"""The command's options, and its errors as one line.

This file imports nothing heavy, so that ``--help`` is instant; ``commands`` does the work.
"""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__

FAILED, BAD_USAGE, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    options = parser.parse_args(argv)
    if options.command is None:
        parser.print_help()
        return BAD_USAGE
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Labels hold arrows, which not every terminal's encoding has.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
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


def tell(message: str) -> None:
    """Print one line on standard error."""
    line = " ".join(message.split())
    safe = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)
    print(f"qiskit-rlqec: {safe}", file=sys.stderr, flush=True)


def explain(error: Exception) -> str:
    """An exception in the words of a command."""
    if isinstance(error, OSError) and error.filename is not None:
        hint = "; give --overwrite to replace it" if isinstance(error, FileExistsError) else ""
        return f"{error.filename}: {error.strerror}{hint}"
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error} (--traceback shows where)"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break with the next new option.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        tell(f"error: {message} (see {self.prog} --help)")
        sys.exit(BAD_USAGE)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="qiskit-rlqec",
        description="Learn to keep a qubit alive with feedback, and export the strategy as a "
        "Qiskit dynamic circuit.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, add_options, summary in [
        ("train", _train, "learn a policy, save it, and compare it with the baselines"),
        ("show", _show, "describe a saved policy"),
        ("export", _export, "write a saved policy as QPY or OpenQASM 3"),
        ("validate", _validate, "run a saved policy and the baselines on noisy Aer"),
        ("sweep", _sweep, "train many problems and seeds in parallel"),
    ]:
        command = commands.add_parser(name, help=summary, description=summary)
        add_options(command)
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


def _train(parser: argparse.ArgumentParser) -> None:
    _add_scenario(parser, several=False)
    group = _add_training(parser)
    group.add_argument("--seed", type=int, help="default: 0")
    group.add_argument(
        "--checkpoint", metavar="FILE", help="keep the run's state here, and resume from it"
    )
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="default: the first free name of policy.rlqec, policy-2.rlqec, ...",
    )
    _add_overwrite(group)
    group.add_argument("--no-validate", action="store_true", help="skip the check on Aer")
    group.add_argument("--shots", type=int, metavar="N", help="shots for the check on Aer")


def _show(parser: argparse.ArgumentParser) -> None:
    _add_policy(parser)
    parser.add_argument("--compare", action="store_true", help="add the baselines' exact scores")


def _export(parser: argparse.ArgumentParser) -> None:
    _add_policy(parser)
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="default: OpenQASM 3 on standard output"
    )
    parser.add_argument(
        "--format", choices=["qpy", "qasm3"], help="default: by the suffix, .qpy or .qasm"
    )
    parser.add_argument("--style", help="if_test (default), loop or ibm")
    parser.add_argument("--steps", type=int, metavar="N", help="default: as many as in training")
    _add_overwrite(parser)


def _validate(parser: argparse.ArgumentParser) -> None:
    _add_policy(parser)
    parser.add_argument("--shots", type=int, metavar="N", help="shots for each strategy")
    parser.add_argument("--seed", type=int, help="default: 0")
    parser.add_argument("--style", help="loop (default), if_test or ibm")
    parser.add_argument("--steps", type=int, metavar="N", help="default: as many as in training")
    parser.add_argument(
        "--no-baselines", dest="alone", action="store_true", help="run only the policy"
    )


def _sweep(parser: argparse.ArgumentParser) -> None:
    _add_scenario(parser, several=True)
    group = _add_training(parser)
    group.add_argument("--seeds", type=int, nargs="+", metavar="SEED", help="default: 0")
    where = parser.add_argument_group("workers").add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="default: one process a core")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    group = parser.add_argument_group("output")
    group.add_argument(
        "--directory",
        default="sweep",
        metavar="FOLDER",
        help="where finished runs are kept, and found again (default: sweep)",
    )
    group.add_argument("--csv", metavar="FILE", help="write all the columns here")
    _add_overwrite(group)


def _add_scenario(parser: argparse.ArgumentParser, *, several: bool) -> None:
    note = "Give several values to train every combination." if several else None
    group = parser.add_argument_group("problem", note)
    group.add_argument(
        "--scenario",
        choices=["bit-flip", "correlated-dephasing"],
        help="default: bit-flip, or correlated-dephasing with --moments or --t-single",
    )
    # Every value lands in a list, so that train is a sweep of one.
    many: dict[str, Any] = {"nargs": "+", "action": "extend"} if several else {"nargs": 1}
    layouts = "all-to-all (default), chain, chain-one-readout or triangle"
    for flag, kind, metavar, text in [
        ("--steps", int, "N", "default: 200 for bit flips, 100 for dephasing"),
        ("--layout", str, "NAME", f"bit flips: {layouts}"),
        ("--num-qubits", int, "N", "bit flips (default: 4)"),
        ("--t-dec", float, "STEPS", "bit flips: the mean time between flips (default: 1200)"),
        ("--readout-error", float, "P", "bit flips (default: 0)"),
        ("--t-single", float, "STEPS", "dephasing: the bare qubit's lifetime (default: 500)"),
    ]:
        group.add_argument(flag, type=kind, metavar=metavar, help=text, **many)
    group.add_argument(
        "--moments",
        type=float,
        nargs="+",
        action="append",
        metavar="M",
        help="dephasing: one for each qubit (default: 1 4 4)"
        + "; repeat the option for several problems" * several,
    )


def _add_training(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("training")
    group.add_argument("--method", help="value-iteration (default) or natural-gradient")
    group.add_argument(
        "--time-budget", type=float, metavar="SECONDS", help="default: until it converges"
    )
    group.add_argument("--max-states", type=int, metavar="N", help="cap the controller's size")
    group.add_argument("--device", help="the networks' PyTorch device (default: cpu)")
    group.add_argument("--no-progress", action="store_true", help="show no progress bar")
    return group


def _add_policy(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("policy", metavar="POLICY", help="a file that train or Policy.save wrote")


def _add_overwrite(group: Any) -> None:
    group.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
