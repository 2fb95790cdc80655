"""A problem as a repetition code sees it: a linear circuit on bits.

Each qubit holds one bit, the value of the ``check`` operator: Z against bit flips, X against phase
flips. An ancilla may use the other one. The codeword, ``word``, is the mask of the bits that differ
between logical 0 and 1; its weight is the distance of the code. A CX adds one bit to another, and a
measurement is harmless if the parity that it reads is even on the codeword.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ....problem.actions import Collapse
from ....problem.channels import Channel
from ....problem.problem import IDLE
from ...compiling.gates import Circuit, Gates, X, Y, Z, anticommutes, flip_chances, on


class BitOperation(NamedTuple):
    """One action, or a few that only together keep every qubit in the basis of the code.

    Attributes:
        images: For each qubit, the bits that are flipped afterwards if it was flipped before.
        reads: The mask of each parity that is measured, and the qubit that reports it.
        collapses: The masks of all the parities that collapse, by reset too.
        touched: The mask of the qubits that it acts on.
    """

    circuit: Circuit
    images: tuple[int, ...]
    reads: tuple[tuple[int, int], ...]
    collapses: tuple[int, ...]
    touched: int

    def after(self, word: int) -> int:
        """The word after this operation, or 0 if the operation would measure the logical qubit."""
        if any((word & mask).bit_count() % 2 for mask in self.collapses):
            return 0
        result = 0
        for qubit, image in enumerate(self.images):
            result ^= image * (word >> qubit & 1)
        return result


class BitModel:
    """The operations of one code, recognised by what the actions do.

    Args:
        others: The ancillas that use the other operator.

    Attributes:
        basis: For each qubit, the letter whose value is its bit.
        operations: Idling comes first.
        pace: The mean steps of the actions of a parity check: two gates and a measurement.
    """

    def __init__(self, gates: Gates, check: int, others: Collection[int] = ()) -> None:
        self.gates, self.problem, self.check = gates, gates.problem, check
        self.basis = [check ^ Y * (qubit in others) for qubit in range(self.problem.num_qubits)]
        self.identity = tuple(1 << qubit for qubit in range(self.problem.num_qubits))
        single = (self._recognise((action,)) for action in gates.clifford)
        self.operations = [
            op
            for op in single
            if op and (op.reads or op.images != self.identity or op.circuit == (IDLE,))
        ]
        self.operations += self._composed()
        durations = self.problem.durations
        self.pace = float(2 * np.median(durations) + durations.max()) / 3

    def copy(self, source: int, target: int) -> BitOperation | None:
        """The operation that adds the bit of ``source`` to that of ``target``."""
        images = tuple(bit | (bit == 1 << source) << target for bit in self.identity)
        return next(
            (op for op in self.operations if op.images == images and not op.collapses), None
        )

    def read(self, qubit: int) -> BitOperation | None:
        """The operation that measures the bit of ``qubit``, and as little else as possible."""
        options = [
            op
            for op in self.operations
            if op.images == self.identity and (1 << qubit, qubit) in op.reads
        ]
        return min(options, key=lambda op: op.touched.bit_count(), default=None)

    def noise(self, circuit: Circuit, slot: int) -> tuple[np.ndarray, np.ndarray]:
        """Each qubit's chance of a flip during ``circuit``, and that of an unseen error.

        An error along a qubit's own letter spoils the state if the qubit is in the codeword.
        Only what a cycle can avoid counts: that of gates, and of an ancilla in the other basis.
        """
        problem, others = self.problem, [letter ^ Y for letter in self.basis]
        errors = [error for action in circuit for error in problem.actions[action].errors]
        flips, unseen = flip_chances(errors, self.basis), flip_chances(errors, others)
        slots = (slot + np.arange(self.steps(circuit))) % len(problem.slots)
        for channels, count in zip(problem.slot_noise, np.bincount(slots), strict=False):
            flips += count * flip_chances(channels, self.basis)
            unseen += count * flip_chances(channels, others) * np.not_equal(self.basis, self.check)
        return flips, unseen

    def steps(self, circuit: Circuit) -> int:
        """How long the actions take, one after another."""
        return int(self.problem.durations[list(circuit)].sum())

    def fixed_choices(self) -> list[dict[int, int]]:
        """Ways to fill the slots that may not adapt: one for each measurement, widest first."""
        problem = self.problem
        reading = [a for op in self.operations if op.reads for a in op.circuit]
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

    def _recognise(self, circuit: Circuit) -> BitOperation | None:
        """What ``circuit`` does to the bits, or None if a qubit leaves the code's basis."""
        qubits = range(self.problem.num_qubits)
        checks = [on(self.basis[qubit], qubit) for qubit in qubits]
        errors = [on(self.basis[qubit] ^ Y, qubit) for qubit in qubits]
        reads, collapses = [], []
        for stage in (s for action in circuit for s in self.problem.actions[action].stages):
            if isinstance(stage, Channel):
                checks = [self.gates.through_gate(stage, string) for string in checks]
                errors = [self.gates.through_gate(stage, string) for string in errors]
                continue
            assert isinstance(stage, Collapse)
            if any(anticommutes(string, Z, stage.qubit) for string in checks):
                return None
            collapses.append(sum(anticommutes(errors[q], Z, stage.qubit) << q for q in qubits))
            if stage.recorded:
                reads.append((collapses[-1], stage.qubit))
        if any(anticommutes(string, self.basis[q], q) for string in checks for q in qubits):
            return None
        images = tuple(sum(anticommutes(e, self.basis[q], q) << q for q in qubits) for e in errors)
        touched = {qubit for action in circuit for qubit in self.problem.actions[action].qubits}
        return BitOperation(
            circuit, images, tuple(reads), tuple(collapses), sum(1 << q for q in touched)
        )

    def _composed(self) -> Iterator[BitOperation]:
        """The copies and measurements that no single action makes, built from several."""
        for source, target in self.gates.links():
            if not self.copy(source, target):
                strings = on(self.basis[source], source), on(self.basis[target], target)
                images = strings[0], strings[0] | strings[1]
                circuit = self.gates.shortest((source, target), strings, images)
                if circuit and (op := self._recognise(circuit)):
                    yield op
        for action in self.gates.clifford:
            qubits = self.problem.actions[action].qubits
            if len(qubits) == 1 and self.problem.actions[action].measured_qubits:
                if self.read(qubits[0]):
                    continue
                turns = self.gates.orbit(qubits, (on(X, *qubits), on(Z, *qubits))).values()
                wrapped = sorted(((*a, action, *b) for a, b in product(turns, turns)), key=len)
                if op := next(filter(None, map(self._recognise, wrapped)), None):
                    yield op
