import dataclasses
import json

import numpy as np
import pytest
from devices import (
    DT,
    TargetBackend,
    aer_estimate,
    busy_times,
    make_target,
    reporting,
    teleporting_policy,
)
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, IfElseOp, Measure, Parameter
from qiskit.circuit.library import (
    CPhaseGate,
    CXGate,
    CZGate,
    RGate,
    RXGate,
    RXXGate,
    RYGate,
    RZGate,
    RZZGate,
    iSwapGate,
)
from qiskit.providers import QubitProperties
from qiskit.quantum_info import PTM, Operator, SuperOp, average_gate_fidelity
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from random_problems import scripted_controller

from qiskit_rlqec import Policy, Problem
from qiskit_rlqec.control.recovery.endings import recover
from qiskit_rlqec.problem.devices.native_gates import native_gates
from qiskit_rlqec.storage import container
from qiskit_rlqec.storage.devices import read_device, write_device
from qiskit_rlqec.storage.fields import Field


def action(problem, label):
    return next(a for a in problem.actions if a.label == label)


def modelled(problem, label):
    """An action, its error, and the slot's noise for as long as its native gates take."""
    chosen, gates = action(problem, label), native_gates(problem.device)
    native = gates.translate(chosen.operations)
    total = SuperOp(np.eye(16))
    noise = problem.noise.channels(gates.length(native) * DT)
    for channel in [*chosen.stages, chosen.error_channel, *noise]:
        total = total.compose(channel.to_qiskit(), list(channel.qubits))
    return total, gates.padded(native, [0, 1], gates.length(native))


def on_aer(target, operations):
    circuit = QuantumCircuit(2)
    for instruction, qubits in operations:
        circuit.append(instruction, qubits)
    circuit.save_superop()
    model = NoiseModel.from_backend(TargetBackend(target))
    return AerSimulator(method="superop", noise_model=model).run(circuit).result().data()["superop"]


@pytest.mark.parametrize("alignment", [1, 16])
@pytest.mark.parametrize("seed", range(6))
def test_the_duration_is_the_one_asked_for(seed, alignment):
    wanted = 10 ** np.random.default_rng(seed).uniform(-5.2, -3)
    problem = Problem.from_backend(make_target(alignment=alignment), [2, 1], wanted)
    assert 0 <= wanted - problem.duration < alignment * DT
    units = np.array([slot.duration for slot in problem.slots]) / DT / alignment
    assert np.allclose(units, np.round(units), rtol=0, atol=1e-7)
    assert problem.steps % len(problem.slots) == len(problem.slots) - 1


def test_options_shape_the_round():
    problem = Problem.from_backend(
        make_target(), [1, 2, 0], 20e-6, gate_slots=3, rounds=2, measured=[0]
    )
    assert [slot.adaptive for slot in problem.slots] == [True, True, True, False]
    assert problem.steps == 11 and problem.duration == pytest.approx(20e-6, abs=1e-15)
    assert [a.measured_qubits for a in problem.slots[-1].actions] == [(2,)]
    assert {a.qubits for a in problem.actions if len(a.qubits) == 2} == {
        (0, 1),
        (1, 0),
        (0, 2),
        (2, 0),
    }
    slow = Problem.from_backend(make_target(), [0, 1], 20e-6, feed_forward=5e-6)
    assert slow.slots[-1].duration >= 7.2e-6 and slow.steps == 8


