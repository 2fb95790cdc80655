"""The adaptive flag protocol of Chao and Reichardt, Phys. Rev. Lett. 121, 050502 (2018).

Wait, and then make the flagged checks until one reports an error or raises its flag. If one does,
make every check without a flag, and undo the likeliest error. Then start again.

No table of corrections is built in. The Clifford engine carries the exact chance of every error
through one cycle, starting from what earlier cycles leave behind, and each record gets the
likeliest. Records that call for the same corrections share their states.
"""

from __future__ import annotations

import math
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard
from scipy.optimize import minimize_scalar

from .... import monitoring
from ....problem.limits import MAX_STATES
from ....problem.problem import IDLE
from ....simulation.clifford.engine import CliffordEngine
from ....simulation.engine import Maps
from ...compiling.checks import Check, CheckCompiler
from ...compiling.encoders import Encoder
from ...compiling.gates import Circuit, on
from ...controller import Controller
from ..schedules import whole_rounds
from .draft import Draft, Edges
from .rounds import Round

# Each step of waiting is a state, and so is each step of each record.
LONGEST_WAIT = MAX_STATES // 2
_MOST_BRANCH_STATES = MAX_STATES // 3
# A record shares another's states if that adds less than this share of a cycle's loss.
_NEGLIGIBLE = 2e-4


class Protocol(NamedTuple):
    """The protocol with one wait, and the mean rate at which it loses the three axes."""

    controller: Controller
    wait: int
    rate: float


def flag_protocol(
    compiler: CheckCompiler, encoder: Encoder, checks: Round, wait: int | None = None
) -> Protocol:
    """The protocol with this wait, or with the one that loses least in a long run.

    Ancillas are reset before each check if that is possible and better. Otherwise a correction
    flips back one that read 1.
    """
    engine = CliffordEngine(compiler.gates.problem)
    options = [_Cycles(engine, encoder, checks, {})]
    if any(check.ancilla in compiler.resets for check in checks.plain):
        options.append(_Cycles(engine, encoder, checks, compiler.resets))
    if wait is not None:
        return min((cycles.settled(wait) for cycles in options), key=_rate)
    first, length = _first_guess(compiler, checks), sum(len(c.circuit) for c in checks.flagged)
    return min((_with_best_wait(cycles, first, length) for cycles in options), key=_rate)


def _with_best_wait(cycles: _Cycles, first: int, length: int) -> Protocol:
    """Brent's method on the logarithm of the period, around the wait ``first``."""

    def wait_of(logarithm: float) -> int:
        return max(round(math.exp(logarithm)) - length, 0)

    cycles.settled(first)
    bounds = np.clip([first / 4 - length, 4 * (first + length)], 0, LONGEST_WAIT) + length
    found = minimize_scalar(
        lambda logarithm: cycles.build(wait_of(logarithm))[0].rate,
        bounds=np.log(bounds),
        options={"xatol": 0.1},
    )
    # The search never reaches its bounds, and with perfect gates the best wait is none.
    waits = [wait_of(found.x), *([0] if wait_of(found.x) < length else [])]
    return min(map(cycles.settled, waits), key=_rate)


def _rate(protocol: Protocol) -> float:
    return protocol.rate


def _first_guess(compiler: CheckCompiler, checks: Round) -> int:
    """The wait in which idling makes as many faults as the gates of a round do."""
    idling = compiler.cost([IDLE])
    gates = sum(compiler.cost(c.circuit) - len(c.circuit) * idling for c in checks.flagged)
    return int(np.clip(gates / idling, 0, LONGEST_WAIT))


class _Branches(NamedTuple):
    """Some records so far: the edges on which each ends, and its unnormalised map."""

    edges: list[Edges]
    maps: Maps

    def take(self, rows: np.ndarray) -> _Branches:
        return _Branches([self.edges[row] for row in rows], self.maps[rows])


