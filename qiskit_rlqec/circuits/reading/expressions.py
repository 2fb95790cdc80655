"""Qiskit's classical expressions as functions of one integer, the word, which holds every bit."""

from __future__ import annotations

import operator
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from qiskit.circuit import ClassicalRegister, Clbit
from qiskit.circuit.classical import expr, types

MAX_EXPRESSION_NODES = 500_000
# By name, since an older Qiskit lacks some of them.
_OPERATORS: dict[str, Callable[[int, int], int]] = {
    "BIT_AND": operator.and_,
    "BIT_OR": operator.or_,
    "BIT_XOR": operator.xor,
    "LOGIC_AND": operator.and_,
    "LOGIC_OR": operator.or_,
    "EQUAL": operator.eq,
    "NOT_EQUAL": operator.ne,
    "LESS": operator.lt,
    "LESS_EQUAL": operator.le,
    "GREATER": operator.gt,
    "GREATER_EQUAL": operator.ge,
    "SHIFT_RIGHT": operator.rshift,
    "ADD": operator.add,
    "SUB": operator.sub,
    "MUL": operator.mul,
}


class Formula(NamedTuple):
    """A function of the word, and a mask of the bits on which it may depend."""

    value: Callable[[int], int]
    reads: int


class Assignment(NamedTuple):
    """A store, as a function from the word before it to the word after.

    Attributes:
        reads: The bits on which the new ones depend.
        writes: The bits that it may change.
    """

    apply: Callable[[int], int]
    reads: int
    writes: int


class Memory:
    """The place in the word of each clbit and variable, as one block of a circuit names them."""

    def __init__(
        self, clbits: Mapping[Clbit, int], variables: dict[Any, range], root: dict[Clbit, int]
    ) -> None:
        self._clbits, self._variables, self._root = clbits, variables, root

    @classmethod
    def of(cls, clbits: Sequence[Clbit]) -> Memory:
        """Clbit k is bit k of the word, and variables come after the clbits."""
        places = {bit: k for k, bit in enumerate(clbits)}
        return cls(places, {None: range(len(clbits))}, places)

    def within(self, inner: Sequence[Clbit], outer: Sequence[Clbit]) -> Memory:
        """The memory as seen from a block whose clbits ``inner`` stand for ``outer``."""
        if tuple(inner) == tuple(outer):
            return self
        renamed = dict(zip(inner, self.places(outer), strict=True))
        return Memory(ChainMap(renamed, self._root), self._variables, self._root)

    def places(self, clbits: Sequence[Clbit]) -> list[int]:
        """The bit of the word for each clbit."""
        try:
            return [self._clbits[bit] for bit in clbits]
        except KeyError as error:
            raise ValueError(f"the logic reads {error}, which is not in the circuit") from None

    def formula(self, node: Any) -> Formula:
        """An expression, a clbit, a register, or a condition given as ``(target, value)``."""
        # The tree is kept in postfix order and run on a stack, so that it may have any depth.
        program: list[tuple[Callable[..., int], int]] = []
        pending, reads = [node], 0
        while pending:
            if isinstance(read := self._read_node(pending.pop()), Formula):
                program.append((read.value, 0))
                reads |= read.reads
            else:
                program.append((read[0], len(read[1])))
                pending += read[1]
            if len(program) > MAX_EXPRESSION_NODES:
                raise ValueError(
                    f"an expression has more than the limit of {MAX_EXPRESSION_NODES:,} terms"
                )
        program.reverse()

        def value(word: int) -> int:
            stack: list[int] = []
            for function, operands in program:
                if operands == 2:
                    right = stack.pop()
                    stack[-1] = function(stack[-1], right)
                elif operands:
                    stack[-1] = function(stack[-1])
                else:
                    stack.append(function(word))
            return stack[0]

        return Formula(value if len(program) > 1 else program[0][0], reads)

    def _read_node(self, node: Any) -> Formula | tuple[Callable[..., int], list[Any]]:
        """A leaf's formula, or else an operation and its operands."""
        if isinstance(node, expr.Binary):
            return _binary(node.op.name, _all_bits(node)), [node.left, node.right]
        if isinstance(node, expr.Value):
            number = int(node.value) & _all_bits(node)
            return Formula(lambda word: number, 0)
        if isinstance(node, expr.Var | Clbit | ClassicalRegister):
            return _read(self._storage(node))
        if isinstance(node, tuple):
            return partial(operator.eq, int(node[1])), [node[0]]
        if isinstance(node, expr.Index):
            if (places := self._fixed_bit(node)) is not None:
                return _read(places)
            return lambda whole, index: whole >> index & 1, [node.target, node.index]
        if not isinstance(node, expr.Cast | expr.Unary):
            raise ValueError(f"the logic holds {node!r}, which is no Boolean or whole number")
        mask = _all_bits(node)
        if isinstance(node, expr.Cast):
            is_test = node.type.kind is types.Bool
            return bool if is_test else partial(operator.and_, mask), [node.operand]
        if node.op.name == "NEGATE":
            return lambda inner: -inner & mask, [node.operand]
        return partial(operator.xor, mask), [node.operand]

    def assignment(self, target: expr.Expr, source: expr.Expr) -> Assignment:
        """The store of ``source`` in ``target``."""
        value, reads = self.formula(source)
        if isinstance(target, expr.Var):
            places = self._storage(target)
        elif (bit := self._fixed_bit(target)) is not None:
            places = bit
        else:
            places = self._storage(target.target)
            old, (index, index_reads), new = _read(places), self.formula(target.index), value
            reads |= old.reads | index_reads

            def value(word: int) -> int:
                shift = min(index(word), len(places))
                return old.value(word) & ~(1 << shift) | new(word) << shift

        mask, low = bit_mask(places), places[0]
        if _in_a_row(places):
            return Assignment(lambda word: word & ~mask | value(word) << low & mask, reads, mask)
        return Assignment(lambda word: word & ~mask | spread(value(word), places), reads, mask)

    def _fixed_bit(self, node: expr.Index) -> Sequence[int] | None:
        """The one place that ``register[constant]`` names, so that the others stay unread."""
        target, index = node.target, node.index
        if not isinstance(target, expr.Var) or not isinstance(index, expr.Value):
            return None
        places = self._storage(target)
        if index.value >= len(places):
            raise ValueError(f"the logic takes bit {index.value} of {len(places)} bits")
        return [places[index.value]]

    def _storage(self, node: Any) -> Sequence[int]:
        held = node.var if isinstance(node, expr.Var) else node
        if isinstance(held, Clbit | ClassicalRegister):
            return self.places([held] if isinstance(held, Clbit) else list(held))
        if held not in self._variables:
            used = max(places.stop for places in self._variables.values())
            self._variables[held] = range(used, used + _all_bits(node).bit_length())
        return self._variables[held]


