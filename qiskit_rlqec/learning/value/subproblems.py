"""The versions of a problem that are searched one by one: an engine, and the allowed actions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ...control.search.action_masks import useful_actions
from ...control.search.settings import SETTINGS
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.engine import Engine


def subproblems(exact: Engine, rng: np.random.Generator) -> list[tuple[Engine, np.ndarray]]:
    """Engines to learn on, each with a (slots, actions) table of what it may do."""
    return [(e, allowed) for e in _engines(exact) for allowed in _schedules(e, rng)]


def _engines(exact: Engine) -> list[Engine]:
    """The exact engine, the Clifford one on the twirled noise and the Clifford gates, or both."""
    problem = exact.problem
    joins_qubits = any(a.is_clifford and len(a.qubits) > 1 for a in problem.actions)
    if not exact.is_universal or not joins_qubits:
        return [exact]
    # The twirl drops whatever is coherent or correlated, and keeps the rest but for decay's bias.
    twirl_is_close = all(action.is_clifford for action in problem.actions) and all(
        len(channel.qubits) == 1 for slot in problem.slot_noise for channel in slot
    )
    large = problem.num_qubits > SETTINGS.most_dense_qubits + (not twirl_is_close)
    return [CliffordEngine(problem)] + ([] if large else [exact])


def _schedules(engine: Engine, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """One table for each way to settle the slots that may not adapt; a sample if they are many."""
    useful = useful_actions(engine)
    fixed = [k for k, slot in enumerate(engine.problem.slots) if not slot.adaptive]
    options = [np.flatnonzero(useful[slot])[::-1].tolist() for slot in fixed]
    if math.prod(map(len, options)) <= SETTINGS.most_schedules:
        choices = list(itertools.product(*options))
    else:
        choices = [tuple(actions[end] for actions in options) for end in (0, -1)]
        choices += [tuple(map(rng.choice, options)) for _ in range(SETTINGS.most_schedules - 2)]
    for choice in dict.fromkeys(choices):
        allowed = useful.copy()
        allowed[fixed] = False
        allowed[fixed, list(choice)] = True
        yield allowed
