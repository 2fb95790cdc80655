"""Actions that start in the same step, as one action."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

from .actions import Action, Collapse
from .channels import Channel
from .limits import MAX_LAYER_MEASUREMENTS


class Layer(Action):
    """The outcome has the bits of ``parts`` in order, lowest first. Make one with ``together``."""

    def __init__(self, parts: Sequence[Action]) -> None:
        qubits = tuple(qubit for part in parts for qubit in part.qubits)
        label = " | ".join(part.label for part in parts)
        if len(set(qubits)) < len(qubits):
            raise ValueError(f"the actions {label!r} share a qubit, so they cannot start together")
        stages = tuple(stage for part in parts for stage in part.stages)
        if (count := sum(isinstance(s, Collapse) for s in stages)) > MAX_LAYER_MEASUREMENTS:
            raise ValueError(
                f"{count} measurements and resets start in one step, above the limit of "
                f"{MAX_LAYER_MEASUREMENTS}"
            )
        self.parts = tuple(parts)
        vars(self).update(
            qubits=qubits,
            label=label,
            stages=stages,
            operations=tuple(operation for part in parts for operation in part.operations),
            measured_qubits=tuple(qubit for part in parts for qubit in part.measured_qubits),
            instruction_names=tuple(name for part in parts for name in part.instruction_names),
            duration=max(part.duration or 0 for part in parts) or None,
            key=tuple(part.key for part in parts),
        )

    @property
    def errors(self) -> tuple[Channel, ...]:
        return tuple(error for part in self.parts for error in part.errors)


# The engines keep an action's matrices for as long as the action lives.
_layer = lru_cache(maxsize=2048)(Layer)


def together(*parts: Action) -> Action:
    """The one action in which ``parts`` all start."""
    return parts[0] if len(parts) == 1 else _layer(parts)


def parts_of(action: Action) -> tuple[Action, ...]:
    """The inverse of ``together``."""
    return action.parts if isinstance(action, Layer) else (action,)
