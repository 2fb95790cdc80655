"""Every baseline's exact lifetime gain and size, and the processor time to build them all.

python tests/benchmarks/baselines.py [paper] [large] [depolarizing]
"""

import sys
import time
from functools import partial

from depolarizing_problem import depolarizing_problem

from qiskit_rlqec import scenarios
from qiskit_rlqec.control.baselines import fitting
from qiskit_rlqec.control.scoring.exact import lifetime_gain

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
}


def main(groups):
    # Load the compiled kernels before the clock starts.
    fitting(bit_flip(num_qubits=3, steps=9))
    print("| problem | seconds | baseline | gain | states |\n|---|---|---|---|---|")
    for name, make in (row for group in groups for row in GROUPS[group].items()):
        problem, start = make(), time.process_time()
        idle, *others = fitting(problem)
        first = f"{name} | {time.process_time() - start:.1f}"
        for other in others:
            gain = lifetime_gain(other.recoverable_information, idle.recoverable_information)
            states = other.controller.num_states
            print(f"| {first} | {other.name} | {gain:.4g} | {states} |", flush=True)
            first = "|"


if __name__ == "__main__":
    main(sys.argv[1:] or GROUPS)
