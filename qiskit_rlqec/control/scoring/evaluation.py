"""Policy evaluation: the belief that reaches each state of a controller, and its alpha vector.

A belief is the unnormalised map from the logical qubit to the register, given what the controller
remembers. The alpha vector of a state s that lasts d steps solves the linear equation

    alpha[s] = reward[s] + discount^d * (sum over outcomes o of T[s, o]^T alpha[successor[s, o]])

in which T[s, o] is the map of an edge. The reward is R_Q, linearised at the state's belief, times
the chance that the run ends there. Values are scaled so that a change of value on an edge predicts
the fall of the loss.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ... import monitoring
from ...problem.problem import Problem
from ...simulation.clifford.macros import MacroEngine, MacroTransitions
from ...simulation.engine import Maps
from .exact import NO_LOSS
from .transfer_map import TransferMap, occupied

# A run that is followed step by step is judged by at most so many, or by the time of so many of its
# longest action: by then a controller of single actions has settled.
_HORIZON, _LONG_ACTIONS = 400, 10
# R_Q at one moment depends on where in its cycle a controller happens to be, by more than most
# improvements gain. So a search is judged on the mean belief over this last share of the run.
_WINDOW = 0.4
# R_Q takes the worst axis, which alone has plateaus. So a fixed end adds this much of the axes'
# mean loss, and a random end averages their losses with this power.
_OTHER_AXES, _AXIS_POWER = 0.02, 3
# Steps of a pass between looks at whether to stop.
_POLL = 8


class Evaluation(ABC):
    """The loss, the beliefs and the values of a controller, each found when it is first needed.

    Attributes:
        loss: About -ln R_Q.
        beliefs: For each state, all that enters it during the run.
        values: For each state, its alpha vector.
        durations: (actions,) the steps of a state that takes each of the engine's actions.
        guess: Approximate alpha vectors, from which the true ones are found sooner.
        reference: A vector from which the others differ so little that single precision can hold
            the differences; None if there is none.
    """

    loss: float
    beliefs: Maps
    values: Maps
    durations: np.ndarray
    guess: np.ndarray | None = None
    reference: np.ndarray | None = None

    def __init__(self, transfer: TransferMap) -> None:
        self.transfer, self.engine = transfer, transfer.engine

    @abstractmethod
    def of(self, transfer: TransferMap, origins: np.ndarray) -> Evaluation:
        """Evaluate a similar controller in the same way. Its state k was state ``origins[k]``."""

    @abstractmethod
    def discounts(self, durations: np.ndarray) -> np.ndarray:
        """(batch, 4) the factor on each operator's value after so many steps."""

    @abstractmethod
    def rewards(self, maps: Maps, actions: np.ndarray) -> np.ndarray:
        """The forms that pay for the run's ending in states that take ``actions`` on ``maps``."""

    @abstractmethod
    def state(self) -> dict[str, np.ndarray]:
        """What ``restored`` needs, beside the transfer map and ``guess``."""

    @classmethod
    def restored(cls, transfer: TransferMap, state: Mapping[str, np.ndarray]) -> Evaluation:
        """The evaluation that gave ``state``."""
        if isinstance(transfer.engine, MacroEngine):
            return RandomEnd(transfer, float(state["horizon"]), state["beliefs"], solved=True)
        return FixedEnd(transfer, state["decay"], smooth=bool(state["smooth"]))

    @cached_property
    def arrivals(self) -> Maps:
        """For each edge, what arrives along it before its correction, discounted."""
        transfer, controller = self.transfer, self.transfer.controller
        sources, durations = transfer.sources, controller.durations[transfer.sources]
        edges = transfer.sectors[sources], controller.actions[sources], transfer.outcomes
        step = self.engine.transitions(*edges, durations=durations)
        arrived = Maps(step.sectors, step.apply(self.beliefs.vectors, sources))
        return arrived.scaled(self.discounts(durations))

    @cached_property
    def corrected(self) -> Maps:
        """The same, after the correction."""
        controller, edges = (
            self.transfer.controller,
            (self.transfer.sources, self.transfer.outcomes),
        )
        return self.engine.correct(
            self.arrivals, controller.paulis[edges], controller.angles[edges]
        )

    @cached_property
    def edge_values(self) -> np.ndarray:
        """For each edge, the value of what it does now."""
        forms = self.values.vectors[self.transfer.targets]
        return np.asarray(np.einsum("bij,bij->b", forms, self.corrected.vectors))


