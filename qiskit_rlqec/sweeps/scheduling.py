"""The caller's side of a sweep: which runs are needed, and where their results go."""

from __future__ import annotations

import contextlib
import hashlib
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Mapping
from concurrent.futures import Executor, Future, as_completed
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import monitoring, training
from ..learning.cores import available_cores
from ..paths import PathLike, as_path
from ..policy import Policy, check_acceptance
from ..problem import checks
from ..problem.problem import Problem
from ..storage.atomic import check_writable, write_atomically
from ..storage.container import SUFFIX
from ..storage.problems import fingerprint
from . import runs
from .processes import LocalProcesses
from .rows import COLUMNS

if TYPE_CHECKING:
    from ..learning.natural_gradient.settings import NaturalGradientSettings

_KEY_DIGITS = 20


@dataclass
class _Run:
    name: Any
    problem: Problem
    seed: int
    request: bytes
    key: str
    results: dict[str, Any] = field(default_factory=dict)
    lost_its_workers: bool = False


def sweep(
    problems: Mapping[Any, Problem] | Iterable[Problem] | Problem,
    *,
    seeds: Iterable[int] = (0,),
    directory: PathLike | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
    method: str = "value-iteration",
    objective: str | None = None,
    acceptance: float = 1.0,
    start: Policy | None = None,
    time_budget: float | None = None,
    max_states: int | None = None,
    device: str = "cpu",
    settings: NaturalGradientSettings | None = None,
) -> list[dict[str, Any]]:
    """Train every problem with every seed, each run on one core.

    A run that fails gets a row that says why, and stops no other.

    Example:
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> from qiskit_rlqec import scenarios, sweep
        >>> problems = {t: scenarios.bit_flip(num_qubits=1, t_dec=t, steps=3) for t in (10, 20)}
        >>> with ThreadPoolExecutor(1) as executor:  # by default, one process for each core
        ...     rows = sweep(problems, executor=executor, progress=False)
        >>> [(row["problem"], row["status"]) for row in rows]
        [(10, 'done'), (20, 'done')]

    Args:
        problems: A list of problems, or a dict of them by name. A name is a string or a number.
        seeds: The seeds, such as ``range(5)``.
        directory: Where to save each policy as soon as it is finished. A later sweep skips the
            runs that it finds there with the same problem, seed and options. Without it, only
            the rows are kept.
        executor: A ``concurrent.futures.Executor`` or a Dask ``Client``, which is left open. Its
            workers need this package, but no shared files. By default, local processes.
        workers: The number of local processes. By default one for each core.
        progress: Whether to show progress, on standard error.
        method: As in ``train_policy``.
        objective: As in ``train_policy``. By default each problem has its own.
        acceptance: As in ``train_policy``. Below 1, the baseline keeps that share too.
        start: As in ``train_policy``, for every run.
        time_budget: As in ``train_policy``, for each run.
        max_states: As in ``train_policy``.
        device: As in ``train_policy``.
        settings: As in ``train_policy``.

    Returns:
        One dict for each problem and seed, in the order given, as ``pandas.DataFrame`` takes
        them. The keys are ``problem``, ``seed``, ``status`` (``"done"`` or ``"failed"``),
        ``lifetime_gain``, ``recoverable_information``, ``overlap``, ``num_states``, ``learned``,
        ``strategy``, ``baseline``, ``baseline_gain``, ``method``, ``seconds``, ``reused``,
        ``path``, ``error``, ``average_fidelity``, ``acceptance``, ``found_by``,
        ``baseline_overlap`` and ``baseline_acceptance``.
    """
    named, numbers = _read_problems(problems), _read_seeds(seeds)
    executor = _read_executor(executor, workers)
    options: dict[str, Any] = {
        "method": method,
        "time_budget": time_budget,
        "max_states": max_states,
        "settings": settings,
    }
    # Left out when unused, so that a folder from before the option existed is still found.
    options |= {} if objective is None else {"objective": objective}
    options |= (
        {} if (acceptance := check_acceptance(acceptance)) == 1 else {"acceptance": acceptance}
    )
    if start is not None and not isinstance(start, Policy):
        raise TypeError(f"start must be a Policy, got {type(start).__name__}")
    # A cluster's workers may have a GPU that this machine lacks.
    training.check_options(**options, device=device if executor is None else "cpu")
    # Equal options must give equal bytes, whatever their types.
    options |= {"time_budget": time_budget and float(time_budget), "device": str(device)}
    start_file = None if start is None else start.to_bytes()
    cores = available_cores() if workers is None else checks.integer("workers", workers, minimum=1)
    folder = None if directory is None else open_folder(directory)

    # Problems that are equal under two names are trained once.
    distinct: dict[str, _Run] = {}
    table = []
    for name, problem in named:
        for seed in numbers:
            request = runs.write_request(problem, seed, options, start_file)
            key = hashlib.sha256(request).hexdigest()[:_KEY_DIGITS]
            first_of_its_kind = _Run(name, problem, seed, request, key)
            table.append((name, distinct.setdefault(key, first_of_its_kind)))

    with monitoring.shown(progress), monitoring.phase("sweep", delay=0):
        for path in [] if folder is None else sorted(folder.glob(f"*{SUFFIX}")):
            if (run := distinct.get(path.stem[-_KEY_DIGITS:])) and not run.results:
                run.results = _reuse(path, run)
                _report(distinct.values())
        needed = [run for run in distinct.values() if not run.results]
        pool = LocalProcesses(cores) if executor is None else executor
        try:
            _train(pool, needed, folder, distinct.values())
            # Dask blames a worker's death on every run that was queued there. Alone, a run can be
            # blamed only for its own.
            blamed = [run for run in needed if run.lost_its_workers]
            for run in blamed if len(blamed) > 1 else []:
                _train(pool, [run], folder, distinct.values())
        finally:
            if executor is None:
                pool.shutdown(wait=False)

    blank = dict.fromkeys(COLUMNS) | {"method": method, "reused": False}
    rows = [blank | {"problem": name, "seed": run.seed} | run.results for name, run in table]
    if faults := [row for row in rows if row["error"]]:
        first = "problem {problem!r}, seed {seed}: {error}".format(**faults[0])
        message = f"{len(faults)} of {len(rows)} runs have an error; the first is {first}"
        warnings.warn(checks.printable(message), RuntimeWarning, stacklevel=2)
    return rows


