"""Long runs on the Clifford engine, a whole check or wait at a time.

Most states of a large controller lie on a path with no way in. Only the others, the *junctions*,
need a vector of their own: after a Walsh transform, the path from one to the next is a sparse map
with a delay. The run is then the linear recurrence x_i(t) = Σ_j w_ij x_j(t - d_ij). Nothing is
approximated.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import sparse

from ...problem.paulis import unpack
from ...problem.problem import Problem
from ...simulation.clifford.engine import CliffordEngine, shrinkage
from ...simulation.clifford.kernels import TABLEAU, walsh
from ...simulation.clifford.walsh import SparseMap, WalshSteps
from ..controller import NO_EDGE, Controller
from .recurrence import History, Recurrence, merged_terms

# Scoring and decoding ask for several times near the end. The run is kept this far before it.
_MARGIN = 160


class LongRun:
    """A controller in which each state has one sector, as a recurrence over its junctions.

    Args:
        sectors: Those of its expanded view, on whose states the results are given.

    Attributes:
        whole: The recurrence over every component of every junction.
    """

    def __init__(self, engine: CliffordEngine, controller: Controller, sectors: np.ndarray) -> None:
        self.controller, self.sectors, self._problem = controller, sectors, engine.problem
        self._firsts = controller.expansion.firsts
        self._unused = _unused_qubits(engine.problem, controller)
        self._steps = WalshSteps(engine, self._unused)
        self._length = 4 * engine.size >> len(self._unused)
        self._junctions = np.flatnonzero(_is_junction(controller))
        self._numbers = np.full(controller.num_states, NO_EDGE)
        self._numbers[self._junctions] = np.arange(len(self._junctions))
        self.whole = self._recurrence()
        self._lasting_run: History | None = None
        self._whole_run: History | None = None

    def _paths(self) -> Iterator[tuple[int, int, int, SparseMap]]:
        """For each edge: the junction before it, its target, the steps so far and their map."""
        actions, successors = self.controller.actions.tolist(), self.controller.successors.tolist()
        paulis, identity = self.controller.paulis.tolist(), SparseMap.identity(self._length)
        durations, sectors = self.controller.durations.tolist(), self.sectors[self._firsts]
        for junction, root in enumerate(self._junctions.tolist()):
            stack = [(root, 0, identity)]
            while stack:
                state, delay, before = stack.pop()
                delay += durations[state]
                for outcome, target in enumerate(successors[state]):
                    if target != NO_EDGE:
                        edge = actions[state], outcome, paulis[state][outcome], durations[state]
                        after = before.then(self._steps.step(sectors[state], *edge)[1])
                        yield junction, target, delay, after
                        if self._numbers[target] == NO_EDGE:
                            stack.append((target, delay, after))

    def _recurrence(self) -> Recurrence:
        found, length = [], self._length
        for source, state, delay, path in self._paths():
            if (target := int(self._numbers[state])) != NO_EDGE:
                rows, columns, weights = merged_terms(path.columns, path.weights)
                terms = rows + target * length, columns + source * length, weights
                found.append(((source, target, delay), *terms, np.full(len(rows), delay, np.int32)))
        found.sort(key=lambda entry: entry[0][1])
        paths, *tables = zip(*found, strict=True)
        order = np.argsort(np.concatenate(tables[0]), kind="stable")
        in_order = (np.concatenate(table)[order] for table in tables)
        variables = np.arange(len(self._junctions) * length)
        return Recurrence(length, variables, np.array(paths), *in_order)

    @cached_property
    def _lasting(self) -> tuple[Recurrence, int]:
        """The variables that matter for ever, and for how many steps the others do.

        The state of an ancilla, for one, is forgotten at its next reset.
        """
        whole = self.whole
        kept = np.ones(len(whole.variables), dtype=bool)
        entries = np.ones(len(whole.rows), dtype=bool), (whole.columns, whole.rows)
        uses, passing = sparse.csr_array(entries, shape=2 * kept.shape), []
        while not np.array_equal(needed := uses @ kept, kept):
            passing.append(kept & ~needed)
            kept = needed
        ages, delays = np.zeros(len(kept), dtype=np.int32), whole.delays
        for level in reversed(passing):
            terms = np.flatnonzero(level[whole.rows])
            np.maximum.at(ages, whole.rows[terms], ages[whole.columns[terms]] + delays[terms])
        return whole.restricted(kept), int(ages.max() + whole.paths[:, 2].max())

    @property
    def lasting(self) -> Recurrence:
        """The recurrence among the variables that feed a loop."""
        return self._lasting[0]

    def vectors(self, steps: int) -> np.ndarray:
        """(expanded states, size, 4) the engine's vectors after ``steps`` steps."""
        lasting, memory = self._lasting
        if self._whole_run is None or not 0 <= steps - self._whole_run.time <= _MARGIN + memory:
            early, self._whole_run = steps - _MARGIN - memory, None
            if early <= 0:
                self._whole_run = History.start(self.whole)
            else:
                if self._lasting_run is None or self._lasting_run.time > early:
                    self._lasting_run = History.start(lasting)
                self._whole_run = self._lasting_run.advance(early).widened(self.whole)
            self._whole_run.advance(steps - _MARGIN)
        vectors = self._on_all_states(self._whole_run.widened(self.whole).advance(steps))
        return self._with_unused(vectors, steps)

    def occupation(self, steps: int) -> np.ndarray:
        """(expanded states, size, 4) the sum over the times 0 to ``steps``, for ρ_0 alone.

        Only what decides the chances of outcomes is filled in.
        """
        first = self.lasting.restricted(self.lasting.variables % 4 == 0)
        run = History.start(first, again_and_again=True).advance(steps)
        return self._with_unused(self._on_all_states(run.widened(self.whole)), 0)

    def _on_all_states(self, run: History) -> np.ndarray:
        vectors = np.zeros((len(self.sectors), self._length))
        now, identity = run.now.reshape(-1, self._length), SparseMap.identity(self._length)
        roots = ((k, state, 0, identity) for k, state in enumerate(self._junctions.tolist()))
        others = (path for path in self._paths() if self._numbers[path[1]] == NO_EDGE)
        for junction, state, delay, path in chain(roots, others):
            first, steps = self._firsts[state], self.controller.durations[state]
            vectors[first] = path(run.values.take(now[junction] - delay))
            # The rest of a state's steps hold what entered it that much earlier.
            elapsed, action = np.arange(1, steps), self.controller.actions[state]
            for outcome in range(self._steps.engine.outcome_counts[action] * (steps > 1)):
                after, step = self._steps.step(self.sectors[first], action, outcome)
                columns, weights = path.then(step)
                past = run.values.take(now[junction][columns] - delay - elapsed[:, None, None])
                waited = (weights * past).sum(axis=1) * self._steps.idling(after, elapsed - 1)
                vectors[first + outcome * (steps - 1) + elapsed] = waited
        shaped = vectors.reshape(len(vectors), -1, 4)
        walsh(shaped)
        shaped /= shaped.shape[1]
        return shaped

    def _with_unused(self, vectors: np.ndarray, steps: int) -> np.ndarray:
        """Put back the qubits that have only waited, each flipped with its own chance."""
        if not self._unused:
            return vectors
        slots, size = self._problem.slot_noise, self._steps.engine.size
        strings = 3 << 2 * np.array(self._unused)
        biases = np.ones(len(strings))
        for slot, channels in enumerate(slots):
            for channel in channels:
                biases *= shrinkage(channel, strings) ** len(range(slot, steps, len(slots)))
        whole = np.empty((len(vectors), size, 4))
        distinct, kinds = np.unique(self.sectors, axis=0, return_inverse=True)
        for kind, sector in enumerate(distinct):
            bits = (sector[TABLEAU:] == strings[:, None]).argmax(axis=1)
            chances = (0.5 + biases * (0.5 - (np.arange(size)[:, None] >> bits & 1))).prod(axis=1)
            rows = kinds.ravel() == kind
            whole[rows] = vectors[rows].take(self._steps.numbering(sector), 1) * chances[:, None]
        return whole


def _unused_qubits(problem: Problem, controller: Controller) -> list[int]:
    """Those that no action or correction touches, and whose noise is their own."""
    used = {problem.data_qubit}
    used.update(q for a in np.unique(controller.actions) for q in problem.actions[a].qubits)
    used.update(q for _, q in unpack(np.bitwise_or.reduce(controller.paulis, axis=None)))
    used.update(q for slot in problem.slot_noise for c in slot if c.qubits[1:] for q in c.qubits)
    return [qubit for qubit in range(problem.num_qubits) if qubit not in used]


def _is_junction(controller: Controller) -> np.ndarray:
    """Where paths meet, and where one has measured enough to make its map less sparse."""
    edges = controller.edges()
    sources, targets = edges[0], controller.successors[edges]
    junctions = np.bincount(targets, minlength=controller.num_states) != 1
    junctions[0] = True
    outcomes = np.bincount(sources)
    # A check may end in two measurements, and the state after both is the simplest one to keep.
    second = np.zeros_like(junctions)
    second[targets[outcomes[sources] > 1]] = True
    enough = (outcomes > 2) | second & ~junctions
    junctions[targets[(outcomes[sources] > 1) & (enough[sources] | (outcomes[targets] != 2))]] = 1
    return junctions
