"""Textbook codes that detect errors, each with its best qubits, bases, gates, signs and pulses."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from ...problem import paulis
from ...problem.problem import Problem
from ..detection.encoders import Family, active_qubits
from ..detection.mirrored import search_mirrored
from ..recovery.discarding import overlap_of
from .baseline import Baseline, DoesNotFit, Kind, cached, scored

# A family has few members, so a narrower beam holds them.
_WIDTH = 240


def _pairs(strings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The qubits that hold the state, and whether every two of them have a stabiliser."""
    active = active_qubits(strings)
    spare = strings.shape[2].bit_length() - active
    pairs = (paulis.weight(strings[:, 0]) == 2).sum(axis=1) - spare * (spare - 1) // 2
    return active, pairs == active * (active - 1) // 2


def _dual_rail(strings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two qubits, with the stabiliser ZZ. The search for signs then makes that -ZZ under decay."""
    active, group = active_qubits(strings), strings[:, 0]
    off_z = np.bitwise_count(np.bitwise_or.reduce((group ^ group >> 1) & paulis.LOW_BITS, axis=1))
    return active <= 2, 3 * abs(active - 2) + off_z


def _repetition(strings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    active, repeats = _pairs(strings)
    return repeats, active < 2


def _four_qubit(strings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Any code on four qubits with no logical operator on one."""
    active = active_qubits(strings)
    return active <= 4, (paulis.weight(strings[:, 1:]) == 1).sum(axis=(1, 2)) + 3 * abs(active - 4)


def held_by(qubit: int) -> Family:
    """No code: the state is handed from one qubit to the next, until ``qubit`` has it."""

    def family(strings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        active = active_qubits(strings)
        return active <= 2, (strings[:, 0] >> 2 * qubit & 3).any(axis=1) | (active > 1)

    return family


_FAMILIES: dict[str, tuple[Family, int]] = {
    "dual-rail code": (_dual_rail, 2),
    "repetition code": (_repetition, 2),
    "[[4,1,2]] code": (_four_qubit, 4),
}
NAMES = tuple(_FAMILIES)


def rival(problem: Problem, name: str, acceptance: float) -> Baseline:
    """The code ``name``, encoded once or renewed, with the best O_Q that keeps ``acceptance``.

    Raises:
        DoesNotFit: If the problem's gates cannot make the code, and undo it in time.
    """
    family, qubits = _FAMILIES[name]
    build = partial(best_of_family, problem, family, acceptance, Kind.CODE, name)
    if problem.num_qubits < qubits or not (found := cached(problem, (name, acceptance), build)):
        raise DoesNotFit(f"the {name} needs {qubits} qubits, and Clifford gates that join them")
    return found


def rivals(problem: Problem, acceptance: float) -> list[Baseline]:
    """Each of ``NAMES`` that fits."""
    found = []
    for name in NAMES:
        with suppress(DoesNotFit):
            found.append(rival(problem, name, acceptance))
    return found


def best_of_family(
    problem: Problem, family: Family, acceptance: float, kind: Kind, name: str, width: int = _WIDTH
) -> Baseline | None:
    """The best memory whose code is in ``family``, if there is one."""
    rng = np.random.default_rng(0)
    found = [*filter(None, search_mirrored(problem, acceptance, rng, family=family, width=width))]
    if len(found) > 1:
        found = [max(found, key=lambda controller: overlap_of(problem, controller, acceptance))]
    return scored(problem, kind, name, found[0]) if found else None
