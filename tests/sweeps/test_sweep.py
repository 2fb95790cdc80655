"""What a sweep runs, keeps and reports. Training is replaced here by an instant stand-in."""

import csv
import errno
import math
import os
import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas
import pytest
import torch
from threadpoolctl import OpenBLASController, threadpool_info, threadpool_limits

from qiskit_rlqec import NaturalGradientSettings, Policy, baselines, scenarios, sweep, training
from qiskit_rlqec.learning import cores
from qiskit_rlqec.storage import container
from qiskit_rlqec.sweeps import write_csv
from qiskit_rlqec.sweeps.rows import COLUMNS
from qiskit_rlqec.tradeoff import detecting


class Inline(Executor):
    def submit(self, function, request):
        future = Future()
        future.set_result(function(request))
        return future


def problem(t_dec=10):
    return scenarios.bit_flip(num_qubits=1, t_dec=t_dec, steps=3)


def run(problems, **options):
    return sweep(problems, **{"executor": Inline(), "progress": False} | options)


@pytest.fixture
def trainer(monkeypatch):
    def train_policy(problem, *, seed, **options):
        train_policy.calls.append((seed, options))
        interrupted = bool(train_policy.hook(seed))
        controller = baselines.idle(problem).controller
        policy = Policy(problem, controller, name="idle", learned=False, seed=seed)
        policy.was_interrupted = interrupted
        return policy

    train_policy.calls, train_policy.hook = [], lambda seed: None
    monkeypatch.setattr(training, "train_policy", train_policy)
    return train_policy


def test_rows_come_in_order_with_exact_scores(trainer):
    rows = run({np.float64(10): problem(10), "slow": problem(20)}, seeds=np.array([3, 1]))
    assert all(tuple(row) == COLUMNS for row in rows)
    assert {type(v) for row in rows for v in row.values()} <= {str, int, float, bool, type(None)}
    table = pandas.DataFrame(rows)
    assert table[["problem", "seed"]].values.tolist() == [
        [10, 3],
        [10, 1],
        ["slow", 3],
        ["slow", 1],
    ]
    assert table.recoverable_information.tolist() == pytest.approx(np.exp([-0.6, -0.6, -0.3, -0.3]))
    assert set(table.baseline) == {"idle"} and set(table.status) == {"done"}


def test_acceptance_reaches_the_training_and_the_baseline(tmp_path, monkeypatch):
    def train_policy(problem, *, acceptance, **_):
        policy = max(detecting(problem, acceptance), key=lambda code: code.evaluate().overlap)
        policy.found_by = "a textbook"
        return policy

    monkeypatch.setattr(training, "train_policy", train_policy)
    three = scenarios.bit_flip(num_qubits=3, t_dec=100, steps=10)
    (row,) = run(three, acceptance=0.5, directory=tmp_path)
    policy = Policy.load(row["path"])
    assert policy.acceptance == 0.5 <= row["acceptance"] == policy.evaluate().acceptance < 1
    assert 0.5 <= row["baseline_acceptance"] < 1 and row["found_by"] == "a textbook"
    assert row["average_fidelity"] > row["overlap"] >= row["baseline_overlap"] - 1e-12
    with pytest.raises(ValueError, match="share of the runs"):
        run(three, acceptance=70)


def test_a_rerun_skips_finished_runs_under_any_name(trainer, tmp_path):
    first = run([problem(10), problem(20)], directory=tmp_path / "a" / "b")
    again = run({"x": problem(20), "y": problem(30), "z": problem(30)}, directory=tmp_path / "a/b")
    assert len(trainer.calls) == 3
    assert again[0] == first[1] | {"problem": "x", "reused": True}
    assert [row["reused"] for row in again] == [True, False, False]
    assert Policy.load(again[2]["path"]).evaluate().overlap == again[2]["overlap"]


