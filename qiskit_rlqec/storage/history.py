"""A training history as columns of numbers, which keep infinite gains and stay small."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..learning.progress import Progress
from ..problem import checks
from .fields import Field

MAX_HISTORY = 1_000_000
_MAX_STAGES = 1000


def write_history(history: Sequence[Progress]) -> dict[str, Any]:
    """The history's part of a document."""
    checks.integer("the length of history", len(history), limit=MAX_HISTORY)
    stages = list(dict.fromkeys(entry.stage for entry in history))
    checks.integer("the number of stages in history", len(stages), limit=_MAX_STAGES)

    def column(name: str, dtype: type, absent: float = -1) -> np.ndarray:
        values = (getattr(entry, name) for entry in history)
        return np.array([absent if value is None else value for value in values], dtype=dtype)

    return {
        "stage_names": stages,
        "stage": np.array([stages.index(entry.stage) for entry in history], dtype=np.int64),
        "iteration": column("iteration", np.int64),
        "seconds": column("seconds", np.float64),
        "lifetime_gain": column("lifetime_gain", np.float64),
        "num_states": column("num_states", np.int64),
        "estimated_gain": column("estimated_gain", np.float64, math.nan),
        "episodes": column("episodes", np.int64),
    }


def read_history(field: Field) -> tuple[Progress, ...]:
    """The inverse of ``write_history``."""
    names = [name.text() for name in field["stage_names"].items(_MAX_STAGES)]
    stages = field["stage"].array("int64", None)
    length = checks.integer(f"the length of {field.place}", len(stages), limit=MAX_HISTORY)
    if ((stages < 0) | (stages >= len(names))).any():
        raise ValueError(f"{field.place}.stage names a stage that is not listed")
    columns = [
        field[name].array(dtype, length, finite=False)
        for name, dtype in [
            ("iteration", "int64"),
            ("seconds", "float64"),
            ("lifetime_gain", "float64"),
            ("num_states", "int64"),
            ("estimated_gain", "float64"),
            ("episodes", "int64"),
        ]
    ]
    rows = zip(*(column.tolist() for column in [stages, *columns]), strict=True)
    return tuple(
        Progress(
            names[stage],
            iteration,
            seconds,
            gain,
            states,
            None if math.isnan(estimate) else estimate,
            None if episodes < 0 else episodes,
        )
        for stage, iteration, seconds, gain, states, estimate, episodes in rows
    )
