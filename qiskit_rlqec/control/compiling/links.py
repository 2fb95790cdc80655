"""The graph of two-qubit gates: how far a Pauli string must travel, and what each link can do."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ...problem import paulis
from .gates import Circuit, Gates, gathered

# More single-qubit gates than any shortest circuit on two qubits has.
_MANY = 1000


class Block(NamedTuple):
    """A short circuit on two linked qubits.

    Attributes:
        preimages: For each of the 16 strings on ``pair``, the one that the circuit turns into it.
        depth: How many of its actions are two-qubit gates.
    """

    pair: tuple[int, int]
    preimages: bytes
    circuit: Circuit
    depth: int


def cheapest_circuits(
    gates: Gates, qubits: Sequence[int], costs: Sequence[float]
) -> dict[bytes, Circuit]:
    """Each Clifford operation that the gates on one or two qubits can make, cheapest first.

    An operation is named by its preimages, as in ``Block``. ``costs`` has one for each action.
    """
    actions = gates.problem.actions
    local = [k for k in gates.unitary if actions[k].qubits and {*actions[k].qubits} <= {*qubits}]
    strings = paulis.spread(np.arange(4 ** len(qubits)), qubits).tolist()
    images = [bytes(gathered(gates.through((k,), s), qubits) for s in strings) for k in local]
    tables = tuple(bytes(map(image.index, range(len(strings)))) for image in images)
    words = _words(len(strings), tables, tuple(costs[k] for k in local))
    return {element: tuple(map(local.__getitem__, word)) for element, word in words.items()}


@cache
def _words(size: int, tables: tuple[bytes, ...], costs: tuple[float, ...]) -> dict[bytes, Circuit]:
    """Dijkstra's algorithm on the group that the gates generate, putting gates in front."""
    lookups = [table.ljust(256, b"\0") for table in tables]
    queue: list[tuple[float, Circuit, bytes]] = [(0, (), bytes(range(size)))]
    words: dict[bytes, Circuit] = {}
    while queue:
        cost, word, element = heapq.heappop(queue)
        if words.setdefault(element, word) is word:
            for k, lookup in enumerate(lookups):
                if (after := element.translate(lookup)) not in words:
                    heapq.heappush(queue, (cost + costs[k], (k, *word), after))
    return words


def find_blocks(gates: Gates, qubits: Sequence[int]) -> list[Block]:
    """For each link among ``qubits``, the shortest circuit of each kind that its gates can make.

    Two circuits are of one kind if they differ only by single-qubit gates at the start. With all
    Clifford gates there are 19 kinds: nine like CX, nine like iSWAP, and SWAP.
    """
    joins = [len(action.qubits) > 1 for action in gates.problem.actions]
    blocks, costs = [], [1 + _MANY * each for each in joins]
    for pair in (link for link in gates.links() if link[0] < link[1] and {*link} <= {*qubits}):
        local, known = [], set[bytes]()
        for element, circuit in cheapest_circuits(gates, pair, costs).items():
            if not (depth := sum(joins[action] for action in circuit)):
                local.append(element.ljust(256, b"\0"))
            elif element not in known:
                known.update(element.translate(lookup) for lookup in local)
                blocks.append(Block(pair, element, circuit, depth))
    return blocks


def spanning_sets(gates: Gates, qubits: Sequence[int]) -> np.ndarray:
    """For each mask of qubits, the smallest linked set within ``qubits`` that holds it; or -1."""
    count, usable = gates.problem.num_qubits, sum(1 << qubit for qubit in qubits)
    masks = np.arange(2**count)
    reached, links = masks & -masks, gates.links()
    for _ in range(count):
        for first, second in links:
            reached |= (reached >> first & 1) << second & masks
    # The size goes in the high bits, so that the least number is the smallest set.
    keys = np.bitwise_count(masks).astype(np.int64) << count | masks
    none = (count + 1) << count
    keys[(reached != masks) | (masks & ~usable != 0)] = none
    for qubit in range(count):
        keys = np.minimum(keys, keys[masks | 1 << qubit])
    return np.where(keys == none, -1, keys & 2**count - 1)


def gathering_costs(spanning: np.ndarray, root: int | None = None) -> np.ndarray:
    """For each support, the CX gates that shrink a string to one qubit, or to ``root``.

    One gate clears a qubit of the support, and two cross a qubit outside it.
    """
    masks = np.arange(len(spanning))
    trees = spanning[masks if root is None else masks | 1 << root]
    costs = 2.0 * np.bitwise_count(trees) - np.bitwise_count(masks) - 1
    return np.where(trees < 0, np.inf, costs)
