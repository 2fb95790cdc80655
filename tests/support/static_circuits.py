"""Follow a native circuit without feedback exactly, from the backend alone and none of our code.

Gates get Aer's errors for the backend, and delays its relaxation. ZZ and static detunings act all
the time. A run is kept if every bit of the register ``herald`` reads 0.
"""

import itertools
from functools import cache, partial

import numpy as np
from qiskit.quantum_info import Operator, Pauli, SuperOp
from qiskit.transpiler import Target
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_aer.noise.device import basic_device_gate_errors

# In dt. ZZ and relaxation take turns this often.
SLICE = 100


def kept_runs(circuit, target, *, readout=None, zz=None, detunings=None):
    """(4, 4) the Pauli transfer matrix of the data qubit in the kept runs, and its time.

    ``readout`` has p(1|0) and p(0|1) by physical qubit, ``zz`` hertz by pair, and ``detunings``
    radians a second by qubit.
    """
    qubits, data = circuit.metadata["qubits"], circuit.metadata["data_qubit"]
    count, clocks, events, heralds = len(qubits), dict.fromkeys(qubits, 0), [], []
    for item in circuit.data:
        on = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        if item.name == "measure":
            assert circuit.find_bit(item.clbits[0]).registers[0][0].name == "herald"
            heralds.append(on[0])
        elif item.name != "barrier":
            assert not set(on) & set(heralds) and len({clocks[qubit] for qubit in on}) == 1
            if item.name == "delay":
                length = item.params[0]
            else:
                length = round((target[item.name][on].duration or 0) / target.dt)
                length += -length % target.pulse_alignment
            events.append((clocks[on[0]], length, item.operation, on))
            clocks.update(dict.fromkeys(on, clocks[on[0]] + length))

    bits = {qubit: np.arange(2**count) >> k & 1 for k, qubit in enumerate(qubits)}
    energies = np.zeros(2**count)
    energies += sum(2 * np.pi * hertz * bits[a] * bits[b] for (a, b), hertz in (zz or {}).items())
    energies += sum(speed * bits[qubit] for qubit, speed in (detunings or {}).items())
    paulis = [Pauli(letter).to_matrix() for letter in "IXYZ"]
    home = np.ix_(range(4), *[[0, 1 << qubits.index(data)]] * 2)
    states = np.zeros((4, 2**count, 2**count), dtype=complex)
    states[home] = np.array(paulis) / 2

    def apply(channel, on):
        axes = [count - qubits.index(qubit) for qubit in reversed(on)]
        axes = [axis + count for axis in axes] + axes
        tensor = np.moveaxis(states.reshape(4, *[2] * 2 * count), axes, range(len(axes)))
        changed = (channel.data @ tensor.reshape(len(channel.data), -1)).reshape(tensor.shape)
        return np.moveaxis(changed, range(len(axes)), axes).reshape(states.shape)

    gate_error = cache(partial(_gate_error, target))
    end = max(clocks.values())
    times = sorted({*range(0, end, SLICE), end, *(start for start, *_ in events)})
    for now, later in itertools.pairwise([*times, end]):
        for start, _, operation, on in events:
            if operation.name != "delay" and start == now:
                states = apply(SuperOp(Operator(operation)), on)
                if error := gate_error(operation.name, on):
                    states = apply(error, on)
        for start, length, operation, on in events:
            if operation.name == "delay" and start <= now < start + length:
                lifetimes = target.qubit_properties[on[0]]
                states = apply(_wait(lifetimes.t1, lifetimes.t2, (later - now) * target.dt), on)
        phases = np.exp(-1j * energies * (later - now) * target.dt)
        states = states * np.outer(phases, phases.conj())

    passes = np.ones(2**count)
    for qubit in heralds:
        up, down = (readout or {}).get(qubit, [target["measure"][qubit,].error] * 2)
        passes *= np.where(bits[qubit], down, 1 - up)
    place = qubits.index(data)
    observables = [
        np.kron(np.kron(np.eye(2 ** (count - 1 - place)), p), np.eye(2**place)) for p in paulis
    ]
    ptm = np.einsum("iab,b,jba->ij", np.array(observables), passes, states).real
    return ptm, clocks[data] * target.dt


def error_and_acceptance(ptm):
    """The worst-case error of the kept runs and the least share kept, among 20,000 inputs."""
    points = np.random.default_rng(0).normal(size=(20_000, 3))
    points = np.vstack([points / np.linalg.norm(points, axis=1)[:, None], np.eye(3), -np.eye(3)])
    outputs = np.column_stack([np.ones(len(points)), points]) @ ptm.T
    fidelities = (1 + (outputs[:, 1:] * points).sum(axis=1) / outputs[:, 0]) / 2
    return 1 - fidelities.min(), outputs[:, 0].min()


def _gate_error(target, name, on):
    """Aer's, from a target that has only this gate: a whole chip takes it many seconds."""
    alone = Target(num_qubits=len(on), qubit_properties=[target.qubit_properties[q] for q in on])
    alone.add_instruction(
        target.operation_from_name(name), {tuple(range(len(on))): target[name][on]}
    )
    errors = [
        SuperOp(error.to_quantumchannel()) for *_, error in basic_device_gate_errors(target=alone)
    ]
    return errors[0] if errors else None


@cache
def _wait(t1, t2, seconds):
    return SuperOp(thermal_relaxation_error(t1, min(t2, 2 * t1), seconds).to_quantumchannel())
