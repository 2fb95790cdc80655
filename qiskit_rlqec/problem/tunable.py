"""Gates whose values are left for the learner to choose, anew in each state of a controller."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.circuit import Gate

from .readers.instructions import STANDARD_GATES


class AnyUnitary:
    """In place of an action's instruction: whatever unitary on its subsystems the learner finds.

    Each state of the controller that takes the action has a unitary of its own. It is exact, so
    give what a real pulse costs as the action's ``error`` and ``duration``.

    Example:
        >>> from qiskit_rlqec import Action
        >>> Action(AnyUnitary(), 0, label="pulse").is_tunable
        True
    """

    def __repr__(self) -> str:
        return "AnyUnitary()"


@dataclass(frozen=True, eq=False)
class FreeGate:
    """A standard gate with the angles ``offsets + slopes @ values``, for its action's values."""

    name: str
    offsets: np.ndarray
    slopes: np.ndarray

    def bound(self, values: np.ndarray) -> Gate:
        """The gate at these values of the action's parameters."""
        return STANDARD_GATES[self.name].base_class(*(self.offsets + self.slopes @ values).tolist())

    def in_words(self, parameters: Sequence[str]) -> Iterator[str]:
        """Each angle, such as ``2 θ + 0.5``."""
        for offset, slopes in zip(self.offsets, self.slopes, strict=True):
            pairs = zip(slopes, parameters, strict=True)
            terms = [f"{slope:.4g} " * bool(slope != 1) + name for slope, name in pairs if slope]
            yield " + ".join(terms + [f"{offset:.4g}"] * bool(offset or not terms))

    @property
    def key(self) -> tuple[str, bytes, bytes]:
        """Equal for equal gates."""
        return self.name, self.offsets.tobytes(), self.slopes.tobytes()
