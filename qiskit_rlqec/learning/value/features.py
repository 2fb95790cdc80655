"""What the value network sees of a map.

Maps that differ by a correction, or by information lost long ago, have the same future, and get
the same features. Which features are worth having is found by a random walk on the problem.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import combinations

import numpy as np

from ... import monitoring
from ...control.graph import first_of_each
from ...control.search.settings import SETTINGS
from ...control.tracing import fastest_decay
from ...problem import paulis
from ...simulation.clifford import kernels, tableau
from ...simulation.compilation import kernel
from ...simulation.engine import Engine, Maps, row_keys


def features_for(engine: Engine, allowed: np.ndarray) -> Features:
    """The features that suit what ``engine`` keeps in its vectors."""
    return (_Components if engine.is_universal else _ErrorWeights)(engine, allowed)


class Features(ABC):
    """The input of the value network, for one engine and one table of allowed actions.

    Attributes:
        axes: The logical axes that lose information, less those that always lose the same as
            another. The learner's cost is their mean loss.
        width: The number of features.
    """

    _most_columns: int | None = None

    def __init__(self, engine: Engine, allowed: np.ndarray) -> None:
        self.engine = engine
        maps, losses = _survey(engine, allowed)
        self.axes: list[int] = []
        for axis in (2, 0, 1):
            known = [np.zeros(len(losses)), *losses.T[self.axes]]
            if not any(np.allclose(losses[:, axis], row, rtol=1e-6, atol=1e-14) for row in known):
                self.axes.append(axis)
        self.axes = self.axes or [2]

        self._columns = self._all_columns()
        raw = self._raw(self.normalised(maps, engine.axis_norms(maps, self.axes)), None)
        varied = np.flatnonzero(np.ptp(raw, axis=0) > 1e-6)
        distinct = varied[first_of_each(row_keys(np.round(1e4 * raw.T[varied])))[0]]
        distinct = distinct[: self._most_columns]
        self._columns = self._columns[distinct]
        self._scale = np.float32(self._scale_for(raw[:, distinct]))
        self.width = len(distinct) + len(engine.problem.slots)

    def normalised(self, maps: Maps, norms: np.ndarray) -> Maps:
        """Scale each operator apart, given the ``norms`` of ``axes``: those become 1."""
        sizes = np.repeat(self.engine.probabilities(maps)[:, None], 4, axis=1)
        sizes[:, np.add(self.axes, 1)] = norms
        for axis in {0, 1, 2} - set(self.axes):
            sizes[:, axis + 1] = np.abs(maps.vectors[:, :, axis + 1]).max(axis=1)
        return maps.scaled(1 / np.maximum(sizes, 1e-300))

    def __call__(self, maps: Maps, norms: np.ndarray | None = None) -> np.ndarray:
        """(batch, width) float32 features; give ``norms`` if the maps are not normalised."""
        features = np.zeros((len(maps), self.width), dtype=np.float32)
        np.multiply(self._raw(maps, norms), self._scale, out=features[:, : len(self._columns)])
        features[np.arange(len(maps)), len(self._columns) + maps.slots] = 1
        return features

    @abstractmethod
    def _all_columns(self) -> np.ndarray:
        """A description of each feature that might be worth having."""

    @abstractmethod
    def _raw(self, maps: Maps, norms: np.ndarray | None) -> np.ndarray:
        """(batch, columns) the unscaled features."""

    @abstractmethod
    def _scale_for(self, raw: np.ndarray) -> float:
        """The factor that brings features like these to a size that suits the network."""


class _Components(Features):
    """The Pauli components of each operator, after the likeliest error has been undone."""

    def _all_columns(self) -> np.ndarray:
        return (4 * np.arange(self.engine.size)[:, None] + 1 + self.axes).ravel()

    def _raw(self, maps: Maps, norms: np.ndarray | None) -> np.ndarray:
        maps = maps if norms is None else self.normalised(maps, norms)
        aligned = self.engine.correct(maps, *self.engine.frames(maps))
        return aligned.vectors.reshape(len(maps), 4 * self.engine.size).take(self._columns, axis=1)

    def _scale_for(self, raw: np.ndarray) -> float:
        return 0.5 / (max(np.sqrt(np.mean(raw**2)), 1e-6) if raw.size else 1.0)


class _ErrorWeights(Features):
    """For a stabiliser code: the logarithm of the chance of each light Pauli error's syndrome."""

    _most_columns = SETTINGS.most_patterns

    def __init__(self, engine: Engine, allowed: np.ndarray) -> None:
        self._floor = SETTINGS.error_floor * fastest_decay(engine.problem)
        super().__init__(engine, allowed)

    def _all_columns(self) -> np.ndarray:
        return _patterns(self.engine.problem.num_qubits)

    def _raw(self, maps: Maps, norms: np.ndarray | None) -> np.ndarray:
        shares = np.full((2, 4), 1 / 3)
        shares[0, 1:] = np.isin(range(3), self.axes) / len(self.axes)
        return _log_weights(maps.sectors, maps.vectors, self._columns, shares, self._floor)

    def _scale_for(self, raw: np.ndarray) -> float:
        return SETTINGS.feature_range


