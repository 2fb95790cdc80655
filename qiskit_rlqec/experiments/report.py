"""The result of ``MemoryExperiment.analyze``, and how it prints."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..problem.checks import printable
from ..validation.pages import Page, Part, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Interval = tuple[float, float]
_ROUNDING = 1e-9


@dataclass(frozen=True)
class StateEstimate:
    """One input state of one strategy.

    Attributes:
        state: ``"0"``, ``"1"``, ``"+"``, ``"-"``, ``"+i"`` or ``"-i"``.
        shots: All its shots.
        kept: Those that were not discarded.
        successes: Those of the kept in which the state was read back.
        fidelity: That of the kept shots, corrected for the last readout.
        interval: Its confidence interval.
        predicted_fidelity: The model's.
        predicted_acceptance: The model's chance that a shot is kept.
    """

    state: str
    shots: int
    kept: int
    successes: int
    fidelity: float
    interval: Interval
    predicted_fidelity: float
    predicted_acceptance: float


@dataclass(frozen=True)
class Estimate:
    """One strategy at one duration, as measured and as predicted.

    Predictions are for the same six states, with the errors of the pulses that prepare them and
    turn them back. A fidelity is NaN if a state has no kept shot.

    Attributes:
        name: The strategy's name.
        learned: False for a baseline.
        is_rival: False for a policy that the experiment was made for.
        duration: How long the state was kept, in seconds.
        qubits: The physical qubits, the data qubit first.
        overlap: The least fidelity of the six states' kept shots, corrected for the last readout.
            The least of six noisy figures tends to be low; its interval allows for that.
        interval: The confidence interval of ``overlap``.
        predicted_overlap: The model's value.
        raw_overlap: The same least fidelity, with no correction.
        raw_interval: Its interval.
        predicted_raw_overlap: The model's value, with the calibration's readout error.
        average_fidelity: That of all kept shots together, corrected for the last readout.
        average_interval: Its interval.
        predicted_average_fidelity: The model's value.
        acceptance: The least share of a state's shots that was kept.
        acceptance_interval: Its interval.
        predicted_acceptance: The model's value.
        readout_error: p(1|0) and p(0|1) of the data qubit, as measured in this job.
        states: The figures of each state.
    """

    name: str
    learned: bool
    is_rival: bool
    duration: float
    qubits: tuple[int, ...]
    overlap: float
    interval: Interval
    predicted_overlap: float
    raw_overlap: float
    raw_interval: Interval
    predicted_raw_overlap: float
    average_fidelity: float
    average_interval: Interval
    predicted_average_fidelity: float
    acceptance: float
    acceptance_interval: Interval
    predicted_acceptance: float
    readout_error: tuple[float, float]
    states: tuple[StateEstimate, ...]

    @property
    def gap(self) -> float:
        """By how much ``overlap`` falls short of its prediction."""
        return self.predicted_overlap - self.overlap

    @property
    def agrees(self) -> bool:
        """Whether the overlap, average fidelity and acceptance were predicted within intervals."""
        return not _misses(self)


@dataclass(frozen=True)
class Comparison:
    """A policy against one rival, by ``overlap``.

    Attributes:
        rival: The rival's name.
        duration: The policy's, in seconds.
        difference: The policy's measured overlap minus the rival's.
        predicted_difference: The model's value.
        resolved: Whether that difference is significant. Their intervals may still overlap.
        shots_needed: About how many shots of each circuit resolve it nine times in ten, if the
            model holds; None if it predicts no difference that a job could show.
    """

    rival: str
    duration: float
    difference: float
    predicted_difference: float
    resolved: bool
    shots_needed: int | None


@dataclass(frozen=True)
class Analysis(Page):
    """What a memory experiment measured, beside what was predicted.

    Attributes:
        estimates: For each duration, the policy and then its rivals.
        comparisons: Each policy against each of its rivals, in the same order.
        backend: The name of the backend that the circuits were written for.
        confidence: That of each interval.
    """

    estimates: tuple[Estimate, ...]
    comparisons: tuple[Comparison, ...]
    backend: str
    confidence: float

    @property
    def agrees(self) -> bool:
        """Whether every strategy did as predicted."""
        return all(estimate.agrees for estimate in self.estimates)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the table means, in sentences."""
        notes = [_compared(comparison) for comparison in self.comparisons]
        for estimate in self.estimates:
            where = f"At {time_in_words(estimate.duration)}, {estimate.name}"
            notes += [f"{where} {miss}." for miss in _misses(estimate)]
            if math.isnan(estimate.overlap):
                notes.append(f"{where} has no fidelity: {why_no_fidelity(estimate)}.")
        if self.agrees:
            notes.append("No prediction lies outside its interval.")
        else:
            notes.append(
                f"An interval misses by chance at most {100 * (1 - self.confidence):.6g}% of the "
                "time. A larger gap is drift since the calibration, or what the model leaves out."
            )
        return tuple(map(printable, notes))

    def plot(self) -> Figure:
        """The errors and the shares kept, with their intervals, beside the predictions."""
        from ..plots import experiment

        return experiment(self)

    def _heading(self) -> str:
        return (
            f"Memory experiment for {self.backend}: the worst of six states, with "
            f"{100 * self.confidence:.6g}% intervals. Errors are those of the kept shots, with and "
            "without a correction for the last readout."
        )

    def _rows(self) -> Table:
        measured = ("error", "predicted", "uncorrected", "predicted", "kept", "predicted")
        rows = Table([("time", "strategy", *measured)])
        for e in self.estimates:
            rows.append(
                (
                    time_in_words(e.duration),
                    e.name,
                    _error(e.overlap, e.interval),
                    f"{1 - e.predicted_overlap:.2%}",
                    _error(e.raw_overlap, e.raw_interval),
                    f"{1 - e.predicted_raw_overlap:.2%}",
                    _share(e.acceptance, e.acceptance_interval, 1),
                    f"{e.predicted_acceptance:.1%}",
                )
            )
        return rows

    def _parts(self) -> list[Part]:
        return [[self._heading()], self._rows(), list(self.notes)]


