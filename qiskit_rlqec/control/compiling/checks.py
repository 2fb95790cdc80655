"""The measurement of a Pauli string on an ancilla, compiled from a problem's own actions.

The ancilla controls the string's letter on each of its qubits in turn. A fault on the ancilla half
way would spread to several of them; a flag qubit, coupled after the first letter and before the
last, reports such a fault (Chao and Reichardt, Phys. Rev. Lett. 121, 050502).

Where the ancilla does not touch a qubit, spare qubits extend it into a cat state. Failing that, the
letter is gathered onto a neighbour along a path, which is undone afterwards.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cache, partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ...problem import paulis
from ...problem.actions import Collapse
from .gates import Circuit, Gates, X, Y, Z, adaptive_actions, anticommutes, on
from .links import cheapest_circuits
from .routing import Route, find_route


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
        costs: (actions,) the expected number of faults while each action runs.
        link_costs: (qubits, qubits) those of the best two-qubit gate; infinite if there is none.
    """

    def __init__(self, gates: Gates) -> None:
        self.gates, problem = gates, gates.problem
        idling = sum(1 - np.diag(channel.ptm).mean() for channel in problem.slot_noise[0])
        faults = [sum(1 - np.diag(e.ptm).mean() for e in a.errors) for a in problem.actions]
        misread = [
            problem.readout_error[list(a.measured_qubits)].sum() / 2 for a in problem.actions
        ]
        # The small constant prefers short circuits where there is no noise.
        self.costs = np.add(faults, misread) + idling * problem.durations + 1e-12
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
        self.link_costs = np.full((problem.num_qubits,) * 2, np.inf)
        for index in gates.unitary:
            if len(pair := problem.actions[index].qubits) == 2:
                cost = min(self.link_costs[pair], self.costs[index])
                self.link_costs[pair] = self.link_costs[pair[::-1]] = cost
        self._circuits = cache(partial(cheapest_circuits, gates, costs=self.costs.tolist()))

    def cost(self, circuit: Sequence[int]) -> float:
        """The expected number of faults in ``circuit``."""
        return float(self.costs[list(circuit)].sum())

    def route(
        self, qubits: Sequence[int], read: Sequence[int], spare: Collection[int] = ()
    ) -> Route | None:
        """The links for a check of ``qubits``. A spare qubit can help only if it can be reset."""
        return find_route(self.link_costs, qubits, read, self.resets.keys() & spare)

    def check(
        self,
        string: int,
        ancilla: int,
        flag: int | None = None,
        order: Sequence[int] | None = None,
        spare: Collection[int] = (),
    ) -> Check | None:
        """The check with the fewest faults, or None if the actions allow none.

        Args:
            string: A Pauli string on other qubits.
            ancilla, flag: Measured qubits. A flag must be linked to the ancilla.
            order: The string's qubits, in the order in which they meet the ancilla. By default
                rising.
            spare: Qubits outside the code. The circuit first resets those that it uses.
        """
        read = [ancilla] if flag is None else [ancilla, flag]
        qubits = [qubit for _, qubit in paulis.unpack(string)] if order is None else order
        if not self.measurements.keys() >= {*read} or not (
            route := self.route(qubits, read, spare)
        ):
            return None
        resets = tuple(self.resets[qubit] for qubit in route.cat if qubit not in read)
        readout = tuple(self.measurements[qubit] for qubit in read)
        found = []
        # Each qubit of the cat state can wait along X or along Z.
        for axes in product((X, Z), repeat=len(route.cat)):
            along = dict(zip(route.cat, axes, strict=True))
            before = [self._turn(qubit, Z, axis) for qubit, axis in along.items()]
            after = [self._turn(qubit, axis, Z) for qubit, axis in along.items()]
            couplings = self._couplings(string, qubits, route, along, flag)
            found.append(_joined([resets, *before, *couplings, *after, readout]))
        circuit = self._cheapest(found)
        return None if circuit is None else Check(string, ancilla, flag, circuit)

    def reading(self, qubits: Sequence[int], keep: int) -> Circuit | None:
        """A circuit after which the values of ``qubits`` are known; it does not disturb ``keep``.

        One that cannot be measured is copied onto the nearest that can, after that one is read.
        """
        readable = [qubit for qubit in self.measurements if qubit != keep]
        measured, copies = [qubit for qubit in qubits if qubit in readable], list[int]()
        for qubit in (qubit for qubit in qubits if qubit not in readable):
            if not (checks := [c for a in readable if (c := self.check(on(Z, qubit), a))]):
                return None
            best = min(checks, key=lambda check: self.cost(check.circuit))
            measured.append(best.ancilla)
            copies += best.circuit
        return (*(self.measurements[qubit] for qubit in dict.fromkeys(measured)), *copies)

    def moving(self, source: int, target: int) -> Circuit | None:
        """Gates that take the state of ``source`` to ``target``, over qubits that are in 0.

        They leave the qubits behind them in 0 or 1, and may turn the state.
        """
        if not (route := self.route([source], [target])):
            return None
        hops = []
        for here, there in pairwise(route.ancestors(source)):
            circuits = self._circuits((here, there))
            hops.append(next((circuits[e] for e in circuits if e[on(Z, 0)] == on(Z, 1)), None))
        return _joined(hops)

    def _turn(self, qubit: int, before: int, after: int) -> Circuit | None:
        """The cheapest gates on ``qubit`` that turn the letter ``before`` into ``after``."""
        circuits = self._circuits((qubit,))
        return next((circuits[e] for e in circuits if e[after] == before), None)

    def _couplings(
        self,
        string: int,
        order: Sequence[int],
        route: Route,
        along: dict[int, int],
        flag: int | None,
    ) -> list[Circuit | None]:
        """The cat state meets each branch of the route in turn. A qubit is in it only as needed."""
        ancilla, *joined = route.cat
        # The ancilla controls along the axis on which it does not wait, and the others copy that.
        controls = along | {ancilla: X ^ Z ^ along[ancilla]}
        branches = list(dict.fromkeys(map(route.branch_of, order)))
        joining: list[list[Circuit | None]] = [[] for _ in range(len(branches) + 1)]
        leaving: list[list[Circuit | None]] = [[] for _ in joining]
        for qubit in joined:
            parent = route.parents[qubit]
            link = self._controlled(parent, controls[parent], qubit, X ^ Z ^ along[qubit])
            served = [k for k, branch in enumerate(branches) if qubit in route.ancestors(branch)]
            bounds = [*served, *(k + 1 for k in served)]
            bounds += [1, max(len(branches) - 1, 1)] if qubit == flag else []
            joining[min(bounds)].append(link)
            leaving[max(bounds)].insert(0, link)
        parts = []
        for position, branch in enumerate(branches):
            (gathering, letter), parent = (
                self._gathering(string, branch, route),
                route.parents[branch],
            )
            coupling = self._controlled(parent, controls[parent], branch, letter)
            parts += [
                *joining[position],
                *leaving[position],
                *gathering,
                coupling,
                *gathering[::-1],
            ]
        return [*parts, *joining[-1], *leaving[-1]]

    def _gathering(self, string: int, qubit: int, route: Route) -> tuple[list[Circuit | None], int]:
        """Gates that shrink the letters behind ``qubit`` to one on it; and that letter."""
        parts: list[Circuit | None] = []
        letter = string >> 2 * qubit & 3
        for child in (child for child, parent in route.parents.items() if parent == qubit):
            behind, other = self._gathering(string, child, route)
            parts += behind
            if not letter:
                parts.append(self._multiplying(child, other, qubit, letter := other))
            parts.append(self._multiplying(qubit, letter, child, other))
        return parts, letter

    def _multiplying(self, first: int, letter: int, second: int, factor: int) -> Circuit | None:
        """Gates that multiply ``letter`` on ``first`` by ``factor`` on ``second``."""
        controls = (control for control in (X, Y, Z) if control != letter)
        return self._cheapest([self._controlled(first, c, second, factor) for c in controls])

    def _controlled(self, first: int, control: int, second: int, target: int) -> Circuit | None:
        """The letter ``target`` on ``second``, where ``control`` on ``first`` is -1.

        It is its own inverse, and its two sides can be exchanged.
        """
        if first > second:
            return self._controlled(second, target, first, control)
        return self._circuits((first, second)).get(_controlled_pauli(control, target))

    def _cheapest(self, circuits: Sequence[Circuit | None]) -> Circuit | None:
        return min((each for each in circuits if each is not None), key=self.cost, default=None)


@cache
def _controlled_pauli(control: int, target: int) -> bytes:
    """Its preimages, with ``control`` on the first qubit and ``target`` on the second."""
    return bytes(
        s ^ on(target, 1) * anticommutes(s, control, 0) ^ control * anticommutes(s, target, 1)
        for s in range(16)
    )


def _joined(parts: Sequence[Circuit | None]) -> Circuit | None:
    """One after the other; None if one is missing."""
    return None if None in parts else tuple(action for part in parts for action in part or ())
