"""Policy evaluation for a graph of moves, as a semi-Markov process that ends at a random time.

With γ the chance that the run survives a step, and d the length of node i's move, its alpha vector
is α_i = (1 - γ^d) r_i + γ^d Σ_o M_o^T α_succ(i, o), where r_i pays for what the best decoder for
that node would recover. Its discounted belief solves the transposed equation.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ....simulation.clifford.kernels import likeliest_effects, norms, walsh
from ...controller import NO_EDGE
from . import kernels
from .moves import MoveGraph, Moves
from .settings import SETTINGS


class Evaluation:
    """The beliefs and loss of a graph whose nodes are in the order of ``in_order``.

    Attributes:
        loss: A mean over the axes of the share that is lost, in which the worst counts most.
        beliefs: (nodes, size, 4) all that enters each node, discounted, in the Walsh basis.
        kept: (4,) the share of each operator that is left at the end.
    """

    def __init__(
        self, moves: Moves, nodes: MoveGraph, horizon: float, guess: np.ndarray | None = None
    ) -> None:
        self.moves, self.nodes, self.horizon = moves, nodes, horizon
        self.discounts = np.exp(-moves.durations / horizon)
        start = np.zeros((len(nodes.moves), moves.size, 4))
        start[0] = moves.start
        self.beliefs, self.returning = self._solve(start, guess, adjoint=False)
        totals = (1 - self.discounts[nodes.moves]) @ norms(self._at_end(nodes.moves, self.beliefs))
        self.kept = totals / totals[0]
        losses = -np.log(np.maximum(self.kept[1:], 1e-300)) + 1e-12
        power = SETTINGS.worst_axis_power
        self.loss = float(np.mean(losses**power) ** (1 / power))
        # With these, a rise in value is the fall of ln loss that it brings.
        self._weights = np.append(0, (losses / self.loss) ** power / (3 * losses * self.kept[1:]))
        self.states = int(moves.states[nodes.moves].sum())

    def _solve(
        self, entering: np.ndarray, guess: np.ndarray | None, *, adjoint: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """GMRES on what returns along backward edges; a sweep leaves only a few slow modes."""
        successors = self.nodes.successors
        back = (successors != NO_EDGE) & (successors <= np.arange(len(successors))[:, None])
        rows = np.flatnonzero(back.any(axis=1)) if adjoint else np.unique(successors[back])
        shape = (len(rows), *entering.shape[1:])

        def swept(base: np.ndarray, returning: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            base[rows] += returning.reshape(shape)
            return kernels.sweep(self.moves.maps, self.nodes, self.discounts, base, adjoint)

        def onward(returning: np.ndarray) -> np.ndarray:
            return swept(np.zeros_like(entering), returning)[1][rows].ravel()

        # Several sweeps in each of GMRES's steps, which cost more than a sweep does.
        def remainder(returning: np.ndarray) -> np.ndarray:
            return returning - onward(onward(onward(onward(returning))))

        once = swept(entering.copy(), np.zeros(shape))[1][rows].ravel()
        first = once + onward(once + onward(once + onward(once)))
        operator = LinearOperator(2 * first.shape, remainder, dtype=float)
        begin = None if guess is None else guess[rows].ravel()
        solution, _ = gmres(operator, first, begin, rtol=1e-8, restart=30, maxiter=3)
        return swept(entering.copy(), solution)

    def _at_end(self, moves: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
        return kernels.to_syndromes(beliefs * self.moves.halfway[moves])

    def rewards(self, moves: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
        """(1 - γ^d) r for nodes that take ``moves`` and stand for ``beliefs``."""
        forms = kernels.to_syndromes(np.sign(self._at_end(moves, beliefs)) * self._weights)
        return forms * self.moves.halfway[moves] * (1 - self.discounts[moves])[:, None, None]

    @cached_property
    def alphas(self) -> np.ndarray:
        """(nodes, size, 4) in the Walsh basis."""
        return self._solve(self.rewards(self.nodes.moves, self.beliefs), None, adjoint=True)[0]

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The node and the outcome of every edge."""
        sources, outcomes = np.nonzero(self.nodes.successors != NO_EDGE)
        return np.ascontiguousarray(sources), np.ascontiguousarray(outcomes)

    @cached_property
    def arrivals(self) -> np.ndarray:
        """(edges, size, 4) the belief over syndromes on each edge, before its correction."""
        sources, outcomes = self.edges
        moves = self.nodes.moves[sources]
        after = kernels.along(
            self.moves.maps, moves, outcomes, 0 * moves, self.beliefs, sources, False
        )
        return kernels.to_syndromes(after * self.discounts[moves, None, None])


