import io
import itertools
import math
import re
from pathlib import Path

import numpy as np
import pytest
from devices import (
    DT,
    TargetBackend,
    aer_estimate,
    busy_times,
    evaluate,
    make_target,
    schedule,
    teleporting_policy,
    with_conditional_time,
    with_preparation,
)
from exact_devices import native_bloch_map
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm3, qpy, transpile
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate
from qiskit.quantum_info import random_unitary
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from random_problems import scripted_controller

from qiskit_rlqec import Noise, Policy, Problem, Slot, check_ibm_rules, scenarios
from qiskit_rlqec.circuits.hardware import native
from qiskit_rlqec.circuits.hardware.conditions import size
from qiskit_rlqec.circuits.hardware.native_history import history_plan
from qiskit_rlqec.circuits.styles.timeline import lay_out
from qiskit_rlqec.control.controller import Controller, Program, idle_controller
from qiskit_rlqec.control.recovery.endings import recover
from qiskit_rlqec.control.scoring.exact import bloch_map
from qiskit_rlqec.problem.paulis import pack

# Aer leaves out relaxation during a measurement, so a long T1 keeps the two models comparable.
TARGET = make_target(t1=2e-3, t2=[1e-3, 60e-6, 40e-6, 1e-3], gate_error=0.02, readout_error=0.05)


@pytest.fixture(scope="module")
def policy():
    return teleporting_policy(TARGET, (2, 1))


def random_policy(target, seed, rounds=2, duration=60e-6, **options):
    """Three states for each slot, with random gates, edges, Paulis and angles."""
    problem = Problem.from_backend(
        target, [1, 0, 2], duration, gate_slots=2, rounds=rounds, **options
    )
    rng, slots = np.random.default_rng(seed), np.arange(9) // 3
    actions = [rng.choice(np.flatnonzero(problem.allowed[slot])) for slot in slots[:6]]
    successors = (slots[:, None] + 1) % 3 * 3 + rng.integers(3, size=(9, 2))
    successors[:6, 1] = -1
    paulis, angles = rng.integers(64, size=(9, 2)), rng.normal(size=(9, 2))
    actions += [len(problem.actions) - 1] * 3
    policy = Policy(problem, Controller.build(actions, successors, paulis, angles))
    # Random gates leave nothing to decode, so each state gets a random last rotation.
    rotations = np.array([random_unitary(2, seed=rng).data for _ in range(9)])
    ending = idle_controller(problem, 9)
    policy._programs[problem.steps] = Program(
        problem.steps, policy.controller, 0, ending, np.arange(9), rotations
    )
    return policy


@pytest.mark.parametrize("seed", range(6))
def test_conditions_on_the_history_follow_the_controller(seed):
    policy = random_policy(TARGET, seed, rounds=6)
    program, controller = policy.program(), policy.controller
    plan = history_plan(lay_out(program))
    for outcomes in np.random.default_rng(seed).integers(2, size=(10, 6)).tolist():
        bits, state = dict(zip(plan.outcome, outcomes, strict=True)), 0

        def taken(options, bits=bits):
            return [rest for test, *rest in options if test is None or evaluate(test, bits)]

        for index, step in enumerate(plan.steps):
            edge = state, bits[step.outcome[0]] if index % 3 == 2 else 0
            assert taken(step.actions) == [[controller.actions[state]]]
            assert taken(step.angles) == [[controller.angles[edge]]]
            assert pack(taken(step.paulis)) == controller.paulis[edge]
            state = controller.successors[edge]
        assert np.allclose(taken(plan.rotations), [[program.rotations[state]]])


@pytest.fixture(params=["history", "stores"])
def logic(request, monkeypatch):
    """Both ways of writing conditions; the second is for runs too long for the first."""
    if request.param == "stores":
        monkeypatch.setattr(native, "history_plan", lambda *_: None)
    return request.param


