"""The tuned score against the engines, finite differences and closed forms."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import qutip
import torch
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CRXGate, RYGate, UGate
from qiskit_aer.noise import depolarizing_error

from qiskit_rlqec import (
    Action,
    AnyUnitary,
    Noise,
    Policy,
    Problem,
    Slot,
    baselines,
    scenarios,
    train_policy,
)
from qiskit_rlqec.control.controller import Controller, Program, idle_controller
from qiskit_rlqec.control.scoring import exact
from qiskit_rlqec.control.subspace_codes import Cycle, keeping
from qiskit_rlqec.learning.tuning.descent import tune
from qiskit_rlqec.learning.tuning.score import TunableScore
from qiskit_rlqec.simulation import bloch
from qiskit_rlqec.simulation.dense.matrices import MatrixModel

A, B, C = map(Parameter, "abc")


def finished(generator):
    try:
        while True:
            next(generator)
    except StopIteration as end:
        return end.value


def random_program(seed):
    """Free angles before and after a measurement, with slots, slow noise, waits and corrections."""
    rng = np.random.default_rng(seed)
    reading = QuantumCircuit(2, 1)
    reading.rzz(0.1 * A, 0, 1)
    reading.h(1)
    reading.measure(1, 0)
    reading.ry(A - 2 * B, 1)
    actions = [
        Action(reading, (0, 1), error=depolarizing_error(0.01, 2)),
        (UGate(A, B, C), 1),
        (CRXGate(0.2 * A), (1, 0)),
        (AnyUnitary(), 1),
        (Measure(), 1),
    ]
    noise = Noise.thermal_relaxation([90, 40], [60, 30]) + Noise.telegraph([0.02, 0.3], 0.05)
    slots = [Slot(actions, duration=1), Slot(actions, duration=0.5)][: 1 + seed % 2]
    problem = Problem(noise, slots=slots, steps=17, readout_error=0.03, pulse_error=0.01)
    extra = [a.bound(rng.normal(size=len(a.parameters))) for a in problem.actions[1:4]]
    extra.append(problem.actions[4].bound(qutip.rand_unitary(2, seed=seed).full()))
    successors = [[1, 2], [3, -1], [4, -1], [5, -1], [0, 3], [0, -1]]
    paulis, angles = rng.integers(16, size=(6, 2)) & 0b1100, 0.1 * rng.normal(size=(6, 2))
    durations = rng.integers(1, 4, size=6)
    controller = Controller.build(
        [6, 7, 8, 9, 5, 0], successors, paulis, angles, durations, extra=extra
    )
    return problem, program_of(problem, controller)


def program_of(problem, controller):
    """No recovery but the best rotation in each state."""
    count = controller.num_expanded_states
    ending, nothing = idle_controller(problem, count), np.tile(np.eye(2), (count, 1, 1))
    program = Program(problem.steps, controller, 0, ending, np.arange(count), nothing)
    rotations = bloch.best_rotations(exact.final_channels(problem, program)[:, 0, 1:])
    return replace(program, rotations=bloch.to_unitaries(rotations))


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("objective", ["information", "overlap", "average_fidelity"])
def test_the_score_is_the_engines_and_its_gradient_matches_finite_differences(seed, objective):
    problem, program = random_program(seed)
    score, rng = TunableScore(problem, program, objective), np.random.default_rng(seed)
    name = "recoverable_information" if objective == "information" else objective
    value = score()
    assert value.item() == pytest.approx(getattr(exact.score(problem, program), name), abs=1e-5)
    gradients = torch.autograd.grad(value, score.variables)
    for variable, gradient in zip(score.variables, gradients, strict=True):
        direction, values = torch.from_numpy(rng.normal(size=variable.shape)), []
        for shift in (1e-5, -2e-5):
            variable.data += shift * direction
            moved = program_of(problem, score.controller())
            values.append(getattr(exact.score(problem, moved), name))
        variable.data.zero_()
        slope = (values[0] - values[1]) / 2e-5
        # A worst case is located by a finite search.
        tolerance = 1e-7 if objective == "average_fidelity" else 2e-4
        assert (gradient * direction).sum().item() == pytest.approx(slope, abs=tolerance)


def test_the_best_angle_of_a_probe_is_the_closed_form():
    """Read along y, a probe that has turned by ±φ tells the sign with (1 + sin φ) / 2."""
    reading = QuantumCircuit(1, 1)
    reading.rz(A, 0)
    reading.h(0)
    reading.measure(0, 0)
    noise = Noise.telegraph([0.3, 0.7], 0)
    problem = Problem(noise, [(RYGate(np.pi / 2), 1), (reading, 1)], steps=2)
    start = Controller.build(
        [1, 3, 0, 0], [[1, -1], [2, 3], [2, -1], [3, -1]], extra=[problem.actions[2].bound([0.9])]
    )
    tuned = finished(tune(problem, start, "information", 100, np.random.default_rng(0)))
    assert tuned.controller.extra[0].values == pytest.approx([np.pi / 2], abs=2e-3)
    assert 1 - tuned.loss == pytest.approx(
        np.hypot(np.cos(0.6), np.sin(0.6) * np.sin(0.7)), abs=1e-6
    )


def test_any_unitary_finds_the_subspace_that_no_noise_reaches():
    """One random state of a qutrit loses its phase against the other two."""
    basis = qutip.rand_unitary(3, seed=0)
    noise = Noise([0.2 * basis * qutip.fock_dm(3, 0) * basis.dag()])
    problem = Problem(noise, [(AnyUnitary(), 0)], steps=40)
    with pytest.warns(UserWarning, match="fills level 2"):
        policy = train_policy(problem, seed=0, progress=False)
        score = policy.evaluate()
    # Only the last step, after the state has come home, is exposed.
    one_step = baselines.idle(problem).evaluate(steps=1)
    assert score.average_fidelity == pytest.approx(one_step.average_fidelity, abs=2e-4)
    encoding = policy.stepper().action.unitary
    assert np.abs((basis.dag() * encoding).full()[0, :2]).max() < 0.02
    assert "gradient" in policy.found_by


def test_tuning_improves_the_binomial_code_and_its_file_needs_no_torch(tmp_path):
    problem, code = scenarios.cavity(levels=6, steps=90), np.zeros((6, 2))
    code[[0, 4], 0], code[2, 1] = 0.5**0.5, 1
    start = keeping(MatrixModel(problem), Cycle(2, 1, 30, 2), code)
    tuned = finished(tune(problem, start, "average_fidelity", 20, np.random.default_rng(0)))
    policy = Policy(problem, tuned.controller)
    fidelity = policy.evaluate().average_fidelity
    assert fidelity == pytest.approx(1 - tuned.loss, abs=1e-4)
    assert fidelity > Policy(problem, start).evaluate().average_fidelity + 2e-4
    policy.save(tmp_path / "cavity.rlqec")
    script = (
        "import sys; from qiskit_rlqec import Policy; policy = Policy.load(sys.argv[1]);"
        "policy.evaluate(steps=50); policy.to_circuit(); assert 'torch' not in sys.modules;"
        "print(policy.evaluate().average_fidelity)"
    )
    command = [sys.executable, "-c", script, tmp_path / "cavity.rlqec"]
    assert float(subprocess.check_output(command)) == pytest.approx(fidelity)