def _train(
    pool: Executor, batch: Iterable[_Run], folder: Path | None, whole: Collection[_Run]
) -> None:
    """Fill in the results of ``batch``. On Ctrl-C, its unfinished runs are given up."""
    pending: dict[Future[bytes], _Run] = {}
    try:
        for run in batch:
            try:
                pending[pool.submit(runs.perform, run.request)] = run
            except Exception as error:
                run.results = runs.failure(error)
        _report(whole)
        for future in as_completed(pending):
            run = pending.pop(future)
            run.results = _collect(future, run, folder)
            _report(whole)
    finally:
        for future in pending:
            future.cancel()


def _report(whole: Collection[_Run]) -> None:
    monitoring.report(f"{sum(bool(run.results) for run in whole)} of {len(whole)} runs")


def _collect(future: Future[bytes], run: _Run, folder: Path | None) -> dict[str, Any]:
    try:
        results, content = runs.read_reply(future.result())
    except Exception as error:
        # Dask is optional, and is imported already if the error is one of its own.
        killed = getattr(sys.modules.get("distributed"), "KilledWorker", ())
        run.lost_its_workers = isinstance(error, killed)
        return runs.failure(error)
    if content is None or folder is None:
        return results
    # The name is only a hint for the eye, so nothing of it that a file system might act on stays.
    hint = re.sub(r"[^A-Za-z0-9.=]+", "_", str(run.name))[:60].strip("._=") or "problem"
    path = folder / f"{hint}-seed{str(run.seed)[:20]}-{run.key}{SUFFIX}"
    try:
        write_atomically(path, content)
    except OSError as error:
        return results | {"error": f"the policy was not saved: {error}"}
    return results | {"path": str(path)}


def _reuse(path: Path, run: _Run) -> dict[str, Any]:
    """The results of a saved run; none if the file is damaged, or is not what its name says."""
    with contextlib.suppress(OSError, ValueError):
        policy = Policy.load(path)
        same = (policy.seed, fingerprint(policy.problem)) == (run.seed, fingerprint(run.problem))
        if same and not policy.was_interrupted:
            return runs.summarise(policy, run.problem) | {"reused": True, "path": str(path)}
    return {}


def open_folder(directory: PathLike) -> Path:
    folder = as_path("directory", directory)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"directory must be a folder, but {str(folder)!r} is a file")
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / f"run{SUFFIX}")
    return folder


def _read_problems(problems: Any) -> list[tuple[Any, Problem]]:
    if isinstance(problems, Mapping):
        named = [(_read_name(name), problem) for name, problem in problems.items()]
    else:
        listed = [problems] if isinstance(problems, Problem) else problems
        named = list(enumerate(checks.items("problems", listed, "Problem objects")))
    checks.integer("len(problems)", len(named), minimum=1)
    for name, problem in named:
        if not isinstance(problem, Problem):
            raise TypeError(f"problems[{name!r}] must be a Problem, got {type(problem).__name__}")
    return named


def _read_name(name: Any) -> str | int | float:
    if isinstance(name, Integral):
        return int(name)
    return float(name) if isinstance(name, Real) else str(name)


def _read_seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, Integral):
        raise TypeError(f"seeds must be a list, such as [{seeds}] or range({seeds}), got {seeds}")
    numbers = [checks.integer("a seed", seed) for seed in checks.items("seeds", seeds, "integers")]
    checks.integer("len(seeds)", len(numbers), minimum=1)
    if len(set(numbers)) < len(numbers):
        raise ValueError("seeds must be distinct: a repeated seed repeats its result")
    return numbers


def _read_executor(executor: Any, workers: int | None) -> Executor | None:
    if executor is not None and workers is not None:
        raise ValueError("give workers or executor, not both: an executor has its own workers")
    if executor is None or isinstance(executor, Executor):
        return executor
    if not hasattr(executor, "get_executor"):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask Client, "
            f"got {type(executor).__name__}"
        )
    return executor.get_executor(pure=False)
