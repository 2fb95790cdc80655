"""Learn quantum error correction with feedback, and export it as a Qiskit dynamic circuit.

Names load on first use: Qiskit imports every installed plugin, and PyTorch takes seconds.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from . import analysis, baselines, plots
    from .chips import choose_qubits
    from .circuits.hardware.rules import check_ibm_rules
    from .circuits.passes.protect_delays import ProtectDelays
    from .experiments import MemoryExperiment
    from .learning.natural_gradient.settings import NaturalGradientSettings
    from .policy import Policy
    from .problem import scenarios
    from .problem.actions import Action
    from .problem.noise import Noise
    from .problem.problem import Problem
    from .problem.slots import Slot
    from .problem.tunable import AnyUnitary
    from .simulation.environments.environment import BatchedMemoryEnv, MemoryEnv
    from .students import train_student
    from .sweeps import sweep
    from .tradeoff import acceptance_curve
    from .training import train_policy
    from .validation.validate import validate
    from .validation.verdict import verdict

# Public name -> the module that defines it. A module is listed under its own last name.
_HOMES = {
    "Action": ".problem.actions",
    "AnyUnitary": ".problem.tunable",
    "BatchedMemoryEnv": ".simulation.environments.environment",
    "MemoryEnv": ".simulation.environments.environment",
    "MemoryExperiment": ".experiments",
    "NaturalGradientSettings": ".learning.natural_gradient.settings",
    "Noise": ".problem.noise",
    "Policy": ".policy",
    "Problem": ".problem.problem",
    "ProtectDelays": ".circuits.passes.protect_delays",
    "Slot": ".problem.slots",
    "acceptance_curve": ".tradeoff",
    "analysis": ".analysis",
    "baselines": ".baselines",
    "check_ibm_rules": ".circuits.hardware.rules",
    "choose_qubits": ".chips",
    "plots": ".plots",
    "scenarios": ".problem.scenarios",
    "sweep": ".sweeps",
    "train_policy": ".training",
    "train_student": ".students",
    "validate": ".validation.validate",
    "verdict": ".validation.verdict",
}

__all__ = [
    "Action",
    "AnyUnitary",
    "BatchedMemoryEnv",
    "MemoryEnv",
    "MemoryExperiment",
    "NaturalGradientSettings",
    "Noise",
    "Policy",
    "Problem",
    "ProtectDelays",
    "Slot",
    "acceptance_curve",
    "analysis",
    "baselines",
    "check_ibm_rules",
    "choose_qubits",
    "plots",
    "scenarios",
    "sweep",
    "train_policy",
    "train_student",
    "validate",
    "verdict",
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
