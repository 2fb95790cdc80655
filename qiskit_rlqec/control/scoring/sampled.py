"""Score any agent by sampling, with little variance.

Plain sampling wastes its episodes on the usual outcomes and then hangs on a few rare ones. Here a
population of weighted histories follows every action and outcome, and is thinned without bias
only when it grows too large. The loss of each step is averaged over its outcomes exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...problem import checks
from ...problem.console import encodable
from ...simulation import bloch
from ...simulation.engine import Engine, Maps
from ...simulation.environments.rewards import NOTHING
from ..agents import Agent
from ..controller import idle_controller
from .exact import lifetime_gain, recoverable_information

_REPEATS = 16
_MAX_HISTORIES = 2**18


@dataclass(frozen=True)
class SampledScore:
    """A score from sampling. Each ``_error`` is one standard error, from independent repeats.

    Attributes:
        recoverable_information: The mean of R_Q after the last step, given all the outcomes.
        lifetime_gain: ln R_Q(idle) / ln R_Q.
        overlap: O_Q of the data qubit as the agent itself leaves it, with no decoder added. It
            is near 1/2 unless the agent has learned to decode.
        histories: The most histories followed at once, summed over the repeats.
    """

    recoverable_information: float
    recoverable_information_error: float
    lifetime_gain: float
    lifetime_gain_error: float
    overlap: float
    overlap_error: float
    histories: int

    def __str__(self) -> str:
        return encodable(
            f"R_Q = {self.recoverable_information:.5f} ± {self.recoverable_information_error:.5f}, "
            f"lifetime gain {self.lifetime_gain:.2f} ± {self.lifetime_gain_error:.2f}, "
            f"O_Q with no decoder added {self.overlap:.5f} ± {self.overlap_error:.5f}"
        )


def thin(
    priorities: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Keep about ``count`` items; return them, and the chance that each had of being kept.

    The chances are in proportion to ``priorities``, except that none is above 1.
    """
    candidates = np.flatnonzero(priorities > 0)
    if len(candidates) <= count:
        return candidates, np.ones(len(candidates))
    rising = np.sort(priorities[candidates])
    # Entry k is the scale that fits if all but the k + 1 smallest items are certain.
    scales = (count - np.arange(len(rising))[::-1]) / rising.cumsum()
    chances = np.minimum(priorities[candidates] * scales[scales * rising <= 1].max(), 1)
    order = rng.permutation(len(candidates))
    marks = np.floor(rng.random() + np.append(0, chances[order].cumsum()))
    kept = np.sort(order[(np.diff(marks) > 0) | (chances[order] == 1)])
    return candidates[kept], chances[kept]


def sample(
    engine: Engine, agent: Agent, width: int, rng: np.random.Generator, *, greedy: bool
) -> tuple[float, np.ndarray]:
    """One estimate of R_Q, and of the data qubit's (3, 4) Bloch map, from ``width`` histories."""
    maps, memory, weights = engine.start(), agent.start(), np.ones(1)
    information, loss, ruined = np.ones(1), 0.0, 0.0
    for step in range(engine.problem.steps):
        policy = agent.decide(step, memory, maps)
        if greedy:
            parents, actions = np.arange(len(maps)), policy.argmax(axis=1)
        else:
            joint = (weights[:, None] * policy).ravel()
            pairs, chances = thin(np.sqrt(joint), 2 * width, rng)
            (parents, actions), weights = divmod(pairs, policy.shape[1]), joint[pairs] / chances
        after, choices, outcomes = engine.branch(maps, actions, parents)
        odds = np.maximum(engine.probabilities(after), 0)
        shares = engine.recoverable_information(after)
        loss += float(weights @ (information[parents] - np.bincount(choices, shares)))

        weights, alive = weights[choices] * odds, (shares > NOTHING * odds) & (odds > 1e-14)
        ruined += weights[~alive].sum()
        rows, chances = thin(np.sqrt(weights) * alive, width, rng)
        maps, weights = after[rows].scaled(1 / odds[rows]), weights[rows] / chances
        if not len(rows):
            return 0.0, np.zeros((3, 4))
        information, choices = shares[rows] / odds[rows], choices[rows]
        memory, paulis, angles = agent.react(
            step, memory[parents[choices]], actions[choices], outcomes[rows], maps
        )
        maps = corrected(engine, maps, paulis, angles)
    # A destroyed state counts as fully mixed.
    total = np.tensordot(weights, engine.bloch_maps(maps), 1)
    return 1 - loss, total / (weights.sum() + ruined)


def corrected(engine: Engine, maps: Maps, paulis: np.ndarray, angles: np.ndarray) -> Maps:
    """The maps after their corrections, of which there are often none."""
    return engine.correct(maps, paulis, angles) if paulis.any() or angles.any() else maps


def estimate(
    engine: Engine, agent: Agent, *, seed: int, histories: int, greedy: bool
) -> SampledScore:
    """The mean of independent samples that share ``histories``, with its standard errors."""
    rng, repeats = np.random.default_rng(checks.integer("seed", seed)), _REPEATS
    width = checks.integer("histories", histories, minimum=repeats, limit=_MAX_HISTORIES) // repeats
    runs = [sample(engine, agent, width, rng, greedy=greedy) for _ in range(repeats)]
    values, maps = map(np.array, zip(*runs, strict=True))
    mean, error = float(np.clip(values.mean(), 0, 1)), _standard_error(values)
    idle = recoverable_information(engine.problem, idle_controller(engine.problem))
    gain = lifetime_gain(mean, idle)
    slope = gain / (mean * -math.log(mean)) if 0 < mean < 1 and math.isfinite(gain) else 0.0
    overlaps = np.array([bloch.worst_fidelity(each) for each in maps])
    overlap = float(np.clip(bloch.worst_fidelity(maps.mean(axis=0)), 0, 1))
    return SampledScore(
        mean, error, gain, slope * error, overlap, _standard_error(overlaps), width * repeats
    )


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values)))