def time_in_words(seconds: float) -> str:
    """A time in words."""
    return f"{seconds * 1e6:.4g} µs" if seconds < 1e-3 else f"{seconds * 1e3:.4g} ms"


def why_no_fidelity(estimate: Estimate) -> str:
    """The reason for an overlap that is NaN."""
    if empty := [state for state in estimate.states if not state.kept]:
        which = "" if len(empty) == len(estimate.states) else f" of the state {empty[0].state}"
        return f"no shot{which} was kept"
    return f"the tests of qubit {estimate.qubits[0]}'s readout do not tell 0 from 1"


def _share(value: float, interval: Interval, digits: int = 2) -> str:
    low, high = (f"{100 * end:.{digits}f}" for end in interval)
    if math.isnan(value):
        return "-"
    return f"{value:.{digits}%}" + f" ({low} to {high})" * (interval[0] < interval[1])


def _error(fidelity: float, interval: Interval) -> str:
    return _share(1 - fidelity, (1 - interval[1], 1 - interval[0]))


def _misses(e: Estimate) -> list[str]:
    """Each prediction that lies outside its interval, in words."""

    def misses(predicted: float, interval: Interval) -> bool:
        return not interval[0] - _ROUNDING <= predicted <= interval[1] + _ROUNDING

    found = []
    for name, value, interval, predicted in (
        ("worst-case error", e.overlap, e.interval, e.predicted_overlap),
        ("average error", e.average_fidelity, e.average_interval, e.predicted_average_fidelity),
    ):
        if misses(predicted, interval):
            how = "worse" if value < predicted else "better"
            found.append(
                f"is {how} than predicted: its {name} is {_error(value, interval)}, and not "
                f"{1 - predicted:.2%}"
            )
    if misses(e.predicted_acceptance, e.acceptance_interval):
        how = "fewer" if e.acceptance < e.predicted_acceptance else "more"
        found.append(
            f"keeps {how} shots than predicted: {_share(e.acceptance, e.acceptance_interval, 1)}, "
            f"and not {e.predicted_acceptance:.1%}"
        )
    return found


def _compared(comparison: Comparison) -> str:
    where = f"At {time_in_words(comparison.duration)}, against {comparison.rival}"
    if comparison.resolved:
        how = "better" if comparison.difference > 0 else "worse"
        return f"{where}: resolved. The policy is {how}, by {abs(comparison.difference):.2%}."
    if comparison.shots_needed is None:
        return f"{where}: not resolved, and no difference is predicted."
    return f"{where}: not resolved. By the model that takes {comparison.shots_needed:,} shots."
