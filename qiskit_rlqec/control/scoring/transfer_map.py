"""A controller as one linear map, which carries an unnormalised map in each of its states.

A run is followed in whichever of three exact ways is cheapest: step by step on all the states; from
one arrival in a state to the next (``arrivals.py``); or, on the Clifford engine, as a sparse
recurrence (``long_runs.py``).
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from ... import monitoring
from ...problem.limits import MAX_STATES
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.engine import Engine, Maps, Transitions
from ..controller import NO_EDGE, Controller, Program
from .arrivals import Arrivals
from .long_runs import LongRun

# Work is counted in components that go through a step. A step and an arrival each have an overhead.
_STEP_WORK, _ARRIVAL_WORK = 500, 20_000
# Preparing a recurrence takes this much work, and that of so many steps for each edge.
_RECURRENCE_WORK, _RECURRENCE_STEPS = 2e6, 300
# From this many numbers on, a step is slow enough to look whether to stop.
_SLOW_NUMBERS = 2**16
# Scoring and recovery each unfold the controller, and can still share one long run.
_KEPT, _MOST_KEPT, _WORTH_KEEPING = threading.local(), 3, 100


class NeedsDenseEngine(Exception):
    """The controller does something that the Clifford engine cannot follow."""


class TransferMap:
    """A controller in which every state has a single sector.

    ``run`` and ``history`` have a vector for every state, and so need states of one step: ask them
    of ``expanded``. ``at`` takes any controller.

    Attributes:
        sources, outcomes, targets: The edges.
    """

    def __init__(self, engine: Engine, controller: Controller, sectors: np.ndarray) -> None:
        self.engine, self.controller, self.sectors = engine, controller, sectors
        edges = self.sources, self.outcomes = controller.edges()
        self.targets = controller.successors[edges]
        self._arrivals = Arrivals(engine, controller, sectors)
        self._timed: TransferMap | None = None

    @cached_property
    def step(self) -> Transitions:
        """The map of each edge, over its state's whole duration."""
        durations = self.controller.durations[self.sources]
        return self._arrivals.along(self.sources, self.outcomes, durations)

    @property
    def expanded(self) -> TransferMap:
        """That of the controller's view with one step a state. Its runs still use the durations."""
        if not self.controller.is_timed:
            return self
        flat = TransferMap(self.engine, self.controller.expanded(), self._expanded_sectors)
        flat._timed = self
        return flat

    @cached_property
    def _expanded_sectors(self) -> np.ndarray:
        _, owners, _, elapsed = self.controller.expansion
        after = self.engine.transitions(self.sectors, self.controller.actions).sectors
        waiting = self.engine.later(after[owners], elapsed - 1)
        return np.where(elapsed[:, None] > 0, waiting, self.sectors[owners])

    def start(self) -> np.ndarray:
        """The vectors before the first step."""
        vectors = np.zeros((len(self.sectors), self.engine.size, 4))
        vectors[0] = self.engine.start().vectors[0]
        return vectors

    def forward(self, vectors: np.ndarray) -> np.ndarray:
        """The vectors one state later."""
        if vectors.size > _SLOW_NUMBERS:
            monitoring.raise_if_stopped()
        return self.step.apply(vectors, self.sources, self.targets, len(vectors))

    def backward(self, forms: np.ndarray) -> np.ndarray:
        """The linear forms that give, one state earlier, what ``forms`` will give."""
        return self.step.apply(forms, self.targets, self.sources, len(forms), adjoint=True)

    def leaving(self, vectors: np.ndarray) -> Maps:
        """For each edge, what it makes of its state's vector."""
        return Maps(self.step.sectors, self.step.apply(vectors, self.sources))

    def by_edge(self, values: np.ndarray) -> np.ndarray:
        """(states, outcomes) from one value for each edge; 0 for an outcome that does not exist."""
        table = np.zeros(self.controller.successors.shape)
        table[self.sources, self.outcomes] = values
        return table

    def chances(self, vectors: np.ndarray) -> np.ndarray:
        """(states, outcomes) the weight with which the states' vectors take each edge."""
        return self.by_edge(self.engine.probabilities(self.leaving(vectors)))

    def at(self, steps: int) -> tuple[np.ndarray, Maps]:
        """The states of the expanded view that hold anything after ``steps``, and their maps."""
        return next(self.snapshots([steps]))

    def snapshots(self, times: Sequence[int]) -> Iterator[tuple[np.ndarray, Maps]]:
        """``at`` for each of some rising times, from one run."""
        if self._timed is not None:
            yield from self._timed.snapshots(times)
        elif self.is_long(times[-1]):
            yield from (occupied(self.expanded, self.long_run().vectors(time)) for time in times)
        elif self._by_arrivals(times[-1]):
            start = np.array([0]), self.engine.start().vectors
            for states, held in self._arrivals.snapshots(times, *start):
                yield states, Maps(self._expanded_sectors[states], held)
        else:
            vectors = (flat := self.expanded).start()
            for gap in np.diff(times, prepend=0).tolist():
                yield occupied(flat, vectors := flat._step_by_step(gap, vectors))

    def run(self, steps: int, vectors: np.ndarray | None = None) -> np.ndarray:
        """The vectors after ``steps`` steps, from the start unless given."""
        self._require_single_steps()
        if vectors is None:
            states, maps = self.at(steps)
            held = maps.vectors
        elif self._by_arrivals(steps) and vectors.any():
            states, maps = occupied(self, vectors)
            states, held = next(self._arrivals.snapshots([steps], states, maps.vectors))
        else:
            return self._step_by_step(steps, vectors)
        vectors = np.zeros((len(self.sectors), self.engine.size, 4))
        vectors[states] = held
        return vectors

    def history(self, steps: int, vectors: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """The vectors now and after each of ``steps`` steps."""
        self._require_single_steps()
        vectors = self.start() if vectors is None else vectors
        yield vectors
        for _ in range(steps):
            vectors = self.forward(vectors)
            yield vectors

    def occupation(self, steps: int) -> np.ndarray:
        """The sum of what enters each state at times 0 to ``steps``; it gives edges' chances."""
        total, firsts = np.zeros_like(self.start()), self.controller.expansion.firsts
        if self.is_long(steps):
            return self.long_run().occupation(steps)[firsts]
        if self._by_arrivals(steps) and not self._arrivals.endless.any():
            for _, states, held in self._arrivals.run(steps, np.array([0]), self.start()[:1]):
                total[states] += held
            return total
        return np.asarray(sum(self.expanded.history(steps)))[firsts]

    def _require_single_steps(self) -> None:
        if self.controller.is_timed:
            raise ValueError("a vector for every step needs the expanded transfer map")

    def _step_by_step(self, steps: int, vectors: np.ndarray) -> np.ndarray:
        for _ in range(steps):
            vectors = self.forward(vectors)
        return vectors

    def _stepwise_work(self, steps: int) -> float:
        edges = self.controller.durations[self.sources].sum()
        return float(steps * (edges * self.engine.size + _STEP_WORK))

    def is_long(self, steps: int) -> bool:
        """Whether a run from the start is quicker as a ``LongRun`` than step by step."""
        work = _RECURRENCE_WORK + _RECURRENCE_STEPS * len(self.sources) * self.engine.size
        return isinstance(self.engine, CliffordEngine) and self._stepwise_work(steps) > work

    def _arrival_work(self, steps: int) -> float:
        return self._arrivals.count(steps) * (_ARRIVAL_WORK + self.engine.size)

    def _by_arrivals(self, steps: int) -> bool:
        """Whether visiting only the states that hold anything is quicker than taking them all."""
        return self._arrival_work(steps) < self._stepwise_work(steps)

    def work(self, steps: int) -> float:
        """About how many components go through a step in a run, short of a recurrence."""
        return min(self._arrival_work(steps), self._stepwise_work(steps))

    def long_run(self) -> LongRun:
        """The controller as a recurrence. The last few large ones are kept, with their runs."""
        engine, controller = cast(CliffordEngine, self.engine), self.controller
        if controller.num_expanded_states < _WORTH_KEEPING:
            return LongRun(engine, controller, self._expanded_sectors)
        tables = *engine.tables, *controller.to_arrays().values(), self.sectors
        key = hash(tuple(table.tobytes() for table in tables))
        runs: dict[int, LongRun] = vars(_KEPT).setdefault("runs", {})
        known = runs.pop(key) if key in runs else None
        runs[key] = known or LongRun(engine, controller, self._expanded_sectors)
        while len(runs) > _MOST_KEPT:
            del runs[next(iter(runs))]
        return runs[key]


def unfold(
    engine: Engine,
    controller: Controller,
    states: np.ndarray | None = None,
    sectors: np.ndarray | None = None,
) -> tuple[TransferMap, np.ndarray, np.ndarray]:
    """Give a state one copy for each sector in which it is reached.

    The search starts from ``states`` in ``sectors``, or from the start. Returns the transfer, the
    state behind each copy, and the copy of each starting state. The engine's problem must have the
    controller's extra actions.
    """
    if engine.problem.with_actions(controller.extra) is not engine.problem:
        raise ValueError("the engine's problem lacks the controller's extra actions")
    dense = engine.is_universal
    if not dense and controller.angles.any():
        raise NeedsDenseEngine
    if states is None or sectors is None:
        states, sectors = np.array([0]), engine.start().sectors
    numbers: dict[tuple[int, bytes], int] = {}
    pairs = zip(states.tolist(), (sector.tobytes() for sector in sectors), strict=True)
    roots = np.array([numbers.setdefault(pair, len(numbers)) for pair in pairs], dtype=np.int64)
    # What decides the next sector: the action, and the slots that the state then waits through.
    waits = (controller.durations - 1) % len(engine.problem.slots)
    taken = list(zip(controller.actions.tolist(), waits.tolist(), strict=True))
    copies, table, successors = list(numbers), [], controller.successors.tolist()
    following: dict[tuple[bytes, tuple[int, int]], bytes] = {}
    for position, (state, sector) in enumerate(copies):
        if (sector, taken[state]) not in following:
            # All that is new among the copies found so far takes one call of the engine.
            new = list({(s, taken[q]): None for q, s in copies[position:]}.keys() - following)
            before, (actions, rests) = (
                _as_sectors(s for s, _ in new),
                np.array([t for _, t in new]).T,
            )
            if not dense and (len(copies) > 8 * MAX_STATES or engine.is_lost(before).any()):
                raise NeedsDenseEngine
            if not engine.allowed[before[:, 0], actions].all():
                raise ValueError("the controller takes an action in a slot that does not allow it")
            after = engine.later(engine.transitions(before, actions).sectors, rests)
            following.update(zip(new, (row.tobytes() for row in after), strict=True))
        row = list(successors[state])
        for outcome, successor in enumerate(row):
            if successor != NO_EDGE:
                copy = successor, following[sector, taken[state]]
                row[outcome] = numbers.setdefault(copy, len(copies))
                copies += [copy] * (row[outcome] == len(copies))
        table.append(row)
    if not dense and len(copies) > 8 * MAX_STATES:
        raise NeedsDenseEngine
    origins = np.array([state for state, _ in copies])
    unfolded = replace(controller.select(origins), successors=np.array(table))
    return TransferMap(engine, unfolded, _as_sectors(s for _, s in copies)), origins, roots


def unfold_steps(engine: Engine, controller: Controller) -> tuple[TransferMap, np.ndarray]:
    """As ``unfold`` of the expanded view, but its runs from the start use the durations."""
    transfer, origins, _ = unfold(engine, controller)
    firsts, owners, *_ = transfer.controller.expansion
    places = np.arange(len(owners)) - firsts[owners]
    return transfer.expanded, controller.expansion.firsts[origins[owners]] + places


def _as_sectors(rows: Iterable[bytes]) -> np.ndarray:
    return np.array([np.frombuffer(row, dtype=np.int64) for row in rows])


def occupied(transfer: TransferMap, vectors: np.ndarray) -> tuple[np.ndarray, Maps]:
    """The states that hold anything, and their maps."""
    states = np.flatnonzero(vectors.any(axis=(1, 2)))
    return states, Maps(transfer.sectors[states], vectors[states])


def hand_over(
    engine: Engine, program: Program, states: np.ndarray, maps: Maps
) -> tuple[TransferMap, np.ndarray, np.ndarray]:
    """Move the ``maps`` of the controller's expanded ``states`` into the program's ending.

    Returns the ending's transfer map, the state behind each of its copies, and their vectors.
    """
    ending, origins, roots = unfold(engine, program.ending, program.enter(states), maps.sectors)
    vectors = np.zeros((len(origins), *maps.vectors.shape[1:]))
    np.add.at(vectors, roots, maps.vectors)
    return ending, origins, vectors


def possible_states(controller: Controller, steps: int) -> np.ndarray:
    """The expanded states to which some outcomes, however unlikely, lead in ``steps`` steps."""
    controller = controller.expanded()
    # An extra last entry takes the edges that do not exist.
    inside, seen, step = np.arange(controller.num_states + 1) == 0, b"", 0
    mark = 0
    while step < steps:
        states = np.flatnonzero(inside[:-1])
        inside, step = np.zeros_like(inside), step + 1
        inside[controller.successors.take(states, axis=0)] = True
        # Brent's method finds when the sets start to repeat, and whole periods are skipped.
        if (key := inside.tobytes()) == seen:
            step = steps - (steps - step) % (step - mark)
            seen = b""
        elif step > mark + mark // 8:
            seen, mark = key, step
    return np.flatnonzero(inside[:-1])


def ignoring_impossible(
    transfer: TransferMap, steps: int, vectors: np.ndarray | None = None
) -> Controller:
    """The controller, treating each outcome that cannot occur like its state's likeliest one.

    No score depends on such an edge, so a search leaves it pointing anywhere. But a device is not
    its model, and there the outcome is most likely a misreading.
    """
    if vectors is None:
        total = transfer.occupation(steps)
    else:
        total = sum(transfer.history(steps, vectors), np.zeros_like(vectors))
    # Rounding can leave a chance below the zero of an edge that does not exist.
    chances = transfer.chances(total).clip(0)
    impossible = (chances < 1e-15 * chances.max(axis=1, keepdims=True)) & (
        transfer.controller.successors != NO_EDGE
    )
    columns = np.where(impossible, chances.argmax(axis=1)[:, None], np.arange(chances.shape[1]))
    tables = transfer.controller.successors, transfer.controller.paulis, transfer.controller.angles
    successors, paulis, angles = (np.take_along_axis(table, columns, axis=1) for table in tables)
    return replace(transfer.controller, successors=successors, paulis=paulis, angles=angles)
