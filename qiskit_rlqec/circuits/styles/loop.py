"""The style ``loop``: one ``while`` around a ``switch`` with a case for each state."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, reduce
from typing import TypeVar

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import (
    CircuitInstruction,
    Store,
)
from qiskit.circuit.classical import expr

from ...control.controller import NO_EDGE, Program, outcome_counts
from ...control.scoring.transfer_map import possible_states
from ...problem.problem import IDLE, Problem
from . import timeline
from .blocks import Blocks
from .steps import assign, discard_unless
from .writer import HERALD, Code, Writer, empty_circuit, extend

# Aer tries the cases of a switch one by one. Past this many values, a switch picks a switch.
_WIDEST_SWITCH_BITS = 8
# Fewer steps that only wait are not worth a countdown.
_FEWEST_WAITS = 16

# A successor, and the angle and Pauli string of a correction.
_Edge = tuple[int, tuple[float, int]]
_Key = TypeVar("_Key", bound=Hashable)


def loop_circuit(problem: Problem, program: Program) -> QuantumCircuit:
    """The circuit, whose size depends on the steps only through the width of their counter."""
    return _Loop(problem, program.compressed()).circuit()


class _Number:
    """An integer below ``count`` in one register, or in two if it is large: the high one first."""

    def __init__(self, name: str, count: int) -> None:
        bits = (count - 1).bit_length()
        high = bits // 2 if bits > _WIDEST_SWITCH_BITS else 0
        parts = ClassicalRegister(high, f"{name}_high"), ClassicalRegister(bits - high, name)
        self.registers = [register for register in parts if len(register)]
        self.base = 2 ** (bits - high)

    def assign(self, value: int) -> Code:
        digits = reversed(divmod(value, self.base))
        pairs = zip(reversed(self.registers), digits, strict=False)
        return [CircuitInstruction(assign(register, digit)) for register, digit in pairs]


class _Loop:
    """A pass takes the state's action, notes the edge, ticks, corrects, and counts.

    While the register ``wait`` is not 0, a pass counts it down in place of an action, and
    ``state`` already holds the wait's last step, which has the correction.
    """

    def __init__(self, problem: Problem, program: Program) -> None:
        self.steps, self.machine = program.steps, timeline.join(program)
        table, start, handover = self.machine[:3]
        # The states met first are the usual ones, and should be the first cases.
        protecting = timeline.met_within(table, [start], handover)
        leaving = possible_states(program.controller, handover) if handover else np.array([0])
        self.entries = dict(
            zip(leaving.tolist(), self.machine.entries(leaving).tolist(), strict=True)
        )
        entered = list(dict.fromkeys(self.entries.values()))
        ending = timeline.met_within(table, entered, program.ending_steps)
        self.last = np.array(entered)
        for _ in range(program.ending_steps):
            self.last = np.setdiff1d(table.successors[self.last], [NO_EDGE])

        timed, (_, owners, _, elapsed) = program.controller, program.controller.expansion
        idles = (elapsed > 0) | (timed.actions[owners] == IDLE)
        left = np.where(idles, timed.durations[owners] - 1 - elapsed, 0).tolist()
        # For each step of a wait but its last, how many more there are until that.
        waits = {s: left[s] for s in [*protecting, *self.entries] if left[s]}
        self.waits = waits if len(waits) >= _FEWEST_WAITS else {}
        self.acting = [state for state in protecting if state not in self.waits] + ending
        reached = table.successors[protecting + ending]
        states = [start, *self.acting, *reached[reached != NO_EDGE].tolist(), *entered]
        self.numbers = {s: k for k, s in enumerate(dict.fromkeys(map(self._anchor, states)))}
        self.counts = outcome_counts(problem)[table.actions]
        self.corrections = {(0.0, 0): 0}
        for state in self.acting:
            for _, correction in self._edges(state):
                self.corrections.setdefault(correction, len(self.corrections))

        self.state = _Number("state", max(len(self.numbers), 2))
        self.pending = _Number("correction", len(self.corrections))
        self.wait = ClassicalRegister(max(self.waits.values(), default=0).bit_length(), "wait")
        self.count = ClassicalRegister(self.steps.bit_length(), "step")
        self.herald = ClassicalRegister(int(program.may_discard), HERALD)
        self.heralded = program.herald if program.may_discard else ()
        outcomes = int(self.counts[self.acting].max(initial=2 ** len(self.heralded)))
        outcome = ClassicalRegister((outcomes - 1).bit_length(), "outcome")
        # The outcome comes last: under a NoiseModel, Aer drops clbits above the last measured one.
        registers = [*self.state.registers, *self.pending.registers, self.wait, self.count]
        registers += [self.herald, outcome]
        self.empty = empty_circuit(problem, filter(len, registers))
        self.writer = Writer(problem, self.empty.qubits, list(outcome))
        self.blocks = Blocks(self.empty, problem.data_qubit)
        self.action = cache(self.writer.action)

    def circuit(self) -> QuantumCircuit:
        body = self._switch(self.state, (([self.numbers[s]], self._case(s)) for s in self.acting))
        if self.waits:
            body = self.blocks.if_else(
                expr.not_equal(self.wait, 0), _count(self.wait, up=False), body
            )
        body += self.writer.tick() + self._correct()
        body += _count(self.count, up=True) + self._hand_over()
        # Registers are cleared, so that the circuit can run twice on the same clbits.
        code = self._end_wait() + self._go_to(self.machine.start) + self.pending.assign(0)
        code.append(CircuitInstruction(assign(self.count, 0)))
        code += self.blocks.while_loop(expr.not_equal(self.count, self.steps), body)
        code += self._by_end(lambda k: self.writer.rotation(self.machine.rotations[k]))
        if self.herald:
            bits, kept = self.writer.outcome[: len(self.heralded)], self.machine.kept
            code += self.writer.herald(zip(self.heralded, bits, strict=True))
            code += self._by_end(
                lambda k: [CircuitInstruction(discard_unless(self.herald, bits, kept[k]))]
            )
        return extend(self.empty.copy_empty_like(), code)

    def _by_end(self, write: Callable[[int], Code]) -> Code:
        """The code for the way in which the run ends."""
        ends = _groups(self.machine.turns[self.last].tolist(), [self.numbers[s] for s in self.last])
        cases = [(values, write(end)) for end, values in ends.items()]
        return cases[0][1] if len(cases) == 1 else self._switch(self.state, cases)

    def _anchor(self, state: int) -> int:
        """The state that the register holds: during a wait, its last step."""
        return state + self.waits.get(state, 0)

    def _go_to(self, state: int) -> Code:
        code = self.state.assign(self.numbers[self._anchor(state)])
        if state in self.waits:
            code.append(CircuitInstruction(assign(self.wait, self.waits[state])))
        return code

    def _end_wait(self) -> Code:
        return [CircuitInstruction(assign(self.wait, 0))] if self.waits else []

    def _edges(self, state: int) -> list[_Edge]:
        table, count = self.machine.table, self.counts[state]
        successors, angles, paulis = (
            column[state, :count].tolist()
            for column in (table.successors, table.angles, table.paulis)
        )
        return list(zip(successors, zip(angles, paulis, strict=True), strict=True))

    def _case(self, state: int) -> Code:
        action = int(self.machine.table.actions[state])
        return self.action(action) + self._follow(self._edges(state))

    def _follow(self, edges: Sequence[_Edge]) -> Code:
        """Store the successor and the correction that the low bits of the outcome pick."""
        half = len(edges) // 2
        if not half:
            successor, correction = edges[0]
            code, number = self._go_to(successor), self.corrections[correction]
            return code + self.pending.assign(number) if number else code
        if edges[:half] == edges[half:]:
            return self._follow(edges[:half])
        one, zero = self._follow(edges[half:]), self._follow(edges[:half])
        bit = self.writer.outcome[half.bit_length() - 1]
        return self.blocks.if_else(expr.lift(bit), one, zero)

    def _correct(self) -> Code:
        if not self.pending.registers:
            return []
        cases = [([k], self.writer.correction(*c)) for c, k in self.corrections.items()]
        body = self._switch(self.pending, cases) + self.pending.assign(0)
        # Compared with 0, because Aer inverts a register that is cast to a Boolean.
        due = reduce(expr.logic_or, [expr.not_equal(r, 0) for r in self.pending.registers])
        return self.blocks.if_else(due, body)

    def _hand_over(self) -> Code:
        if not (handover := self.machine.handover):
            return []
        # For each value of ``state``: the entries, and the least value of ``wait`` for each.
        choices: dict[int, list[tuple[int, int]]] = {}
        for state in sorted(self.entries, reverse=True):
            known = choices.setdefault(self.numbers[self._anchor(state)], [])
            if not known or known[-1][0] != self.entries[state]:
                known.append((self.entries[state], self.waits.get(state, 0) if known else 0))
        alike = _groups(map(tuple, choices.values()), choices)
        cases = [(values, self._enter(choice)) for choice, values in alike.items()]
        body = cases[0][1] if len(cases) == 1 else self._switch(self.state, cases)
        return self.blocks.if_else(expr.equal(self.count, handover), body + self._end_wait())

    def _enter(self, choice: Sequence[tuple[int, int]]) -> Code:
        if not (half := len(choice) // 2):
            return self._go_to(choice[0][0])
        near_end = expr.less(self.wait, choice[half][1])
        return self.blocks.if_else(near_end, self._enter(choice[:half]), self._enter(choice[half:]))

    def _switch(self, number: _Number, cases: Iterable[tuple[list[int], Code]]) -> Code:
        pages: dict[int, list[tuple[list[int], Code]]] = {}
        for values, code in cases:
            highs, lows = zip(*(divmod(value, number.base) for value in values), strict=True)
            for high, labels in _groups(highs, lows).items():
                pages.setdefault(high, []).append((labels, code))
        low = number.registers[-1]
        inner = [([high], self.blocks.switch(low, pages.pop(high))) for high in list(pages)]
        return (
            self.blocks.switch(number.registers[0], inner) if number.registers[1:] else inner[0][1]
        )


def _count(register: ClassicalRegister, *, up: bool) -> Code:
    """Aer cannot add: from the top, flip each bit below which all are set, or downwards clear."""
    bits = [expr.lift(bit) for bit in register]
    carries = bits if up else [expr.logic_not(bit) for bit in bits]
    stores = [
        Store(bits[k], expr.bit_xor(bits[k], reduce(expr.logic_and, carries[:k])))
        for k in reversed(range(1, len(bits)))
    ]
    return [CircuitInstruction(s) for s in (*stores, Store(bits[0], expr.logic_not(bits[0])))]


def _groups(keys: Iterable[_Key], values: Iterable[int]) -> dict[_Key, list[int]]:
    groups: dict[_Key, list[int]] = {}
    for key, value in zip(keys, values, strict=True):
        groups.setdefault(key, []).append(value)
    return groups
