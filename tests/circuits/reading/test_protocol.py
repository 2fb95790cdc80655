"""``Policy.from_circuit``: what a circuit means, against Stim and by hand, and what is refused."""

import flag_protocol
import numpy as np
import pytest
import stim
from exact_circuits import trace
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import AnnotatedOperation, Delay, Parameter, PowerModifier
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import CXGate, CZGate, HGate, RXGate, RZGate, SGate
from qiskit.quantum_info import Kraus, Operator, Pauli

from qiskit_rlqec import Action, Noise, Policy, Problem, Slot, scenarios, validate
from qiskit_rlqec.circuits.reading import protocol
from qiskit_rlqec.problem import paulis
from qiskit_rlqec.problem.tunable import AnyUnitary

pytestmark = pytest.mark.filterwarnings("ignore:No condition reads", "ignore:cycle. id takes no")
PROBLEM = scenarios.circuit_noise(3, gate_error=1e-2, idle_error=1e-3, steps=30)


def run(cycle, steps, outcomes=(), problem=PROBLEM, **options):
    """The labels of the first steps, each with its correction, on these outcomes and then 0s."""
    controller = Policy.from_circuit(problem, cycle, **options).controller
    state, results, found = 0, iter(outcomes), []
    for _ in range(steps):
        action = problem.actions[controller.actions[state]]
        outcome = next(results, 0) if action.measured_qubits else 0
        pauli = controller.paulis[state, outcome]
        found.append(action.label + (f", {paulis.label(pauli)}" if pauli else ""))
        state = controller.successors[state, outcome]
    return found


def flag_policy(wait=512, **noise):
    problem, cycle = scenarios.circuit_noise(**noise), flag_protocol.cycle(wait)
    return Policy.from_circuit(problem, cycle, stabilizers=flag_protocol.STABILIZERS)


def test_chao_and_reichardts_protocol():
    # The order of the gates in a check moves the figure by about 1%.
    assert flag_policy().error_rate() == pytest.approx(2.83e-6, rel=0.02)


def test_the_flag_protocol_fails_as_often_as_in_stim():
    noise = {"gate_error": 3e-3, "idle_error": 1e-4, "wait": 100}
    failures, steps = flag_protocol.stim_failures(60_000, **noise)
    assert failures > 600
    assert failures / steps == pytest.approx(flag_policy(**noise).error_rate(), rel=0.11)


def test_a_protocol_is_a_policy_like_any_other(tmp_path):
    problem, bits = scenarios.bit_flip(t_dec=200, steps=30), ClassicalRegister(3)
    cycle, encoder = QuantumCircuit(QuantumRegister(4), bits), QuantumCircuit(3)
    encoder.cx(0, [1, 2])
    for k in range(2):
        cycle.cx([k, k + 1], 3)
        cycle.measure(3, k)
        with cycle.if_test((bits[k], 1)):
            cycle.x(3)
    for qubit, syndrome in enumerate([1, 3, 2]):
        with cycle.if_test((bits, syndrome)):
            cycle.x(qubit)
    policy = Policy.from_circuit(problem, cycle, encoder=encoder)
    found = Policy.from_circuit(problem, cycle, stabilizers=["IZZ", Pauli("ZZI")])
    assert policy.error_rate() == pytest.approx(found.error_rate())
    assert policy.evaluate().lifetime_gain > 1.5 and "own protocol" in str(policy)
    policy.save(tmp_path / "own.rlqec")
    (estimate,) = validate(Policy.load(tmp_path / "own.rlqec"), shots=50, baselines=False).estimates
    assert estimate.agrees and estimate.aer_overlap == pytest.approx(policy.evaluate().overlap)


def test_instructions_match_by_what_they_do():
    cycle = QuantumCircuit(3)
    cycle.rz(np.pi / 2, 1)
    cycle.cz(2, 0)
    cycle.unitary(1j * Operator(CXGate()).data, [2, 1])
    cycle.barrier()
    cycle.u(np.pi / 2, 0, np.pi, 0)
    cycle.rx(np.pi, 0), cycle.id(1), cycle.pauli("ZY", [1, 2])
    assert run(cycle, 5) == ["S 1", "CZ 0,2", "CX 2→1", "H 0, X0 Y1 Z2", "S 1"]


def test_an_action_of_several_measurements_is_one_instruction():
    both, crossed = QuantumCircuit(2, 2), QuantumCircuit(2, 2)
    both.h(0), both.measure([0, 1], [0, 1])
    crossed.ry(np.pi / 2, 1), crossed.x(1), crossed.measure([1, 0], [1, 0])
    problem = Problem(Noise.bit_flip([0.1] * 3), [Action(both, (1, 2), label="both")])
    cycle = QuantumCircuit(3, 2)
    cycle.append(crossed.to_instruction(), [2, 1], [0, 1])
    with cycle.if_test((1, 1)):
        cycle.z(0)
    assert run(cycle, 3, [1, 2, 3], problem) == ["both, Z0", "both", "both, Z0"]


