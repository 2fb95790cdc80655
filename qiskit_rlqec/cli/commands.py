"""What each subcommand of ``qiskit-rlqec`` does. Each returns the exit status."""

from __future__ import annotations

import contextlib
import io
import itertools
import os
import signal
import sys
import tempfile
import threading
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .. import baselines
from ..extras import require
from ..policy import Policy
from ..problem import checks, scenarios
from ..problem.problem import Problem
from ..storage.atomic import as_path, check_writable, write_atomically
from ..storage.container import SUFFIX
from .entry import FAILED, INTERRUPTED, explain, tell

_SCENARIOS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "bit-flip": (scenarios.bit_flip, ("layout", "num_qubits", "t_dec", "readout_error")),
    "correlated-dephasing": (scenarios.correlated_dephasing, ("moments", "t_single")),
}
_TRAINING = ("method", "time_budget", "max_states", "device")
_FORMATS = {".qpy": "qpy", ".qasm": "qasm3", ".qasm3": "qasm3"}


def train(options: Namespace) -> int:
    from ..training import train_policy

    problem, *others = _problems(options).values()
    if others:
        raise ValueError("train takes --moments once; for several problems, use sweep")
    if options.shots is not None:
        from ..validation.validate import MAX_SHOTS

        checks.integer("--shots", options.shots, minimum=1, limit=MAX_SHOTS)
    path, overwrite = options.output, options.overwrite
    if path is None:
        free = (name for name in _names(Path()) if overwrite or not os.path.lexists(name))
        path = next(name for name in free if not _same_file(name, options.checkpoint))
    if _same_file(path, options.checkpoint):
        raise ValueError("--output and --checkpoint must be different files")
    check_writable(path, overwrite=overwrite)

    given = _given(options, *_TRAINING, "seed", "checkpoint")
    policy = train_policy(problem, progress=not options.no_progress, **given)
    # Save first: nothing that follows may cost the result.
    with _ignoring_interrupts():
        try:
            write_atomically(path, policy.to_bytes(), overwrite=overwrite)
            status = 0
        except OSError as error:
            # Two bare runs in one folder may pick the same name; that is nobody's mistake.
            status = 0 if isinstance(error, FileExistsError) and options.output is None else FAILED
            if status:
                tell(f"error: {explain(error)}")
            path = _save_elsewhere(policy.to_bytes())
    try:
        print(policy, flush=True)
        if policy.was_interrupted:
            return INTERRUPTED
        print(f"\n{_comparison(policy)}", flush=True)
        if not options.no_validate:
            print()
            status = max(status, _check_on_aer(policy, _given(options, "shots")))
        return status
    finally:
        tell(f"saved the policy as {path}")


def show(options: Namespace) -> int:
    policy = Policy.load(options.policy)
    print(policy)
    if options.compare:
        print(f"\n{_comparison(policy)}")
    return 0


def export(options: Namespace) -> int:
    from qiskit import qasm3, qpy

    path = None if options.output == "-" else options.output
    kind = options.format or ("qasm3" if path is None else _FORMATS.get(Path(path).suffix.lower()))
    if kind is None:
        raise ValueError(f"cannot tell the format of {path}: use .qpy or .qasm, or give --format")
    if path is None and kind == "qpy" and sys.stdout.isatty():
        raise ValueError("QPY is binary: give --output")
    if path is not None:
        if _same_file(path, options.policy):
            raise ValueError("--output is the policy itself")
        check_writable(path, overwrite=options.overwrite)
    circuit = Policy.load(options.policy).to_circuit(options.style, steps=options.steps)
    content = io.BytesIO()
    if kind == "qpy":
        qpy.dump(circuit, content)
    else:
        content.write(qasm3.dumps(circuit).encode())
    if path is None:
        sys.stdout.buffer.write(content.getvalue())
    else:
        write_atomically(path, content.getvalue(), overwrite=options.overwrite)
        tell(f"wrote {path}")
    return 0


def validate(options: Namespace) -> int:
    given = _given(options, "shots", "seed", "style", "steps")
    return _check_on_aer(Policy.load(options.policy), given | {"baselines": not options.alone})


