"""Strategies that are not learned, to compare with."""

from __future__ import annotations

from .control import baselines as built
from .policy import Policy
from .problem.problem import Problem

__all__ = ["fitting", "idle", "strongest"]


def idle(problem: Problem) -> Policy:
    """The bare qubit."""
    return fitting(problem)[0]


def fitting(problem: Problem) -> list[Policy]:
    """Every baseline that the problem allows, idling first."""
    return [
        Policy(problem, b.controller, name=b.name, learned=False) for b in built.fitting(problem)
    ]


def strongest(problem: Problem) -> Policy:
    """The baseline with the highest R_Q."""
    best = max(built.fitting(problem), key=lambda b: b.recoverable_information)
    return Policy(problem, best.controller, name=best.name, learned=False)
