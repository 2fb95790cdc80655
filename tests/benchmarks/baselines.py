"""Every baseline's exact lifetime gain and size, and the processor time to build them all.

python tests/benchmarks/baselines.py [paper] [large] [depolarizing] [faulty] [decay] [codes]
"""

import sys
import time
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate
from qiskit.quantum_info import PTM

from qiskit_rlqec import Action, Noise, Problem, baselines, monitoring, scenarios
from qiskit_rlqec.control.baselines import fitting
from qiskit_rlqec.control.scoring.exact import lifetime_gain

sys.path.append(str(Path(__file__).parents[1] / "support"))
from depolarizing_problem import depolarizing_problem
from textbook_codes import FIVE, STEANE, SURFACE


def faulty_bit_flip():
    """The main scenario with a CX error of 1e-3 and a readout error of 2e-3."""
    error = PTM(np.diag([1, *[1 - 1e-3 * 16 / 15] * 15]))
    actions = [Action(CXGate(), pair, error=error) for pair in permutations(range(4), 2)]
    actions += [Action(Measure(), qubit) for qubit in range(4)]
    return Problem(Noise.bit_flip(1 / 1200, num_qubits=4), actions, readout_error=2e-3)


bit_flip, dephasing = scenarios.bit_flip, scenarios.correlated_dephasing
LAYOUTS = "all-to-all", "chain", "chain-one-readout", "triangle"
GROUPS = {
    "paper": {
        **{layout: partial(bit_flip, layout) for layout in LAYOUTS},
        **{f"readout error {e}": partial(bit_flip, readout_error=e) for e in (0.01, 0.1)},
        **{f"moments {m}": partial(dephasing, m) for m in [(1, 4), (1, 4, 4), (1, 4, 4, 4)]},
    },
    "large": {f"{n} qubits": partial(bit_flip, num_qubits=n) for n in (5, 6, 7, 8)},
    "depolarizing": {
        f"{n} qubits, depolarising at {rate:g}": partial(depolarizing_problem, n, rate)
        for n, rate in [(6, 1e-5), (6, 1e-4), (6, 1e-3), (6, 3e-3), (7, 1e-5), (7, 1e-4)]
    },
    "faulty": {
        "bit flips, faulty CX and readout": faulty_bit_flip,
        **{f"circuit noise, {n} qubits": partial(scenarios.circuit_noise, n) for n in (7, 9, 11)},
    },
    "decay": {f"decay, {t} steps": partial(scenarios.decay, steps=t) for t in (200, 2000)},
}
CODES = [
    ("five-qubit", FIVE, 7, 1e-3),
    ("five-qubit", FIVE, 7, 1e-4),
    ("five-qubit", FIVE, 6, 1e-3),
    ("Steane", STEANE, 9, 1e-3),
    ("surface", SURFACE, 11, 1e-3),
]


def gains(groups):
    # Load the compiled kernels before the clock starts.
    fitting(bit_flip(num_qubits=3, steps=9))
    print("| problem | seconds | baseline | gain | states | notes |\n|---|---|---|---|---|---|")
    for name, make in (row for group in groups for row in GROUPS[group].items()):
        problem, start = make(), time.process_time()
        idle, *others = fitting(problem)
        first = f"{name} | {time.process_time() - start:.1f}"
        for other in others:
            gain = lifetime_gain(other.recoverable_information, idle.recoverable_information)
            states, notes = other.controller.num_states, " ".join(other.notes)
            print(f"| {first} | {other.name} | {gain:.4g} | {states} | {notes} |", flush=True)
            first = "|"


def error_rates():
    print("\n| code | qubits | gate error | seconds | baseline | states | error rate |")
    print("|---" * 7 + "|")
    for name, stabilizers, num_qubits, gate_error in CODES:
        problem = scenarios.circuit_noise(num_qubits, gate_error=gate_error)
        start = time.process_time()
        policy = baselines.stabilizer_code(problem, stabilizers)
        cells = name, num_qubits, gate_error, f"{time.process_time() - start:.1f}", policy.name
        cells += policy.controller.num_states, f"{policy.error_rate():.3g}"
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    chosen = sys.argv[1:] or [*GROUPS, "codes"]
    with monitoring.shown(False):
        if tables := [group for group in chosen if group != "codes"]:
            gains(tables)
        if "codes" in chosen:
            error_rates()
