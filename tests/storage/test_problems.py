"""A problem comes back to the last bit, and its fingerprint tells it from every other."""

import numpy as np
import pytest
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, HGate, IGate, RXGate
from qiskit.quantum_info import random_quantum_channel
from random_problems import clifford_problem, dense_problem
from stored_files import channel_policy, lindblad_policy

from qiskit_rlqec import Action, Noise, Problem, Slot, scenarios
from qiskit_rlqec.problem.actions import STANDARD_GATES
from qiskit_rlqec.simulation.choice import exact_engine
from qiskit_rlqec.storage import container
from qiskit_rlqec.storage.fields import Field
from qiskit_rlqec.storage.problems import fingerprint, read_problem, write_problem


def every_standard_gate():
    actions = [
        (gate.base_class(*[0.3] * len(gate.params)), tuple(range(gate.num_qubits))[::-1])
        for gate in STANDARD_GATES.values()
        if 0 < gate.num_qubits < 4
    ]
    return Problem(Noise(), actions)


def repeated_actions():
    slots = [
        Slot([(IGate(), 0), Action(HGate(), 0, label="a"), Action(HGate(), 0, label="b")]),
        Slot([(Measure(), 1), Action(HGate(), 0, label="c")], adaptive=False),
    ]
    return Problem(Noise.thermal_relaxation(1e-4, [5e-5, 2e-4]), slots=slots, dt=1e-7)


PROBLEMS = {
    "clifford": lambda: clifford_problem(0),
    "dense": lambda: dense_problem(1),
    "bit flip": lambda: scenarios.bit_flip("triangle", readout_error=0.01),
    "dephasing": scenarios.correlated_dephasing,
    "device": lambda: lindblad_policy().problem,
    "channel": lambda: channel_policy().problem,
    "standard gates": every_standard_gate,
    "repeated actions": repeated_actions,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_loaded_problem_gives_a_bit_identical_engine(name):
    problem = PROBLEMS[name]()
    content = container.pack("problem", write_problem(problem))
    loaded = read_problem(Field(container.unpack("problem", content)))
    assert fingerprint(loaded) == fingerprint(problem) == fingerprint(PROBLEMS[name]())
    assert [a.label for a in loaded.actions] == [a.label for a in problem.actions]
    assert (loaded.device, loaded.duration) == (problem.device, problem.duration)

    def walk(engine):
        rng = np.random.default_rng(0)
        maps = engine.start(32)
        for step in range(8):
            allowed = np.flatnonzero(engine.allowed[step % len(engine.allowed)])
            maps, _ = engine.step(maps, rng.choice(allowed, 32), rng.random(32))
        return type(engine), maps.sectors.tobytes(), maps.vectors.tobytes()

    assert walk(exact_engine(loaded)) == walk(exact_engine(problem))


def test_every_part_of_a_problem_changes_its_fingerprint():
    def build(rate=0.1, action=None, **options):
        slots = [Slot([action or (RXGate(0.1), 0), (CXGate(), (0, 1))], **options.pop("slot", {}))]
        return Problem(Noise.bit_flip([0.1, rate]), slots=slots, **options)

    problems = [
        build(),
        build(rate=0.1 + 1e-15),
        build(action=(RXGate(0.1), 1)),
        build(action=(RXGate(0.1000001), 0)),
        build(action=Action(RXGate(0.1), 0, label="other")),
        build(action=Action(RXGate(0.1), 0, error=random_quantum_channel(2, seed=0))),
        build(slot={"adaptive": False}),
        build(slot={"duration": 2}),
        build(steps=199),
        build(dt=2),
        build(data_qubit=1),
        build(readout_error={1: (0, 0.1)}),
        build(readout_error={1: (0.1, 0)}),
    ]
    assert len({fingerprint(problem) for problem in problems}) == len(problems)
