"""Cut a controller's paths into checks, waits and other gates, from its actions alone.

A check starts and ends in the controller's resting code. In between it entangles spare qubits, and
it is over once each of them has been measured or reset. That holds for any controller, so a learned
policy, a baseline and a user's protocol are all read in the same way.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...problem.actions import Collapse
from ...problem.problem import IDLE
from .likeliest_path import Edge, LikeliestPath
from .stabilizers import CodeTracker, Tableau, entangling, spare_qubits

WAIT, CHECK, GATES = "wait", "check", "gates"
# The most steps in a check, and in a stretch of other gates.
_LONGEST = 96
# Checks of fewer actions than this are as clear gate by gate, if the path has few of them.
_LONG_CHECK, _FEW_CHECKS = 6, 12
# The most ways through one stretch that are told apart.
_MOST_VARIANTS = 16


class Stretch(NamedTuple):
    """Consecutive steps that have one name.

    Attributes:
        kind: ``WAIT``, ``CHECK`` or ``GATES``.
        edges: The steps, each with its outcome.
        readings: For each measurement of a check, the stabiliser that it reads; 0 for a flag.
        target, tableau: The state and the code that follow.
    """

    kind: str
    edges: list[Edge]
    readings: tuple[int, ...]
    target: int
    tableau: Tableau

    @property
    def state(self) -> int:
        """The first state."""
        return self.edges[0].state


class StretchReader:
    """Reads the stretch that begins at any state.

    Attributes:
        rest: The code in which the usual path spends most steps, or None.
        by_name: Whether the checks are long or many enough to be named. If not, each step that
            is no wait is a stretch of its own.
    """

    def __init__(self, usual: LikeliestPath) -> None:
        self.usual, self.codes = usual, CodeTracker(usual.problem)
        tables, path = usual.controller, usual.opening + usual.cycle
        self._entries = np.bincount(tables.successors[tables.edges()], minlength=tables.num_states)
        self._entries[0] += 1
        self._keys: dict[Tableau, tuple[int, ...]] = {None: ()}
        tableaux = self.codes.along(tables.actions[[edge.state for edge in path]].tolist())
        common, _ = Counter(map(self._key, tableaux[1:])).most_common(1)[0]
        self.rest = next((each for each in tableaux if common and self._key(each) == common), None)
        self.by_name = self.rest is not None
        if self.by_name:
            checks = [s for part in self.usual_path() for s in part if s.kind == CHECK]
            longest = max((np.count_nonzero(self.actions(s)) for s in checks), default=0)
            self.by_name = int(longest) >= _LONG_CHECK or len(checks) > _FEW_CHECKS

    def actions(self, stretch: Stretch) -> list[int]:
        """The action of each step."""
        return list(self.usual.controller.actions[[edge.state for edge in stretch.edges]].tolist())

    def usual_path(self) -> tuple[list[Stretch], list[Stretch]]:
        """The likeliest stretches up to their loop, and round it; none round it if the run ends."""
        found, places = list[Stretch](), dict[int, int]()
        state, tableau, steps = 0, self.codes.start, 0
        while state not in places and steps < self.usual.problem.steps:
            places[state] = len(found)
            found.append(stretch := self.read(state, tableau))
            state, tableau, steps = stretch.target, stretch.tableau, steps + len(stretch.edges)
        loop = places.get(state, len(found))
        return found[:loop], found[loop:]

    def variants(self, state: int, tableau: Tableau) -> list[Stretch]:
        """The stretch from ``state`` with its likeliest outcomes, and then with the others."""
        found, beginnings = list[Stretch](), list[list[Edge]]([[]])
        for beginning in beginnings:
            found.append(stretch := self.read(state, tableau, beginning))
            for place in range(len(beginning), len(stretch.edges) * (stretch.kind != WAIT)):
                others = self.usual.alternatives(stretch.edges[place])
                beginnings += [[*stretch.edges[:place], other] for other in others]
            del beginnings[_MOST_VARIANTS:]
        return found

    def times(self, stretch: Stretch) -> float:
        """How often a run takes these steps with these outcomes."""
        chance = np.prod([edge.chance for edge in stretch.edges])
        return float(self.usual.visits[stretch.state].sum() * chance)

    def read(self, state: int, tableau: Tableau, beginning: Sequence[Edge] = ()) -> Stretch:
        """The stretch from ``state``, which takes ``beginning`` and then the likeliest edges."""
        if self.usual.controller.actions[state] == IDLE:
            return self._wait(state, tableau)
        if self.by_name and tableau and (check := self._check(state, tableau, beginning)):
            return check
        edges, after = list[Edge](), tableau
        for edge, after in self._steps(state, tableau, beginning):
            edges.append(edge)
            following = self.usual.controller.actions[self.usual.target(edge)]
            if not self.by_name or after is None or self._rests(after) or following == IDLE:
                break
        return Stretch(GATES, edges, (), self.usual.target(edges[-1]), after)

    def _steps(
        self, state: int, tableau: Tableau, beginning: Sequence[Edge]
    ) -> Iterator[tuple[Edge, Tableau]]:
        for place in range(_LONGEST):
            edge = beginning[place] if place < len(beginning) else self.usual.edge(state)
            tableau = self.codes.after(tableau, int(self.usual.controller.actions[state]))
            yield edge, tableau
            state = self.usual.target(edge)

    def _wait(self, state: int, tableau: Tableau) -> Stretch:
        """Idling, up to a correction or to a state that other edges reach too."""
        tables, edges = self.usual.controller, list[Edge]()
        while True:
            edges.append(Edge(state, 0, 1.0))
            corrects = tables.paulis[state, 0] or abs(tables.angles[state, 0]) > 1e-9
            state = int(tables.successors[state, 0])
            if corrects or tables.actions[state] != IDLE or self._entries[state] > 1:
                return Stretch(WAIT, edges, (), state, tableau)

    def _check(
        self, state: int, start: tuple[int, ...], beginning: Sequence[Edge]
    ) -> Stretch | None:
        if not self._rests(start):
            return None
        given, tables = self.usual.problem.actions, self.usual.controller
        spare, pending, edges = set(spare_qubits(start)), set[int](), list[Edge]()
        has_coupled = False
        for edge, tableau in self._steps(state, start, beginning):
            edges.append(edge)
            for operation in given[tables.actions[edge.state]].operations:
                if len(operation.qubits) > 1:
                    pending, has_coupled = pending | (spare & set(operation.qubits)), True
                elif operation.instruction.name in ("measure", "reset"):
                    pending -= set(operation.qubits)
            following = int(tables.actions[self.usual.target(edge)])
            if tableau is None or (following == IDLE and not has_coupled):
                return None
            stages = given[following].stages
            # A reset that follows at once belongs to the check.
            resets = stages and all(isinstance(s, Collapse) and not s.recorded for s in stages)
            if has_coupled and not pending and not resets and self._rests(tableau):
                taken = [int(tables.actions[each.state]) for each in edges]
                read = self.codes.measured(start, taken)
                if None in read or not any(read):
                    return None
                strings = tuple(string or 0 for string in read)
                return Stretch(CHECK, edges, strings, self.usual.target(edge), tableau)
        return None

    def _rests(self, tableau: Tableau) -> bool:
        return self._key(tableau) == self._key(self.rest)

    def _key(self, tableau: Tableau) -> tuple[int, ...]:
        if tableau is not None and tableau not in self._keys:
            self._keys[tableau] = entangling(tableau)
        return self._keys[tableau]
