"""Steps of the Clifford engine after a Walsh transform, where they are very sparse.

The transform takes the chances of the syndromes to the expectation of each element of the
stabiliser group. Pauli noise then only scales a component, a gate permutes the components, and a
measurement adds two. So any run of gates and waits costs as little as a single step.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...problem import paulis
from . import kernels, tableau
from .engine import CliffordEngine, shrinkage

# For ρ_0, δρ_x, δρ_y and δρ_z: which flips of the logical X (bit 0) and Z (bit 1) change its sign.
LOGICAL_MASKS = np.array([0, 1, 3, 2])


class SparseMap(NamedTuple):
    """out[i] = Σ_t weights[t, i] in[columns[t, i]], on flattened (size, 4) vectors."""

    columns: np.ndarray
    weights: np.ndarray

    @classmethod
    def identity(cls, length: int) -> SparseMap:
        """The map that changes nothing."""
        return cls(np.arange(length, dtype=np.int32)[None], np.ones((1, length)))

    def then(self, step: SparseMap) -> SparseMap:
        """This map, followed by ``step``."""
        length = self.columns.shape[1]
        weights = self.weights.take(step.columns, axis=1) * step.weights
        columns = self.columns.take(step.columns, axis=1)
        return SparseMap(columns.reshape(-1, length), weights.reshape(-1, length))

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        return (self.weights * vector.take(self.columns)).sum(axis=0)


class WalshSteps:
    """The steps of one engine as sparse maps, each worked out once.

    The qubits ``left_out`` must stay apart from the others, in 0 or 1. The maps then have only the
    components that do not involve them, in their usual order.
    """

    def __init__(self, engine: CliffordEngine, left_out: Sequence[int] = ()) -> None:
        self.engine, self._apart = engine, sum(3 << 2 * qubit for qubit in left_out)
        self._steps: dict[tuple[bytes, int], tuple[np.ndarray, np.ndarray, list[SparseMap]]] = {}
        self._idling: dict[bytes, np.ndarray] = {}

    def step(
        self, sector: np.ndarray, action: int, outcome: int = 0, pauli: int = 0, steps: int = 1
    ) -> tuple[np.ndarray, SparseMap]:
        """The next sector, and the map of an outcome with ``steps`` of noise and a correction."""
        if (key := (sector.tobytes(), action)) not in self._steps:
            self._steps[key] = self._outcomes(sector, action)
        after, strings, maps = self._steps[key]
        if not pauli and steps == 1:
            return after, maps[outcome]
        factors = paulis.commutation_signs(strings, pauli)
        if steps > 1:
            factors = factors * self.idling(after, np.array([steps - 1]))[0]
            after = self.engine.later(after[None], steps - 1)[0]
        for letter, qubit in paulis.unpack(pauli):
            if letter != "Z" and (error := self.engine.problem.pulse_error[qubit]):
                factors *= 1 - 4 / 3 * error * (strings >> 2 * qubit & 3 > 0)
        return after, SparseMap(maps[outcome].columns, maps[outcome].weights * factors)

    def idling(self, sector: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(waits, components) the factors by which each of several waits scales a vector."""
        if (key := sector.tobytes()) not in self._idling:
            strings = tableau.group_elements(sector[None, kernels.TABLEAU :])[0].ravel()
            self._idling[key] = self.engine.slot_shrinkages(strings[strings & self._apart == 0])
        counts = self.engine.slot_counts(np.full(len(steps), sector[kernels.SLOT]), steps)
        return np.asarray((self._idling[key] ** counts[:, :, None]).prod(axis=1))

    def numbering(self, sector: np.ndarray) -> np.ndarray:
        """(size,) each syndrome, or product of generators, less the bits of the qubits left out."""
        bits = np.flatnonzero(sector[kernels.TABLEAU : -2] & self._apart == 0)
        whole = np.arange(self.engine.size)
        return np.asarray((whole[:, None] >> bits & 1) @ (1 << np.arange(len(bits))))

    def _outcomes(
        self, sector: np.ndarray, action: int
    ) -> tuple[np.ndarray, np.ndarray, list[SparseMap]]:
        engine, problem = self.engine, self.engine.problem
        (after,), (plan,) = kernels.plan(engine.tables, sector[None], np.array([action]))
        strings = tableau.group_elements(after[None, kernels.TABLEAU :])[0].ravel()
        kept = strings & self._apart == 0
        strings = strings[kept]
        channels = [*problem.slot_noise[sector[kernels.SLOT]], *problem.actions[action].errors]
        noise = np.ones(len(strings))
        for channel in channels:
            noise *= shrinkage(channel, strings)

        # A term is a set of measured bits. With the component it makes a mask on the plan's image.
        generators, terms = problem.num_qubits - 1, np.arange(engine.outcome_counts[action])
        components = (np.arange(engine.size)[:, None] | LOGICAL_MASKS << generators).ravel()[kept]
        masks = components | terms[:, None] << generators + 2
        pulled = np.zeros_like(masks)
        for variable in range(generators + plan[0]):
            pulled |= _parity(masks & plan[2 + variable]) << variable
        # A term that depends on a random measurement result averages to zero.
        weights = noise * (1 - 2 * _parity(masks & plan[1])) * (pulled < engine.size)
        places = self.numbering(sector)[pulled % engine.size]
        columns = (4 * places + np.arange(len(strings)) % 4).astype(np.int32)
        readout = (1 - 2 * _parity(terms[:, None] & terms)) @ problem.confusion(action) / len(terms)
        return after, strings, [SparseMap(columns, weights * row[:, None]) for row in readout.T]


def _parity(bits: np.ndarray) -> np.ndarray:
    return np.bitwise_count(bits).astype(np.int64) & 1
