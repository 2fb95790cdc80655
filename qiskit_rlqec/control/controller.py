"""The finite-state controller, and the program that ends it with a recovery."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..problem.actions import Action, starts_with
from ..problem.limits import MAX_EXPANDED_STATES, MAX_STATES
from ..problem.problem import IDLE, Problem

NO_EDGE = -1
_UNSET: Any = None


class Expansion(NamedTuple):
    """Where the states of a controller lie in its view with one step a state.

    A state's first step comes first, and then the rest of its steps once for each outcome.

    Attributes:
        firsts: (states,) each state's first step.
        owners, outcomes, elapsed: (expanded states,) the state, the outcome that it has had, and
            how many of its steps have passed.
    """

    firsts: np.ndarray
    owners: np.ndarray
    outcomes: np.ndarray
    elapsed: np.ndarray


@dataclass(frozen=True, eq=False)
class Controller:
    """A strategy as a finite automaton, which starts in state 0.

    A state's action is taken, the noise acts for the state's duration, and the outcome picks an
    edge. The edge's correction is applied (first RZ on the data qubit, then the Paulis), and its
    successor is the next state. An action that measures nothing has the one outcome 0.

    Attributes:
        actions: (states,) indices into ``problem.actions``.
        successors: (states, outcomes) next states; -1 for an outcome that the action lacks.
        paulis: (states, outcomes) corrections; base-4 digit k is I, X, Y or Z on qubit k.
        angles: (states, outcomes) RZ angles, in radians.
        durations: (states,) in steps. In ``policy.controller`` they are all 1.
        discards: (states,) whether a run that ends in the state is discarded.
    """

    actions: np.ndarray
    successors: np.ndarray
    paulis: np.ndarray
    angles: np.ndarray
    durations: np.ndarray = field(default=_UNSET, kw_only=True)
    discards: np.ndarray = field(default=_UNSET, kw_only=True)
    # Layers and tuned gates, whose indices follow those of the user's actions.
    extra: tuple[Action, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if self.durations is None:
            vars(self)["durations"] = np.ones(np.shape(self.actions), dtype=np.int64)
        if self.discards is None:
            vars(self)["discards"] = np.zeros(np.shape(self.actions), dtype=bool)

    @classmethod
    def build(
        cls,
        actions: ArrayLike,
        successors: ArrayLike,
        paulis: ArrayLike | None = None,
        angles: ArrayLike | None = None,
        durations: ArrayLike = 1,
        discards: ArrayLike = False,
        extra: Sequence[Action] = (),
    ) -> Controller:
        """Copy the tables into the right types; corrections default to none.

        :meta private:
        """
        taken, table = np.array(actions, dtype=np.int64), np.array(successors, dtype=np.int64)
        exists = table != NO_EDGE
        return cls(
            taken,
            table,
            np.where(exists, np.asarray(0 if paulis is None else paulis, dtype=np.int64), 0),
            np.where(exists, np.asarray(0 if angles is None else angles, dtype=float), 0.0),
            durations=np.full(taken.shape, durations, dtype=np.int64),
            discards=np.full(taken.shape, discards, dtype=bool),
            extra=tuple(extra),
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The tables by name, less those that hold only their defaults; ``extra`` holds objects.

        :meta private:
        """
        arrays = {
            "actions": self.actions.astype(np.int64),
            "successors": self.successors.astype(np.int64),
            "paulis": self.paulis.astype(np.int64),
            "angles": self.angles.astype(np.float64),
        }
        if self.is_timed:
            arrays["durations"] = self.durations.astype(np.int64)
        if self.discards.any():
            arrays["discards"] = self.discards.astype(bool)
        if self.extra:
            arrays["extra"] = np.fromiter(self.extra, dtype=object)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], problem: Problem) -> Controller:
        """The inverse of ``to_arrays``, checked against ``problem``.

        :meta private:
        """
        controller = cls(
            arrays["actions"].astype(np.int64),
            arrays["successors"].astype(np.int64),
            arrays["paulis"].astype(np.int64),
            arrays["angles"].astype(float),
            durations=arrays["durations"].astype(np.int64) if "durations" in arrays else _UNSET,
            discards=arrays["discards"].astype(bool) if "discards" in arrays else _UNSET,
            extra=tuple(arrays.get("extra", ())),
        )
        if not all(isinstance(action, Action) for action in controller.extra):
            raise ValueError("the controller's extra entries must be actions")
        controller.check(problem)
        return controller

    @property
    def num_states(self) -> int:
        """The number of states."""
        return len(self.actions)

    @property
    def is_timed(self) -> bool:
        """Whether any state lasts more than one step.

        :meta private:
        """
        return bool(self.durations.max(initial=1) > 1)

    @property
    def num_expanded_states(self) -> int:
        """The number of states of ``expanded()``.

        :meta private:
        """
        return int(self._sizes().sum())

    def _sizes(self) -> np.ndarray:
        return np.asarray(1 + (self.successors != NO_EDGE).sum(axis=1) * (self.durations - 1))

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The state and the outcome of every edge.

        :meta private:
        """
        states, outcomes = np.nonzero(self.successors != NO_EDGE)
        return np.ascontiguousarray(states), np.ascontiguousarray(outcomes)

    def select(self, states: np.ndarray, renamed: np.ndarray | None = None) -> Controller:
        """The controller made of ``states``, in which an edge to s leads to ``renamed[s]``.

        :meta private:
        """
        successors = self.successors[states]
        if renamed is not None:
            successors = np.where(successors == NO_EDGE, NO_EDGE, renamed[successors])
        return Controller(
            self.actions[states],
            successors,
            self.paulis[states],
            self.angles[states],
            durations=self.durations[states],
            discards=self.discards[states],
            extra=self.extra,
        )

    def widened(self, width: int) -> Controller:
        """The same controller, with edge tables of at least ``width`` outcomes.

        :meta private:
        """
        if (missing := width - self.successors.shape[1]) <= 0:
            return self
        pad = ((0, 0), (0, missing))
        return replace(
            self,
            successors=np.pad(self.successors, pad, constant_values=NO_EDGE),
            paulis=np.pad(self.paulis, pad),
            angles=np.pad(self.angles, pad),
        )

    @cached_property
    def expansion(self) -> Expansion:
        """How ``expanded()`` is laid out.

        :meta private:
        """
        sizes = self._sizes()
        firsts, owners = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        places = np.arange(len(owners)) - firsts[owners]
        outcomes, rest = np.divmod(places - 1, np.maximum(self.durations[owners] - 1, 1))
        return Expansion(firsts, owners, outcomes * (places > 0), (rest + 1) * (places > 0))

    def expanded(self) -> Controller:
        """The same strategy with one step a state, which is what its durations mean.

        :meta private:
        """
        if not self.is_timed:
            return self
        firsts, owners, outcomes, elapsed = self.expansion
        flat, rest = self.select(owners, firsts), self.durations[owners] - 1
        waiting, unfinished = np.flatnonzero(elapsed), np.flatnonzero(elapsed < rest)
        flat.actions[waiting], flat.durations[:] = IDLE, 1
        for table, nothing in ((flat.successors, NO_EDGE), (flat.paulis, 0), (flat.angles, 0)):
            table[waiting, 0], table[waiting, 1:] = table[waiting, outcomes[waiting]], nothing
        onward = unfinished[:, None] + 1 + rest[unfinished, None] * np.arange(flat.paulis.shape[1])
        exists = flat.successors[unfinished] != NO_EDGE
        flat.successors[unfinished] = np.where(exists, onward, NO_EDGE)
        flat.paulis[unfinished], flat.angles[unfinished] = 0, 0
        return flat

    def compressed(self) -> Controller:
        """The same strategy with one state for each wait.

        :meta private:
        """
        return _compressed(self)[0]

    def check(self, problem: Problem) -> None:
        """Raise ValueError unless the tables are consistent, and refer only to ``problem``.

        :meta private:
        """
        count = len(self.actions) if self.actions.ndim == 1 else 0
        if not 1 <= count <= MAX_STATES:
            raise ValueError(f"a controller has 1 to {MAX_STATES} states (the limit), got {count}")
        problem = problem.with_actions(self.extra)
        if self.actions.min() < 0 or self.actions.max() >= len(problem.actions):
            raise ValueError("the controller names an action that the problem does not have")
        outcomes = outcome_counts(problem)[self.actions]
        shape = (count, max(outcomes.max(), max_outcomes(problem.base), *self.paulis.shape[1:2]))
        if any(table.shape != shape for table in (self.successors, self.paulis, self.angles)):
            raise ValueError(f"the controller's edge tables must have the shape {shape}")
        valid = (self.successors >= 0) & (self.successors < count)
        exists = np.arange(shape[1]) < outcomes[:, None]
        if not np.where(exists, valid, self.successors == NO_EDGE).all():
            raise ValueError("the controller must name one of its states for each outcome")
        if self.paulis.min() < 0 or self.paulis.max() >= 4**problem.num_qubits:
            raise ValueError("the controller corrects a qubit that the problem does not have")
        turns = self.angles.any() and problem.dims[problem.data_qubit] > 2
        if turns or (self.paulis & ~problem.free_paulis).any():
            raise ValueError("the controller corrects a subsystem that has more than two levels")
        if not np.isfinite(self.angles).all():
            raise ValueError("the controller's angles must be finite")
        if self.durations.shape != (count,) or self.discards.shape != (count,):
            raise ValueError("the controller must have one duration and one flag for each state")
        longest = MAX_EXPANDED_STATES
        if not 1 <= self.durations.min() <= self.durations.max() <= longest:
            raise ValueError(f"the controller's states must last 1 to {longest} steps")
        if self.num_expanded_states > longest:
            raise ValueError(f"the controller's states last over {longest} steps in all, the limit")

    def __repr__(self) -> str:
        return f"<Controller with {self.num_states} states>"


def _compressed(controller: Controller) -> tuple[Controller, np.ndarray]:
    """Also, for each state of the result's expanded view, that of the given one."""
    following = controller.successors[:, 0]
    # State 0 is also entered at the start.
    targets = np.append(controller.successors[controller.edges()], 0)
    entries, idles = np.bincount(targets, minlength=len(following)), controller.actions == IDLE
    joins = idles & idles[following] & (entries[following] == 1)
    joins &= (controller.paulis[:, 0] == 0) & (controller.angles[:, 0] == 0)
    joins &= controller.discards == controller.discards[following]
    heads = np.setdiff1d(np.arange(len(following)), following[joins])
    order, ends, goes_on, ahead = [], [], joins.tolist(), following.tolist()
    for state in heads.tolist():
        order.append(state)
        while goes_on[state]:
            order.append(state := ahead[state])
        ends.append(len(order) - 1)
    renamed = np.full(len(following), NO_EDGE)
    renamed[heads] = np.arange(len(heads))
    merged = controller.select(np.array(order)[ends], renamed)
    merged.durations[:] = np.diff(controller.durations[order].cumsum()[ends], prepend=0)
    sizes = controller._sizes()[order]
    shifts = controller.expansion.firsts[order] - (np.cumsum(sizes) - sizes)
    return merged, np.arange(sizes.sum()) + np.repeat(shifts, sizes)


