"""The command, through its main function and as a process."""

import csv
import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest
from calibration_files import NEW, NEW_NAME
from qiskit import qasm3, qpy

from qiskit_rlqec import Policy, Problem, __version__, baselines, scenarios, training, verdict
from qiskit_rlqec.cli import main
from qiskit_rlqec.storage.problems import fingerprint

SMALL = "--num-qubits 1 --steps 4 --no-progress"


@pytest.fixture(scope="module")
def encoded():
    return baselines.encode_only(scenarios.bit_flip(num_qubits=3, steps=8, t_dec=50))


@pytest.fixture
def saved(run, encoded):
    encoded.save("saved.rlqec")
    return encoded


def test_help_and_import_load_nothing_heavy():
    script = """
import runpy, sys
sys.argv = ["qiskit-rlqec", "train", "--help"]
try:
    runpy.run_module("qiskit_rlqec", run_name="__main__")
except SystemExit as stop:
    print(stop.code, sorted({"numpy", "qiskit", "qutip", "numba", "torch"} & set(sys.modules)))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "--time-budget" in result.stdout and result.stdout.endswith("\n0 []\n")


def test_version(run):
    assert run("--version") == (0, f"qiskit-rlqec {__version__}\n", "")


def test_train_learns_saves_and_compares(run):
    status, out, err = run(
        "train --moments 1 4 --t-single 50 --steps 6 --shots 200 --time-budget 0.5 --no-progress"
    )
    policy = Policy.load("policy.rlqec")
    assert (status, policy.method, policy.seed) == (0, "value-iteration", 0)
    assert policy.evaluate().lifetime_gain >= 1 and policy.history
    idle = baselines.idle(policy.problem).evaluate()
    assert str(policy) in out and f"{idle.recoverable_information:.6f}" in out and "Aer" in out
    assert err.endswith("saved the policy as policy.rlqec\n")


def test_a_bare_train_asks_for_the_main_scenario(run, monkeypatch):
    def train_policy(problem, **options):
        assert (fingerprint(problem), options) == (main_scenario, {"progress": True})
        raise KeyboardInterrupt

    main_scenario = fingerprint(scenarios.bit_flip())
    monkeypatch.setattr(training, "train_policy", train_policy)
    assert run("train") == (130, "", "qiskit-rlqec: interrupted\n")
    assert os.listdir() == []


def test_train_passes_its_options_on(run, calls):
    scenario = "--layout chain --num-qubits 2 --t-dec 30 --readout-error 0.1 --steps 3"
    options = "--seed 7 --method natural-gradient --time-budget 2.5 --max-states 9 --device cuda"
    assert run(f"train {scenario} {options} --checkpoint c --no-validate --no-progress")[0] == 0
    ((problem, given),) = calls
    expected = scenarios.bit_flip("chain", num_qubits=2, t_dec=30, readout_error=0.1, steps=3)
    assert fingerprint(problem) == fingerprint(expected)
    assert given == {
        "seed": 7,
        "method": "natural-gradient",
        "time_budget": 2.5,
        "max_states": 9,
        "device": "cuda",
        "checkpoint": "c",
        "progress": False,
    }


@pytest.mark.parametrize(
    ("line", "build", "arguments"),
    [
        ("--scenario circuit_noise --num-qubits 2", "circuit_noise", {"num_qubits": 2}),
        (
            "--gate-error 0.01 --idle-error 1e-3 --num-qubits 1",
            "circuit_noise",
            {"num_qubits": 1, "gate_error": 0.01, "idle_error": 1e-3},
        ),
        ("--levels 3 --kerr 0.1", "cavity", {"levels": 3, "kerr": 0.1}),
        ("--rate 0.01 --num-qubits 1", "decay", {"num_qubits": 1, "rate": 0.01}),
    ],
)
def test_both_commands_take_each_scenario_and_the_objective(run, calls, line, build, arguments):
    for command in ("train --no-validate", "sweep"):
        assert run(f"{command} {line} --steps 3 --objective overlap --no-progress")[0] == 0
    expected = fingerprint(getattr(scenarios, build)(steps=3, **arguments))
    asked = [(fingerprint(problem), options["objective"]) for problem, options in calls]
    assert asked == [(expected, "overlap")] * 2


def test_start_brings_its_own_problem_unless_another_is_given(run, calls, saved):
    assert run("train --start saved.rlqec --no-validate")[0] == 0
    assert run("sweep --start saved.rlqec --num-qubits 3 --steps 8 --t-dec 70")[0] == 0
    expected = [saved.problem, scenarios.bit_flip(num_qubits=3, steps=8, t_dec=70)]
    assert [fingerprint(problem) for problem, _ in calls] == list(map(fingerprint, expected))
    assert [options["start"].to_bytes() for _, options in calls] == [saved.to_bytes()] * 2


def test_a_calibration_file_gives_a_verdict_and_a_circuit(run, monkeypatch):
    monkeypatch.setattr(training, "train_policy", lambda p, **_: baselines.best_qubit(p))
    Path(NEW_NAME).write_text(NEW, encoding="utf-8")
    device = f"--backend {NEW_NAME} --qubits 0 1 --duration 20us --t2-star 50us --rounds 2"
    status, out, _ = run(f"train {device} --circuit memory.qasm --no-validate")
    policy = Policy.load("policy.rlqec")
    expected = Problem.from_backend(NEW_NAME, [0, 1], 20e-6, t2_star=50e-6, rounds=2)
    assert status == 0 and fingerprint(policy.problem) == fingerprint(expected)
    assert str(verdict(policy)) in out and "cz $" in Path("memory.qasm").read_text()
    assert run(f"export policy.rlqec --backend {NEW_NAME}")[1] == Path("memory.qasm").read_text()


def test_a_fake_backend_is_found_by_name(run, calls):
    pytest.importorskip("qiskit_ibm_runtime")
    device = "--qubits 0 --duration 2e-5 --measured --no-echo --no-validate"
    for name in ("FakeNairobiV2", "fake_nairobi"):
        assert run(f"train --backend {name} {device}")[0] == 0
    assert [problem.device.name for problem, _ in calls] == ["fake_nairobi"] * 2
    assert "or fake_nairobi for an old snapshot" in run(f"train --backend ibm_nairobi {device}")[2]


def test_output_on_a_windows_code_page_is_readable(run, saved, monkeypatch):
    streams = {name: io.TextIOWrapper(io.BytesIO(), "cp1252") for name in ("stdout", "stderr")}
    with monkeypatch.context() as patch:
        for name, stream in streams.items():
            patch.setattr(sys, name, stream)
        assert main(["show", "saved.rlqec", "--compare"]) == 0 and main(["show", "a→量"]) == 1
    out, err = (stream.buffer.getvalue().decode("cp1252") for stream in streams.values())
    assert "CX 0->1" in out and "\\u" not in out and "a->\\u91cf: No such file" in err


def test_train_overwrites_only_when_asked(run, calls):
    for seed in (1, 2):
        assert run(f"train {SMALL} --no-validate --seed {seed}")[0] == 0
    assert run(f"train {SMALL} --no-validate --seed 3 -o policy-2.rlqec")[0] == 1
    assert {name: Policy.load(name).seed for name in os.listdir()} == {
        "policy.rlqec": 1,
        "policy-2.rlqec": 2,
    }
    assert run(f"train {SMALL} --no-validate --seed 4 -o policy-2.rlqec --overwrite")[0] == 0
    assert (Policy.load("policy-2.rlqec").seed, len(calls)) == (4, 3)


@pytest.mark.parametrize("output, expected", [("", 0), ("-o policy.rlqec", 1)])
def test_a_name_taken_during_training_loses_neither_file(run, calls, monkeypatch, output, expected):
    def train_policy(problem, stand_in=training.train_policy, **options):
        Path("policy.rlqec").write_text("theirs")
        return stand_in(problem, **options)

    monkeypatch.setattr(training, "train_policy", train_policy)
    status, _, err = run(f"train {SMALL} --no-validate --seed 5 {output}")
    assert status == expected and "saved the policy as policy-2.rlqec" in err
    assert (Path("policy.rlqec").read_text(), Policy.load("policy-2.rlqec").seed) == ("theirs", 5)


def test_a_full_disk_sends_the_policy_to_the_temporary_folder(run, calls, monkeypatch, tmp_path):
    def fsync(descriptor):
        if list(tmp_path.glob("*.tmp")):
            raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "other").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "other"))
    monkeypatch.setattr(os, "fsync", fsync)
    status, _, err = run(f"train {SMALL} --no-validate --seed 5")
    assert status == 1 and "No space left" in err and os.listdir() == ["other"]
    assert Policy.load(err.split("saved the policy as ")[1].strip()).seed == 5


def test_show(run, saved):
    assert run("show saved.rlqec") == (0, f"{saved}\n", "")
    lines = run("show saved.rlqec --compare")[1].split("(exact values)")[1].splitlines()
    assert sum(line.startswith((saved.name, "idle")) for line in lines) == 2


@pytest.mark.parametrize("style", ["if_test", "loop", "ibm"])
def test_export_writes_the_policys_circuit(run, saved, style):
    expected = qasm3.dumps(saved.to_circuit(style, steps=11))
    command = f"export saved.rlqec --style {style} --steps 11"
    assert run(command) == (0, expected, "")
    assert run(f"{command} -o a.qasm")[0] == run(f"{command} -o a.bin --format qpy")[0] == 0
    assert Path("a.qasm").read_text() == expected
    with open("a.bin", "rb") as file:
        assert qasm3.dumps(qpy.load(file)[0]) == expected


def test_validate_prints_the_report(run, saved):
    from qiskit_rlqec import validate

    report = validate(saved, shots=120, seed=4, steps=6, baselines=False)
    line = "validate saved.rlqec --shots 120 --seed 4 --steps 6 --no-baselines"
    assert run(line) == (0, f"{report}\n", "")


def test_sweep_trains_every_combination_once(run, calls):
    line = f"sweep {SMALL} --t-dec 10 20.5 --seeds 0 1 --directory out/runs --csv out/rows.csv"
    status, out, _ = run(line)
    assert (status, len(calls), len(out.splitlines())) == (0, 4, 5)
    assert run(line)[0] == 1
    assert run(f"{line} --overwrite")[1].count("reused") == len(calls) == 4
    rows = list(csv.DictReader(Path("out/rows.csv").read_text().splitlines()))
    assert [(row["problem"], row["seed"]) for row in rows] == [
        (f"num_qubits=1 t_dec={t} steps=4", seed) for t in (10, 20.5) for seed in "01"
    ]


def test_a_sweep_with_a_failed_run_fails(run, calls, monkeypatch):
    monkeypatch.setattr(training, "train_policy", lambda *_, **__: 1 / 0)
    status, out, _ = run(f"sweep {SMALL}")
    assert status == 1 and "failed: ZeroDivisionError" in out


@pytest.mark.parametrize(
    "line, expected, words",
    [
        ("fly", 2, "invalid choice"),
        ("train --steps many", 2, "invalid int value"),
        ("train --layout chian", 1, "Did you mean 'chain'?"),
        ("train --t-dec nan", 1, "t_dec must be a number"),
        ("train --num-qubits 50", 1, "above the limit"),
        ("train --moments 1 4 --layout chain", 1, "--layout belongs to the scenario bit-flip"),
        ("train --shots 0", 1, "shots must be at least"),
        ("train --shots 99999999999999", 1, "limit"),
        ("train -o missing/a.rlqec", 1, "missing/a.rlqec: No such file"),
        ("train -o .", 1, "Is a directory"),
        ("train -o saved.rlqec", 1, "--overwrite"),
        ("train -o a --checkpoint ./a", 1, "different files"),
        ("show nothing", 1, "nothing: No such file"),
        (f"show {__file__}", 1, "not a qiskit-rlqec file"),
        ("show \x1b[2J", 1, "\\x1b[2J"),
        ("export saved.rlqec -o a.txt", 1, "give --format"),
        ("export saved.rlqec --style flat", 1, "unknown style"),
        ("export saved.rlqec -o saved.rlqec --format qpy --overwrite", 1, "the policy itself"),
        ("sweep --method magic", 1, "unknown method"),
        ("sweep --directory saved.rlqec", 1, "is a file"),
        ("sweep --directory same --csv same", 1, "would be a folder"),
        ("sweep --directory same/runs --csv ./same", 1, "would be a folder"),
        ("sweep --directory new --csv new/a.rlqec", 1, "must not end in .rlqec"),
        ("sweep --directory new --csv other/rows.csv", 1, "No such file"),
        ("sweep --start saved.rlqec --csv saved.rlqec --overwrite", 1, "different files"),
        ("train -o a.qpy --circuit a.qpy", 1, "different files"),
        ("train --circuit a.txt", 1, "use .qpy or .qasm"),
        ("train --circuit missing/a.qpy", 1, "No such file"),
        ("train --rate 0.1 --t-dec 5", 1, "--t-dec belongs to the scenario bit-flip"),
        ("train --qubits 0 1", 1, "needs --backend and --duration"),
        ("train --duration soon", 2, "not a time"),
        ("train --backend a.csv --qubits 0 --duration 1us", 1, "a.csv: No such file"),
        ("sweep --objective speed", 1, "unknown objective"),
        ("sweep --seeds 1 1", 1, "distinct"),
    ],
    ids=lambda value: str(value).replace(__file__, "this"),
)
def test_an_error_is_one_line_and_comes_before_any_work(run, saved, calls, line, expected, words):
    status, out, err = run(line)
    assert (status, out, calls, os.listdir()) == (expected, "", [], ["saved.rlqec"])
    assert err.startswith("qiskit-rlqec: error: ") and words in err and err.count("\n") == 1
