"""``train_policy``: from a problem to a policy."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from . import baselines
from .control import baselines as baseline_controllers
from .control.scoring.exact import lifetime_gain, recoverable_information
from .learning.learner import Learner
from .learning.natural_gradient.settings import NaturalGradientSettings
from .learning.progress import Progress
from .policy import Policy
from .problem import checks
from .problem.limits import MAX_STATES
from .problem.problem import Problem
from .storage.atomic import check_writable
from .storage.checkpoints import load_checkpoint, save_checkpoint

METHODS = ("value-iteration", "natural-gradient")
# Gains closer than this are equal.
_TIE = 1e-6


def train_policy(
    problem: Problem,
    *,
    method: str = "value-iteration",
    seed: int = 0,
    time_budget: float | None = None,
    max_states: int | None = None,
    callback: Callable[[Progress], object] | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    device: str = "cpu",
    settings: NaturalGradientSettings | None = None,
) -> Policy:
    """Learn a strategy for ``problem``. Training stops by itself when it has converged.

    The default method never returns less than idling or a baseline that fits. If learning does
    not reach one of them, that one is returned, with ``learned`` off and a note. Ctrl-C ends
    training and returns the best policy so far.

    Args:
        problem: What to protect, and with what.
        method: ``"value-iteration"``, or the paper's far slower ``"natural-gradient"``, whose
            result is always what its network learned.
        seed: With no time budget, one seed gives one result.
        time_budget: Stop after this many seconds. Finishing the policy takes a few more.
        max_states: The most states that the controller may have.
        callback: Called with a ``Progress`` after each piece of work, many times a second.
        progress: Whether to show a progress bar, on standard error.
        checkpoint: A file to which the run is saved every few seconds. If it exists, the run
            goes on from it, to the result that it would have reached.
        device: Where PyTorch keeps the networks, such as ``"cuda"``. Only the CPU has been tested.
        settings: The hyperparameters of ``"natural-gradient"``.
    """
    began = time.monotonic()
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
    seed = checks.integer("seed", seed, limit=2**63 - 1)
    check_options(
        method=method,
        time_budget=time_budget,
        max_states=max_states,
        device=device,
        settings=settings,
    )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}")
    if checkpoint is not None:
        check_writable(checkpoint)
    max_states = None if max_states is None else int(max_states)
    options = {"method": method, "seed": seed, "max_states": max_states, "settings": settings}

    from .learning.run import INTERRUPTED, deferred_interrupt, run, single_threaded

    with single_threaded(), deferred_interrupt() as interrupted:
        learner = _learner(problem, device=device, **options)
        history = [] if checkpoint is None else _resume(learner, checkpoint, problem, options)

        def save(history: Sequence[Progress]) -> None:
            try:
                save_checkpoint(checkpoint or "", problem, options, history, learner.state())
            except OSError as error:
                # The run itself is still worth more than its checkpoint.
                warnings.warn(f"the checkpoint was not updated: {error}", stacklevel=4)

        if time_budget is not None:
            # Built first, so that the budget covers them.
            baselines.fitting(problem)
        notes = run(
            learner,
            history,
            began=began,
            interrupted=interrupted,
            time_budget=time_budget,
            callback=callback,
            progress=progress,
            save=None if checkpoint is None else save,
        )
        policy = Policy(problem, learner.controller)
        try:
            if method == "value-iteration":
                policy = _best_with_baselines(policy, max_states or MAX_STATES)
            notes += _comparison(policy, history[-1].lifetime_gain)
        except KeyboardInterrupt:
            notes = [INTERRUPTED, "It has not been compared with the baselines."]
    policy.method, policy.seed, policy.notes = method, seed, tuple(notes)
    policy.history, policy.weights = tuple(history), learner.weights()
    return policy


def check_options(
    *,
    method: str = "value-iteration",
    time_budget: float | None = None,
    max_states: int | None = None,
    device: str = "cpu",
    settings: NaturalGradientSettings | None = None,
) -> None:
    """Raise for any option of ``train_policy`` that is wrong whatever the problem."""
    checks.choice("method", method, METHODS)
    if time_budget is not None:
        checks.positive("time_budget", time_budget, infinite=True)
    if max_states is not None:
        checks.integer("max_states", max_states, minimum=1, limit=MAX_STATES)
    if settings is not None and not isinstance(settings, NaturalGradientSettings):
        raise TypeError(f"settings must be NaturalGradientSettings, got {type(settings).__name__}")
    if settings is not None and method != "natural-gradient":
        raise ValueError(f"settings are for method='natural-gradient', but method is {method!r}")
    if device != "cpu":
        import torch

        try:
            torch.zeros(1, device=device).cpu()
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            reason = str(error).partition("\n")[0]
            raise ValueError(f"device {device!r} cannot be used here: {reason}") from None


def _learner(problem: Problem, *, method: Any, settings: Any, **common: Any) -> Learner:
    if method == "natural-gradient":
        from .learning.natural_gradient.learner import NaturalGradient

        return NaturalGradient(problem, settings=settings, **common)
    from .learning.value.value_iteration import ValueIteration

    return ValueIteration(problem, **common)


def _resume(
    learner: Learner, path: str | os.PathLike[str], problem: Problem, options: dict[str, Any]
) -> list[Progress]:
    if not os.path.exists(path):
        return []
    history, state = load_checkpoint(path, problem, options)
    try:
        learner.restore(state)
    except (LookupError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"the checkpoint {path} does not fit its own run: {error!r}") from None
    return list(history)


def _best_with_baselines(learned: Policy, max_states: int) -> Policy:
    """The policy with the highest R_Q whose circuit is no worse than idling."""
    problem = learned.problem
    found = baseline_controllers.fitting(problem)
    idle, bare = found[0].recoverable_information, baselines.idle(problem)
    ranked = [
        (lifetime_gain(baseline.recoverable_information, idle), policy)
        for baseline, policy in zip(found, baselines.fitting(problem), strict=True)
        if policy.controller.num_states <= max_states
    ]
    gain = lifetime_gain(recoverable_information(problem, learned.controller), idle)
    ranked.insert(0, (gain * (1 + _TIE), learned))
    for gain, policy in sorted(ranked, key=lambda entry: -entry[0]):
        if gain > 1 + 2 * _TIE and policy.evaluate().overlap >= bare.evaluate().overlap - 1e-12:
            return policy
    return bare


def _comparison(policy: Policy, learned_gain: float) -> list[str]:
    """Say so, if learning did no better than what was known without it."""
    found = baseline_controllers.fitting(policy.problem)
    best = baseline_controllers.strongest(found)
    bar = lifetime_gain(best.recoverable_information, found[0].recoverable_information)
    if learned_gain <= 1 + 2 * _TIE:
        notes = ["Learning gained nothing over idling."]
    elif math.isclose(learned_gain, bar, rel_tol=_TIE):
        notes = [f"Learning matched the baseline '{best.name}', and did not beat it."]
    elif learned_gain < bar:
        notes = [
            f"Learning reached a gain of {learned_gain:.5g}, and did not beat the baseline "
            f"'{best.name}' ({bar:.5g})."
        ]
    elif not policy.learned:
        notes = [
            f"Learning reached a gain of {learned_gain:.4g} in R_Q, but after decoding its "
            "circuit is worse than idling."
        ]
    else:
        return []
    return notes + (
        [] if policy.learned else [f"This is the baseline '{policy.name}', not learned."]
    )
