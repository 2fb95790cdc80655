"""Time and peak memory of decoding, scoring and export, at 200 and at 2,000 steps.

python tests/benchmarks/growth.py [POLICY.rlqec] [--steps 200 2000]

Without a file it takes the strongest baseline for bit flips. Memory is the rise of the peak
resident size of a forked process, which takes in what Qiskit allocates in Rust. It needs Linux.
"""

import argparse
import ctypes
import multiprocessing
import re
import time
from functools import partial
from pathlib import Path

from qiskit_rlqec import Policy, baselines, scenarios
from qiskit_rlqec.circuits.export import STYLES, build
from qiskit_rlqec.control.recovery.endings import recover
from qiskit_rlqec.control.scoring.exact import score


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(job, program, short_program):
    """CPU seconds and megabytes of one call."""

    def child():
        # A short call pays for what a process loads once, and leaves little memory to reuse.
        job(short_program)
        # Memory that is free but still resident would hide what the job needs.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before, start = peak_megabytes(), time.process_time()
        result = job(program)
        results.put((time.process_time() - start, peak_megabytes() - before))
        del result

    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()
    process = context.Process(target=child)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit("the measurement failed")
    return results.get()


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("policy", nargs="?")
    parser.add_argument("--steps", nargs="+", type=int, default=[200, 2000])
    options = parser.parse_args()
    if options.policy:
        policy = Policy.load(options.policy)
    else:
        policy = baselines.strongest(scenarios.bit_flip())
    problem = policy.problem
    print(f"{policy!r}\n{'':16}" + "".join(f"{steps:>16,} steps" for steps in options.steps))
    programs = [policy.program(steps) for steps in options.steps]
    jobs = {
        "decoding": lambda program: recover(problem, policy.controller, program.steps),
        "scoring": partial(score, problem),
        **{f"export {style}": partial(build, problem, style=style) for style in STYLES},
    }
    for name, job in jobs.items():
        figures = [measure(job, program, policy.program(12)) for program in programs]
        print(f"{name:16}" + "".join(f"{s:10.3f} s {m:6.1f} MB" for s, m in figures), flush=True)


if __name__ == "__main__":
    main()
