"""The settings of the paper's learner. No torch."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ...problem import checks
from ...problem.limits import MAX_STEPS
from ...simulation.environments.rewards import Recovery

if TYPE_CHECKING:
    from ...policy import Policy

_MAX_LAYERS = 16
_MAX_UNITS = 4096
_MAX_BATCH = 4096


@dataclass(frozen=True, kw_only=True, eq=False)
class NaturalGradientSettings:
    """Settings for ``train_policy(problem, method="natural-gradient", settings=...)``.

    Every value that Fösel et al. state has theirs as its default.

    Attributes:
        hidden: The number of units in each hidden layer.
        components: The eigenstates of each density matrix that the network sees.
        batch_size: The episodes of one epoch, which makes one update.
        epochs: The most epochs.
        patience: Stop after this many epochs in which neither the best result nor the sampled
            episodes have cut their loss by 2%.
        learning_rate: Adam's η.
        beta1: Adam's β_1.
        beta2: Adam's β_2.
        discount: γ, for the return.
        baseline_discount: κ, for the baseline.
        punishment: P, for an action that destroys the state.
        reward_scale: λ_pol.
        entropy: λ_entr at the start. By default, as in the paper, 0.005 with ``recovery`` and
            otherwise 0.
        entropy_epochs: λ_entr falls linearly to zero over this many epochs.
        recovery: Add the recovery reward and the countdown, so that the network learns to decode.
        countdown: T - T_signal, the steps for decoding.
        decoding_reward: β_dec.
        correction_reward: β_corr.
        align_frames: Show the network each map with its likeliest Pauli error undone. The paper
            does not; set it to False for the paper's own input.
        solver_iterations: Fisher-vector products in each update. 0 gives the plain gradient.
        damping: Added to the diagonal of the Fisher matrix.
        fisher_states: The most distinct states from which the Fisher matrix is estimated.
        warm_start: An earlier natural-gradient ``Policy`` whose network to start from. If
            ``recovery`` is new to it, it goes on protecting as it is, and a second network learns
            the countdown. Only a copy of the weights is kept here.
    """

    hidden: tuple[int, ...] = (300, 300)
    components: int = 6
    batch_size: int = 64
    epochs: int = 25_000
    patience: int = 500
    learning_rate: float = 1e-4 * 10**0.5
    beta1: float = 0.9
    beta2: float = 0.999
    discount: float = 0.95
    baseline_discount: float = 0.9
    punishment: float = 0.1
    reward_scale: float = 4.0
    entropy: float | None = None
    entropy_epochs: int = 12_000
    recovery: bool = False
    countdown: int = Recovery.countdown
    decoding_reward: float = Recovery.decoding
    correction_reward: float = Recovery.correction
    align_frames: bool = True
    solver_iterations: int = 10
    damping: float = 1e-3
    fisher_states: int = 512
    warm_start: Policy | Mapping[str, np.ndarray] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        layers = checks.items("hidden", self.hidden, "layer sizes")
        checks.integer("len(hidden)", len(layers), minimum=1, limit=_MAX_LAYERS)
        values: dict[str, Any] = {
            "hidden": tuple(
                checks.integer("a size in hidden", size, minimum=1, limit=_MAX_UNITS)
                for size in layers
            ),
            "batch_size": checks.integer(
                "batch_size", self.batch_size, minimum=1, limit=_MAX_BATCH
            ),
            "countdown": checks.integer("countdown", self.countdown, minimum=1, limit=MAX_STEPS),
            "solver_iterations": checks.integer("solver_iterations", self.solver_iterations),
            "warm_start": _network_weights(self.warm_start),
        }
        for name in ("components", "epochs", "patience", "entropy_epochs", "fisher_states"):
            values[name] = checks.integer(name, getattr(self, name), minimum=1)
        for name in ("learning_rate", "reward_scale", "damping"):
            values[name] = checks.positive(name, getattr(self, name))
        for name in ("punishment", "decoding_reward", "correction_reward"):
            values[name] = checks.non_negative(name, getattr(self, name))
        if self.entropy is not None:
            values["entropy"] = checks.non_negative("entropy", self.entropy)
        for name in ("beta1", "beta2", "discount", "baseline_discount"):
            values[name] = checks.non_negative(name, getattr(self, name))
            if values[name] >= 1:
                raise ValueError(f"{name} must be below 1, got {values[name]:g}")
        for name in ("recovery", "align_frames"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def entropy_at(self, epoch: int) -> float:
        """The weight of the entropy bonus in ``epoch``.

        :meta private:
        """
        start = 5e-3 * self.recovery if self.entropy is None else self.entropy
        return start * max(0, 1 - epoch / self.entropy_epochs)

    @property
    def recovery_reward(self) -> Recovery | None:
        """The reward for decoding, if that is being learned.

        :meta private:
        """
        if not self.recovery:
            return None
        return Recovery(self.countdown, self.decoding_reward, self.correction_reward)


def _network_weights(source: Any) -> dict[str, np.ndarray] | None:
    """Plain arrays, which a checkpoint can store and compare."""
    if source is None:
        return None
    weights = getattr(source, "weights", source)
    if not isinstance(weights, Mapping):
        raise TypeError(f"warm_start must be a Policy, got {type(source).__name__}")
    if "network/0.weight" not in weights:
        raise ValueError(
            "warm_start has no state-aware network: it must come from "
            'train_policy(problem, method="natural-gradient")'
        )
    return {name: np.array(weights[name]) for name in weights if name.startswith("network/")}
