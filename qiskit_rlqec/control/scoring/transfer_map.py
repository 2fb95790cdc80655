"""A controller as one linear map, which carries an unnormalised map in each of its states."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...problem.limits import MAX_STATES
from ...simulation.engine import Engine, Maps
from ..controller import NO_EDGE, Controller, Program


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
        return self.step.apply(vectors, self.sources, self.targets, len(vectors))

    def backward(self, forms: np.ndarray) -> np.ndarray:
        """The linear forms that give, one step earlier, what ``forms`` will give."""
        return self.step.apply(forms, self.targets, self.sources, len(forms), adjoint=True)

    def run(self, steps: int, vectors: np.ndarray | None = None) -> np.ndarray:
        """The vectors after ``steps`` steps, from the start unless given."""
        vectors = self.start() if vectors is None else vectors
        for _ in range(steps):
            vectors = self.forward(vectors)
        return vectors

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
    numbers: dict[tuple[int, ...], int] = {}

    def number(states: np.ndarray, sectors: np.ndarray) -> np.ndarray:
        keys = map(tuple, np.column_stack([states, sectors]).tolist())
        return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64)

    if states is None or sectors is None:
        states, sectors = np.array([0]), engine.start().sectors
    roots, done, tables, copies = number(states, sectors), 0, [], []
    while done < len(numbers):
        wave = np.array(list(numbers)[done:])
        done, states, sectors = len(numbers), wave[:, 0], wave[:, 1:]
        if not dense and (done > 8 * MAX_STATES or engine.is_lost(sectors).any()):
            raise NeedsDenseEngine
        if not engine.allowed[sectors[:, 0], controller.actions[states]].all():
            raise ValueError("the controller takes an action in a slot that does not allow it")
        after = engine.transitions(sectors, controller.actions[states]).sectors
        table = controller.successors[states]
        exists = table != NO_EDGE
        table[exists] = number(table[exists], after[np.nonzero(exists)[0]])
        tables.append(table)
        copies.append(wave)
    found = np.concatenate(copies)
    origins = found[:, 0]
    unfolded = Controller(
        controller.actions[origins],
        np.concatenate(tables),
        controller.paulis[origins],
        controller.angles[origins],
    )
    return TransferMap(engine, unfolded, np.ascontiguousarray(found[:, 1:])), origins, roots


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
    entries = program.entry[origins[states]]
    if (entries == NO_EDGE).any():
        raise ValueError("the decoding has no entry for a state that the controller reaches")
    ending, origins, roots = unfold(transfer.engine, program.ending, entries, maps.sectors)
    vectors = np.zeros((len(origins), *vectors.shape[1:]))
    np.add.at(vectors, roots, maps.vectors)
    return ending, origins, vectors


def possible_states(controller: Controller, steps: int) -> np.ndarray:
    """The states to which some outcomes, however unlikely, lead in exactly ``steps`` steps."""
    states = np.array([0])
    for _ in range(steps):
        successors = controller.successors[states]
        states = np.unique(successors[successors != NO_EDGE])
    return states


def ignoring_impossible(
    transfer: TransferMap, steps: int, vectors: np.ndarray | None = None
) -> Controller:
    """The controller, treating each outcome that cannot occur like its state's likeliest one.

    No score depends on such an edge, so a search leaves it pointing anywhere. But a device is not
    its model, and there the outcome is most likely a misreading.
    """
    total = sum(transfer.history(steps, vectors), np.zeros_like(transfer.start()))
    arrivals = Maps(transfer.step.sectors, transfer.step.apply(total, transfer.sources))
    chances: np.ndarray = np.zeros(transfer.controller.successors.shape)
    chances[transfer.sources, transfer.outcomes] = transfer.engine.probabilities(arrivals)
    impossible = (chances < 1e-15 * chances.max(axis=1, keepdims=True)) & (
        transfer.controller.successors != NO_EDGE
    )
    columns = np.where(impossible, chances.argmax(axis=1)[:, None], np.arange(chances.shape[1]))
    tables = transfer.controller.successors, transfer.controller.paulis, transfer.controller.angles
    edges = (np.take_along_axis(table, columns, axis=1) for table in tables)
    return Controller(transfer.controller.actions, *edges)