def bit_mask(places: Sequence[int]) -> int:
    """The word with these bits set."""
    return spread(-1, places)


def spread(value: int, places: Sequence[int]) -> int:
    """The word that holds bit k of ``value`` at ``places[k]``, and nothing else."""
    word = 0
    for k, place in enumerate(places):
        word = word & ~(1 << place) | (value >> k & 1) << place
    return word


def _binary(name: str, mask: int) -> Callable[[int, int], int]:
    def divide(first: int, second: int) -> int:
        if not second:
            raise ValueError("the logic divides by zero on some outcomes")
        return first // second

    if name == "SHIFT_LEFT":
        return lambda first, second: first << min(second, mask.bit_length()) & mask
    if name in ("ADD", "SUB", "MUL"):
        return lambda first, second: _OPERATORS[name](first, second) & mask
    return divide if name == "DIV" else _OPERATORS[name]


def _read(places: Sequence[int]) -> Formula:
    mask = bit_mask(places)
    if _in_a_row(places):
        low = places[0]
        return Formula(lambda word: (word & mask) >> low, mask)
    return Formula(lambda word: sum((word >> p & 1) << k for k, p in enumerate(places)), mask)


def _in_a_row(places: Sequence[int]) -> bool:
    return bool(places) and list(places) == list(range(places[0], places[0] + len(places)))


def _all_bits(node: expr.Expr) -> int:
    kind = node.type
    if kind.kind is types.Bool:
        return 1
    if kind.kind is types.Uint:
        return (1 << kind.width) - 1
    raise ValueError(f"the logic holds a value of type {kind}; only Bool and Uint are read")
