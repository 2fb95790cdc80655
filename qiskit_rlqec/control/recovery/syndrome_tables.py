"""Choose an un-encoding by its exact loss, and tables of a last rotation for each syndrome."""

from __future__ import annotations

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ... import monitoring
from ...problem.actions import Collapse
from ...problem.problem import IDLE
from ...simulation import bloch
from ...simulation.engine import Engine, Maps
from ..scoring.transfer_map import TransferMap
from .unencoding import Code, Step, Unencoder, filler

# The most syndromes times the length of a vector; it bounds the memory.
_SYNDROME_NUMBERS = 2**20
# Readings are repeated only up to this many syndromes, since each repeat doubles them.
_MOST_REPEATED = 256
# About the most states for the tables of one code.
_TABLE_STATES = 3000
# Another table must lower the loss by this share.
_WORTH = 1e-3


class Unencoding(NamedTuple):
    """Steps from a code, and (syndromes, 3, size, 4) the forms that give X, Y and Z after them."""

    steps: Sequence[Step]
    slot: int
    forms: np.ndarray

    def bloch_matrices(self, vectors: np.ndarray) -> np.ndarray:
        """(batch, syndromes, 3, 3) what is left on the data qubit."""
        forms = self.forms.reshape(-1, *self.forms.shape[2:])
        columns = [vectors[:, :, axis].copy() @ forms[:, :, axis].T.copy() for axis in (1, 2, 3)]
        return np.stack(columns, axis=-1).reshape(len(vectors), -1, 3, 3)

    def alpha_vector(self, table: np.ndarray) -> np.ndarray:
        """(size, 4) the form that gives the trace of the Bloch matrix after ``table``."""
        form = np.zeros(self.forms.shape[2:])
        form[:, 1:] = np.einsum("lji,lisj->sj", table, self.forms[..., 1:])
        return form


