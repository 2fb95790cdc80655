"""Move the state to a quieter qubit, and wait there."""

from __future__ import annotations

from collections.abc import Iterator

from ..compiling.gates import Circuit, Gates, Strings, Z, on
from .baseline import Baseline, DoesNotFit, Kind, idle, scored, strongest
from .schedules import repeated, then_idle


def best_qubit(gates: Gates) -> Baseline:
    """Wait on the best qubit that the gates can reach; that is idling if the data qubit is."""
    problem = gates.problem
    options = [idle(problem)]
    for qubit, route in _routes(gates):
        try:
            opening = repeated(problem, route, ()).opening
        except DoesNotFit:
            continue
        options.append(
            scored(problem, Kind.MOVE, f"move to qubit {qubit}", then_idle(problem, opening))
        )
    return strongest(options)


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
