"""The logical error in a step, far from both ends of a long run."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, eigs

from ...problem.problem import Problem
from ...simulation.engine import Engine
from ..controller import Controller
from .exact import on_exact_engine
from .recurrence import Recurrence
from .transfer_map import TransferMap, occupied, unfold

# Matrices up to these sizes are diagonalised whole, and squared.
_SMALL, _SQUARED = 100, 1100
# A run that has to be followed step by step ends when the rates agree this well with those of its
# first half, or when its steps times the numbers in its vectors pass the limit.
_AGREEMENT, _MOST_WORK = 5e-4, 4e9
# Norms below this are mostly rounding.
_FLOOR = 1e-10


class _Oscillates(Exception):
    """The slowest mode changes its sign as it goes, which a real rate does not describe."""


def error_rate(problem: Problem, controller: Controller) -> float:
    """3/4 of the mean, over the three axes, of the rate at which ln ‖δρ_j‖₁ falls in the end."""

    def job(engine: Engine) -> np.ndarray:
        transfer = unfold(engine, controller)[0]
        if not engine.is_universal:
            lasting = transfer.long_run().lasting
            with suppress(_Oscillates, ArpackError):
                axes = (lasting.restricted(lasting.variables % 4 == axis) for axis in (1, 2, 3))
                return np.array([_slowest_rate(axis) for axis in axes])
        return _rates_of_a_run(transfer.expanded)

    return 0.75 * float(
        np.maximum(on_exact_engine(problem.with_actions(controller.extra), job), 0).mean()
    )


def _slowest_rate(recurrence: Recurrence) -> float:
    """The least r for which x(t) = x(0) exp(-r t) solves some part that the start reaches."""
    count, weights = len(recurrence.variables), recurrence.weights
    rows, columns, delays = recurrence.rows, recurrence.columns, recurrence.delays
    if not count:
        return math.inf
    links = sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), (count, count))
    _, parts = connected_components(links, connection="strong")
    # An outcome that cannot occur shows as two terms that cancel, so follow the real amplitudes.
    matrix = sparse.csr_array((weights, (rows, columns)), (count, count))
    vector = (recurrence.variables < recurrence.length).astype(float)
    reached, quiet = vector > 0, 0
    while quiet < 50:
        vector = matrix @ vector
        new = (np.abs(vector) > 1e-13 * np.abs(vector).max()) & ~reached
        reached, quiet = reached | new, 0 if new.any() else quiet + 1

    inner = np.flatnonzero(
        (parts[rows] == parts[columns]) & (np.bincount(parts, reached) > 0)[parts[rows]]
    )
    owners = parts[rows[inner]]
    # A part with one term for each variable is a plain loop.
    is_loop = np.bincount(owners, minlength=parts.max() + 1) == np.bincount(parts)
    losses = np.bincount(owners, -np.log(np.abs(weights[inner]) + 1e-300), len(is_loop))
    periods = np.bincount(owners, delays[inner], len(is_loop))
    slowest = float((losses[is_loop] / periods[is_loop]).min(initial=math.inf))
    inner = inner[~is_loop[owners]]
    inner = inner[np.argsort(parts[rows[inner]], kind="stable")]
    groups = np.split(inner, np.flatnonzero(np.diff(parts[rows[inner]])) + 1) if len(inner) else []
    rates = []
    for terms in groups:
        local = np.unique([rows[terms], columns[terms]], return_inverse=True)[1].reshape(2, -1)
        rates.append(_rate(local, weights[terms], delays[terms]))
    rate, is_positive = min([(slowest, True), *rates])
    if not is_positive:
        raise _Oscillates
    return rate


def _rate(places: np.ndarray, weights: np.ndarray, delays: np.ndarray) -> tuple[float, bool]:
    """The r at which the matrix of weights exp(r delays) has a spectral radius of 1.

    Also whether 1 itself is then an eigenvalue. The logarithm of the radius is all but linear in r.
    """
    count = int(places.max()) + 1
    guess, is_positive = np.ones(count), True

    def growth(rate: float) -> float:
        nonlocal guess, is_positive
        scaled = weights * np.exp(np.minimum(rate * delays, 200))
        matrix = sparse.csr_array((scaled, tuple(places)), (count, count))
        if count <= _SMALL:
            values = np.linalg.eigvals(matrix.toarray())
            radius = np.abs(values).max()
            is_positive = np.abs(values - radius).min() < 1e-9
        else:
            values, vectors = eigs(matrix, 1, which="LR", v0=guess, ncv=40, tol=1e-13, maxiter=500)
            guess, radius = vectors[:, 0].real, abs(values[0])
            is_positive = abs(values[0] - radius) < 1e-9
            # A negative eigenvalue of greater size would outgrow the one that was found.
            probe = np.cos(np.arange(count))
            for _ in range(200):
                probe = matrix @ probe / radius
            is_positive &= np.abs(probe).max() < 1e3 * count
        return math.log(max(radius, 1e-300))

    last, before = 0.0, growth(0.0)
    rate = -before / delays.max()
    for _ in range(20):
        if abs(before) < 1e-14 or (now := growth(rate)) == before:
            break
        last, rate, before = rate, rate - now * (rate - last) / (now - before), now
        if abs(rate - last) < 1e-4 * abs(rate):
            break
    return rate, bool(is_positive)


def _rates_of_a_run(transfer: TransferMap) -> np.ndarray:
    """(3,) the slopes over the second half of a run, which is doubled until they settle."""
    settled = 2 * len(transfer.sectors)
    vectors, stride = transfer.start(), 1
    rates: np.ndarray = np.full(3, math.inf)
    jump: Callable[[np.ndarray, int], np.ndarray] | None = None
    before = np.ones(3)
    while True:
        norms = [before]
        for _ in range(32):
            vectors = jump(vectors, stride) if jump else transfer.run(stride, vectors)
            norms.append(transfer.engine.axis_norms(occupied(transfer, vectors)[1]).sum(axis=0))
        before, earlier, rates = norms[-1], rates, rates.copy()
        for axis, column in enumerate(np.transpose(norms)):
            if (usable := np.count_nonzero(column > _FLOOR)) > (1 if stride == 1 else 16):
                rates[axis] = -np.polyfit(np.arange(usable), np.log(column[:usable]), 1)[0] / stride
        if stride > 1 and 32 * stride > settled:
            agree = np.isclose(rates, earlier, rtol=_AGREEMENT, atol=1e-15)
            if (agree | (before < _FLOOR)).all():
                return rates
            jump = jump or _by_squaring(transfer, vectors)
        if stride > 2**40 or (jump is None and 128 * stride * vectors.size > _MOST_WORK):
            message = f"the error rate has not settled after {64 * stride} steps"
            warnings.warn(message, stacklevel=6)
            return rates
        stride *= 2


def _by_squaring(
    transfer: TransferMap, vectors: np.ndarray
) -> Callable[[np.ndarray, int], np.ndarray] | None:
    """A way to take 2^k steps at once, if the states that are still in use are few."""
    used = np.asarray(vectors.any(axis=(1, 2)))
    while not used[ahead := transfer.targets[used[transfer.sources]]].all():
        used[ahead] = True
    size = vectors.shape[1]
    if (count := int(used.sum()) * size) > _SQUARED:
        return None
    power, steps = np.empty((4, count, count)), 1
    for column, unit in enumerate(np.eye(count)):
        probe = np.zeros_like(vectors)
        probe[used] = unit.reshape(-1, size, 1)
        power[:, :, column] = transfer.forward(probe)[used].reshape(count, 4).T
    # On the dense engine one matrix serves all four operators.
    power = power[:1] if (power == power[0]).all() else power

    def jump(vectors: np.ndarray, stride: int) -> np.ndarray:
        nonlocal power, steps
        while steps < stride:
            power, steps = power @ power, 2 * steps
        moved = np.zeros_like(vectors)
        moved[used] = (power @ vectors[used].reshape(count, 4).T[..., None]).T.reshape(-1, size, 4)
        return moved

    return jump
