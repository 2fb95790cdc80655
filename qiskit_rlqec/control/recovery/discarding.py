"""The program of a controller that may discard runs: its recovery and its herald."""

from __future__ import annotations

from dataclasses import replace

from ...problem.problem import Problem
from ..controller import Controller, Program
from .endings import recover


def program_for(
    problem: Problem,
    controller: Controller,
    steps: int | None = None,
    *,
    acceptance: float = 1.0,
    quick: bool = False,
) -> Program:
    """The best program of ``steps`` steps that keeps a share ``acceptance`` for every input."""
    if acceptance < 1 or controller.discards.any():
        raise NotImplementedError("discarding")
    # A controller that only ever waits is the bare qubit, and must stay that.
    acts = bool(controller.actions.any())
    problem = problem.with_actions(controller.extra)
    program = recover(problem, controller.expanded(), steps, search=acts, quick=quick)
    return replace(program, controller=controller)
