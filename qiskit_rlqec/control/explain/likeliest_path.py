"""What a controller usually does: its likeliest path, the cycle in it, and the ways off it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...problem.problem import Problem
from ...simulation.engine import Engine, Maps
from ..controller import Controller, Program
from ..scoring.exact import edge_visits, on_exact_engine
from ..scoring.transfer_map import NeedsDenseEngine

# An edge that is taken less often than this in a run is rounding.
NEVER = 1e-12


class Edge(NamedTuple):
    """A state, one outcome of its action, and the chance of that outcome."""

    state: int
    outcome: int
    chance: float


class Branch(NamedTuple):
    """A way off the usual path, with how often a run takes it, and its likeliest course."""

    times: float
    edges: list[Edge]
    returns: bool


class LikeliestPath:
    """How a controller spends the problem's steps.

    Attributes:
        visits: (states, outcomes) how often each edge is taken in a run, on average.
        opening, cycle: The path of the likeliest outcomes, up to its loop and round it. The cycle
            is empty if the run ends first.
    """

    def __init__(self, problem: Problem, controller: Controller) -> None:
        self.problem, self.controller = problem, controller
        self.visits = np.maximum(edge_visits(problem, controller), 0)
        totals = self.visits.sum(axis=1, keepdims=True)
        self._chances = self.visits / np.maximum(totals, 1e-300)
        self._likeliest = _likeliest(self._chances)
        path, end = self._follow(0, set(), problem.steps)
        states = [edge.state for edge in path]
        loop = states.index(end) if end in states else len(path)
        self.opening, self.cycle = path[:loop], path[loop:]

    def edge(self, state: int, outcome: int | None = None) -> Edge:
        """An edge, by default the likeliest, with its chance over all the visits to ``state``."""
        outcome = int(self._likeliest[state]) if outcome is None else outcome
        return Edge(state, outcome, float(self._chances[state, outcome]))

    def alternatives(self, edge: Edge) -> list[Edge]:
        """The other outcomes that ``edge``'s state can have."""
        outcomes = np.flatnonzero(self.visits[edge.state] > NEVER).tolist()
        return [self.edge(edge.state, outcome) for outcome in outcomes if outcome != edge.outcome]

    def target(self, edge: Edge) -> int:
        """The state that ``edge`` leads to."""
        return int(self.controller.successors[edge.state, edge.outcome])

    def share(self, edges: list[Edge]) -> float:
        """The part of a run that is spent in the states of ``edges``."""
        return float(self.visits[[edge.state for edge in edges]].sum() / self.problem.steps)

    def branches(self) -> list[Branch]:
        """The outcomes on the usual path that lead elsewhere, commonest first."""
        path = self.opening + self.cycle
        usual, found = {edge.state for edge in path}, []
        for edge in path:
            for other in self.alternatives(edge):
                if self.target(other) != self.target(edge):
                    rest, end = self._follow(self.target(other), usual, self.problem.steps)
                    times = float(self.visits[other.state, other.outcome])
                    found.append(Branch(times, [other, *rest], end in usual))
        return sorted(found, key=lambda branch: -branch.times)

    def _follow(self, state: int, known: set[int], limit: int) -> tuple[list[Edge], int]:
        """The likeliest edges from ``state``, until a known or repeated state; and that state."""
        edges: list[Edge] = []
        seen: set[int] = set()
        while state not in known and state not in seen and len(edges) < limit:
            seen.add(state)
            edges.append(self.edge(state))
            state = self.target(edges[-1])
        return edges, state


def usual_ending(usual: LikeliestPath, program: Program) -> tuple[list[Edge], int]:
    """The likeliest edges of the decoding after the usual path, and the state where they end."""
    problem, opening, cycle = usual.problem, usual.opening, usual.cycle
    # Further laps change nothing that matters here.
    lap, before = len(cycle) * len(problem.slots), program.handover
    if lap and before > len(opening) + 2 * lap:
        before = len(opening) + lap + (before - len(opening)) % lap
    path = (opening + cycle * 2 * len(problem.slots))[:before]

    def job(engine: Engine) -> tuple[list[Edge], int]:
        maps, edges = engine.start(), []
        for edge in path:
            maps = _take(engine, maps, program.controller, edge.state, edge.outcome)[1]
        state = int(program.enter(np.array([usual.target(path[-1]) if path else 0]))[0])
        for _ in range(program.ending_steps):
            edge, maps = _take(engine, maps, program.ending, state)
            edges.append(edge)
            state = int(program.ending.successors[state, edge.outcome])
        return edges, state

    return on_exact_engine(problem, job)


def responses(
    usual: LikeliestPath, path: list[Edge], departures: list[tuple[int, list[Edge]]]
) -> list[list[Edge]]:
    """What follows each departure from ``path``, until it meets the path again or itself.

    A departure is a position on the path and the edges taken there instead. The outcomes after it
    are the likeliest given all that went before, which a state's own chances do not tell if several
    departures share it.
    """
    controller, known = usual.controller, {edge.state for edge in path}

    def job(engine: Engine) -> list[list[Edge]]:
        along = [engine.start()]
        for edge in path[: max((place for place, _ in departures), default=0)]:
            along.append(_take(engine, along[-1], controller, edge.state, edge.outcome)[1])
        found = []
        for place, edges in departures:
            maps, seen, course = along[place], set(known), list[Edge]()
            for edge in edges:
                maps = _take(engine, maps, controller, edge.state, edge.outcome)[1]
            while (state := usual.target(edge)) not in seen and len(course) < usual.problem.steps:
                edge, maps = _take(engine, maps, controller, state)
                seen.add(state)
                course.append(edge)
            found.append(course)
        return found

    return on_exact_engine(usual.problem, job)


def _take(
    engine: Engine, maps: Maps, controller: Controller, state: int, outcome: int | None = None
) -> tuple[Edge, Maps]:
    """One step of a single map, with this outcome or the likeliest; the new map is normalised."""
    after = engine.branch(maps, controller.actions[state]).maps
    chances = np.maximum(engine.probabilities(after), 0)
    outcome = int(_likeliest(chances)) if outcome is None else outcome
    maps = after[[outcome]].scaled(1 / np.maximum(chances[[outcome]], 1e-100))
    string, angle = controller.paulis[state, outcome], controller.angles[state, outcome]
    if angle and not engine.is_universal:
        raise NeedsDenseEngine
    maps = engine.correct(maps, string, angle) if string or angle else maps
    return Edge(state, outcome, float(chances[outcome])), maps


def _likeliest(chances: np.ndarray) -> np.ndarray:
    """The first of the likeliest outcomes, so that rounding does not pick between equal ones."""
    return (chances >= chances.max(axis=-1, keepdims=True) - 1e-9).argmax(axis=-1)
