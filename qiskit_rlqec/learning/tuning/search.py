"""The learner's search where gates can be tuned: change the graph, tune its gates, and repeat.

With an ``AnyUnitary`` on the data, any subspace can be a code. Random ones are tuned in a cycle of
checks, and the cycle's shape is then improved by coordinate descent. Other tunable gates are
offered to the rest of the learner at a few values; what it finds is tuned, and goes back to policy
iteration.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...control.controller import Controller
from ...control.offering import offered, unitaries_on_data, usual_controller
from ...control.subspace_codes import Cycle, first_period, keeping, likeliest_image
from ...problem.problem import IDLE, Problem
from ...simulation.dense.matrices import MatrixModel

Proposals = Iterator[Controller | None]
# The learner on a problem with fixed gates, which yields ever better controllers. From a given
# controller it runs only policy iteration.
Learn = Callable[[Problem, Controller | None], Proposals]

# Iterations of L-BFGS: to compare two starts or shapes, and for the best of them.
_BRIEFLY, _FULLY = 20, 300
# Random codes for each kind of cycle, and the most kinds.
_STARTS, _KINDS = 3, 6
# The factors by which period and rounds change, and the share of the loss that a change must gain.
_FACTORS, _WORTH = (2, 1.25), 1e-3
# How often policy iteration follows tuning, and the most tuned gates that it gets as actions.
_TURNS, _MOST_OFFERED = 2, 24


class _Trial(NamedTuple):
    loss: float
    controller: Controller
    cycle: Cycle


def search_tuned(
    problem: Problem,
    objective: str,
    learn: Learn,
    start: Controller | None,
    rng: np.random.Generator,
) -> Proposals:
    """Controllers with tuned gates, and None between pieces of work."""
    from .descent import horizon, tune

    if start is not None:
        yield (yield from tune(problem, start, objective, _FULLY, rng)).controller
    if pulses := unitaries_on_data(problem) * (len(problem.slots) == 1):
        yield from _CodeSearch(problem, objective, rng).run(pulses)
        if sum(action.is_gate or action.is_tunable for action in problem.actions) == len(pulses):
            return
    controller: Controller | None = None
    steps, loss = 0, np.inf
    for _ in range(1 + _TURNS):
        choices, found = offered(problem, controller), None
        given = controller and replace(controller, extra=())
        for proposal in learn(choices, given):
            if proposal is None or proposal is given:
                yield None
            else:
                yield (found := usual_controller(problem, choices, proposal))
        if found is None or not found.actions.any():
            return
        steps = steps or horizon(problem, found.durations.mean())
        before = loss
        loss, controller = yield from tune(problem, found, objective, _FULLY, rng, steps)
        yield controller
        if loss > before * (1 - _WORTH) or len(controller.extra) > _MOST_OFFERED:
            return


class _CodeSearch:
    """Codes for the actions that can be any unitary on the data."""

    def __init__(self, problem: Problem, objective: str, rng: np.random.Generator) -> None:
        self._problem, self._objective, self._rng = problem, objective, rng
        self._model = MatrixModel(problem)
        self._period = first_period(self._model)

    def run(self, pulses: list[int]) -> Proposals:
        trials = []
        for cycle, space in list(self._kinds(pulses))[:_KINDS]:
            for start in range(_STARTS if cycle.rounds else 1):
                code = self._random_code(cycle, space, strength=1 + start % 2)
                trials.append((yield from self._tuned(cycle, code, _BRIEFLY)))
        yield min(trials, key=lambda trial: trial.loss).controller
        # Left alone may lead at first, and still lose to a cycle of the right shape.
        best = min(trials, key=lambda trial: (not trial.cycle.rounds, trial.loss))
        best = yield from self._continued(best.controller, best.cycle, _BRIEFLY)
        for factor in _FACTORS:
            # Each shape gets the same code and the same effort, or a later one would always win.
            code = self._code(best)
            best = yield from self._tuned(best.cycle, code, _BRIEFLY)
            tried = {best.cycle}
            while untried := [
                c for c in best.cycle.neighbours(self._problem, factor) if c not in tried
            ]:
                tried.add(untried[0])
                trial = yield from self._tuned(untried[0], code, _BRIEFLY)
                best = trial if trial.loss < best.loss * (1 - _WORTH) else best
            yield best.controller
        best = min([best, *trials], key=lambda trial: trial.loss)
        yield (yield from self._continued(best.controller, best.cycle, _FULLY)).controller

    def _kinds(self, pulses: list[int]) -> Iterator[tuple[Cycle, np.ndarray]]:
        """Each sort of cycle, with the subspace (by its projector) from which to draw its code."""
        problem, model = self._problem, self._model
        for pulse in pulses:
            subsystems = problem.actions[pulse].qubits
            own, others = model.indices(subsystems)
            whole, ground = np.eye(own.max() + 1), np.flatnonzero(others == 0)
            ground = ground[np.argsort(own[ground])]
            yield Cycle(pulse, IDLE, self._period, 0), whole
            for check, action in enumerate(problem.actions):
                if action.is_tunable or action.is_gate or check == IDLE:
                    continue
                spaces = []
                identity = np.broadcast_to(model.observables[0], model.start.shape[1:])
                for branch in model.outcomes(check):
                    effect = model.apply(branch.conj().T, identity)[0][np.ix_(ground, ground)]
                    chances, vectors = np.linalg.eigh(effect)
                    spaces.append(vectors[:, chances > 0.5])
                # A check of the data itself must leave room for a code, and tell it from the rest.
                roomy = [space for space in spaces if 2 <= space.shape[1] < len(whole)]
                cycle = Cycle(pulse, check, self._period, 4)
                if set(action.qubits) <= set(subsystems) - {problem.data_qubit}:
                    cycle, roomy = cycle._replace(rounds=1, unencodes=True), [whole]
                cycle = cycle.fitted(problem)
                yield from ((cycle, space @ space.conj().T) for space in roomy)

    def _random_code(self, cycle: Cycle, projector: np.ndarray, strength: float) -> np.ndarray:
        """Two random states in a subspace, weighted towards the levels that decay slowly."""
        model, subsystems = self._model, self._problem.actions[cycle.pulse].qubits
        staying = model.noise(0, 1).diagonal()[: model.side**2 : model.side + 1].real
        own, others = model.indices(subsystems)
        rates = (staying.max() - staying)[others == 0][np.argsort(own[others == 0])]
        weights = np.exp(-strength * rates / max(rates.mean(), 1e-300))
        states = self._rng.normal(size=(len(rates), 2, 2)) @ [1, 1j]
        return np.linalg.qr(projector @ (weights[:, None] * states))[0]

    def _code(self, trial: _Trial) -> np.ndarray:
        """Where the trial's first pulse puts the state."""
        problem = self._problem.with_actions(trial.controller.extra)
        encoding = problem.actions[trial.controller.actions[0]]
        home = likeliest_image(self._model, encoding.qubits, self._model.start)
        return encoding.values @ home

    def _tuned(
        self, cycle: Cycle, code: np.ndarray, iterations: int
    ) -> Generator[None, None, _Trial]:
        return self._continued(keeping(self._model, cycle, code), cycle, iterations)

    def _continued(
        self, controller: Controller, cycle: Cycle, iterations: int
    ) -> Generator[None, None, _Trial]:
        from .descent import horizon, tune

        # One length for all, so that their losses can be compared.
        steps = horizon(self._problem, max(self._period / 4, 1))
        tuned = yield from tune(
            self._problem, controller, self._objective, iterations, self._rng, steps
        )
        return _Trial(*tuned, cycle)
