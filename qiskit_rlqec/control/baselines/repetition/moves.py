"""A problem as a repetition code sees it: a linear circuit on bits.

Each qubit holds one bit, the value of the ``check`` operator: Z against bit flips, X against phase
flips. An ancilla may use the other one. The *word* is the set of bits that differ between logical
0 and 1, as a mask; its weight is the distance of the code. A CX adds one bit to another, and a
measurement is harmless if the parity that it reads is even on the word.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ....problem.actions import Collapse
from ....problem.problem import IDLE
from ...compiling.gates import Circuit, Gates, X, Y, Z, anticommutes, flip_chances, on


class Move(NamedTuple):
    """One action, or a few that only together keep every qubit in the basis of the code.

    Attributes:
        images: For each qubit, the bits that are flipped afterwards if it was flipped before.
        reads: The mask of each parity that is measured, and the qubit that reports it.
        guards: The masks of all the parities that collapse, by reset too.
        touched: The mask of the qubits that it acts on.
    """

    circuit: Circuit
    images: tuple[int, ...]
    reads: tuple[tuple[int, int], ...]
    guards: tuple[int, ...]
    touched: int

    def after(self, word: int) -> int:
        """The word after this move, or 0 if the move would measure the logical qubit."""
        if any((word & guard).bit_count() % 2 for guard in self.guards):
            return 0
        result = 0
        for qubit, image in enumerate(self.images):
            result ^= image * (word >> qubit & 1)
        return result


class Moves:
    """The moves of one code, recognised by what the actions do.

    Args:
        others: The ancillas that use the other operator.

    Attributes:
        basis: For each qubit, the letter whose value is its bit.
        moves: Idling comes first.
    """

    def __init__(self, gates: Gates, check: int, others: Collection[int] = ()) -> None:
        self.gates, self.problem, self.check = gates, gates.problem, check
        self.basis = [check ^ Y * (qubit in others) for qubit in range(self.problem.num_qubits)]
        self.identity = tuple(1 << qubit for qubit in range(self.problem.num_qubits))
        single = (self._recognise((action,)) for action in gates.clifford)
        self.moves = [
            move
            for move in single
            if move and (move.reads or move.images != self.identity or move.circuit == (IDLE,))
        ]
        self.moves += self._composed()

    def copy(self, source: int, target: int) -> Move | None:
        """The move that adds the bit of ``source`` to that of ``target``."""
        images = tuple(bit | (bit == 1 << source) << target for bit in self.identity)
        return next((m for m in self.moves if m.images == images and not m.guards), None)

    def read(self, qubit: int) -> Move | None:
        """The move that measures the bit of ``qubit``, and as little else as possible."""
        options = [
            m for m in self.moves if m.images == self.identity and (1 << qubit, qubit) in m.reads
        ]
        return min(options, key=lambda move: move.touched.bit_count(), default=None)

    def noise(self, circuit: Circuit, slot: int) -> tuple[np.ndarray, np.ndarray]:
        """For each qubit, the chance that its bit flips during ``circuit``, and its *leak*.

        An error along a qubit's own letter spoils the logical qubit if the qubit is in the word.
        The leak is the part of that which a cycle can avoid: that of gates, and of an ancilla in
        the other basis.
        """
        problem, others = self.problem, [letter ^ Y for letter in self.basis]
        slots = (problem.slot_noise[(slot + k) % len(problem.slots)] for k in range(len(circuit)))
        waits = [channel for channels in slots for channel in channels]
        errors = [error for action in circuit if (error := problem.actions[action].error_channel)]
        leaks = flip_chances(waits, others) * np.not_equal(self.basis, self.check)
        return flip_chances(waits + errors, self.basis), leaks + flip_chances(errors, others)

    def fixed_choices(self) -> list[dict[int, int]]:
        """Ways to fill the slots that may not adapt: one for each measurement, widest first."""
        problem = self.problem
        reading = [a for m in self.moves if m.reads for a in m.circuit]
        offers = {
            slot: [
                a
                for a in reading
                if problem.allowed[slot, a] and problem.actions[a].measured_qubits
            ]
            for slot in range(len(problem.slots))
            if not problem.slots[slot].adaptive
        }
        offered = dict.fromkeys(action for actions in offers.values() for action in actions)
        choices = [
            {slot: a if a in actions else actions[0] for slot, actions in offers.items() if actions}
            for a in sorted(offered, key=lambda a: -len(problem.actions[a].measured_qubits))
        ]
        return [c for k, c in enumerate(choices) if c not in choices[:k]] or [{}]

    def _recognise(self, circuit: Circuit) -> Move | None:
        """The move that ``circuit`` makes, or None if it takes a qubit out of the code's basis."""
        qubits = range(self.problem.num_qubits)
        checks = [on(self.basis[qubit], qubit) for qubit in qubits]
        errors = [on(self.basis[qubit] ^ Y, qubit) for qubit in qubits]
        reads, guards = [], []
        for stage in (s for action in circuit for s in self.problem.actions[action].stages):
            if not isinstance(stage, Collapse):
                checks = [self.gates.through_gate(stage, string) for string in checks]
                errors = [self.gates.through_gate(stage, string) for string in errors]
                continue
            if any(anticommutes(string, Z, stage.qubit) for string in checks):
                return None
            guards.append(sum(anticommutes(errors[q], Z, stage.qubit) << q for q in qubits))
            if stage.recorded:
                reads.append((guards[-1], stage.qubit))
        if any(anticommutes(string, self.basis[q], q) for string in checks for q in qubits):
            return None
        images = tuple(sum(anticommutes(e, self.basis[q], q) << q for q in qubits) for e in errors)
        touched = {qubit for action in circuit for qubit in self.problem.actions[action].qubits}
        return Move(circuit, images, tuple(reads), tuple(guards), sum(1 << q for q in touched))

    def _composed(self) -> Iterator[Move]:
        """The copies and measurements that no single action makes, built from several."""
        for source, target in self.gates.links():
            if not self.copy(source, target):
                strings = on(self.basis[source], source), on(self.basis[target], target)
                images = strings[0], strings[0] | strings[1]
                circuit = self.gates.shortest((source, target), strings, images)
                if circuit and (move := self._recognise(circuit)):
                    yield move
        for action in self.gates.clifford:
            qubits = self.problem.actions[action].qubits
            if len(qubits) == 1 and self.problem.actions[action].measured_qubits:
                if self.read(qubits[0]):
                    continue
                turns = self.gates.orbit(qubits, (on(X, *qubits), on(Z, *qubits))).values()
                wrapped = sorted(((*a, action, *b) for a, b in product(turns, turns)), key=len)
                if move := next(filter(None, map(self._recognise, wrapped)), None):
                    yield move