def _survey(engine: Engine, allowed: np.ndarray) -> tuple[Maps, np.ndarray]:
    """Maps along random walks, and the share of each axis that each of their steps lost."""
    rng = np.random.default_rng(0)
    maps, seen, losses = engine.start(SETTINGS.survey_walkers), [engine.start()], [np.zeros((1, 3))]
    for _ in range(SETTINGS.survey_steps):
        monitoring.raise_if_stopped()
        actions = (allowed[maps.slots] * rng.random((len(maps), allowed.shape[1]))).argmax(axis=1)
        after, choices, _ = engine.branch(maps, actions)
        kept = np.zeros((len(maps), 3))
        np.add.at(kept, choices, engine.axis_norms(after))
        losses.append((1 - kept / engine.axis_norms(maps))[kept.any(axis=1)])
        after, _ = engine.step(maps, actions, rng.random(len(maps)))
        alive = engine.axis_norms(after).min(axis=1) > 1e-9
        # A walker whose step destroyed the state tries again from where it was.
        maps = Maps.join([after[alive], maps[~alive]])
        seen.append(after[alive])
    return Maps.join(seen), np.concatenate(losses)


def _patterns(num_qubits: int) -> np.ndarray:
    """(errors, 2) Pauli errors, lightest first, and which mix of the axes judges each.

    All errors on one or two qubits, and those of any weight that use one letter throughout.
    """
    singles = [letter << 2 * qubit for qubit in range(num_qubits) for letter in (1, 2, 3)]
    # Two letters on one qubit multiply to a single, which ``unique`` drops.
    pairs = [first ^ second for first, second in combinations(singles, 2)]
    bits = np.arange(1, 2**num_qubits)[:, None] >> np.arange(num_qubits) & 1
    uniform = np.outer(bits @ 4 ** np.arange(num_qubits), (1, 2, 3))
    chosen = np.unique(np.concatenate([pairs, uniform.ravel()]))
    chosen = chosen[np.argsort(paulis.weight(chosen), kind="stable")]
    return np.array([*((string, 1) for string in singles), *((string, 0) for string in chosen)])


@kernel(error_model="numpy")
def _log_weights(
    sectors: np.ndarray, vectors: np.ndarray, patterns: np.ndarray, shares: np.ndarray, floor: float
) -> np.ndarray:
    """For each error, beyond the likeliest: the signed logarithm of the weight of its syndrome.

    It is positive if undoing that error would restore the state, and negative if it would flip
    it; so it also tells which errors are stabilisers or logical operators. No basis enters.
    """
    size, width = vectors.shape[1], sectors.shape[1] - kernels.TABLEAU
    totals, frames = kernels.norms(vectors), kernels.likeliest_effects(vectors, 0)
    result = np.empty((len(vectors), len(patterns)), np.float32)
    factors, rows = np.empty((2, 4, 4)), np.empty(width, np.int64)
    # An effect is linear in the bits of the error, so all patterns take a few vector operations.
    masks = np.empty((2 * width - 2, len(patterns)), np.int16)
    for bit in range(len(masks)):
        for p in range(len(patterns)):
            masks[bit, p] = -(patterns[p, 0] >> bit & 1)
    effects = np.empty(len(patterns), np.int16)
    scale = 1 / (2.0**23 * np.log2(1 / floor))
    for b in range(len(vectors)):
        for i in range(width):
            rows[i] = sectors[b, kernels.TABLEAU + i]
        for k in range(1, 4):
            unit = 1 / (floor * totals[b, k] + 1e-300)
            for flips in range(4):
                for mix in range(2):
                    factors[mix, flips, k] = shares[mix, k] * kernels.SIGNS[flips, k] * unit
        effects.fill(frames[b])
        for bit in range(len(masks)):
            single = np.int16(tableau.effect(rows, 1 << bit))
            for p in range(len(patterns)):
                effects[p] ^= masks[bit, p] & single
        for p in range(len(patterns)):
            bits = np.int64(effects[p])
            s, logical = np.uint64(bits & size - 1), np.uint64(bits >> width - 2)
            blend, value = np.uint64(patterns[p, 1]), 0.0
            for k in range(1, 4):
                value += factors[blend, logical, k] * vectors[b, s, k]
            # The bits of a float are a piecewise-linear logarithm, and far cheaper than a true one.
            logarithm = np.float32(1 + abs(value)).view(np.int32) - 0x3F800000
            result[b, p] = np.copysign(logarithm * scale, value)
    return result
