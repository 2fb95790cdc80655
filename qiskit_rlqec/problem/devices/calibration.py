"""Read what a backend says about some of its qubits, and name whatever is missing."""

from __future__ import annotations

import inspect
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from qiskit.circuit import Parameter
from qiskit.transpiler import Target
from scipy.sparse.csgraph import connected_components

from .. import checks
from ..actions import STANDARD_GATES
from .device import Device, Native

# In order of preference, where a link offers several.
_TWO_QUBIT_GATES = ("cx", "cz", "ecr", "cy", "iswap")
_USUAL_GATES = ("rz", "sx", "x")
# Turns about Z are a change of frame, so a target often gives them no calibration.
_VIRTUAL_GATES = ("rz", "p", "u1", "z", "s", "sdg", "t", "tdg")
_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


def warn(message: str) -> None:
    """Warn, and point at the caller's line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


class Calibration:
    """A view of a ``BackendV2`` or a ``Target`` on the physical ``qubits``.

    Its messages give physical qubits; its results use positions in ``qubits``.
    """

    NAMELESS = "the target"

    def __init__(self, backend: Any, qubits: Sequence[int]) -> None:
        target = backend if isinstance(backend, Target) else getattr(backend, "target", None)
        if not isinstance(target, Target):
            raise TypeError(
                f"backend must be a BackendV2 or a Target, got {type(backend).__name__}"
            )
        self.backend, self.target, self.qubits = backend, target, tuple(qubits)
        self.name = str(getattr(backend, "name", None) or self.NAMELESS)
        self.width = target.num_qubits or 0
        if max(self.qubits) >= self.width:
            raise ValueError(
                f"qubit {max(self.qubits)} is out of range: {self.name} has {self.width} qubits"
            )
        if target.dt is None:
            raise ValueError(f"{self.name} has no dt, the unit in which delays are written")
        self.dt = checks.positive(f"dt of {self.name}", target.dt)
        self.alignment = math.lcm(
            target.granularity, target.pulse_alignment, target.acquire_alignment
        )

    def to_dt(self, seconds: float) -> int:
        """A time in dt, rounded up to the alignment."""
        return self.alignment * math.ceil(seconds / self.dt / self.alignment - 1e-6)

    def require(self, name: str, why: str) -> None:
        """Raise ValueError unless the backend lists the instruction ``name``."""
        if name not in self.target.operation_names:
            raise ValueError(f"{self.name} does not support {name}, {why}")

    def device(self, measured: Sequence[int], feed_forward: int, *, connected: bool) -> Device:
        """The native instructions, with measurement on the positions ``measured``.

        With ``connected``, live links must join all the qubits.
        """
        self.require("delay", "which is how a qubit waits")
        natives = self._links(connected)
        natives += [n for k in range(len(self.qubits)) for n in self._one_qubit_gates(k)]
        natives += [self._native("measure", (k,)) for k in measured]
        natives += [
            self._native("reset", (k,))
            for k in range(len(self.qubits))
            if getattr(self._properties("reset", (k,)), "duration", None) is not None
        ]
        return Device(
            self.name,
            self.width,
            self.qubits,
            self.dt,
            self.alignment,
            feed_forward,
            tuple(natives),
        )

    def lifetimes(self) -> tuple[list[float], list[float]]:
        """T1 and T2 of each qubit, with T2 clamped to 2 T1."""
        known = self.target.qubit_properties or [None] * self.width
        t1s, t2s = [], []
        for qubit in self.qubits:
            given = {name: getattr(known[qubit], name.lower(), None) for name in ("T1", "T2")}
            if missing := [name for name, value in given.items() if value is None]:
                raise ValueError(f"{self.name} has no {' and no '.join(missing)} for qubit {qubit}")
            t1, t2 = (
                checks.positive(f"{name} of qubit {qubit}", value, infinite=True)
                for name, value in given.items()
            )
            if t2 > 2 * t1:
                warn(
                    f"qubit {qubit} reports T2 = {t2 * 1e6:.4g} µs, above 2 T1 = {t1 * 2e6:.4g} "
                    "µs, which no qubit can have; T2 is clamped to 2 T1"
                )
            t1s.append(t1)
            t2s.append(min(t2, 2 * t1))
        return t1s, t2s

    def readout_error(self, position: int) -> tuple[float, float]:
        """p(1|0) and p(0|1). A target holds only their mean; IBM's backends hold both."""
        mean = self._native("measure", (position,)).error
        report = self.backend.properties() if hasattr(self.backend, "properties") else None
        entries = report.qubit_property(self.qubits[position]) if report is not None else {}
        up, down = (entries.get(n, [math.nan])[0] for n in ("prob_meas1_prep0", "prob_meas0_prep1"))
        # If they disagree, the target was edited or is newer, and it is what the user means.
        if not abs((up + down) / 2 - mean) <= 0.02 * mean:
            return mean, mean
        # A reported 0 is only below the calibration's resolution. Taken at its word, it would let
        # a strategy do anything at all after a misreading.
        return up or mean / 10, down or mean / 10

    def _physical(self, positions: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.qubits[k] for k in positions)

    def _offers(self, name: str, positions: Sequence[int]) -> bool:
        return bool(self.target.instruction_supported(name, self._physical(positions)))

    def _properties(self, name: str, positions: Sequence[int]) -> Any:
        table = self.target[name] if self._offers(name, positions) else {}
        return table.get(self._physical(positions)) or table.get(None)

    def _native(self, name: str, positions: tuple[int, ...]) -> Native:
        physical = self._physical(positions)
        where = f"qubit {physical[0]}" if len(physical) == 1 else f"qubits {physical}"
        if not self._offers(name, positions):
            raise ValueError(f"{self.name} does not support {name} on {where}")
        values = []
        for field, check in (("duration", checks.non_negative), ("error", checks.probability)):
            value = getattr(self._properties(name, positions), field, None)
            if value is None and name not in _VIRTUAL_GATES and (name, field) != ("reset", "error"):
                raise ValueError(f"{self.name} has no {field} for {name} on {where}")
            values.append(check(f"the {field} of {name} on {where}", value or 0.0))
        return Native(name, positions, self.to_dt(values[0]), values[1])

    def _one_qubit_gates(self, position: int) -> Iterator[Native]:
        names = [
            name
            for name, gate in STANDARD_GATES.items()
            if gate.num_qubits == 1 and name != "id" and self._offers(name, (position,))
            # A rotation that is offered at one angle only is no use to the transpiler.
            if all(isinstance(p, Parameter) for p in self.target.operation_from_name(name).params)
        ]
        if not names:
            raise ValueError(f"{self.name} has no one-qubit gates on qubit {self.qubits[position]}")
        for name in _USUAL_GATES if set(_USUAL_GATES) <= set(names) else sorted(names):
            native = self._native(name, (position,))
            if native.error >= 1:
                raise ValueError(
                    f"qubit {self.qubits[position]} of {self.name} is dead: its {name} gate "
                    "reports an error of 1"
                )
            yield native

    def _links(self, connected: bool) -> list[Native]:
        """One two-qubit gate for each live link, in each direction in which it is offered."""
        count = len(self.qubits)
        found: list[Native] = []
        dead = []
        for pair in combinations(range(count), 2):
            offered = False
            for name in _TWO_QUBIT_GATES:
                ways = [self._native(name, w) for w in (pair, pair[::-1]) if self._offers(name, w)]
                offered = offered or bool(ways)
                if alive := [native for native in ways if native.error < 1]:
                    found += alive
                    break
            else:
                dead += [str(self._physical(pair))] * offered
        linked = np.zeros((count, count))
        for native in found:
            linked[native.qubits] = 1
        _, groups = connected_components(linked, directed=False)
        cause = f"the link {' and the link '.join(dead)} is dead (gate error 1)" if dead else ""
        apart = [self.qubits[k] for k in np.flatnonzero(groups != groups[0])]
        if apart and connected:
            gates = ", ".join(_TWO_QUBIT_GATES)
            raise ValueError(
                f"qubits {apart} are not connected to qubit {self.qubits[0]} within "
                f"{list(self.qubits)} on {self.name}: "
                + (cause or f"no two-qubit gate ({gates}) joins them")
            )
        if dead:
            warn(f"on {self.name}, {cause}; it is left out")
        return found
