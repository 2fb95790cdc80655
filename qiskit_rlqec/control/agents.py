"""One interface for all that picks actions: a finite controller, a network, or the student."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..problem.problem import IDLE, Problem
from ..simulation.engine import Maps
from .controller import Controller, Program


class Reaction(NamedTuple):
    """What follows a batch of outcomes: the new memory, and the free corrections."""

    memory: np.ndarray
    paulis: np.ndarray
    angles: np.ndarray


class Agent(ABC):
    """A strategy that runs on a batch. All that it remembers is one row of ``memory`` each.

    ``maps`` are normalised. They are None in a lab, where only agents that ignore them can run.
    """

    @abstractmethod
    def start(self) -> np.ndarray:
        """The memory before the first step, as a batch of one."""

    @abstractmethod
    def decide(self, step: int, memory: np.ndarray, maps: Maps | None) -> np.ndarray:
        """(batch, actions) the chance of each action."""

    @abstractmethod
    def react(
        self,
        step: int,
        memory: np.ndarray,
        actions: np.ndarray,
        outcomes: np.ndarray,
        maps: Maps | None,
    ) -> Reaction:
        """Take in the outcomes of ``step``, which led to ``maps``."""

    def waiting(self, step: int, memory: np.ndarray, end: int | None) -> int:
        """For one run that stops at ``end``: the idle steps that are certain to come next."""
        return int(self.decide(step, memory, None)[0, IDLE] == 1)

    def skipped(self, step: int, memory: np.ndarray, steps: int) -> np.ndarray:
        """The memory after fewer steps than ``waiting`` gives."""
        return memory

    def activations(self, step: int, memory: np.ndarray, maps: Maps) -> np.ndarray | None:
        """(batch, units) the last hidden layer behind ``decide``, if this is a network."""
        return None


class ControllerAgent(Agent):
    """A controller that never ends. Its memory is a state of its expanded view."""

    def __init__(self, problem: Problem, controller: Controller) -> None:
        self._timed, self._controller = controller, controller.expanded()
        self._choices = np.eye(len(problem.with_actions(controller.extra).actions))

    def _tables(self, step: int) -> Controller:
        return self._controller

    def start(self) -> np.ndarray:
        return np.zeros(1, dtype=np.int64)

    def waiting(self, step: int, memory: np.ndarray, end: int | None) -> int:
        if (idles := super().waiting(step, memory, end)) and self._tables(step) is self._controller:
            _, owners, _, elapsed = self._timed.expansion
            left = int(self._timed.durations[owners[memory[0]]] - elapsed[memory[0]])
            return left if end is None else min(left, end - step)
        return idles

    def skipped(self, step: int, memory: np.ndarray, steps: int) -> np.ndarray:
        return memory + steps

    def decide(self, step: int, memory: np.ndarray, maps: Maps | None) -> np.ndarray:
        return self._choices[self._tables(step).actions[memory]]

    def react(
        self,
        step: int,
        memory: np.ndarray,
        actions: np.ndarray,
        outcomes: np.ndarray,
        maps: Maps | None,
    ) -> Reaction:
        tables, edges = self._tables(step), (memory, outcomes)
        return Reaction(tables.successors[edges], tables.paulis[edges], tables.angles[edges])


class ProgramAgent(ControllerAgent):
    """A controller that hands over to its decoding, whose state then becomes the memory."""

    def __init__(self, problem: Problem, program: Program) -> None:
        super().__init__(problem.with_actions(program.extra), program.controller)
        self._program = program

    def _tables(self, step: int) -> Controller:
        return self._controller if step < self._program.handover else self._program.ending

    def waiting(self, step: int, memory: np.ndarray, end: int | None) -> int:
        return super().waiting(step, memory, self._program.handover)

    def _before(self, step: int, states: np.ndarray) -> np.ndarray:
        return self._program.enter(states) if step == self._program.handover else states

    def start(self) -> np.ndarray:
        return self._before(0, super().start())

    def react(
        self,
        step: int,
        memory: np.ndarray,
        actions: np.ndarray,
        outcomes: np.ndarray,
        maps: Maps | None,
    ) -> Reaction:
        reaction = super().react(step, memory, actions, outcomes, maps)
        return reaction._replace(memory=self._before(step + 1, reaction.memory))
