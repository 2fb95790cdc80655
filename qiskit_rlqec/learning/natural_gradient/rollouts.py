"""One epoch's episodes, with the network run once for each distinct input."""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse

from ...control.scoring.sampled import corrected
from ...simulation.compilation import kernel
from ...simulation.engine import draw
from ...simulation.environments import rewards
from ...simulation.environments.episodes import Episodes
from ...simulation.environments.observations import NO_ACTION
from .policy_network import nonzeros
from .state_aware import StateAwareAgent

NO_STATE = -1


class Rollout:
    """Episodes of the stochastic network. One ends when its state is destroyed.

    Attributes:
        states: (steps, episodes) the number of the input on which each action was chosen, or -1
            where the network in training made no choice.
        actions: (steps, episodes).
        protection, punishment, recovery: (steps, episodes) the rewards.
        loss: The episodes' mean loss of R_Q.
        time: The steps taken so far.
    """

    def __init__(
        self,
        agent: StateAwareAgent,
        episodes: Episodes,
        rng: np.random.Generator,
    ) -> None:
        self._agent, self._episodes = agent, episodes
        shape = (agent.engine.problem.steps, len(episodes.nodes))
        self._draws, self._running = rng.random((2, *shape)), np.arange(shape[1])
        self.states, self.actions = np.full(shape, NO_STATE), np.zeros(shape, dtype=np.int64)
        self.protection, self.punishment, self.recovery = np.zeros((3, *shape))
        self.loss, self.time = 0.0, 0
        self._numbers: dict[int, int] = {}
        self._policy = np.empty((self.states.size, agent.network.sizes[-1]))
        self._inputs: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._hidden: list[list[torch.Tensor]] = []

    @property
    def done(self) -> bool:
        """Whether every episode has ended."""
        return self.time == len(self.states) or not len(self._running)

    def step(self) -> None:
        """Take one step in each episode that is still running."""
        agent, episodes, running = self._agent, self._episodes, self._running
        engine, now = agent.engine, (self.time, running)
        actions, remaining = episodes.forced, len(self.states) - self.time
        if actions[0] == NO_ACTION:
            if agent.acting(remaining) is agent.network:
                inputs = agent.inputs(episodes.maps, episodes.last, remaining)
                self.states[now] = states = self._number(inputs)[episodes.nodes]
                policy = self._policy[states]
            else:
                policy = agent.look(episodes.maps, episodes.last, remaining)[0][episodes.nodes]
            actions = draw(policy, self._draws[0][now])
        step = episodes.step(actions, self._draws[1][now])
        self.actions[now], self.punishment[now] = actions, step.punishment
        self.protection[now], self.recovery[now] = step.protection, step.recovery
        self.loss += step.loss.sum() / self.states.shape[1]
        self.time += 1
        if not (alive := episodes.alive).all():
            self._running = running[alive]
            episodes.keep(alive)
        if agent.corrects:
            episodes.maps = corrected(engine, episodes.maps, *engine.frames(episodes.maps))

    def _number(self, inputs: np.ndarray) -> np.ndarray:
        """The number of each input; the network runs on those that are new."""
        known, table = len(self._numbers), self._numbers
        keys = _hashes(inputs.view(np.uint32)).tolist()
        numbers = np.array([table.setdefault(key, len(table)) for key in keys])
        if len(table) > known:
            rows, fresh = np.empty(len(table) - known, dtype=np.int64), numbers >= known
            rows[numbers[fresh] - known] = np.flatnonzero(fresh)
            self._inputs.append(nonzeros(inputs, rows))
            *hidden, logits = self._agent.network.forward(*self._inputs[-1])
            self._hidden.append(hidden)
            slot = self._episodes.maps.slots[0]
            self._policy[known : len(table)] = self._agent.policy(logits, slot)
        return numbers

    def returns(self, discount: float) -> np.ndarray:
        """(steps, episodes) the paper's R_t, with the recovery return added."""
        return rewards.returns(self.protection + self.recovery, self.punishment, discount)

    def distinct(self) -> tuple[sparse.csr_array, list[torch.Tensor], np.ndarray]:
        """For the distinct states: the inputs, each hidden layer's activations, and the policy."""
        values, columns, starts = zip(*self._inputs, strict=True)
        bounds = np.cumsum(np.concatenate([[0], *map(np.diff, starts)]), dtype=np.int32)
        shape = (len(self._numbers), self._agent.network.sizes[0])
        inputs = sparse.csr_array((np.concatenate(values), np.concatenate(columns), bounds), shape)
        hidden = [torch.cat(layer) for layer in zip(*self._hidden, strict=True)]
        return inputs, hidden, self._policy[: shape[0]]


@kernel()
def _hashes(words: np.ndarray) -> np.ndarray:
    """64 bits for each row of float32 bit patterns. Zeros of either sign are skipped."""
    keys = np.zeros(len(words), np.uint64)
    for b in range(len(words)):
        key = np.uint64(0)
        for i in range(words.shape[1]):
            if words[b, i] & 0x7FFFFFFF:
                key = (key ^ np.uint64(i << 32 | words[b, i])) * np.uint64(0x9E3779B97F4A7C15)
                key ^= key >> np.uint64(29)
        keys[b] = key
    return keys
