"""A named controller with its exact score."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from contextvars import Context
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

from ... import monitoring
from ...problem.problem import Problem
from ..controller import Controller, idle_controller
from ..scoring.exact import NO_LOSS, recoverable_information

T = TypeVar("T")
# For each problem, its steps and revision, and what has been built for those.
_BUILT: WeakKeyDictionary[Problem, tuple[tuple[int, int], dict[Hashable, Any]]]
_BUILT = WeakKeyDictionary()


class Kind(Enum):
    """What sort of strategy a baseline is. Its name is only for people to read."""

    IDLE = auto()
    MOVE = auto()
    DECOUPLING = auto()
    ENCODE_ONLY = auto()
    REPETITION = auto()  # with parity checks
    CODE = auto()  # any other code, with checks
    PHASE_ESTIMATION = auto()


class Baseline(NamedTuple):
    """A strategy that was not learned, and its R_Q after the problem's steps."""

    kind: Kind
    name: str
    controller: Controller
    recoverable_information: float
    notes: tuple[str, ...] = ()

    @property
    def loss(self) -> float:
        """-ln R_Q."""
        return -math.log(max(self.recoverable_information, 1e-300))


class DoesNotFit(ValueError):
    """The problem's qubits, actions or slots do not allow this baseline."""


def cached(problem: Problem, key: Hashable, build: Callable[[], T]) -> T:
    """The result of ``build``, kept for as long as ``problem`` lives and is not changed."""
    version = problem.steps, problem.revision
    if problem not in _BUILT or _BUILT[problem][0] != version:
        _BUILT[problem] = version, {}
    if key not in (built := _BUILT[problem][1]):
        built[key] = build()
    return cast(T, built[key])


def scored(problem: Problem, kind: Kind, name: str, controller: Controller) -> Baseline:
    """Score ``controller`` on the problem's true noise."""
    monitoring.raise_if_stopped()
    return Baseline(kind, name, controller, recoverable_information(problem, controller))


def idle(problem: Problem) -> Baseline:
    """The bare data qubit. It is built even after a request to stop, as every gain needs it."""
    controller = idle_controller(problem)
    # An empty context holds no request to stop.
    information = Context().run(recoverable_information, problem, controller)
    return Baseline(Kind.IDLE, "idle", controller, information)


def strongest(baselines: Sequence[Baseline]) -> Baseline:
    """The first of those with the highest R_Q, where rounding does not count."""
    best = max(baseline.recoverable_information for baseline in baselines)
    return next(b for b in baselines if b.recoverable_information >= best * (1 - NO_LOSS))
