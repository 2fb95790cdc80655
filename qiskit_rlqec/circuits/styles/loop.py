"""The style ``loop``: one ``while`` around a ``switch`` with a case for each state."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, reduce
from typing import TypeVar

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import CircuitInstruction, Store
from qiskit.circuit.classical import expr

from ...control.controller import NO_EDGE, Controller, Program, concatenate
from ...control.scoring.transfer_map import possible_states
from ...problem.problem import IDLE, Problem
from .blocks import Blocks
from .steps import assign, discard_unless
from .timeline import kept_runs, num_outcomes, ways_to_end, width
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
        bits = width(count)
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
        self.program, controller = program, program.controller.expanded()
        # One table of one step a state: the controller's states, and then the ending's.
        offset, states = controller.num_states, np.arange(program.ending.num_states)
        table = concatenate([controller, program.ending.select(states, states + offset)])
        leaving = possible_states(controller, program.handover)
        entries = program.enter(leaving) + offset
        self.entries = dict(zip(leaving.tolist(), entries.tolist(), strict=True))
        self.table, self.start = table, 0 if program.handover else self.entries[0]
        # The states met first are the usual ones, and should be the first cases.
        protecting = _met_within(table, [self.start], program.handover)
        entered = list(dict.fromkeys(self.entries.values()))
        ending = _met_within(table, entered, program.ending_steps)
        self.last = np.array(entered)
        for _ in range(program.ending_steps):
            self.last = np.setdiff1d(table.successors[self.last], [NO_EDGE])
        self.ends = ways_to_end(program.rotations, kept_runs(program))[self.last - offset]

        timed, (_, owners, _, elapsed) = program.controller, program.controller.expansion
        idles = (elapsed > 0) | (timed.actions[owners] == IDLE)
        left = np.where(idles, timed.durations[owners] - 1 - elapsed, 0).tolist()
        # For each step of a wait but its last, how many more there are until that.
        waits = {s: left[s] for s in [*protecting, *self.entries] if left[s]}
        self.waits = waits if len(waits) >= _FEWEST_WAITS else {}
        self.acting = [state for state in protecting if state not in self.waits] + ending
        reached = table.successors[protecting + ending]
        held = [self.start, *self.acting, *reached[reached != NO_EDGE].tolist(), *entered]
        self.numbers = {s: k for k, s in enumerate(dict.fromkeys(map(self._anchor, held)))}
        self.counts = num_outcomes(table)
        self.corrections = {(0.0, 0): 0}
        for state in self.acting:
            for _, correction in self._edges(state):
                self.corrections.setdefault(correction, len(self.corrections))

        self.state = _Number("state", max(len(self.numbers), 2))
        self.pending = _Number("correction", len(self.corrections))
        self.wait = ClassicalRegister(max(self.waits.values(), default=0).bit_length(), "wait")
        self.count = ClassicalRegister(program.steps.bit_length(), "step")
        self.herald = ClassicalRegister(int(program.may_discard), HERALD)
        outcomes = self.counts[self.acting].max(initial=2 ** len(program.herald))
        self.outcome = ClassicalRegister(width(outcomes), "outcome")
        # The outcome comes last: under a NoiseModel, Aer drops clbits above the last measured one.
        registers = [*self.state.registers, *self.pending.registers, self.wait, self.count]
        registers += [self.herald, self.outcome]
        self.empty = empty_circuit(problem, filter(len, registers))
        self.writer = Writer(problem, self.empty.qubits)
        self.blocks = Blocks(self.empty, problem.data_qubit)
        self.action = cache(lambda k: self.writer.code(self.writer.action(k), self.outcome))

    def circuit(self) -> QuantumCircuit:
        program, writer = self.program, self.writer
        body = self._switch(self.state, (([self.numbers[s]], self._case(s)) for s in self.acting))
        if self.waits:
            body = self.blocks.if_else(
                expr.not_equal(self.wait, 0), _count(self.wait, up=False), body
            )
        body += writer.tick() + self._correct()
        body += _count(self.count, up=True) + self._hand_over()
        # Registers are cleared, so that the circuit can run twice on the same clbits.
        code = self._end_wait() + self._go_to(self.start) + self.pending.assign(0)
        code.append(CircuitInstruction(assign(self.count, 0)))
        code += self.blocks.while_loop(expr.not_equal(self.count, program.steps), body)
        code += self._by_end(lambda k: writer.code(writer.rotation(program.rotations[k])))
        if (kept := program.kept) is not None:
            bits = self.outcome[: len(program.herald)]
            code += writer.herald(zip(program.herald, bits, strict=True))
            code += self._by_end(
                lambda k: [CircuitInstruction(discard_unless(self.herald, bits, kept[k]))]
            )
        return extend(self.empty.copy_empty_like(), code)

    def _by_end(self, write: Callable[[int], Code]) -> Code:
        """The code for the way in which the run ends."""
        ends = _groups(self.ends.tolist(), [self.numbers[s] for s in self.last])
        return self._by_state([(values, write(end)) for end, values in ends.items()])

    def _by_state(self, cases: list[tuple[list[int], Code]]) -> Code:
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
        table, count = self.table, self.counts[state]
        successors, angles, paulis = (
            column[state, :count].tolist()
            for column in (table.successors, table.angles, table.paulis)
        )
        return list(zip(successors, zip(angles, paulis, strict=True), strict=True))

    def _case(self, state: int) -> Code:
        return self.action(int(self.table.actions[state])) + self._follow(self._edges(state))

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
        bit = self.outcome[half.bit_length() - 1]
        return self.blocks.if_else(expr.lift(bit), one, zero)

    def _correct(self) -> Code:
        if not self.pending.registers:
            return []
        writer = self.writer
        cases = [([k], writer.code(writer.correction(*c))) for c, k in self.corrections.items()]
        body = self._switch(self.pending, cases) + self.pending.assign(0)
        # Compared with 0, because Aer inverts a register that is cast to a Boolean.
        due = reduce(expr.logic_or, [expr.not_equal(r, 0) for r in self.pending.registers])
        return self.blocks.if_else(due, body)

    def _hand_over(self) -> Code:
        if not (handover := self.program.handover):
            return []
        # For each value of ``state``: the entries, and the least value of ``wait`` for each.
        choices: dict[int, list[tuple[int, int]]] = {}
        for state in sorted(self.entries, reverse=True):
            known = choices.setdefault(self.numbers[self._anchor(state)], [])
            if not known or known[-1][0] != self.entries[state]:
                known.append((self.entries[state], self.waits.get(state, 0) if known else 0))
        alike = _groups(map(tuple, choices.values()), choices)
        body = self._by_state([(values, self._enter(choice)) for choice, values in alike.items()])
        return self.blocks.if_else(expr.equal(self.count, handover), body + self._end_wait())

    def _enter(self, choice: Sequence[tuple[int, int]]) -> Code:
        return self.blocks.bisect(self.wait, [(least, self._go_to(s)) for s, least in choice])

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


def _met_within(table: Controller, roots: Sequence[int], steps: int) -> list[int]:
    """The states that can act in the first ``steps`` steps from ``roots``, the earliest first."""
    met: dict[int, None] = {}
    wave, successors = list(roots), table.successors.tolist()
    while wave and steps:
        met |= dict.fromkeys(wave)
        ahead = dict.fromkeys(state for source in wave for state in successors[source])
        wave, steps = [state for state in ahead if state != NO_EDGE and state not in met], steps - 1
    return list(met)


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
