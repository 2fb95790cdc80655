"""What the engines and the searches ask of a problem, and the problems that they derive from it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Self

import numpy as np

from . import checks, levels
from .actions import Action, starts_with
from .channels import Channel
from .devices.device import Device
from .devices.echoes import echoed_step
from .devices.scheduled import Scheduled
from .limits import MAX_STEPS
from .noise import Noise
from .parts import Layout
from .readers.error_rates import read_pulse_error
from .slots import Slot
from .slow.steps import JointStep

IDLE = 0


class Model:
    """The base of ``Problem``, which checks and sets these attributes. None of this is public."""

    noise: Noise
    dims: levels.Dims
    num_qubits: int
    layout: Layout
    data_qubit: int
    steps: int
    dt: float
    slots: tuple[Slot, ...]
    actions: tuple[Action, ...]
    allowed: np.ndarray  # (slots, actions)
    durations: np.ndarray  # for each action, the whole steps that it takes
    readout_error: np.ndarray
    pulse_error: np.ndarray
    device: Device | None
    # For each slot, the local channels that follow its action, without any slow noise.
    slot_noise: tuple[tuple[Channel, ...], ...]
    # The last of ``actions``, if a controller has added layers or tuned gates to the user's.
    extra: tuple[Action, ...] = ()
    _base: Self | None = None
    # Counts the assignments that change the score of a given number of steps. Whatever is kept
    # for a problem must be kept under its revision and its number of steps.
    revision = 0

    @property
    def has_levels(self) -> bool:
        """Whether some subsystem has more than two levels."""
        return levels.has_levels(self.dims)

    @property
    def is_tunable(self) -> bool:
        """Whether the learner chooses the values of some action."""
        return any(action.is_tunable for action in self.actions)

    @property
    def free_paulis(self) -> int:
        """The digits of a Pauli string that a correction may use: those of two-level subsystems."""
        return sum(3 << 2 * k for k, count in enumerate(self.dims) if count == 2)

    @property
    def num_probes(self) -> int:
        """The qubits that a circuit adds, to write Kraus operators as gates and measurements."""
        return len(self.layout.meters) + self.layout.spare

    @property
    def circuit_readout_error(self) -> np.ndarray:
        """``readout_error`` for each qubit of a circuit, probes included."""
        table = np.zeros((self.num_qubits + self.num_probes, 2))
        table[: len(self.dims)] = self.readout_error
        meters = list(self.layout.meters)
        table[self.num_qubits : self.num_qubits + len(meters)] = self.readout_error[meters]
        return table

    def step_duration(self, step: int) -> float:
        """How long the noise acts in ``step``."""
        return self.slots[step % len(self.slots)].duration or self.dt

    def time_of(self, steps: int) -> float:
        """The time that the first ``steps`` steps take."""
        rounds, extra = divmod(steps, len(self.slots))
        return sum((rounds + (k < extra)) * self.step_duration(k) for k in range(len(self.slots)))

    def is_echoed(self, slot: int) -> bool:
        """Whether the slot is a device's wait with echoes, whose noise depends on the action."""
        return bool(self.device and self.device.echo_pulse and not self.slots[slot].adaptive)

    def step_noise(self, slot: int, action: int) -> JointStep:
        """All the noise that follows ``action`` in ``slot``, slow noise and echoes included.

        ``slot_noise`` holds the fast part of it after idling.
        """
        duration, taken = self.step_duration(slot), self.actions[action]
        if isinstance(taken, Scheduled):
            return taken.step_noise(self.noise, self.pulse_error)
        if self.device and self.is_echoed(slot):
            return echoed_step(self.device, self.noise, self.pulse_error, taken, duration)
        if self.noise.hidden:
            return self.noise.joint_step(duration)
        return JointStep(self.slot_noise[slot], ())

    @property
    def default_objective(self) -> str:
        """What ``train_policy`` maximises unless it is told otherwise."""
        if self.has_levels:
            return "average_fidelity"
        return "overlap" if self.device else "information"

    @property
    def final_readout(self) -> tuple[int, ...]:
        """The qubits that may be measured after the last step, to decide whether a run is kept.

        They are those that the device can read, or that an action measures with no gate before.
        """
        natives = self.device.instructions if self.device else ()
        found = {native.qubits[0] for native in natives if native.name == "measure"}
        for action in self.base.actions:
            for instruction, qubits in action.operations:
                if instruction.name != "measure":
                    break
                found.add(qubits[0])
        return tuple(sorted(found - {self.data_qubit}))

    def with_actions(self, extra: Sequence[Action]) -> Self:
        """The problem in which a controller's ``extra`` actions follow the user's, in every slot.

        A variant of such a problem still counts as having them, whatever it did to their errors.
        """
        if starts_with(self.extra, extra):
            return self
        base = self.base
        other = base.variant(
            actions=[*base.actions, *extra],
            allowed=np.pad(base.allowed, ((0, 0), (0, len(extra))), constant_values=True),
        )
        durations = np.append(base.durations, [base.steps_of(action) for action in extra])
        vars(other).update(extra=tuple(extra), _base=base, durations=durations)
        return other

    def offering(self, actions: Sequence[Action]) -> Self:
        """The problem with these as the user's actions; a binding goes where its template does."""
        places = {action.key: index for index, action in enumerate(self.actions)}
        columns = [places.get((action.template or action).key, IDLE) for action in actions]
        other = self.variant(actions=actions, allowed=self.allowed[:, columns])
        vars(other).update(extra=(), durations=np.array(list(map(self.steps_of, actions))))
        return other

    def steps_of(self, action: Action) -> int:
        """The whole steps that an action takes, which need not be one of ``actions``."""
        lengths = zip(self.actions, self.durations.tolist(), strict=True)
        return max((steps for own, steps in lengths if own.duration == action.duration), default=1)

    @property
    def base(self) -> Self:
        """The problem with the user's actions alone."""
        if not self.extra:
            return self
        base = self._base
        if base is None or (base.steps, base.revision) != (self.steps, self.revision):
            count = len(self.actions) - len(self.extra)
            base = self.variant(actions=self.actions[:count], allowed=self.allowed[:, :count])
            vars(base).update(extra=(), durations=self.durations[:count])
            self._base = base
        return base

    def variant(
        self,
        *,
        steps: int | None = None,
        data_qubit: int | None = None,
        noise: Noise | None = None,
        actions: Sequence[Action] | None = None,
        readout_error: np.ndarray | None = None,
        pulse_error: float | Sequence[float] | np.ndarray | None = None,
        slots: Sequence[Slot] | None = None,
        allowed: np.ndarray | None = None,
        slot_noise: Sequence[Sequence[Channel]] | None = None,
        device: Device | None = None,
    ) -> Self:
        """A copy with some parts replaced, in which every action keeps its index.

        ``slot_noise`` follows from ``noise`` and ``slots`` unless it is given; then it replaces all
        the noise, slow noise and echoes too.
        """
        if steps is not None:
            steps = checks.integer("steps", steps, minimum=1, limit=MAX_STEPS)
        if pulse_error is not None:
            pulse_error = read_pulse_error(pulse_error, len(self.dims))
        changes = {
            "steps": steps,
            "data_qubit": data_qubit,
            "noise": noise,
            "_given_noise": noise,
            "actions": None if actions is None else tuple(actions),
            "readout_error": readout_error,
            "pulse_error": pulse_error,
            "slots": None if slots is None else tuple(slots),
            "allowed": allowed,
            "device": device,
        }
        other = copy.copy(self)
        parts = vars(other)
        parts.pop("_base", None)
        parts.update({name: part for name, part in changes.items() if part is not None})
        if slot_noise is not None:
            parts["noise"] = other.noise.with_hidden(())
            parts["device"] = other.device and replace(other.device, echo_pulse=0)
            parts["slot_noise"] = tuple(map(tuple, slot_noise))
            return other
        if other.noise.hidden:
            parts["noise"] = other.noise.lasting(other.time_of(other.steps))
        if noise or slots or device or (other.device and pulse_error is not None):
            parts["slot_noise"] = other._noise_by_slot()
        return other

    def _noise_by_slot(self) -> tuple[tuple[Channel, ...], ...]:
        @cache
        def plain(duration: float) -> tuple[Channel, ...]:
            if self.noise.hidden:
                # Built and kept now, so that a limit is met here and not in the middle of training.
                self.noise.joint_step(duration)
            return self.noise.channels(duration)

        return tuple(
            self.step_noise(k, IDLE).channels if self.is_echoed(k) else plain(self.step_duration(k))
            for k in range(len(self.slots))
        )

    def confusion(self, action: int) -> np.ndarray:
        """p(reported outcome | true outcome) for an action, indexed [true, reported]."""
        matrix = np.ones((1, 1))
        operations, errors = self.actions[action].operations, self.circuit_readout_error
        for up, down in (errors[on[0]] for each, on in operations if each.name == "measure"):
            matrix = np.kron([[1 - up, up], [down, 1 - down]], matrix)
        return matrix
