"""Gymnasium environments with the paper's observations and rewards, for any problem."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ...problem import checks
from ...problem.problem import IDLE, Problem
from ..choice import exact_engine
from . import rewards
from .episodes import Episodes, Step
from .observations import NO_ACTION, EventObserver, StateObserver

_MAX_ENVS = 2**16
_Result = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]


class _Discrete(spaces.Discrete):  # type: ignore[type-arg,unused-ignore]
    """Also samples under a boolean mask, where Gymnasium's own space insists on int8.

    The masks stay boolean because ``values[mask]`` and ``~mask`` mean other things on integers.
    """

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        return super().sample(None if mask is None else _as_int8(mask), probability)


class _MultiDiscrete(spaces.MultiDiscrete):  # type: ignore[type-arg,unused-ignore]
    """Also samples under a boolean array with a row for each copy, in place of a tuple of int8."""

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        return super().sample(None if mask is None else tuple(map(_as_int8, mask)), probability)


@batch_space.register(_Discrete)
def _batch_discrete(space: _Discrete, n: int = 1) -> _MultiDiscrete:
    """So that Gymnasium's own vector environments take the masks too."""
    return _MultiDiscrete(np.full(n, space.n), seed=deepcopy(space.np_random))


def _as_int8(mask: Any) -> np.ndarray:
    mask = np.asarray(mask)
    return mask.astype(np.int8) if mask.dtype == bool else mask


