import numpy as np
import pytest
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CXGate, CZGate, HGate, RYGate, UnitaryGate
from qiskit_aer.noise import depolarizing_error
from random_problems import dense_problem, random_controller, scripted_controller

from qiskit_rlqec import Action, Noise, Problem, Slot
from qiskit_rlqec.control.builder import Builder
from qiskit_rlqec.control.controller import Controller
from qiskit_rlqec.control.scoring.exact import recoverable_information
from qiskit_rlqec.control.search.porting import ported

NOISE = Noise.bit_flip([0.02, 0.01])


@pytest.mark.parametrize("seed", range(3))
def test_a_controller_is_unchanged_on_its_own_problem(seed):
    problem = dense_problem(seed, steps=6)
    controller = random_controller(problem, seed)
    again = ported(controller, problem, problem)
    assert recoverable_information(problem, again) == pytest.approx(
        recoverable_information(problem, controller), abs=1e-14
    )


def test_actions_match_by_what_they_do():
    source = Problem(NOISE, [(HGate(), 1), (CZGate(), (0, 1))])
    actions = [
        (Measure(), 1),
        Action(CZGate(), (1, 0), error=depolarizing_error(0.1, 2)),
        Action(UnitaryGate(HGate().to_matrix()), 1, label="mine"),
    ]
    controller = Controller.build([1, 2, 0], [[1], [2], [2]])
    result = ported(controller, source, Problem(Noise.phase_flip([0.1, 0.1]), actions))
    assert result.actions.tolist() == [3, 2, 0]
    assert result.successors.tolist() == [[1, -1], [2, -1], [2, -1]]


def test_a_state_is_split_if_its_gate_differs_by_slot():
    slots = [Slot([Action(CXGate(), (0, 1), error=depolarizing_error(p, 2))]) for p in (0.1, 0.2)]
    source = Problem(NOISE, [(CXGate(), (0, 1))])
    result = ported(Controller.build([1], [[0]]), source, Problem(NOISE, slots=slots))
    assert result.actions.tolist() == [1, 2]
    np.testing.assert_array_equal(result.successors, [[1], [0]])


CX, READ = (CXGate(), (0, 1)), (Measure(), 1)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (Problem(NOISE, [(CXGate(), (1, 0)), READ]), "no action that does what its 'CX 0→1'"),
        (Problem(NOISE, [CX, READ], data_qubit=1), "data_qubit is 1"),
        (Problem(NOISE, slots=[Slot([READ]), Slot([CX])]), "'CX 0→1' in slot 0"),
        (Problem(NOISE, slots=[Slot([CX]), Slot([READ])]), "slot 1, which may not adapt"),
    ],
)
def test_what_cannot_be_done_is_named(target, message):
    source = Problem(NOISE, [CX, READ])
    with pytest.raises(ValueError, match=message):
        ported(scripted_controller(source, ["CX 0→1", "measure 1"]), source, target)


def side_by_side(readout, error=None, parallel=True):
    actions = [Action(HGate(), 0, error=error), Action(Measure(), 1, duration=readout)]
    return Problem(NOISE, actions, parallel=parallel)


def test_waits_layers_and_discards_are_kept_and_a_slower_action_is_waited_for():
    builder = Builder(source := side_by_side(3))
    kept, discarded = builder.circuit([], [1, 2])
    builder.link(builder.wait(kept, 40), 0)
    builder.stop(discarded, discards=True)
    target = side_by_side(5, depolarizing_error(0.1, 1))
    result = ported(builder.controller(), source, target)
    assert result.durations.tolist() == [5, 40, 1]
    assert result.discards.tolist() == [False, False, True]
    assert result.extra[0].parts == target.actions[1:]
    with pytest.raises(ValueError, match="not parallel"):
        ported(builder.controller(), source, side_by_side(3, parallel=False))


def test_a_tuned_gate_keeps_its_angle_and_takes_the_new_error():
    source, target = (
        Problem(NOISE, [Action(RYGate(Parameter("a")), 0, error=error)])
        for error in (None, depolarizing_error(0.1, 1))
    )
    builder = Builder(source)
    builder.stop(builder.exits(builder.add([], builder.index(source.actions[1].bound([0.3])))))
    (tuned,) = ported(builder.controller(), source, target).extra
    assert tuned.values.tolist() == [0.3] and tuned.errors
