"""A program that only detects errors, as a circuit with no classical logic.

What a discarded run goes on to do does not matter. So if the kept runs all take one path, and are
those in which certain bits read 0, every run can take that path, and those bits are the herald.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...control.controller import NO_EDGE, Controller, Program
from ...problem.problem import IDLE
from . import timeline


class Static(NamedTuple):
    """The path of the kept runs.

    Attributes:
        program: It has no feedback and discards nothing. Its ``herald`` must all read 0.
        checked: For each step, a mask of the bits of its outcome that must be 0.
    """

    program: Program
    checked: tuple[int, ...]


def static_form(program: Program) -> Static | None:
    """The one path of a program that may discard; None if its kept runs need feedback or logic."""
    if program.kept is None:
        return None
    machine = timeline.join(program)
    *layers, last = timeline.layers(machine, program.steps)
    hopeful = _may_be_kept(layers, machine.kept[last.actions].any(axis=1))
    rows, path, checked = np.flatnonzero(hopeful[0]), [], []
    for layer, ahead in zip(layers, hopeful[1:], strict=True):
        successors = layer.successors[rows]
        exists = successors != NO_EDGE
        goes_on = exists & ahead[successors]
        taken = [layer.actions[rows], layer.paulis[rows][goes_on], layer.angles[rows][goes_on]]
        if any(len(np.unique(column)) != 1 for column in taken):
            return None
        if (mask := _zero_bits(goes_on[:, exists[0]])) is None:
            return None
        path.append((exists[0], *(column[0] for column in taken)))
        checked.append(mask)
        rows = np.unique(successors[goes_on])
    ends = last.actions[rows]
    mask, rotations = _zero_bits(machine.kept[ends]), machine.rotations[ends]
    if mask is None or not np.allclose(rotations, rotations[0], rtol=0, atol=1e-12):
        return None
    herald = tuple(qubit for bit, qubit in enumerate(program.herald) if mask >> bit & 1)

    path.append((np.arange(len(path[0][0])) == 0, IDLE, 0, 0.0))
    exists, actions, paulis, angles = map(np.array, zip(*path, strict=True))
    following = np.minimum(np.arange(len(path)) + 1, program.steps)[:, None]
    tables = actions, np.where(exists, following, NO_EDGE), paulis[:, None], angles[:, None]
    chain = Controller.build(*tables, extra=program.extra)
    entry = np.zeros(len(path), dtype=np.int64)
    ending = chain.select(np.array([program.steps]), entry)
    return Static(
        Program(program.steps, chain, 0, ending, entry, rotations[:1], herald), (*checked,)
    )


def _may_be_kept(layers: Sequence[Controller], at_the_end: np.ndarray) -> list[np.ndarray]:
    """For the rows of each layer, and of the end, whether some outcomes lead to a kept run."""
    hopeful = [at_the_end]
    for layer in reversed(layers):
        hopeful.append((hopeful[-1][layer.successors] & (layer.successors != NO_EDGE)).any(axis=1))
    return hopeful[::-1]


def _zero_bits(kept: np.ndarray) -> int | None:
    """The mask for which each row of ``kept`` holds the outcomes that have none of its bits."""
    outcomes = np.arange(kept.shape[1])
    mask = int(outcomes[-1] & ~np.bitwise_or.reduce(outcomes[kept[0]]))
    return mask if (kept == (outcomes & mask == 0)).all() else None