def judged_steps(problem: Problem) -> int:
    """How many of the run's steps ``FixedEnd`` follows."""
    return min(problem.steps, max(_HORIZON, _LONG_ACTIONS * int(problem.durations.max())))


class _Forward(NamedTuple):
    loss: float
    decay: np.ndarray  # (4,) the mean factor by which each operator's norm falls in a step
    axis_losses: np.ndarray
    total: np.ndarray  # the belief in each step of each state, summed over time


class FixedEnd(Evaluation):
    """Follows the run step by step, on any engine: a forward pass, and a backward one.

    Every operator is divided by its mean decay in a step, so that under strong noise late steps
    count as much as early ones.

    Args:
        decay: (4,) an estimate of that decay, by which the forward pass weighs the steps.
        smooth: Whether to judge by the last part of the run, or by its very end.
    """

    def __init__(
        self, transfer: TransferMap, decay: np.ndarray | None = None, *, smooth: bool = True
    ) -> None:
        super().__init__(transfer)
        problem = self.engine.problem
        self.smooth, self.durations = smooth, problem.durations
        self.steps = judged_steps(problem)
        # The run ends after half its steps, on average; the values take that as a chance a step.
        self._stop = 2 / (self.steps + 2)
        self._flat, self._firsts = transfer.expanded, transfer.controller.expansion.firsts
        if decay is None:
            decay = FixedEnd(transfer, np.ones(4), smooth=smooth)._forward.decay
        self._prior_decay: np.ndarray = decay

    def of(self, transfer: TransferMap, origins: np.ndarray) -> FixedEnd:
        return FixedEnd(transfer, self._forward.decay, smooth=self.smooth)

    def state(self) -> dict[str, np.ndarray]:
        return {"decay": self._prior_decay, "smooth": np.array(self.smooth)}

    @property
    def loss(self) -> float:  # type: ignore[override]
        return self._forward.loss

    @cached_property
    def _forward(self) -> _Forward:
        flat, engine = self._flat, self.engine
        vectors, fade = flat.start(), np.tile(self._prior_decay, (engine.size, 1))
        total, late = np.zeros_like(vectors), np.zeros_like(vectors)
        window = max(1, int(self.smooth * _WINDOW * self.steps))
        for step in range(self.steps):
            if step % _POLL == 0:
                monitoring.raise_if_stopped()
            total *= fade
            total += vectors
            vectors = flat.forward(vectors)
            if step >= self.steps - window:
                late += vectors
        norms = engine.axis_norms(occupied(flat, late / window)[1])
        axis_losses = -np.log(np.clip(norms.sum(axis=0), 1e-250, 1))
        worst = -np.log(np.clip(norms.min(axis=1).sum(), 1e-250, 1))
        loss = float(worst + _OTHER_AXES * axis_losses.mean() + NO_LOSS)
        rates = np.append(0, axis_losses) / (self.steps - (window - 1) / 2)
        # The floor keeps values finite when next to nothing survives a step.
        return _Forward(loss, np.maximum(np.exp(-rates), 0.7), axis_losses, total + vectors)

    @cached_property
    def beliefs(self) -> Maps:  # type: ignore[override]
        maps = Maps(self._flat.sectors, self._forward.total)
        sizes = np.append(
            self.engine.probabilities(maps).sum(), self.engine.axis_norms(maps).sum(0)
        )
        scaled = maps.vectors[self._firsts] * (self.steps / np.maximum(sizes, 1e-300))
        return Maps(self.transfer.sectors, scaled)

    def discounts(self, durations: np.ndarray) -> np.ndarray:
        return np.asarray(((1 - self._stop) / self._forward.decay) ** durations[:, None])

    def rewards(self, maps: Maps, actions: np.ndarray) -> np.ndarray:
        losses = self._forward.axis_losses
        shares = (losses / max(losses.max(), NO_LOSS)) ** 2 + _OTHER_AXES
        ends = 1 - (1 - self._stop) ** self.durations[actions, None, None]
        return self.engine.norm_gradients(maps) * (ends * np.append(0, shares / shares.sum()))

    @cached_property
    def values(self) -> Maps:  # type: ignore[override]
        flat, total = self._flat, self._forward.total
        # Every step of a state pays as a state that idles for one step does.
        maps = Maps(flat.sectors, total / np.abs(total).max(axis=(0, 1), initial=1e-300))
        reward = self.rewards(maps, np.zeros(len(maps), dtype=np.int64))
        discount = np.tile(self.discounts(np.array([1])), (self.engine.size, 1))
        if self.guess is None or flat is not self.transfer or np.abs(self.guess).max() > 1e6:
            forms, sweeps = reward / self._stop, 3 * self.steps
        else:
            forms, sweeps = self.guess, self.steps
        for sweep in range(sweeps):
            if sweep % _POLL == 0:
                monitoring.raise_if_stopped()
            forms = flat.backward(forms)
            forms *= discount
            forms += reward
        return Maps(self.transfer.sectors, forms[self._firsts])


