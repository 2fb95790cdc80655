"""Pictures of error detection: the curve of error against acceptance, and a measured experiment."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..policy import Policy
from .canvas import (
    BLUE,
    INK,
    OTHERS,
    PLAIN,
    RED,
    add_legend,
    error_bars,
    mark,
    new_figure,
    shortened,
)

# Both import this package to draw themselves.
if TYPE_CHECKING:
    from ..experiments import Analysis, Estimate
    from ..tradeoff import AcceptanceCurve

_MARKERS = "s^Dv<>"
_ERROR = "worst-case error of the kept runs"


def acceptance_curve(curve: AcceptanceCurve) -> Figure:
    """The error of the kept runs against the share that is kept, beside the rivals.

    Args:
        curve: What ``acceptance_curve`` returned.
    """
    _expect_named("curve", curve, "AcceptanceCurve", "acceptance_curve")
    figure, axes = new_figure(7, 4.4)
    shares, errors = _points(curve.points)
    (line,) = axes.plot(shares, errors, "o-", color=BLUE, lw=2, zorder=3)
    learned = all(policy.learned for policy in curve.points)
    entries: list[tuple[Artist, str]] = [(line, "learned" if learned else "best found")]
    lowest = errors.min()
    styles = zip(cycle(OTHERS[1:]), cycle(_MARKERS))
    for (name, policies), (colour, marker) in zip(curve.rivals.items(), styles, strict=False):
        shares, errors = _points(policies)
        (line,) = axes.plot(shares, errors, "--", marker=marker, color=colour, lw=1.2, ms=5)
        entries.append((line, name))
        lowest = errors.min(initial=lowest)
    error, device = 1 - curve.best_qubit.evaluate().overlap, curve.best_qubit.problem.device
    name = f"best qubit of the chip ({device.qubits[0]})" if device else "best single qubit"
    entries.append((axes.axhline(error, color=INK, lw=1.4), f"{name}, all runs kept"))
    if min(lowest, error) > 1e-12:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_minor_formatter(NullFormatter())
    _in_percent(axes.xaxis, axes.yaxis)
    axes.set(xlabel="share of the runs that is kept", ylabel=_ERROR)
    if device := (problem := curve.points[0].problem).device:
        qubits = ", ".join(map(str, device.qubits))
        title = f"Model of {device.name}, qubits {qubits}, for {problem.duration * 1e6:.6g} µs"
        axes.set_title(shortened(title, 90), loc="left", fontsize=10, **PLAIN)
    add_legend(figure, entries)
    return figure


def _points(policies: Sequence[Policy]) -> np.ndarray:
    """(2, points) the acceptances in order, and the errors."""
    scores = (policy.evaluate() for policy in policies)
    return np.reshape(sorted({(s.acceptance, 1 - s.overlap) for s in scores}), (-1, 2)).T


def experiment(analysis: Analysis) -> Figure:
    """Each strategy's measured error and share kept, with intervals, beside the predictions.

    With one duration there is a row for each strategy; with several, a curve over time.

    Args:
        analysis: What ``MemoryExperiment.analyze`` returned.
    """
    _expect_named("analysis", analysis, "Analysis", "MemoryExperiment.analyze")
    estimates = analysis.estimates
    own = [estimate.duration for estimate in estimates if not estimate.is_rival]
    is_series = len(set(own)) == len(own) > 1
    height = 4.6 if is_series else 1.9 + 0.5 * len(estimates)
    figure, (errors, shares) = new_figure(
        9.5, height, 1, 2, sharey=not is_series, width_ratios=[3, 2]
    )
    entries = (_over_time if is_series else _in_rows)(errors, shares, estimates)
    title = f"Circuits for {analysis.backend}, with {100 * analysis.confidence:.6g}% intervals"
    errors.set_title(shortened(title, 70), loc="left", fontsize=10, **PLAIN)
    add_legend(figure, entries, columns=4)
    return figure


def _in_rows(errors: Axes, shares: Axes, estimates: Sequence[Estimate]) -> list[tuple[Artist, str]]:
    for row, e in enumerate(estimates):
        style: dict[str, Any] = {"color": BLUE if e.agrees else RED, "fmt": "o", "capsize": 3}
        for place, face, value, interval, predicted in (
            (row - 0.15, None, e.overlap, e.interval, e.predicted_overlap),
            (row + 0.15, "white", e.raw_overlap, e.raw_interval, e.predicted_raw_overlap),
        ):
            bars = error_bars(value, interval)[::-1]
            errors.errorbar(1 - value, place, xerr=bars, mfc=face, **style)
            errors.plot(1 - predicted, place, "|", color=INK, ms=12, mew=1.4, zorder=3)
        bars = error_bars(e.acceptance, e.acceptance_interval)
        shares.errorbar(e.acceptance, row, xerr=bars, **style)
        shares.plot(e.predicted_acceptance, row, "|", color=INK, ms=12, mew=1.4, zorder=3)
    errors.set_yticks(range(len(estimates)), [shortened(e.name, 40) for e in estimates], **PLAIN)
    errors.set(xlabel=_ERROR, xlim=(0, None), ylim=(len(estimates) - 0.5, -0.5))
    shares.set_xlabel("share kept")
    _in_percent(errors.xaxis, shares.xaxis)
    entries: list[tuple[Artist, str]] = [
        (mark("o", BLUE), "corrected for the last readout"),
        (mark("o", BLUE, mfc="white"), "not corrected"),
        (mark("|", INK, 12), "predicted"),
    ]
    return entries + [(mark("o", RED), "not as predicted")] * any(not e.agrees for e in estimates)


def _over_time(
    errors: Axes, shares: Axes, estimates: Sequence[Estimate]
) -> list[tuple[Artist, str]]:
    series: dict[tuple[bool, str], list[Estimate]] = {}
    for e in sorted(estimates, key=lambda e: (e.is_rival, e.duration)):
        series.setdefault((e.is_rival, e.name if e.is_rival else "the policy"), []).append(e)
    entries: list[tuple[Artist, str]] = []
    for ((_, name), points), colour in zip(series.items(), cycle([BLUE, *OTHERS])):
        times = [e.duration * 1e6 for e in points]
        style: dict[str, Any] = {"color": colour, "fmt": "o", "capsize": 3, "ms": 4}
        bars = error_bars([e.overlap for e in points], [e.interval for e in points])[::-1]
        errors.errorbar(times, [1 - e.overlap for e in points], yerr=bars, **style)
        errors.plot(times, [1 - e.predicted_overlap for e in points], "--", color=colour, lw=1)
        bars = error_bars([e.acceptance for e in points], [e.acceptance_interval for e in points])
        shares.errorbar(times, [e.acceptance for e in points], yerr=bars, **style)
        shares.plot(times, [e.predicted_acceptance for e in points], "--", color=colour, lw=1)
        entries.append((mark("o", colour), name))
    errors.set(xlabel="time (µs)", ylabel=f"{_ERROR},\ncorrected for readout", ylim=(0, None))
    shares.set(xlabel="time (µs)", ylabel="share kept")
    _in_percent(errors.yaxis, shares.yaxis)
    return [*entries, (mark("", INK, ls="--"), "predicted")]


def _in_percent(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.4g}%"))


def _expect_named(name: str, value: object, kind: str, maker: str) -> None:
    if type(value).__name__ != kind:
        raise TypeError(f"{name} must be what {maker} returns, got {type(value).__name__}")
