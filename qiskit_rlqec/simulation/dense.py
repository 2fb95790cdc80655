"""The dense engine: any noise and any gate, on all 4^n Pauli components of each operator."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from ..problem import paulis as pauli_strings
from ..problem.limits import MAX_DENSE_QUBITS
from ..problem.paulis import LOW_BITS
from ..problem.problem import Problem
from . import operators, trace_norms
from .engine import NO_STEP, Engine, Maps, Transitions
from .tableau import parity


class _Pool(NamedTuple):
    """Square sparse matrices, stacked by rows into one CSR matrix."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class DenseEngine(Engine):
    """Component P of a vector is tr(P ρ), and a sector is just the slot."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        count = problem.num_qubits
        if count > MAX_DENSE_QUBITS:
            raise ValueError(
                f"this needs the dense engine, whose limit is {MAX_DENSE_QUBITS} qubits; "
                f"the problem has {count}"
            )
        self.size = 4**count
        matrices = [
            operator
            for action in range(len(problem.actions))
            for operator in operators.outcome_operators(problem, action)
        ]
        self._first_outcome = np.cumsum(self.outcome_counts) - self.outcome_counts
        first_noise = len(matrices)
        bounds = [first_noise]
        for channels in problem._slot_noise:
            matrices += operators.noise_factors(channels, count)
            bounds.append(len(matrices))
        self._noise_bounds = np.array(bounds)
        self._noise = matrices[first_noise:]
        self._pools = _stack(matrices), _stack([matrix.T for matrix in matrices])
        table = operators.pauli_matrices(count)
        self._places = table.indices.reshape(self.size, -1).astype(np.uint32)
        self._entries = table.data.reshape(self.size, -1).astype(complex)
        self._grid = trace_norms.hemisphere_grid()
        self.turns = self._noise_commutes_with_rz()

    def start(self, count: int = 1) -> Maps:
        data = self.problem.data_qubit
        ancillas = [qubit for qubit in range(self.problem.num_qubits) if qubit != data]
        strings = np.arange(4 ** len(ancillas))
        diagonal = pauli_strings.spread(strings[(strings ^ strings >> 1) & LOW_BITS == 0], ancillas)
        vectors = np.zeros((count, self.size, 4))
        for operator in range(4):
            vectors[:, diagonal | operator << 2 * data, operator] = 1
        return Maps(np.zeros((count, 1), dtype=np.int64), vectors)

    def _transitions(
        self,
        sectors: np.ndarray,
        actions: np.ndarray,
        outcomes: np.ndarray,
        paulis: np.ndarray,
        angles: np.ndarray,
    ) -> Transitions:
        slots, steps = sectors[:, 0], actions != NO_STEP
        chains = np.column_stack(
            [
                np.where(steps, self._first_outcome[actions] + outcomes, NO_STEP),
                self._noise_bounds[slots],
                self._noise_bounds[slots + 1],
            ]
        )
        after = (sectors + steps[:, None]) % len(self.problem.slots)
        return _DenseTransitions(self, after, chains, paulis, angles)

    def probabilities(self, maps: Maps) -> np.ndarray:
        return maps.vectors[:, 0, 0]

    def axis_norms(self, maps: Maps, axes: Sequence[int] = (0, 1, 2)) -> np.ndarray:
        vectors, which = np.ascontiguousarray(maps.vectors), np.array(axes, dtype=np.int64)
        return trace_norms.axis_norms(vectors, which, self._places, self._entries)

    def recoverable_information(self, maps: Maps) -> np.ndarray:
        vectors = np.ascontiguousarray(maps.vectors)
        return trace_norms.least_norms(vectors, self._places, self._entries, self._grid)

    def norm_gradients(self, maps: Maps) -> np.ndarray:
        values, bases = np.linalg.eigh(self.matrices(maps)[:, 1:])
        floor = 1e-14 * np.abs(values).max(axis=-1, keepdims=True, initial=0)
        signs = np.sign(values) * (np.abs(values) > floor)
        observables = (bases * signs[..., None, :]) @ bases.conj().swapaxes(-1, -2)
        table = operators.pauli_matrices(self.problem.num_qubits)
        forms = (observables.conj().reshape(-1, self.size) @ table.T).real / values.shape[-1]
        gradients = np.zeros_like(maps.vectors)
        gradients[:, :, 1:] = forms.reshape(len(maps), 3, self.size).transpose(0, 2, 1)
        return gradients

    def frames(self, maps: Maps, rank: int = 0) -> tuple[np.ndarray, np.ndarray]:
        shift = 2 * self.problem.data_qubit if self.turns else -1
        angles, merits = _align(np.ascontiguousarray(maps.vectors), shift)
        # A string that does not commute with the noise changes the physics, and does not merely
        # relabel it. So the first choice is a symmetry, and only the second is any string.
        strings = self._symmetries if rank == 0 else self._strings
        return strings[(merits[:, strings] - 1e-9 * np.arange(len(strings))).argmax(axis=1)], angles

    def _pauli_basis(self, sectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.size)[None, :, None], np.ones((1, 1, 1))

    @cached_property
    def _strings(self) -> np.ndarray:
        """All Pauli strings, lightest first; then those with more Z, which is free on a device."""
        strings = np.arange(self.size)
        flips = np.bitwise_count((strings ^ strings >> 1) & LOW_BITS)
        return np.lexsort((flips, pauli_strings.weight(strings)))

    @cached_property
    def _symmetries(self) -> np.ndarray:
        """Those of ``_strings`` that commute with the noise."""
        strings = self._strings
        for factor in self._noise:
            for link in np.unique(np.bitwise_xor(*factor.nonzero())):
                strings = strings[pauli_strings.commutation_signs(strings, link) > 0]
        return strings

    def _noise_commutes_with_rz(self) -> bool:
        probe = np.cos(np.arange(4.0 * self.size) ** 2).reshape(1, self.size, 4)
        for slot in range(len(self.problem.slots)):
            maps = Maps(np.array([[slot]]), probe)
            before = self.branch(self.correct(maps, 0, 1.0), 0).maps
            after = self.correct(self.branch(maps, 0).maps, 0, 1.0)
            if np.abs(before.vectors - after.vectors).max() > 1e-13:
                return False
        return True


class _DenseTransitions(Transitions):
    def __init__(
        self,
        engine: DenseEngine,
        sectors: np.ndarray,
        chains: np.ndarray,
        paulis: np.ndarray,
        angles: np.ndarray,
    ) -> None:
        self.sectors = sectors
        self._pools = engine._pools
        self._steps = chains, paulis, angles, 2 * engine.problem.data_qubit

    def _accumulate(
        self,
        vectors: np.ndarray,
        sources: np.ndarray,
        targets: np.ndarray,
        out: np.ndarray,
        adjoint: bool,
    ) -> None:
        _accumulate(*self._pools[adjoint], *self._steps, vectors, sources, targets, out, adjoint)


def _stack(matrices: Sequence[sparse.sparray]) -> _Pool:
    stacked = sparse.csr_array(sparse.vstack(matrices))
    stacked.eliminate_zeros()
    # Unsigned indices spare the kernel a test for wrap-around on every access.
    return _Pool(stacked.indptr.astype(np.uint32), stacked.indices.astype(np.uint32), stacked.data)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _multiply(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(out)):
        a = b = c = d = 0.0
        for k in range(starts[row], starts[row + 1]):
            value, column = values[k], columns[k]
            a += value * x[column, 0]
            b += value * x[column, 1]
            c += value * x[column, 2]
            d += value * x[column, 3]
        out[row, 0], out[row, 1], out[row, 2], out[row, 3] = a, b, c, d


@njit(cache=True, nogil=True)
def _turn(x: np.ndarray, angle: float, shift: int) -> None:
    """RZ mixes the components with X and with Y on the qubit whose digit is at ``shift``."""
    if angle == 0:
        return
    cos, sin = np.cos(angle), np.sin(angle)
    for high in range(0, len(x), 4 << shift):
        for low in range(1 << shift):
            i, j = np.uint32(high + low + (1 << shift)), np.uint32(high + low + (2 << shift))
            for k in range(4):
                x[i, k], x[j, k] = cos * x[i, k] - sin * x[j, k], sin * x[i, k] + cos * x[j, k]


@njit(cache=True, nogil=True)
def _add_conjugated(x: np.ndarray, pauli: int, out: np.ndarray) -> None:
    """A Pauli gate changes the sign of the components that anticommute with it."""
    swapped = (pauli & LOW_BITS) << 1 | (pauli >> 1) & LOW_BITS
    for string in range(len(x)):
        sign = 1.0 - 2.0 * parity(string & swapped)
        for k in range(4):
            out[string, k] += sign * x[string, k]


@njit(cache=True, nogil=True)
def _accumulate(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    chains: np.ndarray,
    paulis: np.ndarray,
    angles: np.ndarray,
    shift: int,
    vectors: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    out: np.ndarray,
    adjoint: bool,
) -> None:
    """A chain is the matrix of an outcome and a range of noise matrices; the adjoint reverses."""
    size = vectors.shape[1]
    buffers = np.empty((2, size, 4))
    for i in range(len(sources)):
        first, noise, stop = chains[i, 0], chains[i, 1], chains[i, 2]
        length = 0 if first == NO_STEP else 1 + stop - noise
        x = vectors[sources[i]]
        if adjoint or length == 0:
            buffers[1].fill(0)
            _add_conjugated(x, paulis[i] if adjoint else 0, buffers[1])
            x = buffers[1]
        if adjoint:
            _turn(x, -angles[i], shift)
        for k in range(length):
            place = length - 1 - k if adjoint else k
            matrix = first if place == 0 else noise + place - 1
            _multiply(starts[matrix * size :], columns, values, x, buffers[k % 2])
            x = buffers[k % 2]
        if not adjoint:
            _turn(x, angles[i], shift)
        _add_conjugated(x, 0 if adjoint else paulis[i], out[targets[i]])


@njit(cache=True, nogil=True)
def _align(vectors: np.ndarray, shift: int) -> tuple[np.ndarray, np.ndarray]:
    """The angle that turns the first large component of δρ_x onto X (none if ``shift`` < 0).

    Also a merit for each Pauli string, highest for those that make the large components positive:
    the sum of the cubes of all components of the three δρ, each δρ scaled to at most 1.
    """
    size = vectors.shape[1]
    angles, merits = np.zeros(len(vectors)), np.zeros((len(vectors), size))
    x, largest = np.empty((size, 4)), np.empty(4)
    for b in range(len(vectors)):
        largest[:] = 1e-300
        for i in range(size):
            for k in range(4):
                x[i, k] = vectors[b, i, k]
                largest[k] = max(largest[k], abs(x[i, k]))
        for i in range(size if shift >= 0 else 0):
            if (i >> shift) & 3 == 1 and np.hypot(x[i, 1], x[i + (1 << shift), 1]) > largest[1] / 2:
                # Half turns are left to the Paulis.
                angle = -np.arctan2(x[i + (1 << shift), 1], x[i, 1])
                angle -= np.pi * np.round(angle / np.pi)
                angles[b] = angle if abs(angle) > 1e-12 else 0.0
                break
        _turn(x, angles[b], shift)
        merit = merits[b]
        for k in range(1, 4):
            scale = 1 / largest[k]
            for i in range(size):
                merit[i] += (scale * x[i, k]) ** 3
        # A Walsh transform, one qubit at a time, gives the sum for every string at once.
        stride = 1
        while stride < size:
            for high in range(0, size, 4 * stride):
                for i in range(high, high + stride):
                    one, p = merit[i], merit[i + stride]
                    q, r = merit[i + 2 * stride], merit[i + 3 * stride]
                    merit[i], merit[i + stride] = one + p + q + r, one + p - q - r
                    merit[i + 2 * stride], merit[i + 3 * stride] = one - p + q - r, one - p - q + r
            stride *= 4
    return angles, merits