def test_idling_decays_with_t1_and_t2_of_the_physical_qubit():
    target = make_target(t1=[50e-6, 1e-3, 90e-6, 1e-3], t2=[40e-6, 1e-3, 15e-6, 1e-3])
    for echo in (False, True):
        problem = Problem.from_backend(target, [2, 1], 20e-6, echo=echo)
        pulses = (1 - 4 / 3 * problem.pulse_error[0]) ** (2 * echo * (problem.steps // 3))
        score = Policy(problem, scripted_controller(problem, [])).evaluate()
        assert score.recoverable_information == pytest.approx(np.exp(-20 / 15) * pulses, abs=1e-10)


def test_a_pulse_has_the_error_that_relaxation_does_not_explain_and_is_never_free():
    target = make_target(t1=np.inf, t2=[np.inf, 1e-3, 1e-6, 1e-3], pulse_error=4e-4)
    expected = [6e-4, 6e-4 - 32e-9 / 1e-3 / 2, 6e-5]
    problem = Problem.from_backend(target, [0, 1, 2], 20e-6)
    assert problem.pulse_error == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("gate", ["cz", "ecr", "cx"])
@pytest.mark.parametrize("label", ["CX 0→1", "CX 1→0", "XCX 0,1", "H 1; CX 1→0"])
def test_gates_have_the_error_that_aer_gives_them(gate, label):
    target = make_target(2, t1=[40e-6, 70e-6], t2=[40e-6, 70e-6], gate=gate, gate_error=0.02)
    problem = Problem.from_backend(target, [0, 1], 20e-6)
    ours, native = modelled(problem, label)
    ideal = Operator(PTM(action(problem, label).stages[0].ptm).to_operator())
    theirs = on_aer(target, native)
    assert {on for g, on in native if len(on) == 2} == {(0, 1)}
    assert 1 - average_gate_fidelity(theirs, ideal) > 0.02
    assert average_gate_fidelity(ours, ideal) == pytest.approx(
        average_gate_fidelity(theirs, ideal), abs=2e-5
    )


def test_dephasing_inside_a_cx_is_a_bit_flip_and_the_model_never_flatters():
    target = make_target(2, t1=1.0, t2=5e-6, gate_error=0.0, pulse_error=0.0)
    problem = Problem.from_backend(target, [0, 1], 20e-6)
    ours, native = modelled(problem, "CX 0→1")
    undo = PTM(Operator(CXGate())).data.real.T
    ours, theirs = (np.diag(PTM(c).data.real @ undo) for c in (ours, on_aer(target, native)))
    z_on_target = 12
    assert ours[z_on_target] == pytest.approx(np.exp(-100e-9 / 5e-6), abs=5e-4)
    assert ours[z_on_target] == pytest.approx(theirs[z_on_target], abs=5e-4)
    assert (ours <= theirs + 1e-6).all()


def test_t2_above_twice_t1_is_clamped_with_a_warning():
    with pytest.warns(UserWarning, match="qubit 1 reports T2 = 90 µs.*clamped") as caught:
        problem = Problem.from_backend(make_target(t1=[1, 20e-6, 1, 1], t2=90e-6), [1, 0], 20e-6)
    assert caught[0].filename == __file__
    coherence = problem.noise.channels(40e-6)[0].ptm[1, 1]
    assert coherence == pytest.approx(np.exp(-1))


def edited(name, qubits, duration, error, **options):
    target = make_target(**options)
    target.update_instruction_properties(name, qubits, InstructionProperties(duration, error))
    return target


def test_a_dead_link_that_is_not_needed_is_left_out():
    target = edited("cz", (0, 2), 68e-9, 1.0, links=[(0, 1), (1, 2), (0, 2)])
    with pytest.warns(UserWarning, match=r"link \(0, 2\) is dead"):
        problem = Problem.from_backend(target, [0, 1, 2], 20e-6)
    assert not any(set(a.qubits) == {0, 2} for a in problem.actions)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (make_target(t1=[1e-4, None, 1e-4, 1e-4]), "no T1 for qubit 1"),
        (make_target(t2=[1e-4, 1e-4, None, 1e-4]), "no T2 for qubit 2"),
        (make_target(t2=[1e-4, np.nan, 1e-4, 1e-4]), "T2 of qubit 1 must be a number"),
        (edited("cz", (1, 2), None, 0.01), r"no duration for cz on qubits \(1, 2\)"),
        (edited("sx", (2,), 32e-9, None), "no error for sx on qubit 2"),
        (edited("measure", (2,), 2e-6, None), "no error for measure on qubit 2"),
        (edited("cz", (1, 2), 68e-9, 1.0), r"link \(1, 2\) is dead"),
        (edited("x", (1,), 32e-9, 1.0), "qubit 1 of the target is dead"),
        (make_target(links=[(0, 1), (2, 3)]), r"qubits \[2\] are not connected to qubit 1"),
        (make_target(omit=["delay"]), "does not support delay"),
        (make_target(omit=["measure"]), "does not support measure on qubit 2"),
        (make_target(omit=["dt"]), "has no dt"),
        (make_target(omit=["sx"]), "cannot run .* in its native gates"),
    ],
)
def test_what_a_backend_lacks_is_named(target, message):
    with pytest.raises(ValueError, match=message):
        Problem.from_backend(target, [1, 2], 20e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "fake_boston"}, "BackendV2 or a Target"),
        ({"backend": NoiseModel()}, "Problem.from_noise_model"),
        ({"t2_star": 30}, "t2_star is in seconds"),
        ({"t2_star": [1e-5]}, "t2_star has 1 entries"),
        ({"t2_star": {3: 1e-5}}, r"t2_star names \[3\]"),
        ({"t2_star": -1e-5}, "t2_star must be positive"),
        ({"echo": "XY4"}, "echo must be True or False"),
        ({"conditional_time": 24}, "conditional_time is in seconds"),
        ({"conditionals": 1000}, "one round"),
        ({"qubits": [0, 4]}, "qubit 4 is out of range"),
        ({"qubits": [1, 1]}, "repeated"),
        ({"qubits": []}, r"len\(qubits\)"),
        ({"qubits": range(7)}, "limit of 6"),
        ({"duration": 20}, "duration is in seconds"),
        ({"duration": 1e-6}, "one round"),
        ({"duration": -1e-6}, "duration must be positive"),
        ({"feed_forward": -1e-9}, "feed_forward"),
        ({"gate_slots": 0}, "gate_slots"),
        ({"rounds": 50, "feed_forward": 600e-9}, "only 6 fit"),
        ({"measured": [3]}, r"measured names \[3\]"),
    ],
)
def test_bad_arguments_are_named(options, message):
    arguments = {"backend": make_target(), "qubits": [0, 1], "duration": 20e-6, **options}
    with pytest.raises((ValueError, TypeError), match=message):
        Problem.from_backend(**arguments)


