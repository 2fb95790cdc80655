import itertools

import numpy as np
import pytest
import stim
from qiskit.circuit.library import CXGate, HGate

from qiskit_rlqec import Noise, Problem, scenarios
from qiskit_rlqec.control.scoring.exact import recoverable_information
from qiskit_rlqec.control.search.encoder_search import search_encoder
from qiskit_rlqec.simulation.clifford.engine import CliffordEngine
from qiskit_rlqec.simulation.dense.engine import DenseEngine


def test_the_search_finds_a_code_of_distance_three():
    actions = [(CXGate(), pair) for pair in itertools.permutations(range(7), 2)]
    actions += [(HGate(), qubit) for qubit in range(7)]
    problem = Problem(Noise.depolarizing(1e-6, num_qubits=7), actions, steps=2000)
    engine, found = CliffordEngine(problem), []

    def search():
        found.append((yield from search_encoder(engine, engine.allowed, np.random.default_rng(0))))

    list(search())
    circuit = stim.Circuit("I 6")
    for index in found[0].actions[found[0].actions > 0]:
        action = problem.actions[index]
        circuit.append(action.label.split()[0], action.qubits)
    decoder = circuit.to_tableau().inverse()
    # Undo the encoding. An error is harmful if it flips no ancilla and still touches the data.
    for error in stim.PauliString.iter_all(7, min_weight=1, max_weight=2):
        seen = decoder(error)
        assert seen.to_numpy()[0][1:].any() or seen[0] == 0


def test_the_true_channel_shows_a_code_for_decay():
    """Leung's code gains 9.32 here, and a code that fails at first order under 2."""
    problem = scenarios.decay()
    engine, found = DenseEngine(problem), []

    def run():
        found.append((yield from search_encoder(engine, engine.allowed, np.random.default_rng(0))))

    list(run())
    kept = recoverable_information(problem, found[0])
    assert -2e-4 * 200 / np.log(kept) > 9.3


def test_an_encoder_for_a_cycle_takes_no_gate_that_gains_next_to_nothing():
    noise = Noise.amplitude_damping([5.3e-5, 4.9e-5, 1.3e-4, 3.9e-5])
    actions = [action for action in scenarios.decay().actions[1:] if {*action.qubits} != {1, 3}]
    engine = DenseEngine(Problem(noise, actions, steps=1200, data_qubit=1))

    def gates(reencoded):
        rng = np.random.default_rng(0)
        search = search_encoder(engine, engine.allowed, rng, reencoded=reencoded)
        with pytest.raises(StopIteration) as end:
            while True:
                next(search)
        return np.count_nonzero(end.value.value.actions)

    # Leung's code takes one H and three CX.
    assert gates(True) == 4 < gates(False)
