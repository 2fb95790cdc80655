"""What the learner's jobs cost, in seconds on a nominal core.

These are estimates from sizes alone, good to a factor of two or three. No clock is read, so the
same jobs run on every machine.
"""

from __future__ import annotations

import numpy as np

from ...control.controller import Controller
from ...control.scoring.evaluation import judged_steps
from ...control.search.action_masks import useful_actions
from ...control.search.settings import SETTINGS
from ...problem.problem import Problem
from ...simulation.engine import Engine

# These searches bound their own work, whatever the size of the problem.
SHORT_SEARCH, LONG_SEARCH = 3.0, 30.0


def step(engine: Engine) -> float:
    """One map through one step."""
    return 1e-7 + engine.size * (3.5e-8 if engine.is_universal else 1.1e-8)


def branches(engine: Engine, allowed: np.ndarray) -> float:
    """The outcomes of all the actions that a slot allows, on average."""
    return float((allowed @ engine.outcome_counts).mean())


def state_steps(engine: Engine, allowed: np.ndarray) -> float:
    """The states of one step that a state expands to, on average over the allowed actions."""
    sizes = 1 + (engine.problem.durations - 1) * engine.outcome_counts
    return float((allowed * sizes).sum() / allowed.sum())


def norm(engine: Engine) -> float:
    """A step and the norms after it, which on the dense engine take a diagonalisation."""
    return step(engine) * (engine.size**0.25 if engine.is_universal else 1)


def run(engine: Engine, controller: Controller, steps: int) -> float:
    """Following a controller step by step."""
    return controller.num_expanded_states * steps * step(engine)


def encoder_search(engine: Engine, allowed: np.ndarray) -> float:
    """The beam, of tens of sequences for each qubit, through a few gates for each qubit."""
    qubits = engine.problem.num_qubits
    width = np.clip(2**20 / (engine.size * branches(engine, allowed)), 8, 40 * qubits)
    return float(3 * qubits * width * branches(engine, allowed) * (2e-6 + 2 * norm(engine)))


def network_round(engine: Engine, allowed: np.ndarray, gradient_steps: int) -> float:
    """Each walker looks ahead over every branch, through the engine and the network.

    Policy iteration on the trace then takes some thousands of runs of one state.
    """
    looks = gradient_steps * SETTINGS.walkers * branches(engine, allowed)
    improving = 3000 * state_steps(engine, allowed) * judged_steps(engine.problem) * step(engine)
    return looks * (1.2e-6 + (1 if engine.is_universal else 4) * norm(engine)) + improving


def iteration(engine: Engine, controller: Controller) -> float:
    """One of policy iteration: its trials, and the backups along its walks."""
    steps = judged_steps(engine.problem)
    backups = 1000 * branches(engine, useful_actions(engine)) * step(engine)
    return SETTINGS.trials * run(engine, controller, steps) + backups


def renewal(engine: Engine, encoder: Controller) -> float:
    """The search for a cycle, which leaves out the qubits that the encoder does not use."""
    problem = engine.problem.with_actions(encoder.extra)
    used = {problem.data_qubit, *(q for k in encoder.actions for q in problem.actions[k].qubits)}
    unused = 0 if problem.device else problem.num_qubits - len(used)
    return 10 * iteration(engine, encoder) / (4**unused if engine.is_universal else 1)


def share_seen(problem: Problem) -> float:
    """The share of a run by which a search over single actions judges it."""
    return judged_steps(problem) / problem.steps


def is_large(engine: Engine, num_states: int) -> bool:
    """Whether policy iteration on a controller of this size is dear, and slow to converge."""
    actions = useful_actions(engine).sum(axis=1).mean()
    return bool((num_states + 10) * engine.size * actions > SETTINGS.large)