@pytest.mark.parametrize(("seed", "gate"), [(0, "cz"), (1, "ecr"), (2, "cx")])
def test_every_branch_is_native_and_takes_the_whole_duration(seed, gate, logic):
    target = make_target(gate=gate)
    circuit = random_policy(target, seed).to_circuit(backend=target)
    assert ("store" in circuit.count_ops()) == (logic == "stores")
    assert circuit.num_qubits == 4 and check_ibm_rules(circuit) == []
    for outcome in (0, 1):
        assert busy_times(circuit, target, outcome) == dict.fromkeys(range(3), round(60e-6 / DT))


@pytest.mark.filterwarnings("ignore:this circuit's conditions have")
def test_conditionals_that_do_not_fit_lengthen_the_circuit_with_a_warning_that_mends_it():
    target = make_target()
    tight = random_policy(target, 0, duration=7.5e-6, conditionals=0, feed_forward=6e-7)
    with pytest.warns(UserWarning, match="longer than its problem") as caught:
        circuit = tight.to_circuit(backend=target)
    message = str(caught.pop(UserWarning).message)
    excess = busy_times(circuit, target, 1)[0] * DT - 7.5e-6
    assert f"takes {excess * 1e6:.3g} µs longer" in message
    count = int(re.search(r"conditionals=(\d+)", message)[1])
    duration = 7.5e-6 + 2 * count * 24 * DT
    roomy = random_policy(target, 0, duration=duration, conditionals=count, feed_forward=6e-7)
    assert busy_times(roomy.to_circuit(backend=target), target, 1)[0] == round(duration / DT)


@pytest.mark.parametrize("seed", range(4))
def test_no_branch_is_never_taken(seed):
    circuit = random_policy(TARGET, seed).to_circuit(backend=TARGET)
    values = itertools.product((0, 1), repeat=circuit.num_clbits)
    readings = [dict(zip(circuit.clbits, value, strict=True)) for value in values]
    conditions = [item.operation.condition for item in circuit.data if item.name == "if_else"]
    assert conditions
    for condition in conditions:
        assert {evaluate(condition, bits) for bits in readings} == {0, 1}


@pytest.mark.filterwarnings("ignore:this circuit's conditions have")
@pytest.mark.parametrize("rounds", [6, 14])
def test_conditions_stay_small_and_shallow_however_long_the_run(rounds):
    circuit = random_policy(TARGET, 0, rounds=rounds, duration=200e-6).to_circuit(backend=TARGET)
    sizes = [size(item.operation.condition) for item in circuit.data if item.name == "if_else"]
    sizes += [size(item.operation.rvalue) for item in circuit.data if item.name == "store"]
    operations, depth = np.max(sizes, axis=0)
    assert 1 < operations <= 100 and depth <= 5


def test_its_openqasm_names_physical_qubits(policy):
    circuit = policy.to_circuit(backend=TARGET)
    assert circuit.layout.final_index_layout() == [0, 1, 2, 3]
    submitted = circuit.copy_empty_like().compose(circuit)
    for text in map(qasm3.dumps, (circuit, submitted)):
        assert "measure $2;" in text and "qubit[" not in text


def test_several_ancillas_are_measured_side_by_side():
    target = make_target(5)
    problem = Problem.from_backend(target, range(5), 20e-6, rounds=1, gate_slots=1)
    both = len(problem.actions) - 1
    assert problem.actions[both].measured_qubits == (1, 3)
    paulis = np.zeros((3, 4), dtype=int)
    paulis[1, 2] = pack([("Z", 4)])  # if qubit 1 reads 0 and qubit 3 reads 1
    tables = [0, both, 0], [[1, -1, -1, -1], [2] * 4, [2, -1, -1, -1]], paulis
    program = recover(problem, Controller.build(*tables), search=False)
    circuit = native.to_backend(problem, program, target)
    clocks, events = schedule(circuit, target, 0)
    assert set(clocks.values()) == {5000}
    (first, _, low), (second, _, high) = [event for event in events if event[1].name == "measure"]
    assert first == second and low + high == (1, 3)
    (choice,) = [item.operation for item in circuit.data if item.name == "if_else"]
    written = {item.qubits[0]: item.clbits[0] for item in circuit.data if item.name == "measure"}
    assert evaluate(choice.condition, {written[circuit.qubits[3]]: 1})
    assert not evaluate(choice.condition, {written[circuit.qubits[1]]: 1})


