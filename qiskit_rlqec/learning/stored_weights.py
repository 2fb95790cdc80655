"""Read a network from a policy's weights, which may come from anyone's file. No torch."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..problem.problem import Problem


class StoredWeights:
    """The arrays whose names start with ``prefix`` and a slash, each checked as it is read."""

    def __init__(self, weights: Mapping[str, np.ndarray], prefix: str) -> None:
        self._weights, self._prefix = weights, prefix

    def __contains__(self, name: str) -> bool:
        return f"{self._prefix}/{name}" in self._weights

    def array(self, name: str, *shape: int | None) -> np.ndarray:
        """Finite real numbers of this shape, in which None stands for any length above zero."""
        if name not in self:
            raise self._error(name, "is missing")
        array = np.asarray(self._weights[f"{self._prefix}/{name}"])
        if array.ndim != len(shape) or not all(
            length == wanted or (wanted is None and length > 0)
            for length, wanted in zip(array.shape, shape, strict=True)
        ):
            wanted_shape = str(shape).replace("None", "any")
            raise self._error(
                name, f"has the shape {array.shape}, but this problem needs {wanted_shape}"
            )
        if array.dtype.kind not in "biuf" or not (np.abs(array.astype(float)) < 1e30).all():
            raise self._error(name, "must hold finite real numbers")
        return array

    def integers(self, name: str, *shape: int | None, least: int = 0, most: int) -> np.ndarray:
        """Integers from ``least`` to ``most``."""
        array = self.array(name, *shape)
        if array.dtype.kind == "f" or array.min() < least or array.max() > most:
            raise self._error(name, f"must hold integers from {least} to {most}")
        return array.astype(np.int64)

    def allowed(self, problem: Problem) -> np.ndarray:
        """(slots, actions) the actions from which the network picks."""
        table = self.integers("allowed", *problem.allowed.shape, most=1).astype(bool)
        if (table & ~problem.allowed).any() or not table.any(axis=1).all():
            raise self._error("allowed", "does not fit this problem's slots")
        return table

    def _error(self, name: str, fault: str) -> ValueError:
        return ValueError(f"the policy's weight '{self._prefix}/{name}' {fault}")
