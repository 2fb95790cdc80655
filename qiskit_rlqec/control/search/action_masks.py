"""Which actions a search has to consider, as tables of shape (slots, actions)."""

from __future__ import annotations

import numpy as np

from ...problem.channels import Channel
from ...problem.problem import IDLE
from ...simulation.engine import Engine
from ..scoring.transfer_map import TransferMap


def useful_actions(engine: Engine) -> np.ndarray:
    """The engine's actions, less the Pauli gates that a free correction does just as well.

    A controller's extra actions, and those with free parameters, are for other searches.
    """
    problem = engine.problem
    is_pauli = np.array(
        [
            all(isinstance(stage, Channel) and stage.is_pauli for stage in action.stages)
            for action in problem.actions
        ]
    )
    is_pauli[IDLE] = False
    noise_is_pauli = all(channel.is_pauli for slot in problem.slot_noise for channel in slot)
    # Under slow noise, or where a correction's pulse can err, the gate may be the better way.
    redundant = noise_is_pauli and not problem.noise.hidden and not problem.pulse_error.any()
    plain = np.arange(len(is_pauli)) < len(problem.base.actions)
    plain &= [not action.is_tunable for action in problem.actions]
    return engine.allowed & plain & ~(is_pauli & redundant)


def actions_beside(transfer: TransferMap) -> np.ndarray:
    """``useful_actions``, with each slot that may not adapt held to this controller's choice."""
    allowed = useful_actions(transfer.engine)
    used = np.zeros_like(allowed)
    used[transfer.sectors[:, 0], transfer.controller.actions] = True
    adaptive = np.array([slot.adaptive for slot in transfer.engine.problem.slots])
    return used | (allowed & adaptive[:, None])