def test_delays_side_by_side_run_together():
    cycle = QuantumCircuit(3)
    for qubit in (0, 1):
        cycle.delay(1, qubit), cycle.x(qubit), cycle.delay(qubit + 1, qubit)
    cycle.barrier()
    cycle.delay(1, 0), cycle.z(2), cycle.h(0)
    assert run(cycle, 5) == ["idle, X0 X1", "idle", "idle", "idle, Z2", "H 0"]


def test_clbits_start_at_0_and_last_between_passes():
    cycle = QuantumCircuit(2, 1)
    with cycle.if_test((0, 1)) as otherwise:
        cycle.s(0)
    with otherwise:
        cycle.h(0)
    cycle.measure(1, 0)
    assert run(cycle, 5, [1, 0])[::2] == ["H 0", "S 0", "H 0"]


def test_paulis_at_the_start_of_a_pass_follow_the_step_before():
    cycle, encoder = QuantumCircuit(1), QuantumCircuit(1)
    cycle.x(0), cycle.h(0), encoder.s(0), encoder.z(0)
    assert run(cycle, 2, encoder=encoder) == ["S 0, Y0", "H 0, X0"]
    assert run(cycle, 2) == ["idle, X0", "H 0, X0"]


def test_loops_with_break_and_continue():
    cycle = QuantumCircuit(2, 1)
    with cycle.for_loop(range(3)):
        cycle.measure(1, 0)
        with cycle.if_test((0, 0)):
            cycle.continue_loop()
        cycle.s(1)
        cycle.break_loop()
    with cycle.while_loop((0, 1)):
        cycle.measure(0, 0)
    with cycle.box():
        cycle.h(0)
    assert run(cycle, 4) == [*["measure 1"] * 3, "H 0"]
    assert run(cycle, 6, [0, 1, 1, 0]) == [*["measure 1"] * 2, "S 1", *["measure 0"] * 2, "H 0"]


def test_a_loops_parameter_is_bound():
    problem = Problem(Noise.bit_flip([0.1]), [(RXGate(0.5), 0), (RXGate(1.0), 0)])
    cycle, body, k = QuantumCircuit(1), QuantumCircuit(1), Parameter("k")
    body.rx(k / 2, 0)
    cycle.for_loop([2, 1], k, body, [0], [])
    assert run(cycle, 2, problem=problem) == ["RX(1) 0", "RX(0.5) 0"]


def test_a_counter_a_variable_and_a_switch():
    count, bit = ClassicalRegister(2), ClassicalRegister(1)
    cycle = QuantumCircuit(QuantumRegister(2), count, bit)
    cycle.measure(1, bit)
    seen = cycle.add_var("seen", expr.cast(bit[0], types.Uint(2)))
    cycle.store(count, expr.add(count, seen))
    with cycle.switch(expr.bit_xor(count, 1)) as case:
        with case(3):
            cycle.x(0)
        with case(0, 1):
            pass
        with case(case.DEFAULT):
            cycle.z(0)
    found = [label.partition(", ")[2] for label in run(cycle, 5, [1, 1, 0, 1, 1])]
    assert found == ["", "X0", "X0", "Z0", ""]


def write_at_random(circuit, rng, depth=0):
    def bit():
        return expr.lift(circuit.clbits[rng.integers(3)])

    for kind in rng.integers(7 if depth < 2 else 5, size=4):
        qubit = int(rng.integers(3))
        if kind < 2:
            circuit.measure(qubit, int(rng.integers(3)))
        elif kind < 4:
            getattr(circuit, rng.choice(["h", "s", "x", "z"]))(qubit)
        elif kind == 4:
            circuit.store(bit(), expr.bit_xor(bit(), expr.logic_not(bit())))
        elif kind == 5:
            with circuit.if_test(expr.logic_or(bit(), bit())) as otherwise:
                write_at_random(circuit, rng, depth + 1)
            with otherwise:
                write_at_random(circuit, rng, depth + 1)
        else:
            with circuit.switch(expr.lift(circuit.cregs[0])) as case:
                for values in rng.permutation(8)[:4].reshape(2, 2).tolist():
                    with case(*values):
                        write_at_random(circuit, rng, depth + 1)


