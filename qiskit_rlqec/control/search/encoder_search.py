"""A beam search for the gates after which it is best simply to wait.

A good code can lie a dozen gates away, behind worse ones, where walkers do not get by chance.
The search judges each sequence by the exact loss of then idling for a whole run.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from ...problem.channels import Channel
from ...problem.problem import IDLE
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.engine import row_keys
from ..controller import Controller, chain
from ..graph import first_of_each

# The beam's width for each qubit, and how many different losses it must hold at least: ties
# are mostly the same sequence on other qubits.
_WIDTH, _LEVELS = 40, 12


def search_encoder(
    engine: CliffordEngine, allowed: np.ndarray, rng: np.random.Generator
) -> Generator[None, None, Controller]:
    """Search, pausing after each gate, and return the controller that acts and then waits."""
    problem, waiting = engine.problem, _whole_run(engine)
    gates = allowed & (engine.outcome_counts == 1) & [[s.adaptive] for s in problem.slots]
    gates[:, IDLE] = True
    width = _WIDTH * problem.num_qubits
    beam, paths = engine.start(), np.zeros((1, 0), dtype=np.int64)
    best, best_path = np.inf, paths[0]
    for _ in range(min(problem.steps, 3 * problem.num_qubits)):
        parents, actions = np.nonzero(gates[beam.slots])
        after = engine.branch(beam, actions, parents).maps
        kept = waiting.axis_norms(waiting.branch(after, IDLE).maps)
        losses = -np.log(np.maximum(kept, 1e-300)).mean(axis=1)
        levels = np.round(100 * np.log(np.maximum(losses, 1e-15)))
        order = np.lexsort((rng.random(len(levels)), levels))
        order = order[first_of_each(row_keys(after.sectors[order]))[0]]
        ranks = np.arange(len(order)) - np.searchsorted(levels[order], levels[order])
        order = order[ranks <= width // _LEVELS][:width]
        beam, paths = after[order], np.column_stack([paths[parents[order]], actions[order]])
        if levels[order[0]] < best:
            best, best_path = levels[order[0]], paths[0]
        yield
    return chain(problem, best_path.tolist())


def _whole_run(engine: CliffordEngine) -> CliffordEngine:
    """The engine in which one step of any slot has the noise of all the problem's steps."""
    problem = engine.problem
    rounds = problem.steps / len(problem.slots)
    noise = tuple(
        Channel(channel.qubits, np.diag(np.abs(np.diag(channel.ptm)) ** rounds))
        for slot in problem.slot_noise
        for channel in slot
    )
    return CliffordEngine(problem.variant(slot_noise=[noise] * len(problem.slots)))
