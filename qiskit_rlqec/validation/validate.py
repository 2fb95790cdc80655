"""Run a policy's exported circuit on noisy Aer, beside the baselines and the exact scores."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from .. import monitoring
from ..baselines import fitting
from ..circuits.export import STYLES, build
from ..circuits.reading.flowchart import TooLarge
from ..control.scoring.exact import Score, bloch_map
from ..policy import Policy
from ..problem import checks
from ..problem.problem import Problem
from ..storage.problems import fingerprint
from . import sampled
from .exact import aer_bloch_map
from .intervals import two_digits
from .noisy import add_noise
from .report import Comparison, Estimate, Report, Tally

__all__ = ["Comparison", "Estimate", "Report", "Tally", "validate"]

MAX_SHOTS = 10**9
# The default shots of all strategies together take about this much of ``sampled.work_per_shot``.
_DEFAULT_WORK = 1.5e6
_MOST_DEFAULT_SHOTS = 20_000
# Fewer shots than this show little, so a long run may take more work to reach them.
_ENOUGH_SHOTS, _LONG_WORK = 100, 10e6
# The test of a Bell pair is a cross-check, and gets this share of the shots on top.
_BELL_SHARE = 0.25


class _Trial(NamedTuple):
    policy: Policy
    problem: Problem
    noisy: QuantumCircuit
    score: Score
    bloch_map: np.ndarray
    aer_bloch_map: np.ndarray | str  # or why there is none


def validate(
    policy: Policy,
    *,
    shots: int | None = None,
    seed: int = 0,
    style: str = "loop",
    steps: int | None = None,
    baselines: bool | Iterable[Policy] = True,
    confidence: float = 0.999,
    progress: bool = True,
) -> Report:
    """Check exported circuits on qiskit-aer, under the problem's noise, against exact scores.

    The exact check follows each circuit's own logic over all outcomes, with Aer's superoperators,
    and must match the score to 1e-8. Then Aer samples the circuit from end to end, on the input
    state that it treats worst, and with a quarter as many shots on half a Bell pair.

    Example:
        >>> from qiskit_rlqec import baselines, scenarios, validate
        >>> policy = baselines.idle(scenarios.bit_flip(steps=12))
        >>> report = validate(policy, shots=100, baselines=False)
        >>> report.agrees, round(report.estimates[0].aer_overlap, 6)
        (True, 0.990099)

    Args:
        policy: The strategy to check.
        shots: For each strategy. By default as many as suit the circuits' size, up to 20,000.
        seed: One seed gives one report.
        style: As in ``Policy.to_circuit``. Aer is the fastest on ``"loop"``.
        steps: The number of steps. By default the problem's.
        baselines: True for all that fit the problem, False for none, or a list of other policies
            for the same problem.
        confidence: That of each interval. The default is high because a report holds many.
        progress: Whether to show, on standard error, how a long validation is going.

    Returns:
        A report, which prints as a table and says where the exact check was too large.
    """
    if not isinstance(policy, Policy):
        raise TypeError(
            f"policy must be a Policy, as from train_policy or Policy.load, got "
            f"{type(policy).__name__}"
        )
    if shots is not None:
        shots = checks.integer("shots", shots, minimum=1, limit=MAX_SHOTS)
    seed, style = checks.integer("seed", seed), checks.choice("style", style, STYLES)
    if not 0 < (confidence := checks.real("confidence", confidence)) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, got {confidence:g}")
    with monitoring.shown(progress), monitoring.phase("validating on Aer"):
        steps = policy.program(steps).steps
        policies = [policy, *_others(policy, baselines)]
        trials = [_prepare(each, steps, style) for each in _announced(policies, "exact check")]
        shots = _default_shots(trials, steps) if shots is None else shots
        seeds = sampled.separate_seeds(seed, 2 * len(trials))
        estimates = [
            _estimate(trials[k], shots, seeds[2 * k : 2 * k + 2], confidence)
            for k, _ in enumerate(_announced(policies, f"{shots:,} shots"))
        ]
    return Report(tuple(estimates), style, steps, seed, confidence)


def _announced(policies: Sequence[Policy], task: str) -> Iterator[Policy]:
    for number, policy in enumerate(policies, 1):
        monitoring.report(f"{task}, strategy {number} of {len(policies)}")
        yield policy


def _others(policy: Policy, baselines: bool | Iterable[Policy]) -> list[Policy]:
    if isinstance(baselines, bool | np.bool_):
        others = fitting(policy.problem) if baselines else []
    else:
        others = checks.items("baselines", baselines, "policies, or True or False")
    for index, other in enumerate(others):
        if not isinstance(other, Policy):
            raise TypeError(f"baselines[{index}] must be a Policy, got {type(other).__name__}")
        if other.problem is not policy.problem and (
            fingerprint(other.problem) != fingerprint(policy.problem)
        ):
            raise ValueError(f"baselines[{index}] is for another problem than the policy")
    return [other for other in others if not _same_strategy(policy, other)]


def _same_strategy(first: Policy, second: Policy) -> bool:
    tables = zip(vars(first.controller).values(), vars(second.controller).values(), strict=True)
    return first.learned == second.learned and all(np.array_equal(a, b) for a, b in tables)


def _prepare(policy: Policy, steps: int, style: str) -> _Trial:
    problem, program = policy.problem_for(steps), policy.program(steps)
    # Not to_circuit: IBM's limits do not bind a simulator, so its warning would only confuse.
    noisy = add_noise(problem, build(problem, program, style))
    try:
        with monitoring.phase("following every outcome"):
            found: np.ndarray | str = aer_bloch_map(problem, noisy, steps)
    except TooLarge as reason:
        found = str(reason)
    score = policy.evaluate(steps=steps)
    return _Trial(policy, problem, noisy, score, bloch_map(problem, program), found)


def _estimate(trial: _Trial, shots: int, seeds: Sequence[int], confidence: float) -> Estimate:
    policy, problem, noisy, score, bloch, found = trial

    def tally(test: QuantumCircuit, exact: float, count: int, seed: int) -> Tally:
        return Tally(exact, count, sampled.count_passes(problem, test, count, seed), confidence)

    noisy = sampled.compiled(noisy)
    state = sampled.state_test(problem, noisy, sampled.worst_input(bloch))
    worst_case = tally(state, score.overlap, shots, seeds[0])
    fidelity = float(np.clip((1 + np.trace(bloch[:, 1:])) / 4, 0, 1))
    pair = sampled.bell_test(problem, noisy)
    bell = tally(pair, fidelity, math.ceil(shots * _BELL_SHARE), seeds[1])
    estimate = partial(Estimate, policy.name, policy.learned, score, worst_case, bell)
    if isinstance(found, str):
        return estimate(why_no_aer_overlap=found)
    worst = sampled.worst_input(found)
    overlap = float(1 + worst @ found @ [1, *worst]) / 2
    deviation = max(abs(overlap - score.overlap), float(np.abs(found - bloch).max()))
    return estimate(aer_overlap=overlap, aer_deviation=deviation)


def _default_shots(trials: list[_Trial], steps: int) -> int:
    work = (1 + _BELL_SHARE) * sum(sampled.work_per_shot(trial.noisy, steps) for trial in trials)
    usual = max(_DEFAULT_WORK / work, min(_ENOUGH_SHOTS, _LONG_WORK / work))
    return two_digits(float(np.clip(usual, 1, _MOST_DEFAULT_SHOTS)), math.floor)
