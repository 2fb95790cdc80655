"""The paper's second stage: a recurrent network that needs only actions and outcomes."""

from __future__ import annotations

import copy

import numpy as np

from . import monitoring
from .control.agents import Agent, ControllerAgent
from .learning.student.lstm import PREFIX
from .learning.student.teachers import give_lessons, network_agent
from .policy import Policy
from .problem import checks
from .problem.devices.scheduled import Scheduled
from .simulation.choice import exact_engine
from .simulation.dense.engine import DenseEngine
from .training import check_options

__all__ = ["train_student"]

_MAX_LESSON_BYTES = 2**31
_MAX_UNITS = 2048
# The paper shows each episode to its student five times.
_REUSE = 5


def train_student(
    policy: Policy,
    *,
    seed: int = 0,
    teacher: str | None = None,
    updates: int = 2000,
    batch_size: int = 16,
    units: int = 128,
    learning_rate: float = 1e-3,
    dropout: float = 0.5,
    greedy: bool = True,
    progress: bool = True,
    device: str = "cpu",
) -> Policy:
    """Teach two LSTM layers to act as ``policy`` does, from its actions and outcomes alone.

    Args:
        policy: The teacher. It is not changed.
        seed: One seed gives one student.
        teacher: ``"network"``, the state-aware network of a natural-gradient policy, or
            ``"controller"``. By default the network, if there is one.
        updates: The number of gradient steps.
        batch_size: The episodes in each of them.
        units: The size of each LSTM layer.
        learning_rate: Adam's η. It falls to zero over the last third of the updates.
        dropout: The share of each layer's outputs that is dropped in training.
        greedy: Imitate the network's likeliest actions, which are what its controller takes. If
            False, imitate its probabilities along sampled actions, as the paper does.
        progress: Whether to show progress, on standard error.
        device: The PyTorch device to train on.

    Returns:
        A copy of ``policy`` whose ``student`` is the new network. It is saved with the policy.
    """
    if not isinstance(policy, Policy):
        raise TypeError(f"policy must be a Policy, got {type(policy).__name__}")
    rng = np.random.default_rng(checks.integer("seed", seed))
    if teacher is None:
        teacher = "network" if "network/0.weight" in policy.weights else "controller"
    checks.choice("teacher", teacher, ("network", "controller"))
    updates = checks.integer("updates", updates, minimum=1)
    batch_size = checks.integer("batch_size", batch_size, minimum=1)
    units = checks.integer("units", units, minimum=1, limit=_MAX_UNITS)
    learning_rate = checks.positive("learning_rate", learning_rate)
    if checks.probability("dropout", dropout) == 1:
        raise ValueError("dropout must be below 1, got 1")
    problem = policy.problem
    _check_teacher(policy)
    # The lessons' tables, and the activations that one update keeps for its backward pass.
    room = _MAX_LESSON_BYTES // (problem.steps + 1)
    most = room // (4 * len(problem.actions) + 32)
    checks.integer("batch_size", batch_size, limit=min(most, room // (96 * units)))

    check_options(device=device)

    from .learning.run import single_threaded
    from .learning.student.training import StudentTrainer

    with single_threaded(), monitoring.shown(progress), monitoring.phase("student", delay=0):
        engine, countdown = exact_engine(problem), 0
        agent: Agent = ControllerAgent(problem, policy.controller)
        if teacher == "network":
            agent = network = network_agent(engine, policy.weights)
            countdown = network.view.countdown
        elif policy.controller.angles.any():
            engine = DenseEngine(problem)
        count = min(max(updates * batch_size // _REUSE, batch_size), most)
        lessons = give_lessons(engine, agent, count, rng, greedy=greedy)
        trainer = StudentTrainer(
            problem, lessons, rng, countdown=countdown, units=units, dropout=dropout, device=device
        )
        for update in range(updates):
            rate = learning_rate * min(1, 3 * (1 - update / updates))
            loss = trainer.fit(rng.choice(count, batch_size, replace=False), rate)
            monitoring.report(f"{update + 1} of {updates} updates, cross-entropy {loss:.4f}")
    result = copy.copy(policy)
    kept = {k: array for k, array in policy.weights.items() if not k.startswith(f"{PREFIX}/")}
    result.weights = kept | trainer.weights()
    return result


def _check_teacher(policy: Policy) -> None:
    """A student picks an action and a Pauli in each step, and may pick wrongly."""
    if policy.acceptance < 1:
        reason = "discards runs, but a student has no herald, and would keep them all"
    elif any(isinstance(action, Scheduled) for action in policy.timed.extra):
        reason = "follows a fixed timetable on its device, and has no feedback to learn"
    elif policy.problem.durations.max() > 1:
        reason = "has actions of several steps, and a student could start one on a busy qubit"
    else:
        return
    raise ValueError(f"this policy {reason}; run it with policy.stepper()")
