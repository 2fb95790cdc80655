"""The Clifford synthesiser: short circuits between a stabiliser code and the bare data qubit.

It serves encoding and un-encoding alike, on any connected graph. It works from the code towards
the data qubit, by a beam search over blocks of two-qubit gates. Circuits of equal depth are
compared by a weight enumerator: the sum of x^c over the stabilisers and logical operators, where c
counts the gates that would shrink that one string along the links to where it must end. Circuits
in which fewer errors would defeat the code get a small bonus. If the beam stalls, a greedy
elimination frees one qubit after another.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from ...problem import paulis
from ...simulation.compilation import kernel
from ..beam import CONTINUED, BeamSearch, Extensions
from .codes import products
from .exposure import Exposure
from .gates import Circuit, Gates, Strings, on
from .links import find_blocks, gathering_costs, spanning_sets

# The x of the weight enumerator.
_BASE = 0.25
# What an error that would defeat the code costs, in the logarithm of the enumerator.
_PRICE_OF_EXPOSURE = 0.002
# How many circuits may be kept that differ only by single-qubit gates, and so by their exposure.
# There are more of the leading kind, since the finished circuits are all of one.
_VARIANTS, _LEADING_VARIANTS = 3, 11
# The kinds of string. A stabiliser is settled once it has reached one of the ends.
_UNSETTLED, _SETTLED, _LOGICAL = range(3)


class Synthesiser:
    """Finds circuits of the problem's Clifford gates on some linked ``qubits``.

    A state of its search holds every product of the stabilisers and logical operators, as they
    are before the gates found so far; the kind of each product; and the exposure of those gates.

    Args:
        ends: The single-qubit strings in which a stabiliser may end.
        measures: Whether a stabiliser is measured when it gets there, so that its qubit can be
            used again. Otherwise all of them must be there at once, as in a fresh register.
    """

    def __init__(
        self, gates: Gates, qubits: Sequence[int], ends: Collection[int], *, measures: bool
    ) -> None:
        self._gates, self._qubits, self._measures = gates, list(qubits), measures
        self._ends, self._data = np.array([*ends], dtype=np.int64), gates.problem.data_qubit
        self._blocks = blocks = find_blocks(gates, qubits)
        self._pairs = np.array([block.pair for block in blocks], dtype=np.int64).reshape(-1, 2)
        preimages = np.array([[*b.preimages] for b in blocks], dtype=np.int64).reshape(-1, 16)
        self._changes, self._supports = preimages ^ np.arange(16), _supports(preimages, 2)
        self._depths = np.array([block.depth for block in blocks], dtype=np.int64)
        self._lengths = np.array([len(block.circuit) for block in blocks])

        spanning = spanning_sets(gates, qubits)
        terms = np.zeros((3, len(spanning)))
        terms[_LOGICAL] = _BASE ** gathering_costs(spanning, self._data)
        if measures:
            terms[_SETTLED] = 1
            for qubit in {qubit for end in ends for _, qubit in paulis.unpack(end)}:
                to_here = _BASE ** gathering_costs(spanning, qubit)
                terms[_UNSETTLED] = np.maximum(terms[_UNSETTLED], to_here)
        else:
            terms[[_UNSETTLED, _SETTLED]] = _BASE ** gathering_costs(spanning)
        # The sum of random marks is a key, which single-qubit gates do not change.
        marks = np.random.default_rng(0).integers(2**32, size=terms.shape)
        self._terms = np.stack([terms, marks], axis=-1)

    def circuits(self, strings: Strings, width: int, settled: Strings = ()) -> list[Circuit]:
        """The circuits of the least depth that was found, best first; perhaps none.

        Each leads *to* the code, from the state on the data qubit. As many stabilisers as possible
        start in one of the ends or, with ``measures``, pass through one.

        Args:
            strings: The stabilisers, and then two logical operators.
            width: The width of the beam.
            settled: Stabilisers that need not be measured.
        """
        self._exposure = Exposure(self._gates, self._qubits, strings)
        group = products(strings)
        fields = [("strings", np.int64, group.shape), ("kinds", np.int8, group.shape)]
        start = np.zeros(1, dtype=[*fields, ("exposure", float)])
        start["strings"], start["kinds"][:, len(group) // 4 :] = group, _LOGICAL
        self._settle(start, [*self._ends, *settled])
        paths = self._by_beam(start, width)
        if not paths or self._missing(self._after(start, paths[0]))[0] and not self._measures:
            first = self._by_elimination(group)
            paths = [first + path for path in self._by_beam(self._after(start, first), width)]
        return [tuple(a for k in path[::-1] for a in self._blocks[k].circuit) for path in paths]

    def extensions(self, states: np.ndarray) -> Extensions:
        """Each block in front of each circuit."""
        strings, kinds = states["strings"].copy(), states["kinds"].copy()
        supports = _supports(strings, self._gates.problem.num_qubits)
        found = _enumerators(strings, supports, kinds, self._terms, self._pairs, self._supports)
        sums, keys = found.reshape(-1, 2).T
        parents, blocks = np.indices(found.shape[:2]).reshape(2, -1)
        exposures = (
            states["exposure"][parents] + self._risks(states)[parents] * self._lengths[blocks]
        )
        costs = np.round(_PRICE_OF_EXPOSURE * exposures - np.log(sums + 1e-300), 9)
        is_leading = sums >= sums.max(initial=0) * (1 - 1e-9)
        variants = np.where(is_leading, _LEADING_VARIANTS, _VARIANTS)
        keys = keys.astype(np.int64) + (parents + blocks) % variants
        # Equal costs are mostly one circuit on other qubits, which must not fill the beam.
        return Extensions(parents, blocks, costs, keys, costs, self._depths[blocks])

    def advance(self, states: np.ndarray, parents: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The states with these blocks in front."""
        after = states[parents]
        after["exposure"] += self._risks(after) * self._lengths[actions]
        after["strings"] = self._behind(after["strings"], actions)
        if not self._measures:
            after["kinds"][after["kinds"] == _SETTLED] = _UNSETTLED
        self._settle(after, self._ends)
        return after

    def _by_beam(self, start: np.ndarray, width: int) -> list[list[int]]:
        """The shallowest sequences of blocks among those that leave the least missing."""
        ties = 2 + width // 32
        search = BeamSearch(self, start, width=width, per_group=ties, revisit=False, margin=1e-9)
        least, found = np.inf, []
        while True:
            missing = self._missing(search.states)
            if missing.min() < least:
                least = missing.min()
                found = [
                    path[path != CONTINUED].tolist() for path in search.paths[missing == least]
                ]
            if not least or search.stalled > len(self._qubits) + 1 or not search.step():
                return found

    def _by_elimination(self, group: np.ndarray) -> list[int]:
        """Shrink a stabiliser onto a qubit that the rest can do without, and repeat."""
        stabilisers, count = group[None, 1 : len(group) // 4], self._gates.problem.num_qubits
        left, path = list(self._qubits), list[int]()
        while stabilisers.size:
            spanning, mask = spanning_sets(self._gates, left), sum(1 << qubit for qubit in left)
            leaves = (q for q in left if spanning[mask ^ 1 << q] == mask ^ 1 << q)
            tables = {q: gathering_costs(spanning, q) for q in leaves if q != self._data}
            if not tables:
                break
            supports = _supports(stabilisers[0], count)
            leaf = min(tables, key=lambda qubit: tables[qubit][supports].min())
            costs, chosen = tables[leaf], [tables[leaf][supports].argmin()]
            blocks = np.flatnonzero(np.isin(self._pairs, left).all(axis=1))
            while 0 < (now := costs[_supports(stabilisers[0, chosen], count)[0]]) < np.inf:
                after = _supports(self._behind(stabilisers[:, chosen], blocks)[:, 0], count)
                gains = (now - costs[after]) / self._depths[blocks]
                if gains.max(initial=0) <= 0:
                    return path
                path.append(int(blocks[gains.argmax()]))
                stabilisers = self._behind(stabilisers, np.array(path[-1:]))
            left.remove(leaf)
        return path

    def _after(self, state: np.ndarray, path: list[int]) -> np.ndarray:
        for block in path:
            state = self.advance(state, np.array([0]), np.array([block]))
        return state

    def _behind(self, strings: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """(blocks, count) the strings that each block turns into its row of ``strings``."""
        first, second = 2 * self._pairs[blocks].T[:, :, None]
        change = self._changes[blocks[:, None], strings >> first & 3 | (strings >> second & 3) << 2]
        return np.asarray(strings ^ (change & 3) << first ^ (change >> 2) << second)

    def _settle(self, states: np.ndarray, ends: Sequence[int] | np.ndarray) -> None:
        """Mark the stabilisers that are among ``ends``, and their products with settled ones."""
        indices = np.arange(states["kinds"].shape[1] // 4)
        kinds = states["kinds"][:, : len(indices)]
        kinds[:, 0] = _SETTLED
        for row, index in np.argwhere(np.isin(states["strings"][:, indices], ends)):
            kinds[row] = np.maximum(kinds[row], kinds[row, indices ^ index])

    def _missing(self, states: np.ndarray) -> np.ndarray:
        """How many stabilisers are unsettled; infinite unless the state is on the data qubit."""
        away = states["strings"].reshape(len(states), 4, -1) & ~on(3, self._data)
        is_home = (away == 0).any(axis=2).all(axis=1)
        return np.where(is_home, (states["kinds"] == _UNSETTLED).sum(axis=1), np.inf)

    def _risks(self, states: np.ndarray) -> np.ndarray:
        """The exposure of one more step. The 1 makes it count even if no error in it is fatal."""
        generators = 1 << np.arange(states["strings"].shape[1].bit_length() - 1)
        return 1 + self._exposure.at(states["strings"][:, generators])


def _supports(strings: np.ndarray, count: int) -> np.ndarray:
    """The mask of the qubits on which each string acts."""
    acts = (strings | strings >> 1) & paulis.LOW_BITS
    return np.asarray(sum((acts >> qubit & 1 << qubit) for qubit in range(count)))


# A block changes only two letters of each string. So sum the terms by the letters on its pair, for
# each of the four supports that they may get. The blocks of one pair follow each other.
@kernel()
def _enumerators(
    strings: np.ndarray,
    supports: np.ndarray,
    kinds: np.ndarray,
    terms: np.ndarray,
    pairs: np.ndarray,
    new_supports: np.ndarray,
) -> np.ndarray:
    """(states, blocks, 2) the sums of both columns of ``terms``, with each block in front."""
    found, sums = np.zeros((len(strings), len(pairs), 2)), np.zeros((16, 4, 2))
    for row in range(len(strings)):
        for block in range(len(pairs)):
            a, b = pairs[block, 0], pairs[block, 1]
            if block == 0 or a != pairs[block - 1, 0] or b != pairs[block - 1, 1]:
                sums[:] = 0
                for k in range(strings.shape[1]):
                    local = (strings[row, k] >> 2 * a & 3) | (strings[row, k] >> 2 * b & 3) << 2
                    rest = supports[row, k] & ~(1 << a | 1 << b)
                    for new in range(4):
                        support = rest | (new & 1) << a | (new >> 1) << b
                        sums[local, new, 0] += terms[kinds[row, k], support, 0]
                        sums[local, new, 1] += terms[kinds[row, k], support, 1]
            for local in range(16):
                found[row, block, 0] += sums[local, new_supports[block, local], 0]
                found[row, block, 1] += sums[local, new_supports[block, local], 1]
    return found
