"""One interface for all that picks actions: a finite controller, a network, or the student."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..problem.problem import Problem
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

    def activations(self, step: int, memory: np.ndarray, maps: Maps) -> np.ndarray | None:
        """(batch, units) the last hidden layer behind ``decide``, if this is a network."""
        return None


class ControllerAgent(Agent):
    """A controller that never ends. Its memory is its state."""

    def __init__(self, problem: Problem, controller: Controller) -> None:
        self._controller, self._choices = controller, np.eye(len(problem.actions))

    def _tables(self, step: int) -> Controller:
        return self._controller

    def start(self) -> np.ndarray:
        return np.zeros(1, dtype=np.int64)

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
        super().__init__(problem, program.controller)
        self._program = program

    def _tables(self, step: int) -> Controller:
        return self._controller if step < self._program.handover else self._program.ending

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
