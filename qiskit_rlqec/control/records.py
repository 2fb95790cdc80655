"""Write a controller while following what each record of outcomes does to the state."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import monitoring
from ..problem.layers import parts_of
from ..problem.problem import IDLE, Problem
from ..simulation.engine import Engine, Maps
from .builder import Builder, Edges
from .controller import Controller
from .scheduling import Instruction, schedule


class Records(NamedTuple):
    """Records of outcomes that end in the same slot.

    Attributes:
        edges, maps: The edges on which each ends, and its unnormalised map.
        elapsed: The steps that the longest has taken.
    """

    edges: list[Edges]
    maps: Maps
    elapsed: int = 0

    def take(self, rows: Sequence[int]) -> Records:
        """Only these records."""
        maps = self.maps[np.array(rows, dtype=int)]
        return Records([self.edges[row] for row in rows], maps, self.elapsed)

    def merged(self) -> Records:
        """One record, which forgets what told these apart."""
        total = Maps(self.maps.sectors[:1], self.maps.vectors.sum(axis=0, keepdims=True))
        return Records([[edge for edges in self.edges for edge in edges]], total, self.elapsed)

    @staticmethod
    def join(parts: Sequence[Records]) -> Records:
        """All the records of ``parts``."""
        edges, maps, elapsed = zip(*parts, strict=True)
        return Records([entry for each in edges for entry in each], Maps.join(maps), max(elapsed))


class Period(NamedTuple):
    """A controller that repeats a cycle for ever, and what one pass of that does.

    Attributes:
        rate: The fall of ln R_Q in a step, over a long run.
        steps: The mean length of a period, of which ``wait`` are spent waiting.
        left: The map at its end.
    """

    controller: Controller
    rate: float
    wait: int
    steps: float
    left: Maps


def adaptive_only(problem: Problem) -> Problem:
    """The problem in which the slots that may not adapt can only idle."""
    allowed = problem.base.allowed & [[slot.adaptive] for slot in problem.slots]
    allowed[:, IDLE] = True
    return problem.base.variant(allowed=allowed).with_actions(problem.extra)


def given_actions(problem: Problem, actions: Iterable[int]) -> list[int] | None:
    """The user's actions in these, layers taken apart and idling left out; None if one is not."""
    given = {action.key: index for index, action in enumerate(problem.base.actions)}
    keys = [part.key for k in actions if k != IDLE for part in parts_of(problem.actions[k])]
    return [given[key] for key in keys] if given.keys() >= {*keys} else None


class RecordBuilder(Builder):
    """A builder that goes on from ``Records``. It idles in the slots that may not adapt.

    Attributes:
        engine: The given one, or one that also has the layers which have been written.
        steps: The mean length of all that has been written.
    """

    def __init__(self, engine: Engine) -> None:
        super().__init__(adaptive_only(engine.problem))
        self.engine, self.steps = engine, 0.0

    def start(self) -> Records:
        """The empty record, before the first state."""
        return Records([[]], self.engine.start())

    def run(self, records: Records, circuit: Sequence[Instruction]) -> Records:
        """Each record followed by each outcome of ``circuit``, in the builder's order."""
        monitoring.raise_if_stopped()
        maps, slot = records.maps, int(records.maps.slots[0])
        edges = [self.circuit(entering, circuit, slot) for entering in records.edges]
        if extra := self._actions[len(self.engine.problem.actions) :]:
            problem = self.engine.problem
            self.engine = type(self.engine)(problem.with_actions([*problem.extra, *extra]))
        timetable = schedule(self._problem, circuit, slot)
        self.steps += timetable.steps * self.engine.probabilities(maps).sum()
        maps = self.engine.correct(maps, timetable.string) if timetable.string else maps
        rows = len(edges[0]) * np.arange(len(edges))
        for actions, steps, string, bits in timetable.moments:
            maps, parents, outcomes = self.engine.branch(maps, self.layer(actions), durations=steps)
            maps = self.engine.correct(maps, string) if string else maps
            rows = rows[parents] + sum((outcomes >> k & 1) << bit for k, bit in enumerate(bits))
        leaving = [entry for each in edges for entry in each]
        return Records(leaving, maps[np.argsort(rows)], records.elapsed + timetable.steps)

    def idle(self, records: Records, steps: int = 0) -> Records:
        """Wait for ``steps``, and on until the first slot."""
        if not (steps := steps + -(int(records.maps.slots[0]) + steps) % len(self._problem.slots)):
            return records
        self.steps += steps * self.engine.probabilities(records.maps).sum()
        maps = self.engine.branch(records.maps, IDLE, durations=steps).maps
        return Records(
            [self.wait(edges, steps) for edges in records.edges], maps, records.elapsed + steps
        )

    def apply(self, records: Records, strings: ArrayLike, angles: ArrayLike = 0.0) -> Records:
        """Correct each record by RZ on the data qubit, and then by a Pauli string."""
        fixes = (np.broadcast_to(fix, len(records.edges)).tolist() for fix in (strings, angles))
        for edges, string, angle in zip(records.edges, *fixes, strict=True):
            self.correct(edges, string, angle)
        return records._replace(maps=self.engine.correct(records.maps, strings, angles))

    def close(self, records: Records, target: int) -> Maps:
        """Lead every record to the state ``target``, and return the sum of their maps."""
        (edges,), total, _ = records.merged()
        self.link(edges, target)
        return total
