"""The ways to use a stabiliser code: leave it alone, encode it again and again, or check it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import chain, islice
from typing import NamedTuple

from .... import monitoring
from ....problem.problem import IDLE, Problem
from ...builder import Builder
from ...compiling.checks import CheckCompiler
from ...compiling.encoders import Encoder
from ...compiling.gates import Gates
from ...controller import Controller
from ...records import adaptive_only
from ...recovery.reencoding import search_reencoding, stabilizer_cycles
from ...scheduling import Flip, Instruction, schedule
from ..baseline import Baseline, DoesNotFit, Kind, scored, strongest
from ..schedules import HOPELESS, attempt, polish, repeated, twirled_loss
from .flags import MANY_PERIODS, flag_protocol
from .rounds import Round, find_round

# Inference from all earlier outcomes takes seconds up to this many qubits, and minutes beyond.
_MOST_QUBITS_TO_INFER = 7
_REENCODED = "un-encoded and encoded again"


class Strategy(NamedTuple):
    """A baseline without its exact score, which takes long on many qubits."""

    name: str
    controller: Controller
    kind: Kind = Kind.CODE
    notes: tuple[str, ...] = ()


class Option(NamedTuple):
    """A strategy and its loss, -ln R_Q under the Pauli twirl of the noise."""

    loss: float
    strategy: Strategy


def left_alone(problem: Problem, encoder: Encoder, name: str) -> Option:
    """Encode, and wait."""
    return _option(problem, f"{name} (encode-only)", _encoded(problem, encoder), Kind.ENCODE_ONLY)


def reencoded(compiler: CheckCompiler, root: int, encoder: Encoder, name: str) -> list[Option]:
    """The cycle that runs the encoder of a state on ``root`` in reverse, if one can pay."""
    gates: list[Instruction] = [
        *(k for k in encoder.circuit if k != IDLE),
        Flip(encoder.correction),
    ]
    cycles = islice(stabilizer_cycles(compiler, gates, root), 1)
    return [_option(compiler.gates.problem, f"{name} ({_REENCODED})", each) for each in cycles]


def against_decay(problem: Problem, encoder: Encoder, name: str) -> list[Baseline]:
    """Encode and wait; and if that is worse, a cycle that is planned on the true noise."""
    alone = scored(problem, Kind.ENCODE_ONLY, f"{name} (encode-only)", _encoded(problem, encoder))
    found = [alone]
    for cycle in search_reencoding(problem, alone.controller, alternate=False):
        monitoring.raise_if_stopped()
        found += [scored(problem, Kind.CODE, f"{name} ({_REENCODED})", cycle)] if cycle else []
    return [alone] if (best := strongest(found)) is alone else [alone, best]


def best_use(gates: Gates, encoder: Encoder, name: str, unchecked: Sequence[Option]) -> Strategy:
    """The code with checks, or else the one of ``unchecked`` that loses less."""
    rival = min(unchecked, key=lambda option: option.loss)
    try:
        found = checked(gates, encoder, name, rival=rival.loss)
    except DoesNotFit as reason:
        return rival.strategy._replace(notes=(f"The code is not checked: {reason}.",))
    note = f"The code is not checked: over {gates.problem.steps} steps that loses less."
    return found.strategy if found.loss < rival.loss else rival.strategy._replace(notes=(note,))


def with_long_wait(gates: Gates, encoder: Encoder, name: str, shortest: int) -> list[Baseline]:
    """A repetition code's adaptive protocol, if its best wait is long but fits in the run."""
    compiler = CheckCompiler(gates)
    protocol = flag_protocol(compiler, encoder, find_round(compiler, encoder.code, False))
    if not shortest < protocol.wait < gates.problem.steps:
        return []
    name = f"{name} (adaptive checks, wait {protocol.wait})"
    return [scored(gates.problem, Kind.REPETITION, name, protocol.controller)]


def checked(
    gates: Gates,
    encoder: Encoder,
    name: str,
    *,
    flagged: bool | None = None,
    wait: int | None = None,
    rival: float = math.inf,
) -> Option:
    """The adaptive protocol, or a fixed cycle of checks if that is better and no wait is given.

    No work goes into a fixed cycle that loses far more than ``rival``.
    """
    problem, compiler = gates.problem, CheckCompiler(gates)
    checks = find_round(compiler, encoder.code, flagged)
    protocol = flag_protocol(compiler, encoder, checks, wait)
    words = "flag protocol" if checks.has_flags else "adaptive checks"
    adaptive = Strategy(f"{name} ({words}, wait {protocol.wait})", protocol.controller)
    # A long run is judged by the loss in one period, which spares an exact score.
    if problem.steps >= MANY_PERIODS * protocol.steps:
        opening = problem.variant(steps=int(problem.durations[list(encoder.circuit)].sum()))
        loss = protocol.rate * problem.steps + left_alone(opening, encoder, name).loss
    else:
        loss = twirled_loss(problem, protocol.controller)
    options = [Option(loss, adaptive)]
    length = schedule(problem, [k for check in checks.flagged for k in check.circuit]).steps
    # A fixed cycle has no waits. It can win only where checks cost little more than their time.
    if wait is None and protocol.wait <= length and problem.num_qubits <= _MOST_QUBITS_TO_INFER:
        rounds = [checks]
        if flagged is None and checks.has_flags:
            rounds.insert(0, find_round(compiler, encoder.code, False))
        for words, controller in _fixed_cycles(problem, encoder, rounds, min(rival, loss)):
            options.append(_option(problem, f"{name} ({words})", controller))
    return min(options, key=lambda option: option.loss)


def _option(problem: Problem, name: str, controller: Controller, kind: Kind = Kind.CODE) -> Option:
    return Option(twirled_loss(problem, controller), Strategy(name, controller, kind))


def _encoded(problem: Problem, encoder: Encoder) -> Controller:
    builder = Builder(adaptive_only(problem))
    gates = [action for action in encoder.circuit if action != IDLE] or [IDLE]
    builder.stop(builder.extend([], gates, encoder.correction))
    return builder.controller()


def _fixed_cycles(
    problem: Problem, encoder: Encoder, rounds: list[Round], rival: float
) -> list[tuple[str, Controller]]:
    """Each round back to back, with inference from every outcome; the hopeless are left out."""
    trials = []
    for checks in rounds:
        cycle = list(chain.from_iterable(check.circuit for check in checks.flagged))
        trials.append(
            (checks.has_flags, attempt(problem, repeated(problem, encoder.circuit, cycle)))
        )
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
