import itertools
import math

import numpy as np
import pytest
from devices import evaluate, make_target
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit.classical import expr

from qiskit_rlqec import Problem, baselines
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


def test_a_long_repetition_code_has_shallow_conditions_and_tells_of_their_time():
    target = make_target(3, t1=1e-3, t2=1e-3 / 15)
    policy = baselines.repetition(Problem.from_backend(target, [0, 1, 2], 60e-6, measured=[1]))
    with pytest.warns(UserWarning, match="operations, whose time the model does not count"):
        circuit = policy.to_circuit(backend=target)
    sizes = [size(item.operation.condition) for item in circuit.data if item.name == "if_else"]
    assert max(s.operations for s in sizes) <= 100 and max(s.depth for s in sizes) <= 6
