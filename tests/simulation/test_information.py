"""R_Q and O_Q against brute force on the Bloch sphere."""

import numpy as np
import pytest
from qiskit.quantum_info import PTM, random_quantum_channel, random_unitary
from random_problems import dense_problem
from scipy.optimize import minimize

from qiskit_rlqec.simulation import bloch
from qiskit_rlqec.simulation.dense.engine import DenseEngine


def least_on_sphere(function):
    """Try 6,000 directions, then polish the best few with SciPy."""
    points = np.random.default_rng(0).normal(size=(6000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)

    def one(n):
        return function(n[None] / np.linalg.norm(n))[0]

    options = {"xatol": 1e-9, "fatol": 1e-13}
    starts = points[function(points).argsort()[:4]]
    return min(minimize(one, n, method="Nelder-Mead", options=options).fun for n in starts)


@pytest.mark.parametrize("seed", range(4))
def test_recoverable_information_is_the_least_over_the_whole_sphere(seed):
    engine, rng = DenseEngine(dense_problem(seed)), np.random.default_rng(seed)
    maps = engine.start(4)
    for _ in range(4):
        maps, _ = engine.step(maps, rng.integers(7, size=4), rng.random(4))
    off_axis = 0
    found = engine.recoverable_information(maps)
    for value, matrices in zip(found, engine.matrices(maps), strict=True):

        def norms(points, deltas=matrices[1:]):
            return np.abs(np.linalg.eigvalsh(np.tensordot(points, deltas, 1))).sum(axis=-1)

        least = least_on_sphere(norms)
        assert least - 1e-6 < value < least + 1e-10
        off_axis += norms(np.eye(3)).min() > least + 1e-3
    assert off_axis > 0


@pytest.mark.parametrize("seed", range(6))
def test_overlap_includes_the_non_unital_part(seed):
    affine = PTM(random_quantum_channel(2, rank=2, seed=seed)).data.real[1:]
    least = least_on_sphere(lambda n: (1 + (n * (n @ affine[:, 1:].T + affine[:, 0])).sum(1)) / 2)
    assert bloch.worst_fidelity(affine) == pytest.approx(least, abs=1e-9)


@pytest.mark.parametrize(("decay", "coherence"), [(0.3, 0.7**0.5), (0.01, 0.2), (1e-9, 0.5)])
def test_overlap_of_thermal_relaxation(decay, coherence):
    affine = np.array([[0, coherence, 0, 0], [0, 0, coherence, 0], [decay, 0, 0, 1 - decay]])

    def fidelity(z):
        return (1 + coherence * (1 - z[0] ** 2) + (1 - decay) * z[0] ** 2 + decay * z[0]) / 2

    least = minimize(fidelity, [-0.5], bounds=[(-1, 1)], tol=1e-14).fun
    assert bloch.worst_fidelity(affine) == pytest.approx(least, abs=1e-10)


def test_best_rotation_undoes_a_gate():
    unitary = random_unitary(2, seed=1)
    affine = PTM(unitary).data.real[None, 1:]
    np.testing.assert_allclose(bloch.to_rotations(unitary.data[None]), affine[:, :, 1:], atol=1e-12)
    undo = bloch.to_unitaries(bloch.best_rotations(0.3 * affine))[0]
    assert abs(np.trace(undo @ unitary.data)) == pytest.approx(2)
