"""Textbook strategies as controllers, built from a problem alone. No learner may import this."""

from __future__ import annotations

from contextlib import suppress
from weakref import WeakKeyDictionary

from ...problem.problem import Problem
from ..compiling.gates import Gates
from ..controller import idle_controller
from . import dephasing, five_qubit, moving, repetition, trees
from .baseline import Baseline, DoesNotFit, scored, strongest

__all__ = ["Baseline", "fitting", "strongest"]

_FOUND: WeakKeyDictionary[Problem, tuple[Baseline, ...]] = WeakKeyDictionary()


def fitting(problem: Problem) -> list[Baseline]:
    """Every baseline that the problem allows, idling first. Kept for as long as ``problem`` is."""
    if problem not in _FOUND:
        _FOUND[problem] = tuple(_build(problem))
    return list(_FOUND[problem])


def _build(problem: Problem) -> list[Baseline]:
    gates = Gates(problem)
    found = [scored(problem, "idle", idle_controller(problem))]
    if (moved := moving.best_qubit(gates)).controller.actions.any():
        found.append(moved)
    found += repetition.fitting(gates)
    if len(repetition.checks_by_need(problem)) == 2:
        with suppress(DoesNotFit):
            found.append(five_qubit.five_qubit(gates))
    for build in (dephasing.alternating, trees.decision_tree):
        with suppress(DoesNotFit):
            found.append(build(problem))
    return found
