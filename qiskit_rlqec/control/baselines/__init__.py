"""Textbook strategies as controllers, built from a problem alone. No learner may import this."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ... import monitoring
from ...problem.problem import Problem
from ..compiling.gates import Gates
from . import dephasing, five_qubit, moving, repetition, trees
from .baseline import Baseline, DoesNotFit, Kind, idle, strongest

__all__ = ["Baseline", "Kind", "Survey", "fitting", "strongest", "survey"]


class Survey(NamedTuple):
    """The baselines that fit, idling first, and the families that a request to stop left out."""

    found: list[Baseline]
    skipped: list[str]


def _moves(gates: Gates) -> list[Baseline]:
    return [best] if (best := moving.best_qubit(gates)).kind is Kind.MOVE else []


def _five_qubit(gates: Gates) -> list[Baseline]:
    both = len(repetition.checks_by_need(gates.problem)) == 2
    return [five_qubit.five_qubit(gates)] if both else []


# Cheapest first.
_FAMILIES: dict[str, Callable[[Gates], list[Baseline]]] = {
    "moves to another qubit": _moves,
    "encoding only": partial(repetition.fitting, checked=False),
    "alternating measurements": lambda gates: [dephasing.alternating(gates.problem)],
    "decision trees": lambda gates: [trees.decision_tree(gates.problem)],
    "repetition codes": partial(repetition.fitting, checked=True),
    "the five-qubit code": _five_qubit,
}
# For each problem, the steps that it had and the families that were finished for them.
_BUILT: WeakKeyDictionary[Problem, tuple[int, dict[str, list[Baseline]]]] = WeakKeyDictionary()


def survey(problem: Problem) -> Survey:
    """Build the baselines until ``monitoring.should_stop``; a later call builds the rest.

    Each finished family is kept for as long as ``problem`` lives and keeps its steps.
    """
    if problem not in _BUILT or _BUILT[problem][0] != problem.steps:
        _BUILT[problem] = problem.steps, {"idling": [idle(problem)]}
    built, gates = _BUILT[problem][1], Gates(problem)
    with monitoring.phase("building the baselines"):
        for family in [family for family in _FAMILIES if family not in built]:
            monitoring.report(family)
            try:
                built[family] = _FAMILIES[family](gates)
            except DoesNotFit:
                built[family] = []
            except monitoring.Stopped:
                continue
    found = [baseline for family in ["idling", *_FAMILIES] for baseline in built.get(family, ())]
    return Survey(found, [family for family in _FAMILIES if family not in built])


def fitting(problem: Problem) -> list[Baseline]:
    """Every baseline that the problem allows, idling first, unless told to stop before."""
    return survey(problem).found
