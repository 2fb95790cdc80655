"""Choose which runs of a program to keep, from their exact channels.

A run is known by the state in which it ends and by what the herald reads. Keeping those with the
least error first is best for the mean fidelity. The worst case and the last few runs make it a
knapsack problem, for which that order is then improved by single changes and swaps.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ...problem.problem import Problem
from ...simulation import bloch
from ..controller import Program, outcome_counts
from ..scoring.exact import final_channels

# The most pairs of a state and an outcome of the herald.
_MOST_CELLS = 2**16
# Only this many of the likeliest are swapped.
_SWAPPED = 48
# To read another qubit, or to decide by more than "all read 0", must lower the error by this share.
_WORTH_A_BIT, _WORTH_LOGIC = 1e-4, 1e-2
# The worst input is sought among these while choosing, as (1, x, y, z).
_CUBE = np.array([n for n in itertools.product((-1, 0, 1), repeat=3) if any(n)])
_INPUTS = np.column_stack([np.ones(len(_CUBE)), _CUBE / np.linalg.norm(_CUBE, axis=1)[:, None]])


def heralded(problem: Problem, program: Program, acceptance: float) -> tuple[Program, float]:
    """The program that keeps at least ``acceptance`` of every input with the best O_Q, and that.

    A device that needs no feedback otherwise only discards on bits that are not 0, which it can do
    with no classical logic.
    """
    room = max((_MOST_CELLS // program.ending.num_states).bit_length() - 1, 0)
    herald = problem.final_readout[:room] if acceptance < 1 else ()
    channels = final_channels(problem, replace(program, herald=herald))
    cells = channels.reshape(-1, 4, 4)
    options = [np.ones(len(cells), dtype=bool)]
    if acceptance < 1:
        options.append(_all_zero(channels, ~program.ending.discards, acceptance).ravel())
    if acceptance < 1 and (problem.device is None or _measures(problem, program)):
        options.append(_knapsack(cells, acceptance))
    errors = _errors(np.array([cells[kept].sum(axis=0) for kept in options]), acceptance)
    errors[0] = _errors(cells.sum(axis=0), 0)
    worth = 1 + np.array([0, _WORTH_A_BIT, _WORTH_LOGIC])[: len(options)]
    kept = options[int((errors * worth + 1e-14 * np.arange(len(options))).argmin())]
    overlap = bloch.worst_fidelity(cells[kept].sum(axis=0))
    if kept.all():
        return program, overlap
    table: np.ndarray = kept.reshape(channels.shape[:2])
    for bit in reversed(range(len(herald))):
        halves = table.reshape(len(table), -1, 2, 2**bit)
        if (halves[:, :, 0] == halves[:, :, 1]).all():
            table, herald = (
                halves[:, :, 0].reshape(len(table), -1),
                herald[:bit] + herald[bit + 1 :],
            )
    return replace(program, herald=herald, kept=table), overlap


def _measures(problem: Problem, program: Program) -> bool:
    counts = outcome_counts(problem.with_actions(program.extra))
    return any(counts[part.actions].max() > 1 for part in (program.controller, program.ending))


def _errors(channels: np.ndarray, acceptance: float) -> np.ndarray:
    """The worst error of (..., 4, 4) channels among ``_INPUTS``; infinite if they keep less."""
    chances = channels[..., 0, :] @ _INPUTS.T
    agreement = np.einsum(
        "ni,...ij,nj->...n", _INPUTS[:, 1:], channels[..., 1:, :], _INPUTS, optimize=True
    )
    errors = ((chances - agreement) / np.maximum(2 * chances, 1e-300)).max(axis=-1).clip(0)
    least = channels[..., 0, 0] - np.linalg.norm(channels[..., 0, 1:], axis=-1)
    return np.where(least >= acceptance, errors, np.inf)


def _all_zero(channels: np.ndarray, states: np.ndarray, acceptance: float) -> np.ndarray:
    """The best table that keeps ``states`` if some of the herald's bits are all 0."""
    sums, outcomes = channels[states].sum(axis=0), np.arange(channels.shape[1])
    for bit in range(channels.shape[1].bit_length() - 1):
        halves = sums.reshape(-1, 2, 2**bit, 4, 4)
        halves[:, 0], halves[:, 1] = halves[:, 0] + halves[:, 1], halves[:, 0].copy()
    errors = _errors(sums, acceptance) * (1 + _WORTH_A_BIT * np.bitwise_count(outcomes))
    return np.asarray(states[:, None] & (outcomes & errors.argmin() == 0))


def _knapsack(cells: np.ndarray, acceptance: float) -> np.ndarray:
    """Which of the (cells, 4, 4) channels to keep. Those that cannot occur are discarded."""
    chances = cells[:, 0, 0]
    possible = np.flatnonzero(chances > 1e-15)
    quality = np.trace(cells[possible, 1:, 1:], axis1=1, axis2=2) / chances[possible]
    order = possible[np.argsort(-quality, kind="stable")]
    errors = _errors(cells[order].cumsum(axis=0), acceptance)
    count = len(order) - int(errors[::-1].argmin())
    kept, error = np.isin(np.arange(len(cells)), order[:count]), errors[count - 1]

    heavy = possible[np.argsort(-chances[possible], kind="stable")[:_SWAPPED]]
    for _ in heavy:
        changes = np.where(kept[heavy, None, None], -cells[heavy], cells[heavy])
        both = changes[:, None] + changes
        both[np.diag_indices(len(heavy))] = changes
        errors = _errors(cells[kept].sum(axis=0) + both, acceptance)
        if not errors.min() < error * (1 - _WORTH_A_BIT):
            break
        kept[heavy[np.unique(np.unravel_index(errors.argmin(), errors.shape))]] ^= True
        error = errors.min()
    return kept
