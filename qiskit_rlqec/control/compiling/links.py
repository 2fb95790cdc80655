"""The graph of two-qubit gates: how far a Pauli string must travel, and what each link can do."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ...problem import paulis
from .gates import Circuit, Gates, gathered

_IDENTITY = bytes(range(16))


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


def find_blocks(gates: Gates, qubits: Sequence[int]) -> list[Block]:
    """For each link among ``qubits``, the cheapest circuit of each kind that its gates can make.

    Two circuits are of one kind if they differ only by single-qubit gates at the start. With all
    Clifford gates there are 19 kinds: nine like CX, nine like iSWAP, and SWAP.
    """
    blocks, actions = [], gates.problem.actions
    for pair in (link for link in gates.links() if link[0] < link[1] and {*link} <= {*qubits}):
        local = [k for k in gates.unitary if actions[k].qubits and {*actions[k].qubits} <= {*pair}]
        strings = paulis.spread(np.arange(16), pair).tolist()
        images = [bytes(gathered(gates.through((k,), s), pair) for s in strings) for k in local]
        tables = tuple(bytes(map(image.index, range(16))) for image in images)
        for preimages, word, depth in _kinds(tables, tuple(len(actions[k].qubits) for k in local)):
            blocks.append(Block(pair, preimages, tuple(local[k] for k in word), depth))
    return blocks


@cache
def _kinds(tables: tuple[bytes, ...], widths: tuple[int, ...]) -> list[tuple[bytes, Circuit, int]]:
    """Dijkstra's algorithm on the group that the gates generate, putting gates in front."""
    lookups = [table.ljust(256, b"\0") for table in tables]
    queue: list[tuple[int, int, Circuit, bytes]] = [(0, 0, (), _IDENTITY)]
    reached: set[bytes] = set()
    known: set[bytes] = set()
    local, kinds = [], []
    while queue:
        depth, length, word, element = heapq.heappop(queue)
        if element in reached:
            continue
        reached.add(element)
        if not depth:
            local.append(element.ljust(256, b"\0"))
            known.add(element)
        elif element not in known:
            known.update(element.translate(lookup) for lookup in local)
            kinds.append((element, word, depth))
        for k, lookup in enumerate(lookups):
            if (after := element.translate(lookup)) not in reached:
                heapq.heappush(queue, (depth + widths[k] - 1, length + 1, (k, *word), after))
    return kinds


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
