"""From counts to fidelities with intervals, and the shots that tell two strategies apart.

Counts may have leading axes, along which whole experiments are repeated.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ..validation.intervals import POWER, Bounded, Tails, proportion, two_digits
from .design import STATES, Strategy

_TRIALS = 200
_TIE, _MOST_SHOTS = 1e-7, 10**9

# Of six states, the kept shots that read 0 and all the kept shots; then the readout tests' counts.
Counts = tuple[np.ndarray, np.ndarray, np.ndarray]


def corrected(zeros: np.ndarray, kept: np.ndarray, readout: np.ndarray, tails: Tails) -> Bounded:
    """The fidelity before the last readout, from the kept shots and those that read 0.

    ``readout`` is (..., 2, 3): the counts after preparing 0 and 1. The three proportions' intervals
    are added in quadrature, each side apart (Zou and Donner's method of variance estimates
    recovery). Where the readout tells nothing, the value is NaN.
    """
    raw = proportion(zeros, kept, tails)
    # The more often either test reads 0, the lower the fidelity, so their tails change places.
    best, worst = (
        proportion(readout[..., bit, 2:], readout[..., bit, :1], Tails(*tails[::-1]))
        for bit in (0, 1)
    )
    contrast = np.where(best.low > worst.high, best.value - worst.value, np.nan)
    value = (raw.value - worst.value) / contrast
    weight = np.clip(value, 0, 1)

    def margin(own: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        parts = (
            own - raw.value,
            weight * (first - best.value),
            (1 - weight) * (second - worst.value),
        )
        return np.asarray(np.sqrt(sum(part**2 for part in parts)) / contrast)

    low = np.nan_to_num(np.minimum(value, 1) - margin(raw.low, best.high, worst.high), nan=0.0)
    high = np.nan_to_num(np.maximum(value, 0) + margin(raw.high, best.low, worst.low), nan=1.0)
    return Bounded(weight, np.clip(low, 0, 1), np.clip(high, 0, 1))


def least(states: Bounded) -> Bounded:
    """The least of the six states' figures, whose tails must be those for that."""
    return Bounded(*(part.min(axis=-1) for part in states))


def is_resolved(first: Counts, second: Counts, confidence: float) -> np.ndarray:
    """Whether two strategies' least fidelities differ, with this confidence.

    One is better if all of its states beat some one state of the other. That state is chosen among
    six, which share the chance of a mistake. The margins of a pair are added in quadrature.
    """
    tail = Tails.of(confidence, least_of=len(STATES)).above
    both = [corrected(*counts, Tails(tail, tail)) for counts in (first, second)]

    def beats(a: Bounded, b: Bounded) -> np.ndarray:
        margins = np.hypot((a.value - a.low)[..., :, None], (b.high - b.value)[..., None, :])
        leads = a.value[..., :, None] - b.value[..., None, :] > margins
        return np.asarray(leads.all(axis=-2).any(axis=-1) & ~np.isnan(b.value).any(axis=-1))

    return np.asarray(beats(*both) | beats(*both[::-1]))


@lru_cache(maxsize=256)
def shots_to_resolve(own: Strategy, rival: Strategy, confidence: float) -> int | None:
    """About how many shots of each circuit resolve the two overlaps, nine times in ten.

    The job is drawn from its prediction many times, and analysed. None if no job could do it.
    """

    def drawn(strategy: Strategy, shots: int, rng: np.random.Generator) -> Counts:
        kept = rng.binomial(shots, strategy.acceptances, (_TRIALS, len(STATES)))
        up, down = strategy.readout_error
        readout = np.full((_TRIALS, 2, 3), shots)
        readout[..., 2] = rng.binomial(shots, [1 - up, down], (_TRIALS, 2))
        return rng.binomial(kept, strategy.raw_fidelities), kept, readout

    def is_enough(shots: float) -> bool:
        rng = np.random.default_rng(0)
        first, second = (drawn(strategy, round(shots), rng) for strategy in (own, rival))
        return bool(is_resolved(first, second, confidence).mean() >= POWER)

    if (difference := abs(own.fidelities.min() - rival.fidelities.min())) < _TIE:
        return None
    # It takes a few errors to see a difference at all.
    low, high = 0.5 / difference, 2 / difference
    while not is_enough(high):
        if high > _MOST_SHOTS:
            return None
        low, high = high, 4 * high
    while high > 1.05 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return two_digits(high, math.ceil)
