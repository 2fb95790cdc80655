"""For saved policies, in each style: size, export time, IBM's rules, and Aer against exact.

python tests/benchmarks/export.py POLICY.rlqec [...] [--shots N] [--styles loop ibm]
    [--with-baselines]
"""

import argparse
import time
from pathlib import Path

from qiskit_rlqec import Policy, baselines, check_ibm_rules, validate
from qiskit_rlqec.circuits.export import STYLES, build
from qiskit_rlqec.circuits.hardware.rules import count_broadcasts
from qiskit_rlqec.circuits.styles.timeline import TooManyTerms


def size(circuit):
    """The instructions, those in blocks included."""
    flows = (item.operation for item in circuit.data if item.is_control_flow())
    return len(circuit.data) + sum(size(block) for flow in flows for block in flow.blocks)


def timed(job, *arguments, **options):
    start = time.process_time()
    return job(*arguments, **options), time.process_time() - start


def measure(policy, style, shots, seed):
    try:
        circuit, seconds = timed(build, policy.problem, policy.program(), style)
    except TooManyTerms as error:
        print(f"  {style:8}refused: {error}")
        return True
    broken = ", ".join(violation.rule for violation in check_ibm_rules(circuit)) or "none"
    print(
        f"  {style:8}{circuit.num_qubits} qubits, {circuit.num_clbits} clbits, "
        f"{size(circuit):,} instructions, export {seconds:.2f} s; IBM rules broken: {broken}"
    )
    if style == "ibm":
        sent = count_broadcasts(circuit)
        print(
            f"{'':10}{circuit.count_ops().get('if_else', 0):,} conditions, {sent.transfers} "
            f"broadcasts of {sent.bits} bits in all, {sent.share:.0%} of a job's allowance"
        )
    if shots != 0:
        options = {"shots": shots, "seed": seed, "style": style, "baselines": False}
        report, seconds = timed(validate, policy, progress=False, **options)
        (found,) = report.estimates
        exact = found.why_no_aer_overlap or f"differs by {found.aer_deviation:.0e}"
        print(
            f"{'':10}exact check: {exact}\n"
            f"{'':10}sampled O_Q {found.overlap:.5f} (99.9%: {found.interval[0]:.5f} to "
            f"{found.interval[1]:.5f}), {found.shots} shots; {seconds:.1f} s in all: "
            f"{'agrees' if found.agrees else 'DISAGREES'}",
            flush=True,
        )
        return found.agrees
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("policies", nargs="+", type=Path)
    parser.add_argument("--shots", type=int, help="by default validate's; 0 leaves Aer out")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--styles", nargs="+", choices=STYLES, default=STYLES)
    parser.add_argument("--with-baselines", action="store_true", help="also time a bare validate")
    options = parser.parse_args()
    print("Times are CPU seconds.")
    agreed = []
    for path in options.policies:
        policy = Policy.load(path)
        score, program = policy.evaluate(), policy.program()
        print(
            f"{path.name}: {policy.controller.num_states} states and {program.ending.num_states} "
            f"to decode, {program.steps} steps, gain {score.lifetime_gain:.4g}, exact O_Q "
            f"{score.overlap:.5f}"
        )
        circuit, seconds = timed(policy.to_circuit)
        chosen = "loop" if "while_loop" in circuit.count_ops() else "if_test"
        print(f"  to_circuit() writes {chosen} in {seconds:.2f} s")
        if options.with_baselines:
            others = baselines.fitting(policy.problem)
            report, seconds = timed(validate, policy, baselines=others, progress=False)
            print(f"  validate(), with {len(others)} baselines already built: {seconds:.1f} s")
            agreed.append(report.agrees)
        agreed += [measure(policy, style, options.shots, options.seed) for style in options.styles]
    return 0 if all(agreed) else 1


if __name__ == "__main__":
    raise SystemExit(main())
