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
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import engines
import qutip
from qiskit.circuit import Measure
from qiskit.circuit.library import CCXGate, CXGate, HGate
from threadpoolctl import threadpool_limits

from qiskit_rlqec import Action, Noise, Problem, baselines, scenarios, train_policy
from qiskit_rlqec.control.controller import outcome_counts
from qiskit_rlqec.control.scoring.exact import edge_visits
from qiskit_rlqec.learning.value import value_iteration

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
from depolarizing_problem import depolarizing_problem  # noqa: E402
from textbook_codes import STEANE, SURFACE  # noqa: E402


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


def unequal_qubits():
    """``circuit_noise()`` with idle errors from 0.5e-5 to 4e-5, and the state on qubit 3."""
    noise = Noise.depolarizing([1e-5, 4e-5, 0.5e-5, 2e-5, 1e-5, 3e-5, 0.7e-5])
    actions = scenarios.circuit_noise().actions[1:]
    return Problem(noise, actions, steps=20_000, data_qubit=3, readout_error=1e-3)


def on_links(count, links, data_qubit=0):
    """``circuit_noise(gate_error=1e-4)`` with two-qubit gates only on ``links``."""
    full, links = scenarios.circuit_noise(count, gate_error=1e-4), set(map(frozenset, links))
    actions = [a for a in full.actions[1:] if len(a.qubits) < 2 or frozenset(a.qubits) in links]
    return Problem(full.noise, actions, steps=20_000, data_qubit=data_qubit, readout_error=1e-4)


def relaxing():
    """``circuit_noise(6, gate_error=1e-4)`` with T1 = T2 = 100,000 steps."""
    actions = scenarios.circuit_noise(6, gate_error=1e-4).actions[1:]
    noise = Noise.thermal_relaxation(1e5, 1e5, num_qubits=6)
    return Problem(noise, actions, steps=20_000, readout_error=1e-4)


def slow_readout():
    """Three data qubits and two ancillas. A CX takes 2 steps and a readout 30, side by side."""
    pairs = [(0, 1), (1, 2), (0, 3), (1, 3), (1, 4), (2, 4)]
    actions = [Action(CXGate(), p, duration=2) for pair in pairs for p in (pair, pair[::-1])]
    actions += [Action(Measure(), qubit, duration=30) for qubit in (3, 4)]
    return Problem(Noise.bit_flip(2e-4, num_qubits=5), actions, steps=2000, parallel=True)


GRID = [(k, k + 4) for k in range(4)] + [(k, k + 1) for k in (0, 1, 2, 4, 5, 6)]
# The rows that start from ``baselines.stabilizer_code``, and those that train for O_Q.
CODES = {"steane": STEANE, "surface": SURFACE}
OVERLAP = {"decay-overlap", "decay-2000-overlap"}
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
        f"depolarizing-{count}-{rate:g}": (partial(depolarizing_problem, count, rate), target)
        for count, rate, target in [
            (6, 1e-5, 10.6),
            (6, 1e-4, 5.2),
            (6, 1e-3, None),
            (7, 1e-5, None),
            (7, 1e-4, 6.3),
        ]
    },
    "decay": {
        "decay": (scenarios.decay, 9.3),
        "decay-overlap": (scenarios.decay, None),
        "decay-2000-overlap": (partial(scenarios.decay, steps=2000), None),
    },
    "circuit-noise": {
        "circuit-7-0.001": (scenarios.circuit_noise, None),
        "circuit-7-0.0001": (partial(scenarios.circuit_noise, gate_error=1e-4), None),
        "circuit-6-0.001": (partial(scenarios.circuit_noise, 6), None),
    },
    "gate-errors": {
        "circuit-7-0.0003": (partial(scenarios.circuit_noise, gate_error=3e-4), None),
        "circuit-7-0.003": (partial(scenarios.circuit_noise, gate_error=3e-3), None),
        "circuit-7-0.01": (partial(scenarios.circuit_noise, gate_error=1e-2), None),
        "circuit-unequal": (unequal_qubits, None),
    },
    "hardware": {
        "line-5": (partial(on_links, 5, [(k, k + 1) for k in range(4)], 2), None),
        "ring-7": (partial(on_links, 7, [(k, (k + 1) % 7) for k in range(7)]), None),
        "grid-2x4": (partial(on_links, 8, GRID), None),
        "t1-t2-6": (relaxing, 7.5),
        "slow-readout": (slow_readout, None),
    },
    "given-codes": {
        "steane": (partial(scenarios.circuit_noise, 9), None),
        "surface": (partial(scenarios.circuit_noise, 11), None),
    },
}
# A training has a helper process, if there is a second core.
PROCESSES = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
ROWS = {name: row for table in TABLES.values() for name, row in table.items()}


