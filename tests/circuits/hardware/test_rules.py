import dataclasses
from functools import reduce

import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Instruction
from qiskit.circuit.classical import expr, types

from qiskit_rlqec import check_ibm_rules
from qiskit_rlqec.circuits.hardware.rules import count_broadcasts


def blank(*widths):
    registers = [ClassicalRegister(width) for width in widths]
    return QuantumCircuit(QuantumRegister(2), *registers), *registers


def rules(circuit):
    return [violation.rule for violation in check_ibm_rules(circuit)]


def flip_if(circuit, condition):
    with circuit.if_test(condition):
        circuit.x(0)


def test_what_ibm_allows_passes():
    circuit, wide, full = blank(50, 32)
    circuit.measure(0, wide[5])
    circuit.reset(0)
    circuit.store(full[0], expr.bit_xor(wide[5], wide[6]))
    for condition in [(wide[5], 1), (full, 15), expr.index(wide, 5), expr.less(full, 3)]:
        flip_if(circuit, condition)
    with circuit.box():
        with circuit.if_test((full, 1)) as otherwise:
            circuit.x(0)
        with otherwise:
            circuit.h(1)
        circuit.measure(1, wide[0])
    assert rules(circuit) == rules(QuantumCircuit()) == []


def test_nesting_is_found_in_an_else_and_counted():
    circuit, bits = blank(2)
    circuit.h(0)
    for _ in range(3):
        with circuit.if_test((bits[0], 1)) as otherwise:
            circuit.x(0)
        with otherwise:
            flip_if(circuit, (bits[1], 1))
    (violation,) = check_ibm_rules(circuit)
    assert str(violation).startswith("nesting: ")
    assert "There are 3, the first at circuit.data[1]" in violation.message
    with pytest.raises(dataclasses.FrozenInstanceError):
        violation.rule = "none"


def test_loops_and_switch():
    (repeat, _), (until, bit), (choose, bits) = blank(1), blank(1), blank(2)
    with repeat.for_loop(range(2)):
        repeat.x(0)
    with until.while_loop((bit, 0)):
        until.measure(0, bit)
    with choose.switch(bits) as case, case(1):
        choose.reset(0)
    assert rules(repeat) == rules(until) == ["loop"]
    assert rules(choose) == ["switch", "reset-in-branch"]


def wrapped_measurement():
    inner = QuantumCircuit(1, 1, name="innocent")
    inner.measure(0, 0)
    return inner.to_instruction()


@pytest.mark.parametrize(
    ("add", "rule"),
    [
        (lambda c: c.measure(0, 0), "measurement-in-branch"),
        (lambda c: c.append(Instruction("measure_2", 1, 1, []), [0], [0]), "measurement-in-branch"),
        (lambda c: c.append(wrapped_measurement(), [0], [0]), "measurement-in-branch"),
        (lambda c: c.reset(0), "reset-in-branch"),
        (lambda c: c.initialize([0, 1], 0), "reset-in-branch"),
    ],
)
def test_measurements_and_resets_are_allowed_only_outside_branches(add, rule):
    circuit, bits = blank(1)
    add(circuit)
    assert rules(circuit) == []
    with circuit.if_test((bits, 1)):
        add(circuit)
    assert rules(circuit) == [rule]


@pytest.mark.parametrize("operation", [expr.add, expr.sub, expr.mul, expr.div])
def test_arithmetic(operation):
    (tested, first), (stored, second) = blank(3), blank(3)
    flip_if(tested, expr.equal(operation(first, 1), 2))
    stored.store(second, operation(second, 1))
    assert rules(tested) == rules(stored) == ["arithmetic"]


@pytest.mark.parametrize("shift", [expr.shift_left, expr.shift_right])
def test_bit_shifts_wherever_an_expression_can_stand(shift):
    (tested, first), (stored, second), (indexed, third) = blank(3), blank(3), blank(3)
    flip_if(tested, expr.logic_not(expr.equal(shift(first, 1), 2)))
    stored.store(second, shift(second, second))
    flip_if(indexed, expr.index(shift(third, 1), 0))
    assert rules(tested) == rules(stored) == rules(indexed) == ["bit-shift"]
    both, bits = blank(3)
    with both.switch(expr.add(shift(bits, 1), 1)) as case, case(0):
        both.x(0)
    assert rules(both) == ["switch", "arithmetic", "bit-shift"]


def test_operand_width():
    for condition in (
        lambda circuit, bits: (bits, 15),
        lambda circuit, bits: expr.not_equal(expr.bit_and(bits, 1), 0),
        lambda circuit, bits: expr.equal(circuit.add_var("v", expr.lift(0, types.Uint(33))), 1),
    ):
        circuit, bits = blank(33)
        flip_if(circuit, condition(circuit, bits))
        assert rules(circuit) == ["operand-width"]


def test_broadcasts_are_counted_as_in_the_guide():
    circuit, first, second = blank(3, 5)
    for condition in [(first, 1), (first, 3), (second[2], 1)]:
        flip_if(circuit, condition)
    assert count_broadcasts(circuit) == (2, 4)
    circuit.measure(0, second[0])
    flip_if(circuit, (second[2], 1))
    assert count_broadcasts(circuit) == (2, 4)
    circuit.measure(0, first[0])
    flip_if(circuit, (first, 1))
    assert count_broadcasts(circuit) == (3, 7)
    # The store must get the measured bit, and the condition then gets the stored one.
    circuit.store(second[2], second[0])
    flip_if(circuit, (second[2], 1))
    assert count_broadcasts(circuit) == (5, 9)


def test_a_measurement_in_a_block_changes_the_outer_bit():
    circuit, bits = blank(2)
    flip_if(circuit, (bits[1], 1))
    circuit.append(wrapped_measurement(), [0], [1])
    flip_if(circuit, (bits[1], 1))
    assert count_broadcasts(circuit) == (2, 2)


@pytest.mark.parametrize(("width", "limit"), [(1, 2400), (60, 300)])
def test_the_broadcast_limit_is_at_the_guides_two_points(width, limit):
    circuit, bits = blank(width)
    once = circuit.copy()
    once.measure(0, 0)
    flip_if(once, reduce(expr.bit_xor, map(expr.lift, bits)))
    for _ in range(limit):
        circuit.compose(once, inplace=True)
    assert rules(circuit) == []
    assert rules(circuit.compose(once)) == ["broadcasts"]


def test_only_a_circuit_is_taken():
    with pytest.raises(TypeError, match="circuit must be a QuantumCircuit, got list"):
        check_ibm_rules([QuantumCircuit(1)])


def test_compose_onto_other_bits_aliases_registers_and_onto_its_own_does_not():
    inner, flags = blank(2)
    flip_if(inner, (flags, 3))
    moved, _ = blank(3)
    moved.compose(inner, [0, 1], [0, 1], inplace=True)
    (violation,) = check_ibm_rules(moved)
    assert violation.rule == "aliased-registers" and violation.message.startswith("2 bits lie")
    kept, _ = blank(3)
    kept.add_register(flags)
    kept.compose(inner, [0, 1], inner.clbits, inplace=True)
    assert rules(kept) == []
