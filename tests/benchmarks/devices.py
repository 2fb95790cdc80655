"""Train on slots and on device calibrations, and check each result on Aer.

    python tests/benchmarks/devices.py [PART ...]

The parts are slots, kingston, boston, biased, line, scan, echo and latency.

With --save FOLDER the policies are kept, and one that is already there is not trained again.
"""

import argparse
import itertools
import resource
import sys
import time
from pathlib import Path

# In front of this script's own folder: both have a devices.py.
sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from devices import (
    TargetBackend,
    aer_estimate,
    make_target,
    with_conditional_time,
    with_preparation,
)
from exact_devices import native_overlap
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate

from qiskit_rlqec import (
    Noise,
    Policy,
    Problem,
    Slot,
    baselines,
    check_ibm_rules,
    train_policy,
    validate,
    verdict,
)
from qiskit_rlqec.circuits.hardware.rules import count_broadcasts
from qiskit_rlqec.control.explain.error_budget import idle_overlap


def trained(name, problem, options):
    path = options.save and options.save / f"{name}-seed{options.seed}.rlqec"
    if path and path.exists():
        policy = Policy.load(path)
        print(f"\n== {name}: loaded")
    else:
        wall, cpu = time.perf_counter(), time.process_time()
        policy = train_policy(problem, seed=options.seed, progress=False)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"\n== {name}: trained in {wall:.0f} s ({cpu:.0f} s of CPU), seed {options.seed}")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"peak memory so far: {peak:.2f} GB")
        if path:
            policy.save(path)
    print(repr(policy), policy.evaluate(), *policy.notes, sep="\n")
    return policy


def check(circuit):
    broken = [str(violation) for violation in check_ibm_rules(circuit)]
    share = count_broadcasts(circuit).share
    print(f"rules broken: {broken or 'none'}; {share:.1%} of a job's broadcasts")
    print(dict(circuit.count_ops()))


def on_device(policy, backend, options):
    print(verdict(policy))
    circuit = policy.to_circuit(backend=backend)
    check(circuit)
    qubit = circuit.metadata["data_qubit"]
    # Without a measurement one shot gives the exact density matrix.
    shots = options.shots if circuit.num_clbits else 1
    timed = with_conditional_time(circuit)
    estimate, error = aer_estimate(timed, backend, qubit, shots=shots, seed=options.seed)
    print(f"Aer's model of the backend: O_Q = {estimate:.4f} ± {error:.4f} (6 x {shots} shots)")
    return circuit


def slots(options):
    gates = Slot([(CXGate(), pair) for pair in itertools.permutations(range(4), 2)])
    problem = Problem(
        Noise.bit_flip(1 / 1200, num_qubits=4), slots=[gates, gates, Slot([(Measure(), (3,))])]
    )
    policy = trained("slots", problem, options)
    check(policy.to_circuit("ibm"))
    print(
        validate(policy, style="ibm", shots=4 * options.shots, seed=options.seed, baselines=False)
    )


def kingston(options):
    from qiskit_ibm_runtime.fake_provider import FakeKingston

    backend = FakeKingston()
    for qubits, goal in (([127, 137], 0.96), ([137, 127], 0.95)):
        problem = Problem.from_backend(backend, qubits, duration=20e-6)
        policy = trained(f"kingston-{qubits[0]}", problem, options)
        print(f"O_Q = {policy.evaluate().overlap:.4f}, against a goal of {goal}")
        on_device(policy, backend, options)


def boston(options):
    from qiskit_ibm_runtime import SamplerV2
    from qiskit_ibm_runtime.fake_provider import FakeBoston

    backend = FakeBoston()
    problem = Problem.from_backend(backend, qubits=options.line, duration=20e-6)
    circuit = on_device(trained("boston", problem, options), backend, options)
    sampler = SamplerV2(backend, options={"simulator": {"seed_simulator": options.seed + 1}})
    (result,) = sampler.run([with_preparation(circuit, options.line[0])], shots=1000).result()
    print("SamplerV2 in local mode, from |1>:", result.data.result.get_counts())


def biased_device(bias, **options):
    """A junction of a heavy-hex lattice, with a Heron's timings and errors and T2 = T1 / bias."""
    target = make_target(4, t1=1e-3, t2=1e-3 / bias, links=[(0, 1), (1, 2), (1, 3)])
    return target, Problem.from_backend(target, [0, 1, 2, 3], 100e-6, measured=[1], **options)


def biased(options):
    target, problem = biased_device(options.bias)
    policy = trained(f"bias-{options.bias:g}", problem, options)
    on_device(policy, TargetBackend(target), options)
    print(f"the native circuit, followed exactly: O_Q = {native_overlap(policy, target):.4f}")


def line(options):
    """The biased device as a line of five qubits, whose two ancillas can be measured at once."""
    target = make_target(5, t1=1e-3, t2=1e-3 / options.bias)
    problem = Problem.from_backend(target, range(5), 100e-6)
    policy = trained(f"line-{options.bias:g}", problem, options)
    for name, strategy in (("result", policy), ("baseline", baselines.repetition(problem))):
        actions = (problem.actions[action] for action in set(strategy.controller.actions))
        print(f"the {name} measures", [a.measured_qubits for a in actions if a.measured_qubits])
    on_device(policy, TargetBackend(target), options)
    print(f"the native circuit, followed exactly: O_Q = {native_overlap(policy, target):.4f}")


def echo(options):
    """What the echoes are worth to a waiting qubit, with and without slow noise."""
    from qiskit_ibm_runtime.fake_provider import FakeKingston

    backend = FakeKingston()
    print("\n== FakeKingston 127, waiting for 20 µs\nT2*, O_Q without echoes, O_Q with them")
    for t2_star in (None, 100e-6, 30e-6):
        problems = (
            Problem.from_backend(backend, [127, 137], 20e-6, t2_star=t2_star, echo=pulses)
            for pulses in (False, True)
        )
        print(t2_star, *(f"{baselines.idle(p).evaluate().overlap:.4f}" for p in problems))


def latency(options):
    """What slower feedback costs the repetition code on the biased device."""
    print("\n== options, rounds, O_Q of the repetition code")
    for timing in (
        {"conditional_time": 0.0},
        {},
        {"conditional_time": 200e-9},
        {"feed_forward": 700e-9},
        {"feed_forward": 2e-6},
    ):
        problem = biased_device(options.bias, **timing)[1]
        overlap = baselines.repetition(problem).evaluate().overlap
        print(timing or "default", problem.steps // len(problem.slots), f"{overlap:.5f}")


def scan(options):
    """Score the controller of ``biased`` at other biases, with no more training."""
    controller = trained(
        f"bias-{options.bias:g}", biased_device(options.bias)[1], options
    ).controller
    print("T1 / T2, O_Q of the code, O_Q of a single qubit, lifetime gain")
    for bias in options.biases:
        problem = biased_device(bias)[1]
        score = Policy(problem, controller).evaluate()
        bare = idle_overlap(problem, 0, problem.steps)
        print(f"{bias:6g} {score.overlap:8.4f} {bare:8.4f} {score.lifetime_gain:7.3f}")


PARTS = {
    part.__name__: part for part in (slots, kingston, boston, biased, line, scan, echo, latency)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--shots", type=int, default=500)
    parser.add_argument("--save", type=Path)
    parser.add_argument("--line", type=int, nargs=4, default=[11, 12, 13, 14])
    parser.add_argument("--bias", type=float, default=15)
    parser.add_argument("--biases", type=float, nargs="+", default=[3, 4, 5, 6, 8, 30])
    arguments = parser.parse_args()
    for name in arguments.parts:
        PARTS[name](arguments)
