import dataclasses
import io
import warnings

import flag_protocol
import numpy as np
import pytest
from exact_circuits import ExactRun, instructions, random_program, trace
from qiskit import QuantumCircuit, qasm3, qpy, transpile
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import CXGate, HGate, RXGate, XGate
from qiskit.quantum_info import Kraus
from random_problems import clifford_problem, dense_problem, random_controller, scripted_controller

from qiskit_rlqec import Action, Noise, Policy, Problem, Slot, check_ibm_rules, scenarios
from qiskit_rlqec.circuits.export import STYLES, build, to_circuit
from qiskit_rlqec.circuits.hardware.rules import count_broadcasts
from qiskit_rlqec.circuits.styles import loop
from qiskit_rlqec.control.controller import Controller, Program, concatenate, idle_controller
from qiskit_rlqec.control.scoring.exact import bloch_map

UNROLLED = ("if_test", "ibm")


def bare(problem, controller, steps):
    """The program with no decoding."""
    entry = np.zeros(controller.num_states, dtype=int)
    return Program(steps, controller, 0, idle_controller(problem), entry, np.eye(2)[None] + 0j)


def fork(problem, labels):
    """Measure qubit 1 along x, and take the action of that outcome; the next outcome corrects."""
    known = [action.label for action in problem.actions]
    actions = [known.index(label) for label in ["H 1", "measure 1", *labels]]
    width = max(action.num_outcomes for action in problem.actions)
    successors = np.zeros((4, width), dtype=int)
    successors[0], successors[1, :2] = 1, (2, 3)
    counts = np.array([problem.actions[action].num_outcomes for action in actions])
    successors[np.arange(width) >= counts[:, None]] = -1
    paulis = np.zeros((4, width), dtype=int)
    paulis[2:] = np.arange(width)
    return Controller.build(actions, successors, paulis)


def size(circuit):
    return sum(1 for _ in instructions(circuit))


def assert_exact(problem, program, circuit, clbits=0):
    run = ExactRun(problem, circuit, clbits)
    np.testing.assert_allclose(run.bloch_map, bloch_map(problem, program), atol=1e-10)
    assert run.ticks == {program.steps}
    assert run.relay_excitation < 1e-12


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("make", [clifford_problem, dense_problem])
@pytest.mark.parametrize(
    ("seed", "steps", "ending_steps"),
    [(0, 1, 0), (1, 1, 1), (2, 4, 0), (3, 4, 4), (4, 7, 2), (5, 6, 1)],
)
def test_every_branch_sums_to_the_exact_map(style, make, seed, steps, ending_steps):
    problem = make(seed)
    program = random_program(problem, seed, steps, ending_steps, states=9)
    assert np.abs(bloch_map(problem, program)).max() > 1e-3
    # Clbits that start at 1, as after an earlier run, must not matter.
    assert_exact(problem, program, to_circuit(problem, program, style), clbits=-(seed % 2))


def test_a_switch_split_in_two_levels_is_the_same_circuit(monkeypatch):
    monkeypatch.setattr(loop, "_WIDEST_SWITCH_BITS", 2)
    problem = dense_problem(0)
    program = random_program(problem, 0, 7, 2, states=20)
    circuit = to_circuit(problem, program, "loop")
    assert {"state_high", "correction_high"} <= {register.name for register in circuit.cregs}
    assert_exact(problem, program, circuit, clbits=-1)


