"""A strategy in words."""

from __future__ import annotations

from ..problem.problem import Problem
from .controller import Program
from .scoring import Score


def describe(problem: Problem, program: Program, score: Score) -> str:
    """The size of a program, and its score."""
    return (
        f"{program.controller.num_states} states, {program.steps} steps\n"
        f"R_Q = {score.recoverable_information:.6f}, O_Q = {score.overlap:.6f}, "
        f"lifetime gain {score.lifetime_gain:.4g}"
    )
