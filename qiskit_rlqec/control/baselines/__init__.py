"""Textbook strategies as controllers, built from a problem alone. No learner may import this."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ... import monitoring
from ...problem.problem import Problem
from ..compiling.gates import Gates
from . import decoupling, dephasing, moving, trees
from .baseline import Baseline, DoesNotFit, Kind, idle, strongest
from .codes import strategies as codes
from .codes.textbook import FIVE_QUBIT, LEUNG, encode
from .repetition import strategies as repetition
from .schedules import HOPELESS, idle_loss, twirled_loss

__all__ = ["Baseline", "Kind", "Survey", "fitting", "strongest", "survey"]


class Survey(NamedTuple):
    """The baselines that fit, idling first, and the families that a request to stop left out."""

    found: list[Baseline]
    skipped: list[str]


def _moves(gates: Gates) -> list[Baseline]:
    return [best] if (best := moving.best_qubit(gates)).kind is Kind.MOVE else []


def _decoupled(gates: Gates) -> list[Baseline]:
    found: dict[str, Baseline] = {}
    for objective in ("overlap", "information")[:: 1 if gates.problem.device else -1]:
        with suppress(DoesNotFit):
            baseline = decoupling.decoupled(gates, objective)
            found.setdefault(baseline.name, baseline)
    return list(found.values())


def _leung(gates: Gates) -> list[Baseline]:
    """Listed where qubits decay, and where it beats idling."""
    problem = gates.problem
    if not any(channel.ptm[1:, 0].any() for slot in problem.slot_noise for channel in slot):
        return []
    found, bare = codes.unchecked(problem, encode(gates, LEUNG), LEUNG.name), idle(problem)
    return [baseline for baseline in found if strongest([bare, baseline]) is baseline]


def _five_qubit(gates: Gates, *, checked: bool) -> list[Baseline]:
    """Listed where both kinds of error occur, unless it is far behind idling."""
    problem = gates.problem
    if len(repetition.checks_by_need(problem)) < 2:
        return []
    # With no ancilla it can only be renewed, and the search for that is slow on the dense engine.
    if checked and problem.num_qubits == 5 and not problem.is_clifford:
        return []
    encoder = encode(gates, FIVE_QUBIT)
    bare = idle_loss(problem)
    alone = twirled_loss(problem, encoder.then_idle(problem))
    if checked:
        return codes.fitting(gates, encoder, FIVE_QUBIT.name, min(bare, alone))
    return [codes.left_alone(problem, encoder, FIVE_QUBIT.name)] if alone < HOPELESS * bare else []


# Cheapest first.
_FAMILIES: dict[str, Callable[[Gates], list[Baseline]]] = {
    "moves to another qubit": _moves,
    "repetition codes without checks": partial(repetition.fitting, checked=False),
    "the five-qubit code without checks": partial(_five_qubit, checked=False),
    "alternating measurements": lambda gates: [dephasing.alternating(gates.problem)],
    "decision trees": lambda gates: [trees.decision_tree(gates.problem)],
    "dynamical decoupling": _decoupled,
    "Leung's code": _leung,
    "the five-qubit code with checks": partial(_five_qubit, checked=True),
    "repetition codes with checks": partial(repetition.fitting, checked=True),
}
# For each problem, its steps and revision, and the families that were finished for those.
_BUILT: WeakKeyDictionary[Problem, tuple[tuple[int, int], dict[str, list[Baseline]]]]
_BUILT = WeakKeyDictionary()


def survey(problem: Problem) -> Survey:
    """Build the baselines until ``monitoring.should_stop``; a later call builds the rest.

    Each finished family is kept for as long as ``problem`` lives and is not changed.
    """
    version = problem.steps, problem.revision
    if problem not in _BUILT or _BUILT[problem][0] != version:
        _BUILT[problem] = version, {"idling": [idle(problem)]}
    built, gates = _BUILT[problem][1], Gates(problem)
    with monitoring.phase("building the baselines"):
        for family in [family for family in _FAMILIES if family not in built]:
            monitoring.report(family)
            try:
                monitoring.raise_if_stopped()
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
