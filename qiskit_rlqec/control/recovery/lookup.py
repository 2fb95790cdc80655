"""The textbook ending: finish the running check, un-encode, read the syndrome, look up the fix.

The controller goes on until it reaches an *exit*: a state whose code has an un-encoding. The
syndrome is read on the way to the data qubit, and a table gives the last rotation for each. Exits
that expect different errors get different tables. The work is nearly linear in the states.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from ... import monitoring
from ...problem.limits import MAX_STATES
from ...problem.problem import IDLE
from ...simulation.engine import Maps
from ..builder import Edges
from ..controller import NO_EDGE, Program
from .handover import Ending, Handover
from .syndrome_tables import Unencoding, best_unencoding, rotation_tables

# In rounds of the slots: how long the controller may take to finish a check.
_LONGEST_CHECK = 20
# The most codes to find an un-encoding for.
_MOST_CODES = 32
# About the most copies of the controller's states that count the time.
_TIMED_STATES = 3000


class _Exit(NamedTuple):
    """The Pauli string that undoes the likeliest error, and the un-encoding that follows."""

    fix: int
    first_state: int
    steps: int


def lookup_program(handover: Handover) -> Program | None:
    """The program, or None if the controller keeps no stabiliser code that can be un-encoded."""
    if handover.codes is None:
        return None
    possible = handover.possible[1:]
    exits, ways, needed = _choose_exits(handover, np.concatenate(possible))
    fitting = (k for k, states in enumerate(possible, 1) if needed[states].max(initial=0) <= k)
    if (length := next(fitting, None)) is None:
        return None
    monitoring.report("the last checks")
    entering, maps = handover.at(length)
    reached, arrivals = _arrivals(handover, entering, maps, exits != NO_EDGE)
    ending, found = Ending(handover), dict[int, _Exit]()
    for index, way in enumerate(ways):
        if len(rows := np.flatnonzero(exits[reached] == index)):
            monitoring.report(f"the tables of code {index + 1}")
            fixes = handover.engine.frames(arrivals[rows])[0] * (handover.busy[reached[rows]] == 0)
            maps = handover.engine.correct(arrivals[rows], fixes)
            tables, chosen = rotation_tables(handover.engine, way, maps)
            firsts = [_write_unencoding(ending, way, table) for table in tables]
            for state, fix, table in zip(reached[rows].tolist(), fixes, chosen, strict=True):
                found[state] = _Exit(int(fix), firsts[table], way.length)
    entries = _write_last_checks(ending, handover, entering, found, length)
    return ending.program(length, entering, entries)


def _choose_exits(
    handover: Handover, late: np.ndarray
) -> tuple[np.ndarray, list[Unencoding], np.ndarray]:
    """Un-encode the commonest codes, until each of the states ``late`` soon reaches an exit.

    Returns for each state the index of its un-encoding, or -1 if it is no exit; the un-encodings;
    and for each state the most steps that are needed if it still takes its action.
    """
    assert handover.codes is not None
    tables, (labels, codes), ways = handover.tables, handover.codes, list[Unencoding]()
    exits, needed = np.full(len(labels), NO_EDGE), np.full(len(labels), np.inf)
    states, maps = handover.at(handover.span(_LONGEST_CHECK))
    # A state in the middle of a check is an exit only if no other state will do.
    is_done = (handover.engine.outcome_counts[tables.actions] == 1) & (handover.busy == 0)
    untried, found = np.bincount(late, minlength=len(labels)) > 0, dict[int, int]()
    while (stuck := untried & np.isinf(needed)).any() and len(found) < _MOST_CODES:
        eligible = is_done | ~(stuck & is_done).any()
        label = int(np.bincount(labels[stuck & eligible]).argmax())
        members = (labels == label) & eligible
        untried &= ~members
        if label not in found:
            monitoring.report(f"un-encoding code {len(found) + 1}")
            first, usual = int((labels == label).argmax()), maps[labels[states] == label]
            if not usual.vectors.any():
                usual = _last_maps(handover, labels == label)
            way = best_unencoding(handover, first, codes[label], usual)
            found[label] = NO_EDGE if way is None else len(ways)
            ways += [] if way is None else [way]
        exits[members] = found[label]
        lengths = np.array([*(way.length for way in ways), np.inf])[exits] + _least_waits(handover)
        needed = np.full(len(labels), np.inf)
        for _ in range(handover.span(_LONGEST_CHECK)):
            ahead = np.where(handover.is_lost, 0, np.where(exits == NO_EDGE, needed, lengths))
            before, needed = needed, 1 + np.append(ahead, 0)[tables.successors.T].max(axis=0)
            if np.array_equal(before, needed):
                break
    return exits, ways, needed


def _last_maps(handover: Handover, wanted: np.ndarray) -> Maps:
    """What the ``wanted`` states hold at the last few times at which they are possible.

    A cycle of fixed length holds each of its codes at a few times only.
    """
    times = [left for left, states in enumerate(handover.possible) if wanted[states].any()]
    left, found = times[:_LONGEST_CHECK][-1], []
    states, maps = handover.at(left)
    for _ in range(times[0], left + 1):
        found.append(maps[wanted[states]])
        states, maps = handover.after(states, maps)
    return Maps.join(found)


def _least_waits(handover: Handover) -> np.ndarray:
    """For each state, the whole rounds of the slots until its actions are done, in steps."""
    return np.asarray(handover.busy + -handover.busy % len(handover.allowed))


def _arrivals(
    handover: Handover, states: np.ndarray, maps: Maps, is_exit: np.ndarray
) -> tuple[np.ndarray, Maps]:
    """The exits that ``states`` reach, and the sum of all that arrives in each."""
    exits, vectors = [states[:0]], [maps.vectors[:0]]
    while len(states):
        states, maps = handover.after(states, maps)
        stops = is_exit[states]
        exits.append(states[stops])
        vectors.append(maps.vectors[stops])
        states, maps = states[~stops], maps[~stops]
    reached, rows = np.unique(np.concatenate(exits), return_inverse=True)
    total = np.zeros((len(reached), *maps.vectors.shape[1:]))
    np.add.at(total, rows, np.concatenate(vectors))
    return reached, Maps(handover.sectors[reached], total)


def _write_unencoding(ending: Ending, way: Unencoding, table: np.ndarray) -> int:
    """A tree that branches where the syndrome is read, and then rests. Returns its root."""
    root, branches = len(ending), list[Edges]([[]])
    for parts, steps, reads in way.moments:
        action = ending.layer(parts)
        branches = [ending.exits(ending.add(edges, action, steps)) for edges in branches]
        if reads:
            branches = [[edge] for edges in branches for edge in edges]
    for edges, rotation in zip(branches, table, strict=True):
        ending.rest(edges, way.slot + way.length, rotation)
    return root


def _write_last_checks(
    ending: Ending, handover: Handover, entering: np.ndarray, exits: dict[int, _Exit], length: int
) -> np.ndarray:
    """Copy the controller from ``entering`` up to the exits. Returns the copy of each of them.

    Spare time is safer in the code than on the bare data qubit, so an exit waits before it
    un-encodes. To know how long, a state needs a copy for each time. Once there are too many, the
    others go without, and rest at the end.
    """
    tables, slots, least = handover.tables, len(handover.allowed), _least_waits(handover)
    # A fixed slot would disturb a wait.
    may_wait = bool(handover.allowed[:, IDLE].all())
    room = min(_TIMED_STATES, MAX_STATES - len(ending) - 2 * (tables.num_states - len(exits)))
    copies: dict[tuple[int, int | None], int] = {}
    queue: list[tuple[int, int | None]] = []
    waits: dict[int, list[int]] = {}

    def copy(state: int, left: int | None) -> int:
        if (state, left) not in copies:
            copies[state, left] = ending.add([], int(tables.actions[state]), 1)
            queue.append((state, left))
        return copies[state, left]

    def after_waiting(steps: int, target: int) -> int:
        chain = waits.setdefault(target, [target])
        while len(chain) <= steps:
            chain.append(ending.add([], IDLE))
            ending.link([(chain[-1], 0)], chain[-2])
        return chain[steps]

    @cache
    def discarded(slot: int) -> int:
        return ending.rest([], slot, np.eye(3), discards=True)

    entries = [
        copy(state, length if may_wait and room > 0 else None) for state in entering.tolist()
    ]
    for state, left in queue:
        for edge in ending.exits(copies[state, left]):
            own = state, edge[1]
            ending.correct([edge], tables.paulis[own], tables.angles[own])
            if handover.is_lost[target := int(tables.successors[own])]:
                ending.link([edge], discarded(handover.sectors[target, 0]))
            elif target in exits:
                fix, first, steps = exits[target]
                wait = least[target] if left is None else (left - 1 - steps) // slots * slots
                ending.link(ending.correct([edge], fix), after_waiting(wait, first))
            else:
                is_timed = left is not None and len(copies) < len(entries) + room
                ending.link([edge], copy(target, left - 1 if left and is_timed else None))
    return np.array(entries, dtype=np.int64)
