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

``STAGES``, at the end, lists what is done, and the functions above it give each stage's jobs in the
same order. A job runs only if its promise justifies its cost (``Job.is_worthwhile``). Every
controller is scored exactly on the true problem, and the best by the objective is the result. The
constants are in ``control.search.settings``.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing
from functools import partial

import numpy as np

from ...control.builder import Builder
from ...control.compiling.placement import error_chances
from ...control.controller import NO_EDGE, Controller
from ...control.detection.discards import search_discards
from ...control.detection.mirrored import search_mirrored
from ...control.records import given_actions
from ...control.recovery.cycle_search import search_cycles
from ...control.recovery.mirror import is_scheduled
from ...control.recovery.reencoding import search_reencoding
from ...control.search.codes.encoders import Target, search_code
from ...control.search.codes.planning import can_plan, needs_planning, waiting_loss
from ...control.search.codes.targets import encoder_of, small_registers, starts_for, targets
from ...control.search.encoder_search import search_encoder
from ...control.search.pulses import pulses_can_help, search_pulses
from ...control.search.settings import SETTINGS
from ...problem.limits import MAX_EXPANDED_STATES
from ...problem.problem import Problem
from ...simulation.dense.engine import DenseEngine
from ..objective import Candidate, Objective, digest
from ..tuning.search import search_tuned
from . import costs
from .findings import Findings, Result, Trait
from .fitting import NetworkTraining, start_next_round
from .jobs import Improvement, Job, Planning, Proposals, Search
from .stages import Stage, StagedLearner
from .subproblems import twirl_is_close, without_schedule


def _search_mirrored(found: Findings) -> Iterator[Job]:
    """Encode, wait, un-encode and measure the other qubits, which needs no feedback."""
    search = partial(search_mirrored, found.problem, found.objective.acceptance)
    job = Search(found, costs.SHORT_SEARCH, search)
    # Where nothing is discarded, it is only the best way to move the state and wait.
    job.traits |= Trait.STRUCTURED if found.objective.acceptance < 1 else Trait.NONE
    yield job


def _wants_a_code(found: Findings) -> bool:
    """Whether checks can be planned, and single actions would not find them or are too dear."""
    return can_plan(found.compiler) and (
        needs_planning(found.compiler) or not any(_train_networks(found))
    )


def _twirl_may_mislead(found: Findings) -> bool:
    """Whether no cycle has been sought yet, though the true noise may favour one."""
    return can_plan(found.compiler) and not found.problem.is_clifford and not _wants_a_code(found)


def _given_encoder(found: Findings) -> list[int]:
    """That of the start's code, if the code can be checked and is better than none."""
    for start in found.having(Trait.GIVEN):
        encoder = encoder_of(found.problem, start.candidate.controller)
        if waiting_loss(found.compiler, encoder) < waiting_loss(found.compiler, []):
            return encoder
    return []


def _search_codes(found: Findings) -> Iterator[Job]:
    """A wide beam search for a stabiliser code of each size, with the other qubits spare."""

    def search(target: Target, rng: np.random.Generator) -> Proposals:
        encoder = yield from search_code(found.compiler.gates, target, rng)
        builder = Builder(found.problem)
        builder.stop(builder.extend([], encoder))
        yield builder.controller()

    for target in targets(found.compiler):
        yield Search(found, costs.SHORT_SEARCH, partial(search, target))


def _plan_checks(found: Findings) -> Iterator[Job]:
    """Policy iteration over whole checks and waits, for the start's code or the ones found."""
    if codes := found.having(Trait.CODE):
        encoders = [_gates_of(found.problem, code.candidate.controller) for code in codes]
        yield Planning(found, codes[0], encoders)
    elif encoder := _given_encoder(found):
        qubits = {qubit for action in encoder for qubit in found.problem.actions[action].qubits}
        yield Planning(found, found.having(Trait.GIVEN)[0], [encoder] * starts_for(len(qubits)))


def _search_cycles(found: Findings) -> Iterator[Job]:
    """Un-encode, measure and encode again, which needs no more links than the encoder does."""
    rival = found.most_informative.candidate.loss
    yield Search(found, costs.LONG_SEARCH, partial(search_cycles, found.problem, rival=rival))


