"""The course of a run in words: the encoding, the usual cycle, and the branches off it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from ...problem import paulis
from ...problem.problem import IDLE
from .likeliest_path import responses
from .segments import Segment, SegmentReader, edges_of
from .stabilizers import lightest_code
from .syndromes import Syndromes
from .words import action_words, code_lines, counted, folded, glued, joined, percent, step_words

# The most lines of a section, branches shown, and words of a branch.
_LINES, _BRANCHES, _BRANCH_WORDS = 16, 6, 11


def check_name(check: Segment, separator: str = " ") -> str:
    """The stabilisers that a check reads, such as ``X0 Z1 Z2 X3``."""
    labels = (paulis.label(string) for string in check.readings if string)
    return " and ".join(label.replace(" ", separator) for label in labels)


class Course:
    """The sections on the usual path, a line for each measurement or check, and on the branches."""

    def __init__(self, reader: SegmentReader, *, discards: bool) -> None:
        self._discards = discards
        self.reader, self.visits, self.syndromes = reader, reader.visits, Syndromes(reader)
        self.problem, self.controller = self.visits.problem, self.visits.controller
        # The cycle begins with the line that holds its longest wait.
        cycle, lines = reader.cycle, self._split(2 * reader.cycle)
        waits = [sum(map(self._waits, line)) for line in lines[1:]]
        first = sum(map(len, lines[: 1 + int(np.argmax(waits))])) % len(cycle) if waits else 0
        first *= bool(cycle) and (any(waits) or not self._measures(cycle[-1]))
        self.opening, self.cycle = reader.opening + cycle[:first], cycle[first:] + cycle[:first]
        # It is told as on its second lap, when the opening no longer shows.
        path = edges_of(self.opening + 2 * self.cycle)
        self._actions = self.visits.actions(path)
        self._tableaux = reader.codes.along(self._actions)
        self._places = {edge.state: place for place, edge in enumerate(path)}

    def sections(self) -> Iterator[list[str]]:
        """Each a heading and its lines."""
        opening, cycle, code = self.opening, self.cycle, self.reader.code
        count = next((k for k, segment in enumerate(opening) if segment.readings), len(opening))
        while self.reader.by_name and count and self._waits(opening[count - 1]):
            count -= 1
        reached = opening[count - 1].tableau if count else None
        encodes = bool(reached and lightest_code(reached).stabilisers)
        if count:
            title = "Encoding" if encodes else "Opening"
            title = title if cycle or count < len(opening) else "Usual course"
            words = step_words(self.problem, self.controller, edges_of(opening[:count]))
            yield [
                f"{title} ({self._length(opening[:count])})",
                *([f"  {joined(words, 30)}"] if self.reader.by_name else self._lines(opening)),
                *code_lines(self.problem, reached),
            ]
        if later := opening[count:]:
            title = "Before the cycle" if cycle else "Usual course"
            yield [f"{title} ({self._length(later)})", *self._lines(later)]
        if cycle and all(self._waits(s) and not self.syndromes.correction(s) for s in cycle):
            yield ["Then it waits; nothing more is measured."]
        elif cycle:
            share = percent(self.visits.share(edges_of(cycle)))
            # A cycle that encodes anew each time has its code only half way round.
            yield [
                f"Usual cycle ({self._length(cycle)}; {share} of the run)",
                *self._lines(cycle),
                *code_lines(self.problem, None if encodes else code),
            ]
        yield self._branches()

    def _lines(self, segments: Sequence[Segment]) -> list[str]:
        lines, text = self._split(segments), []
        for *before, last in lines[:_LINES]:
            if not self._measures(last):
                text.append(f"  {joined(self._words([*before, last]))}")
                continue
            # Outcomes that differ only by their correction stand in the same line.
            others = [] if self.reader.by_name else self._others(last)
            same = sorted((s for s in others if s.target == last.target), key=self._chance)[::-1]
            results = [
                glued(f"{self._result(s)} ({percent(self._chance(s))}){self._fix(s)}")
                for s in [last, *same[:3]]
            ]
            results[1:] = [result.removeprefix(glued("gives ")) for result in results[1:]]
            text.append(
                f"  {joined([*self._words(before), self._name(last)])} {' or '.join(results)}"
            )
        if left := [segment for line in lines[_LINES:] for segment in line]:
            text.append(f"  … and more ({self._length(left)})")
        return text

    def _branches(self) -> list[str]:
        """The other outcomes on the usual path. Equal ones at different places count together."""
        visits, path = self.visits, self.opening + self.cycle
        found = defaultdict[str, list[Segment]](list)
        for segment in filter(self._measures, {s.state: s for s in path}.values()):
            for other in self._others(segment):
                if other.readings or other.target != segment.target:
                    found[f"{self._name(other)} {self._result(other)}"].append(other)
        totals = {key: sum(visits.times(s.edges) for s in places) for key, places in found.items()}
        ranked = sorted(totals, key=lambda key: -totals[key])
        shown = ranked[:_BRANCHES]
        # Flags are raised more rarely than checks, but they are what makes the protocol work.
        flags = [key for key in ranked if self.syndromes.raises_flag(found[key][0])]
        if flags and flags[0] not in shown:
            shown[-1] = flags[0]
        firsts = [max(found[key], key=lambda s: visits.times(s.edges)) for key in shown]
        courses = responses(visits, edges_of(path), [s.edges for s in firsts], self._discards)
        lines = ["Branches (commonest first, each along its likeliest outcomes)"]
        for number, (key, first, edges) in enumerate(zip(shown, firsts, courses, strict=True), 1):
            course, last = list[Segment](), first
            while (taken := len(edges_of(course))) < len(edges):
                course.append(last := self.reader.read(last.target, last.tableau, edges[taken:]))
            end = "it goes on along another path"
            if self._discards and self.controller.discards[last.target]:
                end = "the run is marked to be discarded"
            elif last.target in self._places:
                after = f" after {counted(visits.steps(edges), 'step')}" * bool(edges)
                end = f"back on the usual path{after}"
            words = joined(self._words(course, outcomes=True), _BRANCH_WORDS)
            lines += [
                f"  {number}. {key}{self._fix(first)}; {totals[key]:.2g} times a run",
                f"     {words}; {end}" if words else f"     {end}",
            ]
        if left := [totals[key] for key in ranked if key not in shown]:
            lines.append(f"  Left out: {len(left)} more, together {sum(left):.2g} times a run.")
        return lines if shown else []

    def _name(self, segment: Segment) -> str:
        """A check by its stabilisers; any other measurement by its action, and what that checks."""
        if segment.readings:
            return "flagged " * (0 in segment.readings) + f"check {check_name(segment)}"
        if len(segment.edges) > 1:
            return counted(len(segment.edges), "other action")
        label = action_words(self.problem, self.controller.actions[segment.state])
        strings = self.reader.codes.checks(
            self._tableaux, self._actions, self._places[segment.state]
        )
        return label + f" (checks {' and '.join(map(paulis.label, strings))})" * bool(strings)

    def _result(self, segment: Segment) -> str:
        bits, is_raised = self.syndromes.bits(segment), self.syndromes.raises_flag(segment)
        if segment.readings:
            bits = "".join(
                bit for bit, string in zip(bits, segment.readings, strict=True) if string
            )
        if segment.readings and self.syndromes.is_relative and len(bits) == 1:
            if bits == "0":
                return "raises its flag" if is_raised else "is quiet"
            return "fires" + " and raises its flag" * is_raised
        return f"gives {bits}" + " and raises its flag" * is_raised

    def _fix(self, segment: Segment) -> str:
        return f" [{fix}]" if (fix := self.syndromes.correction(segment)) else ""

    def _words(self, segments: Sequence[Segment], *, outcomes: bool = False) -> list[str]:
        words = []
        for is_check, group in groupby(segments, lambda segment: bool(segment.readings)):
            run = list(group)
            if is_check:
                words += [
                    self._name(s) + f" {self._result(s)}{self._fix(s)}" * outcomes for s in run
                ]
            else:
                words += step_words(self.problem, self.controller, edges_of(run))
        return folded(words)

    def _split(self, segments: Sequence[Segment]) -> list[list[Segment]]:
        """Lines, each of which ends with a measurement, or with the last segment."""
        stops = (k + 1 for k, segment in enumerate(segments) if self._measures(segment))
        return [list(segments[a:b]) for a, b in pairwise(sorted({0, *stops, len(segments)}))]

    def _others(self, segment: Segment) -> list[Segment]:
        return self.reader.variants(segment.state, self._tableaux[self._places[segment.state]])[1:]

    def _length(self, segments: Sequence[Segment]) -> str:
        checks = sum(bool(segment.readings) for segment in segments)
        steps = counted(min(self.visits.steps(edges_of(segments)), self.problem.steps), "step")
        return steps + f", {counted(checks, 'check')}" * bool(checks)

    def _measures(self, segment: Segment) -> bool:
        actions = self.visits.actions(segment.edges)
        return any(self.problem.actions[action].measured_qubits for action in actions)

    def _waits(self, segment: Segment) -> int:
        """Its steps, if it is a wait."""
        return self.visits.steps(segment.edges) * (self.visits.actions(segment.edges) == [IDLE])

    @staticmethod
    def _chance(segment: Segment) -> float:
        return float(np.prod([edge.chance for edge in segment.edges]))
