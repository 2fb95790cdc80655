"""The moves of a stabiliser code: checks and waits, each as one linear map for each outcome.

A move is a macro-action (an *option*, in Sutton, Precup and Singh's term). It starts and ends with
the spare qubits out of the code, so its maps need only the code's own qubits. After a Walsh
transform each is b'(k) = A(k) b(k) + B(k) b(k xor g), where g is the stabiliser that it measures.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ....problem import paulis
from ....problem.problem import IDLE
from ....simulation.clifford import kernels, tableau
from ....simulation.clifford.engine import CliffordEngine
from ....simulation.clifford.walsh import SparseMap, WalshSteps
from ... import graph
from ...compiling.checks import Check, CheckCompiler
from ...compiling.gates import X, Z, on
from ...controller import NO_EDGE, Controller, chain, concatenate, max_outcomes
from .settings import SETTINGS


class MoveGraph(NamedTuple):
    """A controller over moves, which starts at node 0.

    Attributes:
        moves: (nodes,) indices into the ``Moves``.
        successors: (nodes, 4) the next nodes, or -1. Column 0 is for the move's usual outcome.
        effects: (nodes, 4) each correction, as the syndrome and the logical flips that it causes.
    """

    moves: np.ndarray
    successors: np.ndarray
    effects: np.ndarray


class MoveMaps(NamedTuple):
    """All the moves as arrays.

    Attributes:
        stay, swap: (moves, 4, size, 4) A and B for each outcome, the usual one first.
        measured: (moves,) g.
        counts: (moves,) the number of outcomes.
    """

    stay: np.ndarray
    swap: np.ndarray
    measured: np.ndarray
    counts: np.ndarray


class _Move(NamedTuple):
    preparation: tuple[int, ...]
    circuit: tuple[int, ...]
    read: tuple[int, ...]  # the qubits that the circuit's last actions measure


class Moves:
    """The moves of the code that ``encoder`` makes. Waits come first, the shortest of all first.

    Attributes:
        start: (size, 4) the belief after the encoder, in the Walsh basis.
        durations: (moves,) in steps.
        states: (moves,) the states of a controller that each takes.
        halfway: (moves, size, 4) the factors by which idling for half of each scales a belief.
        horizon: The mean length of the run for which to plan.
        num_waits: How many of the moves are waits.
    """

    def __init__(
        self, compiler: CheckCompiler, encoder: Sequence[int], rng: np.random.Generator
    ) -> None:
        self.compiler, self.problem = compiler, compiler.gates.problem
        self.engine = CliffordEngine(self.problem)
        self._steps = WalshSteps(self.engine)
        self._opening, vector = self._encode(encoder)
        rows = self.sector[kernels.TABLEAU :][:-2]
        singles = {on(Z, qubit): qubit for qubit in range(self.problem.num_qubits)}
        self.spare = {singles[row]: bit for bit, row in enumerate(rows.tolist()) if row in singles}
        self._bits = [bit for bit in range(len(rows)) if bit not in self.spare.values()]
        self.size = 2 ** len(self._bits)
        self._syndromes = np.zeros(self.size, dtype=np.int64)
        for position, bit in enumerate(self._bits):
            self._syndromes |= (np.arange(self.size) >> position & 1) << bit
        self._components = (4 * self._syndromes[:, None] + np.arange(4)).ravel()
        self.start = vector[self._components].reshape(-1, 4)
        idling = np.abs(self._steps.step(self.sector, IDLE)[1].weights[0, self._components])
        self._idling, self._idle_faults = idling, max(1 - idling.mean(), 1e-15)

        # A longer run would be judged mostly by what is left when nearly all is lost.
        lifetime = (len(self._bits) + 1) / self._idle_faults
        self.horizon = max(min(self.problem.steps / 2, SETTINGS.horizon * lifetime), 1.0)

        checks = list(self._checks(rng))
        faults = [compiler.cost(c.circuit) - len(c.circuit) * compiler.costs[IDLE] for c in checks]
        # Waiting this long brings as many faults as the gates of a check do.
        unit = max(np.median(faults) / self._idle_faults if checks else 0, SETTINGS.shortest_unit)
        longest = max(1, min(self.problem.steps // 4, SETTINGS.longest_wait))
        waits = np.unique(np.clip(np.round(unit * np.array(SETTINGS.waits)), 1, longest))
        self._gap = min(2 * unit, longest)
        self._moves = [_Move((), (IDLE,) * int(wait), ()) for wait in waits]
        self._moves += [self._prepared(check) for check in checks]
        self.num_waits = len(waits)
        self.durations = np.array([len(m.preparation + m.circuit) for m in self._moves])
        self.states = self.durations + np.array([len(m.read) == 2 for m in self._moves])
        self.halfway = (idling ** (self.durations[:, None] / 2)).reshape(-1, self.size, 4)
        self._outcomes = np.zeros((len(self._moves), 4), dtype=np.int64)
        self.maps = self._tabulate()

    @property
    def has_checks(self) -> bool:
        """Whether any stabiliser can be measured."""
        return len(self._moves) > self.num_waits

    def waiting_loss(self, steps: float) -> float:
        """The share that the code loses, with no error to begin with, on its worst axis."""
        vectors = (self._idling**steps).reshape(1, self.size, 4) / self.size
        kernels.walsh(vectors)
        return float(1 - kernels.norms(vectors)[0, 1:].min())

    def _encode(self, encoder: Sequence[int]) -> tuple[Controller, np.ndarray]:
        """The encoder, with corrections that leave no syndrome, and the Walsh vector after it."""
        opening, maps = chain(self.problem, encoder), self.engine.start()
        for state, action in enumerate(encoder):
            maps, _, outcomes = self.engine.branch(maps, action)
            if len(outcomes) > 1 or state == len(encoder) - 1:
                opening.paulis[state, outcomes] = fixes = self.engine.frames(maps)[0]
                maps = self.engine.correct(maps, fixes)
            maps.vectors[0] = maps.vectors.sum(axis=0)
            maps = maps[:1]
        self.sector = maps.sectors[0]
        kernels.walsh(maps.vectors)
        return opening, maps.vectors.ravel()

    def _checks(self, rng: np.random.Generator) -> Iterator[Check]:
        """The cheapest stabilisers, in a few random orders of their gates, and with a flag."""
        compiler = self.compiler
        group = tableau.group_elements(self.sector[None, kernels.TABLEAU :])[0][0, :, 0]
        strings = group[self._syndromes[1:]]
        strings = strings[np.argsort(paulis.weight(strings), kind="stable")[: SETTINGS.surveyed]]
        ancillas = [qubit for qubit in self.spare if qubit in compiler.measurements]

        def cheapest(checks: list[Check | None]) -> Check | None:
            return min(filter(None, checks), key=lambda c: compiler.cost(c.circuit), default=None)

        found = [cheapest([compiler.check(s, a) for a in ancillas]) for s in strings.tolist()]
        plain = sorted(filter(None, found), key=lambda check: compiler.cost(check.circuit))
        span = {0}
        for rank, check in enumerate(plain):
            if rank >= SETTINGS.stabilizers and check.string in span:
                continue
            span |= {string ^ check.string for string in span}
            qubits = [qubit for _, qubit in paulis.unpack(check.string)]
            orders = {tuple(rng.permutation(qubits).tolist()) for _ in range(SETTINGS.orders)}
            for order in sorted(orders)[: 1 if len(qubits) < 3 else None]:
                yield from filter(None, [compiler.check(check.string, check.ancilla, None, order)])
                pairs = permutations(ancillas[:4], 2) if len(qubits) > 2 else ()
                flagged = cheapest([compiler.check(check.string, *pair, order) for pair in pairs])
                yield from filter(None, [flagged])

    def _prepared(self, check: Check) -> _Move:
        """Reset each qubit that is read, or measure it and flip it, unless that costs more."""
        read, preparation = tuple(q for q in (check.ancilla, check.flag) if q is not None), []
        for qubit in read:
            action = self.compiler.resets.get(qubit, self.compiler.measurements[qubit])
            if self.compiler.costs[action] < self._stale(qubit):
                preparation.append(action)
        return _Move(tuple(preparation), check.circuit, read)

    def _stale(self, qubit: int) -> float:
        """About the chance that a spare qubit is not in 0, some time after it was last read."""
        idling = self._steps.step(self.sector, IDLE)[1].weights[0, 4 << self.spare[qubit]]
        return float(self.problem.readout_error[qubit].mean() + (1 - abs(idling) ** self._gap) / 2)

    def _flip(self, action: int, outcome: int) -> int:
        """The correction that returns a qubit to 0 after its measurement."""
        step = self.problem.actions[action]
        return on(X, step.qubits[0]) * outcome * (len(step.stages) == 1)

    def _tabulate(self) -> MoveMaps:
        stay, swap = np.zeros((2, len(self._moves), 4, self.size, 4))
        measured, rows = np.zeros(len(self._moves), dtype=np.int64), np.arange(4 * self.size)
        stay[: self.num_waits, 0] = self.halfway[: self.num_waits] ** 2
        full = np.arange(4 * self.engine.size)
        reduced = full % 4 + sum((full >> 2 + b & 1) << 2 + k for k, b in enumerate(self._bits))
        for index, move in enumerate(self._moves[self.num_waits :], start=self.num_waits):
            # The spare qubits start in 0, as far as is known.
            known = np.ones(len(full))
            for qubit in move.read:
                known *= np.where(full >> 2 + self.spare[qubit] & 1, 1 - 2 * self._stale(qubit), 1)
            for outcome, path in enumerate(self._paths(move)):
                columns = path.columns[:, self._components]
                weights = path.weights[:, self._components] * known[columns]
                shifts = reduced[columns] ^ rows
                stay[index, outcome] = (weights * (shifts == 0)).sum(axis=0).reshape(-1, 4)
                swap[index, outcome] = (weights * (shifts != 0)).sum(axis=0).reshape(-1, 4)
                measured[index] = max(measured[index], shifts[weights != 0].max() // 4)
            count = 2 ** len(move.read)
            chances = (stay[index] + swap[index])[:count, 0, 0]
            self._outcomes[index, :count] = order = np.argsort(-chances, kind="stable")
            stay[index, :count], swap[index, :count] = stay[index, order], swap[index, order]
        return MoveMaps(stay, swap, measured, np.array([2 ** len(m.read) for m in self._moves]))

    def _paths(self, move: _Move) -> list[SparseMap]:
        """The map of each outcome on all the qubits. Bit i is the result of ``read[i]``."""
        sector, paths = self.sector, [SparseMap.identity(4 * self.engine.size)]
        for position, action in enumerate(move.preparation + move.circuit):
            outcomes = range(self.engine.outcome_counts[action])
            is_preparation = position < len(move.preparation)
            found = [
                self._steps.step(
                    sector, action, outcome, is_preparation * self._flip(action, outcome)
                )
                for outcome in outcomes
            ]
            sector, steps = found[0][0], [step for _, step in found]
            if is_preparation:
                steps = [SparseMap(*map(np.concatenate, zip(*steps, strict=True)))]
            paths = [path.then(step) for step in steps for path in paths]
        return paths

    def controller(self, nodes: MoveGraph) -> Controller:
        """The encoder and then the graph, with one action a step."""
        width, sizes = max_outcomes(self.problem), self.states[nodes.moves]
        first = self._opening.num_states - 1
        starts = first + np.cumsum(sizes) - sizes
        effects = self._syndromes[nodes.effects % self.size]
        effects |= nodes.effects // self.size * self.engine.size
        distinct, places = np.unique(effects, return_inverse=True)
        causes = kernels.causes(np.tile(self.sector, (len(distinct), 1)), distinct)
        fixes = causes[places].reshape(effects.shape)
        parts = [self._opening.select(np.arange(first), np.arange(first + 1))]
        templates = [self._template(move, width) for move in self._moves]
        for node, index in enumerate(nodes.moves.tolist()):
            template, count = templates[index], self.maps.counts[index]
            part = template.select(np.arange(sizes[node]), starts[node] + np.arange(sizes[node]))
            outcomes = self._outcomes[index, :count]
            ends = sizes[node] - 1 - (count == 4) * (1 - outcomes % 2), outcomes >> (count == 4)
            part.successors[ends] = starts[nodes.successors[node, :count]]
            part.paulis[ends] ^= fixes[node, :count]
            parts.append(part)
        whole = concatenate(parts)
        whole = graph.minimise(whole, self._positions(nodes))[0]
        return graph.keep(whole, graph.reachable(whole))[0]

    def _positions(self, nodes: MoveGraph) -> np.ndarray:
        """A label for each state, which is equal only where the sectors are."""
        labels: dict[bytes, int] = {}

        def along(sector: np.ndarray, actions: Sequence[int]) -> list[int]:
            found = []
            for action in actions:
                found.append(labels.setdefault(sector.tobytes(), len(labels)))
                sector = self._steps.step(sector, action)[0]
            return found

        each = [along(self.sector, move.preparation + move.circuit) for move in self._moves]
        each = [
            row + row[-1:] * (len(m.read) == 2) for row, m in zip(each, self._moves, strict=True)
        ]
        opening = along(self.engine.start().sectors[0], self._opening.actions[:-1].tolist())
        return np.array(opening + [label for move in nodes.moves for label in each[move]])

    def _template(self, move: _Move, width: int) -> Controller:
        """A move's states, of which a flag's measurement has one for each result of the ancilla."""
        actions = [*move.preparation, *move.circuit, *move.circuit[-1:] * (len(move.read) == 2)]
        successors, fixes = np.zeros((2, len(actions), width), dtype=np.int64)
        successors += np.minimum(np.arange(len(actions)) + 1, len(actions) - 1)[:, None]
        successors[np.arange(width) >= self.engine.outcome_counts[actions, None]] = NO_EDGE
        if len(move.read) == 2:
            successors[-3, 1] += 1
        # A qubit needs flipping back only if some move takes it to be in 0.
        prepared = all(len(m.preparation) == len(m.read) for m in self._moves)
        for state, action in enumerate(actions):
            if self.engine.outcome_counts[action] > 1:
                fixes[state, 1] = self._flip(action, state < len(move.preparation) or not prepared)
        return Controller.build(actions, successors, fixes)