def test_outcomes_may_choose_which_qubits_rest():
    target = make_target(2, t2=[20e-6, 200e-6])
    problem = Problem.from_backend(target, [0, 1], 30e-6, rounds=2, gate_slots=1)
    rest, measure = len(problem.actions) - 2, len(problem.actions) - 1
    successors = [[1, -1], [2, 3], [4, -1], [5, -1], [6, -1], [6, -1], [6, -1]]
    controller = Controller.build([0, measure, 0, 0, 0, rest, 0], successors)
    circuit = native.to_backend(problem, recover(problem, controller, search=False), target)
    for outcome, count in enumerate((4, 2)):
        clocks, events = schedule(circuit, target, outcome)
        assert clocks == {0: 7500, 1: 7500}
        assert sum(gate.name == "x" and on == (0,) for _, gate, on in events) == count


def test_delays_respect_the_alignment():
    target = make_target(alignment=16)
    circuit = random_policy(target, 0).to_circuit(backend=target)
    blocks = [
        circuit,
        *(b for i in circuit.data if i.name == "if_else" for b in i.operation.blocks),
    ]
    delays = [item.params[0] for block in blocks for item in block.data if item.name == "delay"]
    assert delays and all(delay % 16 == 0 for delay in delays)


def test_aers_own_model_of_the_backend_gives_the_exact_score(policy):
    circuit = policy.to_circuit(backend=TARGET)
    estimate, error = aer_estimate(
        with_conditional_time(circuit), TargetBackend(TARGET), 2, shots=400
    )
    assert 0.8 < policy.evaluate().overlap < 0.9 and error < 0.01
    assert estimate == pytest.approx(policy.evaluate().overlap, abs=4 * error)


@pytest.mark.parametrize("seed", range(3))
def test_merged_gate_slots_do_what_the_program_does(seed, logic):
    target = make_target(t1=1.0, t2=1.0, gate_error=0.0, pulse_error=0.0, readout_error=0.2)
    policy = random_policy(target, seed, rounds=3)
    found = native_bloch_map(policy.problem, policy.to_circuit(backend=target), target)
    assert np.abs(found).max() > 0.1
    assert found == pytest.approx(bloch_map(policy.problem, policy.program()), abs=1e-5)


def test_no_conditional_takes_its_time_in_the_middle_of_a_check(logic):
    """The state is copied to a poor qubit and back, and an outcome decides when it comes back."""
    target = make_target(2, t1=1.0, t2=[1.0, 10e-6], pulse_error=0.0, readout_error=0.3)
    # With gates this short, the approximations in their errors hide nothing.
    for name in ("sx", "x", "cz"):
        for on in target[name]:
            target.update_instruction_properties(name, on, InstructionProperties(DT, 0.0))
    problem = Problem.from_backend(target, [0, 1], 30e-6, gate_slots=3, rounds=2)
    known = [action.label for action in problem.actions]
    start, copy = ["idle", "idle", "idle", "measure 1"], "CX 0→1"
    labels = [*start, copy, copy, "idle", copy, "idle", copy, "measure 1", "idle"]
    successors = [[following, -1] for following in (1, 2, 3, 4, 5, 6, 10, 8, 9, 10, 11, 11)]
    successors[3], successors[10] = [4, 7], [11, 11]
    controller = Controller.build([known.index(label) for label in labels], successors)
    program = recover(problem, controller, search=False)
    circuit = native.to_backend(problem, program, target)
    model = bloch_map(problem, program)
    assert 0.99 < model[0, 1] < 0.999
    # One conditional between the two CX would cost 1e-2.
    assert native_bloch_map(problem, circuit, target) == pytest.approx(model, abs=1e-3)


