"""The jobs of which the default learner's stages consist, but for the network's rounds.

A job has its own random generator and reads nothing that another job changes, so jobs may run in
any order, or side by side.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...control.controller import Controller
from ...control.scoring.transfer_map import NeedsDenseEngine, TransferMap, unfold
from ...control.search.belief_expansion import Adviser
from ...control.search.codes import CodeSearch
from ...control.search.policy_iteration import PolicyIteration, tidied
from ...control.search.settings import SETTINGS
from ...control.search.waits import openings
from ...problem.limits import MAX_DENSE_QUBITS
from ...problem.problem import Problem
from ...simulation.engine import Engine
from .. import states
from ..objective import Candidate, Objective
from ..states import State


@dataclass(frozen=True)
class Context:
    """What the jobs of one training share.

    Attributes:
        drafts: Whether ``objective`` leaves out the slow noise. A code's worth under slow noise
            shows only once it has pulses, so codes are first found and ranked without it.
    """

    objective: Objective
    max_states: int
    device: str
    seed: int
    drafts: bool = False

    def generator(self, name: str) -> np.random.Generator:
        """A stream of random numbers that depends only on the seed and on ``name``."""
        return np.random.default_rng([self.seed, *name.encode()])

    def on(self, engine: Engine) -> Context:
        """The context for a job that searches on ``engine``, which may not follow slow noise."""
        return self if engine.is_universal else self._without_slow_noise

    @cached_property
    def _without_slow_noise(self) -> Context:
        problem = self.objective.problem
        if not problem.noise.hidden:
            return self
        fast = Objective(problem.variant(slot_noise=problem.slot_noise), "information")
        return replace(self, objective=fast, drafts=True)


class Job(ABC):
    """A search, cut into pieces of about a second or less.

    Attributes:
        name: Tells it from the other jobs of a training; its result is kept under this name.
        activity: What it is doing, for ``Progress.stage``.
        best: The best controller that it has found.
        resumable: Whether ``state`` holds all the work done so far.
    """

    activity = "controller"
    resumable = True

    def __init__(self, context: Context, name: str) -> None:
        self.context, self.name, self.objective = context, name, context.objective
        self.rng = context.generator(name)
        self.best: Candidate | None = None
        self.done = False

    @property
    def cost(self) -> float:
        """That of ``best``."""
        return math.inf if self.best is None else self.best.cost

    @abstractmethod
    def advance(self) -> None:
        """Do the next piece of work."""

    def wrap_up(self) -> None:  # noqa: B027
        """The run is being cut short: quickly bring ``best`` up to date."""

    def state(self) -> State:
        """All that a new job with the same arguments needs to go on from here."""
        state = {"random": states.generator_state(self.rng), "done": np.array(self.done)}
        return state | states.prefixed("best", candidate_state(self.best) if self.best else {})

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from ``state``."""
        states.restore_generator(self.rng, state["random"])
        best = states.group("best", state)
        self.best = read_candidate(best, self.objective.problem) if best else None
        self.done = bool(state["done"])

    def _offer(self, controller: Controller, lead: float = 0.0) -> Candidate:
        """Score the controller, and keep it if it fits and has the lowest cost so far."""
        candidate = self.objective.scored(controller)
        if controller.num_states <= self.context.max_states and candidate.cost - lead < self.cost:
            self.best = candidate
        return candidate


class Search(Job):
    """Keeps the best, by the objective, of the controllers that a generator proposes.

    A generator cannot be saved, so after ``restore`` it starts again.
    """

    def __init__(
        self, context: Context, name: str, activity: str, proposals: Iterator[Controller | None]
    ) -> None:
        super().__init__(context, name)
        self.activity, self._proposals = activity, proposals

    @property
    def resumable(self) -> bool:  # type: ignore[override]
        return self.done

    def advance(self) -> None:
        try:
            controller = next(self._proposals)
        except StopIteration as end:
            controller, self.done = end.value, True
        if controller is not None and controller.num_states <= self.context.max_states:
            candidate = self.objective.scored(controller)
            if self.best is None or self.objective.prefers(candidate, self.best):
                self.best = candidate


