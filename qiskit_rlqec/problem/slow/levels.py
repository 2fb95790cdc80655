"""Choose a few detunings that follow a Gaussian Ramsey decay for as long as a run lasts.

Any finite set of detunings comes back into phase, so the levels must suit the duration. Those of
Gauss-Hermite quadrature are best for short runs. For long ones an even grid is better: it revives
at 2π over its spacing, which can be put just past the end.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from .. import checks
from .variables import Gaussian, HiddenVariable, count_values, most_values

# Of one quasi-static qubit. This many follow the decay for about 90 T2*.
MAX_LEVELS = 128
# Levels are added until the Ramsey decay is this close while a map stays small, and until it is
# _TOLERABLE at any cost within the limits.
_CLOSE, _TOLERABLE = 1e-3, 1e-2
_SMALL_COMPONENTS = 2**13
# In units of T2*. No set of MAX_LEVELS lasts this long, so later times need not be looked at.
_LATEST = 4.0 * MAX_LEVELS


class _Levels(NamedTuple):
    error: float
    detunings: np.ndarray  # in radians per T2*
    chances: np.ndarray


def gaussian_variable(
    qubit: int, num_qubits: int, t2_star: float, levels: int, duration: float, *, adapts: bool
) -> HiddenVariable:
    """A static detuning of ``qubit``, with the ``levels`` that are best up to ``duration``."""
    best = _best_levels(levels, min(duration / t2_star, _LATEST))
    detunings = np.zeros((levels, num_qubits))
    detunings[:, qubit] = best.detunings / t2_star
    gaussian = Gaussian(t2_star, duration, best.error, adapts)
    return HiddenVariable(detunings, best.chances, np.zeros((levels, levels)), gaussian)


def lasting(variables: Sequence[HiddenVariable], duration: float) -> tuple[HiddenVariable, ...]:
    """The variables, with new levels for those that were chosen for less than ``duration``.

    Warns:
        UserWarning: If the new levels miss the Gaussian decay by more than 0.01.
    """
    result = list(variables)
    stale = {
        index: variable.gaussian
        for index, variable in enumerate(variables)
        if variable.gaussian and variable.gaussian.duration < duration * (1 - 1e-9)
    }
    if not stale:
        return tuple(result)
    size, errors = result[0].detunings.shape[1], {}

    def refit(index: int, levels: int) -> None:
        old, (qubit,) = stale[index], result[index].qubits
        new = gaussian_variable(qubit, size, old.t2_star, levels, duration, adapts=old.adapts)
        result[index], errors[index] = new, new.gaussian.error if new.gaussian else 0.0

    for index, gaussian in stale.items():
        refit(index, 2 if gaussian.adapts else result[index].levels)
    limit = most_values(size)
    for tolerance, room in (_TOLERABLE, limit), (_CLOSE, min(limit, _SMALL_COMPONENTS // 4**size)):
        growing = {index for index, gaussian in stale.items() if gaussian.adapts}
        while growing := {index for index in growing if errors[index] > tolerance}:
            # The fewest levels first, so that no qubit takes all the room.
            index = min(growing, key=lambda k: (result[k].levels, -errors[k], k))
            levels = result[index].levels
            most = min(MAX_LEVELS, room // (count_values(result) // levels))
            if levels < most:
                refit(index, min(most, levels + 1 + levels // 12))
            else:
                growing.remove(index)
    worst = max(errors, key=errors.__getitem__)
    if errors[worst] > _TOLERABLE:
        advice = "No more fit the limits" if stale[worst].adapts else "Raise levels"
        checks.warn(
            f"quasi_static: the {result[worst].levels} levels of qubit {result[worst].qubits[0]} "
            f"miss the Gaussian decay by up to {errors[worst]:.2g} within the run's "
            f"{duration / stale[worst].t2_star:.3g} T2*, so long waits without an echo are "
            f"scored wrongly. {advice}; a shorter run, or fewer qubits with a t2_star, needs fewer"
        )
    return tuple(result)


@lru_cache(maxsize=512)
def _best_levels(count: int, span: float) -> _Levels:
    """The set whose Ramsey decay is the closest to exp(-t²) for t up to ``span``."""
    nodes, weights = roots_hermitenorm(count)
    candidates = [(nodes, weights)]
    if count > 3 and span > 1:
        # A revival is as wide as the decay, so it must come a few T2* after the end.
        revivals = [*(span + np.linspace(1.5, 3.5, 9)), *(count * np.linspace(0.6, 1.2, 4))]
        for revival in revivals:
            grid = (np.arange(count) - (count - 1) / 2) * 2 * math.pi / revival
            candidates.append((grid, np.exp(-(grid**2) / 4)))
    times = np.linspace(0, span, 64 + int(12 * span))
    found = []
    for nodes, weights in candidates:
        chances = weights / weights.sum()
        # The exact variance makes short waits, such as those between pulses, exact to second order.
        detunings = nodes * math.sqrt(2 / (chances @ nodes**2))
        ramsey = np.cos(np.outer(times, detunings)) @ chances
        found.append(_Levels(float(np.abs(ramsey - np.exp(-(times**2))).max()), detunings, chances))
    return min(found, key=lambda levels: levels.error)
