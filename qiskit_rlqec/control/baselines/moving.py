"""Move the state to a quieter qubit, and wait there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...problem.problem import IDLE, Problem
from ..builder import Builder
from ..compiling.gates import Circuit, Gates, Strings, X, Y, Z, mean_flips, on
from ..compiling.slots import lay_out
from ..controller import Controller
from ..recovery.discarding import overlap_of
from .baseline import Baseline, Kind, idle, scored, strongest
from .detection import best_of_family, held_by
from .single_qubit import alone, best_echo

# On a device, the way to this many of the quietest qubits is sought in native gates.
_MOVES = 2
# The width of that search.
_WIDTH = 60


def best_qubit(gates: Gates) -> Baseline:
    """Wait on the best qubit that the gates can reach; that is idling if the data qubit is.

    On a device the best has the highest O_Q, since R_Q does not see what spoils the way home. There
    the state may also wait, at home or elsewhere, with pulses of its own in place of each round's.
    """
    problem = gates.problem
    options = [idle(problem)]
    for qubit, controller in waits_elsewhere(gates):
        options.append(scored(problem, Kind.MOVE, f"move to qubit {qubit}", controller))
    if problem.device is None:
        return strongest(options)
    better = [o for o in options if o.recoverable_information > options[0].recoverable_information]
    own = staying(problem) if problem.device.echo_pulse else []
    return best_overlap(problem, [options[0], *own, *better, *_scheduled_moves(problem)])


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


def _scheduled_moves(problem: Problem) -> Iterator[Baseline]:
    """The best move in native gates, if any qubit is better than the data qubit."""
    for qubit in np.argsort(mean_flips(problem, X) + mean_flips(problem, Z))[:_MOVES].tolist():
        if qubit == problem.data_qubit:
            return
        if move := best_of_family(
            problem, held_by(qubit), 1.0, Kind.MOVE, f"move to qubit {qubit}", _WIDTH
        ):
            yield move


def waits_elsewhere(gates: Gates) -> Iterator[tuple[int, Controller]]:
    """Each qubit that may be better than the data qubit, with each way to go there and wait."""
    problem = gates.problem
    flips = np.array([mean_flips(problem, letter) for letter in (X, Y, Z)])
    alike = np.isclose(flips, flips[:, [problem.data_qubit]], rtol=1e-9, atol=0).all(axis=0)
    local = all(len(channel.qubits) == 1 for slot in problem.slot_noise for channel in slot)
    local &= not (problem.noise.hidden or problem.device or np.ptp(problem.pulse_error))
    for qubit, route in _routes(gates):
        # Under Pauli noise, or noise on each qubit alone, one with the same rates is no better.
        if alike[qubit] and (problem.is_clifford or local):
            continue
        for fixed in _quiet_waits(problem):
            if (opening := lay_out(problem, fixed, 0, route)) is not None:
                yield qubit, _then_wait(problem, opening, fixed)


def _quiet_waits(problem: Problem) -> list[dict[int, int]]:
    """Ways to fill the slots that may not adapt: idling, or an action with no operation."""
    fixed = [slot for slot, entry in enumerate(problem.slots) if not entry.adaptive]
    empty = [k for k, action in enumerate(problem.actions) if not action.stages and k != IDLE]
    ways = [{slot: k for slot in fixed if problem.allowed[slot, k]} for k in empty]
    return [{}, *filter(None, ways)]


def _then_wait(problem: Problem, opening: Circuit, fixed: dict[int, int]) -> Controller:
    builder, slots = Builder(problem), len(problem.slots)
    edges, first = builder.extend([], opening), len(builder)
    for step in range(len(opening), len(opening) + (slots if fixed else 1)):
        edges = builder.exits(builder.add(edges, fixed.get(step % slots, IDLE)))
    builder.link(edges, first)
    return builder.controller().compressed()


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
