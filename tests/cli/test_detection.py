"""The command detect."""

import os
from functools import partial
from pathlib import Path

import pytest
from calibration_files import NEW, NEW_NAME
from qiskit import qpy

from qiskit_rlqec import Policy, tradeoff, training, verdict
from qiskit_rlqec.experiments import MemoryExperiment
from qiskit_rlqec.tradeoff import detecting


@pytest.fixture(autouse=True)
def calibration(run):
    Path(NEW_NAME).write_text(NEW, encoding="utf-8")


def test_from_a_calibration_to_the_qubits_the_verdict_the_curve_and_the_circuits(run, monkeypatch):
    monkeypatch.setattr(training, "train_policy", lambda p, **o: detecting(p, o["acceptance"])[0])
    short = partial(tradeoff.acceptance_curve, acceptances=[0.6])
    monkeypatch.setattr(tradeoff, "acceptance_curve", short)
    os.mkdir("detection")
    status, out, _ = run(
        f"detect {NEW_NAME} --num-qubits 2 --acceptance 0.6 --duration 8us --no-progress"
    )
    folder = Path("detection-2")
    policy = Policy.load(folder / "policy.rlqec")
    first, second = policy.problem.device.qubits
    assert status == 0 and {first, second} == {1, 2} and policy.acceptance == 0.6
    assert f"Qubits {first}, {second};" in out and str(verdict(policy)) in out and "60.0%" in out
    with open(folder / "circuits.qpy", "rb") as file:
        assert qpy.load(file) == MemoryExperiment.load(folder / "experiment.rlqec").circuits
    assert "herald" in (folder / "memory.qasm").read_text()
    assert (folder / "curve.png").read_bytes().startswith(b"\x89PNG")
    status, out, _ = run("show detection-2/policy.rlqec --compare")
    assert status == 0 and " kept " in out and f"{policy.evaluate().acceptance:.1%}" in out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{NEW_NAME} --acceptance 70", "--acceptance is a share"),
        (f"{NEW_NAME} --num-qubits 0", "--num-qubits"),
        (f"{NEW_NAME} -o {NEW_NAME}", "must be a folder"),
        (f"{NEW_NAME} -o taken", "give --overwrite"),
        (f"{NEW_NAME} -o no/such/folder", "No such file"),
        ("missing.csv", "missing.csv: No such file"),
    ],
)
def test_bad_input_is_refused_before_any_work(run, calls, line, cause):
    os.mkdir("taken")
    Path("taken", "curve.png").touch()
    status, _, err = run(f"detect {line}")
    assert status == 1 and cause in err and not calls
    assert sorted(os.listdir()) == [NEW_NAME, "taken"]


def test_train_passes_on_the_acceptance_and_the_average_fidelity(run, calls):
    options = "--acceptance 0.8 --objective average-fidelity --no-validate"
    assert run(f"train --num-qubits 1 --steps 3 {options}")[0] == 0
    assert (calls[0][1]["acceptance"], calls[0][1]["objective"]) == (0.8, "average_fidelity")