class AlphaVectors:
    """Alpha vectors, kept so that the best for a belief is one matrix product away.

    Values are relative to the first vector given, which lets single precision resolve them.
    """

    def __init__(self, reference: np.ndarray, alphas: np.ndarray) -> None:
        self._reference = self._over_syndromes(reference[None])[0]
        self._table = np.empty((0, 3 * len(reference)), dtype=np.float32)
        self.extend(alphas)

    def _over_syndromes(self, alphas: np.ndarray) -> np.ndarray:
        forms = alphas.copy()
        walsh(forms)
        return forms

    def extend(self, alphas: np.ndarray) -> None:
        """Add more vectors."""
        forms = (self._over_syndromes(alphas) - self._reference)[:, :, 1:]
        flat = forms.reshape(len(forms), self._table.shape[1]).astype(np.float32)
        self._table = np.concatenate([self._table, flat])

    def values(self, chances: np.ndarray, nodes: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """What each belief over syndromes is worth at a given node, after a correction."""
        flat = kernels.corrected(chances, np.arange(len(chances)), effects)
        own = np.einsum("bi,bi->b", flat, self._table[nodes])
        return own + kernels.dot_corrected(chances, effects, self._reference)

    def best(
        self,
        chances: np.ndarray,
        guesses: int = 1,
        barred: np.ndarray | None = None,
        first: int = 0,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each belief over syndromes: the best node, the correction before it, and the value.

        The corrections tried undo the ``guesses`` likeliest errors. ``barred`` names one node
        that each belief may not take, and those before ``first`` are left out.
        """
        count = len(chances)
        nodes, effects = np.zeros((2, count), dtype=np.int64)
        values = np.full(count, -np.inf)
        for rank in range(guesses):
            tried = likeliest_effects(chances, rank)
            base = kernels.dot_corrected(chances, tried, self._reference)
            for rows in np.array_split(np.arange(count), 1 + count * len(self._table) // 2**18):
                table = kernels.corrected(chances, rows, tried[rows]) @ self._table[first:].T
                if barred is not None:
                    table[np.arange(len(rows)), barred[rows]] = -np.inf
                found = table.argmax(axis=1)
                value = table[np.arange(len(rows)), found] + base[rows]
                better = value > values[rows]
                rows = rows[better]
                nodes[rows], effects[rows], values[rows] = found[better], tried[rows], value[better]
        return nodes + first, effects, values


def in_order(nodes: MoveGraph, root: int = 0) -> tuple[MoveGraph, np.ndarray]:
    """The nodes that ``root`` reaches, in reverse postorder, and the old number of each.

    The usual outcome is followed first, so one sweep takes a belief round the usual cycle.
    """
    successors, seen = nodes.successors.tolist(), {NO_EDGE, root}
    stack, order = [(root, iter(successors[root]))], []
    while stack:
        for successor in stack[-1][1]:
            if successor not in seen:
                seen.add(successor)
                stack.append((successor, iter(successors[successor])))
                break
        else:
            order.append(stack.pop()[0])
    kept = np.array(order[::-1])
    renamed = np.full(len(successors) + 1, NO_EDGE)
    renamed[kept] = np.arange(len(kept))
    return MoveGraph(nodes.moves[kept], renamed[nodes.successors[kept]], nodes.effects[kept]), kept
