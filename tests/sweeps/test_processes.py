"""Sweeps in real processes: local ones, and a Dask cluster on this machine."""

import csv
import json
import os
import subprocess
import sys
import time

import pytest
import worker_tasks

from qiskit_rlqec import Policy
from qiskit_rlqec.sweeps.processes import LocalProcesses

pytestmark = pytest.mark.skipif(os.name != "posix", reason="kills processes with SIGKILL")


def test_a_worker_that_dies_costs_only_its_own_task(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    pool = LocalProcesses(1)
    try:
        tasks = [worker_tasks.describe] * 2 + [worker_tasks.die, worker_tasks.describe]
        first, second, killed, third = [pool.submit(task, b"") for task in tasks]
        assert first.result() == second.result() != third.result()
        assert third.result().split()[1:] == [b"1", b"1"]
        assert "killed by signal 9" in str(killed.exception())
        endless = pool.submit(worker_tasks.wait_for_ever, bytes(tmp_path / "started"))
        while not (tmp_path / "started").exists() and not endless.done():
            time.sleep(0.01)
        # As when the caller is killed: the worker must not go on alone.
        pool._processes[-1].stdin.close()
        assert "ended with status 0" in str(endless.exception(timeout=120))
    finally:
        pool.shutdown(wait=False)
    assert all(process.poll() is not None for process in pool._processes)


def test_giving_up_ends_running_workers_and_starts_no_more(tmp_path):
    pool = LocalProcesses(1)
    running, waiting = [pool.submit(worker_tasks.wait_for_ever, bytes(tmp_path / n)) for n in "ab"]
    while not (tmp_path / "a").exists() and not running.done():
        time.sleep(0.01)
    pool.shutdown(wait=False)
    assert "killed" in str(running.exception()) and waiting.cancelled()
    assert os.listdir(tmp_path) == ["a"]


def run_script(folder, text, **environment):
    (folder / "script.py").write_text(text)
    result = subprocess.run(
        [sys.executable, "script.py"],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_a_script_needs_no_main_guard(tmp_path):
    script = """
import json, sys
from qiskit_rlqec import scenarios, sweep
problem = scenarios.bit_flip(num_qubits=1, steps=3)
rows = sweep([problem], seeds=[4, 5], directory="runs", workers=1, time_budget=0.01)
print(json.dumps([rows, "torch" in sys.modules]))
"""
    rows, caller_imported_torch = run_script(tmp_path, script)
    assert [Policy.load(tmp_path / row["path"]).seed for row in rows] == [4, 5]
    assert not caller_imported_torch


# Loaded by every process of the cluster. It stops a socket before it can leave the machine.
LOOPBACK_ONLY = """
import os, sys

def watch(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.sendto"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else None
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        host = arguments[0]
    else:
        return
    if host is not None:
        with open(os.environ["SOCKET_LOG"], "a") as log:
            print(os.getpid(), host or "any", file=log)
        if host not in ("127.0.0.1", "::1"):
            raise RuntimeError(f"{event} to {host!r}")

sys.addaudithook(watch)
"""

CLUSTER = """
import contextlib, glob, json, os, signal, sys, time
from concurrent.futures import ThreadPoolExecutor

def busy(dask_worker):
    return os.getpid() if dask_worker.state.executing_count else None

def kill_a_busy_worker(client, sweeping):
    while not sweeping.done():
        if glob.glob("runs/*.rlqec") and (pids := list(filter(None, client.run(busy).values()))):
            os.kill(pids[0], signal.SIGKILL)
            return pids[0]
        time.sleep(0.03)

if __name__ == "__main__":
    from distributed import Client, LocalCluster
    from qiskit_rlqec import scenarios, sweep
    from qiskit_rlqec.cli import main

    os.mkdir("elsewhere")
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", protocol="tcp", memory_limit=0,
        dashboard_address=None, local_directory="scratch",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    problem = scenarios.bit_flip(num_qubits=2, steps=4)
    with cluster, Client(cluster) as client, ThreadPoolExecutor(1) as thread:
        # Seen from a worker, the path "runs" is another folder.
        client.run(os.chdir, os.path.abspath("elsewhere"))
        options = {"seeds": range(6), "directory": "runs", "time_budget": 0.1}
        sweeping = thread.submit(sweep, problem, executor=client, **options)
        killed = kill_a_busy_worker(client, sweeping)
        rows = sweeping.result()
        again = sweep(problem, executor=client.get_executor(), **options | {"seeds": range(7)})
        line = "sweep --num-qubits 2 --steps 4 --time-budget 0.1 --directory runs --seeds 0 7"
        with contextlib.redirect_stdout(sys.stderr):
            main([*line.split(), "--csv", "rows.csv", "--scheduler", cluster.scheduler_address])
    print(json.dumps([killed, rows, again]))
"""


CRASHING_RUN = """
import json, os, signal, time

if __name__ == "__main__":
    from distributed import Client, LocalCluster
    from qiskit_rlqec import scenarios, sweep
    from qiskit_rlqec.storage import container
    from qiskit_rlqec.sweeps import runs

    reply = container.pack("reply", {"row": {"status": "done"}, "policy": None})

    # It goes to the workers by value, so that they restart without importing the package.
    def perform(request):
        # Whichever run comes first, others are still queued when the worker dies.
        time.sleep(0.3)
        if b'"seed":1' in request:
            os.kill(os.getpid(), signal.SIGKILL)
        return reply

    runs.perform = perform
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", protocol="tcp", memory_limit=0,
        dashboard_address=None, local_directory="scratch",
        scheduler_kwargs={
            "dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 0
        },
    )
    with cluster, Client(cluster) as client:
        rows = sweep(scenarios.bit_flip(num_qubits=1, steps=3), seeds=range(3), executor=client)
    print(json.dumps(rows))
"""


def run_cluster(tmp_path, script):
    pytest.importorskip("distributed")
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text(LOOPBACK_ONLY)
    paths = os.pathsep.join(filter(None, [str(tmp_path / "site"), os.environ.get("PYTHONPATH")]))
    log = tmp_path / "sockets"
    return run_script(tmp_path, script, PYTHONPATH=paths, SOCKET_LOG=str(log)), log


def test_on_dask_a_run_that_kills_its_worker_fails_alone(tmp_path):
    rows, _ = run_cluster(tmp_path, CRASHING_RUN)
    assert [row["status"] for row in rows] == ["done", "failed", "done"]
    assert rows[1]["error"].startswith("KilledWorker")


def test_a_dask_cluster_finishes_although_a_worker_is_killed(tmp_path):
    (killed, rows, again), log = run_cluster(tmp_path, CLUSTER)
    assert [(row["status"], row["error"]) for row in rows + again] == [("done", None)] * 13
    assert [Policy.load(tmp_path / row["path"]).seed for row in rows] == list(range(6))
    assert [row["reused"] for row in again] == [True] * 6 + [False]
    table = csv.DictReader((tmp_path / "rows.csv").read_text().splitlines())
    assert [(row["status"], row["reused"]) for row in table] == [
        ("done", "True"),
        ("done", "False"),
    ]
    assert os.listdir(tmp_path / "elsewhere") == []
    pids, hosts = zip(*map(str.split, log.read_text().splitlines()), strict=True)
    assert str(killed) in pids and set(hosts) <= {"127.0.0.1", "::1"}
