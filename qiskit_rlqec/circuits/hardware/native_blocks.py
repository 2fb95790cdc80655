"""The gate slots between two long slots as one step, so that no conditional comes between gates.

A conditional takes time, and in the middle of a parity check that time is unprotected: the ancilla
holds half of the parity, which can be a logical operator, and its dephasing is then a logical
error. Gate slots measure nothing, so the state before the first decides them all. The circuit can
therefore branch once, next to the wait in which the model counts the time of conditionals.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...control.controller import NO_EDGE, Controller
from ...problem.devices.scheduled import Scheduled
from ...problem.problem import Problem
from ..styles.timeline import Timeline


class Block(NamedTuple):
    """One branch: the action, RZ angle and Pauli string of each step, and a last rotation."""

    steps: tuple[tuple[int, float, int], ...]
    rotation: np.ndarray


def merge_gate_slots(problem: Problem, timeline: Timeline) -> tuple[Timeline, list[list[Block]]]:
    """Merge each sequence of gate slots that depends on outcomes.

    Also returns each new step's blocks, which its actions number; none if the step is as it was.
    """
    if timeline.may_discard and timeline.kept.any():
        timeline = _without_needless_branches(timeline)
    layers, rotations = timeline.layers, timeline.rotations
    tables, blocks = [], list[list[Block]]()
    for only_gates, group in groupby(range(len(layers)), lambda k: _gates(problem, k, layers[k])):
        steps = list(group)
        run, turns = [layers[k] for k in steps], steps[-1] + 1 == len(layers)
        if only_gates:
            table, found = _merge(run, rotations if turns else None)
            if len(found) > 1:
                tables.append(table)
                blocks.append(found)
                rotations = np.broadcast_to(np.eye(2), rotations.shape) if turns else rotations
                continue
        tables += run
        blocks += [[] for _ in run]
    return timeline._replace(layers=tables, rotations=rotations).minimal(), blocks


def _without_needless_branches(timeline: Timeline) -> Timeline:
    """Let runs that are sure to be discarded act as others do, since it does not matter how."""
    hopeful, layers = timeline.may_be_kept(), []
    models = [np.where(rows, np.arange(len(rows)), rows.argmax()) for rows in hopeful]
    for step, layer in enumerate(timeline.layers):
        copy, lost = layer.select(models[step]), hopeful[step + 1].argmin()
        copy.successors[~hopeful[step][:, None] & (copy.successors != NO_EDGE)] = lost
        layers.append(copy)
    return timeline._replace(layers=layers, rotations=timeline.rotations[models[-1]])


def _gates(problem: Problem, step: int, layer: Controller) -> bool:
    """Whether a step is in a gate slot, measures nothing, and has no length of its own."""
    if any(isinstance(problem.actions[action], Scheduled) for action in layer.actions):
        return False
    measures = (layer.successors[:, 1:] != NO_EDGE).any()
    return problem.slots[step % len(problem.slots)].adaptive and not measures


def _merge(
    layers: Sequence[Controller], rotations: np.ndarray | None
) -> tuple[Controller, list[Block]]:
    """One table for all of ``layers``, whose actions number the distinct blocks."""
    names: dict[object, int] = {}
    blocks, actions = {}, []
    successors = np.full_like(layers[0].successors, NO_EDGE)
    for start in range(layers[0].num_states):
        row, steps = start, []
        for x in layers:
            steps.append((int(x.actions[row]), float(x.angles[row, 0]), int(x.paulis[row, 0])))
            row = x.successors[row, 0]
        block = Block(tuple(steps), np.eye(2) if rotations is None else rotations[row])
        name = names.setdefault((block.steps, block.rotation.tobytes()), len(names))
        blocks[name], successors[start, 0] = block, row
        actions.append(name)
    return Controller.build(actions, successors), list(blocks.values())
