"""How far ``Noise.twirled`` is from the true noise: each program, scored exactly on both."""

import qutip

from qiskit_rlqec import Noise, Problem, baselines, scenarios
from qiskit_rlqec.control.scoring.exact import score


def relaxing(count, t2):
    actions = scenarios.circuit_noise(count, gate_error=1e-4).actions[1:]
    noise = Noise.thermal_relaxation(1e5, t2, num_qubits=count)
    return Problem(noise, actions, steps=20_000, readout_error=1e-4)


def with_twirl(problem, **options):
    noise, readout = problem.noise.twirled(**options), problem.readout_error
    return problem, Problem(noise, problem.actions[1:], steps=problem.steps, readout_error=readout)


def rows():
    true, twirl = with_twirl(relaxing(5, 1e5))
    yield "T1 = T2, bare", true, twirl, baselines.idle(twirl)
    yield "T1 = T2, five-qubit code", true, twirl, baselines.five_qubit(twirl)
    true, twirl = with_twirl(relaxing(5, 2e5))
    yield "T2 = 2 T1, five-qubit code", true, twirl, baselines.five_qubit(twirl)
    true, twirl = with_twirl(scenarios.decay())
    yield "decay(), Leung's code", true, twirl, baselines.leung(true)
    zz = Noise(H=1e-3 * (qutip.sigmaz() & qutip.sigmax())) + Noise.bit_flip([1e-4] * 2)
    true, twirl = with_twirl(Problem(zz), dt=1)
    yield "a coupling of 1e-3 ZX, bare", true, twirl, baselines.idle(true)


def main():
    print(f"{'':28} {'1 - R_Q, true':>14} {'twirled':>9} {'1 - O_Q, true':>14} {'twirled':>9}")
    for name, true, twirl, policy in rows():
        a, b = (score(problem, policy.program()) for problem in (true, twirl))
        print(
            f"{name:28} {1 - a.recoverable_information:14.5f} {1 - b.recoverable_information:9.5f} "
            f"{1 - a.overlap:14.5f} {1 - b.overlap:9.5f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
