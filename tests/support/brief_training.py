"""Settings under which every stage of the default learner still runs, but gives up sooner."""

from unittest import mock

from qiskit_rlqec.control.search.settings import SETTINGS


def briefly():
    """A context manager, which also has ``start``."""
    brief = {"most_rounds": 2, "patience": 1, "polish_patience": (2, 1), "traced_states": 60}
    return mock.patch.dict(vars(SETTINGS), brief)
