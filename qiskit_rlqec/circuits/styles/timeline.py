"""A program laid out in time: which states matter before each step, and where they lead."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...control.controller import NO_EDGE, Controller, Program, concatenate
from ...control.graph import first_of_each


class Machine(NamedTuple):
    """A program's controller and its ending in one table, the controller's states first.

    Attributes:
        handover: After this many steps, the controller's state s becomes ``entry[s]``.
        turns: For each state of the ending, an index into ``rotations``; -1 for the others.
        rotations: (count, 2, 2) the distinct last rotations.
    """

    table: Controller
    start: int
    handover: int
    entry: np.ndarray
    turns: np.ndarray
    rotations: np.ndarray

    def successors(self, states: np.ndarray, hands_over: bool) -> np.ndarray:
        """(states, outcomes) where the edges lead, in the step before the hand-over or another."""
        following = self.table.successors[states]
        if not hands_over:
            return following
        exists = following != NO_EDGE
        following[exists] = self.entry[following[exists]]
        if (following[exists] == NO_EDGE).any():
            raise ValueError("the decoding has no entry for a state that the controller reaches")
        return following


def join(program: Program) -> Machine:
    """Put the controller and the ending of a program together."""
    offset, states = program.controller.num_states, np.arange(program.ending.num_states)
    table = concatenate([program.controller, program.ending.select(states, states + offset)])
    entry = np.where(program.entry == NO_EDGE, NO_EDGE, program.entry + offset)
    handover = program.steps - program.ending_steps
    if not handover and entry[0] == NO_EDGE:
        raise ValueError("the decoding has no entry for the state that the controller starts in")
    flat = program.rotations.reshape(-1, 4)
    firsts, turns = _distinct_rows(np.round(np.column_stack([flat.real, flat.imag]), 12))
    turns = np.concatenate([np.full(offset, -1), turns])
    start = 0 if handover else int(entry[0])
    return Machine(table, start, handover, entry, turns, program.rotations[firsts])


def live_states(machine: Machine, steps: int) -> list[np.ndarray]:
    """The states to which some outcomes lead, before each step and after the last.

    Equal sets are one object, so a controller that has settled into a cycle costs no more work.
    """
    live = [np.array([machine.start])]
    known: dict[bytes, np.ndarray] = {}
    after: dict[tuple[int, bool], np.ndarray] = {}
    for done in range(1, steps + 1):
        key = id(live[-1]), done == machine.handover
        if key not in after:
            following = machine.successors(live[-1], key[1])
            states = np.unique(following[following != NO_EDGE])
            after[key] = known.setdefault(states.tobytes(), states)
        live.append(after[key])
    return live


def layers(machine: Machine, steps: int) -> list[Controller]:
    """One table for each step, whose successors are rows of the next table, and one for the end.

    States that act alike from a step to the end share a row there, so outcomes that change
    nothing leave no trace. The ``actions`` of the last table are indices of rotations. Steps that
    repeat share one object.
    """
    live, table = live_states(machine, steps), machine.table
    firsts, rows = _distinct_rows(machine.turns[live[-1], None])
    found = [Controller.build(machine.turns[live[-1][firsts]], np.full((len(firsts), 1), NO_EDGE))]
    known = {rows.tobytes(): rows}
    before: dict[tuple[int, int, bool], tuple[Controller, np.ndarray]] = {}
    for step in reversed(range(steps)):
        states = live[step]
        key = id(states), id(rows), step + 1 == machine.handover
        if key not in before:
            following = machine.successors(states, key[2])
            following = np.where(
                following == NO_EDGE, NO_EDGE, rows[np.searchsorted(live[step + 1], following)]
            )
            columns = table.actions[states], following, table.paulis[states], table.angles[states]
            firsts, groups = _distinct_rows(np.column_stack(columns))
            layer = Controller(*(column[firsts] for column in columns))
            before[key] = layer, known.setdefault(groups.tobytes(), groups)
        layer, rows = before[key]
        found.append(layer)
    return found[::-1]


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first position of each distinct row, in order; and for each row, its group."""
    return first_of_each(np.unique(rows, axis=0, return_inverse=True)[1].ravel())
