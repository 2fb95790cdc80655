"""A dynamic circuit as a graph of nodes with jumps, on which its classical logic can be run.

A place in a run is a node and a word, the integer that holds every clbit. Bits that no later
branch depends on are cleared from the word (liveness analysis), so runs that differ only in those
reach the same place.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from qiskit import QuantumCircuit
from qiskit.circuit import (
    CASE_DEFAULT,
    Barrier,
    BoxOp,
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

from ...problem.readers.instructions import is_wrapper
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


class Assign(NamedTuple):
    """A store."""

    assignment: Assignment
    following: int

    @property
    def uses(self) -> int:
        """A mask of the bits that it reads or writes."""
        return self.assignment.reads | self.assignment.writes


class Choose(NamedTuple):
    """A jump by the value of a formula."""

    formula: Formula
    cases: Mapping[int, int]
    following: int  # for any other value

    @property
    def uses(self) -> int:
        """A mask of the bits that it reads."""
        return self.formula.reads


Node: TypeAlias = Apply | Boundary | Assign | Choose


class BoxEdge(Barrier):
    """Where a box starts or ends. Like a barrier, it lines up the box's qubits."""

    def __init__(self, box: BoxOp, *, is_start: bool) -> None:
        super().__init__(box.num_qubits)
        self.length, self.length_unit, self.is_start = box.duration, box.unit, is_start


class _Scope(NamedTuple):
    qubits: Mapping[Qubit, int]
    memory: Memory
    on_break: int | None = None
    on_continue: int | None = None


# A recursive function, which yields its inner calls to ``_run`` and is sent their results.
_Call: TypeAlias = Generator["_Call", int, int]


