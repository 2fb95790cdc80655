"""Policy: its file, its circuits and its words."""

import copy
import io
import subprocess
import sys

import numpy as np
import pytest
from qiskit import qasm3
from qiskit.circuit.library import CXGate
from random_problems import scripted_controller
from stored_files import FIXTURES, lindblad_policy

from qiskit_rlqec import Action, Noise, Policy, Problem, baselines, scenarios
from qiskit_rlqec import policy as module


@pytest.fixture(scope="module")
def policy():
    return baselines.repetition(scenarios.bit_flip(steps=16, t_dec=100))


def ticks(circuit):
    return sum(item.operation.label == "tick" for item in circuit.data)


def test_a_loaded_policy_exports_the_very_same_circuit(policy, tmp_path, monkeypatch):
    policy.save(tmp_path / "a.rlqec")
    monkeypatch.setattr(module, "program_for", lambda *_, **__: pytest.fail("decoded again"))
    loaded = Policy.load(str(tmp_path / "a.rlqec"))
    assert (loaded.evaluate(), str(loaded)) == (policy.evaluate(), str(policy))
    for style in ("if_test", "loop", "ibm"):
        assert qasm3.dumps(loaded.to_circuit(style)) == qasm3.dumps(policy.to_circuit(style))


def test_a_round_trip_keeps_the_record_of_the_run(tmp_path):
    policy = lindblad_policy()
    policy.save(tmp_path / "a.rlqec")
    loaded = Policy.load(tmp_path / "a.rlqec")
    for name in ("name", "learned", "method", "seed", "history", "notes"):
        assert getattr(loaded, name) == getattr(policy, name)
    np.testing.assert_equal(loaded.weights, policy.weights)
    assert loaded.student is None


def test_a_policy_that_cannot_be_saved_leaves_the_old_file(tmp_path):
    policy, path = lindblad_policy(), tmp_path / "a.rlqec"
    policy.save(path)
    before = path.read_bytes()
    policy.weights["huge"] = np.broadcast_to(0.0, 2**40)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        policy.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_bad_paths(policy, tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere"):
        Policy.load(tmp_path / "nowhere")
    with pytest.raises(TypeError, match="path must be a string or a Path"):
        policy.save(3)


def test_style_and_steps(policy):
    assert qasm3.dumps(policy.to_circuit()) == qasm3.dumps(policy.to_circuit("if_test"))
    assert ticks(policy.to_circuit()) == 16
    assert ticks(policy.to_circuit("ibm", steps=9)) == 9
    assert "while_loop" in policy.to_circuit("loop").count_ops()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"style": "if-test"}, "Did you mean 'if_test'"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"steps": 10**9}, "above the limit"),
        ({"style": "loop", "backend": object()}, "has the style 'ibm'"),
    ],
)
def test_bad_options_of_to_circuit(policy, options, message):
    with pytest.raises(ValueError, match=message):
        policy.to_circuit(**options)


def test_the_heading_never_passes_a_baseline_off_as_learned(policy):
    assert str(policy).startswith(f"Baseline, not learned: {policy.name}\n")
    assert "baseline" in repr(policy)
    run = copy.copy(policy)
    run.method, run.seed, run.notes = "value-iteration", 3, ("Out of time.",)
    heading, note = str(run).splitlines()[:2]
    assert heading.startswith("Baseline, not learned") and "seed 3) did not beat it" in heading
    assert note == "Note: Out of time."
    run.learned, run.name = True, "learned"
    assert str(run).startswith("Learned policy (value-iteration, seed 3)\n")


def test_a_users_text_stays_text():
    text = "<script>\x1b[2J"
    problem = Problem(Noise.bit_flip([0.1, 0.1]), [Action(CXGate(), (0, 1), label=text)], steps=6)
    policy = Policy(problem, scripted_controller(problem, [text]), name=text, notes=[text])
    assert "\x1b" not in str(policy) + repr(policy) + policy._repr_html_()
    assert "<script>" not in policy._repr_html_()
    assert policy._repr_html_().count("&lt;script&gt;") >= 3


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "cp932", "ascii"])
def test_a_policy_prints_on_any_code_page(policy, encoding, monkeypatch):
    named = Policy(policy.problem, policy.controller, name="Ωμέγα 🙂", learned=False)
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    print(named, repr(named))
    text = stream.buffer.getvalue().decode(encoding)
    assert ("CX 0→" if encoding == "cp932" else "CX 0->") in text and r"\U0001f642" in text
    assert "🙂" in named._repr_html_()


def test_scores_follow_what_is_assigned():
    def bare(rate, steps):
        return baselines.idle(Problem(Noise.bit_flip([rate]), steps=steps))

    policy = bare(1e-2, 5)
    policy.evaluate()
    policy.problem.steps = 30
    assert policy.evaluate() == bare(1e-2, 30).evaluate()
    policy.problem = bare(1e-3, 30).problem
    assert policy.evaluate() == bare(1e-3, 30).evaluate()


def test_a_note_does_not_make_a_run_interrupted(policy):
    assert not Policy(policy.problem, policy.controller, notes=["uninterrupted"]).was_interrupted


def test_using_a_saved_policy_imports_nothing_heavy():
    script = f"""
import sys
from qiskit_rlqec import Policy
policy = Policy.load({str(FIXTURES / "lindblad-v1.rlqec")!r})
str(policy), policy.to_circuit(), policy.to_circuit("loop"), policy.stepper(), policy.student
print(sorted({{"torch", "qiskit_aer", "qiskit_rlqec.plots", "gymnasium"}} & set(sys.modules)))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr
