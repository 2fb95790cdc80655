"""What the controller may do in a step."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Instruction, Reset
from qiskit.circuit import Operation as QiskitOperation

from . import checks, levels
from .assignment import SetOnce
from .channels import Channel
from .console import encodable
from .kraus import KrausMap
from .limits import (
    MAX_ACTION_MEASUREMENTS,
    MAX_ANY_UNITARY_QUBITS,
    MAX_CLIFFORD_QUBITS,
)
from .parts import Collapse as Collapse
from .parts import Layout, Part, Stage, in_words
from .readers.channels import read_error
from .readers.instructions import STANDARD_GATES as STANDARD_GATES
from .readers.instructions import Operation as Operation
from .readers.parts import read_parts
from .tunable import AnyUnitary, FreeGate

# Gates, measurements and resets in one action.
MAX_OPERATIONS = 256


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
        instruction: A Qiskit gate, ``Measure``, ``Reset``, or a small circuit of them, whose free
            ``Parameter`` objects the learner tunes; :class:`AnyUnitary`; a unitary QuTiP operator,
            whose first tensor factor is the first of ``qubits``; a measurement, as a list with a
            Kraus operator (or a list of them) for each outcome; or a list of ``(instruction,
            positions in qubits)`` pairs, which stands for a circuit of any of these.
        qubits: The problem's qubit or subsystem for each of the instruction's. A measurement by
            two Kraus operators has the readout error of the last.
        error: A channel on those qubits, in that order, which acts just after the instruction;
            in any form that :meth:`Noise.from_channel` takes.
        label: The name to print.
        duration: How long its qubits are busy, in the same unit of time as the problem's ``dt``.
            It is rounded up to whole steps. By default one step.

    Attributes:
        qubits: The qubits, as a tuple.
        label: As given, or else made from the instruction, such as ``"CX 0→1"``. Nothing else
            can be assigned.
        parameters: The names of the free parameters.
    """

    _SET_ONCE = ("qubits", "error_channel", "duration", "parameters")
    _NEVER_SET = ("instruction", "error", "measured_qubits", "num_outcomes", "operations", "values")
    # The instruction and the error as they were given, on subsystems. ``operations``, ``stages``
    # and ``error_channel`` are on the qubits of ``layout``, which a problem sets if they differ.
    given: tuple[Part, ...] = ()
    given_error: Channel | KrausMap | None = None
    layout: Layout | None = None
    parameters: tuple[str, ...] = ()
    # The tunable action of which this is a binding, and its values there.
    template: Action | None = None
    _values: np.ndarray | None = None

    def __init__(
        self,
        instruction: QiskitOperation | QuantumCircuit | qutip.Qobj | AnyUnitary | Sequence[Any],
        qubits: int | Sequence[int],
        *,
        error: Any = None,
        label: str | None = None,
        duration: float | None = None,
    ) -> None:
        self.duration = None if duration is None else checks.positive("duration", duration)
        self.qubits = checks.qubits("qubits", qubits)
        checks.integer("len(qubits)", len(self.qubits), limit=MAX_CLIFFORD_QUBITS)
        self._take(*read_parts(instruction, self.qubits))
        channel = None if error is None else read_error("error", error, len(self.qubits))
        if channel is not None:
            count = len(channel.dims if isinstance(channel, KrausMap) else channel.qubits)
            if count != len(self.qubits):
                raise ValueError(f"error acts on {count} qubits, but qubits is {self.qubits}")
        self.error_channel = channel.on(self.qubits) if isinstance(channel, Channel) else None
        self.given_error = self.error_channel or channel
        self.label: str = self._default_label(instruction) if label in (None, "") else label

    def _take(self, parts: Iterable[tuple[str, Part]], parameters: Sequence[str]) -> None:
        named = list(islice(parts, MAX_OPERATIONS + 1))
        if len(named) > MAX_OPERATIONS:
            raise ValueError(f"one action holds more than the limit of {MAX_OPERATIONS} operations")
        self.given = tuple(part for _, part in named)
        # For each operation, the label or name that the user's instruction had.
        self.instruction_names = tuple(name for name, _ in named)
        vars(self)["parameters"] = tuple(parameters) if self.is_tunable else ()
        checks.integer(
            "the number of measurements and resets in one action",
            sum(part.num_bits + isinstance(part.instruction, Reset) for part in self.given),
            limit=MAX_ACTION_MEASUREMENTS,
        )

    def with_parts(self, parts: Iterable[tuple[str, Part]], parameters: Sequence[str]) -> Action:
        """A copy with these named parts as its instruction.

        :meta private:
        """
        other = self.replaced(given=())
        other._take(parts, parameters)
        return other

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "label" and not isinstance(value, str):
            raise TypeError(f"label must be a string, got {value!r}")
        super().__setattr__(name, value)

    def _default_label(self, instruction: Any = None) -> str:
        qubits = ",".join(map(str, self.qubits))
        if not self.given:
            return "idle" if self.given_error is None else f"noisy idle {qubits}"
        if isinstance(instruction, Gate) and self.given[0].key[0] == "unitary":
            return f"{instruction.label or instruction.name} {qubits}"
        return "; ".join(in_words(part, self.parameters) for part in self.given)

    def replaced(self, **changes: Any) -> Action:
        """A copy with other attributes, which forgets what followed from the old ones.

        :meta private:
        """
        other = copy.copy(self)
        stale = ("operations", "stages", "measured_qubits") * bool({"given", "layout"} & {*changes})
        for name in ("key", *stale):
            vars(other).pop(name, None)
        vars(other).update(changes)
        return other

    def with_error(self, channel: Channel | None) -> Action:
        """A copy with another error, which is on the problem's qubits, or with none.

        :meta private:
        """
        return self.replaced(error_channel=channel, given_error=channel)

    def placed(self, layout: Layout) -> Action:
        """The action on the qubits of a problem; itself if that takes no translation.

        :meta private:
        """
        if self.template is not None:
            # Given to a problem, a gate that was tuned elsewhere is a fixed one.
            return self.replaced(template=None, parameters=(), _values=None).placed(layout)
        dims, error = tuple(layout.dims[k] for k in self.qubits), self.given_error
        is_plain = all(map(layout.is_plain, self.given)) and not isinstance(error, KrausMap)
        if self.layout == layout or (is_plain and not self.layout and not levels.has_levels(dims)):
            return self
        if self.is_any_unitary:
            name = "the number of qubits that hold the levels of AnyUnitary"
            checks.integer(name, levels.count_qubits(dims), limit=MAX_ANY_UNITARY_QUBITS)
        if isinstance(error, Channel) and levels.has_levels(dims):
            error = KrausMap.from_channel(error)
        if isinstance(error, KrausMap):
            (error,) = (
                Part(error, self.qubits).kraus(layout.dims).channels(layout.dims, self.qubits)
            )
        other = self.replaced(layout=layout, error_channel=error)
        vars(other)["operations"] = tuple(layout.operations(self.given))
        return other

    @property
    def is_tunable(self) -> bool:
        """Whether it has free parameters, or is :class:`AnyUnitary`."""
        return any(part.is_tunable for part in self.given)

    @property
    def is_any_unitary(self) -> bool:
        """Whether it is ``AnyUnitary``, or a binding of that.

        :meta private:
        """
        return any(isinstance(p.instruction, AnyUnitary) for p in (self.template or self).given)

    @property
    def is_gate(self) -> bool:
        """Whether it does something, and neither measures nor resets.

        :meta private:
        """
        return bool(self.operations) and all(isinstance(g, Gate) for g, _ in self.operations)

    @property
    def values(self) -> np.ndarray:
        """What the learner chose: a number for each of ``parameters``, or the unitary's matrix.

        In the problem's own list of actions they are zeros, or the identity.
        """
        if self._values is not None:
            return self._values
        if self.is_any_unitary:
            return self.given[0].kraus(self._layout.dims).outcomes[0][0]
        return np.zeros(len(self.parameters))

    @property
    def unitary(self) -> qutip.Qobj | None:
        """The gate on its ``qubits``, with their levels as dims; None if it measures or resets."""
        if not self.given or not self.is_gate:
            return None
        dims = self._layout.dims
        own = tuple(dims[k] for k in self.qubits)
        total = np.eye(math.prod(own))
        for part in self.given:
            places = [self.qubits.index(k) for k in part.qubits]
            total = levels.embedded(part.kraus(dims).outcomes[0][0], own, places) @ total
        return qutip.Qobj(total, dims=[list(own)] * 2)

    def bound(self, values: np.ndarray, tag: object = "") -> Action:
        """A tunable action with these ``values``. The ``tag`` tells its unitaries apart in print.

        :meta private:
        """
        values = np.array(values, dtype=float if self.parameters else complex)
        values.flags.writeable = False
        given = tuple(part.bound(values, self._layout.dims) for part in self.given)
        other = self.replaced(given=given, template=self, _values=values)
        if not self.parameters:
            other.label = f"{self.label} #{tag}".removesuffix(" #")
        elif self.label == self._default_label():
            other.label = other._default_label()
        else:
            pairs = zip(self.parameters, values, strict=True)
            other.label = f"{self.label} ({', '.join(f'{n} = {value:.4g}' for n, value in pairs)})"
        return other

    @property
    def _layout(self) -> Layout:
        if self.layout is not None:
            return self.layout
        if not all(isinstance(part.instruction, Instruction | FreeGate) for part in self.given):
            raise ValueError(
                f"{self.label!r} holds more than Qiskit's instructions, so it has a meaning only "
                "in Problem(noise, actions), among problem.actions"
            )
        return Layout((2,) * (max(self.qubits, default=0) + 1))

    @cached_property
    def operations(self) -> tuple[Operation, ...]:
        """The ideal action as a circuit holds it; a tunable one, at its ``values``.

        :meta private:
        """
        return tuple(self._layout.operations(self.given))

    @property
    def errors(self) -> tuple[Channel, ...]:
        """The channels that follow the ideal action, each on its own qubits.

        :meta private:
        """
        return () if self.error_channel is None else (self.error_channel,)

    @cached_property
    def measured_qubits(self) -> tuple[int, ...]:
        """The qubit behind each bit of the outcome, lowest bit first."""
        return tuple(part.qubits[-1] for part in self.given for _ in range(part.num_bits))

    @property
    def num_outcomes(self) -> int:
        """2 to the number of measurements."""
        return 2 ** len(self.measured_qubits)

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        """The ideal action as the engines take it.

        :meta private:
        """
        return tuple(self._layout.stages(self.given))

    @property
    def is_clifford(self) -> bool:
        """Whether every gate of the action is Clifford.

        :meta private:
        """
        stages = (stage for stage in self.stages if not isinstance(stage, Collapse))
        return not self.is_tunable and all(stage.is_clifford for stage in stages)

    @cached_property
    def key(self) -> tuple[Any, ...]:
        """Equal for actions that do the same thing in the same way.

        :meta private:
        """
        operations, given = tuple(part.key for part in self.given), self.given_error
        error = given and (
            self.qubits,
            given.key if isinstance(given, KrausMap) else given.ptm.tobytes(),
        )
        return (operations, error) if self.duration is None else (operations, error, self.duration)

    def __repr__(self) -> str:
        return encodable(f"<Action {self.label!r}>")


def starts_with(actions: Sequence[Action], first: Sequence[Action]) -> bool:
    """Whether ``actions`` begin with ``first``, or with actions that do the same."""
    pairs = zip(actions, first, strict=False)
    return len(first) <= len(actions) and all(a is b or a.key == b.key for a, b in pairs)
