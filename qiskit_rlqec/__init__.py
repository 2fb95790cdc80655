"""Learn quantum error correction with feedback, and export it as a Qiskit dynamic circuit.

Names load on first use: Qiskit imports every installed plugin, and PyTorch takes seconds.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .policy import Policy
    from .problem import scenarios
    from .problem.actions import Action, Slot
    from .problem.noise import Noise
    from .problem.problem import Problem

# Public name -> the module that defines it. A module is listed under its own last name.
_HOMES = {
    "Action": ".problem.actions",
    "Noise": ".problem.noise",
    "Policy": ".policy",
    "Problem": ".problem.problem",
    "Slot": ".problem.actions",
    "scenarios": ".problem.scenarios",
}

__all__ = [
    "Action",
    "Noise",
    "Policy",
    "Problem",
    "Slot",
    "scenarios",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(_HOMES[name], __name__)
    value = getattr(module, name, module)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
