"""The result of ``validate``, and how it prints."""

from __future__ import annotations

import html
import math
from dataclasses import dataclass

from ..control.scoring.exact import Score
from ..problem.checks import printable
from ..problem.console import encodable
from .intervals import interval, shots_to_separate

_ROUNDING = 1e-12
# The exact check and the exact score must agree this closely.
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Tally:
    """How often a state came back on Aer, beside the exact chance that it does.

    Attributes:
        exact: The exact fidelity.
        shots: The number of shots.
        successes: The shots that found the state which was prepared.
        confidence: The least chance that ``interval`` holds the circuit's true fidelity.
    """

    exact: float
    shots: int
    successes: int
    confidence: float

    @property
    def fidelity(self) -> float:
        """The unbiased estimate."""
        return self.successes / self.shots

    @property
    def interval(self) -> tuple[float, float]:
        """The two-sided Clopper-Pearson interval."""
        return interval(self.successes, self.shots, self.confidence)

    @property
    def agrees(self) -> bool:
        """Whether the exact value lies in the interval."""
        low, high = self.interval
        return low - _ROUNDING <= self.exact <= high + _ROUNDING


@dataclass(frozen=True)
class Estimate:
    """One strategy on Aer.

    Attributes:
        name: The policy's name.
        learned: False for a baseline.
        exact: The exact score.
        worst_case: The test of the input state that fares worst, whose fidelity is O_Q.
        bell: The test of half a Bell pair, which a mistake on any axis would disturb.
        aer_overlap: O_Q by the exact check, which follows the circuit over all outcomes with
            Aer's superoperators. None if that would be too large.
        aer_deviation: The most that the exact check and the exact score differ, in O_Q or in any
            entry of the data qubit's Bloch map; or None.
        why_no_aer_overlap: The reason, if ``aer_overlap`` is None.
    """

    name: str
    learned: bool
    exact: Score
    worst_case: Tally
    bell: Tally
    aer_overlap: float | None = None
    aer_deviation: float | None = None
    why_no_aer_overlap: str | None = None

    @property
    def label(self) -> str:
        """The name, marked if it is a baseline's."""
        return self.name if self.learned else f"{self.name} (baseline)"

    @property
    def overlap(self) -> float:
        """The sampled estimate of O_Q."""
        return self.worst_case.fidelity

    @property
    def interval(self) -> tuple[float, float]:
        """The confidence interval of ``overlap``."""
        return self.worst_case.interval

    @property
    def shots(self) -> int:
        """The shots behind ``overlap``."""
        return self.worst_case.shots

    @property
    def successes(self) -> int:
        """Those of them in which the state came back."""
        return self.worst_case.successes

    @property
    def agrees(self) -> bool:
        """Whether the exact check, if made, agrees to 1e-8, and both sampled tests agree too."""
        return not _deviates(self) and self.worst_case.agrees and self.bell.agrees


@dataclass(frozen=True)
class Comparison:
    """The policy against one other strategy.

    Attributes:
        baseline: The other's name.
        difference: The policy's exact O_Q minus the other's.
        resolved: Whether Aer settles it: both have an ``aer_overlap``, or else their sampled
            intervals are apart.
        shots_needed: About how many shots would part them nine times in ten; None if the exact
            values are equal.
    """

    baseline: str
    difference: float
    resolved: bool
    shots_needed: int | None