class Flowchart:
    """The nodes of a circuit, numbered so that ``END`` is its end.

    Args:
        circuit: Any circuit whose logic is on Booleans and whole numbers.
        repeats: Whether the end leads back to the start.
        observed: A mask of the bits that matter everywhere, though no branch may read them.
        opens: Whether an instruction, on these qubits, stands for its definition.

    Attributes:
        start: The first node.
        live: For each node, a mask of the bits on which the run from there may depend.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        *,
        repeats: bool = False,
        observed: int = 0,
        opens: Callable[[Any, tuple[int, ...]], bool] | None = None,
    ) -> None:
        if inputs := [variable.name for variable in circuit.iter_input_vars()]:
            raise ValueError(f"the input variable {inputs[0]} has no value; use add_var")
        self.nodes: list[Node] = [Boundary(END)]
        self._circuit, self._opens, self._is_counted = circuit, opens, False
        qubits = {qubit: k for k, qubit in enumerate(circuit.qubits)}
        self.start = _run(self._block(circuit, _Scope(qubits, Memory.of(circuit.clbits)), END))
        if repeats:
            self.nodes[END] = Boundary(self.start)
        self.live = self._liveness(observed)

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
            if isinstance(node, Choose):
                reads |= node.formula.reads & ~writes
                index = node.cases.get(node.formula.value(word), node.following)
            elif isinstance(node, Assign):
                index, assignment = node.following, node.assignment
                if assignment.writes & self.live[index]:
                    reads |= assignment.reads & ~writes
                    writes |= assignment.writes
                    word = assignment.apply(word)
            else:
                return index, word & self.live[index], reads, writes

    def _add(self, node: Node) -> int:
        _check_size(len(self.nodes))
        self.nodes.append(node)
        return len(self.nodes) - 1

    def _count_first(self) -> None:
        """Refuse at once a circuit that loops or definitions would make too large."""
        if not self._is_counted:
            self._is_counted = True
            _run(_size(self._circuit, None if self._opens is None else {}))

    def _block(self, block: QuantumCircuit, scope: _Scope, following: int) -> _Call:
        """Add a block's nodes, last first, and return the one at which it starts."""
        for item in reversed(block.data):
            operation = item.operation
            qubits = tuple(scope.qubits[qubit] for qubit in item.qubits)
            if isinstance(operation, Store):
                assignment = scope.memory.assignment(operation.lvalue, operation.rvalue)
                following = self._add(Assign(assignment, following))
            elif isinstance(operation, BreakLoopOp | ContinueLoopOp):
                target = scope.on_break if isinstance(operation, BreakLoopOp) else scope.on_continue
                if target is None:
                    raise ValueError(f"{operation.name} stands outside any loop, or leaves a box")
                following = target
            elif isinstance(operation, ControlFlowOp):
                following = yield self._flow(operation, qubits, item.clbits, scope, following)
            elif self._opens and self._opens(operation, qubits):
                self._count_first()
                inner = _within(scope, operation.definition, qubits, item.clbits)
                following = yield self._block(operation.definition, inner, following)
            else:
                clbits = tuple(scope.memory.places(item.clbits))
                following = self._add(Apply(operation, qubits, clbits, following))
        return following

    def _flow(
        self, flow: Any, qubits: tuple[int, ...], clbits: Any, scope: _Scope, following: int
    ) -> _Call:
        def enter(block: QuantumCircuit, after: int, *, loops: bool = False) -> _Call:
            jumps = (following, after) if loops else (scope.on_break, scope.on_continue)
            return self._block(block, _within(scope, block, qubits, clbits, *jumps), after)

        if isinstance(flow, IfElseOp):
            taken, *other = flow.blocks
            cases = {1: (yield enter(taken, following))}
            otherwise = (yield enter(other[0], following)) if other else following
            return self._add(Choose(scope.memory.formula(flow.condition), cases, otherwise))
        if isinstance(flow, SwitchCaseOp):
            cases = {}
            for values, block in flow.cases_specifier():
                cases.update(dict.fromkeys(values, (yield enter(block, following))))
            default = cases.pop(CASE_DEFAULT, following)
            return self._add(Choose(scope.memory.formula(flow.target), cases, default))
        if isinstance(flow, WhileLoopOp):
            head = self._add(Boundary(END))
            test = self._add(Choose(scope.memory.formula(flow.condition), {1: head}, following))
            self.nodes[head] = Boundary((yield enter(flow.blocks[0], test, loops=True)))
            return test
        if isinstance(flow, ForLoopOp):
            self._count_first()
            values, variable, body = flow.params
            binds = not isinstance(variable, expr.Var) and variable in set(body.parameters)
            first = following
            for value in reversed(values):
                bound = body.assign_parameters({variable: value}) if binds else body
                first = yield enter(bound, first, loops=True)
                if isinstance(variable, expr.Var):
                    assignment = scope.memory.assignment(variable, expr.lift(value, variable.type))
                    first = self._add(Assign(assignment, first))
            return first
        if isinstance(flow, BoxOp):
            end = self._add(Apply(BoxEdge(flow, is_start=False), qubits, (), following))
            first = yield self._block(flow.body, _within(scope, flow.body, qubits, clbits), end)
            return self._add(Apply(BoxEdge(flow, is_start=True), qubits, (), first))
        raise ValueError(f"the control flow {flow.name} cannot be read")

    def _liveness(self, observed: int) -> list[int]:
        """Nodes were added last first, so each sweep settles all but the jumps backwards."""
        live = [observed] * len(self.nodes)
        while True:
            before = live.copy()
            for index, node in enumerate(self.nodes):
                needed = live[node.following]
                if isinstance(node, Choose):
                    needed |= node.formula.reads
                    for target in node.cases.values():
                        needed |= live[target]
                elif isinstance(node, Assign) and node.assignment.writes & needed:
                    needed = needed & ~node.assignment.writes | node.assignment.reads
                elif isinstance(node, Apply) and node.clbits:
                    needed &= ~bit_mask(node.clbits)
                live[index] = needed | observed
            if live == before:
                return live


def _within(
    scope: _Scope, block: QuantumCircuit, qubits: Sequence[int], clbits: Any, *jumps: int | None
) -> _Scope:
    places = dict(zip(block.qubits, qubits, strict=True))
    return _Scope(places, scope.memory.within(block.clbits, clbits), *jumps)


def _run(call: _Call) -> int:
    """The result of a recursive function, with a list for its stack, so that any depth will do."""
    stack: list[_Call] = [call]
    result: Any = None
    while stack:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as done:
            stack.pop()
            result = done.value
    return int(result)


def _size(block: QuantumCircuit, wrappers: dict[int, tuple[Any, int]] | None) -> _Call:
    """The instructions of a block with its for loops written out, and with ``wrappers`` opened."""
    size = 0
    for item in block.data:
        operation, inside = item.operation, 0
        if isinstance(operation, ControlFlowOp):
            for inner in operation.blocks:
                inside += yield _size(inner, wrappers)
            if isinstance(operation, ForLoopOp):
                inside = len(operation.params[0][: MAX_INSTRUCTIONS + 1]) * max(inside, 1)
        elif wrappers is not None and is_wrapper(operation):
            if id(operation) not in wrappers:
                wrappers[id(operation)] = operation, (yield _size(operation.definition, wrappers))
            inside = wrappers[id(operation)][1]
        _check_size(size := size + max(inside, 1))
    return size


def _check_size(size: int) -> None:
    if size > MAX_INSTRUCTIONS:
        raise TooLarge(
            f"with its for loops written out, the circuit has more than the limit of "
            f"{MAX_INSTRUCTIONS:,} instructions"
        )
