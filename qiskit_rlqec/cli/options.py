"""The command's options. This file imports nothing heavy, so that ``--help`` is instant."""

from __future__ import annotations

import argparse
import sys
from decimal import Decimal
from typing import Any, NoReturn

from .. import __version__
from .messages import BAD_USAGE, tell

# The options of each kind of problem, as the arguments of the function that builds it.
SCENARIOS = {
    "bit-flip": ("layout", "num_qubits", "t_dec", "readout_error", "steps"),
    "correlated-dephasing": ("moments", "t_single", "steps"),
    "circuit-noise": ("num_qubits", "gate_error", "idle_error", "steps"),
    "decay": ("num_qubits", "rate", "steps"),
    "cavity": ("levels", "kerr", "pulse_error", "steps"),
    "device": (
        *("backend", "qubits", "duration", "t2_star"),
        *("feed_forward", "gate_slots", "rounds", "measured"),
        *("echo", "conditional_time", "conditionals"),
    ),
}
_BACKEND = "a calibration CSV from IBM, or a fake backend's name such as fake_kingston"
_POWERS = {"": 0, "s": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9}


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Only the options that the user set, so that the library's defaults stand in one place."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def flag(name: str) -> str:
    """The option behind an attribute of the parsed options."""
    return "--no-echo" if name == "echo" else "--" + name.replace("_", "-")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break with the next new option.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        tell(f"error: {message} (see {self.prog} --help)")
        sys.exit(BAD_USAGE)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="qiskit-rlqec",
        description="Learn to keep a qubit alive with feedback, and export the strategy as a "
        "Qiskit dynamic circuit.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, add_options, summary in [
        ("train", _train, "learn a policy, save it, and compare it with the baselines"),
        ("detect", _detect, "find the qubits of a chip on which error detection pays best"),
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
    group.add_argument(
        "--circuit", metavar="FILE", help="write the circuit too (.qpy or .qasm), for any --backend"
    )
    _add_overwrite(group)
    group.add_argument("--no-validate", action="store_true", help="skip the check on Aer")
    group.add_argument("--shots", type=int, metavar="N", help="shots for the check on Aer")


