"""Small targets, and Aer's own model of their noise, for tests and benchmarks."""

import itertools
from types import SimpleNamespace

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Delay, IfElseOp, Measure, Parameter, Reset
from qiskit.circuit.classical import expr
from qiskit.circuit.library import RZGate, SXGate, XGate, get_standard_gate_name_mapping
from qiskit.providers import BackendV2, Options, QubitProperties
from qiskit.quantum_info import Pauli
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from qiskit_rlqec import Policy, Problem
from qiskit_rlqec.control.controller import Controller
from qiskit_rlqec.control.recovery.endings import recover
from qiskit_rlqec.problem.paulis import pack
from qiskit_rlqec.simulation.bloch import worst_fidelity

DT = 4e-9
# What an if takes on top of its gates, in dt.
CONDITIONAL = 24


def make_target(
    count=4,
    *,
    t1=300e-6,
    t2=200e-6,
    links=None,
    gate="cz",
    gate_error=1.3e-3,
    pulse_error=1.5e-4,
    readout_error=5e-3,
    alignment=1,
    omit=(),
):
    """A line of qubits with about the timings of a Heron processor. Links have one direction."""
    t1, t2 = np.broadcast_to(t1, count).tolist(), np.broadcast_to(t2, count).tolist()
    target = Target(
        num_qubits=count,
        dt=None if "dt" in omit else DT,
        pulse_alignment=alignment,
        acquire_alignment=alignment,
        qubit_properties=[QubitProperties(t1=a, t2=b) for a, b in zip(t1, t2, strict=True)],
    )
    singles = [(qubit,) for qubit in range(count)]
    pairs = list(itertools.pairwise(range(count))) if links is None else links
    for instruction, places, duration, error in [
        (RZGate(Parameter("angle")), singles, 0.0, 0.0),
        (SXGate(), singles, 32e-9, pulse_error),
        (XGate(), singles, 32e-9, pulse_error),
        (get_standard_gate_name_mapping()[gate], pairs, 68e-9, gate_error),
        (Measure(), singles, 2.2e-6, readout_error),
        (Reset(), singles, 2.232e-6, None),
    ]:
        if instruction.name not in omit:
            table = {place: InstructionProperties(duration, error) for place in places}
            target.add_instruction(instruction, table)
    if "delay" not in omit:
        target.add_instruction(Delay(Parameter("time")), dict.fromkeys(singles))
    if "if_else" not in omit:
        target.add_instruction(IfElseOp, name="if_else")
    return target


class TargetBackend(BackendV2):
    """The least that ``NoiseModel.from_backend`` needs."""

    max_circuits = None

    def __init__(self, target, name="toy"):
        super().__init__(name=name)
        self._target = target

    @property
    def target(self):
        return self._target

    @classmethod
    def _default_options(cls):
        return Options()

    def run(self, run_input, **options):
        raise NotImplementedError("simulate it on Aer")


def reporting(target, zz=None, entries=None, name="toy"):
    """A backend whose properties give ``zz`` in hertz by pair, and ``entries`` for each qubit."""
    backend = TargetBackend(target, name)
    general = [
        SimpleNamespace(name=f"zz_{a}{b}", value=hertz / 1e9, unit="GHz")
        for (a, b), hertz in (zz or {}).items()
    ]

    def qubit_property(qubit):
        error = target["measure"][qubit,].error
        values = entries or {"prob_meas1_prep0": error, "prob_meas0_prep1": error}
        return {key: (value, None) for key, value in values.items()}

    backend.properties = lambda: SimpleNamespace(qubit_property=qubit_property, general=general)
    return backend


def with_conditional_time(circuit, conditional=CONDITIONAL):
    """A delay before each if for the time that a device spends on it, which Aer does not count."""
    result = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "if_else":
            result.delay(conditional, item.qubits)
        result.append(item, copy=False)
    return result


def aer_estimate(circuit, backend, qubit, *, shots, seed=0):
    """The worst-case fidelity of ``qubit`` under Aer's model of the backend, and its error bar.

    Three inputs and their opposites give the whole Bloch map.
    """
    model = NoiseModel.from_backend(backend)
    simulator = AerSimulator(method="density_matrix", noise_model=model, max_parallel_threads=1)
    turns = [(np.pi / 2, 0), (np.pi / 2, np.pi / 2), (0, 0)]
    runs = []
    for (theta, phi), opposite in itertools.product(turns, (0, np.pi)):
        run = circuit.copy_empty_like()
        run.u(theta + opposite, phi, 0, qubit)  # not a native gate, so it gets no noise
        run.compose(circuit, inplace=True)
        # Aer's saved expectation values are for the wrong qubit once it has dropped idle ones.
        run.save_density_matrix([qubit], label="state", pershot=True)
        runs.append(run)
    result = simulator.run(runs, shots=shots, seed_simulator=1_000_003 * (seed + 1)).result()
    states = [np.resize(result.data(k)["state"], (shots, 2, 2)) for k in range(6)]
    samples = np.einsum("ksij,aji->kas", states, [Pauli(a).to_matrix() for a in "XYZ"]).real

    def fidelity(means):
        matrix = (means[0::2] - means[1::2]).T / 2
        return worst_fidelity(np.column_stack([means.mean(axis=0), matrix]))

    picks = np.random.default_rng(seed).integers(shots, size=(60, shots))
    error = np.std([fidelity(samples[..., pick].mean(axis=-1)) for pick in picks])
    return fidelity(samples.mean(axis=-1)), error


