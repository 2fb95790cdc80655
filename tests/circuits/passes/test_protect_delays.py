import io
import warnings

import numpy as np
import pytest
from devices import DT, busy_times, make_target, teleporting_policy
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Parameter, Reset
from qiskit.circuit.library import CXGate
from qiskit.quantum_info import DensityMatrix, state_fidelity
from qiskit.transpiler import InstructionProperties, PassManager, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from random_problems import scripted_controller

from qiskit_rlqec import (
    Action,
    Noise,
    Policy,
    Problem,
    ProtectDelays,
    baselines,
    check_ibm_rules,
    scenarios,
)
from qiskit_rlqec.chips import single_qubit
from qiskit_rlqec.control.controller import Controller
from qiskit_rlqec.problem.paulis import pack

TARGET = make_target(5, t2=[2e-4, 2e-4, 1e-5, 2e-4, 2e-4])


@pytest.fixture(scope="module")
def teleport():
    return teleporting_policy(TARGET, (2, 1), 10e-6)


@pytest.fixture(scope="module")
def mover():
    """For physical qubits 2 and 3, trained on 20 µs."""
    problem = Problem.from_backend(TARGET, [2, 3], 20e-6)
    return Policy(problem, scripted_controller(problem, ["CX 0→1", "CX 1→0"]))


@pytest.fixture(scope="module")
def plain():
    """No device: the data is problem qubit 1, and a step lasts 2."""
    actions = [(CXGate(), (0, 1)), (CXGate(), (1, 0))]
    problem = Problem(Noise.bit_flip([1e-5, 1e-2]), actions, steps=10, dt=2, data_qubit=1)
    return Policy(problem, scripted_controller(problem, ["CX 1→0", "CX 0→1"]))


def run(policy, circuit, **options):
    manager = PassManager(ProtectDelays(policy, **options))
    return manager.run(circuit), manager.property_set["protected_delays"]


def entangled(count, data, partner):
    circuit = QuantumCircuit(count)
    circuit.u(1.1, 0.4, 0, partner)
    circuit.cx(partner, data)
    circuit.rx(0.3, data)
    return circuit


def final_state(circuit):
    circuit = circuit.copy()
    circuit.save_density_matrix()
    result = AerSimulator(method="density_matrix").run(circuit, shots=30, seed_simulator=2).result()
    return DensityMatrix(result.data()["density_matrix"])


def assert_same_state(first, second):
    assert state_fidelity(final_state(first), final_state(second)) == pytest.approx(1, abs=1e-7)


def waited(circuit, qubit):
    delays = [item for item in circuit.data if item.name == "delay"]
    return sum(item.params[0] for item in delays if item.qubits[0] == circuit.qubits[qubit])


def test_entanglement_is_kept_and_the_ancilla_ends_in_zero(teleport):
    circuit = entangled(5, 2, 4)
    circuit.delay(10, 2, "us")
    circuit.cx(2, 0)
    result, used = run(teleport, circuit)
    assert used == [(2, 1)] and result.count_ops()["measure"] == 1
    assert check_ibm_rules(result) == []
    assert_same_state(result, circuit)


@pytest.mark.parametrize(
    ("amount", "unit"), [(5000, "dt"), (7777, "dt"), (12, "us"), (4.1e-5, "s"), (20000, "ns")]
)
@pytest.mark.parametrize("needed_later", [False, True])
def test_the_memory_is_as_long_as_the_delay(mover, amount, unit, needed_later):
    circuit = QuantumCircuit(5)
    circuit.delay(amount, 2, unit)
    if needed_later:
        circuit.barrier(2, 3)
    result, used = run(mover, circuit)
    length = round(amount * {"dt": DT, "us": 1e-6, "s": 1, "ns": 1e-9}[unit] / DT)
    assert used == [(2, 3)] and result.count_ops()["cz"] >= 3
    reset = 0 if needed_later else 558
    assert busy_times(result, TARGET, 0) == {2: length, 3: length + reset}


