"""Policy evaluation: the belief that reaches each state of a controller, and its alpha vector.

A belief is the unnormalised map from the logical qubit to the register, given what the controller
remembers. A forward pass gives the beliefs. A backward pass solves the linear equation

    alpha[s] = reward[s] + discount * (sum over outcomes o of T[s, o]^T alpha[successor[s, o]])

in which T[s, o] is the step along an edge, and the reward is R_Q linearised at the state's belief.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...simulation.engine import Maps
from ..scoring.exact import NO_LOSS
from ..scoring.transfer_map import TransferMap, occupied
from .alpha_vectors import AlphaVectors, evaluate
from .settings import SETTINGS


class PolicyEvaluation:
    """A forward pass, and on demand a backward pass, over a controller.

    Every operator is divided by its mean decay per step, so that under strong noise late steps
    count as much as early ones. Values are scaled so that a change of value on an edge predicts
    the change of ln R_Q.

    Attributes:
        loss: -ln R_Q, taking each state's worst axis, plus a little of the other axes' loss.
            It is averaged over the last steps if ``smooth``.
        decay: (4,) the mean factor by which each operator's norm falls in a step.
        prior_decay: The estimate of ``decay`` by which the forward pass weighed the steps.
        guess: Approximate alpha vectors, from which the backward pass needs fewer sweeps.
    """

    def __init__(
        self, transfer: TransferMap, decay: np.ndarray | None = None, *, smooth: bool = True
    ) -> None:
        self.transfer, self.smooth, engine = transfer, smooth, transfer.engine
        self.steps = min(engine.problem.steps, SETTINGS.horizon)
        if decay is None:
            decay = PolicyEvaluation(transfer, np.ones(4), smooth=smooth).decay
        self.prior_decay, vectors = decay, transfer.start()
        self._total, fade = np.zeros_like(vectors), np.tile(decay, (engine.size, 1))
        window, late = max(1, int(smooth * SETTINGS.window * self.steps)), np.zeros_like(vectors)
        for step in range(self.steps):
            self._total *= fade
            self._total += vectors
            vectors = transfer.forward(vectors)
            if step >= self.steps - window:
                late += vectors
        norms = engine.axis_norms(occupied(transfer, late / window)[1])
        self._axis_losses = -np.log(np.clip(norms.sum(axis=0), 1e-250, 1))
        worst = -np.log(np.clip(norms.min(axis=1).sum(), 1e-250, 1))
        self.loss = float(worst + SETTINGS.other_axes * self._axis_losses.mean() + NO_LOSS)
        rates = np.append(0, self._axis_losses) / (self.steps - (window - 1) / 2)
        # The floor keeps values finite when next to nothing survives a step.
        self.decay: np.ndarray = np.maximum(np.exp(-rates), 0.7)
        self._final = vectors
        self.guess: np.ndarray | None = None

    def of(self, transfer: TransferMap) -> PolicyEvaluation:
        """Evaluate a similar controller in the same way."""
        return PolicyEvaluation(transfer, self.decay, smooth=self.smooth)

    @cached_property
    def beliefs(self) -> Maps:
        """For each state, its belief summed over time; each operator's norms add up to steps."""
        maps = Maps(self.transfer.sectors, self._total + self._final)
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
        shares = (
            self._axis_losses / max(self._axis_losses.max(), NO_LOSS)
        ) ** 2 + SETTINGS.other_axes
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
        for _ in range(sweeps):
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
