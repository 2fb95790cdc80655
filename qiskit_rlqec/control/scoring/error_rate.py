"""The logical error in a step, far from both ends of a long run."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, eigs

from ...problem import checks
from ...problem.problem import Problem
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.engine import Engine
from ..controller import Controller
from .decay import Decay, decays_of_a_run
from .exact import on_exact_engine
from .recurrence import Recurrence
from .transfer_map import TransferMap, unfold

# Matrices up to this size are diagonalised whole.
_SMALL = 100
# A rate that holds for less than this share of the state says little, and comes with a warning.
_LEAST_SHARE = 0.01
# On the Clifford engine that share is taken after at most this many steps.
_SHARE_STEPS = 2000


class _Oscillates(Exception):
    """The slowest mode changes its sign as it goes, which a real rate does not describe."""


def error_rate(problem: Problem, controller: Controller) -> float:
    """3/4 of the mean, over the three axes, of the rate at which ln ‖δρ_j‖₁ falls in the end.

    It is infinite if the controller destroys the state. Where a norm oscillates, the rate is that
    of its envelope.

    Raises:
        ValueError: Quasi-static noise makes the decay other than exponential.
    """

    def job(engine: Engine) -> list[Decay]:
        transfer = unfold(engine, controller)[0]
        if isinstance(engine, CliffordEngine):
            with suppress(_Oscillates, ArpackError):
                return _slowest_modes(transfer)
        return decays_of_a_run(transfer)

    decays = on_exact_engine(problem.with_actions(controller.extra), job)
    if any(variable.is_static for variable in problem.noise.hidden):
        if not all(decay.is_straight for decay in decays):
            raise ValueError(
                "this policy has no error rate: it does not undo the quasi-static noise, under "
                "which the state does not decay exponentially. Compare evaluate(steps=...) instead"
            )
    elif not all(decay.is_settled for decay in decays):
        checks.warn("the error rate has not settled in the longest run that could be followed")
    rate = 0.75 * float(np.mean([max(decay.rate, 0) for decay in decays]))
    share = min(decay.share for decay in decays)
    if math.isfinite(rate) and share < _LEAST_SHARE and not problem.noise.hidden:
        checks.warn(
            f"the error rate holds only for the share {share:.2g} of the state that survives the "
            "start; the rest is lost sooner, which evaluate() shows"
        )
    return rate


def _slowest_modes(transfer: TransferMap) -> list[Decay]:
    """The decay of each axis, from the recurrence among what feeds a loop."""
    lasting, steps = transfer.long_run().lasting, min(transfer.engine.problem.steps, _SHARE_STEPS)
    rates = [_slowest_rate(lasting.restricted(lasting.variables % 4 == axis)) for axis in (1, 2, 3)]
    norms = transfer.engine.axis_norms(transfer.at(steps)[1]).sum(axis=0)
    return [Decay.through(rate, steps, norm) for rate, norm in zip(rates, norms, strict=True)]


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
