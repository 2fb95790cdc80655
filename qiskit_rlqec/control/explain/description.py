"""A strategy in words: what ``print(policy)`` shows."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from ...problem import checks, paulis
from ...problem.problem import IDLE, Problem
from ..controller import NO_EDGE, Controller, Program
from ..scoring.exact import Score
from .likeliest_path import Branch, Edge, LikeliestPath, usual_ending
from .stabilizers import Code, Course

_WIDTH = 96
# The most lines of a section, words of a line, characters of a label, and branches shown.
_LINES, _WORDS, _LABEL, _BRANCHES = 10, 20, 40, 4
_BRANCH_WORDS = 11
# An outcome that is less likely than this is one of several ordinary ones, not the expected one.
_EXPECTED = 0.75
# It keeps a word's parts on one line, until the text is wrapped.
_GLUE = "\x00"


def describe(problem: Problem, program: Program, score: Score) -> str:
    """The score, the encoding, the usual cycle, the likeliest branches and the decoding."""
    problem = problem.variant(steps=program.steps)
    states = program.controller.num_states
    gain = f"{score.lifetime_gain:#.4g}".rstrip(".")
    sections = [
        [
            f"{_count(problem.num_qubits, 'qubit')}, with the state on qubit {problem.data_qubit}; "
            f"{_count(program.steps, 'step')}; {_count(states, 'controller state')}."
        ],
        [
            "Score (exact)",
            f"  lifetime gain  {gain:<9} times the idle qubit's lifetime",
            f"  R_Q            {_near_one(score.recoverable_information):<9} recoverable "
            "information, before decoding",
            f"  O_Q            {_near_one(score.overlap):<9} worst-case fidelity of the circuit, "
            "decoding included",
        ],
        *_Narrator(problem, program).sections(),
    ]
    return "\n\n".join("\n".join(map(_wrapped, lines)) for lines in sections)


def action_words(problem: Problem, action: int, width: int = _LABEL) -> str:
    """An action's label, made safe to print and cut to ``width``."""
    label = checks.printable(problem.actions[action].label)
    return label if len(label) <= width else label[: width - 1] + "…"


def outcome_words(problem: Problem, action: int, outcome: int) -> str:
    """The bits of an outcome, in the order of the action's measurements."""
    return "".join(
        str(outcome >> k & 1) for k in range(len(problem.actions[action].measured_qubits))
    )


def correction_words(controller: Controller, state: int, outcome: int) -> str:
    """An edge's correction, such as ``RZ(+0.12) X3``; empty if there is none."""
    angle, string = controller.angles[state, outcome], controller.paulis[state, outcome]
    parts = [f"RZ({angle:+.3g})"] if abs(angle) > 1e-9 else []
    return " ".join(parts + ([paulis.label(string)] if string else []))


