"""Run a list of stages piece by piece, keep their results, and save and restore it all."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np

from ... import monitoring
from ...control.scoring.exact import NO_LOSS
from .. import states
from ..cores import Scheduler, has_second_core
from ..learner import Learner
from ..objective import Candidate
from ..progress import Progress
from ..states import State
from .jobs import Context, Job, candidate_state, read_candidate
from .rounds import NetworkRound, Rounds


class StagedLearner(Learner):
    """A learner whose stages each consist of independent jobs.

    When a stage ends, its jobs' results are taken in their fixed order, so the outcome does not
    depend on which ran first or where. Each result is then ranked by the objective.

    Attributes:
        results: What each finished job found, by its name.
        drafts: The names of the results that were scored without the slow noise.
        best: The best of those that have been ranked.
    """

    def __init__(self, context: Context, start: Candidate | None) -> None:
        self.context, self.objective, self.start = context, context.objective, start
        self.problem, self.best = self.objective.problem, self.objective.idle
        self.results: dict[str, Candidate | None] = {}
        self.drafts: set[str] = set()
        self.done = False
        self._unranked: list[str] = []
        self._stage, self._earlier_iterations = 0, 0
        self._scheduler: Scheduler[Job] | None = None
        self._weights: State = {}
        self._network_gain = math.nan
        if start is not None:
            self._record("start", start)

    @abstractmethod
    def _stages(self) -> Sequence[Callable[[], Sequence[Job]]]:
        """What gives each stage's jobs. The same results must always give the same jobs."""

    @property
    @abstractmethod
    def rounds(self) -> Rounds:
        """The networks. The stage that runs them is repeated for as long as any are left."""

    @property
    def leader(self) -> tuple[str, Candidate]:
        """The result of the lowest cost, with its name: the best by R_Q, but for the price."""
        found = [(name, c) for name, c in self.results.items() if c and name not in self.drafts]
        return min([*found, ("idle", self.objective.idle)], key=lambda entry: entry[1].cost)

    @property
    def finalists(self) -> list[Candidate]:
        return [self.best, self.leader[1]] if self.objective.name == "overlap" else [self.best]

    @property
    def resumable(self) -> bool:
        job = None if self._scheduler is None else self._scheduler.current
        return job is None or job.resumable

    def advance(self) -> None:
        if self._unranked:
            self._rank_next()
        elif scheduler := self._scheduler or self._begin_stage():
            scheduler.advance()
            if scheduler.done:
                self._end_stage(scheduler.jobs)
        self.done = not self._unranked and self._stage == len(self._stages())

    def close(self) -> None:
        if self._scheduler is not None:
            self._scheduler.close()

    def wrap_up(self) -> None:
        with suppress(monitoring.Stopped):
            for job in self._jobs:
                if not job.done:
                    job.wrap_up()
        self._take_results(self._jobs)
        self._scheduler = None
        try:
            while self._unranked:
                self._rank_next()
        except monitoring.Stopped:
            # There is no time to decode, so R_Q decides.
            self.best = self._best_so_far()

    def progress(self, seconds: float) -> Progress:
        best = self._best_so_far()
        job = None if self._scheduler is None else self._scheduler.current
        gain = job.at.own_gain if isinstance(job, NetworkRound) else self._network_gain
        return Progress(
            stage="controller" if job is None else job.activity,
            iteration=self._earlier_iterations + self.rounds.iterations,
            seconds=seconds,
            lifetime_gain=self.objective.gain(best),
            num_states=best.controller.num_states,
            estimated_gain=None if math.isnan(gain) else gain,
        )

    def weights(self) -> State:
        return states.prefixed("value", self._weights)

    def state(self) -> State:
        state = {
            "stage": np.array(self._stage),
            "begun": np.array(self._scheduler is not None),
            "earlier iterations": np.array(self._earlier_iterations),
            "network gain": np.array(self._network_gain),
        }
        state |= states.prefixed("best", candidate_state(self.best))
        state |= states.prefixed("weights", self._weights)
        state |= states.prefixed("rounds", self.rounds.state())
        for name, result in self.results.items():
            state[f"flags/{name}"] = np.array([name in self._unranked, name in self.drafts])
            state |= states.prefixed(f"result/{name}", candidate_state(result) if result else {})
        for job in self._jobs:
            state |= states.prefixed(f"job/{job.name}", job.state())
        return state

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        if "stage" not in state:
            self._restore_format_1(state)
            return
        self._stage = range(len(self._stages()) + 1)[int(state["stage"])]
        self._earlier_iterations = int(state["earlier iterations"])
        self._network_gain = float(state["network gain"])
        self.best = read_candidate(states.group("best", state), self.problem)
        self._weights = states.group("weights", state)
        self.rounds.restore(states.group("rounds", state))
        self.results, self._unranked, self.drafts = {}, [], set()
        for name, (unranked, draft) in states.group("flags", state).items():
            result = states.group(f"result/{name}", state)
            self.results[name] = read_candidate(result, self.problem) if result else None
            self._unranked += [name] * bool(unranked and result)
            self.drafts.update([name] * bool(draft))
        if state["begun"] and (scheduler := self._begin_stage()):
            for job in scheduler.jobs:
                job.restore(states.group(f"job/{job.name}", state))

    def _restore_format_1(self, state: Mapping[str, np.ndarray]) -> None:
        """That learner had other stages. Keep its best controller; if unfinished, start again."""
        controller = states.read_controller(state, self.problem)
        self._record("earlier run", self.objective.scored(controller))
        self._earlier_iterations = int(state.get("position/iteration", 0))
        network = states.group(f"track{int(state.get('position/best_track', 0))}", state)
        self._weights = {name: array for name, array in network.items() if name[0].isdigit()}
        if state.get("position/polished"):
            self._stage = len(self._stages())

    @property
    def _jobs(self) -> Sequence[Job]:
        return () if self._scheduler is None else self._scheduler.jobs

    def _begin_stage(self) -> Scheduler[Job] | None:
        """Begin the next stage that has any jobs. None has, once nothing is lost."""
        stages, lossless = self._stages(), self.best.information >= 1 - NO_LOSS
        while self._stage < len(stages):
            if not lossless and (jobs := stages[self._stage]()):
                parallel = self.context.device == "cpu" and has_second_core()
                self._scheduler = Scheduler(jobs, parallel=parallel)
                break
            self._stage += 1
        return self._scheduler

    def _end_stage(self, jobs: Sequence[Job]) -> None:
        self.close()
        known = self.leader[1].cost
        self._take_results(jobs)
        self._scheduler = None
        if isinstance(jobs[0], NetworkRound):
            self.rounds.plan_next(known)
        else:
            self._stage += 1

    def _take_results(self, jobs: Sequence[Job]) -> None:
        fitted = [job for job in jobs if isinstance(job, NetworkRound) and job.at.iterations]
        if fitted:
            best = min(fitted, key=lambda job: job.cost)
            if not self._weights or best.cost < self.leader[1].cost:
                self._weights = best.network.log_cost.weights()
                self._network_gain = best.at.own_gain
        for job in jobs:
            self.drafts.update([job.name] * job.context.drafts)
            self._record(job.name, job.best)

    def _record(self, name: str, result: Candidate | None) -> None:
        """A network's later round replaces the result of an earlier one only if it is better."""
        before = self.results.setdefault(name, None)
        if result is not None and (before is None or result.cost < before.cost):
            self.results[name] = result
            if name not in self._unranked and name not in self.drafts:
                self._unranked.append(name)

    def _rank_next(self) -> None:
        """The best by R_Q goes first, since it may spare the others their decoding."""
        waiting = [(self.results[name] or self.best, name) for name in self._unranked]
        result, name = min(waiting, key=lambda entry: (entry[0].cost, entry[1]))
        if self.objective.prefers(result, self.best):
            self.best = result
        self._unranked.remove(name)

    def _best_so_far(self) -> Candidate:
        """``best``, unless something that has not been ranked yet has a lower cost."""
        fresh = [self.results[name] for name in self._unranked]
        fresh += [job.best for job in self._jobs if not job.context.drafts]
        return min([self.best, *filter(None, fresh)], key=lambda candidate: candidate.cost)
