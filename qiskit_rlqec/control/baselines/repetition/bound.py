"""A quick estimate of how often a sequence of operations on bits lets a repetition code fail.

A code fails when two sets of faults give the same outcomes and differ by a logical flip. Together
they form one set that flips the codeword and that no check sees. The sum over such sets, with the
square root of its chance for each fault, bounds the failure rate (the Bhattacharyya bound). Unlike
the exact loss it needs no branching on outcomes: just one weight for each pattern of flipped bits.
"""

from __future__ import annotations

import numpy as np

from ....simulation.compilation import kernel
from ...compiling.gates import mean_flips
from .bits import BitModel, BitOperation

# Roughly the operations between two checks of a qubit.
_PERIOD = 4
# Beyond these chances of a flip in one operation the best cycle hardly changes, and the bound
# ranks badly.
_RAREST, _COMMONEST = 1e-5, 3e-3
# R_Q follows the worst axis, so errors on the other one count for less.
_UNSEEN_SHARE = 0.1


class Bound:
    """The bound for batches of sequences of ``operations``, each of which starts in its slot.

    A sequence is summed up by a record with these fields:

    - ``word``: the codeword.
    - ``weights``: for each pattern of flips, the sum over the sets of faults that leave it unseen.
    - ``failed``: the bound so far, from the sets that have flipped the whole codeword.

    Args:
        used: The mask of the qubits that take part.

    Attributes:
        words: (operations, codewords) the codeword afterwards, or 0 if it is measured.
        unseen_errors: In the same shape, the cost of the errors that no parity can show.
        unit: About the weight that one operation gives a flip.
    """

    def __init__(
        self, model: BitModel, operations: list[tuple[int, BitOperation]], used: int, repeats: int
    ) -> None:
        problem = model.problem
        self._patterns = patterns = np.arange(2**problem.num_qubits)
        self._bits = bits = patterns[:, None] >> np.arange(problem.num_qubits) & 1
        self.words = np.array([np.bitwise_xor.reduce(bits * o.images, 1) for _, o in operations])
        self._sources = np.argsort(self.words, axis=1)
        # A pattern that a measurement should show stays unseen only by misreadings.
        self._missed = np.ones(self.words.shape)
        misread = np.minimum(problem.readout_error.mean(axis=1), 0.5) ** repeats
        for row, (_, operation) in enumerate(operations):
            for mask in operation.collapses:
                self.words[row, np.bitwise_count(patterns & mask) % 2 == 1] = 0
            for mask, qubit in operation.reads:
                odds = misread[qubit] / (1 - misread[qubit])
                self._missed[row, np.bitwise_count(patterns & mask) % 2 == 1] *= np.sqrt(odds)

        noise = np.array([model.noise(operation.circuit, slot) for slot, operation in operations])
        idling = mean_flips(problem, model.check) * model.pace * bits[used]
        fastest = max(idling.max(), 1e-300)
        level = np.clip(fastest, _RAREST, _COMMONEST)
        noise, self._idling = noise / fastest * level, (idling / fastest + 1e-3) * level
        # Flips of one qubit between two checks act as one fault, whose chance is their sum.
        flips = noise[:, 0] * bits[used] + 1e-3 * level
        self._roots = np.minimum(flips / np.sqrt(np.maximum(_PERIOD * self._idling, flips)), 0.3)
        self.unit = np.sqrt(level / _PERIOD)
        unseen = np.minimum(noise[:, 1], 1) @ bits.T
        self.unseen_errors = _UNSEEN_SHARE * unseen / np.sqrt(_PERIOD * level)

    def start(self, words: np.ndarray) -> np.ndarray:
        """The records of empty sequences."""
        fields = [("word", np.int64), ("weights", float, self._patterns.shape), ("failed", float)]
        records = np.zeros(len(words), dtype=fields)
        records["word"], records["weights"][:, 0] = words, 1
        return records

    def after(
        self, records: np.ndarray, operations: np.ndarray, delay: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The records after one more operation each.

        Also what their unseen patterns would add, in ``delay`` more operations with no check.
        """
        after = np.empty_like(records)
        after["word"] = words = self.words[operations, records["word"]]
        tables = self._sources, self._missed, self._roots
        weights = _moved(records["weights"].copy(), operations.copy(), *tables)
        flipped = np.take_along_axis(weights, self._patterns ^ words[:, None], axis=1)
        # Count the sets that are complete, and go on without them.
        failed = flipped[:, :1]
        after["failed"] = records["failed"] + failed[:, 0] + self.unseen_errors[operations, words]
        after["weights"] = np.maximum(weights - failed * flipped, 0)
        later = np.prod((delay * np.sqrt(self._idling / _PERIOD)) ** self._bits, axis=1)
        return after, (flipped - failed * weights) @ later / (after["weights"] @ later)


@kernel()
def _moved(
    weights: np.ndarray,
    operations: np.ndarray,
    sources: np.ndarray,
    missed: np.ndarray,
    roots: np.ndarray,
) -> np.ndarray:
    """Each row of weights after its operation and that one's faults, relative to no flip."""
    after = np.empty_like(weights)
    for row, op in enumerate(operations):
        for pattern, source in enumerate(sources[op]):
            after[row, pattern] = weights[row, source] * missed[op, source]
        for qubit, root in enumerate(roots[op]):
            for pattern in range(weights.shape[1]):
                other = pattern ^ 1 << qubit
                if other > pattern:
                    low, high = after[row, pattern], after[row, other]
                    after[row, pattern], after[row, other] = low + root * high, high + root * low
        after[row] /= after[row, 0]
    return after
