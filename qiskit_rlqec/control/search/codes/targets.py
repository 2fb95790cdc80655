"""Which codes to look for, and the code that a given controller uses."""

from __future__ import annotations

from contextlib import suppress
from itertools import cycle, islice

import numpy as np

from ....problem.problem import Problem
from ....simulation.clifford.engine import CliffordEngine
from ....simulation.clifford.kernels import TABLEAU
from ...compiling.checks import CheckCompiler
from ...compiling.gates import Z, on
from ...compiling.placement import error_chances, find_places
from ...controller import Controller
from ...records import given_actions
from ...scoring.transfer_map import NeedsDenseEngine, unfold
from ...subregisters import Subregister, subregister
from .encoders import Target

# The most qubits in a code that is searched for. A larger one can be given as a start.
_MOST_QUBITS = 7
# A code that will be checked is judged on a wait in which a qubit errs with this chance. One that
# can only wait is sought for runs of up to the second: after longer, little is left of any.
CHECKED_WAIT, _UNCHECKED_WAIT = 5e-3, 0.1
# A cycle of checks is settled early and by chance, so a code of up to so many qubits gets several.
_RESTARTED_QUBITS, _STARTS = 5, 3
# A place whose estimate is within this factor of the best one's takes a share of the starts.
_RIVAL_PLACE = 1.1
# On so many qubits the dense engine can afford a beam of full width, and so many places get one.
_DENSE_QUBITS, _DENSE_PLACES = 4, 3


def starts_for(num_qubits: int) -> int:
    """How many times a code of this size is searched for and planned."""
    return _STARTS if num_qubits <= _RESTARTED_QUBITS else 1


def targets(compiler: CheckCompiler) -> list[Target]:
    """For each size, the places for a code that leave it good ancillas: one for each start."""
    problem, found = compiler.gates.problem, []
    noise = error_chances(problem).sum(axis=0)
    for size in range(3, min(problem.num_qubits, _MOST_QUBITS) + 1):
        places = find_places(compiler, size, reencoded=False)
        if (linked := next((place for place in places if place.is_linked), None)) is None:
            continue
        rivals = [place for place in places if place.loss <= _RIVAL_PLACE * places[0].loss]
        # The estimates are rough, so the best linked place has a start whatever its own is.
        rivals = list(dict.fromkeys([places[0], linked, *rivals]))
        checked = bool(compiler.measurements.keys() - places[0].qubits)
        for place in islice(cycle(rivals), starts_for(size) if checked else 1):
            lifetime = 1 / max(np.median(noise[list(place.qubits)]), 1e-15)
            wait = np.clip(CHECKED_WAIT * lifetime, 1, problem.steps) if checked else problem.steps
            qubits, root, *_ = place if place.is_linked else linked
            opening = compiler.moving(problem.data_qubit, root)
            if opening is not None and (checked or wait <= _UNCHECKED_WAIT * lifetime):
                found.append(Target(qubits, float(wait), root, opening, home=place.qubits))
    return found


def small_registers(compiler: CheckCompiler) -> list[Subregister]:
    """The best few places around the data qubit that are small enough for a wide dense search."""
    problem = compiler.gates.problem
    places = find_places(compiler, min(problem.num_qubits, _DENSE_QUBITS), reencoded=True)
    sets = dict.fromkeys(place.qubits for place in places if problem.data_qubit in place.qubits)
    parts = (subregister(problem, qubits) for qubits in islice(sets, _DENSE_PLACES))
    return [part for part in parts if part]


def encoder_of(problem: Problem, controller: Controller) -> list[int]:
    """The usual first actions of ``controller``, up to the code in which it then rests.

    Of the codes that it keeps coming back to, that is the one with the most qubits spare.
    """
    whole = problem.with_actions(controller.extra)
    engine = CliffordEngine(whole)
    with suppress(NeedsDenseEngine):
        transfer = unfold(engine, controller)[0]
        chances = transfer.chances(transfer.occupation(min(problem.steps, 2000)))
        path: dict[int, int] = {}
        state = 0
        while state not in path:
            path[state] = len(path)
            state = int(transfer.controller.successors[state, chances[state].argmax()])
        sectors, cycle = transfer.sectors[list(path)], slice(path[state], None)
        singles = [on(Z, qubit) for qubit in range(problem.num_qubits)]
        spare = np.isin(sectors[cycle, TABLEAU:-2], singles).sum(axis=1)
        _, kinds, counts = np.unique(
            sectors[cycle], axis=0, return_inverse=True, return_counts=True
        )
        chosen = sectors[cycle][np.lexsort((counts[kinds], spare))[-1]]
        first = int((sectors == chosen).all(axis=1).argmax())
        return given_actions(whole, transfer.controller.actions[list(path)[:first]]) or []
    return []