def mixed_actions():
    along_x, along_y, late, twice = (QuantumCircuit(2, 2) for _ in range(4))
    along_x.h(1), along_x.cx(0, 1), along_x.measure(1, 0), along_x.h(1)
    along_y.sx(1), along_y.cz(0, 1), along_y.measure(1, 0), along_y.ry(0.3, 0)
    late.reset(1), late.cry(0.8, 0, 1), late.measure(1, 0)
    twice.ry(0.4, 0), twice.measure([1, 0], [0, 1]), twice.reset(1)
    named = {"x": along_x, "y": along_y, "late": late, "twice": twice}
    damping = Kraus([np.diag([1, 0.8]), np.array([[0, 0.6], [0, 0]])])
    return Problem(
        Noise.thermal_relaxation([9.0, 7.0], [8.0, 5.0]),
        [
            *(Action(circuit, (0, 1), label=label) for label, circuit in named.items()),
            *[(HGate(), 1), (Measure(), 1), (Reset(), 1), (Reset(), 0), (CXGate(), (0, 1))],
            Action(Measure(), 0, error=damping, label="damped"),
            Action(QuantumCircuit(1), 0, error=damping, label="noisy wait"),
            Action(RXGate(0.5), 0, label="rx"),
            Action(RXGate(0.5), 0, error=damping, label="noisy rx"),
        ],
        readout_error=[(0.3, 0.05), (0.1, 0.2)],
    )


@pytest.mark.parametrize(
    ("labels", "relay"),
    [
        (("x", "y"), False),
        (("x", "measure 1"), False),
        (("CX 0→1", "idle"), False),
        (("noisy wait", "idle"), False),
        (("rx", "noisy rx"), False),
        (("x", "idle"), True),
        (("damped", "measure 1"), True),
        (("reset 0", "reset 1"), True),
        (("late", "twice"), True),
        (("reset 1", "y"), True),
    ],
)
def test_ibm_takes_a_relay_only_where_branches_measure_differently(labels, relay):
    problem = mixed_actions()
    program = bare(problem, fork(problem, labels), 6)
    circuit = to_circuit(problem, program, "ibm")
    assert circuit.num_qubits == 2 + relay
    assert check_ibm_rules(circuit) == []
    assert_exact(problem, program, circuit)


@pytest.mark.parametrize("style", STYLES)
def test_the_contract(style):
    problem = clifford_problem(0)
    circuit = to_circuit(problem, random_program(problem, 0, 12, 3), style)
    items = [item for item, _ in instructions(circuit)]
    offered = {op.instruction.name for action in problem.actions for op in action.operations}
    logic = {"if_else", "store", "barrier"} | {"while_loop", "switch_case"}
    assert {item.name for item in items} <= offered | logic | {"x", "y", "z", "u", "swap"}
    assert {item.qubits for item in items if item.label == "tick"} == {tuple(circuit.qubits[:3])}
    assert circuit.num_qubits == 3 + (style == "ibm")
    names = [item.name for item in items]
    if style == "loop":
        assert names.count("while_loop") == 1
        assert next(i for i in items if i.name == "while_loop").params[0][0].name == "switch_case"
    else:
        assert max(depth for _, depth in instructions(circuit)) == 1
        assert not {"while_loop", "switch_case"} & set(names)


@pytest.mark.parametrize("style", UNROLLED)
def test_no_feedback_needs_no_logic(style):
    problem = scenarios.bit_flip(steps=30)
    policy = Policy(problem, scripted_controller(problem, ["CX 0→1", "CX 0→2"]))
    # Outcomes that lead to different states, but never to a different gate, are no feedback.
    measure = [action.label for action in problem.actions].index("measure 3")
    blind = Controller.build([measure] * 3, [[1, 2], [2, 0], [0, 1]], paulis=1)
    for program in (bare(problem, policy.controller, 30), bare(problem, blind, 30)):
        circuit = to_circuit(problem, program, style)
        assert set(circuit.count_ops()) <= {"barrier", "cx", "measure", "x"}
        assert circuit.num_qubits == 4
        assert circuit.num_clbits == (program.controller is blind)


def test_qubit_k_is_problem_qubit_k():
    problem = Problem(Noise.bit_flip(0.1, num_qubits=3), [(CXGate(), (2, 0))], data_qubit=2)
    program = bare(problem, scripted_controller(problem, ["CX 2→0"]), 1)
    program = dataclasses.replace(program, rotations=HGate().to_matrix()[None] * 1j)
    expected = QuantumCircuit(3)
    expected.cx(2, 0), expected.barrier(label="tick"), expected.h(2)
    assert to_circuit(problem, program) == expected


