"""What a count of passes says about a probability."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri

# The chance that the number of shots which we advise does tell two strategies apart.
POWER = 0.9


class Bounded(NamedTuple):
    """Estimates, and the ends of their intervals."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Tails(NamedTuple):
    """The chances that the truth lies below an interval, and above it."""

    below: float
    above: float

    @classmethod
    def of(cls, confidence: float, *, least_of: int = 1) -> Tails:
        """The tails that give this confidence, to one estimate or to the least of several.

        The least lower end misses only if that of the truly least does. The least upper end misses
        if any does, so those share their chance.
        """
        return cls((1 - confidence) / 2, (1 - confidence) / 2 / least_of)


def proportion(successes: np.ndarray, trials: np.ndarray, tails: Tails) -> Bounded:
    """The Clopper-Pearson interval, which holds for any probability, however near to 1.

    With no trials the value is NaN, between 0 and 1.
    """
    failures = trials - successes
    low = betaincinv(successes, failures + 1, tails.below)
    high = 1 - betaincinv(failures, successes + 1, tails.above)
    value = np.where(trials > 0, successes / np.maximum(trials, 1), np.nan)
    return Bounded(value, np.where(successes > 0, low, 0.0), np.where(failures > 0, high, 1.0))


def interval(successes: float, shots: float, confidence: float) -> tuple[float, float]:
    """The two-sided interval of one proportion."""
    _, low, high = proportion(np.array(successes), np.array(shots), Tails.of(confidence))
    return float(low), float(high)


def shots_to_separate(first: float, second: float, confidence: float) -> int | None:
    """About how many shots of each part two probabilities' intervals, nine times in ten.

    None if the two are equal up to rounding.
    """
    low, high = sorted((first, second))
    if high - low < 1e-12:
        return None
    spread = math.sqrt(low * (1 - low) + high * (1 - high))
    shots = 1.0
    while True:
        gap = interval(high * shots, shots, confidence)[0]
        gap -= interval(low * shots, shots, confidence)[1]
        if gap > ndtri(POWER) * spread / math.sqrt(shots):
            return two_digits(shots, math.ceil)
        if shots > 1e9:
            # Here the normal approximation is as good, and the beta quantiles lose their accuracy.
            widths = sum(math.sqrt(p * (1 - p)) for p in (low, high)) * ndtri((1 + confidence) / 2)
            enough = ((widths + ndtri(POWER) * spread) / (high - low)) ** 2
            return two_digits(max(shots, enough), math.ceil)
        shots *= 1.1


def two_digits(number: float, rounding: Callable[[float], int]) -> int:
    """A number of at least 1 with two significant digits."""
    unit = 10 ** max(0, int(math.log10(number)) - 1)
    return rounding(number / unit) * unit
