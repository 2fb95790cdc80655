"""A strategy in words: what ``print(policy)`` shows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ... import monitoring
from ...problem import paulis
from ...problem.problem import Problem
from ..controller import Controller, Program, idle_controller
from ..scoring.error_rate import error_rate
from ..scoring.exact import Score
from .by_name import NamedCourse
from .likeliest_path import Branch, Edge, LikeliestPath, usual_ending
from .stabilizers import lightest_code
from .stretches import StretchReader
from .words import (
    action_words,
    code_lines,
    correction_words,
    counted,
    glued,
    joined,
    near_one,
    outcome_words,
    percent,
    step_words,
    wrapped,
)

# The most lines of a section, branches shown, and words of a branch.
_LINES, _BRANCHES, _BRANCH_WORDS = 10, 4, 11
# An outcome that is less likely than this is one of several ordinary ones, not the expected one.
_EXPECTED = 0.75
# A shorter run says little about the error rate far from its ends.
_LONG_RUN = 1000


def describe(problem: Problem, program: Program, score: Score) -> str:
    """The score, the encoding, the usual cycle, the likeliest branches and the decoding."""
    problem = problem.variant(steps=program.steps)
    states = counted(program.controller.num_states, "controller state")
    size = (
        f"{counted(problem.num_qubits, 'qubit')}, with the state on qubit {problem.data_qubit}; "
        f"{counted(program.steps, 'step')}; {states}."
    )
    with monitoring.phase("describing the policy"):
        reader = StretchReader(LikeliestPath(problem, program.controller))
        course = NamedCourse(reader) if reader.by_name else _CourseByGates(reader)
        sections = [
            [size],
            _score(problem, program.controller, score),
            *course.sections(),
            _decoding(reader, program),
            course.conventions() if isinstance(course, NamedCourse) else _conventions(program),
        ]
    return "\n\n".join("\n".join(map(wrapped, lines)) for lines in sections if lines)


def _score(problem: Problem, controller: Controller, score: Score) -> list[str]:
    gain = f"{score.lifetime_gain:#.4g}".rstrip(".")
    lines = [
        "Score (exact)",
        f"  lifetime gain  {gain:<9} times the idle qubit's lifetime",
        f"  R_Q            {near_one(score.recoverable_information):<9} recoverable "
        "information, before decoding",
        f"  O_Q            {near_one(score.overlap):<9} worst-case fidelity of the circuit, "
        "decoding included",
    ]
    # The dense engine would have to follow a run of unknown length.
    if problem.steps >= _LONG_RUN and problem.is_clifford and not controller.angles.any():
        own, bare = (error_rate(problem, each) for each in (controller, idle_controller(problem)))
        lines.append(f"  error rate     {own:<9.3g} a step, in a long run; {bare:.3g} when idle")
    return lines


def _decoding(reader: StretchReader, program: Program) -> list[str]:
    problem = reader.usual.problem
    edges, end = usual_ending(reader.usual, program)
    rotates = float(abs(np.trace(program.rotations[end]))) < 2 - 1e-9
    if not program.ending_steps:
        return [
            "No decoding is needed" + ", but for a last rotation of the data qubit" * rotates + "."
        ]
    heading = f"Decoding ({counted(program.ending_steps, 'step')} at the end, on the usual path)"
    if reader.by_name:
        taken = [problem.actions[program.ending.actions[edge.state]] for edge in edges]
        reads = sum(len(action.measured_qubits) for action in taken)
        others = sum(bool(action.operations) and not action.measured_qubits for action in taken)
        return [
            heading,
            f"  {counted(reads, 'measurement')} and {counted(others, 'other action')} return the "
            f"state to qubit {problem.data_qubit}. The outcomes choose its last, free rotation.",
        ]
    words = step_words(problem, program.ending, edges)
    return [heading, f"  {joined(words + ['a free rotation of the data qubit'] * rotates)}"]


def _conventions(program: Program) -> list[str]:
    if not _corrects(program.controller) and not _corrects(program.ending):
        return []
    turns = program.controller.angles.any() or program.ending.angles.any()
    text = "Corrections [in brackets] take no step" + "; RZ acts on the data qubit" * bool(turns)
    if program.controller.successors[:, 1:].max(initial=-1) < 0 and not program.ending_steps:
        return [text + "."]
    return [
        f"{text}. Outcomes are given with all earlier corrections applied, including those that "
        "stand in for a reset."
    ]


def _corrects(controller: Controller) -> bool:
    return bool(controller.paulis.any() or np.abs(controller.angles).max() > 1e-9)


class _CourseByGates:
    """The sections on the opening, the usual cycle and the branches, one step at a time."""

    def __init__(self, reader: StretchReader) -> None:
        self.usual = usual = reader.usual
        self.problem, self.controller, self.codes = usual.problem, usual.controller, reader.codes
        # Begin the cycle after a measurement, so that each of its lines holds a whole check.
        ends = [k + 1 for k, edge in enumerate(usual.cycle) if self._measures(edge)]
        first = ends[0] if ends and ends[-1] != len(usual.cycle) else 0
        self.opening = usual.opening + usual.cycle[:first]
        self.cycle = usual.cycle[first:] + usual.cycle[:first]
        self.rest = reader.rest
        # The cycle is told as on its second lap, when the opening no longer shows.
        path = self.opening + 2 * self.cycle
        self.actions = [int(self.controller.actions[edge.state]) for edge in path]
        self.tableaux = self.codes.along(self.actions)
        self.step_of = {edge.state: step for step, edge in enumerate(path)}

    def sections(self) -> Iterator[list[str]]:
        opening, cycle = self.opening, self.cycle
        if not self.controller.actions.any():
            yield self._waiting()
            return
        tableau = self.tableaux[len(opening)]
        code = lightest_code(tableau) if tableau else None
        encodes = bool(opening and code and code.stabilisers)
        if opening:
            title = "Encoding" if encodes else "Opening"
            heading = f"{title if cycle else 'Usual course'} ({counted(len(opening), 'step')})"
            yield [
                heading,
                *self._lines(opening),
                *(code_lines(self.problem, code) if code else []),
            ]
        if cycle:
            # A cycle that encodes anew each time has its code only half way round.
            inner = lightest_code(self.rest) if self.rest and not encodes else None
            yield self._cycle() + (code_lines(self.problem, inner) if inner else [])
        if branches := self.usual.branches():
            yield self._branches(branches)

    def _waiting(self) -> list[str]:
        """A controller that takes no action, though it may pulse."""
        line = "The state waits on the data qubit; nothing is encoded or measured."
        if not _corrects(self.controller):
            return [line]
        path = self.opening + self.cycle * (1 + self.problem.steps // max(len(self.cycle), 1))
        path = path[: self.problem.steps]
        pulses = sum(bool(self.controller.paulis[edge.state, 0]) for edge in path)
        line += f" It gets {counted(pulses, 'pulse')}:" if pulses else ""
        return [line, f"  {joined(self._words(path))}"]

    def _cycle(self) -> list[str]:
        cycle = self.cycle
        if self._words(cycle) in (["idle"], [f"idle ×{len(cycle)}"]):
            return ["Then it waits; nothing more is measured."]
        share = percent(self.usual.share(cycle))
        heading = f"Usual cycle ({counted(len(cycle), 'step')}; {share} of the run)"
        return [heading, *self._lines(cycle)]

    def _lines(self, edges: Sequence[Edge]) -> list[str]:
        """A line for each measurement, with the gates that lead up to it."""
        stops = [k + 1 for k, edge in enumerate(edges) if self._measures(edge)]
        bounds = sorted({0, *stops, len(edges)})
        lines = []
        for start, stop in list(zip(bounds, bounds[1:], strict=False))[:_LINES]:
            last = edges[stop - 1]
            if stop in stops:
                words = [*self._words(edges[start : stop - 1]), self._check(last)]
                lines.append(f"  {joined(words)}: {self._outcomes(last)}")
            else:
                lines.append(f"  {joined(self._words(edges[start:stop]))}")
        if len(bounds) > _LINES + 1:
            lines.append(f"  … and {counted(len(edges) - bounds[_LINES], 'more step')}")
        return lines

    def _check(self, edge: Edge) -> str:
        label = action_words(self.problem, self.controller.actions[edge.state])
        strings = self.codes.checks(self.tableaux, self.actions, self.step_of[edge.state])
        return label + (f" (checks {' and '.join(map(paulis.label, strings))})" if strings else "")

    def _outcomes(self, usual: Edge) -> str:
        """The usual outcome, and those that differ from it only by their correction."""
        path, parts = self.usual, []
        others = [e for e in path.alternatives(usual) if path.target(e) == path.target(usual)]
        for edge in [usual, *sorted(others, key=lambda edge: -edge.chance)[:3]]:
            bits = outcome_words(self.problem, self.controller.actions[edge.state], edge.outcome)
            fix = correction_words(self.controller, edge.state, edge.outcome)
            parts.append(glued(f"{bits} ({percent(edge.chance)})" + (f" [{fix}]" if fix else "")))
        return "gives " + " or ".join(parts)

    def _branches(self, branches: Sequence[Branch]) -> list[str]:
        rare = all(branch.edges[0].chance < 1 - _EXPECTED for branch in branches[:_BRANCHES])
        title = "Recovery branches" if rare else "Other branches"
        lines = [f"{title} (commonest first, each along its likeliest outcomes)"]
        for number, branch in enumerate(branches[:_BRANCHES], 1):
            first, *rest = branch.edges
            bits = outcome_words(self.problem, self.controller.actions[first.state], first.outcome)
            fix = correction_words(self.controller, first.state, first.outcome)
            words = [f"[{fix}]"] * bool(fix) + self._words(rest)
            if not branch.returns:
                end = "it goes on along another path"
            elif rest:
                end = f"back on the usual path after {counted(len(rest), 'step')}"
            else:
                end = "straight to another point of the usual path"
            lines += [
                f"  {number}. {self._check(first)} gives {bits}, {self._where(first)}; "
                f"{branch.times:.2g} times a run",
                f"     {joined(words, _BRANCH_WORDS)}; {end}" if words else f"     {end}",
            ]
        if left := branches[_BRANCHES:]:
            times = sum(branch.times for branch in left)
            lines.append(f"  Left out: {len(left)} more, together {times:.2g} times a run.")
        return lines

    def _where(self, edge: Edge) -> str:
        """Which measurement of the cycle or the opening this is, in the order of their lines."""
        inside = any(edge.state == other.state for other in self.cycle)
        part = self.cycle if inside else self.opening
        measuring = [other.state for other in part if self._measures(other)]
        return f"line {measuring.index(edge.state) + 1} of the {'cycle' if inside else 'opening'}"

    def _measures(self, edge: Edge) -> bool:
        return bool(self.problem.actions[self.controller.actions[edge.state]].measured_qubits)

    def _words(self, edges: Sequence[Edge]) -> list[str]:
        return step_words(self.problem, self.controller, edges)
