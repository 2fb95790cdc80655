import numpy as np
import pytest
from exact_circuits import evaluate
from qiskit import ClassicalRegister
from qiskit.circuit.classical import expr

from qiskit_rlqec.circuits.styles.logic import Logic


def depth(node):
    if isinstance(node, expr.Binary):
        return 1 + max(depth(node.left), depth(node.right))
    return 1 + depth(node.operand) if isinstance(node, expr.Unary) else 0


@pytest.mark.parametrize("width", [1, 2, 3, 5, 7])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_an_expression_gives_its_table(width, share):
    rng, bits = np.random.default_rng(width), list(ClassicalRegister(width))
    for _ in range(6):
        points = rng.permutation(2**width)[: rng.integers(1, 2**width + 1)]
        values = rng.random(len(points)) < share
        function = expr.lift(Logic(bits, points).function(values))
        found = [evaluate(function, lambda b, p=p: p >> bits.index(b) & 1) for p in points]
        assert found == values.tolist()


def test_a_large_table_stays_shallow():
    values = np.random.default_rng(0).random(2**13) < 0.5
    assert depth(Logic(list(ClassicalRegister(13)), np.arange(2**13)).function(values)) <= 26


def test_what_cannot_occur_or_does_not_matter_is_not_asked():
    bits, points = ClassicalRegister(3), np.array([0, 1, 2, 3, 6])
    logic = Logic(list(bits), points)
    assert logic.function(points >> 1 & 1) == expr.lift(bits[1])
    assert logic.function(points >= 0) is True
    assert logic.function((points ^ points >> 1) & 1) == expr.bit_xor(bits[1], bits[0])
