"""Decision trees for two ancillas under correlated dephasing.

The search values half a million nodes, so it does not take them through the engine. It follows only
the operator C = <0|ρ|1> of the data qubit, which acts on the ancillas. A step of dephasing
multiplies it entry by entry, and a measurement projects it. Its trace is the data qubit's
coherence: an RZ correction rechoices the trace's phase, and its size is what is kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import permutations

import numpy as np
from scipy.optimize import brentq

from ... import monitoring
from ...problem.problem import Problem
from ...simulation.dense.engine import DenseEngine
from ..builder import Builder, Edges
from ..compiling.gates import Z, on
from ..controller import Controller
from .baseline import Baseline, DoesNotFit, Kind, scored
from .dephasing import Alternation, Probe, find_probes

DEPTH = 3
# How many different waits the search tries.
_WAITS = 10


def decision_tree(problem: Problem) -> Baseline:
    """The best cycle of up to ``DEPTH`` waits on two ancillas, each followed by a measurement."""
    probes = find_probes(problem, 2)
    if len(problem.slots) > 1:
        raise DoesNotFit("its waits need a problem with one slot")
    engine, trees = DenseEngine(problem), dict[bytes, _Tree]()
    alone = {qubit: Alternation(engine, probe) for qubit, probe in probes.items()}
    ranked = sorted(alone, key=lambda q: float(f"{alone[q].rate(alone[q].best_interval):.9g}"))
    # The search counts time in units of the longest measurement.
    unit = int(problem.durations[[probe.actions for probe in probes.values()]].max())
    for pair in permutations(ranked[:3], 2):
        monitoring.raise_if_stopped()
        factors = _step_factors(problem, pair) ** unit
        errors = problem.readout_error[list(pair)].mean(axis=1)
        if (key := np.round(np.append(factors, errors), 12).tobytes()) not in trees:
            scale = min(max(alone[qubit].best_interval for qubit in pair), problem.steps // 2)
            trees[key] = _Tree(pair, factors, errors, max(scale // unit, 1))
    controller = min(trees.values(), key=lambda tree: tree.rate).controller(problem, probes, unit)
    return scored(problem, Kind.PHASE_ESTIMATION, "decision tree", controller)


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
        choices = looks * (step ** self.waits[:, None])[:, None, None, None, None, :]
        self.shape = choices.shape[:3]
        choices = choices.reshape(-1, 16, 16)
        # The first ancilla has aged by a step when a cycle starts. That step is in the cycle
        # before as well, so the data qubit's own loss in it is taken out there.
        fresh = np.kron(_projector(0), _projector(0))
        closing = np.eye(4).ravel() @ (looks[1] * step).reshape(4, 16, 16)
        closing /= max(abs(np.trace(fresh * factors)), 1e-100)
        aged = np.einsum("aiaj->ij", (fresh * factors).reshape(2, 2, 2, 2))
        nodes = np.kron(_projector(0), aged).reshape(1, 16)
        # For each depth: (nodes, choice and result, across or not, result) the trace at the end.
        self.leaves = []
        for depth in range(DEPTH):
            ends = nodes @ (closing @ choices).reshape(-1, 16).T
            self.leaves.append(ends.reshape(len(nodes), len(choices), 2, 2))
            if depth < DEPTH - 1:
                nodes = (nodes @ choices.reshape(-1, 16).T).reshape(-1, 16)
        first = np.broadcast_to(np.arange(2)[:, None, None] == 0, (*self.shape, 2)).ravel()
        self._kept = [np.abs(leaves).sum(axis=3).max(axis=2) * first for leaves in self.leaves]
        self.rate = self._solve()

    @staticmethod
    def _look(which: int, turns: int, error: float) -> np.ndarray:
        """A measurement that reports ``turns``, and then the change of view that makes it +x."""
        matrix = np.zeros((16, 16), dtype=complex)
        for truth, chance in ((turns, 1 - error), (turns + 2, error)):
            parts = [np.eye(2), np.diag([1, (-1j) ** turns]) @ _projector(truth)]
            operator = reduce(np.kron, parts[:: -1 if which else 1])
            matrix += chance * np.kron(operator, operator.conj())
        return matrix

    def _values(self, rate: float) -> list[np.ndarray]:
        """For each depth, (nodes, choices) the best Σ |tr C| e^(λT) after each choice."""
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

    def controller(self, problem: Problem, probes: dict[int, Probe], unit: int) -> Controller:
        """The best tree, once for each pair of the ancillas' axes. Its steps last ``unit``."""
        values, builder = self._values(self.rate), Builder(problem)
        starts: dict[tuple[int, ...], int] = {}

        def measure(edges: Edges, which: int, axis: int) -> list[Edges]:
            """The edge of each result, on which the ancilla is put along +x or +y.

            ``axis`` counts quarter turns from +x, so that 2 is -x.
            """
            probe, results = probes[self.pair[which]], []
            exits = builder.exits(builder.add(edges, probe.actions[axis % 2], unit))
            for minus in (axis // 2, 1 - axis // 2):
                edge = exits[minus ^ probe.plus[axis % 2]]
                results.append(builder.correct([edge], on(Z, self.pair[which]) * minus))
            return results

        def start(edges: Edges, *axes: int) -> None:
            is_new = axes not in starts
            builder.link(edges, starts.setdefault(axes, len(builder)))
            if is_new:
                decide(edges, 0, 0, axes)

        def decide(edges: Edges, depth: int, node: int, axes: Sequence[int]) -> None:
            choice = int(values[depth][node].argmax())
            wait, which, across = map(int, np.unravel_index(choice, self.shape))
            edges = builder.wait(edges, (self.waits[wait] - 1) * unit)
            turned = [axis ^ (across * (k == which)) for k, axis in enumerate(axes)]
            first = 2 * (node * values[depth].shape[1] + choice)
            for child, leaving in enumerate(measure(edges, which, axes[which] + across), first):
                kept = self._kept[depth].ravel()[child]
                if depth == DEPTH - 1 or (which == 0 and kept >= values[depth + 1][child].max()):
                    close(leaving, self.leaves[depth].reshape(-1, 2, 2)[child], *turned)
                else:
                    decide(leaving, depth + 1, child, turned)

        def close(edges: Edges, traces: np.ndarray, first: int, second: int) -> None:
            across = int(np.abs(traces).sum(axis=1).argmax())
            results = zip(measure(edges, 1, second + across), np.angle(traces[across]), strict=True)
            turned = [
                edge for leaving, angle in results for edge in builder.correct(leaving, 0, angle)
            ]
            start(turned, first, second ^ across)

        edges: Edges = []
        for which in range(2):
            edges = [edge for leaving in measure(edges, which, 0) for edge in leaving]
        start(edges, 0, 0)
        return builder.controller()


def _step_factors(problem: Problem, ancillas: Sequence[int]) -> np.ndarray:
    """What a step does to each entry of C; bit k of an index is ``ancillas[k]``.

    Noise that is more than dephasing also mixes the entries. The search leaves that out.
    """
    states = np.arange(2 ** len(ancillas))
    kets = sum((states >> k & 1) << qubit for k, qubit in enumerate(ancillas))
    factors = np.ones((len(states), len(states)), dtype=complex)
    for channel in (channel for slot in problem.slot_noise for channel in slot):
        rows, columns = (
            sum((whole >> qubit & 1) << k for k, qubit in enumerate(channel.qubits))
            for whole in (kets, kets | 1 << problem.data_qubit)
        )
        diagonal = np.diag(channel.to_qiskit().data)
        factors *= diagonal[np.add.outer(rows, columns << len(channel.qubits))]
    return factors ** (1 / len(problem.slots))


def _projector(turns: int) -> np.ndarray:
    """The state that lies ``turns`` quarter turns about z from +x."""
    return np.array([[1, (-1j) ** turns], [1j**turns, 1]]) / 2
