"""Textbook strategies as controllers, built from a problem alone. No learner may import this."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ... import monitoring
from ...problem.problem import Problem
from ..compiling.checks import CheckCompiler
from ..compiling.gates import Gates, X, Y, Z, mean_flips
from . import decoupling, dephasing, moving, trees
from .baseline import Baseline, DoesNotFit, Kind, idle, scored, strongest
from .binomial import binomial
from .codes import strategies as codes
from .codes.textbook import FIVE_QUBIT, LEUNG, encode, placed
from .repetition import strategies as repetition
from .schedules import HOPELESS, idle_loss

__all__ = ["Baseline", "Kind", "Survey", "fitting", "strongest", "survey"]


class Survey(NamedTuple):
    """The baselines that fit, idling first, and the families that a request to stop left out."""

    found: list[Baseline]
    skipped: list[str]


def _moves(gates: Gates, rival: float) -> list[Baseline]:
    return [best] if (best := moving.best_qubit(gates)).kind is Kind.MOVE else []


def _decoupled(gates: Gates, rival: float) -> list[Baseline]:
    """Listed unless the errors that no pulses undo put every single qubit far behind."""
    problem, found = gates.problem, dict[str, Baseline]()
    flips = np.max([mean_flips(problem, letter) for letter in (X, Y, Z)], axis=0)
    # The twirl takes a coherent error for a random one.
    channels = [channel for slot in problem.slot_noise for channel in slot]
    turns = any(np.abs(np.triu(channel.ptm, 1)).max() > 1e-14 for channel in channels)
    if not (problem.device or turns) and 2 * flips.min() * problem.steps > HOPELESS * rival:
        return []
    for objective in ("overlap", "information")[:: 1 if problem.device else -1]:
        with suppress(DoesNotFit):
            baseline = decoupling.decoupled(gates, objective)
            found.setdefault(baseline.name, baseline)
    return list(found.values())


def _leung(gates: Gates, rival: float) -> list[Baseline]:
    """Listed where qubits decay, and where it beats idling."""
    problem = gates.problem
    if not any(channel.ptm[1:, 0].any() for slot in problem.slot_noise for channel in slot):
        return []
    found, bare = codes.against_decay(problem, encode(gates, LEUNG), LEUNG.name), idle(problem)
    return [baseline for baseline in found if strongest([bare, baseline]) is baseline]


def _five_qubit(gates: Gates, rival: float, *, checked: bool) -> list[Baseline]:
    """Listed where both kinds of error occur, unless it is far behind idling."""
    problem, name = gates.problem, FIVE_QUBIT.name
    if len(repetition.checks_by_need(problem)) < 2:
        return []
    encoder, compiler = encode(gates, FIVE_QUBIT), CheckCompiler(gates)
    if checked:
        options, bar = [codes.checked(gates, encoder, name, rival=rival)], rival
    else:
        options, bar = [codes.left_alone(problem, encoder, name)], idle_loss(problem)
        options += codes.reencoded(compiler, *placed(compiler, FIVE_QUBIT, reencoded=True), name)
    return [
        scored(problem, strategy.kind, strategy.name, strategy.controller)
        for loss, strategy in options
        if loss < HOPELESS * bar
    ]


# From the problem's gates and the least -ln R_Q of the families before it, a family's baselines.
_Family = Callable[[Gates, float], list[Baseline]]
# Cheapest first.
_FAMILIES: dict[str, _Family] = {
    "moves to another qubit": _moves,
    "repetition codes without checks": lambda gates, _: repetition.fitting(gates, checked=False),
    "the five-qubit code without checks": partial(_five_qubit, checked=False),
    "alternating measurements": lambda gates, _: [dephasing.alternating(gates.problem)],
    "decision trees": lambda gates, _: [trees.decision_tree(gates.problem)],
    "the five-qubit code with checks": partial(_five_qubit, checked=True),
    "dynamical decoupling": _decoupled,
    "Leung's code": _leung,
    "repetition codes with checks": lambda gates, _: repetition.fitting(gates, checked=True),
}
# Those above treat every subsystem as a qubit.
_WITH_LEVELS: dict[str, _Family] = {"the binomial code": lambda gates, _: [binomial(gates.problem)]}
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
    families = _WITH_LEVELS if problem.has_levels else _FAMILIES
    with monitoring.phase("building the baselines"):
        for family in [family for family in families if family not in built]:
            monitoring.report(family)
            try:
                monitoring.raise_if_stopped()
                best = strongest([baseline for each in built.values() for baseline in each])
                rival = -math.log(max(best.recoverable_information, 1e-300))
                built[family] = families[family](gates, rival)
            except DoesNotFit:
                built[family] = []
            except monitoring.Stopped:
                continue
    found = [baseline for family in ["idling", *families] for baseline in built.get(family, ())]
    return Survey(found, [family for family in families if family not in built])


def fitting(problem: Problem) -> list[Baseline]:
    """Every baseline that the problem allows, idling first, unless told to stop before."""
    return survey(problem).found
