"""The ending of a policy with faulty gates, against Stim."""

import numpy as np
import pytest
import stim
from depolarizing_problem import depolarizing_problem
from flag_controller import ENCODER, flag_protocol
from random_problems import scripted_controller

from qiskit_rlqec import Noise, Policy, Problem, scenarios
from qiskit_rlqec.control.controller import chain
from qiskit_rlqec.control.recovery import endings, lookup
from qiskit_rlqec.control.recovery.endings import recover
from qiskit_rlqec.control.scoring import exact
from qiskit_rlqec.control.scoring.transfer_map import possible_states


def stim_step(action, gate_error, idle_error):
    """One step of `circuit_noise(7)`, from its documentation."""
    text = ""
    for gate, qubits in action.operations:
        targets = " ".join(map(str, qubits))
        text = {
            "measure": f"M({gate_error}) {targets}",
            "reset": f"R {targets}\nX_ERROR({gate_error}) {targets}",
        }.get(gate.name) or (
            f"{gate.name} {targets}\n"
            f"DEPOLARIZE{len(qubits)}({gate_error / (10 if len(qubits) == 1 else 1)}) {targets}"
        )
    chance = 3 / 4 * (1 - np.exp(-4 / 3 * idle_error))
    return stim.Circuit(f"{text}\nDEPOLARIZE1({chance}) 0 1 2 3 4 5 6")


def sampled_errors(policy, gate_error, idle_error, shots):
    """(shots, 2) whether X and Z were flipped, read from a Bell pair with qubit 7."""
    steps = [stim_step(action, gate_error, idle_error) for action in policy.problem.actions]
    stepper, flips, rotations = policy.stepper(), [], {}
    for shot in range(shots):
        simulator = stim.TableauSimulator(seed=shot)
        stepper.reset()
        simulator.do(stim.Circuit("H 7\nCX 7 0"))
        while not stepper.done:
            index = stepper.action_index
            simulator.do(steps[index])
            measures = policy.problem.actions[index].measured_qubits
            fix = stepper.observe(simulator.current_measurement_record()[-1] if measures else None)
            for qubit, letter in fix.paulis.items():
                getattr(simulator, letter.lower())(qubit)
        if (key := fix.rotation.tobytes()) not in rotations:
            rotations[key] = stim.Tableau.from_unitary_matrix(fix.rotation, endian="little")
        simulator.do_tableau(rotations[key], [0])
        simulator.do(stim.Circuit("CX 7 0\nH 7"))
        flips.append(simulator.measure_many(7, 0))
    return np.array(flips)


def test_stim_agrees_with_the_exact_channel_through_the_stepper():
    gate_error, idle_error, shots = 8e-3, 5e-4, 1500
    problem = scenarios.circuit_noise(gate_error=gate_error, idle_error=idle_error, steps=110)
    policy = Policy(problem, flag_protocol(problem, wait=6))
    x, z = sampled_errors(policy, gate_error, idle_error, shots).T
    shrinkage = np.diag(exact.bloch_map(problem, policy.program())[:, 1:])
    for flipped, kept in zip((x, x ^ z, z), shrinkage, strict=True):
        chance = (1 - kept) / 2
        assert 0.02 < chance < 0.15
        assert flipped.mean() == pytest.approx(chance, abs=3.5 * np.sqrt(chance / shots))


@pytest.mark.parametrize(("steps", "timed"), [(700, 3000), (700, 40), (95, 0)])
def test_a_check_that_is_running_at_the_hand_over_is_finished(monkeypatch, steps, timed):
    # A large controller runs out of copies that count the time.
    monkeypatch.setattr(lookup, "_TIMED_STATES", timed)
    problem = scenarios.circuit_noise(gate_error=1e-4, steps=steps)
    controller = flag_protocol(problem, wait=40)
    program = recover(problem, controller, quick=True)
    score = exact.score(problem, program)
    states = possible_states(controller, program.handover)
    assert controller.actions[states].any() and (program.entry[states] >= 0).all()
    program.ending.check(problem)
    # Beyond what a perfect decoder loses: about one fault in each of a few two-qubit gates.
    assert (1 + score.recoverable_information) / 2 - score.overlap < 5 * 1e-4


def test_a_syndrome_is_read_again_if_the_readout_is_poor():
    perfect = scenarios.circuit_noise(6, gate_error=0, idle_error=1e-4, steps=300)
    reads = []
    for error in (0, 0.02):
        problem = Problem(perfect.noise, perfect.actions[1:], steps=300, readout_error=error)
        program = recover(problem, scripted_controller(problem, ENCODER), quick=True)
        state, taken = program.entry[len(ENCODER)], []
        for _ in range(program.ending_steps):
            taken += problem.actions[program.ending.actions[state]].measured_qubits
            state = program.ending.successors[state, 0]
        reads.append(len(taken))
    assert reads[0] == 4 < reads[1]


@pytest.mark.parametrize("labels", [ENCODER, ["H 2", "CX 2→0", "CX 0→1", "CX 2→3"]])
def test_the_twirl_chooses_the_ending_only_of_a_code_that_works_on_it(monkeypatch, labels):
    monkeypatch.setattr(endings, "_WORK_OF_A_RUN", 0)
    offered = scenarios.circuit_noise(5, gate_error=0).actions[1:]
    problem = Problem(Noise.amplitude_damping(2e-5, num_qubits=5), offered, steps=2000)
    score = exact.score(problem, recover(problem, scripted_controller(problem, labels), quick=True))
    # A bare qubit loses 0.039, and Leung's code with a plain lookup ending about as much.
    assert 1 - score.overlap < 0.005


def test_a_qubit_that_the_encoder_used_and_left_spare_is_read_at_the_end():
    problem = depolarizing_problem(6, 1e-5)
    labels = [action.label for action in problem.actions]
    gates = "H 1;H 4;CX 1→3;CX 4→5;CX 4→1;CZ 0,4;CX 1→0;CX 0→2;H 1;CX 1→4;CX 0→4;S 4;H 0;CX 0→5"
    encoder = [labels.index(gate) for gate in [*gates.split(";"), "CX 0→1", "CX 0→3"]]
    score = Policy(problem, chain(problem, encoder)).evaluate()
    # A perfect decoder would lose half of 1 - R_Q, and undoing the encoder about as much again.
    assert 1 - score.overlap < 1.15 * (1 - score.recoverable_information)
