"""Pictures of results that are already computed: a validation, a sweep, a t-SNE map."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from .. import analysis
from ..policy import Policy
from ..problem import checks
from ..sweeps.rows import as_dicts
from ..validation.report import Report
from .canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PLAIN,
    RED,
    add_legend,
    error_bars,
    expect,
    mark,
    new_figure,
    shortened,
)

_VALUES = {
    "lifetime_gain": "lifetime gain",
    "recoverable_information": "recoverable information $R_Q$",
    "overlap": "worst-case fidelity $O_Q$",
    "average_fidelity": "average fidelity",
    "acceptance": "share of the runs that is kept",
    "num_states": "controller states",
    "seconds": "training time (s)",
}
# Rarer actions share one colour on a t-SNE map.
_COLOURED_ACTIONS = 16


def validation(report: Report) -> Figure:
    """Aer's estimate of O_Q and its interval for each strategy, beside the exact value.

    Args:
        report: What ``validate`` returned.
    """
    estimates = expect("report", report, [Report]).estimates
    height = 1.7 + 0.42 * len(estimates)
    figure, (whole, close) = new_figure(9.5, height, 1, 2, sharey=True, width_ratios=[3, 2])
    for row, estimate in enumerate(estimates):
        colour, exact = BLUE if estimate.agrees else RED, estimate.exact.overlap
        bars = error_bars(estimate.overlap, estimate.interval)
        for axes, origin in ((whole, 0.0), (close, exact)):
            axes.errorbar(
                estimate.overlap - origin, row, xerr=bars, fmt="o", color=colour, capsize=3, ms=4
            )
        whole.plot(exact, row, "|", color=INK, ms=18, mew=1.4, zorder=1)
    close.axvline(0, color=INK, lw=1.4, zorder=1)
    labels = [shortened(e.label) + _share_kept(e.exact.acceptance) for e in estimates]
    whole.set_yticks(range(len(estimates)), labels, **PLAIN)
    whole.set(xlabel="worst-case fidelity $O_Q$", ylim=(len(estimates) - 0.5, -0.5))
    close.set_xlabel("Aer minus exact")
    for axes in (whole, close):
        axes.locator_params(axis="x", nbins=5)
        axes.grid(axis="y", color="#EEEEEE")
        axes.set_axisbelow(True)
    span = f"{100 * report.confidence:.10g}% interval, {estimates[0].shots:,} shots"
    entries = [(mark("|", INK, 12), "exact"), (mark("o", BLUE), f"Aer, with its {span}")]
    if not report.agrees:
        entries.append((mark("o", RED), "Aer disagrees"))
    add_legend(figure, entries, columns=3)
    return figure


def _share_kept(acceptance: float | None) -> str:
    return "" if acceptance is None or acceptance >= 1 else f"\n{acceptance:.1%} kept"


def sweep(
    rows: Iterable[Mapping[str, Any]], *, value: str = "lifetime_gain", xlabel: str = "problem"
) -> Figure:
    """One point for each run of a sweep, with the median over seeds and the strongest baseline.

    Args:
        rows: What ``sweep`` returned, or its CSV as ``csv.DictReader`` or pandas reads it. Problems
            whose keys are numbers go on a numeric axis.
        value: ``"lifetime_gain"``, ``"recoverable_information"``, ``"overlap"``,
            ``"average_fidelity"``, ``"acceptance"``, ``"num_states"`` or ``"seconds"``. The
            baseline is shown with the first.
        xlabel: What the keys of the problems mean.
    """
    checks.choice("value", value, _VALUES)
    listed = _checked_rows(rows, value)
    keys = list(dict.fromkeys(row["problem"] for row in listed))
    figure, axes = new_figure(7, 4.4)
    places, numeric = _place_problems(axes, keys)
    done = [row for row in listed if row["status"] == "done"]
    shown = [row for row in done if row[value] is not None and np.isfinite(row[value])]

    def medians(column: str, among: list[Mapping[str, Any]]) -> tuple[list[float], list[float]]:
        groups: dict[float, list[float]] = {}
        for row in among:
            if row.get(column) is not None:
                groups.setdefault(places[row["problem"]], []).append(row[column])
        return sorted(groups), [float(np.median(groups[place])) for place in sorted(groups)]

    entries: list[tuple[Artist, str]] = []
    for learned, label in ((True, "one seed"), (False, "one seed; it returned a baseline")):
        if runs := [row for row in shown if bool(row["learned"]) == learned]:
            x, y = [places[row["problem"]] for row in runs], [row[value] for row in runs]
            face = BLUE if learned else "none"
            entries.append((axes.plot(x, y, "o", color=BLUE, mfc=face, alpha=0.6, ms=6)[0], label))
    if value in ("overlap", "average_fidelity"):
        for key in dict.fromkeys(row["problem"] for row in shown):
            runs = [row for row in shown if row["problem"] == key]
            if kept := _share_kept(min(row["acceptance"] or 1 for row in runs)):
                place = places[key], min(row[value] for row in runs)
                axes.annotate(kept, place, ha="center", va="top", fontsize=8)
    joined: dict[str, Any] = (
        {"marker": "", "ls": "-"} if numeric else {"marker": "_", "ls": "", "ms": 28, "mew": 1.6}
    )
    entries.append((axes.plot(*medians(value, shown), color=BLUE, **joined)[0], "median"))
    if value == "lifetime_gain":
        joined |= {"marker": "s", "ls": "--", "ms": 4} if numeric else {}
        (line,) = axes.plot(*medians("baseline_gain", done), color=ORANGE, zorder=1, **joined)
        entries.append((line, "strongest baseline"))
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    left_out = {"failed": len(listed) - len(done), "infinite": len(done) - len(shown)}
    if notes := [f"{count} {why}" for why, count in left_out.items() if count]:
        axes.set_title(f"Runs not shown: {', '.join(notes)}", loc="right", fontsize=9, color=RED)
    axes.set_xlabel(shortened(xlabel, 80), **PLAIN)
    axes.set_ylabel(_VALUES[value])
    add_legend(figure, entries, columns=4)
    return figure


def _checked_rows(rows: Any, value: str) -> list[Mapping[str, Any]]:
    if not (listed := as_dicts(rows)):
        raise ValueError("rows is empty")
    for index, row in enumerate(listed):
        if missing := [key for key in ("problem", "status", "learned", value) if key not in row]:
            raise ValueError(f"rows[{index}] is not a row from sweep: it lacks {missing[0]!r}")
    keys = [row["problem"] for row in listed]
    if any(isinstance(row["learned"], str) for row in listed):
        # These are the cells of a CSV, where a key that was a number has become text too.
        with suppress(ValueError):
            keys = [float(key) for key in keys]
    columns = value, "baseline_gain", "acceptance"
    return [
        {
            "problem": key,
            "status": row["status"],
            "learned": str(row["learned"]).strip().lower() in ("true", "1", "1.0"),
            **{column: _number(index, row, column) for column in columns},
        }
        for index, (key, row) in enumerate(zip(keys, listed, strict=True))
    ]


def _number(index: int, row: Mapping[str, Any], column: str) -> float | None:
    """A cell as a number; None if it is empty, which pandas writes as NaN."""
    cell = row.get(column)
    try:
        number = np.nan if cell is None or str(cell).strip() in ("", "<NA>") else float(cell)
    except (TypeError, ValueError):
        raise ValueError(
            f"rows[{index}][{column!r}] must be a number, got {shortened(repr(cell))}"
        ) from None
    return None if np.isnan(number) else number


def _place_problems(axes: Axes, keys: list[Any]) -> tuple[dict[Any, float], bool]:
    """Set up the x axis. Returns the place of each problem, and whether the axis is numeric."""
    if len(keys) > 1 and all(isinstance(key, Real) and np.isfinite(float(key)) for key in keys):
        sizes = [abs(key) for key in keys if key]
        if min(keys) >= 0 and max(sizes) >= 30 * min(sizes) and keys != list(range(len(keys))):
            if 0 in keys:
                axes.set_xscale("symlog", linthresh=min(sizes))
            else:
                axes.set_xscale("log")
        if len(keys) <= 8:
            axes.set_xticks(keys, [f"{key:g}" for key in keys])
            axes.xaxis.set_minor_locator(NullLocator())
        return {key: float(key) for key in keys}, True
    labels = [shortened(key, 28) for key in keys]
    slant: dict[str, Any] = (
        {"rotation": 30, "ha": "right"} if len(keys) * max(map(len, labels)) > 72 else {}
    )
    axes.set_xticks(range(len(keys)), labels, **slant, **PLAIN)
    axes.set_xlim(-0.5, len(keys) - 0.5)
    return {key: float(place) for place, key in enumerate(keys)}, False


def hidden_map(source: Policy | analysis.HiddenMap) -> Figure:
    """The t-SNE map of a network's last hidden layer, coloured by the likeliest action.

    Larger points were met more often.

    Args:
        source: What ``analysis.hidden_map`` returned, or a policy to call it on.
    """
    expect("source", source, [Policy, analysis.HiddenMap])
    found = analysis.hidden_map(source) if isinstance(source, Policy) else source
    figure, axes = new_figure(7, 6.6)
    totals = np.bincount(found.actions, found.visits)
    common = np.argsort(-totals, kind="stable")[: min(np.count_nonzero(totals), _COLOURED_ACTIONS)]
    # The strong colours of the table first, and none of its greys.
    colours = [colormaps["tab20"](k) for k in (*range(0, 20, 2), *range(1, 20, 2)) if k // 2 != 7]
    groups = [
        (found.actions == action, colour, found.problem.actions[action].label)
        for action, colour in zip(common, colours, strict=False)
    ]
    if (rest := ~np.isin(found.actions, common)).any():
        groups.append((rest, GREY, "other actions"))
    sizes = 10 + 110 * np.sqrt(found.visits / found.visits.max()) * (found.visits > 1)
    for members, colour, _ in groups:
        x, y = found.points[members].T
        axes.scatter(x, y, s=sizes[members], color=colour, alpha=0.75, lw=0)
    axes.set(xticks=[], yticks=[], xlabel="t-SNE 1", ylabel="t-SNE 2")
    add_legend(figure, [(mark("o", c), shortened(label, 20)) for _, c, label in groups], columns=4)
    return figure
