"""Which actions a search has to consider, as tables of shape (slots, actions)."""

from __future__ import annotations

import numpy as np

from ...problem.channels import Channel
from ...problem.problem import IDLE
from ...simulation.engine import Engine
from ..scoring.transfer_map import TransferMap


def useful_actions(engine: Engine) -> np.ndarray:
    """The engine's actions, less the Pauli gates that a free correction does just as well."""
    problem = engine.problem
    is_pauli = np.array(
        [
            all(isinstance(stage, Channel) and stage.is_pauli for stage in action.stages)
            for action in problem.actions
        ]
    )
    is_pauli[IDLE] = False
    noise_is_pauli = all(channel.is_pauli for slot in problem.slot_noise for channel in slot)
    return engine.allowed & ~(is_pauli & noise_is_pauli)


def actions_beside(transfer: TransferMap) -> np.ndarray:
    """``useful_actions``, with each slot that may not adapt held to this controller's choice."""
    allowed = useful_actions(transfer.engine)
    used = np.zeros_like(allowed)
    used[transfer.sectors[:, 0], transfer.controller.actions] = True
    adaptive = np.array([slot.adaptive for slot in transfer.engine.problem.slots])
    return used | (allowed & adaptive[:, None])
