"""Maps along ways back to the data qubit: the sample that backward induction chooses from.

Backward induction values only the maps that it is given, so it finds a long ending only if every
step of that ending is among them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from ... import monitoring
from ...problem.problem import IDLE, Problem
from ...simulation.engine import Engine, Maps, row_keys
from ..graph import first_of_each
from .unencoding import Code, Step, Unencoder, code_of

# Give up on a start after this many rounds of the slots without coming closer.
_PATIENCE = 5
# An outcome that is less likely than this cannot occur.
_IMPOSSIBLE = 1e-14


class Route(NamedTuple):
    """Normalised maps, the action that follows each, and how many steps the whole way takes."""

    maps: Maps
    actions: np.ndarray
    steps: int


def direct_route(engine: Engine, start: Maps, allowed: np.ndarray, limit: int, width: int) -> Route:
    """A short way home for one map, by a beam search that simulates any action, Clifford or not.

    It reads no syndrome, and ends wherever it came closest.
    """
    distances_to_data, slots = _distances_to_data(engine.problem), len(engine.problem.slots)
    beam = canonical(engine, start)
    keys, distances = _judged(engine, beam, distances_to_data)
    levels, seen = [(beam, np.array([0]), np.array([IDLE]))], set(keys.tolist())
    best, best_level = distances[0], 0
    while best > 0.5 and len(levels) <= min(limit, best_level + _PATIENCE * slots):
        monitoring.raise_if_stopped()
        parents, actions = np.nonzero(allowed[beam.slots])
        after, choices, _ = engine.branch(beam, actions, parents)
        chances = engine.probabilities(after)
        likely = chances * engine.outcome_counts[actions[choices]] > 0.999
        rows = np.flatnonzero(likely & ~engine.is_lost(after.sectors))
        after, choices = canonical(engine, after[rows]), choices[rows]
        keys, distances = _judged(engine, after, distances_to_data)
        order = np.argsort(distances, kind="stable")
        order = order[first_of_each(keys[order])[0]]
        order = order[[key not in seen for key in keys[order].tolist()]][:width]
        if not len(order):
            break
        beam = after[order]
        seen.update(keys[order].tolist())
        levels.append((beam, parents[choices[order]], actions[choices[order]]))
        if distances[order[0]] < best - 0.3:
            best, best_level = distances[order[0]], len(levels) - 1
    found, following, place = [], [IDLE], 0
    for maps, parents, actions in reversed(levels[: best_level + 1]):
        found.append(maps[[place]])
        following.append(actions[place])
        place = parents[place]
    return Route(Maps.join(found), np.array(following[:-1]), best_level)


def syndrome_routes(
    engine: Engine, unencoder: Unencoder, start: Maps, width: int, undoing: Sequence[int] = ()
) -> Iterator[Route]:
    """Ways home for one map that holds a stabiliser code, with and without reading the syndrome.

    An error that is no Pauli can leave the state in another code: after a decay, Leung's code
    keeps it on two of its four qubits. So such an outcome gets ways home of its own.

    Args:
        engine: It follows the maps.
        unencoder: It finds the steps.
        start: The map.
        width: The most outcomes to follow at once.
        undoing: Gates that may undo the encoding, for one more way.
    """
    count, seen = engine.problem.num_qubits, set[tuple[Code, int]]()

    def routes_from(maps: Maps, taken: int) -> Iterator[Route]:
        code, slot = code_of(engine, maps), int(maps.slots[0])
        if code is None or (code, slot) in seen:
            return
        seen.add((code, slot))
        ways = [unencoder.route(code, slot, reads=reads) for reads in (count, 0)]
        if undoing and not taken:
            ways.append(unencoder.route(code, slot, reads=count, first=undoing))
        for steps in dict.fromkeys(tuple(way) for way in ways if way is not None):
            route, surprises = _followed(engine, maps, steps, width)
            yield route._replace(steps=taken + route.steps)
            if engine.is_universal and not taken:
                for depth, usual, rare in surprises:
                    if code_of(engine, rare) != code_of(engine, usual):
                        yield from routes_from(rare, depth)

    return routes_from(canonical(engine, start), 0)


def _followed(
    engine: Engine, maps: Maps, steps: Sequence[Step], width: int
) -> tuple[Route, list[tuple[int, Maps, Maps]]]:
    """The likeliest maps along ``steps``; and (step, usual map, rare map) for each outcome."""
    found, following, surprises = [maps], [], []
    for depth, (action, reads) in enumerate(steps, 1):
        after, parents, _ = engine.branch(maps, action)
        if engine.is_lost(after.sectors).any():
            break
        following += [action] * len(maps)
        chances = engine.probabilities(after)
        order = np.argsort(-chances, kind="stable")
        order = order[chances[order] > _IMPOSSIBLE]
        if reads:
            usual, *others = order[parents[order] == 0]
            surprises += [(depth, after[[usual]], canonical(engine, after[[k]])) for k in others]
        maps = after[order[: width if reads else len(maps)]]
        found.append(maps)
    actions = np.array(following + [IDLE] * len(maps), dtype=np.int64)
    return Route(canonical(engine, Maps.join(found)), actions, len(found) - 1), surprises


def canonical(engine: Engine, maps: Maps) -> Maps:
    """The maps normalised, and with their likeliest error undone."""
    maps = maps.scaled(1 / np.maximum(engine.probabilities(maps), 1e-300))
    return engine.correct(maps, *engine.frames(maps))


def _judged(engine: Engine, maps: Maps, to_data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keys that are equal for maps with the same large Pauli components; and distances from home.

    A distance sums over the axes the cost of the cheapest string that carries most of the axis.
    A string costs the summed distance of its qubits from the data qubit.
    """
    strings, values = engine.pauli_expansion(maps)
    strings, sizes = strings[:, :, 1:], np.abs(values[:, :, 1:])
    largest = sizes.max(axis=1, keepdims=True, initial=1e-300)
    sizes = sizes / largest
    costs = np.zeros(sizes.shape)
    for first in range(0, len(to_data), 4):
        digits = np.arange(256)[:, None] >> 2 * np.arange(len(to_data[first : first + 4])) & 3
        costs += ((digits > 0) @ to_data[first : first + 4])[strings >> 2 * first & 255]
    cheapest = (costs - 4 * np.log(sizes + 1e-300)).min(axis=1).sum(axis=1)
    # A measurement that wipes out two axes is no way home.
    wiped = largest[:, 0].min(axis=1) < 1e-200
    return row_keys(maps.sectors) + row_keys(sizes > 0.5), cheapest + 1e3 * wiped


def _distances_to_data(problem: Problem) -> np.ndarray:
    """(qubits,) how many links between qubits lie on the way to the data qubit."""
    count = problem.num_qubits
    links = np.zeros((count, count))
    for action in problem.actions:
        links[np.ix_(action.qubits, action.qubits)] = 1
    return np.minimum(shortest_path(links, indices=problem.data_qubit), count)
