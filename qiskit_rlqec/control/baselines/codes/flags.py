"""The adaptive flag protocol of Chao and Reichardt, Phys. Rev. Lett. 121, 050502 (2018).

Wait, and then make the flagged checks until one reports an error or raises its flag. If one does,
make every check without a flag, and undo the likeliest error. Then start again.

No table of corrections is built in. The Clifford engine carries the exact chance of every error
through one cycle, starting from what earlier cycles leave behind, and each record gets the
likeliest. Records that call for the same corrections share their states.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import hadamard

from ....problem.limits import MAX_STATES
from ....problem.problem import IDLE
from ....simulation.clifford.engine import CliffordEngine
from ....simulation.engine import Engine, Maps
from ...builder import Edges
from ...compiling.checks import Check, CheckCompiler
from ...compiling.encoders import Encoder
from ...compiling.gates import Circuit, on
from ...records import Period, RecordBuilder, Records
from ...scheduling import schedule
from ...waiting import LONGEST_WAIT, balanced_wait, best_wait, filling_wait
from ..schedules import without_idling
from .rounds import Round

# Each step of each record is a state.
_MOST_BRANCH_STATES = MAX_STATES // 3
# A record shares another's states if that adds less than this share of a cycle's loss.
_NEGLIGIBLE = 2e-4
# From this many periods on, making them fill the run changes the error rate by next to nothing.
MANY_PERIODS = 10


def flag_protocol(
    compiler: CheckCompiler, encoder: Encoder, checks: Round, wait: int | None = None
) -> Period:
    """The protocol with this wait, or with the one that loses least in a long run.

    Ancillas are reset before each check if that is possible and better. Otherwise a correction
    flips back one that read 1.
    """
    problem = compiler.gates.problem
    engine, gates = CliffordEngine(problem), [k for check in checks.flagged for k in check.circuit]
    idling, busy = compiler.costs[IDLE], schedule(problem, gates).steps
    faults = compiler.cost(gates) - problem.durations[gates].sum() * idling
    first = round(min(balanced_wait(faults, idling), LONGEST_WAIT)) if wait is None else wait
    options = [_Cycles(engine, encoder, checks, {})]
    if any(check.ancilla in compiler.resets for check in checks.plain):
        options.append(_Cycles(engine, encoder, checks, compiler.resets))
    cycles = min(options, key=lambda cycles: cycles.settled(first).rate)
    if wait is not None:
        return cycles.settled(wait)
    bounds = {"longest": LONGEST_WAIT, "busy": busy, "unit": len(problem.slots)}
    best = cycles.settled(best_wait(lambda wait: cycles.build(wait).rate, first, **bounds))
    if (periods := round(problem.steps / best.steps)) < MANY_PERIODS or best.wait < busy:
        return best
    steps = problem.steps - len(encoder.circuit)
    return cycles.build(min(filling_wait(steps, periods, best.steps - best.wait), LONGEST_WAIT))


class _Cycles:
    """Builds the protocol for any wait.

    Args:
        resets: For each ancilla that is to be reset, the action that does so.
    """

    def __init__(
        self, engine: Engine, encoder: Encoder, checks: Round, resets: dict[int, int]
    ) -> None:
        def prepared(check: Check) -> Circuit:
            return *(resets[q] for q in (check.ancilla, check.flag) if q in resets), *check.circuit

        self._engine, self._encoder = engine, encoder
        self._flagged, self._plain = (list(map(prepared, part)) for part in checks)
        # An ancilla that will be reset needs no correction.
        self._corrected = ~on(3, *(qubit for qubit in resets if qubit not in encoder.code.qubits))
        builder = RecordBuilder(engine)
        encoded = self._encoded(builder)
        self._prior, self._loss = encoded.maps, math.inf
        # The engine counts errors from its own signs, and this string leads to those of the code.
        self._frame = engine.frames(self._prior)[0]
        # Which of a check's records is that of no error depends on the gates' signs.
        outcomes = (builder.run(encoded, circuit).maps for circuit in self._flagged)
        self._quiet = [int(engine.probabilities(maps).argmax()) for maps in outcomes]
        self._syndromes = self._syndrome_table()

    def settled(self, wait: int) -> Period:
        """The protocol, with corrections that allow for the errors that its own cycles leave."""
        for _ in range(1 if self._loss < math.inf else 2):
            period = self.build(wait)
            self._loss, self._prior = period.rate * period.steps, period.left
        return self.build(wait)

    def build(self, wait: int) -> Period:
        """The protocol, and the mean rate at which it loses the three axes."""
        builder = RecordBuilder(self._engine)
        edges = self._encoded(builder).edges
        restart, builder.steps = len(builder), 0.0
        wait -= wait % len(self._engine.problem.slots)
        quiet, raised = builder.idle(Records(edges, self._prior), wait), []
        for circuit, usual in zip(self._flagged, self._quiet, strict=True):
            after = self._checked(builder, quiet, circuit)
            raised.append(after.take([row for row in range(len(after.edges)) if row != usual]))
            quiet = after.take([usual])
        records = Records.join([self._padded(builder, each, quiet) for each in raised])
        for level, circuit in enumerate(self._plain):
            records = self._checked(builder, self._merged(records, level), circuit)
        quiet = self._padded(builder, quiet, records)
        left, self._engine = builder.close(Records.join([quiet, records]), restart), builder.engine
        before, after_cycle = (self._engine.axis_norms(m) + 1e-300 for m in (self._prior, left))
        loss = max(float(np.log(before / after_cycle).mean()), 0.0)
        return Period(builder.controller(), loss / builder.steps, wait, builder.steps, left)

    def _padded(self, builder: RecordBuilder, records: Records, longest: Records) -> Records:
        """Idle until ``longest`` ends, if the dense engine is to score the protocol.

        That visits a state once for each time at which it can be reached.
        """
        is_dense = not self._engine.problem.is_clifford
        return builder.idle(records, longest.elapsed - records.elapsed) if is_dense else records

    def _encoded(self, builder: RecordBuilder) -> Records:
        encoded = builder.run(builder.start(), without_idling(self._encoder.circuit) or [IDLE])
        return builder.idle(builder.apply(encoded, self._encoder.correction))

    def _checked(self, builder: RecordBuilder, records: Records, circuit: Circuit) -> Records:
        """Every record after one more check, with its likeliest error undone."""
        after, engine = builder.idle(builder.run(records, circuit)), self._engine
        fixes = engine.frames(engine.correct(after.maps, self._frame))[0]
        return builder.apply(after, fixes & self._corrected)

    def _syndrome_table(self) -> np.ndarray:
        """(syndromes, ancillas' states) the engine's index; the last check is the top bit."""
        group = self._engine.pauli_expansion(self._prior)[0][0, :, 0].tolist()
        masks = np.array([group.index(string) for string in self._encoder.code.stabilizers])
        bits = np.bitwise_count(np.arange(len(group))[:, None] & masks) & 1
        syndromes = bits @ (1 << np.arange(len(masks)))
        return np.argsort(syndromes, kind="stable").reshape(2 ** len(masks), -1)

    def _merged(self, records: Records, level: int) -> Records:
        """Join each record to a likelier one whose corrections from check ``level`` on suit it."""
        vectors = records.maps.vectors
        # By the results still to come: the chance of each error that would give them.
        chances = vectors[:, self._syndromes].sum(axis=2) @ hadamard(4) / 4
        chances = chances.reshape(len(vectors), len(self._syndromes) >> level, -1)
        results, guesses = np.arange(chances.shape[1]), chances.argmax(axis=2)
        right = chances.max(axis=2).sum(axis=1)
        most = _MOST_BRANCH_STATES // sum(len(circuit) + 1 for circuit in self._plain)
        tolerance = _NEGLIGIBLE * min(self._loss, chances.sum() ** 2)
        kept: list[int] = []
        groups = np.empty(len(vectors), dtype=np.int64)
        for row in np.argsort(-right, kind="stable").tolist():
            lost = right[row] - chances[row, results, guesses[kept]].sum(axis=1)
            if kept and (lost.min() <= tolerance or len(kept) >= most):
                groups[row] = lost.argmin()
            else:
                groups[row] = len(kept)
                kept.append(row)
        edges: list[Edges] = [[] for _ in kept]
        sums = np.zeros((len(kept), *vectors.shape[1:]))
        for row, group in enumerate(groups.tolist()):
            edges[group] += records.edges[row]
            sums[group] += vectors[row]
        return Records(edges, Maps(records.maps.sectors[kept], sums), records.elapsed)
