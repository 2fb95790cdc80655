"""Train on a table of problems with the default settings, and print what was reached.

    python tests/benchmarks/learning.py                     # the paper's scenarios, and the engines
    python tests/benchmarks/learning.py --table scale --seeds 1
    python tests/benchmarks/learning.py --rows chain triangle --save FOLDER

Each run has a fresh process, so that its peak memory is its own. Seconds are those of
``train_policy``, baselines and decoding included, after imports and compilation.
"""

import argparse
import itertools
import json
import multiprocessing
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import engines
import qutip
from depolarizing_problem import depolarizing_problem
from qiskit.circuit import Measure
from qiskit.circuit.library import CCXGate, CXGate, HGate
from threadpoolctl import threadpool_limits

from qiskit_rlqec import Noise, Problem, scenarios, train_policy
from qiskit_rlqec.control.baselines import fitting, strongest
from qiskit_rlqec.control.controller import outcome_counts
from qiskit_rlqec.control.scoring.exact import edge_visits, lifetime_gain


def own_problem(noise, gates=(), extra=(), **options):
    """CX between all pairs, and a measurement and ``gates`` on every qubit."""
    qubits = range(noise.num_qubits)
    actions = [(CXGate(), pair) for pair in itertools.permutations(qubits, 2)]
    actions += [(gate, qubit) for gate in (Measure(), *gates) for qubit in qubits]
    return Problem(noise, [*actions, *extra], **options)


def flips(rate=1 / 1200):
    return Noise.bit_flip(rate, num_qubits=4)


def zz(strength):
    return Noise(H=strength * qutip.tensor([qutip.sigmaz()] * 2 + [qutip.qeye(2)] * 2))


# name -> (problem, target gain)
TABLES = {
    "paper": {
        "all-to-all": (scenarios.bit_flip, 31.8),
        "chain": (partial(scenarios.bit_flip, "chain"), 26.8),
        "chain-one-readout": (partial(scenarios.bit_flip, "chain-one-readout"), 21.5),
        "triangle": (partial(scenarios.bit_flip, "triangle"), 16.8),
        "readout-0.01": (partial(scenarios.bit_flip, readout_error=0.01), 25.6),
        "readout-0.1": (partial(scenarios.bit_flip, readout_error=0.1), 13.5),
        "dephasing-1": (partial(scenarios.correlated_dephasing, (1, 4)), 1.57),
        "dephasing-2": (partial(scenarios.correlated_dephasing, (1, 4, 4)), 2.05),
        "dephasing-3": (partial(scenarios.correlated_dephasing, (1, 4, 4, 4)), 2.7),
    },
    "scale": {
        f"qubits-{count}": (partial(scenarios.bit_flip, num_qubits=count), target)
        for count, target in [(5, 45), (6, 130), (7, None), (8, None)]
    },
    "own": {
        "phase-flips": (
            lambda: own_problem(Noise.phase_flip(1 / 1200, num_qubits=4), [HGate()]),
            None,
        ),
        "quiet-qubit": (lambda: own_problem(Noise.bit_flip([1e-2, 1e-2, 1e-5])), None),
        "t1-t2": (
            lambda: own_problem(
                Noise.thermal_relaxation(1.0, 20e-6, num_qubits=4), [HGate()], dt=50e-9
            ),
            None,
        ),
        "zz": (lambda: own_problem(flips() + zz(1e-3)), None),
        "toffoli": (lambda: own_problem(flips(), extra=[(CCXGate(), (1, 2, 0))]), None),
        "data-qubit-2": (lambda: own_problem(flips(), data_qubit=2), None),
        "rate-1e-6": (lambda: own_problem(flips(1e-6)), None),
        "rate-0.1": (lambda: own_problem(flips(0.1)), None),
    },
    "depolarizing": {
        f"depolarizing-{count}-{rate:g}": (partial(depolarizing_problem, count, rate), None)
        for count, rate in [(6, 1e-5), (6, 1e-4), (6, 1e-3), (7, 1e-5)]
    },
}
ROWS = {name: row for table in TABLES.values() for name, row in table.items()}


