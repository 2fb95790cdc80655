"""Single-qubit maps on the Bloch sphere, written as (3, 4) arrays [offset | matrix].

A map that may discard has one more row on top, for the chance that a run is kept. It is then a
Pauli transfer matrix, which the figures of merit take too.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.spatial.transform import Rotation

from ..problem.channels import PAULIS

_PAULIS = PAULIS[1:]
# A share of the runs below this is rounding.
_NEVER = 1e-14


def acceptance(channel: np.ndarray) -> float:
    """The least chance, over the inputs, that a (4, 4) channel keeps a run."""
    return float(np.clip(channel[0, 0] - np.linalg.norm(channel[0, 1:]), 0, 1))


def average_fidelity(channel: np.ndarray) -> float:
    """The mean fidelity of the kept runs, for uniformly random inputs; NaN if none is kept."""
    kept = channel[0, 0] if len(channel) == 4 else 1.0
    return float(1 + np.trace(channel[-3:, 1:]) / 3 / kept) / 2 if kept > _NEVER else math.nan


def worst_fidelity(channel: np.ndarray) -> float:
    """O_Q: the least of (1 + n·(M n + t) / p(n)) / 2 over unit vectors n; NaN if no run is kept.

    Here p(n) is the chance that a run is kept.
    """
    kept = channel[0] if len(channel) == 4 else np.eye(4)[0]
    if kept[0] <= _NEVER:
        return math.nan
    bloch, slope = channel[-3:] / kept[0], kept[1:] / kept[0]
    values, axes = np.linalg.eigh((bloch[:, 1:] + bloch[:, 1:].T) / 2)
    if np.abs(slope).max() < 1e-13:
        return (1 + _least_on_sphere(values, axes.T @ bloch[:, 0])) / 2

    # The least ratio is where this is zero (Dinkelbach). The small term keeps an input that is
    # never kept from counting.
    def excess(ratio: float) -> float:
        return _least_on_sphere(values, axes.T @ (bloch[:, 0] - ratio * slope)) - ratio + 1e-13

    if excess(-1) <= 0 or excess(1) >= 0:
        return float(excess(-1) > 0)
    return float(1 + brentq(excess, -1, 1, xtol=1e-14)) / 2


def _least_on_sphere(values: np.ndarray, linear: np.ndarray) -> float:
    """The least of Σ values n² + linear·n over unit vectors n; ``values`` rise."""
    pull = (linear / 2) ** 2
    reach = np.sqrt(pull.sum())
    if reach < 1e-15:
        return float(values[0])

    # A quadratic on the sphere has no duality gap. The dual is concave in the multiplier, which
    # lies at most |t| / 2 below the least eigenvalue; its logarithm resolves the degenerate case.
    def negative_dual(log_gap: float) -> float:
        gap = reach * np.exp(log_gap)
        return gap + np.sum(pull / (values - values[0] + gap))

    best = minimize_scalar(negative_dual, bounds=(-40, 1), options={"xatol": 1e-10})
    return float(values[0] - best.fun)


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
