"""Typed access to a loaded document, with errors that say where the fault is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..problem import checks


@dataclass(frozen=True)
class Field:
    """A value from a file, of which nothing is known yet, and its place there."""

    value: Any
    place: str = ""

    def __getitem__(self, key: str) -> Field:
        place = f"{self.place}.{key}" if self.place else key
        if key not in self.mapping():
            raise ValueError(f"{place} is missing")
        return Field(self.value[key], place)

    def get(self, key: str) -> Field:
        """The value of a key that may be absent, which then counts as null."""
        return self[key] if key in self.mapping() else Field(None, f"{self.place}.{key}")

    @property
    def is_null(self) -> bool:
        return self.value is None

    def mapping(self) -> dict[str, Any]:
        return self._of(dict, "an object")

    def items(self, limit: int) -> list[Field]:
        listed = self._of(list | tuple, "a list")
        checks.integer(f"the length of {self.place}", len(listed), limit=limit)
        return [Field(item, f"{self.place}[{index}]") for index, item in enumerate(listed)]

    def row(self, length: int) -> list[Field]:
        """The items of a list that must have this length."""
        if len(listed := self.items(length)) < length:
            raise ValueError(f"{self.place} must have {length} entries, got {len(listed)}")
        return listed

    def text(self) -> str:
        return self._of(str, "a string")

    def flag(self) -> bool:
        return self._of(bool, "true or false")

    def integer(self, minimum: int = 0, limit: int | None = None) -> int:
        value = self._of(int, "an integer")
        return checks.integer(self.place, value, minimum=minimum, limit=limit)

    def real(self, check: Callable[[str, Any], float] = checks.real) -> float:
        return check(self.place, self._of(int | float, "a number"))

    def qubits(self, num_qubits: int) -> tuple[int, ...]:
        listed = [item.integer(limit=num_qubits - 1) for item in self.items(num_qubits)]
        return checks.qubits(self.place, listed)

    def array(self, dtype: str, *shape: int | None, finite: bool = True) -> np.ndarray:
        """The array of this type and shape; None stands for any length."""
        array = self._of(np.ndarray, "an array")
        fits = array.ndim == len(shape) and all(
            wanted in (None, side) for wanted, side in zip(shape, array.shape, strict=True)
        )
        if array.dtype != dtype or not fits:
            wanted = ", ".join("any" if side is None else str(side) for side in shape)
            raise ValueError(
                f"{self.place} must be {dtype} of shape ({wanted}), got {array.dtype} of shape "
                f"{array.shape}"
            )
        if finite and not np.isfinite(array).all():
            raise ValueError(f"{self.place} must be finite")
        return array

    def unitaries(self, *shape: int) -> np.ndarray:
        """An array whose last two axes are unitary matrices."""
        matrices = self.array("complex128", *shape)
        if np.abs(matrices.view(float)).max() < 2:
            products = matrices @ matrices.conj().swapaxes(-1, -2)
            # Qiskit's own tolerance, which the gates passed when the problem was made.
            if np.allclose(products, np.eye(shape[-1]), rtol=1e-5, atol=1e-8):
                return matrices
        raise ValueError(f"{self.place} must be unitary")

    def named_arrays(self) -> dict[str, np.ndarray]:
        return {name: self[name]._of(np.ndarray, "an array") for name in self.mapping()}

    def _of(self, kind: Any, words: str) -> Any:
        if not isinstance(self.value, kind):
            found = "null" if self.is_null else type(self.value).__name__
            raise TypeError(f"{self.place} must be {words}, got {found}")
        return self.value
