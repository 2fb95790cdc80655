import numpy as np
import pytest
import qutip
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, HGate
from qiskit_aer.noise import depolarizing_error

from qiskit_rlqec import Action, Noise, Problem
from qiskit_rlqec.control.builder import Builder
from qiskit_rlqec.control.scoring.exact import recoverable_information
from qiskit_rlqec.control.subregisters import subregister


def chain_of_four(noise, **options):
    links = [(0, 1), (1, 2), (2, 3), (3, 1)]
    actions = [
        Action(CXGate(), link, error=depolarizing_error(0.01 * k, 2), duration=2)
        for k, link in enumerate(links, 1)
    ]
    actions += [(gate, qubit) for gate in (HGate(), Measure()) for qubit in range(4)]
    readout = [0.01, 0.02, 0.03, 0.04]
    return Problem(noise, actions, steps=30, data_qubit=3, readout_error=readout, **options)


@pytest.mark.parametrize("seed", range(4))
def test_a_controller_keeps_its_score_when_it_is_lifted(seed):
    noise = Noise.thermal_relaxation([900, 700, 500, 300], [800, 600, 400, 200])
    whole = chain_of_four(noise, parallel=bool(seed % 2), pulse_error=[0, 0.01, 0.02, 0.03])
    part, rng = subregister(whole, [1, 2]), np.random.default_rng(seed)
    assert part.qubits == (1, 2, 3) and part.problem.data_qubit == 2
    harmless = [k for k, a in enumerate(part.problem.actions) if k and a.label != "measure 3"]
    builder = Builder(part.problem)
    branches = builder.circuit([], rng.choice(harmless, 6).tolist())
    for edges in branches:
        builder.stop(builder.correct(edges, rng.integers(64)))
    own = builder.controller()
    lifted = part.lifted(own)
    lifted.check(whole)
    kept = recoverable_information(part.problem, own)
    assert 0 < kept == pytest.approx(recoverable_information(whole, lifted), abs=1e-9)
    back = part.restricted(lifted)
    assert (back.actions == own.actions).all() and (back.paulis == own.paulis).all()


def test_qubits_that_the_noise_joins_are_not_parted():
    coupling = qutip.tensor(qutip.qeye(2), qutip.sigmaz(), qutip.sigmaz(), qutip.qeye(2))
    whole = chain_of_four(Noise(H=1e-3 * coupling))
    assert subregister(whole, [2]) is None
    assert subregister(whole, [1, 2]).problem.num_qubits == 3
