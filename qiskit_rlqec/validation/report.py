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
    """

    name: str
    learned: bool
    exact: Score
    worst_case: Tally
    bell: Tally

    @property
    def label(self) -> str:
        """The name, marked if it is a baseline's."""
        return self.name if self.learned else f"{self.name} (baseline)"

    @property
    def overlap(self) -> float:
        """Aer's estimate of O_Q."""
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
        """Whether both tests have their exact value in their interval."""
        return self.worst_case.agrees and self.bell.agrees


@dataclass(frozen=True)
class Comparison:
    """The policy against one other strategy.

    Attributes:
        baseline: The other's name.
        difference: The policy's exact O_Q minus the other's.
        resolved: Whether their intervals on Aer are apart.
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
                own.interval[0] > other.interval[1] or other.interval[0] > own.interval[1],
                shots_to_separate(own.exact.overlap, other.exact.overlap, self.confidence),
            )
            for other in others
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """What the table means, in sentences."""
        notes = [note for estimate in self.estimates for note in self._disagreements(estimate)]
        if notes:
            notes.append(
                f"Each test misses by chance at most {_percent(1 - self.confidence)} of the time. "
                "If another seed misses too, do not trust the circuit or its score."
            )
        else:
            notes.append("Aer agrees with every exact value.")
        own, *others = self.estimates
        if not own.learned:
            notes.append(f"The policy is a baseline, not learned: {own.name}.")
        notes += map(self._compared, others, self.comparisons)
        return tuple(map(printable, notes))

    def _disagreements(self, estimate: Estimate) -> list[str]:
        tests = {"O_Q": estimate.worst_case, "Bell-pair fidelity": estimate.bell}
        return [
            f"Aer DISAGREES on {estimate.label}: the exact {name} {self._number(test.exact)} lies "
            f"outside {self._range(test)}."
            for name, test in tests.items()
            if not test.agrees
        ]

    def _compared(self, other: Estimate, comparison: Comparison) -> str:
        own, gap = self.estimates[0], comparison.difference
        if comparison.shots_needed is None:
            return f"Against {other.label}: the same exact O_Q."
        fact = f"Against {other.label}: the exact O_Q is {abs(gap):.2g} "
        fact += "higher" if gap > 0 else "LOWER"
        if comparison.resolved:
            same_order = (own.overlap > other.overlap) == (gap > 0)
            return (
                f"{fact}, {'and Aer confirms it' if same_order else 'but Aer finds the reverse'}."
            )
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
        header = ["strategy", "gain", "R_Q", "exact O_Q", "Aer O_Q", span, "agrees"]
        return [header] + [
            [
                printable(e.label),
                f"{e.exact.lifetime_gain:.4g}",
                *map(self._number, (e.exact.recoverable_information, e.exact.overlap, e.overlap)),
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


def _percent(share: float) -> str:
    return f"{100 * share:.10g}%"
