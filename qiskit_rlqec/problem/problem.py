"""The task given to a learner."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from . import checks
from .actions import Action, Slot, read_actions
from .channels import Channel
from .devices.device import Device
from .limits import MAX_ACTIONS, MAX_CLIFFORD_QUBITS, MAX_DENSE_QUBITS, MAX_SLOTS, MAX_STEPS
from .noise import Noise

IDLE = 0


class Problem:
    """A few noisy qubits, what can be done to them, and for how long a state must survive.

    The state starts on ``data_qubit`` and the other qubits start in 0. A step is one action,
    taken at once, and then the noise for the step's duration.

    Args:
        noise: The noise between actions.
        actions: ``(instruction, qubits)`` pairs or :class:`Action` objects. An instruction is a
            Qiskit gate, ``Measure``, ``Reset``, or a small circuit of them. Idling is always
            available.
        steps: The number of steps.
        dt: The duration of a step, in the unit of time of the noise.
        data_qubit: The qubit that holds the state at the start and at the end.
        readout_error: The chance that a measurement reports the wrong bit. One number, or one
            entry for each qubit (a list, or a dict by qubit), where an entry is a number or the
            pair ``(p(1|0), p(0|1))``.
        pulse_error: The chance that an X, Y or Z error, each as likely, follows an X or Y of a
            correction. One number, or one for each qubit (a list, or a dict by qubit).
        slots: In place of ``actions``, a repeating pattern: step t uses slot t modulo its length.

    Attributes:
        pulse_error: An array of shape (num_qubits,).
        actions: Every distinct :class:`Action`; a controller refers to them by index. The first
            is idling.
        slots: The pattern, with durations filled in; one slot if none were given.
        readout_error: An array of shape (num_qubits, 2) with p(1|0) and p(0|1).
        num_qubits: The number of qubits.
        device: The physical qubits and their calibration, if :meth:`from_backend` made the
            problem; otherwise None.
    """

    def __init__(
        self,
        noise: Noise,
        actions: Iterable[Any] | None = None,
        *,
        steps: int = 200,
        dt: float = 1.0,
        data_qubit: int = 0,
        readout_error: float | Sequence[Any] | Mapping[int, Any] = 0.0,
        pulse_error: float | Sequence[float] | Mapping[int, float] = 0.0,
        slots: Sequence[Slot] | None = None,
    ) -> None:
        if not isinstance(noise, Noise):
            raise TypeError(
                f"noise must be a Noise, such as Noise(c_ops=[...]), got {type(noise).__name__}"
            )
        self.noise = noise
        self.device: Device | None = None
        self.steps = checks.integer("steps", steps, minimum=1, limit=MAX_STEPS)
        self.dt = checks.positive("dt", dt)
        self.data_qubit = checks.integer("data_qubit", data_qubit)
        self.slots = _read_slots(actions, slots, self.dt)
        self.actions, self.allowed = _index_actions(self.slots)
        used = [self.data_qubit, *(qubit for action in self.actions for qubit in action.qubits)]
        self.num_qubits = checks.integer(
            "the number of qubits", noise.num_qubits or max(used) + 1, limit=MAX_CLIFFORD_QUBITS
        )
        self._check_qubits()
        self.readout_error = _read_readout_error(readout_error, self.num_qubits)
        self.pulse_error = _read_pulse_error(pulse_error, self.num_qubits)
        durations = {self.step_duration(slot) for slot in range(len(self.slots))}
        if noise.step_channels and durations != {self.dt}:
            raise ValueError(
                "slots with their own duration need noise with rates (c_ops), but this noise is "
                "the channel of one step"
            )
        # For each slot, the local channels that follow its action.
        self.slot_noise = self._noise_by_slot()
        if self.num_qubits > MAX_DENSE_QUBITS and not self.is_clifford:
            raise ValueError(
                f"the problem has {self.num_qubits} qubits, above the limit of {MAX_DENSE_QUBITS} "
                f"for non-Pauli noise or non-Clifford gates ({MAX_CLIFFORD_QUBITS} without them)"
            )

    @classmethod
    def from_backend(
        cls,
        backend: Any,
        qubits: Sequence[int],
        duration: float,
        *,
        feed_forward: float = 600e-9,
        gate_slots: int | None = None,
        rounds: int | None = None,
        measured: Sequence[int] | None = None,
    ) -> Problem:
        """Keep a state alive on some qubits of a device, as its calibration describes them.

        A round is some gate slots, which offer two-qubit gates with their calibrated errors,
        and then one long slot for a measurement. The run ends with the gate slots once more, to
        bring the state home. Problem qubit k is ``qubits[k]``, and times are in seconds.

        Args:
            backend: A ``BackendV2`` or a ``Target``.
            qubits: Connected physical qubits. The first holds the state.
            duration: How long the state must last. It is rounded down to whole dt, and to the
                backend's alignment.
            feed_forward: The time from the end of a measurement until a gate can depend on it.
            gate_slots: Gate slots in a round. By default two for each qubit after the first,
                which is enough to move the state along a line of them.
            rounds: The number of rounds. By default as many as fit, up to 30.
            measured: The physical qubits of which the learner may pick one to measure in every
                round. By default all but the first. ``[]`` gives a problem without feedback.

        Raises:
            ValueError: If a calibration value is missing, the qubits are not joined by live
                links, the backend lacks ``if_else``, or the duration is too short for a round.

        Warns:
            UserWarning: If a T2 is above 2 T1 and is clamped, or a dead link is left out.
        """
        # The transpiler is slow to import, and most problems never need it.
        from .devices.backend import read_backend

        device, arguments = read_backend(
            backend,
            qubits,
            duration,
            feed_forward=feed_forward,
            gate_slots=gate_slots,
            rounds=rounds,
            measured=measured,
        )
        problem = cls(**arguments)
        problem.device = device
        return problem

    def _check_qubits(self) -> None:
        extent = f"is out of range: the noise is on {self.num_qubits} qubits"
        if self.data_qubit >= self.num_qubits:
            raise ValueError(f"data_qubit {self.data_qubit} {extent}")
        for action in self.actions:
            if (highest := max(action.qubits, default=0)) >= self.num_qubits:
                raise ValueError(f"actions: qubit {highest} of {action.label!r} {extent}")

    def step_duration(self, step: int) -> float:
        """How long the noise acts in ``step``.

        :meta private:
        """
        return self.slots[step % len(self.slots)].duration or self.dt

    @property
    def duration(self) -> float:
        """The time that all the steps take."""
        rounds, extra = divmod(self.steps, len(self.slots))
        return sum((rounds + (k < extra)) * self.step_duration(k) for k in range(len(self.slots)))

    @property
    def is_clifford(self) -> bool:
        """Whether all gates are Clifford and all noise is Pauli, so the fast engine is exact."""
        channels = [channel for slot in self.slot_noise for channel in slot]
        channels += [
            action.error_channel for action in self.actions if action.error_channel is not None
        ]
        return all(c.is_pauli for c in channels) and all(a.is_clifford for a in self.actions)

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
    ) -> Problem:
        """A copy with some parts replaced, in which every action keeps its index.

        ``slot_noise`` follows from ``noise`` and ``slots`` unless it is given.

        :meta private:
        """
        other = copy.copy(self)
        if steps is not None:
            other.steps = checks.integer("steps", steps, minimum=1, limit=MAX_STEPS)
        other.data_qubit = self.data_qubit if data_qubit is None else data_qubit
        other.noise = self.noise if noise is None else noise
        other.actions = self.actions if actions is None else tuple(actions)
        other.readout_error = self.readout_error if readout_error is None else readout_error
        if pulse_error is not None:
            other.pulse_error = _read_pulse_error(pulse_error, self.num_qubits)
        other.slots = self.slots if slots is None else tuple(slots)
        other.allowed = self.allowed if allowed is None else allowed
        if slot_noise is not None:
            other.slot_noise = tuple(map(tuple, slot_noise))
        elif noise is not None or slots is not None:
            other.slot_noise = other._noise_by_slot()
        return other

    def _noise_by_slot(self) -> tuple[tuple[Channel, ...], ...]:
        durations = [self.step_duration(slot) for slot in range(len(self.slots))]
        by_duration = {duration: self.noise.channels(duration) for duration in set(durations)}
        return tuple(by_duration[duration] for duration in durations)

    def confusion(self, action: int) -> np.ndarray:
        """p(reported outcome | true outcome) for an action, indexed [true, reported].

        :meta private:
        """
        matrix = np.ones((1, 1))
        for qubit in self.actions[action].measured_qubits:
            up, down = self.readout_error[qubit]
            matrix = np.kron([[1 - up, up], [down, 1 - down]], matrix)
        return matrix

    def __repr__(self) -> str:
        slots = f" in {len(self.slots)} slots" if len(self.slots) > 1 else ""
        return (
            f"<Problem: {self.num_qubits} qubits, data on qubit {self.data_qubit}, "
            f"{len(self.actions)} actions{slots}, {self.steps} steps>"
        )


def _read_slots(actions: Any, slots: Any, dt: float) -> tuple[Slot, ...]:
    if slots is None:
        return (Slot(() if actions is None else actions, duration=dt, adaptive=True),)
    if actions is not None and read_actions(actions):
        raise ValueError("give actions or slots, not both: each slot lists its own actions")
    listed = checks.items("slots", slots, "Slot objects")
    checks.integer("len(slots)", len(listed), minimum=1, limit=MAX_SLOTS)
    for index, slot in enumerate(listed):
        if not isinstance(slot, Slot):
            raise TypeError(f"slots[{index}] must be a Slot, got {type(slot).__name__}")
    return tuple(Slot(s.actions, duration=s.duration or dt, adaptive=s.adaptive) for s in listed)


def _index_actions(slots: Sequence[Slot]) -> tuple[tuple[Action, ...], np.ndarray]:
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


def _by_qubit(name: str, value: Any, num_qubits: int) -> list[Any]:
    if isinstance(value, Mapping):
        for qubit in checks.qubits(f"the keys of {name}", list(value)):
            if qubit >= num_qubits:
                raise ValueError(f"{name}: qubit {qubit} is out of range")
        value = [value.get(qubit, 0.0) for qubit in range(num_qubits)]
    elif isinstance(value, str) or not np.iterable(value):
        value = [checks.probability(name, value)] * num_qubits
    entries = list(value)
    if len(entries) != num_qubits:
        raise ValueError(f"{name} has {len(entries)} entries, but there are {num_qubits} qubits")
    return entries


def _read_pulse_error(value: Any, num_qubits: int) -> np.ndarray:
    entries = enumerate(_by_qubit("pulse_error", value, num_qubits))
    chances = np.array([checks.probability(f"pulse_error[{k}]", entry) for k, entry in entries])
    chances.flags.writeable = False
    return chances


def _read_readout_error(value: Any, num_qubits: int) -> np.ndarray:
    entries = _by_qubit("readout_error", value, num_qubits)
    table = np.zeros((num_qubits, 2))
    for qubit, entry in enumerate(entries):
        name = f"readout_error[{qubit}]"
        pair = list(entry) if isinstance(entry, Iterable) else [entry, entry]
        if len(pair) != 2:
            raise ValueError(f"{name} must be a number or (p(1|0), p(0|1)), got {entry!r}")
        table[qubit] = [checks.probability(name, chance) for chance in pair]
    if num_qubits == 2 and table.trace() > 1 and 1 in np.round([*table.sum(0), *table.sum(1)], 9):
        raise ValueError(
            "readout_error looks like a confusion matrix; give (p(1|0), p(0|1)) for each qubit"
        )
    table.flags.writeable = False
    return table