@pytest.mark.parametrize("style", STYLES)
def test_size_is_linear_in_the_steps_and_flat_for_the_loop(style):
    problem = clifford_problem(1)
    small, medium, large = (
        size(build(problem, random_program(problem, 1, steps, 2), style)) for steps in (40, 80, 160)
    )
    if style == "loop":
        # One more store for each bit of the counter.
        assert (medium, large) == (small + 1, small + 2)
    else:
        assert large - medium == 2 * (medium - small) > 0


@pytest.mark.parametrize("style", ["if_test", "loop"])
def test_thousands_of_states_and_hundreds_of_angles(style):
    noise, states = Noise.bit_flip(0.0, num_qubits=2), np.arange(2**11 - 1)
    problem = Problem(noise, [(Measure(), 1)])
    angles = np.random.default_rng(0).integers(300, size=(len(states), 2)) / 500
    tree = Controller.build(
        np.ones_like(states), (2 * states[:, None] + [1, 2]) % len(states), 0, angles
    )
    circuit = build(problem, bare(problem, tree, 11), style)
    assert max(map(len, circuit.cregs)) <= 10
    for outcomes in np.random.default_rng(1).integers(2, size=(4, 11)):
        state, expected = 0, []
        for outcome in outcomes:
            expected.append(angles[state, outcome])
            state = tree.successors[state, outcome]
        taken = [item.params[0] for item in trace(circuit, outcomes) if item.name == "rz"]
        assert taken == [angle for angle in expected if angle]


@pytest.mark.parametrize("style", STYLES)
def test_circuits_survive_qpy_qasm_and_the_transpiler(style):
    problem = dense_problem(3)
    program = random_program(problem, 7, 6, 2, states=12)
    circuit, file = to_circuit(problem, program, style), io.BytesIO()
    assert "unitary" in {item.name for item, _ in instructions(circuit)}
    qpy.dump(circuit, file)
    file.seek(0)
    (loaded,) = qpy.load(file)
    assert loaded == circuit
    ticks = [item.label for item, _ in instructions(loaded)].count("tick")
    assert ticks == (1 if style == "loop" else 6)
    measurements = [item.name for item, _ in instructions(circuit)].count("measure")
    assert qasm3.dumps(circuit).count("= measure") == measurements > 0
    basis = ["u", "cx", "measure", "reset", "if_else", "while_loop", "switch_case"]
    if style != "ibm":  # The noise finds a relay's readout by its CX, which the transpiler moves.
        assert_exact(problem, program, transpile(circuit, basis_gates=basis, optimization_level=1))


def slotted_bit_flips(states_per_slot):
    """Slots gate, gate, measure qubit 3, and a controller that uses all that they offer."""
    gates = [a for a in scenarios.bit_flip().actions[1:] if not a.measured_qubits]
    slots = [Slot(gates), Slot(gates), Slot([(Measure(), 3)])]
    problem = Problem(Noise.bit_flip(1 / 1200, num_qubits=4), slots=slots)
    rng, slot = np.random.default_rng(0), np.arange(3 * states_per_slot) % 3
    actions = np.where(slot == 2, len(gates) + 1, rng.integers(len(gates) + 1, size=len(slot)))
    successors = (slot[:, None] + 1) % 3 + 3 * rng.integers(states_per_slot, size=(len(slot), 2))
    successors[:, 0] = (np.arange(len(slot)) + 1) % len(slot)
    successors[slot != 2, 1] = -1
    flips = rng.integers(2, size=(len(slot), 2, 4)) @ 4 ** np.arange(4)
    return problem, Controller.build(actions, successors, flips)


def test_a_large_slotted_controller_keeps_within_the_broadcasts():
    problem, controller = slotted_bit_flips(50)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        circuit = to_circuit(problem, bare(problem, controller, 200), "ibm")
    assert circuit.num_qubits == 4
    assert circuit.count_ops()["measure"] == 66
    assert 0.1 < count_broadcasts(circuit).share < 0.6