def test_aers_model_counts_a_delay_inside_a_branch_once():
    circuit = QuantumCircuit(2, 1)
    with circuit.if_test((0, 0)):
        circuit.delay(round(10e-6 / DT), 1)
    backend = TargetBackend(make_target(2, t1=1.0, t2=[1.0, 10e-6]))
    estimate, _ = aer_estimate(circuit, backend, 1, shots=1)
    assert estimate == pytest.approx((1 + np.exp(-1)) / 2)


def survives(circuit, qubit):
    """Whether |+> comes back every time on a noiseless simulator."""
    whole = circuit.copy_empty_like()
    whole.add_register(result := ClassicalRegister(1, "result"))
    whole.h(qubit)
    whole.compose(circuit, inplace=True)
    whole.h(qubit)
    whole.measure(qubit, result)
    counts = AerSimulator().run(whole, shots=50, seed_simulator=1).result().get_counts()
    return len(counts) > 1 and all(key[0] == "0" for key in counts)


def test_it_survives_qpy(policy, logic):
    circuit, file = policy.to_circuit(backend=TARGET), io.BytesIO()
    qpy.dump(circuit, file)
    (loaded,) = qpy.load(io.BytesIO(file.getvalue()))
    assert loaded == circuit and loaded.metadata == {"qubits": [2, 1], "data_qubit": 2}
    assert busy_times(loaded, TARGET, 1) == {1: 1500, 2: 1500}
    assert survives(loaded, 2)


@pytest.mark.parametrize("own_registers", [True, False])
def test_it_composes_onto_other_qubits_and_bits_of_a_larger_circuit(policy, own_registers, logic):
    circuit = policy.to_circuit(backend=TARGET)
    large = QuantumCircuit(
        QuantumRegister(100 if logic == "history" else 9, "big"), ClassicalRegister(3, "c")
    )
    for register in circuit.cregs if own_registers else [ClassicalRegister(circuit.num_clbits)]:
        large.add_register(register)
    large.compose(circuit, [7, 0, 8, 3], large.clbits[3:], inplace=True)
    assert survives(large, 8) and survives(transpile(large, optimization_level=1), 8)


def test_it_runs_through_the_sampler_of_a_fake_backend():
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    # The smallest fake with if_else: Aer takes seconds to build the noise of a large one.
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeManilaV2()
    circuit = teleporting_policy(backend, (3, 4), 12e-6).to_circuit(backend=backend)
    sampler = runtime.SamplerV2(backend, options={"simulator": {"seed_simulator": 5}})
    (result,) = sampler.run([with_preparation(circuit, 3)], shots=200).result()
    assert result.data.result.get_counts()["1"] > 160


def test_a_saved_policy_gives_the_same_circuit(policy, tmp_path):
    policy.save(tmp_path / "device.rlqec")
    loaded = Policy.load(tmp_path / "device.rlqec")
    assert loaded.to_circuit(backend=TARGET) == policy.to_circuit(backend=TARGET)


def test_no_feedback_needs_no_logic_and_other_lengths_work():
    problem = Problem.from_backend(TARGET, [2, 3], 20e-6)
    policy = Policy(problem, scripted_controller(problem, ["CX 0→1", "CX 1→0"]))
    circuit = policy.to_circuit(backend=TARGET, steps=8)
    assert circuit.num_clbits == 0 and circuit.count_ops()["cz"] >= 3
    length = round(problem.variant(steps=8).duration / DT)
    assert busy_times(circuit, TARGET, 0) == {2: length, 3: length}


def slower():
    target = make_target()
    target.update_instruction_properties("cz", (1, 2), InstructionProperties(400e-9, 0.01))
    return target


