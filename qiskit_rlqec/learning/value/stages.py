"""Run a table of stages piece by piece, and save and restore where it stands."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ... import monitoring
from ...control.scoring.exact import NO_LOSS
from .. import states
from ..cores import Scheduler, has_second_core
from ..learner import Learner
from ..objective import Candidate, digest
from ..progress import Progress
from ..states import State
from .findings import Findings, Result, Trait, from_text, to_text
from .fitting import NetworkTraining
from .jobs import Job

# A checkpoint of format 2 numbered its stages, and was finished at this one.
_END_OF_FORMAT_2 = 11


class Stage(NamedTuple):
    """One kind of search.

    Attributes:
        name: Names it in checkpoints, and seeds its jobs.
        activity: For ``Progress.stage``.
        method: For ``Policy.found_by``.
        needs: Whether it applies to the problem and to what has been found.
        jobs: Its jobs, each with its cost. The same findings must give the same jobs.
        gives: The traits of its results.
        again: Called when all its jobs are done, and may set some of them going again.
    """

    name: str
    activity: str
    method: str
    needs: Callable[[Findings], object]
    jobs: Callable[[Findings], Iterable[Job]]
    gives: Trait = Trait.NONE
    again: Callable[[Findings, Sequence[Any]], None] | None = None


class StagedLearner(Learner):
    """A learner whose stages each consist of independent jobs.

    When a stage ends, its jobs' results are taken in their fixed order, so the outcome does not
    depend on which ran first or where. Each result is then ranked by the objective.
    """

    def __init__(self, found: Findings, stages: Sequence[Stage]) -> None:
        self.found, self.done = found, False
        self._ahead = list(stages)  # the present stage, and those that follow
        self._scheduler: Scheduler[Job] | None = None
        self._gradient_steps, self._network_gain = 0, math.nan
        self._weights: State = {}

    @property
    def best(self) -> Candidate:  # type: ignore[override]
        return self.found.best.candidate

    @property
    def finalists(self) -> list[Candidate]:
        runner_up = self.found.most_informative.candidate
        return [self.best] + [runner_up] * (self.found.objective.name != "information")

    @property
    def resumable(self) -> bool:
        return self._current is None or self._current.resumable

    def advance(self) -> None:
        if self.found.unranked:
            self.found.rank_next()
        elif scheduler := self._scheduler or self._begin_stage():
            scheduler.advance()
            if scheduler.done:
                self.close()
                if again := self._ahead[0].again:
                    again(self.found, scheduler.jobs)
            if scheduler.done:
                self._take_results()
                del self._ahead[0]
        self.done = not self.found.unranked and not self._ahead

    def close(self) -> None:
        if self._scheduler is not None:
            self._scheduler.close()

    def wrap_up(self) -> None:
        with suppress(monitoring.Stopped):
            for job in self._jobs:
                if not job.done:
                    job.wrap_up()
        self._take_results()
        try:
            while self.found.unranked:
                self.found.rank_next()
        except monitoring.Stopped:
            # There is no time to find the recoveries, so R_Q decides.
            self.found.best = self._best_so_far()

    def progress(self, seconds: float) -> Progress:
        best, job = self._best_so_far().candidate, self._current
        activity, gain = self._ahead[0].activity if job else "controller", self._network_gain
        if isinstance(job, NetworkTraining):
            activity, gain = job.activity, job.record.own_gain
        return Progress(
            stage=activity,
            iteration=self._gradient_steps + sum(n.record.gradient_steps for n in self._networks),
            seconds=seconds,
            lifetime_gain=self.found.objective.gain(best),
            num_states=best.controller.num_states,
            estimated_gain=None if math.isnan(gain) else gain,
        )

    def weights(self) -> State:
        return states.prefixed("value", self._weights)

    def state(self) -> State:
        state = {
            "stage name": from_text(self._ahead[0].name if self._ahead else ""),
            "gradient steps": np.array(self._gradient_steps),
            "network gain": np.array(self._network_gain),
        }
        state |= states.prefixed("found", self.found.state())
        state |= states.prefixed("weights", self._weights)
        for k, job in enumerate(self._jobs):
            state |= states.prefixed(f"job/{k}", job.state())
        return state

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        if "stage name" not in state:
            self._restore_older(state)
            return
        names = [*(stage.name for stage in self._ahead), ""]
        del self._ahead[: names.index(to_text(state["stage name"]))]
        self._gradient_steps = int(state["gradient steps"])
        self._network_gain = float(state["network gain"])
        self._weights = states.group("weights", state)
        self.found.restore(states.group("found", state))
        if states.group("job", state) and (scheduler := self._begin_stage()):
            for k, job in enumerate(scheduler.jobs):
                job.restore(states.group(f"job/{k}", state))

    def _restore_older(self, state: Mapping[str, np.ndarray]) -> None:
        """Formats 1 and 2 had other stages. Keep their controllers; if unfinished, start again."""
        for name in (key for key in state if key.endswith("controller/actions")):
            prefix = name.removesuffix("/controller/actions")
            part = state if prefix == name else states.group(prefix, state)
            controller = states.read_controller(part, self.found.problem)
            candidate = self.found.objective.scored(controller, "the learner of an earlier release")
            self.found.add(Result(candidate, Trait.NONE))
        counts = "position/iteration", "earlier iterations", "rounds/iterations"
        self._gradient_steps = sum(int(np.sum(state.get(name, 0))) for name in counts)
        network = states.group(f"track{int(state.get('position/best_track', 0))}", state)
        self._weights = {name: array for name, array in network.items() if name[0].isdigit()}
        self._weights |= states.group("weights", state)
        if state.get("position/polished") or state.get("stage") == _END_OF_FORMAT_2:
            self._ahead = []

    @property
    def _jobs(self) -> Sequence[Job]:
        return () if self._scheduler is None else self._scheduler.jobs

    @property
    def _current(self) -> Job | None:
        return None if self._scheduler is None else self._scheduler.current

    @property
    def _networks(self) -> list[NetworkTraining]:
        return [job for job in self._jobs if isinstance(job, NetworkTraining)]

    def _begin_stage(self) -> Scheduler[Job] | None:
        """Begin the next stage that has a job worth doing. None has, once nothing is lost."""
        found = self.found
        while self._ahead:
            stage = self._ahead[0]
            if self.best.information < 1 - NO_LOSS and stage.needs(found):
                jobs = [job for job in stage.jobs(found) if job.is_worthwhile(stage.gives)]
                for k, job in enumerate(jobs):
                    job.rng = np.random.default_rng([found.seed, *f"{stage.name} {k}".encode()])
                if jobs:
                    # A helper process cannot send back a controller's extra actions.
                    plain = not found.problem.parallel
                    plain &= not any(j.origin and j.origin.candidate.controller.extra for j in jobs)
                    parallel = plain and found.device == "cpu" and has_second_core()
                    self._scheduler = Scheduler(jobs, parallel=parallel)
                    break
            del self._ahead[0]
        return self._scheduler

    def _take_results(self) -> None:
        if fitted := [network for network in self._networks if network.record.gradient_steps]:
            best = min(fitted, key=lambda network: network.cost)
            self._weights = best.network.log_cost.weights()
            self._network_gain = best.record.own_gain
            self._gradient_steps += sum(network.record.gradient_steps for network in fitted)
        for result in self._fresh_results():
            self.found.add(result)
        if self._ahead and Trait.PULSED in self._ahead[0].gives:
            origins = (job.origin.candidate for job in self._jobs if job.origin)
            self.found.pulsed.update(digest(origin.controller) for origin in origins)
        self._scheduler = None

    def _fresh_results(self) -> list[Result]:
        """The best controller of each job of the present stage, with the words for its descent."""
        results = []
        for job in self._jobs:
            if job.best is not None:
                stage, earlier = self._ahead[0], job.origin.candidate.found_by if job.origin else ""
                words = ", then ".join(filter(None, [earlier, stage.method]))
                candidate = job.best._replace(
                    found_by=earlier if earlier.endswith(stage.method) else words
                )
                results.append(Result(candidate, job.traits | stage.gives))
        return results

    def _best_so_far(self) -> Result:
        """The best result, unless one that has not been ranked yet has a lower cost."""
        fresh = [self.found.results[k] for k in self.found.unranked] + self._fresh_results()
        fresh = [result for result in fresh if Trait.DRAFT not in result.traits]
        return min([self.found.best, *fresh], key=lambda result: result.candidate.cost)
