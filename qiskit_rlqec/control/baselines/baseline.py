"""A named controller with its exact score."""

from __future__ import annotations

from collections.abc import Sequence
from contextvars import Context
from enum import Enum, auto
from typing import NamedTuple

from ... import monitoring
from ...problem.problem import Problem
from ..controller import Controller, idle_controller
from ..scoring.exact import NO_LOSS, recoverable_information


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


class DoesNotFit(ValueError):
    """The problem's qubits, actions or slots do not allow this baseline."""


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