def test_a_delay_with_no_room_for_the_reset_is_still_protected(mover):
    circuit = QuantumCircuit(5)
    circuit.delay(500, 2)
    circuit.barrier(2, 3)
    result, used = run(mover, circuit, min_duration=0)
    result.data.pop()
    assert used == [(2, 3)] and busy_times(result, TARGET, 0) == {2: 500, 3: 500 + 558}


def test_a_reset_of_unknown_duration_comes_after_the_delay(mover):
    target = make_target(5, t2=[2e-4, 2e-4, 1e-5, 2e-4, 2e-4], omit=["reset"])
    target.add_instruction(Reset(), {(qubit,): None for qubit in range(5)})
    policy = Policy(Problem.from_backend(target, [2, 3], 20e-6), mover.controller)
    circuit = QuantumCircuit(5)
    circuit.delay(5000, 2)
    circuit.barrier(2, 3)
    result, used = run(policy, circuit)
    result.data.pop()
    assert used == [(2, 3)] and busy_times(result, TARGET, 0) == {2: 5000, 3: 5000 + 558}


def test_by_default_a_short_delay_is_replaced_only_if_that_helps(mover, plain):
    def replaced(policy, amount, **options):
        circuit = QuantumCircuit(5)
        circuit.delay(amount, 2)
        return bool(run(policy, circuit, **options)[1])

    assert [replaced(mover, n) for n in (10, 150, 3000)] == [False, False, True]
    even = Problem.from_backend(make_target(5, t2=[2e-4, 2e-4, 2e-4, 2e-5, 2e-4]), [2, 3], 20e-6)
    pointless = Policy(even, mover.controller)
    assert [replaced(pointless, n) for n in (3000, 5000)] == [False, True]
    assert not replaced(mover, 3000, min_duration=15e-6)
    assert [replaced(plain, n) for n in (1, 4, 16)] == [False, False, True]
    assert replaced(plain, 4, min_duration=0)


@pytest.mark.parametrize(
    ("amount", "unit", "options", "ticks", "total"),
    [
        (41, "dt", {}, 20, 41),
        (3.0, "us", {"time_unit": 1e-7, "dt": 4e-9}, 15, 750),
        (1001, "dt", {"time_unit": 1e-7, "dt": 4e-9}, 20, 1001),
    ],
)
def test_a_policy_without_a_device_gets_a_wait_in_each_step(
    plain, amount, unit, options, ticks, total
):
    circuit = entangled(3, 0, 1)
    circuit.delay(amount, 0, unit)
    result, used = run(plain, circuit, **options)
    assert used == [(2, 0)] and sum(item.label == "tick" for item in result.data) == ticks
    assert waited(result, 0) == total
    assert_same_state(result, circuit)


def delays(circuit):
    return [(item.params[0], item.operation.unit) for item in circuit.data if item.name == "delay"]


def through_qpy(circuit):
    qpy.dump(circuit, file := io.BytesIO())
    return qpy.load(io.BytesIO(file.getvalue()))[0]


def test_the_delays_that_the_pass_writes_survive_qpy(plain, mover):
    circuit = entangled(5, 2, 1)
    circuit.delay(20, 2, "us")
    circuit.delay(25.5, [0, 3], "us")
    with pytest.warns(UserWarning, match="one dt to be 1e-07 s.*give dt"):
        guessed = run(plain, circuit, time_unit=1e-7)[0]
    on_device = run(mover, circuit)[0]
    assert waited(guessed, 0) == 255 and delays(on_device).count((6375 - 5000, "dt")) == 1
    for result in (guessed, on_device):
        # The other qubit's delay is the user's own, and stays as it was.
        result.data = [item for item in result.data if item.params != [25.5]]
        assert delays(through_qpy(result)) == delays(result)
        assert {unit for _, unit in delays(result)} == {"dt"}


def test_steps_in_seconds_keep_their_unit_until_dt_is_given(plain):
    actions = [(CXGate(), (0, 1)), (CXGate(), (1, 0))]
    problem = Problem(Noise.bit_flip([10, 1e4]), actions, steps=10, dt=1e-6, data_qubit=1)
    policy, circuit = Policy(problem, plain.controller), entangled(3, 0, 1)
    circuit.delay(10, 0, "us")
    with pytest.warns(UserWarning, match="QPY loses"):
        assert waited(run(policy, circuit)[0], 0) == pytest.approx(10)
    assert set(delays(run(policy, circuit, dt=4e-9)[0])) == {(250, "dt")}


