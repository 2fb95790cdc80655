"""The style ``loop``: one ``while`` around a ``switch`` with a case for each state."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import (
    CircuitInstruction,
    ControlFlowOp,
    IfElseOp,
    Store,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr

from ...control.controller import NO_EDGE, Program, outcome_counts
from ...problem.problem import Problem
from . import timeline
from .steps import assign
from .writer import Code, Writer, extend

# Aer tries the cases of a switch one by one. Past this many values, a switch picks a switch.
_WIDEST_SWITCH_BITS = 8

# A successor, and the angle and Pauli string of a correction.
_Edge = tuple[int, tuple[float, int]]


def loop_circuit(problem: Problem, program: Program) -> QuantumCircuit:
    """The circuit, whose size depends on the steps only through the width of their counter."""
    return _Loop(problem, program).circuit()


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
    """A pass takes the state's action, notes the edge, ticks, corrects, and counts."""

    def __init__(self, problem: Problem, program: Program) -> None:
        self.steps, self.machine = program.steps, timeline.join(program)
        self.live = timeline.live_states(self.machine, program.steps)
        # The states met first are the usual ones, and should be the first cases.
        self.acting = _in_order_met(self.live[:-1])
        reached = self.machine.table.successors[self.acting]
        states = _in_order_met([*self.live, reached[reached != NO_EDGE]])
        self.numbers = {state: number for number, state in enumerate(states)}
        self.counts = outcome_counts(problem)[self.machine.table.actions]
        self.corrections = {(0.0, 0): 0}
        for state in self.acting:
            for _, correction in self._edges(state):
                self.corrections.setdefault(correction, len(self.corrections))

        self.state = _Number("state", max(len(states), 2))
        self.pending = _Number("correction", len(self.corrections))
        self.count = ClassicalRegister(self.steps.bit_length(), "step")
        outcome = ClassicalRegister(int(self.counts[self.acting].max() - 1).bit_length(), "outcome")
        # The outcome comes last: under a NoiseModel, Aer drops clbits above the last measured one.
        registers = [*self.state.registers, *self.pending.registers, self.count, outcome]
        self.empty = QuantumCircuit(
            QuantumRegister(problem.num_qubits, "q"), *filter(len, registers)
        )
        self.writer = Writer(problem, self.empty.qubits, list(outcome))

    def circuit(self) -> QuantumCircuit:
        body = self._switch(self.state, [([self.numbers[s]], self._case(s)) for s in self.acting])
        body += self.writer.tick() + self._correct() + self._increment() + self._hand_over()
        # Registers are cleared, so that the circuit can run twice on the same clbits.
        code = self.state.assign(0) + self.pending.assign(0)
        code.append(CircuitInstruction(assign(self.count, 0)))
        code += self._flow(WhileLoopOp(expr.not_equal(self.count, self.steps), self._block(body)))
        last = self.live[-1]
        turns = _groups(self.machine.turns[last].tolist(), [self.numbers[s] for s in last])
        cases = [(v, self.writer.rotation(self.machine.rotations[k])) for k, v in turns.items()]
        code += cases[0][1] if len(cases) == 1 else self._switch(self.state, cases)
        return extend(self.empty.copy_empty_like(), code)

    def _edges(self, state: int) -> list[_Edge]:
        table, count = self.machine.table, self.counts[state]
        successors, angles, paulis = (
            column[state, :count].tolist()
            for column in (table.successors, table.angles, table.paulis)
        )
        return list(zip(successors, zip(angles, paulis, strict=True), strict=True))

    def _case(self, state: int) -> Code:
        action = int(self.machine.table.actions[state])
        return self.writer.action(action) + self._follow(self._edges(state))

    def _follow(self, edges: Sequence[_Edge]) -> Code:
        """Store the successor and the correction that the low bits of the outcome pick."""
        half = len(edges) // 2
        if not half:
            successor, correction = edges[0]
            code, number = self.state.assign(self.numbers[successor]), self.corrections[correction]
            return code + self.pending.assign(number) if number else code
        if edges[:half] == edges[half:]:
            return self._follow(edges[:half])
        one, zero = (self._block(self._follow(part)) for part in (edges[half:], edges[:half]))
        bit = self.writer.outcome[half.bit_length() - 1]
        return self._flow(IfElseOp(expr.lift(bit), one, zero))

    def _correct(self) -> Code:
        if not self.pending.registers:
            return []
        cases = [([k], self.writer.correction(*c)) for c, k in self.corrections.items()]
        body = self._switch(self.pending, cases) + self.pending.assign(0)
        # Compared with 0, because Aer inverts a register that is cast to a Boolean.
        due = reduce(expr.logic_or, [expr.not_equal(r, 0) for r in self.pending.registers])
        return self._flow(IfElseOp(due, self._block(body)))

    def _increment(self) -> Code:
        """Aer cannot add: from the top down, flip each bit below which all are set."""
        bits = [expr.lift(bit) for bit in self.count]
        stores = [
            Store(bits[k], expr.bit_xor(bits[k], reduce(expr.logic_and, bits[:k])))
            for k in reversed(range(1, len(bits)))
        ]
        return [CircuitInstruction(s) for s in (*stores, Store(bits[0], expr.logic_not(bits[0])))]

    def _hand_over(self) -> Code:
        machine = self.machine
        if not machine.handover:
            return []
        reached = machine.table.successors[self.live[machine.handover - 1]]
        states = np.unique(reached[reached != NO_EDGE])
        entries = _groups(machine.entry[states].tolist(), [self.numbers[s] for s in states])
        cases = [(v, self.state.assign(self.numbers[entry])) for entry, v in entries.items()]
        body = cases[0][1] if len(cases) == 1 else self._switch(self.state, cases)
        return self._flow(IfElseOp(expr.equal(self.count, machine.handover), self._block(body)))

    def _switch(self, number: _Number, cases: Iterable[tuple[list[int], Code]]) -> Code:
        pages: dict[int, list[tuple[list[int], Code]]] = {}
        for values, code in cases:
            highs, lows = zip(*(divmod(value, number.base) for value in values), strict=True)
            for high, labels in _groups(highs, lows).items():
                pages.setdefault(high, []).append((labels, code))
        inner = [([high], self._cases(number.registers[-1], page)) for high, page in pages.items()]
        return self._cases(number.registers[0], inner) if number.registers[1:] else inner[0][1]

    def _cases(self, register: ClassicalRegister, cases: Iterable[tuple[list[int], Code]]) -> Code:
        blocks = [(tuple(values), self._block(code)) for values, code in cases if code]
        # Lifted, because on a bare register Aer's time grows with the square of the cases.
        return self._flow(SwitchCaseOp(expr.lift(register), blocks)) if blocks else []

    def _block(self, code: Code) -> QuantumCircuit:
        # Aer runs a block that touches no qubit whatever its condition.
        if not any(item.qubits for item in code):
            code = self.writer.barrier([self.writer.problem.data_qubit]) + code
        return extend(self.empty.copy_empty_like(), code)

    def _flow(self, operation: ControlFlowOp) -> Code:
        return [CircuitInstruction(operation, self.empty.qubits, self.empty.clbits)]


def _in_order_met(sets: Sequence[np.ndarray]) -> list[int]:
    distinct = {id(states): states for states in sets}
    return list(dict.fromkeys(np.concatenate(list(distinct.values())).tolist()))


def _groups(keys: Sequence[int], values: Sequence[int]) -> dict[int, list[int]]:
    groups: dict[int, list[int]] = {}
    for key, value in zip(keys, values, strict=True):
        groups.setdefault(key, []).append(value)
    return groups
