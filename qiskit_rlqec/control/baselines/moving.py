"""Move the state to a quieter qubit, and wait there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...problem.problem import Problem
from ..compiling.gates import Circuit, Gates, Strings, X, Y, Z, mean_flips, on
from ..controller import Controller
from ..recovery.discarding import overlap_of
from .baseline import Baseline, Kind, idle, scored, strongest
from .detection import best_of_family, held_by
from .schedules import then_idle
from .single_qubit import alone, best_echo

# The width of the search for a move in a device's native gates.
_WIDTH = 60


def best_qubit(gates: Gates) -> Baseline:
    """Wait on the best qubit that the gates can reach; that is idling if the data qubit is.

    On a device the best has the highest O_Q, since R_Q does not see what spoils the way home. There
    the state waits, at home or elsewhere, with pulses of its own in place of each round's.
    """
    problem, options = gates.problem, [idle(gates.problem)]
    if problem.device is None:
        for qubit, controller in waits_elsewhere(gates):
            options.append(scored(problem, Kind.MOVE, f"move to qubit {qubit}", controller))
        return strongest(options)
    options += staying(problem) if problem.device.echo_pulse else []
    flips = mean_flips(problem, X) + mean_flips(problem, Z)
    for qubit in np.flatnonzero(flips < flips[problem.data_qubit]).tolist():
        name = f"move to qubit {qubit}"
        move = best_of_family(problem, held_by(qubit), 1.0, Kind.MOVE, name, _WIDTH)
        options += [move] if move else []
    return best_overlap(problem, options)


def staying(problem: Problem) -> list[Baseline]:
    """On a device, the data qubit with the pulses that it would have alone, if there is time."""
    try:
        echo = best_echo(alone(problem, problem.data_qubit))
    except ValueError:
        return []
    return [scored(problem, Kind.DECOUPLING, echo.name, echo.controller(problem))]


def best_overlap(problem: Problem, baselines: Sequence[Baseline]) -> Baseline:
    """The first of those whose circuit has the highest O_Q, to a part in 10,000 of its error."""
    errors = [1 - overlap_of(problem, b.controller) if baselines[1:] else 0 for b in baselines]
    bar = min(errors) * (1 + 1e-4) + 1e-12
    return next(b for b, error in zip(baselines, errors, strict=True) if error <= bar)


def waits_elsewhere(gates: Gates) -> Iterator[tuple[int, Controller]]:
    """Each qubit that may be better than the data qubit, and the way to go there and wait."""
    problem = gates.problem
    flips = np.array([mean_flips(problem, letter) for letter in (X, Y, Z)])
    alike = np.isclose(flips, flips[:, [problem.data_qubit]], rtol=1e-9, atol=0).all(axis=0)
    local = all(len(channel.qubits) == 1 for slot in problem.slot_noise for channel in slot)
    local &= not (problem.noise.hidden or np.ptp(problem.pulse_error))
    for qubit, route in _routes(gates):
        # Under Pauli noise, or noise on each qubit alone, one with the same rates is no better.
        if not (alike[qubit] and (problem.is_clifford or local)):
            yield qubit, then_idle(problem, route)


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
