"""The dense engine: any noise and any gate, on all 4^n Pauli components of each operator."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problem import paulis as pauli_strings
from ...problem.limits import MAX_DENSE_QUBITS
from ...problem.paulis import LOW_BITS
from ...problem.problem import Problem
from ..engine import NO_STEP, Engine, Maps, Transitions
from . import kernels, operators, trace_norms


class _Pool(NamedTuple):
    """Square sparse matrices, stacked by rows into one CSR matrix."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class DenseEngine(Engine):
    """Component P of a vector is tr(P ρ), and a sector is just the slot."""

    is_universal = True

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
        for channels in problem.slot_noise:
            matrices += operators.noise_factors(channels, count)
            bounds.append(len(matrices))
        self._noise_bounds = np.array(bounds)
        self._noise = matrices[first_noise:]
        self._pools = _stack(matrices), _stack([matrix.T for matrix in matrices])
        table = operators.pauli_matrices(count)
        self._places = table.indices.reshape(self.size, -1).astype(np.uint32)
        self._entries = table.data.reshape(self.size, -1).astype(complex)
        self._grid = trace_norms.hemisphere_grid()
        self.has_rz = self._noise_commutes_with_rz()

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
        forms = (table @ observables.conj().reshape(-1, self.size).T).T.real / values.shape[-1]
        gradients = np.zeros_like(maps.vectors)
        gradients[:, :, 1:] = forms.reshape(len(maps), 3, self.size).transpose(0, 2, 1)
        return gradients

    def frames(self, maps: Maps, rank: int = 0) -> tuple[np.ndarray, np.ndarray]:
        shift = 2 * self.problem.data_qubit if self.has_rz else -1
        angles, merits = kernels.align(np.ascontiguousarray(maps.vectors), shift)
        # A string that does not commute with the noise changes the physics, and does not merely
        # relabel it. So the first choice is a symmetry, and only the second is any string.
        strings = self._symmetries if rank == 0 else self._strings
        return strings[(merits[:, strings] - 1e-9 * np.arange(len(strings))).argmax(axis=1)], angles

    def rescaled(self, components: np.ndarray, unit: float) -> np.ndarray:
        return components / min(8 * unit, 0.5)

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
        self._steps: tuple[np.ndarray, np.ndarray, np.ndarray, int]
        self._steps = chains, paulis, angles, 2 * engine.problem.data_qubit

    def _accumulate(
        self,
        vectors: np.ndarray,
        sources: np.ndarray,
        targets: np.ndarray,
        out: np.ndarray,
        adjoint: bool,
    ) -> None:
        (starts, columns, values), steps = self._pools[adjoint], self._steps
        kernels.accumulate(starts, columns, values, *steps, vectors, sources, targets, out, adjoint)


def _stack(matrices: Sequence[sparse.sparray]) -> _Pool:
    stacked = sparse.csr_array(sparse.vstack(matrices))
    stacked.eliminate_zeros()
    # Unsigned indices spare the kernel a test for wrap-around on every access.
    return _Pool(stacked.indptr.astype(np.uint32), stacked.indices.astype(np.uint32), stacked.data)
