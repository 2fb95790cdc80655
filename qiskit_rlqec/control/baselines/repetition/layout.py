"""The operations of a repetition code in the slots of a problem, and the ways to encode."""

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
from ...compiling.slots import fits
from ..schedules import laid_out
from .bits import BitModel, BitOperation

# A cost above that of any encoder made of gates.
_LAST_RESORT = 100.0


class Position(NamedTuple):
    """A word, the slot of the next step, and the mask of qubits already in the code's basis."""

    word: int
    slot: int
    ready: int


class Layout:
    """The operations as they fit into each slot, once the fixed slots have their actions.

    Args:
        checked: Whether parity checks will follow the encoder.

    Attributes:
        options: For each slot, the operations that can start there, with any waits.
    """

    def __init__(self, model: BitModel, fixed: Mapping[int, int], *, checked: bool = True) -> None:
        self.model, self.fixed, self._checked = model, fixed, checked
        self.problem: Problem = model.problem
        self.options = [
            [placed for op in model.operations if (placed := self.placed(op, slot))]
            for slot in range(len(self.problem.slots))
        ]

    def placed(self, op: BitOperation, step: int) -> BitOperation | None:
        """``op`` with the waits that it needs, if it can start at ``step``."""
        if not fits(self.problem, self.fixed, step, op.circuit[0]):
            return None
        circuit = laid_out(self.problem, self.fixed, step, op.circuit)
        return None if circuit is None else op._replace(circuit=circuit)

    def placed_cycle(
        self, operations: Sequence[BitOperation], word: int, slot: int
    ) -> list[BitOperation] | None:
        """A cycle of ``operations`` from ``slot`` round to it again, with the gaps filled."""
        slots, step = len(self.options), slot
        laid: list[BitOperation] = []
        for op in [*operations, None]:
            for _ in range(slots + 1):
                if op is None and (step - slot) % slots == 0:
                    return laid
                wanted = op and self.placed(op, step)
                fillers = (
                    op for op in self.options[step % slots] if op.images == self.model.identity
                )
                taken = wanted or next(fillers, None)
                if taken is None or not (word := taken.after(word)):
                    return None
                laid.append(taken)
                step += len(taken.circuit)
                if wanted:
                    break
            else:
                return None
        return None

    @cached_property
    def encoders(self) -> dict[Position, Circuit]:
        """The safest circuit to each position, safest first (Dijkstra's algorithm)."""
        problem = self.problem
        data, along_z = 1 << problem.data_qubit, np.equal(self.model.basis, Z)
        flips = np.clip(mean_flips(problem, self.model.check), 1e-6, 0.02)
        # A word fails when half of its bits flip, or a bit in the other basis errs.
        unseen = flips * np.not_equal(self.model.basis, self.model.check)
        risks = [
            float(np.prod(np.sort(4 * flips[bits])[len(bits) // 2 :]) + unseen[bits].sum())
            for bits in map(qubits_of, range(2**problem.num_qubits))
        ]
        start = Position(data, 0, data | int(along_z @ self.model.identity))
        found: dict[Position, Circuit] = {}
        costs = {start: 0.0}
        queue: list[tuple[float, Circuit, Position]] = [(0.0, (), start)]
        while queue:
            cost, circuit, position = heapq.heappop(queue)
            if position in found:
                continue
            monitoring.raise_if_stopped()
            found[position] = circuit
            for extra, word, ready in self._steps_from(position):
                after = Position(word, (position.slot + len(extra)) % len(self.options), ready)
                risk = (self.model.steps(extra) - 1) * risks[position.word] + risks[word]
                total = cost + (risk if extra else _LAST_RESORT)
                if total < costs.get(after, np.inf):
                    costs[after] = total
                    heapq.heappush(queue, (total, circuit + extra, after))
        return found

    def _steps_from(self, position: Position) -> Iterator[tuple[Circuit, int, int]]:
        """Each circuit that can come next, with the word and the ready qubits after it."""
        for op in self.options[position.slot]:
            if not op.touched & ~position.ready:
                if word := op.after(position.word):
                    yield op.circuit, word, position.ready
            elif op.images == self.model.identity and op.after(position.word):
                # Measuring a fresh qubit in the code's basis puts it there.
                measured = sum({mask for mask, _ in op.reads if mask.bit_count() == 1})
                if not op.touched & ~position.ready & ~measured:
                    yield op.circuit, position.word, position.ready | measured
        for qubit, circuit in self._preparations[position.slot]:
            if not position.ready >> qubit & 1:
                yield circuit, position.word, position.ready | 1 << qubit
        # A fresh qubit's bit along X is random, so it may count as a copy that the checks will
        # put right. That encodes where no gate can, as across an ancilla that is always measured.
        for qubit in range(self.problem.num_qubits if self._checked else 0):
            if not position.ready >> qubit & 1:
                yield (), position.word | 1 << qubit, position.ready | 1 << qubit
        # A fixed slot measures before the code is set up, too. Along Z, a fresh qubit stays fresh.
        forced = self.problem.actions[action := self.fixed.get(position.slot, IDLE)]
        if forced.stages and all(
            isinstance(stage, Collapse) and not position.ready >> stage.qubit & 1
            for stage in forced.stages
        ):
            rest = (IDLE,) * (self.problem.durations[action] - 1)
            yield (action, *rest), position.word, position.ready

    @cached_property
    def _preparations(self) -> list[list[tuple[int, Circuit]]]:
        """For each slot, the gates that turn a qubit from 0 into the code's basis."""
        turns = {
            q: self.model.gates.shortest((q,), (on(Z, q),), (on(self.model.basis[q], q),))
            for q in range(self.problem.num_qubits)
        }
        return [
            [
                (qubit, circuit)
                for qubit, turn in turns.items()
                if turn and (circuit := laid_out(self.problem, self.fixed, slot, turn))
            ]
            for slot in range(len(self.options))
        ]