def _detect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("backend", metavar="FILE_OR_NAME", help=_BACKEND)
    which = parser.add_mutually_exclusive_group()
    which.add_argument(
        "--num-qubits", type=int, metavar="N", help="how many to choose (default: 4)"
    )
    which.add_argument(
        "--qubits", type=int, nargs="+", metavar="Q", help="use these; the first holds the state"
    )
    text = "how long the state must last (default: 20us)"
    parser.add_argument("--duration", type=seconds, default=20e-6, metavar="TIME", help=text)
    text = "the least share of the runs to keep (default: 0.7)"
    parser.add_argument("--acceptance", type=float, default=0.7, metavar="SHARE", help=text)
    parser.add_argument("--t2-star", type=seconds, metavar="TIME", help="every qubit's Ramsey time")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    text = "default: the first free name of detection, detection-2, ..."
    parser.add_argument("-o", "--output", metavar="FOLDER", help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace files in that folder")
    parser.add_argument("--no-progress", action="store_true", help="show no progress")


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
    parser.add_argument("--style", help="if_test, loop or ibm (default: if_test if it fits)")
    parser.add_argument("--backend", metavar="FILE_OR_NAME", help=f"in the gates of {_BACKEND}")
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
        choices=list(SCENARIOS),
        type=lambda name: name.replace("_", "-"),
        help="default: the one whose options you give, or else bit-flip",
    )
    # Every value lands in a list, so that train is a sweep of one.
    single: dict[str, Any] = {"nargs": "+", "action": "extend"} if several else {"nargs": 1}
    listed: dict[str, Any] = {"nargs": "+", "action": "append"}
    again = "; repeat the option for several problems" * several
    layouts = "all-to-all (default), chain, chain-one-readout or triangle"
    for name, kind, metavar, text in [
        ("--steps", int, "N", "default: 200; dephasing 100, cavity 1000, circuit noise 20000"),
        ("--num-qubits", int, "N", "default: 4 for bit flips and decay, 7 for circuit noise"),
        ("--layout", str, "NAME", f"bit flips: {layouts}"),
        ("--t-dec", float, "STEPS", "bit flips: the mean time between flips (default: 1200)"),
        ("--readout-error", float, "P", "bit flips (default: 0)"),
        ("--gate-error", float, "P", "circuit noise: of two-qubit gates (default: 1e-3)"),
        ("--idle-error", float, "P", "circuit noise: of each qubit in a step (default: 1e-5)"),
        ("--rate", float, "RATE", "decay: from 1 to 0, in a step (default: 2e-4)"),
        ("--levels", int, "N", "cavity: where its levels are cut off (default: 8)"),
        ("--kerr", float, "RATE", "cavity: its Kerr term, in radians per us (default: 0)"),
        ("--pulse-error", float, "P", "cavity: the chance that a pulse empties it (default: 0.02)"),
        ("--t-single", float, "STEPS", "dephasing: the bare qubit's lifetime (default: 500)"),
    ]:
        group.add_argument(name, type=kind, metavar=metavar, help=text, **single)
    text = f"dephasing: one for each qubit (default: 1 4 4){again}"
    group.add_argument("--moments", type=float, metavar="M", help=text, **listed)

    group = parser.add_argument_group(
        "a device as the problem", "A time is as 20us, or in seconds."
    )
    group.add_argument("--backend", metavar="FILE_OR_NAME", help=_BACKEND, **single)
    text = f"connected physical qubits; the first holds the state{again}"
    group.add_argument("--qubits", type=int, metavar="Q", help=text, **listed)
    scalars: list[tuple[str, Any, str, str]] = [
        ("--duration", seconds, "TIME", "how long the state must last"),
        ("--feed-forward", seconds, "TIME", "from a measurement to a gate (default: 104ns)"),
        ("--gate-slots", int, "N", "gates in a round (default: 2 for each qubit after the first)"),
        ("--conditional-time", seconds, "TIME", "what one conditional adds to a step"),
        ("--conditionals", int, "N", "how many conditionals a round has room for"),
        ("--rounds", int, "N", "default: as many as fit, up to 30"),
    ]
    for name, reader, metavar, text in scalars:
        group.add_argument(name, type=reader, metavar=metavar, help=text, **single)
    text = "put no echo pulses in long waits"
    group.add_argument("--no-echo", dest="echo", action="store_const", const=[False], help=text)
    text = f"the Ramsey time: one for all the qubits, or one for each{again}"
    group.add_argument("--t2-star", type=seconds, metavar="TIME", help=text, **listed)
    text = "the qubits that may be measured, or none for no feedback (default: all but the first)"
    group.add_argument("--measured", type=int, metavar="Q", help=text, nargs="*", action="append")


def seconds(text: str) -> float:
    """A time such as ``20us``, or a plain number of seconds."""
    number = text.rstrip("mnuµμs") if text.endswith("s") else text
    try:
        # In decimal, so that 20us is exactly 20e-6.
        return float(Decimal(number).scaleb(_POWERS[text[len(number) :]]))
    except (ArithmeticError, KeyError, ValueError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time, such as 20us or 20e-6") from None


def _add_training(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("training")
    group.add_argument("--method", help="value-iteration (default) or natural-gradient")
    group.add_argument(
        "--objective",
        help="information, overlap or average_fidelity (default: overlap on a device or with "
        "--acceptance, average_fidelity for the cavity, else information)",
        type=lambda name: name.replace("-", "_"),
    )
    group.add_argument(
        "--acceptance",
        type=float,
        metavar="SHARE",
        help="discard runs in which errors are detected, but keep this share (default: 1)",
    )
    group.add_argument(
        "--start",
        metavar="POLICY",
        help="improve this saved policy; with no problem options, on its own problem",
    )
    group.add_argument(
        "--time-budget", type=float, metavar="SECONDS", help="default: until it converges"
    )
    group.add_argument("--max-states", type=int, metavar="N", help="cap the controller's size")
    group.add_argument("--device", help="the networks' PyTorch device (default: cpu)")
    group.add_argument("--no-progress", action="store_true", help="show no progress")
    return group


def _add_policy(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("policy", metavar="POLICY", help="a file that train or Policy.save wrote")


def _add_overwrite(group: Any) -> None:
    group.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
