"""What a count of passes says about a probability."""

from __future__ import annotations

import math
from collections.abc import Callable

from scipy.special import betaincinv, ndtri

# The chance that the number of shots which we advise does tell two strategies apart.
_POWER = 0.9


def interval(successes: float, shots: float, confidence: float) -> tuple[float, float]:
    """The Clopper-Pearson interval, which holds for any probability, however near to 1."""
    tail, failures = (1 - confidence) / 2, shots - successes
    low = betaincinv(successes, failures + 1, tail) if successes > 0 else 0.0
    high = 1 - betaincinv(failures, successes + 1, tail) if failures > 0 else 1.0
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
        if gap > ndtri(_POWER) * spread / math.sqrt(shots):
            return two_digits(shots, math.ceil)
        if shots > 1e9:
            # Here the normal approximation is as good, and the beta quantiles lose their accuracy.
            widths = sum(math.sqrt(p * (1 - p)) for p in (low, high)) * ndtri((1 + confidence) / 2)
            enough = ((widths + ndtri(_POWER) * spread) / (high - low)) ** 2
            return two_digits(max(shots, enough), math.ceil)
        shots *= 1.1


def two_digits(number: float, rounding: Callable[[float], int]) -> int:
    """A number of at least 1 with two significant digits."""
    unit = 10 ** max(0, int(math.log10(number)) - 1)
    return rounding(number / unit) * unit
