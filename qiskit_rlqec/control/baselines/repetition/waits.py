"""How long a cycle of faulty checks should wait."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

from ....problem.problem import IDLE, Problem
from ..schedules import Schedule, Trial, attempt, twirled_loss

# Each step of a cycle needs its own states. The adaptive protocol serves for longer waits.
LONGEST_CYCLE = 200


def with_best_wait(problem: Problem, trial: Trial) -> tuple[str, Trial]:
    """The trial with the wait that loses least, before each check or each cycle; and its words.

    A wait can pay only if actions have errors, and can be made only if every slot may adapt.
    """
    schedule, unit = trial.schedule, len(problem.slots)
    faulty = any(problem.actions[action].error_channel for action in schedule.cycle)
    if not faulty or not all(slot.adaptive for slot in problem.slots):
        return "", trial

    @cache
    def tried(places: tuple[int, ...], wait: int) -> tuple[float, Trial]:
        cycle = list(schedule.cycle)
        for place in reversed(places):
            cycle[place:place] = [IDLE] * wait
        found = (
            attempt(problem, schedule._replace(cycle=tuple(cycle)), quick=True) if wait else trial
        )
        return twirled_loss(problem, found.transfer.controller), found

    options = []
    starts = tuple(_starts(problem, schedule)) or (0,)
    for places, each in {starts[:1]: "cycle", starts: "check"}.items():
        longest = min(LONGEST_CYCLE - len(schedule.cycle), problem.steps // 2) // len(places)
        best, wait = 0, unit * max(4 // len(places), 1)
        # Double the wait until that no longer pays, and then try the points between.
        while wait <= longest and tried(places, wait)[0] < tried(places, best)[0]:
            best, wait = wait, 2 * wait
        between = [round(best * factor / unit) * unit for factor in (1, 0.75, 1.5)]
        options += [(places, wait, each) for wait in between if wait <= max(longest, 0)]
    places, wait, each = min(options, key=lambda option: tried(*option[:2])[0])
    if not wait:
        return "", trial
    return f", wait {wait} before each {each}", attempt(problem, tried(places, wait)[1].schedule)


def _starts(problem: Problem, schedule: Schedule) -> Iterator[int]:
    """The positions in the cycle at which a measurement has just ended."""
    measures = [bool(problem.actions[action].measured_qubits) for action in schedule.cycle]
    return (k for k, now in enumerate(measures) if measures[k - 1] and not now)
