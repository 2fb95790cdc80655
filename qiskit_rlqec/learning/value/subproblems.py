"""The versions of a problem that are searched one by one: an engine, and the allowed actions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...control.search.action_masks import useful_actions
from ...control.search.settings import SETTINGS
from ...problem.problem import IDLE, Problem
from ...simulation.engine import Engine


class Subproblem(NamedTuple):
    """An engine to learn on, and a (slots, actions) table of what may be done."""

    engine: Engine
    allowed: np.ndarray


def subproblems(twirl: Engine, exact: Engine, rng: np.random.Generator) -> list[Subproblem]:
    """Each engine with each schedule of the slots that may not adapt.

    The twirl has only the Clifford gates, so it is of use only if one of those joins qubits.
    """
    joins_qubits = any(a.is_clifford and len(a.qubits) > 1 for a in exact.problem.actions)
    engines = dict.fromkeys([twirl, exact] if joins_qubits else [exact])
    return [Subproblem(e, allowed) for e in engines for allowed in _schedules(e, rng)]


def without_schedule(engine: Engine) -> np.ndarray:
    """The useful actions, with idling in each slot that may not adapt."""
    allowed = useful_actions(engine)
    fixed = [not slot.adaptive for slot in engine.problem.slots]
    allowed[fixed] = np.arange(allowed.shape[1]) == IDLE
    return allowed


def twirl_is_close(problem: Problem) -> bool:
    """The twirl drops what is slow, coherent or correlated, and the bias of decay.

    On a device the only joint term is a static ZZ, which is weak beside the rest.
    """
    local = all(len(channel.qubits) == 1 for slot in problem.slot_noise for channel in slot)
    clifford = all(action.is_clifford for action in problem.actions)
    return clifford and not problem.noise.hidden and (local or problem.device is not None)


def _schedules(engine: Engine, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """One table for each way to settle the slots that may not adapt.

    If there are too many, each such slot measures nothing or all that it can; and if those are
    still too many, they are sampled.
    """
    problem, useful, most = engine.problem, useful_actions(engine), SETTINGS.most_schedules
    fixed = [k for k, slot in enumerate(problem.slots) if not slot.adaptive]
    options = [np.flatnonzero(useful[slot])[::-1].tolist() for slot in fixed]
    if math.prod(map(len, options)) > most:
        counts = engine.outcome_counts
        options = [[a for a in each if counts[a] in (1, counts[each].max())] for each in options]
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
