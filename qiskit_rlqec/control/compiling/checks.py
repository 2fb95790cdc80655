"""The measurement of a Pauli string on an ancilla, compiled from a problem's own actions.

The ancilla controls the string's letter on each of its qubits in turn. A fault on the ancilla half
way would spread to several of them; a flag qubit, coupled after the first letter and before the
last, reports such a fault (Chao and Reichardt, Phys. Rev. Lett. 121, 050502).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ...problem import paulis
from ...problem.actions import Collapse
from .gates import Circuit, Gates, X, Z, adaptive_actions, anticommutes, on
from .links import cheapest_circuits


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
        self._circuits = cache(partial(cheapest_circuits, gates, costs=self.costs.tolist()))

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
            controls = [X ^ Z ^ axis for axis in axes]
            parts = [self._controlled(ancilla, controls[0], q, string >> 2 * q & 3) for q in qubits]
            if flag is not None:
                link = self._controlled(ancilla, controls[0], flag, controls[1])
                parts = [*parts[:1], link, *parts[1:-1], link, *parts[1:][-1:]]
            turns = list(zip(read, axes, strict=True))
            before = [self._turn(qubit, Z, axis) for qubit, axis in turns]
            after = [self._turn(qubit, axis, Z) for qubit, axis in turns]
            whole = [*before, *parts, *after, tuple(self.measurements[qubit] for qubit in read)]
            if None not in whole:
                found.append(tuple(action for part in whole for action in part or ()))
        return Check(string, ancilla, flag, min(found, key=self.cost)) if found else None

    def _controlled(self, first: int, control: int, second: int, target: int) -> Circuit | None:
        """The letter ``target`` on ``second``, where ``control`` on ``first`` is -1.

        It is its own inverse, and its two sides can be exchanged.
        """
        if first > second:
            return self._controlled(second, target, first, control)
        element = bytes(
            s ^ on(target, 1) * anticommutes(s, control, 0) ^ control * anticommutes(s, target, 1)
            for s in range(16)
        )
        return self._circuits((first, second)).get(element)

    def _turn(self, qubit: int, before: int, after: int) -> Circuit | None:
        circuits = self._circuits((qubit,))
        return next((circuits[e] for e in circuits if e[after] == before), None)
