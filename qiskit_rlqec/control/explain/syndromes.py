"""Read a check's outcomes and corrections against what it does to a code with no error.

The gates of a check may leave a Pauli behind, or read its stabiliser with a minus sign, and the
controller allows for both. A reader cares only whether the check fired, and what is then corrected.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...problem import paulis
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.engine import Maps
from ..compiling.gates import Z, on
from ..recovery.unencoding import span
from .stabilizers import entangling, spare_qubits
from .stretches import CHECK, Stretch, StretchReader
from .words import outcome_words


class Syndromes:
    """The outcomes and corrections of stretches.

    Attributes:
        is_relative: Whether they are given against the code with no error. They are not if the
            usual path itself lets the code's signs drift; then they are as the controller has them.
    """

    def __init__(self, reader: StretchReader) -> None:
        self._reader, self._tables = reader, reader.usual.controller
        self._engine = engine = CliffordEngine(reader.usual.problem)
        rest = reader.rest if reader.by_name and reader.rest else (0, 0)
        self._group, self._spare = span(entangling(rest)), on(Z, *spare_qubits(rest))
        self._clean, self.is_relative = engine.start(), False
        if not reader.by_name:
            return
        path = [stretch for part in reader.usual_path() for stretch in part]
        first = next(k for k, stretch in enumerate(path) if stretch.kind == CHECK)
        for stretch in path[:first]:
            if any(reader.actions(stretch)) or self._paulis([stretch]):
                self._clean = self._without_errors(stretch, self._clean)[1]
        self.is_relative = True
        checks = [stretch for stretch in path if stretch.kind == CHECK]
        self.is_relative = not any("1" in self.bits(s) or self.correction([s]) for s in checks)

    def bits(self, stretch: Stretch) -> str:
        """For each measurement in order, 1 if it fired; or else its result."""
        outcomes = [edge.outcome for edge in stretch.edges]
        if self.is_relative and stretch.kind == CHECK:
            outcomes = np.bitwise_xor(
                outcomes, self._without_errors(stretch, self._clean)[0]
            ).tolist()
        steps = zip(self._reader.actions(stretch), outcomes, strict=True)
        return "".join(outcome_words(self._engine.problem, *step) for step in steps)

    def correction(self, stretches: Sequence[Stretch]) -> int:
        """The lightest form of all their Pauli corrections, less those on spare qubits."""
        string = self._paulis(stretches)
        if self.is_relative and stretches[0].kind == CHECK:
            ends = [self._without_errors(each, self._clean)[1] for each in stretches]
            maps = Maps.join(ends + [self._clean] * len(ends))
            string = int(np.bitwise_xor.reduce(self._engine.frames(maps)[0]))
        forms = self._group ^ (string & ~self._spare)
        return int(forms[paulis.weight(forms).argmin()])

    def _paulis(self, stretches: Sequence[Stretch]) -> int:
        edges = [edge[:2] for stretch in stretches for edge in stretch.edges]
        return int(np.bitwise_xor.reduce([self._tables.paulis[edge] for edge in edges]))

    def _without_errors(self, stretch: Stretch, maps: Maps) -> tuple[list[int], Maps]:
        """The likeliest outcomes from ``maps``, and the map after them, corrected."""
        engine, outcomes = self._engine, []
        for edge, action in zip(stretch.edges, self._reader.actions(stretch), strict=True):
            after = engine.branch(maps, action).maps
            chances = engine.probabilities(after)
            # A random outcome is taken as it came.
            is_random = chances[edge.outcome] > 0.9 * chances.max()
            outcomes.append(edge.outcome if is_random else int(chances.argmax()))
            maps = engine.correct(after[outcomes[-1:]], self._tables.paulis[edge[:2]])
        return outcomes, maps
