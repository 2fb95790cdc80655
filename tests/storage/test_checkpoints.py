"""A checkpoint comes back exactly, and only to the run that wrote it."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from stored_files import FIXTURES

from qiskit_rlqec import Noise, Problem, scenarios
from qiskit_rlqec.learning.progress import Progress
from qiskit_rlqec.problem.readers import instructions
from qiskit_rlqec.storage.checkpoints import load_checkpoint, save_checkpoint


@dataclass
class Settings:
    sizes: tuple = (3, 4)
    horizon: float = math.inf


PROBLEM = scenarios.bit_flip(num_qubits=2)
OPTIONS = {"seed": 3, "max_states": None, "settings": Settings()}
HISTORY = (Progress("network", 1, 0.1, math.inf, 2, 1.5, 64),)
STATE = {
    "scalar": np.array(2**64 - 1, dtype=np.uint64),
    "empty": np.zeros((0, 3), dtype=bool),
    "strided": np.arange(12, dtype=np.float32).reshape(3, 4).T[::2],
    "odd": np.array([math.nan, -0.0, math.inf, 1j]),
    "big-endian": np.arange(3, dtype=">i4"),
}


@pytest.fixture
def path(tmp_path):
    save_checkpoint(tmp_path / "run", PROBLEM, OPTIONS, HISTORY, STATE)
    return tmp_path / "run"


def test_a_round_trip_is_exact(path):
    options = dict(reversed(OPTIONS.items())) | {"seed": np.int64(3)}
    history, state = load_checkpoint(path, scenarios.bit_flip(num_qubits=2), options)
    assert history == HISTORY and list(state) == list(STATE)
    for name, array in state.items():
        assert (array.dtype.name, array.shape) == (STATE[name].dtype.name, STATE[name].shape)
        assert array.tobytes() == STATE[name].astype(array.dtype).tobytes()
        assert array.flags.writeable


@pytest.mark.parametrize("change, part", [({"steps": 9}, "steps"), ({"t_dec": 1201}, "noise")])
def test_another_problem_is_refused(path, change, part):
    with pytest.raises(ValueError, match=f"another problem .it differs in {part}"):
        load_checkpoint(path, scenarios.bit_flip(num_qubits=2, **change), OPTIONS)


def with_gate(gate):
    return Problem(Noise.bit_flip([1e-2]), [(gate, 0)])


def unnamed_gate(angle):
    circuit = QuantumCircuit(1)
    circuit.ry(angle, 0)
    return circuit.to_gate()


def test_a_gate_that_qiskit_names_anew_is_the_same_action(path):
    first, second = with_gate(unnamed_gate(0.3)), with_gate(unnamed_gate(0.3))
    assert first.actions[1].label != second.actions[1].label
    save_checkpoint(path, first, OPTIONS, HISTORY, STATE)
    assert load_checkpoint(path, second, OPTIONS)[0] == HISTORY
    with pytest.raises(ValueError, match="differs in actions"):
        load_checkpoint(path, with_gate(unnamed_gate(0.3 + 1e-12)), OPTIONS)


def test_a_rounded_gate_that_was_saved_unrepaired_is_the_same_action(path, monkeypatch):
    gate = UnitaryGate(0.707107 * np.array([[1, 1], [1, -1]]))
    with monkeypatch.context() as format_1:
        format_1.setattr(instructions, "_UNITARY", 1.0)
        earlier = with_gate(gate)
    assert earlier.actions[1].key != with_gate(gate).actions[1].key
    save_checkpoint(path, earlier, OPTIONS, HISTORY, STATE)
    assert load_checkpoint(path, with_gate(gate), OPTIONS)[0] == HISTORY


@pytest.mark.parametrize(
    "change", [{"seed": 4}, {"max_states": 8}, {"settings": Settings((3, 5))}, {"new": 1}]
)
def test_other_options_are_refused(path, change):
    with pytest.raises(ValueError, match=f"other options .{next(iter(change))} was"):
        load_checkpoint(path, PROBLEM, OPTIONS | change)


def test_a_policy_is_no_checkpoint():
    with pytest.raises(ValueError, match="holds a policy, not a checkpoint"):
        load_checkpoint(FIXTURES / "channel-v1.rlqec", PROBLEM, OPTIONS)


def test_objects_are_refused_and_the_old_checkpoint_stays(path):
    with pytest.raises(TypeError, match="state.rng: it must hold numbers"):
        save_checkpoint(path, PROBLEM, OPTIONS, (), {"rng": np.array([object()])})
    assert load_checkpoint(path, PROBLEM, OPTIONS)[0] == HISTORY
