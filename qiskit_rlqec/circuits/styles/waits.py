"""Runs of states that only wait, each as the state that follows and the steps until then."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ...control.controller import Controller
from ...problem.problem import IDLE


def countdowns(
    table: Controller, states: Sequence[int], labels: Mapping[int, int]
) -> dict[int, tuple[int, int]]:
    """For each of ``states`` that need no case of its own: where its wait leads, and its length.

    Such a state idles and corrects nothing. No wait leads to another state in the result.

    Args:
        table: The controller.
        states: The ones that may be replaced by a countdown.
        labels: For some states, what must still be known from where the wait leads alone. A wait
            is cut where the label changes.
    """
    waits = (table.actions == IDLE) & (table.paulis[:, 0] == 0) & (table.angles[:, 0] == 0)
    successors = table.successors[:, 0].tolist()
    unplaced = {state for state in states if waits[state]}
    found: dict[int, tuple[int, int]] = {}
    label_of = dict(labels)
    for state in states:
        run = []
        while state in unplaced:
            unplaced.remove(state)
            run.append(state)
            state = successors[state]
        # A run that closes on itself keeps the state at which it does.
        closing = state
        for waiting in reversed(run):
            target, length = found.get(successors[waiting], (successors[waiting], 0))
            if waiting == closing:
                continue
            if (
                waiting not in labels
                or label_of.setdefault(target, labels[waiting]) == labels[waiting]
            ):
                found[waiting] = target, length + 1
    return found
