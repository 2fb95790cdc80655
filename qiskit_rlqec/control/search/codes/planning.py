"""From some codes to a controller that encodes, checks and corrects.

Each good code gets its macro-actions, and policy iteration improves a plan over them, from "wait
for ever". The plans that fall behind are dropped, and the best goes on until it converges.

No code is built in. The prior is that a stabiliser can be copied onto a spare qubit and measured.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ....problem.problem import IDLE, Problem
from ....simulation.engine import Maps
from ... import graph
from ...compiling.checks import CheckCompiler
from ...compiling.placement import error_chances
from ...controller import NO_EDGE, Controller
from ...scoring.evaluation import RandomEnd
from ...scoring.transfer_map import TransferMap
from ..policy_iteration import PolicyIteration, reverse_postorder
from .macro_actions import MacroActions
from .periodic import most_states, needs_period, periodic
from .targets import CHECKED_WAIT

# A full code is needed if the second commonest kind of Pauli error has this share. Long waits are,
# if a step with a two-qubit gate has so many times the faults of an idle one.
_RARE_ERROR, _DEAR_GATE = 0.02, 4
# A code that loses this many times as much as the best is not worth planning for.
_POOR_CODE = 2.0
# The price of a state starts so many times higher, and falls over so many iterations. That keeps
# the plan small, and so easy to change, while its cycle takes shape.
_FIRST_PRICE, _ANNEALING = 20, 100
# These first iterations have a short horizon, which rewards checks before they form a cycle.
_EARLY = 10
# Stop when so many iterations together lower the cost by less than this.
_PATIENCE, _TOLERANCE = 40, 4e-3
# An iteration's time grows with the syndromes: at most so many, or this work divided by those.
_MOST_ITERATIONS, _MOST_WORK = 500, 30_000
# After each of these numbers of iterations, the plans that are so far behind the best are dropped.
_SCREENINGS = {25: 0.3, 40: 0.06, 55: 0.0}
# Stopping after each of the last few checks is tried if a run has at most so many checks and waits.
_STOPS, _SHORT_RUN = 10, 100
# The numbers in the vectors of all the finished controller's steps (300 MB).
_MOST_NUMBERS = 40_000_000
# A plan that will be fitted to a period may take this share of the room; its copies take the rest.
_BEFORE_COPIES = 0.7


def needs_planning(compiler: CheckCompiler) -> bool:
    """Whether a gain needs a full code, long waits or layers, which single actions do not find."""
    problem = compiler.gates.problem
    chances = error_chances(problem).sum(axis=1)
    # By the quantum Singleton bound, a code that corrects every error has at least five qubits.
    if problem.num_qubits >= 5 and np.sort(chances)[1] > _RARE_ERROR * chances.sum():
        return True
    dear = compiler.link_costs.min() > _DEAR_GATE * compiler.costs[IDLE]
    return bool(compiler.measurements and (dear or problem.parallel or problem.durations.max() > 1))


def can_plan(compiler: CheckCompiler) -> bool:
    """Whether there are fast errors on qubits, Clifford gates that join them, and one free slot."""
    problem = compiler.gates.problem
    if problem.noise.hidden or problem.has_levels or len(problem.slots) > 1:
        return False
    return bool(
        problem.slots[0].adaptive and compiler.gates.links() and error_chances(problem).any()
    )


def waiting_loss(compiler: CheckCompiler, encoder: Sequence[int]) -> float:
    """What a clean code loses in a typical wait; infinite if it has no check."""
    return _waiting_loss(MacroActions(compiler, encoder, np.random.default_rng(0)))


def _waiting_loss(macros: MacroActions) -> float:
    chance = np.median(error_chances(macros.problem).sum(axis=0))
    loss = macros.waiting_loss(CHECKED_WAIT / max(float(chance), 1e-15))
    return loss if macros.has_checks or macros.engine.size == 1 else math.inf


class _Plan:
    """Policy iteration over one code's macro-actions.

    Attributes:
        costs: After each iteration, at the final price.
    """

    def __init__(self, macros: MacroActions, rng: np.random.Generator, max_states: int) -> None:
        self.macros, self.rng, self.costs = macros, rng, list[float]()
        if needs_period(problem := macros.problem):
            # What counts here is the states that the dense engine visits, and a wait is one visit.
            period = macros.waits[0] + 4 * macros.engine.durations[-1]
            room = min(most_states(problem, period), max_states / (1 + macros.waits[0] / 4))
            macros.engine.sizes[0], max_states = 1, int(_BEFORE_COPIES * room)
        elif not problem.is_clifford:
            max_states = min(max_states, most_states(problem, 1))
        # It starts by waiting for ever, on the longest wait that leaves it room to grow.
        wait = max(int(np.count_nonzero(macros.waits <= max_states // 8)) - 1, 0)
        loop = np.where(np.arange(macros.engine.outcome_counts.max()), NO_EDGE, 0)
        start = Controller.build([wait], [loop], durations=macros.waits[wait])
        now = RandomEnd(self.transfer(start), macros.horizon / 4)
        self.iteration = PolicyIteration(now, rng, adviser=self.advice, max_states=max_states)

    def transfer(self, plan: Controller) -> TransferMap:
        return TransferMap(
            self.macros.engine, plan, self.macros.engine.start(plan.num_states).sectors
        )

    def advice(self, maps: Maps) -> np.ndarray:
        """The check that leaves the least entropy is likely to be good, and finds a first cycle."""
        entropies = self.macros.entropies(maps)
        return np.asarray(np.log(entropies) + 0.02 * self.rng.gumbel(size=entropies.shape))

    def step(self) -> None:
        iteration, done, price = self.iteration, len(self.costs), self.iteration.grain.price
        if done == _EARLY:
            iteration.now = RandomEnd(iteration.transfer, self.macros.horizon)
        iteration.price = price * _FIRST_PRICE ** max(1 - done / _ANNEALING, 0)
        iteration.grow()
        if done % 2:
            if iteration.num_states > 0.97 * iteration.max_states:
                # Make room for better states.
                iteration.price *= 4
            iteration.prune()
        iteration.price = price
        self.costs.append(iteration.cost)

    def versions(self) -> list[Controller]:
        """The plans worth scoring."""
        now = self.iteration.now
        problem, plan = self.macros.problem, now.transfer.controller
        if needs_period(problem):
            return [periodic(now, int(self.macros.engine.sizes[-1]))]
        stops = self.converged and problem.is_clifford
        return [plan, *(_stopping_early(self.macros, plan) if stops else [])]

    @property
    def converged(self) -> bool:
        costs = self.costs
        if len(costs) >= min(_MOST_ITERATIONS, _MOST_WORK / self.macros.engine.size):
            return True
        late = len(costs) >= _ANNEALING + _PATIENCE // 2
        return late and costs[-_PATIENCE - 1] - costs[-1] < _TOLERANCE


class Planner:
    """The planning for some encoders, in short pieces. Its ``state`` decides all that follows.

    Args:
        compiler: That of a problem for which ``can_plan`` holds.
        encoders: Each is one start, so one may be given several times.
        rng: Picks the checks and the walks.
        max_states: The largest controller to propose.
    """

    def __init__(
        self,
        compiler: CheckCompiler,
        encoders: Sequence[Sequence[int]],
        rng: np.random.Generator,
        *,
        max_states: int,
    ) -> None:
        self.problem: Problem = compiler.gates.problem
        self._most = min(max_states, _MOST_NUMBERS // 2 ** (self.problem.num_qubits + 1))
        codes = [MacroActions(compiler, encoder, rng) for encoder in encoders]
        sizes = np.array([code.engine.size for code in codes])
        losses, bare = np.array(list(map(_waiting_loss, codes))), waiting_loss(compiler, [])
        # A code must be good, and better than every smaller one, which leaves more qubits spare.
        self._plans = {
            k: _Plan(code, rng, self._most - int(self.problem.durations[list(encoders[k])].sum()))
            for k, code in enumerate(codes)
            if losses[k] < 0.98 * losses[sizes < sizes[k]].min(initial=bare)
            and losses[k] < _POOR_CODE * losses.min()
        }

    @property
    def done(self) -> bool:
        """Whether every plan that is left has converged."""
        return all(plan.converged for plan in self._plans.values())

    def advance(self) -> None:
        """One iteration of the plan that has had the fewest."""
        plans = self._plans
        unfinished = [plan for plan in plans.values() if not plan.converged]
        min(unfinished, key=lambda plan: len(plan.costs)).step()
        level = min(len(plan.costs) for plan in plans.values())
        if (margin := _SCREENINGS.get(level)) is not None:
            ranked = sorted(plans, key=lambda k: plans[k].costs[level - 1])
            bar = plans[ranked[0]].costs[level - 1] + margin
            kept = [ranked[0], *(k for k in ranked if plans[k].costs[level - 1] < bar)]
            self._plans = {k: plan for k, plan in plans.items() if k in kept}

    def controllers(self) -> list[Controller]:
        """The best plan, in a few versions."""
        if not self._plans:
            return []
        best = min(self._plans.values(), key=lambda plan: plan.iteration.now.loss)
        return [best.macros.controller(plan) for plan in best.versions()]

    def state(self) -> dict[str, np.ndarray]:
        """All that a new planner with the same arguments needs, but for the random generator."""
        state = {"plans": np.array(list(self._plans), dtype=np.int64)}
        for k, plan in self._plans.items():
            own = plan.iteration.state() | {"history": np.array(plan.costs)}
            state |= {f"{k}/{name}": array for name, array in own.items()}
        return state

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from ``state``."""
        self._plans = {k: self._plans[k] for k in state["plans"].tolist()}
        for k, plan in self._plans.items():
            own = {key.partition("/")[2]: a for key, a in state.items() if key.startswith(f"{k}/")}
            plan.costs = own["history"].tolist()
            plan.iteration = PolicyIteration.restored(
                plan.macros.engine, plan.rng, own, plan.advice, plan.iteration.max_states
            )


