"""Some qubits of a problem as a problem of their own, on which a dense search is far cheaper."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..problem import paulis
from ..problem.actions import Action
from ..problem.layers import parts_of, together
from ..problem.noise import Noise
from ..problem.parts import Layout
from ..problem.problem import Problem
from .compiling.gates import gathered
from .controller import Controller, max_outcomes


class Subregister(NamedTuple):
    """Qubit k of ``problem`` is ``qubits[k]`` of ``whole``, and its action k is ``actions[k]``."""

    whole: Problem
    problem: Problem
    qubits: tuple[int, ...]
    actions: tuple[int, ...]

    def lifted(self, controller: Controller) -> Controller:
        """One of this problem's controllers, for the whole problem."""
        lifted = _renamed(controller, self.problem, self.whole, dict(enumerate(self.actions)))
        return replace(lifted, paulis=paulis.spread(lifted.paulis, self.qubits))

    def restricted(self, controller: Controller) -> Controller:
        """The inverse of ``lifted``. Corrections of other qubits are dropped."""
        indices = {action: k for k, action in enumerate(self.actions)}
        restricted = _renamed(controller, self.whole, self.problem, indices)
        return replace(restricted, paulis=gathered(restricted.paulis, self.qubits))


def subregister(whole: Problem, qubits: Collection[int]) -> Subregister | None:
    """The data qubit and ``qubits``, with the actions among them.

    None if the noise joins them to other qubits, or if they are those of a device, whose echoes
    depend on all its qubits.
    """
    whole, noise = whole.base, whole.noise
    kept = tuple(sorted({whole.data_qubit, *qubits}))

    def moved(old: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(map(kept.index, old))

    def within(parts: tuple[Any, ...]) -> list[Any]:
        return [replace(part, qubits=moved(part.qubits)) for part in parts if _inside(part, kept)]

    sources: list[Any] = [*noise.terms, *noise.step_channels]
    joins = (part for part in sources if not _inside(part, kept))
    if whole.device or whole.has_levels or any({*part.qubits} & {*kept} for part in joins):
        return None
    actions: dict[int, Action] = {}
    for index, action in enumerate(whole.actions):
        if _inside(action, kept) and not action.layout and not action.is_tunable:
            parts = tuple(part._replace(qubits=moved(part.qubits)) for part in action.given)
            error = next(iter(within(action.errors)), None)
            actions[index] = action.replaced(given=parts, qubits=moved(action.qubits))
            actions[index] = actions[index].with_error(error)
    felt = [v for v in noise.hidden if {*v.qubits} & {*kept}]
    hidden = [replace(v, detunings=v.detunings[:, list(kept)]) for v in felt]
    problem = whole.variant(
        noise=Noise.from_parts(len(kept), within(noise.terms), within(noise.step_channels), hidden),
        actions=list(actions.values()),
        allowed=whole.allowed[:, list(actions)],
        data_qubit=kept.index(whole.data_qubit),
        readout_error=whole.readout_error[list(kept)],
    )
    vars(problem).update(
        num_qubits=len(kept),
        dims=(2,) * len(kept),
        layout=Layout.of((2,) * len(kept), ()),
        durations=whole.durations[list(actions)],
        pulse_error=whole.pulse_error[list(kept)],
    )
    return Subregister(whole, problem, kept, tuple(actions))


def _inside(part: Any, qubits: Collection[int]) -> bool:
    return {*part.qubits} <= {*qubits}


def _renamed(
    controller: Controller, source: Problem, target: Problem, indices: dict[int, int]
) -> Controller:
    """With the user's actions numbered by ``indices``, and with layers of the new ones."""
    new = {source.actions[old].key: target.actions[index] for old, index in indices.items()}
    extra = tuple(together(*(new[p.key] for p in parts_of(layer))) for layer in controller.extra)
    indices |= {len(source.actions) + k: len(target.actions) + k for k in range(len(extra))}
    actions = np.array([indices[action] for action in controller.actions.tolist()])
    return replace(controller, actions=actions, extra=extra).widened(max_outcomes(target))
