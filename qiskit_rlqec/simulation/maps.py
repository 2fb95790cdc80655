"""Maps from the logical qubit to the register, and the linear steps that act on them.

An engine follows every logical state at once, through the paper's four operators: ρ_0 and
δρ_x, δρ_y, δρ_z. Each is a real vector, on which a step acts linearly.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# Takes a batch of vectors through their waits, or through the transpose if the flag is set.
Wait = Callable[[np.ndarray, bool], np.ndarray]


@dataclass(frozen=True, eq=False)
class Maps:
    """A batch of maps from the logical qubit to the register, not necessarily normalised.

    Attributes:
        sectors: (batch, width) integers that fix what the vectors mean. Column 0 is the slot of
            the next step. Only vectors of the same sector may be added or compared.
        vectors: (batch, size, 4) components of ρ_0, δρ_x, δρ_y and δρ_z.
    """

    sectors: np.ndarray
    vectors: np.ndarray

    def __len__(self) -> int:
        return len(self.sectors)

    def __getitem__(self, index: Any) -> Maps:
        if isinstance(index, np.ndarray) and index.dtype.kind == "i":
            # Several times faster than indexing.
            return Maps(self.sectors.take(index, axis=0), self.vectors.take(index, axis=0))
        return Maps(self.sectors[index], self.vectors[index])

    def scaled(self, factors: np.ndarray) -> Maps:
        """Multiply each map by a factor: shape (batch,), or (batch, 4) for one per operator."""
        return Maps(
            self.sectors, self.vectors * factors.reshape(len(self), 1, *factors.shape[1:] or (1,))
        )

    @property
    def slots(self) -> np.ndarray:
        """(batch,) the slot of each map's next step."""
        return self.sectors[:, 0]

    @staticmethod
    def join(batches: Sequence[Maps]) -> Maps:
        """Concatenate batches."""
        return Maps(
            np.concatenate([batch.sectors for batch in batches]),
            np.concatenate([batch.vectors for batch in batches]),
        )


class Branches(NamedTuple):
    """Every outcome of some actions. The maps are unnormalised: they carry the probability."""

    maps: Maps
    choices: np.ndarray  # for each branch, the position of its action in the request
    outcomes: np.ndarray


class Transitions(ABC):
    """A list of linear maps, each an action's outcome, the noise, and then a correction."""

    sectors: np.ndarray  # where each one leads

    @abstractmethod
    def _accumulate(
        self,
        vectors: np.ndarray,
        sources: np.ndarray,
        targets: np.ndarray,
        out: np.ndarray,
        adjoint: bool,
    ) -> None: ...

    def apply(
        self,
        vectors: np.ndarray,
        sources: np.ndarray,
        targets: np.ndarray | None = None,
        count: int = 0,
        *,
        adjoint: bool = False,
    ) -> np.ndarray:
        """Apply map i, or its transpose, to ``vectors[sources[i]]``.

        The results come in order, or are summed into the rows ``targets`` of ``count`` rows.
        """
        if targets is None:
            targets, count = np.arange(len(sources)), len(sources)
        out = np.zeros((count, *vectors.shape[1:]))
        self._accumulate(
            np.ascontiguousarray(vectors), as_indices(sources), as_indices(targets), out, adjoint
        )
        return out


class WithWaits(Transitions):
    """Transitions in three parts: the action's own step, a wait for some, and the correction."""

    def __init__(
        self, first: Transitions, waiting: np.ndarray, wait: Wait, last: Transitions
    ) -> None:
        self._first, self._waiting, self._wait, self._last = first, waiting, wait, last
        self.sectors = last.sectors

    def _accumulate(
        self,
        vectors: np.ndarray,
        sources: np.ndarray,
        targets: np.ndarray,
        out: np.ndarray,
        adjoint: bool,
    ) -> None:
        first, last = (self._last, self._first) if adjoint else (self._first, self._last)
        middle = first.apply(vectors, sources, adjoint=adjoint)
        middle[self._waiting] = self._wait(middle[self._waiting], adjoint)
        last._accumulate(middle, np.arange(len(middle)), targets, out, adjoint)


def as_indices(values: ArrayLike) -> np.ndarray:
    """Integers in the form that the kernels take."""
    return np.ascontiguousarray(values, dtype=np.int64)
