"""One round of a code's checks: the ancilla, the flag and the order of gates for each."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ....problem import paulis
from ...compiling.checks import Check, CheckCompiler
from ...compiling.codes import Code
from ...compiling.gates import X, Y, Z, on
from ..baseline import DoesNotFit

# All orders of up to five gates are tried, and this many of more.
_ORDERS = 120


class Round(NamedTuple):
    """The checks of a code's stabilisers, first with their flags and then without."""

    flagged: list[Check]
    plain: list[Check]

    @property
    def has_flags(self) -> bool:
        """Whether any check has a flag."""
        return self.flagged != self.plain


def find_round(compiler: CheckCompiler, code: Code, flagged: bool | None) -> Round:
    """The checks with the fewest faults, flagged where possible unless ``flagged`` is False.

    A check of one or two qubits spreads no fault, and gets no flag.
    """
    problem = compiler.gates.problem
    spare = [q for q in reversed(range(problem.num_qubits)) if q not in code.qubits]
    found = Round([], [])

    ancillas = [qubit for qubit in spare if qubit in compiler.measurements]

    def cheapest(
        string: int, choices: Iterable[Sequence[int]], order: Sequence[int]
    ) -> Check | None:
        def faults(read: Sequence[int]) -> float:
            route = compiler.route(order, read, spare)
            reading = compiler.cost([compiler.measurements[qubit] for qubit in read])
            return float(f"{route.cost + 2 * reading:.6g}") if route else math.inf

        for ancilla, *flag in sorted(choices, key=faults):
            if check := compiler.check(string, ancilla, next(iter(flag), None), order, spare):
                return check
        return None

    for string in code.stabilizers:
        best = None
        if flagged is not False and paulis.weight(string) > 2 and len(ancillas) > 1:
            order = _best_order(code, string, flagged=True)
            best = cheapest(string, permutations(ancillas, 2), order)
        if best is None:
            order = _best_order(code, string, flagged=False)
            best = cheapest(string, permutations(ancillas, 1), order)
        if best is None:
            raise DoesNotFit(
                f"the check {paulis.label(string)} needs an ancilla outside the code that gates "
                "connect with its qubits and that is measured alone, all in adaptive slots"
            )
        found.flagged.append(best)
        found.plain.append(compiler.check(string, best.ancilla, None, order, spare) or best)
    if flagged and not found.has_flags:
        raise DoesNotFit("a flag needs a second measured ancilla, linked to the first")
    return found


def _best_order(code: Code, string: int, *, flagged: bool) -> Sequence[int]:
    """The order in which the faults that spread are easiest to tell apart by their syndromes.

    Without a flag they must also be told from errors on one qubit.
    """
    rows, mask = np.array([*code.stabilizers, *code.logicals()]), 2 ** len(code.stabilizers) - 1
    singles = [] if flagged else [on(p, qubit) for qubit in code.qubits for p in (X, Y, Z)] * 4

    def confusions(order: Sequence[int]) -> int:
        errors = [0, *singles]
        for position, qubit in list(enumerate(order))[1:-1]:
            rest = string & on(3, *order[position + 1 :])
            errors += [rest ^ on(letter, qubit) for letter in range(4)]
        flips = paulis.commutation_signs(np.array(errors)[:, None], rows) < 0
        by_syndrome = defaultdict(list)
        for effect, count in Counter((flips @ (1 << np.arange(len(rows)))).tolist()).items():
            by_syndrome[effect & mask].append(count)
        return sum(sum(counts) - max(counts) for counts in by_syndrome.values())

    return min(_orders([qubit for _, qubit in paulis.unpack(string)]), key=confusions)


def _orders(qubits: list[int]) -> Iterator[Sequence[int]]:
    if len(qubits) <= 5:
        return permutations(qubits)
    rng = np.random.default_rng(0)
    return (rng.permutation(qubits).tolist() for _ in range(_ORDERS))
