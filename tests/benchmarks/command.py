"""Time a bare ``qiskit-rlqec train`` in this working tree and at another commit, in one run.

    python tests/benchmarks/command.py                       # beside the last release
    python tests/benchmarks/command.py --against HEAD~3 --repeats 5

Each version runs first with an empty Numba cache, and then with the cache that this filled. The
two take turns, so that a change in the machine's load falls on both. Use an otherwise idle machine.
"""

import argparse
import compileall
import io
import os
import re
import resource
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = "qiskit_rlqec"
LAST_RELEASE = "caaead2"
TARGETS = {"cold": 1.5, "warm": 2.5}


def install(folder, commit):
    """Copy the package at ``commit``, or the working tree's, with its bytecode as pip would."""
    if commit is None:
        caches = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / PACKAGE, folder / PACKAGE, ignore=caches)
    else:
        archive = subprocess.check_output(["git", "archive", commit, PACKAGE], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder)
    compileall.compile_dir(folder, quiet=1)


def cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def train(folder):
    """Seconds on the clock and of CPU time, and the learned policy's gain as it is printed."""
    # A user sets no limit on threads, so neither version gets one.
    environment = {k: v for k, v in os.environ.items() if not k.endswith(("_THREADS", "_CORES"))}
    environment |= {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-m", PACKAGE, "train"]
    began, used = time.perf_counter(), cpu_seconds()
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    seconds = time.perf_counter() - began, cpu_seconds() - used
    if result.returncode:
        sys.exit(f"the command failed in {folder.name}:\n{result.stderr}")
    gain = re.search(r"^learned +(\S+)", result.stdout, re.MULTILINE)
    return *seconds, gain[1] if gain else "not learned"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--against", default=LAST_RELEASE, metavar="COMMIT")
    parser.add_argument("--repeats", type=int, default=3, help="warm runs of each version")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folders = {options.against: Path(scratch, "other"), "working tree": Path(scratch, "own")}
        for folder, commit in zip(folders.values(), (options.against, None), strict=True):
            install(folder, commit)
        print("| cache | version | seconds | CPU seconds | gain |\n|---|---|---|---|---|")
        ratios = {}
        for cache, repeats in {"cold": 1, "warm": options.repeats}.items():
            rounds = [[train(folder) for folder in folders.values()] for _ in range(repeats)]
            medians = []
            for name, runs in zip(folders, zip(*rounds, strict=True), strict=True):
                clock, cpu, gains = zip(*runs, strict=True)
                medians.append(statistics.median(clock))
                figures = f"{medians[-1]:.1f} | {statistics.median(cpu):.1f} | {gains[0]}"
                print(f"| {cache} | {name} | {figures} |", flush=True)
            ratios[cache] = medians[0] / medians[1]
    for cache, ratio in ratios.items():
        target = f" (target {TARGETS[cache]})" * (options.against == LAST_RELEASE)
        print(f"{cache}: {ratio:.2f} times as fast{target}")


if __name__ == "__main__":
    main()
