"""The paper's feed-forward network, with its gradients and Fisher products written out.

Its input is almost all zeros, so the first layer is a sparse product. That, and reusing one forward
pass for every product, is what autograd would not give.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag

from ...simulation.compilation import kernel


def _bags(
    starts: np.ndarray, places: np.ndarray, values: np.ndarray, device: torch.device
) -> list[Tensor]:
    return [torch.from_numpy(array).to(device) for array in (starts, places, values)]


def _product(bags: Sequence[Tensor], table: Tensor) -> Tensor:
    """A sparse matrix, given by its CSR arrays, times ``table``."""
    starts, places, values = bags
    return embedding_bag(
        places, table, starts, mode="sum", per_sample_weights=values, include_last_offset=True
    )


@kernel()
def nonzeros(dense: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR arrays (values, columns, starts) of some rows."""
    starts, count = np.zeros(len(rows) + 1, np.int32), 0
    columns = np.empty(len(rows) * dense.shape[1] + 1, np.int32)
    values = np.empty(len(columns), np.float32)
    for k in range(len(rows)):
        row = dense[rows[k]]
        for i in range(len(row)):
            columns[count], values[count] = i, row[i]
            count += row[i] != 0
        starts[k + 1] = count
    return values[:count].copy(), columns[:count].copy(), starts


class PolicyNetwork:
    """Dense layers with ReLU between them. All parameters lie in one vector, ``parameters``."""

    def __init__(self, sizes: Sequence[int], device: torch.device) -> None:
        self.sizes, self.device = tuple(sizes), device
        count = sum((before + 1) * after for before, after in pairwise(sizes))
        self.parameters = torch.zeros(count, device=device)
        self.layers = self.split(self.parameters)

    def split(self, vector: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Views of a vector like ``parameters``: each layer's (inputs, outputs) weight and bias."""
        shapes = list(pairwise(self.sizes))
        blocks = vector.split([(before + 1) * after for before, after in shapes])
        tables = [block.view(-1, after) for block, (_, after) in zip(blocks, shapes, strict=True)]
        return [(table[:-1], table[-1]) for table in tables]

    def initialise(self, rng: np.random.Generator) -> None:
        """Glorot's uniform weights and zero biases, the defaults of the paper's library."""
        for weight, _ in self.layers:
            reach = np.sqrt(6 / sum(weight.shape))
            weight.copy_(torch.from_numpy(rng.uniform(-reach, reach, tuple(weight.shape))))

    def forward(self, values: np.ndarray, columns: np.ndarray, starts: np.ndarray) -> list[Tensor]:
        """For inputs in CSR form: the activations of each hidden layer, and then the logits."""
        weight, bias = self.layers[0]
        outputs = [_product(_bags(starts, columns, values, self.device), weight).add_(bias)]
        for weight, bias in self.layers[1:]:
            outputs.append(torch.addmm(bias, outputs[-1].relu_(), weight))
        return outputs

    def on_dense(self, inputs: np.ndarray) -> list[Tensor]:
        """``forward`` for a plain (batch, inputs) array."""
        return self.forward(*nonzeros(inputs, np.arange(len(inputs))))


class Linearised:
    """The logits' derivative with respect to the parameters, on one batch."""

    def __init__(
        self, network: PolicyNetwork, inputs: sparse.csr_array, hidden: Sequence[Tensor]
    ) -> None:
        self._network, self._hidden = network, hidden
        self._rows, self._columns = (
            _bags(matrix.indptr, matrix.indices, matrix.data, network.device)
            for matrix in (inputs, inputs.tocsc())
        )
        self._active = [activations.sign() for activations in hidden]

    def push(self, direction: Tensor) -> Tensor:
        """(batch, actions) how the logits change along ``direction``."""
        (weight, bias), *rest = self._network.split(direction)
        change = _product(self._rows, weight).add_(bias)
        for k, (weight, bias) in enumerate(rest):
            carried = change.mul_(self._active[k])
            change = torch.addmm(bias, self._hidden[k], weight)
            change.addmm_(carried, self._network.layers[k + 1][0])
        return change

    def pull(self, signal: Tensor) -> Tensor:
        """The gradient of the sum of ``signal`` times the logits."""
        gradient = torch.empty_like(self._network.parameters)
        (first, first_bias), *rest = self._network.split(gradient)
        for k, (weight, bias) in reversed(list(enumerate(rest))):
            torch.mm(self._hidden[k].T, signal, out=weight)
            torch.sum(signal, 0, out=bias)
            signal = (signal @ self._network.layers[k + 1][0].T).mul_(self._active[k])
        first.copy_(_product(self._columns, signal))
        torch.sum(signal, 0, out=first_bias)
        return gradient

    def fisher_product(self, policy: Tensor, weights: Tensor, direction: Tensor) -> Tensor:
        """F @ direction, where F sums over the states with ``weights``, and over the actions."""
        change = self.push(direction)
        change -= (policy * change).sum(dim=1, keepdim=True)
        return self.pull(change.mul_(policy).mul_(weights[:, None]))


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], target: Tensor, damping: float, iterations: int
) -> Tensor:
    """Approach the solution x of ``product(x) + damping * x = target``, from zero."""
    solution, residual, direction = torch.zeros_like(target), target.clone(), target.clone()
    size = first = float(residual @ residual)
    for _ in range(iterations):
        if size <= 1e-12 * first:
            break
        image = product(direction).add_(direction, alpha=damping)
        curvature = float(direction @ image)
        if not curvature > 0:
            break
        solution.add_(direction, alpha=size / curvature)
        residual.sub_(image, alpha=size / curvature)
        before, size = size, float(residual @ residual)
        direction.mul_(size / before).add_(residual)
    return solution