def test_a_device_without_reset_gets_none_and_its_ancilla_serves_once(mover):
    target = make_target(5, t2=[2e-4, 2e-4, 1e-5, 2e-4, 2e-4], omit=["reset"])
    policy = Policy(Problem.from_backend(target, [2, 3], 20e-6), mover.controller)
    circuit = entangled(5, 2, 1)
    circuit.delay(5000, 2)
    result, used = run(policy, circuit)
    assert used == [(2, 3)] and "reset" not in result.count_ops()
    twice = circuit.copy()
    twice.x(2)
    twice.delay(5000, 2)
    circuit.measure_all()
    for given, expected in [(twice, [(2, 3)]), (circuit, [])]:
        with pytest.warns(UserWarning, match="found 0; the device has no reset"):
            assert run(policy, given)[1] == expected


def test_a_unit_that_cannot_be_meant_gets_a_warning(plain):
    circuit = entangled(3, 0, 1)
    circuit.delay(50, 0, "us")
    with pytest.warns(UserWarning, match="time_unit"):
        assert run(plain, circuit)[0] == circuit


@pytest.mark.parametrize(
    ("before", "after", "free"),
    [
        ([], [("cx", 0, 2)], True),
        ([("cx", 0, 2), ("reset", 2)], [], True),
        ([("h", 2), ("reset", 2)], [("barrier",), ("h", 2)], True),
        ([("delay", 40, 2)], [], True),
        ([("cx", 0, 2)], [], False),
        ([("x", 2), ("barrier",)], [], False),
        ([], [("h", 2), ("cx", 2, 0)], False),
        ([("reset", 2), ("h", 2)], [], False),
        ([("x", 2), ("delay", 3, 2), ("reset", 2)], [], False),
    ],
)
def test_only_a_free_ancilla_is_taken(plain, before, after, free):
    circuit = entangled(3, 0, 1)
    for name, *arguments in [*before, ("delay", 40, 0), *after]:
        getattr(circuit, name)(*arguments)
    if free:
        result, used = run(plain, circuit)
        assert used == [(2, 0)] and waited(result, 2) == 40
        assert_same_state(result, circuit)
    else:
        with pytest.warns(UserWarning, match="needs 1 free ancillas.*found 0"):
            assert run(plain, circuit)[0] == circuit


def test_delays_at_one_time_get_their_own_ancillas_and_later_ones_reuse_them(teleport):
    circuit = entangled(4, 0, 1)
    circuit.delay(3600, [0, 1])
    circuit.cx(0, 1)
    circuit.delay(3600, 1)
    result, used = run(teleport, circuit)
    assert used == [(0, 2), (1, 3), (1, 2)]
    assert len({register.name for register in result.cregs}) == len(result.cregs)
    assert_same_state(result, circuit)
    with warnings.catch_warnings(action="error"):
        assert run(teleport, result)[1] == []


def test_a_memory_keeps_its_echoes(mover):
    circuit = QuantumCircuit(5)
    circuit.delay(5000, 2)
    native = mover.to_circuit(backend=TARGET).count_ops()
    assert native["x"] > 4 and run(mover, circuit)[0].count_ops()["x"] == native["x"]


def test_conditionals_with_no_room_get_fewer_rounds():
    problem = Problem.from_backend(TARGET, [2, 3], 20e-6, conditionals=0, conditional_time=8e-7)
    measure = [action.label for action in problem.actions].index("measure 1")
    paulis = [[0, 0], [0, 0], [0, pack([("X", 1)])]]
    policy = Policy(problem, Controller.build([0, 0, measure], [[1, -1], [2, -1], [0, 0]], paulis))
    circuit = QuantumCircuit(5)
    circuit.delay(5000, 2)
    result, used = run(policy, circuit)
    assert used == [(2, 3)] and 0 < result.count_ops()["measure"] < problem.steps // 3
    assert busy_times(result, TARGET, 1, conditional=200)[2] == 5000


