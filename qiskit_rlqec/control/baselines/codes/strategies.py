"""The ways to use a stabiliser code: leave it alone, encode it again and again, or check it.

An exact score takes long on many qubits. So except in ``leung`` and ``with_long_wait``, each R_Q
here is that under the Pauli twirl of the noise.
"""

from __future__ import annotations

import math
from itertools import chain, islice

from .... import monitoring
from ....problem.problem import Problem
from ...compiling.checks import CheckCompiler
from ...compiling.encoders import Encoder
from ...compiling.gates import Gates
from ...controller import Controller
from ...recovery.reencoding import search_reencoding, stabilizer_cycles
from ...scheduling import Flip, Instruction, schedule
from ..baseline import Baseline, DoesNotFit, Kind, scored, strongest
from ..schedules import HOPELESS, attempt, polish, repeated, then_idle, twirled_loss, without_idling
from .flags import MANY_PERIODS, flag_protocol
from .rounds import Round, find_round
from .textbook import LEUNG, TextbookCode, encode

# Inference from all earlier outcomes takes seconds up to this many qubits, and minutes beyond.
_MOST_QUBITS_TO_INFER = 7
_REENCODED = "un-encoded and encoded again"


def left_alone(problem: Problem, encoder: Encoder, name: str) -> Baseline:
    """Encode, and wait."""
    controller = then_idle(problem, encoder.circuit, encoder.correction)
    return _on_twirl(problem, f"{name} (encode-only)", controller, Kind.ENCODE_ONLY)


def reencoded(compiler: CheckCompiler, root: int, encoder: Encoder, name: str) -> list[Baseline]:
    """The cycle that runs the encoder of a state on ``root`` in reverse, if one can pay."""
    gates: list[Instruction] = [*without_idling(encoder.circuit), Flip(encoder.correction)]
    cycles = islice(stabilizer_cycles(compiler, gates, root), 1)
    return [_on_twirl(compiler.gates.problem, f"{name} ({_REENCODED})", each) for each in cycles]


def leung(gates: Gates) -> list[Baseline]:
    """Leung's code left alone; and if that is worse, a cycle that is planned on the true noise."""
    problem, name, encoder = gates.problem, LEUNG.name, encode(CheckCompiler(gates), LEUNG)
    waiting = then_idle(problem, encoder.circuit, encoder.correction)
    found = [alone := scored(problem, Kind.ENCODE_ONLY, f"{name} (encode-only)", waiting)]
    for cycle in search_reencoding(problem, waiting, alternate=False):
        monitoring.raise_if_stopped()
        found += [scored(problem, Kind.CODE, f"{name} ({_REENCODED})", cycle)] if cycle else []
    return [alone] if (best := strongest(found)) is alone else [alone, best]


def best_use(
    compiler: CheckCompiler, encoder: Encoder, name: str, rooted: tuple[int, Encoder]
) -> Baseline:
    """The code with checks, or else left alone or encoded again, if that loses less.

    ``rooted`` is the root and the encoder for ``reencoded``.
    """
    problem = compiler.gates.problem
    rival = strongest([left_alone(problem, encoder, name), *reencoded(compiler, *rooted, name)])
    try:
        found = checked(compiler, encoder, name, rival=rival.loss)
    except DoesNotFit as reason:
        return rival._replace(notes=(f"The code is not checked: {reason}.",))
    note = f"The code is not checked: over {problem.steps} steps that loses less."
    return strongest([rival._replace(notes=(note,)), found])


def with_long_wait(gates: Gates, textbook: TextbookCode, shortest: int) -> list[Baseline]:
    """A repetition code's adaptive protocol, if its best wait is long but fits in the run."""
    encoder = encode(compiler := CheckCompiler(gates), textbook)
    protocol = flag_protocol(compiler, encoder, find_round(compiler, encoder.code, False))
    if not shortest < protocol.wait < gates.problem.steps:
        return []
    name = f"{textbook.name} (adaptive checks, wait {protocol.wait})"
    return [scored(gates.problem, Kind.REPETITION, name, protocol.controller)]


def checked(
    compiler: CheckCompiler,
    encoder: Encoder,
    name: str,
    *,
    flagged: bool | None = None,
    wait: int | None = None,
    rival: float = math.inf,
) -> Baseline:
    """The adaptive protocol, or a fixed cycle of checks if that is better and no wait is given.

    No work goes into a fixed cycle that loses far more than ``rival``.
    """
    problem, checks = compiler.gates.problem, find_round(compiler, encoder.code, flagged)
    protocol = flag_protocol(compiler, encoder, checks, wait)
    # A long run is judged by the loss in one period, which spares an exact score.
    if problem.steps >= MANY_PERIODS * protocol.steps:
        opening = problem.variant(steps=int(problem.durations[list(encoder.circuit)].sum()))
        loss = protocol.rate * problem.steps + left_alone(opening, encoder, name).loss
    else:
        loss = twirled_loss(problem, protocol.controller)
    words = f"{'flag protocol' if checks.has_flags else 'adaptive checks'}, wait {protocol.wait}"
    found = [Baseline(Kind.CODE, f"{name} ({words})", protocol.controller, math.exp(-loss))]
    length = schedule(problem, [k for check in checks.flagged for k in check.circuit]).steps
    # A fixed cycle has no waits. It can win only where checks cost little more than their time.
    if wait is None and protocol.wait <= length and problem.num_qubits <= _MOST_QUBITS_TO_INFER:
        rounds = [checks]
        if flagged is None and checks.has_flags:
            rounds.insert(0, find_round(compiler, encoder.code, False))
        for words, controller in _fixed_cycles(problem, encoder, rounds, min(rival, loss)):
            found.append(_on_twirl(problem, f"{name} ({words})", controller))
    return strongest(found)


def _on_twirl(
    problem: Problem, name: str, controller: Controller, kind: Kind = Kind.CODE
) -> Baseline:
    return Baseline(kind, name, controller, math.exp(-twirled_loss(problem, controller)))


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