def measure(name, seed, folder, networks=True, **limits):
    if not networks:
        value_iteration.STAGES = [s for s in value_iteration.STAGES if s.name != "network"]
    problem = ROWS[name][0]()
    # Load the compiled kernels before the clock starts.
    train_policy(scenarios.bit_flip(num_qubits=1, steps=2), progress=False)
    start = baselines.stabilizer_code(problem, CODES[name]) if name in CODES else None
    objective = "overlap" if name in OVERLAP else None
    began, cpu = time.perf_counter(), cpu_seconds()
    policy = train_policy(
        problem, seed=seed, progress=False, start=start, objective=objective, **limits
    )
    score = policy.evaluate()
    seconds, cpu = time.perf_counter() - began, cpu_seconds() - cpu
    peak = sum(resource.getrusage(who).ru_maxrss for who in PROCESSES) / 1e3
    if folder:
        policy.save(Path(folder) / f"{name}-{seed}.rlqec")
    rival = start or baselines.strongest(problem)
    visits = edge_visits(problem, policy.timed).sum(axis=1)
    measures = outcome_counts(policy.problem)[policy.timed.actions] > 1
    is_long = problem.steps >= 2000 and problem.is_clifford
    return {
        "name": name,
        "seed": seed,
        "gain": score.lifetime_gain,
        "own_gain": policy.history[-1].lifetime_gain,
        "learned": policy.learned,
        "found_by": policy.found_by,
        "states": policy.timed.num_states,
        "error": 1 - score.overlap,
        "rate": policy.error_rate() if is_long else None,
        "rival": rival.name,
        "rival_gain": rival.evaluate().lifetime_gain,
        "rival_error": 1 - rival.evaluate().overlap,
        "rival_rate": rival.error_rate() if is_long else None,
        "measuring": visits[measures].sum() / problem.steps,
        "seconds": seconds,
        "cpu": cpu,
        "peak": peak,
    }


def cpu_seconds():
    return sum(sum(resource.getrusage(who)[:2]) for who in PROCESSES)


COLUMNS = {
    "gain": ("gain", "#.4g"),
    "own_gain": ("the learner's own", "#.4g"),
    "rival_gain": ("the baseline's", "#.4g"),
    "error": ("1 - O_Q", "#.3g"),
    "rival_error": ("the baseline's", "#.3g"),
    "rate": ("error rate", ".2e"),
    "rival_rate": ("the baseline's", ".2e"),
    "states": ("states", ".0f"),
    "measuring": ("share of steps that measure", ".3f"),
    "seconds": ("seconds", ".0f"),
    "cpu": ("CPU seconds", ".0f"),
    "peak": ("peak MB", ".0f"),
}


def summary(runs):
    def spread(key, digits):
        values = [run[key] for run in runs]
        if None in values:
            return ""
        low, middle, high = (f"{f(values):{digits}}" for f in (min, statistics.median, max))
        return middle if low == high else f"{middle} ({low} to {high})"

    cells = [
        runs[0]["name"],
        f"{sum(run['learned'] for run in runs)} of {len(runs)}",
        ROWS[runs[0]["name"]][1] or "",
        runs[0]["rival"],
        *(spread(key, digits) for key, (_, digits) in COLUMNS.items()),
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=TABLES, default="paper")
    parser.add_argument("--rows", nargs="+", choices=ROWS, help="only these, and no engines")
    parser.add_argument("--seeds", type=int, default=5, help="seeds 0, 1, ... (default 5)")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1, help="runs at a time (default 1)")
    parser.add_argument("--time-budget", type=float, help="seconds for each run")
    parser.add_argument("--max-states", type=int, help="this rules out larger baselines too")
    parser.add_argument("--no-networks", action="store_true", help="to see what they add")
    parser.add_argument("--save", metavar="FOLDER", help="keep the policies, and runs.jsonl")
    options = parser.parse_args()
    names = options.rows or list(TABLES[options.table])
    if options.save:
        Path(options.save).mkdir(parents=True, exist_ok=True)
    titles = ["problem", "learned", "target", "baseline", *(title for title, _ in COLUMNS.values())]
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["qiskit_rlqec.training"])
    with ProcessPoolExecutor(options.workers, context, max_tasks_per_child=1) as pool:
        limits = {"time_budget": options.time_budget, "max_states": options.max_states}
        task = partial(measure, folder=options.save, networks=not options.no_networks, **limits)
        seeds = range(options.first_seed, options.first_seed + options.seeds)
        rows = [[pool.submit(task, name, seed) for seed in seeds] for name in names]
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
