"""Keep a native circuit's classical expressions small and shallow, and warn where they are not.

IBM publishes no limit for them, but refuses some with error 6057. The figures here are from an
unofficial study of about 100 jobs on ibm_marrakesh, github.com/Dymyt-ry/feedforward-preflight.
"""

from __future__ import annotations

from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit.classical import expr

from ...problem.checks import warn

# The study saw conditions of more operations refused, and none accepted that was deeper.
MOST_OPERATIONS, _DEEPEST = 100, 12
_SECONDS_AN_OPERATION = 28e-9
# Operations that would add less than this share to a circuit's duration get no warning.
_NOTABLE_SHARE = 0.1
_COMMUTATIVE = ("LOGIC_AND", "LOGIC_OR", "BIT_AND", "BIT_OR", "BIT_XOR", "EQUAL", "NOT_EQUAL")


class Size(NamedTuple):
    """An expression's operations, and the places on a stack that evaluates it left to right."""

    operations: int
    depth: int


def size(node: expr.Expr) -> Size:
    """The size of an expression as it is written."""
    if isinstance(node, expr.Binary):
        left, right = size(node.left), size(node.right)
        return Size(1 + left.operations + right.operations, max(left.depth, 1 + right.depth))
    if isinstance(node, expr.Unary | expr.Cast):
        operations, depth = size(node.operand)
        return Size(operations + isinstance(node, expr.Unary), depth)
    return Size(0, 1)


def shallow(node: expr.Expr) -> expr.Expr:
    """The same function with the deeper operand of each operation first (Sethi and Ullman).

    Its depth is then at most one more than the base-2 logarithm of the number of bits tested.
    """
    return _reordered(node)[0]


def _reordered(node: expr.Expr) -> tuple[expr.Expr, int]:
    if isinstance(node, expr.Unary):
        operand, depth = _reordered(node.operand)
        return expr.Unary(node.op, operand, node.type), depth
    if not isinstance(node, expr.Binary):
        return node, size(node).depth
    first, second = _reordered(node.left), _reordered(node.right)
    if second[1] > first[1] and node.op.name in _COMMUTATIVE:
        first, second = second, first
    return expr.Binary(node.op, first[0], second[0], node.type), max(first[1], 1 + second[1])


def warn_of_large_conditions(circuit: QuantumCircuit, seconds: float) -> None:
    """Warn if a device may refuse the logic of a circuit that lasts ``seconds``, or be slowed."""
    sizes = [
        size(item.operation.rvalue if item.name == "store" else item.operation.condition)
        for item in circuit.data
        if item.name in ("if_else", "store")
    ]
    largest, deepest = map(max, zip(Size(0, 0), *sizes, strict=True))
    advice = "Fewer rounds or a smaller controller (max_states) will need less."
    if largest > MOST_OPERATIONS or deepest > _DEEPEST:
        warn(
            f"this circuit's classical expressions reach {largest} operations and a depth of "
            f"{deepest}. In an unofficial study, an IBM device refused conditions of more than "
            f"{MOST_OPERATIONS} operations, and accepted none deeper than {_DEEPEST}. {advice}"
        )
    total = sum(found.operations for found in sizes)
    if (extra := total * _SECONDS_AN_OPERATION) > _NOTABLE_SHARE * seconds > 0:
        warn(
            f"this circuit's conditions have {total} operations, whose time the model does not "
            f"count. At the {_SECONDS_AN_OPERATION * 1e9:.0f} ns each of an unofficial study, they "
            f"add {extra * 1e6:.3g} µs to its {seconds * 1e6:.3g} µs, so its score is optimistic. "
            f"{advice}"
        )
