"""What is learned on few links, with the actions and errors of circuit_noise(gate_error=1e-4).

python tests/benchmarks/sparse_links.py [--rows line ring grid ...] [--seeds 3]

Each training has a process of its own, so that its peak memory is its own.
"""

import argparse
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from qiskit_rlqec import Noise, baselines, monitoring, train_policy

sys.path.append(str(Path(__file__).parents[1] / "support"))
from sparse_problems import GRID, LINE, RING, sparse_problem

ROWS = {
    "line": partial(sparse_problem, 5, LINE, data_qubit=2),
    "ring": partial(sparse_problem, 7, RING),
    "grid": partial(sparse_problem, 8, GRID),
    "line-from-its-end": partial(sparse_problem, 5, LINE),
    "line-read-at-its-ends": partial(sparse_problem, 5, LINE, data_qubit=2, measured=[0, 4]),
    "line-with-a-link": partial(sparse_problem, 5, [*LINE, (1, 3)], data_qubit=2),
    "line-with-a-qubit": partial(sparse_problem, 6, [*LINE, (2, 5)], data_qubit=2),
    "ring-with-a-bad-qubit": lambda: sparse_problem(
        7, RING, noise=Noise.depolarizing([1e-5, 1e-4, *[1e-5] * 5])
    ),
}


def trained(row, seed):
    problem, start = ROWS[row](), time.process_time()
    policy = train_policy(problem, seed=seed, progress=False)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with monitoring.shown(False):
        best, score = baselines.strongest(problem), policy.evaluate()
        figures = 1e6 * policy.error_rate(), 1e6 * best.error_rate(), score.lifetime_gain
    return (*figures, 100 * (1 - score.overlap), seconds, peak / 1024), policy.found_by


def spread(values):
    low, middle, high = (f"{f(values):.3g}" for f in (min, statistics.median, max))
    return middle if low == high else f"{middle} ({low}–{high})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    columns = "error rate, 1e-6", "the baseline's", "gain", "1 - O_Q, %", "seconds", "peak MB"
    print("| links |", " | ".join(columns), "| found by |\n" + "|---" * 8 + "|")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for row in options.rows:
            runs = pool.map(trained, [row] * options.seeds, range(options.seeds))
            figures, methods = zip(*runs, strict=True)
            cells = *map(spread, zip(*figures, strict=True)), "; ".join(dict.fromkeys(methods))
            print(f"| {row} |", " | ".join(cells), "|", flush=True)
