"""How often a controller takes each edge, and the likeliest ways on from a point of a run."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate, chain, cycle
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


class Visits:
    """How a controller spends the problem's steps.

    Attributes:
        counts: (states, outcomes) how often each edge is taken in a run, on average.
    """

    def __init__(self, problem: Problem, controller: Controller) -> None:
        self.problem, self.controller = problem, controller
        self.counts = np.maximum(edge_visits(problem, controller), 0)
        self._totals = self.counts.sum(axis=1)
        self._chances = self.counts / np.maximum(self._totals[:, None], 1e-300)
        self._likeliest = _likeliest(self._chances)

    def edge(self, state: int, outcome: int | None = None) -> Edge:
        """An edge, by default the likeliest, with its chance over all the visits to ``state``."""
        outcome = int(self._likeliest[state]) if outcome is None else outcome
        return Edge(state, outcome, float(self._chances[state, outcome]))

    def alternatives(self, edge: Edge) -> list[Edge]:
        """The other outcomes that ``edge``'s state can have."""
        outcomes = np.flatnonzero(self.counts[edge.state] > NEVER).tolist()
        return [self.edge(edge.state, outcome) for outcome in outcomes if outcome != edge.outcome]

    def target(self, edge: Edge) -> int:
        """The state that ``edge`` leads to."""
        return int(self.controller.successors[edge.state, edge.outcome])

    def actions(self, edges: Sequence[Edge]) -> list[int]:
        """The action of each edge's state."""
        return [int(self.controller.actions[edge.state]) for edge in edges]

    def steps(self, edges: Sequence[Edge]) -> int:
        """How long they last."""
        return sum(int(self.controller.durations[edge.state]) for edge in edges)

    def times(self, edges: Sequence[Edge]) -> float:
        """How often a run takes these consecutive edges."""
        return float(self._totals[edges[0].state] * np.prod([edge.chance for edge in edges]))

    def share(self, edges: Sequence[Edge]) -> float:
        """The part of a run that is spent in their states."""
        spent = self._totals * np.minimum(self.controller.durations, self.problem.steps)
        return float(spent[list({edge.state for edge in edges})].sum() / spent.sum())


def usual_ending(
    visits: Visits, opening: list[Edge], lap: list[Edge], program: Program
) -> tuple[list[Edge], int]:
    """The likeliest edges of the recovery after the usual path, and the state where they end."""
    controller, steps = program.controller, program.handover
    # Further laps change nothing that matters here.
    first, period = visits.steps(opening), visits.steps(lap) * len(visits.problem.slots)
    if period and steps > first + 2 * period:
        steps = first + period + (steps - first) % period

    def job(engine: Engine) -> tuple[list[Edge], int]:
        maps, left, state, place = engine.start(), steps, 0, 0
        for edge in chain(opening, cycle(lap)):
            if left < (duration := int(controller.durations[edge.state])):
                if left:
                    maps = _branch(engine, maps, controller, edge.state, edge.outcome, left)[1]
                    place = edge.outcome * (duration - 1) + left
                break
            maps = _take(engine, maps, controller, edge.state, edge.outcome)[1]
            left, state = left - duration, visits.target(edge)
        state, edges = int(program.enter(controller.expansion.firsts[[state]] + place)[0]), []
        for _ in range(program.ending_steps):
            edge, maps = _take(engine, maps, program.ending, state)
            edges.append(edge)
            state = int(program.ending.successors[state, edge.outcome])
        return edges, state

    return on_exact_engine(visits.problem, job)


def responses(
    visits: Visits, path: list[Edge], departures: list[list[Edge]], discards: bool
) -> list[list[Edge]]:
    """What follows some edges that depart from ``path``, until it meets the path or itself.

    The outcomes are the likeliest given all that went before, which a state's own chances do not
    tell if several departures share it. With ``discards``, a state that discards ends it too.
    """
    controller, places = visits.controller, {edge.state: k for k, edge in enumerate(path)}

    def job(engine: Engine) -> list[list[Edge]]:
        def after(maps: Maps, edge: Edge) -> Maps:
            return _take(engine, maps, controller, edge.state, edge.outcome)[1]

        last = max((places[edges[0].state] for edges in departures), default=0)
        along, found = list(accumulate(path[:last], after, initial=engine.start())), []
        for edges in departures:
            maps, edge = reduce(after, edges, along[places[edges[0].state]]), edges[-1]
            seen, course = set(places), list[Edge]()
            while (state := visits.target(edge)) not in seen and len(course) < visits.problem.steps:
                if discards and controller.discards[state]:
                    break
                edge, maps = _take(engine, maps, controller, state)
                seen.add(state)
                course.append(edge)
            found.append(course)
        return found

    return on_exact_engine(visits.problem, job)


def _take(
    engine: Engine, maps: Maps, controller: Controller, state: int, outcome: int | None = None
) -> tuple[Edge, Maps]:
    """A single map through a state, with this outcome or the likeliest, and its correction."""
    edge, maps = _branch(engine, maps, controller, state, outcome, controller.durations[state])
    string, angle = controller.paulis[edge[:2]], controller.angles[edge[:2]]
    if angle and not engine.is_universal:
        raise NeedsDenseEngine
    return edge, engine.correct(maps, string, angle) if string or angle else maps


def _branch(
    engine: Engine, maps: Maps, controller: Controller, state: int, outcome: int | None, steps: int
) -> tuple[Edge, Maps]:
    after = engine.branch(maps, controller.actions[state], durations=steps).maps
    chances = np.maximum(engine.probabilities(after), 0)
    outcome = int(_likeliest(chances)) if outcome is None else outcome
    maps = after[[outcome]].scaled(1 / np.maximum(chances[[outcome]], 1e-100))
    return Edge(state, outcome, float(chances[outcome])), maps


def _likeliest(chances: np.ndarray) -> np.ndarray:
    """The first of the likeliest outcomes, so that rounding does not pick between equal ones."""
    return (chances >= chances.max(axis=-1, keepdims=True) - 1e-9).argmax(axis=-1)
