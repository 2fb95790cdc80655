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

from ..control.controller import Program, outcome_counts
from ..problem.problem import Problem
from . import timeline
from .steps import assign
from .writer import Code, Writer, extend


def loop_circuit(problem: Problem, program: Program) -> QuantumCircuit:
    """The circuit, whose size depends on the steps only through the width of their counter."""
    return _Loop(problem, program).circuit()


class _Loop:
    """A pass takes the state's action, notes the edge, ticks, corrects, and counts."""

    def __init__(self, problem: Problem, program: Program) -> None:
        self.steps, self.machine = program.steps, timeline.join(program)
        self.live = timeline.live_states(self.machine, program.steps)
        # Simulators try the cases in order, and the states met first are the usual ones.
        self.acting = _in_order_met(self.live[:-1])
        table = self.machine.table
        reached = table.successors[self.acting]
        states = _in_order_met([*self.live, reached[reached >= 0]])
        self.numbers = {state: number for number, state in enumerate(states)}
        self.counts = outcome_counts(problem)[table.actions]
        self.corrections = {(0.0, 0): 0}
        for state in self.acting:
            for _, correction in self._edges(state):
                self.corrections.setdefault(correction, len(self.corrections))

        self.state = ClassicalRegister(max(1, (len(states) - 1).bit_length()), "state")
        self.count = ClassicalRegister(self.steps.bit_length(), "step")
        self.outcome = ClassicalRegister(
            int(self.counts[self.acting].max() - 1).bit_length(), "outcome"
        )
        self.pending = ClassicalRegister((len(self.corrections) - 1).bit_length(), "correction")
        # The outcome comes last: under a NoiseModel, Aer keeps no clbit above the last measured one.
        registers = (self.state, self.pending, self.count, self.outcome)
        self.empty = QuantumCircuit(
            QuantumRegister(problem.num_qubits, "q"), *(r for r in registers if len(r))
        )
        self.writer = Writer(problem, self.empty.qubits, list(self.outcome))

    def circuit(self) -> QuantumCircuit:
        body = self._switch(self.state, [([self.numbers[s]], self._case(s)) for s in self.acting])
        body += self.writer.tick() + self._correct() + self._increment() + self._hand_over()
        code = [_assign(r, 0) for r in (self.state, self.pending, self.count) if len(r)]
        code += self._flow(WhileLoopOp(expr.not_equal(self.count, self.steps), self._block(body)))
        last = self.live[-1]
        turns = _groups(self.machine.turns[last].tolist(), [self.numbers[s] for s in last])
        cases = [(v, self.writer.rotation(self.machine.rotations[k])) for k, v in turns.items()]
        code += cases[0][1] if len(cases) == 1 else self._switch(self.state, cases)
        return extend(self.empty.copy_empty_like(), code)

    def _edges(self, state: int) -> list[tuple[int, tuple[float, int]]]:
        """For each outcome, the successor and the correction."""
        table, count = self.machine.table, self.counts[state]
        successors, angles, paulis = (
            column[state, :count].tolist()
            for column in (table.successors, table.angles, table.paulis)
        )
        return list(zip(successors, zip(angles, paulis, strict=True), strict=True))

    def _case(self, state: int) -> Code:
        action = int(self.machine.table.actions[state])
        return self.writer.action(action) + self._follow(self._edges(state))

    def _follow(self, edges: Sequence[tuple[int, tuple[float, int]]]) -> Code:
        """Store the successor and the correction that the low bits of the outcome pick."""
        half = len(edges) // 2
        if not half:
            successor, correction = edges[0]
            code = [_assign(self.state, self.numbers[successor])]
            number = self.corrections[correction]
            return [*code, _assign(self.pending, number)] if number else code
        if edges[:half] == edges[half:]:
            return self._follow(edges[:half])
        one, zero = (self._block(self._follow(part)) for part in (edges[half:], edges[:half]))
        return self._flow(IfElseOp(expr.lift(self.outcome[half.bit_length() - 1]), one, zero))

    def _correct(self) -> Code:
        if not len(self.pending):
            return []
        cases = [([k], self.writer.correction(*c)) for c, k in self.corrections.items()]
        body = [*self._switch(self.pending, cases), _assign(self.pending, 0)]
        return self._flow(IfElseOp(expr.not_equal(self.pending, 0), self._block(body)))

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
        states = np.unique(reached[reached >= 0])
        entries = _groups(machine.entry[states].tolist(), [self.numbers[s] for s in states])
        cases = [(v, [_assign(self.state, self.numbers[entry])]) for entry, v in entries.items()]
        body = cases[0][1] if len(cases) == 1 else self._switch(self.state, cases)
        return self._flow(IfElseOp(expr.equal(self.count, machine.handover), self._block(body)))

    def _switch(self, register: ClassicalRegister, cases: Iterable[tuple[list[int], Code]]) -> Code:
        blocks = [(tuple(values), self._block(code)) for values, code in cases if code]
        return self._flow(SwitchCaseOp(register, blocks)) if blocks else []

    def _block(self, code: Code) -> QuantumCircuit:
        # Aer runs a block that touches no qubit whatever its condition.
        if not any(item.qubits for item in code):
            code = self.writer.barrier([self.writer.problem.data_qubit]) + code
        return extend(self.empty.copy_empty_like(), code)

    def _flow(self, operation: ControlFlowOp) -> Code:
        return [CircuitInstruction(operation, self.empty.qubits, self.empty.clbits)]


def _assign(register: ClassicalRegister, value: int) -> CircuitInstruction:
    return CircuitInstruction(assign(register, value))


def _in_order_met(sets: Sequence[np.ndarray]) -> list[int]:
    distinct = {id(states): states for states in sets}
    return list(dict.fromkeys(np.concatenate(list(distinct.values())).tolist()))


def _groups(keys: Sequence[int], values: Sequence[int]) -> dict[int, list[int]]:
    groups: dict[int, list[int]] = {}
    for key, value in zip(keys, values, strict=True):
        groups.setdefault(key, []).append(value)
    return groups
