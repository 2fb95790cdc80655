"""A policy beside the baselines: over its training, and over the steps of a run."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from .. import monitoring
from ..baselines import fitting
from ..control.controller import idle_controller
from ..control.scoring import exact as scoring
from ..policy import Policy
from ..problem import checks
from .canvas import BLUE, OTHERS, RED, SKY, add_legend, expect, new_figure


def learning_curve(policy: Policy, *, baselines: bool | Sequence[Policy] = True) -> Figure:
    """The lifetime gain during training, with a line for each baseline.

    Args:
        policy: A policy from ``train_policy``.
        baselines: True for those that fit the problem, False for none, or a list of policies.
    """
    history = expect("policy", policy, [Policy]).history
    if not history:
        raise ValueError("this policy has no training history: it is not from train_policy")
    others = _others(policy, baselines)
    figure, axes = new_figure(7, 4.4)
    seconds = np.array([entry.seconds for entry in history])
    exact = np.array([entry.lifetime_gain for entry in history])
    estimated = np.array([entry.estimated_gain for entry in history], dtype=float)
    (line,) = axes.step(seconds, exact, where="post", color=BLUE, lw=2, marker="o", markevery=[-1])
    entries: list[tuple[Artist, str]] = [(line, f"best learned controller, exact: {exact[-1]:.4g}")]
    if np.isfinite(estimated).any():
        (dots,) = axes.plot(seconds, estimated, ".", color=SKY, ms=5, zorder=1)
        entries.append((dots, "network, estimated"))
    gains = [_gain(other) for other in others]
    for other, gain, colour in zip(others, gains, cycle(OTHERS), strict=False):
        (level,) = axes.plot(
            [0, 1], [gain] * 2, "--", color=colour, lw=1.2, transform=axes.get_yaxis_transform()
        )
        entries.append((level, f"{other.name}: {gain:.4g}"))
    # A network's early estimates can be wild, so they do not set the scale.
    top = max(gain for gain in [1.0, *exact, *gains] if np.isfinite(gain))
    axes.set(xlabel="training time (s)", ylabel="lifetime gain", ylim=(0, 1.12 * top))
    axes.set_xlim(left=0)
    _note_discarding(figure, "The gain", [policy, *others])
    add_legend(figure, entries)
    return figure


def information(policy: Policy, *, baselines: bool | Sequence[Policy] = True) -> Figure:
    """The exact R_Q after each step, and the loss 1 - R_Q on a logarithmic scale.

    Long runs, and large controllers on the dense engine, are shown at fewer steps.

    Args:
        policy: Any policy.
        baselines: True for those that fit the problem, False for none, or a list of policies.
    """
    expect("policy", policy, [Policy])
    others = [
        (other, colour)
        for other, colour in zip(_others(policy, baselines), cycle(OTHERS), strict=False)
        if policy.learned or other.name != policy.name
    ]
    figure, (kept, lost) = new_figure(9, 4.2, 1, 2, sharex=True)
    entries, any_loss = [], False
    for shown, colour in [(policy, BLUE), *others]:
        with monitoring.phase("following R_Q through a run"):
            steps, values = scoring.information_curve(shown.problem, shown.timed)
        style = {"lw": 2.2, "zorder": 3} if shown is policy else {"lw": 1.3, "ls": "--"}
        (line,) = kept.plot(steps, values, color=colour, **style)
        lossy = 1 - values > scoring.NO_LOSS
        lost.plot(steps[lossy], 1 - values[lossy], color=colour, **style)
        any_loss |= bool(lossy.any())
        entries.append((line, f"{shown.name}: {values[-1]:#.5g}"))
    kept.set(xlabel="step", ylabel="recoverable information $R_Q$")
    lost.set(xlabel="step", ylabel="loss $1 - R_Q$", yscale="log" if any_loss else "linear")
    kept.set_xlim(left=0)
    _note_discarding(figure, "$R_Q$", [policy, *(other for other, _ in others)])
    add_legend(figure, entries)
    return figure


def _note_discarding(figure: Figure, what: str, policies: Sequence[Policy]) -> None:
    if any(policy.acceptance < 1 or policy.timed.discards.any() for policy in policies):
        note = f"{what} counts every run, the discarded ones too; see plots.acceptance_curve"
        figure.suptitle(note, fontsize=9, color=RED)


def _others(policy: Policy, baselines: bool | Sequence[Policy]) -> list[Policy]:
    if isinstance(baselines, bool):
        return fitting(policy.problem.base) if baselines else []
    listed = checks.items("baselines", baselines, "policies (or True or False)")
    return [expect(f"baselines[{k}]", other, [Policy]) for k, other in enumerate(listed)]


def _gain(policy: Policy) -> float:
    """The lifetime gain, without the search for a decoding that ``evaluate`` would make."""
    problem = policy.problem
    own, idle = (
        scoring.recoverable_information(problem, controller)
        for controller in (policy.timed, idle_controller(problem))
    )
    return scoring.lifetime_gain(own, idle)
