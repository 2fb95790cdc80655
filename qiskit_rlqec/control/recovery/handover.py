"""What an ending takes over from a controller, and the tables in which an ending is written."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ...problem.layers import parts_of
from ...problem.problem import IDLE
from ...simulation import bloch
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.clifford.kernels import TABLEAU
from ...simulation.engine import Engine, Maps, row_keys
from .. import graph
from ..builder import Builder, Edges
from ..compiling.gates import Circuit, Strings
from ..controller import NO_EDGE, Controller, Program
from ..scheduling import still_running
from ..scoring.transfer_map import NeedsDenseEngine, possible_states, unfold_steps
from ..search.action_masks import actions_beside
from .unencoding import Unencoder

# In rounds of the slots.
_LONGEST_ENDING = 96


class Handover:
    """The last part of a controller's run of ``steps`` steps.

    Its states are those of the controller's expanded view, with a copy for each sector. Those that
    are lost are left out wherever states are listed, since they need no recovery.

    Attributes:
        tables, sectors: The controller of these states, and the sector of each.
        origins: For each, the expanded state of which it is a copy.
        busy: For each, the steps until every action that has started is done.
        is_lost: For each, whether it and all that may follow it discard the run.
        allowed: (slots, actions) what an ending may do.
    """

    def __init__(self, engine: Engine, controller: Controller, steps: int) -> None:
        self.engine, self.controller, self.steps = engine, controller, steps
        self._transfer, self.origins = unfold_steps(engine, controller)
        self.tables, self.sectors = self._transfer.controller, self._transfer.sectors
        self.busy = still_running(engine.problem, self.tables)
        self.allowed = actions_beside(self._transfer)
        self.is_lost, before = self.tables.discards, ~self.tables.discards
        while self.is_lost.any() and not np.array_equal(self.is_lost, before):
            before, ahead = self.is_lost, np.append(self.is_lost, True)[self.tables.successors]
            self.is_lost = before & ahead.all(axis=1)

    @cached_property
    def unencoder(self) -> Unencoder:
        """It keeps to the allowed actions."""
        return Unencoder(self.engine.problem, self.allowed)

    def fidelity(self, bloch_map: np.ndarray) -> float:
        """What a recovery is judged by: the worst fidelity, or the average if the problem asks."""
        if self.engine.problem.default_objective == "average_fidelity":
            return float(0.5 + np.trace(bloch_map[:, 1:]) / 6)
        return bloch.worst_fidelity(bloch_map)

    def span(self, rounds: int) -> int:
        """The steps of so many rounds of the slots, if one action in eight is the longest."""
        durations = self.engine.problem.base.durations
        usual = (7 * np.median(durations) + durations.max()) / 8
        return min(self.steps, math.ceil(rounds * len(self.allowed) * usual))

    @cached_property
    def possible(self) -> list[np.ndarray]:
        """For each number of steps to go, up to the longest ending: where outcomes may lead."""
        left = self.span(_LONGEST_ENDING)
        found = [possible_states(self.tables, self.steps - left)]
        for _ in range(left):
            reached = np.zeros(self.tables.num_states + 1, dtype=bool)
            reached[self.tables.successors[found[-1]]] = True
            found.append(np.flatnonzero(reached[:-1]))
        return [states[~self.is_lost[states]] for states in reversed(found)]

    def at(self, left: int) -> tuple[np.ndarray, Maps]:
        """The possible states with ``left`` steps to go, and their maps."""
        occupied, maps = self._transfer.at(self.steps - left)
        states = self.possible[left]
        vectors = np.zeros((len(states), self.engine.size, 4))
        kept = ~self.is_lost[occupied]
        vectors[np.searchsorted(states, occupied[kept])] = maps.vectors[kept]
        return states, Maps(self.sectors[states], vectors)

    def after(self, states: np.ndarray, maps: Maps) -> tuple[np.ndarray, Maps]:
        """The same a step later."""
        tables, ahead = self.tables, self.tables.successors[states]
        rows, outcomes = np.nonzero((ahead != NO_EDGE) & ~self.is_lost[ahead])
        edges = sources, _ = states[rows], outcomes
        fixes = tables.paulis[edges], tables.angles[edges]
        step = self.engine.transitions(
            maps.sectors[rows], tables.actions[sources], outcomes, *fixes
        )
        states, targets = np.unique(tables.successors[edges], return_inverse=True)
        return states, Maps(
            self.sectors[states], step.apply(maps.vectors, rows, targets, len(states))
        )

    @cached_property
    def codes(self) -> tuple[np.ndarray, list[Strings]] | None:
        """For each state an index into the codes, as they would be with no noise; and the codes.

        None unless the controller keeps the state in stabiliser codes.
        """
        sectors, problem = self.sectors, self.engine.problem
        if self.engine.is_universal:
            taken = (problem.actions[action] for action in np.unique(self.tables.actions))
            if problem.has_levels or not all(action.is_clifford for action in taken):
                return None
            unturned = replace(self.controller, angles=0 * self.controller.angles)
            try:
                ideal, origins = unfold_steps(CliffordEngine(problem), unturned)
            except NeedsDenseEngine:
                return None
            distinct, firsts = np.unique(origins, return_index=True)
            sectors = ideal.sectors[firsts[np.searchsorted(distinct, self.origins)]]
            sectors[:, 0] = self.sectors[:, 0]
        firsts, labels = graph.first_of_each(row_keys(sectors))
        return labels, [tuple(row) for row in sectors[firsts, TABLEAU:].tolist()]

    @cached_property
    def _parents(self) -> list[int]:
        edges, count = (self._transfer.sources, self._transfer.targets), self.tables.num_states
        links = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(count, count))
        return list(breadth_first_order(links, 0)[1].tolist())

    def path(self, state: int) -> np.ndarray:
        """The actions on a shortest path from the start to ``state``, one for each step."""
        states = []
        while (state := self._parents[state]) >= 0:
            states.append(state)
        return np.asarray(self.tables.actions[states[::-1]])

    def encoder(self, state: int) -> Circuit:
        """The gates on a shortest path to the code of ``state``, if it has one.

        A learned encoder was chosen to spread few faults, and so does its inverse.
        """
        if self.codes is None:
            return ()
        labels, problem = self.codes[0], self.engine.problem
        indices = {action.key: k for k, action in enumerate(problem.base.actions)}
        path = self.path(int((labels == labels[state]).argmax()))
        parts = (part for k in path[path != IDLE] for part in parts_of(problem.actions[k]))
        return tuple(indices[part.key] for part in parts if part.is_gate and part.key in indices)


class Ending(Builder):
    """An ending that is being written, with the last rotation of each state in which it rests."""

    def __init__(self, handover: Handover) -> None:
        super().__init__(handover.engine.problem)
        self._handover = handover
        self.rotations: dict[int, np.ndarray] = {}

    def rest(self, edges: Edges, slot: int, rotation: np.ndarray, *, discards: bool = False) -> int:
        """From ``slot`` on, do only what the fixed slots must. Returns the first state."""
        first = len(self)
        for filler in np.roll(self._handover.allowed.argmax(axis=1), -slot).tolist():
            self.rotations[len(self)] = rotation
            edges = self.exits(self.add(edges, filler, 1, discards=discards))
        self.link(edges, first)
        return first

    def program(self, length: int, states: np.ndarray, entries: np.ndarray) -> Program:
        """The program in which ``states`` become ``entries``, with ``length`` steps to go."""
        handover = self._handover
        origins = handover.origins[states]
        if len(np.unique(origins)) < len(origins):
            # One state holds maps of several sectors, and cannot know which.
            raise NeedsDenseEngine
        if (discarded := np.flatnonzero(handover.controller.expanded().discards)).size:
            rest = self.rest([], handover.steps - length, np.eye(3), discards=True)
            origins, entries = (
                np.append(origins, discarded),
                np.append(entries, 0 * discarded + rest),
            )
        timed = self.controller()
        rotations = np.tile(np.eye(3), (timed.num_states, 1, 1))
        rotations[list(self.rotations)] = list(self.rotations.values())
        whole, roots = timed.expanded(), timed.expansion.firsts[entries]
        used = graph.reachable(whole, roots)
        ending, renamed = graph.keep(whole, used)
        rotations = rotations[timed.expansion.owners[used]]
        ending, kept, merged = graph.minimise(ending, row_keys(np.round(rotations * 1e12)))
        entry = np.full(handover.controller.num_expanded_states, NO_EDGE)
        entry[origins] = merged[renamed[roots]]
        unitaries = bloch.to_unitaries(rotations[kept])
        return Program(handover.steps, handover.controller, length, ending, entry, unitaries)
