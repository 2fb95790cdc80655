"""The ways to use a stabiliser code: leave it alone, renew it, or check it."""

from __future__ import annotations

from itertools import chain

from .... import monitoring
from ....problem.problem import Problem
from ...compiling.checks import CheckCompiler
from ...compiling.encoders import Encoder
from ...compiling.gates import Gates
from ...controller import Controller
from ...decoding.reencoding import search_reencoding
from ..baseline import Baseline, DoesNotFit, Kind, scored, strongest
from ..schedules import HOPELESS, attempt, polish, repeated, twirled_loss
from .flags import flag_protocol
from .rounds import Round, find_round

# Inference from all earlier outcomes takes seconds up to this many qubits, and minutes beyond.
_MOST_QUBITS_TO_INFER = 7


def left_alone(problem: Problem, encoder: Encoder, name: str) -> Baseline:
    """Encode, and wait."""
    return scored(problem, Kind.ENCODE_ONLY, f"{name} (encode-only)", encoder.then_idle(problem))


def unchecked(problem: Problem, encoder: Encoder, name: str) -> list[Baseline]:
    """``left_alone``; and if that is worse, a cycle that decodes and encodes again."""
    alone = left_alone(problem, encoder, name)
    for controller in search_reencoding(problem, alone.controller):
        monitoring.raise_if_stopped()
        if controller is not None:
            renewed = scored(problem, Kind.CODE, f"{name} (decoded and encoded again)", controller)
            return [alone, renewed] if strongest([alone, renewed]) is renewed else [alone]
    return [alone]


def checked(
    gates: Gates,
    encoder: Encoder,
    name: str,
    *,
    flagged: bool | None = None,
    wait: int | None = None,
    rival: float = float("inf"),
) -> Baseline:
    """The adaptive protocol, or a fixed cycle of checks if that is better and no wait is given.

    Args:
        rival: Raise ``DoesNotFit`` rather than finish a strategy that loses far more than this,
            as -ln R_Q under the Pauli twirl of the noise.
    """
    problem, compiler = gates.problem, CheckCompiler(gates)
    checks = find_round(compiler, encoder.code, flagged)
    protocol = flag_protocol(compiler, encoder, checks, wait)
    words = "flag protocol" if checks.has_flags else "adaptive checks"
    options = [(f"{words}, wait {protocol.wait}", protocol.controller)]
    # A fixed cycle has no waits. It can win only where checks cost little more than their time.
    hurried = protocol.wait <= sum(len(check.circuit) for check in checks.flagged)
    if wait is None and hurried and problem.num_qubits <= _MOST_QUBITS_TO_INFER:
        rounds = [checks]
        if flagged is None and checks.has_flags:
            rounds.insert(0, find_round(compiler, encoder.code, False))
        options += _fixed_cycles(problem, encoder, rounds, rival)
    if len(options) > 1 or rival < float("inf"):
        losses = [twirled_loss(problem, controller) for _, controller in options]
        if min(losses) > HOPELESS * rival:
            raise DoesNotFit("its checks lose far more than they save")
        options = [options[losses.index(min(losses))]]
    words, controller = options[0]
    return scored(problem, Kind.CODE, f"{name} ({words})", controller)


def best_use(
    gates: Gates, encoder: Encoder, name: str, *, flagged: bool | None, wait: int | None
) -> Baseline:
    """``checked`` if an option is given; otherwise that or ``left_alone``, whichever is better."""
    if flagged is not None or wait is not None:
        return checked(gates, encoder, name, flagged=flagged, wait=wait)
    alone = left_alone(gates.problem, encoder, name)
    try:
        rival = twirled_loss(gates.problem, alone.controller)
        found = strongest([alone, checked(gates, encoder, name, rival=rival)])
    except DoesNotFit as reason:
        return alone._replace(notes=(f"The code is not checked: {reason}.",))
    note = f"The code is not checked: over {gates.problem.steps} steps that loses less."
    return found._replace(notes=(note,)) if found is alone else found


def fitting(gates: Gates, encoder: Encoder, name: str, rival: float) -> list[Baseline]:
    """With checks, or renewed if no qubit is spare; unless it is far behind ``rival``."""
    problem = gates.problem
    if problem.num_qubits > len(encoder.code.qubits):
        return [checked(gates, encoder, name, rival=rival)]
    renewed = unchecked(problem, encoder, name)[1:] if problem.is_clifford else []
    return [each for each in renewed if twirled_loss(problem, each.controller) < HOPELESS * rival]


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
