"""Experiments from circuits to analysis, on Aer's Sampler and on the runtime's in local mode."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
from devices import TargetBackend, make_target, teleporting_policy
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_aer.primitives import SamplerV2

from qiskit_rlqec import Policy, Problem, baselines, scenarios
from qiskit_rlqec.control.baselines.detection import rival
from qiskit_rlqec.experiments import MemoryExperiment
from qiskit_rlqec.storage import container

# Decay is all that matters here, and one ancilla detects it.
CHIP = {"t1": [1e-4, 1e-4, 1.5e-4], "t2": [2e-4, 2e-4, 3e-4], "readout_error": 0.03}
BACKEND = TargetBackend(make_target(3, **CHIP))


def dual_rail(duration, backend=BACKEND, qubits=(1, 0)):
    problem = Problem.from_backend(backend, qubits, duration)
    code = rival(problem, "dual-rail code", 0.5)
    return Policy(problem, code.controller, name=code.name, learned=False, acceptance=0.5)


def run(experiment, shots=3000, backend=BACKEND, seed=1):
    options = {"backend_options": {"method": "density_matrix"}}
    sampler = SamplerV2.from_backend(backend, seed=1_000_003 * seed, options=options)
    return sampler.run(experiment.circuits, shots=shots).result()


@pytest.fixture(scope="module")
def policy():
    return dual_rail(20e-6)


@pytest.fixture(scope="module")
def experiment(policy):
    return MemoryExperiment(policy, BACKEND)


@pytest.fixture(scope="module")
def result(experiment):
    return run(experiment)


def test_aer_finds_what_was_predicted(policy, experiment, result):
    analysis, score = experiment.analyze(result), policy.evaluate()
    own, best, *_ = analysis.estimates
    assert analysis.agrees and (best.name, best.qubits, best.acceptance) == ("best qubit", (2,), 1)
    assert own.interval[0] < score.overlap < own.interval[1]
    assert own.predicted_overlap == pytest.approx(score.overlap, abs=2e-3)
    assert own.acceptance == pytest.approx(score.acceptance, abs=0.03) and own.acceptance < 0.85
    assert own.raw_interval[0] < own.predicted_raw_overlap < own.raw_interval[1] < score.overlap
    assert own.readout_error == pytest.approx((0.03, 0.03), abs=0.01)
    bits = result[0].data
    assert own.states[0].kept == bits.herald.get_int_counts()[0]
    first, *others = analysis.comparisons
    assert first.resolved and first.difference > 0.03 and first.shots_needed < 3000
    assert [c.resolved for c in others if c.rival == own.name] == [False]
    for text in (str(analysis), analysis._repr_html_()):
        assert f"{own.acceptance:.1%}" in text and "best qubit: resolved" in text
    assert len(analysis.plot().axes) == 2


def test_a_device_that_is_worse_than_its_calibration_shows_the_gap(experiment):
    worse = TargetBackend(make_target(3, **CHIP | {"t2": [5e-5, 5e-5, 3e-4]}, gate_error=0.02))
    analysis = experiment.analyze(run(experiment, backend=worse))
    own, best, *_ = analysis.estimates
    assert own.gap > 0.1 and not own.agrees and best.agrees and not analysis.agrees
    assert analysis.comparisons[0].resolved and analysis.comparisons[0].difference < 0
    assert "is worse than predicted" in str(analysis)


def test_a_readout_that_has_drifted_is_corrected_by_the_jobs_own_test(policy):
    experiment = MemoryExperiment(baselines.idle(policy.problem), BACKEND, rivals=False)
    drifted = TargetBackend(make_target(3, **CHIP | {"readout_error": 0.15}))
    (own,) = experiment.analyze(run(experiment, backend=drifted)).estimates
    assert own.agrees and own.raw_interval[1] < own.predicted_raw_overlap - 0.05


def test_several_durations_each_have_their_own_rivals(policy):
    policies = [policy, dual_rail(50e-6)]
    rivals = [baselines.idle(p.problem) for p in reversed(policies)]
    experiment = MemoryExperiment(policies, BACKEND, rivals=rivals)
    analysis = experiment.analyze(run(experiment, 1500))
    assert [round(e.duration * 1e6) for e in analysis.estimates] == [20, 20, 50, 50]
    assert analysis.agrees and analysis.estimates[2].acceptance < analysis.estimates[0].acceptance
    assert analysis.plot().axes[0].get_xlabel() == "time (µs)"
    with pytest.raises(ValueError, match="50 µs, but no policy"):
        MemoryExperiment(policy, BACKEND, rivals=rivals)


def test_feedback_with_a_herald_that_the_analysis_works_out():
    backend = TargetBackend(make_target(2, t1=2e-3, t2=1e-3))
    policy = teleporting_policy(backend)
    program = policy.program()
    kept = np.ones((program.ending.num_states, 2), dtype=bool)
    kept[program.entry[14], 0] = False
    policy._programs[program.steps] = replace(program, herald=(1,), kept=kept)
    experiment = MemoryExperiment(policy, backend, rivals=False)
    counts = experiment.circuits[0].count_ops()
    assert "if_else" in counts and "store" not in counts
    (own,) = experiment.analyze(run(experiment, 150, backend)).estimates
    assert own.agrees and own.overlap > 0.9 and 0.4 < own.predicted_acceptance < 0.8


@pytest.mark.filterwarnings("ignore")
def test_the_runtimes_sampler_in_local_mode():
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeManilaV2()
    experiment = MemoryExperiment(dual_rail(30e-6, backend, (3, 4)), backend, rivals=False)
    sampler = runtime.SamplerV2(backend, options={"simulator": {"seed_simulator": 5}})
    analysis = experiment.analyze(sampler.run(experiment.circuits, shots=500).result())
    assert analysis.agrees and analysis.estimates[0].acceptance < 0.9


def test_a_saved_experiment_has_the_same_circuits_and_analysis(experiment, result, tmp_path):
    experiment.save(tmp_path / "job.rlqec")
    loaded = MemoryExperiment.load(tmp_path / "job.rlqec")
    assert loaded.analyze(result) == experiment.analyze(result) and str(loaded) == str(experiment)
    assert loaded.circuits == experiment.circuits
    assert [c.metadata for c in loaded.circuits] == [c.metadata for c in experiment.circuits]


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("is_rival", True, "must start with a policy"),
        ("checked", [["nowhere", 0]], "checked"),
        ("fidelities", np.full(6, 1.5), "probabilities"),
        ("kept", np.ones(3, dtype=bool), "shape"),
    ],
)
def test_a_damaged_file_is_refused(experiment, tmp_path, key, value, cause):
    document = container.unpack("memory experiment", experiment.to_bytes())
    document["strategies"][0][key] = value
    (tmp_path / "job.rlqec").write_bytes(container.pack("memory experiment", document))
    with pytest.raises(ValueError, match=f"cannot load .*{cause}"):
        MemoryExperiment.load(tmp_path / "job.rlqec")


def test_circuits_may_be_shuffled_split_and_repeated(experiment, result):
    whole, parts = experiment.analyze(result), list(result)[::-1]
    assert experiment.analyze([PrimitiveResult(parts[:5]), PrimitiveResult(parts[5:])]) == whole
    twice = experiment.analyze([result, copy.deepcopy(result)]).estimates[0]
    assert twice.states[0].shots == 6000 and twice.interval[0] > whole.estimates[0].interval[0]


def test_a_result_from_other_circuits_is_refused(policy, experiment, result):
    other = MemoryExperiment(policy, BACKEND, rivals=False)
    with pytest.raises(ValueError, match="from another MemoryExperiment"):
        other.analyze(result)
    with pytest.raises(ValueError, match=r"lacks 1 of .* first circuits\[0\]"):
        experiment.analyze(list(result)[1:])
    (plain := QuantumCircuit(1)).measure_all()
    job = SamplerV2().run([plain] * len(result), shots=1)
    with pytest.raises(ValueError, match="not from this experiment's circuits"):
        experiment.analyze(job.result())
    with pytest.raises(TypeError, match=r"call its .result\(\)"):
        experiment.analyze(job)
    with pytest.warns(UserWarning, match="no metadata"):
        bare = experiment.analyze([SamplerPubResult(part.data) for part in result])
    assert bare == experiment.analyze(result)


def test_a_result_with_no_kept_shot_says_so(experiment, result):
    def discarded(part):
        ones = BitArray.from_samples([1] * part.data.result.num_shots, 1)
        return SamplerPubResult(DataBin(herald=ones, result=part.data.result), part.metadata)

    with pytest.raises(ValueError, match="at 20 µs has no fidelity: no shot was kept"):
        experiment.analyze([*map(discarded, list(result)[:6]), *list(result)[6:]])
    parts = list(result)
    parts[13] = discarded(parts[13])
    with pytest.warns(UserWarning, match="no shot of the state 1 was kept"):
        analysis = experiment.analyze(parts)
    assert math.isnan(analysis.estimates[2].overlap) and not analysis.comparisons[1].resolved
    assert "no fidelity" in str(analysis) and analysis.plot()


def test_bad_arguments(policy, experiment, result):
    with pytest.raises(ValueError, match="Problem.from_backend"):
        MemoryExperiment(baselines.idle(scenarios.bit_flip(steps=2)), BACKEND)
    with pytest.raises(ValueError, match="empty"):
        MemoryExperiment([], BACKEND)
    with pytest.raises(TypeError, match="only policies"):
        MemoryExperiment([policy.problem], BACKEND)
    with pytest.raises(ValueError, match="confidence"):
        experiment.analyze(result, confidence=1)
    with pytest.raises(ValueError, match="predicts a tie"):
        experiment.shots_needed("dual-rail code")
    assert experiment.shots_needed("best qubit", confidence=0.999) > experiment.shots_needed(
        "best qubit", confidence=0.9
    )
