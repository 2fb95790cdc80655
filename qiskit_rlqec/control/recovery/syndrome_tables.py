"""Choose an un-encoding by its exact loss, and tables of a last rotation for each syndrome."""

from __future__ import annotations

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ... import monitoring
from ...problem.layers import together
from ...problem.limits import MAX_LAYER_MEASUREMENTS
from ...problem.problem import IDLE, Problem
from ...simulation import bloch
from ...simulation.engine import Engine, Maps
from ..compiling.gates import Circuit, Strings
from ..scheduling import schedule
from .handover import Handover
from .unencoding import Step

# The most syndromes times the length of a vector; it bounds the memory.
_SYNDROME_NUMBERS = 2**20
# Readings are repeated only up to this many syndromes, since each repeat doubles them.
_MOST_REPEATED = 256
# About the most states for the tables of one code.
_TABLE_STATES = 3000
# About the rounds of the slots that a check takes.
_CHECK = 8
# Another table must lower the loss by this share.
_WORTH = 1e-3

# The actions that start together, the steps until the next do, and whether their outcome counts.
Moments = list[tuple[Circuit, int, bool]]


class Unencoding(NamedTuple):
    """A scheduled way from a code to the data qubit, which starts in ``slot``.

    Attributes:
        forms: (syndromes, 3, size, 4) they give X, Y and Z of the data qubit afterwards.
        num_states: What it adds to an ending, for each table.
    """

    moments: Moments
    slot: int
    forms: np.ndarray
    num_states: int

    @property
    def length(self) -> int:
        """How many steps it takes."""
        return sum(steps for _, steps, _ in self.moments)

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
    handover: Handover, state: int, code: Strings, usual: Maps
) -> Unencoding | None:
    """The best of a few un-encodings for ``code``, which ``state`` is the first to hold.

    The judge is the sum of ``usual``, the maps that are in this code near the end, each with its
    likeliest error undone. If there are none, it is the map that reaches ``state``.
    """
    engine, unencoder, slots = handover.engine, handover.unencoder, len(handover.allowed)
    check = max(handover.span(_CHECK) // slots, 1) * slots
    slot, wait = int(handover.sectors[state, 0]), np.full(2 * check, IDLE)
    if not usual.vectors.any():
        usual = _likeliest_map(engine, np.append(handover.path(state), wait))
    total = engine.correct(usual, engine.frames(usual)[0]).vectors.sum(axis=0, keepdims=True)
    maps = Maps(usual.sectors[:1], total / engine.probabilities(usual).sum())
    reads = (_SYNDROME_NUMBERS // engine.size).bit_length() - 1
    encoder = handover.encoder(state)
    ways = [
        *unencoder.ways(code, slot, reads=reads, encoder=encoder),
        # An encoder may have used a qubit that is spare now, and undoing it spreads its errors.
        *unencoder.ways(code, slot, reads=reads, encoder=encoder, spares=True),
        *unencoder.ways(code, slot, reads=0),
        *unencoder.ways(code, slot, reads=reads, spares=True),
        *unencoder.ways(code, slot, reads=reads, count=int(np.clip(2**10 // engine.size, 1, 8))),
    ]

    def judged(steps: Sequence[Step]) -> tuple[float, Unencoding | None, Sequence[Step]]:
        """The loss, with a small price for each bit that is read; and the un-encoding."""
        monitoring.raise_if_stopped()
        if (way := _with_forms(handover, maps.sectors[:1], steps)) is None:
            return np.inf, None, steps
        # A way that saves less time than a check takes only waits for longer.
        spare = max(check - way.length, 0) // slots * slots
        waited = engine.branch(maps, IDLE, durations=spare).maps if spare else maps
        matrices = way.bloch_matrices(waited.vectors)[0]
        matrix = (_rotations(matrices) @ matrices).sum(axis=0)
        loss = 1 - handover.fidelity(np.pad(matrix, [(0, 0), (1, 0)]))
        return round(loss * len(way.forms) ** (5 * _WORTH), 13), way, steps

    options = map(judged, sorted(dict.fromkeys(ways), key=len))
    loss, best, steps = min(options, key=itemgetter(0), default=(np.inf, None, ()))
    if best is None or not engine.problem.readout_error.any():
        return best
    # A misread syndrome makes a false correction, so a second reading may be worth its steps.
    for place in reversed([k for k, step in enumerate(steps) if step.reads]):
        time = slot + engine.problem.durations[[step.action for step in steps[: place + 1]]].sum()
        between = [Step(unencoder.filler(time + k), False) for k in range(slots - 1)]
        if len(best.forms) < _MOST_REPEATED:
            other, way, longer = judged([*steps[: place + 1], *between, *steps[place:]])
            if way is not None and other < loss:
                loss, best, steps = other, way, longer
    return best


def _likeliest_map(engine: Engine, actions: np.ndarray) -> Maps:
    """The normalised map after ``actions``, each with its likeliest outcome."""
    maps, starts = engine.start(), np.union1d(0, np.flatnonzero(actions != IDLE))
    for start, steps in zip(starts, np.diff(starts, append=len(actions)), strict=True):
        after = engine.branch(maps, actions[start], durations=steps).maps
        chances = engine.probabilities(after)
        maps = after[[chances.argmax()]].scaled(1 / chances.max(keepdims=True))
    return maps


def _moments(problem: Problem, steps: Sequence[Step]) -> Moments:
    """The steps side by side where the problem allows that, and otherwise one after another."""
    actions = [step.action for step in steps]
    if problem.parallel and len(problem.slots) == 1:
        moments = schedule(problem, actions).moments
        if all(len(moment.bits) <= MAX_LAYER_MEASUREMENTS for moment in moments):
            return [(moment.actions, moment.steps, bool(moment.bits)) for moment in moments]
    return [((action,), int(problem.durations[action]), reads) for action, reads in steps]


def _with_forms(handover: Handover, sector: np.ndarray, steps: Sequence[Step]) -> Unencoding | None:
    """The un-encoding with its forms, unless it destroys the state or has too many syndromes."""
    engine, problem, slot = handover.engine, handover.engine.problem, int(sector[0, 0])
    moments = _moments(problem, steps)
    layers = list(dict.fromkeys(parts for parts, _, _ in moments if len(parts) > 1))
    if layers:
        extra = [together(*(problem.actions[k] for k in parts)) for parts in layers]
        engine = type(engine)(problem.with_actions([*problem.extra, *extra]))
    indices = {parts: index for index, parts in enumerate(layers, len(problem.actions))}
    timed = [(indices.get(parts, parts[0]), *rest) for parts, *rest in moments]
    sectors, syndromes, num_states = [sector], 1, 0
    for action, duration, reads in timed:
        sectors.append(engine.transitions(sectors[-1], action, durations=duration).sectors)
        num_states += syndromes * (1 + engine.outcome_counts[action] * (duration - 1))
        syndromes *= int(engine.outcome_counts[action]) if reads else 1
    resting = sectors[-1]
    for _ in problem.slots:
        resting = engine.transitions(resting, handover.unencoder.filler(resting[0, 0])).sectors
    if engine.is_lost(resting)[0] or syndromes * engine.size > _SYNDROME_NUMBERS:
        return None
    weights = np.eye(3)[:, :, None] * [0, 1, 1, 1]
    forms = engine.bloch_forms(sectors.pop().repeat(3, axis=0), weights)
    for before, (action, duration, reads) in reversed(list(zip(sectors, timed, strict=True))):
        outcomes, rows = np.indices((engine.outcome_counts[action], len(forms))).reshape(2, -1)
        step = engine.transitions(before.repeat(len(rows), 0), action, outcomes, durations=duration)
        forms = step.apply(forms, rows, None if reads else rows, len(forms), adjoint=True)
    forms = forms.reshape(-1, 3, *forms.shape[1:])
    return Unencoding(moments, slot, forms, int(num_states + syndromes))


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
    most = max(2, _TABLE_STATES // way.num_states)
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
