"""Count how often a state survives an exported circuit on noisy Aer."""

from __future__ import annotations

import math
from statistics import fmean

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit_aer import AerSimulator
from qiskit_aer.backends.aer_compiler import compile_circuit
from scipy.optimize import brentq

from ..circuits.styles.writer import HERALD, extend
from ..problem.problem import Problem
from .noisy import readout_model

# Dinkelbach's method converges faster than linearly.
_MOST_ROUNDS = 50


def worst_input(bloch: np.ndarray) -> np.ndarray:
    """The unit vector n at which a map [t | M] has its least fidelity, (1 + n·(M n + t)) / 2."""
    values, axes = np.linalg.eigh((bloch[:, 1:] + bloch[:, 1:].T) / 2)
    pull = axes.T @ bloch[:, 0] / 2

    # The Lagrange multiplier lies some gap below the least eigenvalue, where n has length 1.
    def vector(log_gap: float) -> np.ndarray:
        return -pull / (values - values[0] + np.exp(log_gap))

    def excess(log_gap: float) -> float:
        return float(np.linalg.norm(vector(log_gap))) - 1

    n = vector(brentq(excess, -40, 2) if excess(-40) > 0 else -40)
    # With no pull along the weakest axis there is no such gap, and that axis takes what is left.
    n[0] = np.copysign(np.sqrt(max(0.0, 1 - n[1:] @ n[1:])), n[0])
    return axes @ n / np.linalg.norm(n)


def kept_share(channel: np.ndarray, direction: np.ndarray) -> float:
    """The chance that a run is kept, from the kept runs' Pauli transfer matrix and an input."""
    return float(channel[0] @ [1, *direction])


def kept_fidelity(channel: np.ndarray, direction: np.ndarray) -> float:
    """The fidelity of the kept runs on that input; NaN if there are none."""
    state, share = np.array([1, *direction]), kept_share(channel, direction)
    return float(state @ channel @ state) / 2 / share if share > 0 else math.nan


def worst_kept_input(channel: np.ndarray) -> np.ndarray:
    """The input with the least ``kept_fidelity``, a ratio, by Dinkelbach's method."""
    scaled, fidelity = channel / (channel[0, 0] or 1), 1.0
    for _ in range(_MOST_ROUNDS):
        offset = scaled[1:, 0] + (1 - 2 * fidelity) * scaled[0, 1:]
        direction = worst_input(np.column_stack([offset, scaled[1:, 1:]]))
        before, fidelity = fidelity, kept_fidelity(scaled, direction)
        if not fidelity < before - 1e-15:
            break
    return direction


def least_kept_input(channel: np.ndarray) -> np.ndarray:
    """The input whose runs are the least likely to be kept."""
    length = np.linalg.norm(channel[0, 1:])
    return -channel[0, 1:] / length if length else np.array([0.0, 0.0, 1.0])


def compiled(noisy: QuantumCircuit) -> QuantumCircuit:
    """The circuit after Aer's own first pass, which is slow, and which both tests can share."""
    return compile_circuit([noisy])[0]


def state_test(problem: Problem, noisy: QuantumCircuit, direction: np.ndarray) -> QuantumCircuit:
    """Prepare the state with this Bloch vector, run ``noisy``, and test for the same state."""
    circuit, data = _with_witness(noisy), problem.data_qubit
    polar = np.arctan2(np.hypot(*direction[:2]), direction[2])
    azimuth = np.arctan2(direction[1], direction[0])
    circuit.u(polar, azimuth, 0, data)
    extend(circuit, noisy.data)
    circuit.u(-polar, 0, -azimuth, data)
    _read_through_witness(circuit, data)
    return circuit


def bell_test(problem: Problem, noisy: QuantumCircuit) -> QuantumCircuit:
    """Entangle the data qubit with a noiseless one, run ``noisy``, and test for the same pair."""
    circuit, data = _with_witness(noisy), problem.data_qubit
    witness = circuit.qubits[-1]
    circuit.h(witness)
    circuit.cx(witness, data)
    extend(circuit, noisy.data)
    circuit.cx(witness, data)
    circuit.h(witness)
    # A shot in which this leaves the witness in 1 has failed already, whatever it reads next.
    circuit.measure(witness, circuit.clbits[-2])
    _read_through_witness(circuit, data)
    return circuit


def count_passes(problem: Problem, test: QuantumCircuit, shots: int, seed: int) -> tuple[int, int]:
    """The kept shots of a ``state_test`` or ``bell_test``, and those that find what it prepared."""
    # On so few qubits, the statevector is the fastest method that takes any channel.
    simulator = AerSimulator(method="statevector", noise_model=readout_model(problem))
    result = simulator.run(test, shots=shots, seed_simulator=seed).result()
    if not result.success:
        raise RuntimeError(f"Aer could not run the circuit: {result.status}")
    herald = sum(1 << test.find_bit(b).index for r in test.cregs if r.name == HERALD for b in r)
    counts = {int(bits, 16): count for bits, count in result.data()["counts"].items()}
    kept = {bits: count for bits, count in counts.items() if not bits & herald}
    return sum(kept.values()), sum(n for bits, n in kept.items() if not bits >> test.num_clbits - 2)


def separate_seeds(seed: int, count: int) -> list[int]:
    """Seeds far apart: Aer gives shot i the seed s + i, so near ones share nearly all shots."""
    return [
        int(word) >> 2 for word in np.random.SeedSequence(seed).generate_state(count, np.uint64)
    ]


def work_per_shot(circuit: QuantumCircuit, steps: int) -> float:
    """Roughly the microseconds that a shot takes on one core, from the circuit and not a clock."""
    gate = 0.25 + 2 ** (circuit.num_qubits + 1) / 500  # with the witness

    def survey(block: QuantumCircuit) -> tuple[float, int]:
        """The work of one pass, and all the branches, which Aer skims once in every shot."""
        work, branches = 0.0, 0
        for item in block.data:
            if item.is_control_flow():
                works, inner = zip(*map(survey, item.operation.blocks), strict=True)
                branches += len(works) + sum(inner)
                if item.name == "while_loop":
                    work += steps * works[0]
                else:
                    # A lone if is seldom taken; of several branches, one always is.
                    work += 0.15 + 0.03 * len(works) + fmean(works) * (1 if works[1:] else 0.1)
            elif item.name in ("kraus", "unitary"):
                work += gate * 4 ** (len(item.qubits) - 1)
            elif item.name != "barrier":
                work += 0.25 if item.name == "store" else gate
        return work, branches

    work, branches = survey(circuit)
    return 20 + work + branches


def _with_witness(noisy: QuantumCircuit) -> QuantumCircuit:
    circuit = noisy.copy_empty_like()
    circuit.add_register(QuantumRegister(1, "witness"))
    circuit.add_register(ClassicalRegister(2, "failed"))
    return circuit


def _read_through_witness(circuit: QuantumCircuit, qubit: int) -> None:
    """The qubit's own readout has an error, which is no part of the fidelity."""
    circuit.cx(qubit, circuit.qubits[-1])
    circuit.measure(circuit.qubits[-1], circuit.clbits[-1])