def _improve_start(found: Findings) -> Iterator[Job]:
    """Policy iteration from the policy that the user gave."""
    for start in found.having(Trait.GIVEN):
        yield Improvement(found, start, found.exact)


def _search_encoders(found: Findings) -> Iterator[Job]:
    """A beam search for the gates after which waiting loses least.

    The twirl hides the codes that suit decay, so the true noise is searched as well. The search
    takes a whole wait as one step, which it cannot do with slow noise.
    """
    for engine in dict.fromkeys(subproblem.engine for subproblem in found.subproblems):
        if engine is not found.exact or not found.problem.noise.hidden:
            allowed = without_schedule(engine)
            search = partial(search_encoder, engine, allowed)
            yield Search(found, costs.encoder_search(engine, allowed), search, engine=engine)
    yield from _search_small_encoders(found)


def _search_small_encoders(found: Findings) -> Iterator[Job]:
    """The same on the true noise of a few qubits: for a cycle's wait, and for the whole run."""

    def search(wait: int, reencoded: bool, rng: np.random.Generator) -> Proposals:
        for part in parts:
            engine = DenseEngine(part.problem.variant(steps=wait))
            beam = search_encoder(engine, without_schedule(engine), rng, reencoded=reencoded)
            yield part.lifted((yield from beam))

    if found.problem.is_clifford or not can_plan(found.compiler):
        return
    parts, steps = small_registers(found.compiler), found.problem.steps
    chance = np.median(error_chances(found.problem).sum(axis=0))
    wait = min(math.ceil(SETTINGS.cycle_wait / max(chance, 1e-15)), steps)
    yield Search(found, costs.SHORT_SEARCH, partial(search, wait, True))
    if any(len(part.qubits) < found.problem.num_qubits for part in parts):
        yield Search(found, costs.SHORT_SEARCH, partial(search, steps, False))


def _renew_encoders(found: Findings) -> Iterator[Job]:
    """Un-encode and encode again from time to time, which needs no checks and no spare qubit."""

    def renewals(encoder: Result, rng: np.random.Generator) -> Proposals:
        objective = found.draft_objective if Trait.DRAFT in encoder.traits else found.objective
        rival = encoder if Trait.DRAFT in encoder.traits else found.most_informative
        bar = SETTINGS.cycle_promise * rival.candidate.loss / found.problem.steps
        return search_reencoding(objective.problem, encoder.candidate.controller, bar=bar)

    for encoder in found.having(Trait.ENCODER):
        engine = found.twirl if Trait.DRAFT in encoder.traits else found.exact
        seconds = costs.renewal(engine, encoder.candidate.controller)
        yield Search(found, seconds, partial(renewals, encoder), origin=encoder, engine=engine)


def _improve_encoders(found: Findings) -> Iterator[Job]:
    """Policy iteration from each encoder, which can add the first checks."""
    for encoder in found.having(Trait.ENCODER):
        engine = found.twirl if Trait.TWIRLED in encoder.traits else found.exact
        yield Improvement(found, encoder, engine)


def _pulses_matter(found: Findings) -> bool:
    negligible = SETTINGS.least_gain * found.most_informative.candidate.loss
    return not found.problem.has_levels and pulses_can_help(found.problem, negligible)


def _add_pulses(found: Findings) -> Iterator[Job]:
    """Lay echo pulses over the best few controllers: a code may win only once it has them."""
    plain = found.having(Trait.NONE, without=Trait.PULSED | Trait.DRAFT)
    plain = [r for r in plain if not is_scheduled(r.candidate.controller)][: SETTINGS.pulsed]
    drafts = found.having(Trait.DRAFT, without=Trait.PULSED)[: SETTINGS.pulsed]
    distinct = {digest(r.candidate.controller): r for r in [found.idle, *plain, *drafts]}
    for result in (result for key, result in distinct.items() if key not in found.pulsed):
        controller = result.candidate.controller
        seconds = SETTINGS.pulse_trials * costs.run(found.exact, controller, found.problem.steps)
        yield Search(found, seconds, partial(_with_pulses, found, controller), origin=result)


