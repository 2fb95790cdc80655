"""The task given to a learner, as a user makes it and assigns to it."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from . import checks, levels
from .assignment import SetOnce
from .devices.device import Device
from .devices.scheduled import Scheduled
from .limits import MAX_CLIFFORD_QUBITS, MAX_DENSE_QUBITS, MAX_STEPS
from .model import IDLE as IDLE
from .model import Model
from .noise import Noise
from .parts import Layout
from .readers.error_rates import read_pulse_error, read_readout_error
from .readers.noise_model import read_noise_model
from .readers.subsystems import in_words
from .readers.units import warn_of_unit_slips
from .slots import Slot, index_actions, place_slots, read_slots, whole_steps


class Problem(Model, SetOnce):
    """A few noisy qubits, what can be done to them, and for how long a state must survive.

    The state starts on ``data_qubit`` and the other qubits start in 0. A step is one action,
    taken at once, and then the noise for the step's duration. If the noise has subsystems of more
    than two levels, a qubit's index here is a subsystem's. The state then starts and ends in the
    two lowest levels of its subsystem, and what is above them at the end counts as a random state.

    ``steps``, ``data_qubit``, ``readout_error`` and ``pulse_error`` can be assigned, and scores
    and baselines follow. For any other change, make a new problem.

    Example:
        >>> from qiskit.circuit import Measure
        >>> from qiskit.circuit.library import CXGate
        >>> noise = Noise.bit_flip(1e-3, num_qubits=2)
        >>> Problem(noise, [(CXGate(), (0, 1)), (Measure(), 1)], steps=50, readout_error=0.01)
        <Problem: 2 qubits, data on qubit 0, 3 actions, 50 steps>

    Args:
        noise: The noise between actions.
        actions: ``(instruction, qubits)`` pairs or :class:`Action` objects. An instruction is a
            Qiskit gate, ``Measure``, ``Reset``, a small circuit of them, or a QuTiP gate. Idling
            is always available.
        steps: The number of steps.
        dt: The duration of a step, in the unit of time of the noise.
        data_qubit: The qubit that holds the state at the start and at the end.
        readout_error: The chance that a measurement reports the wrong bit. One number, or one
            entry for each qubit (a list, a dict by qubit, or a pandas table), where an entry is a
            number, the pair ``(p(1|0), p(0|1))``, a confusion matrix or Aer's ``ReadoutError``.
        pulse_error: The chance that an X, Y or Z error, each as likely, follows an X or Y of a
            correction. One number, or one for each qubit (a list, or a dict by qubit).
        slots: In place of ``actions``, a repeating pattern: step t uses slot t modulo its length.
        parallel: Whether actions on different qubits may overlap. An action takes effect when it
            starts, and its qubits are busy for its duration. By default one action runs at a time.

    Attributes:
        actions: Every distinct :class:`Action`; a controller refers to them by index. The first
            is idling.
        slots: The pattern, with durations filled in; one slot if none were given.
        readout_error: An array of shape (len(dims), 2) with p(1|0) and p(0|1).
        pulse_error: An array of shape (len(dims),).
        dims: The levels of each subsystem; 2 for a qubit.
        num_qubits: The number of qubits; with more levels, of those that hold them in a circuit.
        device: The physical qubits and their calibration, if :meth:`from_backend` made the
            problem; otherwise None.

    Warns:
        UserWarning: If ``dt`` and the noise seem to be in different units, or an error looks like
            a fidelity.
    """

    _SET_ONCE = (
        "noise",
        "dt",
        "slots",
        "actions",
        "allowed",
        "num_qubits",
        "slot_noise",
        "parallel",
        "durations",
        "dims",
        "layout",
    )
    _NEVER_SET = ("duration", "is_clifford")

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
        parallel: bool = False,
    ) -> None:
        if not isinstance(noise, Noise):
            raise TypeError(
                "noise must be a Noise, such as Noise(c_ops=[...]) or Noise.from_channel(...), got "
                f"{type(noise).__name__}. For Aer's NoiseModel, see Problem.from_noise_model"
            )
        self.dt = checks.positive("dt", dt)
        given = read_slots(actions, slots)
        listed = [action for slot in given for action in slot.actions]
        used = [qubit for action in listed for qubit in action.qubits]
        size = noise.num_qubits or max([checks.integer("data_qubit", data_qubit), *used]) + 1
        self.num_qubits = checks.integer("the number of qubits", size, limit=MAX_CLIFFORD_QUBITS)
        self.dims = noise.dims or (2,) * size
        for action in listed:
            highest = max(action.qubits, default=0)
            self._check_qubit(f"actions: qubit {highest} of {action.label!r}", highest)
        self.layout = Layout.of(self.dims, (part for action in listed for part in action.given))
        self.slots = place_slots(given, self.layout, self.dt)
        self.actions, self.allowed = index_actions(self.slots)
        if not isinstance(parallel, bool | np.bool_):
            raise TypeError(f"parallel must be True or False, got {parallel!r}")
        self.parallel = bool(parallel)
        self.durations = whole_steps(self.actions, self.slots, self.allowed)
        self.steps, self.data_qubit = steps, data_qubit
        self.readout_error = read_readout_error(readout_error, len(self.dims))
        self.pulse_error = read_pulse_error(pulse_error, len(self.dims))
        self._warn_of_unused_errors()
        self.device = None
        durations = [self.step_duration(slot) for slot in range(len(self.slots))]
        if noise.step_channels and set(durations) != {self.dt}:
            raise ValueError(
                "slots with their own duration need noise with rates (c_ops), but this noise is "
                "the channel of one step"
            )
        warn_of_unit_slips(noise, self.data_qubit, max(durations))
        self.noise, self._given_noise = noise.lasting(self.duration), noise
        self.slot_noise = self._noise_by_slot()
        if self.num_qubits > MAX_DENSE_QUBITS and not self.is_clifford:
            raise ValueError(
                f"the problem has {self.num_qubits} qubits, above the limit of {MAX_DENSE_QUBITS} "
                f"for non-Pauli noise or non-Clifford gates ({MAX_CLIFFORD_QUBITS} without them). "
                "noise.twirled() approximates the noise by Pauli errors"
            )

    def __setattr__(self, name: str, value: Any) -> None:
        assigned = name in vars(self)
        if name == "steps":
            value = checks.integer("steps", value, minimum=1, limit=MAX_STEPS)
            if assigned and self.noise.hidden and value != self.steps:
                # The levels of quasi-static noise depend on the length of the run.
                self._become(self.variant(steps=value, noise=self._given_noise))
        elif name == "data_qubit":
            value = checks.integer("data_qubit", value)
            self._check_qubit(f"data_qubit {value}", value)
        elif name == "readout_error" and assigned:
            value = read_readout_error(value, len(self.dims))
        elif name == "pulse_error" and assigned:
            value = read_pulse_error(value, len(self.dims))
        elif name == "device" and not isinstance(value, Device | None):
            raise TypeError("device cannot be set to a backend: use Problem.from_backend")
        if assigned and name in ("data_qubit", "readout_error", "pulse_error", "device"):
            changed = copy.copy(self)
            vars(changed)[name] = value
            # The echoes in a device's waits depend on the last two.
            rebuild = name in ("pulse_error", "device") and (self.device or changed.device)
            self._become(changed.variant(noise=self.noise) if rebuild else changed)
        super().__setattr__(name, value)

    def _become(self, other: Problem) -> None:
        vars(self).update(vars(other), revision=self.revision + 1, _base=None)

    def _instead(self, name: str) -> str:
        if name == "duration":
            return "assign steps, or make a new Problem with another dt"
        if self.device is not None:
            return "make a new problem with Problem.from_backend"
        if name in ("noise", "dt", "actions", "slots", "parallel"):
            return f"make a new Problem(..., {name}=...)"
        return "make a new Problem, with other noise or actions"

    @classmethod
    def from_backend(
        cls,
        backend: Any,
        qubits: Sequence[int],
        duration: float,
        *,
        feed_forward: float | None = None,
        gate_slots: int | None = None,
        rounds: int | None = None,
        measured: Sequence[int] | None = None,
        t2_star: float | Sequence[float] | Mapping[int, float] | None = None,
        echo: bool = True,
        conditional_time: float | None = None,
        conditionals: int | None = None,
    ) -> Problem:
        """Keep a state alive on some qubits of a device, as its calibration describes them.

        A round is some gate slots, which offer two-qubit gates with their calibrated errors,
        and then one long slot for measurements, in which the other qubits get echo pulses. The
        run ends with the gate slots once more, to bring the state home. Static ZZ is included
        where it is reported. Problem qubit k is ``qubits[k]``, and times are in seconds.

        Args:
            backend: A ``BackendV2``, a ``Target``, ``BackendProperties``, or the path of a
                calibration CSV from IBM's platform.
            qubits: Connected physical qubits. The first holds the state.
            duration: How long the state must last. It is rounded down to whole dt, and to the
                backend's alignment.
            feed_forward: The time from the end of a measurement until a gate can depend on it.
                No echo is played in it. By default 104 ns, as in IBM's own schedule.
            gate_slots: Gate slots in a round. By default two for each qubit after the first,
                which is enough to move the state along a line of them.
            rounds: The number of rounds. By default as many as fit, up to 30.
            measured: The physical qubits that may be measured, one of them or several at once;
                the learner makes one choice for all rounds. By default all but the first, or
                none if the backend lacks ``if_else``. ``[]`` gives a problem without feedback.
            t2_star: The time in which a Ramsey fringe falls to 1/e: one for all, one for each of
                ``qubits``, or a dict by physical qubit. What it lacks of T2 is quasi-static
                noise. By default there is none.
            echo: Whether long waits get echo pulses, in the model and in the native circuit.
            conditional_time: What each ``if`` takes on top of its gates. By default 24 dt.
            conditionals: How many conditionals a round has room for. By default two for each of
                its slots, or as many as fit.

        Raises:
            ValueError: If a calibration value is missing, the qubits are not joined by live
                links, the backend lacks ``if_else``, or the duration is too short for a round.

        Warns:
            UserWarning: If a T2 is above 2 T1 and is clamped, a dead link or a stuck readout is
                left out, a readout error is known only as a mean, or a time seems to be in µs.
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
            t2_star=t2_star,
            echo=echo,
            conditional_time=conditional_time,
            conditionals=conditionals,
        )
        return cls(**arguments).variant(device=device)

    @classmethod
    def from_noise_model(
        cls,
        noise_model: Any,
        actions: Iterable[Any] | None = None,
        *,
        steps: int = 200,
        data_qubit: int = 0,
        qubits: Sequence[int] | None = None,
        pulse_error: float | Sequence[float] | Mapping[int, float] = 0.0,
    ) -> Problem:
        """The problem with the errors of an Aer ``NoiseModel``. Times are in steps.

        The error on ``id`` is the noise of a step, on every qubit. Each action gets the errors of
        its instructions, found by label or name as Aer finds them, and then any error of its own.

        Example:
            >>> from qiskit.circuit.library import CXGate
            >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
            >>> model = NoiseModel()
            >>> model.add_all_qubit_quantum_error(depolarizing_error(1e-3, 1), "id")
            >>> model.add_all_qubit_quantum_error(depolarizing_error(1e-2, 2), "cx")
            >>> Problem.from_noise_model(model, [(CXGate(), (0, 1))], steps=50)
            <Problem: 2 qubits, data on qubit 0, 2 actions, 50 steps>

        Args:
            noise_model: The model.
            actions: As for :class:`Problem`.
            steps: The number of steps.
            data_qubit: The qubit that holds the state.
            qubits: Problem qubit k is the model's ``qubits[k]``. By default qubit k is the
                model's qubit k, up to the highest that ``actions`` and ``data_qubit`` name.
            pulse_error: As for :class:`Problem`. It is not taken from the model.

        Warns:
            UserWarning: Names each part of the model that is left out or approximated.
        """
        parts = read_noise_model(noise_model, actions, data_qubit, qubits)
        return cls(**parts, steps=steps, data_qubit=data_qubit, pulse_error=pulse_error)

    def _check_qubit(self, what: str, qubit: int) -> None:
        if qubit >= len(self.dims):
            raise ValueError(f"{what} is out of range: the noise is on {in_words(self.dims)}")

    def _warn_of_unused_errors(self) -> None:
        for action in self.actions:
            if any(p.num_bits > 1 and self.readout_error[p.qubits[-1]].any() for p in action.given):
                checks.warn(
                    f"readout_error does not apply to {action.label!r}, which has more than two "
                    "outcomes; put its errors in its Kraus operators"
                )
        if self.pulse_error[np.array(self.dims) > 2].any():
            checks.warn(
                "pulse_error is that of free corrections, which only qubits have; for a subsystem "
                "with more levels, give Action(..., error=...)"
            )

    @property
    def registers(self) -> tuple[tuple[int, ...], ...]:
        """The qubits that hold each subsystem in a circuit, lowest bit first."""
        return levels.registers(self.dims)

    @property
    def duration(self) -> float:
        """The time that all the steps take."""
        return self.time_of(self.steps)

    @property
    def is_clifford(self) -> bool:
        """Whether all gates are Clifford and all noise is Pauli, so the fast engine is exact."""
        if self.noise.hidden or any(map(self.is_echoed, range(len(self.slots)))):
            return False
        if self.has_levels or any(isinstance(action, Scheduled) for action in self.extra):
            return False
        channels = [channel for slot in self.slot_noise for channel in slot]
        channels += [error for action in self.actions for error in action.errors]
        return all(c.is_pauli for c in channels) and all(a.is_clifford for a in self.actions)

    def __repr__(self) -> str:
        slots = f" in {len(self.slots)} slots" if len(self.slots) > 1 else ""
        size = f"levels {list(self.dims)}" if self.has_levels else f"{self.num_qubits} qubits"
        return (
            f"<Problem: {size}, data on {'subsystem' if self.has_levels else 'qubit'} "
            f"{self.data_qubit}, "
            f"{len(self.actions)} actions{slots}, {self.steps} steps>"
        )
