"""``train_policy``: from a problem to a policy."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import monitoring
from .comparison import Comparison, Contender, ExportedObjective
from .control.baselines import survey
from .control.populations import warn_of_truncation
from .control.search.porting import ported
from .learning.learner import Learner
from .learning.natural_gradient.settings import NaturalGradientSettings
from .learning.objective import OBJECTIVES, Objective, digest
from .learning.progress import Progress
from .learning.run import Clock, deferred_interrupt, run, single_threaded
from .learning.states import State
from .paths import PathLike, real_path
from .policy import CONSTRUCTED, Policy, check_acceptance
from .problem import checks
from .problem.limits import MAX_STATES
from .problem.problem import Problem
from .storage.atomic import check_writable
from .storage.checkpoints import load_checkpoint, save_checkpoint
from .storage.policies import INTERRUPTED

METHODS = ("value-iteration", "natural-gradient")
# The share of the time for finishing by which the baselines must be built; decoding gets the rest.
_BASELINES = 0.65


def train_policy(
    problem: Problem,
    *,
    method: str = "value-iteration",
    objective: str | None = None,
    acceptance: float = 1.0,
    start: Policy | None = None,
    seed: int = 0,
    time_budget: float | None = None,
    max_states: int | None = None,
    callback: Callable[[Progress], object] | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    device: str = "cpu",
    settings: NaturalGradientSettings | None = None,
) -> Policy:
    """Learn a strategy for ``problem``. Training stops by itself when it has converged.

    The default method never returns less than idling or a baseline that fits. If learning does
    not reach one of them, that one is returned, with ``learned`` off and a note. Ctrl-C ends
    training and returns the best policy so far.

    Example:
        >>> from qiskit.circuit.library import SwapGate
        >>> from qiskit_rlqec import Noise, Problem, train_policy
        >>> problem = Problem(Noise.depolarizing([1e-2, 1e-3]), [(SwapGate(), (0, 1))], steps=20)
        >>> policy = train_policy(problem, progress=False)
        >>> round(policy.evaluate().lifetime_gain)
        10

    Args:
        problem: What to protect, and with what.
        method: ``"value-iteration"``, or the paper's far slower ``"natural-gradient"``, whose
            result is always what its network learned.
        objective: ``"information"`` maximises R_Q, with ties broken by O_Q. ``"overlap"`` maximises
            the O_Q of the exported circuit, and is the default for a problem from a backend and
            for an ``acceptance`` below 1. ``"average_fidelity"`` maximises the circuit's average,
            and is the default with more than two levels.
        acceptance: The least share of the runs to keep, for every input state. Below 1, the policy
            may detect errors and discard those runs, and the objective counts the kept ones.
        start: A policy to improve, which may be for the same actions under other noise. By the
            objective, the result is never worse on ``problem``.
        seed: With no time budget, one seed gives one result, on any number of cores.
        time_budget: Stop learning after this many seconds. Finishing the policy takes at most as
            long again, and five seconds; a note says what there was no time to compare it with.
        max_states: The most states that the controller may have.
        callback: Called with a ``Progress`` after each piece of work, many times a second.
        progress: Whether to show progress, on standard error.
        checkpoint: A file to which the run is saved every few seconds. If it exists, the run
            goes on from it, to the result that it would have reached.
        device: Where the networks are kept, such as ``"cuda"``. Only the CPU has been tested.
        settings: The hyperparameters of ``"natural-gradient"``.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
    seed = checks.integer("seed", seed, limit=2**63 - 1)
    check_options(
        method=method,
        objective=objective,
        acceptance=acceptance,
        time_budget=time_budget,
        max_states=max_states,
        device=device,
        settings=settings,
    )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}")
    path = None if checkpoint is None else real_path("checkpoint", checkpoint)
    if checkpoint is not None:
        check_writable(checkpoint)
    max_states = None if max_states is None else int(max_states)
    default = method == "value-iteration"
    problem, acceptance = problem.base, float(acceptance)
    if objective is None:
        objective = problem.default_objective if default else "information"
        objective = "overlap" if objective == "information" and acceptance < 1 else objective
    clock = Clock(time_budget)
    if not default:
        # Imported first, so that its threads are held too.
        import torch  # noqa: F401

    with (
        deferred_interrupt(clock.interrupted),
        single_threaded(),
        monitoring.shown(progress),
        monitoring.phase("training", delay=0),
    ):
        goal = Objective(problem, objective, acceptance)
        exported = ExportedObjective(goal)
        origin = None if start is None else _origin(start, goal, method, max_states)
        options = {"method": method, "seed": seed, "max_states": max_states, "settings": settings}
        learner = _learner(goal, origin, device=device, **options)
        options |= {"objective": objective, "acceptance": acceptance}
        options["start"] = origin and digest(origin.candidate.controller)
        history = [] if path is None else _resume(learner, path, problem, options)

        def save(history: Sequence[Progress], state: State) -> None:
            try:
                save_checkpoint(path or "", problem, options, history, state)
            except (OSError, ValueError) as error:
                # The run itself is still worth more than its checkpoint.
                warnings.warn(f"the checkpoint was not updated: {error}", stacklevel=5)

        run(learner, history, clock, callback=callback, save=None if path is None else save)
        winner, complete = Contender(learner.best), False
        try:
            with clock.finishing(_BASELINES):
                rivals = survey(problem, acceptance)
                comparison = Comparison(exported, learner.finalists, origin, rivals)
            with clock.finishing(1.0):
                chosen = comparison.winner(max_states or MAX_STATES) if default else None
                notes = comparison.notes(chosen)
                with suppress(monitoring.Stopped):
                    if problem.has_levels:
                        program = exported.program((chosen or winner).candidate.controller)
                        warn_of_truncation(problem, program)
            winner, complete = chosen or winner, comparison.is_complete
        except KeyboardInterrupt:
            clock.interrupted.set()
            notes = ["It has not been compared with the baselines."]
            if origin is not None and origin.candidate.loss <= learner.best.loss:
                winner = origin

        policy = exported.policy(winner.candidate.controller)
        policy.name, policy.learned = winner.name, winner.learned
        policy.found_by = winner.candidate.found_by or CONSTRUCTED
        policy.was_interrupted = clock.interrupted.is_set() and not (learner.done and complete)
        if policy.was_interrupted:
            notes.insert(0, INTERRUPTED)
        elif not learner.done:
            notes.insert(0, f"The time budget of {time_budget:g} s ended training early.")
        policy.method, policy.seed, policy.notes = method, seed, tuple(notes)
        policy.history, policy.weights = tuple(history), learner.weights()
        return policy


