"""Warn where the noise and the duration of a step seem to be in different units of time."""

from __future__ import annotations

import numpy as np

from .. import checks
from ..noise import Noise

# Rate times duration at which a step leaves less than 1% of the state.
_DESTROYS = 10.0
# Radians in a step that nobody who counts time in steps would mean.
_SPINS = 100.0
# Rate times duration below which a step is too quiet for a qubit that lives over a second.
_QUIET = 1e-6


def warn_of_unit_slips(noise: Noise, data_qubit: int, step: float) -> None:
    """Warn if a step of this duration is absurdly long or short for the noise."""
    rates, frequency = np.zeros(noise.num_qubits or data_qubit + 1), 0.0
    dims = noise.dims or ()
    for term in noise.terms:
        size = float(np.abs(term.matrix).max())
        # An oscillator's entries grow with its level, and the two lowest are what counts here.
        rungs = max((dims[k] - 1 for k in term.qubits if k < len(dims)), default=1)
        if term.is_jump:
            rates[list(term.qubits)] += size**2 / rungs
        else:
            frequency = max(frequency, size / rungs)
    for variable in noise.hidden:
        if variable.gaussian is not None:
            rates[list(variable.qubits)] += 1 / variable.gaussian.t2_star
        else:
            frequency = max(frequency, np.abs(variable.detunings).max() / 2)
    if (rate := rates[data_qubit]) * step > _DESTROYS:
        checks.warn(
            f"a step lasts dt = {step:g}, but the data qubit decays in about {1 / rate:.3g}, so "
            "one step destroys the state. Give dt in the same unit of time as the noise"
        )
    elif step == 1 and frequency > _SPINS:
        checks.warn(
            f"the Hamiltonian turns a qubit by about {frequency:.3g} radians in a step of dt = 1. "
            "If it is in radians per second, give dt in seconds"
        )
    elif step < 1e-3 and 0 < (rate := rates.max()) < min(1, _QUIET / step):
        checks.warn(
            f"a step lasts dt = {step:g}, but no qubit decays in less than {1 / rate:.3g}. If dt "
            "is in seconds, give the noise in seconds too, and not in microseconds"
        )
