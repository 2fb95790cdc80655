"""The Clifford engine: Clifford actions and Pauli noise, in 2^(n+1) numbers.

The register is a mixture of code spaces Π_s, one for each syndrome s of n - 1 stabilisers. So
ρ_0 = Σ p(s) Π_s / 2 and δρ_j = Σ d_j(s) L_j Π_s / 2, with logical operators L_j. The vectors are
p and the three d_j: a step shuffles them, and a trace norm is a sum of absolute values. Keeping
the differences d_j, and not probabilities, lets R_Q fall far below 1e-16 without cancellation.

Once a measurement has destroyed the logical qubit, R_Q is zero for good, and the engine no longer
follows the register: later outcomes and matrices mean nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ...problem import paulis as pauli_strings
from ...problem.actions import Collapse
from ...problem.channels import Channel
from ...problem.limits import MAX_GATE_QUBITS
from ...problem.problem import Problem
from ..engine import Engine, Maps, Transitions, Wait, row_keys
from . import kernels, tableau


class CliffordEngine(Engine):
    """Exact if ``problem.is_clifford``. Otherwise it twirls the noise and bars other gates."""

    is_universal = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.size = 2 ** (problem.num_qubits - 1)
        self.allowed &= np.array([action.is_clifford for action in problem.actions])
        self.tables = _compile(problem)

    def start(self, count: int = 1) -> Maps:
        data = self.problem.data_qubit
        ancillas = [q for q in reversed(range(self.problem.num_qubits)) if q != data]
        letters = [*(("Z", qubit) for qubit in ancillas), ("X", data), ("Z", data)]
        sector = np.array([0, 0, *(pauli_strings.pack([letter]) for letter in letters)])
        vectors = np.zeros((count, self.size, 4))
        vectors[:, 0] = 1
        return Maps(np.tile(sector, (count, 1)), vectors)

    def _transitions(
        self,
        sectors: np.ndarray,
        actions: np.ndarray,
        outcomes: np.ndarray,
        paulis: np.ndarray,
        angles: np.ndarray,
    ) -> Transitions:
        if angles.any():
            raise ValueError("RZ corrections need the dense engine")
        return _CliffordTransitions(self.tables, sectors, actions, outcomes, paulis)

    def _wait(self, sectors: np.ndarray, steps: np.ndarray) -> Wait:
        # After a Walsh transform, Pauli noise only scales each component.
        keys = row_keys(np.column_stack([sectors, steps]))
        _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
        sectors, steps = sectors[firsts], steps[firsts]
        factors = self.slot_shrinkages(self._pauli_basis(sectors)[0])
        counts = self.slot_counts(sectors[:, kernels.SLOT], steps).T[:, :, None, None]
        scales = ((factors**counts).prod(axis=0) / self.size)[groups]
        return lambda vectors, _: self._to_pauli_basis(scales * self._to_pauli_basis(vectors))

    def slot_shrinkages(self, strings: np.ndarray) -> np.ndarray:
        """(slots, ...) the factor by which each slot's noise scales each string's component."""
        factors = np.ones((len(self.problem.slots), *strings.shape))
        for row, channels in zip(factors, self.problem.slot_noise, strict=True):
            for channel in channels:
                row *= shrinkage(channel, strings)
        return factors

    def slot_counts(self, slots: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(batch, slots) how often waits that begin in ``slots`` pass through each slot."""
        period = len(self.problem.slots)
        ahead = (np.arange(period) - slots[:, None]) % period
        return np.asarray((steps[:, None] - ahead + period - 1) // period)

    def step(self, maps: Maps, actions: ArrayLike, draws: np.ndarray) -> tuple[Maps, np.ndarray]:
        # The outcome is drawn first, so that only its branch is computed.
        taken, vectors = self._checked(actions, len(maps)), np.ascontiguousarray(maps.vectors)
        outcomes, sectors = np.zeros_like(taken), np.ascontiguousarray(maps.sectors)
        step = _CliffordTransitions(self.tables, sectors, taken, outcomes, np.zeros_like(taken))
        outcomes[:] = kernels.draw(
            self.tables.confusion, self.outcome_counts, step.plans, taken, vectors, draws
        )
        vectors = step.apply(vectors, np.arange(len(maps)))
        kernels.normalise(vectors)
        return Maps(step.sectors, vectors), outcomes

    def probabilities(self, maps: Maps) -> np.ndarray:
        return self._norms(maps)[:, 0]

    def axis_norms(self, maps: Maps, axes: Sequence[int] = (0, 1, 2)) -> np.ndarray:
        return self._norms(maps)[:, np.add(axes, 1)]

    def recoverable_information(self, maps: Maps) -> np.ndarray:
        # The three δρ anticommute, which puts the least norm on an axis.
        _, x, y, z = self._norms(maps).T
        return np.minimum(np.minimum(x, y), z)

    def norm_gradients(self, maps: Maps) -> np.ndarray:
        return np.sign(maps.vectors) * [0, 1, 1, 1]

    def frames(self, maps: Maps, rank: int = 0) -> tuple[np.ndarray, np.ndarray]:
        effects = kernels.likeliest_effects(np.ascontiguousarray(maps.vectors), rank)
        return kernels.causes(np.ascontiguousarray(maps.sectors), effects), np.zeros(len(maps))

    def rescaled(self, components: np.ndarray, unit: float) -> np.ndarray:
        # These are probabilities, of which the ratios matter.
        return np.arcsinh(components / (0.4 * unit))

    def is_lost(self, sectors: np.ndarray) -> np.ndarray:
        return sectors[:, kernels.DESTROYED] != 0

    def _norms(self, maps: Maps) -> np.ndarray:
        return kernels.norms(np.ascontiguousarray(maps.vectors))

    def _pauli_basis(self, sectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return tableau.group_elements(np.ascontiguousarray(sectors[:, kernels.TABLEAU :]))

    def _to_pauli_basis(self, vectors: np.ndarray) -> np.ndarray:
        transformed = np.array(vectors, dtype=float, order="C")
        kernels.walsh(transformed)
        return transformed


class _CliffordTransitions(Transitions):
    def __init__(
        self,
        tables: kernels.Tables,
        sectors: np.ndarray,
        actions: np.ndarray,
        outcomes: np.ndarray,
        paulis: np.ndarray,
    ) -> None:
        self.sectors, self.plans = kernels.plan(tables, sectors, actions)
        self._steps = tables, sectors, self.sectors, self.plans, actions, outcomes, paulis

    def _accumulate(
        self,
        vectors: np.ndarray,
        sources: np.ndarray,
        targets: np.ndarray,
        out: np.ndarray,
        adjoint: bool,
    ) -> None:
        kernels.accumulate(*self._steps, vectors, sources, targets, out, adjoint)


def shrinkage(channel: Channel, strings: np.ndarray) -> np.ndarray:
    """The factor by which the twirled channel scales the component of each Pauli string."""
    local = np.zeros_like(strings)
    for position, qubit in enumerate(channel.qubits):
        local |= (strings >> 2 * qubit & 3) << 2 * position
    return np.diagonal(channel.ptm)[local]


def _compile(problem: Problem) -> kernels.Tables:
    programs = [action.stages if action.is_clifford else () for action in problem.actions]
    stages = np.zeros((sum(map(len, programs)), 3 + MAX_GATE_QUBITS), dtype=np.int64)
    images: list[int] = []
    for row, stage in zip(stages, (s for program in programs for s in program), strict=True):
        if isinstance(stage, Collapse):
            row[:4] = tableau.MEASURE if stage.recorded else tableau.RESET, 0, 1, stage.qubit
        else:
            row[: 3 + len(stage.qubits)] = (
                tableau.GATE,
                len(images),
                len(stage.qubits),
                *stage.qubits,
            )
            images += _images(cast(Channel, stage))
    width = max(action.num_outcomes for action in problem.actions)
    confusion = np.zeros((len(problem.actions), width, width))
    for index, action in enumerate(problem.actions):
        confusion[index, : action.num_outcomes, : action.num_outcomes] = problem.confusion(index)
    owners = [[part for error in a.errors for part in error.factors()] for a in problem.actions]
    pulses = [[Channel((q,), np.eye(4)).depolarized(p)] for q, p in enumerate(problem.pulse_error)]
    twirls = [
        [terms for channel in channels if len((terms := channel.pauli_errors())[0]) > 1]
        for channels in [*owners, *problem.slot_noise, *pulses]
    ]
    factors = [terms for twirl in twirls for terms in twirl]
    return kernels.Tables(
        stage_bounds=_bounds(programs),
        stages=stages,
        images=np.array(images, dtype=np.int64),
        confusion=confusion,
        factor_bounds=_bounds(twirls),
        term_bounds=_bounds([errors for errors, _ in factors]),
        errors=np.array([e for errors, _ in factors for e in errors], dtype=np.int64),
        chances=np.array([p for _, chances in factors for p in chances], dtype=float),
    )


def _images(gate: Channel) -> list[int]:
    """The table that ``tableau.conjugate`` reads."""
    local = np.arange(len(gate.ptm))
    moved = np.abs(gate.ptm).argmax(axis=0)
    changes = pauli_strings.spread(local ^ moved, gate.qubits)
    return (2 * changes + (gate.ptm[moved, local] < 0)).tolist()


def _bounds(ragged: Sequence[Sequence[object] | np.ndarray]) -> np.ndarray:
    return np.cumsum([0, *map(len, ragged)], dtype=np.int64)
