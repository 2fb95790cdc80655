"""The result of ``validate``, and how it prints."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..control.scoring.exact import Score
from ..problem.checks import printable
from .intervals import interval, shots_to_separate, two_digits
from .pages import Page, Part, Table

_ROUNDING = 1e-12
# The exact check and the exact score must agree this closely.
TOLERANCE = 1e-8

# Exact, by the exact check, sampled, and the interval of that.
_Figures = tuple[float, float | None, float, tuple[float, float]]


@dataclass(frozen=True)
class Tally:
    """How often a state came back on Aer, beside the exact chance that it does.

    Attributes:
        exact: The exact fidelity.
        shots: The number of shots, less any that the circuit discarded.
        successes: The shots that found the state which was prepared.
        confidence: The least chance that ``interval`` holds the circuit's true fidelity.
    """

    exact: float
    shots: int
    successes: int
    confidence: float

    @property
    def fidelity(self) -> float:
        """The unbiased estimate; NaN with no shots."""
        return self.successes / self.shots if self.shots else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        """The two-sided Clopper-Pearson interval."""
        return interval(self.successes, self.shots, self.confidence)

    @property
    def agrees(self) -> bool:
        """Whether the exact value lies in the interval."""
        low, high = self.interval
        return not self.shots or low - _ROUNDING <= self.exact <= high + _ROUNDING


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
        aer_deviation: The most that the exact check and the exact score differ, in a fidelity, the
            acceptance or any entry of the data qubit's Pauli transfer matrix; or None.
        why_no_aer_overlap: The reason, if ``aer_overlap`` is None.
        aer_average_fidelity: The average fidelity by the exact check, or None.
        aer_acceptance: The acceptance by the exact check, or None.
        kept: The test of the input that is discarded most, in which a success is a kept shot.
            None if the strategy never discards; otherwise all fidelities are of the kept shots.
        required_acceptance: The least share of runs that the strategy was to keep.
    """

    name: str
    learned: bool
    exact: Score
    worst_case: Tally
    bell: Tally
    aer_overlap: float | None = None
    aer_deviation: float | None = None
    why_no_aer_overlap: str | None = None
    aer_average_fidelity: float | None = None
    aer_acceptance: float | None = None
    kept: Tally | None = None
    required_acceptance: float = 1.0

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
    def average_fidelity(self) -> float:
        """The sampled estimate, which follows from the Bell pair's fidelity."""
        return (1 + 2 * self.bell.fidelity) / 3

    @property
    def average_fidelity_interval(self) -> tuple[float, float]:
        """The confidence interval of ``average_fidelity``."""
        low, high = self.bell.interval
        return (1 + 2 * low) / 3, (1 + 2 * high) / 3

    @property
    def acceptance(self) -> float:
        """The sampled estimate of the least chance that a run is kept."""
        return 1.0 if self.kept is None else self.kept.fidelity

    @property
    def acceptance_interval(self) -> tuple[float, float]:
        """The confidence interval of ``acceptance``."""
        return (1.0, 1.0) if self.kept is None else self.kept.interval

    @property
    def agrees(self) -> bool:
        """Whether the exact check, if made, agrees to 1e-8, and every sampled test agrees too."""
        return not _deviates(self) and all(test.agrees for test in _tests(self).values())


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
        same_share: Whether each keeps the share of runs that the other was to keep. If not, their
            fidelities do not rank them: nothing is resolved, and no shots would do.
    """

    baseline: str
    difference: float
    resolved: bool
    shots_needed: int | None
    same_share: bool = True


@dataclass(frozen=True)
class Report(Page):
    """Exported circuits on noisy Aer, beside their exact scores.

    Attributes:
        estimates: The policy, and then the baselines.
        style: The style of the circuits.
        steps: Their number of steps.
        seed: The seed that repeats this report.
        confidence: That of each interval.
        shows_average: Whether the average fidelity, the problem's objective, is printed too.
    """

    estimates: tuple[Estimate, ...]
    style: str
    steps: int
    seed: int
    confidence: float
    shows_average: bool = False

    @property
    def agrees(self) -> bool:
        """Whether Aer agrees with the exact values for every strategy."""
        return all(estimate.agrees for estimate in self.estimates)

    @property
    def comparisons(self) -> tuple[Comparison, ...]:
        """The policy against each of the others."""
        own, *others = self.estimates
        return tuple(_comparison(own, other, self.confidence) for other in others)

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
        if any(e.kept for e in self.estimates):
            notes.append("Fidelities are those of the kept runs; R_Q and the gain count every run.")
        own, *others = self.estimates
        if _shots_run(own):
            notes += [f"Aer kept no shot of {e.label}." for e in self.estimates if not e.shots]
        else:
            notes.append("The run is too long for a useful number of shots; give shots= for some.")
        if not own.learned:
            notes.append(f"The policy is a baseline, not learned: {own.name}.")
        notes += map(self._compared, others, self.comparisons)
        return tuple(map(printable, notes))

    def _disagreements(self, estimate: Estimate) -> list[str]:
        faults = [
            f"the exact {name} {self._number(test.exact)} lies outside {self._range(test.interval)}"
            for name, test in _tests(estimate).items()
            if not test.agrees
        ]
        if _deviates(estimate):
            faults.insert(0, f"the exact check differs by {estimate.aer_deviation:.2g}")
        return [f"Aer DISAGREES on {estimate.label}: {fault}." for fault in faults]

    def _compared(self, other: Estimate, comparison: Comparison) -> str:
        own, gap = self.estimates[0], comparison.difference
        if not comparison.same_share:
            shares = " against ".join(f"{e.exact.acceptance:.1%}" for e in (other, own))
            return f"Not ranked against {other.label}, which keeps another share: {shares}."
        if comparison.shots_needed is None:
            return f"Against {other.label}: the same exact O_Q."
        fact = f"Against {other.label}: the exact O_Q is {abs(gap):.2g} "
        fact += "higher" if gap > 0 else "LOWER"
        if (found := _aer_difference(own, other)) is not None:
            verdict = "and Aer confirms it" if found * gap > 0 else "but Aer does not find that"
            return f"{fact}, {verdict}."
        if comparison.shots_needed <= _shots_run(own):
            return f"{fact}; the intervals overlap, though this many shots usually part them."
        needed = comparison.shots_needed
        advice = f"{needed:,}" if needed < 1e9 else f"{needed:.1e}"
        return f"{fact}; too few shots to tell them apart (about {advice} would do)."

    def _number(self, value: float) -> str:
        """Enough decimals to show two digits of the smallest loss."""
        losses = [1 - e.exact.overlap for e in self.estimates if e.exact.overlap < 1 - _ROUNDING]
        return f"{value:.{max(5, 1 - math.floor(math.log10(min(losses, default=1))))}f}"

    def _range(self, span: tuple[float, float]) -> str:
        return " to ".join(map(self._number, span))

    def _heading(self) -> str:
        shots = _shots_run(self.estimates[0])
        return (
            f"Noisy Aer against exact values: style {self.style}, {self.steps} "
            f"step{'s' * (self.steps != 1)}, shots={shots:_}, seed={self.seed}"
        )

    def _tables(self) -> list[Table]:
        discards = any(e.kept for e in self.estimates)
        scores = [["gain", "R_Q", *["kept"] * discards]] + [
            [
                f"{e.exact.lifetime_gain:.4g}",
                self._number(e.exact.recoverable_information),
                *[f"{e.exact.acceptance:.1%}"] * discards,
            ]
            for e in self.estimates
        ]
        verdicts = ["agrees", *("yes" if e.agrees else "NO" for e in self.estimates)]
        rows = zip(self._table("O_Q", _overlaps), scores, verdicts, strict=True)
        tables = [Table([row[0], *score, *row[1:], verdict] for row, score, verdict in rows)]
        if self.shows_average:
            tables.append(self._table("average fidelity", _average_fidelities))
        return [*tables, self._table("acceptance", _acceptances)] if discards else tables

    def _table(self, name: str, figures: Callable[[Estimate], _Figures]) -> Table:
        span = f"{_percent(self.confidence)} interval"
        table = Table([["strategy", f"exact {name}", "Aer exact", "Aer sampled", span]])
        for estimate in self.estimates:
            *values, ends = figures(estimate)
            cells = [
                "-" if value is None or math.isnan(value) else self._number(value)
                for value in values
            ]
            table.append([estimate.label, *cells, self._range(ends)])
        return table

    def _parts(self) -> list[Part]:
        return [[self._heading()], *self._tables(), list(self.notes)]

    def __repr__(self) -> str:
        count, verdict = len(self.estimates), "agrees" if self.agrees else "DISAGREES"
        return f"<Report: {count} strateg{'y' if count == 1 else 'ies'}, Aer {verdict}>"


def _overlaps(e: Estimate) -> _Figures:
    return e.exact.overlap, e.aer_overlap, e.overlap, e.interval


def _average_fidelities(e: Estimate) -> _Figures:
    sampled = e.average_fidelity, e.average_fidelity_interval
    return e.exact.average_fidelity, e.aer_average_fidelity, *sampled


def _acceptances(e: Estimate) -> _Figures:
    return e.exact.acceptance, e.aer_acceptance, e.acceptance, e.acceptance_interval


def _tests(estimate: Estimate) -> dict[str, Tally]:
    tests = {"O_Q": estimate.worst_case, "Bell-pair fidelity": estimate.bell}
    return tests if estimate.kept is None else tests | {"acceptance": estimate.kept}


def _shots_run(estimate: Estimate) -> int:
    return (estimate.kept or estimate.worst_case).shots


def _comparison(own: Estimate, other: Estimate, confidence: float) -> Comparison:
    difference = own.exact.overlap - other.exact.overlap
    kept = min(own.exact.acceptance, other.exact.acceptance)
    required = max(own.required_acceptance, other.required_acceptance)
    if kept < required - TOLERANCE or math.isnan(difference):
        return Comparison(other.name, difference, False, None, same_share=False)
    shots = shots_to_separate(own.exact.overlap, other.exact.overlap, confidence)
    if shots is not None and kept < 1 - TOLERANCE:
        shots = two_digits(shots / max(kept, _ROUNDING), math.ceil)
    return Comparison(other.name, difference, _aer_difference(own, other) is not None, shots)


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
