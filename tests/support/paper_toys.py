"""Small problems and networks for the tests of the paper's method."""

from functools import cache

import numpy as np
import qutip
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, XGate
from random_problems import on

from qiskit_rlqec import NaturalGradientSettings, Noise, Problem, train_policy

PAULIS = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]


def refuge_noise():
    """Qubit 0 depolarises a hundred times as fast as qubit 1."""
    return Noise([np.sqrt(r) * on(p, q, 2) for q, r in enumerate([2e-3, 2e-5]) for p in PAULIS])


def refuge(steps=12):
    """Two CX gates in the right order save the state; a measurement at the wrong time ends it."""
    actions = [(CXGate(), (0, 1)), (CXGate(), (1, 0)), (Measure(), 0), (Measure(), 1), (XGate(), 0)]
    return Problem(refuge_noise(), actions, steps=steps)


def small(**changes):
    values = {"hidden": (24, 24), "batch_size": 32, "learning_rate": 2e-3, "solver_iterations": 4}
    return NaturalGradientSettings(**values | changes)


@cache
def refuge_policy():
    settings = small(epochs=100)
    return train_policy(refuge(), method="natural-gradient", settings=settings, progress=False)


def index_of(problem, label):
    return [action.label for action in problem.actions].index(label)