@pytest.mark.parametrize("seed", range(12))
def test_random_logic_takes_the_steps_of_a_plain_run(seed):
    rng, cycle = np.random.default_rng(seed), QuantumCircuit(3, 3)
    cycle.reset(0)
    write_at_random(cycle, rng), write_at_random(cycle, rng)
    passes = cycle.copy_empty_like()
    for item in list(cycle.data) * 5:
        passes.append(item)
    for outcomes in rng.integers(2, size=(3, 500)):
        steps = []
        for item in trace(passes, outcomes):
            qubit = cycle.find_bit(item.qubits[0]).index
            if item.name in "xz":
                steps[-1][1] ^= paulis.pack([(item.name.upper(), qubit)])
            else:
                steps.append([f"{item.name} {qubit}", 0])
        expected = [name + (f", {paulis.label(p)}" if p else "") for name, p in steps]
        found = run(cycle, len(steps), outcomes)
        assert [label.lower() for label in found] == [label.lower() for label in expected]


def test_blocks_and_expressions_may_have_any_depth():
    cycle = QuantumCircuit(2, 2)
    cycle.h(0)
    for _ in range(350):
        inner, cycle = cycle, cycle.copy_empty_like()
        cycle.if_test((cycle.clbits[1], 0), inner, cycle.qubits, cycle.clbits)
    cycle.measure(1, 0)
    condition = expr.lift(True)
    for _ in range(601):
        condition = expr.bit_xor(condition, cycle.clbits[0])
    with cycle.if_test(condition):
        cycle.x(0)
    assert run(cycle, 4, [0, 1]) == ["H 0", "measure 1, X0", "H 0", "measure 1"]


def test_an_appended_circuit_is_read_as_if_composed():
    gate, cycle = QuantumCircuit(2), QuantumCircuit(2)
    gate.cx(0, 1)
    cycle.append(gate.repeat(3).to_gate(), [1, 0])
    assert run(cycle.compose(gate), 4) == [*["CX 1→0"] * 3, "CX 0→1"]
    # The problem has no RY, but the whole is its H.
    whole, cycle = QuantumCircuit(1), QuantumCircuit(1)
    whole.ry(np.pi / 2, 0), whole.x(0)
    cycle.append(whole.to_instruction(), [0])
    assert run(cycle, 2) == ["H 0", "H 0"]


def test_of_equal_actions_the_one_that_is_written_alike_is_taken():
    flip = Kraus([0.9**0.5 * np.eye(4), 0.1**0.5 * Pauli("IX").to_matrix()])
    actions = [Action(CZGate(), (0, 1), error=flip), (SGate(), 0), (RZGate(np.pi / 2), 0)]
    actions += [(HGate(), 0), Action(HGate(label="slow"), 0, duration=2, label="slow H")]
    problem, cycle = Problem(Noise.bit_flip([0.1] * 2), actions), QuantumCircuit(2)
    cycle.rz(np.pi / 2, 0), cycle.s(0), cycle.append(HGate(label="slow"), [0]), cycle.cz(1, 0)
    with pytest.warns(UserWarning, match="gets the error of 'CZ 0,1'"):
        assert run(cycle, 5, (), problem) == ["RZ(1.571) 0", "S 0", "slow H", "idle", "CZ 0,1"]


def test_tunable_actions_take_the_circuits_values():
    actions = [(RXGate(2 * Parameter("a")), 0), Action(AnyUnitary(), (1, 0), label="pulse")]
    problem, cycle = Problem(Noise.bit_flip([0.1] * 2), actions), QuantumCircuit(2)
    cycle.rx(0.5, 0), cycle.cx(1, 0), cycle.rx(0.5, 0), cycle.delay(1)
    policy = Policy.from_circuit(problem, cycle)
    first, second, third, _ = (policy.problem.actions[k] for k in policy.controller.actions)
    assert first is third and first.values == pytest.approx([0.25])
    assert second.label == "pulse #2" and np.allclose(second.values, np.eye(4)[[0, 1, 3, 2]])
    with pytest.raises(ValueError, match="read only on qubits"):
        Policy.from_circuit(scenarios.cavity(levels=3), cycle)


def test_dead_clbits_do_not_multiply_the_states():
    record, copy = ClassicalRegister(60), ClassicalRegister(60)
    cycle = QuantumCircuit(QuantumRegister(2), record, copy)
    for bit in record:
        cycle.measure(1, bit)
    cycle.store(copy, record)
    with cycle.if_test(expr.index(record, 58)):
        cycle.x(0)
    assert Policy.from_circuit(PROBLEM, cycle).controller.num_states == 61


def test_an_ancilla_may_be_left_in_either_basis():
    cycle = QuantumCircuit(7, 1)
    cycle.reset(5), cycle.h(5), cycle.measure(5, 0)
    with cycle.if_test((0, 1)) as otherwise:
        cycle.h(5)
    with otherwise:
        cycle.s(5)
    policy = Policy.from_circuit(scenarios.circuit_noise(steps=20), cycle)
    assert policy.evaluate().lifetime_gain == pytest.approx(1)


