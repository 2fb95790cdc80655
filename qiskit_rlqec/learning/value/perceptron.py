"""A perceptron with two hidden layers, and Adam.

It is so small that PyTorch's import would take as long as a whole training. So on the CPU it runs
in NumPy; on any other device the same lines run on PyTorch's tensors.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...control.search.settings import SETTINGS

_MOMENTS = ("parameters", "mean", "square")


class Perceptron:
    """A function from ``inputs`` numbers to one, with SiLU activations, in float32."""

    def __init__(self, inputs: int, rng: np.random.Generator, device: str = "cpu") -> None:
        self._device, self._xp = device, _array_module(device)
        widths = [inputs, SETTINGS.hidden, SETTINGS.hidden, 1]
        # A layer is one matrix, whose last row is the bias.
        self._shapes = [(widths[k] + 1, widths[k + 1]) for k in range(3)]
        layers = [rng.uniform(-1, 1, shape) / math.sqrt(shape[0] - 1) for shape in self._shapes]
        self._parameters = self._sent(np.concatenate([layer.ravel() for layer in layers]))
        self._mean, self._square, self._steps = 0 * self._parameters, 0 * self._parameters, 0

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """(batch,) the outputs."""
        values = self._sent(inputs)
        *hidden, last = self._layers()
        for layer in hidden:
            # SiLU(2 h) = h (1 + tanh h), in few passes over the batch.
            half = 0.5 * layer
            values = values @ half[:-1]
            values += half[-1]
            gate = self._xp.tanh(values)
            gate += 1
            values *= gate
        return self._fetched(values @ last[:-1, 0] + last[-1, 0])

    def gradient(self, inputs: np.ndarray, targets: np.ndarray) -> Any:
        """The gradient of the mean Huber loss in the parameters, by backpropagation."""
        xp, layers = self._xp, self._layers()
        activations, slopes = [self._sent(inputs)], []
        for layer in layers[:-1]:
            sums = activations[-1] @ layer[:-1] + layer[-1]
            sigmoid = 0.5 + 0.5 * xp.tanh(0.5 * sums)
            activations.append(sums * sigmoid)
            slopes.append(sigmoid + activations[-1] * (1 - sigmoid))
        errors = activations[-1] @ layers[-1][:-1] + layers[-1][-1] - self._sent(targets)[:, None]
        signal, parts = xp.clip(errors, -1, 1) / len(inputs), []
        for depth in reversed(range(len(layers))):
            parts += [signal.sum(0), (activations[depth].T @ signal).ravel()]
            if depth:
                signal = signal @ layers[depth][:-1].T * slopes[depth - 1]
        return xp.concatenate(parts[::-1])

    def fit(self, inputs: np.ndarray, targets: np.ndarray, rate: float) -> None:
        """One step of Adam, at the learning rate ``rate``."""
        gradient, (first, second) = self.gradient(inputs, targets), SETTINGS.betas
        self._steps += 1
        self._mean = first * self._mean + (1 - first) * gradient
        self._square = second * self._square + (1 - second) * gradient * gradient
        spread = self._xp.sqrt(self._square / (1 - second**self._steps)) + 1e-8
        self._parameters = self._parameters - rate / (1 - first**self._steps) * self._mean / spread

    def weights(self) -> dict[str, np.ndarray]:
        """The parameters, named and shaped as in a ``torch.nn.Sequential`` of the five layers."""
        weights = {}
        for depth, layer in enumerate(map(self._fetched, self._layers())):
            weights[f"{2 * depth}.weight"] = layer[:-1].T.copy()
            weights[f"{2 * depth}.bias"] = layer[-1].copy()
        return weights

    def state(self) -> dict[str, np.ndarray]:
        """The parameters and Adam's moments."""
        arrays = map(self._fetched, (self._parameters, self._mean, self._square))
        return dict(zip(_MOMENTS, arrays, strict=True), steps=np.array(self._steps))

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from ``state``."""
        if any(state[name].shape != tuple(self._parameters.shape) for name in _MOMENTS):
            raise ValueError("the network has another size")
        self._parameters, self._mean, self._square = (self._sent(state[n]) for n in _MOMENTS)
        self._steps = int(state["steps"])

    def _layers(self) -> list[Any]:
        layers, start = [], 0
        for shape in self._shapes:
            layers.append(self._parameters[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return layers

    def _sent(self, array: np.ndarray) -> Any:
        array = np.require(array, np.float32, "W")
        return array if self._xp is np else self._xp.as_tensor(array, device=self._device)

    def _fetched(self, array: Any) -> np.ndarray:
        return np.asarray(array if self._xp is np else array.cpu())


def _array_module(device: str) -> Any:
    if device == "cpu":
        return np
    import torch

    return torch
