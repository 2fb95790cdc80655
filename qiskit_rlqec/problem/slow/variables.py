"""The hidden variables of slow noise, and how many values they may take together."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..limits import MAX_DENSE_QUBITS

# The product of the numbers of levels of all the variables.
MAX_HIDDEN_VALUES = 1024
# That product times 4^n. A map of this size takes 8 MB.
MAX_HIDDEN_COMPONENTS = 2**18


class Gaussian(NamedTuple):
    """The normal distribution for which a quasi-static variable's levels stand.

    Attributes:
        t2_star: The time of its Ramsey decay exp(-(t / T2*)²).
        duration: The time for which the levels were chosen; 0 until a problem has chosen them.
        error: The most that the levels' Ramsey decay differs from the Gaussian one in that time.
        adapts: Whether the number of levels is free, or was given by the user.
    """

    t2_star: float
    duration: float
    error: float
    adapts: bool


@dataclass(frozen=True, eq=False)
class HiddenVariable:
    """A classical Markov variable that no controller sees, independent of all others.

    In level s it adds the Hamiltonian Σ_k ``detunings[s, k]`` Z_k / 2.

    Attributes:
        detunings: (levels, num_qubits) in radians per unit of time.
        chances: (levels,) the distribution at the start of a run.
        rates: (levels, levels) the rate of jumps from the row's level to the column's; zero on
            the diagonal, and everywhere if the variable is static.
        gaussian: What the levels approximate, for quasi-static noise; otherwise None.
    """

    detunings: np.ndarray
    chances: np.ndarray
    rates: np.ndarray
    gaussian: Gaussian | None = None

    def __post_init__(self) -> None:
        for table in (self.detunings, self.chances, self.rates):
            table.flags.writeable = False

    @property
    def levels(self) -> int:
        """The number of levels."""
        return len(self.chances)

    @property
    def qubits(self) -> tuple[int, ...]:
        """The qubits that some level detunes."""
        return tuple(np.flatnonzero(self.detunings.any(axis=0)).tolist())

    @property
    def is_static(self) -> bool:
        """Whether the variable keeps its level for the whole run."""
        return not self.rates.any()


def count_values(variables: Iterable[HiddenVariable]) -> int:
    """The number of values that the variables take together."""
    return math.prod(variable.levels for variable in variables)


def initial_chances(variables: Iterable[HiddenVariable]) -> np.ndarray:
    """The chance of each joint value at the start. The first variable varies the slowest."""
    chances = np.ones(1)
    for variable in variables:
        chances = np.kron(chances, variable.chances)
    return chances


def most_values(num_qubits: int) -> int:
    """The limit on joint values, for noise on this many qubits."""
    return min(MAX_HIDDEN_VALUES, MAX_HIDDEN_COMPONENTS // 4**num_qubits)


def check_size(variables: Iterable[HiddenVariable], num_qubits: int) -> None:
    """Raise ValueError unless the dense engine can hold a map for each joint value."""
    if num_qubits > MAX_DENSE_QUBITS:
        raise ValueError(
            f"the noise is on {num_qubits} qubits, above the limit of {MAX_DENSE_QUBITS} for "
            "slow noise (telegraph or quasi_static)"
        )
    if (values := count_values(variables)) > most_values(num_qubits):
        raise ValueError(
            f"the slow noise has {values} hidden values, above the limit of "
            f"{most_values(num_qubits)} on {num_qubits} qubit{'s' * (num_qubits > 1)}: each "
            "telegraph doubles them, and each quasi-static qubit multiplies them by its levels"
        )
