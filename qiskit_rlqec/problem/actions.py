"""What the controller may do in a step, and when."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import groupby, islice
from typing import Any, NamedTuple

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit import Operation as QiskitOperation
from qiskit.quantum_info import Operator

from . import checks
from .assignment import SetOnce
from .channels import Channel
from .console import encodable
from .limits import MAX_ACTION_MEASUREMENTS, MAX_ACTIONS, MAX_CLIFFORD_QUBITS, MAX_SLOTS, MAX_STEPS
from .readers.channels import read_channel
from .readers.foreign import way_in
from .readers.instructions import STANDARD_GATES as STANDARD_GATES
from .readers.instructions import Operation as Operation
from .readers.instructions import flatten, misplaced, read_instruction

# Gates, measurements and resets in one action.
MAX_OPERATIONS = 256


class Collapse(NamedTuple):
    """A Z measurement inside an action: recorded, or else followed by a flip to 0 (a reset)."""

    qubit: int
    recorded: bool


class Action(SetOnce):
    """One thing that the controller can do in a step.

    A plain ``(instruction, qubits)`` pair means the same; use this class to add an error or a
    label. Bit i of the action's outcome is the result of its i-th measurement, whichever clbit
    that writes. An action takes effect at once, so delays and barriers in it are dropped.

    Example:
        >>> import qutip
        >>> Action(qutip.gates.cnot(), (2, 0)).qubits
        (2, 0)

    Args:
        instruction: A Qiskit gate, ``Measure``, ``Reset``, or a small circuit of them; or a
            unitary QuTiP operator, whose first tensor factor is the first of ``qubits``.
        qubits: The problem qubit for each of the instruction's qubits.
        error: A channel on those qubits, in that order, which acts just after the instruction;
            in any form that :meth:`Noise.from_channel` takes.
        label: The name to print.
        duration: How long its qubits are busy, in the same unit of time as the problem's ``dt``.
            It is rounded up to whole steps. By default one step.

    Attributes:
        qubits: The qubits, as a tuple.
        label: As given, or else made from the instruction, such as ``"CX 0→1"``. Nothing else
            can be assigned.
    """

    _SET_ONCE = ("qubits", "operations", "error_channel", "duration")
    _NEVER_SET = ("instruction", "error", "measured_qubits", "num_outcomes")

    def __init__(
        self,
        instruction: QiskitOperation | QuantumCircuit | qutip.Qobj,
        qubits: int | Sequence[int],
        *,
        error: Any = None,
        label: str | None = None,
        duration: float | None = None,
    ) -> None:
        self.duration = None if duration is None else checks.positive("duration", duration)
        instruction = read_instruction(instruction)
        self.qubits = checks.qubits("qubits", qubits)
        checks.integer("len(qubits)", len(self.qubits), limit=MAX_CLIFFORD_QUBITS)
        if instruction.num_qubits != len(self.qubits):
            name = "instruction" if isinstance(instruction, QuantumCircuit) else instruction.name
            raise ValueError(
                f"{name} acts on {instruction.num_qubits} qubits, but qubits is {self.qubits}"
            )
        named = list(islice(flatten(instruction, self.qubits), MAX_OPERATIONS + 1))
        self.operations = tuple(operation for _, operation in named)
        # For each operation, the label or name that the user's instruction had.
        self.instruction_names = tuple(name for name, _ in named)
        if len(self.operations) > MAX_OPERATIONS:
            raise ValueError(f"one action holds more than the limit of {MAX_OPERATIONS} operations")
        names = [operation.instruction.name for operation in self.operations]
        checks.integer(
            "the number of measurements and resets in one action",
            names.count("measure") + names.count("reset"),
            limit=MAX_ACTION_MEASUREMENTS,
        )
        channel = None if error is None else read_channel("error", error)
        if channel is not None and len(channel.qubits) != len(self.qubits):
            raise ValueError(
                f"error acts on {len(channel.qubits)} qubits, but qubits is {self.qubits}"
            )
        self.error_channel = None if channel is None else channel.on(self.qubits)
        self.label: str = self._default_label(instruction) if label in (None, "") else label

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "label" and not isinstance(value, str):
            raise TypeError(f"label must be a string, got {value!r}")
        super().__setattr__(name, value)

    def _default_label(self, instruction: Any) -> str:
        qubits = ",".join(map(str, self.qubits))
        if not self.operations:
            return "idle" if self.error_channel is None else f"noisy idle {qubits}"
        if isinstance(instruction, Gate) and self.operations[0].instruction.name == "unitary":
            return f"{instruction.label or instruction.name} {qubits}"
        return "; ".join(map(_words, self.operations))

    def with_error(self, channel: Channel | None) -> Action:
        """A copy with another error, which is on the problem's qubits, or with none.

        :meta private:
        """
        other = copy.copy(self)
        vars(other).update(error_channel=channel)
        vars(other).pop("key", None)
        return other

    @property
    def errors(self) -> tuple[Channel, ...]:
        """The channels that follow the ideal action, each on its own qubits.

        :meta private:
        """
        return () if self.error_channel is None else (self.error_channel,)

    @cached_property
    def measured_qubits(self) -> tuple[int, ...]:
        """The qubit behind each bit of the outcome, lowest bit first."""
        return tuple(op.qubits[0] for op in self.operations if op.instruction.name == "measure")

    @property
    def num_outcomes(self) -> int:
        """2 to the number of measurements."""
        return 2 ** len(self.measured_qubits)

    @cached_property
    def stages(self) -> tuple[Channel | Collapse, ...]:
        """The ideal action as the engines take it, with runs of gates on few qubits joined.

        :meta private:
        """
        stages: list[Channel | Collapse] = []
        for is_gate, group in groupby(self.operations, lambda o: isinstance(o.instruction, Gate)):
            run = list(group)
            touched = sorted({qubit for operation in run for qubit in operation.qubits})
            if not is_gate:
                stages += [Collapse(op.qubits[0], op.instruction.name == "measure") for op in run]
            elif len(touched) > 3:
                stages += [Channel.from_qiskit(Operator(op.instruction), op.qubits) for op in run]
            else:
                joined = QuantumCircuit(len(touched))
                for gate, qubits in run:
                    joined.append(gate, [touched.index(qubit) for qubit in qubits])
                stages.append(Channel.from_qiskit(Operator(joined), touched))
        return tuple(stages)

    @property
    def is_clifford(self) -> bool:
        """Whether every gate of the action is Clifford.

        :meta private:
        """
        return all(isinstance(stage, Collapse) or stage.is_clifford for stage in self.stages)

    @cached_property
    def key(self) -> tuple[Any, ...]:
        """Equal for actions that do the same thing in the same way.

        :meta private:
        """
        operations = tuple(
            (gate.name, qubits, np.array(gate.params, dtype=complex).tobytes())
            for gate, qubits in self.operations
        )
        error = (
            None if self.error_channel is None else (self.qubits, self.error_channel.ptm.tobytes())
        )
        return (operations, error) if self.duration is None else (operations, error, self.duration)

    def __repr__(self) -> str:
        return encodable(f"<Action {self.label!r}>")


class Slot:
    """One step of a repeating pattern, with its own duration and actions.

    Args:
        actions: What may be done in this slot, in the forms that :class:`Problem` takes.
            Idling is always available.
        duration: How long the noise acts after the action. By default the problem's ``dt``.
        adaptive: Whether the choice may depend on outcomes and time. If False, the learner picks
            one action (or idling) for every pass through the slot, as a device requires of
            measurements. By default False if every action measures, and True otherwise.

    Example:
        >>> from qiskit.circuit import Measure
        >>> Slot([(Measure(), 1), (Measure(), 2)], duration=2e-6)
        <Slot: 2 actions, fixed, duration 2e-06>
    """

    _in_problem = False

    def __init__(
        self,
        actions: Iterable[Any] = (),
        *,
        duration: float | None = None,
        adaptive: bool | None = None,
    ) -> None:
        self.actions: tuple[Action, ...] = read_actions(actions)
        self.duration = duration
        if adaptive is None:
            adaptive = not self.actions or not all(a.measured_qubits for a in self.actions)
        self.adaptive: bool = adaptive

    def __setattr__(self, name: str, value: Any) -> None:
        if self._in_problem and name in ("actions", "duration", "adaptive"):
            raise AttributeError(
                f"cannot assign Slot.{name} within a Problem, since other values were computed "
                "from it: make a new Slot, and a new Problem(..., slots=...)"
            )
        if name == "actions":
            value = read_actions(value)
        elif name == "duration" and value is not None:
            value = checks.positive("duration", value)
        elif name == "adaptive" and not isinstance(value, bool):
            raise TypeError(f"adaptive must be True or False, got {value!r}")
        super().__setattr__(name, value)

    def for_problem(self, dt: float) -> Slot:
        """The copy that a problem keeps: it has a duration, and cannot be changed.

        :meta private:
        """
        other = Slot(self.actions, duration=self.duration or dt, adaptive=self.adaptive)
        other._in_problem = True
        return other

    def __repr__(self) -> str:
        kind = "adaptive" if self.adaptive else "fixed"
        return f"<Slot: {len(self.actions)} actions, {kind}, duration {self.duration or 'dt'}>"


def read_actions(actions: Any) -> tuple[Action, ...]:
    """Check a user's list of actions and ``(instruction, qubits)`` pairs."""
    if foreign := way_in(actions):
        raise TypeError(f"actions must be a list of (instruction, qubits) pairs, got {foreign}")
    listed = checks.items("actions", actions, "(instruction, qubits) pairs")
    checks.integer("len(actions)", len(listed), limit=MAX_ACTIONS)
    result = []
    for index, entry in enumerate(listed):
        if not isinstance(entry, Action):
            if not isinstance(entry, tuple | list) or len(entry) != 2:
                got = (
                    "a Slot; give it as slots=[...]"
                    if isinstance(entry, Slot)
                    else misplaced(entry)
                )
                raise TypeError(
                    f"actions[{index}] must be an Action or a pair such as (CXGate(), (0, 1)), "
                    f"got {got}"
                )
            try:
                entry = Action(*entry)
            except (TypeError, ValueError) as error:
                raise type(error)(f"actions[{index}]: {error}") from None
        result.append(entry)
    return tuple(result)


