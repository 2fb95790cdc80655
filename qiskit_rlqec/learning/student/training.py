"""Fit the student to a teacher's episodes, by cross-entropy on whole sequences."""

from __future__ import annotations

import numpy as np
import torch
from torch.nn.functional import cross_entropy, linear

from ...problem.problem import IDLE, Problem
from ...simulation.environments.observations import EventObserver
from .lstm import LAYERS, PREFIX
from .teachers import Lessons

# The gradient of a recurrent network now and then explodes.
_LARGEST_GRADIENT = 1.0


class StudentTrainer:
    """The student in PyTorch, with its optimiser."""

    def __init__(
        self,
        problem: Problem,
        lessons: Lessons,
        rng: np.random.Generator,
        *,
        countdown: int,
        units: int,
        dropout: float,
        device: str,
    ) -> None:
        self._problem, self._lessons, self._rng = problem, lessons, rng
        self._dropout, self._device = dropout, device
        self._observer = EventObserver(problem, countdown=countdown)
        self._paulis = np.unique(lessons.paulis[lessons.valid])
        # On the meta device, torch's own initialisation leaves its global generator alone.
        self._layers = torch.nn.ModuleList(
            torch.nn.LSTM(width, units, device="meta") for width in (self._observer.width, units)
        ).to_empty(device=device)
        outputs = len(problem.actions) + len(self._paulis)
        self._output = torch.nn.Linear(units, outputs, device="meta").to_empty(device=device)
        self._parameters = [*self._layers.parameters(), *self._output.parameters()]
        self._initialise(units)
        self._optimiser = torch.optim.Adam(self._parameters)
        self._generator = torch.Generator(device).manual_seed(int(rng.integers(2**63)))

    @torch.no_grad()
    def _initialise(self, units: int) -> None:
        for parameter in self._parameters:
            values = self._rng.uniform(-1, 1, tuple(parameter.shape)) / np.sqrt(units)
            parameter.copy_(torch.from_numpy(values))
        # Only one input is on at a time, so each needs weights of order 1 to be heard.
        self._layers.get_parameter("0.weight_ih_l0").mul_(np.sqrt(units))

    def logits(self, inputs: torch.Tensor, dropout: float = 0.0) -> torch.Tensor:
        """(steps, episodes, actions + corrections) for (steps, episodes, inputs)."""
        for layer in self._layers:
            inputs = layer(inputs)[0]
            if dropout:
                draws = torch.rand(inputs.shape, generator=self._generator, device=self._device)
                inputs = inputs * ((draws >= dropout) / (1 - dropout))
        return linear(inputs, self._output.weight, self._output.bias)

    def fit(self, episodes: np.ndarray, learning_rate: float) -> float:
        """One update on these episodes; returns the cross-entropy per step."""
        lessons, steps = (
            Lessons(*(part[:, episodes] for part in self._lessons)),
            self._problem.steps,
        )
        times = np.arange(steps + 1).repeat(len(episodes))
        seen = self._observer(
            lessons.actions.ravel(), lessons.outcomes.ravel(), times, steps - times
        )
        inputs = self._tensor(seen.reshape(steps + 1, len(episodes), -1))
        logits = self.logits(inputs, self._dropout)[self._tensor(lessons.valid)]
        count = len(self._problem.actions)
        corrections = self._tensor(self._paulis.searchsorted(lessons.paulis[lessons.valid]))
        loss = cross_entropy(logits[:, :count], self._tensor(lessons.policies[lessons.valid]))
        loss = loss + cross_entropy(logits[:, count:], corrections)
        self._optimiser.param_groups[0]["lr"] = learning_rate
        self._optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self._parameters, _LARGEST_GRADIENT)
        self._optimiser.step()
        return float(loss.detach())

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(self._device)

    def weights(self) -> dict[str, np.ndarray]:
        """What ``Student.from_weights`` reads."""
        tensors = {"output.weight": self._output.weight, "output.bias": self._output.bias}
        for k in range(LAYERS):
            layer = dict(self._layers[k].named_parameters())
            tensors[f"{k}.input"] = layer["weight_ih_l0"]
            tensors[f"{k}.recurrent"] = layer["weight_hh_l0"]
            tensors[f"{k}.bias"] = layer["bias_ih_l0"] + layer["bias_hh_l0"]
        arrays = {name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}
        arrays["paulis"], arrays["countdown"] = self._paulis, np.array(self._observer.countdown)
        arrays["allowed"] = allowed = self._problem.allowed.copy()
        for index, slot in enumerate(self._problem.slots):
            if not slot.adaptive:
                reached = index < self._problem.steps
                choice = self._lessons.actions[index + 1, 0] if reached else IDLE
                allowed[index] = np.arange(allowed.shape[1]) == choice
        return {f"{PREFIX}/{name}": array for name, array in arrays.items()}
