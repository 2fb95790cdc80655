"""The curve of error against acceptance, with the rivals at the same shares."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import monitoring
from .chips import best_chip_qubit
from .control.detection.discards import search_discards
from .control.detection.mirrored import search_mirrored
from .policy import Policy
from .problem import checks
from .problem.console import encodable
from .problem.problem import Problem
from .training import train_policy
from .validation.rivals import detecting

_MOST_POINTS = 100
# Neighbouring points lend one another their encoders, so each needs only a narrow beam.
_WIDTH = 160


@dataclass(frozen=True)
class AcceptanceCurve:
    """What discarding buys. Get one from :func:`acceptance_curve`, and print or plot it.

    Each policy keeps at least its ``acceptance``; ``evaluate()`` gives what it really keeps.

    Attributes:
        points: The best policy found for each acceptance, in rising order.
        rivals: For each textbook code that fits, its policy at each of the same acceptances.
        best_qubit: The best single qubit with its best pulses; on a device, of the whole chip.
    """

    points: tuple[Policy, ...]
    rivals: Mapping[str, tuple[Policy, ...]]
    best_qubit: Policy

    def plot(self, **options: Any) -> Any:
        """Draw it; see :func:`qiskit_rlqec.plots.acceptance_curve`."""
        from . import plots

        return plots.acceptance_curve(self, **options)

    def __str__(self) -> str:
        def cell(policy: Policy) -> str:
            score = policy.evaluate()
            return f"{1 - score.overlap:.3%} ({score.acceptance:.1%})"

        rows = [["at least", "best found", *self.rivals]]
        for policies in zip(self.points, *self.rivals.values(), strict=True):
            rows.append([f"{policies[0].acceptance:.1%}", *map(cell, policies)])
        lines = ["Worst-case error of the kept runs (and the least share that is kept):"]
        lines += ["".join(f"{text:>19}" for text in row)[9:] for row in rows]
        return encodable("\n".join([*lines, f"The best single qubit: {cell(self.best_qubit)}."]))


def acceptance_curve(
    problem: Problem,
    acceptances: Iterable[float] = (0.5, 0.7, 0.8, 0.9, 0.97, 1.0),
    *,
    policy: Policy | None = None,
    seed: int = 0,
    progress: bool = True,
) -> AcceptanceCurve:
    """The least worst-case error that was found for each share of the runs to keep.

    It trains once, at the middle acceptance. For each of the others it repeats only the searches
    that depend on the acceptance, and takes the best of all that was found for any, the rivals
    included. So the error never falls as the acceptance rises.

    Args:
        problem: Any problem.
        acceptances: The least shares to keep, each above 0 and at most 1.
        policy: A policy for ``problem``, to use in place of that training. Its own acceptance joins
            the others.
        seed: As in :func:`train_policy`.
        progress: Whether to show progress, on standard error.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
    if not isinstance(policy, Policy | None):
        raise TypeError(f"policy must be a Policy, got {type(policy).__name__}")
    problem, seed = problem.base, checks.integer("seed", seed, limit=2**63 - 1)
    listed = checks.items("acceptances", acceptances, "numbers")
    checks.integer("len(acceptances)", len(listed), minimum=1, limit=_MOST_POINTS)
    shares = sorted({checks.probability("each of acceptances", share) for share in listed})
    if not shares[0]:
        raise ValueError("each of acceptances must be above 0, since some runs must be kept")
    if policy is None:
        middle = shares[(len(shares) - 1) // 2]
        policy = train_policy(problem, acceptance=middle, seed=seed, progress=progress)
    elif [a.key for a in policy.problem.base.actions] != [a.key for a in problem.actions]:
        raise ValueError("policy is for another problem, whose actions differ")
    shares = sorted({*shares, policy.acceptance})

    found, rivals = [policy], dict[str, list[Policy]]()
    with monitoring.shown(progress), monitoring.phase("the curve"):
        for share in shares:
            monitoring.report(f"acceptance {share:g}")
            found += _searched(problem, policy, share, seed)
            for rival in detecting(problem, share):
                rivals.setdefault(rival.name, []).append(rival)
        curves = {name: _best_of(problem, own, shares) for name, own in rivals.items()}
        found += [rival for own in curves.values() for rival in own]
        return AcceptanceCurve(_best_of(problem, found, shares), curves, best_chip_qubit(problem))


def _searched(problem: Problem, trained: Policy, share: float, seed: int) -> list[Policy]:
    rng = np.random.default_rng(seed)
    controllers = [*search_mirrored(problem, share, rng, width=_WIDTH)]
    controllers += search_discards(problem, trained.timed, share)
    policies = [Policy(problem, each, acceptance=share) for each in controllers if each]
    return [*policies, _at(problem, trained, share)]


def _best_of(
    problem: Problem, policies: Sequence[Policy], shares: Sequence[float]
) -> tuple[Policy, ...]:
    """For each share, the best of the policies that keep it, whichever share they were made for."""
    scores = [policy.evaluate() for policy in policies]
    best = []
    for share in shares:
        rows = [k for k, score in enumerate(scores) if score.acceptance >= share - 1e-12]
        winner = max(rows, key=lambda k: round(scores[k].overlap, 12), default=0)
        best.append(_at(problem, policies[winner], share))
    return tuple(best)


def _at(problem: Problem, policy: Policy, share: float) -> Policy:
    """The same controller, with the herald that suits ``share``."""
    if policy.acceptance == share and policy.problem.base is problem:
        return policy
    other = Policy(
        problem, policy.timed, name=policy.name, learned=policy.learned, acceptance=share
    )
    other.found_by = policy.found_by
    return other
