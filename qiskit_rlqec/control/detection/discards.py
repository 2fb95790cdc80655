"""Choose the outcomes in mid-run after which a controller discards the run.

With a price on discarding, an outcome is worth keeping if what the run will lose after it, for
each unit of its chance, is below that price. So the edges are ranked by that loss, and the price is
lowered until the share that is left is the acceptance. A discarded run goes on being corrected in
a second copy of the controller, and so can still be kept if a longer run needs it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...problem.limits import MAX_STATES
from ...problem.problem import Problem
from ...simulation import bloch
from ...simulation.engine import Engine, Maps
from .. import graph
from ..controller import Controller, concatenate, outcome_counts
from ..scoring.exact import edge_visits, on_exact_engine
from ..scoring.transfer_map import unfold

# The loss after an edge is that of about this many states, by when its doubt is resolved.
_LOOK_AHEAD = 24
# The maps in a state are those of this many states from the start, however long they last.
_SAMPLED = 300
# The shares of what may be discarded to spend in mid-run. The herald can use the rest.
_SPENT = (1.0, 0.5)
# Each guess of how many edges that allows takes an exact score, and aims a little short.
_GUESSES, _MARGIN = 3, 0.99


def search_discards(
    problem: Problem, controller: Controller, acceptance: float
) -> Iterator[Controller | None]:
    """Yield None at each pause, and the controller with a few choices of outcomes that discard."""
    problem = problem.with_actions(controller.extra)
    if controller.discards.any():
        unmarked = replace(controller, discards=np.zeros_like(controller.discards))
        controller = graph.minimise(unmarked, np.zeros(controller.num_states, dtype=np.int64))[0]
    controller = controller.compressed()
    measures = outcome_counts(problem)[controller.actions].max() > 1
    if not measures or acceptance >= 1 or 2 * controller.num_states > MAX_STATES:
        return
    ranked = on_exact_engine(problem, lambda engine: _worst_edges(engine, controller))
    visits = edge_visits(problem, controller).ravel()[ranked].cumsum()
    # -ln of the share that is kept grows about in proportion to the visits of the edges.
    slope, shares = 1.0, {0: 1.0}
    for spent in _SPENT:
        least = 1 - spent * (1 - acceptance)
        for _ in range(_GUESSES):
            count = int(np.searchsorted(slope * visits, -_MARGIN * np.log(least), side="right"))
            if count not in shares:
                shares[count] = _acceptance(problem, _discarding(controller, ranked[:count]))
                slope = -np.log(max(shares[count], 1e-300)) / visits[count - 1]
                yield None
        if count := max(count for count, kept in shares.items() if kept >= least):
            yield _discarding(controller, ranked[:count])


def _worst_edges(engine: Engine, controller: Controller) -> np.ndarray:
    """The flat indices of the edges that lose more than their state's best one, worst first."""
    transfer, origins, _ = unfold(engine, controller)
    vectors, total = transfer.start(), 0 * transfer.start()
    for _ in range(min(engine.problem.steps, _SAMPLED)):
        vectors, total = transfer.forward(vectors), total + vectors
    arrivals = transfer.leaving(total)
    forms = engine.norm_gradients(Maps(transfer.sectors, total))
    for _ in range(_LOOK_AHEAD):
        forms = transfer.backward(forms)
    chances, values = np.zeros((2, *controller.successors.shape))
    edges = origins[transfer.sources], transfer.outcomes
    np.add.at(chances, edges, engine.probabilities(arrivals))
    np.add.at(values, edges, np.einsum("esj,esj->e", forms[transfer.targets], arrivals.vectors) / 3)
    occurs = chances > 1e-14
    losses = np.where(occurs, 1 - values / np.where(occurs, chances, 1), np.inf)
    worse = np.flatnonzero(occurs & (losses > 1.01 * losses.min(axis=1, keepdims=True) + 1e-13))
    return worse[np.argsort(-losses.ravel()[worse], kind="stable")]


def _discarding(controller: Controller, edges: np.ndarray) -> Controller:
    """The controller, in which ``edges`` lead into a copy of itself whose states all discard."""
    count = controller.num_states
    states = np.arange(count)
    marked = replace(controller.select(states, states + count), discards=np.ones(count, dtype=bool))
    whole = concatenate([controller, marked])
    whole.successors.flat[edges] += count
    return graph.keep(whole, graph.reachable(whole))[0]


def _acceptance(problem: Problem, controller: Controller) -> float:
    """The least chance, over the inputs, of not ending in a state that discards."""

    def job(engine: Engine) -> float:
        transfer, _, _ = unfold(engine, controller)
        states, maps = transfer.at(problem.steps)
        kept = ~transfer.controller.discards[transfer.controller.expansion.owners[states]]
        return bloch.acceptance(engine.channels(maps, ())[kept].sum(axis=(0, 1)))

    return on_exact_engine(problem, job)
