"""Choose qubits, train with discarding, and follow the native circuit with a separate simulator.

    python tests/benchmarks/detection.py [ROW ...] [--seeds 0 1 2] [--csv CALIBRATION]

Times are of the processor. Qubits are chosen once for each row, since that takes no seed.
"""

import argparse
import itertools
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from qiskit_ibm_runtime import fake_provider

# In front of this script's own folder, which has files of the same names.
sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from static_circuits import error_and_acceptance, kept_runs

from qiskit_rlqec import Problem, choose_qubits, train_policy
from qiskit_rlqec.chips import best_chip_qubit
from qiskit_rlqec.control.scoring.exact import score
from qiskit_rlqec.problem.devices.calibration_file import read_calibration
from qiskit_rlqec.problem.devices.degraded import degraded
from qiskit_rlqec.tradeoff import detecting

# The backend, the qubits, the time, the acceptance, and T2*.
ROWS = {
    "kingston": ("FakeKingston", 4, 20e-6, 0.7, None),
    "five": ("FakeKingston", 5, 60e-6, 0.4, None),
    "boston": ("FakeBoston", 4, 20e-6, 0.7, None),
    "0.9": ("FakeKingston", 4, 20e-6, 0.9, None),
    "0.97": ("FakeKingston", 4, 20e-6, 0.97, None),
    "t2_star": ("FakeKingston", 4, 20e-6, 0.7, 50e-6),
    "miami": ("FakeMiami", 4, 20e-6, 0.7, None),
    "sherbrooke": ("FakeSherbrooke", 4, 20e-6, 0.7, None),
    "csv": (None, 4, 20e-6, 0.7, None),
}


def simulated(policy, backend, t2_star):
    """The error and the acceptance of the native circuit, from the backend's own figures."""
    circuit, properties = policy.to_circuit(backend=backend), backend.properties()
    qubits, target = circuit.metadata["qubits"], backend.target
    names = "prob_meas1_prep0", "prob_meas0_prep1"
    readout = {q: [properties.qubit_property(q)[name][0] for name in names] for q in qubits}
    reported = {entry.name: 1e9 * entry.value for entry in getattr(properties, "general", ())}
    pairs = (pair for pair in itertools.permutations(qubits, 2) if pair in target.qargs)
    zz = {tuple(sorted(p)): reported[n] for p in pairs if (n := f"zz_{p[0]}{p[1]}") in reported}
    # Two levels a qubit have the right variance, which is all that an echo leaves.
    spreads = [
        np.sqrt(2 * max(1 - t2_star / target.qubit_properties[q].t2, 0)) / t2_star if t2_star else 0
        for q in qubits
    ]
    levels = list(itertools.product(*({-spread, spread} for spread in spreads)))
    runs = (
        kept_runs(
            circuit, target, readout=readout, zz=zz, detunings=dict(zip(qubits, each, strict=True))
        )[0]
        for each in levels
    )
    return error_and_acceptance(sum(runs) / len(levels))


def figures(result):
    return f"{1 - result.overlap:.3%} ({result.acceptance:.1%})"


def run(row, options):
    name, count, duration, acceptance, t2_star = ROWS[row]
    backend = getattr(fake_provider, name)() if name else read_calibration(options.csv)
    start = time.process_time()
    qubits = choose_qubits(backend, count, duration, acceptance=acceptance)
    print(f"\n== {row}: chose {qubits} in {time.process_time() - start:.0f} s", flush=True)
    for seed in options.seeds:
        start = time.process_time()
        problem = Problem.from_backend(backend, qubits, duration, t2_star=t2_star)
        policy = train_policy(problem, acceptance=acceptance, seed=seed, progress=False)
        seconds = time.process_time() - start
        error, kept = simulated(policy, backend, t2_star)
        print(
            f"seed {seed}: {figures(policy.evaluate())}, native {error:.3%} ({kept:.1%}), "
            f"{seconds:.0f} s, by {policy.found_by}",
            flush=True,
        )
    worse = score(degraded(policy.problem_for(problem.steps)), policy.program())
    print(f"twice the errors and ZZ of 20 kHz: {figures(worse)}")
    for rival in detecting(problem, acceptance):
        print(f"{rival.name}: {figures(rival.evaluate())}")
    best = best_chip_qubit(problem)
    print(f"qubit {best.problem.device.qubits[0]}, {best.name}: {figures(best.evaluate())}")
    print(
        f"peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", default=list(ROWS)[:-1])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--csv", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for chosen in arguments.rows:
        run(chosen, arguments)
