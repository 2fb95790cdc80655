"""One run as a circuit, above its R_Q or above the activations of a network."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from ..analysis import Trajectory, trajectory
from ..control.stepping import Correction
from ..policy import Policy
from ..problem import checks
from ..problem.actions import Action
from ..problem.channels import Channel
from ..problem.devices.scheduled import Scheduled
from ..problem.layers import parts_of
from ..problem.paulis import LETTERS
from .canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    PALE_BLUE,
    RED,
    add_legend,
    correction_name,
    expect,
    mark,
    new_figure,
    shortened,
    write,
)

_USUAL_STEPS, _MOST_STEPS = 36, 400
# A run of this much idling is folded into one column.
_LONG_WAIT = 16
# An outcome that is less likely than this is marked as a surprise.
_SURPRISE = 0.2
_INCHES_A_STEP, _INCHES_A_QUBIT = 0.3, 0.48
_write = partial(write, fontsize=8, zorder=5)


def gate_sequence(
    source: Policy | Trajectory, *, start: int = 0, stop: int | None = None
) -> Figure:
    """A sampled run: its gates, outcomes and corrections, and which qubits carry the state.

    Args:
        source: A policy, to sample with seed 0; or what ``analysis.trajectory`` returned, which
            takes a seed and can force an unlikely outcome.
        start: The first step to show.
        stop: The step after the last. At most 400 steps can be shown. By default there are 36
            columns, and a long wait takes only one of them.
    """
    expect("source", source, [Policy, Trajectory])
    total = source.problem.steps if isinstance(source, Policy) else len(source.actions)
    steps = _window(total, start, stop)
    # Sample no more of a long run than is shown.
    reach = steps.stop
    while True:
        run = trajectory(source, stop=reach) if isinstance(source, Policy) else source
        bounds = [*steps, steps.stop] if stop is not None else _with_waits_folded(run, steps.start)
        if stop is not None or len(run.actions) == total or bounds[-1] + _LONG_WAIT <= reach:
            break
        reach = min(total, reach + max(_LONG_WAIT, 3 * (reach - steps.start)))
    figure, below = _circuit_above(run, bounds, 1.3)
    places = bounds[0] + np.arange(len(bounds)) - 0.5
    below.plot(places, run.recoverable_information[bounds], color=BLUE, marker=".", ms=4)
    below.set_ylabel("$R_Q$, given\nthe outcomes")
    below.ticklabel_format(axis="y", useOffset=False)
    return figure


def activations(
    source: Policy | Trajectory, *, start: int = 0, stop: int | None = None, units: int = 16
) -> Figure:
    """A network's last hidden layer as it chose each action, below the gates of the run.

    Args:
        source: A policy with a student, to sample with seed 0; or what ``analysis.trajectory``
            returned for ``agent="student"`` or ``"network"``.
        start: The first step to show.
        stop: The step after the last. By default 36 steps are shown; at most 400 can be.
        units: How many neurons to show. Those that vary most in these steps are taken, and
            ordered by when they peak.
    """
    expect("source", source, [Policy, Trajectory])
    units = checks.integer("units", units, minimum=1, limit=128)
    run = trajectory(source, agent="student") if isinstance(source, Policy) else source
    if run.activations is None:
        raise ValueError(
            "a controller has no activations: sample the trajectory with agent='student' or "
            "agent='network'"
        )
    steps = _window(len(run.actions), start, stop)
    values = run.activations[steps.start : steps.stop]
    chosen = np.argsort(-values.std(axis=0), kind="stable")[:units]
    chosen = chosen[np.argsort(values[:, chosen].argmax(axis=0), kind="stable")]
    figure, below = _circuit_above(run, [*steps, steps.stop], 0.4 + 0.16 * len(chosen))
    reach = float(np.abs(values[:, chosen]).max()) or 1.0
    image = below.imshow(
        values[:, chosen].T,
        cmap="RdBu_r",
        vmin=-reach,
        vmax=reach,
        aspect="auto",
        interpolation="nearest",
        extent=(steps.start - 0.5, steps.stop - 0.5, len(chosen) - 0.5, -0.5),
    )
    below.set_yticks(range(len(chosen)), list(map(str, chosen)), fontsize=7)
    below.set_ylabel("neuron")
    below.spines[:].set_visible(True)
    figure.colorbar(image, ax=below, label="activation", pad=0.01)
    return figure


def _window(total: int, start: int, stop: int | None) -> range:
    start = checks.integer("start", start, limit=total - 1)
    stop = start + _USUAL_STEPS if stop is None else checks.integer("stop", stop, minimum=start + 1)
    steps = range(start, min(stop, total))
    checks.integer("stop - start", len(steps), limit=_MOST_STEPS)
    return steps


def _with_waits_folded(run: Trajectory, start: int) -> list[int]:
    """The first step of each column from ``start`` on, and the step after the last."""
    bounds = [start]
    while len(bounds) <= _USUAL_STEPS and (stop := bounds[-1]) < len(run.actions):
        while stop < len(run.actions) and not (
            run.actions[stop].operations or run.corrections[stop]
        ):
            stop += 1
        bounds.append(stop if stop - bounds[-1] >= _LONG_WAIT else bounds[-1] + 1)
    return bounds


def _circuit_above(run: Trajectory, bounds: list[int], height: float) -> tuple[Figure, Axes]:
    """A figure with the circuit drawn, and empty axes of this height below it.

    Column k holds the steps from ``bounds[k]`` up to the next bound, and is at ``bounds[0] + k``.
    """
    count, steps = len(run.problem.dims), range(bounds[0], bounds[0] + len(bounds) - 1)
    tall = _INCHES_A_QUBIT * (count + 0.4)
    size = max(1.6 + _INCHES_A_STEP * len(steps), 7.5), tall + height + 0.9
    figure, (axes, below) = new_figure(*size, 2, sharex=True, height_ratios=[tall, height])
    axes.hlines(range(count), steps.start - 0.5, steps.stop - 0.5, color=GREY, lw=0.8, zorder=1)
    for x, step, after in zip(steps, bounds, bounds[1:], strict=False):
        # A gate sits in the middle of its step, between the states before and after it.
        for half, time in enumerate((step, after)):
            for qubit in np.flatnonzero(run.carriers[time]):
                corner = (x - 0.5 + half / 2, qubit - 0.2)
                axes.add_patch(Rectangle(corner, 0.5, 0.4, fc=PALE_BLUE, lw=0, zorder=0))
        if after - step > 1:
            axes.axvspan(x - 0.3, x + 0.3, fc="#EEEEEE", zorder=2)
            _write(axes, x, (count - 1) / 2, f"wait {after - step:,}", rotation=90)
        action, outcome = run.actions[step], int(run.outcomes[step])
        parts = parts_of(action)
        for part, shift in zip(parts, _shifts(parts), strict=True):
            _draw_action(axes, x + shift, part, outcome, run.chances[step] < _SURPRISE)
            outcome >>= len(part.measured_qubits)
        _draw_correction(axes, x, run.corrections[step], run.problem.data_qubit)
    names = [f"qubit {k}" if n == 2 else f"{k}: {n} levels" for k, n in enumerate(run.problem.dims)]
    axes.set_yticks(range(count), names)
    axes.set(xlim=(steps.start - 0.5, steps.stop - 0.5), ylim=(count - 0.4, -0.7))
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    below.set_xlabel("step")
    below.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    below.xaxis.set_major_formatter(
        lambda x, _: str(bounds[int(np.clip(x - steps.start, 0, len(steps)))])
    )
    entries = [
        (Patch(fc=PALE_BLUE), "carries the state"),
        (mark("o", INK, 9), "measurement"),
        (mark("o", RED, 9), "unlikely outcome"),
        (mark("$X$", GREEN), correction_name([fix.angle for fix in run.corrections])),
    ]
    add_legend(figure, entries, columns=4)
    return figure, below


def _shifts(parts: Sequence[Action]) -> np.ndarray:
    """Sideways, for the parts of a layer, so that lines between their qubits do not coincide."""
    links = np.array([len(part.qubits) > 1 for part in parts])
    return np.asarray(links * (links.cumsum() - (links.sum() + 1) / 2) * 0.7 / max(links.sum(), 1))


def _draw_action(axes: Axes, step: float, action: Action, outcome: int, surprise: bool) -> None:
    names = [operation.instruction.name for operation in action.operations]
    qubits = action.qubits
    if isinstance(action, Scheduled) and action.chances is None:
        names = names[:1]
    elif len(qubits) > 1:
        axes.plot([step, step], [min(qubits), max(qubits)], color=INK, lw=1.2, zorder=2)
    if names in (["cx"], ["cz"]):
        control, target = action.operations[0].qubits
        dots = [control] if names == ["cx"] else [control, target]
        axes.plot([step] * len(dots), dots, "o", color=INK, ms=5, zorder=3)
        if names == ["cx"]:
            axes.plot(step, target, "o", mec=INK, mfc="white", ms=10, zorder=3)
            axes.plot(step, target, "+", color=INK, ms=10, zorder=4)
        return
    name = (
        names[0].upper() if len(names) == 1 and names != ["unitary"] else action.label.split(" ")[0]
    )
    for qubit in qubits:
        bits = [str(outcome >> k & 1) for k, q in enumerate(action.measured_qubits) if q == qubit]
        if bits:
            disc = {"boxstyle": "circle,pad=0.2", "fc": RED if surprise else INK, "lw": 0}
            _write(axes, step, qubit, "".join(bits), color="white", weight="bold", bbox=disc)
            if axis := _measured_axis(action):
                _write(axes, step, qubit + 0.4, axis, color=INK, style="italic")
        else:
            box = {"boxstyle": "square,pad=0.2", "fc": "white", "ec": INK, "lw": 0.9}
            text = "|0⟩" if names == ["reset"] else shortened(name, 4)
            _write(axes, step, qubit, text, bbox=box, fontsize=8 if len(text) < 3 else 6)


def _measured_axis(action: Action) -> str:
    """``x`` or ``y`` for a single-qubit measurement along one of those; otherwise nothing."""
    first = action.stages[0]
    if len(action.qubits) > 1 or not isinstance(first, Channel) or len(first.qubits) > 1:
        return ""
    letter = int(np.abs(first.ptm[3]).argmax())
    return LETTERS[letter].lower() if letter < 3 and abs(first.ptm[3, letter]) > 1 - 1e-9 else ""


def _draw_correction(axes: Axes, step: int, correction: Correction, data_qubit: int) -> None:
    words = dict(correction.paulis)
    if abs(correction.angle) > 1e-9:
        words[data_qubit] = f"{correction.angle:+.2f}{words.get(data_qubit, '')}"
    for qubit, word in words.items():
        size = 8 if len(word) == 1 else 7
        _write(axes, step + 0.42, qubit - 0.36, word, color=GREEN, weight="bold", fontsize=size)
