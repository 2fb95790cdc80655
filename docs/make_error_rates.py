"""Draw error rate against gate error: python docs/make_error_rates.py POLICY.rlqec ...

Each policy was trained on ``scenarios.circuit_noise`` with another gate error.
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from qiskit_rlqec import Policy, baselines

PICTURE = Path(__file__).with_name("images") / "error-rates.png"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policies", type=Path, nargs="+")
    rows = []
    for policy in map(Policy.load, parser.parse_args().policies):
        problem = policy.problem
        rivals = baselines.five_qubit(problem, flagged=True), baselines.idle(problem)
        # In this scenario the readout error is the gate error.
        rows.append((problem.readout_error[0, 0], *(p.error_rate() for p in (policy, *rivals))))
        print(policy.name, *(f"{value:.3g}" for value in rows[-1]))
    gate_errors, *curves = zip(*sorted(rows), strict=True)

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log")
    styles = {"learned": "o-", "flag protocol, best wait": "s-", "bare qubit": "k--"}
    for (label, style), curve in zip(styles.items(), curves, strict=True):
        axes.plot(gate_errors, curve, style, label=label)
    axes.set(xlabel="gate error", ylabel="logical error in a step")
    axes.set_title("7 qubits, idle error $10^{-5}$ in a step")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(PICTURE, dpi=120)


if __name__ == "__main__":
    main()
