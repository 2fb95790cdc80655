"""A controller that is written from its start onwards."""

from __future__ import annotations

from collections.abc import Sequence

from ....problem.problem import Problem
from ...controller import NO_EDGE, Controller, max_outcomes

# The states and outcomes of edges that lead nowhere yet.
Edges = list[tuple[int, int]]


class Draft:
    """Growing tables. The first state that is added is the start."""

    def __init__(self, problem: Problem) -> None:
        self._width = max_outcomes(problem)
        self._actions: list[int] = []
        self._successors: list[list[int]] = []
        self._paulis: list[list[int]] = []

    def __len__(self) -> int:
        return len(self._actions)

    def add(self, edges: Edges, action: int) -> int:
        """A new state that takes ``action``, and to which ``edges`` lead."""
        self.link(edges, len(self))
        self._actions.append(action)
        self._successors.append([NO_EDGE] * self._width)
        self._paulis.append([0] * self._width)
        return len(self) - 1

    def extend(self, edges: Edges, circuit: Sequence[int], correction: int = 0) -> Edges:
        """Go on with actions that measure nothing, and then a Pauli string."""
        for action in circuit:
            edges = [(self.add(edges, action), 0)]
        return self.correct(edges, correction)

    def correct(self, edges: Edges, string: int) -> Edges:
        """Add a Pauli string to the correction of ``edges``."""
        for state, outcome in edges:
            self._paulis[state][outcome] ^= string
        return edges

    def link(self, edges: Edges, target: int) -> None:
        """Point ``edges`` at a state."""
        for state, outcome in edges:
            self._successors[state][outcome] = target

    def controller(self) -> Controller:
        """The finished tables."""
        return Controller.build(self._actions, self._successors, self._paulis)
