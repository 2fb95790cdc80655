from concurrent.futures import ThreadPoolExecutor

import pytest

from qiskit_rlqec import Policy, baselines, training
from qiskit_rlqec.cli import main
from qiskit_rlqec.sweeps import scheduling


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def calls(monkeypatch):
    """What train_policy is asked; it answers at once, with the idle qubit."""
    asked = []

    def train_policy(problem, **options):
        asked.append((problem, options))
        controller = baselines.idle(problem).controller
        return Policy(problem, controller, name="idle", learned=False, seed=options.get("seed"))

    monkeypatch.setattr(training, "train_policy", train_policy)
    monkeypatch.setattr(scheduling, "LocalProcesses", ThreadPoolExecutor)
    return asked