def read_slots(actions: Any, slots: Any, dt: float) -> tuple[Slot, ...]:
    """A problem's own slots, from a user's ``actions`` or ``slots``."""
    if slots is None:
        return (Slot(() if actions is None else actions, adaptive=True).for_problem(dt),)
    if actions is not None and read_actions(actions):
        raise ValueError("give actions or slots, not both: each slot lists its own actions")
    listed = checks.items("slots", slots, "Slot objects")
    checks.integer("len(slots)", len(listed), minimum=1, limit=MAX_SLOTS)
    for index, slot in enumerate(listed):
        if not isinstance(slot, Slot):
            raise TypeError(f"slots[{index}] must be a Slot, got {type(slot).__name__}")
    return tuple(slot.for_problem(dt) for slot in listed)


def index_actions(slots: Sequence[Slot]) -> tuple[tuple[Action, ...], np.ndarray]:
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


def starts_with(actions: Sequence[Action], first: Sequence[Action]) -> bool:
    """Whether ``actions`` begin with ``first``, or with actions that do the same."""
    pairs = zip(actions, first, strict=False)
    return len(first) <= len(actions) and all(a is b or a.key == b.key for a, b in pairs)


def whole_steps(
    actions: Sequence[Action], slots: Sequence[Slot], allowed: np.ndarray
) -> np.ndarray:
    """(actions,) the steps that each takes, with a warning for those that are rounded up."""
    lengths = np.array([slot.duration for slot in slots])
    steps, rounded = np.ones(len(actions), dtype=np.int64), []
    for slot, index in np.argwhere(allowed & [a.duration is not None for a in actions]):
        action, ends = actions[index], np.roll(lengths, -slot).cumsum()
        rounds, rest = divmod((action.duration or 0) * (1 - 1e-9), ends[-1])
        if rounds >= MAX_STEPS:
            raise ValueError(
                f"actions: {action.label!r} has a duration of {action.duration:g}, which is more "
                f"than {MAX_STEPS} steps of {lengths[slot]:g}; give it in the same unit as dt"
            )
        last = int(np.searchsorted(ends, rest))
        count = int(rounds) * len(slots) + last + 1
        if any(not slots[(slot + k) % len(slots)].adaptive for k in range(1, count)):
            raise ValueError(
                f"actions: {action.label!r} has a duration of {action.duration:g}, and would run "
                f"into a slot that is not adaptive; make slots[{slot}] that long"
            )
        steps[index] = max(steps[index], count)
        if not math.isclose(taken := rounds * ends[-1] + ends[last], action.duration or 0):
            rounded.append(f"{action.label!r} from {action.duration:g} to {taken:g}")
    if rounded := list(dict.fromkeys(rounded)):
        more = f", and {len(rounded) - 3} more" * (len(rounded) > 3)
        checks.warn(f"durations are rounded up to whole steps: {', '.join(rounded[:3])}{more}")
    steps.flags.writeable = False
    return steps


def _words(operation: Operation) -> str:
    gate, qubits = operation
    name = gate.name.upper() if gate.name in STANDARD_GATES else gate.name
    if gate.name in STANDARD_GATES and gate.params:
        name += f"({', '.join(f'{angle:.4g}' for angle in gate.params)})"
    directed = gate.name in ("cx", "cy", "ecr")
    return f"{name} {('→' if directed else ',').join(map(str, qubits))}"