def _with_pulses(found: Findings, controller: Controller, rng: np.random.Generator) -> Proposals:
    problem, objective = found.problem, found.objective.name
    if problem.noise.hidden:
        # A draft has not been scored with the slow noise yet, and may need no pulses.
        yield controller
    yield from search_pulses(problem, controller, objective, found.max_states)
    if objective == "information" and not _measures(controller) and not problem.pulse_error.any():
        # Under decay, a pulse half way leaves R_Q as it is, and wins the tie.
        yield from search_pulses(problem, controller, "overlap", found.max_states)


def _train_networks(found: Findings) -> Iterator[Job]:
    """Fit value networks, trace them and improve the traces, for as long as that gains.

    Each subproblem has one network. A lone subproblem has two, which check each other.
    """
    cheapest, networks = found.subproblems[0].engine, []
    for subproblem in found.subproblems:
        network = NetworkTraining(found, subproblem)
        if found.is_settled or found.twirl_misleads:
            network.promise = SETTINGS.long_shot / len(found.subproblems)
        elif subproblem.engine is not cheapest and twirl_is_close(found.problem):
            network.promise = SETTINGS.long_shot
        elif cheapest.is_universal:
            network.promise = SETTINGS.only_hope
        networks += [network] * network.is_worthwhile()
    yield from networks
    if len(networks) == 1:
        yield NetworkTraining(found, networks[0].subproblem)


def _improve_large(found: Findings) -> Iterator[Job]:
    """Large controllers go on gaining for long, and the runner-up often ends ahead."""
    engine = found.subproblems[0].engine
    results = found.having(Trait.NONE, without=Trait.DRAFT)
    if engine is not found.exact:
        drafts = Trait.DRAFT if found.problem.noise.hidden else Trait.NONE
        results = found.having(drafts, without=Trait.PULSED)
    for result in results[: SETTINGS.improved]:
        if costs.is_large(found.exact, result.candidate.controller.num_expanded_states):
            yield Improvement(
                found, result, engine, SETTINGS.polish_patience[0], SETTINGS.tolerance
            )


def _polish(found: Findings, *, smooth: bool) -> Iterator[Job]:
    """Policy iteration on the true problem; without ``smooth``, for the very end of the run."""
    result, limits = found.most_informative, (2, SETTINGS.least_gain)
    if not costs.is_large(found.exact, result.candidate.controller.num_expanded_states):
        limits = SETTINGS.polish_patience[not smooth], SETTINGS.tolerance
    yield Improvement(found, result, found.exact, *limits, smooth=smooth)


def _choose_discards(found: Findings) -> Iterator[Job]:
    """Mark the outcomes after which a run is discarded, on the best controllers that measure."""

    def search(controller: Controller, rng: np.random.Generator) -> Proposals:
        return search_discards(found.problem, controller, found.objective.acceptance)

    results = found.having(Trait.NONE, without=Trait.DRAFT)
    results = [result for result in results if _measures(result.candidate.controller)]
    for result in results[: SETTINGS.improved]:
        controller = result.candidate.controller
        yield Search(found, costs.SHORT_SEARCH, partial(search, controller), origin=result)


def _tune(found: Findings) -> Iterator[Job]:
    """Tune free gates by the gradient of the exact score, in turn with a search over graphs."""

    def learn(problem: Problem, start: Controller | None) -> Proposals:
        """The other stages, on a problem whose gates are fixed; from a start, only its own."""
        objective = Objective(problem, found.objective.name, found.objective.acceptance)
        inner = Findings(objective, found.max_states, found.device, found.seed)
        if start is not None:
            inner.add(Result(objective.scored(start), Trait.GIVEN))
            yield start
        stages = STAGES if start is None else [s for s in STAGES if s.jobs is _improve_start]
        with closing(StagedLearner(inner, stages)) as learner:
            while not learner.done:
                before = learner.best
                learner.advance()
                yield None if learner.best is before else learner.best.controller

    start = next((given.candidate.controller for given in found.having(Trait.GIVEN)), None)
    search = partial(search_tuned, found.problem, found.objective.name, learn, start)
    yield Search(found, costs.LONG_SEARCH, search)


