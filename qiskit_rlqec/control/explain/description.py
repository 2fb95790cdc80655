"""A strategy in words: what ``print(policy)`` shows."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ... import monitoring
from ...problem.devices.scheduled import Scheduled
from ...problem.layers import Layer
from ...problem.problem import IDLE, Problem
from ..controller import NO_EDGE, Controller, Program, idle_controller
from ..scoring.error_rate import error_rate
from ..scoring.exact import Score
from .course import Course
from .error_budget import quiet_actions, step_times
from .likeliest_path import Edge, Visits, usual_ending
from .segments import SegmentReader, edges_of
from .words import action_words, code_lines, counted, joined, near_one, percent, step_words, wrapped

# A shorter run says little about the error rate far from its ends.
_LONG_RUN = 1000
# The most readings of a herald that are listed, and a timetable's lines and characters of a label.
_READINGS, _EVENTS, _LONGEST_LABEL = 6, 20, 200


def describe(problem: Problem, program: Program, score: Score) -> str:
    """The score, the encoding, the usual cycle, the likeliest branches and the recovery."""
    problem = problem.variant(steps=program.steps)
    states = counted(program.controller.num_states, "controller state")
    register = counted(problem.num_qubits, "qubit")
    if problem.has_levels:
        register = f"Subsystems of {list(problem.dims)} levels"
    size = (
        f"{register}, with the state on {_holder(problem)} {problem.data_qubit}; "
        f"{counted(program.steps, 'step')}; {states}."
    )
    with monitoring.phase("describing the policy"):
        program = program.compressed()
        reader = SegmentReader(Visits(problem, program.controller))
        course = Course(reader, discards=program.may_discard)
        edges, end = usual_ending(
            reader.visits, edges_of(reader.opening), edges_of(reader.cycle), program
        )
        if any(isinstance(action, Scheduled) for action in program.extra):
            middle = [_timetable(course, program)]
        elif program.controller.actions.any() or _corrects(program.controller):
            middle = [*course.sections(), _recovery(problem, program, edges, end)]
        else:
            line = (
                f"The state waits on the data {_holder(problem)}; nothing is encoded or measured."
            )
            middle = [[line], _recovery(problem, program, edges, end)]
        sections = [
            [size],
            _score(problem, program, score),
            *middle,
            _herald(program, end),
            _conventions(course, program),
        ]
    return "\n\n".join("\n".join(map(wrapped, lines)) for lines in sections if lines)


def _score(problem: Problem, program: Program, score: Score) -> list[str]:
    gain, controller = f"{score.lifetime_gain:#.4g}".rstrip("."), program.controller
    runs, every = ("the kept runs", ", all runs") if program.may_discard else ("the circuit", "")
    lines = [
        "Score (exact)",
        f"  lifetime gain  {gain:<9} times the idle {_holder(problem)}'s lifetime{every}",
        f"  R_Q            {near_one(score.recoverable_information):<9} recoverable "
        f"information, before the recovery{every}",
        f"  O_Q            {near_one(score.overlap):<9} worst-case fidelity of {runs}, "
        "recovery included",
    ]
    if problem.has_levels or program.may_discard:
        lines.append(
            f"  avg. fidelity  {near_one(score.average_fidelity):<9} of {runs}, averaged over the "
            "input states"
        )
    if program.may_discard:
        lines.append(
            f"  acceptance     {percent(score.acceptance):<9} of the runs are kept, for the worst "
            "input; the others are discarded"
        )
    # The dense engine would have to follow a run of unknown length.
    elif problem.steps >= _LONG_RUN and problem.is_clifford and not controller.angles.any():
        own, bare = (error_rate(problem, each) for each in (controller, idle_controller(problem)))
        lines.append(f"  error rate     {own:<9.3g} a step, in a long run; {bare:.3g} when idle")
    return lines


def _timetable(course: Course, program: Program) -> list[str]:
    """A device's memory whose steps have lengths of their own: its gates and pulses, by time."""
    problem, taken = course.problem, quiet_actions(program)
    events, now = defaultdict[str, list[str]](list), 0.0
    for index, seconds in zip(taken, step_times(problem, program), strict=True):
        action = problem.actions[index]
        if isinstance(action, Scheduled) and action.chances is None:
            for start, (_, qubits) in zip(action.starts, action.operations, strict=True):
                events[f"{(now + start) * 1e6:.3f}"].append(f"X {qubits[0]}")
        elif index != IDLE:
            events[f"{now * 1e6:.3f}"].append(action_words(problem, index, _LONGEST_LABEL))
        now += seconds
    lines = [f"  {time:>8}  {', '.join(words)}" for time, words in events.items()]
    lines = lines if len(lines) <= _EVENTS else [*lines[: _EVENTS - 2], "  …", lines[-1]]
    tableaux = course.reader.codes.along(taken[:1])
    return [
        f"Timetable (in µs, {now * 1e6:.4g} in all; no feedback; changes of basis are not listed)",
        *(lines or ["  The state only waits."]),
        *code_lines(problem, tableaux[-1]),
    ]