class _Batch:
    """What both environments do, on any number of episodes."""

    def __init__(
        self, problem: Problem, count: int, observation: str, recovery: bool, punishment: float
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
        checks.choice("observation", observation, ("state", "outcomes"))
        if not isinstance(recovery, bool):
            raise TypeError(f"recovery must be True or False, got {recovery!r}")
        punishment = checks.non_negative("punishment", punishment)
        if tunable := [action.label for action in problem.actions if action.is_tunable]:
            checks.warn(
                f"an agent picks only the index of an action, so {tunable[0]!r} stays at the angle "
                "0 or the identity; list gates with fixed values for it to choose from"
            )
        countdown = min(rewards.Recovery.countdown, problem.steps) * recovery
        # For each action and episode, the steps for which each subsystem is busy.
        self._takes = np.zeros((len(problem.actions), len(problem.dims)), dtype=np.int64)
        for row, action, steps in zip(self._takes, problem.actions, problem.durations, strict=True):
            row[list(action.qubits) if problem.parallel else slice(None)] = steps
        self._takes[IDLE], self._busy = 0, np.zeros((count, len(problem.dims)), dtype=np.int64)
        self._is_timed = bool(problem.durations.max() > 1)
        clocks = len(problem.dims) * self._is_timed
        self._problem, self._recovery, engine = problem, recovery, exact_engine(problem)
        self._options = count, observation, recovery, punishment
        self._built_for = self._identity(problem)
        self.action_space = _Discrete(len(problem.actions))
        decay, extra = rewards.idle_decay(engine), rewards.Recovery(countdown) if recovery else None
        self._episodes = Episodes(engine, count, decay, punishment, extra)
        self._observer: StateObserver | EventObserver
        if observation == "state":
            self._observer = StateObserver(engine, countdown=countdown)
            # Once an outcome has favoured some logical states, ρ_0 + δρ_j can have a trace of 2.
            self.space = spaces.Box(-1.5, 1.5, (self._observer.width + clocks,), np.float32)
        else:
            self._observer = EventObserver(problem, countdown=countdown)
            self.space = spaces.Box(0, 1, (self._observer.width + clocks,), np.float32)
        self.over, self.started = np.ones(count, dtype=bool), False
        self._latest = Step(np.zeros(count, dtype=np.int64), *np.zeros((4, count)))

    def _identity(self, problem: Problem) -> tuple[Any, ...]:
        """All that the engine and the spaces depend on. Each episode reads ``steps`` anew."""
        countdown = min(rewards.Recovery.countdown, problem.steps) * self._recovery
        return problem, problem.revision, countdown

    def following(self, problem: Problem) -> _Batch:
        """This batch, or a new one if the problem has been replaced or assigned to."""
        if isinstance(problem, Problem) and self._identity(problem) == self._built_for:
            return self
        return _Batch(problem, *self._options)

    def restart(self, which: np.ndarray) -> None:
        self._episodes.restart(which)
        self.over, self.started, self._busy[which] = self.over & ~which, True, 0
        self._latest = Step(*(np.where(which, 0, column) for column in self._latest))

    def masks(self) -> np.ndarray:
        episodes = self._episodes
        forced, allowed = episodes.forced[:, None], self._problem.allowed
        only = forced == np.arange(allowed.shape[1])
        masks = np.where(forced == NO_ACTION, allowed[episodes.maps.slots[episodes.nodes]], only)
        return masks & (self._busy @ self._takes.T == 0) if self._is_timed else masks

    def observe(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        episodes, nodes, latest = self._episodes, self._episodes.nodes, self._latest
        last, remaining = episodes.last[nodes], episodes.remaining[nodes]
        if isinstance(self._observer, StateObserver):
            seen = self._observer(episodes.maps, episodes.last, episodes.remaining)[nodes]
        else:
            seen = self._observer(last, latest.outcomes, episodes.maps.slots[nodes], remaining)
        if self._is_timed:
            seen = np.hstack([seen, self._busy / self._takes.max()], dtype=np.float32)
        return seen, {
            "action": last,
            "outcome": latest.outcomes.copy(),
            "recoverable_information": episodes.information[nodes],
            "protection_reward": latest.protection.copy(),
            "punishment": latest.punishment.copy(),
            "recovery_reward": latest.recovery.copy(),
            "action_mask": self.masks(),
        }

    def check(self, problem: Problem, actions: Any, shape: tuple[int, ...]) -> np.ndarray:
        """The actions as a vector."""
        if not self.started:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        if problem is not self._problem or self._identity(problem) != self._built_for:
            raise gymnasium.error.ResetNeeded("the problem has changed: call reset()")
        given, count = np.asarray(actions), len(self._problem.actions)
        name = "actions" if shape else "action"
        if given.shape != shape:
            raise ValueError(f"{name} must have the shape {shape}, got {given.shape}")
        if given.dtype.kind not in "iu":
            raise TypeError(f"{name} must be of integer type, got {given.dtype}")
        if given.min() < 0 or given.max() >= count:
            wrong = given.min() if given.min() < 0 else given.max()
            raise ValueError(f"{name} must be from 0 to {count - 1}, got {wrong}")
        return given.astype(np.int64).reshape(-1)

    def step(self, actions: np.ndarray, draws: np.ndarray) -> _Result:
        """Episodes that were over start again, in place of a step."""
        episodes = self._episodes
        actions = np.where(self.masks()[np.arange(len(actions)), actions], actions, IDLE)
        forced = episodes.forced
        actions = np.where(forced == NO_ACTION, actions, forced)
        self._latest = episodes.step(actions, draws)
        if self._is_timed:
            self._busy = np.maximum(np.maximum(self._busy, self._takes[actions]) - 1, 0)
        if self.over.any():
            self.restart(self.over)
        ended = episodes.remaining[episodes.nodes] == 0
        # With a countdown the agent knows the end, so there is no future value to bootstrap.
        terminated = ~episodes.alive | (ended & self._recovery)
        self.over = terminated | ended
        seen, info = self.observe()
        reward = self._latest.protection + self._latest.punishment + self._latest.recovery
        return seen, reward, terminated, ended & ~terminated, info


class MemoryEnv(gymnasium.Env[np.ndarray, Any]):
    """A problem as a Gymnasium environment, with the rewards of Fösel et al.

    An action is an index into ``problem.actions``. One that the slot does not allow, or whose
    qubits are still busy, counts as idling. A slot that may not adapt repeats the episode's first
    choice in it. An episode terminates when the state is destroyed, and is truncated after
    ``problem.steps`` steps. An assignment to the problem takes effect at the next ``reset``.

    Example:
        >>> from qiskit_rlqec import scenarios
        >>> env = MemoryEnv(scenarios.bit_flip(steps=1), observation="outcomes")
        >>> observation, info = env.reset(seed=0)
        >>> action = env.action_space.sample(mask=info["action_mask"])
        >>> observation, reward, terminated, truncated, info = env.step(action)
        >>> terminated or truncated
        True

    Args:
        problem: The task.
        observation: ``"state"``, the input of the state-aware network; or ``"outcomes"``, only
            the last action and its outcome.
        recovery: Add the recovery reward and its countdown over the last 10 steps. The last step
            then terminates the episode.
        punishment: P, which is taken from the reward of an action that destroys the state.
        render_mode: Only None: there is nothing to draw.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        observation: str = "state",
        recovery: bool = False,
        punishment: float = rewards.PUNISHMENT,
        render_mode: None = None,
    ) -> None:
        _check_render_mode(render_mode)
        self.problem = problem
        self._use(_Batch(problem, 1, observation, recovery, punishment))

    def _use(self, batch: _Batch) -> None:
        self._batch = batch
        self.observation_space, self.action_space = batch.space, batch.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode; return the observation and the info. There are no options."""
        super().reset(seed=seed)
        if (batch := self._batch.following(self.problem)) is not self._batch:
            self._use(batch)
        self._batch.restart(np.ones(1, dtype=bool))
        seen, info = self._batch.observe()
        return seen[0], _first(info)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Return the observation, the reward, ``terminated``, ``truncated`` and the info."""
        actions = self._batch.check(self.problem, action, ())
        if self._batch.over[0]:
            raise gymnasium.error.ResetNeeded("the episode is over: call reset()")
        seen, reward, terminated, truncated, info = self._batch.step(
            actions, self.np_random.random(1)
        )
        return seen[0], float(reward[0]), bool(terminated[0]), bool(truncated[0]), _first(info)

    def action_masks(self) -> np.ndarray:
        """(actions,) which actions the next step allows."""
        return self._batch.masks()[0]

    def render(self) -> None:
        """Nothing, as Gymnasium specifies for ``render_mode=None``."""


class BatchedMemoryEnv(VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """Many copies of :class:`MemoryEnv`, stepped by one call of the engine.

    With the seed s, copy i equals a single environment with the seed s + i. A copy whose episode
    has ended starts again in the next step, which ignores its action.

    Args:
        problem: The task.
        num_envs: The number of copies.
        observation: As for :class:`MemoryEnv`.
        recovery: As for :class:`MemoryEnv`.
        punishment: As for :class:`MemoryEnv`.
        render_mode: As for :class:`MemoryEnv`.
    """

    def __init__(
        self,
        problem: Problem,
        num_envs: int,
        *,
        observation: str = "state",
        recovery: bool = False,
        punishment: float = rewards.PUNISHMENT,
        render_mode: None = None,
    ) -> None:
        _check_render_mode(render_mode)
        self.num_envs = checks.integer("num_envs", num_envs, minimum=1, limit=_MAX_ENVS)
        self.problem, self.metadata = problem, {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self._use(_Batch(problem, self.num_envs, observation, recovery, punishment))
        self._generators = [seeding.np_random()[0] for _ in range(self.num_envs)]

    def _use(self, batch: _Batch) -> None:
        self._batch = batch
        self.single_observation_space, self.single_action_space = batch.space, batch.action_space
        self.observation_space = batch_space(batch.space, self.num_envs)
        self.action_space = batch_space(batch.action_space, self.num_envs)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start every episode; return the observations and the infos.

        Args:
            seed: One seed, or one for each copy.
            options: ``{"reset_mask": mask}`` restarts only the copies where the mask is true.
        """
        count = self.num_envs
        which = np.asarray((options or {}).get("reset_mask", np.ones(count, dtype=bool)))
        if which.shape != (count,) or which.dtype != bool:
            raise ValueError(f"reset_mask must hold {count} booleans")
        if (batch := self._batch.following(self.problem)) is not self._batch:
            if not which.all():
                raise ValueError("the problem has changed: reset every copy, with no reset_mask")
            self._use(batch)
        if isinstance(seed, int | np.integer):
            super().reset(seed=checks.integer("seed", seed))
            seed = range(seed, seed + count)
        seeds = [None] * count if seed is None else checks.items("seed", seed, "integers")
        if len(seeds) != count:
            raise ValueError(f"seed must be an integer or {count} of them, got {len(seeds)}")
        for index, each in enumerate(seeds):
            if which[index] and each is not None:
                self._generators[index] = seeding.np_random(checks.integer("seed", each))[0]
        self._batch.restart(which)
        seen, info = self._batch.observe()
        return seen, self._marked(info)

    def step(self, actions: np.ndarray) -> _Result:
        """Return the observations, the rewards, ``terminated``, ``truncated`` and the infos."""
        actions = self._batch.check(self.problem, actions, (self.num_envs,))
        copies = zip(self._generators, self._batch.over.tolist(), strict=True)
        draws = np.array([0.0 if over else generator.random() for generator, over in copies])
        seen, reward, terminated, truncated, info = self._batch.step(actions, draws)
        return seen, reward, terminated, truncated, self._marked(info)

    def action_masks(self) -> np.ndarray:
        """(copies, actions) which actions the next step allows."""
        return self._batch.masks()

    def render(self) -> None:
        """Nothing, as Gymnasium specifies for ``render_mode=None``."""

    def _marked(self, info: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Gymnasium's wrappers expect a mask beside each entry, of the copies that have it."""
        return info | {f"_{name}": np.ones(self.num_envs, dtype=bool) for name in info}


def _check_render_mode(render_mode: Any) -> None:
    if render_mode is not None:
        raise ValueError(
            f"render_mode must be None, got {render_mode!r}; qiskit_rlqec.plots draws a policy"
        )


def _first(info: dict[str, np.ndarray]) -> dict[str, Any]:
    return {name: rows[0] if rows.ndim > 1 else rows[0].item() for name, rows in info.items()}
