"""From a problem to a controller that encodes, checks and corrects.

1. A beam search finds a code of each size, leaving the other qubits spare.
2. Each good code gets its moves: waits, and checks of its cheapest stabilisers.
3. Policy iteration improves a graph of moves for each, from "wait for ever". Those that fall
   behind are dropped, and the best goes on until it converges.

No code is built in. The prior is that a stabiliser can be copied onto a spare qubit and measured.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ....problem.problem import IDLE, Problem
from ...compiling.checks import CheckCompiler
from ...compiling.gates import Gates
from ...controller import NO_EDGE, Controller, chain
from ...scoring.exact import recoverable_information
from .encoders import EncoderSearch
from .iteration import MoveIteration, stopping_early
from .moves import MoveGraph, Moves
from .settings import SETTINGS
from .targets import encoder_of, error_chances, starts_for, targets


class _Start(NamedTuple):
    """One run of policy iteration, on the moves that ``seed`` picks for one of the codes."""

    code: int
    seed: int
    iteration: MoveIteration


class CodeSearch:
    """The search, in pieces of about a second. Its ``state`` decides all that follows.

    Args:
        problem: One that ``suits``.
        rng: Gives the search its seed.
        max_states: The largest controller to propose.
        start: A controller whose code, if it can be checked, is used in place of a search.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        *,
        max_states: int,
        start: Controller | None = None,
    ) -> None:
        self.problem, self._compiler = problem, CheckCompiler(Gates(problem))
        self._max_states = min(max_states, SETTINGS.most_numbers // 2 ** (problem.num_qubits + 1))
        self._seed, self._pieces, self.done = int(rng.integers(2**62)), 0, False
        self._targets = targets(self._compiler)
        self._encoders: list[list[int]] = []
        self._beam: EncoderSearch | None = None
        self._starts: list[_Start] = []
        if start is not None and (given := encoder_of(problem, start)):
            moves = Moves(self._compiler, given, np.random.default_rng(0))
            if moves.has_checks and self._waiting_loss(moves) < self._waiting_loss(None):
                self._targets, self._encoders = [], [given] * starts_for(moves.size.bit_length())

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether a gain needs a full code, or long waits between checks.

        Steps of one action at a time do not find those. The search needs Clifford gates, Pauli
        noise and one adaptive slot.
        """
        if len(problem.slots) > 1 or not problem.slots[0].adaptive or not problem.is_clifford:
            return False
        compiler, chances = CheckCompiler(Gates(problem)), error_chances(problem).sum(axis=1)
        pairs = [k for k in compiler.gates.unitary if len(problem.actions[k].qubits) == 2]
        if not pairs or chances.sum() <= 0 or problem.num_qubits < 4:
            return False
        if problem.num_qubits >= 5 and np.sort(chances)[1] > SETTINGS.rare_error * chances.sum():
            return True
        dear = compiler.costs[pairs].min() > SETTINGS.dear_gate * compiler.costs[IDLE]
        return bool(compiler.measurements and (dear or problem.num_qubits > 8))

    def advance(self) -> Controller | None:
        """Do the next piece of work, and return a controller if it gave one worth scoring."""
        rng = np.random.default_rng([self._seed, self._pieces])
        if len(self._encoders) < len(self._targets):
            found = self._search_encoders(rng)
        elif not self._starts:
            self._choose_codes(rng)
            found = None
        else:
            found = self._iterate(rng)
        self._pieces += 1
        return found

    def best(self) -> Controller | None:
        """The best controller that has not been returned yet."""
        if self._starts:
            iteration = min((start.iteration for start in self._starts), key=lambda i: i.now.loss)
            return iteration.moves.controller(iteration.now.nodes)
        return None if self._beam is None else chain(self.problem, self._beam.encoder)

    def _search_encoders(self, rng: np.random.Generator) -> Controller | None:
        beam = self._beam or EncoderSearch(self._compiler.gates, self._targets[len(self._encoders)])
        beam.step(rng)
        self._beam = None if beam.done else beam
        if not beam.done:
            return None
        self._encoders.append(beam.encoder)
        return chain(self.problem, beam.encoder)

    def _waiting_loss(self, moves: Moves | None) -> float:
        """What a clean code, or the bare qubit, loses in a typical wait between checks."""
        chance = np.median(error_chances(self.problem).sum(axis=0))
        moves = moves or Moves(self._compiler, [], np.random.default_rng(0))
        return moves.waiting_loss(SETTINGS.checked_wait / max(float(chance), 1e-15))

    def _choose_codes(self, rng: np.random.Generator) -> None:
        """Keep a code if it is good, and better than every smaller one, which has more spare."""
        seeds = rng.integers(2**62, size=len(self._encoders)).tolist()
        starts = [self._begin(code, seed) for code, seed in enumerate(seeds)]
        sizes = np.array([start.iteration.moves.size for start in starts])
        losses = np.array([self._waiting_loss(start.iteration.moves) for start in starts])
        losses[[not start.iteration.moves.has_checks for start in starts]] = np.inf
        bare = self._waiting_loss(None)
        self._starts = [
            start
            for start, size, loss in zip(starts, sizes, losses, strict=True)
            if loss < 0.98 * losses[sizes < size].min(initial=bare)
            and loss < SETTINGS.poor_code * losses.min()
        ]
        self.done = not self._starts

    def _begin(self, code: int, seed: int) -> _Start:
        room = self._max_states - len(self._encoders[code])
        moves = Moves(self._compiler, self._encoders[code], np.random.default_rng(seed))
        return _Start(code, seed, MoveIteration(moves, room))

    def _iterate(self, rng: np.random.Generator) -> Controller | None:
        iterations = [start.iteration for start in self._starts]
        min(iterations, key=lambda iteration: len(iteration.costs)).step(rng)
        level = min(len(iteration.costs) for iteration in iterations)
        if (margin := dict(SETTINGS.screenings).get(level)) is not None:
            bar = min(iteration.costs[level - 1] for iteration in iterations) + margin
            self._starts = [s for s in self._starts if s.iteration.costs[level - 1] <= bar]
            self._starts = self._starts if margin else self._starts[:1]
        self.done = all(start.iteration.converged for start in self._starts)
        return self._finished() if self.done else None

    def _finished(self) -> Controller:
        """The best graph. In a short run it may stop checking once that no longer pays."""
        iteration = min((start.iteration for start in self._starts), key=lambda i: i.now.loss)
        moves, graphs = iteration.moves, [iteration.now.nodes]
        if self.problem.steps > SETTINGS.short_run:
            return moves.controller(graphs[0])
        graphs += stopping_early(moves, graphs[0])[-SETTINGS.stops :]
        found = [moves.controller(nodes) for nodes in graphs]
        found = found[:1] + [c for c in found[1:] if c.num_states <= self._max_states]
        return max(found, key=lambda controller: recoverable_information(self.problem, controller))

    def state(self) -> dict[str, np.ndarray]:
        """All that a new search with the same arguments needs to go on from here."""
        state = {"position": np.array([self._seed, self._pieces, self.done, len(self._encoders)])}
        for code, encoder in enumerate(self._encoders):
            state[f"encoder{code}"] = np.array(encoder, dtype=np.int64)
        if beam := self._beam:
            state |= {"paths": beam.paths, "path": beam.best, "loss": np.array(beam.loss)}
        state["starts"] = np.array([start[:2] for start in self._starts], np.int64).reshape(-1, 2)
        for k, (_, _, iteration) in enumerate(self._starts):
            state[f"graph{k}"] = np.column_stack(iteration.now.nodes)
            state[f"failures{k}"], state[f"costs{k}"] = (
                iteration.failures.copy(),
                np.array(iteration.costs),
            )
        return state

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from ``state``, which may come from anyone's file."""
        self._seed, self._pieces, done, count = state["position"].tolist()
        self._encoders = [state[f"encoder{code}"].tolist() for code in range(count)]
        for encoder in self._encoders:
            if not set(encoder) <= {*self._compiler.gates.clifford}:
                raise ValueError("an encoder names an action that the problem does not have")
        self.done, self._beam, self._starts = bool(done), None, []
        if "paths" in state:
            self._beam = EncoderSearch(self._compiler.gates, self._targets[count])
            self._beam.resume(state["paths"], state["path"], float(state["loss"]))
        for k, (code, seed) in enumerate(state["starts"].tolist()):
            self._starts.append(start := self._begin(code, seed))
            nodes = _read_graph(state[f"graph{k}"], start.iteration.moves)
            failures = state[f"failures{k}"].reshape(nodes.successors.shape).astype(float)
            start.iteration.resume(nodes, failures, state[f"costs{k}"].tolist())


def _read_graph(table: np.ndarray, moves: Moves) -> MoveGraph:
    """The kernels trust these indices."""
    parts = table[:, 0], table[:, 1:5], table[:, 5:].reshape(len(table), 4)
    nodes = MoveGraph(*(np.ascontiguousarray(part, dtype=np.int64) for part in parts))
    exists = np.arange(4) < moves.maps.counts[nodes.moves, None]
    valid = np.where(
        exists, np.isin(nodes.successors, range(len(table))), nodes.successors == NO_EDGE
    )
    if (
        nodes.moves.min() < 0
        or not valid.all()
        or not np.isin(nodes.effects, range(4 * moves.size)).all()
    ):
        raise ValueError("a graph of moves is inconsistent")
    return nodes
