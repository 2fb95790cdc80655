import itertools
import math

import numpy as np
import pytest
from devices import evaluate
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit.classical import expr

from qiskit_rlqec.circuits.hardware.conditions import shallow, size, warn_of_large_conditions

BITS = ClassicalRegister(4)


def random_expression(rng, leaves):
    if leaves == 1:
        return expr.lift(BITS[rng.integers(4)])
    few = rng.integers(1, leaves // 8 + 2)
    join = rng.choice([expr.logic_and, expr.logic_or, expr.bit_xor])
    node = join(random_expression(rng, few), random_expression(rng, leaves - few))
    return expr.logic_not(node) if rng.random() < 0.2 else node


@pytest.mark.parametrize("seed", range(4))
def test_reordering_keeps_the_function_and_bounds_the_depth(seed):
    deep = random_expression(np.random.default_rng(seed), 60)
    flat = shallow(deep)
    assert size(flat).depth <= 1 + math.log2(60) < size(deep).depth
    assert size(flat).operations == size(deep).operations
    for values in itertools.product((0, 1), repeat=4):
        bits = dict(zip(BITS, values, strict=True))
        assert evaluate(flat, bits) == evaluate(deep, bits)


def test_a_condition_that_stays_large_gets_a_warning():
    circuit = QuantumCircuit(1)
    circuit.add_register(BITS)
    with circuit.if_test(shallow(random_expression(np.random.default_rng(0), 120))):
        circuit.x(0)
    with pytest.warns(UserWarning, match="refused conditions of more than 100 operations"):
        warn_of_large_conditions(circuit, 1.0)
    with pytest.warns(UserWarning) as caught:
        warn_of_large_conditions(circuit, 20e-6)
    count = size(circuit.data[0].operation.condition).operations
    assert f"they add {count * 0.028:.3g} µs to its 20 µs" in str(caught[1].message)
