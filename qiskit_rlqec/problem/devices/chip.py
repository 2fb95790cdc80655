"""How well each qubit of a whole chip keeps a state on its own, in closed form."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .device import Qubit
from .native_gates import added_chance


def best_qubit(qubits: Sequence[Qubit], dt: float, seconds: float) -> Qubit | None:
    """The qubit with the least worst-case error after ``seconds``, each with its best pulses."""
    return min(qubits, key=lambda qubit: waiting_error(qubit, dt, seconds), default=None)


def waiting_error(qubit: Qubit, dt: float, seconds: float) -> float:
    """1 - O_Q with the best of up to four evenly spaced X pulses."""
    pulses = [native for native in qubit.instructions if native.name != "measure"]
    pulse = max(pulses, key=lambda native: (native.name == "x", native.error))
    chance = max(added_chance(pulse, dt, [qubit.t1], [qubit.t2]), 0.15 * pulse.error)
    errors = []
    for count in range(5):
        shrink = (1 - 4 / 3 * chance) ** count
        across, along = (shrink * math.exp(-seconds / time) for time in (qubit.t2, qubit.t1))
        # Decay pulls the Bloch vector towards 0, and each pulse reverses that pull.
        times = np.array([0, *(np.arange(count) + 0.5) / max(count, 1), 1])
        pull = abs(np.diff(np.exp((times - 1) * seconds / qubit.t1)) @ (-1) ** np.arange(count + 1))
        height = min(pull / (2 * (along - across)), 1) if along > across else 1
        errors.append((1 - across - (along - across) * height**2 + pull * height) / 2)
    return float(min(errors))
