"""Correlated dephasing: estimate the data qubit's phase from measurements of ancillas."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...problem.actions import Action, Collapse
from ...problem.channels import Channel
from ...problem.problem import Problem
from ...simulation.dense.engine import DenseEngine
from ..compiling.gates import X, Y, Z, adaptive_actions
from ..controller import Controller
from ..records import RecordBuilder, Records
from ..waiting import best_wait
from .baseline import Baseline, DoesNotFit, Kind, scored, strongest

# The most steps from one measurement to the next.
LONGEST_INTERVAL = 256


class Probe(NamedTuple):
    """An ancilla's measurements along x and y, and the outcome of each that means +1."""

    actions: tuple[int, int]
    plus: tuple[int, int]


def find_probes(problem: Problem, count: int) -> dict[int, Probe]:
    """The ancillas, at least ``count``, that are read along x and y and feel the data's noise."""
    found: dict[tuple[int, int], tuple[int, int]] = {}
    for index in np.flatnonzero(adaptive_actions(problem)).tolist():
        action = problem.actions[index]
        if (axis := _measured_axis(action)) is not None:
            found.setdefault((action.qubits[0], axis[0]), (index, axis[1]))
    channels = [set(channel.qubits) for slot in problem.slot_noise for channel in slot]
    partners = set().union(*(qubits for qubits in channels if problem.data_qubit in qubits))
    probes = {
        qubit: Probe(*zip(found[qubit, X], found[qubit, Y], strict=True))
        for qubit in sorted(partners - {problem.data_qubit})
        if (qubit, X) in found and (qubit, Y) in found
    }
    if len(probes) < count or problem.is_clifford:
        raise DoesNotFit(
            f"it needs {('an ancilla', 'two ancillas')[count - 1]} whose dephasing is correlated "
            "with the data qubit's, and measurements along x and y in an adaptive slot"
        )
    return probes


def alternating(problem: Problem, interval: int | None = None) -> Baseline:
    """Measure one ancilla along x and y in turn, every ``interval`` steps."""
    probes, engine = find_probes(problem, 1), DenseEngine(problem)
    schedules = [Alternation(engine, probe) for probe in probes.values()]
    best = min(schedules, key=lambda each: each.rate(interval or each.best_interval))
    options = []
    for intervals in [(interval,)] if interval else best.timings():
        every = " or ".join(map(str, sorted(set(intervals))))
        name = f"alternating x and y (every {every} steps)"
        options.append(scored(problem, Kind.PHASE_ESTIMATION, name, best.controller(intervals)))
    return strongest(options)


class Alternation:
    """The schedules of one ancilla. After each measurement, RZ undoes the likeliest phase."""

    def __init__(self, engine: DenseEngine, probe: Probe) -> None:
        self._engine, self._actions = engine, probe.actions
        longest = min(engine.problem.steps, LONGEST_INTERVAL)
        self.best_interval = best_wait(self.rate, math.sqrt(longest), shortest=1, longest=longest)

    def rate(self, interval: int) -> float:
        """The loss of coherence in a step."""
        builder = RecordBuilder(self._engine)
        first = self._measured(builder, builder.start(), 0, 0)
        second = self._measured(builder, first, 1, interval)
        before, after = (self._engine.axis_norms(r.maps, [0]).sum() for r in (first, second))
        return math.log((before + 1e-300) / (after + 1e-300)) / interval

    def timings(self) -> list[tuple[int, ...]]:
        """Intervals of which the last repeats: the best in the long run, and the best fit.

        One that the end of the run cuts short is wasted, so a few others may take up the slack.
        """
        steps, fits = self._engine.problem.steps, []
        for count in {max(steps // self.best_interval, 1), steps // self.best_interval + 1}:
            short, extra = divmod(steps, count)
            (few, odd), (many, usual) = sorted([(extra, short + 1), (count - extra, short)])
            if 1 <= short < LONGEST_INTERVAL and few * odd <= LONGEST_INTERVAL:
                loss = few * odd * self.rate(odd) + many * usual * self.rate(usual)
                fits.append((loss, (*[odd] * few, usual)))
        return list(dict.fromkeys([(self.best_interval,), *(fit for _, fit in sorted(fits)[:1])]))

    def controller(self, intervals: Sequence[int]) -> Controller:
        """Measure along x, and then after each interval; the last one repeats."""
        builder, restarts = RecordBuilder(self._engine), []
        record = self._measured(builder, builder.start(), 0, 0)
        for count, interval in enumerate([*intervals, intervals[-1]], start=1):
            restarts.append(len(builder))
            record = self._measured(builder, record, count % 2, interval)
        builder.close(record, restarts[-2])
        return builder.controller()

    def _measured(self, builder: RecordBuilder, record: Records, axis: int, after: int) -> Records:
        """Measure so many steps ``after`` the last time. The corrected outcomes are one record."""
        wait = max(after - self._engine.problem.durations[self._actions[1 - axis]], 0)
        outcomes = builder.run(builder.idle(record, wait), [self._actions[axis]])
        return builder.apply(outcomes, *self._engine.frames(outcomes.maps)).merged()


def _measured_axis(action: Action) -> tuple[int, int] | None:
    """The letter that an action measures and leaves its qubit along, and the outcome for +1."""
    collapses = [stage for stage in action.stages if isinstance(stage, Collapse)]
    if len(action.qubits) != 1 or collapses != [Collapse(action.qubits[0], True)]:
        return None
    before = after = np.eye(4)
    for stage in action.stages:
        if isinstance(stage, Collapse):
            before, after = after, np.eye(4)
        elif isinstance(stage, Channel):
            after = stage.ptm @ after
        else:
            return None
    letter = int(np.abs(before[Z]).argmax())
    if abs(before[Z, letter]) < 1 - 1e-9 or not np.allclose(before[Z], after[:, Z]):
        return None
    return letter, int(before[Z, letter] < 0)
