"""A controller and its decoding as plain data and back."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..control.controller import NO_EDGE, Controller, Program
from ..problem.actions import Action
from ..problem.layers import parts_of, together
from ..problem.limits import MAX_STATES
from ..problem.problem import Problem
from .actions import read_action, write_action
from .fields import Field


def write_actions(actions: Iterable[Action], problem: Problem) -> list[Any]:
    """A controller's extra actions, each as the list of its parts; the user's are indices."""
    numbers = {action.key: index for index, action in enumerate(problem.base.actions)}
    return [
        [numbers.get(part.key) or write_action(part) for part in parts_of(action)]
        for action in actions
    ]


def read_actions(field: Field, problem: Problem) -> tuple[Action, ...]:
    """The inverse of ``write_actions``; none if the field is null."""

    def part(item: Field) -> Action:
        if isinstance(item.value, dict):
            return read_action(item, problem)
        return problem.actions[item.integer(1, len(problem.actions) - 1)]

    listed = [] if field.is_null else field.items(MAX_STATES)
    return tuple(together(*map(part, entry.items(problem.num_qubits))) for entry in listed)


def write_controller(controller: Controller, problem: Problem, known: int = 0) -> dict[str, Any]:
    """The controller's part of a document, less the first ``known`` of its extra actions."""
    document: dict[str, Any] = replace(controller, extra=()).to_arrays()
    if extra := controller.extra[known:]:
        document["extra"] = write_actions(extra, problem)
    return document


def read_controller(field: Field, problem: Problem, known: Sequence[Action] = ()) -> Controller:
    """The inverse of ``write_controller``."""
    durations, discards = field.get("durations"), field.get("discards")
    controller = Controller(
        field["actions"].array("int64", None),
        field["successors"].array("int64", None, None),
        field["paulis"].array("int64", None, None),
        field["angles"].array("float64", None, None),
        extra=(*known, *read_actions(field.get("extra"), problem)),
    )
    if not durations.is_null:
        controller = replace(controller, durations=durations.array("int64", None))
    if not discards.is_null:
        controller = replace(controller, discards=discards.array("bool", None))
    controller.check(problem)
    return controller


def write_decoding(program: Program, problem: Problem) -> dict[str, Any]:
    """What a program adds to its controller."""
    document = {
        "steps": program.ending_steps,
        "controller": write_controller(program.ending, problem, len(program.controller.extra)),
        "entry": program.entry.astype(np.int64),
        "rotations": program.rotations.astype(np.complex128),
    }
    if program.kept is not None:
        document |= {"herald": list(map(int, program.herald)), "kept": program.kept.astype(bool)}
    return document


def read_decoding(field: Field, problem: Problem, controller: Controller) -> Program:
    """The program for the problem's steps, checked to be one that can run to its end."""
    steps = field["steps"].integer(limit=problem.steps)
    ending = read_controller(field["controller"], problem, controller.extra)
    if ending.is_timed:
        raise ValueError(f"{field.place}.controller must take one step in each state")
    entry = field["entry"].array("int64", controller.num_expanded_states)
    if entry.min() < NO_EDGE or entry.max() >= ending.num_states:
        raise ValueError(f"{field.place}.entry names a state that the decoding does not have")
    rotations = field["rotations"].unitaries(ending.num_states, 2, 2)
    herald, kept = tuple[int, ...](), None
    if not field.get("kept").is_null:
        herald = field["herald"].qubits(problem.num_qubits)
        if not set(herald) <= set(problem.final_readout):
            raise ValueError(f"{field.place}.herald names a qubit that cannot be read at the end")
        kept = field["kept"].array("bool", ending.num_states, 2 ** len(herald))
    handover, problem = problem.steps - steps, problem.with_actions(ending.extra)
    roots = entry[_walk(problem, controller.expanded(), np.array([0]), 0, handover)]
    if (roots == NO_EDGE).any():
        raise ValueError(f"{field.place} has no entry for a state that the controller reaches")
    _walk(problem, ending, roots, handover, problem.steps)
    return Program(problem.steps, controller, steps, ending, entry, rotations, herald, kept)


def _walk(
    problem: Problem, controller: Controller, states: np.ndarray, step: int, stop: int
) -> np.ndarray:
    """The states possible at ``stop``, if ``states`` are at ``step``; each must obey its slot."""
    slots, seen = len(problem.slots), dict[tuple[int, int], int]()
    while step < stop:
        # The sets soon repeat; skip the whole periods, so that many steps cost no time.
        period = step - seen.setdefault((step % slots, hash(states.tobytes())), step)
        if period and stop - step >= period:
            step += (stop - step) // period * period
            continue
        if not problem.allowed[step % slots, controller.actions[states]].all():
            raise ValueError("the controller takes an action in a slot that does not allow it")
        successors = controller.successors[states]
        reached = np.zeros(controller.num_states, dtype=bool)
        reached[successors[successors != NO_EDGE]] = True
        states, step = np.flatnonzero(reached), step + 1
    return states
