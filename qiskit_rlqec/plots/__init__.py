"""Pictures of policies and results. Each is one call that returns a matplotlib ``Figure``.

A figure shows itself in a notebook; elsewhere, use ``figure.savefig(path)``. Nothing here uses
``pyplot``, so no backend, style or list of open figures is touched.
"""

from .curves import information, learning_curve
from .detection import acceptance_curve, experiment
from .diagram import state_diagram
from .oscillators import fidelity, oscillator_code
from .results import hidden_map, sweep, validation
from .sequences import activations, gate_sequence

__all__ = [
    "acceptance_curve",
    "activations",
    "experiment",
    "fidelity",
    "gate_sequence",
    "hidden_map",
    "information",
    "learning_curve",
    "oscillator_code",
    "state_diagram",
    "sweep",
    "validation",
]