def sweep(options: Namespace) -> int:
    from .. import sweeps
    from ..sweeps.rows import csv_text

    problems = _problems(options)
    if options.csv is not None:
        # The CSV file may be meant for the sweep's folder, which does not exist yet.
        if _same_file(as_path("--csv", options.csv).parent, options.directory):
            sweeps.scheduling.open_folder(options.directory)
        check_writable(options.csv, overwrite=options.overwrite)
    given = _given(options, *_TRAINING, "seeds", "workers", "directory")
    with contextlib.ExitStack() as stack:
        if options.scheduler is not None:
            client = require("distributed", "dask").Client(options.scheduler, set_as_default=False)
            given["executor"] = stack.enter_context(client)
        try:
            rows = sweeps.sweep(problems, progress=not options.no_progress, **given)
        except KeyboardInterrupt:
            tell(f"interrupted; finished runs are in {options.directory}, and a rerun skips them")
            return INTERRUPTED
    heading = ["problem", "seed", "gain", "best baseline", "O_Q", "states", "seconds", "result"]
    try:
        print(_table([heading, *map(_sweep_line, rows)]), flush=True)
    finally:
        if options.csv is not None:
            write_atomically(options.csv, csv_text(rows).encode(), overwrite=options.overwrite)
    tell(f"the policies are in {options.directory}")
    return FAILED if any(row["error"] for row in rows) else 0


def _sweep_line(row: dict[str, Any]) -> list[str]:
    start = [row["problem"], str(row["seed"])]
    if row["status"] != "done":
        return [*start, *["-"] * 5, f"failed: {row['error']}"]
    remarks = ["learned" if row["learned"] else f"not learned: {row['strategy']}"]
    remarks += ["reused"] * row["reused"] + [row["error"]] * bool(row["error"])
    numbers = "{lifetime_gain:.4g} {baseline_gain:.4g} {overlap:.6f} {num_states} {seconds:.1f}"
    return [*start, *numbers.format(**row).split(), "; ".join(remarks)]


def _problems(options: Namespace) -> dict[str, Problem]:
    """One problem for each combination of the values given, named after them."""
    dephasing = _given(options, *_SCENARIOS["correlated-dephasing"][1])
    scenario = options.scenario or ("correlated-dephasing" if dephasing else "bit-flip")
    for other, (_, names) in _SCENARIOS.items():
        if other != scenario and (stray := list(_given(options, *names))):
            flag = "--" + stray[0].replace("_", "-")
            raise ValueError(f"{flag} belongs to the scenario {other}, not to {scenario}")
    build, names = _SCENARIOS[scenario]
    axes, problems = _given(options, *names, "steps"), {}
    for values in itertools.product(*axes.values()):
        chosen = dict(zip(axes, values, strict=True))
        name = " ".join(f"{key}={_spelled(value)}" for key, value in chosen.items())
        problems[name or scenario] = build(**chosen)
    return problems


def _spelled(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_spelled, value))
    return str(value).removesuffix(".0")


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    """Only the options that the user set, so that the library's defaults stand in one place."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _comparison(policy: Policy) -> str:
    others = baselines.fitting(policy.problem)
    own = [policy] if policy.learned or policy.name not in [b.name for b in others] else []
    lines = [["strategy (exact values)", "lifetime gain", "R_Q", "O_Q", "states"]]
    for entry in sorted([*own, *others], key=lambda p: -p.evaluate().recoverable_information):
        score = entry.evaluate()
        numbers = (
            f"{score.lifetime_gain:.4g} {score.recoverable_information:.6f} {score.overlap:.6f}"
        )
        lines.append([entry.name, *numbers.split(), str(entry.controller.num_states)])
    return _table(lines)


def _table(lines: Sequence[Sequence[str]]) -> str:
    cells = [[checks.printable(cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)


def _check_on_aer(policy: Policy, options: dict[str, Any]) -> int:
    from ..validation import validate as validation

    report = validation.validate(policy, **options)
    print(report, flush=True)
    if not report.agrees:
        tell("error: an exact value lies outside Aer's interval")
    return 0 if report.agrees else FAILED


def _names(folder: Path) -> Iterator[Path]:
    yield folder / f"policy{SUFFIX}"
    for number in itertools.count(2):
        yield folder / f"policy-{number}{SUFFIX}"


def _save_elsewhere(content: bytes) -> Path:
    """Under a free name in the working folder, or else in the system's temporary one."""
    with contextlib.suppress(OSError):
        return _save_under_free_name(Path(), content)
    return _save_under_free_name(Path(tempfile.mkdtemp(prefix="qiskit-rlqec-")), content)


def _save_under_free_name(folder: Path, content: bytes) -> Path:
    for path in _names(folder):
        if not os.path.lexists(path):
            with contextlib.suppress(FileExistsError):
                write_atomically(path, content, overwrite=False)
                break
    return path


def _same_file(first: str | Path, second: str | None) -> bool:
    return (
        second is not None and as_path("path", first).resolve() == as_path("path", second).resolve()
    )


@contextlib.contextmanager
def _ignoring_interrupts() -> Iterator[None]:
    """A second, impatient Ctrl-C must not stop the save that the first one asked for."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
            stack.callback(signal.signal, signal.SIGINT, previous)
        yield
