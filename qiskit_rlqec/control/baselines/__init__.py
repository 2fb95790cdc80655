"""Textbook strategies as controllers, built from a problem alone. No learner may import this."""

from __future__ import annotations

from ...problem.problem import Problem
from ..controller import idle_controller
from .baseline import Baseline, scored


def fitting(problem: Problem) -> list[Baseline]:
    """Every baseline that the problem allows, idling first."""
    return [scored(problem, "idle", idle_controller(problem))]
