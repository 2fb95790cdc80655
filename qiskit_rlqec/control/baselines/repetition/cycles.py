"""A search for cycles of parity checks that suit a problem's links, slots and readout.

A beam search finds a long sequence of operations with a low ``Bound``. Its stretches that end where
they began are the candidates. The bound is loose, so the caller scores the best of them exactly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....simulation.engine import row_keys
from ...beam import CONTINUED, BeamSearch, Extensions, ranks
from ...graph import first_of_each
from .bits import BitOperation
from .bound import Bound
from .layout import Layout

# Guesses of how many operations a flip waits to be seen. They lead the beam to different cycles.
_DELAYS = 2, 4
# A cycle must pay this share of its loss for each level, since its states grow with its length.
_PRICE_OF_LENGTH = 2e-3
_MOST_CANDIDATES, _MOST_LEVELS = 200, 400
# One level of the search stands for so many steps that no action takes more than this many.
_LEVELS_OF_AN_ACTION = 6

# The codeword before each operation, and the operation's index.
_Stretch = tuple[tuple[int, int], ...]


class Cycle(NamedTuple):
    """Operations that lead from a codeword and a slot back to them."""

    word: int
    slot: int
    operations: tuple[BitOperation, ...]


def find_cycles(layout: Layout, count: int, repeats: int) -> list[Cycle]:
    """Up to ``count`` good cycles, best first, if measurements are made ``repeats`` times."""
    space, stretches = _Sequences(layout, repeats), dict[_Stretch, None]()
    for delay in _DELAYS:
        stretches |= space.closed_stretches(space.best_sequence(delay))
        if not stretches:
            # The gates cost more than checks gain. A comparison still wants the best cycle.
            space.bound.unseen_errors[:] = 0
        elif count == 1:
            break
    return space.ranked(list(stretches))[:count] if stretches else []


class _Sequences:
    """The space of the beam search. Its actions are the operations, each in one of the slots."""

    def __init__(self, layout: Layout, repeats: int) -> None:
        problem, self._num_slots = layout.problem, len(layout.options)
        used = max((position.ready for position in layout.encoders), key=int.bit_count)
        placed = [(slot, o) for slot, options in enumerate(layout.options) for o in options]
        placed = [(slot, operation) for slot, operation in placed if not operation.touched & ~used]
        self.bound = Bound(layout.model, placed, used, repeats)
        self._operations = [operation for _, operation in placed]
        self._slots = np.array([slot for slot, _ in placed], dtype=np.int64)
        levels = np.ceil(problem.durations / max(problem.durations.max() / _LEVELS_OF_AN_ACTION, 1))
        # With several slots, a level must be a slot.
        levels = np.where(self._num_slots > 1, 1, levels).astype(np.int64)
        self._lengths = np.array([levels[list(o.circuit)].sum() for o in self._operations])

        starts = [position for position in layout.encoders if position.ready == used]
        self._heaviest = max(position.word.bit_count() for position in starts)
        # A check may shrink the code for a while, but not by more.
        self._lightest = max(2, self._heaviest - 2)
        words = {p.word for p in starts if p.slot == 0 and p.word.bit_count() >= self._lightest}
        self._words, self._width = np.array(sorted(words)), max(24, 2**11 >> problem.num_qubits)

    def best_sequence(self, delay: int) -> _Stretch:
        """The best long sequence, if a flip waits for ``delay`` operations to be seen."""
        if not len(self._words):
            return ()
        self._delay, start = delay, self.bound.start(self._words)
        self._search = search = BeamSearch(
            self, start, width=3 * self._width, per_group=self._width
        )
        horizon = 12 * self._heaviest + 16 * int(self._lengths.max()) + 6 * self._num_slots
        while search.level + 1 < min(horizon, _MOST_LEVELS) and search.step():
            pass
        word, sequence = int(search.states["word"][0]), []
        for index in search.paths[0][search.paths[0] != CONTINUED][::-1].tolist():
            word = int(np.argmax(self.bound.words[index] == word))
            sequence.append((word, index))
        return tuple(sequence[::-1])

    def extensions(self, records: np.ndarray) -> Extensions:
        """Each operation of the present slot. Each distance gets its share of the beam."""
        here = self._slots == self._search.level % self._num_slots
        distances = np.bitwise_count(self.bound.words[:, records["word"]]).astype(np.int64)
        indices, parents = np.nonzero(here[:, None] & (distances >= self._lightest))
        after, pending = self.bound.after(records[parents], indices, self._delay)
        costs, lengths = after["failed"] + pending, self._lengths[indices]
        # Keys are dear, so only the cheapest of each length get one.
        order = np.argsort(costs, kind="stable")
        rows = order[ranks(lengths[order]) < 16 * self._width]
        after, indices, parents = after[rows], indices[rows], parents[rows]
        keys = (
            row_keys(np.round(6 * np.arcsinh(after["weights"] / self.bound.unit))) + after["word"]
        )
        return Extensions(
            parents, indices, costs[rows], keys, distances[indices, parents], lengths[rows]
        )

    def advance(self, records: np.ndarray, parents: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The records after these operations."""
        return self.bound.after(records[parents], actions)[0]

    def closed_stretches(self, sequence: _Stretch) -> dict[_Stretch, None]:
        """The shortest distinct stretches that check a parity, and end where they began."""
        positions = [(word, self._slots[index]) for word, index in sequence]
        found: dict[_Stretch, None] = {}
        for length in range(1, len(sequence) // 2 + 1):
            for first in range(len(sequence) - length):
                stretch = sequence[first : first + length]
                if positions[first] == positions[first + length] and self._checks(stretch):
                    found[min(stretch[k:] + stretch[:k] for k in range(length))] = None
            if len(found) >= _MOST_CANDIDATES:
                break
        return found

    def _checks(self, stretch: _Stretch) -> bool:
        """Whether some measurement in a stretch can learn of a flip in the codeword."""
        operations = [self._operations[index] for _, index in stretch]
        mixes = any(image.bit_count() > 1 for each in operations for image in each.images)
        return any(mixes or mask.bit_count() > 1 for each in operations for mask, _ in each.reads)

    def ranked(self, stretches: list[_Stretch]) -> list[Cycle]:
        """The stretches as cycles, by their bound for each level in the last lap of a long run."""
        cycles = [[index for _, index in stretch] for stretch in stretches]
        sizes, lengths = np.array([(len(c), self._lengths[c].sum()) for c in cycles]).T
        records, history = self.bound.start(np.array([s[0][0] for s in stretches])), []
        for indices in np.transpose([np.resize(c, max(3 * sizes.max(), 40)) for c in cycles]):
            records, _ = self.bound.after(records, indices)
            history.append(records["failed"])
        lap = history[-1] - np.array(history)[-1 - sizes, np.arange(len(cycles))]
        rates = np.maximum(lap / lengths, 1e-300)
        order = np.argsort(rates * (1 + _PRICE_OF_LENGTH * lengths), kind="stable")
        # Cycles of the same rate are the same cycle, with qubits renamed or run twice.
        order = order[first_of_each(np.round(1e4 * np.log(rates[order])))[0]]
        return [
            Cycle(
                stretches[k][0][0],
                int(self._slots[cycles[k][0]]),
                tuple(self._operations[index] for index in cycles[k]),
            )
            for k in order
        ]
