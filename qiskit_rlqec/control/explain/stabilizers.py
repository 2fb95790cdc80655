"""Which stabiliser code a list of Clifford actions leaves, and what its measurements check."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...problem import paulis
from ...problem.actions import Collapse
from ...problem.channels import Channel
from ...problem.problem import Problem
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.clifford.kernels import TABLEAU


class Code(NamedTuple):
    """The lightest Pauli strings that describe a code, up to signs.

    Attributes:
        stabilisers: Generators on two or more qubits.
        spare: Those on one qubit, which is therefore no part of the code.
    """

    stabilisers: list[int]
    spare: list[int]
    logical_x: int
    logical_z: int


class Course:
    """The codes along some actions, for as long as they are Clifford and leave the state whole."""

    def __init__(self, problem: Problem, actions: Sequence[int]) -> None:
        self.problem, self.actions = problem, actions
        engine = CliffordEngine(problem)
        sectors = engine.start().sectors
        self._tableaux = [sectors[0, TABLEAU:].tolist()]
        for action in actions:
            if not problem.actions[action].is_clifford:
                break
            sectors = engine.transitions(sectors, action).sectors
            if engine.is_lost(sectors)[0]:
                break
            self._tableaux.append(sectors[0, TABLEAU:].tolist())

    def code(self, step: int) -> Code | None:
        """The code before ``step``, if it is known."""
        if step >= len(self._tableaux):
            return None
        *generators, x, z = self._tableaux[step]
        group = _span(generators)
        lightest: list[int] = []
        for string in sorted(group, key=_size):
            if string not in _span(lightest):
                lightest.append(string)
        return Code(
            [string for string in lightest if _size(string)[0] > 1],
            [string for string in lightest if _size(string)[0] == 1],
            *(min((logical ^ string for string in group), key=_size) for logical in (x, z)),
        )

    def checks(self, step: int) -> list[int]:
        """The stabilisers that the action of ``step`` measures.

        Each is written as it stood when the measured qubits were last spare, or else just after
        the measurement before. One that is random, or involves no code qubit, is left out.
        """
        if step + 1 >= len(self._tableaux):
            return []
        actions, found = self.problem.actions, []
        measured = set(actions[self.actions[step]].measured_qubits)
        for first in range(step, -1, -1):
            spare = [s for s in _span(self._tableaux[first][:-2]) if _size(s)[0] == 1]
            found = self._measured(first, step, spare)
            free = measured <= {paulis.unpack(string)[0][1] for string in spare}
            if (found and free) or actions[self.actions[first - 1]].measured_qubits:
                break
        return found

    def _measured(self, first: int, step: int, spare: list[int]) -> list[int]:
        """The stabilisers before ``first`` that ``step`` measures, less their spare qubits."""
        stages = [s for a in self.actions[first : step + 1] for s in self.problem.actions[a].stages]
        group, found = _span(self._tableaux[first][:-2]), []
        for position, stage in enumerate(stages):
            if isinstance(stage, Collapse) and stage.recorded:
                string = _pulled_back(paulis.pack([("Z", stage.qubit)]), stages[:position])
                if string in group:
                    found.append(min((string ^ part for part in _span(spare)), key=_size))
        return [string for string in found if string]


def _pulled_back(string: int, stages: Sequence[Channel | Collapse]) -> int:
    """The string before ``stages`` that is ``string`` after them."""
    for stage in reversed(stages):
        if isinstance(stage, Channel):
            local = sum((string >> 2 * q & 3) << 2 * k for k, q in enumerate(stage.qubits))
            string ^= int(paulis.spread(local ^ np.abs(stage.ptm[local]).argmax(), stage.qubits))
        elif not stage.recorded and string >> 2 * stage.qubit & 3 == 3:
            # After a reset, Z is simply 1.
            string ^= 3 << 2 * stage.qubit
    return string


def _span(generators: Sequence[int]) -> set[int]:
    group = {0}
    for generator in generators:
        group |= {string ^ generator for string in group}
    return group


def _size(string: int) -> tuple[int, int, int]:
    """Weight first; then X and Z before Y, and low qubits before high."""
    letters = [letter for letter, _ in paulis.unpack(string)]
    return len(letters), letters.count("Y"), string
