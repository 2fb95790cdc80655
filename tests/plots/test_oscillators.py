"""The pictures of the binomial code show its closed forms."""

import numpy as np
import pytest

from qiskit_rlqec import baselines, plots, scenarios


@pytest.fixture(scope="module")
def binomial():
    return baselines.binomial(scenarios.cavity(levels=6, pulse_error=0, steps=30))


def test_the_code_has_its_photon_numbers_and_even_parity(binomial):
    axes = plots.oscillator_code(binomial).axes
    photons = [[bar.get_height() for bar in each.patches] for each in axes[3:5]]
    assert photons == pytest.approx(np.array([[0.5, 0, 0, 0, 0.5, 0], np.eye(6)[2]]), abs=0.01)
    # The Wigner function at the origin is 2 / π times the parity.
    assert axes[0].images[0].get_array()[60, 60] == pytest.approx(2 / np.pi, abs=0.01)
    with pytest.raises(ValueError, match="not in an oscillator"):
        plots.oscillator_code(baselines.idle(scenarios.bit_flip()))


def test_fidelity_against_time_follows_the_loss_of_a_photon(binomial):
    coded, bare = (
        plots.fidelity([binomial, baselines.idle(binomial.problem)], points=2).axes[0].lines
    )
    kept = np.exp(-bare.get_xdata() / 578)
    assert bare.get_xdata().tolist() == [15, 30]
    assert bare.get_ydata() == pytest.approx(0.5 + (kept + 2 * kept**0.5) / 6, abs=2e-3)
    assert (coded.get_ydata() > bare.get_ydata()).all()