def test_past_the_broadcasts_export_warns_and_still_works():
    problem, controller = slotted_bit_flips(4)
    policy = Policy(problem, controller)
    policy._programs[900] = bare(problem, controller, 900)
    with pytest.warns(UserWarning, match="broadcasts") as caught:
        circuit = policy.to_circuit("ibm", steps=900)
    assert caught[0].filename == __file__
    assert [violation.rule for violation in check_ibm_rules(circuit)] == ["broadcasts"]


def test_logic_too_large_for_memory_is_refused_with_the_way_out():
    problem, controller = slotted_bit_flips(1000)
    program = bare(problem, controller, 10_000)
    with pytest.raises(ValueError, match="above the limit of 5e.07; use style='loop'"):
        to_circuit(problem, program, "if_test")


def test_bad_input():
    problem = Problem(Noise.bit_flip(0.1, num_qubits=1), [(XGate(), 0)])
    program = bare(problem, idle_controller(problem), 3)
    with pytest.raises(ValueError, match="unknown style 'IBM'"):
        to_circuit(problem, program, "IBM")
    for ending_steps in (0, 3):
        broken = dataclasses.replace(program, entry=np.array([-1]), ending_steps=ending_steps)
        with pytest.raises(ValueError, match="no entry"):
            to_circuit(problem, broken)


def with_waits(problem, seed):
    """Runs of idle states of every shape: long, shared, corrected, at the start, and closed."""
    rng, core = np.random.default_rng(seed), random_controller(problem, seed, 6)
    waits = idle_controller(problem, 40)
    waits.successors[:, 0] = np.where(
        rng.random(40) < 0.8, np.arange(1, 41), rng.integers(46, size=40)
    )
    waits.paulis[:, 0] = rng.integers(64, size=40) * (rng.random(40) < 0.1)
    waits.successors[3, 0] = 40
    return concatenate([waits, core.select(np.arange(6), rng.integers(46, size=6))])


@pytest.mark.parametrize("seed", range(6))
def test_a_countdown_stands_for_the_states_of_a_wait(seed, monkeypatch):
    monkeypatch.setattr(loop, "_FEWEST_WAITS", 1)
    problem = clifford_problem(seed)
    program = random_program(problem, seed, 14 + seed, seed % 3, states=46)
    program = dataclasses.replace(program, controller=with_waits(problem, seed))
    circuit = to_circuit(problem, program, "loop")
    assert "wait" in {register.name for register in circuit.cregs}
    assert_exact(problem, program, circuit, clbits=-(seed % 2))


@pytest.mark.parametrize(("seed", "style"), [*enumerate(STYLES), (3, "loop"), (4, "loop")])
def test_states_that_last_wait_before_their_corrections(seed, style, monkeypatch):
    """The hand-over falls within waits, and each of their steps has an entry of its own."""
    monkeypatch.setattr(loop, "_FEWEST_WAITS", 1)
    problem, rng = dense_problem(seed), np.random.default_rng(seed)
    program = random_program(problem, seed, 13, 1)
    timed = dataclasses.replace(program.controller, durations=rng.integers(1, 6, size=6))
    entry = rng.integers(4, size=timed.num_expanded_states)
    program = dataclasses.replace(program, controller=timed, entry=entry)
    circuit = to_circuit(problem, program, style)
    assert ("wait" in {register.name for register in circuit.cregs}) == (style == "loop")
    assert_exact(problem, program.expanded(), circuit, clbits=-(seed % 2))


def test_a_long_run_with_feedback_is_a_small_loop_by_default():
    def export(wait):
        cycle = flag_protocol.cycle(wait)
        controller = Policy.from_circuit(problem, cycle).controller
        return to_circuit(problem, bare(problem, controller, problem.steps))

    problem = scenarios.circuit_noise()
    short, long = export(50), export(5000)
    assert "while_loop" in long.count_ops()
    assert size(long) - size(short) < 10