def test_one_qubit_can_only_wait():
    problem = Problem.from_backend(make_target(), [2], 20e-6)
    assert len(problem.actions) == 1 and problem.duration == pytest.approx(20e-6)


def test_a_backend_without_if_else_gets_no_feedback_unless_that_is_asked_for():
    target = make_target(omit=["if_else", "reset"])
    problem = Problem.from_backend(target, [1, 2], 20e-6)
    assert not any(action.measured_qubits for action in problem.actions)
    assert problem.readout_error[1].tolist() == [5e-3, 5e-3]
    assert any("does not support if_else" in line for line in problem.device.assumptions)
    with pytest.raises(ValueError, match="does not support if_else"):
        Problem.from_backend(target, [1, 2], 20e-6, measured=[2])


def test_without_measurements_no_if_else_is_needed():
    problem = Problem.from_backend(make_target(omit=["if_else"]), [0, 1], 1e-6, measured=[])
    assert problem.steps == 5 and problem.duration == pytest.approx(1e-6)
    assert not any(a.measured_qubits for a in problem.actions)


def test_an_ibm_backend_gives_asymmetric_readout_and_its_gaps_are_named():
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeKingston()
    problem = Problem.from_backend(backend, qubits=[137, 127], duration=20e-6)
    reported = backend.properties().qubit_property(127)
    expected = [reported["prob_meas1_prep0"][0], reported["prob_meas0_prep1"][0]]
    assert problem.readout_error[1].tolist() == expected and expected[0] != expected[1]
    with pytest.raises(ValueError, match="no T1 and no T2 for qubit 146"):
        Problem.from_backend(backend, [146, 145], 20e-6)
    with pytest.raises(ValueError, match=r"link \(83, 96\) is dead"):
        Problem.from_backend(backend, [83, 96], 20e-6)


