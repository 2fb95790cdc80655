"""The textbook ending: finish the running check, un-encode, read the syndrome, look up the fix.

The controller goes on until it reaches a code that has an un-encoding. The syndrome is read on the
way to the data qubit, and a table gives the last rotation for each. Controller states that expect
different errors get different tables. The work is nearly linear in the number of states.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ... import monitoring
from ...problem.problem import IDLE
from ...simulation import bloch
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.clifford.kernels import TABLEAU
from ...simulation.engine import Engine, Maps, row_keys
from .. import graph
from ..controller import NO_EDGE, Controller, Program, concatenate
from ..scoring.transfer_map import NeedsDenseEngine, TransferMap, possible_states, unfold
from .unencoding import Code, Step, Unencoder, filler

# In rounds of the slots: how long the controller may take to finish a check, and the whole ending.
_LONGEST_CHECK, _LONGEST_ENDING = 20, 96
# The most codes to find an un-encoding for.
_MOST_CODES = 32
# The most syndromes times the length of a vector; it bounds the memory.
_SYNDROME_NUMBERS = 2**20
# About the most states for one code's tables, and for copies of the controller that count time.
_TABLE_STATES, _TIMED_STATES = 3000, 3000
# Another table must lower the loss by this share.
_WORTH = 1e-3


class _Unencoding(NamedTuple):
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


def lookup_program(
    transfer: TransferMap,
    origins: np.ndarray,
    controller: Controller,
    steps: int,
    unencoder: Unencoder,
) -> Program | None:
    """The program, or None if the controller keeps no stabiliser code that can be un-encoded."""
    tables, slots = transfer.controller, len(unencoder.allowed)
    if (labelled := _codes(transfer)) is None:
        return None
    longest = min(steps, _LONGEST_ENDING * slots)
    possible = [possible_states(tables, steps - longest)]
    for _ in range(longest - 1):
        possible.append(_after(tables, possible[-1]))
    late = np.zeros(tables.num_states, dtype=bool)
    for states in possible:
        late[states] = True
    exits, ways, needed = _cover(transfer, *labelled, late, unencoder)
    length = next((k for k in range(1, longest + 1) if needed[possible[-k]].max() <= k), None)
    if length is None:
        return None
    entering = possible[-length]
    if len(np.unique(origins[entering])) < len(entering):
        raise NeedsDenseEngine

    monitoring.report("the last checks")
    reached, arrivals = _arrivals(transfer, entering, transfer.run(steps - length), exits)
    parts, rotations = list[Controller](), list[np.ndarray]()
    fixes, starts = np.zeros_like(exits), np.zeros_like(exits)
    # Waiting is safer in the code than on the bare data qubit. A fixed slot would disturb it.
    waits = length * bool(unencoder.allowed[:, IDLE].all())
    for index, way in enumerate(ways):
        if not len(rows := np.flatnonzero(exits[reached] == index)):
            continue
        monitoring.report(f"the tables of code {index + 1}")
        fixes[reached[rows]], _ = transfer.engine.frames(arrivals[rows])
        maps = transfer.engine.correct(arrivals[rows], fixes[reached[rows]])
        found, chosen = _tables(transfer.engine, way, maps)
        for number, table in enumerate(found):
            offset = sum(part.num_states for part in parts)
            starts[reached[rows[chosen == number]]] = offset + waits
            part, last = _reader(transfer.engine, way, table, waits, unencoder.allowed, offset)
            parts.append(part)
            rotations.append(last)

    offset = sum(part.num_states for part in parts)
    spare = np.array([length - len(way.steps) for way in ways])[exits] * bool(waits)
    parts.append(
        _finishing(tables, entering, exits != NO_EDGE, fixes, starts, spare, slots, offset)
    )
    rotations.append(np.tile(np.eye(3), (parts[-1].num_states, 1, 1)))
    whole, roots = concatenate(parts), offset + np.arange(len(entering))
    states = graph.reachable(whole, roots)
    ending, renamed = graph.keep(whole, states)
    last = np.concatenate(rotations)[states]
    ending, kept, merged = graph.minimise(ending, row_keys(np.round(last * 1e12)))
    entry = np.full(controller.num_states, NO_EDGE)
    entry[origins[entering]] = merged[renamed[roots]]
    return Program(steps, controller, length, ending, entry, bloch.to_unitaries(last[kept]))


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
    gates: list[int] = []
    actions = transfer.engine.problem.actions
    for action in transfer.controller.actions[list(path)].tolist():
        if actions[action].is_clifford and action != IDLE:
            if any(
                op.instruction.name in ("measure", "reset") for op in actions[action].operations
            ):
                continue
            gates.append(action)
    return gates[::-1]


def _codes(transfer: TransferMap) -> tuple[np.ndarray, list[Code]] | None:
    """For each state an index into the codes, as they would be with no noise; and the codes."""
    sectors = transfer.sectors
    if transfer.engine.is_universal:
        tables = transfer.controller
        ideal = CliffordEngine(transfer.engine.problem)
        if not ideal.allowed[sectors[:, 0], tables.actions].all():
            return None
        try:
            guide, origins, _ = unfold(ideal, Controller.build(tables.actions, tables.successors))
        except NeedsDenseEngine:
            return None
        sectors = guide.sectors[np.unique(origins, return_index=True)[1]]
    firsts, labels = graph.first_of_each(row_keys(sectors))
    return labels, [Code(tuple(row[:-2]), *row[-2:]) for row in sectors[firsts, TABLEAU:].tolist()]


def _after(tables: Controller, states: np.ndarray) -> np.ndarray:
    """The states that follow ``states``."""
    reached = np.zeros(tables.num_states + 1, dtype=bool)
    reached[tables.successors[states]] = True
    return np.flatnonzero(reached[:-1])


def _cover(
    transfer: TransferMap,
    labels: np.ndarray,
    codes: list[Code],
    late: np.ndarray,
    unencoder: Unencoder,
) -> tuple[np.ndarray, list[_Unencoding], np.ndarray]:
    """Un-encode the commonest codes, until each ``late`` state soon reaches one of them.

    Returns for each state the index of its un-encoding, or -1 if the controller must go on; the
    un-encodings; and for each state the most steps that are needed if it still takes its action.
    """
    tables, ways = transfer.controller, list[_Unencoding]()
    exits, needed = np.full(len(labels), NO_EDGE), np.full(len(labels), np.inf)
    # A state that is about to measure has not finished its check, unless no other state will do.
    measures = transfer.engine.outcome_counts[tables.actions] > 1
    untried, found = late.copy(), dict[int, int]()
    while (stuck := untried & np.isinf(needed)).any() and len(found) < _MOST_CODES:
        is_last_resort = not (stuck & ~measures).any()
        label = int(np.bincount(labels[stuck & (is_last_resort | ~measures)]).argmax())
        members = (labels == label) & (is_last_resort | ~measures)
        untried &= ~members
        if label not in found:
            monitoring.raise_if_stopped()
            monitoring.report(f"un-encoding code {len(found) + 1}")
            way = _unencoding(transfer, int((labels == label).argmax()), codes[label], unencoder)
            found[label] = NO_EDGE if way is None else len(ways)
            ways += [] if way is None else [way]
        exits[members] = found[label]
        lengths = np.array([*(len(way.steps) for way in ways), np.inf])[exits]
        needed = np.full(len(labels), np.inf)
        for _ in range(_LONGEST_CHECK * len(unencoder.allowed)):
            ahead = np.append(np.where(exits == NO_EDGE, needed, lengths), 0)
            before, needed = needed, 1 + ahead[tables.successors.T].max(axis=0)
            if np.array_equal(before, needed):
                break
    return exits, ways, needed


def _unencoding(
    transfer: TransferMap, state: int, code: Code, unencoder: Unencoder
) -> _Unencoding | None:
    """The best of a few un-encodings, judged on the map that first reaches ``state`` and waits."""
    engine, slot = transfer.engine, int(transfer.sectors[state, 0])
    path, maps = encoding_path(transfer, state), engine.start()
    for action in [*transfer.controller.actions[path], *[IDLE] * 32 * len(unencoder.allowed)]:
        after = engine.branch(maps, action).maps
        chances = engine.probabilities(after)
        maps = after[[chances.argmax()]].scaled(1 / chances.max(keepdims=True))
    reads = (_SYNDROME_NUMBERS // engine.size).bit_length() - 1
    tries = int(np.clip(2**10 // engine.size, 2, 8))
    routes = [
        unencoder.route(code, slot, reads=reads, first=undoing_gates(transfer, path)),
        unencoder.route(code, slot, reads=0),
        *(unencoder.route(code, slot, reads=reads, seed=seed) for seed in range(tries)),
    ]
    best, most = None, -np.inf
    for steps in sorted(dict.fromkeys(tuple(r) for r in routes if r is not None), key=len):
        if (way := _with_forms(engine, maps.sectors, steps, unencoder.allowed)) is not None:
            matrices = way.bloch_matrices(maps.vectors)[0]
            value = np.einsum("lij,lji->", _rotations(matrices), matrices)
            if value > most + 1e-13:
                best, most = way, value
    return best


def _with_forms(
    engine: Engine, sector: np.ndarray, steps: Sequence[Step], allowed: np.ndarray
) -> _Unencoding | None:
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
    return _Unencoding(steps, slot, forms.reshape(-1, 3, *forms.shape[1:]))


def _arrivals(
    transfer: TransferMap, entering: np.ndarray, vectors: np.ndarray, exits: np.ndarray
) -> tuple[np.ndarray, Maps]:
    """The states in which the controller stops, and the sum of all that arrives in each."""
    tables, total = transfer.controller, np.zeros_like(vectors)
    reached = np.zeros(tables.num_states, dtype=bool)
    states, vectors = entering, vectors[entering]
    while len(states):
        rows, outcomes = np.nonzero(tables.successors[states] != NO_EDGE)
        edges = states[rows], outcomes
        step = transfer.engine.transitions(
            transfer.sectors[edges[0]],
            tables.actions[edges[0]],
            outcomes,
            tables.paulis[edges],
            tables.angles[edges],
        )
        states, targets = np.unique(tables.successors[edges], return_inverse=True)
        vectors, stops = step.apply(vectors, rows, targets, len(states)), exits[states] != NO_EDGE
        total[states[stops]] += vectors[stops]
        reached[states[stops]] = True
        states, vectors = states[~stops], vectors[~stops]
    return np.flatnonzero(reached), Maps(transfer.sectors[reached], total[reached])


def _rotations(matrices: np.ndarray) -> np.ndarray:
    """(..., 3, 3) the best last rotation after each Bloch matrix."""
    flat = np.pad(matrices.reshape(-1, 3, 3), [(0, 0), (0, 0), (1, 0)])
    return bloch.best_rotations(flat).reshape(matrices.shape)


def _tables(engine: Engine, way: _Unencoding, maps: Maps) -> tuple[list[np.ndarray], np.ndarray]:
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


def _reader(
    engine: Engine,
    way: _Unencoding,
    table: np.ndarray,
    waits: int,
    allowed: np.ndarray,
    offset: int,
) -> tuple[Controller, np.ndarray]:
    """States from ``offset`` on that wait, un-encode, and rest; and the last rotation of each.

    They form a tree with one level for each step, which branches where the syndrome is read.
    """
    resting = [filler(allowed, way.slot + len(way.steps) + k) for k in range(len(allowed))]
    steps = [*[Step(IDLE, False)] * waits, *way.steps, *(Step(a, False) for a in resting)]
    outcomes, width = np.arange(engine.outcome_counts.max()), 1
    actions, successors, first = [], [], offset
    for level, (action, reads) in enumerate(steps, 1):
        count, nodes = engine.outcome_counts[action], np.arange(width)[:, None]
        first += width if level < len(steps) else -width * (len(resting) - 1)
        targets = first + (count * nodes + outcomes if reads else nodes)
        successors.append(np.where(outcomes < count, targets, NO_EDGE))
        actions += [action] * width
        width *= count if reads else 1
    rotations = np.tile(np.eye(3), (len(actions), 1, 1))
    rotations[-width * len(resting) :] = np.tile(table, (len(resting), 1, 1))
    return Controller.build(actions, np.concatenate(successors)), rotations


def _finishing(
    tables: Controller,
    entering: np.ndarray,
    stops: np.ndarray,
    fixes: np.ndarray,
    starts: np.ndarray,
    spare: np.ndarray,
    slots: int,
    offset: int,
) -> Controller:
    """Copies of the controller's states from ``offset`` on, the ``entering`` ones first.

    An edge to a state that ``stops`` gets its entry of ``fixes`` too, and leads to its entry of
    ``starts``, or to a wait before that. The waits take up the steps that are ``spare``. That needs
    a copy of each state for each time; once there are too many, the others wait at the end.
    """
    parts, states, time = [], entering, 0
    while len(states):
        time += 1
        successors = tables.successors[states]
        exists = successors != NO_EDGE
        leaves = exists & stops[successors]
        is_timed = time == 1 or sum(part.num_states for part in parts) < _TIMED_STATES
        if not is_timed or (time > 1 and len(states) > _TIMED_STATES):
            while len(more := np.union1d(states, successors[exists & ~leaves])) > len(states):
                states, successors = more, tables.successors[more]
                exists = successors != NO_EDGE
                leaves = exists & stops[successors]
            following, first, waits = states, offset, 0 * successors
        else:
            following, first = np.unique(successors[exists & ~leaves]), offset + len(states)
            waits = np.maximum(spare[successors] - time, 0) // slots * slots
        onward = first + np.searchsorted(following, successors)
        targets = np.where(leaves, starts[successors] - waits, np.where(exists, onward, NO_EDGE))
        paulis = tables.paulis[states] ^ fixes[successors] * leaves
        parts.append(Controller(tables.actions[states], targets, paulis, tables.angles[states]))
        if following is states:
            break
        states, offset = following, first
    return concatenate(parts)
