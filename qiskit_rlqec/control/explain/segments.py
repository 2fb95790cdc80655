"""Group a controller's states into whole checks, from its actions alone.

A check starts and ends in the code in which the controller spends most of its time. In between it
entangles ancillas, and it is over once each of them has been measured or reset. That holds for any
controller, so a learned policy, a baseline and a user's protocol are all read in the same way.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...problem.actions import Collapse
from ...problem.problem import IDLE
from .likeliest_path import Edge, Visits
from .stabilizers import CodeTracker, Tableau, ancillas, entangling

# The most states in a check, and in a run of other gates.
_LONGEST = 96
# Checks of fewer gates than this are as clear gate by gate, if the path has few of them.
_LONG_CHECK, _FEW_CHECKS = 6, 12
# The most ways through one segment that are told apart.
_MOST_VARIANTS = 16


class Segment(NamedTuple):
    """One state; or, where checks are named, a whole check or a run of other gates.

    Attributes:
        edges: The states, each with its outcome.
        readings: For each measurement of a check, the stabiliser that it reads; 0 for a flag.
        target, tableau: The state and the code that follow.
    """

    edges: list[Edge]
    readings: tuple[int, ...]
    target: int
    tableau: Tableau

    @property
    def state(self) -> int:
        """The first state."""
        return self.edges[0].state


def edges_of(segments: Sequence[Segment]) -> list[Edge]:
    """The edges of consecutive segments."""
    return [edge for segment in segments for edge in segment.edges]


class SegmentReader:
    """Reads the segment that begins at any state.

    Attributes:
        code: The code in which the usual path spends most steps, or None.
        by_name: Whether the checks are long or many enough to be named.
        opening, cycle: The likeliest segments up to their loop, and round it. The cycle is empty
            if the run ends first.
    """

    def __init__(self, visits: Visits) -> None:
        self.visits, self.codes, self.by_name = visits, CodeTracker(visits.problem), False
        self.opening, self.cycle = self._usual_path()
        path, steps = self.opening + self.cycle, Counter[tuple[int, ...]]()
        for segment in path:
            steps[entangling(segment.tableau)] += visits.steps(segment.edges)
        self._generators = steps.most_common(1)[0][0]
        self.code = next((s.tableau for s in path if self._is_in_code(s.tableau)), None)
        if self._generators:
            self.by_name = True
            opening, cycle = self._usual_path()
            checks = [self._gates(segment) for segment in opening + cycle if segment.readings]
            self.by_name = max(checks, default=0) >= _LONG_CHECK or len(checks) > _FEW_CHECKS
            if self.by_name:
                self.opening, self.cycle = opening, cycle

    def variants(self, state: int, tableau: Tableau) -> list[Segment]:
        """The segment from ``state`` with its likeliest outcomes, and then with the others."""
        found, beginnings = list[Segment](), list[list[Edge]]([[]])
        for beginning in beginnings:
            found.append(segment := self.read(state, tableau, beginning))
            for place in range(len(beginning), len(segment.edges)):
                others = self.visits.alternatives(segment.edges[place])
                beginnings += [[*segment.edges[:place], other] for other in others]
            del beginnings[_MOST_VARIANTS:]
        return found

    def read(self, state: int, tableau: Tableau, beginning: Sequence[Edge] = ()) -> Segment:
        """The segment from ``state``, which takes ``beginning`` and then the likeliest edges."""
        if self.by_name and tableau and (check := self._check(state, tableau, beginning)):
            return check
        edges, after, actions = list[Edge](), tableau, self.visits.controller.actions
        for edge, after in self._along(state, tableau, beginning):
            edges.append(edge)
            waits = IDLE in actions[[state, self.visits.target(edge)]]
            if not self.by_name or waits or after is None or self._is_in_code(after):
                break
        return Segment(edges, (), self.visits.target(edges[-1]), after)

    def _usual_path(self) -> tuple[list[Segment], list[Segment]]:
        found, places = list[Segment](), dict[int, int]()
        state, tableau, steps = 0, self.codes.start, 0
        while state not in places and steps < self.visits.problem.steps:
            places[state] = len(found)
            found.append(segment := self.read(state, tableau))
            state, tableau = segment.target, segment.tableau
            steps += self.visits.steps(segment.edges)
        loop = places.get(state, len(found))
        return found[:loop], found[loop:]

    def _along(
        self, state: int, tableau: Tableau, beginning: Sequence[Edge]
    ) -> Iterator[tuple[Edge, Tableau]]:
        for place in range(_LONGEST):
            edge = beginning[place] if place < len(beginning) else self.visits.edge(state)
            tableau = self.codes.after(tableau, int(self.visits.controller.actions[state]))
            yield edge, tableau
            state = self.visits.target(edge)

    def _check(
        self, state: int, start: tuple[int, ...], beginning: Sequence[Edge]
    ) -> Segment | None:
        given, actions = self.visits.problem.actions, self.visits.controller.actions
        if actions[state] == IDLE or not self._is_in_code(start):
            return None
        spare, pending, edges = set(ancillas(start)), set[int](), list[Edge]()
        has_coupled = False
        for edge, tableau in self._along(state, start, beginning):
            edges.append(edge)
            for operation in given[actions[edge.state]].operations:
                if len(operation.qubits) > 1:
                    pending, has_coupled = pending | (spare & set(operation.qubits)), True
                elif operation.instruction.name in ("measure", "reset"):
                    pending -= set(operation.qubits)
            following = int(actions[self.visits.target(edge)])
            if tableau is None or (following == IDLE and not has_coupled):
                return None
            stages = given[following].stages
            # A reset that follows at once belongs to the check.
            resets = stages and all(isinstance(s, Collapse) and not s.recorded for s in stages)
            if has_coupled and not pending and not resets and self._is_in_code(tableau):
                read = self.codes.measured(start, self.visits.actions(edges))
                if None in read or not any(read):
                    return None
                strings = tuple(string or 0 for string in read)
                return Segment(edges, strings, self.visits.target(edge), tableau)
        return None

    def _gates(self, segment: Segment) -> int:
        return int(np.count_nonzero(self.visits.actions(segment.edges)))

    def _is_in_code(self, tableau: Tableau) -> bool:
        return bool(self._generators) and entangling(tableau) == self._generators
