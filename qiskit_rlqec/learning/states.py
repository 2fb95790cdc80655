"""A learner's state as named arrays, in groups whose names end with a slash."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..control.controller import Controller
from ..problem.problem import Problem

State = dict[str, np.ndarray]


def prefixed(name: str, arrays: Mapping[str, ArrayLike]) -> State:
    """The arrays as the group ``name``."""
    return {f"{name}/{key}": np.asarray(array) for key, array in arrays.items()}


def group(name: str, state: Mapping[str, np.ndarray]) -> State:
    """The inverse of ``prefixed``; empty if there is no such group."""
    start = f"{name}/"
    return {key.removeprefix(start): array for key, array in state.items() if key.startswith(start)}


def controller_state(controller: Controller) -> State:
    """The group ``controller``."""
    return prefixed("controller", controller.to_arrays())


def read_controller(state: Mapping[str, np.ndarray], problem: Problem) -> Controller:
    """The inverse of ``controller_state``, checked against ``problem``."""
    return Controller.from_arrays(group("controller", state), problem)


def generator_state(rng: np.random.Generator) -> np.ndarray:
    """Where a generator from ``default_rng`` stands in its stream."""
    state = rng.bit_generator.state
    words = [*divmod(state["state"]["state"], 2**64), state["has_uint32"], state["uinteger"]]
    return np.array(words, dtype=np.uint64)


def restore_generator(rng: np.random.Generator, words: np.ndarray) -> None:
    """Move a generator of the same seed to ``generator_state``."""
    high, low, buffered, buffer = words.tolist()
    state = rng.bit_generator.state
    position = {**state["state"], "state": high << 64 | low}
    rng.bit_generator.state = {
        **state,
        "state": position,
        "has_uint32": buffered,
        "uinteger": buffer,
    }
