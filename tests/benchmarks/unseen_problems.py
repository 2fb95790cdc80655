"""Train on 40 seeded random problems, and count how often the learner loses to a baseline.

    python tests/benchmarks/unseen_problems.py
    python tests/benchmarks/unseen_problems.py --problems 0 1 2

The first ten are trained again with one more qubit or link, which should never cost anything. No
constant of the learner may be chosen on these problems: they show how it does on ones that nobody
tuned it for. The gain is the learner's own, before ``train_policy`` falls back on a baseline.
"""

import argparse
import itertools
import time

import numpy as np
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import CXGate, HGate
from qiskit_aer.noise import depolarizing_error

from qiskit_rlqec import Action, Noise, Problem, train_policy

COUNT, EXTENDED, MARGIN = 40, 10, 0.02
NOISES = {
    "bit flips": Noise.bit_flip,
    "phase flips": Noise.phase_flip,
    "depolarising": Noise.depolarizing,
    "decay": Noise.amplitude_damping,
}


def random_problem(seed, extended=False):
    """The problem and its description. With ``extended`` it has one more link or qubit."""
    rng = np.random.default_rng([2018, seed])

    def spread(low, high, size=None):
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    kind = rng.choice(list(NOISES), p=[0.4, 0.2, 0.2, 0.2])
    count = {"depolarising": 5, "decay": 4}.get(kind, int(rng.integers(3, 5, endpoint=True)))
    steps, data = int(spread(100, 3000)), int(rng.integers(count))
    # Everything is drawn for one more qubit, so that the extension changes nothing else.
    rates = spread(0.02, 0.2) / steps * spread(0.5, 2, count + 1)
    gate_errors = rng.integers(3).clip(0, 1) * rates.mean() * spread(0.3, 10, (count + 1,) * 2)
    readout = rng.integers(2) * spread(1e-4, 1e-2, count + 1)
    gate_time, readout_time = [(1, 1), (1, 1), (1, 4), (2, 10)][rng.integers(4)]
    parallel, resets = bool(rng.random() < 0.25), bool(rng.random() < 0.5)
    links = {(int(rng.integers(qubit)), qubit) for qubit in range(1, count)}
    density = rng.random()
    links |= {pair for pair in itertools.combinations(range(count), 2) if rng.random() < density}
    missing = sorted(set(itertools.combinations(range(count), 2)) - links)
    if extended and missing and seed % 2:
        links.add(missing[rng.integers(len(missing))])
    elif extended:
        links.add((int(rng.integers(count)), count))
        count += 1

    actions = []
    for link in sorted(links):
        error = depolarizing_error(gate_errors[link], 2) if gate_errors[link] else None
        actions += [
            Action(CXGate(), p, error=error, duration=gate_time) for p in (link, link[::-1])
        ]
    for qubit in range(count):
        actions.append(Action(Measure(), qubit, duration=readout_time))
        actions += [Action(Reset(), qubit, duration=readout_time)] * resets
        actions += [Action(HGate(), qubit)] * (kind != "bit flips")
    problem = Problem(
        NOISES[kind](rates[:count].tolist()),
        actions,
        steps=steps,
        data_qubit=data,
        readout_error=readout[:count].tolist(),
        parallel=parallel,
    )
    words = f"{kind}, {count} qubits, {len(links)} links, {steps} steps, readout {readout_time}"
    return problem, words + ", parallel" * parallel + ", faulty gates" * bool(gate_errors.any())


def gains(seed, extended=False):
    """The learner's own gain, and that of what is returned. It prints a row of the table."""
    (problem, words), began = random_problem(seed, extended), time.process_time()
    policy = train_policy(problem, progress=False)
    own, returned = policy.history[-1].lifetime_gain, policy.evaluate().lifetime_gain
    cells = f"{seed}{'+' * extended}", words, f"{own:.4g}", f"{returned:.4g}", policy.name
    print(f"| {' | '.join(cells)} | {time.process_time() - began:.0f} |", flush=True)
    return own, returned


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, nargs="+", default=range(COUNT), help="their seeds")
    seeds = parser.parse_args().problems
    print(
        "| seed | problem | learner's gain | returned | policy | CPU seconds |\n" + "|---" * 6 + "|"
    )
    found = {seed: gains(seed) for seed in seeds}
    lost = [seed for seed, (own, returned) in found.items() if own < (1 - MARGIN) * returned]
    larger = {seed: gains(seed, extended=True) for seed in seeds[:EXTENDED]}
    worse = [seed for seed in larger if larger[seed][1] < (1 - MARGIN) * found[seed][1]]
    print(f"\nLost to a baseline by over {MARGIN:.0%}: {len(lost)} of {len(found)} {lost}")
    print(f"Worse with one more qubit or link: {len(worse)} of {len(larger)} {worse}")


if __name__ == "__main__":
    main()
