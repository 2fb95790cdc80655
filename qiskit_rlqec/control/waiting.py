"""How long a cycle should wait.

A cycle's gates bring the same faults however long it waits, and the chance that two errors of
idling meet grows with the square of the wait. So the loss a step is about a / T + b T + c, for a
period T. That has one minimum, and near it is close to a parabola in the logarithm of T.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ..problem.limits import MAX_STATES

# A wait takes a state for each step in the view that ``max_states`` bounds.
LONGEST_WAIT = MAX_STATES // 2
# The search ends when the next period to try is within this share of one that it has tried.
_TOLERANCE = 0.04


def balanced_wait(gate_faults: float, idle_faults: float) -> float:
    """A first guess: the steps in which idling brings as many faults as a cycle's gates do.

    Args:
        gate_faults: The expected faults of the gates of one cycle.
        idle_faults: The expected faults in one step of idling.
    """
    return max(gate_faults, 0.0) / max(idle_faults, 1e-15)


def best_wait(
    loss: Callable[[int], float],
    guess: float,
    *,
    longest: int,
    shortest: int = 0,
    busy: int = 1,
    unit: int = 1,
) -> int:
    """The wait with the least ``loss``, which is called at most once for each: about five times.

    The period is doubled or halved until the minimum is bracketed, and the bracket is then
    narrowed by parabolic interpolation. Of equal losses, the shorter wait wins.

    Args:
        loss: What a wait of so many steps loses. It may be infinite.
        guess: Where to start, such as ``balanced_wait``.
        longest, shortest: The bounds. If they leave no room, the result is the lower one.
        busy: The steps of a period that are not the wait.
        unit: Every wait is a multiple of this, such as the number of slots.
    """
    shortest += -shortest % unit
    longest = max(longest - longest % unit, shortest)
    busy = max(busy, 1)

    def nearest(period: float) -> int:
        return round(min(max(period - busy, shortest), longest) / unit) * unit

    losses: dict[int, float] = {}
    wait = nearest(guess + busy)
    while all(abs(wait - tried) > _TOLERANCE * (tried + busy) for tried in losses):
        losses[wait] = loss(wait)
        waits = sorted(losses)
        best = min(waits, key=losses.__getitem__)
        if best == waits[-1] < longest:
            wait = max(nearest(2 * (best + busy)), best + unit)
        elif best == waits[0] > shortest:
            wait = min(nearest((best + busy) / 2), best - unit)
        else:
            around = waits[max(waits.index(best) - 1, 0) : waits.index(best) + 2]
            logarithms = [math.log(each + busy) for each in around]
            wait = nearest(math.exp(_lowest_point(logarithms, [losses[each] for each in around])))
    return min(sorted(losses), key=losses.__getitem__)


def filling_wait(steps: int, periods: int, busy: float) -> int:
    """The wait with which a run ends just as the last of so many ``periods`` has waited.

    That spares the last period's ``busy`` steps, whose work the recovery does anyway.
    """
    return math.ceil((steps + busy) / periods - busy)


def _lowest_point(xs: list[float], ys: list[float]) -> float:
    """The vertex of the parabola through three points, or the middle if there is no such one."""
    if len(xs) == 3 and all(map(math.isfinite, ys)):
        left, right = ((ys[k + 1] - ys[k]) / (xs[k + 1] - xs[k]) for k in range(2))
        if left < right:
            return (xs[0] + xs[1] + (xs[2] - xs[0]) * left / (left - right)) / 2
    finite = [x for x, y in zip(xs, ys, strict=True) if math.isfinite(y)] or xs
    return (finite[0] + finite[-1]) / 2 if len(finite) > 1 else (xs[0] + xs[-1]) / 2
