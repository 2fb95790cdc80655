"""A policy's circuit for any length of time, with its ancillas reset at the end if possible."""

from __future__ import annotations

import math
from contextlib import suppress
from numbers import Real
from typing import TYPE_CHECKING

from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Reset

from ...control.explain import error_budget
from ...control.recovery.mirror import is_scheduled
from ...problem import checks
from ...problem.actions import Action, Operation
from ...problem.checks import warn
from ...problem.devices.native_gates import native_gates
from ...problem.devices.scheduled import Scheduled
from ...problem.limits import MAX_STEPS
from ...problem.problem import Problem
from ...problem.slots import Slot
from ..hardware.native import native_circuit
from ..hardware.native_time import LONGEST_STEP_IN_SECONDS, TooShort
from ..reading.lengths import SECONDS

if TYPE_CHECKING:
    from ...policy import Policy

# Lengths that differ by this share are the same length in two units.
_SLACK = 1e-9


class Memories:
    """Makes the circuits of ``ProtectDelays``. Lengths are in the problem's unit of time."""

    def __init__(
        self,
        policy: Policy,
        min_duration: float | None,
        style: str | None,
        time_unit: float | None,
        dt: float | None,
    ) -> None:
        self.policy, self.problem, self.device = policy, policy.problem, policy.problem.device
        self.min_duration = min_duration
        # Its pulses are placed over the whole run, so it is stretched, and never cut or repeated.
        self._has_timetable = is_scheduled(policy.timed)
        if self.device and (style not in (None, "ibm") or (time_unit, dt) != (None, None)):
            raise ValueError("style, time_unit and dt are fixed by the device of this policy")
        self.style = checks.choice("style", style or "if_test", ("if_test", "ibm"))
        second = 1.0 if time_unit is None else 1 / checks.positive("time_unit", time_unit)
        self._units = {name: size * second for name, size in SECONDS.items()}
        dt = self.device.dt if self.device else dt
        self._units["dt"] = 1.0 if dt is None else checks.positive("dt", dt) * second
        self._unsure_of_unit = (
            time_unit is None and self.problem.step_duration(0) >= LONGEST_STEP_IN_SECONDS
        )
        self._knows_dt = dt is not None
        self._worthwhile: dict[float, bool] = {}
        self._natives: dict[int, tuple[int, QuantumCircuit]] = {}

    @property
    def resets(self) -> bool:
        """Whether a memory can return its ancillas to |0>."""
        return self.device is None or self.device.can_reset

    def unit_for(self, delay: Delay) -> str:
        """The unit in which to write what replaces ``delay``: dt, the only one that QPY keeps."""
        if self._knows_dt or delay.unit == "dt":
            return "dt"
        advice = "give dt=backend.dt"
        if min(map(self.problem.step_duration, range(len(self.problem.slots)))) < 1:
            warn(f"ProtectDelays writes delays in {delay.unit}, a unit that QPY loses; {advice}")
            return str(delay.unit)
        warn(
            f"ProtectDelays writes delays in dt, and takes one dt to be {1 / self._units['s']:g} s;"
            f" on a backend with another dt they will have the wrong length, so {advice}"
        )
        return "dt"

    def delay(self, length: float, replaced: Delay) -> Delay:
        """A delay of ``length`` to stand in place of a longer one."""
        unit = self.unit_for(replaced)
        amount = length / self._units[unit]
        return Delay(round(amount) if unit == "dt" else amount, unit)

    def length(self, delay: Delay) -> float | None:
        """How long a delay is; None if that is a parameter or a stretch."""
        if delay.unit not in self._units or not isinstance(delay.params[0], Real):
            return None
        if self._unsure_of_unit and delay.unit != "dt":
            warn(
                f"ProtectDelays takes a step of this policy to last "
                f"{self.problem.step_duration(0):g} "
                "s; give time_unit if the problem's unit of time is not the second"
            )
        return float(delay.params[0]) * self._units[delay.unit]

    def steps(self, length: float) -> int:
        """The most steps that fit and end in the same slot as the problem's, with one round."""
        problem, period = self.problem, len(self.problem.slots)
        if self._has_timetable:
            return problem.steps
        durations = [problem.step_duration(slot) for slot in range(period)]
        tail = problem.steps % period
        rounds = math.floor((length * (1 + _SLACK) - sum(durations[:tail])) / sum(durations))
        # A device's wait can be cut short; elsewhere a step is as long as the problem says.
        steps = max(rounds, 1 if self.device else -1) * period + tail
        name = f"the number of steps in a delay of {length:g}"
        return checks.integer(name, max(steps, 0), limit=MAX_STEPS)

    def _duration(self, steps: int) -> float:
        return math.fsum(map(self.problem.step_duration, range(steps)))

    def may_fit(self, length: float) -> bool:
        """A quick test, which most delays in a circuit fail."""
        if length < (self.min_duration or 0) * (1 - _SLACK):
            return False
        if self.device:
            return length > 2 * self._duration(len(self.problem.slots) - 1)
        return self.steps(length) > 0

    def is_worthwhile(self, length: float) -> bool:
        """Whether a delay is long enough to be replaced."""
        if length not in self._worthwhile:
            trained = length >= self.problem.duration * (1 - _SLACK)
            try:
                steps = (
                    self._native(self._whole_dt(length))[0] if self.device else self.steps(length)
                )
            except TooShort as error:
                if trained:
                    warn(f"ProtectDelays left a delay of {length:g} s as it is: {error}")
                self._worthwhile[length] = False
            else:
                asked = self.min_duration is not None
                self._worthwhile[length] = asked or trained or self._beats_waiting(length, steps)
        return self._worthwhile[length]

    def _beats_waiting(self, length: float, steps: int) -> bool:
        problem, program = self.policy.problem_for(steps), self.policy.program(steps)
        if self._has_timetable:
            problem = _stretched(problem, length / problem.duration)
        elif self.device:
            # The long slot of each round takes up the difference, as it does in the circuit.
            *gates, wait = problem.slots
            spare = (length - self._duration(steps)) / (steps // len(problem.slots))
            wait = Slot(wait.actions, duration=problem.step_duration(-1) + spare, adaptive=False)
            problem = problem.variant(slots=[*gates, wait], steps=steps)
        bare = error_budget.idle_overlap(problem, problem.data_qubit, steps)
        return error_budget.overlap(problem, program) > bare + 1e-12

    def width(self, length: float) -> int:
        """The number of qubits of a memory, any helper included."""
        if self.device:
            return self.problem.num_qubits
        return self.policy.to_circuit(self.style, steps=self.steps(length)).num_qubits

    def circuit(self, length: float, unit: str, *, hurried: bool) -> QuantumCircuit:
        """The memory. If ``hurried``, the ancillas' resets too are over within ``length``.

        Where there is no room for that, or a reset has no known duration, they come afterwards.
        """
        if self.device:
            with suppress(TooShort):
                if hurried:
                    return self._on_device(length, hurried=True)
            return self._on_device(length, hurried=False)
        steps = self.steps(length)
        memory = self.policy.to_circuit(self.style, steps=steps)
        result, step, elapsed, written = memory.copy_empty_like(), 0, 0.0, 0.0

        def wait(until: float, qubits: list[int]) -> float:
            amount = until / self._units[unit] - written
            amount = round(amount) if unit == "dt" else amount
            if amount > _SLACK * written:
                result.delay(amount, qubits, unit)
            return written + amount

        # Gates take no time in such a problem, so each step is its action and then a wait.
        for item in memory.data:
            if item.name == "barrier" and item.label == "tick":
                step, elapsed = step + 1, elapsed + self.problem.step_duration(step)
                until = elapsed if step < steps else length
                written = wait(until, list(range(self.problem.num_qubits)))
            result.append(item, copy=False)
        for qubit in range(result.num_qubits):
            if qubit != self.problem.data_qubit:
                result.reset(qubit)
        return result

    def _whole_dt(self, length: float, *, less: int = 0) -> int:
        assert self.device is not None
        time = round(length / self.device.dt) - less
        return time - time % self.device.alignment

    def _native(self, time: int) -> tuple[int, QuantumCircuit]:
        """The steps and the circuit of a device's memory that takes ``time`` dt.

        If its conditionals need more room than the rounds have, it gets fewer and longer rounds.
        """
        assert self.device is not None
        period = len(self.problem.slots)
        rounds, tail = divmod(self.steps(time * self.device.dt), period)
        while time not in self._natives:
            program = self.policy.program(rounds * period + tail)
            try:
                circuit = native_circuit(self.problem, program, self.device, length=time)
                self._natives[time] = program.steps, circuit
            except TooShort:
                if rounds == 1 or self._has_timetable:
                    raise
                rounds = rounds * 4 // 5
        return self._natives[time]

    def _on_device(self, length: float, *, hurried: bool) -> QuantumCircuit:
        assert self.device is not None
        gates, ancillas = native_gates(self.device), range(1, self.problem.num_qubits)
        hurried &= all(("reset", (qubit,)) in gates.natives for qubit in ancillas)
        resets = gates.length(Operation(Reset(), (q,)) for q in ancillas) if hurried else 0
        total = round(length / self.device.dt)
        inside = self._whole_dt(length, less=resets)
        result = self._native(inside)[1].copy()
        if self.resets:
            result.reset(ancillas)
        if total > inside:
            result.delay(total - inside, 0, "dt")
        return result


def _stretched(problem: Problem, factor: float) -> Problem:
    """The problem of a timetable, with its slots and waits so many times as long."""

    def longer(action: Action) -> Action:
        if not isinstance(action, Scheduled) or action.chances:
            return action
        return Scheduled(action, factor * action.seconds, [factor * t for t in action.starts])

    slots = [
        Slot(slot.actions, duration=factor * problem.step_duration(k), adaptive=slot.adaptive)
        for k, slot in enumerate(problem.slots)
    ]
    return problem.variant(slots=slots, actions=[longer(action) for action in problem.actions])
