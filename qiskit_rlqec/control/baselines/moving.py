"""Move the state to a quieter qubit, and wait there."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle, islice

import numpy as np

from ...problem.problem import IDLE, Problem
from ..compiling.gates import Circuit, Gates, Strings, X, Y, Z, mean_flips, on
from ..compiling.slots import lay_out
from ..controller import NO_EDGE, Controller, max_outcomes
from .baseline import Baseline, Kind, best_overlap, idle, scored, strongest


def best_qubit(gates: Gates) -> Baseline:
    """Wait on the best qubit that the gates can reach; that is idling if the data qubit is.

    On a device the best has the highest O_Q, since R_Q does not see what spoils the way home.
    """
    problem = gates.problem
    options = [idle(problem)]
    for qubit, controller in waits_elsewhere(gates):
        options.append(scored(problem, Kind.MOVE, f"move to qubit {qubit}", controller))
    if problem.device is None:
        return strongest(options)
    better = [o for o in options if o.recoverable_information > options[0].recoverable_information]
    return best_overlap(problem, [options[0], *better])


def waits_elsewhere(gates: Gates) -> Iterator[tuple[int, Controller]]:
    """Each qubit that may be better than the data qubit, with each way to go there and wait."""
    problem = gates.problem
    flips = np.array([mean_flips(problem, letter) for letter in (X, Y, Z)])
    alike = np.isclose(flips, flips[:, [problem.data_qubit]], rtol=1e-9, atol=0).all(axis=0)
    for qubit, route in _routes(gates):
        # Under Pauli noise, a qubit with the same rates is no better.
        if alike[qubit] and problem.is_clifford:
            continue
        for fixed in _rests(problem):
            if (opening := lay_out(problem, fixed, 0, route)) is not None:
                yield qubit, _then_rest(problem, opening, fixed)


def _rests(problem: Problem) -> list[dict[int, int]]:
    """Ways to fill the slots that may not adapt: idling, or an action with no operation."""
    fixed = [slot for slot, entry in enumerate(problem.slots) if not entry.adaptive]
    empty = [k for k, action in enumerate(problem.actions) if not action.stages and k != IDLE]
    ways = [{slot: k for slot in fixed if problem.allowed[slot, k]} for k in empty]
    return [{}, *filter(None, ways)]


def _then_rest(problem: Problem, opening: Circuit, fixed: dict[int, int]) -> Controller:
    waits = [fixed.get(slot, IDLE) for slot in range(len(problem.slots))] if fixed else [IDLE]
    actions = [*opening, *islice(cycle(waits), len(opening), len(opening) + len(waits))]
    successors = np.full((len(actions), max_outcomes(problem)), NO_EDGE)
    successors[:, 0] = [*range(1, len(actions)), len(opening)]
    return Controller.build(actions, successors)


def _routes(gates: Gates) -> Iterator[tuple[int, Circuit]]:
    """Each qubit that the state can hop to, and the gates of the fewest hops that take it there."""
    routes: dict[int, Circuit] = {gates.problem.data_qubit: ()}
    queue, links = list(routes), gates.links()
    for here in queue:
        for there in (b for a, b in links if a == here and b not in routes):
            if hop := _hop(gates, here, there):
                routes[there] = routes[here] + hop
                queue.append(there)
                yield there, routes[there]


def _hop(gates: Gates, here: int, there: int) -> Circuit | None:
    """The fewest gates that put the state on ``there``, which starts in 0."""
    elsewhere = ~on(Z, here)

    def arrived(strings: Strings) -> bool:
        # If the stabiliser is on the old qubit alone, all else is on the new one.
        return not strings[0] & elsewhere

    found = gates.orbit((here, there), (on(Z, there),), arrived)
    return next((circuit for strings, circuit in found.items() if arrived(strings)), None)
