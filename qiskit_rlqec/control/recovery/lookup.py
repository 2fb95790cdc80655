"""The textbook ending: finish the running check, un-encode, read the syndrome, look up the fix.

The controller goes on until it reaches a code that has an un-encoding. The syndrome is read on the
way to the data qubit, and a table gives the last rotation for each. Controller states that expect
different errors get different tables. The work is nearly linear in the number of states.
"""

from __future__ import annotations

import numpy as np

from ... import monitoring
from ...problem.limits import MAX_STATES
from ...problem.problem import IDLE
from ...simulation import bloch
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.clifford.kernels import TABLEAU
from ...simulation.engine import Engine, Maps, row_keys
from .. import graph
from ..controller import NO_EDGE, Controller, Program, concatenate
from ..scoring.transfer_map import NeedsDenseEngine, TransferMap, possible_states, unfold
from .syndrome_tables import Unencoding, best_unencoding, rotation_tables
from .unencoding import Code, Step, Unencoder, filler

# In rounds of the slots: how long the controller may take to finish a check, and the whole ending.
_LONGEST_CHECK, _LONGEST_ENDING = 20, 96
# The most codes to find an un-encoding for.
_MOST_CODES = 32
# About the most copies of the controller's states that count the time.
_TIMED_STATES = 3000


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
        found, chosen = rotation_tables(transfer.engine, way, maps)
        for number, table in enumerate(found):
            offset = sum(part.num_states for part in parts)
            starts[reached[rows[chosen == number]]] = offset + waits
            part, last = _reader(transfer.engine, way, table, waits, unencoder.allowed, offset)
            parts.append(part)
            rotations.append(last)

    offset = sum(part.num_states for part in parts)
    # With no waits to tell them apart, the copies of a state merge, which a huge controller needs.
    has_room = offset + 2 * np.count_nonzero(exits == NO_EDGE) + _TIMED_STATES < MAX_STATES
    spare = np.array([length - len(way.steps) for way in ways])[exits] * bool(waits and has_room)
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
) -> tuple[np.ndarray, list[Unencoding], np.ndarray]:
    """Un-encode the commonest codes, until each ``late`` state soon reaches one of them.

    Returns for each state the index of its un-encoding, or -1 if the controller must go on; the
    un-encodings; and for each state the most steps that are needed if it still takes its action.
    """
    tables, ways = transfer.controller, list[Unencoding]()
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
            way = best_unencoding(
                transfer, np.flatnonzero(labels == label), codes[label], unencoder
            )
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


def _reader(
    engine: Engine,
    way: Unencoding,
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
    parts, states, room, is_timed = list[Controller](), entering, _TIMED_STATES, True
    # The controller as it is until it stops.
    halting = Controller.build(
        tables.actions, np.where(stops[tables.successors], NO_EDGE, tables.successors)
    )
    while len(states):
        successors = tables.successors[states]
        exists = successors != NO_EDGE
        leaves = exists & stops[successors]
        following, first, waits = states, offset, 0 * successors
        if is_timed:
            following, first = _after(halting, states), offset + len(states)
            waits = np.maximum(spare[successors] - len(parts) - 1, 0) // slots * slots
            if (room := room - len(following)) < 0:
                following = np.sort(graph.reachable(halting, following))
        onward = first + np.searchsorted(following, successors)
        targets = np.where(leaves, starts[successors] - waits, np.where(exists, onward, NO_EDGE))
        paulis = tables.paulis[states] ^ fixes[successors] * leaves
        parts.append(Controller(tables.actions[states], targets, paulis, tables.angles[states]))
        if not is_timed:
            break
        states, offset, is_timed = following, first, room >= 0
    return concatenate(parts)
