"""When each action is offered: slots, and their actions placed, numbered and in whole steps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from . import checks
from .actions import Action
from .limits import MAX_ACTIONS, MAX_SLOTS, MAX_STEPS
from .parts import Layout
from .readers.foreign import way_in
from .readers.instructions import misplaced


class Slot:
    """One step of a repeating pattern, with its own duration and actions.

    Args:
        actions: What may be done in this slot, in the forms that :class:`Problem` takes.
            Idling is always available.
        duration: How long the noise acts after the action. By default the problem's ``dt``.
        adaptive: Whether the choice may depend on outcomes and time. If False, the learner picks
            one action (or idling) for every pass through the slot, as a device requires of
            measurements. By default False if every action measures, and True otherwise.

    Example:
        >>> from qiskit.circuit import Measure
        >>> Slot([(Measure(), 1), (Measure(), 2)], duration=2e-6)
        <Slot: 2 actions, fixed, duration 2e-06>
    """

    _in_problem = False

    def __init__(
        self,
        actions: Iterable[Any] = (),
        *,
        duration: float | None = None,
        adaptive: bool | None = None,
    ) -> None:
        self.actions: tuple[Action, ...] = read_actions(actions)
        self.duration = duration
        if adaptive is None:
            adaptive = not self.actions or not all(a.measured_qubits for a in self.actions)
        self.adaptive: bool = adaptive

    def __setattr__(self, name: str, value: Any) -> None:
        if self._in_problem and name in ("actions", "duration", "adaptive"):
            raise AttributeError(
                f"cannot assign Slot.{name} within a Problem, since other values were computed "
                "from it: make a new Slot, and a new Problem(..., slots=...)"
            )
        if name == "actions":
            value = read_actions(value)
        elif name == "duration" and value is not None:
            value = checks.positive("duration", value)
        elif name == "adaptive" and not isinstance(value, bool):
            raise TypeError(f"adaptive must be True or False, got {value!r}")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        kind = "adaptive" if self.adaptive else "fixed"
        return f"<Slot: {len(self.actions)} actions, {kind}, duration {self.duration or 'dt'}>"


def read_actions(actions: Any) -> tuple[Action, ...]:
    """Check a user's list of actions and ``(instruction, qubits)`` pairs."""
    if foreign := way_in(actions):
        raise TypeError(f"actions must be a list of (instruction, qubits) pairs, got {foreign}")
    listed = checks.items("actions", actions, "(instruction, qubits) pairs")
    checks.integer("len(actions)", len(listed), limit=MAX_ACTIONS)
    result = []
    for index, entry in enumerate(listed):
        if not isinstance(entry, Action):
            if not isinstance(entry, tuple | list) or len(entry) != 2:
                got = (
                    "a Slot; give it as slots=[...]"
                    if isinstance(entry, Slot)
                    else misplaced(entry)
                )
                raise TypeError(
                    f"actions[{index}] must be an Action or a pair such as (CXGate(), (0, 1)), "
                    f"got {got}"
                )
            try:
                entry = Action(*entry)
            except (TypeError, ValueError) as error:
                raise type(error)(f"actions[{index}]: {error}") from None
        result.append(entry)
    return tuple(result)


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
    """A problem's own slots, with their actions on its qubits and a duration; frozen."""
    placed = {id(action): action for slot in slots for action in slot.actions}
    for number, action in placed.items():
        try:
            placed[number] = action.placed(layout)
        except ValueError as error:
            raise ValueError(f"actions: {action.label!r}: {error}") from None
    copies = []
    for slot in slots:
        actions = [placed[id(action)] for action in slot.actions]
        copies.append(Slot(actions, duration=slot.duration or dt, adaptive=slot.adaptive))
        copies[-1]._in_problem = True
    return tuple(copies)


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
