"""Fit a plan to a fixed period, so that the dense engine can score it in a long run.

Branches of different lengths soon put a controller in all its states at once, and the dense engine
then follows every state at every step. If each state begins at one phase of a period, it is
followed once a period.
"""

from __future__ import annotations

import heapq
from dataclasses import replace

import numpy as np

from ....problem.problem import Problem
from ...controller import NO_EDGE, Controller
from ...scoring.evaluation import Evaluation

# The components that may go through a step when a plan is scored on the dense engine: some seconds.
_MOST_WORK = 2.5e8
# A plan needs no period if it may have so many states without one.
_ENOUGH_STATES = 400
# A period holds a wait and at most so many checks. A check gets so many copies, on average.
_MOST_CHECKS, _COPIES = 8, 4


def most_states(problem: Problem, period: float) -> int:
    """The states that the dense engine can follow through the run, each once a period."""
    return int(_MOST_WORK * period / (problem.steps * 4**problem.num_qubits))


def needs_period(problem: Problem) -> bool:
    """Whether a plan must be scored on the dense engine, in too long a run for single steps."""
    return not problem.is_clifford and most_states(problem, 1) < _ENOUGH_STATES


def periodic(now: Evaluation, size: int) -> Controller:
    """The plan with every wait stretched or cut to end with a period. Action 0 must be a wait.

    A check gets a copy for each phase in which it is reached, likeliest first. Once there is no
    room for more, each of about ``size`` states, an edge waits for the phase of a copy that exists.
    """
    transfer, plan = now.transfer, now.transfer.controller
    chances = transfer.by_edge(now.engine.probabilities(now.arrivals))
    waits = now.engine.outcome_counts[plan.actions] == 1
    flows = chances.sum(axis=1) * plan.durations
    longest = now.durations[0] + _MOST_CHECKS * now.durations[1:].max(initial=0)
    period = round(min(flows.sum() / max(chances[waits].sum(), 1e-300), longest))
    most_copies = min(_COPIES * plan.num_states, most_states(now.engine.problem, period) // size)
    chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)

    # Each row is the state that it copies, or NO_EDGE for a padding wait.
    rows: list[int] = []
    durations: list[int] = []
    edges: dict[tuple[int, int], int] = {}
    copies: list[dict[int, int]] = [{} for _ in plan.actions]
    queue, checks = [(-1.0, NO_EDGE, 0, 0, 0)], 0
    while queue:
        weight, source, outcome, state, phase = heapq.heappop(queue)
        known = copies[state]
        if phase not in known and (waits[state] or not known or checks < most_copies):
            steps = period - phase if waits[state] else int(plan.durations[state])
            known[phase], checks = len(rows), checks + (not waits[state])
            for k, successor in enumerate(plan.successors[state].tolist()):
                if successor != NO_EDGE:
                    edge = len(rows), k, successor, (phase + steps) % period
                    heapq.heappush(queue, (weight * chances[state, k], *edge))
            rows, durations = [*rows, state], [*durations, steps]
        delay, copy = min(((other - phase) % period, copy) for other, copy in known.items())
        if delay:
            edges[len(rows), 0], copy = copy, len(rows)
            rows, durations = [*rows, NO_EDGE], [*durations, delay]
        edges[source, outcome] = copy
    del edges[NO_EDGE, 0]
    whole, padding = plan.select(np.array(rows)), np.equal(rows, NO_EDGE)
    whole.actions[padding], whole.paulis[padding], whole.successors[:] = 0, 0, NO_EDGE
    whole.successors[tuple(np.transpose(list(edges)))] = list(edges.values())
    return replace(whole, durations=np.array(durations))