@dataclass(frozen=True, eq=False)
class Program:
    """All that an exported circuit does: protect, recover, turn the data qubit back, and herald.

    ``controller`` runs for ``steps - ending_steps`` steps. The state s of its expanded view then
    becomes the state ``entry[s]`` of ``ending``, which has one step a state and runs for the last
    ``ending_steps`` (possibly none). After the last step's correction, the data qubit gets the
    rotation of the state reached, and the qubits ``herald`` are measured.

    Attributes:
        ending: Its ``extra`` actions, if it has any, begin with those of ``controller``.
        entry: States of ``ending``; -1 where no outcomes lead at that time.
        rotations: (ending states, 2, 2) unitaries.
        herald: The first gives the lowest bit of the outcome.
        kept: (ending states, outcomes of the herald) whether the run is kept; None if all are.
    """

    steps: int
    controller: Controller
    ending_steps: int
    ending: Controller
    entry: np.ndarray
    rotations: np.ndarray
    herald: tuple[int, ...] = ()
    kept: np.ndarray | None = None

    @property
    def handover(self) -> int:
        """The first step of the ending."""
        return self.steps - self.ending_steps

    @property
    def may_discard(self) -> bool:
        """Whether its circuit has a herald."""
        return self.kept is not None

    @property
    def extra(self) -> tuple[Action, ...]:
        """The extra actions of both parts, for ``Problem.with_actions``."""
        return max(self.controller.extra, self.ending.extra, key=len)

    def enter(self, states: np.ndarray) -> np.ndarray:
        """The ending's state for each of the controller's expanded ones, at the hand-over."""
        entries = self.entry[states]
        if (entries == NO_EDGE).any():
            raise ValueError("the decoding has no entry for a state that the controller reaches")
        return np.asarray(entries)

    def expanded(self) -> Program:
        """The same program, with one step a state."""
        return replace(self, controller=self.controller.expanded())

    def compressed(self) -> Program:
        """The same program, with one state for each wait of the controller."""
        controller, before = _compressed(self.controller)
        return replace(self, controller=controller, entry=self.entry[before])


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
    following = np.where(exists, np.minimum(np.arange(len(taken)) + 1, len(actions))[:, None], -1)
    flips, turns = (np.append(np.broadcast_to(fix, len(actions)), 0) for fix in (paulis, angles))
    durations = problem.durations[taken]
    return Controller.build(
        taken, following, flips[:, None], turns[:, None], durations, extra=problem.extra
    )


def concatenate(parts: Sequence[Controller]) -> Controller:
    """Stack the tables as they are: successors must already count across all the parts.

    The ``extra`` actions of each part must be the first ones of the part that has the most.
    """
    extra = max((part.extra for part in parts), key=len)
    if not all(starts_with(extra, part.extra) for part in parts):
        raise ValueError("the parts of a controller number their extra actions differently")
    width = max(part.successors.shape[1] for part in parts)
    wide = [part.widened(width) for part in parts]
    columns = ((p.actions, p.successors, p.paulis, p.angles, p.durations, p.discards) for p in wide)
    *tables, durations, discards = map(np.concatenate, zip(*columns, strict=True))
    return Controller(*tables, durations=durations, discards=discards, extra=extra)
