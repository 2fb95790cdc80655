"""How full the levels of each subsystem are during a run, and whether too few were kept."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..problem import checks
from ..problem.problem import Problem
from ..simulation.dense.engine import DenseEngine
from ..simulation.dense.matrices import MatrixModel
from .controller import Controller, Program
from .scoring.transfer_map import unfold_steps

# The share in the highest level at which a truncation is suspect. The third level of a transmon is
# there to be leaked into, so it may hold more.
_FILLED, _FILLED_OF_THREE = 0.01, 0.1
_MOMENTS = 16


def mean_beliefs(
    problem: Problem, controller: Controller, times: Sequence[int], subsystems: Sequence[int]
) -> Iterator[np.ndarray]:
    """(4, side, side) ρ_0 and the δρ_j of ``subsystems`` at rising times, over all outcomes."""
    problem = problem.with_actions(controller.extra)
    model, (transfer, _) = MatrixModel(problem), unfold_steps(DenseEngine(problem), controller)
    for _, maps in transfer.snapshots(times):
        (belief,) = model.beliefs(maps.vectors.sum(axis=0, keepdims=True))
        yield model.reduced(belief.sum(axis=1), subsystems)


def warn_of_truncation(problem: Problem, program: Program) -> None:
    """Warn of each subsystem with more than two levels whose highest one the program fills."""
    if not problem.has_levels:
        return
    # Early times too, before the photons of a code have decayed.
    times = np.unique(np.geomspace(1, max(program.handover, 1), _MOMENTS).round().astype(int))
    beliefs = mean_beliefs(problem, program.controller, times.tolist(), range(len(problem.dims)))
    diagonals = np.array([belief[0].diagonal().real for belief in beliefs])
    for k, count in enumerate(problem.dims):
        highest = diagonals.reshape(-1, *problem.dims).take(-1, axis=k + 1)
        share = highest.reshape(len(diagonals), -1).sum(axis=1).max()
        if count > 2 and share > (_FILLED if count > 3 else _FILLED_OF_THREE):
            checks.warn(
                f"the policy fills level {count - 1} of subsystem {k}, its highest, with up to "
                f"{share:.1%} of the state. If that is a truncated oscillator, the truncation "
                "decides the result: compare with more levels"
            )
