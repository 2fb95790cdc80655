from itertools import islice

import numpy as np
import pytest
from flag_controller import ENCODER
from random_problems import scripted_controller

from qiskit_rlqec import Noise, Problem, Slot, baselines, scenarios
from qiskit_rlqec.control.controller import chain
from qiskit_rlqec.control.recovery.endings import recover
from qiskit_rlqec.control.recovery.reencoding import search_reencoding
from qiskit_rlqec.control.scoring import exact


def proposals(problem, controller):
    found = [each for each in search_reencoding(problem, controller) if each is not None]
    for each in found:
        each.check(problem)
    return found


def test_a_code_against_decay_is_cleaned_without_a_reset_or_an_s_gate():
    problem = Problem(
        Noise.amplitude_damping([2e-4, 2e-4, 9e-5, 4e-5]),
        scenarios.decay().actions[1:],
        steps=1000,
        data_qubit=1,
    )
    code = scripted_controller(problem, ["H 2", "CX 1→3", "CX 2→1", "H 3", "CX 3→2", "CX 3→0"])
    plain, alternating = islice(filter(None, search_reencoding(problem, code)), 2)
    kept = [exact.recoverable_information(problem, each) for each in (plain, alternating)]
    # The bare qubit keeps exp(-0.2).
    assert kept[0] > 0.98 and kept[1] == pytest.approx(kept[0], abs=1e-3)
    assert alternating.num_states == 2 * plain.num_states


@pytest.mark.parametrize("slots", [1, 3])
def test_a_renewed_code_loses_at_a_constant_rate(slots):
    base = scenarios.circuit_noise(3, gate_error=1e-5)
    noise = Noise.phase_flip(2e-4, num_qubits=3)
    problem = Problem(noise, slots=[Slot(base.actions[1:])] * slots, steps=3000, data_qubit=1)
    code = scripted_controller(problem, ["CX 1→0", "CX 1→2", "H 0", "H 2", "H 1"])
    renewed = proposals(problem, code)[0]
    early, late = (
        -np.log(exact.recoverable_information(problem, renewed, t)) for t in (3000, 9000)
    )
    assert late == pytest.approx(3 * early, rel=0.05)
    # A period of t loses 6 (r t)^2 in the wait, and 2 r in each of at most 18 unprotected steps.
    assert early < 3000 * 2 * np.sqrt(6 * 2e-4**2 * 18 * 2 * 2e-4)


def test_nothing_is_proposed_where_a_renewal_cannot_pay():
    problem = scenarios.bit_flip(t_dec=1e6, steps=100)
    assert not proposals(problem, scripted_controller(problem, ["CX 0→1", "CX 0→2"]))
    problem = scenarios.bit_flip(steps=100)
    assert not proposals(problem, chain(problem, []))
    assert not proposals(problem, baselines.repetition(problem, parities=2).timed)


def test_a_run_may_end_at_any_point_of_a_renewal():
    problem = scenarios.circuit_noise(5, gate_error=1e-5, idle_error=1e-4, steps=1000)
    renewed = proposals(problem, scripted_controller(problem, ENCODER))[0]
    state, period = renewed.successors[0, 0], 1
    while state:
        state, period = renewed.successors[state, 0], period + renewed.durations[state]
    for steps in range(2 * period - 9, 2 * period + 30, 9):
        score = exact.score(problem, recover(problem, renewed, steps, quick=True))
        # A perfect decoder loses half as much as R_Q, and the last steps are unprotected.
        assert (1 + score.recoverable_information) / 2 - score.overlap < 20 * 1e-4
