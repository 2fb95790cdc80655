"""Turn any rule that picks actions from maps into a finite controller.

The rule is followed from the start, likeliest branch first. A map that is close to one that a
state already stands for is sent to that state; any other gets a new state. The result only
approximates the rule, so score it before trusting it.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable

import numpy as np

from .. import monitoring
from ..problem import paulis
from ..problem.problem import Problem
from ..simulation.engine import Engine, Maps, row_keys
from . import graph
from .controller import NO_EDGE, Controller
from .scoring.transfer_map import TransferMap

# From normalised maps and an integer of memory for each, the actions and the next memory.
Rule = Callable[[Maps, np.ndarray], tuple[np.ndarray, np.ndarray]]

# Neighbouring maps of a wait look alike. Merging them would close a loop that never measures,
# so that is allowed only after this many steps without a measurement.
_LONGEST_WAIT = 40
_WAVE = 64


def trace(
    engine: Engine,
    rule: Rule,
    *,
    tolerance: float = 0.3,
    max_states: int = 1000,
    rarest: float = 1e-9,
    corrections: bool = True,
) -> TransferMap:
    """Follow ``rule``, whose memory starts at 0, and return the minimised controller.

    Args:
        tolerance: How far apart two maps of one state may be; roughly, the difference between
            the logarithms of any error's probability.
        max_states: Past this, a map joins the nearest state of its sector however far it is.
            Sectors that have no state yet still get one.
        rarest: The same holds on branches less likely than this.
        corrections: Whether each edge undoes the likeliest error. Turn it off for a rule that
            does its own correcting.
    """
    states = _States(engine, tolerance)
    start, durations = engine.start(), engine.problem.durations
    queue = [(-1.0, 0, NO_EDGE, 0, 0, start, states.signatures(start)[0])]
    while queue:
        monitoring.raise_if_stopped()
        born: list[tuple[int, float, int, Maps]] = []
        floor = queue[0][0] / 4
        while queue and queue[0][0] <= floor and len(born) < _WAVE:
            weight, _, parent, outcome, memory, found, signature = heapq.heappop(queue)
            forced = len(states.actions) >= max_states or -weight < rarest
            key = (int(row_keys(found.sectors)[0]), memory)
            state = states.nearest(key, signature, parent, forced)
            if state == NO_EDGE:
                state = states.add(key, signature, found.sectors[0], parent)
                born.append((state, weight, memory, found))
            if parent != NO_EDGE:
                states.successors[parent][outcome] = state
        if not born:
            continue
        numbers, weights, memories, batch = zip(*born, strict=True)
        maps = Maps.join(batch)
        actions, next_memories = rule(maps, np.array(memories))
        if len(states.actions) > 2 * max_states:
            # The rule keeps finding new sectors. Wait, or take a slot's fixed action, to end that.
            adaptive = np.array([slot.adaptive for slot in engine.problem.slots])[maps.slots]
            actions, next_memories = np.where(adaptive, 0, actions), 0 * next_memories
        after, choices, outcomes = engine.branch(maps, actions, durations=durations[actions])
        chances = np.maximum(engine.probabilities(after), 0)
        after = after.scaled(1 / np.maximum(chances, 1e-300))
        fixes = engine.frames(after) if corrections else (0 * choices, 0.0 * choices)
        after = engine.correct(after, *fixes)
        signatures = states.signatures(after)
        for k, (choice, outcome) in enumerate(zip(choices, outcomes, strict=True)):
            state = numbers[choice]
            states.actions[state] = actions[choice]
            states.paulis[state][outcome], states.angles[state][outcome] = fixes[0][k], fixes[1][k]
            rank = (weights[choice] * chances[k], state * len(states.paulis[0]) + outcome)
            edge = (state, outcome, int(next_memories[choice]), after[k : k + 1], signatures[k])
            heapq.heappush(queue, (*rank, *edge))
    tables = states.actions, states.successors, states.paulis, states.angles
    controller = Controller.build(*tables, durations[states.actions], extra=engine.problem.extra)
    sectors = np.array(states.sectors)
    controller, kept, _ = graph.minimise(controller, row_keys(sectors))
    return TransferMap(engine, controller, sectors[kept])


def fastest_decay(problem: Problem) -> float:
    """The most that one step of noise changes any single-qubit Pauli component."""
    changes = [1e-15]
    for channel in (channel for slot in problem.slot_noise for channel in slot):
        single = paulis.weight(np.arange(len(channel.ptm))) == 1
        changes.append(np.abs(channel.ptm - np.eye(len(channel.ptm)))[single].max())
    return float(max(changes))


class _States:
    """The growing tables, and the map that each state stands for."""

    def __init__(self, engine: Engine, tolerance: float) -> None:
        self.engine, self.tolerance = engine, tolerance
        self.actions: list[int] = []
        self.successors: list[list[int]] = []
        self.paulis: list[list[int]] = []
        self.angles: list[list[float]] = []
        self.sectors: list[np.ndarray] = []
        self._waited: list[int] = []
        self._groups: dict[tuple[int, int], tuple[list[int], np.ndarray]] = {}
        self._unit = fastest_decay(engine.problem)

    def signatures(self, maps: Maps) -> np.ndarray:
        """Coordinates in which maps that call for the same actions lie close together."""
        deltas = maps.vectors[:, :, 1:]
        deltas = deltas / np.abs(deltas).max(axis=1, keepdims=True, initial=1e-300)
        return self.engine.rescaled(deltas.reshape(len(maps), 3 * self.engine.size), self._unit)

    def add(
        self, key: tuple[int, int], signature: np.ndarray, sector: np.ndarray, parent: int
    ) -> int:
        members, table = self._groups.get(key, ([], np.empty((1, len(signature) + 1))))
        if len(members) == len(table):
            table = np.concatenate([table, table])
        table[len(members)] = np.append(-2 * signature, signature @ signature)
        members.append(len(self.actions))
        self._groups[key] = members, table
        width = int(self.engine.outcome_counts.max())
        self._waited.append(self._waited[parent] + 1 if self._is_silent(parent) else 0)
        self.actions.append(0)
        self.successors.append([NO_EDGE] * width)
        self.paulis.append([0] * width)
        self.angles.append([0.0] * width)
        self.sectors.append(sector)
        return members[-1]

    def nearest(
        self, key: tuple[int, int], signature: np.ndarray, parent: int, forced: bool
    ) -> int:
        """The state that this map may join, or NO_EDGE."""
        if key not in self._groups:
            return NO_EDGE
        members, table = self._groups[key]
        order = np.argsort(table[: len(members)] @ np.append(signature, 1))[:4]
        for k in order:
            close = forced or np.abs(signature + table[k, :-1] / 2).max() <= self.tolerance
            if close and not self._closes_silent_loop(parent, members[k]):
                return members[k]
        return NO_EDGE

    def _is_silent(self, state: int) -> bool:
        return state != NO_EDGE and self.engine.outcome_counts[self.actions[state]] == 1

    def _closes_silent_loop(self, parent: int, state: int) -> bool:
        if self._waited[parent] >= _LONGEST_WAIT:
            return False
        for _ in range(_LONGEST_WAIT):
            if not self._is_silent(state):
                return False
            if state == parent:
                return True
            state = self.successors[state][0]
        return False
