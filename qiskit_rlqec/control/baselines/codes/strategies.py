"""The ways to use a stabiliser code: leave it alone, renew it, or check it."""

from __future__ import annotations

import math
from itertools import chain
from typing import NamedTuple

from .... import monitoring
from ....problem.problem import Problem
from ...compiling.checks import CheckCompiler
from ...compiling.encoders import Encoder
from ...compiling.gates import Gates
from ...controller import Controller
from ...recovery.reencoding import search_reencoding
from ..baseline import Baseline, DoesNotFit, Kind, scored, strongest
from ..schedules import HOPELESS, attempt, polish, repeated, twirled_loss
from .flags import MANY_PERIODS, flag_protocol
from .rounds import Round, find_round

# Inference from all earlier outcomes takes seconds up to this many qubits, and minutes beyond.
_MOST_QUBITS_TO_INFER = 7


class Strategy(NamedTuple):
    """A baseline without its exact score, which takes long on many qubits."""

    name: str
    controller: Controller
    notes: tuple[str, ...] = ()


def left_alone(problem: Problem, encoder: Encoder, name: str) -> Baseline:
    """Encode, and wait."""
    return scored(problem, Kind.ENCODE_ONLY, f"{name} (encode-only)", encoder.then_idle(problem))


def unchecked(problem: Problem, encoder: Encoder, name: str) -> list[Baseline]:
    """``left_alone``; and if that is worse, a cycle that un-encodes and encodes again."""
    alone = left_alone(problem, encoder, name)
    for controller in search_reencoding(problem, alone.controller):
        monitoring.raise_if_stopped()
        if controller is not None:
            renewed = scored(
                problem, Kind.CODE, f"{name} (un-encoded and encoded again)", controller
            )
            return [alone, renewed] if strongest([alone, renewed]) is renewed else [alone]
    return [alone]


def best_use(
    gates: Gates, encoder: Encoder, name: str, *, flagged: bool | None, wait: int | None
) -> Strategy:
    """The code with checks; or left alone, if that loses less and no option is given."""
    problem = gates.problem
    if flagged is not None or wait is not None:
        return _checked(gates, encoder, name, flagged=flagged, wait=wait)[1]
    alone = Strategy(f"{name} (encode-only)", encoder.then_idle(problem))
    rival = twirled_loss(problem, alone.controller)
    try:
        loss, found = _checked(gates, encoder, name, rival=rival)
    except DoesNotFit as reason:
        return alone._replace(notes=(f"The code is not checked: {reason}.",))
    note = f"The code is not checked: over {problem.steps} steps that loses less."
    return found if loss < rival else alone._replace(notes=(note,))


def fitting(gates: Gates, encoder: Encoder, name: str, rival: float) -> list[Baseline]:
    """With checks, or renewed if no qubit is spare; unless it is far behind ``rival``."""
    problem = gates.problem
    if problem.num_qubits > len(encoder.code.qubits):
        loss, found = _checked(gates, encoder, name, rival=rival)
        if loss < HOPELESS * rival:
            return [scored(problem, Kind.CODE, found.name, found.controller)]
        return []
    renewed = unchecked(problem, encoder, name)[1:]
    return [each for each in renewed if twirled_loss(problem, each.controller) < HOPELESS * rival]


def with_long_wait(gates: Gates, encoder: Encoder, name: str, shortest: int) -> list[Baseline]:
    """A repetition code's adaptive protocol, if its best wait is long but fits in the run."""
    compiler = CheckCompiler(gates)
    protocol = flag_protocol(compiler, encoder, find_round(compiler, encoder.code, False))
    if not shortest < protocol.wait < gates.problem.steps:
        return []
    name = f"{name} (adaptive checks, wait {protocol.wait})"
    return [scored(gates.problem, Kind.REPETITION, name, protocol.controller)]


def _checked(
    gates: Gates,
    encoder: Encoder,
    name: str,
    *,
    flagged: bool | None = None,
    wait: int | None = None,
    rival: float = math.inf,
) -> tuple[float, Strategy]:
    """The adaptive protocol, or a fixed cycle of checks if that is better and no wait is given.

    Also its loss, -ln R_Q under the Pauli twirl of the noise. No work goes into a fixed cycle
    that loses far more than ``rival``.
    """
    problem, compiler = gates.problem, CheckCompiler(gates)
    checks = find_round(compiler, encoder.code, flagged)
    protocol = flag_protocol(compiler, encoder, checks, wait)
    length = sum(len(check.circuit) for check in checks.flagged)
    # A long run is judged by the loss in one period, which spares an exact score.
    if problem.steps >= MANY_PERIODS * protocol.steps:
        loss = protocol.rate * problem.steps + twirled_loss(
            problem.variant(steps=len(encoder.circuit)), encoder.then_idle(problem)
        )
    else:
        loss = twirled_loss(problem, protocol.controller)
    words = "flag protocol" if checks.has_flags else "adaptive checks"
    options = [(loss, f"{words}, wait {protocol.wait}", protocol.controller)]
    # A fixed cycle has no waits. It can win only where checks cost little more than their time.
    if wait is None and protocol.wait <= length and problem.num_qubits <= _MOST_QUBITS_TO_INFER:
        rounds = [checks]
        if flagged is None and checks.has_flags:
            rounds.insert(0, find_round(compiler, encoder.code, False))
        for words, controller in _fixed_cycles(problem, encoder, rounds, min(rival, loss)):
            options.append((twirled_loss(problem, controller), words, controller))
    loss, words, controller = min(options, key=lambda option: option[0])
    return loss, Strategy(f"{name} ({words})", controller)


def _fixed_cycles(
    problem: Problem, encoder: Encoder, rounds: list[Round], rival: float
) -> list[tuple[str, Controller]]:
    """Each round back to back, with inference from every outcome; the hopeless are left out."""
    trials = []
    for checks in rounds:
        cycle = list(chain.from_iterable(check.circuit for check in checks.flagged))
        schedule = repeated(problem, encoder.circuit, cycle)
        trials.append((checks.has_flags, attempt(problem, schedule)))
    # The flagged cycle is longer, so it gains more from polishing than its first loss tells.
    plain, last = trials[0][1], trials[-1][1]
    if last.loss < plain.loss:
        trials = trials[-1:]
    elif last.loss > HOPELESS * plain.loss:
        trials = trials[:1]
    return [
        ("fixed cycle" + ", flagged" * flag, polish(problem, trial))
        for flag, trial in trials
        if not trial.hopeless and trial.loss < HOPELESS * rival
    ]
