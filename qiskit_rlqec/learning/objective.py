"""Which of two controllers is better, by R_Q or by a fidelity of the exported circuit.

R_Q takes one pass over the run. A fidelity needs a search for the recovery, which is far dearer, so
it is computed only where R_Q leaves the answer open.
"""

from __future__ import annotations

import hashlib
import math
from typing import NamedTuple

from ..control.controller import Controller, Program, idle_controller
from ..control.recovery.discarding import program_for
from ..control.scoring.exact import NO_LOSS, channel, lifetime_gain, recoverable_information
from ..problem.problem import Problem
from ..simulation import bloch

OBJECTIVES = ("information", "overlap", "average_fidelity")
# Losses whose logarithms differ by less than this are equal: the rest may be rounding.
TIE = 1e-6
# A state must lower the loss by this share to be worth having, but only so many are charged for.
STATE_PRICE, _PRICED_STATES = 3e-5, 300
# R_Q bounds the fidelity, so a controller needs no recovery if that bound loses. This factor on the
# loss allows for the last steps, in which the recovery replaces the controller.
_RECOVERY_SLACK = 1.2


class Candidate(NamedTuple):
    """A controller, its exact R_Q on the true problem, and the search that found it, in words."""

    controller: Controller
    information: float
    found_by: str = ""

    @property
    def loss(self) -> float:
        """-ln R_Q, kept positive and finite."""
        return -math.log(max(self.information, 1e-300)) + NO_LOSS

    @property
    def price(self) -> float:
        """The share by which the loss must be lower to pay for the states."""
        return STATE_PRICE * min(self.controller.num_expanded_states, _PRICED_STATES)

    @property
    def cost(self) -> float:
        """What the searches minimise: the logarithm of the loss, and the price."""
        return math.log(self.loss) + self.price


def digest(controller: Controller) -> str:
    """Sixteen hexadecimal digits that equal controllers share."""
    arrays = controller.to_arrays()
    arrays["angles"] += 0.0
    extra = [repr(action.key).encode() for action in arrays.pop("extra", ())]
    content = b"".join([*(table.tobytes() for table in arrays.values()), *extra])
    return hashlib.sha256(content).hexdigest()[:16]


class Objective:
    """What one training maximises.

    Args:
        problem: The true problem.
        name: One of ``OBJECTIVES``.
        acceptance: The least share of the runs to keep.

    Attributes:
        idle: The bare qubit.
    """

    def __init__(self, problem: Problem, name: str, acceptance: float = 1.0) -> None:
        self.problem, self.name, self.acceptance = problem, name, acceptance
        self.idle = self.scored(idle_controller(problem))
        self._fidelities: dict[str, float] = {}

    def program(self, controller: Controller) -> Program:
        """The controller after a quick search for its recovery."""
        return program_for(self.problem, controller, acceptance=self.acceptance, quick=True)

    def fidelity(self, controller: Controller) -> float:
        """That of the kept runs: the average if that is the objective, and otherwise O_Q.

        It is 0 for a controller that keeps too few.
        """
        if (key := digest(controller)) not in self._fidelities:
            kept = channel(self.problem, self.program(controller))
            figure = (
                bloch.average_fidelity if self.name == "average_fidelity" else bloch.worst_fidelity
            )
            enough = bloch.acceptance(kept) >= self.acceptance - 1e-12
            self._fidelities[key] = min(figure(kept), 1.0) if enough else 0.0
        return self._fidelities[key]

    def scored(self, controller: Controller, found_by: str = "") -> Candidate:
        """The controller with its R_Q."""
        return Candidate(controller, recoverable_information(self.problem, controller), found_by)

    def gain(self, candidate: Candidate) -> float:
        """Its lifetime gain."""
        return lifetime_gain(candidate.information, self.idle.information)

    def least_infidelity(self, information: float) -> float:
        """About the least error that any recovery and herald leave of a controller with this R_Q.

        No decoder gets a fidelity above (1 + R_Q) / 2 on the worst axis, and a discarded run takes
        no more than its own share of the loss away.
        """
        worst = max(self.acceptance - information, 0) / 2
        return worst / 3 if self.name == "average_fidelity" else worst

    def lead(self, new: Candidate, old: Candidate) -> float:
        """The logarithm of the factor by which ``new`` loses less than ``old``; 0 for a tie.

        A tie in R_Q is broken by O_Q. If ``new`` is plainly worse, the result may only be negative.
        """
        lead = math.log(old.loss / new.loss)
        if self.name == "information" and abs(lead) > TIE:
            return lead
        if digest(new.controller) == digest(old.controller):
            return 0.0
        bar = self._infidelity(old.controller)
        if self.least_infidelity(new.information) > _RECOVERY_SLACK * bar and lead < -TIE:
            return lead
        lead = math.log(bar / self._infidelity(new.controller))
        return lead if abs(lead) > TIE else 0.0

    def prefers(self, new: Candidate, old: Candidate) -> bool:
        """Whether ``new`` is better, by more than the price of any states that it adds."""
        return self.lead(new, old) > new.price - old.price

    def _infidelity(self, controller: Controller) -> float:
        return 1 - self.fidelity(controller) + NO_LOSS
