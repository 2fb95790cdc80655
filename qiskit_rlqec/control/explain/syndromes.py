"""Read a check's outcomes and corrections against what it does to a code with no error.

The gates of a check may leave a Pauli behind, or read its stabiliser with a minus sign, and the
controller allows for both. A reader cares only whether the check fired, and what is then corrected.
"""

from __future__ import annotations

from itertools import takewhile

import numpy as np

from ...problem import paulis
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.engine import Maps
from ..compiling.codes import products
from ..compiling.gates import Z, on
from .segments import Segment, SegmentReader
from .stabilizers import ancillas, entangling
from .words import correction_words, outcome_words


class Syndromes:
    """The outcomes and corrections of segments.

    Attributes:
        is_relative: Whether those of checks are given against the code with no error. They are not
            if the usual path itself lets the code's signs drift.
    """

    def __init__(self, reader: SegmentReader) -> None:
        self._visits, self.is_relative = reader.visits, reader.by_name
        if not reader.by_name or reader.code is None:
            return
        self._engine = CliffordEngine(reader.visits.problem)
        self._group, self._ancillas = (
            products(entangling(reader.code)),
            on(Z, *ancillas(reader.code)),
        )
        self._clean, path = self._engine.start(), reader.opening + reader.cycle
        for segment in takewhile(lambda segment: not segment.readings, path):
            self._clean = self._without_errors(segment)[1]
        checks = [segment for segment in path if segment.readings]
        self.is_relative = not any("1" in self.bits(s) or self.correction(s) for s in checks)

    def bits(self, segment: Segment) -> str:
        """For each measurement in order, 1 if it fired; or else its result."""
        outcomes = [edge.outcome for edge in segment.edges]
        if self.is_relative and segment.readings:
            outcomes = np.bitwise_xor(outcomes, self._without_errors(segment)[0]).tolist()
        steps = zip(self._visits.actions(segment.edges), outcomes, strict=True)
        return "".join(outcome_words(self._visits.problem, *step) for step in steps)

    def raises_flag(self, segment: Segment) -> bool:
        """Whether it is a check whose flag gives 1."""
        return ("1", 0) in zip(self.bits(segment), segment.readings, strict=False)

    def correction(self, segment: Segment) -> str:
        """In words. Of a check, it is the lightest form of all its Paulis on the code's qubits."""
        tables = self._visits.controller
        if not segment.readings:
            return correction_words(tables, *segment.edges[-1][:2])
        strings = np.array([tables.paulis[edge[:2]] for edge in segment.edges])
        if self.is_relative:
            ends = Maps.join([self._without_errors(segment)[1], self._clean])
            strings = self._engine.frames(ends)[0]
        forms = self._group ^ (np.bitwise_xor.reduce(strings) & ~self._ancillas)
        return paulis.label(forms[paulis.weight(forms).argmin()]).removeprefix("I")

    def _without_errors(self, segment: Segment) -> tuple[list[int], Maps]:
        """The likeliest outcomes in the code with no error, and the map after them, corrected."""
        engine, tables, maps, outcomes = self._engine, self._visits.controller, self._clean, []
        for edge in segment.edges:
            after = engine.branch(maps, tables.actions[edge.state]).maps
            chances = engine.probabilities(after)
            # A random outcome is taken as it came.
            is_random = chances[edge.outcome] > 0.9 * chances.max()
            outcomes.append(edge.outcome if is_random else int(chances.argmax()))
            maps = engine.correct(after[outcomes[-1:]], tables.paulis[edge[:2]])
        return outcomes, maps
