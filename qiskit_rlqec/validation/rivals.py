"""The textbook codes that a policy is held against, wherever it is compared."""

from __future__ import annotations

from ..control.baselines import Kind, detection, fitting
from ..policy import Policy
from ..problem.problem import Problem


def detecting(problem: Problem, acceptance: float) -> list[Policy]:
    """The textbook codes for detection that fit, each at its best for this acceptance."""
    return [
        Policy(problem, rival.controller, name=rival.name, learned=False, acceptance=acceptance)
        for rival in detection.rivals(problem.base, acceptance)
    ]


def rival_codes(policy: Policy, steps: int | None = None) -> list[Policy]:
    """The detection codes that keep the policy's share, or if that is 1 the best repetition code.

    The share is the least that the policy was asked to keep, which favours the codes.
    """
    problem = policy.problem.base
    if policy.acceptance < 1 or policy.program(steps).may_discard:
        if steps not in (None, problem.steps):
            problem = problem.variant(steps=steps)
        return detecting(problem, policy.acceptance) if policy.acceptance > 0 else []
    codes = [
        Policy(problem, code.controller, name="repetition code", learned=False)
        for code in fitting(problem)
        if code.kind is Kind.REPETITION
    ]
    return sorted(codes, key=lambda code: -code.evaluate(steps=steps).overlap)[:1]