def readout(mean, up, down, reported=None, **options):
    entries = {"prob_meas1_prep0": up, "prob_meas0_prep1": down, "readout_error": reported}
    backend = reporting(make_target(readout_error=mean), entries=entries)
    return Problem.from_backend(backend, [0, 1], 20e-6, **options)


def test_a_misreading_that_the_calibration_never_saw_stays_possible():
    assert readout(0.01, 0.0, 0.02).readout_error[1].tolist() == pytest.approx([0.001, 0.02])


def test_the_two_directions_are_kept_unless_the_target_was_edited():
    assert readout(0.082, 0.035, 0.135, 0.082).readout_error[1].tolist() == [0.035, 0.135]
    with pytest.warns(UserWarning, match="both directions of qubit 1's readout error"):
        assert readout(0.2, 0.035, 0.135, 0.082).readout_error[1].tolist() == [0.2, 0.2]


@pytest.mark.parametrize("pair", [(1.0, 0.0), (0.0, 1.0), (0.32, 0.68), (0.91, 0.1), (0.7, 0.7)])
def test_a_stuck_readout_tells_nothing_and_is_offered_only_if_named(pair):
    with pytest.warns(UserWarning, match="readout of qubit 1 of toy is stuck"):
        problem, named = (readout(np.mean(pair), *pair, measured=m) for m in (None, [1]))
    assert not any(a.measured_qubits for a in problem.actions)
    from_zero, from_one = named.confusion(len(named.actions) - 1)
    assert from_zero == pytest.approx(from_one)


def test_aers_copy_of_a_fake_backend_gives_the_same_problem_and_another_copy_warns():
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeManilaV2()
    copy = AerSimulator.from_backend(backend, noise_model=None)
    first, second = (Problem.from_backend(b, [0, 1], 20e-6) for b in (backend, copy))
    assert second.readout_error[1].tolist() == first.readout_error[1].tolist()
    assert second.readout_error[1, 0] != second.readout_error[1, 1]
    assert second.noise.H == first.noise.H and first.noise.H.norm() > 1e5
    copy.name = "aer_simulator_from(ibm_elsewhere)"
    with pytest.warns(UserWarning, match="both directions of qubit 1's readout error"):
        Problem.from_backend(copy, [0, 1], 20e-6)


@pytest.mark.filterwarnings("ignore:a step lasts")
def test_times_in_the_wrong_unit_are_caught():
    with pytest.warns(UserWarning, match="T1 = 162.1 s and T2 = 20 s, which look like micro"):
        Problem.from_backend(make_target(t1=162.1, t2=20.0), [0], 20e-6)
    for duration, message in ((68.0, "cz on qubits .* is 68 s"), (0.068, "durations in µs")):
        with pytest.raises(ValueError, match=message):
            Problem.from_backend(edited("cz", (0, 1), duration, 0.01), [0, 1], 20e-6)


def test_several_ancillas_are_offered_at_once():
    def offered(qubits, **options):
        problem = Problem.from_backend(make_target(5), qubits, 30e-6, **options)
        return [[qubits[k] for k in a.measured_qubits] for a in problem.slots[-1].actions]

    assert offered([2, 1, 0, 3, 4]) == [[1], [0], [3], [4], [1, 3]]
    assert offered([1, 0, 2]) == [[0], [2]]
    assert offered([1, 0, 2], measured=[0, 2]) == [[0], [2], [0, 2]]


def test_each_conditional_costs_time():
    def shape(**options):
        problem = Problem.from_backend(make_target(), [0, 1], 60e-6, feed_forward=6e-7, **options)
        return problem.device.conditional_time, problem.device.conditional_room, problem.steps // 3

    assert shape(conditional_time=0.0) == (0, 0, 18)
    assert shape() == (24, 6 * 24, 15)
    assert shape(conditional_time=200e-9, conditionals=10) == (50, 500, 11)
    assert shape(rounds=18)[1] < 24


ANGLE, OTHER = Parameter("a"), Parameter("b")


