"""What the controller may do in a step, and when."""

from __future__ import annotations

import copy
import reprlib
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import groupby, islice
from typing import Any, NamedTuple

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import (
    Barrier,
    ControlFlowOp,
    Delay,
    Gate,
    Instruction,
    Measure,
    ParameterExpression,
    Reset,
)
from qiskit.circuit import Operation as QiskitOperation
from qiskit.circuit.library import (
    GlobalPhaseGate,
    IGate,
    UnitaryGate,
    get_standard_gate_name_mapping,
)
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from . import checks
from .channels import Channel, read_channel
from .console import encodable
from .limits import MAX_ACTION_MEASUREMENTS, MAX_ACTIONS, MAX_CLIFFORD_QUBITS, MAX_GATE_QUBITS

# Gates, measurements and resets in one action.
MAX_OPERATIONS = 256
STANDARD_GATES = {
    name: gate for name, gate in get_standard_gate_name_mapping().items() if isinstance(gate, Gate)
}


class Operation(NamedTuple):
    """A standard gate, a ``UnitaryGate``, a ``Measure`` or a ``Reset``, on problem qubits."""

    instruction: Instruction
    qubits: tuple[int, ...]


class Collapse(NamedTuple):
    """A Z measurement inside an action: recorded, or else followed by a flip to 0 (a reset)."""

    qubit: int
    recorded: bool


class Action:
    """One thing that the controller can do in a step.

    A plain ``(instruction, qubits)`` pair means the same; use this class to add an error or a
    label. Bit i of the action's outcome is the result of its i-th measurement, whichever clbit
    that writes. An action takes no time, so delays and barriers in it are dropped.

    Args:
        instruction: A Qiskit gate, ``Measure``, ``Reset``, or a small circuit of them.
        qubits: The problem qubit for each of the instruction's qubits.
        error: A Qiskit channel or a QuTiP superoperator on those qubits, in that order, which
            acts just after the instruction.
        label: The name to print.

    Attributes:
        qubits: The qubits, as a tuple.
        label: As given, or else made from the instruction, such as ``"CX 0→1"``.
    """

    def __init__(
        self,
        instruction: QiskitOperation | QuantumCircuit,
        qubits: int | Sequence[int],
        *,
        error: Any = None,
        label: str | None = None,
    ) -> None:
        if not isinstance(instruction, QiskitOperation | QuantumCircuit):
            raise TypeError(
                "instruction must be a Qiskit instruction, such as CXGate(), or a QuantumCircuit, "
                f"got {_described(instruction)}"
            )
        self.qubits = checks.qubits("qubits", qubits)
        checks.integer("len(qubits)", len(self.qubits), limit=MAX_CLIFFORD_QUBITS)
        if instruction.num_qubits != len(self.qubits):
            raise ValueError(
                f"{instruction.name} acts on {instruction.num_qubits} qubits, "
                f"but qubits is {self.qubits}"
            )
        self.operations = tuple(islice(_flatten(instruction, self.qubits), MAX_OPERATIONS + 1))
        if len(self.operations) > MAX_OPERATIONS:
            raise ValueError(f"one action holds more than the limit of {MAX_OPERATIONS} operations")
        names = [operation.instruction.name for operation in self.operations]
        checks.integer(
            "the number of measurements and resets in one action",
            names.count("measure") + names.count("reset"),
            limit=MAX_ACTION_MEASUREMENTS,
        )
        self.error_channel: Channel | None = None
        if error is not None:
            channel = read_channel("error", error)
            if len(channel.qubits) != len(self.qubits):
                raise ValueError(
                    f"error acts on {len(channel.qubits)} qubits, but qubits is {self.qubits}"
                )
            self.error_channel = channel.on(self.qubits)
        if label is not None and not isinstance(label, str):
            raise TypeError(f"label must be a string, got {label!r}")
        self.label = label or self._default_label(instruction)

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
        return operations, error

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
    listed = checks.items("actions", actions, "(instruction, qubits) pairs")
    checks.integer("len(actions)", len(listed), limit=MAX_ACTIONS)
    result = []
    for index, entry in enumerate(listed):
        if not isinstance(entry, Action):
            if not isinstance(entry, tuple | list) or len(entry) != 2:
                raise TypeError(
                    f"actions[{index}] must be an Action or a pair such as (CXGate(), (0, 1)), "
                    f"got {_described(entry)}"
                )
            try:
                entry = Action(*entry)
            except (TypeError, ValueError) as error:
                raise type(error)(f"actions[{index}]: {error}") from None
        result.append(entry)
    return tuple(result)


