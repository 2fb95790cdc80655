"""Write a controller from its start onwards."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..problem.actions import Action
from ..problem.layers import together
from ..problem.problem import IDLE, Problem
from .controller import NO_EDGE, Controller, max_outcomes
from .scheduling import Instruction, schedule

# The states and outcomes of edges that lead nowhere yet. Before the first state there are none.
Edges = list[tuple[int, int]]


class Builder:
    """Growing tables. The first state that is added is the start.

    Args:
        problem: The problem. If it has a controller's extra actions, they keep their indices.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._actions = problem, list(problem.actions)
        self._given = len(problem.base.actions)
        self._extra = {action.key: self._given + k for k, action in enumerate(problem.extra)}
        self._counts = [action.num_outcomes for action in problem.actions]
        self._steps = problem.durations.tolist()
        self._states: list[tuple[int, int, bool]] = []
        self._successors: list[list[int]] = []
        self._paulis: list[list[int]] = []
        self._angles: list[list[float]] = []

    def __len__(self) -> int:
        return len(self._states)

    def index(self, action: Action) -> int:
        """The index of an action that is not the user's, which joins the controller's ``extra``."""
        if action.key not in self._extra:
            self._extra[action.key] = len(self._actions)
            self._actions.append(action)
            self._counts.append(action.num_outcomes)
            self._steps.append(self._problem.steps_of(action))
        return self._extra[action.key]

    def layer(self, parts: Sequence[int]) -> int:
        """The index of the action in which all of ``parts`` start."""
        if len(parts) < 2:
            return parts[0] if parts else IDLE
        return self.index(together(*(self._actions[part] for part in parts)))

    def add(
        self, edges: Edges, action: int, steps: int | None = None, *, discards: bool = False
    ) -> int:
        """A new state, to which ``edges`` lead. By default it lasts as long as its action."""
        self.link(edges, len(self))
        self._states.append((action, self._steps[action] if steps is None else steps, discards))
        self._successors.append([NO_EDGE] * self._counts[action])
        self._paulis.append([0] * self._counts[action])
        self._angles.append([0.0] * self._counts[action])
        return len(self) - 1

    def exits(self, state: int) -> Edges:
        """A state's edges, by outcome."""
        return [(state, outcome) for outcome in range(len(self._successors[state]))]

    def wait(self, edges: Edges, steps: int) -> Edges:
        """Go on with a wait, unless it has no steps."""
        return self.exits(self.add(edges, IDLE, steps)) if steps else edges

    def stop(self, edges: Edges, *, discards: bool = False) -> int:
        """End in a state that waits for ever."""
        state = self.add(edges, IDLE, discards=discards)
        self.link(self.exits(state), state)
        return state

    def circuit(
        self, edges: Edges, circuit: Iterable[Instruction], slot: int = 0, *, branch: bool = True
    ) -> list[Edges]:
        """Go on with a scheduled circuit, until all of it is done.

        Returns the edges for each outcome, in which bit i is the circuit's i-th measurement.
        Without ``branch`` the outcomes are forgotten, and there is one entry.
        """
        string, moments = schedule(self._problem, circuit, slot)
        branches = {0: self.correct(edges, string)}
        for moment in moments:
            action, before, branches = self.layer(moment.actions), branches, {}
            for known, entering in before.items():
                for edge in self.exits(self.add(entering, action, moment.steps)):
                    bits = sum((edge[1] >> k & 1) << bit for k, bit in enumerate(moment.bits))
                    leaving = branches.setdefault(known | bits * branch, [])
                    leaving += self.correct([edge], moment.string)
        return [branches[outcome] for outcome in sorted(branches)]

    def extend(self, edges: Edges, circuit: Iterable[Instruction], correction: int = 0) -> Edges:
        """Go on with a circuit, whatever its outcomes, and then a Pauli string."""
        return self.correct(self.circuit(edges, circuit, branch=False)[0], correction)

    def correct(self, edges: Edges, string: int, angle: float = 0.0) -> Edges:
        """After the corrections that ``edges`` have, add RZ on the data qubit and then Paulis."""
        for state, outcome in edges:
            # An edge turns first, and an X or a Y reverses the turn that passes through it.
            flips = self._paulis[state][outcome] >> 2 * self._problem.data_qubit & 3 in (1, 2)
            self._angles[state][outcome] += -angle if flips else angle
            self._paulis[state][outcome] ^= int(string)
        return edges

    def link(self, edges: Edges, target: int) -> None:
        """Point ``edges`` at a state."""
        for state, outcome in edges:
            self._successors[state][outcome] = target

    def splice(self, edges: Edges, controller: Controller, entry: int = 0) -> int:
        """Copy in a controller, and point ``edges`` at its state ``entry``.

        Returns the number of the copy of its state 0; the others follow in order.
        """
        first = len(self)
        indices = [*range(self._given), *map(self.index, controller.extra)]
        for state, action in enumerate(controller.actions.tolist()):
            steps, discards = int(controller.durations[state]), bool(controller.discards[state])
            for edge in self.exits(self.add([], indices[action], steps, discards=discards)):
                own = state, edge[1]
                self.correct([edge], controller.paulis[own], controller.angles[own])
                if controller.successors[own] != NO_EDGE:
                    self.link([edge], first + int(controller.successors[own]))
        self.link(edges, first + entry)
        return first

    def controller(self) -> Controller:
        """The finished tables, with the states numbered as they were added."""
        actions, durations, discards = zip(*self._states, strict=True)
        width = max(max_outcomes(self._problem), *self._counts)
        exists = np.arange(width) < np.take(self._counts, actions)[:, None]
        tables = np.full(exists.shape, NO_EDGE), np.zeros(exists.shape, int), np.zeros(exists.shape)
        written: tuple[list[Any], ...] = self._successors, self._paulis, self._angles
        for table, rows in zip(tables, written, strict=True):
            table[exists] = [entry for row in rows for entry in row]
        return Controller.build(actions, *tables, durations, discards, self._actions[self._given :])
