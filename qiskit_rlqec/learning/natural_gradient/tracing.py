"""From the state-aware network to a controller that takes its likeliest actions."""

from __future__ import annotations

import numpy as np

from ...control.controller import Controller, idle_controller
from ...control.search.policy_iteration import PolicyIteration
from ...control.tracing import trace
from ...simulation.engine import Maps
from ...simulation.environments.observations import NO_ACTION
from .state_aware import StateAwareAgent

# Without corrections, every Pauli frame needs states of its own.
_STATES = {True: 400, False: 2000}


def fixed_choices(agent: StateAwareAgent) -> np.ndarray:
    """(slots, actions) what is allowed once each slot that may not adapt has made its choice.

    The choice is the network's likeliest, after the likeliest outcomes of the first round.
    """
    engine, allowed = agent.engine, agent.allowed.copy()
    maps, last = engine.start(), np.full(1, NO_ACTION)
    for index, slot in enumerate(engine.problem.slots):
        last = _likeliest_actions(agent, maps, last)
        if not slot.adaptive:
            allowed[index] = np.arange(allowed.shape[1]) == last
        after = engine.branch(maps, last).maps
        chances = engine.probabilities(after)
        maps = after[[chances.argmax()]].scaled(1 / chances.max(keepdims=True))
        if agent.corrects:
            maps = engine.correct(maps, *engine.frames(maps))
    return allowed


def trace_network(
    agent: StateAwareAgent, max_states: int | None, rng: np.random.Generator
) -> Controller:
    """The controller of the network as it protects, before any countdown. Nothing is improved."""

    def rule(maps: Maps, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        actions = _likeliest_actions(agent, maps, memory + NO_ACTION)
        return actions, actions - NO_ACTION

    aligned = agent.view.align_frames
    transfer = trace(agent.engine, rule, max_states=_STATES[aligned], corrections=aligned)
    if max_states is not None and transfer.controller.num_states > max_states:
        improver = PolicyIteration(transfer, rng, max_states=max_states)
        for _ in improver.shrink():
            if improver.transfer.controller.num_states <= max_states:
                return improver.transfer.controller
        return idle_controller(agent.engine.problem)
    return transfer.controller


def _likeliest_actions(agent: StateAwareAgent, maps: Maps, last: np.ndarray) -> np.ndarray:
    """Passing over any after which the Clifford engine could not follow, or score, the register."""
    engine = agent.engine
    policy, _ = agent.look(maps, last, agent.view.countdown + 1)
    rows, actions = np.nonzero(agent.allowed[maps.slots])
    lost = engine.is_lost(engine.transitions(maps.sectors[rows], actions).sectors)
    policy[rows, actions] += np.where(lost, 1, 3)
    return policy.argmax(axis=1)
