"""Recovery: end a controller with the steps that return the state to the data qubit.

Two searches propose an ending, and the one with the higher exact fidelity is taken.

- The lookup ending un-encodes a stabiliser code and reads its syndrome. It suits controllers of any
  size, but only those that keep such a code.
- Backward induction suits any gates and noise, and finds finer endings. Its work grows quickly with
  the problem, so it runs only where it is cheap or where there is no lookup ending.
"""

from __future__ import annotations

import warnings
from contextlib import suppress
from functools import partial

import numpy as np

from ... import monitoring
from ...problem.problem import Problem
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.engine import Engine, row_keys
from ..controller import Controller, Program, idle_controller
from ..scoring.exact import final_channels, on_exact_engine, recoverable_information
from ..scoring.transfer_map import NeedsDenseEngine
from .backward_induction import induced_program, rotated_program
from .handover import Ending, Handover
from .lookup import lookup_program
from .tuned import tuned_program

# A recovery has failed if 2 O_Q - 1 is this far below R_Q. Faulty gates cost a good one far less.
_FAILURE = 0.25
# Work is counted as the length of a vector, times the outcomes simulated. A thorough induction
# tries every action on every map, and may take this much for one map and a step of each qubit.
_WORK_OF_A_MAP = 2**16
# Beside a lookup ending, one step of the controller and of the sample may take this much.
_WORK_OF_A_STEP = 2**16
# From this length of a dense vector times the states times the steps, a run takes seconds.
_WORK_OF_A_RUN = 2**32
# Beside a lookup ending, a quick recovery tries induction on at most this many qubits.
_FEW_QUBITS = 4


def recover(
    problem: Problem,
    controller: Controller,
    steps: int | None = None,
    *,
    search: bool = True,
    quick: bool = False,
) -> Program:
    """The program that runs ``controller`` and then recovers the state, in ``steps`` steps in all.

    Runs that the controller discards count for nothing, and end in a state that discards too. It
    warns if the ending loses much of what the controller kept. When told to stop, it raises
    ``monitoring.Stopped``.

    Args:
        problem: The problem.
        controller: A controller for it.
        steps: By default the problem's.
        search: If False the data qubit gets only its last rotation.
        quick: Search a small problem as narrowly as a large one, and do not warn. This is for
            comparing many controllers.
    """
    problem = problem.with_actions(controller.extra)
    total = problem.steps if steps is None else steps
    if problem.is_tunable and search:
        return tuned_program(problem, controller, total, partial(recover, steps=total, quick=quick))

    def job(engine: Engine) -> tuple[Program, float | None]:
        handover = Handover(engine, controller, total)
        if not len(nothing := handover.possible[0]):
            return Ending(handover).program(0, nothing, nothing), None
        return _best_ending(handover, quick) if search else rotated_program(handover)

    with monitoring.phase("recovery"):
        if search and (program := _on_the_twirl(problem, controller, total)):
            return program
        program, fidelity = on_exact_engine(problem, job)
    if search and not quick and fidelity is not None and 2 * fidelity - 1 < 1 - _FAILURE:
        kept = recoverable_information(problem, controller, total)
        if max(2 * fidelity - 1, 0) < kept - _FAILURE:
            warnings.warn(
                f"the controller keeps R_Q = {kept:.4f}, but the best recovery found reaches only "
                f"a fidelity of {fidelity:.4f}. The problem's actions may offer no short way back "
                f"to qubit {problem.data_qubit}, or {total} steps may be too few for one.",
                RuntimeWarning,
                stacklevel=2,
            )
    return program


def _on_the_twirl(problem: Problem, controller: Controller, steps: int) -> Program | None:
    """A lookup ending chosen on the Pauli twirl, where a run on the true noise takes seconds.

    The twirl guides well only if the controller works on it too, which a code against decay does
    not. So it must lose less than half of what idling does.
    """
    work = 4**problem.num_qubits * controller.num_states * steps
    if problem.is_clifford or problem.has_levels or work < _WORK_OF_A_RUN:
        return None
    if not all(problem.actions[action].is_clifford for action in np.unique(controller.actions)):
        return None
    engine = CliffordEngine(problem)
    with suppress(NeedsDenseEngine):
        own, idle = (Handover(engine, c, steps) for c in (controller, idle_controller(problem)))
        loss, bare = (1 - engine.recoverable_information(h.at(0)[1]).sum() for h in (own, idle))
        if loss < bare / 2:
            return lookup_program(own)
    return None


def _best_ending(handover: Handover, quick: bool) -> tuple[Program, float | None]:
    """The better of the two endings, and its fidelity if that had to be computed."""
    looked_up, is_thorough = lookup_program(handover), not quick and _is_small(handover.engine)
    if looked_up is None:
        induced = induced_program(handover, is_thorough=is_thorough, is_optional=False)
        assert induced is not None
        return induced
    if not is_thorough and not _is_worth_inducing(handover, quick):
        return looked_up, None
    induced = induced_program(handover, is_thorough=is_thorough, is_optional=True)
    channels = final_channels(handover.engine.problem, looked_up)[~looked_up.ending.discards]
    kept = channels.sum(axis=(0, 1))
    fidelity = handover.fidelity(kept[1:] / max(kept[0, 0], 1e-300))
    return induced if induced and induced[1] >= fidelity else (looked_up, fidelity)


def _is_small(engine: Engine) -> bool:
    """Whether there is time to try every action on every sampled map."""
    outcomes = (engine.allowed @ engine.outcome_counts).mean()
    work = engine.size * outcomes * (engine.problem.num_qubits + 2)
    # A step on the Clifford engine costs more for each number, and its samples are larger.
    return bool(work * (1 if engine.is_universal else 4) <= _WORK_OF_A_MAP)


def _is_worth_inducing(handover: Handover, quick: bool) -> bool:
    """Whether a narrow induction is cheap enough to be tried beside a lookup ending."""
    engine = handover.engine
    # Each step follows the possible states, and samples a map of every sector under many actions.
    maps = len(handover.possible[0]) + 16 * len(np.unique(row_keys(handover.sectors)))
    if not engine.problem.is_clifford:
        # An error that is no Pauli can leave the code, which a lookup ending does not allow for.
        return engine.size * maps <= 16 * _WORK_OF_A_STEP
    is_few = engine.problem.num_qubits <= _FEW_QUBITS
    return (is_few or not quick) and engine.size * maps <= _WORK_OF_A_STEP
