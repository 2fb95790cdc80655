"""An action as the user gave it, on subsystems, and what that is on a problem's qubits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Instruction, Measure, Reset
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator

from . import levels
from .channels import Channel
from .kraus import KrausMap
from .levels import Dims
from .readers import subsystems
from .readers.instructions import STANDARD_GATES, Operation
from .tunable import AnyUnitary, FreeGate

# The qubits of the one gate that writes a Kraus measurement in a circuit.
MAX_DILATION_QUBITS = 10


class Part(NamedTuple):
    """One instruction of an action, and the subsystems that it acts on."""

    instruction: Instruction | KrausMap | FreeGate | AnyUnitary
    qubits: tuple[int, ...]

    @property
    def is_tunable(self) -> bool:
        """Whether the learner chooses its values."""
        return isinstance(self.instruction, FreeGate | AnyUnitary)

    @property
    def num_bits(self) -> int:
        """The bits that it adds to the action's outcome."""
        if isinstance(self.instruction, KrausMap):
            return self.instruction.num_bits
        return int(isinstance(self.instruction, Measure))

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for parts that do the same."""
        instruction, qubits = self
        if isinstance(instruction, KrausMap | FreeGate):
            return instruction.key, qubits
        if isinstance(instruction, AnyUnitary):
            return "any unitary", qubits
        return instruction.name, qubits, np.array(instruction.params, dtype=complex).tobytes()

    def bound(self, values: np.ndarray, dims: Dims) -> Part:
        """The part at its action's ``values``, in a problem with ``dims``."""
        if isinstance(self.instruction, AnyUnitary):
            own = tuple(dims[k] for k in self.qubits)
            return Part(KrausMap.from_unitary(own, values), self.qubits)
        if isinstance(self.instruction, FreeGate):
            return Part(self.instruction.bound(values), self.qubits)
        return self

    def kraus(self, dims: Dims) -> KrausMap:
        """What it does to its subsystems of a problem with ``dims``; a tunable one, at 0.

        A qubit's gate leaves the higher levels alone, and a measurement reads them as 1.
        """
        own, instruction = tuple(dims[k] for k in self.qubits), self.instruction
        units = np.eye(math.prod(own), dtype=complex)
        if isinstance(instruction, AnyUnitary):
            return KrausMap.from_unitary(own, units)
        if isinstance(instruction, FreeGate):
            instruction = instruction.bound(np.zeros(instruction.slopes.shape[1]))
        if isinstance(instruction, Measure):
            return KrausMap(own, (np.diag(units[0])[None], np.diag(1 - units[0])[None]))
        if isinstance(instruction, Reset):
            return KrausMap(own, (units[0][:, None] * units[:, None, :],))
        if isinstance(instruction, Gate):
            matrix = Operator(instruction).reverse_qargs().data
            instruction = KrausMap.from_unitary((2,) * len(own), matrix)
        return fitted(instruction, own)


def in_words(part: Part, parameters: Sequence[str]) -> str:
    """Such as ``CX 0→1``. ``parameters`` names those of its action."""
    instruction, qubits = part
    if isinstance(instruction, AnyUnitary):
        name = "any unitary"
    elif isinstance(instruction, KrausMap):
        name = "unitary" if instruction.is_unitary else "measure" if part.num_bits else "channel"
    elif isinstance(instruction, FreeGate):
        name = f"{instruction.name.upper()}({', '.join(instruction.in_words(parameters))})"
    elif (name := instruction.name) in STANDARD_GATES:
        angles = ", ".join(f"{angle:.4g}" for angle in instruction.params)
        name = name.upper() + f"({angles})" * bool(angles)
    return f"{name} {('→' if name in ('CX', 'CY', 'ECR') else ',').join(map(str, qubits))}"


class Collapse(NamedTuple):
    """A Z measurement inside an action: recorded, or else followed by a flip to 0 (a reset)."""

    qubit: int
    recorded: bool


class Instrument(NamedTuple):
    """Kraus operators inside an action, as the map of each outcome. They are never Clifford."""

    qubits: tuple[int, ...]
    branches: tuple[Channel, ...]
    is_clifford: bool = False
    is_pauli: bool = False


Stage = Channel | Collapse | Instrument


def fitted(kraus: KrausMap, dims: Dims) -> KrausMap:
    """A map on subsystems with ``dims``. Where it has a qubit, it takes the two lowest levels."""
    if any(given not in (2, wanted) for given, wanted in zip(kraus.dims, dims, strict=True)):
        raise ValueError(
            f"it acts on {subsystems.in_words(kraus.dims)}, where the noise has "
            f"{subsystems.in_words(dims)}. The noise's operators tell the levels, or else "
            "Noise(..., dims=[...])"
        )
    return kraus.extended(dims)


