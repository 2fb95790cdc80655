"""What a native circuit does under Aer's model of its target, summed over every outcome."""

from functools import cache
from unittest import mock

from devices import with_conditional_time
from qiskit import QuantumCircuit
from qiskit.quantum_info import Kraus
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_aer.noise.device import basic_device_gate_errors

from qiskit_rlqec.circuits.hardware import native
from qiskit_rlqec.simulation.bloch import worst_fidelity
from qiskit_rlqec.validation.exact import aer_channel
from qiskit_rlqec.validation.noisy import kraus_instruction


def native_bloch_map(problem, circuit, target):
    """The last three rows of ``native_channel``, for a circuit that keeps every run."""
    return native_channel(problem, circuit, target)[1:]


def native_channel(problem, circuit, target):
    """The kept runs' exact Pauli transfer matrix, for a native circuit.

    Unlike on Aer, qubits also relax in each conditional's own time and while they are measured.
    """
    device = problem.device
    errors = {(name, tuple(on)): e for name, on, e in basic_device_gate_errors(target=target)}

    @cache
    def noise(name, on, length):
        if name == "measure":
            length = target[name][on].duration / target.dt
        if name in ("measure", "delay"):
            times = target.qubit_properties[on[0]]
            error = thermal_relaxation_error(times.t1, times.t2, length * target.dt)
        elif (error := errors.get((name, on))) is None:
            return None
        return kraus_instruction(Kraus(error.to_quantumchannel()).data)

    def rewrite(block, places, result):
        for item in block.data:
            on = tuple(places[block.find_bit(qubit).index] for qubit in item.qubits)
            operation, wires = item.operation, [whole.qubits[device.qubits.index(q)] for q in on]
            if item.name == "if_else":
                bodies = [rewrite(body, on, QuantumCircuit(wires)) for body in operation.blocks]
                operation = operation.replace_blocks(bodies)
            if item.name != "delay":
                result.append(operation, wires, item.clbits, copy=False)
            if error := noise(item.name, on, item.params[0] if item.name == "delay" else None):
                result.append(error, wires, copy=False)
        return result

    whole = QuantumCircuit(problem.num_qubits)
    for register in circuit.cregs:
        whole.add_register(register)
    timed = with_conditional_time(circuit, device.conditional_time)
    rewrite(timed, range(circuit.num_qubits), whole)
    return aer_channel(problem, whole, problem.steps)


def native_overlap(policy, target):
    """The exact worst-case fidelity of a policy's native circuit.

    It is written with stores, which take no time: a bit for every outcome would keep all histories
    apart, and they are too many.
    """
    with mock.patch.object(native, "history_plan", return_value=None):
        circuit = policy.to_circuit(backend=target)
    return worst_fidelity(native_channel(policy.problem, circuit, target))
