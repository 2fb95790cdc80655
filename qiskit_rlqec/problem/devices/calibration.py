"""Read what a backend says about some of its qubits, and name whatever is missing."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from qiskit.circuit import Gate, ParameterExpression
from scipy.sparse.csgraph import connected_components

from .. import checks
from ..actions import STANDARD_GATES
from ..checks import warn
from .device import Device, Native, Qubit
from .sources import read_source
from .stand_ins import is_quarter_turn

# In order of preference, where a link offers several.
_TWO_QUBIT_GATES = (
    *("cx", "cz", "ecr", "cy", "iswap", "rxx", "rzz", "ryy", "rzx"),
    *("cp", "crz", "crx", "cry", "xx_plus_yy", "xx_minus_yy", "dcx", "ch", "csx", "cs", "csdg"),
)
# The transpiler cannot reverse these. Each makes a CX, or two of them do, at an angle of π.
_ONE_WAY_GATES = (
    "cy",
    "iswap",
    "dcx",
    "ch",
    "cp",
    "crz",
    "crx",
    "cry",
    "xx_plus_yy",
    "xx_minus_yy",
)
_USUAL_GATES = ("rz", "sx", "x")
# Turns about Z are a change of frame, so a target often gives them no calibration.
_VIRTUAL_GATES = ("rz", "p", "u1", "z", "s", "sdg", "t", "tdg")
# A readout is stuck if the chance of reading 1 depends on the state by less than this.
_LEAST_CONTRAST = 0.05
# No qubit that lives for more than a second lives for this many gates, so its time is in µs.
_MOST_GATES = 1e7
# Past this many seconds a lifetime is someone's way of writing infinity.
_FOR_EVER = 1e5
# No gate or measurement takes a second, and no dt a millisecond.
_LONGEST_INSTRUCTION, _LONGEST_DT = 1.0, 1e-3
_SYMMETRIC = "Where only the mean readout error is known, both directions are taken to have it."


class Calibration:
    """A view of a backend, in any form that ``read_source`` takes, on the physical ``qubits``.

    Its messages give physical qubits; its results use positions in ``qubits``.

    Attributes:
        assumptions: What has had to be assumed so far, in sentences for the verdict.
    """

    NAMELESS = "the target"

    def __init__(self, backend: Any, qubits: Sequence[int]) -> None:
        self.source, self._warns = read_source(backend), True
        self.target = target = self.source.target
        self.name = str(self.source.name or self.NAMELESS)
        self.assumptions = list(self.source.assumptions)
        self.width = target.num_qubits or 0
        self._faulty = self.source.faulty_qubits()
        self.qubits = self._usable(qubits)
        if target.dt is None:
            raise ValueError(f"{self.name} has no dt, the unit in which delays are written")
        self.dt = checks.positive(f"dt of {self.name}", target.dt)
        if self.dt > _LONGEST_DT:
            raise ValueError(f"dt of {self.name} is in seconds, such as 4e-9, but is {self.dt:g}")
        self.alignment = math.lcm(
            target.granularity, target.pulse_alignment, target.acquire_alignment
        )

    def _usable(self, qubits: Sequence[int]) -> tuple[int, ...]:
        if max(qubits, default=-1) >= self.width:
            raise ValueError(
                f"qubit {max(qubits)} is out of range: {self.name} has {self.width} qubits"
            )
        for qubit in (qubit for qubit in qubits if qubit in self._faulty):
            raise ValueError(f"qubit {qubit} of {self.name} is marked as not operational")
        return tuple(qubits)

    def glance(self, qubits: Sequence[int]) -> Calibration:
        """A view of other qubits of the same backend, which repairs them without a warning."""
        self._credible_lifetime  # noqa: B018  (computed once, for all the views)
        other = copy.copy(self)
        other.qubits, other.assumptions, other._warns = self._usable(qubits), [], False
        return other

    def chip(self) -> list[Qubit]:
        """Every qubit of the backend that is alive and has a whole calibration."""
        found = []
        for index in range(self.width):
            with suppress(ValueError, TypeError):
                view = self.glance([index])
                (t1,), (t2,) = view.lifetimes()
                natives = view.device(view.readable(), 0, connected=False).instructions
                found.append(Qubit(index, t1, t2, natives))
        return found

    def link_errors(self, qubits: Sequence[int]) -> dict[tuple[int, int], float]:
        """The error of each live and calibrated link among these physical qubits."""
        offered = self.target.qargs
        pairs = combinations(qubits, 2) if offered is None or None in offered else offered
        found, usable = {}, set(qubits)
        for a, b in sorted({tuple(sorted(pair)) for pair in pairs if len(pair) == 2}):
            with suppress(ValueError, TypeError):
                if {a, b} <= usable:
                    found[a, b] = min(native.error for native in self.glance((a, b))._links(True))
        return found

    def readable(self) -> list[int]:
        """The positions whose measurement is calibrated."""
        found = []
        for position in range(len(self.qubits)):
            with suppress(ValueError):
                found.append(self._measure(position).qubits[0])
        return found

    def _measure(self, position: int) -> Native:
        return self._native("measure", (position,))

    def to_dt(self, seconds: float) -> int:
        """A time in dt, rounded up to the alignment."""
        return self.alignment * math.ceil(seconds / self.dt / self.alignment - 1e-6)

    def assume(self, message: str) -> None:
        """Warn of a repair to the calibration, and keep it for the verdict."""
        if self._warns:
            warn(message)
        self.assumptions.append(f"{message[0].upper()}{message[1:]}.")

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
        natives += map(self._measure, measured)
        everyone = range(len(self.qubits))
        resets = [
            self._native("reset", (k,))
            for k in everyone
            if getattr(self._properties("reset", (k,)), "duration", None) is not None
        ]
        resettable = all(self._offers("reset", (k,)) for k in everyone)
        return Device(
            self.name,
            self.width,
            self.qubits,
            self.dt,
            self.alignment,
            feed_forward,
            (*natives, *resets),
            fixed_angles=tuple(sorted(self._pinned(natives).items())),
            untimed_reset=resettable and len(resets) < len(everyone),
            guessed_timing=self.source.is_file,
        )

    @cached_property
    def _credible_lifetime(self) -> float:
        tables = (self.target[name] for name in STANDARD_GATES if name in self.target)
        times = (getattr(entry, "duration", None) or 0.0 for t in tables for entry in t.values())
        return max(_MOST_GATES * max(times, default=0.0), 1.0)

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
            if self._warns and any(self._credible_lifetime < time < _FOR_EVER for time in (t1, t2)):
                warn(
                    f"qubit {qubit} reports T1 = {t1:g} s and T2 = {t2:g} s, which look like "
                    "microseconds; a target's times are in seconds, such as 162e-6"
                )
            if t2 > 2 * t1:
                self.assume(
                    f"qubit {qubit} reports T2 = {t2 * 1e6:.4g} µs, above 2 T1 = {t1 * 2e6:.4g} "
                    "µs, which no qubit can have; T2 is clamped to 2 T1"
                )
            t1s.append(t1)
            t2s.append(min(t2, 2 * t1))
        return t1s, t2s

    def readout_error(self, position: int) -> tuple[float, float]:
        """p(1|0) and p(0|1), which add up to 1 if the readout is stuck.

        A target holds only their mean; IBM's properties hold both.
        """
        qubit, mean = self.qubits[position], self._measure(position).error
        entries = ("prob_meas1_prep0", "prob_meas0_prep1", "readout_error")
        up, down, reported = (self.source.reported(qubit, entry) for entry in entries)
        # IBM's own mean can be from another run than the two directions. If the target agrees with
        # neither, it was edited or is newer, and it is what the user means.
        current = any(abs(value - mean) <= 0.02 * mean for value in ((up + down) / 2, reported))
        if not (current and 0 <= up <= 1 and 0 <= down <= 1):
            if self.source.properties is None or self.source.is_file:
                self.assumptions += [_SYMMETRIC] * (_SYMMETRIC not in self.assumptions)
            else:
                self.assume(
                    f"the properties of {self.name} give no matching pair, so both directions of "
                    f"qubit {qubit}'s readout error are taken as {mean:.3g}"
                )
            up = down = mean
        if up + down > 1 - _LEAST_CONTRAST:
            self.assume(
                f"the readout of qubit {qubit} of {self.name} is stuck, with p(1|0) = {up:.3g} and "
                f"p(0|1) = {down:.3g}; measuring it is taken to tell nothing"
            )
            return up / (up + down), 1 - up / (up + down)
        # A reported 0 is only below the calibration's resolution. Taken at its word, it would let
        # a strategy do anything at all after a misreading.
        floor = min(mean, 1 - up - down) / 10
        return up or floor, down or floor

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
        if values[0] > _LONGEST_INSTRUCTION:
            raise ValueError(
                f"the duration of {name} on {where} is {values[0]:g} s; a target's times are in "
                "seconds, such as 68e-9, and not in µs, ns or dt"
            )
        return Native(name, positions, self.to_dt(values[0]), values[1])

    def _fixed_angles(self, name: str) -> tuple[float, ...]:
        """The angles of a gate that is not offered at all of them; 0 stands in for a free one."""
        angles = self.target.operation_from_name(name).params
        free = [isinstance(angle, ParameterExpression) for angle in angles]
        if all(free):
            return ()
        return tuple(0.0 if f else float(angle) for f, angle in zip(free, angles, strict=True))

    def _pinned(self, natives: Sequence[Native]) -> dict[str, tuple[float, ...]]:
        """The gates that the transpiler cannot use as they are, with the angles to use them at."""
        pinned, known = {}, {(native.name, native.qubits) for native in natives}
        for name, qubits in known:
            if angles := self._fixed_angles(name):
                pinned[name] = angles
            elif name in _ONE_WAY_GATES and (name, qubits[::-1]) not in known:
                pinned[name] = (math.pi, 0.0)[: len(STANDARD_GATES[name].params)]
        return pinned

    def _gate(self, name: str) -> Gate:
        return STANDARD_GATES[name].base_class(*self._fixed_angles(name))

    def _one_qubit_gates(self, position: int) -> Iterator[Native]:
        offered = [
            name
            for name, gate in STANDARD_GATES.items()
            if gate.num_qubits == 1 and name != "id" and self._offers(name, (position,))
        ]
        names = [name for name in offered if not self._fixed_angles(name)]
        if "sx" not in names:
            # Of the rotations at one angle, only a quarter turn can make all the others.
            names += [n for n in offered if n not in names and is_quarter_turn(self._gate(n))][:1]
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
        if count == 1:
            return found
        linked = np.zeros((count, count))
        for native in found:
            linked[native.qubits] = 1
        _, groups = connected_components(linked, directed=False)
        cause = f"the link {' and the link '.join(dead)} is dead (gate error 1)" if dead else ""
        apart = [self.qubits[k] for k in np.flatnonzero(groups != groups[0])]
        if apart and connected:
            gates = ", ".join(_TWO_QUBIT_GATES[:9])
            raise ValueError(
                f"qubits {apart} are not connected to qubit {self.qubits[0]} within "
                f"{list(self.qubits)} on {self.name}: "
                + (cause or f"none of Qiskit's standard two-qubit gates ({gates}, ...) joins them")
            )
        if dead:
            self.assume(f"on {self.name}, {cause}; it is left out")
        return found
