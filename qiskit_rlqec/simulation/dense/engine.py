"""The dense engine: any noise and any gate, on all 4^n Pauli components of each operator.

Slow noise makes a vector longer: it holds a block of 4^n components for each hidden value, weighted
by that value's chance. Nobody sees the value, so the blocks are summed before any norm is taken.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...problem import paulis as pauli_strings
from ...problem.channels import pauli_matrices
from ...problem.limits import MAX_DENSE_QUBITS
from ...problem.paulis import LOW_BITS
from ...problem.problem import IDLE, Problem
from ...problem.slow.steps import JointStep
from ...problem.slow.variables import initial_chances
from ..engine import NO_STEP, Engine, Maps, Transitions, Wait
from . import kernels, operators, trace_norms
from .operators import Factor, Pool

# A frame with an X or Y that is a real pulse must beat one without by this much merit. Undoing
# the sign of one large component gains 2.
_PULSE_PENALTY = 0.01
# The lengths of waits whose matrices an engine keeps.
_KEPT_WAITS = 64
# Fewer steps than this are quicker taken one by one than as a power.
_SHORT_WAIT = 4


class DenseEngine(Engine):
    """Component s 4^n + P of a vector is tr(P ρ_s) for hidden value s. A sector is the slot."""

    is_universal = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        count = problem.num_qubits
        if count > MAX_DENSE_QUBITS:
            raise ValueError(
                f"this needs the dense engine, whose limit is {MAX_DENSE_QUBITS} qubits; "
                f"the problem has {count}"
            )
        self._chances = initial_chances(problem.noise.hidden)
        self._block, self.size = 4**count, 4**count * len(self._chances)
        self._survivals = np.ones(count)
        self._survivals[: len(problem.dims)] -= 4 / 3 * problem.pulse_error
        factors = [
            Factor.on_each_value(operator, problem)
            for action in range(len(problem.actions))
            for operator in operators.outcome_operators(problem, action)
        ]
        # Not an lru_cache of a method: that cycle would keep all the pools until a rare collection.
        self._idling, self._waits = factors[IDLE], dict[int, Any]()
        self._first_outcome = np.cumsum(self.outcome_counts) - self.outcome_counts
        self._noise, ranges = _noise_table(problem)
        self._noise_ranges = ranges + len(factors)
        factors += self._noise
        self._pools = Pool.stack(factors, transposed=False), Pool.stack(factors, transposed=True)
        table = pauli_matrices(count)
        self._places = table.indices.reshape(self._block, -1).astype(np.uint32)
        self._entries = table.data.reshape(self._block, -1).astype(complex)
        self._grid = trace_norms.hemisphere_grid()
        self.has_rz = problem.dims[problem.data_qubit] == 2 and self._noise_commutes_with_rz()

    def start(self, count: int = 1) -> Maps:
        data = self.problem.data_qubit
        ancillas = [qubit for qubit in range(self.problem.num_qubits) if qubit != data]
        strings = np.arange(4 ** len(ancillas))
        diagonal = pauli_strings.spread(strings[(strings ^ strings >> 1) & LOW_BITS == 0], ancillas)
        vectors = np.zeros((count, len(self._chances), self._block, 4))
        for operator in range(4):
            vectors[:, :, diagonal | operator << 2 * data, operator] = self._chances[:, None]
        return Maps(np.zeros((count, 1), dtype=np.int64), vectors.reshape(count, self.size, 4))

    def _visible(self, maps: Maps) -> np.ndarray:
        """(batch, 4^n, 4) the contiguous sum over the hidden values."""
        _check_size(maps.vectors, self.size)
        if self.size == self._block:
            return np.ascontiguousarray(maps.vectors)
        return maps.vectors.reshape(len(maps), len(self._chances), self._block, 4).sum(axis=1)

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
                self._noise_ranges[slots, actions],
            ]
        )
        after = (sectors + steps[:, None]) % len(self.problem.slots)
        shift = 2 * self.problem.data_qubit
        return _DenseTransitions(
            self._pools, self.size, after, (chains, paulis, angles, shift, self._survivals)
        )

    def _wait(self, sectors: np.ndarray, steps: np.ndarray) -> Wait:
        if steps.max() < _SHORT_WAIT or self._wait_pools(int(steps.max())) is None:
            return super()._wait(sectors, steps)

        def wait(vectors: np.ndarray, adjoint: bool) -> np.ndarray:
            out = np.zeros_like(vectors)
            for length in np.unique(steps).tolist():
                rows, pools = np.flatnonzero(steps == length), self._wait_pools(length)
                chains = np.tile([0, 1, len(pools[0].bounds) - 1], (len(rows), 1))
                # With no pulses to apply, the kernel takes each factor on its own qubits.
                tables = chains, 0 * rows, 0.0 * rows, 0, np.ones(0)
                kernels.accumulate(*pools[adjoint], *tables, vectors, rows, rows, out, adjoint)
            return out

        return wait

    def _wait_pools(self, steps: int) -> Any:
        pools = self._waits.pop(steps, None) or self._pools_of_a_wait(steps)
        if len(self._waits) >= _KEPT_WAITS:
            del self._waits[next(iter(self._waits))]
        return self._waits.setdefault(steps, pools)

    def _pools_of_a_wait(self, steps: int) -> Any:
        """The pools of the factors and of their transposes, in which idling comes first."""
        if (factors := operators.wait_factors(self.problem, steps)) is None:
            return None
        factors.insert(0, self._idling)
        return Pool.stack(factors, transposed=False), Pool.stack(factors, transposed=True)

    def probabilities(self, maps: Maps) -> np.ndarray:
        return maps.vectors[:, :: self._block, 0].sum(axis=1)

    def axis_norms(self, maps: Maps, axes: Sequence[int] = (0, 1, 2)) -> np.ndarray:
        vectors, which = self._visible(maps), np.array(axes, dtype=np.int64)
        return trace_norms.axis_norms(vectors, which, self._places, self._entries)

    def recoverable_information(self, maps: Maps) -> np.ndarray:
        return trace_norms.least_norms(self._visible(maps), self._places, self._entries, self._grid)

    def norm_gradients(self, maps: Maps) -> np.ndarray:
        values, bases = np.linalg.eigh(self.matrices(maps)[:, 1:])
        floor = 1e-14 * np.abs(values).max(axis=-1, keepdims=True, initial=0)
        signs = np.sign(values) * (np.abs(values) > floor)
        observables = (bases * signs[..., None, :]) @ bases.conj().swapaxes(-1, -2)
        table = pauli_matrices(self.problem.num_qubits)
        forms = (table @ observables.conj().reshape(-1, self._block).T).T.real / values.shape[-1]
        gradients = np.zeros((len(maps), len(self._chances), self._block, 4))
        gradients[..., 1:] = forms.reshape(len(maps), 1, 3, self._block).swapaxes(2, 3)
        return gradients.reshape(maps.vectors.shape)

    def frames(self, maps: Maps, rank: int = 0) -> tuple[np.ndarray, np.ndarray]:
        shift = 2 * self.problem.data_qubit if self.has_rz else -1
        angles, merits = kernels.align(self._visible(maps), shift)
        # A string that does not commute with the noise changes the physics, and does not merely
        # relabel it. So the first choice is a symmetry, and only the second is any string.
        strings = self._symmetries if rank == 0 else self._strings
        penalties = self._penalties[strings] + 1e-9 * np.arange(len(strings))
        return strings[(merits[:, strings] - penalties).argmax(axis=1)], angles

    def rescaled(self, components: np.ndarray, unit: float) -> np.ndarray:
        return components / min(8 * max(unit, self._slow_unit), 0.5)

    def pauli_expansion(self, maps: Maps) -> tuple[np.ndarray, np.ndarray]:
        values = self._visible(maps).copy()
        return np.broadcast_to(np.arange(self._block)[:, None], values.shape), values

    def _pauli_basis(self, sectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.size)[None, :, None] % self._block, np.ones((1, 1, 1))

    @cached_property
    def _slow_unit(self) -> float:
        """The largest angle by which slow noise turns a qubit in a step, on average."""
        problem = self.problem
        speeds = sum((v.chances @ np.abs(v.detunings) for v in problem.noise.hidden), np.zeros(1))
        return float(speeds.max() * max(map(problem.step_duration, range(len(problem.slots)))))

    @cached_property
    def _penalties(self) -> np.ndarray:
        """For each string, the merit that its pulses cost: those that err or change the noise."""
        strings, count = np.arange(self._block), self.problem.num_qubits
        imperfect = sum(1 << 2 * k for k in range(count) if self._survivals[k] < 1)
        flips = (strings ^ strings >> 1) & LOW_BITS
        flips[self._symmetries] &= imperfect
        return _PULSE_PENALTY * np.bitwise_count(flips)

    @cached_property
    def _strings(self) -> np.ndarray:
        """The free Pauli strings, lightest first; then those with more Z, which takes no pulse."""
        strings = np.flatnonzero(np.arange(self._block) & ~self.problem.free_paulis == 0)
        flips = np.bitwise_count((strings ^ strings >> 1) & LOW_BITS)
        return strings[np.lexsort((flips, pauli_strings.weight(strings)))]

    @cached_property
    def _symmetries(self) -> np.ndarray:
        """Those of ``_strings`` that commute with the noise."""
        strings = self._strings
        for factor in self._noise:
            rows, columns = (factor.places[k] for k in factor.matrix.nonzero())
            for link in np.unique((rows ^ columns) % self._block):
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
        pools: tuple[Pool, Pool],
        size: int,
        sectors: np.ndarray,
        steps: tuple[np.ndarray, np.ndarray, np.ndarray, int, np.ndarray],
    ) -> None:
        self.sectors, self._pools, self._size, self._steps = sectors, pools, size, steps

    def _accumulate(
        self,
        vectors: np.ndarray,
        sources: np.ndarray,
        targets: np.ndarray,
        out: np.ndarray,
        adjoint: bool,
    ) -> None:
        _check_size(vectors, self._size)
        pool = self._pools[adjoint]
        kernels.accumulate(*pool, *self._steps, vectors, sources, targets, out, adjoint)


def _check_size(vectors: np.ndarray, size: int) -> None:
    """The kernels check no bounds, and engines on the same qubits can differ in hidden values."""
    if vectors.shape[1:] != (size, 4):
        raise ValueError(f"this engine takes vectors of shape ({size}, 4), got {vectors.shape[1:]}")


def _noise_table(problem: Problem) -> tuple[list[Factor], np.ndarray]:
    """The factors of all noise, and (slots, actions, 2) the range that follows each action."""
    factors: list[Factor] = []
    known: dict[JointStep, tuple[int, int]] = {}
    table = np.zeros((*problem.allowed.shape, 2), dtype=np.int64)
    for slot, allowed in enumerate(problem.allowed):
        # Only on a device does the noise depend on the action, as its echoes do.
        others = (1 + np.flatnonzero(allowed[1:])).tolist() if problem.device else []
        for action in [IDLE, *others]:
            if (step := problem.step_noise(slot, action)) not in known:
                first = len(factors)
                factors += operators.step_factors(step, problem)
                known[step] = first, len(factors)
            table[slot, slice(None) if action == IDLE else action] = known[step]
    return factors, table
