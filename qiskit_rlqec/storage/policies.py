"""The policy file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..control.controller import Controller, Program
from ..learning.progress import Progress
from ..problem import checks
from ..problem.problem import Problem
from . import container
from .fields import Field
from .history import read_history, write_history
from .problems import add_noise, read_outline, write_problem
from .programs import read_controller, read_decoding, write_controller, write_decoding

_MAX_NOTES = 10_000
# In format 1 this note is the only record of an interruption, so its words must not change.
INTERRUPTED = "Training was interrupted; this is the best policy up to then."


class StoredPolicy(NamedTuple):
    """What a policy file holds. It holds no score: that is always computed."""

    problem: Problem
    controller: Controller
    program: Program | None
    name: str
    learned: bool
    method: str | None
    seed: int | None
    notes: Sequence[str]
    history: Sequence[Progress]
    weights: Mapping[str, np.ndarray]
    was_interrupted: bool = False
    found_by: str | None = None
    acceptance: float | None = 1.0


def policy_to_bytes(policy: StoredPolicy) -> bytes:
    """The bytes of the file."""
    # Anyone may set these attributes, and a file that would not load must never be written.
    checks.integer("len(notes)", len(policy.notes), limit=_MAX_NOTES)
    document = {
        "name": str(policy.name),
        "learned": bool(policy.learned),
        "method": None if policy.method is None else str(policy.method),
        "seed": None if policy.seed is None else checks.integer("seed", policy.seed),
        "notes": [str(note) for note in policy.notes],
        "was_interrupted": bool(policy.was_interrupted),
        "found_by": None if policy.found_by is None else str(policy.found_by),
        "acceptance": policy.acceptance,
        "problem": write_problem(policy.problem),
        "controller": write_controller(policy.controller, policy.problem),
        "decoding": None
        if policy.program is None
        else write_decoding(policy.program, policy.problem),
        "history": write_history(policy.history),
        "weights": {name: np.asarray(array) for name, array in policy.weights.items()},
    }
    return container.pack("policy", document)


def policy_from_bytes(content: bytes) -> StoredPolicy:
    """The inverse of ``policy_to_bytes``. Call it inside ``container.reading``."""
    root = Field(container.unpack("policy", content))
    notes = [note.text() for note in root["notes"].items(_MAX_NOTES)]
    interrupted, found_by = root.get("was_interrupted"), root.get("found_by")
    acceptance: float | None = 1.0
    if "acceptance" in root.mapping():
        acceptance = None if root["acceptance"].is_null else root["acceptance"].real()
    outline = read_outline(root["problem"])
    controller = read_controller(root["controller"], outline)
    decoding = root["decoding"]
    return StoredPolicy(
        controller=controller,
        program=None if decoding.is_null else read_decoding(decoding, outline, controller),
        name=root["name"].text(),
        learned=root["learned"].flag(),
        method=None if root["method"].is_null else root["method"].text(),
        seed=None if root["seed"].is_null else root["seed"].integer(),
        notes=notes,
        history=read_history(root["history"]),
        weights=root["weights"].named_arrays(),
        was_interrupted=INTERRUPTED in notes if interrupted.is_null else interrupted.flag(),
        found_by=None if found_by.is_null else found_by.text(),
        acceptance=acceptance,
        # Last, so that a fault anywhere else is reported at once.
        problem=add_noise(root["problem"], outline),
    )
