"""Keep any two-dimensional subspace, with an action that can be any unitary.

The controller encodes, and then checks at a fixed period. After an unusual outcome, or after some
usual ones in a row, a unitary maps the state back into the code. Learner and baseline share this;
they differ in where the code comes from, and in whether the unitaries are tuned afterwards.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from ..problem.problem import Problem
from ..simulation.dense.matrices import MatrixModel, nearest_unitaries
from .builder import Builder, Edges
from .controller import Controller

# The first guess of a period is the time in which the bare state loses this share of its contrast.
_FIRST_LOSS = 0.05
# An outcome that is rarer than this is not worth a unitary.
_RARE = 1e-9


class Cycle(NamedTuple):
    """The shape of a controller.

    Attributes:
        pulse: An action that is ``AnyUnitary``.
        check: The action that is taken in every period, or idling.
        period: The steps from one check to the next.
        rounds: After so many usual outcomes in a row there is a pulse too. With 0 the state is
            encoded and then left alone.
        unencodes: Whether another pulse comes before each check, so that a plain measurement or
            reset of an ancilla can serve as one.
    """

    pulse: int
    check: int
    period: int
    rounds: int
    unencodes: bool = False

    def least_period(self, problem: Problem) -> int:
        """The steps that its actions take."""
        taken = [self.check, self.pulse, *[self.pulse] * self.unencodes]
        return int(problem.durations[taken].sum())

    def fitted(self, problem: Problem) -> Cycle:
        """With a period that its actions fit in, and no more rounds than the run has."""
        period = max(self.period, self.least_period(problem))
        return self._replace(
            period=period, rounds=max(min(self.rounds, problem.steps // period), 1)
        )

    def neighbours(self, problem: Problem, factor: float) -> Iterator[Cycle]:
        """Those whose period or rounds differ by about ``factor``, or both and in opposite ways."""
        for slower, longer in ((0, 1), (-1, 1), (1, 0), (-1, 0), (0, -1), (1, -1)):
            period = _scaled(self.period, factor, slower)
            rounds = _scaled(self.rounds, factor, 0 if self.unencodes else longer)
            fits = period >= self.least_period(problem) and 0 < rounds * period <= problem.steps
            if self.rounds and fits and (period, rounds) != (self.period, self.rounds):
                yield self._replace(period=period, rounds=rounds)


def _scaled(number: int, factor: float, power: int) -> int:
    """It changes by at least 1, unless ``power`` is 0."""
    return number + power * max(1, abs(round(number * factor**power) - number))


def first_period(model: MatrixModel) -> int:
    """A power of 2 in which the bare state loses a little, and a few of which fit the run."""
    period = 1
    while 4 * period <= model.problem.steps:
        after = model.apply(model.noise(0, 2 * period), model.start[None])
        if np.linalg.svd(model.bloch_maps(after)[0, :, 1:])[1].mean() < 1 - _FIRST_LOSS:
            break
        period *= 2
    return period


def encoder(model: MatrixModel, subsystems: tuple[int, ...], code: np.ndarray) -> np.ndarray:
    """A unitary that takes the state from where it starts into ``code``, of shape (side, 2)."""
    return _mapping(likeliest_image(model, subsystems, model.start), code)


def likeliest_image(
    model: MatrixModel, subsystems: tuple[int, ...], belief: np.ndarray
) -> np.ndarray:
    """(side, 2) the largest Kraus operator of the map from the input to ``subsystems``."""
    one, x, y, z = model.reduced(belief.sum(axis=1), subsystems)
    choi = np.block([[one + z, x + 1j * y], [x - 1j * y, one - z]])
    return np.linalg.eigh(choi)[1][:, -1].reshape(2, -1).T


def _mapping(image: np.ndarray, code: np.ndarray) -> np.ndarray:
    """The unitary that best maps ``image`` onto ``code``, and otherwise changes little.

    That exchanges the two spaces, so after a false alarm the next check and pulse undo the harm.
    """
    return nearest_unitaries(code @ image.conj().T + 1e-6 * np.eye(len(code)))


def keeping(model: MatrixModel, cycle: Cycle, code: np.ndarray) -> Controller:
    """The controller in which each unitary undoes the likeliest history of its branch."""
    problem, builder = model.problem, Builder(model.problem)
    pulse = problem.actions[cycle.pulse]
    pulsing, checking = problem.durations[[cycle.pulse, cycle.check]].tolist()
    # From the end of a check to the start of what comes next, with a pulse or without.
    gap = max(cycle.period - cycle.least_period(problem), 0) + pulsing

    numbers = count(1)

    def add_pulse(edges: Edges, unitary: np.ndarray, steps: int) -> Edges:
        action = builder.index(pulse.bound(unitary, next(numbers)))
        return builder.exits(builder.add(edges, action, steps))

    def turned(belief: np.ndarray, unitary: np.ndarray, steps: int) -> np.ndarray:
        whole = model.embedded(unitary, pulse.qubits)
        return model.apply(model.noise(0, steps), whole @ belief @ whole.conj().T)

    encoding = encoder(model, pulse.qubits, code)
    edges, belief = add_pulse([], encoding, gap), turned(model.start, encoding, gap)
    if not cycle.rounds:
        builder.stop(edges)
        return builder.controller()
    top = len(builder)
    if cycle.unencodes:
        home = likeliest_image(model, pulse.qubits, model.start)
        unencoding = _mapping(likeliest_image(model, pulse.qubits, belief), home)
        edges, belief = add_pulse(edges, unencoding, pulsing), turned(belief, unencoding, pulsing)
    for done in range(1, cycle.rounds + 1):
        exits = builder.exits(builder.add(edges, cycle.check))
        noise = model.noise(0, checking)
        branches = [model.apply(noise, model.apply(m, belief)) for m in model.outcomes(cycle.check)]
        chances = [np.einsum("haa->", branch[0]).real for branch in branches]
        for edge, branch, chance in zip(exits, branches, chances, strict=True):
            if edge[1] == np.argmax(chances) and done < cycle.rounds:
                edges = builder.wait([edge], gap)
                belief = model.apply(model.noise(0, gap), branch) / chance
            elif chance > _RARE:
                recovery = _mapping(likeliest_image(model, pulse.qubits, branch), code)
                builder.link(add_pulse([edge], recovery, gap), top)
            else:
                builder.link(builder.wait([edge], gap), top)
    return builder.controller()
