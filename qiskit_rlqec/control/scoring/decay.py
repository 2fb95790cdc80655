"""The rates at which a long run decays, read from snapshots of it.

The run is sampled at even times, and doubled in length until little is left of an axis. In its
second half, ln ‖δρ_j‖₁ is either a straight line, or the snapshots are a sum of a few modes that
dynamic mode decomposition separates (Schmid, J. Fluid Mech. 656, 5 (2010)).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path

from ...simulation.engine import Maps
from .transfer_map import TransferMap

_SAMPLES = 64
# A run is long enough once a norm is below the first. One below the second is mostly rounding.
_DECAYED, _FLOOR = 1e-4, 1e-11
# How far a straight line may be missed, and two runs may differ, as a share of the fall.
_AGREEMENT = 5e-4
# A mode with less than this share of the norm is left to rounding.
_LEAST_MODE = 1e-3
# The step's matrix is squared up to this size, as far as this stride; other runs end at this work.
_SQUARED, _LONGEST_STRIDE, _MOST_WORK = 1100, 2**34, 1e9
# Nor is a run doubled once its snapshots hold this many numbers.
_MOST_NUMBERS = 2**24


class Decay(NamedTuple):
    """A norm that in the end is ``share`` exp(-``rate`` t), or has that envelope."""

    rate: float
    share: float
    is_straight: bool = True
    is_settled: bool = True

    @classmethod
    def through(cls, rate: float, time: int, norm: float) -> Decay:
        """The decay at ``rate`` that has ``norm`` at ``time``."""
        return cls(rate, 1.0 if rate * time > 600 else float(norm) * math.exp(rate * time))


def decays_of_a_run(transfer: TransferMap) -> list[Decay]:
    """The decay of each of the three axes."""
    found: dict[int, Decay] = {}
    finished: set[int] = set()
    # By then a run has left the states that it passes only once.
    transient = transfer.controller.num_expanded_states
    for stride, sectors, vectors, is_cheap in _doubled_runs(transfer):
        norms = np.array([_norms(transfer, sectors, snapshot) for snapshot in vectors])
        is_late = stride * _SAMPLES // 2 > transient
        for axis in {0, 1, 2} - finished:
            decay = _decay(transfer, sectors, vectors[..., axis + 1], norms[:, axis], stride)
            agrees = axis in found and math.isclose(
                decay.rate, found[axis].rate, rel_tol=_AGREEMENT, abs_tol=1e-15
            )
            last = norms[-_SAMPLES // 8 :, axis].max()
            is_over = last < _FLOOR or is_late and (last < _DECAYED or agrees and not is_cheap)
            found[axis] = decay._replace(is_settled=decay.is_settled and (is_over or agrees))
            finished |= {axis} if is_over else set()
        if len(finished) == 3:
            break
    if not is_late and len(finished) < 3:
        raise ValueError(
            "the error rate needs a longer run than can be followed with so many states on the "
            "dense engine; compare evaluate(steps=...), or use noise.twirled()"
        )
    return [found[axis] for axis in range(3)]


def _norms(transfer: TransferMap, sectors: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    held = vectors.any(axis=(1, 2))
    return np.asarray(transfer.engine.axis_norms(Maps(sectors[held], vectors[held])).sum(axis=0))


def _decay(
    transfer: TransferMap, sectors: np.ndarray, vectors: np.ndarray, norms: np.ndarray, stride: int
) -> Decay:
    """One axis, from its (samples, states, size) vectors and its norms, ``stride`` steps apart."""
    end = np.flatnonzero(norms > _FLOOR)[-1] + 1
    logs = np.log(np.maximum(norms[: end + 1], 1e-300))
    falls = -np.diff(logs)
    if end < len(norms) and (end < 3 or falls[-1] > 2 * falls[:-1].max() + 5):
        # It fell to nothing at once, which no rate describes.
        return Decay(math.inf, 0.0)
    times = np.arange(end // 2, end)
    slope, height = np.polyfit(times, logs[times], 1)
    line = Decay(-slope / stride, math.exp(min(height, 0)))
    miss = np.abs(logs[times] - slope * times - height).max()
    is_straight = bool(miss <= _AGREEMENT * abs(slope) * len(times) + 1e-15 * stride * _SAMPLES)
    modes = _modes(vectors[times].reshape(len(times), -1)) if miss > 1e-7 else None
    if modes is None:
        return line._replace(is_straight=is_straight, is_settled=is_straight)
    for factor, mode in sorted(modes, key=lambda pair: -abs(pair[0])):
        # Hidden values are summed before a norm, and some modes then cancel.
        parts = np.stack([mode.real, mode.real, mode.imag, mode.imag], axis=-1)
        size = _norms(transfer, sectors, parts.reshape(*vectors.shape[1:], 4))[:2].sum()
        if size > _LEAST_MODE * norms[times[:4]].max():
            rate = -math.log(abs(factor)) / stride
            return Decay.through(rate, times[0] * stride, size)._replace(is_straight=is_straight)
    return line._replace(is_straight=is_straight, is_settled=False)


def _modes(snapshots: np.ndarray) -> list[tuple[complex, np.ndarray]] | None:
    """Each mode's factor between snapshots, and its part of the first; None if they are many."""
    left, sizes, right = np.linalg.svd(snapshots[:-1], full_matrices=False)
    rank = np.count_nonzero(sizes > 1e-7 * sizes[0])
    if rank > len(snapshots) - 4:
        return None
    reduced = snapshots @ right[:rank].T
    factors, shapes = np.linalg.eig(reduced[1:].T @ left[:, :rank] / sizes[:rank])
    weights = np.linalg.lstsq(shapes, reduced[0], rcond=None)[0]
    return list(zip(factors, (shapes * weights).T @ right[:rank], strict=True))


