"""Random dynamic circuits, read by ``from_circuit`` and run on Aer with the same noise model.

Each circuit is written twice: as a user would, and for Aer with an ``id`` on every qubit for each
step. One shot's outcomes are then fed to the controller, and the density matrices must be equal.
"""

from itertools import count

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Reset
from qiskit.circuit.classical import expr
from qiskit.circuit.library import CXGate, CZGate, HGate, SXGate, XGate
from qiskit.quantum_info import Kraus, random_quantum_channel
from qiskit.transpiler import InstructionProperties, PassManager, Target
from qiskit.transpiler.passes import ASAPScheduleAnalysis
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, QuantumError

from qiskit_rlqec import Action, Policy, Problem
from qiskit_rlqec.simulation.dense.engine import DenseEngine

QUBITS = [0, 1, 2]
PAIRS = [(0, 1), (1, 0), (1, 2), (2, 1)]
GATES = [(gate, (q,)) for gate in (HGate(), SXGate(), XGate()) for q in QUBITS]
GATES += [(gate, pair) for gate in (CXGate(), CZGate()) for pair in PAIRS]
OTHERS = [(instruction, (q,)) for instruction in (Measure(), Reset()) for q in QUBITS]
# Aer wants a new label for each thing that it saves; they sort in the order written.
LABELS = count()

pytestmark = pytest.mark.filterwarnings("ignore:No condition reads")


@pytest.fixture(scope="module")
def model():
    """Every gate has an error of its own, and none has any symmetry."""
    rng, model = np.random.default_rng(0), NoiseModel()
    for name, qubits in [*((g.name, on) for g, on in GATES), *(("id", (q,)) for q in QUBITS)]:
        size = 2 ** len(qubits)
        wild = Kraus(random_quantum_channel(size, rank=2, seed=rng)).data
        error = Kraus([0.98**0.5 * np.eye(size), *(0.02**0.5 * k for k in wild)])
        model.add_quantum_error(QuantumError(error), name, qubits)
    return model


def tick(circuit, steps=1):
    for _ in range(steps):
        circuit.id(QUBITS)
        circuit.save_probabilities([0], label=f"{next(LABELS):09} tick", pershot=True)


def start(circuit, instruction, qubits, clbits=()):
    circuit.append(instruction, qubits, clbits)
    if clbits:
        circuit.save_probabilities(qubits, label=f"{next(LABELS):09} {qubits[0]}", pershot=True)


def compare(policy, model, reference, seed):
    """Follow the controller along the outcomes of one shot of ``reference``."""
    reference.save_density_matrix()
    simulator = AerSimulator(method="density_matrix", noise_model=model, max_parallel_threads=1)
    data = simulator.run(reference, shots=1, seed_simulator=seed).result().data()

    def saved(what):
        return [p for label in sorted(data) if label.endswith(f" {what}") for p in data[label]]

    outcomes = {qubit: iter([round(p[1]) for p in saved(qubit)]) for qubit in QUBITS}
    engine, tables, state = DenseEngine(policy.problem), policy.controller, 0
    maps = engine.start()
    for _ in saved("tick"):
        measured = policy.problem.actions[tables.actions[state]].measured_qubits
        edge = state, sum(next(outcomes[q]) << k for k, q in enumerate(measured))
        maps = engine.branch(maps, tables.actions[state]).maps[[edge[1]]]
        maps = engine.correct(maps, tables.paulis[edge], tables.angles[edge])
        state = tables.successors[edge]
    mixed, _, _, along_z = engine.matrices(maps)[0]
    found = mixed + along_z
    assert np.allclose(found / np.trace(found), data["density_matrix"], atol=1e-9)
    assert not any(list(rest) for rest in outcomes.values())


