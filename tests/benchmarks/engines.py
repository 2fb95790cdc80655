"""Steps a second of both engines, R_Q included, beside a plain QuTiP loop; and their growth.

    python tests/benchmarks/engines.py [--growth]

Every contender takes the same random actions, none of which destroys the state, on bit flips.
"""

import argparse
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import qutip
from threadpoolctl import threadpool_limits

from qiskit_rlqec import scenarios
from qiskit_rlqec.simulation.clifford.engine import CliffordEngine
from qiskit_rlqec.simulation.dense.engine import DenseEngine

STEPS, REPEATS = 200, 5


def harmless_actions(problem, walkers, steps=STEPS):
    """(steps, walkers) actions, drawn uniformly from those that leave R_Q above zero."""
    engine, rng = CliffordEngine(problem), np.random.default_rng(0)
    maps, script = engine.start(walkers), []
    while len(script) < steps:
        actions = rng.integers(len(problem.actions), size=walkers)
        while (lost := engine.is_lost(engine.transitions(maps.sectors, actions).sectors)).any():
            actions[lost] = rng.integers(len(problem.actions), size=lost.sum())
        maps, _ = engine.step(maps, actions, rng.random(walkers))
        script.append(actions)
    return np.array(script)


def run_engine(engine, script, draws):
    maps = engine.start(script.shape[1])
    for actions, draw in zip(script, draws, strict=True):
        maps, _ = engine.step(maps, actions, draw)
        information = engine.recoverable_information(maps)
    return information


def qutip_loop(problem):
    """One trajectory as a QuTiP user would write it, with the propagator computed once."""
    dims = [2] * problem.num_qubits
    propagator = qutip.liouvillian(problem.noise.H, problem.noise.c_ops).expm()
    local = {
        "CX": [qutip.gates.cnot()],
        "X": [qutip.sigmax()],
        "measure": [qutip.fock_dm(2, 0), qutip.fock_dm(2, 1)],
    }
    branches = [[qutip.qeye(dims)]] + [
        [qutip.expand_operator(k, dims=dims, targets=a.qubits) for k in local[a.label.split()[0]]]
        for a in problem.actions[1:]
    ]
    paulis = [qutip.qeye(2), qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]

    def run(actions, draws):
        states = [qutip.tensor(p / 2, *[qutip.fock_dm(2, 0)] * (len(dims) - 1)) for p in paulis]
        for action, draw in zip(actions, draws, strict=True):
            options = branches[action]
            kraus = options[int(len(options) > 1 and draw >= qutip.expect(options[0], states[0]))]
            states = [propagator(kraus * rho * kraus.dag()) for rho in states]
            trace = states[0].tr()
            states = [rho / trace for rho in states]
            information = min(np.abs(np.linalg.eigvalsh(rho.full())).sum() for rho in states[1:])
        return information

    return run


def rate(job, steps, threads=1):
    """The median and the range, over repeats, of the steps done in a second of wall time."""
    job()
    rates = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(REPEATS):
            began = time.perf_counter()
            for future in [pool.submit(job) for _ in range(threads)]:
                future.result()
            rates.append(threads * steps / (time.perf_counter() - began))
    return np.median(rates), min(rates), max(rates)


def compare():
    problem = scenarios.bit_flip()
    script = harmless_actions(problem, 2048)
    draws, loop = np.random.default_rng(1).random(script.shape), qutip_loop(problem)
    expected = [loop(script[:, k], draws[:, k]) for k in range(4)]
    plain, *spread = rate(lambda: [loop(script[:, k], draws[:, k]) for k in range(4)], 4 * STEPS)
    print("| simulator | threads | steps a second (range) | times the QuTiP loop |")
    print("|---|---|---|---|")
    print(f"| plain QuTiP loop | 1 | {plain:,.0f} ({spread[0]:,.0f} to {spread[1]:,.0f}) | 1 |")
    for name, kind, walkers in [("dense", DenseEngine, 64), ("Clifford", CliffordEngine, 2048)]:
        work = kind(problem), script[:, :walkers], np.ascontiguousarray(draws[:, :walkers])
        np.testing.assert_allclose(run_engine(*work)[:4], expected, atol=1e-9)
        for threads in (1, 2):
            speed, low, high = rate(lambda w=work: run_engine(*w), work[1].size, threads)
            print(
                f"| {name} engine | {threads} | {speed:,.0f} ({low:,.0f} to {high:,.0f}) "
                f"| {speed / plain:,.0f} |"
            )


def growth():
    print("| engine | qubits | µs a step | kB a map | MB to set up |\n|---|---|---|---|---|")
    for name, kind, most, walkers in [
        ("Clifford", CliffordEngine, 8, 512),
        ("dense", DenseEngine, 6, 16),
    ]:
        for count in range(2, most + 1):
            problem = scenarios.bit_flip(num_qubits=count)
            tracemalloc.start()
            engine = kind(problem)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            script = harmless_actions(problem, walkers, 40)
            work = engine, script, np.random.default_rng(1).random(script.shape)
            speed = rate(lambda w=work: run_engine(*w), script.size)[0]
            size = engine.start().vectors.nbytes
            print(f"| {name} | {count} | {1e6 / speed:.3g} | {size / 1e3:.3g} | {peak / 1e6:.2g} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--growth", action="store_true", help="time and memory for each qubit")
    with threadpool_limits(1):
        growth() if parser.parse_args().growth else compare()
