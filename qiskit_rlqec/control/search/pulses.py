"""Search for dynamical decoupling to lay over a controller.

No change of one edge leads to an echo: a pulse pays only with the right partner, many steps later.
So this search has a prior, that pulses come at even spacings. It finds the spacing first, and then
changes the qubits, the letters, the stagger and the start, one at a time, while that gains.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ...problem.limits import MAX_DENSE_QUBITS, MAX_EXPANDED_STATES
from ...problem.paulis import LOW_BITS
from ...problem.problem import Problem
from ...simulation import bloch
from ...simulation.dense.engine import DenseEngine
from ..controller import Controller
from ..scoring.exact import NO_LOSS
from ..scoring.transfer_map import unfold
from ..subregisters import subregister
from .pulse_trains import Frames, Timing, Train, even_timings

# A change must lower the loss by this share, so that no pulse is sent for next to nothing.
_WORTH = 1e-4
# The most spacings tried around the best of the first, coarse pass.
_NEARBY = 15
_PASSES = 2
# Trains are ranked without the slow noise of qubits that are exposed for less of the run.
_BRIEFLY = 0.05


def pulses_can_help(problem: Problem, negligible: float = 0.0) -> bool:
    """Whether Pauli pulses can change what the noise does in a run by more than ``negligible``.

    They change only the signs of the entries off the diagonal of its Pauli transfer matrices.
    """
    in_a_round = sum(
        np.linalg.norm(channel.ptm - np.diag(np.diag(channel.ptm)), ord=1)
        for slot in problem.slot_noise
        for channel in slot
        if not channel.is_pauli
    )
    rounds = math.ceil(problem.steps / len(problem.slots))
    matters = bool(problem.noise.hidden or in_a_round * rounds > negligible)
    return matters and problem.steps > 1 and problem.num_qubits <= MAX_DENSE_QUBITS


def search_pulses(
    problem: Problem,
    controller: Controller,
    objective: str = "information",
    max_states: int = MAX_EXPANDED_STATES,
) -> Iterator[Controller | None]:
    """Yield None at each pause, and then the controller with pulses, if any train gains.

    For ``"overlap"`` the trains are ranked by an estimate, so the caller must score the result.
    """
    if not pulses_can_help(problem):
        return
    search = PulseSearch(problem, controller, objective, max_states)
    for qubits in search.exposed_sets():
        yield from search.space(Train(search.timings[0], qubits))
    if search.best is None and not _commutes_with_z(problem):
        # Z pulses are free, and echo what X pulses cannot: noise along X.
        yield from search.space(Train(search.timings[0], search.exposed_sets()[0], "Z"))
    for _ in range(_PASSES):
        if (start := search.best) is None:
            return
        yield from search.vary()
        if search.best == start:
            break
        yield from search.space(search.best or start)
    yield search.result


class PulseSearch:
    """Scores trains of pulses over one controller, and keeps the best.

    Attributes:
        timings: The candidates, from the fewest pulses to the most.
        best: The best train so far, or None if none beats the controller alone.
        result: The controller with that train, or None.
        loss: That of the best: -ln R_Q, or an estimate of 1 - O_Q.
    """

    def __init__(
        self,
        problem: Problem,
        controller: Controller,
        objective: str,
        max_states: int = MAX_EXPANDED_STATES,
    ) -> None:
        problem, self._max_states = problem.with_actions(controller.extra), max_states
        self.problem, self._controller, self._objective = problem, controller, objective
        self.timings, self._frames = even_timings(problem), Frames(problem)
        self._exposure = _exposure(problem, controller)
        # Slow noise on a qubit that stays in 0 does nothing, but would multiply the work.
        least = _BRIEFLY if controller.actions.any() else 0
        felt = [v for v in problem.noise.hidden if self._exposure[list(v.qubits)].max() > least]
        if len(felt) < len(problem.noise.hidden):
            problem = problem.variant(noise=problem.noise.with_hidden(felt))
        self._lone = None if controller.actions.any() else subregister(problem, ())
        self._engine = DenseEngine(self._lone.problem if self._lone else problem)
        self._tried: set[Train] = set()
        self.best: Train | None = None
        self.result: Controller | None = None
        self.loss = self._loss(controller)

    def exposed_sets(self) -> list[frozenset[int]]:
        """The qubits that nearly always have a phase to lose, and those that often have."""
        shares = self._exposure / self._exposure.max(initial=1e-300)
        sets = (frozenset(np.flatnonzero(shares > least).tolist()) for least in (0.8, 0.2))
        return [qubits or frozenset([self.problem.data_qubit]) for qubits in dict.fromkeys(sets)]

    def space(self, train: Train) -> Iterator[None]:
        """Try ``train`` with other timings: a coarse pass, and more near its best if that gains."""
        before, counts = self.best, [self.count(timing) for timing in self.timings]
        coarse = [0]
        for index, count in enumerate(counts):
            if count >= 2 * counts[coarse[-1]] or index == len(counts) - 1:
                coarse.append(index)
        yield from self.try_all(self._retimed(train, self.timings[k]) for k in coarse)
        if self.best is not None and (self.best != before or self.best == train):
            middle = int(np.abs(np.array(counts) - self.count(self.best.timing)).argmin())
            near = [k for k, c in enumerate(counts) if 0.5 < c / counts[middle] < 2]
            near = near[:: 1 + len(near) // _NEARBY]
            yield from self.try_all(self._retimed(train, self.timings[k]) for k in near)

    def vary(self) -> Iterator[None]:
        """Try small changes to the best train, each on top of those that gained."""
        assert self.best is not None
        for qubit in range(self.problem.num_qubits):
            if qubits := self.best.qubits ^ {qubit}:
                yield from self.try_all([self.best._replace(qubits=qubits)])
        for qubit in sorted(self.best.qubits)[1:]:
            staggered = self.best.staggered ^ {qubit}
            changed = self._retimed(self.best._replace(staggered=staggered), self.best.timing)
            yield from self.try_all([changed])
        yield from self.try_all([self.best._replace(letters=each) for each in ("X", "XY", "Z")])
        timing = self.best.timing
        yield from self.try_all([self.best._replace(timing=timing.shifted(k)) for k in (-1, 1)])

    def try_all(self, trains: Iterable[Train]) -> Iterator[None]:
        """Score each train, and keep it if it is the best."""
        for train in (train for train in trains if train not in self._tried):
            self._tried.add(train)
            bar = self.loss * (1 - _WORTH) - NO_LOSS
            result = self._frames.overlaid(self._controller, train, self._max_states)
            if result and (loss := self._loss(result, bar)) < bar:
                self.best, self.result, self.loss = train, result, loss
            yield

    def count(self, timing: Timing) -> int:
        """The number of pulses on one qubit in the run."""
        return max(1, int(timing.counts(self.problem.steps)[-1]))

    def _retimed(self, train: Train, timing: Timing) -> Train:
        spacing = (timing.period or self.problem.steps) // len(timing.first)
        return train._replace(timing=timing, lag=spacing // 2 if train.staggered else 0)

    def _loss(self, controller: Controller, bar: float = math.inf) -> float:
        """The loss; or less than that, but at least ``bar``."""
        engine = self._engine
        if self._lone:
            controller = self._lone.restricted(replace(controller, extra=()))
        maps = unfold(engine, controller)[0].at(self.problem.steps)[1]
        if self._objective == "information":
            # The search for the worst direction is dear, and the axes alone rule out most trains.
            on_axes = -math.log(np.clip(engine.axis_norms(maps).min(axis=1).sum(), 1e-300, 1))
            if on_axes >= bar:
                return on_axes
            return -math.log(np.clip(engine.recoverable_information(maps).sum(), 1e-300, 1))
        # The Bloch map that a decoder would give if it could read each axis at its best. For a
        # qubit on its own that is the true one; decoding each candidate would take far longer.
        readings = engine.norm_gradients(maps)[:, :, 1:]
        return 1 - bloch.worst_fidelity(np.einsum("bsj,bsk->jk", readings, maps.vectors))


def _flips(strings: np.ndarray) -> np.ndarray:
    """For each Pauli string, the low bit of each qubit on which it has X or Y."""
    return (strings ^ strings >> 1) & LOW_BITS


def _commutes_with_z(problem: Problem) -> bool:
    """Whether the noise is the same with a Z on any qubit before it and after it."""
    entries = (np.nonzero(channel.ptm) for slot in problem.slot_noise for channel in slot)
    return not any(_flips(rows ^ columns).any() for rows, columns in entries)


def _exposure(problem: Problem, controller: Controller) -> np.ndarray:
    """(qubits,) the share of the run for which each qubit has a phase that Z noise could spoil.

    That is, some large Pauli component of the state has X or Y on it.
    """
    engine = DenseEngine(problem.variant(slot_noise=problem.slot_noise))
    transfer = unfold(engine, controller.expanded())[0]
    flips = _flips(np.arange(engine.size))[:, None] >> 2 * np.arange(problem.num_qubits) & 1
    steps = min(problem.steps, 400)
    total = np.zeros(problem.num_qubits)
    for step, vectors in enumerate(transfer.history(steps)):
        if step:
            sizes = np.abs(vectors).sum(axis=0)
            sizes = (sizes / sizes.max(axis=0, initial=1e-300)).max(axis=1)
            total += problem.step_duration(step - 1) * (sizes[:, None] * flips).max(axis=0)
    return total / sum(map(problem.step_duration, range(steps)))