class Writer:
    """Writes the same random block to a user's circuit and to Aer's, and counts its steps."""

    def __init__(self, rng):
        self.rng = rng

    def straight(self, user, aer, depth):
        kinds = [self.gate, self.gate, self.wait, self.correction, self.wrapped, self.box]
        chosen = self.rng.integers(len(kinds) if depth < 2 else 4, size=3)
        return sum(kinds[kind](user, aer, depth) for kind in chosen)

    def dynamic(self, user, aer, depth):
        self.straight(user, aer, depth + 1)
        qubit, bit, other = self.rng.integers(3, size=3).tolist()
        user.measure(qubit, bit), start(aer, Measure(), [qubit], [bit]), tick(aer)
        if depth < 2:
            kind = [self.choice, self.switch, self.repeat_until, self.store][self.rng.integers(4)]
            kind(user, aer, depth + 1, bit, other)

    def gate(self, user, aer, depth):
        gate, qubits = [*GATES, *OTHERS[3:]][self.rng.integers(len(GATES) + 3)]
        user.append(gate, qubits), aer.append(gate, qubits), tick(aer)
        return 1

    def wait(self, user, aer, depth):
        steps = self.rng.integers(1, 4, size=3).tolist()
        user.barrier()
        user.delay(steps[0], 0), user.delay(1000 * steps[1], 1, "ms"), user.id([2] * steps[2])
        user.barrier()
        tick(aer, max(steps))
        return max(steps)

    def correction(self, user, aer, depth):
        angle, qubit = self.rng.normal(), int(self.rng.integers(3))
        for circuit in (user, aer):
            circuit.y(qubit), circuit.rz(angle, 0), circuit.z(2 - qubit)
        return 0

    def wrapped(self, user, aer, depth):
        times, seed = self.rng.integers(1, [3, 2**30]).tolist()
        for _ in range(times):
            steps = Writer(np.random.default_rng(seed)).straight(inner := QuantumCircuit(3), aer, 2)
        user.append(inner.repeat(times).to_instruction(), QUBITS)
        return times * steps

    def box(self, user, aer, depth):
        inner, spare = QuantumCircuit(3), int(self.rng.integers(3))
        steps = self.straight(inner, aer, depth + 1) + spare
        user.box(inner, QUBITS, [], duration=steps, unit="dt")
        tick(aer, spare)
        return steps

    def choice(self, user, aer, depth, bit, other):
        bodies = [self.bodies(user, depth) for _ in range(2)]
        condition = expr.logic_or(user.clbits[bit], user.clbits[other])
        for circuit, taken, otherwise in zip((user, aer), *bodies, strict=True):
            circuit.if_else(condition, taken, otherwise, QUBITS, user.clbits)

    def switch(self, user, aer, depth, bit, other):
        values = self.rng.permutation(8).reshape(2, 4).tolist()
        bodies = [self.bodies(user, depth) for _ in values]
        for circuit, *blocks in zip((user, aer), *bodies, strict=True):
            cases = list(zip(map(tuple, values), blocks, strict=True))
            circuit.switch(user.cregs[0], cases, QUBITS, user.clbits)

    def repeat_until(self, user, aer, depth, bit, other):
        inner, plain = user.copy_empty_like(), user.copy_empty_like()
        self.straight(inner, plain, 2)
        inner.h(1), plain.h(1), tick(plain)
        inner.measure(1, bit), start(plain, Measure(), [1], [bit]), tick(plain)
        user.while_loop((user.clbits[bit], 1), inner, QUBITS, user.clbits)
        aer.while_loop((user.clbits[bit], 1), plain, QUBITS, user.clbits)

    def store(self, user, aer, depth, bit, other):
        for circuit in (user, aer):
            circuit.store(user.clbits[other], expr.bit_xor(user.clbits[bit], user.clbits[2]))
            circuit.barrier()

    def bodies(self, like, depth):
        pair = like.copy_empty_like(), like.copy_empty_like()
        self.dynamic(*pair, depth)
        return pair


def turn_on_an_outcome(*circuits):
    for circuit in circuits:
        with circuit.if_test((circuit.clbits[0], 1)):
            circuit.rz(0.3, 0)


@pytest.mark.parametrize("seed", range(10))
def test_a_random_dynamic_circuit_does_what_it_does_on_aer(model, seed):
    passes = QuantumCircuit(3, 3)
    # Aer drops a clbit that nothing measures, even if a store reads it.
    passes.measure(QUBITS, QUBITS)
    for _ in range(2):
        writer, cycle = Writer(np.random.default_rng(seed)), passes.copy_empty_like()
        cycle.h(0), passes.h(0), tick(passes)
        writer.dynamic(cycle, passes, 0), writer.dynamic(cycle, passes, 0)
        cycle.measure(1, 0), start(passes, Measure(), [1], [0]), tick(passes)
        turn_on_an_outcome(cycle, passes)
    policy = Policy.from_circuit(Problem.from_noise_model(model, GATES + OTHERS), cycle)
    compare(policy, model, passes, seed)


@pytest.mark.parametrize("seed", range(10))
def test_gates_side_by_side_start_when_qiskit_schedules_them(model, seed):
    rng, target = np.random.default_rng(seed), Target(dt=1.0)
    offered = [(*entry, int(rng.integers(1, 5))) for entry in GATES + OTHERS]
    for instruction in {instruction.name: instruction for instruction, *_ in offered}.values():
        same = [entry[1:] for entry in offered if entry[0].name == instruction.name]
        target.add_instruction(instruction, {on: InstructionProperties(t) for on, t in same})
    cycle = QuantumCircuit(3, 2)
    for choice in [0, *rng.integers(len(offered) + 8, size=16), len(GATES) + 1]:
        if choice < len(offered):
            instruction, qubits, _ = offered[choice]
            clbit = 0 if qubits == (1,) else int(rng.integers(2))
            cycle.append(instruction, qubits, [clbit] * instruction.num_clbits)
        elif choice % 2:
            cycle.delay(int(rng.integers(1, 6)), int(rng.integers(3)))
        else:
            cycle.barrier(*rng.permutation(3)[:2].tolist())
    manager = PassManager([ASAPScheduleAnalysis(target=target)])
    manager.run(cycle)
    lengths = {(instruction.name, qubits): steps for instruction, qubits, steps in offered}
    events, end = [], 0
    for node, time in manager.property_set["node_start_time"].items():
        qubits = tuple(cycle.find_bit(qubit).index for qubit in node.qargs)
        if node.name == "delay":
            end = max(end, time + node.op.duration)
        elif node.name != "barrier":
            events.append((time, node.op, qubits, node.cargs))
            end = max(end, time + lengths[node.name, qubits])
    passes = cycle.copy_empty_like()
    for _ in range(2):
        for step in range(int(end)):
            for event in (event for event in events if event[0] == step):
                start(passes, *event[1:])
            tick(passes)
        turn_on_an_outcome(passes)
    turn_on_an_outcome(cycle)
    actions = [Action(gate, qubits, duration=steps) for gate, qubits, steps in offered]
    noisy = Problem.from_noise_model(model, actions)
    problem = Problem(noisy.noise, noisy.actions, parallel=True)
    compare(Policy.from_circuit(problem, cycle), model, passes, seed)