def _recovery(problem: Problem, program: Program, edges: list[Edge], end: int) -> list[str]:
    rotates = float(abs(np.trace(program.rotations[end]))) < 2 - 1e-9
    turned = "the two lowest levels" if problem.dims[problem.data_qubit] > 2 else "the data qubit"
    if not program.ending_steps:
        return ["No recovery is needed" + f", but for a last rotation of {turned}" * rotates + "."]
    words = step_words(problem, program.ending, edges)
    return [
        f"Recovery ({counted(program.ending_steps, 'step')} at the end, on the usual path)",
        f"  {joined(words + [f'a free rotation of {turned}'] * rotates)}",
    ]


def _herald(program: Program, end: int) -> list[str]:
    """Which runs are kept, of those that reach the usual end and of the others."""
    if program.kept is None:
        return []
    lines, count = ["Herald (a run is kept if this register is 0)"], len(program.herald)
    if count:
        readings = [format(k, f"0{count}b")[::-1] for k in np.flatnonzero(program.kept[end])]
        passes = (
            "whatever they give"
            if program.kept[end].all()
            else f"if they give {joined(readings, _READINGS) or 'nothing'}"
        )
        lines.append(
            f"  After the last step the qubits {list(program.herald)} are measured. On the usual "
            f"path the run is kept {passes}."
        )
    last = program.entry[program.entry != NO_EDGE]
    for _ in range(program.ending_steps):
        last = np.setdiff1d(program.ending.successors[last], NO_EDGE)
    if not program.kept[last].any(axis=1).all():
        lines.append("  Some earlier outcomes discard the run, whatever follows.")
    return lines


def _holder(problem: Problem) -> str:
    return "subsystem" if problem.has_levels else "qubit"


def _conventions(course: Course, program: Program) -> list[str]:
    layers = any(isinstance(action, Layer) for action in program.extra)
    lines = ["Actions joined by | start together."] * layers
    if not _corrects(program.controller) and not _corrects(program.ending):
        return lines
    turns = program.controller.angles.any() or program.ending.angles.any()
    text = "Corrections [in brackets] take no step" + "; RZ acts on the data qubit" * bool(turns)
    if course.syndromes.is_relative:
        return [
            *lines,
            f"{text}. A check fires, or gives 1, if it differs from the code with no error, after "
            "all earlier corrections. Paulis that only undo a check's own gates are left out.",
        ]
    if program.controller.successors[:, 1:].max(initial=-1) < 0 and not program.ending_steps:
        return [*lines, text + "."]
    return [
        *lines,
        f"{text}. Outcomes are given with all earlier corrections applied, including those that "
        "stand in for a reset.",
    ]


def _corrects(controller: Controller) -> bool:
    return bool(controller.paulis.any() or np.abs(controller.angles).max() > 1e-9)
