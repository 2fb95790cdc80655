"""Subsystems of more than two levels, padded to whole qubits.

Qubit k is the lowest bit of subsystem k, and all the higher bits come after those. So an index of
the user's names the same thing for a subsystem as for a qubit, and only operators need translating.
No noise and no action leads into a level that the padding adds.

Matrices here are in QuTiP's order: the first subsystem is the most significant.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, reduce
from itertools import count, islice
from typing import TypeAlias

import numpy as np

Dims: TypeAlias = tuple[int, ...]
# Relative to an operator's largest entry, so that units do not matter.
_NEGLIGIBLE = 1e-14


def has_levels(dims: Sequence[int] | None) -> bool:
    """Whether some subsystem is more than a qubit."""
    return max(dims or [2]) > 2


def count_qubits(dims: Sequence[int]) -> int:
    """How many qubits hold these subsystems."""
    return sum((levels - 1).bit_length() for levels in dims)


@cache
def registers(dims: Dims) -> tuple[tuple[int, ...], ...]:
    """The qubits of each subsystem, lowest bit first."""
    higher = count(len(dims))
    return tuple((k, *islice(higher, count_qubits([levels]) - 1)) for k, levels in enumerate(dims))


def factors(dims: Dims, subsystems: Sequence[int]) -> tuple[int, ...]:
    """The qubit behind each tensor factor of a padded operator on ``subsystems``."""
    return tuple(qubit for k in subsystems for qubit in reversed(registers(dims)[k]))


def padded_dims(dims: Sequence[int]) -> Dims:
    """Each number of levels, rounded up to a power of 2."""
    return tuple(2 ** count_qubits([levels]) for levels in dims)


def positions(dims: Sequence[int], larger: Sequence[int]) -> np.ndarray:
    """Where each basis state of ``dims`` stands among those of subsystems with more levels."""
    return np.ravel_multi_index(tuple(np.indices(dims)), tuple(larger)).ravel()


def basis_states(dims: Dims) -> np.ndarray:
    """Each basis state of ``dims`` as one of all the qubits, with qubit 0 the least significant."""
    padded, qubits = positions(dims, padded_dims(dims)), factors(dims, range(len(dims)))
    bits = padded[:, None] >> np.arange(len(qubits))[::-1] & 1
    return bits @ (1 << np.array(qubits))


def reordered(matrix: np.ndarray, dims: Dims) -> np.ndarray:
    """A superoperator or a Choi matrix with its subsystems in Qiskit's order, in QuTiP's.

    Both libraries stack columns. On qubits, the same permutation leads back.
    """
    axes = np.arange(4 * len(dims)).reshape(4, -1)[:, ::-1].ravel()
    return matrix.reshape(dims[::-1] * 4).transpose(axes).reshape(matrix.shape)


def extended(
    matrix: np.ndarray, dims: Sequence[int], larger: Sequence[int], fill: float = 0.0
) -> np.ndarray:
    """The operator on subsystems with more levels, on which it is ``fill`` times the identity."""
    places = positions(dims, larger)
    result = fill * np.eye(math.prod(larger), dtype=complex)
    result[np.ix_(places, places)] = matrix
    return result


@cache
def indices(dims: Dims, subsystems: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each basis state, that of ``subsystems`` and that of the others."""
    digits = np.indices(dims).reshape(len(dims), -1)
    others = [k for k in range(len(dims)) if k not in subsystems]
    own, rest = (
        reduce(lambda index, k: index * dims[k] + digits[k], group, 0 * digits[0])
        for group in (subsystems, others)
    )
    return own, rest


def embedded(matrices: np.ndarray, dims: Dims, subsystems: Sequence[int]) -> np.ndarray:
    """Operators on ``subsystems`` as operators on all of ``dims``."""
    own, others = indices(dims, tuple(subsystems))
    return matrices[..., own[:, None], own] * (others[:, None] == others)


def local_parts(matrix: np.ndarray, dims: Dims) -> dict[tuple[int, ...], np.ndarray]:
    """An operator as a sum of parts, each by the subsystems that it acts on.

    What a part does while a subsystem is in level 0 is split off, as not acting on that subsystem.
    """
    floor = _NEGLIGIBLE * np.abs(matrix).max()
    parts: dict[tuple[int, ...], np.ndarray] = {(): matrix}
    for k, levels in enumerate(dims):
        split = {}
        for support, part in parts.items():
            before, after = math.prod(dims[s] for s in support), math.prod(dims[k + 1 :])
            tensor = part.reshape((before, levels, after) * 2)
            ground = tensor[:, 0, :, :, 0]
            rest = tensor - np.einsum("abcd,ij->aibcjd", ground, np.eye(levels))
            split[support] = ground.reshape(before * after, -1)
            split[(*support, k)] = rest.reshape(part.shape)
        parts = {support: part for support, part in split.items() if np.abs(part).max() > floor}
    return parts


def on_its_support(matrix: np.ndarray, dims: Dims) -> tuple[tuple[int, ...], np.ndarray]:
    """The subsystems that an operator acts on, and the operator on those alone."""
    support = tuple(sorted({k for part in local_parts(matrix, dims) for k in part}))
    places = positions([levels if k in support else 1 for k, levels in enumerate(dims)], dims)
    return support, matrix[np.ix_(places, places)]
