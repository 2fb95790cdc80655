"""The gate slots between two long slots as one step, so that no conditional comes between gates.

A conditional takes time, and in the middle of a parity check that time is unprotected: the ancilla
holds half of the parity, which can be a logical operator, and its dephasing is then a logical
error. Gate slots measure nothing, so the state before the first decides them all. The circuit can
therefore branch once, next to the wait in which the model counts the time of conditionals.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...control.controller import NO_EDGE, Controller, Program, concatenate, idle_controller
from ...problem.devices.scheduled import Scheduled
from ...problem.problem import IDLE, Problem
from ..styles import timeline


class Block(NamedTuple):
    """One branch: the action, RZ angle and Pauli string of each step, and a last rotation."""

    steps: tuple[tuple[int, float, int], ...]
    rotation: np.ndarray


class Merged(NamedTuple):
    """A program in which some steps stand for several of another's.

    Attributes:
        problem: The problem with further actions, which only name the blocks.
        spans: For each step, those of the original that it stands for.
        blocks: For each step, the block behind each of its actions; none if it is as it was.
    """

    problem: Problem
    program: Program
    spans: list[range]
    blocks: list[dict[int, Block]]


def merge_gate_slots(problem: Problem, program: Program) -> Merged:
    """Merge each sequence of gate slots that depends on outcomes, if conditionals take time."""
    if not (problem.device and problem.device.conditional_time):
        spans = [range(k, k + 1) for k in range(program.steps)]
        return Merged(problem, program, spans, [{} for _ in spans])
    machine = timeline.join(program)
    *layers, last = timeline.layers(machine, program.steps)
    rotations, kept = machine.rotations[last.actions], machine.kept[last.actions]
    if program.may_discard and kept.any():
        layers, rotations = _without_needless_branches(layers, rotations, kept.any(axis=1))
    unturned = np.broadcast_to(np.eye(2, dtype=complex), rotations.shape)

    spans, tables, blocks = [], [], []
    for only_gates, group in groupby(range(program.steps), lambda k: _gates(problem, k, layers[k])):
        steps = list(group)
        span = range(steps[0], steps[-1] + 1)
        turns = rotations if span.stop == program.steps else None
        if only_gates:
            table, found = _merge([layers[k] for k in span], turns, len(problem.actions))
            if len(found) > 1:
                spans.append(span)
                tables.append(table)
                blocks.append(found)
                rotations = rotations if turns is None else unturned
                continue
        spans += [range(k, k + 1) for k in span]
        tables += [layers[k] for k in span]
        blocks += [{} for _ in span]

    names = [problem.actions[IDLE]] * max(map(len, blocks))
    named = problem.variant(actions=[*problem.actions, *names])
    merged = _in_turn(problem, tables, rotations)
    if program.may_discard:
        merged = replace(merged, herald=program.herald, kept=kept)
    return Merged(named, merged, spans, blocks)


def _without_needless_branches(
    layers: Sequence[Controller], rotations: np.ndarray, hopeful: np.ndarray
) -> tuple[list[Controller], np.ndarray]:
    """Let runs that are sure to be discarded act as some others do, since it does not matter how.

    ``hopeful`` says for each way to end whether it may be kept.
    """
    rotations = np.where(hopeful[:, None, None], rotations, rotations[hopeful.argmax()])
    changed = []
    for layer in reversed(layers):
        lost = hopeful.argmin()
        hopeful = (hopeful[layer.successors] & (layer.successors != NO_EDGE)).any(axis=1)
        copy = layer.select(np.where(hopeful, np.arange(len(hopeful)), hopeful.argmax()))
        copy.successors[~hopeful[:, None] & (copy.successors != NO_EDGE)] = lost
        changed.append(copy)
    return changed[::-1], rotations


def _gates(problem: Problem, step: int, layer: Controller) -> bool:
    """Whether a step is in a gate slot, measures nothing, and has no length of its own."""
    if any(isinstance(problem.actions[action], Scheduled) for action in layer.actions):
        return False
    measures = (layer.successors[:, 1:] != NO_EDGE).any()
    return problem.slots[step % len(problem.slots)].adaptive and not measures


def _merge(
    layers: Sequence[Controller], rotations: np.ndarray | None, first_name: int
) -> tuple[Controller, dict[int, Block]]:
    """One table for all of ``layers``, whose actions name the distinct blocks."""
    names: dict[object, int] = {}
    blocks, actions = {}, []
    successors = np.full_like(layers[0].successors, NO_EDGE)
    for start in range(layers[0].num_states):
        row, steps = start, []
        for x in layers:
            steps.append((int(x.actions[row]), float(x.angles[row, 0]), int(x.paulis[row, 0])))
            row = x.successors[row, 0]
        block = Block(tuple(steps), np.eye(2) if rotations is None else rotations[row])
        name = names.setdefault((block.steps, block.rotation.tobytes()), first_name + len(names))
        blocks[name], successors[start, 0] = block, row
        actions.append(name)
    return Controller.build(actions, successors), blocks


def _in_turn(problem: Problem, layers: Sequence[Controller], rotations: np.ndarray) -> Program:
    """The program that goes through ``layers`` once, and ends in a state for each rotation."""
    ending = idle_controller(problem, len(rotations))
    tables, count = [], 0
    for layer, following in zip(layers, [*layers[1:], ending], strict=True):
        count += layer.num_states
        renamed = count + np.arange(following.num_states)
        tables.append(layer.select(np.arange(layer.num_states), renamed))
    ends = np.arange(len(rotations))
    controller = concatenate([*tables, ending.select(ends, count + ends)])
    entry = np.concatenate([np.full(count, NO_EDGE), ends])
    return Program(len(layers), controller, 0, ending, entry, rotations)
