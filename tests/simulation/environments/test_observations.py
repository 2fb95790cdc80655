"""The networks' inputs."""

import numpy as np
import pytest
from paper_toys import index_of
from random_problems import clifford_problem, dense_problem

from qiskit_rlqec import MemoryEnv, scenarios
from qiskit_rlqec.simulation.choice import exact_engine
from qiskit_rlqec.simulation.clifford.engine import CliffordEngine
from qiskit_rlqec.simulation.dense.engine import DenseEngine
from qiskit_rlqec.simulation.environments import observations
from qiskit_rlqec.simulation.environments.observations import StateObserver, eigenstates


@pytest.mark.parametrize(
    ("layout", "options", "inputs", "actions"),
    [
        ("all-to-all", {}, 793, 21),
        ("chain", {}, 787, 15),
        ("chain-one-readout", {}, 781, 12),
        ("triangle", {}, 783, 14),
        ("all-to-all", {"recovery": True}, 803, 21),
        ("all-to-all", {"observation": "outcomes"}, 26, 21),
    ],
)
def test_sizes_match_the_papers_table(layout, options, inputs, actions):
    env = MemoryEnv(scenarios.bit_flip(layout), **options)
    assert (env.reset()[0].shape, env.action_space.n) == ((inputs,), actions)


def walk(engine, seed, count=40, steps=4):
    rng, maps = np.random.default_rng(seed), engine.start(count)
    for _ in range(steps):
        actions = rng.integers(len(engine.problem.actions), size=count)
        maps, _ = engine.step(maps, actions, rng.random(count))
    return maps, actions


def scaled_states(seen, components, size):
    flat = seen[:, : 8 * components * size].astype(float).copy().view(complex)
    return flat.reshape(len(seen), 4, components, size)


@pytest.mark.parametrize("make", [clifford_problem, dense_problem])
def test_all_the_components_give_back_the_density_matrices(make):
    engine = exact_engine(make(1))
    maps, last = walk(engine, 0)
    alive = ~engine.is_lost(maps.sectors)
    seen = StateObserver(engine, components=8)(maps, last, 5)
    states = scaled_states(seen, 8, 8)[alive]
    expected = engine.matrices(maps[alive])
    expected[:, 1:] += expected[:, :1]
    assert alive.sum() > 10
    assert np.abs(np.einsum("bjkx,bjky->bjxy", states, states.conj()) - expected).max() < 1e-4
    assert (np.diff(np.linalg.norm(states, axis=-1)) < 1e-4).all()
    assert not scaled_states(seen, 8, 8)[~alive].any()


def test_flags_agree_between_the_engines():
    problem, flags = clifford_problem(2), []
    clifford = CliffordEngine(problem)
    alive = ~clifford.is_lost(walk(clifford, 3)[0].sectors)
    for engine in (clifford, DenseEngine(problem)):
        seen = StateObserver(engine)(*walk(engine, 3), 5)
        flags.append(seen[alive, 384:389])
    assert 0.1 < flags[0].mean() < 0.9
    assert np.array_equal(*flags)


def test_flags_and_last_action_of_a_repetition_code():
    problem = scenarios.bit_flip()
    env = MemoryEnv(problem)
    assert env.reset(seed=0)[0][768:].tolist() == [1] + [0] * 24
    for label, flags in [
        ("CX 0→3", [1, 0, 0, 1]),
        ("CX 0→1", [1, 1, 0, 1]),
        ("CX 1→3", [1, 1, 0, 0]),
    ]:
        seen = env.step(index_of(problem, label))[0]
        assert seen[768:772].tolist() == flags
        assert np.flatnonzero(seen[772:]).tolist() == [index_of(problem, label)]


def test_rounding_errors_change_neither_phases_nor_the_order_of_ties():
    """Idle qubits with equal rates give ties."""
    engine = DenseEngine(scenarios.bit_flip(t_dec=10))
    maps = engine.branch(engine.start(), index_of(engine.problem, "CX 0→2")).maps
    values, states = eigenstates(engine, maps, 6)
    assert values[0, 1, 2] == pytest.approx(values[0, 1, 3])
    for seed in range(3):
        noise = 1e-16 * np.random.default_rng(seed).normal(size=maps.vectors.shape)
        _, again = eigenstates(engine, type(maps)(maps.sectors, maps.vectors + noise), 6)
        assert np.abs(again - states).max() < 1e-3


def test_a_full_cache_changes_nothing(monkeypatch):
    engine = CliffordEngine(clifford_problem(4))
    batches = [walk(engine, seed) for seed in range(3)]
    expected = [StateObserver(engine)(*batch, 5) for batch in batches]
    monkeypatch.setattr(observations, "_CACHE_BYTES", 1)
    observer = StateObserver(engine)
    for batch, seen in zip(batches, expected, strict=True):
        assert np.array_equal(observer(*batch, 5), seen)
