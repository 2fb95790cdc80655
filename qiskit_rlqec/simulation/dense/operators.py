"""Sparse matrices on the 4^n Pauli components of a register."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import matrix_power

from ...problem.actions import Action, Collapse
from ...problem.caching import kept
from ...problem.channels import Channel
from ...problem.parts import Instrument, Stage
from ...problem.problem import IDLE, Problem
from ...problem.slow.steps import HiddenChannel, JointStep, embed, placement
from ...problem.slow.variables import count_values

# Every score and decoding builds an engine, and problems derived from one another share their
# actions and channels. So the matrices are kept for as long as those live.
_embedded = kept(embed)


class Factor(NamedTuple):
    """A square matrix that acts on the components ``places`` + offset, for each of ``offsets``."""

    matrix: sparse.sparray
    places: np.ndarray
    offsets: np.ndarray

    @classmethod
    def on_each_value(cls, matrix: sparse.sparray, problem: Problem) -> Factor:
        """A matrix on the qubits, which treats every hidden value alike."""
        side = 4**problem.num_qubits
        return cls(matrix, np.arange(side), side * np.arange(count_values(problem.noise.hidden)))


class Pool(NamedTuple):
    """Factors as the kernel takes them: their matrices stacked into one CSR matrix.

    Factor k has the rows from ``bounds[k, 0]`` and the offsets from ``bounds[k, 1]``.
    """

    bounds: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    places: np.ndarray
    offsets: np.ndarray

    @classmethod
    def stack(cls, factors: Sequence[Factor], *, transposed: bool) -> Pool:
        """The pool of the factors, or of their transposes."""
        matrices = [
            sparse.csr_array(f.matrix.T if transposed else f.matrix, copy=True) for f in factors
        ]
        for matrix in matrices:
            matrix.eliminate_zeros()
        columns = [f.places[m.indices] for f, m in zip(factors, matrices, strict=True)]
        # Unsigned indices spare the kernel a test for wrap-around on every access.
        indices = partial(np.concatenate, dtype=np.uint32, casting="unsafe")
        return cls(
            np.cumsum([(0, 0), *((len(f.places), len(f.offsets)) for f in factors)], axis=0),
            indices([[0], *(np.diff(m.indptr) for m in matrices)]).cumsum(dtype=np.uint32),
            indices(columns),
            np.concatenate([m.data for m in matrices], dtype=float),
            indices([f.places for f in factors]),
            indices([f.offsets for f in factors]),
        )


def step_factors(step: JointStep, problem: Problem) -> list[Factor]:
    """The noise of one step, in order."""
    count, variables = problem.num_qubits, problem.noise.hidden
    factors = [Factor.on_each_value(m, problem) for m in noise_factors(step.channels, count)]
    return factors + [Factor(c.ptm, *placement(c, variables, count)) for c in step.hidden]


def wait_factors(problem: Problem, steps: int) -> list[Factor] | None:
    """The noise of ``steps`` idle steps as one power of each channel; None unless they commute."""
    step, count, variables = problem.step_noise(0, IDLE), problem.num_qubits, problem.noise.hidden
    qubits = [q for c in step.channels for q in c.qubits] + [
        q for c in step.hidden for q in c.qubits
    ]
    # A Lindbladian is cut into parts that commute. Other channels do if they share no qubit.
    from_rates = not problem.noise.step_channels and step.channels == problem.noise.channels(
        problem.step_duration(0)
    )
    if len(problem.slots) > 1 or not (from_rates or len(set(qubits)) == len(qubits)):
        return None
    # To ``placement``, a channel of the fast noise is one with no hidden variables.
    fast = [HiddenChannel((), c.qubits, c.ptm) for c in step.channels]
    return [
        Factor(_power(channel.ptm, steps), *placement(channel, variables, count))
        for channel in (*fast, *step.hidden)
    ]


def _power(matrix: np.ndarray | sparse.csr_array, exponent: int) -> sparse.csr_array:
    if isinstance(matrix, np.ndarray):
        return sparse.csr_array(np.linalg.matrix_power(matrix, exponent))
    return sparse.csr_array(matrix_power(matrix, exponent))


def noise_factors(channels: Iterable[Channel], num_qubits: int) -> list[sparse.csr_array]:
    """The channels in order, with neighbours multiplied out wherever that is less work."""
    factors: list[sparse.csr_array] = []
    for channel in channels:
        factor = _embedded(channel, num_qubits)
        if factors and max(factor.nnz, factors[-1].nnz) < 8 * 4**num_qubits:
            product = factor @ factors[-1]
            if product.nnz <= factor.nnz + factors[-1].nnz:
                factors[-1] = product
                continue
        factors.append(factor)
    return factors


def outcome_operators(problem: Problem, index: int) -> list[sparse.csr_array]:
    """For each reported outcome of an action: Σ p(reported | true) times the true branch."""
    return _reported_branches(problem.actions[index], problem.num_qubits, problem.confusion(index))


def branches(stages: Iterable[Stage], num_qubits: int) -> list[sparse.csr_array]:
    """The map of each true outcome of some stages."""
    found = [sparse.eye_array(4**num_qubits, format="csr")]
    for stage in stages:
        found = [_embedded(part, num_qubits) @ each for part in _outcomes(stage) for each in found]
    return found


@kept
def _reported_branches(action: Action, count: int, confusion: np.ndarray) -> list[sparse.csr_array]:
    true = branches([*action.stages, *action.errors], count)
    return [
        sparse.csr_array(sum(p * branch for p, branch in zip(column, true, strict=True) if p))
        if column.any()
        else 0 * true[0]
        for column in confusion.T
    ]


def _outcomes(stage: Stage) -> Sequence[Channel]:
    if isinstance(stage, Instrument):
        return stage.branches
    if not isinstance(stage, Collapse):
        return [stage]
    zero, one = np.array([1.0, 0, 0, 1]), np.array([1.0, 0, 0, -1])
    if stage.recorded:
        return [Channel((stage.qubit,), np.outer(state, state) / 2) for state in (zero, one)]
    return [Channel((stage.qubit,), np.outer(zero, [1.0, 0, 0, 0]))]
