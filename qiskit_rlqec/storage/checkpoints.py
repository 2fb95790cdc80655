"""The state of an unfinished training run, in the same container as a policy."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..control.controller import Controller
from ..control.search.porting import ported
from ..learning.progress import Progress
from ..paths import PathLike
from ..problem.checks import printable
from ..problem.problem import Problem
from . import container
from .atomic import write_atomically
from .fields import Field
from .history import read_history, write_history
from .problems import read_outline, read_problem, write_problem
from .programs import read_actions, write_actions


def save_checkpoint(
    path: PathLike,
    problem: Problem,
    options: Mapping[str, Any],
    history: Sequence[Progress],
    state: Mapping[str, np.ndarray],
) -> None:
    """Replace the file at ``path``, or leave it whole. ``options`` is what decides the result."""
    arrays = {name: np.asarray(array) for name, array in state.items()}
    # A controller's extra actions are objects, and not numbers.
    extra = {name: array for name, array in arrays.items() if name.rpartition("/")[2] == "extra"}
    document = {
        "problem": write_problem(problem),
        "options": plain_options(options),
        "history": write_history(history),
        "state": {name: array for name, array in arrays.items() if name not in extra},
        "extra": {name: write_actions(actions, problem) for name, actions in extra.items()},
    }
    write_atomically(path, container.pack("checkpoint", document))


def load_checkpoint(
    path: PathLike, problem: Problem, options: Mapping[str, Any]
) -> tuple[tuple[Progress, ...], dict[str, np.ndarray]]:
    """The history and the state, if the file belongs to this problem and these options.

    Formats 1 and 2 had other models of a backend. If the file is for the same backend, qubits and
    duration, the state is only its best controller, carried over to ``problem``.
    """
    with container.reading(path):
        root = Field(container.unpack("checkpoint", container.read(path)))
        saved_problem, saved_options = root["problem"].mapping(), root["options"].mapping()
        history, state = read_history(root["history"]), root["state"].named_arrays()
        given = {**write_problem(problem), "actions": _effects(problem)}
        outline = read_outline(root["problem"])
        saved_problem = {**saved_problem, "actions": _effects(outline)}
        if not root.get("extra").is_null:
            for name in root["extra"].mapping():
                state[name] = np.fromiter(read_actions(root["extra"][name], outline), dtype=object)
        elif problem.device is not None and not _same(saved_problem, given):
            earlier = read_problem(root["problem"])
            if _same_backend(earlier, problem):
                saved_problem, state = given, _carried_over(state, earlier, problem)
    advice = "; delete it, or give another checkpoint path"
    for key in {**given, **saved_problem}:
        if saved_problem is not given and not _same(saved_problem.get(key), given.get(key)):
            fault = f"belongs to another problem (it differs in {key})"
            raise ValueError(printable(f"the checkpoint {path} {fault}{advice}"))
    wanted = plain_options(options)
    # Format 1 had no objective, and goes on with any. Before format 3 every run was kept.
    earlier_options = {"objective": wanted.get("objective"), "acceptance": 1.0}
    saved_options = {k: v for k, v in earlier_options.items() if k in wanted} | saved_options
    for key in {**saved_options, **wanted}:
        if not _same(old := saved_options.get(key), new := wanted.get(key)):
            fault = f"belongs to a run with other options ({key} was {old!r:.200}, not {new!r})"
            raise ValueError(printable(f"the checkpoint {path} {fault}{advice}"))
    return history, state


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options in a fixed order, with each dataclass of settings turned into a dict."""
    return {
        key: dataclasses.asdict(value)
        if dataclasses.is_dataclass(value) and not isinstance(value, type)
        else value
        for key, value in sorted(options.items())
    }


def _effects(problem: Problem) -> list[dict[str, Any]]:
    """The actions as they are read today, with rounded gates repaired, and without their labels.

    A label decides nothing, and Qiskit names an unnamed circuit anew each time it is built.
    """
    return [{**action, "label": None} for action in write_problem(problem)["actions"]]


def _same_backend(earlier: Problem, problem: Problem) -> bool:
    """Whether ``from_backend`` had the same arguments, as far as the two models can show."""
    old, new = earlier.device, problem.device
    if old is None or new is None:
        return False
    jumps = [
        {(term.qubits, term.matrix.tobytes()) for term in each.noise.terms if term.is_jump}
        for each in (earlier, problem)
    ]
    return (
        (old.name, old.qubits) == (new.name, new.qubits)
        and jumps[0] == jumps[1]
        and math.isclose(earlier.duration, problem.duration, rel_tol=1e-3)
    )


def _carried_over(
    state: Mapping[str, np.ndarray], earlier: Problem, problem: Problem
) -> dict[str, np.ndarray]:
    """The best controller, in the place where format 1 kept it."""
    place = "controller/" if "controller/actions" in state else "best/controller/"
    arrays = {key.removeprefix(place): state[key] for key in state if key.startswith(place)}
    try:
        controller = ported(Controller.from_arrays(arrays, earlier), earlier, problem)
    except (KeyError, ValueError) as reason:
        raise ValueError(f"its controller does not fit today's model: {reason}") from None
    return {f"controller/{name}": table for name, table in controller.to_arrays().items()}


def _same(saved: Any, given: Any) -> bool:
    """Whether ``given`` would come back from a file as ``saved``."""
    if isinstance(given, Mapping):
        if not isinstance(saved, dict) or saved.keys() != given.keys():
            return False
        return all(_same(saved[key], given[key]) for key in given)
    if isinstance(given, list | tuple):
        if not isinstance(saved, list | tuple) or len(saved) != len(given):
            return False
        return all(map(_same, saved, given))
    if isinstance(given, np.ndarray):
        return isinstance(saved, np.ndarray) and np.array_equal(saved, given)
    return not isinstance(saved, np.ndarray | list | tuple | dict) and bool(saved == given)
