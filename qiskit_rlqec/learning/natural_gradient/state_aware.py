"""The state-aware agent: the paper's network together with what it looks at."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ...control.agents import Agent, Reaction
from ...control.scoring.sampled import corrected
from ...problem.limits import MAX_STEPS
from ...simulation.engine import Engine, Maps
from ...simulation.environments.observations import NO_ACTION, StateObserver
from ..stored_weights import StoredWeights
from .policy_network import PolicyNetwork

PREFIX = "network"
_PROTECTOR = "protector."
# Inputs are rounded to this, so that episodes that are almost the same share one network pass.
RESOLUTION = 2.0**-8
# A chance below this is taken as zero: denormal numbers would slow every product.
_NEVER = 1e-12


class View(NamedTuple):
    """The settings that decide what the network's input means."""

    components: int
    countdown: int
    align_frames: bool


class StateAwareAgent(Agent):
    """Its memory is the last action.

    With ``view.align_frames`` it sees each map with the likeliest Pauli error undone. If it has no
    countdown, that free correction is really applied. If it has one it must do its own correcting:
    nothing is applied, and in the countdown's last quarter the data qubit's error stays in view.

    Attributes:
        allowed: (slots, actions) the actions from which it picks.
        corrects: Whether the free corrections are applied.
        protector: If not None, a network that is not trained and acts before the countdown.
    """

    def __init__(
        self, engine: Engine, view: View, hidden: tuple[int, ...], device: torch.device
    ) -> None:
        self.engine, self.view, self.allowed = engine, view, engine.allowed
        self.corrects = view.align_frames and not view.countdown
        self.observer = _observer(engine, view)
        sizes = (self.observer.width, *hidden, len(engine.problem.actions))
        self.network = PolicyNetwork(sizes, device)
        self.protector: PolicyNetwork | None = None

    @classmethod
    def from_weights(
        cls, engine: Engine, weights: Mapping[str, np.ndarray], device: torch.device
    ) -> StateAwareAgent:
        """The agent that ``weights()`` wrote; raises ValueError unless it fits the problem."""
        stored, problem = StoredWeights(weights, PREFIX), engine.problem
        view = View(
            int(stored.integers("components", least=1, most=2**problem.num_qubits)),
            int(stored.integers("countdown", most=MAX_STEPS)),
            bool(stored.integers("align_frames", most=1)),
        )
        width, actions = _observer(engine, view).width, len(problem.actions)
        network = _read_network(stored, "", width, actions, device)
        agent = cls(engine, view, network.sizes[1:-1], device)
        agent.network, agent.allowed = network, stored.allowed(problem)
        if view.countdown and f"{_PROTECTOR}0.weight" in stored:
            inputs, hidden = width - view.countdown, network.sizes[1:-1]
            agent.protector = _read_network(stored, _PROTECTOR, inputs, actions, device, hidden)
        return agent

    def weights(self) -> dict[str, np.ndarray]:
        """Copies of all that ``from_weights`` needs."""
        view = self.view._replace(components=self.observer.components)
        arrays = {name: np.array(value) for name, value in view._asdict().items()}
        arrays["allowed"] = self.allowed.copy()
        for prefix, network in [("", self.network), (_PROTECTOR, self.protector)]:
            for k, (weight, bias) in enumerate(network.layers if network else []):
                arrays[f"{prefix}{k}.weight"] = weight.cpu().numpy().copy()
                arrays[f"{prefix}{k}.bias"] = bias.cpu().numpy().copy()
        return {f"{PREFIX}/{name}": array for name, array in arrays.items()}

    def acting(self, remaining: int) -> PolicyNetwork:
        """The network that picks the action with ``remaining`` steps to go."""
        return self.network if remaining <= self.view.countdown else self.protector or self.network

    def inputs(self, maps: Maps, last: np.ndarray, remaining: int) -> np.ndarray:
        """(batch, inputs) what the network sees with ``remaining`` steps to go."""
        if self.view.align_frames and not self.corrects:
            paulis, angles = self.engine.frames(maps)
            # Shown any sooner, the network can learn to decode only flipped states, and so to
            # flip the qubit first; it then never finds the reward for flipping it back.
            if remaining <= max(1, self.view.countdown // 4):
                paulis, angles = paulis & ~(3 << 2 * self.engine.problem.data_qubit), 0 * angles
            maps = corrected(self.engine, maps, paulis, angles)
        return self.observer(maps, last, remaining)

    def policy(self, logits: torch.Tensor, slots: np.ndarray | int) -> np.ndarray:
        """(batch, actions) the softmax over the actions that each slot allows."""
        scores = np.where(self.allowed[slots], logits.cpu().numpy().astype(float), -np.inf)
        chances = np.exp(scores - scores.max(axis=1, keepdims=True))
        chances[chances < _NEVER] = 0
        return chances / chances.sum(axis=1, keepdims=True)

    def look(self, maps: Maps, last: np.ndarray, remaining: int) -> tuple[np.ndarray, np.ndarray]:
        """The policy, and the activations of the last hidden layer."""
        *_, hidden, logits = self.acting(remaining).on_dense(self.inputs(maps, last, remaining))
        return self.policy(logits, maps.slots), hidden.cpu().numpy()

    def start(self) -> np.ndarray:
        return np.full(1, NO_ACTION)

    def decide(self, step: int, memory: np.ndarray, maps: Maps | None) -> np.ndarray:
        assert maps is not None
        return self.look(maps, memory, self.engine.problem.steps - step)[0]

    def activations(self, step: int, memory: np.ndarray, maps: Maps) -> np.ndarray:
        return self.look(maps, memory, self.engine.problem.steps - step)[1]

    def react(
        self,
        step: int,
        memory: np.ndarray,
        actions: np.ndarray,
        outcomes: np.ndarray,
        maps: Maps | None,
    ) -> Reaction:
        assert maps is not None
        if self.corrects:
            return Reaction(actions, *self.engine.frames(maps))
        return Reaction(actions, 0 * actions, 0.0 * actions)


def _read_network(
    stored: StoredWeights,
    prefix: str,
    inputs: int,
    actions: int,
    device: torch.device,
    hidden: Sequence[int | None] | None = None,
) -> PolicyNetwork:
    if hidden is None:
        depth = next(k for k in itertools.count(2) if f"{prefix}{k}.weight" not in stored)
        hidden = [None] * (depth - 1)
    sizes, arrays = [inputs], []
    for k, outputs in enumerate([*hidden, actions]):
        weight = stored.array(f"{prefix}{k}.weight", sizes[-1], outputs)
        sizes.append(weight.shape[1])
        arrays += [weight.ravel(), stored.array(f"{prefix}{k}.bias", sizes[-1])]
    network = PolicyNetwork(sizes, device)
    network.parameters.copy_(torch.from_numpy(np.concatenate(arrays).astype(np.float32)))
    return network


def _observer(engine: Engine, view: View) -> StateObserver:
    return StateObserver(
        engine, components=view.components, countdown=view.countdown, resolution=RESOLUTION
    )
