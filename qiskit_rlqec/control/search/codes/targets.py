"""Which codes to look for, and the code that a given controller uses."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ....problem.problem import IDLE, Problem
from ....simulation.clifford.engine import CliffordEngine
from ....simulation.clifford.kernels import TABLEAU
from ....simulation.engine import Maps
from ...compiling.checks import CheckCompiler
from ...compiling.gates import X, Y, Z, mean_flips, on
from ...controller import Controller
from ...scoring.transfer_map import NeedsDenseEngine, unfold
from .encoders import Target
from .settings import SETTINGS


def error_chances(problem: Problem) -> np.ndarray:
    """(3, qubits) the chance of an X, Y and Z error in one step of waiting."""
    flips = np.array([mean_flips(problem, letter) for letter in (X, Y, Z)])
    return np.asarray(np.maximum(flips.sum(axis=0) / 2 - flips, 0))


def starts_for(num_qubits: int) -> int:
    """How many times a code of this size is searched for and planned."""
    return SETTINGS.starts if num_qubits <= SETTINGS.restarted_qubits else 1


def targets(compiler: CheckCompiler) -> list[Target]:
    """For each size, the qubits for a code: the quietest, leaving good ancillas spare."""
    problem = compiler.gates.problem
    noise, data = error_chances(problem).sum(axis=0), problem.data_qubit
    links = compiler.gates.links()
    reach = np.bincount([first for first, _ in links], minlength=problem.num_qubits)
    readable = [qubit in compiler.measurements for qubit in range(problem.num_qubits)]
    # The best ancillas meet many qubits, are read well, and would be poor in the code.
    misread = problem.readout_error.mean(axis=1)
    merit = noise / max(noise.mean(), 1e-300) - misread / max(misread.mean(), 1e-300)
    keys = -np.arange(len(noise)), -np.round(merit, 9), -reach, np.logical_not(readable)
    order = np.lexsort(keys).tolist()
    ancillas = [qubit for qubit in order if qubit != data][:2]
    quiet = sorted(set(order) - {data}, key=lambda qubit: (noise[qubit], -order.index(qubit)))
    quiet = [qubit for qubit in quiet if qubit not in ancillas] + ancillas[::-1]
    found = []
    for size in range(3, min(problem.num_qubits, SETTINGS.most_qubits) + 1):
        choices = [((data, *quiet[: size - 1]), False)]
        if (
            size <= min(len(quiet), SETTINGS.most_qubits - 1)
            and noise[data] > 2 * noise[quiet[size - 1]]
        ):
            choices.append(((data, *quiet[:size]), True))
        for qubits, vacate in choices:
            checked = vacate or any(readable[q] for q in order if q not in qubits)
            chance = SETTINGS.checked_wait if checked else SETTINGS.unchecked_wait
            wait = min(problem.steps, chance / max(np.median(noise[list(qubits)]), 1e-15))
            target = Target(tuple(sorted(qubits)), max(wait, 1.0), vacate)
            found += [target] * (starts_for(size) if checked else 1)
    return found


def encoder_of(problem: Problem, controller: Controller) -> list[int]:
    """The usual first actions of ``controller``, up to the code in which it then rests.

    Of the codes that it keeps coming back to, that is the one with the most qubits spare.
    """
    engine = CliffordEngine(problem)
    with suppress(NeedsDenseEngine):
        transfer = unfold(engine, controller)[0]
        total = transfer.occupation(min(problem.steps, 2000))
        edges = Maps(transfer.step.sectors, transfer.step.apply(total, transfer.sources))
        chances = np.zeros(transfer.controller.successors.shape)
        chances[transfer.sources, transfer.outcomes] = engine.probabilities(edges)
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
        return [a for a in transfer.controller.actions[list(path)[:first]].tolist() if a != IDLE]
    return []
