"""Readout and pulse errors in the forms in which labs hold them."""

import numpy as np
import pandas as pd
import pytest
from qiskit_aer.noise import ReadoutError

from qiskit_rlqec import Noise, Problem

pytestmark = pytest.mark.filterwarnings("error")
MATRIX, OTHER = [[0.99, 0.01], [0.03, 0.97]], [[0.98, 0.02], [0.05, 0.95]]
ONLY_ONE, BOTH = [[0, 0], [0.01, 0.03]], [[0.01, 0.03], [0.02, 0.05]]


def table(value, qubits=2):
    return Problem(Noise(num_qubits=qubits), readout_error=value).readout_error


@pytest.mark.parametrize(
    "given, expected",
    [
        (np.array(0.01), [[0.01, 0.01]] * 2),
        ([np.array(0.01), (np.array(0.02), 0.05)], [[0.01, 0.01], [0.02, 0.05]]),
        (pd.DataFrame(BOTH), BOTH),
        (pd.DataFrame(BOTH[::-1], index=[1, 0]), BOTH),
        (pd.DataFrame({"error": [0.01, 0.02]}), [[0.01, 0.01], [0.02, 0.02]]),
        (pd.DataFrame({"Qubit": [1, 0], "error": [0.02, 0.01]}), [[0.01, 0.01], [0.02, 0.02]]),
        (pd.DataFrame({"p(0|1)": [0.03, 0.05], "p(1|0)": [0.01, 0.02]}), BOTH),
        (
            pd.DataFrame({"T1": 90, "Prob meas0 prep1": 0.03, "Prob meas1 prep0": 0.01}, index=[1]),
            ONLY_ONE,
        ),
        (pd.Series({1: 0.05, 0: 0.0}), [[0, 0], [0.05, 0.05]]),
        (pd.Series({1: (0.01, 0.03)}), ONLY_ONE),
        ({1: {"prob_meas0_prep1": 0.03, "prob_meas1_prep0": 0.01}}, ONLY_ONE),
        ({1: MATRIX}, ONLY_ONE),
        ({1: np.transpose(MATRIX)}, ONLY_ONE),
        ({1: pd.DataFrame(MATRIX)}, ONLY_ONE),
        ({1: [[0.989, 0.01], [0.03, 0.969]]}, ONLY_ONE),
        ({1: ReadoutError(MATRIX)}, ONLY_ONE),
        (np.array([MATRIX, OTHER]), BOTH),
        ([ReadoutError(MATRIX), ReadoutError(OTHER)], BOTH),
        (ReadoutError(MATRIX), [[0.01, 0.03]] * 2),
        (ReadoutError(OTHER).tensor(ReadoutError(MATRIX)), BOTH),
    ],
)
def test_the_forms_of_readout_error(given, expected):
    np.testing.assert_allclose(table(given), expected, atol=1e-15)


def test_a_lone_qubit_takes_a_bare_confusion_matrix():
    assert table(MATRIX, qubits=1).tolist() == [[0.01, 0.03]]


@pytest.mark.parametrize(
    "given, message",
    [
        ([[0.987, 0.012], [0.031, 0.968]], "looks like a confusion matrix"),
        ([[0.98, 0.03], [0.01, 0.96]], "looks like a confusion matrix"),
        (pd.DataFrame(MATRIX), "looks like a confusion matrix"),
        ({1: BOTH}, "not a confusion matrix.*off by"),
        ({1: {0: 0.01, 1: 0.03}}, "must be a list of two numbers"),
        (pd.DataFrame(np.zeros((2, 3))), "3 columns"),
        (pd.Series([0.1, 0.2, 0.3]), "3 rows"),
        (pd.Series([0.1]), "1 entries"),
        (pd.Series([0.1, np.nan]), r"readout_error\[1\].*NaN"),
        (ReadoutError(0.9 * np.eye(4) + 0.1 * np.eye(4)[::-1]), "correlated"),
    ],
)
def test_what_cannot_be_read_is_refused(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        table(given)


@pytest.mark.parametrize(
    "given, message, first",
    [
        ([0.99, 0.98], "fidelities", [0.99, 0.99]),
        ([(0.99, 0.97), (0.98, 0.95)], "fidelities", [0.99, 0.97]),
        (pd.Series({127: 0.02, 37: 0.01}), "read in order", [0.02, 0.02]),
        (pd.DataFrame(BOTH, columns=["a", "b"]), r"'a' is read as p\(1\|0\)", BOTH[0]),
    ],
)
def test_what_is_suspicious_is_read_with_a_warning_at_the_users_line(given, message, first):
    with pytest.warns(UserWarning, match=message) as caught:
        assert table(given)[0].tolist() == first
    assert caught[0].filename == __file__


@pytest.mark.parametrize("given", [[0, 0.1], {1: 0.1}, pd.Series({1: 0.1, 0: 0})])
def test_the_forms_of_pulse_error(given):
    problem = Problem(Noise(num_qubits=2), pulse_error=given)
    assert problem.pulse_error.tolist() == [0, 0.1] and not problem.pulse_error.flags.writeable
    assert problem.variant(pulse_error=0.2).pulse_error.tolist() == [0.2, 0.2]


def test_a_pulses_fidelity_is_noticed():
    with pytest.warns(UserWarning, match="pulse_error.*fidelity"):
        Problem(Noise(), pulse_error=0.999)


def test_rates_in_a_series_go_by_its_index():
    noise = Noise.bit_flip(pd.Series({1: 0.05, 0: 0.0}))
    assert [term.qubits for term in noise.terms] == [(1,)]
