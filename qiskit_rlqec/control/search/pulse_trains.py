"""Trains of Pauli pulses, and how to lay one over any controller.

A pulse changes the Pauli frame: the string by which the qubits differ from what the controller
expects. The controller goes on working in that frame if its outcomes, angles and corrections are
translated, so a code can be checked and decoupled at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...problem import paulis
from ...problem.actions import Action, Collapse
from ...problem.channels import Channel
from ...problem.limits import MAX_STATES
from ...problem.problem import Problem
from .. import graph
from ..controller import NO_EDGE, Controller, concatenate

# The rows of the table from which the reachable pairs of state and tick are picked.
_LARGEST_PRODUCT = 2**20


class Timing(NamedTuple):
    """Pulses after the steps ``first``, counted from 1, and again every ``period`` steps.

    With no period, the pulses come once.
    """

    first: tuple[int, ...]
    period: int | None

    def counts(self, length: int) -> np.ndarray:
        """(length,) how many pulses precede each step."""
        steps, first = np.arange(length)[:, None], np.array(self.first)
        if self.period is None:
            return (steps >= first).sum(axis=1)
        return ((steps - first) // self.period + 1).sum(axis=1)

    def shifted(self, steps: int) -> Timing:
        """The same pulses, later."""
        if self.period is None:
            return Timing(tuple(max(1, step + steps) for step in self.first), None)
        return Timing(
            tuple(sorted((step + steps - 1) % self.period + 1 for step in self.first)), self.period
        )


class Train(NamedTuple):
    """Pulses with one timing, on some qubits.

    Attributes:
        letters: The pulses in turn, over and over: ``"X"`` for CPMG, or ``"XY"`` for XY4.
        staggered: Those of ``qubits`` whose pulses come ``lag`` steps later. That also echoes
            their ZZ coupling with the others, which simultaneous pulses leave as it is.
    """

    timing: Timing
    qubits: frozenset[int]
    letters: str = "X"
    staggered: frozenset[int] = frozenset()
    lag: int = 0

    def frames(self, length: int) -> np.ndarray:
        """(length,) the product of all the pulses that precede each step."""
        turn = [0, *(paulis.LETTERS.index(letter) for letter in 2 * self.letters)]
        products = np.bitwise_xor.accumulate(turn)[:-1]
        frames = np.zeros(length, dtype=np.int64)
        for qubit in self.qubits:
            timing = self.timing.shifted(self.lag) if qubit in self.staggered else self.timing
            frames |= products[timing.counts(length) % len(products)] << 2 * qubit
        return frames

    def clock(self, steps: int) -> tuple[np.ndarray, int]:
        """The frame at each tick of a clock for ``steps`` steps, and the tick after the last."""
        if self.timing.period is not None:
            turn = 2 * len(self.letters)
            length = self.timing.period * turn // np.gcd(turn, len(self.timing.first))
            if length <= steps:
                return self.frames(length), 0
        frames = self.frames(steps + 1)
        last = int(np.flatnonzero(np.diff(frames, prepend=-1))[-1])
        return frames[: last + 1], last


def even_timings(problem: Problem) -> list[Timing]:
    """One pulse half way (Hahn), and then ever more pulses at even spacings (CPMG).

    Pulses fall between steps, so each spacing is a whole number of rounds of the slots. If a
    round has several slots, the last timing has two pulses in each.
    """
    steps, slots = problem.steps, len(problem.slots)
    if steps < 2:
        return []
    durations = np.resize([problem.step_duration(slot) for slot in range(slots)], steps)
    ends = np.cumsum(durations)
    timings = [Timing((1 + int(np.abs(ends[:-1] - ends[-1] / 2).argmin()),), None)]
    rounds = ends[-1] / ends[min(slots, steps) - 1]
    spacings = np.unique(np.round(rounds / np.arange(2, rounds + 1.5)).clip(1).astype(int))
    timings += [_refocused(ends, spacing) for spacing in (slots * spacings[::-1]).tolist()]
    if 1 < slots <= steps:
        timings.append(_twice_a_round(ends[:slots]))
    return timings


def _refocused(ends: np.ndarray, spacing: int) -> Timing:
    """Even pulses, started where they leave the least static phase after steps with these ends."""
    rows = -(-len(ends) // spacing)
    # Column k holds the times of the pulses that start after step k + 1.
    times = np.pad(ends, (0, rows * spacing - len(ends)), mode="edge").reshape(rows, spacing)
    left = 2 * (-1) ** np.arange(rows) @ times + (-1) ** rows * ends[-1]
    # Of starts that do equally well take CPMG's, half a spacing in, which also cancels a drift.
    offset = times[0] - times[0, -1] / 2
    return Timing((1 + int((left**2 + 0.01 * offset**2).argmin()),), spacing)


def _twice_a_round(ends: np.ndarray) -> Timing:
    """Two pulses among the slots with these ends, as near as can be to half a round apart."""
    first, second = np.triu_indices(len(ends), 1)
    left = ends[-1] - 2 * (ends[second] - ends[first])
    best = (left**2 + 0.01 * (ends[first] - ends[-1] / 4) ** 2).argmin()
    return Timing((1 + int(first[best]), 1 + int(second[best])), len(ends))


class Frames:
    """Translates the controllers of one problem into Pauli frames."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._passages: dict[tuple[int, int], tuple[int, int, int]] = {}

    def _translated(self, controller: Controller, now: int, following: int) -> Controller:
        """The step that does in the frame ``now`` what the controller does, and then pulses.

        It leaves the qubits in the frame ``following``.
        """
        _, after, flips = self._table(controller.actions, now)
        entering = self._table(controller.actions, following)[0]
        meant = np.arange(controller.successors.shape[1]) ^ flips[:, None]
        successors, fixes, angles = (
            np.take_along_axis(table, meant, axis=1)
            for table in (controller.successors, controller.paulis, controller.angles)
        )
        turned = paulis.commutation_signs(after, 3 << 2 * self.problem.data_qubit)
        fixes = fixes ^ after[:, None] ^ entering[successors]
        exists = successors != NO_EDGE
        angles = angles * turned[:, None] + 0
        return replace(controller, successors=successors, paulis=fixes * exists, angles=angles)

    def overlaid(self, controller: Controller, train: Train, max_states: int) -> Controller | None:
        """The controller with a clock that sends the pulses, or None if that is too large."""
        frames, restart = train.clock(self.problem.steps)
        controller = controller.expanded()
        count = controller.num_states
        if len(frames) > max_states or len(frames) * count > _LARGEST_PRODUCT:
            return None
        ticks = [*range(1, len(frames)), restart]
        pairs = list(zip(frames.tolist(), frames[ticks].tolist(), strict=True))
        steps = {pair: self._translated(controller, *pair) for pair in set(pairs)}
        states = np.arange(count)
        parts = [
            steps[pair].select(states, states + count * tick)
            for pair, tick in zip(pairs, ticks, strict=True)
        ]
        whole = concatenate(parts)
        kept = graph.reachable(whole)
        if len(kept) > max_states:
            return None
        timed = graph.keep(whole, kept)[0].compressed()
        return timed if timed.num_states <= MAX_STATES else None

    def _table(self, actions: np.ndarray, frame: int) -> np.ndarray:
        """(3, states) ``_passage`` for each of ``actions``."""
        distinct, places = np.unique(actions, return_inverse=True)
        for action in distinct.tolist():
            if (action, frame) not in self._passages:
                self._passages[action, frame] = _passage(self.problem.actions[action], frame)
        return np.array([self._passages[action, frame] for action in distinct.tolist()])[places].T


def _passage(action: Action, frame: int) -> tuple[int, int, int]:
    """The frame before an action and after it, and the bits of its outcome that are flipped.

    Where a gate or a weak measurement would turn the frame into something that is no Pauli string,
    the action's qubits leave the frame beforehand.
    """
    after, flips, bit = frame, 0, 0
    for stage in action.stages:
        if isinstance(stage, Collapse):
            letter = after >> 2 * stage.qubit & 3
            flipped = stage.recorded and letter in (1, 2)
            after ^= (letter ^ flipped) << 2 * stage.qubit
            flips, bit = flips | flipped << bit, bit + stage.recorded
            continue
        local = sum((after >> 2 * qubit & 3) << 2 * k for k, qubit in enumerate(stage.qubits))
        image = np.abs(stage.ptm[:, local]) if isinstance(stage, Channel) else np.zeros(1)
        if image.max() < 1 - 1e-12:
            outside = frame & ~_mask(action.qubits)
            return outside, outside, 0
        after ^= int(paulis.spread(local ^ image.argmax(), stage.qubits))
    return frame, after, flips


def _mask(qubits: Sequence[int]) -> int:
    return sum(3 << 2 * qubit for qubit in qubits)