def _stopping_early(macros: MacroActions, plan: Controller) -> list[Controller]:
    """Plans that count their way along the usual path, and after one of its checks only wait.

    A plan is made for an end that comes at random. With a known end, the last checks bring more
    faults than they remove.
    """
    engine, count = macros.engine, plan.num_states
    after, choices, outcomes = engine.branch(engine.start(), plan.actions, 0 * plan.actions)
    chances = np.zeros(plan.successors.shape)
    chances[choices, outcomes] = engine.probabilities(after)
    path, steps, usual = [0], 0, chances.argmax(axis=1)
    while (steps := steps + plan.durations[path[-1]]) < macros.problem.steps:
        path.append(int(plan.successors[path[-1], usual[path[-1]]]))
        if len(path) > _SHORT_RUN:
            return []
    found = []
    for length in 1 + np.flatnonzero(plan.actions[path] >= len(macros.waits))[-_STOPS:]:
        whole = plan.select(np.array([*range(count), *path[:length], 0]))
        whole.successors[count + np.arange(length), usual[path[:length]]] = (
            count + 1 + np.arange(length)
        )
        whole.actions[-1], whole.paulis[-1], whole.successors[-1] = 0, 0, NO_EDGE
        whole.successors[-1, 0] = count + length
        found.append(graph.keep(whole, reverse_postorder(whole.successors, count))[0])
    return found
