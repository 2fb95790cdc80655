"""How long each step of a native circuit lasts, in the device's dt."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

from qiskit.circuit import CircuitInstruction, Clbit, Delay, Qubit

from ...problem.devices.device import Device
from ...problem.devices.scheduled import Scheduled
from ...problem.problem import IDLE, Problem
from ..styles.steps import Plan, Step
from ..styles.writer import Code
from .native_blocks import Block
from .native_steps import NativeStep

# A step this long is not in seconds, but in some unit of the problem's own.
LONGEST_STEP_IN_SECONDS = 0.01


class TooShort(ValueError):
    """The device cannot do the program's steps in the time that they have."""


class Joined(NamedTuple):
    """One step that stands for the steps ``span``.

    Attributes:
        later: The actions that later steps start, each with its step.
        blocks: If it stands for gate slots, what is done under each of its conditions.
    """

    step: Step
    span: range
    later: tuple[tuple[int, int], ...] = ()
    blocks: tuple[Block, ...] = ()


def with_blocks(plan: Plan, blocks: Iterable[Sequence[Block]]) -> Iterator[Joined]:
    """The steps of a plan with merged gate slots. In place of a block's number they have idling."""
    first = 0
    for step, found in zip(plan.steps, blocks, strict=True):
        chosen = tuple(found[name] for _, name in step.actions if found)
        if chosen:
            step = replace(step, actions=tuple((condition, IDLE) for condition, _ in step.actions))
        span = range(first, first := first + (len(chosen[0].steps) if chosen else 1))
        yield Joined(step, span, blocks=chosen)


def join_steps(problem: Problem, plan: Plan) -> Iterator[Joined]:
    """Join to each step the waits that follow it, and the actions that start while it runs.

    A slow instruction then has all of its action's steps, and holds up no other qubit. A correction
    or a choice still waits for everything before it.
    """

    def bits(step: Step) -> tuple[Clbit, ...]:
        count = max(len(problem.actions[action].measured_qubits) for _, action in step.actions)
        return (step.outcome or plan.outcome)[:count]

    def end(index: int, step: Step) -> int:
        return index + max(int(problem.durations[action]) for _, action in step.actions)

    joined, busy = Joined(plan.steps[0], range(1)), end(0, plan.steps[0])
    for index, step in enumerate(plan.steps[1:], start=1):
        head, span, later, _ = joined
        action = step.actions[0][1]
        # The stores have yet to read the bits that a further measurement might write.
        overlaps = index < busy and len(head.actions) == 1 and not (head.stores and bits(step))
        if head.angles or head.paulis or len(step.actions) > 1 or not (action == IDLE or overlaps):
            yield joined
            joined, busy = Joined(step, range(index, index + 1)), end(index, step)
            continue
        outcome = head.outcome if later else bits(head)
        whole = replace(
            step,
            actions=head.actions,
            stores=head.stores + step.stores,
            outcome=outcome + bits(step),
        )
        later += ((index, action),) * (action != IDLE)
        joined = Joined(whole, range(span.start, index + 1), later)
        busy = max(busy, end(index, step))
    yield joined


def step_lengths(
    problem: Problem, device: Device, steps: Sequence[Joined], total: int | None
) -> tuple[list[int], list[int]]:
    """The time that the problem gives each of its steps, and which of ``steps`` are long waits.

    With ``total``, the waits are stretched or cut so that all the steps take that long.
    """
    seconds = [problem.step_duration(k) for k in range(steps[-1].span.stop)]
    waits = []
    for position, (step, span, *_) in enumerate(steps):
        actions = (problem.actions[index] for _, index in step.actions)
        if own := [action for action in actions if isinstance(action, Scheduled)]:
            seconds[span.start] = max(action.seconds for action in own)
            is_wait = all(action.chances is None and action.seconds for action in own)
        else:
            is_wait = not problem.slots[span.start % len(problem.slots)].adaptive
        waits += [position] * is_wait
    if problem.device is None:
        seconds = [time * (time < LONGEST_STEP_IN_SECONDS) for time in seconds]
    unit = device.alignment
    lengths = [unit * round(time / device.dt / unit) for time in seconds]
    if problem.device is not None:
        # Steps that were rounded one by one may no longer add up.
        total = math.floor(math.fsum(seconds) / device.dt + 1e-6) if total is None else total
        elastic = [steps[position].span.start for position in waits]
        _stretch(lengths, elastic or [lengths.index(max(lengths))], total, unit)
    return lengths, waits


def _stretch(lengths: list[int], elastic: Sequence[int], total: int, unit: int) -> None:
    """Share what ``lengths`` lack of ``total``, or have too much, in proportion among some."""
    spare, ends = (total - sum(lengths)) // unit, [0, *accumulate(lengths[k] or 1 for k in elastic)]
    for k, (before, after) in zip(elastic, pairwise(ends), strict=True):
        lengths[k] += unit * (spare * after // ends[-1] - spare * before // ends[-1])


def borrow(slots: Sequence[int], steps: Sequence[NativeStep], waits: Sequence[int]) -> list[int]:
    """The time of each step. One that needs more than its slot takes it from the long ``waits``.

    The wait before it gives first, as that is where a round keeps the room for its conditionals.
    """
    times = [max(time, step.least) for time, step in zip(slots, steps, strict=True)]
    owed, lenders = 0, set(waits)
    # A second pass takes what the waits before a step could not give from those after it.
    for collects in (True, False):
        for index in reversed(range(len(times))):
            owed += collects * max(steps[index].least - slots[index], 0)
            if index in lenders:
                lent = min(owed, times[index] - steps[index].least)
                times[index], owed = times[index] - lent, owed - lent
    return times


def with_whole_delays(code: Iterable[CircuitInstruction]) -> Code:
    """The same instructions, with one delay for those that follow one another on a qubit."""
    result: Code = []
    waiting: dict[Qubit, int] = {}
    for item in code:
        if item.name != "delay":
            for qubit in item.qubits:
                waiting.pop(qubit, None)
        elif (place := waiting.setdefault(item.qubits[0], len(result))) < len(result):
            whole = Delay(result[place].params[0] + item.params[0], "dt")
            result[place] = item.replace(operation=whole)
            continue
        result.append(item)
    return result
