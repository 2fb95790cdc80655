"""The measurement of a Pauli string on an ancilla, compiled from a problem's own actions.

The ancilla controls the string's letter on each of its qubits in turn. A fault on the ancilla half
way would spread to several of them; a flag qubit, coupled after the first letter and before the
last, reports such a fault (Chao and Reichardt, Phys. Rev. Lett. 121, 050502).
"""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ...problem import paulis
from ...problem.actions import Collapse
from .gates import Circuit, Gates, Strings, X, Z, adaptive_actions, anticommutes, on


class Check(NamedTuple):
    """A circuit that measures ``string``, and leaves its qubits as they were up to a Pauli.

    The ancilla and the flag must start in 0 or 1. The circuit ends by measuring the ancilla and
    then the flag. Which outcome means +1 depends on the gates' signs.
    """

    string: int
    ancilla: int
    flag: int | None
    circuit: Circuit


class CheckCompiler:
    """The checks that one problem's Clifford actions allow.

    Attributes:
        measurements, resets: For each qubit that has one, the action that does only that.
        costs: (actions,) the expected number of faults in a step that takes each action.
    """

    def __init__(self, gates: Gates) -> None:
        self.gates, problem = gates, gates.problem
        idling = sum(1 - np.diag(channel.ptm).mean() for channel in problem.slot_noise[0])
        errors = (action.error_channel for action in problem.actions)
        faults = [1 - np.diag(error.ptm).mean() if error else 0.0 for error in errors]
        misread = [
            problem.readout_error[list(a.measured_qubits)].sum() / 2 for a in problem.actions
        ]
        # The small constant prefers short circuits where there is no noise.
        self.costs = np.add(faults, misread) + idling + 1e-12
        self.measurements: dict[int, int] = {}
        self.resets: dict[int, int] = {}
        adaptive = adaptive_actions(problem)
        for index in np.argsort(self.costs, kind="stable").tolist():
            first, *rest = problem.actions[index].stages or [None]
            if adaptive[index] and isinstance(first, Collapse):
                if first.recorded and rest in ([], [Collapse(first.qubit, False)]):
                    self.measurements.setdefault(first.qubit, index)
                elif not rest:
                    self.resets.setdefault(first.qubit, index)
        self._circuits: dict[frozenset[int], dict[Strings, Circuit]] = {}

    def cost(self, circuit: Sequence[int]) -> float:
        """The expected number of faults in ``circuit``."""
        return float(self.costs[list(circuit)].sum())

    def check(
        self, string: int, ancilla: int, flag: int | None = None, order: Sequence[int] | None = None
    ) -> Check | None:
        """The check with the fewest faults, or None if the actions allow none.

        Args:
            string: A Pauli string on other qubits, each of which shares a gate with the ancilla.
            order: Its qubits, in the order in which they meet the ancilla. By default rising.
        """
        read = [ancilla] if flag is None else [ancilla, flag]
        if any(qubit not in self.measurements for qubit in read):
            return None
        qubits = [qubit for _, qubit in paulis.unpack(string)] if order is None else order
        found = []
        # An ancilla or a flag can wait along X or along Z, and is coupled along the other.
        for axes in product((X, Z), repeat=len(read)):
            parts = [self._coupling(ancilla, axes[0], q, string >> 2 * q & 3) for q in qubits]
            if flag is not None:
                link = self._coupling(ancilla, axes[0], flag, X ^ Z ^ axes[1])
                parts = [*parts[:1], link, *parts[1:-1], link, *parts[1:][-1:]]
            turns = list(zip(read, axes, strict=True))
            before = [self._turn(qubit, Z, axis) for qubit, axis in turns]
            after = [self._turn(qubit, axis, Z) for qubit, axis in turns]
            whole = [*before, *parts, *after, tuple(self.measurements[qubit] for qubit in read)]
            if None not in whole:
                found.append(tuple(action for part in whole for action in part or ()))
        return Check(string, ancilla, flag, min(found, key=self.cost)) if found else None

    def _coupling(self, ancilla: int, axis: int, qubit: int, letter: int) -> Circuit | None:
        """Multiply the ancilla's ``axis`` by ``letter`` on ``qubit``: a controlled Pauli."""
        control, target = on(X ^ Z ^ axis, ancilla), on(letter, qubit)
        images = tuple(
            string
            ^ target * anticommutes(string, X ^ Z ^ axis, ancilla)
            ^ control * anticommutes(string, letter, qubit)
            for string in _generators((ancilla, qubit))
        )
        return self._cheapest((ancilla, qubit)).get(images)

    def _turn(self, qubit: int, before: int, after: int) -> Circuit | None:
        circuits = self._cheapest((qubit,)).values()
        start, end = on(before, qubit), on(after, qubit)
        return next((c for c in circuits if self.gates.through(c, start) == end), None)

    def _cheapest(self, qubits: tuple[int, ...]) -> dict[Strings, Circuit]:
        """Dijkstra's search of the Clifford group on one or two qubits, cheapest first."""
        if (key := frozenset(qubits)) not in self._circuits:
            actions = self.gates.problem.actions
            strings = paulis.spread(np.arange(4 ** len(qubits)), qubits).tolist()
            tables = {
                action: {string: self.gates.through((action,), string) for string in strings}
                for action in self.gates.unitary
                if actions[action].qubits and key.issuperset(actions[action].qubits)
            }
            costs, found = self.costs.tolist(), self._circuits.setdefault(key, {})
            queue: list[tuple[float, Circuit, Strings]] = [(0.0, (), _generators(qubits))]
            while queue:
                cost, circuit, images = heapq.heappop(queue)
                if images not in found:
                    found[images] = circuit
                    for action, table in tables.items():
                        if (moved := tuple(map(table.__getitem__, images))) not in found:
                            heapq.heappush(queue, (cost + costs[action], (*circuit, action), moved))
        return self._circuits[key]


def _generators(qubits: Iterable[int]) -> Strings:
    return tuple(on(letter, qubit) for qubit in sorted(qubits) for letter in (X, Z))
