import numpy as np
import pytest
from random_problems import clifford_problem, dense_problem, random_controller, scripted_controller

from qiskit_rlqec import scenarios
from qiskit_rlqec.control.decoding.endings import decode
from qiskit_rlqec.control.scoring import exact


def test_decoding_takes_the_majority_vote():
    problem = scenarios.bit_flip(num_qubits=3)
    score = exact.score(
        problem, decode(problem, scripted_controller(problem, ["CX 0→1", "CX 0→2"]))
    )
    # Without the vote the data qubit alone would give 0.7165.
    assert 2 * score.overlap - 1 > score.recoverable_information - 0.005


def test_decoding_carries_the_state_back_along_a_chain():
    problem = scenarios.bit_flip("chain", t_dec=1e5, steps=40)
    moves = [f"CX {a}→{b}" for q in range(3) for a, b in [(q, q + 1), (q + 1, q)]]
    controller = scripted_controller(problem, moves)
    assert exact.score(problem, decode(problem, controller, search=False)).overlap < 0.51
    assert exact.score(problem, decode(problem, controller)).overlap > 0.999


@pytest.mark.parametrize("steps", [1, 2, 3, 5])
def test_a_short_program_is_no_worse_than_idling(steps):
    problem = scenarios.bit_flip(t_dec=100)
    program = decode(problem, scripted_controller(problem, ["CX 0→1", "CX 0→2"]), steps)
    assert program.ending_steps <= program.steps == steps
    assert 2 * exact.score(problem, program).overlap - 1 > np.exp(-2 * steps / 100) - 1e-12


@pytest.mark.parametrize("make", [clifford_problem, dense_problem])
def test_the_search_never_loses_to_no_search(make):
    problem = make(0, steps=4)
    controller = random_controller(problem, 3)
    plain, searched = (decode(problem, controller, search=flag) for flag in (False, True))
    searched.ending.check(problem)
    assert exact.score(problem, searched).overlap >= exact.score(problem, plain).overlap