def _doubled_runs(transfer: TransferMap) -> Iterator[tuple[int, np.ndarray, np.ndarray, bool]]:
    """Ever longer runs: the stride, sectors, (samples, states, size, 4) and if more come cheaply.

    A stride is a multiple of the controller's period, so that a cycle is seen at one point.
    """
    flat, stride = transfer.expanded, _period(transfer.expanded)
    if len(flat.sectors) * flat.engine.size <= _SQUARED:
        power = np.linalg.matrix_power(_matrix(flat), stride)
        while stride <= _LONGEST_STRIDE:
            columns = [flat.start().reshape(-1, 4).T[:, :, None]]
            for _ in range(_SAMPLES):
                columns.append(power @ columns[-1])
            vectors = np.moveaxis(np.array(columns)[..., 0], 1, 2)
            yield stride, flat.sectors, vectors.reshape(len(columns), -1, flat.engine.size, 4), True
            power, stride = power @ power, 2 * stride
        return
    while True:
        found = list(transfer.snapshots(range(0, stride * _SAMPLES + 1, stride)))
        used = np.unique(np.concatenate([states for states, _ in found]))
        vectors = np.zeros((len(found), len(used), flat.engine.size, 4))
        for snapshot, (states, maps) in zip(vectors, found, strict=True):
            snapshot[np.searchsorted(used, states)] = maps.vectors
        yield stride, flat.sectors[used], vectors, False
        stride, is_large = 2 * stride, vectors.size > _MOST_NUMBERS
        if is_large or stride > _LONGEST_STRIDE or transfer.work(stride * _SAMPLES) > _MOST_WORK:
            return


def _matrix(flat: TransferMap) -> np.ndarray:
    """(4 or 1, n, n) one step on all the states; one matrix may serve all four operators."""
    count = len(flat.sectors) * flat.engine.size
    matrix = np.empty((4, count, count))
    for column, unit in enumerate(np.eye(count)):
        probe = np.repeat(unit, 4).reshape(len(flat.sectors), -1, 4)
        matrix[:, :, column] = flat.forward(probe).reshape(count, 4).T
    return matrix[:1] if (matrix == matrix[0]).all() else matrix


def _period(flat: TransferMap) -> int:
    """The least number of steps that is a multiple of the period of every cycle of states."""
    count, edges = len(flat.sectors), (flat.sources, flat.targets)
    links = sparse.csr_array((np.ones(len(flat.sources)), edges), (count, count))
    parts = connected_components(links, connection="strong")[1]
    periods = []
    for part in np.unique(parts[flat.sources[parts[flat.sources] == parts[flat.targets]]]):
        depths = shortest_path(links, unweighted=True, indices=int((parts == part).argmax()))
        inner = (parts[flat.sources] == part) & (parts[flat.targets] == part)
        slips = depths[flat.sources[inner]] + 1 - depths[flat.targets[inner]]
        periods.append(int(np.gcd.reduce(slips.astype(np.int64))))
    period = math.lcm(*periods)
    return period if period <= count else max(periods)
