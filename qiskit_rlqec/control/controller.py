"""The finite-state controller, and the program that ends it with a decoding."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..problem.limits import MAX_STATES
from ..problem.problem import IDLE, Problem

NO_EDGE = -1


@dataclass(frozen=True, eq=False)
class Controller:
    """A strategy as a finite automaton, which starts in state 0.

    In a step the state's action is taken, the noise acts, and the outcome picks an edge. The
    edge's correction is applied (first RZ on the data qubit, then the Paulis), and its successor
    is the state of the next step. An action that measures nothing has the one outcome 0.

    Attributes:
        actions: (states,) indices into ``problem.actions``.
        successors: (states, outcomes) next states; -1 for an outcome that the action lacks.
        paulis: (states, outcomes) corrections; base-4 digit k is I, X, Y or Z on qubit k.
        angles: (states, outcomes) RZ angles, in radians.
    """

    actions: np.ndarray
    successors: np.ndarray
    paulis: np.ndarray
    angles: np.ndarray

    @classmethod
    def build(
        cls,
        actions: ArrayLike,
        successors: ArrayLike,
        paulis: ArrayLike | None = None,
        angles: ArrayLike | None = None,
    ) -> Controller:
        """Copy the tables into the right types; corrections default to none.

        :meta private:
        """
        table = np.array(successors, dtype=np.int64)
        exists = table != NO_EDGE
        return cls(
            np.array(actions, dtype=np.int64),
            table,
            np.where(exists, np.asarray(0 if paulis is None else paulis, dtype=np.int64), 0),
            np.where(exists, np.asarray(0 if angles is None else angles, dtype=float), 0.0),
        )

    @property
    def num_states(self) -> int:
        """The number of states."""
        return len(self.actions)

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The state and the outcome of every edge.

        :meta private:
        """
        states, outcomes = np.nonzero(self.successors != NO_EDGE)
        return np.ascontiguousarray(states), np.ascontiguousarray(outcomes)

    def select(self, states: np.ndarray, renamed: np.ndarray) -> Controller:
        """The controller made of ``states``, in which an edge to s leads to ``renamed[s]``.

        :meta private:
        """
        successors = self.successors[states]
        table = np.where(successors == NO_EDGE, NO_EDGE, renamed[successors])
        return Controller(self.actions[states], table, self.paulis[states], self.angles[states])

    def check(self, problem: Problem) -> None:
        """Raise ValueError unless the tables are consistent, and refer only to ``problem``.

        :meta private:
        """
        count = len(self.actions) if self.actions.ndim == 1 else 0
        if not 1 <= count <= MAX_STATES:
            raise ValueError(f"a controller has 1 to {MAX_STATES} states (the limit), got {count}")
        shape = (count, max_outcomes(problem))
        if any(table.shape != shape for table in (self.successors, self.paulis, self.angles)):
            raise ValueError(f"the controller's edge tables must have the shape {shape}")
        if self.actions.min() < 0 or self.actions.max() >= len(problem.actions):
            raise ValueError("the controller names an action that the problem does not have")
        exists = np.arange(shape[1]) < outcome_counts(problem)[self.actions, None]
        valid = (self.successors >= 0) & (self.successors < count)
        if not np.where(exists, valid, self.successors == NO_EDGE).all():
            raise ValueError("the controller must name one of its states for each outcome")
        if self.paulis.min() < 0 or self.paulis.max() >= 4**problem.num_qubits:
            raise ValueError("the controller corrects a qubit that the problem does not have")
        if not np.isfinite(self.angles).all():
            raise ValueError("the controller's angles must be finite")

    def __repr__(self) -> str:
        return f"<Controller with {self.num_states} states>"


@dataclass(frozen=True, eq=False)
class Program:
    """All that an exported circuit does: protect, decode, and turn the data qubit back.

    ``controller`` runs for ``steps - ending_steps`` steps. Its state s then becomes the state
    ``entry[s]`` of ``ending``, which runs for the last ``ending_steps`` (possibly none). After
    the last step's correction, the data qubit gets the rotation of the state reached.

    Attributes:
        entry: (controller states,) states of ``ending``; -1 where no outcomes lead at that time.
        rotations: (ending states, 2, 2) unitaries.
    """

    steps: int
    controller: Controller
    ending_steps: int
    ending: Controller
    entry: np.ndarray
    rotations: np.ndarray

    @property
    def handover(self) -> int:
        """The first step of the ending."""
        return self.steps - self.ending_steps

    def enter(self, states: np.ndarray) -> np.ndarray:
        """The ending's state for each of the controller's, at the hand-over."""
        entries = self.entry[states]
        if (entries == NO_EDGE).any():
            raise ValueError("the decoding has no entry for a state that the controller reaches")
        return np.asarray(entries)


def outcome_counts(problem: Problem) -> np.ndarray:
    """The number of outcomes of each action."""
    return np.array([action.num_outcomes for action in problem.actions])


def max_outcomes(problem: Problem) -> int:
    """The width of a controller's edge tables."""
    return int(outcome_counts(problem).max())


def idle_controller(problem: Problem, num_states: int = 1) -> Controller:
    """States that each wait for ever."""
    successors = np.full((num_states, max_outcomes(problem)), NO_EDGE)
    successors[:, 0] = np.arange(num_states)
    return Controller.build(np.full(num_states, IDLE), successors)


def chain(
    problem: Problem, actions: Sequence[int], paulis: ArrayLike = 0, angles: ArrayLike = 0.0
) -> Controller:
    """Take ``actions`` in turn whatever their outcomes, with these corrections, and then wait."""
    taken = np.array([*actions, IDLE], dtype=np.int64)
    exists = np.arange(max_outcomes(problem)) < outcome_counts(problem)[taken, None]
    following = np.minimum(np.arange(len(taken)) + 1, len(actions))[:, None]
    fixes = (np.append(np.broadcast_to(fix, len(actions)), 0)[:, None] for fix in (paulis, angles))
    return Controller.build(taken, np.where(exists, following, NO_EDGE), *fixes)


def concatenate(parts: Sequence[Controller]) -> Controller:
    """Stack the tables as they are: successors must already count across all the parts."""
    columns = zip(*((p.actions, p.successors, p.paulis, p.angles) for p in parts), strict=True)
    return Controller(*map(np.concatenate, columns))
