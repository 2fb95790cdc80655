"""How full the levels of each subsystem are during a run, and whether too few were kept."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..problem import checks
from ..problem.problem import Problem
from ..simulation.dense.engine import DenseEngine
from ..simulation.dense.matrices import MatrixModel
from .controller import Program
from .scoring.transfer_map import unfold_steps

# The share in the highest level at which a truncation is suspect. The third level of a transmon is
# there to be leaked into, so it may hold more.
_FILLED, _FILLED_OF_THREE = 0.01, 0.1
_MOMENTS = 8


def mean_states(problem: Problem, program: Program, count: int) -> Iterator[np.ndarray]:
    """The state of all subsystems at ``count`` times before the recovery, for a random input."""
    problem = problem.with_actions(program.controller.extra)
    model, (transfer, _) = (
        MatrixModel(problem),
        unfold_steps(DenseEngine(problem), program.controller),
    )
    # Early times too, before the code's photons have decayed.
    for step in np.unique(np.geomspace(1, max(program.handover, 1), count).round()):
        vectors = transfer.at(int(step))[1].vectors
        yield model.beliefs(vectors.sum(axis=0, keepdims=True))[0, 0].sum(axis=0)


def warn_of_truncation(problem: Problem, program: Program) -> None:
    """Warn of each subsystem with more than two levels whose highest one the program fills."""
    if not problem.has_levels:
        return
    diagonals = np.array(
        [state.diagonal().real for state in mean_states(problem, program, _MOMENTS)]
    )
    for k, count in enumerate(problem.dims):
        highest = diagonals.reshape(-1, *problem.dims).take(-1, axis=k + 1)
        share = highest.reshape(len(diagonals), -1).sum(axis=1).max()
        if count > 2 and share > (_FILLED if count > 3 else _FILLED_OF_THREE):
            checks.warn(
                f"the policy fills level {count - 1} of subsystem {k}, its highest, with up to "
                f"{share:.1%} of the state. If that is a truncated oscillator, the truncation "
                "decides the result: compare with more levels"
            )
