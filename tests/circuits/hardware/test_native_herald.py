"""Native circuits of programs that discard."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from devices import DT, busy_times, evaluate, make_target, reporting, teleporting_policy
from exact_devices import native_channel
from static_circuits import kept_runs

from qiskit_rlqec import Problem, check_ibm_rules
from qiskit_rlqec.circuits.hardware.native import to_backend
from qiskit_rlqec.control.builder import Builder
from qiskit_rlqec.control.controller import Program, idle_controller
from qiskit_rlqec.control.scoring.exact import channel
from qiskit_rlqec.simulation import bloch
from qiskit_rlqec.tradeoff import detecting

ZZ = {(0, 1): 30e3, (1, 2): 15e3}


@pytest.mark.parametrize(("gate", "zz"), [("cz", ZZ), ("ecr", {})], ids=["cz", "ecr"])
def test_a_code_without_feedback_is_static_and_does_what_its_model_says(gate, zz):
    target = make_target(t2=[2e-4, 1e-4, 3e-4, 2e-4], gate=gate, omit=["if_else", "reset"])
    backend = reporting(target, zz)
    policies = detecting(Problem.from_backend(backend, [1, 0, 2], 20e-6), 0.5)
    assert policies
    for policy in policies:
        circuit, score = policy.to_circuit(backend=backend), policy.evaluate()
        assert set(circuit.count_ops()) <= {gate, "rz", "sx", "x", "delay", "barrier", "measure"}
        assert [register.name for register in circuit.cregs] == ["herald"]
        # The data qubit does not wait for the herald.
        assert busy_times(circuit, target, 0)[1] == round(20e-6 / DT)
        found, _ = kept_runs(circuit, target, zz=zz)
        assert 1 - bloch.worst_fidelity(found) == pytest.approx(1 - score.overlap, rel=0.05)
        assert bloch.acceptance(found) == pytest.approx(score.acceptance, abs=3e-3)


@pytest.mark.parametrize("passing", [0, 1])
def test_a_failed_check_needs_no_branch_though_it_stops_measuring(passing):
    target = make_target(2, t1=1e-3, readout_error=0.1)
    problem = Problem.from_backend(target, [0, 1], 20e-6, rounds=2, gate_slots=1, echo=False)
    known, builder = [action.label for action in problem.actions], Builder(problem)
    copy, measure = known.index("CX 0→1"), known.index("measure 1")
    ends = builder.circuit([], [0, measure])
    builder.stop(builder.extend(ends[passing], [0, measure, copy]))
    builder.stop(ends[1 - passing], discards=True)
    controller = builder.controller().expanded()
    count, kept = controller.num_states, np.outer(~controller.discards, [True, False])
    ending, turns = idle_controller(problem, count), np.array([np.eye(2, dtype=complex)] * count)
    program = Program(problem.steps, controller, 0, ending, np.arange(count), turns, (1,), kept)
    circuit = to_backend(problem, program, target)
    # Only a herald in which a bit must read 1 needs logic.
    assert {"if_else", "store"} & set(circuit.count_ops()) == ({"store"} if passing else set())
    found = native_channel(problem, circuit, target)
    assert found[0, 0] > 0.04 and found == pytest.approx(channel(problem, program), abs=1e-3)


def test_with_feedback_the_herald_is_worked_out_from_every_reading():
    target = make_target()
    policy = teleporting_policy(target)
    program = policy.program()
    # After outcome 1, a run is kept only if the ancilla reads 1 at the end.
    kept = np.ones((program.ending.num_states, 2), dtype=bool)
    kept[program.entry[14], 0] = False
    circuit = to_backend(policy.problem, replace(program, herald=(1,), kept=kept), target)
    *_, store = circuit.data
    readings = [item.clbits[0] for item in circuit.data if item.name == "measure"]
    assert store.operation.lvalue.var in circuit.cregs[0] and circuit.cregs[0].name == "herald"
    for values in itertools.product((0, 1), repeat=2):
        bits = dict(zip(readings, values, strict=True))
        assert evaluate(store.operation.rvalue, bits) == (values == (1, 0))
    assert check_ibm_rules(circuit) == [] and circuit.count_ops()["store"] == 1
