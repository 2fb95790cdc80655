"""A code in an oscillator, and the fidelity of some policies against time."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import qutip
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import monitoring
from ..control.populations import mean_beliefs
from ..policy import Policy
from ..problem import checks
from .canvas import BLUE, OTHERS, add_legend, expect, new_figure

# Each input, by its weights of ρ_0, δρ_x, δρ_y and δρ_z.
_INPUTS = {"0": (1, 0, 0, 1), "1": (1, 0, 0, -1), "+": (1, 1, 0, 0)}


def oscillator_code(policy: Policy, *, step: int | None = None) -> Figure:
    """The Wigner function and the photon numbers into which the inputs 0, 1 and + are encoded.

    Args:
        policy: A policy whose data subsystem has more than two levels.
        step: After how many steps to look, averaged over the outcomes so far. By default after the
            first action.
    """
    problem, controller = expect("policy", policy, [Policy]).problem, policy.timed
    if (levels := problem.dims[problem.data_qubit]) == 2:
        raise ValueError("this policy keeps the state in a qubit, and not in an oscillator")
    if step is None:
        step = int(problem.durations[controller.actions[0]])
    step = checks.integer("step", step, limit=problem.steps)
    (belief,) = mean_beliefs(problem, controller, [step], [problem.data_qubit])
    figure, (above, below) = new_figure(9, 5, 2, len(_INPUTS), height_ratios=[2.2, 1], sharey="row")
    reach = np.sqrt(levels) + 0.5
    grid = np.linspace(-reach, reach, 121)
    for top, bottom, (name, weights) in zip(above, below, _INPUTS.items(), strict=True):
        state = np.tensordot(weights, belief, 1)
        # With g = 2 the plane is that of α, and the values lie within ±2/π.
        wigner = qutip.wigner(qutip.Qobj(state), grid, grid, g=2)
        image = top.imshow(
            wigner,
            origin="lower",
            extent=(-reach, reach, -reach, reach),
            cmap="RdBu_r",
            vmin=-2 / np.pi,
            vmax=2 / np.pi,
        )
        photons = state.diagonal().real
        top.spines[:].set_visible(True)
        top.set(title=f"input {name}", xlabel="Re α")
        bottom.bar(np.arange(levels), photons, color=BLUE)
        bottom.set(xlabel=f"photons (mean {photons @ np.arange(levels):.2f})", ylim=(0, 1))
        bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    above[0].set_ylabel("Im α")
    below[0].set_ylabel("probability")
    figure.colorbar(image, ax=above, label="Wigner function")
    return figure


def fidelity(policies: Policy | Sequence[Policy], *, points: int = 10) -> Figure:
    """The exact average fidelity of the whole circuit, recovery included, against its duration.

    Args:
        policies: One policy or several. The first stands out.
        points: How many durations to score, up to that of the policy's problem.
    """
    given = [policies] if isinstance(policies, Policy) else policies
    listed = checks.items("policies", given, "policies")
    checks.integer("len(policies)", len(listed), minimum=1)
    points = checks.integer("points", points, minimum=1, limit=1000)
    figure, axes = new_figure(7, 4.6)
    entries = []
    for k, (policy, colour) in enumerate(zip(listed, cycle([BLUE, *OTHERS]), strict=False)):
        problem = expect(f"policies[{k}]", policy, [Policy]).problem
        steps = np.unique(np.linspace(0, problem.steps, points + 1).round().astype(int))[1:]
        with monitoring.phase("scoring runs of each length"):
            scores = [policy.evaluate(steps=int(count)) for count in steps]
        times = np.cumsum([problem.step_duration(step) for step in range(problem.steps)])
        style = {"lw": 1.3, "ls": "--"} if k else {"lw": 2.2, "zorder": 3}
        values = [score.average_fidelity for score in scores]
        (line,) = axes.plot(times[steps - 1], values, color=colour, marker=".", **style)
        kept = f", {scores[-1].acceptance:.0%} kept" * (scores[-1].acceptance < 1)
        entries.append((line, f"{values[-1]:.4f}{kept}: {policy.name}"))
    axes.set(xlabel="duration, in the problem's unit of time", ylabel="average fidelity")
    axes.set_xlim(left=0)
    add_legend(figure, entries, columns=1)
    return figure
