"""From a user's actions or slots to a problem's: on its qubits, numbered, and in whole steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from . import checks
from .actions import Action, Slot, read_actions
from .limits import MAX_ACTIONS, MAX_SLOTS, MAX_STEPS
from .parts import Layout


def read_slots(actions: Any, slots: Any) -> tuple[Slot, ...]:
    """Slots from a user's ``actions`` or ``slots``."""
    if slots is None:
        return (Slot(() if actions is None else actions, adaptive=True),)
    if actions is not None and read_actions(actions):
        raise ValueError("give actions or slots, not both: each slot lists its own actions")
    listed = checks.items("slots", slots, "Slot objects")
    checks.integer("len(slots)", len(listed), minimum=1, limit=MAX_SLOTS)
    for index, slot in enumerate(listed):
        if not isinstance(slot, Slot):
            raise TypeError(f"slots[{index}] must be a Slot, got {type(slot).__name__}")
    return tuple(listed)


def place_slots(slots: Sequence[Slot], layout: Layout, dt: float) -> tuple[Slot, ...]:
    """A problem's own slots, with their actions on its qubits."""
    placed = {id(action): action for slot in slots for action in slot.actions}
    for number, action in placed.items():
        try:
            placed[number] = action.placed(layout)
        except ValueError as error:
            raise ValueError(f"actions: {action.label!r}: {error}") from None
    return tuple(slot.for_problem(dt, placed) for slot in slots)


def index_actions(slots: Sequence[Slot]) -> tuple[tuple[Action, ...], np.ndarray]:
    """The distinct actions, idling first, and a (slots, actions) table of which are allowed."""
    idle = Action(QuantumCircuit(0), ())
    distinct = {idle.key: idle}
    for slot in slots:
        for action in slot.actions:
            distinct.setdefault(action.key, action)
    checks.integer("the number of actions", len(distinct) - 1, limit=MAX_ACTIONS)
    offered = [{idle.key, *(action.key for action in slot.actions)} for slot in slots]
    allowed = np.array([[key in keys for key in distinct] for keys in offered])
    return tuple(distinct.values()), allowed


def whole_steps(
    actions: Sequence[Action], slots: Sequence[Slot], allowed: np.ndarray
) -> np.ndarray:
    """(actions,) the steps that each takes, with a warning for those that are rounded up."""
    lengths = np.array([slot.duration for slot in slots])
    steps, rounded = np.ones(len(actions), dtype=np.int64), []
    for slot, index in np.argwhere(allowed & [a.duration is not None for a in actions]):
        action, ends = actions[index], np.roll(lengths, -slot).cumsum()
        rounds, rest = divmod((action.duration or 0) * (1 - 1e-9), ends[-1])
        if rounds >= MAX_STEPS:
            raise ValueError(
                f"actions: {action.label!r} has a duration of {action.duration:g}, which is more "
                f"than {MAX_STEPS} steps of {lengths[slot]:g}; give it in the same unit as dt"
            )
        last = int(np.searchsorted(ends, rest))
        count = int(rounds) * len(slots) + last + 1
        if any(not slots[(slot + k) % len(slots)].adaptive for k in range(1, count)):
            raise ValueError(
                f"actions: {action.label!r} has a duration of {action.duration:g}, and would run "
                f"into a slot that is not adaptive; make slots[{slot}] that long"
            )
        steps[index] = max(steps[index], count)
        if not math.isclose(taken := rounds * ends[-1] + ends[last], action.duration or 0):
            rounded.append(f"{action.label!r} from {action.duration:g} to {taken:g}")
    if rounded := list(dict.fromkeys(rounded)):
        more = f", and {len(rounded) - 3} more" * (len(rounded) > 3)
        checks.warn(f"durations are rounded up to whole steps: {', '.join(rounded[:3])}{more}")
    steps.flags.writeable = False
    return steps