def with_preparation(circuit, qubit):
    """Prepare |1> on ``qubit``, run the memory, and measure into a register called "result"."""
    whole = QuantumCircuit(*circuit.qregs, *circuit.cregs, result := ClassicalRegister(1, "result"))
    whole.x(qubit)
    whole.compose(circuit, inplace=True)
    whole.measure(qubit, result[0])
    return whole


def teleporting_policy(target, qubits=(0, 1), duration=6e-6):
    """Teleport the state to qubit 1 and swap it home, with gates that depend on the outcome."""
    problem = Problem.from_backend(
        target, qubits, duration, gate_slots=4, rounds=1, measured=qubits[:1]
    )
    known = [action.label for action in problem.actions]
    out = ["H 1; CX 1→0", "idle", "idle", "idle", "measure 0"]
    # After outcome 1 the state has an extra X, which only the last rotation undoes.
    swap = ["CX 0→1", "CX 1→0", "CX 0→1"]
    homes = [["idle", *swap], [*swap, "idle"]]
    actions = [known.index(label) for label in [*out, *homes[0], "idle", *homes[1], "idle"]]
    successors = [[state + (state not in (9, 14)), -1] for state in range(15)]
    successors[4] = [5, 10]
    paulis = np.zeros((15, 2), dtype=int)
    paulis[4, 1] = pack([("Y", 0)])
    policy = Policy(problem, Controller.build(actions, successors, paulis))
    policy._programs[problem.steps] = recover(problem, policy.controller, search=False)
    return policy


def busy_times(circuit, target, outcome, conditional=CONDITIONAL):
    """When each qubit finishes, in dt, if every measurement gives ``outcome``."""
    return schedule(circuit, target, outcome, conditional)[0]


def schedule(circuit, target, outcome, conditional=CONDITIONAL):
    """``busy_times``, and the start, operation and qubits of each gate and measurement.

    It fails if a qubit would have to wait for another with no delay to say so.
    """
    clocks, bits, events = {}, {}, []

    def walk(block, places):
        for item in block.data:
            on = tuple(places[block.find_bit(qubit).index] for qubit in item.qubits)
            operation, start = item.operation, {clocks.get(qubit, 0) for qubit in on}
            assert len(start) <= 1, f"{item.name} on {on} would wait"
            if item.name == "if_else":
                clocks.update(dict.fromkeys(on, min(start) + conditional))
                taken = operation.params[0 if evaluate(operation.condition, bits) else 1]
                walk(taken or QuantumCircuit(), on)
            elif item.name == "store":
                number = evaluate(operation.rvalue, bits)
                bits.update({b: number >> k & 1 for k, b in enumerate(_clbits(operation.lvalue))})
            elif item.name != "barrier":
                if item.name == "delay":
                    assert operation.unit == "dt" and isinstance(item.params[0], int)
                    length = item.params[0]
                else:
                    length = round(target[item.name][on].duration / target.dt)
                    events.append((min(start), operation, on))
                bits.update(dict.fromkeys(item.clbits, outcome))
                clocks.update(dict.fromkeys(on, min(start) + length))

    walk(circuit, range(circuit.num_qubits))
    return clocks, sorted(events, key=lambda event: event[0])


def evaluate(node, bits):
    """The value of a classical expression, given a dict of the clbits that are set."""
    if isinstance(node, expr.Value):
        return int(node.value)
    if isinstance(node, expr.Var):
        return sum(bits.get(bit, 0) << k for k, bit in enumerate(_clbits(node)))
    if isinstance(node, expr.Unary):
        return int(not evaluate(node.operand, bits))
    left, right = evaluate(node.left, bits), evaluate(node.right, bits)
    results = {"AND": left & right, "OR": left | right, "XOR": left ^ right, "EQUAL": left == right}
    return int(results[node.op.name.split("_")[-1]])


def _clbits(node):
    return list(node.var) if isinstance(node.var, ClassicalRegister) else [node.var]