def test_one_ancilla_serves_only_one_of_two_delays_at_one_time(plain):
    circuit = entangled(3, 0, 1)
    circuit.delay(40, [0, 1, 2])
    with pytest.warns(UserWarning, match="delay on qubit 1"):
        result, used = run(plain, circuit)
    assert used == [(2, 0)] and [waited(result, q) for q in range(3)] == [40] * 3


def test_a_physical_circuit_uses_only_the_trained_qubits(mover):
    circuit = entangled(5, 2, 1)
    circuit.delay(5000, [1, 2])
    assert run(mover, circuit)[1] == [(2, 3)]
    assert len(run(mover, circuit, physical=False)[1]) == 2
    with pytest.raises(ValueError, match=r"physical qubits \[2, 3\]"):
        run(mover, QuantumCircuit(3), physical=True)
    with pytest.warns(UserWarning, match=r"qubit 2, but the long delays are on qubits \[0\]"):
        assert run(mover, waiting(5, 0))[1] == []


def test_some_delays_are_left_alone(plain):
    circuit = QuantumCircuit(5, 1)
    circuit.h(0)
    circuit.delay(Parameter("t"), 0)
    circuit.delay(40, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.delay(40, 0)
    assert run(plain, circuit) == (circuit, [])


def test_the_preset_pass_manager_keeps_the_memory(teleport):
    circuit = entangled(5, 2, 3)
    circuit.delay(10, 2, "us")
    manager = generate_preset_pass_manager(1, target=TARGET, initial_layout=list(range(5)))
    manager.pre_init = PassManager(ProtectDelays(teleport))
    result = manager.run(circuit)
    assert result.count_ops()["measure"] == 1 and result.count_ops()["reset"] == 1
    assert_same_state(result, circuit)


def transpiled(policy, circuit, level, stage="pre_init", *, physical=None, **options):
    """The physical qubits of the memory after a preset pass manager."""
    # Qubits 2 and 3 have the worst link, so the transpiler would rather use any others.
    target = make_target(5, t2=[2e-4, 2e-4, 1e-5, 2e-4, 2e-4])
    target.update_instruction_properties("cz", (2, 3), InstructionProperties(68e-9, 0.2))
    manager = generate_preset_pass_manager(level, target=target, seed_transpiler=0, **options)
    setattr(manager, stage, PassManager(ProtectDelays(policy, physical=physical)))
    result = manager.run(circuit)
    ticks = [item for item in result.data if item.label == "tick"]
    return {tuple(result.find_bit(qubit).index for qubit in item.qubits) for item in ticks}


def waiting(count, data, *pairs):
    circuit = QuantumCircuit(count, 1)
    circuit.h(data)
    for pair in pairs:
        circuit.cx(*pair)
    circuit.delay(5000, data)
    circuit.measure(data, 0)
    return circuit


@pytest.mark.parametrize("level", range(4))
def test_the_layout_stage_keeps_a_memory_on_its_trained_qubits(mover, level):
    assert transpiled(mover, waiting(5, 2), level) == {(2, 3)}
    assert transpiled(mover, waiting(5, 2, (2, 1)), level) == {(2, 3)}
    assert transpiled(mover, waiting(2, 1), level) == {(2, 3)}
    assert transpiled(mover, waiting(3, 1), level, initial_layout=[3, 2, 0]) == {(2, 3)}
    late = transpiled(mover, waiting(2, 0, (0, 1)), level, "pre_scheduling", initial_layout=[2, 1])
    assert late == {(2, 3)}
    routed_afterwards = waiting(5, 2)
    routed_afterwards.barrier()
    routed_afterwards.cx(0, 3)
    assert transpiled(mover, routed_afterwards, level) == {(2, 3)}


@pytest.mark.parametrize("level", [0, 2])
def test_a_layout_or_swap_that_moves_a_memory_is_refused_with_the_remedy(mover, level):
    with pytest.raises(ValueError, match=r"initial_layout with \[2, 3\] at the places \[1, 0\]"):
        transpiled(mover, waiting(3, 1), level)
    with pytest.raises(ValueError, match=r"on \[2, 1\]; give initial_layout=list\(range\(5\)\)"):
        transpiled(mover, waiting(5, 2), level, initial_layout=[4, 3, 2, 1, 0])
    with pytest.raises(ValueError, match="swaps move.*pre_scheduling"):
        transpiled(mover, waiting(5, 2, (1, 4), (4, 2)), level)
    assert transpiled(mover, waiting(3, 1), level, physical=False, initial_layout=[0, 1, 2]) == {
        (1, 0)
    }


def test_a_swap_that_the_transpiler_removes_does_not_move_a_memory_silently(mover):
    circuit = QuantumCircuit(5)
    circuit.h(1)
    circuit.swap(1, 2)
    circuit.delay(5000, 2)
    assert transpiled(mover, circuit, 1) == {(2, 3)}
    with pytest.raises(ValueError, match="swaps move"):
        transpiled(mover, circuit, 2)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore:ProtectDelays left")
def test_random_circuits_keep_their_state(plain, seed):
    rng, circuit = np.random.default_rng(seed), entangled(6, 0, 1)
    for step in range(14):
        first, second = rng.choice(min(2 + step // 3, 6), 2, replace=False).tolist()
        circuit.delay(20, first)
        circuit.cry(rng.normal(), first, second)
    result, used = run(plain, circuit.decompose("cry"))
    assert len(used) >= 3
    assert_same_state(result, circuit.decompose("cry"))


def test_bad_arguments_are_named(plain, mover):
    for policy, options, message in [
        ("policy.rlqec", {}, "must be a Policy"),
        (plain, {"physical": True}, "from_backend"),
        (plain, {"style": "loop"}, "unknown style"),
        (plain, {"min_duration": -1}, "min_duration"),
        (mover, {"dt": 1e-9}, "fixed by the device"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ProtectDelays(policy, **options)


@pytest.mark.parametrize("microseconds", [12, 20, 60])
def test_a_timetable_is_stretched_to_the_delay(microseconds):
    problem = Problem.from_backend(TARGET, [0], 20e-6, t2_star=15e-6)
    policy, circuit = single_qubit(problem, 0), QuantumCircuit(1)
    circuit.h(0), circuit.delay(total := round(microseconds * 1e-6 / DT), 0)
    protected, used = run(policy, circuit)
    lengths = [item.params[0] for item in protected.data if item.name == "delay"]
    assert used == [(0,)] and busy_times(without_first(protected), TARGET, 0)[0] == total
    assert sum(lengths[::2]) == pytest.approx(sum(lengths[1::2]), rel=0.1) and len(lengths) < 6


def without_first(circuit):
    del (rest := circuit.copy()).data[0]
    return rest


def test_actions_that_last_several_steps_fill_the_delay():
    actions = [Action(CXGate(), pair, duration=3) for pair in [(0, 1), (1, 0)]]
    problem = Problem(Noise.bit_flip([1e-2, 1e-5]), actions, steps=30, parallel=True)
    before = entangled(3, 0, 2)
    (circuit := before.copy()).delay(40, 0)
    protected, used = run(baselines.best_qubit(problem), circuit)
    waits = [
        i.params[0]
        for i in protected.data
        if i.name == "delay" and i.qubits[0] == circuit.qubits[0]
    ]
    assert used == [(0, 1)] and sum(waits) == 40 and protected.count_ops()["cx"] > 3
    assert state_fidelity(final_state(protected), DensityMatrix(before)) == pytest.approx(1)


def test_policies_that_discard_or_need_more_levels_are_refused(plain):
    with pytest.raises(ValueError, match="cannot discard the shots"):
        ProtectDelays(Policy(plain.problem, plain.controller, acceptance=0.5))
    with pytest.raises(ValueError, match=r"subsystems of \[3, 2\] levels"):
        ProtectDelays(baselines.idle(scenarios.cavity(levels=3)))
