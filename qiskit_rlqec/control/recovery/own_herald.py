"""The program of a user's protocol, whose own herald decides which runs are kept."""

from __future__ import annotations

import math
from dataclasses import replace

from ...problem.problem import Problem
from ...simulation import bloch
from ..controller import Controller, Program
from ..scoring.exact import channel
from .endings import recover

# The error of measuring the state and preparing it again.
_CLASSICAL = 1 / 3


def own_program(problem: Problem, controller: Controller, steps: int) -> Program:
    """A run is discarded if the controller is in a state that discards when it hands over.

    A recovery would replace the protocol's last steps, which may be the ones that set the herald.
    So a protocol that returns the state itself gets none, unless that halves the kept runs' error.
    """
    problem = problem.with_actions(controller.extra)
    programs, errors = [], []
    for search in (False, True):
        program = recover(problem, controller, steps, search=search)
        programs.append(program := replace(program, kept=~program.ending.discards[:, None]))
        errors.append(1 - bloch.worst_fidelity(channel(problem, program)))
        if math.isnan(errors[-1]):
            # No run is kept, so there is nothing to recover.
            return programs[0]
    is_needed = errors[1] < errors[0] / 2 or errors[1] < _CLASSICAL < errors[0]
    return programs[bool(is_needed)]
