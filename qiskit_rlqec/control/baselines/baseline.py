"""A named controller with its exact score."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ...problem.problem import Problem
from ..controller import Controller
from ..scoring.exact import NO_LOSS, recoverable_information


class Baseline(NamedTuple):
    """A strategy that was not learned, and its R_Q after the problem's steps."""

    name: str
    controller: Controller
    recoverable_information: float


class DoesNotFit(ValueError):
    """The problem's qubits, actions or slots do not allow this baseline."""


def scored(problem: Problem, name: str, controller: Controller) -> Baseline:
    """Score ``controller`` on the problem's true noise."""
    return Baseline(name, controller, recoverable_information(problem, controller))


def strongest(baselines: Sequence[Baseline]) -> Baseline:
    """The first of those with the highest R_Q, where rounding does not count."""
    best = max(baseline.recoverable_information for baseline in baselines)
    return next(b for b in baselines if b.recoverable_information >= best * (1 - NO_LOSS))
