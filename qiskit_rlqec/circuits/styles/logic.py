"""Boolean functions, given as tables, written as Qiskit expressions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit.circuit import Clbit
from qiskit.circuit.classical import expr, types

# Nodes are made directly: expr.logic_and and its kin spend most of an export on checking types.
_AND, _OR, _XOR = expr.Binary.Op.LOGIC_AND, expr.Binary.Op.LOGIC_OR, expr.Binary.Op.BIT_XOR
_BOOL = types.Bool()
_REMEMBERED_BITS = 3


class Logic:
    """Functions of some bits, of which only certain values can occur.

    An expression is a decision tree, so its depth is at most twice the number of bits whatever
    the size of the table: Qiskit and Aer walk expressions by recursion. Values that cannot occur
    are given whichever result makes the tree smaller.

    Args:
        bits: The arguments, lowest first. The tree asks for the highest first.
        points: The values that can occur, as integers.
    """

    def __init__(self, bits: Sequence[Clbit], points: np.ndarray) -> None:
        self._bits = [expr.lift(bit) for bit in bits]
        self._negations = [expr.logic_not(bit) for bit in bits]
        self._points = points
        self._known: dict[tuple[int, int, int], expr.Expr | bool] = {}

    def function(self, values: np.ndarray) -> expr.Expr | bool:
        """The function with these values at the points; a plain bool if it is constant."""
        true = np.asarray(values, dtype=bool)
        return self._tree(len(self._bits), _mask(self._points[true]), _mask(self._points[~true]))

    def _tree(self, count: int, true: int, false: int) -> expr.Expr | bool:
        """``true`` and ``false`` are disjoint sets of values of the lowest ``count`` bits."""
        if not true or not false:
            return bool(true)
        # Qiskit copies a subtree into its parent, and a large one seldom comes twice: keep no copy.
        if count > _REMEMBERED_BITS:
            return self._split(count - 1, true, false)
        key = count, true, false
        if key not in self._known:
            self._known[key] = self._split(count - 1, true, false)
        return self._known[key]

    def _split(self, rest: int, true: int, false: int) -> expr.Expr | bool:
        bit, negation, half = self._bits[rest], self._negations[rest], 1 << rest
        true_0, true_1 = true & ((1 << half) - 1), true >> half
        false_0, false_1 = false & ((1 << half) - 1), false >> half
        rises, falls = false_0 & true_1, true_0 & false_1
        if not rises and not falls:
            return self._tree(rest, true_0 | true_1, false_0 | false_1)
        if rises and falls and not (true_0 & true_1 or false_0 & false_1):
            low = self._tree(rest, true_0 | false_1, false_0 | true_1)
            return expr.Binary(_XOR, bit, low, _BOOL)
        low, high = self._tree(rest, true_0, false_0), self._tree(rest, true_1, false_1)
        if low is True:
            return _either(negation, high)
        if high is True:
            return _either(bit, low)
        return _either(_both(bit, high), _both(negation, low))


def _both(literal: expr.Expr, other: expr.Expr | bool) -> expr.Expr | bool:
    return other if other is False else expr.Binary(_AND, literal, other, _BOOL)


def _either(first: expr.Expr | bool, second: expr.Expr | bool) -> expr.Expr | bool:
    if first is False or second is False:
        return second if first is False else first
    return expr.Binary(_OR, first, second, _BOOL)


def _mask(points: np.ndarray) -> int:
    """The integer in which bit p is set for each point p."""
    packed = np.zeros(points.max(initial=0) // 8 + 1, dtype=np.uint8)
    np.bitwise_or.at(packed, points >> 3, (1 << (points & 7)).astype(np.uint8))
    return int.from_bytes(packed.tobytes(), "little")
