"""Tune a controller's gates by L-BFGS on the exact score."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
import torch

from ...control.controller import Controller, Program, idle_controller
from ...control.recovery.endings import recover
from ...problem.problem import Problem
from .score import TunableScore

# A longer run is tuned on its beginning: as long as this many states of the mean duration.
_HORIZON = 400
# Iterations between two chances to stop; tuning ends once they lower the loss by too small a share.
_PIECE, _LEAST_GAIN = 10, 1e-4
# Start values are often points of symmetry, at which the gradient is zero.
_NUDGE = 1e-3


class Tuned(NamedTuple):
    """A controller, and 1 less its score on the steps that it was tuned for."""

    loss: float
    controller: Controller


def tune(
    problem: Problem,
    controller: Controller,
    objective: str,
    iterations: int,
    rng: np.random.Generator,
    steps: int | None = None,
) -> Generator[None, None, Tuned]:
    """Yield between pieces of work. ``steps`` is the length of the run, by default ``horizon``."""
    steps = steps or horizon(problem, controller.durations.mean())
    if objective == "information":
        nothing = np.zeros(0, dtype=np.int64)
        program = Program(steps, controller, 0, idle_controller(problem), nothing, nothing)
    else:
        program = recover(problem, controller, steps, quick=True)
    score = TunableScore(problem, program, objective)
    for variable in score.variables:
        variable.data += torch.from_numpy(_NUDGE * rng.normal(size=variable.shape))
    optimiser = torch.optim.LBFGS(
        score.variables, max_iter=_PIECE, history_size=40, line_search_fn="strong_wolfe"
    )
    losses: list[float] = []

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        # The logarithm makes the tolerances relative.
        loss = torch.log((1 - score()).clamp(min=1e-14))
        losses.append(loss.item())
        if loss.requires_grad:
            loss.backward()
        return loss

    before = np.inf
    for _ in range(iterations // _PIECE):
        yield None
        optimiser.step(closure)
        if before - min(losses) < _LEAST_GAIN:
            break
        before = min(losses)
    return Tuned(float(np.exp(min(losses))), score.controller())


def horizon(problem: Problem, duration: float) -> int:
    """The steps on which to tune a controller whose states last ``duration`` on average."""
    return min(problem.steps, round(_HORIZON * duration))
