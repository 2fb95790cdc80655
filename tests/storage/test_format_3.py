"""Files of version 3, which like all the .rlqec files here are never written again."""

import shutil

import numpy as np
import pytest
import stored_files
from qiskit.circuit.library import CXGate
from qiskit_aer.primitives import SamplerV2
from stored_files import FIXTURES

from qiskit_rlqec import MemoryExperiment, Noise, Policy, Problem, train_policy, validate

# R_Q, O_Q, the average fidelity and the acceptance.
SCORES = {
    "parallel": (0.9823965024, 0.9783372550, 0.9855581700, 0.9173570152),
    "detection": (0.9036109731, 0.9946020890, 0.9947692142, 0.8830649234),
    "cavity": (0.9269063746, 0.9408123403, 0.9532156504, 1.0),
}


@pytest.mark.parametrize("name", SCORES)
def test_a_policy_keeps_its_content_and_score(name):
    path = FIXTURES / f"{name}-v3.rlqec"
    policy = Policy.load(path)
    score = policy.evaluate()
    found = score.recoverable_information, score.overlap, score.average_fidelity, score.acceptance
    assert found == pytest.approx(SCORES[name], abs=1e-8)
    assert policy.timed.is_timed and policy.timed.extra
    old, new = stored_files.read(path.read_bytes()), stored_files.read(policy.to_bytes())
    np.testing.assert_equal({key: new[key] for key in old}, old)


def test_aer_confirms_a_stored_policy_with_layers_and_a_herald():
    policy = Policy.load(FIXTURES / "parallel-v3.rlqec")
    assert (policy.acceptance, policy.found_by) == (0.9, "a given construction")
    found = validate(policy, baselines=False, shots=4).estimates[0]
    expected = SCORES["parallel"][1::2]
    assert (found.aer_overlap, found.aer_acceptance) == pytest.approx(expected, abs=1e-8)


def test_an_experiment_can_still_be_run_and_analysed():
    experiment = MemoryExperiment.load(FIXTURES / "experiment-v3.rlqec")
    result = SamplerV2(seed=1).run(experiment.circuits, shots=20).result()
    own = experiment.analyze(result).estimates[0]
    # This sampler has no noise.
    assert (own.name, own.raw_overlap, own.acceptance) == ("dual-rail code", 1, 1)
    assert own.predicted_overlap == pytest.approx(SCORES["detection"][1], abs=2e-3)


def test_a_checkpoint_goes_on_with_its_best_controller(tmp_path):
    actions = [(CXGate(), (0, 1)), (CXGate(), (1, 0))]
    problem, reports = Problem(Noise.depolarizing([1e-2, 1e-4]), actions, steps=20), []
    path = shutil.copy(FIXTURES / "checkpoint-v3.rlqec", tmp_path)
    train_policy(
        problem, checkpoint=path, callback=reports.append, time_budget=1e-9, progress=False
    )
    assert reports[0].lifetime_gain > 16.6
