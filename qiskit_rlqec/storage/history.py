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
# The fields of ``Progress`` after its stage, in order.
_COLUMNS = {
    "iteration": "int64",
    "seconds": "float64",
    "lifetime_gain": "float64",
    "num_states": "int64",
    "estimated_gain": "float64",
    "episodes": "int64",
}


def write_history(history: Sequence[Progress]) -> dict[str, Any]:
    """The history's part of a document."""
    checks.integer("the length of history", len(history), limit=MAX_HISTORY)
    stages = list(dict.fromkeys(entry.stage for entry in history))
    checks.integer("the number of stages in history", len(stages), limit=_MAX_STAGES)
    indices = np.array([stages.index(entry.stage) for entry in history], dtype=np.int64)
    document = {"stage_names": stages, "stage": indices}
    for name, dtype in _COLUMNS.items():
        absent, values = -1 if dtype == "int64" else math.nan, (getattr(e, name) for e in history)
        document[name] = np.array([absent if value is None else value for value in values], dtype)
    return document


def read_history(field: Field) -> tuple[Progress, ...]:
    """The inverse of ``write_history``."""
    names = [name.text() for name in field["stage_names"].items(_MAX_STAGES)]
    stages = field["stage"].array("int64", None)
    length = checks.integer(f"the length of {field.place}", len(stages), limit=MAX_HISTORY)
    if ((stages < 0) | (stages >= len(names))).any():
        raise ValueError(f"{field.place}.stage names a stage that is not listed")
    columns = [field[name].array(dtype, length, finite=False) for name, dtype in _COLUMNS.items()]
    history = []
    for stage, *numbers, estimate, episodes in zip(
        *(column.tolist() for column in [stages, *columns]), strict=True
    ):
        numbers += [None if math.isnan(estimate) else estimate, None if episodes < 0 else episodes]
        history.append(Progress(names[stage], *numbers))
    return tuple(history)