def _gates_of(problem: Problem, encoder: Controller) -> list[int]:
    return given_actions(problem.with_actions(encoder.extra), encoder.actions) or []


def _measures(controller: Controller) -> bool:
    return bool((controller.successors[:, 1:] != NO_EDGE).any())


def _always(found: Findings) -> bool:
    return True


_improving = partial(Stage, activity="controller", method="policy iteration")
_PULSES = Stage(
    "add pulses",
    activity="pulses",
    method="a search for echo pulses",
    needs=_pulses_matter,
    jobs=_add_pulses,
    gives=Trait.PULSED,
)
_CYCLES = Stage(
    "search cycles",
    activity="re-encoding",
    method="a search for a code and its place, un-encoded and encoded again at the best period",
    needs=_wants_a_code,
    jobs=_search_cycles,
    gives=Trait.STRUCTURED,
)
STAGES = (
    Stage(
        "detect errors",
        activity="codes",
        method="a beam search for an encoder that is undone at the end",
        needs=lambda found: (
            (found.objective.acceptance < 1 or found.problem.device)
            and not found.problem.has_levels
        ),
        jobs=_search_mirrored,
    ),
    Stage(
        "search codes",
        activity="codes",
        method="a beam search for a stabiliser code",
        needs=lambda found: _wants_a_code(found) and not _given_encoder(found),
        jobs=_search_codes,
        gives=Trait.STRUCTURED | Trait.CODE,
    ),
    Stage(
        "plan checks",
        activity="codes",
        method="policy iteration over the code's checks",
        needs=_wants_a_code,
        jobs=_plan_checks,
        gives=Trait.STRUCTURED,
    ),
    _CYCLES,
    _improving(
        "improve the start", needs=lambda found: found.having(Trait.GIVEN), jobs=_improve_start
    ),
    Stage(
        "search encoders",
        activity="encoder",
        method="a beam search for an encoder",
        needs=_always,
        jobs=_search_encoders,
        gives=Trait.ENCODER,
    ),
    Stage(
        "renew encoders",
        activity="re-encoding",
        method="re-encoding at the best period",
        needs=lambda found: found.having(Trait.ENCODER) and not found.problem.has_levels,
        jobs=_renew_encoders,
    ),
    _improving(
        "improve encoders", needs=lambda found: found.having(Trait.ENCODER), jobs=_improve_encoders
    ),
    _PULSES,
    Stage(
        "network",
        activity="network",
        method="a value network, then policy iteration",
        needs=_always,
        jobs=_train_networks,
        again=start_next_round,
    ),
    # Last here, since a cycle that led for a while would price the networks out.
    _CYCLES._replace(name="search cycles on the twirl", needs=_twirl_may_mislead),
    _PULSES._replace(name="add pulses after the networks"),
    _improving(
        "improve large controllers", needs=lambda found: not found.is_settled, jobs=_improve_large
    ),
    _improving("polish", needs=_always, jobs=partial(_polish, smooth=True)),
    _improving("polish for the end", needs=_always, jobs=partial(_polish, smooth=False)),
    # Policy iteration changes a controller too little for pulses to begin to pay.
    _PULSES._replace(name="add pulses last", needs=lambda found: found.having(Trait.PULSED)),
    Stage(
        "choose discards",
        activity="discards",
        method="a price on discarding",
        needs=lambda found: found.objective.acceptance < 1,
        jobs=_choose_discards,
        gives=Trait.STRUCTURED,
    ),
)
# With free parameters this is the only stage. It runs the others, with the parameters fixed.
TUNING = Stage(
    "tune gates",
    activity="tuning",
    method="a search over graphs, with gates tuned by the gradient of the exact score",
    needs=lambda found: found.problem.is_tunable,
    jobs=_tune,
    gives=Trait.STRUCTURED,
)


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
        found = Findings(objective, max_states or MAX_EXPANDED_STATES, device, seed)
        super().__init__(found, [TUNING] if TUNING.needs(found) else STAGES)
        if start is not None:
            self.found.add(Result(start._replace(found_by="the given start"), Trait.GIVEN))
