"""A problem with tunable gates as one with fixed gates, on which every search can run."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

import numpy as np
from qiskit.circuit.library import CXGate, HGate

from ..problem.actions import Action
from ..problem.levels import embedded
from ..problem.parts import Part
from ..problem.problem import Problem
from ..problem.tunable import FreeGate
from .controller import Controller

# The angles at which the usual rotations are Clifford gates.
_ANGLES = np.pi / 2, -np.pi / 2, np.pi


def unitaries_on_data(problem: Problem) -> list[int]:
    """The user's actions that are ``AnyUnitary`` on subsystems which include the data."""
    actions = enumerate(problem.base.actions)
    return [k for k, a in actions if a.is_any_unitary and problem.data_qubit in a.qubits]


def offered(problem: Problem, controller: Controller | None = None) -> Problem:
    """The problem in which each tunable action stands at 0, and other values follow as actions.

    First come the controller's extra actions, so that its indices still hold, and their inverses.
    """
    base, extra = problem.base, controller.extra if controller else ()
    fixed = [
        action.bound(action.values) if action.is_tunable else action for action in base.actions
    ]
    more = [_inverse(action) for action in extra if action.template]
    more += [a.bound(v) for a in base.actions if a.is_tunable for v in _start_values(base, a)]
    known = {action.key for action in (*fixed, *extra)}
    more = [action for key, action in {a.key: a for a in more}.items() if key not in known]
    return base.offering([*fixed, *extra, *more])


def usual_controller(
    problem: Problem, choices: Problem, controller: Controller, *, keep: int = 0
) -> Controller:
    """A controller for ``choices = offered(problem)`` as one for ``problem``.

    Its extra actions are the first ``keep`` of those that were added, and the others that it takes.
    """
    first, actions = len(problem.base.actions), choices.with_actions(controller.extra).actions
    added = np.union1d(first + np.arange(keep), controller.actions[controller.actions >= first])
    renamed = np.arange(len(actions))
    renamed[added] = first + np.arange(len(added))
    extra = tuple(actions[index] for index in added)
    return replace(controller, actions=renamed[controller.actions], extra=extra)


def _inverse(action: Action) -> Action:
    """For angles that is their negative, which is the inverse of a rotation."""
    template, values = action.template or action, action.values
    return template.bound(-values if action.parameters else values.conj().T)


def _start_values(problem: Problem, action: Action) -> Iterator[np.ndarray]:
    """Each parameter alone and all at once, at ``_ANGLES``; for any unitary, H and CX."""
    if action.parameters:
        gates = [p.instruction for p in action.given if isinstance(p.instruction, FreeGate)]
        steepest = np.abs(np.concatenate([gate.slopes for gate in gates])).max(axis=0)
        units = np.diag(1 / np.where(steepest > 0, steepest, 1))
        yield from (angle * unit for unit in (*units, units.sum(axis=0)) for angle in _ANGLES)
        return
    dims = tuple(problem.dims[k] for k in action.qubits)
    for gate in (HGate(), CXGate()):
        for on in permutations(range(len(dims)), gate.num_qubits):
            yield embedded(Part(gate, on).kraus(dims).outcomes[0][0], dims, on)
