"""Which stabiliser code a list of Clifford actions leaves, and what its measurements check."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...problem import paulis
from ...problem.actions import Collapse
from ...problem.problem import Problem
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.clifford.kernels import TABLEAU
from ..compiling.codes import products
from ..compiling.gates import Z, on, pulled_back

# Stabiliser generators in echelon form, then logical X and Z. None where the code is not known.
Tableau = tuple[int, ...] | None


class LightestCode(NamedTuple):
    """The lightest Pauli strings that describe a code, up to signs.

    Attributes:
        stabilisers: Generators on two or more qubits.
        ancillas: The qubits that are no part of the code.
    """

    stabilisers: list[int]
    ancillas: list[int]
    logical_x: int
    logical_z: int


class CodeTracker:
    """Follows the code through actions, while they are Clifford and leave the state whole."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._known = problem, dict[tuple[Tableau, int], Tableau]()
        self.start: Tableau = None
        if not problem.has_levels:
            self._engine = CliffordEngine(problem)
            self.start = tuple(self._engine.start().sectors[0, TABLEAU:].tolist())

    def after(self, tableau: Tableau, action: int) -> Tableau:
        """The code after an action."""
        if tableau is None or not self._problem.actions[action].stages:
            return tableau
        if (tableau, action) not in self._known:
            found = None
            if self._problem.actions[action].is_clifford:
                before = np.array([[0] * TABLEAU + [*tableau]])
                sectors = self._engine.transitions(before, action).sectors
                if not self._engine.is_lost(sectors)[0]:
                    found = tuple(sectors[0, TABLEAU:].tolist())
            self._known[tableau, action] = found
        return self._known[tableau, action]

    def along(self, actions: Sequence[int]) -> list[Tableau]:
        """The code at the start, and after each of ``actions``."""
        found = [self.start]
        for action in actions:
            found.append(self.after(found[-1], action))
        return found

    def measured(self, tableau: tuple[int, ...], actions: Sequence[int]) -> list[int | None]:
        """For each measurement in ``actions``, the stabiliser of ``tableau`` that it reads.

        Ancillas are left out, so a flag reads the identity. A random outcome gives None.
        """
        stages = [stage for action in actions for stage in self._problem.actions[action].stages]
        group, spare = products(tableau[:-2]), on(Z, *ancillas(tableau))
        strings = [
            pulled_back(on(Z, stage.qubit), stages[:place])
            for place, stage in enumerate(stages)
            if isinstance(stage, Collapse) and stage.recorded
        ]
        return [string & ~spare if string in group else None for string in strings]

    def checks(self, tableaux: Sequence[Tableau], actions: Sequence[int], step: int) -> list[int]:
        """The stabilisers that ``actions[step]`` measures, given the codes ``along`` the actions.

        Each is written as it stood when the measured qubits were last free, or else just after
        the measurement before. One that is random, or involves no code qubit, is left out.
        """
        given, found = self._problem.actions, list[int]()
        measured = set(given[actions[step]].measured_qubits)
        for first in range(step, -1, -1):
            if (tableau := tableaux[first]) is None or tableaux[step + 1] is None:
                return []
            found = [s for s in self.measured(tableau, actions[first : step + 1]) if s]
            free = measured <= set(ancillas(tableau))
            if (found and free) or given[actions[first - 1]].measured_qubits:
                break
        return found


def ancillas(tableau: tuple[int, ...]) -> list[int]:
    """The qubits with a stabiliser of their own. In echelon form it is one of the generators."""
    letters = (paulis.unpack(string) for string in tableau[:-2])
    return sorted(factors[0][1] for factors in letters if len(factors) == 1)


@lru_cache(maxsize=4096)
def entangling(tableau: Tableau) -> tuple[int, ...]:
    """The generators on two or more qubits: the same for a code, whatever its ancillas hold."""
    return tuple(string for string in (tableau or ())[:-2] if len(paulis.unpack(string)) > 1)


def lightest_code(tableau: tuple[int, ...]) -> LightestCode:
    """The code in its lightest strings."""
    group, lightest, covered = products(entangling(tableau)).tolist(), list[int](), {0}
    for string in sorted(group, key=_size):
        if string not in covered:
            lightest.append(string)
            covered |= {string ^ other for other in covered}
    x, z = (min((logical ^ string for string in group), key=_size) for logical in tableau[-2:])
    return LightestCode(lightest, ancillas(tableau), x, z)


def _size(string: int) -> tuple[int, int, int]:
    """Weight first; then X and Z before Y, and low qubits before high."""
    letters = [letter for letter, _ in paulis.unpack(string)]
    return len(letters), letters.count("Y"), string
