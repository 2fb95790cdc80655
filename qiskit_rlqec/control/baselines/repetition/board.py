"""The moves of a repetition code in the slots of a problem, and the ways to encode."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .... import monitoring
from ....problem.actions import Collapse
from ....problem.problem import IDLE, Problem
from ...compiling.gates import Circuit, Z, mean_flips, on, qubits_of
from ...compiling.slots import fits, lay_out
from .moves import Move, Moves

# A cost above that of any opening made of gates.
_LAST_RESORT = 100.0


class Place(NamedTuple):
    """A word, the slot of the next step, and the mask of qubits already in the code's basis."""

    word: int
    slot: int
    ready: int


class Board:
    """The moves as they can be played in each slot, once the fixed slots have their actions.

    Args:
        checked: Whether parity checks will follow the opening.

    Attributes:
        options: For each slot, the moves that can start there; their circuits include any waits.
    """

    def __init__(self, code: Moves, fixed: Mapping[int, int], *, checked: bool = True) -> None:
        self.code, self.fixed, self._checked = code, fixed, checked
        self.problem: Problem = code.problem
        self.options = [
            [placed for move in code.moves if (placed := self.play(move, slot))]
            for slot in range(len(self.problem.slots))
        ]

    def play(self, move: Move, step: int) -> Move | None:
        """``move`` with the waits that it needs, if it can start at ``step``."""
        if not fits(self.problem, self.fixed, step, move.circuit[0]):
            return None
        circuit = lay_out(self.problem, self.fixed, step, move.circuit)
        return None if circuit is None else move._replace(circuit=circuit)

    def play_all(self, moves: Sequence[Move], word: int, slot: int) -> list[Move] | None:
        """A cycle of ``moves`` from ``slot`` round to it again, with the slots between filled."""
        slots, step = len(self.options), slot
        played: list[Move] = []
        for move in [*moves, None]:
            for _ in range(slots + 1):
                if move is None and (step - slot) % slots == 0:
                    return played
                wanted = move and self.play(move, step)
                fillers = (m for m in self.options[step % slots] if m.images == self.code.identity)
                taken = wanted or next(fillers, None)
                if taken is None or not (word := taken.after(word)):
                    return None
                played.append(taken)
                step += len(taken.circuit)
                if wanted:
                    break
            else:
                return None
        return None

    @cached_property
    def openings(self) -> dict[Place, Circuit]:
        """The safest way from the start to each place, safest first (Dijkstra's algorithm)."""
        problem = self.problem
        data, along_z = 1 << problem.data_qubit, np.equal(self.code.basis, Z)
        flips = np.clip(mean_flips(problem, self.code.check), 1e-6, 0.02)
        # A word fails when half of its bits flip, or a bit in the other basis leaks.
        leaks = flips * np.not_equal(self.code.basis, self.code.check)
        risks = [
            float(np.prod(np.sort(4 * flips[bits])[len(bits) // 2 :]) + leaks[bits].sum())
            for bits in map(qubits_of, range(2**problem.num_qubits))
        ]
        start = Place(data, 0, data | int(along_z @ self.code.identity))
        found: dict[Place, Circuit] = {}
        costs = {start: 0.0}
        queue: list[tuple[float, Circuit, Place]] = [(0.0, (), start)]
        while queue:
            cost, circuit, place = heapq.heappop(queue)
            if place in found:
                continue
            monitoring.raise_if_stopped()
            found[place] = circuit
            for extra, word, ready in self._steps_from(place):
                after = Place(word, (place.slot + len(extra)) % len(self.options), ready)
                risk = (len(extra) - 1) * risks[place.word] + risks[word]
                total = cost + (risk if extra else _LAST_RESORT)
                if total < costs.get(after, np.inf):
                    costs[after] = total
                    heapq.heappush(queue, (total, circuit + extra, after))
        return found

    def _steps_from(self, place: Place) -> Iterator[tuple[Circuit, int, int]]:
        """Each circuit that can come next, with the word and the ready qubits after it."""
        for move in self.options[place.slot]:
            if not move.touched & ~place.ready:
                if word := move.after(place.word):
                    yield move.circuit, word, place.ready
            elif move.images == self.code.identity and move.after(place.word):
                # Measuring a fresh qubit in the code's basis puts it there.
                measured = sum({mask for mask, _ in move.reads if mask.bit_count() == 1})
                if not move.touched & ~place.ready & ~measured:
                    yield move.circuit, place.word, place.ready | measured
        for qubit, circuit in self._preparations[place.slot]:
            if not place.ready >> qubit & 1:
                yield circuit, place.word, place.ready | 1 << qubit
        # A fresh qubit's bit along X is random, so it may count as a copy that the checks will
        # put right. That encodes where no gate can, as across an ancilla that is always measured.
        for qubit in range(self.problem.num_qubits if self._checked else 0):
            if not place.ready >> qubit & 1:
                yield (), place.word | 1 << qubit, place.ready | 1 << qubit
        # A fixed slot measures before the code is set up, too. Along Z, a fresh qubit stays fresh.
        forced = self.problem.actions[action := self.fixed.get(place.slot, IDLE)]
        if forced.stages and all(
            isinstance(stage, Collapse) and not place.ready >> stage.qubit & 1
            for stage in forced.stages
        ):
            yield (action,), place.word, place.ready

    @cached_property
    def _preparations(self) -> list[list[tuple[int, Circuit]]]:
        """For each slot, the gates that turn a qubit from 0 into the code's basis."""
        turns = {
            q: self.code.gates.shortest((q,), (on(Z, q),), (on(self.code.basis[q], q),))
            for q in range(self.problem.num_qubits)
        }
        return [
            [
                (qubit, circuit)
                for qubit, turn in turns.items()
                if turn and (circuit := lay_out(self.problem, self.fixed, slot, turn))
            ]
            for slot in range(len(self.options))
        ]
