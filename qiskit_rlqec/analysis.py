"""Look inside a strategy, as Fösel et al. do: trajectories, eigenstates and activations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from . import extras
from .control.agents import Agent, ControllerAgent, ProgramAgent
from .control.scoring import sampled
from .control.scoring.exact import on_exact_engine
from .control.scoring.sampled import SampledScore
from .control.scoring.transfer_map import NeedsDenseEngine
from .control.stepping import Correction, read_correction
from .learning.student.lstm import StudentAgent
from .learning.student.teachers import network_agent
from .policy import Policy
from .problem import checks
from .problem.actions import Action
from .problem.problem import Problem
from .simulation.choice import exact_engine
from .simulation.dense.engine import DenseEngine
from .simulation.engine import Engine, Maps, draw, pick
from .simulation.environments import observations, rewards

__all__ = ["HiddenMap", "SampledScore", "Trajectory", "hidden_map", "sampled_score", "trajectory"]

_AGENTS = ("controller", "network", "student")
_IMPOSSIBLE = 1e-14
# The paper projects the activations onto this many principal components before t-SNE.
_PROJECTED = 50
_MAX_POINTS = 250_000


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """One run of T steps. Arrays of length T + 1 hold the start, and then the end of each step.

    Attributes:
        problem: The problem.
        actions: The action of each step.
        outcomes: (T,) the outcome of each step; 0 if nothing was measured.
        chances: (T,) the chance that each outcome had.
        corrections: The free gates that ended each step.
        recoverable_information: (T + 1,) R_Q, given the outcomes so far.
        carriers: (T + 1, subsystems) whether its own state depends on the logical state. That
            is the paper's criterion; a code against every kind of error marks no qubit.
        activations: (T, units) the last hidden layer as it chose each action, or None for a
            controller.
    """

    problem: Problem
    actions: tuple[Action, ...]
    outcomes: np.ndarray
    chances: np.ndarray
    corrections: tuple[Correction, ...]
    recoverable_information: np.ndarray
    carriers: np.ndarray
    activations: np.ndarray | None
    _diagonalise: Callable[[], tuple[np.ndarray, np.ndarray]]

    def __post_init__(self) -> None:
        _freeze(self)

    @cached_property
    def _spectra(self) -> tuple[np.ndarray, np.ndarray]:
        return self._diagonalise()

    @property
    def eigenvalues(self) -> np.ndarray:
        """(T + 1, 4, k) the largest eigenvalues of ρ_0 and of ρ_0 + δρ_j; k is at most 6.

        Those are the register if the logical state is fully mixed, or along +x, +y or +z. They
        are computed on first use, which is slow for many qubits and steps.
        """
        return self._spectra[0]

    @property
    def eigenstates(self) -> np.ndarray:
        """(T + 1, 4, k, 2^n) their eigenvectors, with qubit 0 the least significant."""
        return self._spectra[1]

    def __repr__(self) -> str:
        end = self.recoverable_information[-1]
        return f"<Trajectory of {len(self.actions)} steps, ending at R_Q = {end:.5f}>"


@dataclass(frozen=True, eq=False, repr=False)
class HiddenMap:
    """A t-SNE map of the distinct activations of a network's last hidden layer.

    Attributes:
        problem: The problem.
        points: (N, 2) positions on the map.
        actions: (N,) the likeliest action at each point, as an index into ``problem.actions``.
        visits: (N,) how often each point was met.
    """

    problem: Problem
    points: np.ndarray
    actions: np.ndarray
    visits: np.ndarray

    def __post_init__(self) -> None:
        _freeze(self)

    def __repr__(self) -> str:
        return f"<HiddenMap of {len(self.points)} points>"


def trajectory(
    policy: Policy,
    *,
    seed: int = 0,
    steps: int | None = None,
    agent: str = "controller",
    surprise_at: int | None = None,
    stop: int | None = None,
) -> Trajectory:
    """Sample one run. A network takes its likeliest actions, and stops if it destroys the state.

    A run that its policy would discard is followed like any other, and no herald is read.

    Args:
        policy: Any policy.
        seed: The seed of the outcomes.
        steps: The number of steps. By default the problem's.
        agent: Who acts: the ``"controller"``, with its recovery; the state-aware ``"network"`` of
            a natural-gradient policy; or the ``"student"``.
        surprise_at: Force the unlikeliest outcome on the first measurement from this step on that
            has more than one, to show how the strategy meets an error.
        stop: Follow only this many steps of the run, which is otherwise the same.

    Example:
        >>> from qiskit_rlqec import baselines, scenarios
        >>> policy = baselines.idle(scenarios.bit_flip(t_dec=100, steps=5))
        >>> trajectory(policy).recoverable_information.round(2).tolist()
        [1.0, 0.98, 0.96, 0.94, 0.92, 0.9]
    """
    problem = _problem(policy, agent, steps)
    checks.integer("seed", seed)
    if surprise_at is not None:
        checks.integer("surprise_at", surprise_at, limit=problem.steps - 1)
    length = problem.steps
    if stop is not None:
        length = min(length, checks.integer("stop", stop, minimum=1))

    if agent == "controller":
        problem = problem.with_actions(policy.program(problem.steps).extra)

    def job(engine: Engine) -> Trajectory:
        if agent == "controller":
            actor: Agent = ProgramAgent(problem, policy.program(problem.steps))
        else:
            actor = _agent(policy, agent, engine)
        return _follow(engine, actor, np.random.default_rng(seed), surprise_at, length)

    return on_exact_engine(problem, job)


def sampled_score(
    policy: Policy,
    *,
    agent: str = "network",
    greedy: bool = True,
    seed: int = 0,
    steps: int | None = None,
    histories: int = 4096,
) -> SampledScore:
    """Score a network itself in the environment, with error bars, no recovery and no discarding.

    Args:
        policy: The policy that holds the network.
        agent: ``"network"``, ``"student"``, or for comparison the bare ``"controller"``. Here R_Q
            is given all the outcomes, so it can pass that of ``policy.evaluate()``, which is
            given only the controller's state.
        greedy: Take the likeliest actions. If False, draw them, as in training.
        seed: The seed of the sampling.
        steps: The number of steps. By default the problem's.
        histories: How many sequences of actions and outcomes to follow.
    """
    problem = _problem(policy, agent, steps)
    turns = agent == "controller" and policy.timed.angles.any()
    engine = DenseEngine(problem) if turns else exact_engine(problem)
    actor = _agent(policy, agent, engine)
    return sampled.estimate(engine, actor, seed=seed, histories=histories, greedy=greedy)


def hidden_map(
    policy: Policy,
    *,
    agent: str = "network",
    episodes: int = 16,
    perplexity: float = 30,
    seed: int = 0,
) -> HiddenMap:
    """Map a network's last hidden layer with t-SNE. This needs scikit-learn.

    Args:
        policy: The policy that holds the network.
        agent: ``"network"`` or ``"student"``.
        episodes: The number of episodes to sample, with the actions drawn as in training.
        perplexity: Roughly how many neighbours each point keeps. It is lowered to a third of the
            number of points if there are few.
        seed: The seed of the episodes and of t-SNE.
    """
    problem = _problem(policy, checks.choice("agent", agent, _AGENTS[1:]), None)
    count = checks.integer("episodes", episodes, minimum=1, limit=_MAX_POINTS // problem.steps)
    perplexity = checks.positive("perplexity", perplexity)
    rng = np.random.default_rng(checks.integer("seed", seed))
    manifold = extras.require("sklearn.manifold", "tsne")
    engine = exact_engine(problem)
    actor = _agent(policy, agent, engine)
    maps, memory, layers, likeliest = engine.start(count), actor.start().repeat(count, 0), [], []
    for step in range(problem.steps):
        chances, alive = actor.decide(step, memory, maps), ~engine.is_lost(maps.sectors)
        layers.append(np.asarray(actor.activations(step, memory, maps))[alive])
        likeliest.append(chances.argmax(axis=1)[alive])
        actions = draw(chances, rng.random(count))
        maps, outcomes = engine.step(maps, actions, rng.random(count))
        memory, paulis, angles = actor.react(step, memory, actions, outcomes, maps)
        maps = sampled.corrected(engine, maps, paulis, angles)
    hidden, firsts, visits = np.unique(
        np.concatenate(layers).round(4) + 0.0, axis=0, return_index=True, return_counts=True
    )
    if len(hidden) < 4 or hidden.shape[1] < 2:
        raise ValueError(
            f"t-SNE needs more to go on: the activations have the shape {hidden.shape}"
        )
    centred = hidden - hidden.mean(axis=0)
    projected = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -_PROJECTED:]
    tsne = manifold.TSNE(
        perplexity=min(perplexity, len(hidden) / 3), random_state=int(rng.integers(2**32))
    )
    points = tsne.fit_transform(projected)
    return HiddenMap(problem, points, np.concatenate(likeliest)[firsts], visits)


def _problem(policy: Policy, agent: str, steps: int | None) -> Problem:
    if not isinstance(policy, Policy):
        raise TypeError(f"policy must be a Policy, got {type(policy).__name__}")
    checks.choice("agent", agent, _AGENTS)
    return policy.problem if steps is None else policy.problem.variant(steps=steps)


def _agent(policy: Policy, name: str, engine: Engine) -> Agent:
    if name == "controller":
        return ControllerAgent(engine.problem, policy.controller)
    if name == "network":
        return network_agent(engine, policy.weights)
    if policy.student is None:
        raise ValueError("this policy has no student; add one with train_student(policy)")
    return StudentAgent(engine.problem, policy.weights)


def _follow(
    engine: Engine, agent: Agent, rng: np.random.Generator, surprise_at: int | None, steps: int
) -> Trajectory:
    problem, is_dense = engine.problem, engine.is_universal
    maps, memory, rows, layers = engine.start(), agent.start(), [], []
    history = [maps]
    for step in range(steps):
        action = agent.decide(step, memory, maps).argmax(axis=1)
        layers.append(agent.activations(step, memory, maps))
        after, choices, outcomes = engine.branch(maps, action)
        chances = engine.probabilities(after)
        chances = np.where(chances > _IMPOSSIBLE, chances, 0)
        outcome = pick(chances, choices, outcomes, rng.random(1))
        if surprise_at is not None and step >= surprise_at and np.count_nonzero(chances) > 1:
            outcome, surprise_at = np.where(chances > 0, chances, 2).argmin(0, keepdims=True), None
        maps = after[outcome].scaled(1 / chances[outcome])
        memory, paulis, angles = agent.react(step, memory, action, outcome, maps)
        lost = engine.is_lost(maps.sectors)[0]
        if not is_dense and (angles.any() or lost) and isinstance(agent, ControllerAgent):
            raise NeedsDenseEngine
        maps = sampled.corrected(engine, maps, paulis, angles)
        history.append(maps)
        fix = read_correction(int(paulis[0]), float(angles[0]))
        rows.append((problem.actions[action[0]], outcome[0], chances[outcome[0]], fix))
        if lost:
            break
    actions, seen, odds, corrections = zip(*rows, strict=True)
    maps = Maps.join(history)
    return Trajectory(
        problem,
        actions,
        np.array(seen),
        np.array(odds),
        corrections,
        engine.recoverable_information(maps),
        rewards.carriers(engine, maps),
        None if layers[0] is None else np.concatenate(layers),  # type: ignore[arg-type]
        partial(_diagonalise, engine, maps),
    )


def _diagonalise(engine: Engine, maps: Maps) -> tuple[np.ndarray, np.ndarray]:
    count = min(observations.COMPONENTS, 2**engine.problem.num_qubits)
    # One map at a time: four matrices of eight qubits take 4 MB.
    spectra = [observations.eigenstates(engine, maps[k : k + 1], count) for k in range(len(maps))]
    values, states = map(np.concatenate, zip(*spectra, strict=True))
    values[engine.is_lost(maps.sectors)] = 0
    values.flags.writeable = states.flags.writeable = False
    return values, states


def _freeze(record: object) -> None:
    for value in vars(record).values():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