def vendor_target(pulse, entangler):
    target = Target(num_qubits=2, dt=1e-9, qubit_properties=[QubitProperties(5e-5, 2e-5)] * 2)
    for gate in (pulse, RZGate(ANGLE), Measure(), Delay(ANGLE)):
        target.add_instruction(gate, {(q,): InstructionProperties(4e-8, 1e-3) for q in (0, 1)})
    target.add_instruction(entangler, {(0, 1): InstructionProperties(8e-8, 5e-3)})
    target.add_instruction(IfElseOp, name="if_else")
    return target


@pytest.mark.parametrize(
    ("pulse", "entangler"),
    [
        (RGate(ANGLE, OTHER), RXXGate(ANGLE)),
        (RXGate(np.pi / 2), CZGate()),
        (RXGate(-np.pi / 2), RXXGate(np.pi / 2)),
        (RGate(np.pi / 2, ANGLE), RZZGate(-np.pi / 2)),
        (RYGate(np.pi / 2), CPhaseGate(ANGLE)),
        (RXGate(ANGLE), iSwapGate()),
    ],
)
def test_other_vendors_gates_are_used_at_their_own_angles(pulse, entangler):
    target = vendor_target(pulse, entangler)
    problem = Problem.from_backend(target, [0, 1], 20e-6)
    assert (
        read_device(Field(json.loads(json.dumps(write_device(problem.device))))) == problem.device
    )
    gates = native_gates(problem.device)
    for chosen in problem.slots[0].actions:
        circuit = QuantumCircuit(2)
        for gate, qubits in gates.translate(chosen.operations):
            assert target.instruction_supported(gate.name, qubits, parameters=gate.params)
            circuit.append(gate, qubits)
        assert np.allclose(PTM(Operator(circuit)).data, chosen.stages[0].ptm)
    circuit = teleporting_policy(target, duration=20e-6).to_circuit(backend=target)
    assert busy_times(circuit, target, 1) == {0: 20_000, 1: 20_000}


def test_a_fixed_angle_that_makes_no_cx_is_named():
    with pytest.raises(ValueError, match=r"only as rxx\(0.1\)"):
        Problem.from_backend(vendor_target(RXGate(np.pi / 2), RXXGate(0.1)), [0, 1], 20e-6)


def test_a_device_survives_json_and_refuses_damage():
    device = Problem.from_backend(make_target(), [2, 1], 20e-6).device
    data = json.loads(json.dumps(write_device(device)))
    assert read_device(Field(data)) == device
    for key in dataclasses.asdict(device):
        for wrong in (None, -1, [[]], [["cz", [0, 5], 1, 0.0]])[key == "best_qubit" :]:
            with pytest.raises(ValueError, match=key), container.reading("some.rlqec"):
                read_device(Field({**data, key: wrong}))


def test_a_much_better_neighbour_gets_whole_moves_which_beat_two_cx_each_way():
    target = make_target(2, t2=[15e-6, 250e-6])
    problem = Problem.from_backend(target, [0, 1], 20e-6, rounds=1)
    assert [slot.actions[-1].label for slot in problem.slots[:2]] == ["move 0→1", "move 1→0"]

    def playing(*labels):
        policy = Policy(problem, scripted_controller(problem, labels))
        policy._programs[5] = recover(problem, policy.controller, search=False)
        return policy

    whole = playing("move 0→1", "idle", "rest 0", "idle", "move 1→0")
    by_cx = playing("CX 0→1", "CX 1→0", "rest 0", "CX 1→0", "CX 0→1")
    # An echo on the emptied qubit lets it decay, and the state comes home flipped.
    pulsed = playing("move 0→1", "idle", "idle", "idle", "move 1→0")
    assert whole.evaluate().overlap > by_cx.evaluate().overlap + 0.01
    assert whole.evaluate().overlap > pulsed.evaluate().overlap + 0.02
    circuit = whole.to_circuit(backend=target)
    assert circuit.count_ops()["cz"] == 4 and busy_times(circuit, target, 0) == {0: 5000, 1: 5000}
    estimate, _ = aer_estimate(circuit, TargetBackend(target), 0, shots=1)
    assert 0 < estimate - whole.evaluate().overlap < 0.003
    assert not any("move" in a.label for a in Problem.from_backend(target, [1, 0], 20e-6).actions)