def check_options(
    *,
    method: str = "value-iteration",
    objective: str | None = None,
    acceptance: float = 1.0,
    time_budget: float | None = None,
    max_states: int | None = None,
    device: str = "cpu",
    settings: NaturalGradientSettings | None = None,
) -> None:
    """Raise for any option of ``train_policy`` that is wrong whatever the problem."""
    checks.choice("method", method, METHODS)
    if objective is not None:
        checks.choice("objective", objective, OBJECTIVES)
    if check_acceptance(acceptance) < 1 and (objective == "information" or method != METHODS[0]):
        other = "objective='information'" if method == METHODS[0] else f"method={method!r}"
        raise ValueError(
            f"acceptance={acceptance:g} needs a fidelity of the kept runs to maximise, but {other} "
            "maximises R_Q, which counts every run"
        )
    if objective not in (None, "information") and method != "value-iteration":
        raise ValueError(
            f"objective={objective!r} is for method='value-iteration', but method is {method!r}, "
            "which learns to decode with NaturalGradientSettings(recovery=True)"
        )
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


def _origin(start: Any, goal: Objective, method: str, max_states: int | None) -> Contender:
    """The policy ``start``, carried over to the problem and scored there."""
    if not isinstance(start, Policy):
        raise TypeError(
            f"start must be a Policy, as from Policy.load or baselines, got {type(start).__name__}"
        )
    if method != "value-iteration":
        raise ValueError(
            f"start is for method='value-iteration', but method is {method!r}, which goes on from "
            "a network with NaturalGradientSettings(warm_start=policy.weights)"
        )
    try:
        candidate = goal.scored(ported(start.timed, start.problem, goal.problem), start.found_by)
    except ValueError as reason:
        raise ValueError(f"start does not fit this problem: {reason}") from None
    if (states := candidate.controller.num_expanded_states) > (max_states or MAX_STATES):
        raise ValueError(
            f"start has {states} states, above max_states={max_states}, so the result could not "
            "be promised to be as good"
        )
    return Contender(candidate, start.name, start.learned)


def _learner(
    goal: Objective, origin: Contender | None, *, method: Any, settings: Any, **common: Any
) -> Learner:
    if method == "natural-gradient":
        from .learning.natural_gradient.learner import NaturalGradient

        return NaturalGradient(goal.problem, settings=settings, **common)
    from .learning.value.value_iteration import ValueIteration

    return ValueIteration(goal, start=None if origin is None else origin.candidate, **common)


def _resume(
    learner: Learner, path: Path, problem: Problem, options: dict[str, Any]
) -> list[Progress]:
    if not path.exists():
        return []
    history, state = load_checkpoint(path, problem, options)
    try:
        learner.restore(state)
    except (LookupError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"the checkpoint {path} does not fit its own run: {error!r}") from None
    return list(history)