def best_unencoding(
    transfer: TransferMap, states: np.ndarray, code: Code, unencoder: Unencoder
) -> Unencoding | None:
    """The best of a few un-encodings for ``states``, which all hold ``code``.

    The judges are the maps that reach the nearest and the furthest of them, and then wait a little.
    The first may lie in the encoder, where there is no syndrome yet.
    """
    engine, slot = transfer.engine, int(transfer.sectors[states[0], 0])
    path, wait = encoding_path(transfer, states[0]), [IDLE] * 32 * len(unencoder.allowed)
    maps = Maps.join(
        [
            _likeliest_map(engine, [*transfer.controller.actions[each], *wait])
            for each in (path, encoding_path(transfer, states[-1]))
        ]
    )
    reads = (_SYNDROME_NUMBERS // engine.size).bit_length() - 1
    tries = int(np.clip(2**10 // engine.size, 2, 8))
    routes = [
        unencoder.route(code, slot, reads=reads, first=undoing_gates(transfer, path)),
        unencoder.route(code, slot, reads=0),
        unencoder.route(code, slot, reads=reads, spares=True),
        *(unencoder.route(code, slot, reads=reads, seed=seed) for seed in range(tries)),
    ]

    def judged(steps: Sequence[Step]) -> tuple[float, Unencoding | None]:
        """The loss, with a small price for each bit that is read; and the un-encoding."""
        monitoring.raise_if_stopped()
        if (way := _with_forms(engine, maps.sectors[:1], steps, unencoder.allowed)) is None:
            return np.inf, None
        matrices = way.bloch_matrices(maps.vectors)
        loss = 3 * len(maps) - np.einsum("mlij,mlji->", _rotations(matrices), matrices)
        return round(loss * len(way.forms) ** (5 * _WORTH), 13), way

    distinct = sorted(dict.fromkeys(tuple(each) for each in routes if each is not None), key=len)
    loss, best = min(map(judged, distinct), key=itemgetter(0), default=(np.inf, None))
    if best is None or not engine.problem.readout_error.any():
        return best
    # A misread syndrome makes a false correction, so a second reading may be worth its steps.
    for place in reversed([k for k, step in enumerate(best.steps) if step.reads]):
        before, after, slots = best.steps[: place + 1], best.steps[place:], len(unencoder.allowed)
        rest = [Step(filler(unencoder.allowed, slot + place + k), False) for k in range(1, slots)]
        if len(best.forms) < _MOST_REPEATED:
            other, way = judged([*before, *rest, *after])
            if way is not None and other < loss:
                loss, best = other, way
    return best


def _likeliest_map(engine: Engine, actions: Sequence[int]) -> Maps:
    """The normalised map after ``actions``, each with its likeliest outcome."""
    maps = engine.start()
    for action in actions:
        after = engine.branch(maps, action).maps
        chances = engine.probabilities(after)
        maps = after[[chances.argmax()]].scaled(1 / chances.max(keepdims=True))
    return maps


def _with_forms(
    engine: Engine, sector: np.ndarray, steps: Sequence[Step], allowed: np.ndarray
) -> Unencoding | None:
    """The un-encoding with its forms, unless it destroys the state or has too many syndromes."""
    slot, sectors = int(sector[0, 0]), [sector]
    counts = [engine.outcome_counts[action] for action, reads in steps if reads]
    if np.prod(counts, dtype=float) * engine.size > _SYNDROME_NUMBERS:
        return None
    resting = [filler(allowed, slot + len(steps) + k) for k in range(len(allowed))]
    for action in [*(step.action for step in steps), *resting]:
        sectors.append(engine.transitions(sectors[-1], action).sectors)
    if engine.is_lost(sectors[-1])[0]:
        return None
    weights = np.eye(3)[:, :, None] * [0, 1, 1, 1]
    forms = engine.bloch_forms(sectors[len(steps)].repeat(3, axis=0), weights)
    for before, (action, reads) in reversed(list(zip(sectors, steps, strict=False))):
        outcomes, rows = np.divmod(
            np.arange(engine.outcome_counts[action] * len(forms)), len(forms)
        )
        step = engine.transitions(before.repeat(len(rows), axis=0), action, outcomes)
        forms = step.apply(forms, rows, None if reads else rows, len(forms), adjoint=True)
    return Unencoding(steps, slot, forms.reshape(-1, 3, *forms.shape[1:]))


def _rotations(matrices: np.ndarray) -> np.ndarray:
    """(..., 3, 3) the best last rotation after each Bloch matrix."""
    flat = np.pad(matrices.reshape(-1, 3, 3), [(0, 0), (0, 0), (1, 0)])
    return bloch.best_rotations(flat).reshape(matrices.shape)


def rotation_tables(
    engine: Engine, way: Unencoding, maps: Maps
) -> tuple[list[np.ndarray], np.ndarray]:
    """A few tables of (syndromes, 3, 3) rotations, and the index of the best one for each map.

    The first suits the sum of the maps. The others are made for the maps that it serves worst.
    """
    flat, syndromes = maps.vectors.reshape(len(maps), -1), len(way.forms)
    common = way.bloch_matrices(maps.vectors.sum(axis=0, keepdims=True))[0]
    # On a syndrome that the model rules out, do as on the usual one.
    common += 1e-12 * common[np.abs(common).sum(axis=(1, 2)).argmax()]
    found, chosen = [_rotations(common)], np.zeros(len(maps), dtype=np.int64)
    values = flat @ way.alpha_vector(found[0]).ravel()
    chances = engine.probabilities(maps)
    # What the likeliest map reaches is about the most that the others can.
    hopes = chances * values[chances.argmax()] / max(chances.max(), 1e-300)
    worth = _WORTH * (3 * chances.sum() - values.sum()) + 1e-13
    most = max(2, _TABLE_STATES // (2 * syndromes + len(way.steps)))
    count = int(np.clip(2**12 // syndromes, 4, 32))
    for rows in np.split(np.argsort(values - hopes)[: 2 * count], [count]):
        if not len(rows):
            break
        own = way.bloch_matrices(maps.vectors[rows])
        tables = _rotations(own + 1e-6 * chances[rows, None, None, None] * common)
        offers = flat @ np.array([way.alpha_vector(table).ravel() for table in tables]).T
        while len(found) < most:
            gains = np.maximum(offers - values[:, None], 0).sum(axis=0)
            if gains.max() <= worth:
                break
            better = offers[:, gains.argmax()] > values + 1e-12 * np.abs(values)
            chosen[better], values[better] = len(found), offers[better, gains.argmax()]
            found.append(tables[gains.argmax()])
    return found, chosen


def encoding_path(transfer: TransferMap, state: int) -> list[int]:
    """The states on a shortest path from the start up to ``state``, without that one."""
    count, links = len(transfer.sectors), (transfer.sources, transfer.targets)
    edges = sparse.csr_array((np.ones(len(transfer.sources)), links), shape=(count, count))
    parents, path = breadth_first_order(edges, 0)[1], []
    while (state := int(parents[state])) >= 0:
        path.append(state)
    return path[::-1]


def undoing_gates(transfer: TransferMap, path: Sequence[int]) -> list[int]:
    """The gates along ``path``, last first.

    They undo an encoding whose gates are their own inverses up to a Pauli, as the usual ones are.
    A learned encoding was chosen to spread few faults, and so does its reverse.
    """
    given = transfer.engine.problem.actions
    return [
        action
        for action in transfer.controller.actions[list(path)[::-1]].tolist()
        if action != IDLE
        and given[action].is_clifford
        and not any(isinstance(stage, Collapse) for stage in given[action].stages)
    ]
