"""Run a policy's exported circuit on noisy Aer, beside the baselines and the exact scores."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from .. import monitoring
from ..baselines import fitting, idle
from ..circuits.export import STYLES
from ..learning.objective import digest
from ..policy import Policy
from ..problem import checks
from ..storage.problems import fingerprint
from .report import Comparison, Estimate, Report, Tally
from .rivals import rival_codes

__all__ = ["Comparison", "Estimate", "Report", "Tally", "validate"]

MAX_SHOTS = 10**9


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
    state that it treats worst, and with a quarter as many shots on half a Bell pair. If the
    circuit may discard, these count the kept shots, and a third test finds its acceptance.

    Example:
        >>> from qiskit_rlqec import baselines, scenarios, validate
        >>> policy = baselines.idle(scenarios.bit_flip(steps=12))
        >>> report = validate(policy, shots=100, baselines=False)
        >>> report.agrees, round(report.estimates[0].aer_overlap, 6)
        (True, 0.990099)

    Args:
        policy: The strategy to check.
        shots: For each strategy. By default as many as suit the circuits' size, up to 20,000;
            and none if only a handful would, and every strategy has its exact check.
        seed: One seed gives one report.
        style: As in ``Policy.to_circuit``. Aer is the fastest on ``"loop"``.
        steps: The number of steps. By default the problem's.
        baselines: True for all that fit the problem, False for none, or a list of other policies
            for the same problem. If the policy may discard, True means idling and the codes that
            detect errors, at the same acceptance.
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
    # Aer is slow to import, and a verdict or a plot, which load this module, do without it.
    from .sampled import separate_seeds
    from .trials import default_shots, estimate, prepare

    with monitoring.shown(progress), monitoring.phase("validating on Aer"):
        steps = policy.program(steps).steps
        others = _others(policy, baselines, steps)
        policies = [policy, *(other for other in others if _strategy(other) != _strategy(policy))]
        trials = [prepare(each, steps, style) for each in _announced(policies, "exact check")]
        shots = default_shots(trials, steps) if shots is None else shots
        seeds = np.reshape(separate_seeds(seed, 3 * len(trials)), (-1, 3)).tolist()
        estimates = [
            estimate(trials[k], shots, seeds[k], confidence)
            for k, _ in enumerate(_announced(policies, f"{shots:,} shots"))
        ]
    shows_average = policy.problem.default_objective == "average_fidelity"
    return Report(tuple(estimates), style, steps, seed, confidence, shows_average)


def _announced(policies: Sequence[Policy], task: str) -> Iterator[Policy]:
    for number, policy in enumerate(policies, 1):
        monitoring.report(f"{task}, strategy {number} of {len(policies)}")
        yield policy


def _others(policy: Policy, baselines: bool | Iterable[Policy], steps: int) -> list[Policy]:
    problem = policy.problem.base
    if isinstance(baselines, bool | np.bool_):
        return _rivals(policy, steps) if baselines else []
    others = checks.items("baselines", baselines, "policies, or True or False")
    for index, other in enumerate(others):
        if not isinstance(other, Policy):
            raise TypeError(f"baselines[{index}] must be a Policy, got {type(other).__name__}")
        theirs = other.problem.base
        if theirs is not problem and fingerprint(theirs) != fingerprint(problem):
            raise ValueError(f"baselines[{index}] is for another problem than the policy")
    return others


def _rivals(policy: Policy, steps: int) -> list[Policy]:
    if not policy.program(steps).may_discard:
        return fitting(policy.problem.base)
    return [idle(policy.problem.base), *rival_codes(policy, steps)]


def _strategy(policy: Policy) -> tuple[bool, float, str]:
    return policy.learned, round(policy.acceptance, 9), digest(policy.timed)