@dataclass(frozen=True)
class Report:
    """Exported circuits on noisy Aer, beside their exact scores.

    Attributes:
        estimates: The policy, and then the baselines.
        style: The style of the circuits.
        steps: Their number of steps.
        seed: The seed that repeats this report.
        confidence: That of each interval.
    """

    estimates: tuple[Estimate, ...]
    style: str
    steps: int
    seed: int
    confidence: float

    @property
    def agrees(self) -> bool:
        """Whether Aer agrees with the exact values for every strategy."""
        return all(estimate.agrees for estimate in self.estimates)

    @property
    def comparisons(self) -> tuple[Comparison, ...]:
        """The policy against each of the others."""
        own, *others = self.estimates
        return tuple(
            Comparison(
                other.name,
                own.exact.overlap - other.exact.overlap,
                _aer_difference(own, other) is not None,
                shots_to_separate(own.exact.overlap, other.exact.overlap, self.confidence),
            )
            for other in others
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """What the table means, in sentences."""
        notes = [note for estimate in self.estimates for note in self._disagreements(estimate)]
        checked = [e.aer_deviation for e in self.estimates if e.aer_deviation is not None]
        if any(map(_deviates, self.estimates)):
            notes.append("The exact check involves no chance: do not trust that circuit or score.")
        elif notes:
            notes.append(
                f"Each sampled test misses by chance at most {_percent(1 - self.confidence)} of "
                "the time. If another seed misses too, do not trust the circuit or its score."
            )
        else:
            notes.append("Aer agrees with every exact value.")
            notes += [f"The exact check differs by at most {max(checked):.0e}."] if checked else []
        notes += [
            f"No exact check of {e.label}, only the sampled run: {e.why_no_aer_overlap}."
            for e in self.estimates
            if e.why_no_aer_overlap
        ]
        own, *others = self.estimates
        if not own.learned:
            notes.append(f"The policy is a baseline, not learned: {own.name}.")
        notes += map(self._compared, others, self.comparisons)
        return tuple(map(printable, notes))

    def _disagreements(self, estimate: Estimate) -> list[str]:
        tests = {"O_Q": estimate.worst_case, "Bell-pair fidelity": estimate.bell}
        faults = [
            f"the exact {name} {self._number(test.exact)} lies outside {self._range(test)}"
            for name, test in tests.items()
            if not test.agrees
        ]
        if _deviates(estimate):
            faults.insert(0, f"the exact check differs by {estimate.aer_deviation:.2g}")
        return [f"Aer DISAGREES on {estimate.label}: {fault}." for fault in faults]

    def _compared(self, other: Estimate, comparison: Comparison) -> str:
        own, gap = self.estimates[0], comparison.difference
        if comparison.shots_needed is None:
            return f"Against {other.label}: the same exact O_Q."
        fact = f"Against {other.label}: the exact O_Q is {abs(gap):.2g} "
        fact += "higher" if gap > 0 else "LOWER"
        if (found := _aer_difference(own, other)) is not None:
            verdict = "and Aer confirms it" if found * gap > 0 else "but Aer does not find that"
            return f"{fact}, {verdict}."
        if comparison.shots_needed <= own.shots:
            return f"{fact}; the intervals overlap, though this many shots usually part them."
        needed = comparison.shots_needed
        advice = f"{needed:,}" if needed < 1e9 else f"{needed:.1e}"
        return f"{fact}; too few shots to tell them apart (about {advice} would do)."

    def _number(self, value: float) -> str:
        """Enough decimals to show two digits of the smallest loss."""
        losses = [1 - e.exact.overlap for e in self.estimates if e.exact.overlap < 1 - _ROUNDING]
        return f"{value:.{max(5, 1 - math.floor(math.log10(min(losses, default=1))))}f}"

    def _range(self, tally: Tally) -> str:
        return " to ".join(map(self._number, tally.interval))

    def _heading(self) -> str:
        return (
            f"Noisy Aer against exact values: style {self.style}, {self.steps} "
            f"step{'s' * (self.steps != 1)}, shots={self.estimates[0].shots:_}, seed={self.seed}"
        )

    def _table(self) -> list[list[str]]:
        span = f"{_percent(self.confidence)} interval"
        header = [
            "strategy",
            "gain",
            "R_Q",
            "exact O_Q",
            "Aer exact",
            "Aer sampled",
            span,
            "agrees",
        ]
        return [header] + [
            [
                printable(e.label),
                f"{e.exact.lifetime_gain:.4g}",
                *map(self._number, (e.exact.recoverable_information, e.exact.overlap)),
                "-" if e.aer_overlap is None else self._number(e.aer_overlap),
                self._number(e.overlap),
                self._range(e.worst_case),
                "yes" if e.agrees else "NO",
            ]
            for e in self.estimates
        ]

    def __str__(self) -> str:
        table = [list(map(encodable, row)) for row in self._table()]
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = [
            "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in table
        ]
        return encodable("\n".join([self._heading(), "", *lines, "", *self.notes]))

    def __repr__(self) -> str:
        count, verdict = len(self.estimates), "agrees" if self.agrees else "DISAGREES"
        return f"<Report: {count} strateg{'y' if count == 1 else 'ies'}, Aer {verdict}>"

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        header, *rows = self._table()
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        # The classes keep MathJax from reading a name's dollar signs as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<strong>{html.escape(self._heading())}</strong>"
            f"<table><thead>{row(header, 'th')}</thead>"
            f"<tbody>{''.join(row(cells, 'td') for cells in rows)}</tbody></table>"
            f"<ul>{notes}</ul></div>"
        )


def _deviates(estimate: Estimate) -> bool:
    return estimate.aer_deviation is not None and not estimate.aer_deviation <= TOLERANCE


def _aer_difference(first: Estimate, second: Estimate) -> float | None:
    """The first's O_Q on Aer less the second's; None if Aer cannot tell them apart."""
    if first.aer_overlap is not None and second.aer_overlap is not None:
        return first.aer_overlap - second.aer_overlap
    (low, high), (other_low, other_high) = first.interval, second.interval
    return first.overlap - second.overlap if low > other_high or other_low > high else None


def _percent(share: float) -> str:
    return f"{100 * share:.10g}%"
