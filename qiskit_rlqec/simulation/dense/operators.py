"""Sparse matrices on the 4^n Pauli components of a register."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import numpy as np
from scipy import sparse

from ...problem.actions import Collapse
from ...problem.channels import Channel
from ...problem.problem import Problem
from ...problem.slow.steps import embed, embed_hidden


@cache
def pauli_matrices(num_qubits: int) -> sparse.csr_array:
    """(4^n, 4^n) row P holds the flattened matrix of the Pauli string P, in 2^n entries."""
    strings, rows = np.arange(4**num_qubits)[:, None], np.arange(2**num_qubits)
    columns = np.tile(rows, (len(strings), 1))
    values = np.ones(columns.shape, dtype=np.complex64)
    entry = np.array([[1, 1], [1, 1], [-1j, 1j], [1, -1]], dtype=np.complex64)
    for qubit in range(num_qubits):
        digit = (strings >> 2 * qubit) & 3
        columns ^= ((digit == 1) | (digit == 2)) << qubit
        values *= entry[digit, (rows >> qubit) & 1]
    starts = np.arange(len(strings) + 1) * len(rows)
    places = (rows * len(rows) + columns).ravel()
    return sparse.csr_array((values.ravel(), places, starts), shape=(len(strings),) * 2)


def slot_factors(problem: Problem, slot: int) -> list[sparse.csr_array]:
    """The noise of a slot, in order. Factors of slow noise also span the hidden values."""
    count, noise = problem.num_qubits, problem.noise
    if not noise.hidden:
        return noise_factors(problem.slot_noise[slot], count)
    step = noise.joint_step(problem.step_duration(slot))
    slow = [embed_hidden(channel, noise.hidden, count) for channel in step.hidden]
    return noise_factors(step.channels, count) + slow


def noise_factors(channels: Iterable[Channel], num_qubits: int) -> list[sparse.csr_array]:
    """The channels in order, with neighbours multiplied out wherever that is less work."""
    factors: list[sparse.csr_array] = []
    for channel in channels:
        factor = embed(channel, num_qubits)
        if factors and max(factor.nnz, factors[-1].nnz) < 8 * 4**num_qubits:
            product = factor @ factors[-1]
            if product.nnz <= factor.nnz + factors[-1].nnz:
                factors[-1] = product
                continue
        factors.append(factor)
    return factors


def outcome_operators(problem: Problem, index: int) -> list[sparse.csr_array]:
    """For each reported outcome of an action: Σ p(reported | true) times the true branch."""
    action, count = problem.actions[index], problem.num_qubits
    branches = [sparse.eye_array(4**count, format="csr")]
    for stage in [*action.stages, *([action.error_channel] if action.error_channel else [])]:
        parts = _collapse(stage) if isinstance(stage, Collapse) else [stage]
        branches = [embed(part, count) @ branch for part in parts for branch in branches]
    return [
        sparse.csr_array(sum(p * branch for p, branch in zip(column, branches, strict=True) if p))
        if column.any()
        else 0 * branches[0]
        for column in problem.confusion(index).T
    ]


def _collapse(stage: Collapse) -> list[Channel]:
    zero, one = np.array([1.0, 0, 0, 1]), np.array([1.0, 0, 0, -1])
    if stage.recorded:
        return [Channel((stage.qubit,), np.outer(state, state) / 2) for state in (zero, one)]
    return [Channel((stage.qubit,), np.outer(zero, [1.0, 0, 0, 0]))]
