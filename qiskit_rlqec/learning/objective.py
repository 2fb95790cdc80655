"""Which of two controllers is better, by R_Q or by the O_Q of the exported circuit.

R_Q takes one pass over the run. O_Q needs a search for the decoding, which is far dearer, so it is
computed only where R_Q leaves the answer open.
"""

from __future__ import annotations

import hashlib
import math
from typing import NamedTuple

from ..control.controller import Controller, idle_controller
from ..control.recovery.endings import decode
from ..control.scoring.exact import NO_LOSS, bloch_map, lifetime_gain, recoverable_information
from ..control.search.settings import SETTINGS
from ..problem.problem import Problem
from ..simulation.bloch import worst_fidelity

OBJECTIVES = ("information", "overlap")


class Candidate(NamedTuple):
    """A controller, and its exact R_Q on the true problem."""

    controller: Controller
    information: float

    @property
    def loss(self) -> float:
        """-ln R_Q, kept positive and finite."""
        return -math.log(max(self.information, 1e-300)) + NO_LOSS

    @property
    def price(self) -> float:
        """The share by which the loss must be lower to pay for the states."""
        return SETTINGS.state_price * min(self.controller.num_states, SETTINGS.priced_states)

    @property
    def cost(self) -> float:
        """What the searches minimise: the logarithm of the loss, and the price."""
        return math.log(self.loss) + self.price


def digest(controller: Controller) -> str:
    """Sixteen hexadecimal digits that equal controllers share."""
    tables = controller.actions, controller.successors, controller.paulis, controller.angles + 0.0
    return hashlib.sha256(b"".join(table.tobytes() for table in tables)).hexdigest()[:16]


class Objective:
    """What one training maximises.

    Args:
        problem: The true problem.
        name: One of ``OBJECTIVES``.

    Attributes:
        idle: The bare qubit.
    """

    def __init__(self, problem: Problem, name: str) -> None:
        self.problem, self.name = problem, name
        self.idle = self.scored(idle_controller(problem))
        self._overlaps: dict[str, float] = {}

    def overlap(self, controller: Controller) -> float:
        """O_Q after a quick search for the decoding."""
        if (key := digest(controller)) not in self._overlaps:
            acts = bool(controller.actions.any())
            program = decode(self.problem, controller, search=acts, quick=True)
            self._overlaps[key] = min(worst_fidelity(bloch_map(self.problem, program)), 1.0)
        return self._overlaps[key]

    def scored(self, controller: Controller) -> Candidate:
        """The controller with its R_Q."""
        return Candidate(controller, recoverable_information(self.problem, controller))

    def gain(self, candidate: Candidate) -> float:
        """Its lifetime gain."""
        return lifetime_gain(candidate.information, self.idle.information)

    def lead(self, new: Candidate, old: Candidate) -> float:
        """The logarithm of the factor by which ``new`` loses less than ``old``; 0 for a tie.

        A tie in R_Q is broken by O_Q. If ``new`` is plainly worse, the result may only be negative.
        """
        lead = math.log(old.loss / new.loss)
        if self.name == "information" and abs(lead) > SETTINGS.tie:
            return lead
        if digest(new.controller) == digest(old.controller):
            return 0.0
        bar = self._infidelity(old.controller)
        # No decoder gets a fidelity above (1 + R_Q) / 2.
        if (1 - new.information) / 2 > SETTINGS.decoding_slack * bar and lead < -SETTINGS.tie:
            return lead
        lead = math.log(bar / self._infidelity(new.controller))
        return lead if abs(lead) > SETTINGS.tie else 0.0

    def prefers(self, new: Candidate, old: Candidate) -> bool:
        """Whether ``new`` is better, by more than the price of any states that it adds."""
        return self.lead(new, old) > new.price - old.price

    def _infidelity(self, controller: Controller) -> float:
        return 1 - self.overlap(controller) + NO_LOSS
