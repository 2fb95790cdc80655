"""One run of a sweep, as a worker sees it: bytes in, bytes out, and no files."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any

import numpy as np

from .. import baselines, monitoring, training
from ..learning.cores import one_core
from ..learning.natural_gradient.settings import NaturalGradientSettings
from ..learning.run import single_threaded
from ..policy import Policy
from ..problem.problem import Problem
from ..storage import container
from ..storage.checkpoints import plain_options
from ..storage.fields import Field
from ..storage.problems import read_problem, write_problem
from ..validation.rivals import detecting


def write_request(
    problem: Problem, seed: int, options: Mapping[str, Any], start: bytes | None
) -> bytes:
    """All that decides a run's result. Equal runs get equal bytes, so their hash names the run."""
    document = {"problem": write_problem(problem), "seed": seed, "options": plain_options(options)}
    if start is not None:
        document["start"] = np.frombuffer(start, dtype=np.uint8)
    # The hash must not change with the format's version, or an upgrade would lose finished runs.
    return container.pack("request", document, version=1)


def perform(request: bytes) -> bytes:
    """Train and score. A failure comes back as text, which any executor can carry."""
    try:
        root = Field(container.unpack("request", request))
        options = dict(root["options"].mapping())
        if options["settings"] is not None:
            options["settings"] = NaturalGradientSettings(**options["settings"])
        if not (start := root.get("start")).is_null:
            options["start"] = Policy.from_bytes(start.array("uint8", None).tobytes())
        if options["method"] == "natural-gradient":
            # Only a library that is loaded can be held to one thread.
            import_module("torch")
        with one_core(), _one_thread(), monitoring.shown(False):
            problem, seed = read_problem(root["problem"]), root["seed"].integer()
            policy = training.train_policy(problem, seed=seed, progress=False, **options)
            if policy.was_interrupted:
                raise InterruptedError("the worker was interrupted before the run had finished")
            content = np.frombuffer(policy.to_bytes(), dtype=np.uint8)
            return container.pack("reply", {"row": summarise(policy, problem), "policy": content})
    except Exception as error:
        return container.pack("reply", {"row": failure(error), "policy": None})


def read_reply(reply: bytes) -> tuple[dict[str, Any], bytes | None]:
    """The row's results, and the policy's file unless the run failed."""
    root = Field(container.unpack("reply", reply))
    policy = root["policy"]
    return root["row"].mapping(), None if policy.is_null else policy.array("uint8", None).tobytes()


def summarise(policy: Policy, problem: Problem) -> dict[str, Any]:
    """The columns of a finished run. ``problem`` equals the policy's, and caches the baselines."""
    score, baseline = policy.evaluate(), baselines.strongest(problem)
    if policy.acceptance < 1:
        rivals = [baseline, *detecting(problem, policy.acceptance)]
        baseline = max(rivals, key=lambda rival: rival.evaluate().overlap)
    return {
        "status": "done",
        "lifetime_gain": score.lifetime_gain,
        "recoverable_information": score.recoverable_information,
        "overlap": score.overlap,
        "num_states": policy.timed.num_expanded_states,
        "learned": policy.learned,
        "strategy": policy.name,
        "baseline": baseline.name,
        "baseline_gain": baseline.evaluate().lifetime_gain,
        "seconds": policy.history[-1].seconds if policy.history else 0.0,
        "average_fidelity": score.average_fidelity,
        "acceptance": score.acceptance,
        "found_by": policy.found_by,
        "baseline_overlap": baseline.evaluate().overlap,
        "baseline_acceptance": baseline.evaluate().acceptance,
    }


def failure(error: BaseException) -> dict[str, Any]:
    """The columns of a failed run."""
    return {"status": "failed", "error": f"{type(error).__name__}: {error}"[:2000].rstrip(": ")}


_lock = threading.Lock()
_limits = contextlib.ExitStack()
_running = 0


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Hold BLAS and PyTorch to one thread until the last run in this process has ended.

    Some limits belong to the process, so runs on several threads must not undo each other's;
    OpenMP's belong to the thread. Numba needs none: no kernel is parallel.
    """
    global _running
    with _lock:
        if not _running:
            # threadpoolctl lets only the thread that set a limit lift it, and the run that ends
            # last need not be the one that began first.
            keeper, held = _limits.enter_context(ThreadPoolExecutor(1)), contextlib.ExitStack()
            keeper.submit(held.enter_context, single_threaded()).result()
            _limits.callback(lambda: keeper.submit(held.close).result())
        _running += 1
    try:
        with single_threaded():
            yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _limits.close()
