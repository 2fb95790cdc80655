"""A controller and its decoding as plain data and back."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..control.controller import NO_EDGE, Controller, Program
from ..problem.problem import Problem
from .fields import Field


def write_controller(controller: Controller) -> dict[str, Any]:
    """The controller's part of a document."""
    return {
        "actions": controller.actions.astype(np.int64),
        "successors": controller.successors.astype(np.int64),
        "paulis": controller.paulis.astype(np.int64),
        "angles": controller.angles.astype(np.float64),
    }


def read_controller(field: Field, problem: Problem) -> Controller:
    """The inverse of ``write_controller``."""
    controller = Controller(
        field["actions"].array("int64", None),
        field["successors"].array("int64", None, None),
        field["paulis"].array("int64", None, None),
        field["angles"].array("float64", None, None),
    )
    controller.check(problem)
    return controller


def write_decoding(program: Program) -> dict[str, Any]:
    """What a program adds to its controller."""
    return {
        "steps": program.ending_steps,
        "controller": write_controller(program.ending),
        "entry": program.entry.astype(np.int64),
        "rotations": program.rotations.astype(np.complex128),
    }


def read_decoding(field: Field, problem: Problem, controller: Controller) -> Program:
    """The program for the problem's steps, checked to be one that can run to its end."""
    steps = field["steps"].integer(limit=problem.steps)
    ending = read_controller(field["controller"], problem)
    entry = field["entry"].array("int64", controller.num_states)
    if entry.min() < NO_EDGE or entry.max() >= ending.num_states:
        raise ValueError(f"{field.place}.entry names a state that the decoding does not have")
    rotations = field["rotations"].unitaries(ending.num_states, 2, 2)
    handover = problem.steps - steps
    roots = entry[_walk(problem, controller, np.array([0]), 0, handover)]
    if (roots == NO_EDGE).any():
        raise ValueError(f"{field.place} has no entry for a state that the controller reaches")
    _walk(problem, ending, roots, handover, problem.steps)
    return Program(problem.steps, controller, steps, ending, entry, rotations)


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