class Planning(Job):
    """The search for a stabiliser code and for a plan of its checks."""

    activity = "codes"

    def __init__(self, context: Context, name: str, start: Candidate | None) -> None:
        super().__init__(context, name)
        self._search = CodeSearch(
            self.objective.problem,
            self.rng,
            max_states=context.max_states,
            start=None if start is None else start.controller,
        )

    def advance(self) -> None:
        if (controller := self._search.advance()) is not None:
            self._offer(controller)
        self.done = self._search.done

    def wrap_up(self) -> None:
        if (controller := self._search.best()) is not None:
            self._offer(controller)

    def state(self) -> State:
        return super().state() | states.prefixed("search", self._search.state())

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        super().restore(state)
        self._search.restore(states.group("search", state))


class ImprovingJob(Job):
    """A job that runs policy iteration on one engine, on one controller after another."""

    def __init__(self, context: Context, name: str, engine: Engine) -> None:
        super().__init__(context, name)
        self.engine = engine
        self._improver: PolicyIteration | None = None

    def wrap_up(self) -> None:
        if self._improver is None:
            return
        if len(self._improver.transfer.sectors) > self.context.max_states:
            for _ in self._improver.shrink():
                pass
        self._offer_transfer(self._improver.transfer)

    def state(self) -> State:
        improver = {} if self._improver is None else self._improver.state()
        return super().state() | states.prefixed("improver", improver)

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        super().restore(state)
        self._improver = None
        if saved := states.group("improver", state):
            self._improver = PolicyIteration.restored(
                self.engine, self.rng, saved, self._adviser(), self.context.max_states
            )

    def _adviser(self) -> Adviser | None:
        return None

    def _begin(self, transfer: TransferMap, *, smooth: bool = True) -> PolicyIteration:
        self._improver = PolicyIteration(
            transfer,
            self.rng,
            adviser=self._adviser(),
            max_states=self.context.max_states,
            smooth=smooth,
        )
        return self._improver

    def _can_score(self, transfer: TransferMap) -> bool:
        """A fixed slot can measure the state away, and only the dense engine follows that."""
        small = self.engine.problem.num_qubits <= MAX_DENSE_QUBITS
        return small or not self.engine.is_lost(transfer.sectors).any()

    def _offer_transfer(self, transfer: TransferMap) -> Candidate | None:
        return self._offer(tidied(transfer).controller) if self._can_score(transfer) else None

    def _offer_openings(self, controller: Controller) -> None:
        """These win a tie: waiting is better than measurements that change nothing."""
        for opening in openings(self.objective.problem, controller):
            self._offer(opening, lead=1e-9)


class Pass(NamedTuple):
    """One run of policy iteration; the fields are those of ``PolicyIteration``."""

    smooth: bool
    patience: int
    tolerance: float


class Improvement(ImprovingJob):
    """Policy iteration from a given controller, in one or more passes."""

    def __init__(
        self,
        context: Context,
        name: str,
        engine: Engine,
        controller: Controller,
        passes: Sequence[Pass],
    ) -> None:
        super().__init__(context, name, engine)
        self._controller, self._passes, self._finished = controller, passes, 0

    def advance(self) -> None:
        if self._finished == len(self._passes):
            if self.best is not None:
                self._offer_openings(self.best.controller)
            self.done = True
        elif self._improver is None:
            self.done = True
            with suppress(NeedsDenseEngine):
                self._begin(unfold(self.engine, self._controller)[0], smooth=self._passes[0].smooth)
                self.done = False
        else:
            self._iterate(self._improver)

    def _iterate(self, improver: PolicyIteration) -> None:
        _, patience, tolerance = self._passes[self._finished]
        if not improver.converged:
            improver.advance(patience, tolerance)
            return
        self._offer_transfer(improver.transfer)
        self._improver, self._finished = None, self._finished + 1
        if self._finished < len(self._passes):
            self._begin(improver.transfer, smooth=self._passes[self._finished].smooth)

    def state(self) -> State:
        return super().state() | {"finished": np.array(self._finished)}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        super().restore(state)
        self._finished = range(len(self._passes) + 1)[int(state["finished"])]


def is_large(engine: Engine, allowed: np.ndarray, num_states: int) -> bool:
    """Whether an iteration on a controller of this size is dear."""
    return bool(num_states * engine.size * allowed.sum(axis=1).mean() > SETTINGS.large)


def candidate_state(candidate: Candidate) -> State:
    """The candidate as arrays."""
    information = {"information": np.array(candidate.information)}
    return states.controller_state(candidate.controller) | information


def read_candidate(state: Mapping[str, np.ndarray], problem: Problem) -> Candidate:
    """The inverse of ``candidate_state``."""
    return Candidate(states.read_controller(state, problem), float(state["information"]))