class RandomEnd(Evaluation):
    """Takes the run to end at a random time, so that two linear systems replace the passes.

    That suits macro-actions, which last for hundreds of steps and differ in length. The solver is
    quickest on states in the order of ``reverse_postorder``.

    Args:
        horizon: The mean length of the run.
        beliefs: A guess at them, or with ``solved`` the very ones.
    """

    def __init__(
        self,
        transfer: TransferMap,
        horizon: float,
        beliefs: np.ndarray | None = None,
        *,
        solved: bool = False,
    ) -> None:
        super().__init__(transfer)
        self._macros, self.horizon = cast(MacroEngine, self.engine), horizon
        self.durations, actions = self._macros.durations, transfer.controller.actions
        self._ends = -np.expm1(-self.durations / horizon)
        if beliefs is None or not solved:
            beliefs = self._solved(transfer.start(), beliefs, adjoint=False).vectors
        self.beliefs = Maps(transfer.sectors, np.ascontiguousarray(beliefs, dtype=float))
        ended = Maps(transfer.sectors, self._macros.halfway(self.beliefs.vectors, actions))
        kept = self._ends[actions] @ self.engine.axis_norms(ended)
        kept /= self._ends[actions] @ self.engine.probabilities(ended)
        losses = -np.log(np.clip(kept, 1e-300, 1)) + 10 * NO_LOSS
        self.loss = float(np.mean(losses**_AXIS_POWER) ** (1 / _AXIS_POWER))
        self._shares = np.append(0, (losses / self.loss) ** (_AXIS_POWER - 1) / (3 * kept))

    def _solved(self, entering: np.ndarray, guess: np.ndarray | None, *, adjoint: bool) -> Maps:
        transfer, step = self.transfer, cast(MacroTransitions, self.transfer.step)
        sources, targets = (transfer.sources, transfer.targets)[:: -1 if adjoint else 1]
        discounts = 1 - self._ends[transfer.controller.actions[transfer.sources]]
        guess = entering if guess is None else guess
        return Maps(
            transfer.sectors,
            step.solve(entering, guess, sources, targets, discounts, adjoint=adjoint),
        )

    def of(self, transfer: TransferMap, origins: np.ndarray) -> RandomEnd:
        guess = self.beliefs.vectors.take(origins, axis=0, mode="clip")
        guess[origins >= len(self.beliefs)] = 0
        return RandomEnd(transfer, self.horizon, guess)

    def state(self) -> dict[str, np.ndarray]:
        return {"horizon": np.array(self.horizon), "beliefs": self.beliefs.vectors}

    def discounts(self, durations: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(-durations / self.horizon)[:, None] * np.ones(4))

    def rewards(self, maps: Maps, actions: np.ndarray) -> np.ndarray:
        signs = np.sign(self._macros.halfway(maps.vectors, actions))
        signs *= self._ends[actions, None, None] * self._shares
        return self._macros.halfway(signs, actions)

    @cached_property
    def values(self) -> Maps:  # type: ignore[override]
        rewards = self.rewards(self.beliefs, self.transfer.controller.actions)
        return self._solved(rewards, self.guess, adjoint=True)

    @cached_property
    def reference(self) -> np.ndarray:  # type: ignore[override]
        return np.asarray(self.values.vectors[self.beliefs.vectors[:, 0, 0].argmax()])
