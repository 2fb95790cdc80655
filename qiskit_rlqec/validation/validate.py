"""Run a policy's exported circuit on noisy Aer, beside the baselines and the exact scores."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..baselines import fitting
from ..circuits.styles.export import STYLES, build
from ..control.scoring.exact import bloch_map
from ..policy import Policy
from ..problem import checks
from ..storage.problems import fingerprint
from . import sampled
from .intervals import two_digits
from .noisy import add_noise
from .report import Comparison, Estimate, Report, Tally

__all__ = ["Comparison", "Estimate", "Report", "Tally", "validate"]

MAX_SHOTS = 10**9
# The default shots of all strategies together take about this much of ``sampled.work_per_shot``.
_DEFAULT_WORK = 25e6
_FEWEST_DEFAULT_SHOTS, _MOST_DEFAULT_SHOTS = 20, 20_000
# The test of a Bell pair is a cross-check, and gets this share of the shots on top.
_BELL_SHARE = 0.25


class _Trial(NamedTuple):
    policy: Policy
    worst_case: QuantumCircuit
    bell: QuantumCircuit
    bell_fidelity: float


def validate(
    policy: Policy,
    *,
    shots: int | None = None,
    seed: int = 0,
    style: str = "loop",
    steps: int | None = None,
    baselines: bool | Iterable[Policy] = True,
    confidence: float = 0.999,
) -> Report:
    """Check exported circuits on qiskit-aer, under the problem's noise, against exact scores.

    Each circuit is given the input state that its exact map treats worst, so the share of shots in
    which that state comes back estimates O_Q without bias. A quarter as many shots again send half
    a Bell pair through it, which shows a mistake that the one state would not.

    Args:
        policy: The strategy to check.
        shots: For each strategy. By default as many as suit the circuits' size, 20 to 20,000.
        seed: One seed gives one report.
        style: As in ``Policy.to_circuit``. Aer is the fastest on ``"loop"``.
        steps: The number of steps. By default the problem's.
        baselines: True for all that fit the problem, False for none, or a list of other policies
            for the same problem.
        confidence: That of each interval. The default is high because a report holds many.

    Returns:
        A report, which prints as a table and says when the shots are too few for a comparison.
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
    steps = policy.program(steps).steps
    trials = [_prepare(each, steps, style) for each in (policy, *_others(policy, baselines))]
    shots = _default_shots(trials, steps) if shots is None else shots
    seeds = iter(sampled.separate_seeds(seed, 2 * len(trials)))

    def tally(test: QuantumCircuit, exact: float, count: int) -> Tally:
        passes = sampled.count_passes(policy.problem, test, count, next(seeds))
        return Tally(exact, count, passes, confidence)

    estimates = []
    for each, worst_case, bell, bell_fidelity in trials:
        score = each.evaluate(steps=steps)
        first = tally(worst_case, score.overlap, shots)
        second = tally(bell, bell_fidelity, math.ceil(shots * _BELL_SHARE))
        estimates.append(Estimate(each.name, each.learned, score, first, second))
    return Report(tuple(estimates), style, steps, seed, confidence)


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
    problem, program = policy.problem, policy.program(steps)
    # Not to_circuit: IBM's limits do not bind a simulator, so its warning would only confuse.
    noisy = add_noise(problem, build(problem, program, style))
    bloch = bloch_map(problem, program)
    return _Trial(
        policy,
        sampled.state_test(problem, noisy, sampled.worst_input(bloch)),
        sampled.bell_test(problem, noisy),
        float(np.clip((1 + np.trace(bloch[:, 1:])) / 4, 0, 1)),
    )


def _default_shots(trials: list[_Trial], steps: int) -> int:
    work = (1 + _BELL_SHARE) * sum(sampled.work_per_shot(trial.bell, steps) for trial in trials)
    shots = np.clip(_DEFAULT_WORK / work, _FEWEST_DEFAULT_SHOTS, _MOST_DEFAULT_SHOTS)
    return two_digits(float(shots), math.floor)
