"""Single-qubit maps on the Bloch sphere, written as (3, 4) arrays [offset | matrix]."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def worst_fidelity(bloch: np.ndarray) -> float:
    """O_Q: the least of (1 + n·(M n + t)) / 2 over unit vectors n."""
    values, axes = np.linalg.eigh((bloch[:, 1:] + bloch[:, 1:].T) / 2)
    pull = (axes.T @ bloch[:, 0] / 2) ** 2
    reach = np.sqrt(pull.sum())
    if reach < 1e-15:
        return float(1 + values[0]) / 2

    # A quadratic on the sphere has no duality gap. The dual is concave in the multiplier, which
    # lies at most |t| / 2 below the least eigenvalue; its logarithm resolves the degenerate case.
    def negative_dual(log_gap: float) -> float:
        gap = reach * np.exp(log_gap)
        return gap + np.sum(pull / (values - values[0] + gap))

    best = minimize_scalar(negative_dual, bounds=(-40, 1), options={"xatol": 1e-10})
    return float(1 + values[0] - best.fun) / 2


def best_rotations(bloch: np.ndarray) -> np.ndarray:
    """(batch, 3, 3) the rotations after which each map has the highest average fidelity."""
    matrices = bloch[:, :, 1:]
    scale = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    # The nudge picks the identity wherever it is as good as any other rotation.
    left, _, right = np.linalg.svd(matrices / np.where(scale > 0, scale, 1) + 1e-13 * np.eye(3))
    left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
    rotations = (left @ right).transpose(0, 2, 1)
    whole = np.round(rotations)
    is_clifford = np.abs(rotations - whole).max(axis=(1, 2), keepdims=True) < 1e-9
    return np.where(is_clifford, whole, rotations)


def to_unitaries(rotations: np.ndarray) -> np.ndarray:
    """(batch, 2, 2) gates that turn the Bloch vector by ``rotations``."""
    quaternions = Rotation.from_matrix(rotations).as_quat(canonical=True)
    spin = np.einsum("bi,ijk->bjk", quaternions[:, :3], _PAULIS)
    return quaternions[:, 3, None, None] * np.eye(2) - 1j * spin


def to_rotations(unitaries: np.ndarray) -> np.ndarray:
    """(batch, 3, 3) what ``unitaries`` do to the Bloch vector."""
    return np.einsum("iab,nbc,jcd,nad->nij", _PAULIS, unitaries, _PAULIS, unitaries.conj()).real / 2
