"""Policy evaluation: the belief that reaches each state of a controller, and its alpha vector.

A belief is the unnormalised map from the logical qubit to the register, given what the controller
remembers. A forward pass gives the beliefs. A backward pass solves the linear equation

    alpha[s] = reward[s] + discount * (sum over outcomes o of T[s, o]^T alpha[successor[s, o]])

in which T[s, o] is the step along an edge, and the reward is R_Q linearised at the state's belief.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import monitoring
from ...simulation.engine import Maps
from ..scoring.exact import NO_LOSS
from ..scoring.transfer_map import TransferMap, occupied
from .alpha_vectors import AlphaVectors, evaluate
from .settings import SETTINGS

# Steps of a pass between looks at whether to stop.
_POLL = 8


class _Forward(NamedTuple):
    loss: float
    decay: np.ndarray
    axis_losses: np.ndarray
    total: np.ndarray  # each state's belief, summed over time


class PolicyEvaluation:
    """A forward pass and a backward pass over a controller, each made when it is first needed.

    Every operator is divided by its mean decay per step, so that under strong noise late steps
    count as much as early ones. Values are scaled so that a change of value on an edge predicts
    the change of ln R_Q.

    Attributes:
        prior_decay: The estimate of ``decay`` by which the forward pass weighs the steps.
        guess: Approximate alpha vectors, from which the backward pass needs fewer sweeps.
    """

    def __init__(
        self, transfer: TransferMap, decay: np.ndarray | None = None, *, smooth: bool = True
    ) -> None:
        self.transfer, self.smooth = transfer, smooth
        self.steps = min(transfer.engine.problem.steps, SETTINGS.horizon)
        if decay is None:
            decay = PolicyEvaluation(transfer, np.ones(4), smooth=smooth).decay
        self.prior_decay: np.ndarray = decay
        self.guess: np.ndarray | None = None

    @property
    def loss(self) -> float:
        """-ln R_Q, taking each state's worst axis, plus a little of the other axes' loss.

        It is averaged over the last steps if ``smooth``.
        """
        return self._forward.loss

    @property
    def decay(self) -> np.ndarray:
        """(4,) the mean factor by which each operator's norm falls in a step."""
        return self._forward.decay

    @cached_property
    def _forward(self) -> _Forward:
        transfer, engine = self.transfer, self.transfer.engine
        vectors, fade = transfer.start(), np.tile(self.prior_decay, (engine.size, 1))
        total, late = np.zeros_like(vectors), np.zeros_like(vectors)
        window = max(1, int(self.smooth * SETTINGS.window * self.steps))
        for step in range(self.steps):
            if step % _POLL == 0:
                monitoring.raise_if_stopped()
            total *= fade
            total += vectors
            vectors = transfer.forward(vectors)
            if step >= self.steps - window:
                late += vectors
        norms = engine.axis_norms(occupied(transfer, late / window)[1])
        axis_losses = -np.log(np.clip(norms.sum(axis=0), 1e-250, 1))
        worst = -np.log(np.clip(norms.min(axis=1).sum(), 1e-250, 1))
        loss = float(worst + SETTINGS.other_axes * axis_losses.mean() + NO_LOSS)
        rates = np.append(0, axis_losses) / (self.steps - (window - 1) / 2)
        # The floor keeps values finite when next to nothing survives a step.
        return _Forward(loss, np.maximum(np.exp(-rates), 0.7), axis_losses, total + vectors)

    def of(self, transfer: TransferMap) -> PolicyEvaluation:
        """Evaluate a similar controller in the same way."""
        return PolicyEvaluation(transfer, self.decay, smooth=self.smooth)

    @cached_property
    def beliefs(self) -> Maps:
        """For each state, its belief summed over time; each operator's norms add up to steps."""
        maps = Maps(self.transfer.sectors, self._forward.total)
        sizes = np.append(
            self.transfer.engine.probabilities(maps).sum(),
            self.transfer.engine.axis_norms(maps).sum(0),
        )
        return Maps(maps.sectors, maps.vectors * (self.steps / np.maximum(sizes, 1e-300)))

    @cached_property
    def arrivals(self) -> Maps:
        """For each edge, what arrives along it, before its correction."""
        transfer = self.transfer
        step = transfer.engine.transitions(
            transfer.sectors[transfer.sources],
            transfer.controller.actions[transfer.sources],
            transfer.outcomes,
        )
        return Maps(step.sectors, step.apply(self.beliefs.vectors, transfer.sources) / self.decay)

    @cached_property
    def corrected(self) -> Maps:
        """For each edge, what arrives along it, after its correction."""
        step = self.transfer.step
        return Maps(
            step.sectors, step.apply(self.beliefs.vectors, self.transfer.sources) / self.decay
        )

    @property
    def _stop(self) -> float:
        """The run ends after half its steps, on average; model that as a chance in each step."""
        return 2 / (self.steps + 2)

    def reward(self, maps: Maps) -> np.ndarray:
        """The forms that pay for the run's ending in a state that stands for ``maps``."""
        losses = self._forward.axis_losses
        shares = (losses / max(losses.max(), NO_LOSS)) ** 2 + SETTINGS.other_axes
        scale = self._stop * np.append(0, shares / shares.sum())
        return self.transfer.engine.norm_gradients(maps) * scale

    @property
    def discount(self) -> np.ndarray:
        """(4,) the factor on the value of the next state."""
        return (1 - self._stop) / self.decay

    @cached_property
    def values(self) -> Maps:
        """For each state, its alpha vector: its value as a linear form."""
        reward = self.reward(self.beliefs)
        discount = np.tile(self.discount, (self.transfer.engine.size, 1))
        if self.guess is None or np.abs(self.guess).max() > 1e6:
            forms, sweeps = reward / self._stop, 3 * self.steps
        else:
            forms, sweeps = self.guess, self.steps
        for sweep in range(sweeps):
            if sweep % _POLL == 0:
                monitoring.raise_if_stopped()
            forms = self.transfer.backward(forms)
            forms *= discount
            forms += reward
        return Maps(self.transfer.sectors, forms)

    @cached_property
    def alpha_vectors(self) -> AlphaVectors:
        """``values``, arranged to find the best state for any belief."""
        return AlphaVectors(self.transfer.engine, self.values)

    @cached_property
    def edge_values(self) -> np.ndarray:
        """For each edge, the value of what it does now."""
        return evaluate(self.values.vectors[self.transfer.targets], self.corrected.vectors)
