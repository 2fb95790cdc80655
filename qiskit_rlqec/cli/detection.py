"""The command ``detect``: from a calibration to the qubits, the verdict, the curve and circuits."""

from __future__ import annotations

import io
import os
from argparse import Namespace
from pathlib import Path

from .. import monitoring
from ..paths import as_path
from ..problem import checks
from ..problem.limits import MAX_DENSE_QUBITS
from ..problem.problem import Problem
from ..storage.atomic import check_writable, write_atomically
from . import outputs
from .messages import INTERRUPTED, tell
from .options import given
from .problems import read_backend
from .signals import interrupts_noted

_FILES = ("policy.rlqec", "memory.qasm", "experiment.rlqec", "circuits.qpy", "curve.png")


def detect(options: Namespace) -> int:
    from .. import chips, tradeoff, training
    from ..experiments import MemoryExperiment
    from ..validation.verdict import verdict

    acceptance, progress = options.acceptance, not options.no_progress
    if not 0 < acceptance <= 1:
        raise ValueError(f"--acceptance is a share above 0 and up to 1, got {acceptance:g}")
    count = 4 if options.num_qubits is None else options.num_qubits
    checks.integer("--num-qubits", count, minimum=1, limit=MAX_DENSE_QUBITS)
    checks.integer("--seed", options.seed)
    backend, noise = read_backend(options.backend, "the backend"), given(options, "t2_star")
    with monitoring.shown(progress):
        folder = _checked_folder(options)
        qubits = options.qubits or chips.choose_qubits(
            backend, count, options.duration, acceptance=acceptance
        )
    problem = Problem.from_backend(backend, qubits, options.duration, **noise)
    print(f"Qubits {', '.join(map(str, qubits))}; the state starts and ends on the first.\n")

    def write(name: str, content: bytes) -> None:
        folder.mkdir(exist_ok=True)
        write_atomically(folder / name, content, overwrite=options.overwrite)
        tell(f"wrote {folder / name}")

    learning = {"seed": options.seed, "progress": progress}
    policy = training.train_policy(problem, acceptance=acceptance, **learning)
    with interrupts_noted() as interrupted:
        write("policy.rlqec", policy.to_bytes())
    if policy.was_interrupted or interrupted.is_set():
        return INTERRUPTED
    with monitoring.shown(progress):
        print(verdict(policy), flush=True)
        write("memory.qasm", outputs.circuit_bytes(policy.to_circuit(backend=backend), "qasm3"))
        experiment = MemoryExperiment(policy, backend)
        print(f"\n{experiment}", flush=True)
    write("experiment.rlqec", experiment.to_bytes())
    write("circuits.qpy", outputs.circuit_bytes(experiment.circuits, "qpy"))
    curve = tradeoff.acceptance_curve(problem, policy=policy, **learning)
    print(f"\n{curve}", flush=True)
    curve.plot().savefig(picture := io.BytesIO(), format="png", dpi=150)
    write("curve.png", picture.getvalue())
    return 0


def _checked_folder(options: Namespace) -> Path:
    """The folder for the files. Raise now what would otherwise fail after the training."""
    if options.output is None:
        folder = next(outputs.free_names(Path("detection"), overwrite=options.overwrite))
    else:
        folder = as_path("--output", options.output)
    if not os.path.lexists(folder):
        check_writable(folder)
    elif not folder.is_dir():
        raise ValueError(f"--output must be a folder, but {folder} is a file")
    else:
        for name in _FILES:
            outputs.check_distinct({"--output": folder / name}, {"the backend": [options.backend]})
            check_writable(folder / name, overwrite=options.overwrite)
    return folder
