"""An assignment takes full effect, or is refused with what to do instead."""

import copy
import pickle

import numpy as np
import pytest
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, XGate

from qiskit_rlqec import Action, Noise, Problem, Slot, baselines, scenarios
from qiskit_rlqec.storage.problems import fingerprint

ACTIONS = scenarios.bit_flip(num_qubits=3).actions


def made(**changes):
    return Problem(Noise.bit_flip([1e-3, 2e-3, 1.5e-3]), ACTIONS, **{"steps": 30} | changes)


def test_an_assignment_equals_a_new_problem():
    problem, changes = made(), {}
    policy = baselines.repetition(problem)
    baselines.strongest(problem).evaluate()
    values = {"readout_error": {2: 0.1}, "pulse_error": 0.01, "data_qubit": 1, "steps": 4}
    # Each assignment meets all that the one before has left in the caches.
    for name, value in values.items():
        before, changes[name] = policy.evaluate(), value
        setattr(problem, name, value)
        fresh = made(**changes)
        assert fingerprint(problem) == fingerprint(fresh)
        assert baselines.strongest(problem).evaluate() == baselines.strongest(fresh).evaluate()
        assert policy.evaluate() == type(policy)(fresh, policy.controller).evaluate() != before


def test_steps_chooses_the_levels_of_quasi_static_noise_again():
    noise = Noise.quasi_static([100.0])
    problem = Problem(noise, steps=10)
    policy = baselines.idle(problem)
    for steps in (200, 10):
        policy.evaluate(steps=steps)
        problem.steps = steps
        assert policy.evaluate() == baselines.idle(Problem(noise, steps=steps)).evaluate()


@pytest.mark.parametrize(
    "name, value", [("steps", 0), ("data_qubit", 3), ("readout_error", 2), ("pulse_error", [0.1])]
)
def test_a_bad_value_changes_nothing(name, value):
    problem = made()
    with pytest.raises(ValueError, match=name):
        setattr(problem, name, value)
    assert fingerprint(problem) == fingerprint(made())


@pytest.mark.parametrize(
    "part, names",
    [
        (lambda p: p, "noise dt actions slots num_qubits duration"),
        (lambda p: p.noise, "c_ops H num_qubits terms step_channels hidden"),
        (lambda p: p.actions[1], "qubits instruction operations error error_channel"),
        (lambda p: p.slots[0], "actions duration adaptive"),
    ],
    ids=["Problem", "Noise", "Action", "Slot"],
)
def test_the_rest_is_refused_with_advice_also_on_copies(part, names):
    problem = made()
    for each in (problem, copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        for name in names.split():
            with pytest.raises(AttributeError, match=rf"cannot assign \w+\.{name}\b.*make a new"):
                setattr(part(each), name, 10)


def test_a_slot_can_change_until_a_problem_copies_it():
    slot = Slot()
    slot.actions, slot.duration, slot.adaptive = [(Measure(), 1)], 3, False
    problem = Problem(Noise(), slots=[slot], steps=2)
    slot.duration = 5
    assert (problem.duration, problem.actions[1].label) == (6, "measure 1")
    with pytest.raises(ValueError, match="duration must be positive"):
        slot.duration = -1


def test_a_label_can_be_assigned():
    problem = Problem(Noise(), [(CXGate(), (0, 1))])
    problem.actions[1].label = "copy"
    assert problem.slots[0].actions[0].label == "copy"


def test_another_error_makes_another_action():
    action = Action(XGate(), 0, error=[np.diag([1, 1j])])
    assert action.key != action.with_error(None).key == Action(XGate(), 0).key
