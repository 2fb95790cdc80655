"""How many errors during an encoder would defeat the code that it makes."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ...problem import paulis
from .gates import Circuit, Gates, Strings, X, Y, Z, on


class Exposure:
    """Counts the single-qubit errors that a minimum-weight decoder would turn into logical ones.

    Args:
        qubits: Those that can err.
        final: The stabilisers and then two logical operators, after the encoder.
    """

    def __init__(self, gates: Gates, qubits: list[int], final: Strings) -> None:
        self._gates, self._final = gates, final
        self._errors = np.array([on(letter, qubit) for qubit in qubits for letter in (X, Y, Z)])
        # Breadth first, so that each syndrome gets the effect of one of its lightest errors.
        self._assumed = np.full(2 ** (len(final) - 2), -1)
        self._assumed[0], reached, singles = 0, np.zeros(1, dtype=np.int64), self._effects(final)
        while len(reached):
            effects = np.unique(reached[:, None] ^ singles)
            reached = effects[self._assumed[effects % len(self._assumed)] < 0]
            self._assumed[reached % len(self._assumed)] = reached

    def at(self, strings: ArrayLike) -> np.ndarray:
        """The count at the moment when each row of ``strings`` is what becomes the final ones."""
        effects = self._effects(strings)
        return np.asarray((self._assumed[effects % len(self._assumed)] != effects).sum(axis=-1))

    def total(self, circuit: Circuit) -> int:
        """The count over all the steps of an encoder."""
        return int(self.at(self._history(circuit))[1:].sum())

    def reordered(self, circuit: Circuit) -> Circuit:
        """Swap neighbouring gates for as long as that keeps the result and lowers the count."""
        actions, history = list(circuit), self._history(circuit)
        position = 0
        while position < len(actions) - 1:
            first, second = actions[position : position + 2]
            between = self._after(second, history[position])
            same = self._after(first, between) == history[position + 2]
            if same and self.at(between) < self.at(history[position + 1]):
                actions[position : position + 2], history[position + 1] = (second, first), between
                position = max(position - 1, 0)
            else:
                position += 1
        return tuple(actions)

    def _history(self, circuit: Circuit) -> list[Strings]:
        """The strings before the first step and after each."""
        history = [tuple(self._gates.before(circuit, string)[0] for string in self._final)]
        for action in circuit:
            history.append(self._after(action, history[-1]))
        return history

    def _after(self, action: int, strings: Strings) -> Strings:
        return tuple(self._gates.through((action,), string) for string in strings)

    def _effects(self, strings: ArrayLike) -> np.ndarray:
        """For each error, the mask of the strings that it flips."""
        flips = paulis.commutation_signs(self._errors[:, None], np.expand_dims(strings, -2)) < 0
        return np.asarray(flips @ (1 << np.arange(len(self._final))))
