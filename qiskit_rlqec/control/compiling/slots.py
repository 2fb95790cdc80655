"""Place a circuit's actions in the slots that allow them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ...problem.problem import IDLE, Problem
from .gates import Circuit


def fits(problem: Problem, fixed: Mapping[int, int], step: int, action: int) -> bool:
    """Whether ``action`` may be taken at ``step``, if the fixed slots take ``fixed`` or idle."""
    slot = step % len(problem.slots)
    if problem.slots[slot].adaptive:
        return bool(problem.allowed[slot, action])
    return action == fixed.get(slot, IDLE)


def lay_out(
    problem: Problem, fixed: Mapping[int, int], step: int, circuit: Sequence[int]
) -> Circuit | None:
    """``circuit`` from ``step`` on, with idling wherever an action has to wait for its slot."""
    placed: list[int] = []
    for action in circuit:
        for _ in problem.slots:
            if fits(problem, fixed, step + len(placed), action):
                placed.append(action)
                break
            if not fits(problem, fixed, step + len(placed), IDLE):
                return None
            placed.append(IDLE)
        else:
            return None
    return tuple(placed)
