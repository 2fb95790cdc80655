"""Expressions against Python's own arithmetic, on every value of their operands."""

import itertools
import operator

import pytest
from qiskit import ClassicalRegister
from qiskit.circuit.classical import expr, types

from qiskit_rlqec.circuits.reading.expressions import Memory

A, B = ClassicalRegister(3), ClassicalRegister(3)
# The bits of the two registers alternate in the word.
MEMORY = Memory.of([bit for pair in zip(A, B, strict=True) for bit in pair])


def word(a, b):
    return sum((a >> k & 1 | (b >> k & 1) << 1) << 2 * k for k in range(3))


@pytest.mark.parametrize(
    ("node", "meaning"),
    [
        (expr.bit_and(A, B), operator.and_),
        (expr.bit_or(expr.bit_not(A), B), lambda a, b: 7 - a | b),
        (expr.logic_and(A, expr.logic_not(B)), lambda a, b: a > 0 and b == 0),
        (expr.logic_or(A[2], expr.less(A, B)), lambda a, b: a > 3 or a < b),
        (expr.greater_equal(A, B), operator.ge),
        (expr.shift_left(A, B), lambda a, b: (a << b) % 8),
        (expr.shift_right(A, B), operator.rshift),
        (expr.sub(A, B), lambda a, b: (a - b) % 8),
        (expr.mul(A, B), lambda a, b: a * b % 8),
        (expr.div(A, expr.bit_or(B, 1)), lambda a, b: a // (b | 1)),
        (expr.index(A, B), lambda a, b: a >> b & 1),
        (expr.cast(A, types.Uint(2)), lambda a, b: a % 4),
        ((B, 5), lambda a, b: b == 5),
    ],
)
def test_a_formula(node, meaning):
    value, reads = MEMORY.formula(node)
    for a, b in itertools.product(range(8), repeat=2):
        assert value(word(a, b)) == value(word(a, b) & reads) == meaning(a, b)


def test_a_store_to_a_computed_bit_keeps_the_others():
    assignment = MEMORY.assignment(expr.index(A, B), expr.lift(True))
    for a, b in itertools.product(range(8), range(3)):
        assert assignment.apply(word(a, b)) == word(a | 1 << b, b)


def test_floats_are_refused():
    with pytest.raises(ValueError, match="only Bool and Uint"):
        MEMORY.formula(expr.less(expr.cast(A, types.Float()), 2.5))
