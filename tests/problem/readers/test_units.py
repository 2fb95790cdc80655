"""Slips of unit get a warning that names dt, and consistent units get none."""

import math

import pytest
import qutip

from qiskit_rlqec import Noise, Problem, Slot

SECONDS = Noise.thermal_relaxation(100e-6, 80e-6, num_qubits=2)
MICROSECONDS = Noise.thermal_relaxation(162.1, 20.0, num_qubits=2)
DETUNED = Noise(H=2 * math.pi * 5e3 * qutip.sigmaz())


@pytest.mark.filterwarnings("ignore:quasi_static")
@pytest.mark.parametrize(
    "noise, options",
    [
        (SECONDS, {}),
        (SECONDS, {"dt": 0.5}),
        (SECONDS, {"slots": [Slot(duration=1e-7), Slot()]}),
        (MICROSECONDS, {"dt": 1e-6}),
        (Noise.amplitude_damping([100e-6]), {"dt": 1e-6}),
        (DETUNED, {}),
        (Noise.quasi_static([20e-6], levels=2), {"steps": 2}),
        (Noise.telegraph([3e4], 1e3), {}),
    ],
)
def test_a_slip_is_named(noise, options):
    with pytest.warns(UserWarning, match="dt = "):
        Problem(noise, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "noise, dt, kept",
    [
        (SECONDS, 1e-9, math.exp(-1e-5)),
        (SECONDS, 1e-4, math.exp(-1)),
        (MICROSECONDS, 0.05, math.exp(-0.05 / 162.1)),
        (Noise.thermal_relaxation([50.0], [10.0]), 2e-4, math.exp(-4e-6)),
        (Noise.amplitude_damping([1e-9]), 1, math.exp(-1e-9)),
        (Noise.amplitude_damping([1e-3, 100]), 1, math.exp(-1e-3)),
        (DETUNED, 1e-6, 1),
    ],
    ids=["short", "long", "microseconds", "ion", "quiet", "ancilla that resets", "detuned"],
)
def test_consistent_units_pass_in_silence(noise, dt, kept):
    assert Problem(noise, dt=dt).slot_noise[0][0].ptm[3, 3] == pytest.approx(kept, abs=1e-12)
