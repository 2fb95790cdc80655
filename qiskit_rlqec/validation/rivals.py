"""The textbook codes that a policy is held against, in a verdict and in an experiment."""

from __future__ import annotations

from ..control.baselines import Kind, detection, fitting
from ..policy import Policy


def rival_codes(policy: Policy, steps: int | None = None) -> list[Policy]:
    """The detection codes that keep the policy's share, or if that is 1 the best repetition code.

    The share is the least that the policy was asked to keep, which favours the codes.
    """
    problem = policy.problem.base
    if policy.acceptance < 1 or policy.program(steps).may_discard:
        share = policy.acceptance
        if steps not in (None, problem.steps):
            problem = problem.variant(steps=steps)
        return [
            Policy(problem, code.controller, name=code.name, learned=False, acceptance=share)
            for code in (detection.rivals(problem, share) if share > 0 else ())
        ]
    codes = [
        Policy(problem, code.controller, name="repetition code", learned=False)
        for code in fitting(problem)
        if code.kind is Kind.REPETITION
    ]
    return sorted(codes, key=lambda code: -code.evaluate(steps=steps).overlap)[:1]