@pytest.mark.filterwarnings("ignore:the policy was trained")
@pytest.mark.parametrize(
    ("backend", "message"),
    [
        (make_target(2), "qubit 2 is out of range"),
        (make_target(links=[(0, 1), (2, 3)]), "not connected"),
        (make_target(gate_error=1.0), "is dead"),
        (make_target(alignment=16), "alignment 1, but"),
        (make_target(omit=["if_else"]), "does not support if_else"),
        (slower(), "slower than the backend that the policy was trained for"),
    ],
)
def test_a_backend_that_does_not_match_is_refused(policy, backend, message):
    with pytest.raises(ValueError, match=message):
        policy.to_circuit(backend=backend)


def test_another_device_is_refused_but_a_new_calibration_only_warns():
    policy = teleporting_policy(TargetBackend(TARGET, "fake_toy"))
    with pytest.raises(ValueError, match="fake_toy, not for ibm_other"):
        policy.to_circuit(backend=TargetBackend(make_target(), "ibm_other"))
    with pytest.warns(UserWarning, match="another calibration"):
        policy.to_circuit(backend=TargetBackend(make_target(), "ibm_toy"))


def test_a_policy_without_a_device_goes_on_the_first_qubits_with_a_warning():
    gates = Slot([(CXGate(), (0, 1)), (CXGate(), (1, 0))])
    noise = Noise.bit_flip([0.1, 0.001])
    problem = Problem(noise, slots=[gates, gates, Slot([(Measure(), (0,))])], steps=5)
    policy = Policy(problem, scripted_controller(problem, ["CX 0→1", "CX 1→0", "measure 0"]))
    with pytest.warns(UserWarning, match=r"not trained for the target.*\[0, 1\]"):
        circuit = policy.to_circuit(backend=TARGET)
    assert len(set(busy_times(circuit, TARGET, 1, 0).values())) == 1
    assert circuit.count_ops()["measure"] == 1


def test_a_policy_that_needs_routing_or_a_relay_is_refused():
    problem = scenarios.bit_flip(steps=6)
    with pytest.raises(ValueError, match=r"cx on \[0, 2\].*without routing"):
        Policy(problem, scripted_controller(problem, ["CX 0→2"])).to_circuit(backend=TARGET)
    known = [action.label for action in problem.actions]
    actions = [known.index(label) for label in ("measure 3", "measure 2", "idle")]
    adaptive = Controller.build(actions, [[2, 1], [2, 2], [2, -1]])
    with pytest.raises(ValueError, match="relay"):
        Policy(problem, adaptive).to_circuit(backend=TARGET)


@pytest.mark.filterwarnings("ignore:the policy was trained")
def test_a_problem_from_a_calibration_exports_to_the_backend_of_that_name():
    fakes = pytest.importorskip("qiskit_ibm_runtime.fake_provider")
    backend = fakes.FakeManilaV2()
    policy = teleporting_policy(backend.properties(), (3, 4), 30e-6)
    circuit = policy.to_circuit(backend=backend)
    each = 16 * math.ceil(
        policy.problem.device.conditional_time * policy.problem.device.dt / backend.dt / 16 - 1e-6
    )
    (length,) = set(busy_times(circuit, backend.target, 1, each).values())
    assert length * backend.dt == pytest.approx(30e-6, abs=1e-8)
    assert check_ibm_rules(circuit) == []
    with pytest.raises(ValueError, match="not for fake_athens"):
        policy.to_circuit(backend=fakes.FakeAthensV2())


def test_a_policy_of_format_1_keeps_its_score_and_its_circuit():
    folder = Path(__file__).parent
    policy = Policy.load(folder / "device-v1.rlqec")
    assert policy.evaluate().overlap == pytest.approx(0.8642220784630077, abs=1e-12)
    with open(folder / "device-v1.qpy", "rb") as file:
        assert policy.to_circuit(backend=TARGET) == qpy.load(file)[0]