def test_any_other_option_is_another_run(trainer, tmp_path):
    settings = NaturalGradientSettings(hidden=(4, 3), warm_start={"network/0.weight": np.ones(2)})
    variants = [{}, {"seeds": [1]}, {"max_states": 5}, {"time_budget": 9}]
    variants += [{"objective": "overlap"}, {"start": baselines.idle(problem())}]
    variants += [{"method": "natural-gradient", "settings": s} for s in (None, settings)]
    for options in variants * 2:
        run(problem(), directory=tmp_path, **options)
    assert run(problem(), directory=tmp_path, time_budget=9.0)[0]["reused"]
    assert len(trainer.calls) == len(os.listdir(tmp_path)) == len(variants)
    received = trainer.calls[-1][1]["settings"]
    assert (received.hidden, received.warm_start["network/0.weight"].tolist()) == ((4, 3), [1, 1])


def test_a_damaged_or_swapped_file_is_not_taken_for_a_result(trainer, tmp_path):
    first = run([problem(10), problem(20), problem(30)], directory=tmp_path)
    damaged, swapped, intact = (Path(row["path"]) for row in first)
    damaged.write_bytes(damaged.read_bytes()[:-1])
    swapped.write_bytes(intact.read_bytes())
    again = run([problem(10), problem(20), problem(30)], directory=tmp_path)
    assert again == [*first[:2], first[2] | {"reused": True}]


def test_a_failed_or_interrupted_run_is_reported_and_tried_again(trainer, tmp_path):
    trainer.hook = lambda seed: 1 / 0 if seed == 0 else seed == 1
    with pytest.warns(RuntimeWarning, match="2 of 3 runs.*seed 0: ZeroDivisionError"):
        rows = run(problem(), seeds=range(3), directory=tmp_path)
    assert [row["status"] for row in rows] == ["failed", "failed", "done"]
    assert rows[0]["lifetime_gain"] is None and "interrupted" in rows[1]["error"]
    trainer.hook = lambda seed: None
    rows = run(problem(), seeds=range(3), directory=tmp_path)
    assert [(row["error"], row["reused"]) for row in rows] == [(None, False)] * 2 + [(None, True)]


