"""The record of a training run. No torch: a loaded policy carries it."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """One moment of a training run: what ``callback`` gets, and an entry of ``Policy.history``.

    Attributes:
        stage: What the run was doing, such as ``"network"`` or ``"controller"``.
        iteration: Gradient steps so far.
        seconds: Time since the run began.
        lifetime_gain: The exact gain of the best controller so far.
        num_states: The size of that controller.
        estimated_gain: The network's own gain, sampled or predicted, if there is one.
        episodes: Whole episodes so far, for a learner that counts them.
    """

    stage: str
    iteration: int
    seconds: float
    lifetime_gain: float
    num_states: int
    estimated_gain: float | None = None
    episodes: int | None = None
