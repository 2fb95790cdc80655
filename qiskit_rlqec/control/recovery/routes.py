"""Maps along ways back to the data qubit: the sample that backward induction chooses from.

Backward induction values only the maps that it is given, so it finds a long ending only if every
step of that ending is among them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from ...problem.problem import IDLE
from ...simulation.engine import Engine, Maps, row_keys
from ..beam import BeamSearch, Extensions
from ..compiling.gates import Circuit, Strings
from ..graph import first_of_each
from .unencoding import Step, Unencoder, code_of

# Give up on a start after this many rounds of the slots without coming closer.
_PATIENCE = 5
# The distance that counts as coming closer, and the one within which a map is home.
_CLOSER, _HOME = 0.3, 0.5
# An outcome that is less likely than this cannot occur.
_IMPOSSIBLE = 1e-14


class Route(NamedTuple):
    """Normalised maps, the action that follows each, and how many steps the whole way takes."""

    maps: Maps
    actions: np.ndarray
    steps: int


def direct_route(engine: Engine, start: Maps, allowed: np.ndarray, limit: int, width: int) -> Route:
    """A short way home for one map, by a beam search that simulates any action, Clifford or not.

    It reads no syndrome, and ends wherever it came closest within ``limit`` actions.
    """
    space, start = _Simulated(engine, allowed), canonical(engine, start)
    search = BeamSearch(space, start, width=width, revisit=False, margin=_CLOSER)
    search.cost = space.judged(start)[0][0]
    while (
        search.cost > _HOME and search.level < limit and search.stalled < _PATIENCE * len(allowed)
    ):
        if not search.step():
            break
    return _followed(engine, start, [Step(action, False) for action in search.best.tolist()], 1)[0]


class _Simulated:
    """The space of ``direct_route``: maps after each action's likeliest outcome."""

    def __init__(self, engine: Engine, allowed: np.ndarray) -> None:
        self._engine, self._allowed, problem = engine, allowed, engine.problem
        links = np.zeros((problem.num_qubits,) * 2)
        for action in problem.base.actions:
            links[np.ix_(action.qubits, action.qubits)] = 1
        self._to_data = np.minimum(shortest_path(links, indices=problem.data_qubit), len(links))

    def extensions(self, maps: Maps) -> Extensions:
        parents, actions = np.nonzero(self._allowed[maps.slots])
        after = self.advance(maps, parents, actions)
        kept = ~self._engine.is_lost(after.sectors)
        return Extensions(parents[kept], actions[kept], *self.judged(after[kept]))

    def advance(self, maps: Maps, parents: np.ndarray, actions: np.ndarray) -> Maps:
        engine = self._engine
        after, choices, _ = engine.branch(maps, actions, parents, engine.problem.durations[actions])
        order = np.lexsort((-engine.probabilities(after), choices))
        return canonical(engine, after[order[first_of_each(choices[order])[0]]])

    def judged(self, maps: Maps) -> tuple[np.ndarray, np.ndarray]:
        """Distances from home, and keys that are equal for maps with the same large components.

        A distance sums over the axes the cost of the cheapest Pauli string that carries most of the
        axis. A string costs the summed distance of its qubits from the data qubit, in links.
        """
        strings, values = self._engine.pauli_expansion(maps)
        strings, sizes = strings[:, :, 1:], np.abs(values[:, :, 1:])
        largest = sizes.max(axis=1, keepdims=True, initial=1e-300)
        sizes, costs = sizes / largest, np.zeros(sizes.shape)
        for first in range(0, len(self._to_data), 4):
            distances = self._to_data[first : first + 4]
            digits = np.arange(256)[:, None] >> 2 * np.arange(len(distances)) & 3
            costs += ((digits > 0) @ distances)[strings >> 2 * first & 255]
        cheapest = (costs - 4 * np.log(sizes + 1e-300)).min(axis=1).sum(axis=1)
        # A measurement that wipes out two axes is no way home.
        wiped = largest[:, 0].min(axis=1) < 1e-200
        return cheapest + 1e3 * wiped, row_keys(maps.sectors) + row_keys(sizes > 0.5)


def syndrome_routes(
    engine: Engine, unencoder: Unencoder, start: Maps, width: int, encoder: Circuit
) -> Iterator[Route]:
    """Ways home for one map that holds a stabiliser code, with and without reading the syndrome.

    An error that is no Pauli can leave the state in another code: after a decay, Leung's code
    keeps it on two of its four qubits. So such an outcome gets ways home of its own.

    Args:
        engine: It follows the maps.
        unencoder: It finds the steps.
        start: The map.
        width: The most outcomes to follow at once.
        encoder: The gates that made the code. Undoing them is one more way.
    """
    count, seen = engine.problem.num_qubits, set[tuple[Strings, int]]()

    def routes_from(maps: Maps, taken: int) -> Iterator[Route]:
        code, slot = code_of(engine, maps), int(maps.slots[0])
        if code is None or (code, slot) in seen:
            return
        seen.add((code, slot))
        # Where errors can leave the code, the order of the checks matters.
        circuits = 1 if taken or engine.problem.is_clifford else 3
        ways = unencoder.ways(code, slot, reads=count, count=circuits)
        ways += unencoder.ways(code, slot, reads=0)
        if encoder and not taken:
            ways += unencoder.ways(code, slot, reads=count, encoder=encoder)
        for steps in dict.fromkeys(ways):
            route, surprises = _followed(engine, maps, steps, width)
            yield route._replace(steps=taken + route.steps)
            for time, usual, rare in [] if taken else surprises:
                if code_of(engine, rare) != code_of(engine, usual):
                    yield from routes_from(canonical(engine, rare), time)

    return routes_from(canonical(engine, start), 0)


def _followed(
    engine: Engine, maps: Maps, steps: Sequence[Step], width: int
) -> tuple[Route, list[tuple[int, Maps, Maps]]]:
    """The likeliest maps along ``steps``; and (time, usual map, rare map) for each outcome."""
    found, following, surprises, time = [maps], list[int](), [], 0
    for action, reads in steps:
        duration = int(engine.problem.durations[action])
        after, parents, _ = engine.branch(maps, action, durations=duration)
        if engine.is_lost(after.sectors).any():
            break
        following, time = following + [action] * len(maps), time + duration
        chances = engine.probabilities(after)
        order = np.argsort(-chances, kind="stable")
        order = order[chances[order] > _IMPOSSIBLE]
        if reads:
            usual, *others = order[parents[order] == 0]
            surprises += [(time, after[[usual]], after[[k]]) for k in others]
        maps = after[order[: width if reads else len(maps)]]
        found.append(maps)
    actions = np.array(following + [IDLE] * len(maps), dtype=np.int64)
    return Route(canonical(engine, Maps.join(found)), actions, time), surprises


def canonical(engine: Engine, maps: Maps) -> Maps:
    """The maps normalised, and with their likeliest error undone."""
    maps = maps.scaled(1 / np.maximum(engine.probabilities(maps), 1e-300))
    return engine.correct(maps, *engine.frames(maps))
