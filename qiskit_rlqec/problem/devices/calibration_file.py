"""A backend made from IBM's calibration CSV or from ``BackendProperties``.

Neither says all that a ``Target`` holds. What is filled in here is listed in ``assumptions``.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from qiskit.circuit import Delay, IfElseOp, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2, Options, QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from ...paths import as_path
from ..checks import printable, warn
from .csv_files.calibration_csv import LINK_GATES, Figures, Gate, read_csv


class _Clock(NamedTuple):
    """A device's dt in seconds, and the number of dt at whose multiples instructions start."""

    dt: float
    alignment: int

    def snapped(self, seconds: float | None) -> float | None:
        """The nearest time on the grid, if ``seconds`` is that but for a spreadsheet's rounding."""
        if seconds is None:
            return None
        nearest = round(seconds / self.dt / self.alignment) * self.alignment * self.dt
        return nearest if abs(nearest - seconds) < _ROUNDING else seconds


# The two grids that IBM's devices have had. The 0.5 ns of some is used in steps of 4 ns as well.
_CLOCKS = (_Clock(4e-9, 1), _Clock(2e-9 / 9, 16))
_ROUNDING = 0.5e-9
# The length of a one-qubit pulse on the slower of IBM's devices with each two-qubit gate.
_PULSE_SECONDS = {"cx": 35.5e-9, "ecr": 60e-9, "cz": 36e-9}


def read_calibration(source: Any) -> CalibratedBackend:
    """The backend that a CSV file's path, or ``BackendProperties``, describes.

    Raises:
        ValueError: The file is not a calibration, or is damaged; the message gives the cause.
    """
    if not isinstance(source, str | os.PathLike):
        return CalibratedBackend(_read_properties(source), lists_resets=True)
    path = as_path("backend", source)
    try:
        figures = read_csv(path)
    except ValueError as error:
        raise ValueError(printable(f"cannot read the calibration {path}: {error}")) from None
    for doubt in figures.doubts:
        warn(printable(f"the calibration {path} may be cut short: {doubt}"))
    return CalibratedBackend(figures, lists_resets=False)


class CalibratedBackend(BackendV2):  # type: ignore[misc]
    """A device as its calibration describes it. It runs nothing.

    Attributes:
        name: The device's name, or "" if the source does not give it.
        assumptions: A sentence for each thing that the source does not say.
        general: As in ``BackendProperties``.
    """

    max_circuits = None

    def __init__(self, figures: Figures, *, lists_resets: bool) -> None:
        super().__init__(name=figures.name)
        self._figures, self.general = figures, figures.general
        gates = dict(figures.gates)
        for qubit, values in figures.qubits.items():
            measurement = Gate(values.get("readout_length"), values.get("readout_error"))
            gates.setdefault(("measure", (qubit,)), measurement)
            gates.setdefault(("rz", (qubit,)), Gate(0.0, 0.0))
        clock = _likeliest_clock([gate.duration for gate in gates.values() if gate.duration])
        assumed = [
            f"The calibration gives no dt; instructions are taken to start every {clock.alignment} "
            f"dt of {clock.dt * 1e9:.3g} ns, which fits its durations best.",
            "The calibration does not list control flow; the device is taken to run if_else.",
            *(f"The calibration may be cut short: {doubt}." for doubt in figures.doubts),
            *_add_pulse_lengths(gates, clock),
            *([] if lists_resets else _add_resets(gates)),
        ]
        self.assumptions = tuple(assumed)
        self._target = _target(figures, gates, clock)

    @property
    def target(self) -> Target:
        return self._target

    def properties(self) -> CalibratedBackend:
        """What stands in for IBM's ``BackendProperties``: this object."""
        return self

    def qubit_property(self, qubit: int) -> dict[str, tuple[float, None]]:
        """Each of a qubit's figures, with None for its date."""
        return {name: (value, None) for name, value in self._figures.qubits.get(qubit, {}).items()}

    def faulty_qubits(self) -> list[int]:
        """The qubits that are marked as not operational."""
        return sorted(self._figures.faulty)

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: Any, **options: Any) -> Any:
        raise TypeError("a calibration cannot run circuits; submit them to the device itself")


