"""Train on a cavity, on free angles and on leaking transmons, beside the best rivals.

python tests/benchmarks/cavities.py [--rows cavity sensor] [--seeds 3] [--save FOLDER]
"""

import argparse
import resource
import statistics
import time
from functools import partial
from pathlib import Path

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CXGate, XGate
from slow_noise import sensor as fixed_sensor

from qiskit_rlqec import Action, Noise, Policy, Problem, baselines, scenarios, train_policy
from qiskit_rlqec.control.builder import Builder


def sensor():
    """That of ``slow_noise.py``, with one free angle in place of its two fixed ones."""
    circuit = QuantumCircuit(1, 1)
    circuit.rz(Parameter("angle"), 0)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.reset(0)
    circuit.h(0)
    fixed = fixed_sensor()
    return Problem(
        fixed.noise,
        [Action(circuit, 1, label="read")],
        dt=fixed.dt,
        steps=fixed.steps,
        pulse_error=0.01,
    )


def leakage(dims=(2, 2, 3), leak=0.004):
    """Three transmons with bit flips. Those with three levels in ``dims`` can leak.

    After a CX, a target in level 1 is in level 2 with the chance ``leak``. There it ignores gates
    and reads as 1, until a reset of leakage brings it back to level 1.
    """
    jumps = []
    for k, count in enumerate(dims):
        flip = qutip.projection(count, 0, 1) + qutip.projection(count, 1, 0)
        jumps.append(qutip.expand_operator(flip, dims=list(dims), targets=k) / np.sqrt(1200))
    leaking = [
        qutip.qdiags([1, np.sqrt(1 - leak), 1], 0),
        np.sqrt(leak) * qutip.projection(3, 2, 1),
    ]
    lowering = [qutip.qdiags([1, 1, 0], 0), qutip.projection(3, 1, 2)]
    actions = [(Measure(), 1), (Measure(), 2)]
    for a, b in [(0, 1), (0, 2), (1, 0), (2, 0)]:
        error = [qutip.qeye(dims[a]) & k for k in leaking] if dims[b] == 3 else None
        actions.append(Action(CXGate(), (a, b), error=error))
    for k in (k for k, count in enumerate(dims) if count == 3):
        actions += [(XGate(), k), Action([lowering], k, label=f"reset leakage {k}")]
    return Problem(Noise(c_ops=jumps), actions, steps=200)


def repetition(problem, wait, resets):
    """Encode, wait, un-encode, read both ancillas, and correct by the majority."""
    index = {action.label: k for k, action in enumerate(problem.actions)}
    builder, gates = Builder(problem), [index["CX 0→1"], index["CX 0→2"]]
    clearing = [k for label, k in index.items() if label.startswith("reset")] * resets
    # The leaking gate comes last and first, so that the state is exposed for the least time.
    edges = builder.wait(builder.extend([], gates), wait)
    edges = builder.extend(edges, gates[::-1])
    reads = [index["measure 1"], index["measure 2"]]
    for outcome, branch in enumerate(builder.circuit(edges, [*clearing, *reads])):
        flipped = [0] * (outcome == 3) + [k for k in (1, 2) if outcome >> k - 1 & 1]
        free = sum(1 << 2 * k for k in flipped if problem.dims[k] == 2)
        paid = [index[f"X {k}"] for k in flipped if problem.dims[k] > 2]
        builder.link(builder.extend(builder.correct(branch, free), paid), 0)
    name = f"repetition code, wait {wait}, {'with' if resets else 'without'} the reset"
    return Policy(problem, builder.controller(), name=name, learned=False)


def leakage_rivals(problem):
    """The waits are those with which the last round ends about when the run does."""
    for resets in (False, True):
        waits = [
            problem.steps // rounds - 6 - resets - k for rounds in (1, 2, 3, 4) for k in (0, 1)
        ]
        codes = (repetition(problem, wait, resets) for wait in waits)
        yield max(codes, key=lambda code: code.evaluate().average_fidelity)


def binomial(problem):
    return [baselines.binomial(problem)]


# name -> (problem, rivals, the figure that is judged)
ROWS = {
    "cavity": (scenarios.cavity, binomial, "average_fidelity"),
    "kerr": (partial(scenarios.cavity, kerr=2e-3 * np.pi), binomial, "average_fidelity"),
    "pulse": (partial(scenarios.cavity, pulse_error=0.005), binomial, "average_fidelity"),
    "sensor": (sensor, lambda _: [train_policy(fixed_sensor(), progress=False)], "lifetime_gain"),
    "leakage": (leakage, leakage_rivals, "average_fidelity"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--save", type=Path, help="a folder for the learned policies")
    arguments = parser.parse_args()
    for row in arguments.rows:
        make, rivals, figure = ROWS[row]
        print(f"{row}: {figure}")
        for rival in [baselines.idle(make()), *rivals(make())]:
            print(f"  {getattr(rival.evaluate(), figure):9.5f}  {rival.name}", flush=True)
        figures = []
        for seed in range(arguments.seeds):
            began = time.process_time()
            policy = train_policy(make(), seed=seed, progress=False)
            figures.append(getattr(policy.evaluate(), figure))
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(
                f"  {figures[-1]:9.5f}  seed {seed}: {policy.name}, {policy.timed.num_states} "
                f"states, {time.process_time() - began:.0f} s of CPU, {peak:.0f} MB",
                flush=True,
            )
            if arguments.save:
                policy.save(arguments.save / f"{row}-{seed}.rlqec")
        print(f"  {statistics.median(figures):9.5f}  median")


if __name__ == "__main__":
    main()
