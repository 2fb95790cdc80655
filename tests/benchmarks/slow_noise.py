"""Learning under slow noise, with the default settings.

    python tests/benchmarks/slow_noise.py
    python tests/benchmarks/slow_noise.py --rows echo sensor --seeds 1

The row "mixed" has fast and slow noise, and is also solved with pulses alone and with a code alone.
"""

import argparse
import statistics
import time

from qiskit import QuantumCircuit

from qiskit_rlqec import Noise, Policy, Problem, baselines, scenarios, train_policy


def echo():
    return Problem(Noise.telegraph([0.02], 2e-3), steps=200, pulse_error=1e-4)


def sensor():
    """Qubit 1 feels the same fluctuator a hundred times as strongly, and is read in each step."""
    actions = []
    for angle in (1.5, -1.5):
        circuit = QuantumCircuit(1, 1)
        circuit.rz(angle, 0)
        circuit.h(0)
        circuit.measure(0, 0)
        circuit.reset(0)
        circuit.h(0)
        actions.append((circuit, 1))
    return Problem(Noise.telegraph([0.2, 20], 1), actions, dt=0.075, steps=200, pulse_error=0.01)


def mixed(slow=True):
    """The paper's four qubits with bit flips, all coupled to one fluctuator."""
    fast = scenarios.bit_flip()
    noise = fast.noise + Noise.telegraph([0.01] * 4, 1e-3) if slow else fast.noise
    return Problem(noise, fast.actions[1:], steps=fast.steps, pulse_error=1e-5)


def kingston():
    """Without the default echoes, so that any pulse is the learner's own."""
    from qiskit_ibm_runtime.fake_provider import FakeKingston

    return Problem.from_backend(FakeKingston(), [127, 137], 20e-6, echo=False)


# name -> (problem, the figure that is judged, its target)
ROWS = {
    "echo": (echo, "recoverable_information", 0.9949),
    "sensor": (sensor, "lifetime_gain", 290),
    "mixed": (mixed, "lifetime_gain", None),
    "kingston": (kingston, "overlap", 0.962),
}


def show(name, policy):
    score = policy.evaluate()
    print(
        f"  {name:<44} R_Q {score.recoverable_information:.5f}  O_Q {score.overlap:.5f}  "
        f"gain {score.lifetime_gain:8.2f}  {policy.controller.num_states:5} states",
        flush=True,
    )
    return score


def code_alone(problem, seed):
    """The best of the textbook codes and of the code learned on the fast noise, with no pulses."""
    fast = mixed(slow=False)
    codes = [train_policy(fast, seed=seed, progress=False), *baselines.fitting(fast)[1:]]
    rivals = [Policy(problem, code.controller, name=code.name) for code in codes]
    return max(rivals, key=lambda rival: rival.evaluate().recoverable_information)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--time-budget", type=float, help="seconds; by default there is none")
    arguments = parser.parse_args()
    for row in arguments.rows:
        make, figure, target = ROWS[row]
        print(row)
        show("idle", baselines.idle(make()))
        pulsed = baselines.decoupled(make())
        show(f"pulses alone: {pulsed.name}", pulsed)
        if row == "mixed":
            code = code_alone(make(), seed=0)
            show(f"a code alone: {code.name}", code)
        figures = []
        for seed in range(arguments.seeds):
            began, cpu = time.monotonic(), time.process_time()
            policy = train_policy(
                make(), seed=seed, time_budget=arguments.time_budget, progress=False
            )
            took = f"{time.monotonic() - began:.0f} s ({time.process_time() - cpu:.0f} s of CPU)"
            figures.append(getattr(show(f"seed {seed}: {policy.name}, {took}", policy), figure))
        wanted = "" if target is None else f"; the target is {target}"
        print(f"  median {figure}: {statistics.median(figures):.6g}{wanted}")


if __name__ == "__main__":
    main()
