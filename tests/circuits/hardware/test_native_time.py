"""Native circuits of problems whose actions have durations, and start side by side."""

import pytest
from devices import DT, make_target, schedule
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, HGate

from qiskit_rlqec import Action, Noise, Problem
from qiskit_rlqec.circuits.hardware.native import to_backend
from qiskit_rlqec.control.builder import Builder
from qiskit_rlqec.control.recovery.endings import recover
from qiskit_rlqec.control.scheduling import Delay
from qiskit_rlqec.problem.paulis import pack

pytestmark = pytest.mark.filterwarnings("ignore:this policy was not trained")
# A step is 50 dt, and a measurement takes 550 of its 600.
STEP, TARGET = 200e-9, make_target(5)
CX_01, CX_23, MEASURE_1, MEASURE_3, H_0 = range(1, 6)


def native(circuit, steps, *, parallel=True, flips=False):
    actions = [
        *(Action(CXGate(), pair, duration=2 * STEP) for pair in ((0, 1), (2, 3))),
        *(Action(Measure(), qubit, duration=12 * STEP) for qubit in (1, 3)),
        Action(HGate(), 0),
    ]
    problem = Problem(Noise.bit_flip([10.0] * 4), actions, steps=steps, dt=STEP, parallel=parallel)
    builder = Builder(problem)
    ends = builder.circuit([], circuit, branch=flips)
    builder.correct(ends[-1], pack([("X", 1)]) * flips)
    builder.stop([edge for edges in ends for edge in edges])
    controller = builder.controller()
    program = recover(problem.with_actions(controller.extra), controller.expanded(), search=False)
    return to_backend(problem, program, TARGET)


def starts(circuit, name, outcome=0):
    return [
        (t, on) for t, gate, on in schedule(circuit, TARGET, outcome, 0)[1] if gate.name == name
    ]


@pytest.mark.parametrize(("parallel", "times"), [(True, (100, 100)), (False, (200, 800))])
def test_a_slow_action_has_all_of_its_steps(parallel, times):
    circuit = native([CX_01, CX_23, MEASURE_1, MEASURE_3], 1000, parallel=parallel)
    assert starts(circuit, "measure") == list(zip(times, [(1,), (3,)], strict=True))
    assert set(schedule(circuit, TARGET, 0)[0].values()) == {round(1000 * STEP / DT)}
    assert len(circuit) < 100


def test_gates_run_while_another_qubit_is_measured():
    circuit = native([MEASURE_3, Delay((0,), 3), H_0, CX_01, MEASURE_1], 30)
    assert starts(circuit, "measure") == [(0, (3,)), (300, (1,))]
    assert starts(circuit, "sx")[0] == (150, (0,)) and starts(circuit, "cz")[0][0] == 208
    # The last rotation, of one pulse, comes on top.
    assert set(schedule(circuit, TARGET, 0)[0].values()) == {1508}


def test_a_correction_follows_overlapping_measurements():
    circuit = native([MEASURE_3, CX_01, MEASURE_1], 20, flips=True)
    written = [item.clbits[0] for item in circuit.data if item.name == "measure"]
    assert len(set(written)) == 2
    flipped = [[on for _, on in starts(circuit, "x", outcome)].count((1,)) for outcome in (0, 1)]
    assert flipped == [0, 1]
