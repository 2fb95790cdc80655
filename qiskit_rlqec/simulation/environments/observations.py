"""What the paper's two networks see: the compressed map, or only the last event."""

from __future__ import annotations

import math

import numpy as np

from ...problem import levels
from ...problem.problem import Problem
from ..compilation import kernel
from ..engine import Engine, Maps

COMPONENTS = 6
# In place of the last action, before the first step.
NO_ACTION = -1
# Eigenvalues closer than this are tied.
_TIE = 1e-10
# Far above rounding errors, and far below any eigenvalue that shows in the input.
_NUDGE = 1e-8
_CACHE_BYTES = 2**27


def eigenstates(engine: Engine, maps: Maps, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvalues and eigenvectors of ρ_0 and of each ρ_0 + δρ_j.

    The shapes are (batch, 4, count) and (batch, 4, count, 2^n). A fixed diagonal matrix, far too
    small to matter otherwise, picks the basis and the order wherever eigenvalues are tied. With
    more than two levels the vectors have the problem's dims, in QuTiP's order.
    """
    states = _density_matrices(engine, maps)
    size = states.shape[-1]
    nudge = _NUDGE * np.diag(1 - np.sqrt(np.arange(size) / size))
    vectors = np.linalg.eigh(states + nudge)[1][..., : -count - 1 : -1]
    values = (vectors.conj() * (states @ vectors)).sum(axis=-2).real
    return np.maximum(values, 0), _fix_phases(vectors.swapaxes(-1, -2))


def _density_matrices(engine: Engine, maps: Maps) -> np.ndarray:
    states = engine.matrices(maps)
    if engine.problem.has_levels:
        kept = levels.basis_states(engine.problem.dims)
        states = states[..., kept[:, None], kept]
    states[:, 1:] += states[:, :1]
    return states


def _fix_phases(vectors: np.ndarray) -> np.ndarray:
    """Make the first of the largest amplitudes real and positive."""
    sizes = np.abs(vectors)
    first = (sizes > 0.999 * sizes.max(axis=-1, keepdims=True)).argmax(axis=-1)[..., None]
    pivots = np.take_along_axis(vectors, first, axis=-1)
    return vectors * (pivots.conj() / np.abs(pivots))


class StateObserver:
    """The input of the state-aware network.

    In order: the real and imaginary parts of sqrt(p_k) |φ_k> for the leading eigenstates of four
    density matrices; for each measuring action, whether it would reveal the logical state; the
    last action; the slot, if there are several; and the countdown. The last three are one-hot.

    Args:
        resolution: Round each sqrt(p_k) to a multiple of this, so that close maps look the same.
    """

    def __init__(
        self,
        engine: Engine,
        *,
        components: int = COMPONENTS,
        countdown: int = 0,
        resolution: float = 0.0,
    ) -> None:
        problem, dimension = engine.problem, math.prod(engine.problem.dims)
        self.engine, self.countdown, self._resolution = engine, countdown, resolution
        self.components = min(components, dimension)
        measuring = np.flatnonzero(engine.outcome_counts > 1)
        self._flags = 8 * self.components * dimension
        self._last = self._flags + len(measuring)
        self._slots = self._last + len(problem.actions)
        self.width = self._slots + _slot_inputs(problem) + countdown
        self._sectors = None if engine.is_universal else _Sectors(engine, measuring)
        if self._sectors is None:
            self._bias_forms, self._owners = _bias_forms(engine, measuring)

    def __call__(self, maps: Maps, last: np.ndarray, remaining: np.ndarray | int) -> np.ndarray:
        """(batch, width) float32, for normalised maps with ``remaining`` steps to go."""
        out = np.zeros((len(maps), self.width), dtype=np.float32)
        if self._sectors is not None:
            rows = self._sectors.find(maps.sectors)
            vectors, bases = np.ascontiguousarray(maps.vectors), self._sectors.bases
            _leading_states(vectors, bases, rows, self.components, self._resolution, out)
            out[:, self._flags : self._last] = self._sectors.flags[rows]
        elif len(maps):
            values, states = eigenstates(self.engine, maps, self.components)
            scaled = np.ascontiguousarray(np.sqrt(values)[..., None] * states).view(float)
            # The nudge leaves errors of about 1e-6, which would keep equal maps from merging.
            grid = self._resolution or 2.0**-16
            out[:, : self._flags] = np.round(scaled.reshape(len(maps), -1) / grid) * grid + 0.0
            biases = np.abs(self._bias_forms @ maps.vectors[:, :, 1:]).max(axis=2, initial=0)
            out[:, self._flags : self._last] = (biases > 1e-9) @ self._owners
        acted = np.flatnonzero(last != NO_ACTION)
        out[acted, self._last + last[acted]] = 1
        if len(self.engine.problem.slots) > 1:
            out[np.arange(len(maps)), self._slots + maps.slots] = 1
        _mark_countdown(out, self.countdown, remaining)
        return out


class EventObserver:
    """The input of the student: one-hot, the start or the last action with its outcome.

    The slot and the countdown follow, as for the state-aware network: a clock tells them.
    """

    def __init__(self, problem: Problem, *, countdown: int = 0) -> None:
        counts = np.array([action.num_outcomes for action in problem.actions])
        self.countdown, self._first = countdown, 1 + np.cumsum(counts) - counts
        self._events, self._period = 1 + int(counts.sum()), _slot_inputs(problem)
        self.width = self._events + self._period + countdown

    def __call__(
        self,
        last: np.ndarray,
        outcomes: np.ndarray,
        step: np.ndarray | int,
        remaining: np.ndarray | int,
    ) -> np.ndarray:
        """(batch, width) float32, before step number ``step``."""
        out, rows = np.zeros((len(last), self.width), dtype=np.float32), np.arange(len(last))
        out[rows, np.where(last == NO_ACTION, 0, self._first[last] + outcomes)] = 1
        if self._period:
            out[rows, self._events + step % self._period] = 1
        _mark_countdown(out, self.countdown, remaining)
        return out


def _slot_inputs(problem: Problem) -> int:
    return len(problem.slots) if len(problem.slots) > 1 else 0


def _mark_countdown(out: np.ndarray, countdown: int, remaining: np.ndarray | int) -> None:
    if countdown:
        out[:, -countdown:] = np.reshape(remaining, (-1, 1)) == np.arange(countdown, 0, -1)


def _bias_forms(engine: Engine, measuring: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the dense engine: the form that gives each outcome's trace, and whose outcome it is."""
    owners, outcomes = np.nonzero(np.arange(16) < engine.outcome_counts[measuring, None])
    trace = engine.trace_forms(engine.start().sectors)
    steps = engine.transitions(np.zeros((len(owners), 1)), measuring[owners], outcomes)
    forms = steps.apply(trace, np.zeros(len(owners)), adjoint=True)[:, :, 0]
    return forms, owners[:, None] == np.arange(len(measuring))


class _Sectors:
    """On the Clifford engine, eigenvectors and flags depend only on the sector: keep them.

    Attributes:
        bases: (sectors, 3, 2^n, 2 * 2^n) for each axis, the stabiliser state of each syndrome and
            sign, as real and imaginary parts.
        flags: (sectors, measuring actions).
    """

    def __init__(self, engine: Engine, measuring: np.ndarray) -> None:
        self._engine, self._measuring = engine, measuring
        self._rows: dict[bytes, int] = {}
        self.bases = np.zeros((0, 3, 2 * engine.size, 4 * engine.size), dtype=np.float32)
        self.flags = np.zeros((0, len(measuring)), dtype=np.float32)

    def find(self, sectors: np.ndarray) -> np.ndarray:
        """The row of each sector, valid until the next call."""
        if self.bases[: len(self._rows)].nbytes > _CACHE_BYTES:
            self._rows.clear()
        keys = np.ascontiguousarray(sectors).view(f"V{8 * sectors.shape[1]}")[:, 0].tolist()
        rows = list(map(self._rows.get, keys))
        if None in rows:
            for key, sector in zip(keys, sectors, strict=True):
                if key not in self._rows:
                    self._add(key, sector[None])
            rows = list(map(self._rows.get, keys))
        return np.array(rows, dtype=np.int64)

    def _add(self, key: bytes, sector: np.ndarray) -> None:
        engine, row = self._engine, len(self._rows)
        if row == len(self.bases):
            self.bases = np.resize(self.bases, (2 * row + 1, *self.bases.shape[1:]))
            self.flags = np.resize(self.flags, (2 * row + 1, len(self._measuring)))
        self.bases[row] = self.flags[row] = 0
        if not engine.is_lost(sector)[0]:
            # A map whose eigenvalues count upwards sorts its eigenvectors by syndrome and sign.
            counting = np.full((1, engine.size, 4), -1.0)
            counting[0, :, 0] = 4 * np.arange(engine.size)
            vectors = np.linalg.eigh(_density_matrices(engine, Maps(sector, counting))[0, 1:])[1]
            states = np.ascontiguousarray(_fix_phases(vectors.swapaxes(-1, -2)), dtype=complex)
            self.bases[row] = np.round(states.view(float), 6) + 0.0
            copies = np.repeat(sector, len(self._measuring), axis=0)
            self.flags[row] = engine.is_lost(engine.transitions(copies, self._measuring).sectors)
        self._rows[key] = row


@kernel()
def _leading_states(
    vectors: np.ndarray,
    bases: np.ndarray,
    rows: np.ndarray,
    count: int,
    resolution: float,
    out: np.ndarray,
) -> None:
    """The eigenvalues are (p(s) ± d_j(s)) / 2; of tied ones, the first in ``bases`` leads."""
    values, length = np.empty(bases.shape[2]), bases.shape[3]
    for b in range(len(vectors)):
        for operator in range(4):
            for s in range(vectors.shape[1]):
                difference = vectors[b, s, operator] if operator else 0.0
                values[2 * s] = (vectors[b, s, 0] + difference) / 2
                values[2 * s + 1] = (vectors[b, s, 0] - difference) / 2
            for k in range(count):
                best, largest = 0, 0.0
                for i in range(len(values)):
                    if values[i] > largest + _TIE:
                        best, largest = i, values[i]
                amplitude, values[best] = np.sqrt(largest), 0.0
                if resolution:
                    amplitude = np.rint(amplitude / resolution) * resolution
                if amplitude == 0:
                    break
                # ρ_0 takes the basis of the z axis.
                state = bases[rows[b], (operator + 2) % 3, best]
                place = out[b, (operator * count + k) * length :]
                for i in range(length):
                    place[i] = np.float32(amplitude) * state[i]
