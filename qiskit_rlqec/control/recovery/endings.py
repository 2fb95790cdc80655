"""End a controller with the steps that return the state to the data qubit.

There are two searches. Backward induction suits any gates and noise, but its work grows quickly
with the problem. The lookup ending suits any stabiliser code, and controllers of any size.
"""

from __future__ import annotations

import warnings

from ... import monitoring
from ...problem.problem import Problem
from ...simulation import bloch
from ...simulation.engine import Engine
from ..controller import Controller, Program
from ..scoring.exact import bloch_map, on_exact_engine, recoverable_information
from ..scoring.transfer_map import unfold
from ..search.action_masks import actions_beside
from .backward_induction import induced_program, is_small
from .lookup import lookup_program
from .unencoding import Unencoder

# A thorough backward induction is enough for this many qubits, unless it loses the state.
_FEW_QUBITS = 4
# A decoding has failed if 2 O_Q - 1 is this far below R_Q. Faulty gates cost a good one far less.
_FAILURE = 0.25


def recover(
    problem: Problem,
    controller: Controller,
    steps: int | None = None,
    *,
    search: bool = True,
    quick: bool = False,
) -> Program:
    """The program that runs ``controller`` and decodes, in ``steps`` steps in all.

    It warns if the ending loses much of what the controller kept. When told to stop, it raises
    ``monitoring.Stopped``.

    Args:
        problem: The problem.
        controller: A controller for it.
        steps: By default the problem's.
        search: If False nothing is decoded: the data qubit gets only its last rotation.
        quick: Search a small problem as narrowly as a large one, and do not warn. This is for
            comparing many controllers.
    """
    total = problem.steps if steps is None else steps
    with monitoring.phase("decoding"):
        program, overlap = on_exact_engine(
            problem, lambda engine: _recover(engine, controller, total, search, quick)
        )
    if search and not quick and overlap is not None and 2 * overlap - 1 < 1 - _FAILURE:
        kept = recoverable_information(problem, controller, total)
        if max(2 * overlap - 1, 0) < kept - _FAILURE:
            warnings.warn(
                f"the controller keeps R_Q = {kept:.4f}, but the best decoding found reaches only "
                f"O_Q = {overlap:.4f}. The problem's actions may offer no short way back to qubit "
                f"{problem.data_qubit}, or {total} steps may be too few for one.",
                RuntimeWarning,
                stacklevel=2,
            )
    return program


def _recover(
    engine: Engine, controller: Controller, steps: int, search: bool, quick: bool
) -> tuple[Program, float | None]:
    """The better of the two endings, and its O_Q if that had to be computed."""
    transfer, origins, _ = unfold(engine, controller)
    given = transfer, origins, controller, steps
    unencoder = Unencoder(engine.problem, actions_beside(transfer)) if search else None
    is_thorough = not quick and is_small(engine)
    is_enough = is_thorough and engine.problem.num_qubits <= _FEW_QUBITS
    looked_up = lookup_program(*given, unencoder) if unencoder and not is_enough else None
    # On the Clifford engine the codes are exact, so a lookup ending is a true way home for all.
    is_sure = looked_up is not None and not engine.is_universal
    is_needless = is_sure and quick and engine.problem.num_qubits > _FEW_QUBITS
    induced = (
        None
        if is_needless
        else induced_program(
            *given, unencoder, is_thorough=is_thorough, is_optional=bool(looked_up)
        )
    )
    found = [induced] if induced else []
    if unencoder and is_enough and 2 * found[0][1] - 1 < 1 - _FAILURE:
        looked_up = lookup_program(*given, unencoder)
    if looked_up and is_sure and not found:
        return looked_up, None
    if looked_up:
        found.append((looked_up, bloch.worst_fidelity(bloch_map(engine.problem, looked_up))))
    return max(found, key=lambda pair: pair[1])


decode = recover