def measure(name, seed, folder, **limits):
    problem = ROWS[name][0]()
    # Import torch and load the compiled kernels before the clock starts.
    train_policy(scenarios.bit_flip(num_qubits=1, steps=2), progress=False)
    began, cpu = time.perf_counter(), time.process_time()
    policy = train_policy(problem, seed=seed, progress=False, **limits)
    score = policy.evaluate()
    seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    if folder:
        policy.save(Path(folder) / f"{name}-{seed}.rlqec")
    found = fitting(problem)
    bar = lifetime_gain(strongest(found).recoverable_information, found[0].recoverable_information)
    visits = edge_visits(problem, policy.controller).sum(axis=1)
    measures = outcome_counts(problem)[policy.controller.actions] > 1
    return {
        "name": name,
        "seed": seed,
        "gain": score.lifetime_gain,
        "own_gain": policy.history[-1].lifetime_gain,
        "learned": policy.learned,
        "states": policy.controller.num_states,
        "overlap": score.overlap,
        "baseline": bar,
        "passed": next((p.seconds for p in policy.history if p.lifetime_gain > bar), None),
        "measuring": visits[measures].sum() / problem.steps,
        "seconds": seconds,
        "cpu": cpu,
        "peak": peak,
    }


def summary(runs):
    def spread(key, digits):
        values = [run[key] for run in runs]
        low, middle, high = (f"{f(values):{digits}}" for f in (min, statistics.median, max))
        return middle if low == high else f"{middle} ({low} to {high})"

    passed = [run["passed"] for run in runs]
    cells = [
        runs[0]["name"],
        spread("gain", "#.4g"),
        spread("own_gain", "#.4g"),
        ROWS[runs[0]["name"]][1] or "",
        f"{runs[0]['baseline']:#.4g}",
        f"{sum(run['learned'] for run in runs)} of {len(runs)}",
        spread("states", ".0f"),
        f"{2 * statistics.median(run['overlap'] for run in runs) - 1:.4f}",
        f"{statistics.median(run['measuring'] for run in runs):.3f}",
        spread("seconds", ".0f"),
        spread("cpu", ".0f"),
        "" if None in passed else f"{statistics.median(passed):.1f}",
        f"{max(run['peak'] for run in runs):.0f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=TABLES, default="paper")
    parser.add_argument("--rows", nargs="+", choices=ROWS, help="only these, and no engines")
    parser.add_argument("--seeds", type=int, default=5, help="seeds 0, 1, ... (default 5)")
    parser.add_argument("--workers", type=int, default=1, help="runs at a time (default 1)")
    parser.add_argument("--time-budget", type=float, help="seconds for each run")
    parser.add_argument("--max-states", type=int, help="this rules out larger baselines too")
    parser.add_argument("--save", metavar="FOLDER", help="keep the policies, and runs.jsonl")
    options = parser.parse_args()
    names = options.rows or list(TABLES[options.table])
    if options.save:
        Path(options.save).mkdir(parents=True, exist_ok=True)
    print(
        "| problem | gain: median (range) | the learner's own | target | best baseline | learned "
        "| states | 2 O_Q - 1 | share of steps that measure | seconds | CPU seconds "
        "| seconds to pass the baseline | peak MB |"
    )
    print("|---" * 13 + "|")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["qiskit_rlqec.training", "torch._dynamo"])
    with ProcessPoolExecutor(options.workers, context, max_tasks_per_child=1) as pool:
        limits = {"time_budget": options.time_budget, "max_states": options.max_states}
        task = partial(measure, folder=options.save, **limits)
        rows = [[pool.submit(task, name, seed) for seed in range(options.seeds)] for name in names]
        for futures in rows:
            runs = [future.result() for future in futures]
            print(summary(runs), flush=True)
            if options.save:
                with open(Path(options.save) / "runs.jsonl", "a") as log:
                    log.writelines(json.dumps(run) + "\n" for run in runs)
    if options.table == "paper" and not options.rows:
        print()
        with threadpool_limits(1):
            engines.compare()


if __name__ == "__main__":
    main()
