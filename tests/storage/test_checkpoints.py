"""A checkpoint comes back exactly, and only to the run that wrote it."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from stored_files import FIXTURES

from qiskit_rlqec import scenarios
from qiskit_rlqec.learning.progress import Progress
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
