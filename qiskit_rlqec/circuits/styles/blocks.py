"""Nested control flow whose blocks hold only the qubits and registers that they use.

Qiskit copies a block into each block around it, and a copy's size grows with its bits.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeAlias

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Barrier, CircuitInstruction, IfElseOp, SwitchCaseOp, WhileLoopOp
from qiskit.circuit.classical import expr

from .writer import Code, extend

_Flow: TypeAlias = IfElseOp | SwitchCaseOp | WhileLoopOp


class Blocks:
    """Writes control flow on the bits of ``circuit``, whose clbits must all be in registers."""

    def __init__(self, circuit: QuantumCircuit, data_qubit: int) -> None:
        self.qubits, self.registers = circuit.qubits, circuit.cregs
        self.barrier = CircuitInstruction(Barrier(1), [circuit.qubits[data_qubit]])

    def if_else(self, condition: expr.Expr, *branches: Code) -> Code:
        """The first branch if the condition holds, and otherwise the second, if there is one."""
        return _instruction(IfElseOp(condition, *self._blocks(condition, branches)))

    def while_loop(self, condition: expr.Expr, body: Code) -> Code:
        """``body`` for as long as the condition holds."""
        return _instruction(WhileLoopOp(condition, *self._blocks(condition, [body])))

    def switch(self, register: ClassicalRegister, cases: Iterable[tuple[list[int], Code]]) -> Code:
        """The code for the register's value; nothing if no case has any."""
        filled = {tuple(values): code for values, code in cases if code}
        # Lifted, because on a bare register Aer's time grows with the square of the cases.
        target = expr.lift(register)
        blocks = zip(filled, self._blocks(target, list(filled.values())), strict=True)
        return _instruction(SwitchCaseOp(target, list(blocks))) if filled else []

    def bisect(self, register: ClassicalRegister, ranges: Sequence[tuple[int, Code]]) -> Code:
        """The code for the register's value, given the least value for each code, ascending."""
        if not (half := len(ranges) // 2):
            return ranges[0][1]
        low, high = self.bisect(register, ranges[:half]), self.bisect(register, ranges[half:])
        return self.if_else(expr.less(register, ranges[half][0]), low, high)

    def refill(self, flow: _Flow, codes: Sequence[Code]) -> Code:
        """The same control flow, with other code in its blocks."""
        tested = flow.target if isinstance(flow, SwitchCaseOp) else flow.condition
        return _instruction(flow.replace_blocks(self._blocks(tested, codes)))

    def _blocks(self, tested: expr.Expr, codes: Sequence[Code]) -> list[QuantumCircuit]:
        # Aer runs a block that touches no qubit whatever its condition.
        codes = [c if any(item.qubits for item in c) else [self.barrier, *c] for c in codes]
        items = [item for code in codes for item in code]
        stores = [item.operation for item in items if item.name == "store"]
        nodes = [tested, *(node for store in stores for node in (store.lvalue, store.rvalue))]
        used = {variable.var for node in nodes for variable in expr.iter_vars(node)}
        used.update(bit for item in items for bit in (*item.qubits, *item.clbits))
        empty = QuantumCircuit(
            [qubit for qubit in self.qubits if qubit in used],
            *(r for r in self.registers if r in used or not used.isdisjoint(r)),
        )
        return [extend(empty.copy_empty_like(), code) for code in codes]


def _instruction(operation: _Flow) -> Code:
    return [CircuitInstruction(operation, operation.blocks[0].qubits, operation.blocks[0].clbits)]
