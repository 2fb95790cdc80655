"""A program that only detects errors, as a circuit with no classical logic.

What a discarded run goes on to do does not matter. So if the kept runs all take one path, and are
those in which certain bits read 0, every run can take that path, and those bits are the herald.
"""

from __future__ import annotations

from itertools import compress

import numpy as np
from qiskit.circuit import ClassicalRegister

from ...control.controller import NO_EDGE
from ...problem import paulis
from .steps import Plan, Step
from .timeline import Timeline, width
from .writer import HERALD


def static_plan(timeline: Timeline) -> Plan | None:
    """The one path of a program that may discard; None if its kept runs need feedback or logic.

    Each measurement that must read 0 writes a bit of the herald, and no other bit is read.
    """
    if not timeline.may_discard:
        return None
    hopeful = timeline.may_be_kept()
    rows, path, checked = np.flatnonzero(hopeful[0]), [], []
    for layer, ahead in zip(timeline.layers, hopeful[1:], strict=True):
        successors = layer.successors[rows]
        exists = successors != NO_EDGE
        goes_on = exists & ahead[successors]
        taken = [layer.actions[rows], layer.paulis[rows][goes_on], layer.angles[rows][goes_on]]
        if any(len(np.unique(column)) != 1 for column in taken):
            return None
        if (zeros := _zero_bits(goes_on[:, exists[0]])) is None:
            return None
        path.append([column[0].item() for column in taken])
        checked.append(zeros)
        rows = np.unique(successors[goes_on])
    zeros, rotations = _zero_bits(timeline.kept[rows]), timeline.rotations[rows]
    if zeros is None or not np.allclose(rotations, rotations[0], rtol=0, atol=1e-12):
        return None

    measured = list(compress(timeline.herald, zeros))
    outcome = ClassicalRegister(max(zeros.count(False) for zeros in checked), "outcome")
    herald = ClassicalRegister(sum(map(sum, checked)) + len(measured), HERALD)
    steps, unused = [], iter(herald)
    for layer, (action, string, angle), zeros in zip(timeline.layers, path, checked, strict=True):
        scratch = iter(outcome)
        bits = tuple(next(unused if is_checked else scratch) for is_checked in zeros)
        flips = tuple((None, *factor) for factor in paulis.unpack(string))
        steps.append(
            Step(layer, ((None, action),), (), ((None, angle),) * bool(angle), flips, bits)
        )
    registers, last = tuple(filter(len, [outcome, herald])), zip(measured, unused, strict=True)
    return Plan(registers, tuple(outcome), tuple(steps), ((None, rotations[0]),), tuple(last))


def _zero_bits(kept: np.ndarray) -> list[bool] | None:
    """Which bits of the outcome must be 0, if that is all that each row of ``kept`` asks."""
    outcomes = np.arange(kept.shape[1])
    mask = int(outcomes[-1] & ~np.bitwise_or.reduce(outcomes[kept[0]]))
    zeros = [bool(mask >> bit & 1) for bit in range(width(len(outcomes)))]
    return zeros if (kept == (outcomes & mask == 0)).all() else None
