"""A run from one arrival in a state to the next, which visits only the states that hold anything.

A wait costs one power of a channel. A controller whose branches all take the same time is in few
states at once, and so is quick to follow however long its waits are.
"""

from __future__ import annotations

import heapq
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from ... import monitoring
from ...problem.problem import IDLE
from ...simulation.engine import Engine, Transitions
from ..controller import NO_EDGE, Controller


class Arrivals:
    """A controller in which every state has a single sector.

    Attributes:
        endless: (states,) which wait for ever, step by step.
    """

    def __init__(self, engine: Engine, controller: Controller, sectors: np.ndarray) -> None:
        self.engine, self.controller, self.sectors = engine, controller, sectors
        loops = controller.successors[:, 0] == np.arange(controller.num_states)
        plain = (controller.paulis[:, 0] == 0) & (controller.angles[:, 0] == 0)
        self.endless = loops & plain & (controller.actions == IDLE) & (controller.durations == 1)

    def count(self, steps: int) -> float:
        """About at how many times within ``steps`` some state is entered."""
        sources, outcomes = self.controller.edges()
        onward = (self.controller.successors[sources, outcomes] > sources) | self.endless[sources]
        count = steps / self.controller.durations.mean()
        return float(min(count, len(sources)) if onward.all() else count)

    def along(
        self, states: np.ndarray, outcomes: np.ndarray, steps: np.ndarray, corrected: bool = True
    ) -> Transitions:
        """The maps of some edges over ``steps``, with their corrections or without."""
        controller, edges = self.controller, (states, outcomes)
        paulis, angles = controller.paulis[edges] * corrected, controller.angles[edges] * corrected
        taken = controller.actions[states]
        return self.engine.transitions(self.sectors[states], taken, outcomes, paulis, angles, steps)

    def run(
        self, steps: int, states: np.ndarray, held: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each time up to ``steps`` at which states are entered, with them and their vectors."""
        times, pending = [0], {0: dict(zip(states.tolist(), held, strict=True))}
        while times:
            monitoring.raise_if_stopped()
            entering = pending.pop(time := heapq.heappop(times))
            states, held = np.array(list(entering)), np.array(list(entering.values()))
            yield time, states, held
            durations = self.controller.durations[states]
            durations[self.endless[states]] = max(steps - time, 1)
            in_time = time + durations[:, None] <= steps
            rows, outcomes = np.nonzero((self.controller.successors[states] != NO_EDGE) & in_time)
            after = self.along(states[rows], outcomes, durations[rows]).apply(held, rows)
            targets = self.controller.successors[states[rows], outcomes].tolist()
            for end, target, vector in zip(time + durations[rows], targets, after, strict=True):
                if end not in pending:
                    heapq.heappush(times, int(end))
                entering = pending.setdefault(int(end), {})
                entering[target] = entering.get(target, 0) + vector

    def snapshots(
        self, times: Sequence[int], states: np.ndarray, held: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each of some rising times: the expanded states, in order, and their vectors."""
        ahead = deque((end, dict[int, np.ndarray]()) for end in times)
        for time, entered, entering in self.run(times[-1], states, held):
            while ahead[0][0] < time:
                yield _in_order(ahead.popleft()[1], held)
            for end, found in ahead:
                if (
                    part := self._unfinished(entered, entering, end - time, times[-1] - end)
                ) is None:
                    break
                for place, vector in zip(*part, strict=True):
                    found[place] = found.get(place, 0) + vector
        yield from (_in_order(found, held) for _, found in ahead)

    def _unfinished(
        self, states: np.ndarray, held: np.ndarray, elapsed: int, left: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Where those of ``states`` stand that last longer than ``elapsed``, if any do.

        An endless wait lasts until the end of the run, which is ``left`` steps later.
        """
        controller, firsts = self.controller, self.controller.expansion.firsts
        if not elapsed:
            return firsts[states], held
        lasting = np.where(self.endless[states], left > 0, controller.durations[states] > elapsed)
        rows, outcomes = np.nonzero((controller.successors[states] != NO_EDGE) & lasting[:, None])
        if not len(rows):
            return None
        cut = states[rows]
        places = outcomes * (controller.durations[cut] - 1) + elapsed * ~self.endless[cut]
        after = self.along(cut, outcomes, np.full(len(rows), elapsed), corrected=False)
        return firsts[cut] + places, after.apply(held, rows)


def _in_order(found: dict[int, np.ndarray], like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    states = sorted(state for state, vector in found.items() if vector.any())
    vectors = np.array([found[state] for state in states]).reshape(-1, *like.shape[1:])
    return np.array(states, dtype=np.int64), vectors
