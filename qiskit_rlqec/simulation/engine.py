"""The interface that both engines offer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from ..problem.channels import pauli_matrices
from ..problem.paulis import LOW_BITS
from ..problem.problem import IDLE, Problem
from .maps import Branches, Maps, Transitions, Wait, WithWaits, as_indices

# In place of an action: apply only the correction, and let no time pass.
NO_STEP = -1


class Engine(ABC):
    """Batched evolution of maps for one problem.

    Attributes:
        size: The length of each of a map's four vectors.
        allowed: (slots, actions) which actions the problem allows and this engine can take.
        has_rz: Whether RZ on the data qubit is among the engine's corrections.
        is_universal: Whether it follows any gate, noise and correction, and any sum of maps.
    """

    size: int
    has_rz = False
    is_universal: bool

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.allowed = problem.allowed.copy()
        self.outcome_counts = np.array([action.num_outcomes for action in problem.actions])

    @abstractmethod
    def start(self, count: int = 1) -> Maps:
        """Copies of the initial map: the state on the data qubit, the others in 0."""

    @abstractmethod
    def _transitions(
        self,
        sectors: np.ndarray,
        actions: np.ndarray,
        outcomes: np.ndarray,
        paulis: np.ndarray,
        angles: np.ndarray,
    ) -> Transitions: ...

    @abstractmethod
    def probabilities(self, maps: Maps) -> np.ndarray:
        """(batch,) the trace of ρ_0."""

    @abstractmethod
    def axis_norms(self, maps: Maps, axes: Sequence[int] = (0, 1, 2)) -> np.ndarray:
        """(batch, axes) the trace norms of δρ_x, δρ_y and δρ_z."""

    @abstractmethod
    def recoverable_information(self, maps: Maps) -> np.ndarray:
        """(batch,) R_Q: the least trace norm of n·δρ over the Bloch sphere."""

    @abstractmethod
    def norm_gradients(self, maps: Maps) -> np.ndarray:
        """(batch, size, 4) the linear forms that give ``axis_norms`` on these maps.

        On any other map of the same sector they give a lower bound. The form for ρ_0 is zero.
        """

    @abstractmethod
    def frames(self, maps: Maps, rank: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The Paulis and angles that undo the likeliest error, or with ``rank`` 1 a second guess.

        Maps that differ only by a correction become equal after it, but for pulse errors.
        """

    @abstractmethod
    def rescaled(self, components: np.ndarray, unit: float) -> np.ndarray:
        """Components of at most 1, in coordinates where a distance of 1 is a marked difference.

        ``unit`` is the change that one step of noise makes.
        """

    def is_lost(self, sectors: np.ndarray) -> np.ndarray:
        """(batch,) where the engine has stopped following, because the state was measured."""
        return np.zeros(len(sectors), dtype=bool)

    @abstractmethod
    def _pauli_basis(self, sectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Strings and signs, which broadcast to (batch, size, 4), for ``pauli_expansion``."""

    def _to_pauli_basis(self, vectors: np.ndarray) -> np.ndarray:
        """A symmetric change of basis along the size axis."""
        return vectors

    def transitions(
        self,
        sectors: np.ndarray,
        actions: ArrayLike,
        outcomes: ArrayLike = 0,
        paulis: ArrayLike = 0,
        angles: ArrayLike = 0.0,
        durations: ArrayLike = 1,
    ) -> Transitions:
        """Prepare an action, ``durations`` steps of noise and a correction for each sector.

        The other arguments broadcast.
        """
        actions, outcomes, paulis = (
            np.full(len(sectors), value, dtype=np.int64) for value in (actions, outcomes, paulis)
        )
        turns = np.full(len(sectors), angles, dtype=float)
        waits = np.full(len(sectors), durations, dtype=np.int64) - 1
        if not waits.any():
            return self._transitions(as_indices(sectors), actions, outcomes, paulis, turns)
        first = self._transitions(as_indices(sectors), actions, outcomes, 0 * paulis, 0 * turns)
        waiting = np.flatnonzero(waits)
        last = self.transitions(self.later(first.sectors, waits), NO_STEP, 0, paulis, turns)
        return WithWaits(first, waiting, self._wait(first.sectors[waiting], waits[waiting]), last)

    def later(self, sectors: np.ndarray, steps: ArrayLike) -> np.ndarray:
        """The sectors after waiting, which changes only the slot."""
        after = sectors.copy()
        after[:, 0] = (after[:, 0] + steps) % len(self.problem.slots)
        return after

    def _wait(self, sectors: np.ndarray, steps: np.ndarray) -> Wait:
        """Idle step by step. An engine does better where a wait is one power of a channel."""

        def wait(vectors: np.ndarray, adjoint: bool) -> np.ndarray:
            for step in range(steps.max())[:: -1 if adjoint else 1]:
                rows = np.flatnonzero(steps > step)
                idling = self.transitions(self.later(sectors[rows], step), IDLE)
                vectors[rows] = idling.apply(vectors, rows, adjoint=adjoint)
            return vectors

        return wait

    def branch(
        self,
        maps: Maps,
        actions: ArrayLike,
        parents: ArrayLike | None = None,
        durations: ArrayLike = 1,
    ) -> Branches:
        """Every outcome of ``actions[i]`` on ``maps[parents[i]]``, ``durations[i]`` steps later."""
        sources = np.arange(len(maps)) if parents is None else as_indices(parents)
        taken = self._checked(actions, len(sources))
        counts = self.outcome_counts[taken]
        choices = np.repeat(np.arange(len(taken)), counts)
        outcomes = np.arange(len(choices)) - (np.cumsum(counts) - counts)[choices]
        step = self.transitions(
            maps.sectors.take(sources[choices], axis=0),
            taken[choices],
            outcomes,
            durations=np.asarray(durations)[choices] if np.ndim(durations) else durations,
        )
        vectors = step.apply(maps.vectors, sources[choices])
        return Branches(Maps(step.sectors, vectors), choices, outcomes)

    def step(self, maps: Maps, actions: ArrayLike, draws: np.ndarray) -> tuple[Maps, np.ndarray]:
        """Take one step on each map, and return the normalised maps and the outcomes.

        ``draws`` holds a uniform random number for each map, which picks the outcome.
        """
        after, choices, outcomes = self.branch(maps, actions)
        chances = np.maximum(self.probabilities(after), 0)
        picked = pick(chances, choices, outcomes, draws)
        return after[picked].scaled(1 / chances[picked]), outcomes[picked]

    def _checked(self, actions: ArrayLike, count: int) -> np.ndarray:
        """One action for each map. The kernels trust these indices."""
        taken = np.full(count, actions, dtype=np.int64)
        if count and not 0 <= taken.min() <= taken.max() < len(self.outcome_counts):
            raise ValueError(f"actions must be from 0 to {len(self.outcome_counts) - 1}")
        return taken

    def correct(self, maps: Maps, paulis: ArrayLike, angles: ArrayLike = 0.0) -> Maps:
        """Apply RZ on the data qubit, and then a Pauli string with its pulse errors."""
        change = self.transitions(maps.sectors, NO_STEP, 0, paulis, angles)
        return Maps(maps.sectors, change.apply(maps.vectors, np.arange(len(maps))))

    def pauli_expansion(self, maps: Maps) -> tuple[np.ndarray, np.ndarray]:
        """Pauli strings P and tr(P ρ) for each operator, both (batch, k, 4); others are 0."""
        strings, signs = self._pauli_basis(maps.sectors)
        values = signs * self._to_pauli_basis(maps.vectors)
        return np.broadcast_to(strings, values.shape), values

    def matrices(self, maps: Maps) -> np.ndarray:
        """(batch, 4, 2^n, 2^n) ρ_0, δρ_x, δρ_y and δρ_z, with qubit 0 the least significant."""
        count = self.problem.num_qubits
        strings, values = self.pauli_expansion(maps)
        full = np.zeros((len(maps), 4**count, 4))
        np.put_along_axis(full, strings, values, axis=1)
        flat = full.transpose(0, 2, 1).reshape(-1, 4**count) @ pauli_matrices(count)
        return flat.reshape(len(maps), 4, 2**count, 2**count) / 2**count

    def bloch_maps(self, maps: Maps) -> np.ndarray:
        """(batch, 3, 4) the data qubit's Bloch vector as an affine function [offset | matrix]."""
        strings, values = self.pauli_expansion(maps)
        return np.stack([(values * self._axis(strings, p)).sum(axis=1) for p in (1, 2, 3)], axis=1)

    def _axis(self, strings: np.ndarray, pauli: int, others: int = 0) -> np.ndarray:
        """The weight of each string in a Pauli on the data's two lowest levels, times ``others``.

        Those levels have each higher bit in 0, which is (1 + Z) / 2.
        """
        data, *higher = self.problem.registers[self.problem.data_qubit]
        if not higher:
            return np.asarray(strings == pauli << 2 * data | others)
        mask = sum(3 << 2 * qubit for qubit in higher)
        is_diagonal = (strings ^ strings >> 1) & LOW_BITS & mask == 0
        return np.asarray(
            (is_diagonal & (strings & ~mask == pauli << 2 * data | others)) / 2 ** len(higher)
        )

    def channels(self, maps: Maps, herald: Sequence[int] = ()) -> np.ndarray:
        """(batch, outcomes, 4, 4) Pauli transfer matrices from the input to the data qubit.

        There is one for each reported outcome of measuring the qubits ``herald``, of which the
        first gives the lowest bit. Row 0 is the chance of that outcome.
        """
        strings, values = self.pauli_expansion(maps)
        shift, povm, others = 2 * self.problem.data_qubit, np.ones((1, 1)), np.zeros(1, np.int64)
        for qubit in herald:
            up, down = self.problem.readout_error[qubit]
            # Each reported bit, in terms of the identity and Z.
            bit = np.array([[1 - up + down, 1 - up - down], [1 + up - down, up + down - 1]]) / 2
            povm, others = np.kron(bit, povm), np.append(others, others | 3 << 2 * qubit)
        places = np.full(4**self.problem.num_qubits, -1, dtype=np.int16)
        places[others[:, None] | np.arange(4) << shift] = np.arange(4 * len(others)).reshape(-1, 4)
        rows = places[strings]
        batch, _, column = present = np.nonzero(rows >= 0)
        found: np.ndarray = np.zeros((len(maps), 4 * len(others), 4))
        found[batch, rows[present], column] = values[present]
        found = found.reshape(len(maps), -1, 4, 4)
        if self.problem.dims[self.problem.data_qubit] > 2:
            for (k, other), p in product(enumerate(others.tolist()), (1, 2, 3)):
                found[:, k, p] = (values * self._axis(strings, p, other)).sum(axis=1)
        return np.einsum("oz,bzij->boij", povm, found)

    def bloch_forms(self, sectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(batch, size, 4) the linear forms that sum ``weights`` times ``bloch_maps``."""
        strings, signs = self._pauli_basis(sectors)
        forms = sum(self._axis(strings, p) * weights[:, p - 1, None, :] for p in (1, 2, 3))
        return self._to_pauli_basis(forms * signs)

    def trace_forms(self, sectors: np.ndarray) -> np.ndarray:
        """(batch, size, 4) the linear forms that give the trace of each operator."""
        strings, signs = self._pauli_basis(sectors)
        forms = np.broadcast_to((strings == 0) * signs, (len(sectors), self.size, 4))
        return self._to_pauli_basis(forms.copy())


def draw(weights: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """A column for each row, in proportion to ``weights``, from uniform ``draws``."""
    totals = weights.cumsum(axis=1)
    return ((totals < totals[:, -1:]) & (totals <= draws[:, None] * totals[:, -1:])).sum(axis=1)


def pick(
    weights: np.ndarray, choices: np.ndarray, outcomes: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """One branch for each choice, in proportion to ``weights``, from uniform ``draws``."""
    table = np.zeros((len(draws), outcomes.max(initial=0) + 1))
    table[choices, outcomes] = weights
    return np.flatnonzero(outcomes == 0) + draw(table, draws)


def row_keys(rows: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row of integers, for grouping equal rows quickly."""
    flat = rows.reshape(len(rows), -1 if len(rows) else 0).astype(np.int64, copy=False)
    return flat @ _multipliers(flat.shape[1])


@cache
def _multipliers(width: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**62, size=width) * 2 + 1
