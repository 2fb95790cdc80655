"""Changes to waits: runs of states that measure nothing.

Values say that every edge of a wait that is too short would gain from going back a step. Taken
together those changes overshoot, and any one of them closes a loop that never measures again.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...problem.problem import IDLE, Problem
from ..controller import Controller, chain, outcome_counts
from ..scoring.transfer_map import TransferMap


class Waits:
    """The waits of ``candidates``, whose first states are those of ``transfer``, under changes.

    Attributes:
        originals: For each state of ``candidates`` and then each copy, the state that it copies.
    """

    def __init__(self, transfer: TransferMap, candidates: Controller) -> None:
        self._transfer, self._candidates = transfer, candidates
        self._silent = (transfer.engine.outcome_counts[candidates.actions] == 1).tolist()
        self._before = candidates.successors[:, 0].tolist()
        self._after = list(self._before)
        self.originals = list(range(candidates.num_states))

    def without_clashes(
        self, changes: list[np.ndarray], targets: np.ndarray, *, unroll: bool
    ) -> list[np.ndarray]:
        """Keep the first change on each wait, where edge e is to lead to ``targets[e]``.

        One that would close a loop is dropped, or with ``unroll`` is sent (in ``targets``) to a
        copy of the loop that is passed only once.
        """
        changed: set[int] = set()
        behind: set[int] = set()
        kept = []
        for change in changes:
            edges = []
            for edge in change.tolist():
                source = int(self._transfer.sources[edge])
                if self._silent[source]:
                    rest = self._wait(source, self._before)
                    if source in behind or not changed.isdisjoint(rest):
                        continue
                    path = self._wait(int(targets[edge]), self._after)
                    if source in path and not unroll:
                        continue
                    if source in path:
                        targets[edge] = self._copy(path[: path.index(source) + 1])
                    self._after[source] = int(targets[edge])
                    changed.add(source)
                    behind.update(rest)
                edges.append(edge)
            # A state is dropped only if all its edges can go elsewhere.
            if len(edges) >= (1 if unroll else len(change)):
                kept.append(np.array(edges))
        return kept

    def controller(self) -> Controller:
        """The candidates as they were, followed by the copies."""
        whole = self._candidates.select(np.array(self.originals))
        whole.successors[:, 0] = self._before
        return whole

    def _wait(self, state: int, following: list[int]) -> list[int]:
        path: dict[int, None] = {}
        while self._silent[state] and state not in path:
            path[state] = None
            state = following[state]
        return list(path)

    def _copy(self, path: list[int]) -> int:
        first = len(self.originals)
        links = [*range(first + 1, first + len(path)), self._before[path[-1]]]
        self.originals += [self.originals[state] for state in path]
        self._silent += [True] * len(path)
        self._before += links
        self._after += links
        return first


def openings(problem: Problem, controller: Controller, longest: int = 40) -> Iterator[Controller]:
    """Controllers that begin with the same gates, stop after some of them, and wait for ever.

    No change of one edge leads to these, because it would have to close a loop.
    """
    counts, states = outcome_counts(problem), [0]
    while len(states) <= longest and counts[action := controller.actions[states[-1]]] == 1:
        if action != IDLE:
            if not problem.slots[(len(states) - 1) % len(problem.slots)].adaptive:
                return
            fixes = controller.paulis[states, 0], controller.angles[states, 0]
            yield chain(problem, controller.actions[states].tolist(), *fixes)
        if (following := int(controller.successors[states[-1], 0])) in states:
            return
        states.append(following)
