"""A Sampler's result as counts, once it is known to come from the experiment's circuits."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.primitives import BitArray, PrimitiveResult, PubResult

from ..problem.checks import warn
from .design import RESULT, TAG, Design, Strategy

_FOREIGN = "this result is not from this experiment's circuits"


def read_counts(design: Design, result: Any) -> np.ndarray:
    """(circuits, 3) the shots, those that were kept, and those of them whose result is 0.

    The circuits may have been run in any order, more than once, and in several jobs.
    """
    parts = _parts(result)
    tags = [part.metadata.get("circuit_metadata") for part in parts]
    if any(tag is not None for tag in tags):
        places = [_place(design, tag, position) for position, tag in enumerate(tags)]
    elif len(parts) == design.num_circuits:
        places = list(range(len(parts)))
    else:
        raise ValueError(f"{_FOREIGN}: it has {len(parts)}, and they are {design.num_circuits}")
    if missing := sorted(set(range(design.num_circuits)) - set(places)):
        raise ValueError(
            f"this result lacks {len(missing)} of the experiment's {design.num_circuits} circuits, "
            f"first circuits[{missing[0]}]; if they ran in several jobs, give a list of the results"
        )
    counts = np.zeros((design.num_circuits, 3), dtype=np.int64)
    for position, (part, place) in enumerate(zip(parts, places, strict=True)):
        counts[place] += _count(design.strategy_of(place), part, position)
    if tags[0] is None:
        warn(
            "this result holds no metadata of its circuits. Their number and registers match, and "
            "they are taken to be this experiment's, in order"
        )
    return counts


def _parts(result: Any) -> list[PubResult]:
    listed = result if isinstance(result, list | tuple) else [result]
    parts = [p for item in listed for p in (item if isinstance(item, PrimitiveResult) else [item])]
    for part in parts:
        if not isinstance(part, PubResult):
            hint = "; call its .result()" if callable(getattr(part, "result", None)) else ""
            raise TypeError(
                "result must be what SamplerV2(backend).run(experiment.circuits).result() returns, "
                f"or a list of those, got {type(part).__name__}{hint}"
            )
    if len(set(map(id, parts))) < len(parts):
        raise ValueError("result lists the same shots twice")
    return parts


def _place(design: Design, metadata: Any, position: int) -> int:
    tag = metadata.get(TAG) if isinstance(metadata, dict) else None
    if not isinstance(tag, dict):
        raise ValueError(f"{_FOREIGN}: its circuit {position} is from no MemoryExperiment")
    if tag.get("fingerprint") != design.fingerprint or tag.get("index") not in range(
        design.num_circuits
    ):
        raise ValueError(
            f"{_FOREIGN}: its circuit {position} is from another MemoryExperiment. Analyse a job "
            "with the experiment that made its circuits; save() and load() keep that"
        )
    return int(tag["index"])


def _count(strategy: Strategy | None, part: PubResult, position: int) -> tuple[int, int, int]:
    expected = strategy.registers if strategy else {RESULT: 1}
    arrays = {name: bits for name, bits in part.data.items() if isinstance(bits, BitArray)}
    if (found := {name: bits.num_bits for name, bits in arrays.items()}) != expected:
        raise ValueError(
            f"{_FOREIGN}: its circuit {position} has the registers {found}, and not {expected}"
        )
    bits = {
        name: array.to_bool_array(order="little").reshape(-1, array.num_bits)
        for name, array in arrays.items()
    }
    returned = ~bits[RESULT][:, 0]
    kept = np.ones_like(returned)
    if strategy and (columns := [bits[name][:, index] for name, index in strategy.checked]):
        if strategy.kept is None:
            kept = ~np.any(columns, axis=0)
        else:
            kept = strategy.kept[2 ** np.arange(len(columns)) @ np.array(columns)]
    return len(kept), int(kept.sum()), int((kept & returned).sum())