def _flatten(instruction: Any, qubits: tuple[int, ...]) -> Iterator[Operation]:
    if isinstance(instruction, QuantumCircuit):
        for item in instruction.data:
            inner = tuple(qubits[instruction.find_bit(bit).index] for bit in item.qubits)
            yield from _flatten(item.operation, inner)
    elif isinstance(instruction, ControlFlowOp):
        raise ValueError(
            f"an action must not hold control flow, got {instruction.name}: feedback is the "
            "controller's job"
        )
    elif unbound := _unbound_parameters(instruction):
        raise ValueError(f"{instruction.name} has an unbound parameter: {', '.join(unbound)}")
    # Go by type and not by name: a user's own circuit may well be called "measure" or "id".
    elif isinstance(instruction, Barrier | Delay | IGate | GlobalPhaseGate):
        return
    elif not isinstance(instruction, Gate) and getattr(instruction, "definition", None) is not None:
        yield from _flatten(instruction.definition, qubits)
    elif isinstance(instruction, Reset):
        yield Operation(Reset(), qubits)
    elif instruction.name.startswith("measure") and len(qubits) == instruction.num_clbits == 1:
        # Measure, or a device's variant of it such as measure_2.
        yield Operation(Measure(), qubits)
    else:
        yield Operation(_plain_gate(instruction), qubits)


def _unbound_parameters(instruction: Any) -> list[str]:
    expressions = [
        p for p in getattr(instruction, "params", ()) if isinstance(p, ParameterExpression)
    ]
    return sorted({symbol.name for p in expressions for symbol in p.parameters})


def _described(value: Any) -> str:
    """What came in place of an instruction, with the way out of the usual slips."""
    if isinstance(value, type):
        return f"the class {value.__name__}; call it, as in {value.__name__}()"
    if isinstance(value, QiskitOperation | QuantumCircuit):
        return f"{value.name} without its qubits"
    if isinstance(value, Slot):
        return "a Slot; give it as slots=[...]"
    if isinstance(value, Operator | np.ndarray | qutip.Qobj):
        return "a matrix; wrap it in a UnitaryGate, in Qiskit's qubit order"
    return reprlib.repr(value)


def _plain_gate(gate: Any) -> Gate:
    """A fresh standard gate, or else a ``UnitaryGate``: both can be saved as plain data."""
    if gate.num_qubits > MAX_GATE_QUBITS:
        raise ValueError(
            f"{gate.name} acts on {gate.num_qubits} qubits, above the limit of {MAX_GATE_QUBITS} "
            "for one gate; give a circuit of smaller gates"
        )
    standard = STANDARD_GATES.get(gate.name)
    if standard is not None and getattr(gate, "base_class", None) is standard.base_class:
        angles = [checks.real(f"a parameter of {gate.name}", float(p)) for p in gate.params]
        return gate.base_class(*angles)
    try:
        matrix = Operator(gate).data
    except QiskitError:
        raise ValueError(
            f"{gate.name} is not a gate with a matrix, a measurement or a reset; noise that "
            "belongs to an action goes in Action(..., error=...)"
        ) from None
    if not np.isfinite(matrix).all() or not Operator(matrix).is_unitary():
        raise ValueError(f"the matrix of {gate.name} must be finite and unitary")
    # A copy, so that the action does not change with the user's array.
    return UnitaryGate(matrix.copy())


def _words(operation: Operation) -> str:
    gate, qubits = operation
    name = gate.name.upper() if gate.name in STANDARD_GATES else gate.name
    if gate.name in STANDARD_GATES and gate.params:
        name += f"({', '.join(f'{angle:.4g}' for angle in gate.params)})"
    directed = gate.name in ("cx", "cy", "ecr")
    return f"{name} {('→' if directed else ',').join(map(str, qubits))}"
