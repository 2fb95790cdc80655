"""A large strategy in words: its checks and waits by name, not gate by gate."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby

from ...problem import paulis
from .likeliest_path import Edge, responses
from .stabilizers import lightest_code
from .stretches import CHECK, GATES, WAIT, Stretch, StretchReader
from .syndromes import Syndromes
from .words import code_lines, counted, folded, joined, percent, step_words

# The most lines of the cycle, responses shown, and checks and waits in one of them.
_LINES, _RESPONSES, _RESPONSE_WORDS = 16, 6, 9


def check_name(stretch: Stretch, separator: str = " ") -> str:
    """The stabilisers that a check reads, such as ``X0 Z1 Z2 X3``."""
    labels = (paulis.label(string) for string in stretch.readings if string)
    return " and ".join(label.replace(" ", separator) for label in labels)


class NamedCourse:
    """The sections on the encoding, the usual cycle and the responses to other outcomes."""

    def __init__(self, reader: StretchReader) -> None:
        self._reader, self._usual, self._syndromes = reader, reader.usual, Syndromes(reader)
        self._opening, self._cycle = reader.usual_path()
        # Begin the cycle with its longest wait, or at least with a whole one.
        groups = [list(group) for _, group in groupby(self._cycle, lambda s: s.kind == WAIT)]
        if len(groups) > 1 and groups[0][0].kind == groups[-1][0].kind == WAIT:
            groups[0] = groups.pop() + groups[0]
        waits = [_steps(group) * (group[0].kind == WAIT) for group in groups]
        first = waits.index(max(waits)) if waits else 0
        self._cycle = [stretch for group in groups[first:] + groups[:first] for stretch in group]

    def sections(self) -> Iterator[list[str]]:
        """Each a heading and its lines."""
        problem, rest, opening = self._usual.problem, self._reader.rest, self._opening
        assert rest is not None
        count = next(
            (k for k, stretch in enumerate(opening) if stretch.kind == CHECK), len(opening)
        )
        while count and opening[count - 1].kind != GATES:
            count -= 1
        edges = [edge for stretch in opening[:count] for edge in stretch.edges]
        yield [
            f"Encoding ({counted(len(edges), 'step')})",
            f"  {joined(step_words(problem, self._usual.controller, edges), 30)}",
            *code_lines(problem, lightest_code(rest)),
        ]
        later = opening[count:]
        if later and self._cycle:
            heading = f"Before the cycle ({counted(_steps(later), 'step')})"
            yield [heading, f"  {joined(self._words(later), _RESPONSE_WORDS)}"]
        if main := self._cycle or later:
            yield self._main(main)
        if responses := self._responses():
            yield responses

    def _main(self, stretches: list[Stretch]) -> list[str]:
        edges = [edge for stretch in stretches for edge in stretch.edges]
        checks = [stretch for stretch in stretches if stretch.kind == CHECK]
        lines = [
            f"Usual {'cycle' if self._cycle else 'course'} ({counted(len(edges), 'step')}, "
            f"{counted(len(checks), 'check')}; {percent(self._usual.share(edges))} of the run)"
        ]
        stops = [k + 1 for k, stretch in enumerate(stretches) if stretch.kind == CHECK]
        bounds = sorted({0, *stops, len(stretches)})
        for start, stop in list(zip(bounds, bounds[1:], strict=False))[:_LINES]:
            *before, last = stretches[start:stop]
            if last.kind == CHECK:
                chance = self._reader.times(last) / self._usual.visits[last.state].sum()
                line = f"{joined([*self._words(before), self._name(last)])} "
                lines.append(f"  {line}{self._result(last)} ({percent(chance)})")
            else:
                lines.append(f"  {joined(self._words([*before, last]))}")
        if len(bounds) > _LINES + 1:
            left = stretches[bounds[_LINES] :]
            more = counted(sum(stretch.kind == CHECK for stretch in left), "more check")
            lines.append(f"  … and {more} in {counted(_steps(left), 'step')}")
        return lines

    def _responses(self) -> list[str]:
        """The other outcomes of the usual checks. Equal ones at different places count together."""
        reader, tableau, path = self._reader, self._reader.codes.start, list[Edge]()
        found = defaultdict[tuple[str, str], list[Stretch]](list)
        for stretch in (stretch for part in reader.usual_path() for stretch in part):
            for other in reader.variants(stretch.state, tableau)[1:]:
                if other.kind == CHECK:
                    found[self._name(other), self._result(other, fixes=False)].append(other)
            tableau, path = stretch.tableau, path + stretch.edges
        totals = {key: sum(map(reader.times, places)) for key, places in found.items()}
        ranked = sorted(totals, key=lambda key: -totals[key])
        shown = ranked[:_RESPONSES]
        # Flags are raised more rarely than checks, but they are what makes the protocol work.
        flags = [key for key in ranked if self._raises_flag(found[key][0])]
        if flags and flags[0] not in shown:
            shown[-1] = flags[0]
        states = [edge.state for edge in path]
        firsts = [max(found[key], key=reader.times) for key in shown]
        courses = responses(self._usual, path, [(states.index(s.state), s.edges) for s in firsts])
        lines = ["Responses (commonest first, each along its likeliest outcomes)"]
        for number, (key, first, edges) in enumerate(zip(shown, firsts, courses, strict=True), 1):
            course, last = list[Stretch](), first
            while (taken := _steps(course)) < len(edges):
                course.append(last := reader.read(last.target, last.tableau, edges[taken:]))
            if last.target in states:
                end = f"back on the usual path after {counted(taken, 'step')}"
            else:
                end = "it goes on along another path"
            words = joined(self._words(course, outcomes=True), _RESPONSE_WORDS)
            lines += [
                f"  {number}. {key[0]} {self._result(first)}; {totals[key]:.2g} times a run",
                f"     {words}; {end}" if words else "     straight back to the usual path",
            ]
        if left := [key for key in ranked if key not in shown]:
            times = sum(totals[key] for key in left)
            lines.append(f"  Left out: {len(left)} more, together {times:.2g} times a run.")
        return lines if shown else []

    def _name(self, check: Stretch) -> str:
        return "flagged " * (0 in check.readings) + f"check {check_name(check)}"

    def _raises_flag(self, check: Stretch) -> bool:
        bits = self._syndromes.bits(check)
        return any(bit == "1" and not s for bit, s in zip(bits, check.readings, strict=True))

    def _result(self, check: Stretch, *, fixes: bool = True) -> str:
        """What the check reports, and the correction."""
        pairs = zip(self._syndromes.bits(check), check.readings, strict=True)
        bits, is_raised = "".join(bit for bit, string in pairs if string), self._raises_flag(check)
        if not self._syndromes.is_relative or len(bits) > 1:
            text = f"gives {bits}" + " and raises its flag" * is_raised
        elif bits == "1":
            text = "fires" + " and raises its flag" * is_raised
        else:
            text = "raises its flag" if is_raised else "is quiet"
        return text + self._fix([check]) * fixes

    def _fix(self, stretches: Sequence[Stretch]) -> str:
        string = self._syndromes.correction(stretches)
        return f" [{paulis.label(string)}]" if string else ""

    def conventions(self) -> list[str]:
        """How to read the sections."""
        outcomes = "Outcomes are the bits as measured, with all earlier corrections applied."
        if self._syndromes.is_relative:
            outcomes = (
                "A check fires, or gives 1, if it differs from the code with no error, after all "
                "earlier corrections. Paulis that only undo a check's own gates are left out."
            )
        return [f"Waits are in steps. Corrections [in brackets] take no step. {outcomes}"]

    def _words(self, stretches: Sequence[Stretch], *, outcomes: bool = False) -> list[str]:
        words = []
        for kind, group in groupby(stretches, lambda stretch: stretch.kind):
            run = list(group)
            edges = [edge for stretch in run for edge in stretch.edges]
            if kind == CHECK:
                words += [self._name(s) + (f" {self._result(s)}" if outcomes else "") for s in run]
            elif kind == GATES:
                steps = step_words(self._usual.problem, self._usual.controller, edges)
                words += steps if len(steps) <= 3 else [counted(len(edges), "other step")]
            elif (pulses := sum(bool(self._fix([stretch])) for stretch in run)) > 1:
                words.append(f"wait {len(edges):,} with {pulses} pulses")
            else:
                words.append(f"wait {len(edges):,}{self._fix(run)}")
        return folded(words)


def _steps(stretches: Sequence[Stretch]) -> int:
    return sum(len(stretch.edges) for stretch in stretches)
