"""Which engine serves a problem."""

from __future__ import annotations

from ..problem.problem import Problem
from .clifford.engine import CliffordEngine
from .dense.engine import DenseEngine
from .engine import Engine


def exact_engine(problem: Problem) -> Engine:
    """The fastest engine that is exact for ``problem``."""
    return CliffordEngine(problem) if problem.is_clifford else DenseEngine(problem)
