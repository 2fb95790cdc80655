"""Long runs and error rates, against stepping and closed forms."""

import numpy as np
import pytest
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import CXGate

from qiskit_rlqec import Noise, Problem, Slot, scenarios
from qiskit_rlqec.control.compiling.checks import CheckCompiler
from qiskit_rlqec.control.compiling.gates import Gates
from qiskit_rlqec.control.controller import NO_EDGE, Controller, chain, idle_controller
from qiskit_rlqec.control.scoring.error_rate import error_rate
from qiskit_rlqec.control.scoring.transfer_map import possible_states, unfold
from qiskit_rlqec.problem import paulis
from qiskit_rlqec.simulation.clifford.engine import CliffordEngine
from qiskit_rlqec.simulation.dense.engine import DenseEngine
from qiskit_rlqec.simulation.engine import Maps


def random_protocol(seed):
    """Checks of a three-qubit code and waits, joined and corrected at random."""
    rng = np.random.default_rng(seed)
    base = scenarios.circuit_noise(5, gate_error=2e-3, idle_error=1e-4)
    readout = rng.uniform(0, 0.02, (5, 2))
    problem = Problem(base.noise, base.actions[1:], readout_error=readout, pulse_error=1e-3)
    compiler, index = CheckCompiler(Gates(problem)), [a.label for a in problem.actions].index
    circuits = [[index("CX 0→1"), index("CX 0→2"), index("H 1"), index("S 1")]]
    for letters in ("ZYI", "IYZ", "ZIZ") * 2:
        string = paulis.pack(zip(letters, range(3), strict=True))
        check = compiler.check(string, 3, rng.choice([None, 4]))
        resets = [compiler.resets[3]] * int(rng.random() < 0.8)
        circuits.append([0] * rng.choice([0, 3, 70]) + resets + list(check.circuit))
    starts = np.cumsum([0, *map(len, circuits)])
    actions = np.concatenate(circuits)
    successors = np.repeat(np.arange(1, len(actions) + 1)[:, None], 2, axis=1)
    successors[starts[1:] - 1] = rng.choice(starts[1:-1], (len(circuits), 2))
    successors[[problem.actions[a].num_outcomes == 1 for a in actions], 1] = NO_EDGE
    fixes = rng.integers(4**5, size=successors.shape) * (rng.random(successors.shape) < 0.03)
    return problem, Controller.build(actions, successors, fixes)


@pytest.mark.parametrize("seed", range(4))
def test_a_long_run_equals_stepping(seed):
    problem, controller = random_protocol(seed)
    transfer = unfold(CliffordEngine(problem), controller)[0]
    history, run = list(transfer.history(1200)), transfer.long_run()
    for steps in (1200, 1150, 0, 7, 800):
        np.testing.assert_allclose(run.vectors(steps), history[steps], atol=1e-13)
        reached = np.flatnonzero(history[steps].any(axis=(1, 2)))
        assert possible_states(transfer.controller, steps).tolist() == reached.tolist()
    edges = [
        transfer.step.apply(total, transfer.sources)[:, :, 0].sum(axis=1)
        for total in (run.occupation(1200), sum(history))
    ]
    np.testing.assert_allclose(*edges, atol=1e-10)


def test_qubits_that_only_wait_are_left_out_and_put_back():
    pairs = [(1, 3), (3, 4), (1, 4)]
    actions = [(CXGate(), pair) for pair in pairs] + [(Measure(), 4)]
    noise = Noise.depolarizing([1e-3, 2e-3, 3e-3, 4e-3, 5e-3, 6e-3])
    problem = Problem(noise, slots=[Slot(actions), Slot(actions, duration=3)], data_qubit=1)
    controller = Controller.build([1, 2, 3, 4], [[1, -1], [2, -1], [3, -1], [1, 1]])
    transfer = unfold(CliffordEngine(problem), controller)[0]
    expected = transfer.run(51, transfer.start())
    np.testing.assert_allclose(transfer.long_run().vectors(51), expected, atol=1e-14)
    assert transfer.long_run().whole.length == 4 * 2**2


def test_pulse_errors_agree_between_the_engines():
    problem, controller = random_protocol(5)
    totals = []
    for engine in (CliffordEngine(problem), DenseEngine(problem)):
        transfer = unfold(engine, controller)[0]
        maps = Maps(transfer.sectors, transfer.run(120))
        totals.append(engine.matrices(maps).sum(axis=0))
    np.testing.assert_allclose(*totals, atol=1e-12)


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        (Noise.depolarizing([1e-5]), 1e-5),
        (Noise.bit_flip([3e-3]), 3e-3),
        # x and y decay at half the rate of z.
        (Noise.amplitude_damping([2e-4]), 0.75 * (2 * 1e-4 + 2e-4) / 3),
    ],
)
def test_a_bare_qubit(noise, expected):
    problem = Problem(noise)
    assert error_rate(problem, idle_controller(problem)) == pytest.approx(expected, rel=1e-6)


def test_a_code_that_only_waits_is_no_better_than_its_lightest_logical_operator():
    problem = Problem(Noise.bit_flip([1e-6] * 3), [(CXGate(), (0, 1)), (CXGate(), (0, 2))])
    assert error_rate(problem, chain(problem, [1, 2])) == pytest.approx(1e-6, rel=1e-6)


@pytest.mark.parametrize("damping", [0, 1e-3])
def test_two_parities_with_perfect_ancillas_fail_on_two_flips(damping):
    """A cycle of 9 steps in which, by its slots, the noise acts only before the checks."""
    pairs = [(0, 1), (0, 2), (0, 3), (1, 3), (2, 3)]
    actions = [(CXGate(), pair) for pair in pairs] + [(Measure(), 3), (Reset(), 3)]
    noise = Noise.bit_flip([0.01] * 3 + [0]) + Noise.amplitude_damping([0, 0, 0, damping])
    slots = [Slot(actions, duration=1e-12)] * 8 + [Slot(duration=1)]
    problem = Problem(noise, slots=slots)
    rows = [(1, 1), (2, 2)] + [(0, k + 1) for k in range(2, 9)]
    rows += [(3, 10), (4, 11), (6, 12, 16), (7, 13), (4, 14), (5, 15), (6, 20, 20)]
    rows += [(7, 17), (4, 18), (5, 19), (6, 20, 20), (7, 21), (0, 9)]
    fixes = np.zeros((len(rows), 2), int)
    fixes[15, 1], fixes[19] = 1 << 4, (1, 1 << 2)
    successors = [[*row[1:], NO_EDGE][:2] for row in rows]
    controller = Controller.build([row[0] for row in rows], successors, fixes)
    p = (1 - np.exp(-0.02)) / 2
    expected = -np.log(1 - 2 * (3 * p**2 - 2 * p**3)) / 2 / 9
    assert problem.is_clifford == (not damping)
    assert error_rate(problem, controller) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("seed", [0, 2])
def test_the_rate_is_the_slope_of_a_long_run(seed):
    problem, controller = random_protocol(seed)
    controller.paulis[:] = 0
    transfer = unfold(CliffordEngine(problem), controller)[0]
    early, late = (
        transfer.engine.axis_norms(Maps(transfer.sectors, transfer.run(steps))).sum(axis=0)
        for steps in (15_000, 30_000)
    )
    slope = 0.75 * np.log(early / late).mean() / 15_000
    assert error_rate(problem, controller) == pytest.approx(slope, rel=0.02)
