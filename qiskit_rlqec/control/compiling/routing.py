"""The links along which a parity is carried to an ancilla that does not touch all its qubits."""

from __future__ import annotations

import heapq
import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

# A faulty gate between two qubits of a code can err on both, which a flag does not see. It counts
# as so many gates on the ancilla.
_SPREADING = 3


class Route(NamedTuple):
    """A tree of links from an ancilla to some qubits.

    Attributes:
        parents: For each other qubit of the tree, the next one towards the ancilla. A parent comes
            before its children.
        cat: The ancilla, and the spare qubits that it shares a cat state with. Each of them meets
            its own neighbours, for two more gates.
        cost: The faults of its gates, weighted by their harm.
    """

    parents: dict[int, int]
    cat: list[int]
    cost: float

    def ancestors(self, qubit: int) -> Iterator[int]:
        """The qubits from ``qubit`` to the ancilla, both included."""
        yield qubit
        while qubit in self.parents:
            yield (qubit := self.parents[qubit])

    def branch_of(self, qubit: int) -> int:
        """The qubit on which the letter of ``qubit`` meets the cat state."""
        return next(each for each in self.ancestors(qubit) if self.parents[each] in self.cat)


def find_route(
    link_costs: np.ndarray, qubits: Collection[int], read: Sequence[int], spare: Collection[int]
) -> Route | None:
    """The cheapest path to each of ``qubits``, by Dijkstra's algorithm; None if one has none.

    Args:
        link_costs: (qubits, qubits) the faults of a gate; infinite where there is no link.
        qubits: The support of the parity.
        read: The ancilla, and perhaps a flag, which must be linked to it.
        spare: Other qubits that may join the cat state. The rest are crossed as they are.
    """
    ancilla, links = read[0], link_costs.tolist()
    # The flag's gates are there anyway. Half of one leaves the ancilla the qubits that both meet.
    queue = [
        (links[ancilla][flag] / 2, 2 * links[ancilla][flag], flag, ancilla) for flag in read[1:]
    ]
    queue.insert(0, (0.0, 0.0, ancilla, ancilla))
    parents, costs, cat = dict[int, int](), dict[int, float](), list[int]()
    while queue and not parents.keys() >= {*qubits, *read}:
        distance, cost, qubit, parent = heapq.heappop(queue)
        if qubit in parents or math.isinf(distance):
            continue
        parents[qubit], costs[qubit] = parent, cost
        if qubit in read or (parent in cat and qubit in spare):
            cat.append(qubit)
        for other, link in enumerate(links[qubit]):
            if qubit in cat and other in spare:
                gates = 2
            else:
                # Gathering a letter, and crossing a qubit that has none, each take a gate twice.
                gates = (1 if qubit in cat else 2 * _SPREADING) + 2 * _SPREADING * (
                    other not in qubits
                )
            if other not in parents and other not in read and math.isfinite(link):
                heapq.heappush(queue, (distance + gates * link, gates * link, other, qubit))
    if not parents.keys() >= {*qubits, *read}:
        return None
    del parents[ancilla]
    whole = Route(parents, cat, 0.0)
    used = {each for qubit in (*qubits, *read) for each in whole.ancestors(qubit)}
    return Route(
        {qubit: parent for qubit, parent in parents.items() if qubit in used},
        [qubit for qubit in cat if qubit in used],
        sum(costs[qubit] for qubit in used),
    )
