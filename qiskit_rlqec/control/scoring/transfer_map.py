"""A controller as one linear map, which carries an unnormalised map in each of its states."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np

from ... import monitoring
from ...problem.limits import MAX_STATES
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.engine import Engine, Maps
from ..controller import NO_EDGE, Controller, Program
from .long_runs import LongRun

# Below either of these, preparing a long run takes more time than it saves.
_LONG_STEPS, _LONG_WORK = 400, 2e6
# What any step costs, in components.
_STEP_OVERHEAD = 500
# From this many numbers on, a step is slow enough to be worth skipping the empty states.
_SPARSE_NUMBERS = 2**19
# Scoring and decoding each unfold the controller, and can still share one long run.
_KEPT, _MOST_KEPT, _WORTH_KEEPING = threading.local(), 3, 100


class NeedsDenseEngine(Exception):
    """The controller does something that the Clifford engine cannot follow."""


class TransferMap:
    """One step of a controller in which every state has a single sector.

    Attributes:
        sources, outcomes, targets: The edges.
    """

    def __init__(self, engine: Engine, controller: Controller, sectors: np.ndarray) -> None:
        self.engine, self.controller, self.sectors = engine, controller, sectors
        edges = self.sources, self.outcomes = controller.edges()
        self.targets = controller.successors[edges]
        self.step = engine.transitions(
            sectors[self.sources],
            controller.actions[self.sources],
            self.outcomes,
            controller.paulis[edges],
            controller.angles[edges],
        )

    def start(self) -> np.ndarray:
        """The vectors before the first step."""
        vectors = np.zeros((len(self.sectors), self.engine.size, 4))
        vectors[0] = self.engine.start().vectors[0]
        return vectors

    def forward(self, vectors: np.ndarray) -> np.ndarray:
        """The vectors one step later."""
        if vectors.size > _SPARSE_NUMBERS // 8:
            monitoring.raise_if_stopped()
        return self.step.apply(vectors, self.sources, self.targets, len(vectors))

    def backward(self, forms: np.ndarray) -> np.ndarray:
        """The linear forms that give, one step earlier, what ``forms`` will give."""
        return self.step.apply(forms, self.targets, self.sources, len(forms), adjoint=True)

    def run(self, steps: int, vectors: np.ndarray | None = None) -> np.ndarray:
        """The vectors after ``steps`` steps, from the start unless given."""
        if vectors is None and self.is_long(steps):
            return self.long_run().vectors(steps)
        vectors = self.start() if vectors is None else vectors
        if vectors.size > _SPARSE_NUMBERS and self.engine.is_universal:
            return self._run_occupied(steps, vectors)
        for _ in range(steps):
            vectors = self.forward(vectors)
        return vectors

    def _run_occupied(self, steps: int, vectors: np.ndarray) -> np.ndarray:
        """``run`` on the states that hold anything: of those in a fixed cycle, only one does."""
        (states, maps), controller = occupied(self, vectors), self.controller
        held = maps.vectors
        for _ in range(steps):
            monitoring.raise_if_stopped()
            rows, outcomes = np.nonzero(controller.successors[states] != NO_EDGE)
            edges = sources, _ = states[rows], outcomes
            fixes = controller.paulis[edges], controller.angles[edges]
            step = self.engine.transitions(
                self.sectors[sources], controller.actions[sources], outcomes, *fixes
            )
            states, targets = np.unique(controller.successors[edges], return_inverse=True)
            held = step.apply(held, rows, targets, len(states))
        vectors = np.zeros(vectors.shape)
        vectors[states] = held
        return vectors

    def occupation(self, steps: int) -> np.ndarray:
        """The sum of the vectors at times 0 to ``steps``, which gives the chance of each edge."""
        if self.is_long(steps):
            return self.long_run().occupation(steps)
        return sum(self.history(steps), np.zeros_like(self.start()))

    def is_long(self, steps: int) -> bool:
        """Whether a run from the start is quicker as a ``LongRun`` than step by step."""
        work = steps * (len(self.sources) * self.engine.size + _STEP_OVERHEAD)
        return not self.engine.is_universal and steps > _LONG_STEPS and work > _LONG_WORK

    def long_run(self) -> LongRun:
        """The controller as a recurrence. The last few large ones are kept, with their runs."""
        engine, controller = cast(CliffordEngine, self.engine), self.controller
        if controller.num_states < _WORTH_KEEPING:
            return LongRun(engine, controller, self.sectors)
        tables = *engine.tables, controller.actions, controller.successors, controller.paulis
        key = hash(tuple(table.tobytes() for table in (*tables, self.sectors)))
        runs: dict[int, LongRun] = vars(_KEPT).setdefault("runs", {})
        runs[key] = runs.pop(key) if key in runs else LongRun(engine, controller, self.sectors)
        while len(runs) > _MOST_KEPT:
            del runs[next(iter(runs))]
        return runs[key]

    def history(self, steps: int, vectors: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """The vectors now and after each of ``steps`` steps."""
        vectors = self.start() if vectors is None else vectors
        yield vectors
        for _ in range(steps):
            vectors = self.forward(vectors)
            yield vectors


def unfold(
    engine: Engine,
    controller: Controller,
    states: np.ndarray | None = None,
    sectors: np.ndarray | None = None,
) -> tuple[TransferMap, np.ndarray, np.ndarray]:
    """Give a state one copy for each sector in which it is reached.

    The search starts from ``states`` in ``sectors``, or from the start. Returns the transfer, the
    state behind each copy, and the copy of each starting state.
    """
    dense = engine.is_universal
    if not dense and controller.angles.any():
        raise NeedsDenseEngine
    if states is None or sectors is None:
        states, sectors = np.array([0]), engine.start().sectors
    numbers: dict[tuple[int, bytes], int] = {}
    pairs = zip(states.tolist(), (sector.tobytes() for sector in sectors), strict=True)
    roots = np.array([numbers.setdefault(pair, len(numbers)) for pair in pairs], dtype=np.int64)
    actions, successors = controller.actions.tolist(), controller.successors.tolist()
    copies, table = list(numbers), []
    following: dict[tuple[bytes, int], bytes] = {}
    for position, (state, sector) in enumerate(copies):
        if (sector, actions[state]) not in following:
            # All that is new among the copies found so far takes one call of the engine.
            new = list({(s, actions[q]): None for q, s in copies[position:]}.keys() - following)
            before, taken = _as_sectors(s for s, _ in new), [action for _, action in new]
            if not dense and (len(copies) > 8 * MAX_STATES or engine.is_lost(before).any()):
                raise NeedsDenseEngine
            if not engine.allowed[before[:, 0], taken].all():
                raise ValueError("the controller takes an action in a slot that does not allow it")
            after = engine.transitions(before, taken).sectors
            following.update(zip(new, (row.tobytes() for row in after), strict=True))
        row = list(successors[state])
        for outcome, successor in enumerate(row):
            if successor != NO_EDGE:
                copy = successor, following[sector, actions[state]]
                row[outcome] = numbers.setdefault(copy, len(copies))
                copies += [copy] * (row[outcome] == len(copies))
        table.append(row)
    if not dense and len(copies) > 8 * MAX_STATES:
        raise NeedsDenseEngine
    origins = np.array([state for state, _ in copies])
    unfolded = Controller(
        controller.actions[origins],
        np.array(table),
        controller.paulis[origins],
        controller.angles[origins],
    )
    return TransferMap(engine, unfolded, _as_sectors(s for _, s in copies)), origins, roots


def _as_sectors(rows: Iterable[bytes]) -> np.ndarray:
    return np.array([np.frombuffer(row, dtype=np.int64) for row in rows])


def occupied(transfer: TransferMap, vectors: np.ndarray) -> tuple[np.ndarray, Maps]:
    """The states that hold anything, and their maps."""
    states = np.flatnonzero(vectors.any(axis=(1, 2)))
    return states, Maps(transfer.sectors[states], vectors[states])


def hand_over(
    program: Program, transfer: TransferMap, origins: np.ndarray, vectors: np.ndarray
) -> tuple[TransferMap, np.ndarray, np.ndarray]:
    """Move the controller's ``vectors`` into the program's ending.

    Returns the ending's transfer map, the state behind each of its copies, and their vectors.
    """
    states, maps = occupied(transfer, vectors)
    entries = program.enter(origins[states])
    ending, origins, roots = unfold(transfer.engine, program.ending, entries, maps.sectors)
    vectors = np.zeros((len(origins), *vectors.shape[1:]))
    np.add.at(vectors, roots, maps.vectors)
    return ending, origins, vectors


def possible_states(controller: Controller, steps: int) -> np.ndarray:
    """The states to which some outcomes, however unlikely, lead in exactly ``steps`` steps."""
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
    arrivals = Maps(transfer.step.sectors, transfer.step.apply(total, transfer.sources))
    chances: np.ndarray = np.zeros(transfer.controller.successors.shape)
    # Rounding can leave a chance below the zero of an edge that does not exist.
    chances[transfer.sources, transfer.outcomes] = transfer.engine.probabilities(arrivals).clip(0)
    impossible = (chances < 1e-15 * chances.max(axis=1, keepdims=True)) & (
        transfer.controller.successors != NO_EDGE
    )
    columns = np.where(impossible, chances.argmax(axis=1)[:, None], np.arange(chances.shape[1]))
    tables = transfer.controller.successors, transfer.controller.paulis, transfer.controller.angles
    edges = (np.take_along_axis(table, columns, axis=1) for table in tables)
    return Controller(transfer.controller.actions, *edges)
