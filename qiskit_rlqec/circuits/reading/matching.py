"""Find the problem's action, or the Pauli, that does what an instruction does."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Gate
from qiskit.circuit.library import PauliGate
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector

from ...problem import checks, paulis
from ...problem.actions import Action
from ...problem.problem import Problem
from .flowchart import Apply

_TOLERANCE = 1e-9
# |0><0| and |1><1| for a measurement; |0><0| and |0><1| for a reset.
_COLLAPSES = {
    "measure": (np.diag([1, 0]), np.diag([0, 1])),
    "reset": (np.diag([1, 0]), np.array([[0, 1], [0, 0]])),
}


class Match(NamedTuple):
    """What an instruction is to a controller: a step, or else a free correction.

    Attributes:
        actions: The problem's actions that do the same, the one to prefer first; or none.
        places: The bit of the word for each bit of their outcome.
        pauli: The correction, if there are no actions.
    """

    actions: tuple[int, ...]
    places: tuple[int, ...] = ()
    pauli: int = 0


class Matcher:
    """Compares instructions with a problem's actions, whose own errors play no part."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._by_qubits: dict[tuple[int, ...], list[int]] = {}
        for index, action in enumerate(problem.actions):
            self._by_qubits.setdefault(_touched(action), []).append(index)
        self._responses: dict[Any, np.ndarray] = {}
        self._known: dict[Any, Match] = {}

    def match(self, node: Apply) -> Match:
        """Raises ValueError, which names the instruction, if it is no Pauli and no action."""
        operation = node.operation
        if isinstance(operation, PauliGate):
            letters = zip(reversed(operation.params[0]), node.qubits, strict=True)
            return Match((), pauli=paulis.pack(letters))
        # The plain gates are singletons, and the flowchart keeps every operation alive.
        if (key := (id(operation), node.qubits, node.clbits)) not in self._known:
            self._known[key] = self._find(node)
        return self._known[key]

    def _find(self, node: Apply) -> Match:
        try:
            wanted = Action(node.operation, node.qubits)
        except (TypeError, ValueError) as error:
            raise ValueError(f"the instruction {words(node)} matches no action: {error}") from None
        if (pauli := _as_pauli(wanted)) is not None:
            return Match((), pauli=pauli)
        actions, response = self.problem.actions, self._response(wanted)
        nearby = self._by_qubits.get(_touched(wanted), [])
        found = [
            index
            for index in nearby
            if actions[index].num_outcomes == wanted.num_outcomes
            and np.abs(self._response(actions[index]) - response).max() < _TOLERANCE
        ]
        if not found:
            offered = ", ".join(actions[index].label for index in nearby[:12]) or "none"
            joined = len(wanted.operations) > 1 or node.operation.name.startswith("circuit")
            hint = ". It counts as one action; add several with compose()" * joined
            raise ValueError(
                checks.printable(
                    f"the instruction {words(node)} matches no action of the problem, and is no "
                    f"Pauli. The actions on those qubits are: {offered}{hint}"
                )
            )
        found.sort(key=lambda index: actions[index].label != node.operation.label)
        return Match(tuple(found), tuple(_written(node.operation, node.clbits)))

    def _response(self, action: Action) -> np.ndarray:
        operations = action.key[0]
        if operations not in self._responses:
            self._responses[operations] = _response(action)
        return self._responses[operations]


def words(node: Apply) -> str:
    """An instruction as an error message names it."""
    operation, qubits = node.operation, ", ".join(map(str, node.qubits))
    numbers = [f"{p:.4g}" for p in getattr(operation, "params", ()) if isinstance(p, int | float)]
    name = operation.name + (f"({', '.join(numbers)})" if numbers else "")
    return checks.printable(f"{name} on qubit{'s' * (len(node.qubits) != 1)} {qubits}")


def _touched(action: Action) -> tuple[int, ...]:
    return tuple(sorted({qubit for operation in action.operations for qubit in operation.qubits}))


def _as_pauli(action: Action) -> int | None:
    """The Pauli string that an action applies, up to a phase, if each of its gates is one."""
    string = 0
    for gate, qubits in action.operations:
        if not isinstance(gate, Gate):
            return None
        terms = SparsePauliOp.from_operator(Operator(gate), atol=_TOLERANCE, rtol=0)
        if len(terms) != 1:
            return None
        pauli: Pauli = terms.paulis[0]
        string ^= paulis.pack(zip(reversed(pauli.to_label()), qubits, strict=True))
    return string


def _response(action: Action) -> np.ndarray:
    """(outcomes, probes) the chance of each outcome, and of then finding each of a few states.

    The input and the probes are fixed random vectors, so two actions on the same qubits respond
    alike only if they are the same map, however they are spelled and whatever their phase.
    """
    qubits = _touched(action)
    size = 2 ** len(qubits)
    start, *probes = np.random.default_rng(0).normal(size=(9, size, 2)) @ [1, 1j]
    branches, measured = [(0, Statevector(start / np.linalg.norm(start)))], 0
    for instruction, on in action.operations:
        where, records = [qubits.index(qubit) for qubit in on], instruction.name == "measure"
        matrices = [instruction] if isinstance(instruction, Gate) else _COLLAPSES[instruction.name]
        branches = [
            (outcome | (bit * records) << measured, state.evolve(Operator(matrix), where))
            for outcome, state in branches
            for bit, matrix in enumerate(matrices)
        ]
        measured += records
    response = np.zeros((action.num_outcomes, len(probes)))
    for outcome, state in branches:
        response[outcome] += np.abs(np.array(probes) @ state.data) ** 2
    return response


def _written(operation: Any, places: Sequence[int]) -> Iterator[int]:
    """The place that each measurement within an instruction writes, in their order."""
    definition = getattr(operation, "definition", None) if places else None
    if definition is None:
        yield from places
        return
    for item in definition.data:
        inner = [places[definition.find_bit(bit).index] for bit in item.clbits]
        yield from _written(item.operation, inner)