def test_a_full_disk_keeps_the_scores(trainer, tmp_path, monkeypatch):
    def fsync(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.warns(RuntimeWarning, match="not saved.*No space"):
        (row,) = run(problem(), directory=tmp_path)
    assert (row["lifetime_gain"], row["path"], os.listdir(tmp_path)) == (1, None, [])


def test_ctrl_c_keeps_finished_runs_and_cancels_the_rest(trainer, tmp_path, monkeypatch):
    futures = []

    class OnlyTheFirst(Inline):
        def submit(self, function, request):
            futures.append(Future() if futures else super().submit(function, request))
            return futures[-1]

    def interrupt(detail):
        if detail == "1 of 2 runs":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("qiskit_rlqec.monitoring.report", interrupt)
        run(problem(), seeds=[0, 1], directory=tmp_path, executor=OnlyTheFirst())
    assert futures[1].cancelled()
    rows = run(problem(), seeds=[0, 1], directory=tmp_path)
    assert [row["reused"] for row in rows] == [True, False]


def test_a_run_that_dask_blames_for_its_neighbour_is_tried_again_alone(trainer):
    distributed = pytest.importorskip("distributed")
    killed = distributed.KilledWorker("task", SimpleNamespace(address="a worker"), 3)
    seeds = []

    class Cluster(Inline):
        """Seed 0 kills its workers, and seed 2 was queued behind it each time."""

        def submit(self, function, request):
            seeds.append(container.unpack("request", request)["seed"])
            if seeds[-1] == 0 or seeds == [0, 1, 2]:
                (future := Future()).set_exception(killed)
                return future
            return super().submit(function, request)

    with pytest.warns(RuntimeWarning, match="1 of 3 runs.*seed 0: KilledWorker"):
        rows = run(problem(), seeds=range(3), executor=Cluster())
    assert [row["status"] for row in rows] == ["failed", "done", "done"]
    assert seeds == [0, 1, 2, 0, 2]


def test_no_run_takes_a_second_core(trainer, monkeypatch):
    monkeypatch.setattr(cores, "available_cores", lambda: 8)
    seen = []
    trainer.hook = lambda seed: seen.append(cores.has_second_core())
    run(problem())
    assert seen == [False]


def test_a_log_gets_a_few_plain_lines(trainer, capsys):
    run(problem(), seeds=range(30), progress=True)
    log = capsys.readouterr().err
    assert "\r" not in log and log.count("\n") < 6 and log.endswith("30 of 30 runs\n")


def test_a_data_frame_is_written_as_its_rows_are(trainer, tmp_path):
    def written(rows):
        write_csv(rows, tmp_path / "rows.csv")
        return (tmp_path / "rows.csv").read_text(encoding="utf-8")

    rows = run({"=a": problem(10), "b": problem(20)})
    rows[0]["error"] = "the policy was not saved"
    table = pandas.DataFrame(rows)
    assert written(table) == written(table.set_index("problem")) == written(rows)
    assert written(table.groupby("problem").seed.max()) == '"problem","seed"\n"\'=a",0\n"b",0\n'
    for wrong in ("rows.csv", rows[0], [[1, 2]]):
        with pytest.raises(TypeError, match="rows must be a list of dicts"):
            written(wrong)


def test_runs_on_threads_use_one_core_each_and_restore_the_settings(trainer):
    def threads():
        blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        return max(blas)

    together, seen = threading.Barrier(2, timeout=60), []

    def hook(seed):
        together.wait()
        seen.append((threads(), torch.get_num_threads()))

    trainer.hook, original = hook, torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(2) as executor:
            # Some versions let no other thread change a limit until its owner lets go.
            getattr(OpenBLASController, "clear_controlling_thread", lambda: None)()
            before = threads()
            run(problem(), seeds=range(4), executor=executor)
            assert (threads(), torch.get_num_threads()) == (before, 3)
        with ThreadPoolExecutor(1) as fresh:
            assert fresh.submit(torch.get_num_threads).result() == 3
    finally:
        torch.set_num_threads(original)
    assert seen == [(1, 1)] * 4


def test_names_stay_text_in_paths_and_in_csv(trainer, tmp_path):
    names = ["../../up", "/root", "=1+1", " @SUM(A1)", "-2+3", "a;=b\r\n=c", "\0", "é" * 999, -0.5]
    problems = {name: problem(10 + index) for index, name in enumerate(names)}
    rows = run(problems, directory=tmp_path / "a" / "b")
    assert [row["problem"] for row in rows] == names
    files = {path for path in tmp_path.rglob("*") if path.is_file()}
    assert {path.parent for path in files} == {tmp_path / "a" / "b"} and len(files) == len(names)
    rows[0]["lifetime_gain"] = math.inf
    write_csv(rows, tmp_path / "rows.csv")
    with open(tmp_path / "rows.csv", encoding="utf-8", newline="") as file:
        cells = [row["problem"] for row in csv.DictReader(file)]
    assert cells[2:6] + cells[-1:] == ["'=1+1", "' @SUM(A1)", "'-2+3", "a;=b\\r\\n=c", "-0.5"]
    table = pandas.read_csv(tmp_path / "rows.csv")
    assert table.lifetime_gain.tolist() == [math.inf] + [1.0] * 8 and table.error.isna().all()


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"problems": []}, ValueError, "problems. must be at least 1"),
        ({"problems": {"a": scenarios.bit_flip}}, TypeError, r"problems\['a'\] must be a Problem"),
        ({"seeds": 5}, TypeError, r"range\(5\)"),
        ({"seeds": [-1]}, ValueError, "seed must be at least 0"),
        ({"method": "value_iteration"}, ValueError, "Did you mean"),
        ({"time_budget": -1}, ValueError, "time_budget"),
        ({"max_states": 0}, ValueError, "max_states"),
        ({"settings": {"epochs": 3}}, TypeError, "settings"),
        ({"start": "policy.rlqec"}, TypeError, "start must be a Policy"),
        ({"executor": "dask"}, TypeError, "executor must be"),
        ({"workers": 2}, ValueError, "not both"),
        ({"executor": None, "workers": 0}, ValueError, "workers must be at least 1"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(trainer, tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        run(**{"problems": [problem()], "directory": tmp_path / "new"} | options)
    assert (trainer.calls, os.listdir(tmp_path)) == ([], [])
