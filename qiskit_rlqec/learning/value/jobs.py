"""The jobs of which the default learner's stages consist.

A job has its own random generator and reads nothing that another job changes, so jobs may run in
any order, or side by side.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from ...control.controller import Controller
from ...control.scoring.evaluation import FixedEnd
from ...control.scoring.transfer_map import NeedsDenseEngine, TransferMap, unfold
from ...control.search.belief_expansion import Adviser
from ...control.search.codes.planning import Planner
from ...control.search.policy_iteration import PolicyIteration, tidied
from ...control.search.settings import SETTINGS
from ...control.search.waits import openings
from ...problem.limits import MAX_DENSE_QUBITS
from ...simulation.engine import Engine
from .. import states
from ..objective import Candidate
from ..states import State
from . import costs
from .findings import Findings, Result, Trait, candidate_state, read_candidate


class Job(ABC):
    """A search, cut into pieces of about a second or less.

    Args:
        found: The training's findings, of which a running job reads only the problem.
        seconds: What it will cost; see ``costs``.
        origin: The result that it starts from, if any.
        engine: Where it searches, by default on the true problem.

    Attributes:
        promise: Below 1 if it is less likely than most to pay, and so may cost less.
        objective: By which it scores; without the slow noise if ``engine`` cannot follow that.
        traits: Those of its result, beside the ones that its stage gives.
        best: The best controller that it has found.
        resumable: Whether ``state`` holds all the work done so far.
    """

    promise = 1.0
    resumable = True

    def __init__(
        self,
        found: Findings,
        seconds: float,
        *,
        origin: Result | None = None,
        engine: Engine | None = None,
    ) -> None:
        self.found, self.seconds, self.origin = found, seconds, origin
        self.engine, self.objective = engine or found.exact, found.objective
        self.traits = (origin.traits if origin else Trait.NONE) & (Trait.PULSED | Trait.STRUCTURED)
        if self.engine is found.twirl is not found.exact:
            self.traits |= Trait.TWIRLED
            if found.problem.noise.hidden:
                self.traits, self.objective = self.traits | Trait.DRAFT, found.draft_objective
        # The learner replaces this before the job starts.
        self.rng = np.random.default_rng(found.seed)
        self.best: Candidate | None = None
        self.done = False

    @property
    def cost(self) -> float:
        """That of ``best``."""
        return math.inf if self.best is None else self.best.cost

    def is_worthwhile(self, gives: Trait = Trait.NONE) -> bool:
        """Whether its chance to gain justifies its cost, in a stage that ``gives`` these traits."""
        promise = self.promise
        if self.found.is_settled and Trait.STRUCTURED not in gives | self.traits:
            # On the same noise as the structured search, it has the less chance the longer the run.
            share = 1 if self.engine.is_universal else costs.share_seen(self.found.problem)
            promise = min(promise, SETTINGS.long_shot * share)
        return self.seconds < promise * SETTINGS.most_seconds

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

    def _fits(self, controller: Controller) -> bool:
        return controller.num_expanded_states <= self.found.max_states

    def _offer(self, controller: Controller, lead: float = 0.0) -> Candidate:
        """Score the controller, and keep it if it fits and has the lowest cost so far."""
        candidate = self.objective.scored(controller)
        if self._fits(controller) and candidate.cost - lead < self.cost:
            self.best = candidate
        return candidate


Proposals = Iterator[Controller | None]


class Search(Job):
    """Keeps the best, by the objective, of the controllers that a generator yields or returns.

    The generator yields None between pieces of work. It cannot be saved, so after ``restore`` it
    starts again.
    """

    def __init__(
        self,
        found: Findings,
        seconds: float,
        search: Callable[[np.random.Generator], Proposals],
        *,
        origin: Result | None = None,
        engine: Engine | None = None,
    ) -> None:
        super().__init__(found, seconds, origin=origin, engine=engine)
        self._search = search

    @cached_property
    def _proposals(self) -> Proposals:
        return self._search(self.rng.spawn(1)[0])

    @property
    def resumable(self) -> bool:  # type: ignore[override]
        return self.done

    def advance(self) -> None:
        try:
            controller = next(self._proposals)
        except StopIteration as end:
            controller, self.done = end.value, True
        if controller is not None and self._fits(controller):
            candidate = self.objective.scored(controller)
            if self.best is None or self.objective.prefers(candidate, self.best):
                self.best = candidate


class Planning(Job):
    """Policy iteration over the checks and waits of the codes that ``encoders`` make."""

    def __init__(self, found: Findings, origin: Result, encoders: Sequence[Sequence[int]]) -> None:
        super().__init__(found, costs.LONG_SEARCH, origin=origin)
        self._encoders = encoders

    @cached_property
    def _planner(self) -> Planner:
        most = self.found.max_states
        return Planner(self.found.compiler, self._encoders, self.rng, max_states=most)

    def advance(self) -> None:
        if self._planner.done:
            self.wrap_up()
            self.done = True
        else:
            self._planner.advance()

    def wrap_up(self) -> None:
        for controller in self._planner.controllers():
            self._offer(controller)

    def state(self) -> State:
        return states.prefixed("planner", self._planner.state()) | super().state()

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._planner.restore(states.group("planner", state))
        # Last, since building the planner draws from the generator.
        super().restore(state)


class ImprovingJob(Job):
    """A job that runs policy iteration on its engine, on one controller after another."""

    _improver: PolicyIteration | None = None

    def wrap_up(self) -> None:
        if self._improver is None:
            return
        if self._improver.num_states > self.found.max_states:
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
                self.engine, self.rng, saved, self._adviser(), self.found.max_states
            )

    def _adviser(self) -> Adviser | None:
        return None

    def _begin(self, transfer: TransferMap, *, smooth: bool = True) -> None:
        self._improver = PolicyIteration(
            FixedEnd(transfer, smooth=smooth),
            self.rng,
            adviser=self._adviser(),
            max_states=self.found.max_states,
        )

    def _can_score(self, transfer: TransferMap) -> bool:
        """A fixed slot can measure the state away, and only the dense engine follows that."""
        small = self.engine.problem.num_qubits <= MAX_DENSE_QUBITS
        return small or not self.engine.is_lost(transfer.sectors).any()

    def _offer_transfer(self, transfer: TransferMap) -> Candidate | None:
        return (
            self._offer(tidied(transfer).controller.compressed())
            if self._can_score(transfer)
            else None
        )

    def _offer_openings(self, controller: Controller) -> None:
        """These win a tie: waiting is better than measurements that change nothing."""
        for opening in openings(self.objective.problem, controller.expanded()):
            self._offer(opening, lead=1e-9)


class Improvement(ImprovingJob):
    """Policy iteration from a result. The options are those of ``FixedEnd`` and ``advance``."""

    def __init__(
        self,
        found: Findings,
        origin: Result,
        engine: Engine,
        patience: int = SETTINGS.patience,
        tolerance: float = SETTINGS.least_gain,
        *,
        smooth: bool = True,
    ) -> None:
        controller, problem = origin.candidate.controller, found.problem
        self._patience, self._tolerance, self._smooth = patience, tolerance, smooth
        seconds = (5 + patience) * costs.iteration(engine, controller)
        super().__init__(found, seconds, origin=origin, engine=engine)
        # Where every action takes one step, any step of a wait can be changed.
        self._controller = controller.expanded() if problem.durations.max() == 1 else controller
        # It follows R_Q, one whole action at a time, and the twirl has only the Clifford gates.
        suits = (
            not controller.extra
            and not controller.discards.any()
            and engine.allowed[:, controller.actions].any(axis=0).all()
            and (controller.durations >= problem.durations[controller.actions]).all()
        )
        self.promise = costs.share_seen(problem) if suits else 0.0

    def advance(self) -> None:
        if self._improver is None:
            try:
                self._begin(unfold(self.engine, self._controller)[0], smooth=self._smooth)
            except NeedsDenseEngine:
                self.done = True
        elif not self._improver.converged:
            self._improver.advance(self._patience, self._tolerance)
        else:
            if improved := self._offer_transfer(self._improver.transfer):
                self._offer_openings(improved.controller)
            self._improver, self.done = None, True
