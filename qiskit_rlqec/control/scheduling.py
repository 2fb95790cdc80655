"""When actions start and end: scheduling a circuit, and checking that a controller leaves time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..problem import paulis
from ..problem.layers import parts_of
from ..problem.problem import IDLE, Problem
from .controller import NO_EDGE, Controller


class Delay(NamedTuple):
    """Some qubits wait for one another, and then for ``steps``. With no steps it is a barrier."""

    qubits: tuple[int, ...]
    steps: int


class Flip(NamedTuple):
    """A Pauli string, which takes no time. Each letter comes as soon as its qubit is free."""

    string: int


# An integer is one of the problem's actions.
Instruction = int | Delay | Flip


class Moment(NamedTuple):
    """The actions that start in one step, the steps until the next moment, and a Pauli string then.

    Attributes:
        bits: For each of its measurements, how many come before it in the circuit.
    """

    actions: tuple[int, ...]
    steps: int
    string: int
    bits: tuple[int, ...]


class Schedule(NamedTuple):
    """The Pauli string that comes first, and then the moments until every qubit is free."""

    string: int
    moments: list[Moment]

    @property
    def steps(self) -> int:
        """How long it all takes."""
        return sum(moment.steps for moment in self.moments)


def schedule(problem: Problem, circuit: Iterable[Instruction], slot: int = 0) -> Schedule:
    """Start each action as soon as its qubits are free and a slot, from ``slot`` on, allows it.

    Unless the problem is parallel, an action or a delay occupies every qubit.
    """
    everyone, slots = range(problem.num_qubits), len(problem.slots)
    clocks, measured = [0] * problem.num_qubits, 0
    starts: dict[int, list[int]] = defaultdict(list)
    bits: dict[int, list[int]] = defaultdict(list)
    strings: dict[int, int] = defaultdict(int)
    for item in circuit:
        if isinstance(item, Flip):
            for letter, qubit in paulis.unpack(item.string):
                strings[clocks[qubit]] ^= paulis.pack([(letter, qubit)])
            continue
        qubits = item.qubits if isinstance(item, Delay) else problem.actions[item].qubits
        busy = qubits if problem.parallel and qubits else everyone
        time = max(clocks[qubit] for qubit in busy)
        if isinstance(item, Delay):
            time += item.steps
        else:
            while not problem.allowed[(slot + time) % slots, item]:
                time += 1
            starts[time] += [int(item)] * (item != IDLE)
            count = len(problem.actions[item].measured_qubits)
            bits[time] += range(measured, measured + count)
            time, measured = time + int(problem.durations[item]), measured + count
        for qubit in busy:
            clocks[qubit] = time
    events = {time for table in (starts, strings) for time, entry in table.items() if entry}
    moments = [
        Moment(tuple(starts[time]), end - time, strings[end], tuple(bits[time]))
        for time, end in pairwise(sorted({0, max(clocks), *events}))
    ]
    return Schedule(strings[0], moments)


def still_running(problem: Problem, controller: Controller) -> np.ndarray:
    """(states,) the most steps for which earlier actions still run when each state is entered.

    Raises:
        ValueError: An action may start on a qubit that is busy.
    """
    problem = problem.with_actions(controller.extra)
    busy = np.zeros((controller.num_states, problem.num_qubits), dtype=np.int64)
    if (problem.durations[controller.actions] <= controller.durations).all():
        return busy[:, 0]
    taken = _occupation(problem)[controller.actions]
    states = np.arange(controller.num_states)
    while len(states):
        left = np.maximum(busy[states], taken[states]) - controller.durations[states, None]
        rows, outcomes = np.nonzero(controller.successors[states] != NO_EDGE)
        targets = controller.successors[states[rows], outcomes]
        states = np.unique(targets[(left[rows] > busy[targets]).any(axis=1)])
        np.maximum.at(busy, targets, left[rows])
    if (clashes := ((busy > 0) & (taken > 0)).any(axis=1)).any():
        label = problem.actions[controller.actions[clashes.argmax()]].label
        raise ValueError(f"the controller starts {label!r} while an earlier action still runs")
    return np.asarray(busy.max(axis=1))


def _occupation(problem: Problem) -> np.ndarray:
    """(actions, qubits) the steps for which each action keeps each qubit busy."""
    table = np.zeros((len(problem.actions), problem.num_qubits), dtype=np.int64)
    for index, action in enumerate(problem.actions[1:], start=1):
        for part in parts_of(action):
            table[index, part.qubits if problem.parallel else slice(None)] = problem.steps_of(part)
    return np.minimum(table, problem.durations[:, None])
