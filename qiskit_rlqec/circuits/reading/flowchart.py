"""A dynamic circuit as a graph of nodes with jumps, on which its classical logic can be run.

A place in a run is a node and a word, the integer that holds every clbit. Bits that no later
branch depends on are cleared from the word (liveness analysis), so runs that differ only in those
reach the same place.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from qiskit import QuantumCircuit
from qiskit.circuit import (
    CASE_DEFAULT,
    BreakLoopOp,
    ContinueLoopOp,
    ControlFlowOp,
    ForLoopOp,
    IfElseOp,
    Qubit,
    Store,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr

from .expressions import Assignment, Formula, Memory, bit_mask, spread

# With every for loop written out.
MAX_INSTRUCTIONS = 500_000
END = 0


class TooLarge(ValueError):
    """The circuit is past a limit of what can be followed."""


class Apply(NamedTuple):
    """Any instruction but a store or control flow. ``clbits`` are the places that it writes."""

    operation: Any
    qubits: tuple[int, ...]
    clbits: tuple[int, ...]
    following: int

    def written(self, word: int, outcome: int) -> int:
        """The word once clbit k holds bit k of ``outcome``."""
        return word & ~bit_mask(self.clbits) | spread(outcome, self.clbits)


class Boundary(NamedTuple):
    """The start of a pass of a ``while`` loop, or the end of the circuit."""

    following: int


class _Assign(NamedTuple):
    assignment: Assignment
    following: int


class _Choose(NamedTuple):
    formula: Formula
    cases: Mapping[int, int]
    following: int  # for any other value


_Node: TypeAlias = Apply | Boundary | _Assign | _Choose


class _Scope(NamedTuple):
    qubits: Mapping[Qubit, int]
    memory: Memory
    on_break: int | None = None
    on_continue: int | None = None


class Flowchart:
    """The nodes of a circuit, numbered so that ``END`` is its end.

    Args:
        circuit: Any circuit whose logic is on Booleans and whole numbers.
        repeats: Whether the end leads back to the start.

    Attributes:
        start: The first node.
        live: For each node, a mask of the bits on which the run from there may depend.
    """

    def __init__(self, circuit: QuantumCircuit, *, repeats: bool = False) -> None:
        if inputs := [variable.name for variable in circuit.iter_input_vars()]:
            raise ValueError(f"the input variable {inputs[0]} has no value; use add_var")
        self.nodes: list[_Node] = [Boundary(END)]
        qubits = {qubit: k for k, qubit in enumerate(circuit.qubits)}
        self.start = self._block(circuit, _Scope(qubits, Memory.of(circuit.clbits)), END)
        if repeats:
            self.nodes[END] = Boundary(self.start)
        self.live = self._liveness()

    def instructions(self) -> Iterator[tuple[int, Apply]]:
        """Every node that is no logic, with its number; in a straight line, as they are written."""
        numbered = reversed(list(enumerate(self.nodes)))
        return ((index, node) for index, node in numbered if isinstance(node, Apply))

    def advance(self, index: int, word: int) -> tuple[int, int, int, int]:
        """Run stores and branches until the next ``Apply`` or ``Boundary``.

        Returns that node, the word there, and masks of the bits read and written on the way.
        """
        reads = writes = 0
        while True:
            node = self.nodes[index]
            if isinstance(node, _Choose):
                reads |= node.formula.reads & ~writes
                index = node.cases.get(node.formula.value(word), node.following)
            elif isinstance(node, _Assign):
                index, assignment = node.following, node.assignment
                if assignment.writes & self.live[index]:
                    reads |= assignment.reads & ~writes
                    writes |= assignment.writes
                    word = assignment.apply(word)
            else:
                return index, word & self.live[index], reads, writes

    def _add(self, node: _Node) -> int:
        self._check_size(1)
        self.nodes.append(node)
        return len(self.nodes) - 1

    def _check_size(self, more: int) -> None:
        if len(self.nodes) + more > MAX_INSTRUCTIONS:
            raise TooLarge(
                f"with its for loops written out, the circuit has more than the limit of "
                f"{MAX_INSTRUCTIONS:,} instructions"
            )

    def _block(self, block: QuantumCircuit, scope: _Scope, following: int) -> int:
        """Add a block's nodes, last first, and return the one at which it starts."""
        for item in reversed(block.data):
            operation = item.operation
            if isinstance(operation, Store):
                assignment = scope.memory.assignment(operation.lvalue, operation.rvalue)
                following = self._add(_Assign(assignment, following))
            elif isinstance(operation, BreakLoopOp | ContinueLoopOp):
                target = scope.on_break if isinstance(operation, BreakLoopOp) else scope.on_continue
                if target is None:
                    raise ValueError(f"{operation.name} stands outside any loop")
                following = target
            elif isinstance(operation, ControlFlowOp):
                following = self._flow(operation, item.qubits, item.clbits, scope, following)
            else:
                qubits = tuple(scope.qubits[qubit] for qubit in item.qubits)
                clbits = tuple(scope.memory.places(item.clbits))
                following = self._add(Apply(operation, qubits, clbits, following))
        return following

    def _flow(
        self, flow: Any, qubits: Sequence[Qubit], clbits: Any, scope: _Scope, following: int
    ) -> int:
        places = [scope.qubits[qubit] for qubit in qubits]

        def enter(block: QuantumCircuit, after: int, *, loops: bool = False) -> int:
            inner = _Scope(
                dict(zip(block.qubits, places, strict=True)),
                scope.memory.within(block.clbits, clbits),
                *((following, after) if loops else (scope.on_break, scope.on_continue)),
            )
            return self._block(block, inner, after)

        if isinstance(flow, IfElseOp):
            taken, *other = (enter(block, following) for block in flow.blocks)
            condition = scope.memory.formula(flow.condition)
            return self._add(_Choose(condition, {1: taken}, other[0] if other else following))
        if isinstance(flow, SwitchCaseOp):
            cases = {}
            for values, block in flow.cases_specifier():
                cases.update(dict.fromkeys(values, enter(block, following)))
            default = cases.pop(CASE_DEFAULT, following)
            return self._add(_Choose(scope.memory.formula(flow.target), cases, default))
        if isinstance(flow, WhileLoopOp):
            head = self._add(Boundary(END))
            test = self._add(_Choose(scope.memory.formula(flow.condition), {1: head}, following))
            self.nodes[head] = Boundary(enter(flow.blocks[0], test, loops=True))
            return test
        if isinstance(flow, ForLoopOp):
            values, variable, body = flow.params
            self._check_size(len(values) * max(len(body.data), 1))
            first = following
            for value in reversed(values):
                binds = not isinstance(variable, expr.Var) and variable in set(body.parameters)
                bound = body.assign_parameters({variable: value}) if binds else body
                first = enter(bound, first, loops=True)
                if isinstance(variable, expr.Var):
                    assignment = scope.memory.assignment(variable, expr.lift(value, variable.type))
                    first = self._add(_Assign(assignment, first))
            return first
        if flow.name == "box":
            return enter(flow.blocks[0], following)
        raise ValueError(f"the control flow {flow.name} cannot be read")

    def _liveness(self) -> list[int]:
        """Nodes were added last first, so each sweep settles all but the jumps backwards."""
        live = [0] * len(self.nodes)
        while True:
            before = live.copy()
            for index, node in enumerate(self.nodes):
                needed = live[node.following]
                if isinstance(node, _Choose):
                    needed |= node.formula.reads
                    for target in node.cases.values():
                        needed |= live[target]
                elif isinstance(node, _Assign) and node.assignment.writes & needed:
                    needed = needed & ~node.assignment.writes | node.assignment.reads
                elif isinstance(node, Apply) and node.clbits:
                    needed &= ~bit_mask(node.clbits)
                live[index] = needed
            if live == before:
                return live
