"""Decision trees for two ancillas under correlated dephasing, in the model of ``dephasing``."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import permutations

import numpy as np
from scipy.optimize import brentq

from ... import monitoring
from ...problem.problem import IDLE, Problem
from ..compiling.gates import Z, on
from ..controller import NO_EDGE, Controller, max_outcomes
from .baseline import Baseline, DoesNotFit, Kind, scored
from .dephasing import Probe, alternating_rates, projector, required_probes, step_factors

DEPTH = 3
# How many different waits the search tries.
_WAITS = 10
_OPENING, _CLOSING = -1, -2


def decision_tree(problem: Problem) -> Baseline:
    """The best cycle of up to ``DEPTH`` waits on two ancillas, each followed by a measurement."""
    probes = required_probes(problem, 2)
    if len(problem.slots) > 1:
        raise DoesNotFit("its waits need a problem with one slot")
    rates = {qubit: alternating_rates(problem, qubit) for qubit in probes}
    trees: dict[bytes, _Tree] = {}
    for pair in permutations(sorted(rates, key=lambda qubit: rates[qubit].min())[:3], 2):
        monitoring.raise_if_stopped()
        factors = step_factors(problem, pair)
        errors = problem.readout_error[list(pair)].mean(axis=1)
        key = np.round(np.append(factors, errors), 12).tobytes()
        if key not in trees:
            scale = 1 + max(int(rates[q][: max(problem.steps // 2, 1)].argmin()) for q in pair)
            trees[key] = _Tree(pair, factors, errors, scale)
    best = min(trees.values(), key=lambda tree: tree.rate)
    return scored(problem, Kind.PHASE_ESTIMATION, "decision tree", best.controller(problem, probes))


class _Tree:
    """The search of the paper's supplement, for one action a step.

    A node waits, and then measures one ancilla along its last known direction or across it. The
    cycle may end after a measurement of the first ancilla, by measuring the second in the next
    step. The paper compares whole trees. But the loss rate λ solves Σ |tr C| e^(λT) = 1 over the
    leaves, and for a given λ each subtree can be chosen on its own; so we iterate on λ.

    Each ancilla is described from its last known direction, which the noise cannot tell from +x.
    """

    def __init__(
        self, pair: Sequence[int], factors: np.ndarray, errors: np.ndarray, scale: int
    ) -> None:
        self.pair = pair
        self.waits = np.unique(np.linspace(1, 1.25 * scale, _WAITS).round().astype(int))
        # Indexed by ancilla, across or not, and result; then a matrix on the entries of C.
        looks = np.array(
            [
                [
                    [self._look(which, across + 2 * r, errors[which]) for r in (0, 1)]
                    for across in (0, 1)
                ]
                for which in (0, 1)
            ]
        )
        step = factors.ravel()
        moves = looks * (step ** self.waits[:, None])[:, None, None, None, None, :]
        self.shape = moves.shape[:3]
        moves = moves.reshape(-1, 16, 16)
        # The first ancilla has aged by a step when a cycle starts. That step is in the cycle
        # before as well, so the data qubit's own loss in it is taken out there.
        fresh = np.kron(projector(0), projector(0))
        closing = np.eye(4).ravel() @ (looks[1] * step).reshape(4, 16, 16)
        closing /= max(abs(np.trace(fresh * factors)), 1e-100)
        aged = np.einsum("aiaj->ij", (fresh * factors).reshape(2, 2, 2, 2))
        nodes = np.kron(projector(0), aged).reshape(1, 16)
        # For each depth: (nodes, move and result, across or not, result) the trace at the end.
        self.leaves = []
        for depth in range(DEPTH):
            ends = nodes @ (closing @ moves).reshape(-1, 16).T
            self.leaves.append(ends.reshape(len(nodes), len(moves), 2, 2))
            if depth < DEPTH - 1:
                nodes = (nodes @ moves.reshape(-1, 16).T).reshape(-1, 16)
        first = np.broadcast_to(np.arange(2)[:, None, None] == 0, (*self.shape, 2)).ravel()
        self._kept = [np.abs(leaves).sum(axis=3).max(axis=2) * first for leaves in self.leaves]
        self.rate = self._solve()

    @staticmethod
    def _look(which: int, turns: int, error: float) -> np.ndarray:
        """A measurement that reports ``turns``, and then the change of view that makes it +x."""
        matrix = np.zeros((16, 16), dtype=complex)
        for truth, chance in ((turns, 1 - error), (turns + 2, error)):
            parts = [np.eye(2), np.diag([1, (-1j) ** turns]) @ projector(truth)]
            operator = reduce(np.kron, parts[:: -1 if which else 1])
            matrix += chance * np.kron(operator, operator.conj())
        return matrix

    def _values(self, rate: float) -> list[np.ndarray]:
        """For each depth, (nodes, moves) the best Σ |tr C| e^(λT) after each move."""
        growth = np.exp(rate * np.repeat(self.waits, 4))
        tables: list[np.ndarray] = []
        for kept in reversed(self._kept):
            best = np.maximum(kept, tables[0].max(axis=1).reshape(kept.shape)) if tables else kept
            tables.insert(0, (best[:, ::2] + best[:, 1::2]) * growth)
        return tables

    def _solve(self) -> float:
        """The secant method on the logarithm of the root's value, which is almost linear in λ."""

        def excess(rate: float) -> float:
            return float(np.log(self._values(rate)[0].max() + 1e-300))

        high = min(-excess(0), 50 / self.waits[-1] / DEPTH)
        if high <= 0 or excess(high) <= 0:
            return max(high, 0)
        return float(brentq(excess, 0, high, rtol=1e-5, xtol=1e-300))

    def controller(self, problem: Problem, probes: dict[int, Probe]) -> Controller:
        """A state for each step of the best tree, and each pair of the ancillas' axes."""
        values, width = self._values(self.rate), max_outcomes(problem)
        numbers: dict[tuple[int, ...], int] = {}
        rows: list[tuple[int, list[int], list[int], list[float]]] = []

        def state(*key: int) -> int:
            return numbers.setdefault(key, len(numbers))

        def measure(which: int, axis: int, across: int, results: list[tuple[int, float]]) -> None:
            """``results`` holds the successor and the angle for each result."""
            qubit = self.pair[which]
            probe, new = probes[qubit], (axis + across) % 2
            successors, fixes, angles = [NO_EDGE] * width, [0] * width, [0.0] * width
            for result, (successor, angle) in enumerate(results):
                minus = (axis + across + 2 * result) // 2 % 2
                outcome = minus ^ probe.plus[new]
                successors[outcome], angles[outcome] = successor, angle
                fixes[outcome] = on(Z, qubit) * minus
            rows.append((probe.actions[new], successors, fixes, angles))

        # A key is (depth, node, steps waited or _CLOSING or _OPENING, axis, axis).
        state(0, 0, _OPENING, 0, 0)
        while len(rows) < len(numbers):
            depth, node, waited, *axes = list(numbers)[len(rows)]
            if waited == _OPENING:
                after = state(0, 1, _OPENING, 0, 0) if node == 0 else state(0, 0, 0, 0, 0)
                measure(node, 0, 0, [(after, 0.0)] * 2)
            elif waited == _CLOSING:
                traces = self.leaves[depth].reshape(-1, 2, 2)[node]
                across = int(np.abs(traces).sum(axis=1).argmax())
                after = state(0, 0, 0, axes[0], axes[1] ^ across)
                measure(1, axes[1], across, [(after, np.angle(t)) for t in traces[across]])
            else:
                move = int(values[depth][node].argmax())
                wait, which, across = map(int, np.unravel_index(move, self.shape))
                if waited + 1 < self.waits[wait]:
                    after = state(depth, node, waited + 1, *axes)
                    rows.append(
                        (IDLE, [after] + [NO_EDGE] * (width - 1), [0] * width, [0.0] * width)
                    )
                    continue
                turned = [axis ^ (across * (k == which)) for k, axis in enumerate(axes)]
                results = []
                for child in 2 * (node * values[depth].shape[1] + move) + np.arange(2):
                    kept = self._kept[depth].ravel()[child]
                    ends = depth == DEPTH - 1 or (
                        which == 0 and kept >= values[depth + 1][child].max()
                    )
                    key = (depth, child, _CLOSING) if ends else (depth + 1, child, 0)
                    results.append((state(*key, *turned), 0.0))
                measure(which, axes[which], across, results)
        return Controller.build(*zip(*rows, strict=True))
