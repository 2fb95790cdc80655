"""One strategy's noisy circuit, and what the two checks on Aer find for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from .. import monitoring
from ..circuits.export import build
from ..circuits.reading.flowchart import TooLarge
from ..control.scoring.exact import Score, channel
from ..policy import Policy
from ..problem.problem import Problem
from . import sampled
from .exact import aer_channel
from .intervals import two_digits
from .noisy import add_noise
from .report import Estimate, Tally

# The default shots of all strategies together take about this much of ``sampled.work_per_shot``.
_DEFAULT_WORK = 1.5e6
_MOST_DEFAULT_SHOTS = 20_000
# Fewer shots than this show little, so a long run may take more work to reach them.
_ENOUGH_SHOTS, _LONG_WORK = 100, 10e6
# Fewer than this add nothing to an exact check, and Aer may take many seconds to compile for them.
_FEWEST_SHOTS = 50
# The test of a Bell pair is a cross-check, and gets this share of the shots on top.
_BELL_SHARE = 0.25


class Trial(NamedTuple):
    """A strategy after the exact check. Channels are the kept runs' Pauli transfer matrices."""

    policy: Policy
    problem: Problem
    noisy: QuantumCircuit
    score: Score
    may_discard: bool
    channel: np.ndarray
    aer_channel: np.ndarray | str  # or why there is none


def prepare(policy: Policy, steps: int, style: str) -> Trial:
    """Export a policy, add the noise, and follow every outcome."""
    program = policy.program(steps)
    problem = policy.problem_for(steps).with_actions(program.extra)
    # Not to_circuit: IBM's limits do not bind a simulator, so its warning would only confuse.
    noisy = add_noise(problem, build(problem, program, style))
    try:
        with monitoring.phase("following every outcome"):
            found: np.ndarray | str = aer_channel(problem, noisy, steps)
    except TooLarge as reason:
        found = str(reason)
    score, expected = policy.evaluate(steps=steps), channel(problem, program)
    return Trial(policy, problem, noisy, score, program.may_discard, expected, found)


def estimate(trial: Trial, shots: int, seeds: Sequence[int], confidence: float) -> Estimate:
    """Sample the circuit, with one seed for each of three tests."""
    policy, problem, noisy, score, may_discard, expected, found = trial
    noisy = sampled.compiled(noisy) if shots else noisy

    def count(direction: np.ndarray | None, number: int, seed: int) -> tuple[int, int]:
        """On the input with this Bloch vector, or else on half a Bell pair."""
        if not number:
            return 0, 0
        if direction is None:
            test = sampled.bell_test(problem, noisy)
        else:
            test = sampled.state_test(problem, noisy, direction)
        return sampled.count_passes(problem, test, number, seed)

    worst_case = count(sampled.worst_kept_input(expected), shots, seeds[0])
    bell = count(None, math.ceil(shots * _BELL_SHARE), seeds[1])
    result = Estimate(
        policy.name,
        policy.learned,
        score,
        Tally(score.overlap, *worst_case, confidence),
        Tally(float(np.clip(_bell_fidelity(expected), 0, 1)), *bell, confidence),
        required_acceptance=policy.acceptance,
    )
    if may_discard:
        kept, _ = count(sampled.least_kept_input(expected), shots, seeds[2])
        result = replace(result, kept=Tally(score.acceptance, shots, kept, confidence))
    if isinstance(found, str):
        return replace(result, why_no_aer_overlap=found)
    overlap = sampled.kept_fidelity(found, sampled.worst_kept_input(found))
    average = (1 + 2 * _bell_fidelity(found)) / 3
    acceptance = sampled.kept_share(found, sampled.least_kept_input(found))
    gaps = [
        overlap - score.overlap,
        average - score.average_fidelity,
        acceptance - score.acceptance,
    ]
    return replace(
        result,
        aer_overlap=overlap,
        aer_average_fidelity=average,
        aer_acceptance=acceptance,
        # Where no run is kept there is no fidelity, and the channels alone are compared.
        aer_deviation=float(np.max([np.nanmax(np.abs(gaps)), np.abs(found - expected).max()])),
    )


def _bell_fidelity(kept: np.ndarray) -> float:
    return float(np.trace(kept) / 4 / kept[0, 0]) if kept[0, 0] > 0 else math.nan


def default_shots(trials: list[Trial], steps: int) -> int:
    """As many as the circuits' size allows."""
    work = sum(
        (1 + _BELL_SHARE + trial.may_discard) * sampled.work_per_shot(trial.noisy, steps)
        for trial in trials
    )
    most = _LONG_WORK / work
    if most < _FEWEST_SHOTS and not any(isinstance(trial.aer_channel, str) for trial in trials):
        return 0
    usual = max(_DEFAULT_WORK / work, min(_ENOUGH_SHOTS, most))
    return two_digits(float(np.clip(usual, 1, _MOST_DEFAULT_SHOTS)), math.floor)
