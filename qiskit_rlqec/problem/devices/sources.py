"""The kinds of thing that can stand for a backend, and what they report beside their target."""

from __future__ import annotations

import math
import os
import re
from contextlib import suppress
from typing import Any, NamedTuple

from qiskit.transpiler import Target

_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}


class Source(NamedTuple):
    """A backend's data.

    Attributes:
        name: None for a bare ``Target``, or a file that was renamed.
        properties: IBM's ``BackendProperties`` or the like, if there are any.
        assumptions: What a reader had to fill in.
        is_file: Whether the target was built from a calibration, which lacks some timings.
    """

    name: str | None
    target: Target
    properties: Any
    assumptions: tuple[str, ...] = ()
    is_file: bool = False

    def reported(self, qubit: int, entry: str) -> float:
        """One of the qubit's properties, or NaN."""
        entries = {}
        if self.properties is not None:
            # Each provider has its own exception for a qubit that it does not list.
            with suppress(Exception):
                entries = self.properties.qubit_property(qubit)
        value = entries.get(entry, [None])[0]
        return math.nan if value is None else float(value)

    def faulty_qubits(self) -> set[int]:
        """The qubits that are marked as not operational."""
        return set(getattr(self.properties, "faulty_qubits", list)())

    def static_zz(self, a: int, b: int) -> float:
        """By how many hertz a qubit's frequency shifts when the other is in 1; 0 if unknown."""
        names = {f"zz_{x}{mark}{y}" for x, y in ((a, b), (b, a)) for mark in ("", "_")}
        for entry in getattr(self.properties, "general", None) or ():
            if entry.name in names and entry.value and math.isfinite(entry.value):
                if entry.unit not in _HERTZ:
                    raise ValueError(f"{entry.name} has the unit {entry.unit!r}, not a frequency's")
                return float(entry.value) * _HERTZ[entry.unit]
        return 0.0


def read_source(backend: Any) -> Source:
    """Take a ``BackendV2``, a ``Target``, ``BackendProperties`` or a calibration file's path."""
    if isinstance(backend, Target):
        return Source(None, backend, None)
    if isinstance(getattr(backend, "target", None), Target):
        original = _original(backend)
        source = _from_backend(backend)
        return source if original is None else source._replace(properties=original.properties())
    is_name = isinstance(backend, str) and backend.isidentifier() and not os.path.exists(backend)
    if (isinstance(backend, str | os.PathLike) and not is_name) or hasattr(
        backend, "qubit_property"
    ):
        from .calibration_file import read_calibration

        return _from_backend(read_calibration(backend))
    if any(kind.__name__ == "NoiseModel" for kind in type(backend).__mro__):
        raise TypeError(
            "backend is a NoiseModel, which has no lifetimes, timings or links; use "
            "Problem.from_noise_model(noise_model, actions), or give the backend that it came from"
        )
    called = f"; call it, as in {backend.__name__}()" if isinstance(backend, type) else ""
    came = f"{backend!r}, which is no file" if is_name else type(backend).__name__
    raise TypeError(
        "backend must be a BackendV2 or a Target, or else BackendProperties or the path of a "
        f"calibration CSV, got {came}{called}"
    )


def _from_backend(backend: Any) -> Source:
    properties = backend.properties() if hasattr(backend, "properties") else None
    assumptions = getattr(backend, "assumptions", None)
    return Source(
        getattr(backend, "name", None) or None,
        backend.target,
        properties,
        tuple(assumptions or ()),
        is_file=assumptions is not None,
    )


def _original(backend: Any) -> Any:
    """The fake backend that ``AerSimulator.from_backend`` copied, or None.

    The copy keeps the target and the name, but loses ZZ and the two directions of readout error.
    """
    copied = re.fullmatch(r"aer_simulator_from\((fake_\w+)\)", str(getattr(backend, "name", "")))
    if copied is None:
        return None
    try:
        from qiskit_ibm_runtime import fake_provider
    except ImportError:
        return None
    for kind in vars(fake_provider).values():
        if getattr(kind, "backend_name", None) == copied[1]:
            original = kind()
            return original if _lifetimes(original) == _lifetimes(backend) else None
    return None


def _lifetimes(backend: Any) -> list[tuple[float, float]]:
    return [(qubit.t1, qubit.t2) for qubit in backend.target.qubit_properties or () if qubit]
