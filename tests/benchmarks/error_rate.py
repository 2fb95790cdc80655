"""``error_rate()`` of the flag protocol, beside a loop over Stim's tableau simulator.

python tests/benchmarks/error_rate.py [--passes N]

The loop runs briefly. Its time to a standard error of 1% is extrapolated: that takes 10,000
failures, at the exact rate. The target is a ratio of 500.
"""

import argparse
import math
import sys
import time
from pathlib import Path

from qiskit_rlqec import Policy, scenarios

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
import flag_protocol  # noqa: E402

TARGET = 500


def timed(job, *arguments, **options):
    start = time.process_time()
    return job(*arguments, **options), time.process_time() - start


def read(wait):
    cycle = flag_protocol.cycle(wait)
    return Policy.from_circuit(
        scenarios.circuit_noise(), cycle, stabilizers=flag_protocol.STABILIZERS
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--passes", type=int, default=100_000, help="of the Stim loop")
    options = parser.parse_args()
    print("Times are CPU seconds.")
    _, first = timed(lambda: read(8).error_rate())
    print(f"Loading the kernels, with another wait on another problem: {first:.2f} s")
    policy, reading = timed(read, 512)
    rate, seconds = timed(policy.error_rate)
    print(f"from_circuit: {policy.controller.num_states} states in {reading:.2f} s")
    print(f"error_rate(): {rate:.4g} in {seconds:.3f} s")

    (failures, steps), looped = timed(flag_protocol.stim_failures, options.passes)
    sampled, error = failures / steps, math.sqrt(max(failures, 1)) / steps
    needed = looped * (10_000 / rate) / steps
    print(f"Stim loop: {sampled:.3g} +/- {error:.1g}, {options.passes:,} passes in {looped:.1f} s")
    print(f"Extrapolated to 1%: {needed:.0f} s, {needed / seconds:,.0f} times error_rate()")
    print(f"With from_circuit counted too: {needed / (seconds + reading):,.0f} times")
    return 0 if needed / seconds >= TARGET and abs(sampled - rate) < 4 * error else 1


if __name__ == "__main__":
    raise SystemExit(main())
