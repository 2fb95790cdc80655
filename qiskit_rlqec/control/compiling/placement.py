"""Which of a problem's qubits should hold a code, by a rough estimate of each set's loss."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path
from scipy.spatial.distance import squareform

from ...problem.problem import Problem
from .checks import CheckCompiler
from .gates import X, Y, Z, mean_flips
from .links import spanning_sets

# Only this many sets, the quietest, have their gates counted.
_MOST_SETS = 100
# The share of pairs of errors that defeat a small code, times the half that counts each pair once.
_PAIRS = 0.4
# The share of the faults in a round of checks that defeat it.
_HARMFUL = 0.1
# SciPy takes a cost near 0 for a missing link.
_SCALE = 1e15


class Place(NamedTuple):
    """Qubits for a code, and the one of them that the state is first moved to.

    Attributes:
        wait: About the best number of steps between two cleanings; the whole run if none can pay.
        loss: About the chance of a logical error in the run. It serves only to rank places.
        is_linked: Whether their own links connect them.
    """

    qubits: tuple[int, ...]
    root: int
    wait: float
    loss: float
    is_linked: bool


def error_chances(problem: Problem) -> np.ndarray:
    """(3, qubits) the chance of an X, Y and Z error in one step of waiting."""
    flips = np.array([mean_flips(problem, letter) for letter in (X, Y, Z)])
    return np.asarray(np.maximum(flips.sum(axis=0) / 2 - flips, 0))


def find_places(compiler: CheckCompiler, size: int, *, reencoded: bool) -> list[Place]:
    """The places for a code of ``size`` qubits, best first. Of those that look alike, the nearest.

    Args:
        reencoded: Whether the code is un-encoded onto its root and measured there, for which its
            qubits must be linked. Otherwise ancillas check it, and may lie between its qubits.
    """
    problem, chances = compiler.gates.problem, error_chances(compiler.gates.problem)
    everyone, noise = range(problem.num_qubits), chances.sum(axis=0)
    moves = 2 * _distances(compiler.link_costs)[problem.data_qubit]
    spanning = spanning_sets(compiler.gates, everyone)
    sets = []
    for qubits in map(list, combinations(np.flatnonzero(np.isfinite(moves)).tolist(), size)):
        between = int(spanning[sum(1 << qubit for qubit in qubits)]).bit_count() - size
        if not (reencoded and between):
            readable = len(compiler.measurements.keys() & qubits)
            sets.append(
                (_rounded(noise[qubits].sum()), readable, between, moves[qubits].min(), qubits)
            )
    found = []
    for total, _, between, _, qubits in sorted(sets)[:_MOST_SETS]:
        links = compiler.link_costs[np.ix_(qubits, qubits)]
        degrees = np.isfinite(links).sum(axis=1).tolist()
        if reencoded:
            options = _reencoding_faults(compiler, qubits, _distances(links), noise)
        else:
            options = {min(qubits, key=moves.__getitem__): _check_faults(compiler, qubits, chances)}
        meeting = max(_PAIRS * total**2, 1e-300)
        # Passing through a qubit costs the encoder about as much as two moves.
        crossing = between * 4 * compiler.link_costs.min()
        for root, faults in options.items():
            wait = float(np.clip(math.sqrt(faults / meeting), 1, problem.steps))
            cleanings = problem.steps / wait - 1
            loss = meeting * wait * problem.steps + (faults * cleanings if cleanings else 0)
            look = _rounded(loss), math.isinf(faults), degrees[qubits.index(root)], *sorted(degrees)
            loss = _rounded(loss + moves[root] + crossing)
            found.append(
                (loss, _rounded(faults), Place(tuple(qubits), root, wait, loss, not between), look)
            )
    distinct: dict[tuple[float, ...], Place] = {}
    for *_, place, look in sorted(found):
        distinct.setdefault(look, place)
    return list(distinct.values())


def _check_faults(compiler: CheckCompiler, qubits: list[int], chances: np.ndarray) -> float:
    """The harmful faults in a round of checks, each on its best ancilla.

    Against one kind of error the checks are of pairs, and against all kinds of nearly all qubits.
    """
    spare = [qubit for qubit in range(len(compiler.link_costs)) if qubit not in qubits]

    def cost(support: Sequence[int]) -> float:
        costs = [
            route.cost + compiler.costs[compiler.measurements[ancilla]]
            for ancilla in compiler.measurements.keys() - qubits
            if (route := compiler.route(support, [ancilla], spare))
        ]
        return min(costs, default=math.inf)

    faults, kinds = (len(qubits) - 1) * cost(qubits), chances.sum(axis=1)
    # It is 1 for one kind of error alone, and 0 once the others make up half.
    bias = max(2 * kinds.max() / max(kinds.sum(), 1e-300) - 1, 0)
    if bias and math.isfinite(faults):
        pairs = squareform([cost(pair) for pair in combinations(qubits, 2)])
        faults += bias * (minimum_spanning_tree(_SCALE * pairs).sum() / _SCALE - faults)
    return float(_HARMFUL * faults)


def _reencoding_faults(
    compiler: CheckCompiler, qubits: list[int], distances: np.ndarray, noise: np.ndarray
) -> dict[int, float]:
    """For each root: the faults of gathering the code there, and of reading the other qubits."""
    found = {}
    for root, row in zip(qubits, distances, strict=True):
        reading = compiler.reading([qubit for qubit in qubits if qubit != root], keep=root)
        found[root] = math.inf
        if reading is not None:
            # The root is bare for that long, and for about two gates on either side.
            steps = compiler.gates.problem.durations[list(reading)].sum() + 4
            found[root] = row.sum() + _HARMFUL * compiler.cost(reading) + steps * noise[root]
    return found


def _distances(link_costs: np.ndarray) -> np.ndarray:
    return np.asarray(shortest_path(_SCALE * link_costs) / _SCALE)


def _rounded(value: float) -> float:
    """Estimates that differ by rounding alone are equal."""
    return float(f"{value:.6g}")
