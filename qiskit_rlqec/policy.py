"""A strategy for a problem, with all that can be done with it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from .control.controller import Controller, Program
from .control.decoding import decode
from .control.scoring import Score, score
from .learning.progress import Progress
from .problem import checks
from .problem.limits import MAX_STEPS
from .problem.problem import Problem


class Policy:
    """A strategy for a problem. Get one from ``train_policy``, ``baselines`` or ``Policy.load``.

    Attributes:
        problem: The problem that it is for.
        controller: The strategy itself, as a finite-state controller.
        name: ``"learned"``, or the name of a baseline.
        learned: Whether the controller was learned. If training did not beat the baselines, it
            returns the strongest of them, with its name and with this flag off.
        method: The learner that ran, or None for a plain baseline.
        seed: The seed of that run.
        history: The run's progress reports.
        weights: The networks' parameters as NumPy arrays, under names such as
            ``"value/0.weight"``.
        notes: What the run has to tell, such as that it was cut short.
    """

    def __init__(
        self,
        problem: Problem,
        controller: Controller,
        *,
        name: str = "learned",
        learned: bool = True,
        method: str | None = None,
        seed: int | None = None,
        history: Sequence[Progress] = (),
        weights: Mapping[str, np.ndarray] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        controller._check(problem)
        self.problem, self.controller = problem, controller
        self.name, self.learned, self.method, self.seed = name, learned, method, seed
        self.history, self.weights, self.notes = tuple(history), dict(weights or {}), tuple(notes)
        self._programs: dict[int, Program] = {}
        self._scores: dict[int, Score] = {}

    def evaluate(self, *, steps: int | None = None) -> Score:
        """The exact score after ``steps`` steps, by default the problem's."""
        program = self._program(steps)
        if program.steps not in self._scores:
            self._scores[program.steps] = score(self.problem, program)
        return self._scores[program.steps]

    def _program(self, steps: int | None = None) -> Program:
        """The controller with its decoding, which depends on the number of steps."""
        steps = self.problem.steps if steps is None else steps
        steps = checks.integer("steps", steps, minimum=1, limit=MAX_STEPS)
        if steps not in self._programs:
            # A controller that only ever waits is the bare qubit, and must stay that.
            acts = bool(self.controller.actions.any())
            self._programs[steps] = decode(self.problem, self.controller, steps, search=acts)
        return self._programs[steps]
