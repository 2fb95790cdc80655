"""Slow noise in a circuit: registers hold the hidden values, and one more qubit draws them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumRegister
from qiskit.circuit import CircuitInstruction, Measure, Reset
from qiskit.circuit.classical import expr
from qiskit.circuit.library import RYGate

from ..circuits.styles.blocks import Blocks
from ..circuits.styles.steps import assign
from ..circuits.styles.writer import Code
from ..problem.channels import Channel
from ..problem.slow.steps import HiddenChannel
from ..problem.slow.variables import HiddenVariable


class _Outcome(NamedTuple):
    chance: float
    code: Code


class HiddenValues:
    """Writes the draws of hidden variables, and the noise that depends on them.

    Args:
        variables: Those of a noise.
        convert: Gives the instructions of some channels.

    Attributes:
        registers: That of the die, the qubit whose measurements draw, and one for each variable.
    """

    def __init__(
        self, variables: Sequence[HiddenVariable], convert: Callable[[Iterable[Channel]], Code]
    ) -> None:
        self.variables, self.convert = variables, convert
        self.die = QuantumRegister(1, "die")
        self.values = [
            ClassicalRegister(max((variable.levels - 1).bit_length(), 1), f"hidden_{number}")
            for number, variable in enumerate(variables)
        ]
        self.registers = [self.die, *self.values]

    def start(self, blocks: Blocks) -> Code:
        """Draw the values with which a run begins."""
        code = []
        for variable, register in zip(self.variables, self.values, strict=True):
            levels = enumerate(variable.chances)
            outcomes = [_Outcome(p, [CircuitInstruction(assign(register, k))]) for k, p in levels]
            code += self._draw(blocks, register, outcomes)
        return code

    def step(self, blocks: Blocks, channel: HiddenChannel) -> Code:
        """Draw the next values, and apply the channel of a step that goes from these to those."""
        registers = [self.values[number] for number in channel.variables]
        shape = [self.variables[number].levels for number in channel.variables]
        side = 4 ** len(channel.qubits)
        jumps = channel.ptm[::side, ::side].toarray()

        def outcome(before: int, after: int) -> _Outcome:
            levels = zip(registers, np.unravel_index(after, shape), strict=True)
            code = [CircuitInstruction(assign(register, int(level))) for register, level in levels]
            given = Channel(
                channel.qubits, channel.between(before, after).ptm / jumps[after, before]
            )
            return _Outcome(jumps[after, before], code + self.convert([given] if side > 1 else []))

        def branch(levels: tuple[int, ...]) -> Code:
            if (depth := len(levels)) == len(shape):
                before = int(np.ravel_multi_index(levels, shape))
                afters = np.flatnonzero(jumps[:, before] > 0).tolist()
                return self._draw(blocks, registers[0], [outcome(before, a) for a in afters])
            cases = [([level], branch((*levels, level))) for level in range(shape[depth])]
            return blocks.switch(registers[depth], cases)

        return branch(())

    def _draw(self, blocks: Blocks, scratch: ClassicalRegister, outcomes: list[_Outcome]) -> Code:
        """Halve the outcomes by measuring the die into ``scratch``, and run the last one left."""
        outcomes = [each for each in outcomes if each.chance > 0]
        if len(outcomes) == 1:
            return outcomes[0].code
        halves = outcomes[len(outcomes) // 2 :], outcomes[: len(outcomes) // 2]
        angle = 2 * np.arctan2(*(sum(each.chance for each in half) ** 0.5 for half in halves))
        return [
            CircuitInstruction(RYGate(angle), self.die),
            CircuitInstruction(Measure(), self.die, scratch[:1]),
            CircuitInstruction(Reset(), self.die),
            *blocks.if_else(
                expr.lift(scratch[0]), *(self._draw(blocks, scratch, h) for h in halves)
            ),
        ]
