"""Textbook strategies as controllers, built from a problem alone. No learner may import this."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ... import monitoring
from ...problem.problem import Problem
from ..compiling.checks import CheckCompiler
from ..compiling.gates import Gates, X, Y, Z, mean_flips
from . import decoupling, dephasing, detection, moving, trees
from .baseline import Baseline, DoesNotFit, Kind, cached, idle, scored, strongest
from .binomial import binomial
from .codes import strategies as codes
from .codes.textbook import FIVE_QUBIT, encode, placed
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
    found, bare = codes.leung(gates), idle(problem)
    return [baseline for baseline in found if strongest([bare, baseline]) is baseline]


def _five_qubit(gates: Gates, rival: float, *, use: str) -> list[Baseline]:
    """Listed where both kinds of error occur, unless far behind idling; with checks, any rival."""
    problem, name = gates.problem, FIVE_QUBIT.name
    if len(repetition.checks_by_need(problem)) < 2:
        return []
    compiler, bar = CheckCompiler(gates), idle_loss(problem)
    if use == "reencoded":
        found = codes.reencoded(compiler, *placed(compiler, FIVE_QUBIT, reencoded=True), name)
    elif use == "alone":
        found = [codes.left_alone(problem, encode(compiler, FIVE_QUBIT), name)]
    else:
        found, bar = (
            [codes.checked(compiler, encode(compiler, FIVE_QUBIT), name, rival=rival)],
            rival,
        )
    return [scored(problem, b.kind, b.name, b.controller) for b in found if b.loss < HOPELESS * bar]


# From the problem's gates and the least -ln R_Q of the families before it, a family's baselines.
_Family = Callable[[Gates, float], list[Baseline]]
# Cheapest first.
_FAMILIES: dict[str, _Family] = {
    "moves to another qubit": _moves,
    "repetition codes without checks": lambda gates, _: repetition.fitting(gates, checked=False),
    "the five-qubit code that is encoded again": partial(_five_qubit, use="reencoded"),
    "the five-qubit code without checks": partial(_five_qubit, use="alone"),
    "alternating measurements": lambda gates, _: [dephasing.alternating(gates.problem)],
    "decision trees": lambda gates, _: [trees.decision_tree(gates.problem)],
    "the five-qubit code with checks": partial(_five_qubit, use="checked"),
    "dynamical decoupling": _decoupled,
    "Leung's code": _leung,
    "repetition codes with checks": lambda gates, _: repetition.fitting(gates, checked=True),
}
# Those above treat every subsystem as a qubit.
_WITH_LEVELS: dict[str, _Family] = {"the binomial code": lambda gates, _: [binomial(gates.problem)]}


def survey(problem: Problem, acceptance: float = 1.0) -> Survey:
    """Build the baselines until ``monitoring.should_stop``; a later call builds the rest.

    With an ``acceptance`` below 1, the codes that detect errors are built first and listed last.
    """
    found, skipped = [cached(problem, "idling", partial(idle, problem))], []
    gates, detecting = Gates(problem), list[Baseline]()

    def build(family: str, members: _Family) -> list[Baseline]:
        monitoring.report(family)
        monitoring.raise_if_stopped()
        with suppress(DoesNotFit):
            return members(gates, strongest(found).loss)
        return []

    with monitoring.phase("building the baselines"):
        try:
            detecting += detection.rivals(problem, acceptance) if acceptance < 1 else []
        except monitoring.Stopped:
            skipped.append("codes that detect errors")
        for family, members in (_WITH_LEVELS if problem.has_levels else _FAMILIES).items():
            try:
                found += cached(problem, family, partial(build, family, members))
            except monitoring.Stopped:
                skipped.append(family)
    return Survey(found + detecting, skipped)


def fitting(problem: Problem) -> list[Baseline]:
    """Every baseline that the problem allows, idling first, unless told to stop before."""
    return survey(problem).found
