"""Which of a problem's qubits should hold a code, by a rough estimate of each set's loss."""

from __future__ import annotations

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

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


class Place(NamedTuple):
    """Linked qubits for a code, and the one of them that the state is first moved to.

    Attributes:
        wait: About the best number of steps between two cleanings; the whole run if none can pay.
        loss: About the chance of a logical error in the run. It serves only to rank places.
    """

    qubits: tuple[int, ...]
    root: int
    wait: float
    loss: float


def error_chances(problem: Problem) -> np.ndarray:
    """(3, qubits) the chance of an X, Y and Z error in one step of waiting."""
    flips = np.array([mean_flips(problem, letter) for letter in (X, Y, Z)])
    return np.asarray(np.maximum(flips.sum(axis=0) / 2 - flips, 0))


def find_places(compiler: CheckCompiler, size: int, *, reencoded: bool) -> list[Place]:
    """The places for a code of ``size`` qubits, best first. Of those that look alike, the nearest.

    Args:
        reencoded: Whether the code is un-encoded onto its root and measured there. Otherwise it is
            checked by ancillas outside it.
    """
    problem = compiler.gates.problem
    everyone, noise = range(problem.num_qubits), error_chances(problem).sum(axis=0)
    moves = 2 * _distances(compiler.link_costs)[problem.data_qubit]
    spanning = spanning_sets(compiler.gates, everyone)
    sets = [
        list(qubits)
        for qubits in combinations(everyone, size)
        if spanning[mask := sum(1 << qubit for qubit in qubits)] == mask
        and math.isfinite(moves[qubits[0]])
    ]
    sets.sort(key=lambda qubits: (_rounded(noise[qubits].sum()), _rounded(moves[qubits].min())))
    found = []
    for qubits in sets[:_MOST_SETS]:
        links = compiler.link_costs[np.ix_(qubits, qubits)]
        degrees = np.isfinite(links).sum(axis=1).tolist()
        if reencoded:
            options = _reencoding_faults(compiler, qubits, _distances(links), noise)
        else:
            options = {min(qubits, key=moves.__getitem__): _check_faults(compiler, qubits)}
        meeting = max(_PAIRS * noise[qubits].sum() ** 2, 1e-300)
        for root, faults in options.items():
            wait = float(np.clip(math.sqrt(faults / meeting), 1, problem.steps))
            cleanings = problem.steps / wait - 1
            loss = meeting * wait * problem.steps + (faults * cleanings if cleanings else 0)
            look = _rounded(loss), math.isinf(faults), degrees[qubits.index(root)], *sorted(degrees)
            place = Place(tuple(qubits), root, wait, _rounded(loss + moves[root]))
            found.append((place.loss, _rounded(faults), place, look))
    distinct: dict[tuple[float, ...], Place] = {}
    for *_, place, look in sorted(found):
        distinct.setdefault(look, place)
    return list(distinct.values())


def _check_faults(compiler: CheckCompiler, qubits: list[int]) -> float:
    """The harmful faults in a round of checks on the best ancilla."""
    spare = [qubit for qubit in range(len(compiler.link_costs)) if qubit not in qubits]
    costs = [
        route.cost + compiler.costs[compiler.measurements[ancilla]]
        for ancilla in compiler.measurements.keys() - qubits
        if (route := compiler.route(qubits, [ancilla], spare))
    ]
    return _HARMFUL * (len(qubits) - 1) * min(costs, default=math.inf)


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
    # SciPy takes entries near 0 for missing links.
    return np.asarray(shortest_path(1e15 * link_costs) / 1e15)


def _rounded(value: float) -> float:
    """Estimates that differ by rounding alone are equal."""
    return float(f"{value:.6g}")
