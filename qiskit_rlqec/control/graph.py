"""Operations on a controller that look only at its graph, and so cannot change what it does."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..simulation.engine import row_keys
from .controller import NO_EDGE, Controller


def reachable(controller: Controller, roots: ArrayLike = 0) -> np.ndarray:
    """The states that can be reached from ``roots``, in breadth-first order."""
    order = list(dict.fromkeys(np.ravel(roots).tolist()))
    seen, table = {NO_EDGE, *order}, controller.successors.tolist()
    for state in order:
        for successor in table[state]:
            if successor not in seen:
                seen.add(successor)
                order.append(successor)
    return np.array(order)


def keep(controller: Controller, states: np.ndarray) -> tuple[Controller, np.ndarray]:
    """Only ``states``, which must be closed under edges; also each old state's new number."""
    renamed = np.full(controller.num_states, NO_EDGE)
    renamed[states] = np.arange(len(states))
    return controller.select(states, renamed), renamed


def first_of_each(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first position of each distinct key, in order; and for each position, its group."""
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order)[groups]


def behaviour_keys(controller: Controller, labels: np.ndarray) -> np.ndarray:
    """Equal for states with the same label, action, duration, corrections and discarding."""
    angles = np.round(controller.angles * 1e12).astype(np.int64)
    rest = 2 * (controller.durations - 1) + controller.discards
    return row_keys(np.column_stack([labels, controller.actions, controller.paulis, angles, rest]))


def minimise(
    controller: Controller, labels: np.ndarray
) -> tuple[Controller, np.ndarray, np.ndarray]:
    """Merge states of equal label that no outcomes can tell apart (Moore's algorithm).

    Returns the controller, the old state behind each new one, and each old state's new number.
    """
    kept, groups = first_of_each(behaviour_keys(controller, labels))
    # Looking twice as far in each round tells the states of a long cycle apart in few rounds.
    far = controller.successors[:, 0]
    while True:
        ahead = np.where(controller.successors == NO_EDGE, NO_EDGE, groups[controller.successors])
        before = len(kept)
        kept, groups = first_of_each(
            row_keys(np.column_stack([groups, ahead, np.append(groups, NO_EDGE)[far]]))
        )
        far = np.where(far == NO_EDGE, NO_EDGE, far[far])
        if len(kept) == before:
            return controller.select(kept, groups), kept, groups
