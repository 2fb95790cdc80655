"""The versions of a problem that are searched one by one: an engine, and the allowed actions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...control.search.action_masks import useful_actions
from ...control.search.settings import SETTINGS
from ...problem.problem import IDLE, Problem
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.engine import Engine


class Subproblem(NamedTuple):
    """An engine to learn on, and a (slots, actions) table of what may be done."""

    engine: Engine
    allowed: np.ndarray


def subproblems(exact: Engine, rng: np.random.Generator) -> list[Subproblem]:
    """Each engine that is worth learning on, with each schedule of the slots that may not adapt."""
    return [Subproblem(e, allowed) for e in _engines(exact) for allowed in _schedules(e, rng)]


def encoding_subproblems(exact: Engine, others: Sequence[Subproblem]) -> list[Subproblem]:
    """The engines of ``others`` and the exact one, each idling in the slots that may not adapt.

    The twirl hides the codes that suit decay, so encoders are sought on the true noise as well.
    The search takes a whole wait as one step, which it cannot do with slow noise.
    """
    problem, found = exact.problem, []
    fixed = [not slot.adaptive for slot in problem.slots]
    for engine in dict.fromkeys([*(other.engine for other in others), exact]):
        allowed = useful_actions(engine)
        allowed[fixed] = np.arange(allowed.shape[1]) == IDLE
        if engine.size <= SETTINGS.longest_vector and not (
            engine is exact and problem.noise.hidden
        ):
            found.append(Subproblem(engine, allowed))
    return found


def _engines(exact: Engine) -> list[Engine]:
    """The exact engine, the Clifford one on the twirled noise and the Clifford gates, or both."""
    problem = exact.problem
    joins_qubits = any(a.is_clifford and len(a.qubits) > 1 for a in problem.actions)
    if not exact.is_universal or not joins_qubits:
        return [exact]
    large = problem.num_qubits > SETTINGS.most_dense_qubits + (not _twirl_is_close(problem))
    large |= exact.size > 4 ** (SETTINGS.most_dense_qubits + 1)
    return [CliffordEngine(problem)] + ([] if large else [exact])


def _twirl_is_close(problem: Problem) -> bool:
    """The twirl drops what is slow, coherent or correlated, and the bias of decay.

    On a device the only joint term is a static ZZ, which is weak beside the rest.
    """
    local = all(len(channel.qubits) == 1 for slot in problem.slot_noise for channel in slot)
    clifford = all(action.is_clifford for action in problem.actions)
    return clifford and not problem.noise.hidden and (local or problem.device is not None)


def _schedules(engine: Engine, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """One table for each way to settle the slots that may not adapt; a sample if they are many."""
    problem, useful = engine.problem, useful_actions(engine)
    fixed = [k for k, slot in enumerate(problem.slots) if not slot.adaptive]
    options = [np.flatnonzero(useful[slot])[::-1].tolist() for slot in fixed]
    if problem.num_qubits > SETTINGS.most_qubits_for_all_schedules:
        counts = engine.outcome_counts
        options = [[a for a in each if counts[a] in (1, counts[each].max())] for each in options]
    most = SETTINGS.most_schedules
    if math.prod(map(len, options)) <= most:
        choices = list(itertools.product(*options))
    else:
        choices = [tuple(actions[end] for actions in options) for end in (0, -1)]
        choices += [tuple(map(rng.choice, options)) for _ in range(most - 2)]
    for choice in dict.fromkeys(choices):
        allowed = useful.copy()
        allowed[fixed] = False
        allowed[fixed, list(choice)] = True
        yield allowed
