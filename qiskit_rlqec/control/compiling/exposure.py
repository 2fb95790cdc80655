"""How many errors during an encoder would defeat the code that it makes."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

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
        """Move one gate at a time, for as long as that keeps the result and lowers the count."""
        actions, history = list(circuit), self._history(circuit)
        while True:
            before = self.at(history).sum()
            for start, direction in product(range(len(actions)), (1, -1)):
                options = [(actions, history), *self._slid(actions, history, start, direction)]
                if len(options) > 1:
                    counts = self.at([history for _, history in options]).sum(axis=1)
                    actions, history = options[counts.argmin()]
            if self.at(history).sum() == before:
                return tuple(actions)

    def _slid(
        self, actions: list[int], history: list[Strings], start: int, direction: int
    ) -> Iterator[tuple[list[int], list[Strings]]]:
        """The circuit and its history, as a gate passes one after another that it commutes with."""
        for k in range(start, len(actions) - 1) if direction > 0 else reversed(range(start)):
            between = self._after(actions[k + 1], history[k])
            if self._after(actions[k], between) != history[k + 2]:
                return
            actions = [*actions[:k], actions[k + 1], actions[k], *actions[k + 2 :]]
            history = [*history[: k + 1], between, *history[k + 2 :]]
            yield actions, history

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
