"""The paper's learner: a natural policy gradient for the state-aware network.

An epoch plays a batch of episodes, subtracts a time-dependent baseline from their returns, solves
F x = gradient by conjugate gradients, and hands x to Adam. Now and then the network's likeliest
actions are traced into a controller, which is scored exactly; the best so far is the result.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import entr

from ...control.controller import Controller, idle_controller
from ...control.scoring import exact
from ...control.scoring.sampled import sample, thin
from ...problem import checks
from ...problem.problem import Problem
from ...simulation import bloch
from ...simulation.choice import exact_engine
from ...simulation.environments import rewards
from ...simulation.environments.episodes import Episodes
from .. import states
from ..learner import Learner
from ..objective import Candidate
from ..progress import Progress
from .policy_network import Linearised, conjugate_gradients
from .rollouts import NO_STATE, Rollout
from .settings import NaturalGradientSettings
from .state_aware import StateAwareAgent, View
from .tracing import fixed_choices, trace_network

# Epochs from one tracing of the network to the next.
_REVIEW = 50
# A loss that falls to this share of itself renews the patience.
_MARKED = 0.98
# The bytes that one epoch's activations may take.
_MAX_EPOCH_BYTES = 2**31
# States in one backward pass: more would fall out of the processor's cache.
_CHUNK = 1024
_FOUND_BY = "the paper's natural policy gradient, traced from the network's likeliest actions"


class _Run(NamedTuple):
    """All that an epoch changes. It is replaced whole, so an interrupt cannot tear it."""

    epoch: int
    parameters: torch.Tensor
    mean: torch.Tensor  # Adam's m
    square: torch.Tensor  # Adam's v
    baseline: np.ndarray
    loss: float  # the running mean of the episodes' loss of R_Q


class _Best(NamedTuple):
    """The best network so far, and its controller."""

    loss: float  # 1 - R_Q of the controller, or with the recovery reward 1 - O_Q of the network
    gain: float
    milestone: float  # the loss when it last fell markedly
    sampled_milestone: float  # the same for the episodes' loss
    milestone_epoch: int
    reviewed_epoch: int
    controller: Controller
    weights: dict[str, np.ndarray]


class NaturalGradient(Learner):
    """A run of the paper's method."""

    def __init__(
        self,
        problem: Problem,
        *,
        seed: int,
        device: str | torch.device,
        max_states: int | None = None,
        settings: NaturalGradientSettings | None = None,
    ) -> None:
        self._settings = settings = settings or NaturalGradientSettings()
        _check_problem(problem)
        _check_size(problem, settings)
        self._problem, self._seed, self._max_states = problem, seed, max_states
        self._engine = exact_engine(problem)
        self._decay = rewards.idle_decay(self._engine)
        view = View(
            settings.components, settings.countdown * settings.recovery, settings.align_frames
        )
        self._agent = StateAwareAgent(self._engine, view, settings.hidden, torch.device(device))
        self._agent.network.initialise(self._rng(0, 0))
        if isinstance(settings.warm_start, Mapping):
            _warm_start(self._agent, settings.warm_start)
        start = self._agent.network.parameters.clone()
        self._run = _Run(0, start, 0 * start, 0 * start, np.zeros(problem.steps), 1.0)
        idle = idle_controller(problem)
        self._idle = self._information = exact.recoverable_information(problem, idle)
        self._best = _Best(np.inf, 1.0, np.inf, np.inf, 0, -1, idle, self._agent.weights())
        self._work: Iterator[None] = iter(())
        self._playing = False

    @property
    def best(self) -> Candidate:  # type: ignore[override]
        return Candidate(self._best.controller, self._information, _FOUND_BY)

    @property
    def resumable(self) -> bool:
        return not self._playing

    @property
    def done(self) -> bool:  # type: ignore[override]
        return self._is_over() and self._best.reviewed_epoch == self._run.epoch

    def _is_over(self) -> bool:
        epoch, best, settings = self._run.epoch, self._best, self._settings
        stalled = best.reviewed_epoch - best.milestone_epoch >= settings.patience
        return epoch >= settings.epochs or stalled or best.loss < exact.NO_LOSS

    def _rng(self, purpose: int, epoch: int) -> np.random.Generator:
        """Each epoch has its own generator, so none needs to be saved."""
        return np.random.default_rng([self._seed, purpose, epoch])

    def advance(self) -> None:
        epoch = self._run.epoch
        if self._best.reviewed_epoch < epoch and (epoch % _REVIEW == 0 or self._is_over()):
            self._review()
        elif next(self._work, True):
            self._work = self._epoch()
            next(self._work)

    def wrap_up(self) -> None:
        if self._best.reviewed_epoch < self._run.epoch:
            self._review()

    def _epoch(self) -> Iterator[None]:
        """One update, with pauses on the dense engine, where its episodes take many seconds."""
        settings, run, rng = self._settings, self._run, self._rng(1, self._run.epoch)
        self._agent.network.parameters.copy_(run.parameters)
        episodes = Episodes(
            self._engine,
            settings.batch_size,
            self._decay,
            settings.punishment,
            settings.recovery_reward,
        )
        rollout = Rollout(self._agent, episodes, rng)
        self._playing = True
        pause = 5 if self._engine.is_universal else 1000
        while not rollout.done:
            rollout.step()
            if rollout.time % pause == 0:
                yield

        returns, chose = rollout.returns(settings.discount), rollout.states != NO_STATE
        counts = chose.sum(axis=1)
        means = np.where(counts > 0, (returns * chose).sum(axis=1) / counts.clip(1), run.baseline)
        # From a warm start, a baseline of zero would shake the network apart.
        baseline = means if run.epoch == 0 else run.baseline
        entropy = settings.entropy_at(run.epoch)
        direction = natural_gradient(
            self._agent, rollout, returns - baseline[:, None], entropy, settings, rng
        )
        parameters, mean, square = adam(run.parameters, run.mean, run.square, direction, settings)
        kappa = settings.baseline_discount
        baseline = kappa * baseline + (1 - kappa) * means
        loss = rollout.loss if run.epoch == 0 else 0.9 * run.loss + 0.1 * rollout.loss
        self._run = _Run(run.epoch + 1, parameters, mean, square, baseline, loss)
        self._playing = False
        yield

    def _review(self) -> None:
        """Trace the network, and keep it if it is the best so far."""
        epoch, best = self._run.epoch, self._best
        self._agent.network.parameters.copy_(self._run.parameters)
        agent = copy.copy(self._agent)
        agent.allowed = fixed_choices(agent)
        controller = trace_network(agent, self._max_states, self._rng(3, epoch))
        information = exact.recoverable_information(self._problem, controller)
        loss = 1 - information
        if self._settings.recovery:
            _, final = sample(self._engine, agent, 512, self._rng(2, 0), greedy=True)
            loss = 1 - bloch.worst_fidelity(final)
        if loss < _MARKED * best.milestone:
            best = best._replace(milestone=loss, milestone_epoch=epoch)
        # The likeliest actions can stand still for hundreds of epochs while the chances improve.
        if self._run.loss < _MARKED * best.sampled_milestone:
            best = best._replace(sampled_milestone=self._run.loss, milestone_epoch=epoch)
        if loss < best.loss:
            gain, self._information = exact.lifetime_gain(information, self._idle), information
            best = best._replace(
                loss=loss, gain=gain, controller=controller, weights=agent.weights()
            )
        self._best = best._replace(reviewed_epoch=epoch)

    def progress(self, seconds: float) -> Progress:
        run, best = self._run, self._best
        sampled = exact.lifetime_gain(min(max(1 - run.loss, 0), 1), self._idle)
        episodes = run.epoch * self._settings.batch_size
        size = best.controller.num_states
        return Progress("network", run.epoch, seconds, best.gain, size, sampled, episodes)

    def weights(self) -> dict[str, np.ndarray]:
        return dict(self._best.weights)

    def state(self) -> dict[str, np.ndarray]:
        """An epoch that is under way is left out: it will be played again."""
        run, best = self._run._asdict(), self._best._asdict()
        controller, weights = best.pop("controller"), best.pop("weights")
        return {
            **{
                f"run/{k}": np.array(v.cpu().numpy() if torch.is_tensor(v) else v)
                for k, v in run.items()
            },
            **{f"best/{name}": np.array(value) for name, value in best.items()},
            **states.controller_state(controller),
            **weights,
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        if all(name.startswith("controller/") for name in state):
            # It comes from another model of the problem, whose network would not fit.
            self._keep(states.read_controller(state, self._problem))
            return
        for name, array in self.state().items():
            if name not in state or not (
                name.startswith("controller/") or state[name].shape == array.shape
            ):
                raise ValueError(f"the checkpoint's '{name}' is missing or has the wrong shape")
        controller = states.read_controller(state, self._problem)
        self._information = exact.recoverable_information(self._problem, controller)
        parameters, mean, square = (
            torch.tensor(
                state[f"run/{name}"], dtype=torch.float32, device=self._agent.network.device
            )
            for name in ("parameters", "mean", "square")
        )
        baseline, loss = np.array(state["run/baseline"]), float(state["run/loss"])
        self._run = _Run(int(state["run/epoch"]), parameters, mean, square, baseline, loss)
        numbers = {name: state[f"best/{name}"].item() for name in _Best._fields[:-2]}
        weights = {name: np.array(state[name]) for name in self._best.weights}
        self._best, self._work = _Best(**numbers, controller=controller, weights=weights), iter(())

    def _keep(self, controller: Controller) -> None:
        self._information = exact.recoverable_information(self._problem, controller)
        gain = exact.lifetime_gain(self._information, self._idle)
        self._best = self._best._replace(
            loss=1 - self._information, gain=gain, controller=controller
        )


def natural_gradient(
    agent: StateAwareAgent,
    rollout: Rollout,
    advantages: np.ndarray,
    entropy: float,
    settings: NaturalGradientSettings,
    rng: np.random.Generator,
) -> torch.Tensor:
    """The paper's g: λ_pol F^-1 (policy gradient) + λ_entr (entropy gradient), per step."""
    network, chose = agent.network, rollout.states != NO_STATE
    if not chose.any():
        return torch.zeros_like(network.parameters)
    inputs, hidden, policy = rollout.distinct()
    tensor = partial(torch.tensor, dtype=torch.float32, device=network.device)

    def gradient(credit: np.ndarray) -> torch.Tensor:
        """Of the sum of credit[s, a] ln π(a|s)."""
        signal = tensor(credit - policy * credit.sum(axis=1, keepdims=True))
        total = torch.zeros_like(network.parameters)
        for start in range(0, len(policy), _CHUNK):
            part = slice(start, start + _CHUNK)
            total += Linearised(network, inputs[part], [h[part] for h in hidden]).pull(signal[part])
        return total

    visited, count = rollout.states[chose], chose.sum()
    visits = np.bincount(visited, minlength=len(policy)) / count
    pairs = visited * policy.shape[1] + rollout.actions[chose]
    credit = np.bincount(pairs, advantages[chose] / count, policy.size).reshape(policy.shape)
    direction = gradient(settings.reward_scale * credit)
    if settings.solver_iterations:
        # A state adds to F only as far as the network is undecided in it.
        rows, chances = thin(visits * (1 - (policy**2).sum(axis=1)), settings.fisher_states, rng)
        batch = Linearised(network, inputs[rows], [h[rows] for h in hidden])
        fisher = partial(batch.fisher_product, tensor(policy[rows]), tensor(visits[rows] / chances))
        direction = conjugate_gradients(
            fisher, direction, settings.damping, settings.solver_iterations
        )
    if entropy:
        direction += gradient(entropy * visits[:, None] * entr(policy))
    return direction


def adam(
    parameters: torch.Tensor,
    mean: torch.Tensor,
    square: torch.Tensor,
    direction: torch.Tensor,
    settings: NaturalGradientSettings,
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The parameters and both moments after a step uphill, without bias correction."""
    mean = mean.lerp(direction, 1 - settings.beta1)
    square = square.lerp(direction.square(), 1 - settings.beta2)
    # The mean of an input that is no longer seen would decay into slow denormal numbers.
    mean = torch.nn.functional.hardshrink(mean, 1e-30)
    return (
        parameters.addcdiv(mean, square.sqrt() + 1e-8, value=settings.learning_rate),
        mean,
        square,
    )


def _warm_start(agent: StateAwareAgent, weights: Mapping[str, np.ndarray]) -> None:
    """Go on from an earlier network; or if the countdown is new, let that one do the protecting."""
    try:
        earlier = StateAwareAgent.from_weights(agent.engine, weights, agent.network.device)
    except ValueError as error:
        raise ValueError(f"warm_start does not fit this problem: {error}") from None
    for name, old, new in [
        ("hidden", earlier.network.sizes[1:-1], agent.network.sizes[1:-1]),
        ("components", earlier.observer.components, agent.observer.components),
        ("align_frames", earlier.view.align_frames, agent.view.align_frames),
    ]:
        if old != new:
            raise ValueError(
                f"warm_start was trained with {name}={old}, but the settings say {new}"
            )
    before, now = earlier.view.countdown, agent.view.countdown
    if before == now:
        agent.network, agent.protector = earlier.network, earlier.protector
    elif not before:
        # The recovery rewards are a hundred times the differences that protection turns on. In
        # one network, their gradient wipes out the parity checks before it teaches the decoding.
        agent.protector = earlier.network
    else:
        wanted = f"countdown={now}" if now else "recovery=False"
        raise ValueError(f"warm_start has a countdown of {before}, but the settings say {wanted}")


def _check_problem(problem: Problem) -> None:
    """The paper's network picks one of a fixed list of actions in every step, on qubits."""
    reason = None
    if problem.durations.max() > 1:
        reason = "may act in every step, but some of the problem's actions last several"
    elif problem.has_levels:
        reason = "has rewards for qubits only, but the problem has more levels"
    elif problem.is_tunable:
        reason = "picks from a fixed list of actions, and cannot tune a gate"
    if reason:
        raise ValueError(f"method='natural-gradient' {reason}; use the default method")
    if problem.parallel:
        checks.warn("method='natural-gradient' starts one action a step, despite parallel=True")


def _check_size(problem: Problem, settings: NaturalGradientSettings) -> None:
    if settings.recovery and settings.countdown > problem.steps:
        raise ValueError(
            f"countdown is {settings.countdown}, but the problem has only {problem.steps} steps"
        )
    per_state = 8 * (sum(settings.hidden) + 4 * len(problem.actions))
    if settings.batch_size * problem.steps * per_state > _MAX_EPOCH_BYTES:
        raise ValueError(
            f"batch_size times steps is {settings.batch_size * problem.steps}, above the limit of "
            f"{_MAX_EPOCH_BYTES // per_state} for this network; train on fewer steps, and pass "
            "steps= when scoring or exporting"
        )
