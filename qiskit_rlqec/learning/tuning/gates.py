"""The matrices of tunable gates, as functions that PyTorch can differentiate."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
import torch

from ...problem.actions import STANDARD_GATES, Action
from ...problem.parts import Part
from ...problem.tunable import FreeGate

# Every entry of a standard gate is a sum of exp(i f angle) with these f, in each of its angles.
_FREQUENCIES = np.arange(-2, 3) / 2


class Values:
    """The values of some bindings of one tunable action.

    Attributes:
        change: What the optimiser moves, from 0. It is added to angles. A unitary U becomes
            exp(G) U, for the anti-Hermitian G whose real and imaginary parts add up to it.
    """

    def __init__(self, template: Action, starts: Sequence[np.ndarray]) -> None:
        self.template, self._starts = template, torch.from_numpy(np.array(starts))
        self.change = torch.zeros(self._starts.shape, dtype=torch.float64, requires_grad=True)

    def current(self) -> torch.Tensor:
        """(bindings, parameters) angles, or (bindings, side, side) unitaries."""
        if self.template.parameters:
            return self._starts + self.change
        generator = torch.complex(self.change - self.change.mT, self.change + self.change.mT) / 2
        return torch.linalg.matrix_exp(generator) @ self._starts


def part_matrices(part: Part, dims: Sequence[int], values: torch.Tensor) -> torch.Tensor:
    """(bindings, side, side) a tunable part of an action, on its own subsystems."""
    if not isinstance(gate := part.instruction, FreeGate):
        return values
    frequencies, terms = _series(gate.name, tuple(dims[k] for k in part.qubits))
    angles = torch.tensor(gate.offsets) + values @ torch.tensor(gate.slopes).T
    return torch.tensordot(torch.exp(1j * (angles @ frequencies.T)), terms, 1)


@cache
def _series(name: str, dims: tuple[int, ...]) -> tuple[torch.Tensor, torch.Tensor]:
    """A standard gate's exact Fourier series in its angles, from Qiskit's own matrices."""
    model = STANDARD_GATES[name]
    frequencies = np.array(list(product(_FREQUENCIES, repeat=len(model.params))))
    points = frequencies * 8 * np.pi / len(_FREQUENCIES)
    gates = (Part(model.base_class(*angles), tuple(range(len(dims)))) for angles in points.tolist())
    samples = np.array([gate.kraus(dims).outcomes[0][0] for gate in gates])
    terms = np.tensordot(np.exp(-1j * frequencies @ points.T), samples, 1) / len(points)
    used = np.abs(terms).max(axis=(1, 2)) > 1e-12
    return torch.from_numpy(frequencies[used]), torch.from_numpy(terms[used])
