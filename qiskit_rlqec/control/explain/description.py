"""A strategy in words: what ``print(policy)`` shows."""

from __future__ import annotations

from itertools import chain, cycle

import numpy as np

from ... import monitoring
from ...problem.problem import Problem
from ..controller import Controller, Program, idle_controller
from ..scoring.error_rate import error_rate
from ..scoring.exact import Score
from .course import Course
from .likeliest_path import Visits, usual_ending
from .segments import SegmentReader, edges_of
from .words import counted, joined, near_one, step_words, wrapped

# A shorter run says little about the error rate far from its ends.
_LONG_RUN = 1000


def describe(problem: Problem, program: Program, score: Score) -> str:
    """The score, the encoding, the usual cycle, the likeliest branches and the recovery."""
    problem = problem.variant(steps=program.steps)
    states = counted(program.controller.num_states, "controller state")
    size = (
        f"{counted(problem.num_qubits, 'qubit')}, with the state on qubit {problem.data_qubit}; "
        f"{counted(program.steps, 'step')}; {states}."
    )
    with monitoring.phase("describing the policy"):
        program = program.compressed()
        course = Course(SegmentReader(Visits(problem, program.controller)))
        sections = [
            [size],
            _score(problem, program.controller, score),
            *(course.sections() if program.controller.actions.any() else [_waiting(course)]),
            _recovery(course.reader, program),
            _conventions(course, program),
        ]
    return "\n\n".join("\n".join(map(wrapped, lines)) for lines in sections if lines)


def _score(problem: Problem, controller: Controller, score: Score) -> list[str]:
    gain = f"{score.lifetime_gain:#.4g}".rstrip(".")
    lines = [
        "Score (exact)",
        f"  lifetime gain  {gain:<9} times the idle qubit's lifetime",
        f"  R_Q            {near_one(score.recoverable_information):<9} recoverable "
        "information, before the recovery",
        f"  O_Q            {near_one(score.overlap):<9} worst-case fidelity of the circuit, "
        "recovery included",
    ]
    # The dense engine would have to follow a run of unknown length.
    if problem.steps >= _LONG_RUN and problem.is_clifford and not controller.angles.any():
        own, bare = (error_rate(problem, each) for each in (controller, idle_controller(problem)))
        lines.append(f"  error rate     {own:<9.3g} a step, in a long run; {bare:.3g} when idle")
    return lines


def _waiting(course: Course) -> list[str]:
    """A controller that takes no action, though it may pulse."""
    line = "The state waits on the data qubit; nothing is encoded or measured."
    problem, controller = course.problem, course.controller
    if not _corrects(controller):
        return [line]
    path, time = [], 0
    for edge in chain(edges_of(course.opening), cycle(edges_of(course.cycle))):
        if (time := time + controller.durations[edge.state]) > problem.steps:
            break
        path.append(edge)
    pulses = sum(bool(controller.paulis[edge.state, 0]) for edge in path)
    line += f" It gets {counted(pulses, 'pulse')}:" if pulses else ""
    return [line, f"  {joined(step_words(problem, controller, path))}"]


def _recovery(reader: SegmentReader, program: Program) -> list[str]:
    problem, path = reader.visits.problem, (edges_of(reader.opening), edges_of(reader.cycle))
    edges, end = usual_ending(reader.visits, *path, program)
    rotates = float(abs(np.trace(program.rotations[end]))) < 2 - 1e-9
    if not program.ending_steps:
        but = ", but for a last rotation of the data qubit" * rotates
        return [f"No recovery is needed{but}."]
    words = step_words(problem, program.ending, edges)
    return [
        f"Recovery ({counted(program.ending_steps, 'step')} at the end, on the usual path)",
        f"  {joined(words + ['a free rotation of the data qubit'] * rotates)}",
    ]


def _conventions(course: Course, program: Program) -> list[str]:
    if not _corrects(program.controller) and not _corrects(program.ending):
        return []
    turns = program.controller.angles.any() or program.ending.angles.any()
    text = "Corrections [in brackets] take no step" + "; RZ acts on the data qubit" * bool(turns)
    if course.syndromes.is_relative:
        return [
            f"{text}. A check fires, or gives 1, if it differs from the code with no error, after "
            "all earlier corrections. Paulis that only undo a check's own gates are left out."
        ]
    if program.controller.successors[:, 1:].max(initial=-1) < 0 and not program.ending_steps:
        return [text + "."]
    return [
        f"{text}. Outcomes are given with all earlier corrections applied, including those that "
        "stand in for a reset."
    ]


def _corrects(controller: Controller) -> bool:
    return bool(controller.paulis.any() or np.abs(controller.angles).max() > 1e-9)
