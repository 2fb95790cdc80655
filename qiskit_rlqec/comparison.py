"""The end of a training: rank what was learned with the start and the baselines, and say so."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from . import monitoring
from .control.baselines import Survey, strongest
from .control.controller import Controller, Program
from .control.scoring.exact import NO_LOSS
from .learning.objective import TIE, Candidate, Objective, digest
from .policy import Policy


class Contender(NamedTuple):
    """A controller that a training might return, with the name and flag of its policy."""

    candidate: Candidate
    name: str = "learned"
    learned: bool = True


class ExportedObjective(Objective):
    """The objective on the very circuits that the user would get, with their full recovery."""

    def __init__(self, objective: Objective) -> None:
        vars(self).update(vars(objective), _fidelities={})
        self._policies: dict[str, Policy] = {}

    def policy(self, controller: Controller) -> Policy:
        """One policy for each distinct controller, so that no recovery is sought twice."""
        if (key := digest(controller)) not in self._policies:
            self._policies[key] = Policy(self.problem, controller, acceptance=self.acceptance)
        return self._policies[key]

    def program(self, controller: Controller) -> Program:
        return self.policy(controller).program()


class Comparison:
    """The contenders of one training.

    Attributes:
        is_complete: Whether every baseline was built, and every circuit that matters decoded.
    """

    def __init__(
        self,
        objective: Objective,
        learned: Sequence[Candidate],
        start: Contender | None,
        survey: Survey,
    ) -> None:
        self._objective, self._start, self._skipped = objective, start, survey.skipped
        self._learned, *self._runners_up = map(Contender, learned)
        self._idle, *others = (
            Contender(Candidate(b.controller, b.recoverable_information), b.name, learned=False)
            for b in survey.found
        )
        self._baselines = sorted(others, key=lambda baseline: baseline.candidate.loss)
        self._decoded, self._strongest = True, strongest(survey.found)

    @property
    def is_complete(self) -> bool:
        return self._decoded and not self._skipped

    def winner(self, max_states: int) -> Contender:
        """The best by the objective whose circuit is no worse than idling; or else the start."""
        objective, best = self._objective, self._idle
        fitting = [
            b for b in self._baselines if b.candidate.controller.num_expanded_states <= max_states
        ]
        # Ties go to the first, and the likeliest winner may spare the others their decoding.
        ranked = [self._learned, *self._runners_up, *fitting]
        # Where runs are discarded, R_Q does not tell which that is.
        if objective.acceptance == 1:
            ranked.sort(key=lambda c: c.candidate.loss * (1 - TIE * c.learned))
        try:
            for contender in ranked:
                lead = objective.lead(contender.candidate, best.candidate)
                wins = lead > 0 or (lead == 0 and contender.learned and best is not self._idle)
                if wins and self._fidelity(contender) >= self._fidelity(self._idle) - 1e-12:
                    best = contender
            keeps_start = self._start is not None and not self._beats(best, self._start)
        except monitoring.Stopped:
            self._decoded = False
            promising = objective.acceptance < 1 or objective.gain(ranked[0].candidate) > 1 + TIE
            if best is self._idle and promising and ranked[0].candidate.controller.actions.any():
                best = ranked[0]
            # Only R_Q is known. That is no proof of a better circuit, so it cannot oust a start.
            keeps_start = self._start is not None and (
                objective.name != "information" or best.candidate.loss >= self._start.candidate.loss
            )
        return self._start if self._start and keeps_start else best

    def notes(self, winner: Contender | None) -> list[str]:
        """What was not compared, and whether learning did no better than was known without it.

        ``winner`` is None if the learned controller is returned whatever the baselines reach.
        """
        notes = []
        if self._start is not None:
            gain = self._objective.gain(self._start.candidate)
            notes.append(
                f"Training started from the policy '{self._start.name}', which has a gain of "
                f"{gain:.5g} on this problem."
            )
        if winner is not None and winner is self._start:
            notes.append("Nothing better was found, so this is that policy.")
        else:
            notes += self._shortfall(winner or self._learned)
            if winner is not None and not winner.learned:
                notes.append(f"This is the baseline '{winner.name}', not learned.")
        notes += [f"On the strongest baseline: {note}" for note in self._strongest.notes]
        if self._skipped:
            notes.append(f"There was no time to compare it with {_listed(self._skipped)}.")
        if not self._decoded:
            notes.append("There was no time to compare the decoded circuits, so R_Q decided.")
        return notes

    def _fidelity(self, contender: Contender) -> float:
        return self._objective.fidelity(contender.candidate.controller)

    def _beats(self, new: Contender, old: Contender) -> bool:
        """Strictly by the objective: a tie that O_Q breaks may not cost any R_Q."""
        keeps = new.candidate.information >= old.candidate.information - NO_LOSS
        ahead = self._objective.lead(new.candidate, old.candidate) > 0
        return ahead and (keeps or self._objective.name != "information")

    def _shortfall(self, winner: Contender) -> list[str]:
        objective, learned = self._objective, self._learned
        gain = objective.gain(learned.candidate)
        if not learned.candidate.controller.actions.any() and not winner.learned and gain == 1:
            return ["Learning gained nothing over idling."]
        if objective.name != "information" and self._decoded:
            if winner.learned:
                return []
            figure = "O_Q" if objective.name == "overlap" else "average fidelity"
            return [f"Learning did not beat the {figure} of the baseline '{winner.name}'."]
        best = next(iter(self._baselines), self._idle)
        bar = max(objective.gain(best.candidate), 1.0)
        if gain <= 1 + 2 * TIE:
            return [f"Learning gained nothing over idling{' in R_Q' * winner.learned}."]
        if math.isclose(gain, bar, rel_tol=TIE):
            return [f"Learning matched the baseline '{best.name}', and did not beat it in R_Q."]
        if gain < bar:
            return [
                f"Learning reached a gain of {gain:.5g}, and did not beat the baseline "
                f"'{best.name}' ({bar:.5g})."
            ]
        if winner.learned:
            return []
        return [
            f"Learning reached a gain of {gain:.4g} in R_Q, but after decoding its circuit is "
            "worse than idling."
        ]


def _listed(phrases: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(phrases[:-1]), phrases[-1]]))