class _Narrator:
    def __init__(self, problem: Problem, program: Program) -> None:
        self.problem, self.program, self.controller = problem, program, program.controller
        self.habits = habits = LikeliestPath(problem, self.controller)
        # Begin the cycle after a measurement, so that each of its lines holds a whole check.
        ends = [k + 1 for k, e in enumerate(habits.cycle) if self._measures(self.controller, e)]
        first = ends[0] if ends and ends[-1] != len(habits.cycle) else 0
        self.opening = habits.opening + habits.cycle[:first]
        self.cycle = habits.cycle[first:] + habits.cycle[:first]
        # The cycle is told as on its second lap, when the opening no longer shows.
        path = self.opening + 2 * self.cycle
        self.course = Course(problem, [int(self.controller.actions[e.state]) for e in path])
        self.step_of = {edge.state: step for step, edge in enumerate(path)}

    def sections(self) -> Iterator[list[str]]:
        opening, cycle = self.opening, self.cycle
        if not self.controller.actions.any() and not self._corrects(self.controller):
            yield ["The state waits on the data qubit; nothing is encoded or measured."]
        else:
            code = self.course.code(len(opening))
            if opening:
                title = "Encoding" if code and code.stabilisers else "Opening"
                heading = f"{title if cycle else 'Usual course'} ({_count(len(opening), 'step')})"
                yield [heading, *self._lines(opening), *self._code(code)]
            if cycle:
                yield self._cycle()
            if branches := self.habits.branches():
                yield self._branches(branches)
        yield self._decoding()
        if self._corrects(self.controller) or self._corrects(self.program.ending):
            turns = self.controller.angles.any() or self.program.ending.angles.any()
            yield [
                "Corrections [in brackets] take no step"
                + ("; RZ acts on the data qubit. " if turns else ". ")
                + "Outcomes are given with all earlier corrections applied, including those that "
                "stand in for a reset."
            ]

    @staticmethod
    def _corrects(controller: Controller) -> bool:
        return bool(controller.paulis.any() or np.abs(controller.angles).max() > 1e-9)

    def _cycle(self) -> list[str]:
        cycle = self.cycle
        if self._words(self.controller, cycle) in (["idle"], [f"idle ×{len(cycle)}"]):
            return ["Then it waits; nothing more is measured."]
        share = _percent(self.habits.share(cycle))
        heading = f"Usual cycle ({_count(len(cycle), 'step')}; {share} of the run)"
        return [heading, *self._lines(cycle)]

    def _lines(self, edges: Sequence[Edge]) -> list[str]:
        """A line for each measurement, with the gates that lead up to it."""
        stops = [k + 1 for k, edge in enumerate(edges) if self._measures(self.controller, edge)]
        bounds = sorted({0, *stops, len(edges)})
        lines = []
        for start, stop in list(zip(bounds, bounds[1:], strict=False))[:_LINES]:
            last = edges[stop - 1]
            if stop in stops:
                words = [*self._words(self.controller, edges[start : stop - 1]), self._check(last)]
                lines.append(f"  {_joined(words)}: {self._outcomes(last)}")
            else:
                lines.append(f"  {_joined(self._words(self.controller, edges[start:stop]))}")
        if len(bounds) > _LINES + 1:
            lines.append(f"  … and {_count(len(edges) - bounds[_LINES], 'more step')}")
        return lines

    def _check(self, edge: Edge) -> str:
        label = action_words(self.problem, self.controller.actions[edge.state])
        strings = self.course.checks(self.step_of[edge.state])
        return label + (f" (checks {' and '.join(map(paulis.label, strings))})" if strings else "")

    def _outcomes(self, usual: Edge) -> str:
        """The usual outcome, and those that differ from it only by their correction."""
        habits, parts = self.habits, []
        others = [e for e in habits.alternatives(usual) if habits.target(e) == habits.target(usual)]
        for edge in [usual, *sorted(others, key=lambda edge: -edge.chance)[:3]]:
            bits = outcome_words(self.problem, self.controller.actions[edge.state], edge.outcome)
            fix = correction_words(self.controller, edge.state, edge.outcome)
            parts.append(_glued(f"{bits} ({_percent(edge.chance)})" + (f" [{fix}]" if fix else "")))
        return "gives " + " or ".join(parts)

    def _code(self, code: Code | None) -> list[str]:
        if code is None:
            return []
        if not code.stabilisers:
            home = paulis.unpack(code.logical_z)[0][1]
            return (
                [] if home == self.problem.data_qubit else [f"  The state is now on qubit {home}."]
            )
        stabilisers = ", ".join(_glued(paulis.label(string)) for string in code.stabilisers)
        x, z = (_glued(paulis.label(string)) for string in (code.logical_x, code.logical_z))
        line = f"  Code, up to signs: stabilisers {stabilisers}; logical X = {x}, logical Z = {z}."
        spare = sorted(paulis.unpack(string)[0][1] for string in code.spare)
        spares = f"  Spare: qubit{'s' * (len(spare) > 1)} {', '.join(map(str, spare))}."
        return [line, spares] if spare else [line]

    def _branches(self, branches: Sequence[Branch]) -> list[str]:
        rare = all(branch.edges[0].chance < 1 - _EXPECTED for branch in branches[:_BRANCHES])
        title = "Recovery branches" if rare else "Other branches"
        lines = [f"{title} (commonest first, each along its likeliest outcomes)"]
        for number, branch in enumerate(branches[:_BRANCHES], 1):
            first, *rest = branch.edges
            bits = outcome_words(self.problem, self.controller.actions[first.state], first.outcome)
            fix = correction_words(self.controller, first.state, first.outcome)
            words = [f"[{fix}]"] * bool(fix) + self._words(self.controller, rest)
            if not branch.returns:
                end = "it goes on along another path"
            elif rest:
                end = f"back on the usual path after {_count(len(rest), 'step')}"
            else:
                end = "straight to another point of the usual path"
            lines += [
                f"  {number}. {self._check(first)} gives {bits}, {self._where(first)}; "
                f"{branch.times:.2g} times a run",
                f"     {_joined(words, _BRANCH_WORDS)}; {end}" if words else f"     {end}",
            ]
        if left := branches[_BRANCHES:]:
            times = sum(branch.times for branch in left)
            lines.append(f"  Left out: {len(left)} more, together {times:.2g} times a run.")
        return lines

    def _where(self, edge: Edge) -> str:
        """Which measurement of the cycle or the opening this is, in the order of their lines."""
        inside = any(edge.state == other.state for other in self.cycle)
        part = self.cycle if inside else self.opening
        measuring = [other.state for other in part if self._measures(self.controller, other)]
        return f"line {measuring.index(edge.state) + 1} of the {'cycle' if inside else 'opening'}"

    def _decoding(self) -> list[str]:
        program = self.program
        edges, end = usual_ending(self.habits, program)
        rotates = end != NO_EDGE and float(abs(np.trace(program.rotations[end]))) < 2 - 1e-9
        if not program.ending_steps:
            return [
                "No decoding is needed"
                + ", but for a last rotation of the data qubit" * rotates
                + "."
            ]
        words = self._words(program.ending, edges) + ["a free rotation of the data qubit"] * rotates
        heading = f"Decoding ({_count(program.ending_steps, 'step')} at the end, on the usual path)"
        return [heading, f"  {_joined(words)}"]

    def _measures(self, controller: Controller, edge: Edge) -> bool:
        return bool(self.problem.actions[controller.actions[edge.state]].measured_qubits)

    def _words(self, controller: Controller, edges: Sequence[Edge]) -> list[str]:
        """Each step with its outcome and correction; runs of idling are folded."""
        words = []
        for state, outcome, _ in edges:
            action = controller.actions[state]
            bits = outcome_words(self.problem, action, outcome)
            fix = correction_words(controller, state, outcome)
            label = "idle" if action == IDLE else action_words(self.problem, action)
            words.append(label + (f" = {bits}" if bits else "") + (f" [{fix}]" if fix else ""))
        runs = [(word, len(list(run))) for word, run in groupby(words)]
        return [word if count == 1 else f"{word} ×{count}" for word, count in runs]


def _joined(words: Sequence[str], most: int = _WORDS) -> str:
    if len(words) > most:
        words = [*words[: most - 3], f"… ({len(words) - most + 1} more) …", *words[-2:]]
    return ", ".join(map(_glued, words))


def _glued(text: str) -> str:
    return text.replace(" ", _GLUE)


def _wrapped(line: str) -> str:
    indent = len(line) - len(line.lstrip())
    hanging = " " * (indent + 3 * (indent == 2))
    text = textwrap.fill(
        line, _WIDTH, subsequent_indent=hanging, break_long_words=False, break_on_hyphens=False
    )
    return text.replace(_GLUE, " ")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _percent(share: float) -> str:
    if 0.9995 <= share < 1 - 1e-12:
        return ">99.9%"
    return f"{100 * share:.3g}%"


def _near_one(value: float) -> str:
    """Six decimals, or as many as show three digits of what is lost."""
    if value < 1e-3:
        return f"{value:.3g}"
    digits = 2 - int(np.floor(np.log10(1 - value))) if 1 - value > 1e-12 else 6
    return f"{value:.{max(digits, 6)}f}"
