"""Ways to bring the logical qubit back onto the data qubit, for the decoder to choose from."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import shortest_path

from ...problem.problem import IDLE, Problem
from ...simulation.engine import Engine, Maps, row_keys
from ..graph import first_of_each
from ..scoring.transfer_map import TransferMap

_BEAM = 24
# Give up on a start after this many rounds of the slots without coming closer.
_PATIENCE = 5


def find_routes(engine: Engine, starts: Maps, allowed: np.ndarray, limit: int) -> tuple[Maps, int]:
    """The maps along a short way home from each start, and the most steps that one takes."""
    costs, slots = _string_costs(engine.problem), len(engine.problem.slots)
    found, longest = [], 0
    for start in range(len(starts)):
        beam = canonical(engine, starts[[start]])
        levels, seen = [(beam, np.array([0]))], set(_keys(engine, beam).tolist())
        best, best_level = _distance(engine, beam, costs)[0], 0
        while best > 0.5 and len(levels) <= min(limit, best_level + _PATIENCE * slots):
            parents, actions = np.nonzero(allowed[beam.slots])
            after, choices, _ = engine.branch(beam, actions, parents)
            chances = engine.probabilities(after)
            likely = chances * engine.outcome_counts[actions[choices]] > 0.999
            rows = np.flatnonzero(likely & ~engine.is_lost(after.sectors))
            after, parents = canonical(engine, after[rows]), parents[choices[rows]]
            keys, distances = _keys(engine, after), _distance(engine, after, costs)
            order = np.argsort(distances, kind="stable")
            order = order[first_of_each(keys[order])[0]]
            order = order[[key not in seen for key in keys[order].tolist()]][:_BEAM]
            if not len(order):
                break
            beam = after[order]
            seen.update(keys[order].tolist())
            levels.append((beam, parents[order]))
            if distances[order[0]] < best - 0.3:
                best, best_level = distances[order[0]], len(levels) - 1
        longest, place = max(longest, best_level), 0
        for maps, parents in reversed(levels[: best_level + 1]):
            found.append(maps[[place]])
            place = parents[place]
    return Maps.join(found), longest


def retrace(
    transfer: TransferMap, start: Maps, allowed: np.ndarray, limit: int
) -> tuple[Maps, int]:
    """The maps met by repeating the encoding's gates backwards and then reading the ancillas.

    That undoes an encoding of gates that are their own inverse up to a Pauli. Unlike the beam
    search it also frees the ancillas, whose outcomes a large code needs. Returns the steps too.
    """
    engine, controller = transfer.engine, transfer.controller
    state = 0
    gates: list[int] = []
    while len(gates) < limit and (transfer.sectors[state, 1:] != start.sectors[0, 1:]).any():
        gates.append(controller.actions[state])
        state = controller.successors[state, 0]
    gates = [a for a in gates if a != IDLE and engine.outcome_counts[a] == 1]
    if not gates or len(allowed) > 1 or (transfer.sectors[state] != start.sectors[0]).any():
        return start[:0], 0
    found = [maps := canonical(engine, start)]
    for action in reversed(gates):
        found.append(maps := canonical(engine, engine.branch(maps, action).maps))
    measurements = np.flatnonzero(allowed[0] & (engine.outcome_counts > 1))
    for action in measurements[: engine.problem.num_qubits]:
        after = engine.branch(maps, action).maps
        if not engine.is_lost(after.sectors).any():
            chances = engine.probabilities(after)
            maps = after[np.argsort(-chances)[: min(_BEAM, np.count_nonzero(chances > 1e-14))]]
            found.append(canonical(engine, maps))
    return Maps.join(found), len(gates)


def canonical(engine: Engine, maps: Maps) -> Maps:
    """The maps normalised, and with their likeliest error undone."""
    maps = maps.scaled(1 / np.maximum(engine.probabilities(maps), 1e-300))
    return engine.correct(maps, *engine.frames(maps))


def _components(engine: Engine, maps: Maps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Strings, the sizes of their components in each δρ relative to the largest, and that one."""
    strings, values = engine.pauli_expansion(maps)
    sizes = np.abs(values[:, :, 1:])
    largest = sizes.max(axis=1, keepdims=True, initial=1e-300)
    return strings[:, :, 1:], sizes / largest, largest[:, 0]


def _keys(engine: Engine, maps: Maps) -> np.ndarray:
    """Equal for maps whose large Pauli components are the same."""
    return row_keys(maps.sectors) + row_keys(_components(engine, maps)[1] > 0.5)


def _distance(engine: Engine, maps: Maps, costs: np.ndarray) -> np.ndarray:
    """Summed over the axes: the cost of the cheapest string that carries most of the axis."""
    strings, sizes, largest = _components(engine, maps)
    cheapest = (costs[strings] - 4 * np.log(sizes + 1e-300)).min(axis=1).sum(axis=1)
    # A measurement that wipes out two axes is no way home.
    return cheapest + 1e3 * (largest.min(axis=1) < 1e-200)


def _string_costs(problem: Problem) -> np.ndarray:
    """For each Pauli string, the summed distance of its qubits from the data qubit."""
    count = problem.num_qubits
    links = np.zeros((count, count))
    for action in problem.actions:
        links[np.ix_(action.qubits, action.qubits)] = 1
    distances = np.minimum(shortest_path(links, indices=problem.data_qubit), count)
    digits = np.arange(4**count)[:, None] >> 2 * np.arange(count) & 3
    return (digits > 0) @ distances
