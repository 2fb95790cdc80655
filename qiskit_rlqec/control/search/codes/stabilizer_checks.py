"""Which checks of a code's stabilisers are worth planning with."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np

from ....problem import paulis
from ...compiling.checks import Check, CheckCompiler
from ...scheduling import schedule

# The lightest stabilisers that are routed, and how many of the cheapest are checked.
_SURVEYED, _STABILIZERS = 64, 15
# Random orders of each check's gates. The order decides what a fault of the ancilla becomes.
_ORDERS = 2
# The most checks side by side, the random sets of each size, and the orders tried on each set.
_MOST_SIDE_BY_SIDE, _SETS, _PACKINGS = 4, 12, 12


def check_sets(
    compiler: CheckCompiler, group: np.ndarray, spare: Sequence[int], rng: np.random.Generator
) -> Iterator[tuple[Check, ...]]:
    """The cheapest stabilisers in ``group``, each with a flag and without; and sets of them.

    Several checks are taken as one only where actions may overlap, since only there is it quicker.
    """
    ancillas = [qubit for qubit in spare if qubit in compiler.measurements]
    singles, pairs = [(qubit,) for qubit in ancillas], list(permutations(ancillas, 2))
    strings = _cheapest(compiler, group, singles, spare)
    for string in strings:
        qubits = _support(string)
        orders = sorted({tuple(rng.permutation(qubits).tolist()) for _ in range(_ORDERS)})
        # No fault of the ancilla spreads to two of so few qubits, so order and flag are idle.
        spreads = len(qubits) > 2
        for reads in (singles, pairs)[: 1 + spreads]:
            if read := _best_read(compiler, string, reads, spare)[1]:
                flag = read[1] if len(read) > 1 else None
                for order in orders[: None if spreads else 1]:
                    if check := compiler.check(string, read[0], flag, order, spare):
                        yield (check,)
    if compiler.gates.problem.parallel:
        most = min(len(ancillas), len(group).bit_length(), _MOST_SIDE_BY_SIDE)
        for count in range(2, most + 1):
            drawn = {_independent(strings, count, rng) for _ in range(_SETS)}
            found = (_side_by_side(compiler, each, ancillas, spare, rng) for each in sorted(drawn))
            yield from filter(None, found)


def _support(string: int) -> list[int]:
    return [qubit for _, qubit in paulis.unpack(string)]


def _best_read(
    compiler: CheckCompiler, string: int, reads: Sequence[tuple[int, ...]], spare: Sequence[int]
) -> tuple[float, tuple[int, ...]]:
    """The cost of the best ancilla, or ancilla and flag, and which that is; none if none can."""
    costs = [
        (route.cost + compiler.cost([compiler.measurements[qubit] for qubit in read]), read)
        for read in reads
        if (route := compiler.route(_support(string), read, spare))
    ]
    return min(costs, default=(np.inf, ()))


def _cheapest(
    compiler: CheckCompiler,
    group: np.ndarray,
    reads: Sequence[tuple[int, ...]],
    spare: Sequence[int],
) -> list[int]:
    """The cheapest stabilisers, and any dearer ones that are needed to generate the group."""
    light = group[np.argsort(paulis.weight(group), kind="stable")[:_SURVEYED]].tolist()
    circuits = {
        string: check.circuit
        for string in light
        if (read := _best_read(compiler, string, reads, spare)[1])
        if (check := compiler.check(string, read[0], None, None, spare))
    }
    chosen, span = list[int](), {0}
    for string in sorted(circuits, key=lambda string: compiler.cost(circuits[string])):
        if len(chosen) < _STABILIZERS or string not in span:
            chosen.append(string)
            span |= {string ^ other for other in span}
    return chosen


def _independent(strings: Sequence[int], count: int, rng: np.random.Generator) -> tuple[int, ...]:
    """Up to ``count`` random ones, none a product of the others. Early ones are likelier."""
    chosen, span = list[int](), {0}
    for position in np.argsort(rng.exponential(1.0 + np.arange(len(strings)))):
        if len(chosen) < count and (string := strings[position]) not in span:
            chosen.append(string)
            span |= {string ^ other for other in span}
    return tuple(sorted(chosen))


def _side_by_side(
    compiler: CheckCompiler,
    strings: Sequence[int],
    ancillas: Sequence[int],
    spare: Sequence[int],
    rng: np.random.Generator,
) -> tuple[Check, ...]:
    """Checks on different ancillas, in the random order of gates that has the shortest schedule."""

    def drawn() -> tuple[Check, ...]:
        free, checks = [(qubit,) for qubit in ancillas], []
        for string in rng.permutation(strings).tolist():
            read = _best_read(compiler, string, free, helpers)[1]
            order = rng.permutation(_support(string)).tolist()
            if not (check := read and compiler.check(string, read[0], None, order, helpers)):
                return ()
            free.remove((read[0],))
            checks.append(check)
        return tuple(checks)

    def cost(checks: Sequence[Check]) -> tuple[int, float]:
        circuit = [action for check in checks for action in check.circuit]
        return schedule(compiler.gates.problem, circuit).steps, compiler.cost(circuit)

    helpers = [qubit for qubit in spare if qubit not in ancillas]
    return min(filter(None, (drawn() for _ in range(_PACKINGS))), key=cost, default=())
