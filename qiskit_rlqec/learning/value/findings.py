"""What a training has found so far, which is all that a stage goes by."""

from __future__ import annotations

from collections.abc import Mapping
from enum import Flag, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...control.compiling.checks import CheckCompiler
from ...control.compiling.gates import Gates
from ...control.scoring.transfer_map import unfold
from ...control.search.settings import SETTINGS
from ...problem.problem import Problem
from ...simulation.choice import exact_engine
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.engine import Engine
from .. import states
from ..objective import Candidate, Objective, digest
from ..states import State
from .subproblems import Subproblem, subproblems


class Trait(Flag):
    """What later stages need to know of a result. Checkpoints hold these numbers."""

    NONE = 0
    # The user's own policy.
    GIVEN = auto()
    # It takes some gates and then waits.
    ENCODER = auto()
    # It is the encoder of a stabiliser code, chosen to leave qubits spare for checks.
    CODE = auto()
    # It was found on the Pauli twirl of the noise.
    TWIRLED = auto()
    # It was scored without the slow noise. A code's worth under that shows only once it has
    # pulses, so a draft is compared only with other drafts.
    DRAFT = auto()
    PULSED = auto()
    # It comes from a search over whole circuits or free angles. While such a result is the best,
    # a search that takes one action at a time is unlikely to catch up.
    STRUCTURED = auto()


class Result(NamedTuple):
    """A scored controller, and its traits."""

    candidate: Candidate
    traits: Trait


class Findings:
    """The problem as the stages see it, and their results.

    Attributes:
        exact: The engine that follows the true problem.
        results: Distinct controllers, in the order in which they were found.
        best: The best of them by the objective, among those that have been ranked.
        unranked: Positions in ``results``. Ranking may take a search for the recovery.
        pulsed: The digests of the controllers over which pulses have been tried.
    """

    def __init__(self, objective: Objective, max_states: int, device: str, seed: int) -> None:
        self.objective, self.problem = objective, objective.problem
        self.max_states, self.device, self.seed = max_states, device, seed
        self.exact = exact_engine(self.problem)
        self.idle = self.best = Result(objective.idle, Trait.NONE)
        self.results: list[Result] = []
        self.unranked: list[int] = []
        self.pulsed: set[str] = set()

    @cached_property
    def twirl(self) -> Engine:
        """The engine of the Clifford gates and the twirled noise, which may be the exact one."""
        differs = self.exact.is_universal and not self.problem.has_levels
        return CliffordEngine(self.problem) if differs else self.exact

    @cached_property
    def compiler(self) -> CheckCompiler:
        """Compiles checks from the problem's Clifford actions."""
        return CheckCompiler(Gates(self.problem))

    @cached_property
    def subproblems(self) -> list[Subproblem]:
        """What the networks learn on, the cheapest engine first."""
        return subproblems(self.twirl, self.exact, np.random.default_rng(self.seed))

    @cached_property
    def draft_objective(self) -> Objective:
        """R_Q without the slow noise."""
        return Objective(self.problem.variant(slot_noise=self.problem.slot_noise), "information")

    @property
    def is_settled(self) -> bool:
        """Whether the best result is a structured one."""
        return Trait.STRUCTURED in self.best.traits

    @property
    def twirl_misleads(self) -> bool:
        """Whether the best encoder owes its lead to what the twirl drops, as a code for decay does.

        A network finds no such code, on the twirl or on the true noise.
        """
        for encoder, traits in self.having(Trait.ENCODER, without=Trait.DRAFT)[:1]:
            takes = self.twirl.allowed[:, encoder.controller.actions].any(axis=0).all()
            if Trait.TWIRLED not in traits and self.twirl is not self.exact and takes:
                maps = unfold(self.twirl, encoder.controller)[0].at(self.problem.steps)[1]
                kept = self.twirl.recoverable_information(maps).sum()
                return encoder._replace(information=kept).loss > SETTINGS.misleading * encoder.loss
        return False

    def having(self, traits: Trait, *, without: Trait = Trait.NONE) -> list[Result]:
        """The results with all of ``traits`` and none of ``without``, the best by R_Q first."""
        found = [r for r in self.results if traits in r.traits and not without & r.traits]
        return sorted(found, key=lambda result: result.candidate.cost)

    @property
    def most_informative(self) -> Result:
        """The best by R_Q, but for the price of its states."""
        found = [*self.having(Trait.NONE, without=Trait.DRAFT)[:1], self.idle]
        return min(found, key=lambda result: result.candidate.cost)

    def add(self, result: Result) -> None:
        """Keep a result, unless it tells nothing new."""

        def key(each: Result) -> tuple[str, Trait]:
            roles = Trait.DRAFT | Trait.ENCODER | Trait.CODE
            return digest(each.candidate.controller), each.traits & roles

        if key(result) not in map(key, self.results):
            self.unranked += [len(self.results)] * (Trait.DRAFT not in result.traits)
            self.results.append(result)

    def rank_next(self) -> None:
        """Rank one result. The best by R_Q goes first, which may spare the others a recovery."""
        position = min(self.unranked, key=lambda k: self.results[k].candidate.cost)
        if self.objective.prefers(self.results[position].candidate, self.best.candidate):
            self.best = self.results[position]
        self.unranked.remove(position)

    def state(self) -> State:
        """The results and their ranking, as arrays."""
        results = [self.best, *self.results]
        state = {
            "traits": np.array([result.traits.value for result in results]),
            "unranked": np.array(self.unranked, dtype=np.int64),
            "pulsed": from_text(" ".join(sorted(self.pulsed))),
        }
        for k, result in enumerate(results):
            state |= states.prefixed(str(k), candidate_state(result.candidate))
        return state

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from ``state``."""
        self.best, *self.results = (
            Result(read_candidate(states.group(str(k), state), self.problem), Trait(traits))
            for k, traits in enumerate(state["traits"].tolist())
        )
        self.pulsed = set(to_text(state["pulsed"]).split())
        self.unranked = [range(len(self.results))[k] for k in state["unranked"].tolist()]


def candidate_state(candidate: Candidate) -> State:
    """The candidate as arrays."""
    state = {"information": np.array(candidate.information), "by": from_text(candidate.found_by)}
    return states.controller_state(candidate.controller) | state


def read_candidate(state: Mapping[str, np.ndarray], problem: Problem) -> Candidate:
    """The inverse of ``candidate_state``."""
    controller = states.read_controller(state, problem)
    return Candidate(controller, float(state["information"]), to_text(state["by"]))


def from_text(text: str) -> np.ndarray:
    """A checkpoint holds only numbers."""
    return np.frombuffer(text.encode(), dtype=np.uint8)


def to_text(array: np.ndarray) -> str:
    """The inverse of ``from_text``."""
    return array.astype(np.uint8).tobytes().decode()
