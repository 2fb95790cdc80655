"""Qiskit's classical expressions as functions of one integer, the word, which holds every bit."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from qiskit.circuit import ClassicalRegister, Clbit
from qiskit.circuit.classical import expr, types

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

    def __init__(self, clbits: Mapping[Clbit, int], variables: dict[Any, range]) -> None:
        self._clbits, self._variables = clbits, variables

    @classmethod
    def of(cls, clbits: Sequence[Clbit]) -> Memory:
        """Clbit k is bit k of the word, and variables come after the clbits."""
        return cls({bit: k for k, bit in enumerate(clbits)}, {None: range(len(clbits))})

    def within(self, inner: Sequence[Clbit], outer: Sequence[Clbit]) -> Memory:
        """The memory as seen from a block whose clbits ``inner`` stand for ``outer``."""
        if tuple(inner) == tuple(outer):
            return self
        renamed = dict(zip(inner, self.places(outer), strict=True))
        return Memory({**self._clbits, **renamed}, self._variables)

    def places(self, clbits: Sequence[Clbit]) -> list[int]:
        """The bit of the word for each clbit."""
        try:
            return [self._clbits[bit] for bit in clbits]
        except KeyError as error:
            raise ValueError(f"the logic reads {error}, which is not in the circuit") from None

    def formula(self, node: Any) -> Formula:
        """An expression, a clbit, a register, or a condition given as ``(target, value)``."""
        if isinstance(node, expr.Binary):
            return self._binary(node)
        if isinstance(node, expr.Value):
            number = int(node.value) & _all_bits(node)
            return Formula(lambda word: number, 0)
        if isinstance(node, expr.Var | Clbit | ClassicalRegister):
            return _read(self._storage(node))
        if isinstance(node, tuple):
            (held, reads), wanted = self.formula(node[0]), int(node[1])
            return Formula(lambda word: held(word) == wanted, reads)
        if isinstance(node, expr.Index):
            if (places := self._fixed_bit(node)) is not None:
                return _read(places)
            whole, index = self.formula(node.target), self.formula(node.index)
            return Formula(lambda w: whole.value(w) >> index.value(w) & 1, whole[1] | index[1])
        if not isinstance(node, expr.Cast | expr.Unary):
            raise ValueError(f"the logic holds {node!r}, which is no Boolean or whole number")
        mask, (inner, reads) = _all_bits(node), self.formula(node.operand)
        if isinstance(node, expr.Cast):
            if node.type.kind is types.Bool:
                return Formula(lambda word: inner(word) != 0, reads)
            return Formula(lambda word: inner(word) & mask, reads)
        if node.op.name == "NEGATE":
            return Formula(lambda word: -inner(word) & mask, reads)
        return Formula(lambda word: inner(word) ^ mask, reads)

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

    def _binary(self, node: expr.Binary) -> Formula:
        (left, reads), (right, more) = self.formula(node.left), self.formula(node.right)
        name, mask = node.op.name, _all_bits(node)

        def divide(first: int, second: int) -> int:
            if not second:
                raise ValueError("the logic divides by zero on some outcomes")
            return first // second

        def shift_left(first: int, second: int) -> int:
            return first << min(second, mask.bit_length())

        function = {"DIV": divide, "SHIFT_LEFT": shift_left}.get(name) or _OPERATORS[name]
        return Formula(lambda word: function(left(word), right(word)) & mask, reads | more)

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
