"""The default learner: fitted value iteration and point-based policy iteration on a POMDP.

The controller sees only outcomes, so the problem is a partially observable Markov decision process
with a known model. Its belief b is the map from the logical qubit to the register, given the
actions and outcomes so far. Action a and outcome o turn it into T[a, o] b, of which the share
p(o | b, a) = R_Q(T[a, o] b) / R_Q(b) can still be recovered. The discounted share V(b) that is
yet to be lost obeys the Bellman equation

    V(b) = min over a of  1 - Σ_o p(o | b, a)  +  γ Σ_o p(o | b, a) V(T[a, o] b).

Fitted value iteration (Gordon, "Stable function approximation in dynamic programming", ICML 1995)
trains a network on this equation, with the mean over the three axes in place of the worst. The
network's policy is traced into a finite-state controller, and point-based policy iteration (Hansen,
"Solving POMDPs by searching in policy space", UAI 1998; Ji et al., "Point-based policy iteration",
AAAI 2007) improves that. What pays only after many exact steps, such as a code or an echo, has a
search of its own.

``ValueIteration._stages`` lists what is done, and the methods below it follow in that order. Every
controller is scored exactly on the true problem, and the best by the objective is the result. The
constants are in ``control.search.settings``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from ...control.controller import Controller, outcome_counts
from ...control.recovery.reencoding import search_reencoding
from ...control.search.action_masks import useful_actions
from ...control.search.codes import CodeSearch
from ...control.search.encoder_search import search_encoder
from ...control.search.pulses import pulses_can_help, search_pulses
from ...control.search.settings import SETTINGS
from ...problem.limits import MAX_STATES
from ...simulation.choice import exact_engine
from ...simulation.engine import Engine
from ..objective import Candidate, Objective, digest
from .jobs import Context, Improvement, Job, Pass, Planning, Search, is_large
from .rounds import Rounds
from .stages import StagedLearner
from .subproblems import Subproblem, encoding_subproblems, subproblems

_PULSES = "pulses over"
_BRIEFLY = 2, SETTINGS.least_gain
_USUAL = [Pass(True, SETTINGS.patience, SETTINGS.least_gain)]


class ValueIteration(StagedLearner):
    """See the module's description. The arguments are those of ``train_policy``."""

    def __init__(
        self,
        objective: Objective,
        *,
        seed: int,
        device: str = "cpu",
        max_states: int | None = None,
        start: Candidate | None = None,
    ) -> None:
        super().__init__(Context(objective, max_states or MAX_STATES, device, seed), start)
        self._exact = exact_engine(self.problem)

    def _stages(self) -> Sequence[Callable[[], Sequence[Job]]]:
        """Each stage gives its jobs, from the results of the stages before it; maybe none."""
        return [
            self._plan_checks,
            self._improve_start,
            self._search_encoders,
            self._renew_encoders,
            self._improve_encoders,
            self._add_pulses,
            self._train_networks,
            self._add_pulses,
            self._improve_leaders,
            self._polish,
            self._add_pulses_again,
        ]

    def _plan_checks(self) -> list[Job]:
        """Where single steps will not find one: a code, and policy iteration over whole checks."""
        return (
            [Planning(self.context, "plan", self.start)] if CodeSearch.suits(self.problem) else []
        )

    def _improve_start(self) -> list[Job]:
        """Policy iteration from the policy that the user gave."""
        return self._improving("improved start", self._exact, self.start, _USUAL)

    def _search_encoders(self) -> list[Job]:
        """A beam search for the gates after which waiting loses least."""
        jobs: list[Job] = []
        for k, (engine, allowed) in enumerate([] if self._has_plan else self._encoding_subproblems):
            search = search_encoder(engine, allowed, self.context.generator(f"encoder {k}"))
            jobs.append(Search(self.context.on(engine), f"encoder {k}", "encoder", search))
        return jobs

    def _renew_encoders(self) -> list[Job]:
        """Decode and encode again from time to time, which needs no checks and no spare qubit."""
        jobs: dict[str, Job] = {}
        for name, engine, encoder in self._encoders():
            context = self.context.on(engine)
            search = search_reencoding(context.objective.problem, encoder.controller)
            job = Search(context, f"renewed {name}", "re-encoding", search)
            jobs.setdefault(digest(encoder.controller), job)
        return list(jobs.values())

    def _improve_encoders(self) -> list[Job]:
        """Policy iteration from each encoder, which can add the first checks."""
        return [
            job
            for name, engine, encoder in self._encoders()
            for job in self._improving(f"improved {name}", engine, encoder, _USUAL)
        ]

    def _add_pulses(self) -> list[Job]:
        """Lay echo pulses over the best few controllers: a code may win only once it has them."""
        if not pulses_can_help(self.problem, SETTINGS.least_gain * self.leader[1].loss):
            return []
        jobs: dict[str, Job] = {}
        best = [
            result
            for drafts in (False, True)
            for _, result in self._best(SETTINGS.pulsed, drafts=drafts, pulsed=False)
        ]
        for controller, _ in [self.objective.idle, *best]:
            name = f"{_PULSES} {digest(controller)}"
            jobs[name] = Search(self.context, name, "pulses", self._with_pulses(controller))
        return [job for name, job in jobs.items() if name not in self.results]

    def _with_pulses(self, controller: Controller) -> Iterator[Controller | None]:
        problem, objective, most = self.problem, self.objective.name, self.context.max_states
        if problem.noise.hidden:
            # A draft has not been scored with the slow noise yet, and may need no pulses.
            yield controller
        yield from search_pulses(problem, controller, objective, most)
        if not (objective == "overlap" or self._measures(controller) or problem.pulse_error.any()):
            # Under decay, a pulse half way leaves R_Q as it is, and wins the tie.
            yield from search_pulses(problem, controller, "overlap", most)

    def _train_networks(self) -> Sequence[Job]:
        """Fit value networks, trace them and improve the traces; repeated while that gains."""
        plan, problem = self.results.get("plan"), self.problem
        bar = min([self.objective.idle.cost, *(found.cost for *_, found in self._encoders())])
        small = problem.num_qubits <= SETTINGS.most_qubits_beside_a_plan
        cheap = small and problem.steps <= SETTINGS.horizon
        # Where planning has found what single steps did not, a network finds no more.
        return (
            []
            if plan and plan.cost < bar - SETTINGS.least_gain and not cheap
            else self.rounds.running
        )

    def _improve_leaders(self) -> list[Job]:
        """Large controllers go on gaining for long, and the runner-up often ends ahead."""
        if self._has_plan or self.problem.steps > SETTINGS.horizon:
            return []
        engine = self._subproblems[0].engine if self._only_twirled else self._exact
        drafts, exact = self.context.on(engine).drafts, engine is self._exact
        passes = [Pass(True, SETTINGS.polish_patience[0], SETTINGS.tolerance)]
        return [
            job
            for name, result in self._best(SETTINGS.leaders, drafts=drafts, pulsed=exact)
            if self._is_large(result)
            for job in self._improving(f"{name}, improved", engine, result, passes)
        ]

    def _polish(self) -> list[Job]:
        """Longer policy iteration on the true problem, at last for the very end of the run."""
        name, leader = self.leader
        if self._only_twirled or self._is_large(leader):
            passes = [Pass(True, *_BRIEFLY), Pass(False, *_BRIEFLY)]
        else:
            patience, tolerance = SETTINGS.polish_patience, SETTINGS.tolerance
            passes = [Pass(True, patience[0], tolerance), Pass(False, patience[1], tolerance)]
        return self._improving(f"{name}, polished", self._exact, leader, passes)

    def _add_pulses_again(self) -> list[Job]:
        """Policy iteration changes a controller too little for pulses to begin to pay."""
        paid = any(result for name, result in self.results.items() if name.startswith(_PULSES))
        return self._add_pulses() if paid else []

    def _improving(
        self, name: str, engine: Engine, candidate: Candidate | None, passes: Sequence[Pass]
    ) -> list[Job]:
        """The job that improves ``candidate``; none if ``engine`` cannot do that quickly."""
        if candidate is None or engine.size > SETTINGS.longest_vector:
            return []
        # The twirl has only the Clifford gates.
        if not engine.allowed[:, candidate.controller.actions].any(axis=0).all():
            return []
        states, long = candidate.controller.num_states, self.problem.steps > SETTINGS.horizon
        if states * engine.size > SETTINGS.most_components:
            return []
        if self._has_plan and (long or states > SETTINGS.most_planned_states):
            return []
        # It looks only a little way into a long run, which is not worth minutes of dense steps.
        if long and engine.is_universal and is_large(engine, useful_actions(engine), states):
            return []
        return [Improvement(self.context.on(engine), name, engine, candidate.controller, passes)]

    def _best(self, count: int, *, drafts: bool, pulsed: bool) -> list[tuple[str, Candidate]]:
        """The distinct results of the lowest cost, with their names; with pulses or without."""
        found = {
            digest(result.controller): (name, result)
            for name, result in self.results.items()
            if result and (name in self.drafts) == drafts
            if pulsed or not name.startswith(_PULSES)
        }
        return sorted(found.values(), key=lambda entry: entry[1].cost)[:count]

    def _encoders(self) -> Iterator[tuple[str, Engine, Candidate]]:
        """Each encoder that has been found, with its name and the engine that found it."""
        for k, (engine, _) in enumerate(self._encoding_subproblems):
            if encoder := self.results.get(f"encoder {k}"):
                yield f"encoder {k}", engine, encoder

    @property
    def _has_plan(self) -> bool:
        """Whether the first stage found checks that pay. If not, the others all get their turn."""
        plan = self.results.get("plan")
        return bool(
            plan and plan.cost < self.objective.idle.cost and self._measures(plan.controller)
        )

    @property
    def _only_twirled(self) -> bool:
        """Whether the true problem is too dear for more than a little policy iteration."""
        twirled = any(engine is not self._exact for engine, _ in self._subproblems)
        return twirled and self.problem.num_qubits > SETTINGS.most_dense_qubits

    def _is_large(self, candidate: Candidate) -> bool:
        return is_large(self._exact, useful_actions(self._exact), candidate.controller.num_states)

    def _measures(self, controller: Controller) -> bool:
        return bool(outcome_counts(self.problem)[controller.actions].max() > 1)

    @cached_property
    def _subproblems(self) -> list[Subproblem]:
        return subproblems(self._exact, np.random.default_rng(self.context.seed))

    @cached_property
    def _encoding_subproblems(self) -> list[Subproblem]:
        return encoding_subproblems(self._exact, self._subproblems)

    @cached_property
    def rounds(self) -> Rounds:
        if self.problem.num_qubits > len(SETTINGS.round_lengths):
            return Rounds(self.context, [])
        small = [s for s in self._subproblems if s.engine.size <= SETTINGS.longest_vector]
        return Rounds(self.context, small)
