"""Gates, channels and measurements as Kraus operators, on subsystems of any number of levels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.quantum_info import Choi

from . import levels
from .channels import ROUNDING, Channel
from .levels import Dims


@dataclass(frozen=True, eq=False)
class KrausMap:
    """A gate has one outcome and one operator, a channel one outcome, and a measurement several.

    Attributes:
        dims: The levels of its subsystems, of which the first is the most significant.
        outcomes: For each outcome, its operators as an array of shape (operators, side, side).
    """

    dims: Dims
    outcomes: tuple[np.ndarray, ...]

    @classmethod
    def from_unitary(cls, dims: Dims, matrix: np.ndarray) -> KrausMap:
        """A gate."""
        return cls(dims, (np.array([matrix], dtype=complex),))

    @classmethod
    def from_choi(cls, dims: Dims, choi: np.ndarray) -> KrausMap:
        """The channel of a Choi matrix in Qiskit's layout, with its largest operator first."""
        values, vectors = np.linalg.eigh(choi)
        kept = np.flatnonzero(values > 5 * ROUNDING * values[-1])[::-1]
        side = math.prod(dims)
        operators = (vectors[:, kept] * np.sqrt(values[kept])).T.reshape(-1, side, side)
        operators = np.where(np.abs(operators) > ROUNDING, operators, 0).swapaxes(1, 2)
        phases = np.exp(-1j * np.angle(np.trace(operators, axis1=1, axis2=2)))
        return cls(dims, (np.ascontiguousarray(operators * phases[:, None, None]),))

    @classmethod
    def from_channel(cls, channel: Channel) -> KrausMap:
        """A channel on qubits; subsystem i is ``channel.qubits[i]``."""
        dims = (2,) * len(channel.qubits)
        return cls.from_choi(dims, levels.reordered(Choi(channel.to_qiskit()).data, dims))

    @property
    def num_bits(self) -> int:
        """The bits that name an outcome."""
        return (len(self.outcomes) - 1).bit_length()

    @property
    def num_hidden_bits(self) -> int:
        """The bits that tell the operators of one outcome apart."""
        return (max(map(len, self.outcomes)) - 1).bit_length()

    @property
    def is_unitary(self) -> bool:
        """Whether it is a gate."""
        return not self.num_bits + self.num_hidden_bits

    @property
    def key(self) -> tuple[Dims, tuple[bytes, ...]]:
        """Equal for equal operators."""
        return self.dims, tuple((operators + 0.0).tobytes() for operators in self.outcomes)

    def incompleteness(self) -> tuple[float, np.ndarray]:
        """How far Σ K† K is from the identity (NaN if it is not finite), and that sum."""
        operators = np.concatenate(self.outcomes)
        with np.errstate(all="ignore"):
            total = (operators.conj().swapaxes(1, 2) @ operators).sum(axis=0)
            return float(np.abs(total - np.eye(len(total))).max()), total

    def extended(self, dims: Dims) -> KrausMap:
        """On subsystems with more levels. A state outside the old levels is left alone."""
        if dims == self.dims:
            return self
        grown = [
            [levels.extended(k, self.dims, dims, fill=o == i == 0) for i, k in enumerate(operators)]
            for o, operators in enumerate(self.outcomes)
        ]
        return KrausMap(dims, tuple(map(np.array, grown)))

    def padded(self) -> KrausMap:
        """With the levels of each subsystem rounded up to a power of 2."""
        return self.extended(levels.padded_dims(self.dims))

    def channels(self, dims: Dims, subsystems: Sequence[int]) -> tuple[Channel, ...]:
        """The map of each outcome, as it acts on ``subsystems`` of a problem with ``dims``."""
        padded = self.extended(tuple(dims[k] for k in subsystems)).padded()
        qubits = levels.factors(dims, subsystems)
        return tuple(Channel.from_kraus(operators, qubits) for operators in padded.outcomes)

    def dilation(self) -> np.ndarray:
        """A unitary that does this with the help of qubits that start in 0 (Naimark, Stinespring).

        Those are more significant than the subsystems: the outcome's bits, and then the others.
        """
        side = math.prod(self.dims)
        blocks = np.zeros((2**self.num_hidden_bits, 2**self.num_bits, side, side), dtype=complex)
        for outcome, operators in enumerate(self.outcomes):
            blocks[: len(operators), outcome] = operators
        unitary = np.linalg.qr(blocks.reshape(-1, side), mode="complete")[0]
        unitary[:, :side] = blocks.reshape(-1, side)
        return unitary