class _Cycles:
    """Builds the protocol for any wait.

    Args:
        resets: For each ancilla that is to be reset, the action that does so.
    """

    def __init__(
        self, engine: CliffordEngine, encoder: Encoder, checks: Round, resets: dict[int, int]
    ) -> None:
        self._engine, self._encoder, problem = engine, encoder, engine.problem
        self._opening = whole_rounds(problem, 0, encoder.circuit)

        def prepared(check: Check) -> Circuit:
            first = [resets[qubit] for qubit in (check.ancilla, check.flag) if qubit in resets]
            return whole_rounds(problem, 0, [*first, *check.circuit])

        self._flagged, self._plain = (list(map(prepared, part)) for part in checks)
        # An ancilla that will be reset needs no correction.
        self._corrected = ~on(3, *(qubit for qubit in resets if qubit not in encoder.code.qubits))
        maps = engine.start()
        for action in self._opening:
            maps = engine.branch(maps, action).maps
        self._prior = engine.correct(maps, encoder.correction)
        # The engine counts errors from its own signs, and this string leads to those of the code.
        self._frame = engine.frames(self._prior)[0]
        self._quiet = [self._usual_record(circuit) for circuit in self._flagged]
        self._syndromes = self._syndrome_table()
        self._loss = math.inf

    def settled(self, wait: int) -> Protocol:
        """The protocol, inferred from the errors that its own earlier cycles leave."""
        for _ in range(1 if self._loss < math.inf else 2):
            self._loss, self._prior = self.build(wait)[1:]
        return self.build(wait)[0]

    def build(self, wait: int) -> tuple[Protocol, float, Maps]:
        """The protocol, the loss in one cycle, and the map that the cycle leaves."""
        engine, draft = self._engine, Draft(self._engine.problem)
        edges = draft.extend([], self._opening, self._encoder.correction)
        wait -= wait % len(engine.problem.slots)
        restart, steps = len(draft), float(wait)
        quiet = _Branches([draft.extend(edges, [IDLE] * wait)], self._waited(wait))
        raised = []
        for circuit, usual in zip(self._flagged, self._quiet, strict=True):
            steps += len(circuit) * engine.probabilities(quiet.maps).sum()
            after = self._checked(draft, quiet, circuit)
            raised.append(after.take(np.delete(np.arange(len(after.edges)), usual)))
            quiet = after.take(np.array([usual]))
        rest = _Branches([e for r in raised for e in r.edges], Maps.join([r.maps for r in raised]))
        steps += sum(map(len, self._plain)) * engine.probabilities(rest.maps).sum()
        for level, circuit in enumerate(self._plain):
            rest = self._checked(draft, self._merged(rest, level), circuit)
        for edges in [*quiet.edges, *rest.edges]:
            draft.link(edges, restart)
        left = Maps(quiet.maps.sectors, quiet.maps.vectors + rest.maps.vectors.sum(axis=0))
        before, after_cycle = (engine.axis_norms(m) + 1e-300 for m in (self._prior, left))
        loss = max(float(np.log(before / after_cycle).mean()), 0.0)
        return Protocol(draft.controller(), wait, loss / steps), loss, left

    def _waited(self, wait: int) -> Maps:
        """The prior after ``wait`` steps."""
        sectors, steps = self._prior.sectors, []
        for _ in self._engine.problem.slots:
            steps.append(self._engine.transitions(sectors, IDLE))
            sectors = steps[-1].sectors
        vectors, row = self._prior.vectors, np.arange(1)
        for step in islice(cycle(steps), wait):
            vectors = step.apply(vectors, row)
        return Maps(sectors, vectors)

    def _checked(self, draft: Draft, branches: _Branches, circuit: Circuit) -> _Branches:
        """Every record after one more check, with its likeliest error undone."""
        engine, (edges, maps) = self._engine, branches
        for action in circuit:
            monitoring.raise_if_stopped()
            states = [draft.add(entries, action) for entries in edges]
            maps, choices, outcomes = engine.branch(maps, action)
            edges = [[(states[c], o)] for c, o in zip(choices, outcomes.tolist(), strict=True)]
        fixes = engine.frames(engine.correct(maps, self._frame))[0] & self._corrected
        for entries, fix in zip(edges, fixes.tolist(), strict=True):
            draft.correct(entries, fix)
        return _Branches(edges, engine.correct(maps, fixes))

    def _usual_record(self, circuit: Circuit) -> int:
        """Which of a check's records is that of no error; it depends on the gates' signs."""
        maps = self._prior
        for action in circuit:
            maps = self._engine.branch(maps, action).maps
        return int(self._engine.probabilities(maps).argmax())

    def _syndrome_table(self) -> np.ndarray:
        """(syndromes, ancillas' states) the engine's index; the last check is the top bit."""
        group = self._engine.pauli_expansion(self._prior)[0][0, :, 0].tolist()
        masks = np.array([group.index(string) for string in self._encoder.code.stabilizers])
        bits = np.bitwise_count(np.arange(len(group))[:, None] & masks) & 1
        syndromes = bits @ (1 << np.arange(len(masks)))
        return np.argsort(syndromes, kind="stable").reshape(2 ** len(masks), -1)

    def _merged(self, branches: _Branches, level: int) -> _Branches:
        """Join each record to a likelier one whose corrections from check ``level`` on suit it."""
        vectors = branches.maps.vectors
        # By the results still to come: the chance of each error that would give them.
        chances = vectors[:, self._syndromes].sum(axis=2) @ hadamard(4) / 4
        chances = chances.reshape(len(vectors), len(self._syndromes) >> level, -1)
        results, guesses = np.arange(chances.shape[1]), chances.argmax(axis=2)
        right = chances.max(axis=2).sum(axis=1)
        most = _MOST_BRANCH_STATES // sum(len(circuit) + 1 for circuit in self._plain)
        tolerance = _NEGLIGIBLE * min(self._loss, chances.sum() ** 2)
        leaders: list[int] = []
        groups = np.empty(len(vectors), dtype=np.int64)
        for row in np.argsort(-right, kind="stable").tolist():
            lost = right[row] - chances[row, results, guesses[leaders]].sum(axis=1)
            if leaders and (lost.min() <= tolerance or len(leaders) >= most):
                groups[row] = lost.argmin()
            else:
                groups[row] = len(leaders)
                leaders.append(row)
        edges: list[Edges] = [[] for _ in leaders]
        sums = np.zeros((len(leaders), *vectors.shape[1:]))
        for row, group in enumerate(groups.tolist()):
            edges[group] += branches.edges[row]
            sums[group] += vectors[row]
        return _Branches(edges, Maps(branches.maps.sectors[leaders], sums))
