"""Point-based policy iteration on a graph of moves.

Alpha vectors predict what pointing an edge elsewhere will gain, but only to first order. So a
change is kept only if the exact cost falls: the logarithm of the loss, plus a price on each state.
"""

from __future__ import annotations

import math

import numpy as np

from ...controller import NO_EDGE
from .backups import with_new_nodes
from .evaluation import AlphaVectors, Evaluation, in_order
from .moves import MoveGraph, Moves
from .settings import SETTINGS


class MoveIteration:
    """A graph of moves that is being improved.

    Attributes:
        now: Its evaluation.
        failures: (nodes, 4) how often a change to each edge has lately failed.
        costs: The cost after each iteration.
    """

    def __init__(self, moves: Moves, max_states: int) -> None:
        self.moves, self.max_states = moves, max_states
        # It starts by waiting for ever, on the longest wait that leaves it room to grow.
        waits = moves.states[: moves.num_waits]
        wait = max(np.count_nonzero(waits <= max_states // 8) - 1, 0)
        loop = np.array([[0, NO_EDGE, NO_EDGE, NO_EDGE]])
        self.resume(MoveGraph(np.array([wait]), loop, 0 * loop), np.zeros((1, 4)), [])

    def resume(self, nodes: MoveGraph, failures: np.ndarray, costs: list[float]) -> None:
        """Go on from these attributes, which decide all that follows."""
        self.failures, self.costs = failures, costs
        # A short horizon rewards the first checks, before they form a cycle.
        early = len(costs) < SETTINGS.early_iterations
        self.now = Evaluation(self.moves, nodes, self.moves.horizon / (4 if early else 1))
        # A high price keeps the graph small, and so easy to change, while its cycle takes shape.
        left = max(1 - len(costs) / SETTINGS.annealing, 0)
        self.price = SETTINGS.state_price * SETTINGS.first_price**left

    def step(self, rng: np.random.Generator) -> None:
        """One iteration."""
        self.grow(rng)
        if len(self.costs) % 2:
            if self.now.states > 0.97 * self.max_states:
                # Make room for better nodes.
                self.price *= 4
            self.prune(rng)
        cost = math.log(self.now.loss) + SETTINGS.state_price * self.now.states
        self.resume(self.now.nodes, self.failures, [*self.costs, cost])

    @property
    def converged(self) -> bool:
        """Whether the last iterations gained little, or there have been enough."""
        costs, patience = self.costs, SETTINGS.patience
        if len(costs) <= patience:
            return False
        gain = costs[-patience - 1] - costs[-1]
        settled = gain < SETTINGS.tolerance and len(costs) >= SETTINGS.annealing + patience // 2
        return settled or len(costs) >= min(
            SETTINGS.most_iterations, SETTINGS.most_work / self.moves.size
        )

    def _cost(self, evaluation: Evaluation) -> float:
        return math.log(evaluation.loss) + self.price * evaluation.states

    def _values(self) -> tuple[AlphaVectors, np.ndarray]:
        """The alpha vectors, and what each edge is worth as it stands."""
        now = self.now
        values = AlphaVectors(now.alphas[now.beliefs[:, 0, 0].argmax()], now.alphas)
        nodes = now.nodes
        return values, values.values(
            now.arrivals, nodes.successors[now.edges], nodes.effects[now.edges]
        )

    def grow(self, rng: np.random.Generator) -> None:
        """Point edges at better nodes, old or new."""
        now, count = self.now, len(self.now.nodes.moves)
        values, present = self._values()
        targets, effects, worth = values.best(now.arrivals, guesses=2)
        nodes = with_new_nodes(now, values, rng)
        if len(nodes.moves) > count:
            new, fixes, more = values.best(now.arrivals, first=count)
            extra = np.maximum(more - np.maximum(worth, present), 0)
            taken = self._affordable(nodes, np.bincount(new, extra, len(nodes.moves)))
            better = taken[new] & (extra > 0)
            targets[better], effects[better], worth[better] = (
                new[better],
                fixes[better],
                more[better],
            )
        gains = worth - present
        edges = np.flatnonzero(gains > 0.2 * self.price)
        # Edges that share a new node stand or fall together.
        labels = np.where(targets[edges] >= count, -targets[edges], edges)
        changes = [edges[labels == label] for label in np.unique(labels)]
        changes.sort(key=lambda change: -gains[change].sum())
        self._attempt(nodes, targets, effects, changes, rng)

    def _affordable(self, nodes: MoveGraph, gains: np.ndarray) -> np.ndarray:
        """Which nodes pay for themselves and for the new nodes behind them."""
        taken = np.arange(len(gains)) < len(self.now.nodes.moves)
        successors, sizes = nodes.successors.tolist(), self.moves.states[nodes.moves]
        room = self.max_states - self.now.states
        for node in np.argsort(-gains)[: np.count_nonzero(gains > self.price)].tolist():
            needed = [] if taken[node] else [node]
            for member in needed:
                needed += {s for s in successors[member] if not taken[s]} - {NO_EDGE, *needed}
            size = sizes[needed].sum()
            if gains[node] > SETTINGS.optimism * self.price * size and size <= room:
                taken[needed], room = True, room - size
        return taken

    def prune(self, rng: np.random.Generator) -> None:
        """Send the edges into a node elsewhere, where that loses less than the node's price."""
        now, count = self.now, len(self.now.nodes.moves)
        values, present = self._values()
        ends = now.nodes.successors[now.edges]
        targets, effects, worth = values.best(now.arrivals, guesses=2, barred=ends)
        losses = np.bincount(ends, present - worth, count)
        # With a node go those that only it leads to.
        entries, owned = np.bincount(ends, minlength=count), self.moves.states[now.nodes.moves]
        for source, end in zip(now.edges[0][::-1].tolist(), ends[::-1].tolist(), strict=True):
            if entries[end] == 1 and end > source:
                owned[source] += owned[end]
        incoming = np.split(np.argsort(ends, kind="stable"), np.cumsum(entries))
        dropped: set[int] = set()
        needed, changes = {0}, []
        order = np.argsort(losses / owned)
        for node in order[(losses < self.price * owned)[order]].tolist():
            instead = set(targets[incoming[node]].tolist())
            if node not in needed and not instead & dropped:
                dropped.add(node)
                needed |= instead
                changes.append(incoming[node])
        self._attempt(now.nodes, targets, effects, changes, rng)

    def _attempt(
        self,
        nodes: MoveGraph,
        targets: np.ndarray,
        effects: np.ndarray,
        changes: list[np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        """Try the changes, each a set of edges: the rare ones together, and by halves if need be.

        A change to a much used edge alters the beliefs everywhere, so it is tried alone.
        """
        start, failures = self.now, self.failures
        sources, outcomes = start.edges
        weights, failed = start.arrivals[:, :, 0].sum(axis=1), failures[start.edges]
        changes = [edges for edges in changes if rng.random() < 0.5 ** failed[edges].max()]
        common = [weights[edges].max() > SETTINGS.common_edge * weights.max() for edges in changes]
        pending = [[edges for edges, c in zip(changes, common, strict=True) if not c]]
        pending += [[edges] for edges, c in zip(changes, common, strict=True) if c][
            : SETTINGS.common_trials
        ]
        pending = [batch for batch in reversed(pending) if batch]
        accepted: list[np.ndarray] = []
        kept = np.arange(len(failures))
        guess = np.zeros((len(nodes.moves), *start.beliefs.shape[1:]))
        guess[kept] = start.returning
        for _ in range(SETTINGS.trials):
            if not pending:
                break
            batch = pending.pop()
            edges = np.concatenate(accepted + batch)
            whole = MoveGraph(nodes.moves, nodes.successors.copy(), nodes.effects.copy())
            places = sources[edges], outcomes[edges]
            whole.successors[places], whole.effects[places] = targets[edges], effects[edges]
            ordered, numbers = in_order(whole)
            tried = Evaluation(self.moves, ordered, start.horizon, guess[numbers])
            if self._cost(tried) < self._cost(self.now) - 1e-9:
                self.now, kept, accepted = tried, numbers, accepted + batch
            elif len(batch) > 1:
                pending = [batch[len(batch) // 2 :], batch[: len(batch) // 2], *pending]
                edges = np.concatenate(batch)
                failures[sources[edges], outcomes[edges]] += 1 / len(batch) ** 0.5
            else:
                failures[sources[batch[0]], outcomes[batch[0]]] += 2
        padded = np.zeros((len(nodes.moves), 4))
        padded[: len(failures)] = 0.95 * failures
        self.failures = padded[kept]


def stopping_early(moves: Moves, nodes: MoveGraph) -> list[MoveGraph]:
    """Graphs that count their way along the usual path, and after one of its checks only wait.

    A graph is planned for an end that comes at random. With a known end, the last checks bring
    more faults than they remove.
    """
    path, steps, count = [0], 0, len(nodes.moves)
    while (steps := steps + moves.durations[nodes.moves[path[-1]]]) < moves.problem.steps:
        path.append(int(nodes.successors[path[-1], 0]))
    found = []
    for length in 1 + np.flatnonzero(nodes.moves[path] >= moves.num_waits):
        whole = MoveGraph(*(table[[*range(count), *path[:length], 0]] for table in nodes))
        whole.successors[count:, 0] = np.arange(length + 1) + count + 1
        whole.moves[-1], whole.effects[-1] = 0, 0
        whole.successors[-1] = count + length, NO_EDGE, NO_EDGE, NO_EDGE
        found.append(in_order(whole, count)[0])
    return found