def test_a_cycle_that_measures_the_logical_qubit_is_refused():
    cycle = QuantumCircuit(7, 5)
    cycle.measure(range(5), range(5))
    with pytest.raises(ValueError, match="measures or resets the logical qubit"):
        Policy.from_circuit(scenarios.circuit_noise(), cycle, stabilizers=flag_protocol.STABILIZERS)


def test_slots_are_followed():
    problem = Problem(Noise.bit_flip([0.1] * 2), slots=[Slot([(HGate(), 0)]), Slot([(SGate(), 0)])])
    cycle = QuantumCircuit(1)
    cycle.h(0)
    with pytest.raises(ValueError, match="h on qubit 0 falls in slot 1"):
        Policy.from_circuit(problem, cycle)
    cycle.delay(2), cycle.s(0)
    assert run(cycle, 5, problem=problem) == ["H 0", "idle", "idle", "S 0", "H 0"]


def circuit_of(write, qubits=3, clbits=1):
    circuit = QuantumCircuit(qubits, clbits)
    write(circuit)
    return circuit


def remembers_everything(circuit):
    circuit.measure([1] * 30, range(30))
    with circuit.if_test((circuit.cregs[0], 5)):
        circuit.x(0)


def hidden_in_a_branch(circuit):
    circuit.h(0)
    with circuit.if_test((0, 1)):
        circuit.t(2)


def endless(circuit):
    with circuit.for_loop(range(10**12)):
        circuit.h(0)


def nested_loops(circuit):
    with circuit.for_loop(range(1000)), circuit.for_loop(range(1000)):
        circuit.h(0)


def overfull(circuit):
    with circuit.box(duration=2, unit="dt"):
        circuit.h([0, 0, 0])


def stuck(circuit):
    circuit.measure(0, 0)
    with circuit.while_loop((0, 1)):
        circuit.x(0)


@pytest.mark.parametrize(
    ("cycle", "message"),
    [
        (circuit_of(hidden_in_a_branch), "cycle: the instruction t on qubit 2 matches no action"),
        (circuit_of(lambda c: c.swap(0, 1)), "swap on qubits 0, 1 .* CX 0→1"),
        (circuit_of(lambda c: c.rz(np.pi / 2 + 1e-6, 1)), r"rz\(1.571\) on qubit 1 .* data qubit"),
        (circuit_of(lambda c: c.rx(Parameter("a"), 0)), "unbound parameter"),
        (
            circuit_of(lambda c: c.append(Kraus([np.diag([1, 0]), np.diag([0, 1])]), [0])),
            "kraus on qubit 0 matches no",
        ),
        (circuit_of(lambda c: c.h(3), qubits=4), "h on qubit 3 is outside the problem's 3"),
        (circuit_of(lambda c: c.delay(1, 0, "us")), "1 us is no step, since a step lasts 1"),
        (circuit_of(lambda c: c.delay(10**9)), "1,000,000,000 steps, above the limit"),
        (circuit_of(remembers_everything, clbits=30), "above the limit of .* remember fewer"),
        (circuit_of(endless), "for loops written out"),
        (circuit_of(nested_loops), "for loops written out"),
        (circuit_of(overfull), "holds more than fits in its duration"),
        (circuit_of(lambda c: c.delay(c.add_stretch("a"), 0)), "a delay has no fixed length"),
        (
            circuit_of(lambda c: c.append(AnnotatedOperation(Delay(3), PowerModifier(2)), [0])),
            "a wait",
        ),
        (circuit_of(stuck), "without taking a step"),
        (QuantumCircuit(3), "without taking a step"),
        (circuit_of(lambda c: c.add_input("a", types.Bool())), "input variable a"),
        (stim.Circuit("H 0"), "cycle must be a QuantumCircuit, got a Stim Circuit"),
    ],
)
def test_bad_cycles(cycle, message, monkeypatch):
    monkeypatch.setattr(protocol, "MAX_UNMERGED_STATES", 2000)
    with pytest.raises((TypeError, ValueError), match=message):
        Policy.from_circuit(PROBLEM, cycle)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stabilizers": ["ZZI", "IXI"]}, "commute"),
        ({"stabilizers": ["ZZZ"]}, "must leave one logical qubit"),
        ({"stabilizers": ["ZZ"], "encoder": QuantumCircuit(2)}, "not both"),
        ({"encoder": circuit_of(lambda c: c.t(1))}, "encoder: the instruction t"),
    ],
)
def test_bad_codes(options, message):
    with pytest.raises(ValueError, match=message):
        Policy.from_circuit(PROBLEM, circuit_of(lambda c: c.delay(3)), **options)
