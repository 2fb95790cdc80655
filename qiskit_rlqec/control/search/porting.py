"""Carry a controller over to another problem that has the same actions, as after a calibration."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ...problem.actions import Action, Collapse
from ...problem.devices.scheduled import Scheduled
from ...problem.layers import parts_of, together
from ...problem.limits import MAX_DENSE_QUBITS
from ...problem.parts import Instrument
from ...problem.problem import Problem
from ..builder import Builder
from ..controller import NO_EDGE, Controller
from ..scheduling import still_running


def ported(controller: Controller, source: Problem, target: Problem) -> Controller:
    """The controller of ``source`` with the action numbers of ``target``.

    Actions are matched by what they do, whatever their errors. A state that needs different
    numbers in different slots gets a copy for each. One that waited for its action to end still
    does, if that now takes longer.

    Raises:
        ValueError: With the reason, if ``target`` cannot do what the controller does.
    """
    source, target = source.with_actions(controller.extra), target.base
    if source.data_qubit != target.data_qubit:
        raise ValueError(
            f"it keeps the state of qubit {source.data_qubit}, but the problem's data_qubit is "
            f"{target.data_qubit}"
        )
    if (source.has_levels or target.has_levels) and source.dims != target.dims:
        raise ValueError(f"it is for dims {source.dims}, but the problem has {target.dims}")
    if controller.angles.any() and target.num_qubits > MAX_DENSE_QUBITS:
        raise ValueError(f"its RZ corrections need a problem of at most {MAX_DENSE_QUBITS} qubits")
    builder, effects = Builder(target), [_effect(action) for action in target.actions]

    def match(action: Action, slot: int) -> int:
        if isinstance(action, Scheduled):
            if (source.device, source.duration) != (target.device, target.duration):
                raise ValueError(
                    "its steps hold the gate times and errors of another calibration or duration. "
                    "Train without it, which is as quick"
                )
            return builder.index(action)
        if len(parts := parts_of(action)) > 1:
            if not target.parallel:
                raise ValueError("it takes actions side by side, but the problem is not parallel")
            return builder.index(together(*(target.actions[match(part, slot)] for part in parts)))
        if action.template is not None:
            tuned = target.actions[match(action.template, slot)].bound(action.values)
            return builder.index(tuned.replaced(label=action.label))
        return _match(action, target, slot, effects)

    visits = _visits(controller, len(target.slots))
    wanted = [(int(controller.actions[state]), slot) for state, slot in visits]
    matches = {pair: match(source.actions[pair[0]], pair[1]) for pair in dict.fromkeys(wanted)}
    for slot in (k for k, slot in enumerate(target.slots) if not slot.adaptive):
        taken = {action for (_, where), action in matches.items() if where == slot}
        if len(taken) > 1 and min(taken) < len(target.actions):
            raise ValueError(f"it takes several actions in slot {slot}, which may not adapt")

    # The states keep their order, and are copied only if some state's actions differ.
    actions = dict(sorted(zip(visits, (matches[pair] for pair in wanted), strict=True)))
    split = len({(state, a) for (state, _), a in actions.items()}) > len(dict(visits))
    numbers: dict[tuple[int, int], int] = {}
    for (state, slot), action in actions.items():
        if (state, slot * split) not in numbers:
            steps, discards = int(controller.durations[state]), bool(controller.discards[state])
            numbers[state, slot * split] = builder.add([], action, steps, discards=discards)
    for (state, slot), number in numbers.items():
        following = (slot + controller.durations[state]) % len(target.slots) * split
        for edge in builder.exits(number):
            own = state, edge[1]
            builder.correct([edge], controller.paulis[own], controller.angles[own])
            builder.link([edge], numbers[controller.successors[own], following])
    result, states = builder.controller(), [state for state, _ in numbers]
    if len(target.slots) == 1:
        waited = (controller.durations >= source.durations[controller.actions])[states]
        needed = target.with_actions(result.extra).durations[result.actions]
        result = replace(result, durations=np.maximum(result.durations, needed * waited))
    result.check(target)
    still_running(target, result)
    return result


def _visits(controller: Controller, num_slots: int) -> list[tuple[int, int]]:
    """Each pair of a state and a slot that can occur, the start first."""
    successors, visits, seen = controller.successors.tolist(), [(0, 0)], {(0, 0)}
    for state, slot in visits:
        following = (slot + int(controller.durations[state])) % num_slots
        for successor in successors[state]:
            if successor != NO_EDGE and (pair := (successor, following)) not in seen:
                seen.add(pair)
                visits.append(pair)
    return visits


def _match(action: Action, target: Problem, slot: int, effects: list[Hashable]) -> int:
    """Of the slot's actions that do the same, the one that is most like ``action`` otherwise."""
    effect = _effect(action)
    same = [k for k, other in enumerate(effects) if other == effect]
    if not same:
        raise ValueError(f"the problem has no action that does what its {action.label!r} does")
    if not (offered := [k for k in same if target.allowed[slot, k]]):
        raise ValueError(f"it takes {action.label!r} in slot {slot}, which does not offer that")

    def likeness(index: int) -> tuple[bool, ...]:
        other = target.actions[index]
        return other.key == action.key, other.label == action.label, other.qubits == action.qubits

    return max(offered, key=likeness)


def _effect(action: Action) -> Hashable:
    """Equal for actions that do the same when nothing goes wrong."""
    if action.is_tunable:
        return tuple(part.key for part in action.given)
    return tuple(
        stage
        if isinstance(stage, Collapse)
        else tuple(
            (tuple(channel.qubits), np.rint(1e9 * channel.ptm).astype(np.int64).tobytes())
            for channel in (stage.branches if isinstance(stage, Instrument) else [stage])
        )
        for stage in action.stages
    )
