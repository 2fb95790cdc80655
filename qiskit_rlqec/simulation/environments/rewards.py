"""The paper's protection and recovery rewards, and the returns made from them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..engine import Engine, Maps

PUNISHMENT = 0.1
# R_Q below this is what rounding leaves of a destroyed state.
NOTHING = 1e-12
# Decoding earns nothing once R_Q is below this.
_WORTH_DECODING = 0.1
# On the dense engine, a component below this share of the largest does not mark a carrier.
_TRACE = 0.1


def idle_decay(engine: Engine) -> float:
    """The paper's 2 Δt / T_single: how fast ln R_Q of the bare qubit falls, per step.

    It is taken over one round of the slots. Slow noise starts gently, so there it is the mean
    until R_Q falls to 1/e or the run ends. It is 1 if nothing, or everything, is lost by then.
    """
    problem, maps, steps = engine.problem, engine.start(), 0
    while True:
        for _ in problem.slots:
            maps, steps = engine.branch(maps, 0).maps, steps + 1
        kept = float(engine.recoverable_information(maps)[0])
        if not problem.noise.hidden or kept < 1 / math.e or steps >= problem.steps:
            return -math.log(kept) / steps if NOTHING < kept < 1 - NOTHING else 1.0


def protection_rewards(
    before: np.ndarray, expected: np.ndarray, decay: float, punishment: float = PUNISHMENT
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's r^(1) and r^(2), from R_Q before a step and its mean over the outcomes after."""
    alive, survives = before > NOTHING, expected > NOTHING
    kept = np.where(alive & survives, 1 + (expected - before) / decay, 0.0)
    return kept, np.where(alive & ~survives, -punishment, 0.0)


def returns(spread: np.ndarray, immediate: np.ndarray, discount: float) -> np.ndarray:
    """(1 - γ) Σ_k γ^k spread[t + k] + immediate[t], with time along the first axis."""
    # Slow to import, and only one learner needs it.
    from scipy.signal import lfilter

    return lfilter([1 - discount], [1, -discount], spread[::-1], axis=0)[::-1] + immediate


def carriers(engine: Engine, maps: Maps) -> np.ndarray:
    """(batch, subsystems) whether a subsystem's own state depends on the logical state.

    This is the paper's criterion. It is sufficient for carrying information, not necessary.
    """
    strings, values = engine.pauli_expansion(maps)
    strings, sizes = strings[:, :, 1:], np.abs(values[:, :, 1:])
    # Noise that is not Pauli leaves a trace of the state on every qubit that it has ever touched.
    share = _TRACE if engine.is_universal else 0
    present = (sizes > 1e-9 + share * sizes.max(axis=(1, 2), keepdims=True)) & (strings > 0)
    masks = [sum(3 << 2 * qubit for qubit in register) for register in engine.problem.registers]
    return np.stack([(present & (strings & ~mask == 0)).any(axis=(1, 2)) for mask in masks], axis=1)


@dataclass(frozen=True)
class Recovery:
    """The recovery reward: β_dec (D_{t+1} - D_t), and β_corr C_T in the last step.

    Attributes:
        countdown: T - T_signal, the number of steps in which decoding is rewarded.
        decoding: β_dec.
        correction: β_corr.
    """

    countdown: int = 10
    decoding: float = 20.0
    correction: float = 10.0

    def potential(
        self, engine: Engine, maps: Maps, information: np.ndarray, remaining: np.ndarray
    ) -> np.ndarray:
        """The sum of the rewards so far, with ``remaining`` steps to go: a reward is its change."""
        counting = remaining < self.countdown
        if not counting.any():
            return np.zeros(len(maps))
        problem = engine.problem
        right = carriers(engine, maps) == (np.arange(len(problem.dims)) == problem.data_qubit)
        total = self.decoding * (right - 0.5).sum(axis=1) * (information >= _WORTH_DECODING)
        if (remaining == 0).any():
            matrices = engine.bloch_maps(maps)[:, :, 1:]
            upright = np.linalg.eigvalsh(matrices + matrices.transpose(0, 2, 1))[:, 0] > NOTHING
            total = total + self.correction * (right.all(axis=1) & upright & (remaining == 0))
        return total * counting