@dataclass(frozen=True)
class Layout:
    """The qubits of a problem's circuit: the padded subsystems, and then the probes.

    A circuit has no Kraus measurement, so it couples the subsystems to noiseless probe qubits,
    and measures and resets those. The engines never see them.

    Attributes:
        meters: The subsystems with a probe of their own, which has their readout error.
        spare: The probes after those, for outcomes of several bits and for what is not recorded.
    """

    dims: Dims
    meters: tuple[int, ...] = ()
    spare: int = 0

    @classmethod
    def of(cls, dims: Dims, parts: Iterable[Part]) -> Layout:
        """The layout with enough probes for ``parts``."""
        meters, spare = set(), 0
        for part in parts:
            if isinstance(kraus := part.instruction, KrausMap):
                spare = max(spare, kraus.num_hidden_bits + kraus.num_bits * (kraus.num_bits > 1))
            if part.num_bits == 1 and not cls(dims).is_plain(part):
                meters.add(part.qubits[-1])
        return cls(dims, tuple(sorted(meters)), spare)

    def is_plain(self, part: Part) -> bool:
        """Whether the part is a Qiskit instruction on qubits, which needs no translation."""
        on_qubits = all(self.dims[k] == 2 for k in part.qubits)
        return on_qubits and isinstance(part.instruction, Instruction)

    def operations(self, parts: Sequence[Part]) -> Iterator[Operation]:
        """The parts as a circuit holds them."""
        for part in map(self._on_qubits, parts):
            if self.is_plain(part):
                yield Operation(*part)
            elif isinstance(part.instruction, Reset):
                yield from (Operation(Reset(), (q,)) for q in self._qubits(part))
            else:
                yield from self._dilated(part)

    def stages(self, parts: Sequence[Part]) -> Iterator[Stage]:
        """The parts as the engines take them, with runs of gates on few qubits joined."""

        def is_plain_gate(part: Part) -> bool:
            return self.is_plain(part) and isinstance(part.instruction, Gate)

        for are_gates, run in groupby(map(self._on_qubits, parts), is_plain_gate):
            if are_gates:
                yield from _joined(list(run))
            else:
                yield from (stage for part in run for stage in self._stages(part))

    def _stages(self, part: Part) -> list[Stage]:
        is_reset = isinstance(part.instruction, Reset)
        if is_reset or self.is_plain(part):
            return [Collapse(qubit, not is_reset) for qubit in self._qubits(part)]
        kraus = part.kraus(self.dims)
        branches = kraus.channels(self.dims, part.qubits)
        if kraus.is_unitary:
            return [*branches]
        never = Channel(branches[0].qubits, np.broadcast_to(0.0, branches[0].ptm.shape))
        return [Instrument(never.qubits, branches + (never,) * (2**kraus.num_bits - len(branches)))]

    def _on_qubits(self, part: Part) -> Part:
        if isinstance(gate := part.instruction, FreeGate):
            return Part(gate.bound(np.zeros(gate.slopes.shape[1])), part.qubits)
        return part

    def _qubits(self, part: Part) -> tuple[int, ...]:
        """From the least significant, as Qiskit lists them."""
        return levels.factors(self.dims, part.qubits)[::-1]

    def _dilated(self, part: Part) -> Iterator[Operation]:
        kraus, first = part.kraus(self.dims).padded(), levels.count_qubits(self.dims)
        own = [first + self.meters.index(part.qubits[-1])] if kraus.num_bits == 1 else []
        spare = range(first + len(self.meters), first + len(self.meters) + self.spare)
        probes = [*own, *spare][: kraus.num_bits + kraus.num_hidden_bits]
        qubits = (*self._qubits(part), *probes)
        if len(qubits) > MAX_DILATION_QUBITS:
            raise ValueError(
                f"its Kraus operators take a gate on {len(qubits)} qubits in a circuit, above the "
                f"limit of {MAX_DILATION_QUBITS}; give fewer, or put noise in error="
            )
        yield Operation(UnitaryGate(kraus.dilation(), check_input=False), qubits)
        yield from (Operation(Measure(), (probe,)) for probe in probes[: kraus.num_bits])
        yield from (Operation(Reset(), (probe,)) for probe in probes)


def _joined(gates: Sequence[Part]) -> list[Channel]:
    touched = sorted({qubit for _, qubits in gates for qubit in qubits})
    if len(touched) > 3:
        return [Channel.from_qiskit(Operator(gate), qubits) for gate, qubits in gates]
    joined = QuantumCircuit(len(touched))
    for gate, qubits in gates:
        joined.append(gate, [touched.index(qubit) for qubit in qubits])
    return [Channel.from_qiskit(Operator(joined), touched)]