def _read_properties(properties: Any) -> Figures:
    figures = Figures(str(properties.backend_name or ""), general=list(properties.general or ()))
    for qubit, records in enumerate(properties.qubits):
        known = properties.qubit_property(qubit) if records else {}
        figures.qubits[qubit] = {name: value for name, (value, _) in known.items()}
        if not figures.qubits[qubit].get("operational", True):
            figures.faulty.add(qubit)
    for gate in properties.gates:
        if gate.gate in ("sx", "x", "measure", "reset", *LINK_GATES):
            known = properties.gate_property(gate.gate, gate.qubits)
            length, error = (known.get(name, [None])[0] for name in ("gate_length", "gate_error"))
            works = known.get("operational", [True])[0]
            figures.gates[gate.gate, tuple(gate.qubits)] = Gate(length, error if works else 1.0)
    # IBM's own targets take a measurement's figures from its qubit.
    for qubit, values in figures.qubits.items():
        if "readout_length" in values:
            figures.gates.pop(("measure", (qubit,)), None)
    return figures


def _likeliest_clock(durations: Sequence[float]) -> _Clock:
    def misfits(clock: _Clock) -> int:
        tick = clock.dt * clock.alignment
        return sum(abs(time - round(time / tick) * tick) >= _ROUNDING for time in durations)

    return min(_CLOCKS, key=misfits)


def _add_pulse_lengths(gates: dict[Any, Gate], clock: _Clock) -> list[str]:
    """Give a length to the one-qubit pulses if none has any, and say so."""
    pulses = [key for key in gates if key[0] in ("sx", "x")]
    if any(gates[key].duration is not None for key in pulses):
        return []
    lengths = (_PULSE_SECONDS[name] for name, _ in gates if name in LINK_GATES)
    length = clock.snapped(max(lengths, default=_PULSE_SECONDS["cz"])) or 0.0
    gates.update({key: gates[key]._replace(duration=length) for key in pulses})
    return [f"The calibration gives no length for SX and X; it is taken as {length * 1e9:.3g} ns."]


def _add_resets(gates: dict[Any, Gate]) -> list[str]:
    """Add the reset of IBM's devices, a measurement and a conditional X, and say so."""
    for (name, qubits), gate in list(gates.items()):
        if name == "measure":
            pulse = gates["x", qubits].duration
            length = gate.duration and pulse and gate.duration + pulse
            gates["reset", qubits] = Gate(length, None)
    return ["The calibration lists no reset; one is taken to exist, as long as a readout and an X."]


def _target(figures: Figures, gates: dict[Any, Gate], clock: _Clock) -> Target:
    width = 1 + max((qubit for _, qubits in gates for qubit in qubits), default=-1)
    listed = [figures.qubits.get(qubit, {}) for qubit in range(width)]
    target = Target(
        num_qubits=width,
        dt=clock.dt,
        granularity=clock.alignment,
        pulse_alignment=clock.alignment,
        acquire_alignment=clock.alignment,
        qubit_properties=[QubitProperties(t1=own.get("T1"), t2=own.get("T2")) for own in listed],
    )
    tables: dict[str, dict[tuple[int, ...], InstructionProperties]] = {}
    for (name, qubits), gate in sorted(gates.items()):
        # An error of 1 is how IBM marks what does not work.
        error = 1.0 if name != "rz" and figures.faulty.intersection(qubits) else gate.error
        entry = InstructionProperties(clock.snapped(gate.duration), error)
        tables.setdefault(name, {})[qubits] = entry
    instructions = get_standard_gate_name_mapping()
    for name, table in tables.items():
        target.add_instruction(instructions[name], table)
    target.add_instruction(Delay(Parameter("t")), {(qubit,): None for qubit in range(width)})
    target.add_instruction(IfElseOp, name="if_else")
    return target
