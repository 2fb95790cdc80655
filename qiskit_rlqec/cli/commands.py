"""What each subcommand of ``qiskit-rlqec`` does. Each returns the exit status."""

from __future__ import annotations

import contextlib
import sys
from argparse import Namespace
from typing import Any

from .. import baselines, monitoring
from ..extras import require
from ..paths import PathLike, same_file
from ..policy import Policy
from ..problem import checks
from ..storage.atomic import check_writable, write_atomically
from . import outputs
from .detection import detect as detect
from .messages import FAILED, INTERRUPTED, tell
from .options import flag, given
from .problems import read_backend, read_problems
from .signals import interrupts_noted
from .tables import comparison, sweep_table

_TRAINING = ("method", "objective", "acceptance", "time_budget", "max_states", "device")


def train(options: Namespace) -> int:
    from ..training import train_policy

    for name in ("moments", "qubits", "t2_star", "measured"):
        if len(getattr(options, name) or ()) > 1:
            raise ValueError(f"train takes {flag(name)} once; for several problems, use sweep")
    arguments = _training_arguments(options, "seed", "checkpoint")
    (problem,) = read_problems(options, arguments.get("start")).values()
    path = _check_train_outputs(options)

    policy = train_policy(problem, **arguments)
    # Save first: nothing that follows may cost the result, not even a second Ctrl-C.
    with interrupts_noted() as interrupted, monitoring.shown(not options.no_progress):
        path, status = outputs.save_policy(
            path, policy.to_bytes(), overwrite=options.overwrite, chosen=options.output is not None
        )
    try:
        print(policy, flush=True)
        if policy.was_interrupted or interrupted.is_set():
            return INTERRUPTED
        with monitoring.shown(not options.no_progress):
            # A policy keeps its decoding, so Aer gets the same objects as the table.
            others = _rivals(policy)
            _print_comparison(policy, others)
            if options.circuit is not None:
                backend = read_backend(options.backend[0]) if options.backend else None
                kind = outputs.circuit_format(options.circuit)
                content = outputs.circuit_bytes(policy.to_circuit(backend=backend), kind)
                write_atomically(options.circuit, content, overwrite=options.overwrite)
                tell(f"wrote {options.circuit}")
            if not options.no_validate:
                print()
                arguments = given(options, "shots") | {"baselines": others}
                status = max(status, _check_on_aer(policy, arguments))
        return status
    finally:
        tell(f"saved the policy as {path}")


def show(options: Namespace) -> int:
    policy = Policy.load(options.policy)
    print(policy, flush=True)
    if options.compare:
        _print_comparison(policy, _rivals(policy))
    return 0


def export(options: Namespace) -> int:
    path = None if options.output == "-" else options.output
    if path is None:
        kind = options.format or "qasm3"
        if kind == "qpy" and sys.stdout.isatty():
            raise ValueError("QPY is binary: give --output")
    else:
        kind = options.format or outputs.circuit_format(path, ", or give --format")
        if same_file(path, options.policy):
            raise ValueError("--output is the policy itself")
        outputs.check_distinct({"--output": path}, {"--backend": [options.backend]})
        check_writable(path, overwrite=options.overwrite)
    policy = Policy.load(options.policy)
    backend = None if options.backend is None else read_backend(options.backend)
    circuit = policy.to_circuit(options.style, steps=options.steps, backend=backend)
    content = outputs.circuit_bytes(circuit, kind)
    if path is None:
        sys.stdout.buffer.write(content)
    else:
        write_atomically(path, content, overwrite=options.overwrite)
        tell(f"wrote {path}")
    return 0


def validate(options: Namespace) -> int:
    arguments = given(options, "shots", "seed", "style", "steps")
    return _check_on_aer(Policy.load(options.policy), arguments | {"baselines": not options.alone})


def sweep(options: Namespace) -> int:
    from .. import sweeps
    from ..sweeps.rows import csv_text

    arguments = _training_arguments(options, "seeds", "workers", "directory")
    problems = read_problems(options, arguments.get("start"))
    if options.csv is not None:
        inputs = {"--start": [options.start], "--backend": options.backend or []}
        outputs.check_distinct({"--csv": options.csv}, inputs)
        outputs.check_csv(options.csv, options.directory, overwrite=options.overwrite)
    with contextlib.ExitStack() as stack:
        if options.scheduler is not None:
            client = require("distributed", "dask").Client(options.scheduler, set_as_default=False)
            arguments["executor"] = stack.enter_context(client)
        try:
            rows = sweeps.sweep(problems, **arguments)
        except KeyboardInterrupt:
            tell(f"interrupted; finished runs are in {options.directory}, and a rerun skips them")
            return INTERRUPTED
    try:
        print(sweep_table(rows), flush=True)
    finally:
        if options.csv is not None:
            write_atomically(options.csv, csv_text(rows).encode(), overwrite=options.overwrite)
    tell(f"the policies are in {options.directory}")
    return FAILED if any(row["error"] for row in rows) else 0


def _training_arguments(options: Namespace, *others: str) -> dict[str, Any]:
    start = {} if options.start is None else {"start": Policy.load(options.start)}
    return given(options, *_TRAINING, *others) | start | {"progress": not options.no_progress}


def _check_train_outputs(options: Namespace) -> PathLike:
    """Raise now what would otherwise fail after training, and return the policy's path."""
    if options.shots is not None:
        from ..validation.validate import MAX_SHOTS

        checks.integer("--shots", options.shots, minimum=1, limit=MAX_SHOTS)
    others = {"--checkpoint": options.checkpoint, "--circuit": options.circuit}
    path: PathLike | None = options.output
    if path is None:
        taken = [other for other in (*others.values(), options.start) if other]
        free = outputs.free_names(outputs.POLICY, overwrite=options.overwrite)
        path = next(name for name in free if not any(same_file(name, other) for other in taken))
    outputs.check_distinct({"--output": path, **others}, {"--backend": options.backend or []})
    # With --overwrite, a policy may be improved in place.
    outputs.check_distinct(others, {"--start": [options.start]})
    check_writable(path, overwrite=options.overwrite)
    if options.circuit is not None:
        outputs.circuit_format(options.circuit)
        check_writable(options.circuit, overwrite=options.overwrite)
    return path


def _rivals(policy: Policy) -> list[Policy]:
    """The baselines that fit, and if the policy discards, the codes that discard as much."""
    others = baselines.fitting(policy.problem.base)
    if not policy.program().may_discard:
        return others
    from ..validation.rivals import rival_codes

    return others + rival_codes(policy)


def _print_comparison(policy: Policy, others: list[Policy]) -> None:
    print(f"\n{comparison(policy, others)}", flush=True)
    if policy.problem.device or (policy.program().may_discard and not policy.problem.has_levels):
        from ..validation.verdict import verdict

        print(f"\n{verdict(policy)}", flush=True)


def _check_on_aer(policy: Policy, options: dict[str, Any]) -> int:
    from ..validation.validate import validate as on_aer

    report = on_aer(policy, **options)
    print(report, flush=True)
    if not report.agrees:
        tell("error: Aer disagrees with an exact value")
    return 0 if report.agrees else FAILED
