"""One strategy's noisy circuit, and what the two checks on Aer find for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from .. import monitoring
from ..circuits.export import build
from ..circuits.reading.flowchart import TooLarge
from ..control.scoring.exact import Score, bloch_map
from ..policy import Policy
from ..problem.problem import Problem
from . import sampled
from .exact import aer_bloch_map
from .intervals import two_digits
from .noisy import add_noise
from .report import Estimate, Tally

# The default shots of all strategies together take about this much of ``sampled.work_per_shot``.
_DEFAULT_WORK = 1.5e6
_MOST_DEFAULT_SHOTS = 20_000
# Fewer shots than this show little, so a long run may take more work to reach them.
_ENOUGH_SHOTS, _LONG_WORK = 100, 10e6
# The test of a Bell pair is a cross-check, and gets this share of the shots on top.
_BELL_SHARE = 0.25


class Trial(NamedTuple):
    policy: Policy
    problem: Problem
    noisy: QuantumCircuit
    score: Score
    bloch_map: np.ndarray
    aer_bloch_map: np.ndarray | str  # or why there is none


def prepare(policy: Policy, steps: int, style: str) -> Trial:
    problem, program = policy.problem_for(steps), policy.program(steps)
    # Not to_circuit: IBM's limits do not bind a simulator, so its warning would only confuse.
    noisy = add_noise(problem, build(problem, program, style))
    try:
        with monitoring.phase("following every outcome"):
            found: np.ndarray | str = aer_bloch_map(problem, noisy, steps)
    except TooLarge as reason:
        found = str(reason)
    score = policy.evaluate(steps=steps)
    return Trial(policy, problem, noisy, score, bloch_map(problem, program), found)


def estimate(trial: Trial, shots: int, seeds: Sequence[int], confidence: float) -> Estimate:
    policy, problem, noisy, score, bloch, found = trial

    def tally(test: QuantumCircuit, exact: float, count: int, seed: int) -> Tally:
        return Tally(exact, count, sampled.count_passes(problem, test, count, seed), confidence)

    noisy = sampled.compiled(noisy)
    state = sampled.state_test(problem, noisy, sampled.worst_input(bloch))
    worst_case = tally(state, score.overlap, shots, seeds[0])
    fidelity = float(np.clip((1 + np.trace(bloch[:, 1:])) / 4, 0, 1))
    pair = sampled.bell_test(problem, noisy)
    bell = tally(pair, fidelity, math.ceil(shots * _BELL_SHARE), seeds[1])
    result = partial(Estimate, policy.name, policy.learned, score, worst_case, bell)
    if isinstance(found, str):
        return result(why_no_aer_overlap=found)
    worst = sampled.worst_input(found)
    overlap = float(1 + worst @ found @ [1, *worst]) / 2
    deviation = max(abs(overlap - score.overlap), float(np.abs(found - bloch).max()))
    return result(aer_overlap=overlap, aer_deviation=deviation)


def default_shots(trials: list[Trial], steps: int) -> int:
    work = (1 + _BELL_SHARE) * sum(sampled.work_per_shot(trial.noisy, steps) for trial in trials)
    usual = max(_DEFAULT_WORK / work, min(_ENOUGH_SHOTS, _LONG_WORK / work))
    return two_digits(float(np.clip(usual, 1, _MOST_DEFAULT_SHOTS)), math.floor)
