import numpy as np
import pytest
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, HGate

from qiskit_rlqec import Action, Noise, Problem
from qiskit_rlqec.control.records import RecordBuilder
from qiskit_rlqec.control.scheduling import Flip
from qiskit_rlqec.control.scoring.transfer_map import unfold
from qiskit_rlqec.simulation.choice import exact_engine


@pytest.mark.parametrize("seed", range(8))
def test_each_record_has_the_map_that_its_controller_gives(seed):
    rng = np.random.default_rng(seed)
    gates = [(HGate(), 1), (HGate(), 3), (CXGate(), (0, 1)), (CXGate(), (3, 2))]
    gates += [(Measure(), qubit) for qubit in (2, 3)]
    actions = [Action(*gate, duration=int(rng.integers(1, 6))) for gate in gates]
    noise = (Noise.depolarizing, Noise.amplitude_damping)[seed // 4](0.01, num_qubits=4)
    problem = Problem(noise, actions, readout_error=0.05, parallel=bool(seed % 2))
    builder = RecordBuilder(exact_engine(problem))
    circuit = [*(1 + rng.permutation(6)).tolist(), Flip(16), 5]
    records = builder.idle(builder.run(builder.start(), circuit), 7)
    ends = [builder.stop(edges) for edges in records.edges]
    assert builder.steps == pytest.approx(records.elapsed)

    transfer, origins, _ = unfold(builder.engine, builder.controller())
    states, maps = transfer.at(records.elapsed)
    owners = origins[transfer.controller.expansion.owners[states]]
    assert np.allclose(maps.vectors, records.maps.vectors[[ends.index(end) for end in owners]])
    assert len(owners) == 8
