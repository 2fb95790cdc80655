"""Carry a controller over to another problem that has the same actions, as after a calibration."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ...problem.actions import Action, Collapse
from ...problem.limits import MAX_DENSE_QUBITS
from ...problem.problem import Problem
from ..controller import NO_EDGE, Controller, max_outcomes


def ported(controller: Controller, source: Problem, target: Problem) -> Controller:
    """The controller of ``source`` with the action numbers of ``target``.

    Actions are matched by what they do, whatever their errors. A state that needs different
    numbers in different slots gets a copy for each.

    Raises:
        ValueError: With the reason, if ``target`` cannot do what the controller does.
    """
    if source.data_qubit != target.data_qubit:
        raise ValueError(
            f"it keeps the state of qubit {source.data_qubit}, but the problem's data_qubit is "
            f"{target.data_qubit}"
        )
    if controller.angles.any() and target.num_qubits > MAX_DENSE_QUBITS:
        raise ValueError(f"its RZ corrections need a problem of at most {MAX_DENSE_QUBITS} qubits")
    visits = _visits(controller, len(target.slots))
    effects = [_effect(action) for action in target.actions]
    wanted = [(int(controller.actions[state]), slot) for state, slot in visits]
    matches = {
        (action, slot): _match(source.actions[action], target, slot, effects)
        for action, slot in dict.fromkeys(wanted)
    }
    for slot in (k for k, slot in enumerate(target.slots) if not slot.adaptive):
        if len({match for (_, where), match in matches.items() if where == slot}) > 1:
            raise ValueError(f"it takes several actions in slot {slot}, which may not adapt")
    states, slots = np.array(visits).T
    actions, successors = np.array([matches[pair] for pair in wanted]), controller.successors
    if len(set(zip(states.tolist(), actions.tolist(), strict=True))) == len(set(states.tolist())):
        # Keep the states' numbers. One that is never reached may as well be a copy of the first.
        rows, taken = np.zeros(controller.num_states, int), np.full(len(successors), actions[0])
        rows[states], taken[states] = states, actions
        successors = successors[rows]
    else:
        numbers = np.zeros((controller.num_states, len(target.slots)), dtype=np.int64)
        numbers[states, slots] = np.arange(len(visits))
        following = numbers[successors[states], (slots[:, None] + 1) % len(target.slots)]
        rows, taken = states, actions
        successors = np.where(successors[states] == NO_EDGE, NO_EDGE, following)
    width = max_outcomes(target)
    tables = (successors, NO_EDGE), (controller.paulis[rows], 0), (controller.angles[rows], 0)
    resized = (np.pad(t, [(0, 0), (0, width)], constant_values=v)[:, :width] for t, v in tables)
    result = Controller.build(taken, *resized)
    result.check(target)
    return result


def _visits(controller: Controller, num_slots: int) -> list[tuple[int, int]]:
    """Each pair of a state and a slot that can occur, the start first."""
    successors, visits, seen = controller.successors.tolist(), [(0, 0)], {(0, 0)}
    for state, slot in visits:
        for successor in successors[state]:
            if successor != NO_EDGE and (pair := (successor, (slot + 1) % num_slots)) not in seen:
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
    return tuple(
        stage
        if isinstance(stage, Collapse)
        else (tuple(stage.qubits), np.rint(1e9 * stage.ptm).astype(np.int64).tobytes())
        for stage in action.stages
    )
