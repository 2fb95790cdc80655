"""A program laid out in time: which states matter before each step, and where they lead."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...control.controller import NO_EDGE, Controller, Program, concatenate
from ...control.graph import first_of_each


class Machine(NamedTuple):
    """A program's controller and its ending in one table of one step a state, the ending's last.

    Attributes:
        handover: After this many steps, the controller's state s becomes ``entry[s]``.
        turns: For each state of the ending, a row of ``rotations`` and ``kept``; else -1.
        rotations: (count, 2, 2) the last rotation of each distinct way to end.
        kept: (count, outcomes of the herald) whether the run is kept.
    """

    table: Controller
    start: int
    handover: int
    entry: np.ndarray
    turns: np.ndarray
    rotations: np.ndarray
    kept: np.ndarray

    def successors(self, states: np.ndarray, hands_over: bool) -> np.ndarray:
        """(states, outcomes) where the edges lead, in the step before the hand-over or another."""
        following = self.table.successors[states]
        if not hands_over:
            return following
        exists = following != NO_EDGE
        following[exists] = self.entries(following[exists])
        return following

    def entries(self, states: np.ndarray) -> np.ndarray:
        """The states of the ending that these of the controller become."""
        if (self.entry[states] == NO_EDGE).any():
            raise ValueError("the decoding has no entry for a state that the controller reaches")
        return self.entry[states]


def join(program: Program) -> Machine:
    """Put the controller and the ending of a program together."""
    controller = program.controller.expanded()
    offset, states = controller.num_states, np.arange(program.ending.num_states)
    table = concatenate([controller, program.ending.select(states, states + offset)])
    entry = np.where(program.entry == NO_EDGE, NO_EDGE, program.entry + offset)
    handover = program.steps - program.ending_steps
    if not handover and entry[0] == NO_EDGE:
        raise ValueError("the decoding has no entry for the state that the controller starts in")
    flat = program.rotations.reshape(-1, 4)
    kept = program.kept
    if kept is None:
        kept = np.ones((len(flat), 2 ** len(program.herald)), dtype=bool)
    firsts, turns = _distinct_rows(np.round(np.column_stack([flat.real, flat.imag, kept]), 12))
    turns = np.concatenate([np.full(offset, -1), turns])
    start = 0 if handover else int(entry[0])
    rotations = program.rotations[firsts]
    return Machine(table, start, handover, entry, turns, rotations, kept[firsts])


def met_within(table: Controller, roots: Sequence[int], steps: int) -> list[int]:
    """The states that can act in the first ``steps`` steps from ``roots``, the earliest first."""
    met: dict[int, None] = {}
    wave, successors = list(roots), table.successors.tolist()
    while wave and steps:
        met |= dict.fromkeys(wave)
        ahead = dict.fromkeys(state for source in wave for state in successors[source])
        wave, steps = [state for state in ahead if state != NO_EDGE and state not in met], steps - 1
    return list(met)


def _live_states(machine: Machine, steps: int) -> list[bytes]:
    """The states to which some outcomes lead, before each step and after the last, as bit sets.

    Equal sets are one object, so a controller that has settled into a cycle costs no more work.
    """

    def packed(states: np.ndarray) -> bytes:
        # An extra last entry takes the edges that do not exist.
        inside = np.zeros(machine.table.num_states + 1, dtype=bool)
        inside[states] = True
        bits = np.packbits(inside[:-1]).tobytes()
        return known.setdefault(bits, bits)

    known: dict[bytes, bytes] = {}
    live = [packed(np.array([machine.start]))]
    after: dict[tuple[bytes, bool], bytes] = {}
    for done in range(1, steps + 1):
        if (key := (live[-1], done == machine.handover)) not in after:
            after[key] = packed(machine.successors(_unpacked(key[0]), key[1]))
        live.append(after[key])
    return live


def _unpacked(bits: bytes) -> np.ndarray:
    return np.flatnonzero(np.unpackbits(np.frombuffer(bits, dtype=np.uint8)).view(bool))


def layers(machine: Machine, steps: int) -> list[Controller]:
    """The tables of ``layers_backwards``, in the order of the steps."""
    return list(layers_backwards(machine, steps))[::-1]


def layers_backwards(machine: Machine, steps: int) -> Iterator[Controller]:
    """One table for the end, and one for each step, whose successors are rows of the one before.

    States that act alike from a step to the end share a row there, so outcomes that change
    nothing leave no trace. The ``actions`` of the table for the end are ways to end.
    Steps that repeat share one object.
    """
    live, table = _live_states(machine, steps), machine.table
    turns = machine.turns[_unpacked(live[-1])]
    firsts, rows = _distinct_rows(turns[:, None])
    yield Controller.build(turns[firsts], np.full((len(firsts), 1), NO_EDGE))
    known = {rows.tobytes(): rows}
    before: dict[tuple[bytes, int, bool], tuple[Controller, np.ndarray]] = {}
    for step in reversed(range(steps)):
        key = live[step], id(rows), step + 1 == machine.handover
        if key not in before:
            states = _unpacked(live[step])
            following = machine.successors(states, key[2])
            positions = np.searchsorted(_unpacked(live[step + 1]), following)
            following = np.where(following == NO_EDGE, NO_EDGE, rows[positions])
            columns = table.actions[states], following, table.paulis[states], table.angles[states]
            firsts, groups = _distinct_rows(np.column_stack(columns))
            layer = Controller(*(column[firsts] for column in columns))
            before[key] = layer, known.setdefault(groups.tobytes(), groups)
        layer, rows = before[key]
        yield layer


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first position of each distinct row, in order; and for each row, its group."""
    return first_of_each(np.unique(rows, axis=0, return_inverse=True)[1].ravel())
