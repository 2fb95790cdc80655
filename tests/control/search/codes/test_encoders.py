import numpy as np
import pytest
import stim
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate
from sparse_problems import GRID, RING, sparse_problem
from textbook_codes import stim_circuit

from qiskit_rlqec import Noise, Problem, scenarios
from qiskit_rlqec.control.beam import BeamSearch
from qiskit_rlqec.control.compiling.checks import CheckCompiler
from qiskit_rlqec.control.compiling.gates import Gates
from qiskit_rlqec.control.controller import chain
from qiskit_rlqec.control.scoring.exact import recoverable_information
from qiskit_rlqec.control.search.codes import encoders
from qiskit_rlqec.control.search.codes.encoders import Target, search_code
from qiskit_rlqec.control.search.codes.targets import targets


def targets_of_five(problem):
    return [each for each in targets(CheckCompiler(Gates(problem))) if len(each.qubits) == 5]


def finished(problem, target):
    search = search_code(Gates(problem), target, np.random.default_rng(0), 600)
    with pytest.raises(StopIteration) as end:
        while True:
            next(search)
    return end.value.value


def has_distance_three(problem, encoder):
    circuit, count = stim_circuit(problem, encoder), problem.num_qubits
    labels = [
        "I" * q + "Z" + "I" * (count - q - 1) for q in range(count) if q != problem.data_qubit
    ]
    stabilizers = [stim.PauliString(label).after(circuit) for label in labels]
    logicals = [stim.PauliString(f"{p}{problem.data_qubit}*I{count - 1}") for p in "XZ"]
    return all(
        all(error.commutes(logical.after(circuit)) for logical in logicals)
        for error in stim.PauliString.iter_all(count, min_weight=1, max_weight=2)
        if all(map(error.commutes, stabilizers))
    )


@pytest.mark.parametrize("data_qubit", [0, 3])
def test_the_beam_finds_a_code_of_distance_three(data_qubit, monkeypatch):
    searches = []

    def recorded(*arguments, **options):
        searches.append(BeamSearch(*arguments, **options))
        return searches[-1]

    monkeypatch.setattr(encoders, "BeamSearch", recorded)
    base = scenarios.circuit_noise(5, gate_error=0, steps=200)
    problem = Problem(base.noise, base.actions[1:], data_qubit=data_qubit)
    encoder = finished(problem, Target((0, 1, 2, 3, 4), 200, data_qubit))
    assert has_distance_three(problem, encoder)
    lost = 1 - recoverable_information(problem, chain(problem, encoder))
    assert np.exp(searches[0].cost) == pytest.approx(lost, rel=0.1)


def test_a_noisy_data_qubit_is_left_out_of_the_code():
    base = scenarios.circuit_noise()
    noise = Noise.depolarizing([1e-5, 1e-5, 1e-3, 1e-5, 1e-5, 1e-4, 1e-5])
    problem = Problem(noise, base.actions[1:], data_qubit=2, steps=20_000)
    target = targets_of_five(problem)[0]
    assert target.qubits == (0, 1, 3, 4, 6)
    assert has_distance_three(problem, finished(problem, target))


@pytest.mark.parametrize(("count", "links", "measured"), [(7, RING, [1]), (8, GRID, [0, 5])])
def test_a_code_is_found_on_a_sparse_graph_and_leaves_a_measured_qubit_spare(
    count, links, measured
):
    problem = sparse_problem(count, links, measured=measured)
    target = targets_of_five(problem)[0]
    assert {*measured} - {*target.home}
    assert has_distance_three(problem, finished(problem, target))


def test_a_code_is_placed_between_the_ancillas_of_a_line():
    links = [way for link in [(0, 3), (3, 1), (1, 4), (4, 2)] for way in (link, link[::-1])]
    actions = [(CXGate(), link) for link in links] + [(Measure(), (3,)), (Measure(), (4,))]
    problem = Problem(Noise.bit_flip(2e-4, num_qubits=5), actions, steps=2000)
    encoder = finished(problem, targets(CheckCompiler(Gates(problem)))[0])
    assert stim.PauliString("X0*I4").after(stim_circuit(problem, encoder)) == stim.PauliString(
        "XXXII"
    )
