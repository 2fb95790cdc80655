"""The paper's method on its main scenario: python tests/benchmarks/paper_method.py STAGE FOLDER.

Run the stage "protect" first: "recover" and "student" start from the policy that it saves in
FOLDER. A training run that is killed goes on from its checkpoint there.
"""

import argparse
import time
from pathlib import Path

from qiskit_rlqec import (
    NaturalGradientSettings,
    Policy,
    analysis,
    scenarios,
    train_policy,
    train_student,
)

TARGET_GAIN = 20
STEPS = 200


def train(folder, name, steps, seed, settings):
    began, reported = time.process_time(), set()

    def report(progress):
        mark = (progress.iteration // 50, progress.lifetime_gain >= TARGET_GAIN)
        if mark not in reported:
            reported.add(mark)
            print(
                f"epoch {progress.iteration}, {progress.episodes} episodes, "
                f"{progress.seconds:.0f} s ({time.process_time() - began:.0f} s of CPU): sampled "
                f"gain {progress.estimated_gain:.2f}, best controller {progress.lifetime_gain:.2f}",
                flush=True,
            )

    policy = train_policy(
        scenarios.bit_flip(steps=steps),
        method="natural-gradient",
        seed=seed,
        settings=settings,
        callback=report,
        progress=False,
        checkpoint=folder / f"paper-{name}-{seed}.checkpoint",
    )
    print(f"{time.process_time() - began:.0f} s of CPU in all")
    policy.save(folder / f"paper-{name}.rlqec")
    return policy


def score(policy):
    print(
        f"controller, {policy.controller.num_states} states, exact: {policy.evaluate(steps=STEPS)}"
    )
    for label, greedy in [("likeliest", True), ("drawn", False)]:
        found = analysis.sampled_score(policy, greedy=greedy, seed=1, steps=STEPS)
        print(f"network, {label} actions: {found}")
        print(
            f"    2 O_Q - 1 = {2 * found.overlap - 1:.4f} ± {2 * found.overlap_error:.4f}",
            flush=True,
        )


def student(folder, path, seed, updates):
    policy, began = Policy.load(path), time.process_time()
    taught = train_student(policy, seed=seed, updates=updates, progress=False)
    print(f"taught from {path.name} in {time.process_time() - began:.0f} s of CPU")
    taught.save(folder / f"paper-student-of-{path.stem}.rlqec")
    agent = "network" if policy.method == "natural-gradient" else "controller"
    print(f"student: {(found := taught.student.evaluate(seed=1))}", flush=True)
    print(f"teacher ({agent}): {(teacher := analysis.sampled_score(policy, agent=agent, seed=1))}")
    print(f"the student keeps {found.lifetime_gain / teacher.lifetime_gain:.1%} of the gain")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=["protect", "recover", "student", "default-learner"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--epochs", type=int, help="by default 700 to protect, 150 to recover")
    parser.add_argument("--updates", type=int, default=2000, help="for the student")
    parser.add_argument("--start", type=Path, help="a policy in place of that of 'protect'")
    options = parser.parse_args()
    folder, seed = options.folder, options.seed
    folder.mkdir(parents=True, exist_ok=True)
    start = options.start or folder / "paper-protect.rlqec"
    if options.stage == "protect":
        settings = NaturalGradientSettings(epochs=options.epochs or 700)
        score(train(folder, "protect", STEPS, seed, settings))
    elif options.stage == "recover":
        settings = NaturalGradientSettings(
            epochs=options.epochs or 150,
            batch_size=128,
            learning_rate=1e-3,
            recovery=True,
            warm_start=Policy.load(start),
        )
        # Only the countdown is learned, so short episodes teach it. The score is over all STEPS.
        score(train(folder, "recover", 40, seed, settings))
    elif options.stage == "student":
        student(folder, start, seed, options.updates)
    else:
        began = time.process_time()
        policy = train_policy(scenarios.bit_flip(), seed=seed, progress=False)
        print(f"{time.process_time() - began:.0f} s of CPU: {policy.evaluate()}")
        policy.save(folder / "value-iteration.rlqec")


if __name__ == "__main__":
    main()
