import itertools

import pytest
import stim
from benchmarks.depolarizing_problem import depolarizing_problem

from qiskit_rlqec import baselines
from qiskit_rlqec.control.baselines.five_qubit import find_schedule
from qiskit_rlqec.control.compiling.gates import Gates
from qiskit_rlqec.control.scoring.exact import lifetime_gain, recoverable_information

REFERENCE = 7


def run(simulator, problem, actions):
    """Take the actions on Stim, and return the outcomes; each must be certain."""
    outcomes = []
    for index in actions:
        for instruction, qubits in problem.actions[index].operations:
            if instruction.name == "measure":
                assert simulator.peek_z(*qubits) != 0
                outcomes.append(simulator.measure(*qubits))
            else:
                getattr(simulator, instruction.name)(*qubits)
    return tuple(outcomes)


def encoded(problem, schedule):
    """Half a Bell pair, after the opening."""
    simulator = stim.TableauSimulator(seed=0)
    simulator.h(REFERENCE)
    simulator.cx(REFERENCE, 0)
    run(simulator, problem, schedule.opening)
    return simulator


@pytest.mark.parametrize(("num_qubits", "flagged"), [(6, False), (7, True)])
def test_it_is_the_perfect_code_and_a_cycle_tells_every_error(num_qubits, flagged):
    problem = depolarizing_problem(num_qubits)
    schedule = find_schedule(Gates(problem), flagged)
    for rounds in (0, 1):
        simulator = encoded(problem, schedule)
        run(simulator, problem, schedule.cycle * rounds)
        for shift in range(5):
            stabiliser = stim.PauliString(("XZZXI" * 2)[shift : shift + 5])
            assert simulator.peek_observable_expectation(stabiliser) != 0
        # The logical qubit is still entangled with the reference, along two axes.
        for logical in "XZ":
            strings = (stim.PauliString(logical * 5 + "II" + letter) for letter in "XYZ")
            assert any(map(simulator.peek_observable_expectation, strings))

    syndromes = set()
    for letter, qubit in [("I", 0), *itertools.product("XYZ", range(5))]:
        simulator = encoded(problem, schedule)
        simulator.do(stim.PauliString("I" * qubit + letter))
        syndromes.add(run(simulator, problem, schedule.cycle))
    assert len(syndromes) == 16


def test_it_beats_idling_under_weak_depolarising_noise():
    problem = depolarizing_problem(6, rate=1e-4, steps=100)
    policies = baselines.five_qubit(problem), baselines.idle(problem)
    assert lifetime_gain(*(recoverable_information(problem, p.controller) for p in policies)) > 3
