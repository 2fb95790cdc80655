"""Find the problem's action, or the free correction, that does what an instruction does."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import AnnotatedOperation, Barrier, Delay, Gate
from qiskit.circuit.library import GlobalPhaseGate, IGate, PauliGate
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector

from ...problem import checks, paulis
from ...problem.actions import MAX_OPERATIONS, Action
from ...problem.limits import MAX_DENSE_QUBITS
from ...problem.problem import Problem
from ...problem.readers.instructions import STANDARD_GATES, is_wrapper, leaves
from ...problem.tunable import FreeGate

_TOLERANCE = 1e-9
# |0><0| and |1><1| for a measurement; |0><0| and |0><1| for a reset.
_COLLAPSES = {
    "measure": (np.diag([1, 0]), np.diag([0, 1])),
    "reset": (np.diag([1, 0]), np.array([[0, 1], [0, 0]])),
}


class Match(NamedTuple):
    """What an instruction is to a controller: an action, or else a free correction.

    Attributes:
        actions: The problem's actions that do the same, the one to prefer first; or none.
        order: For each bit of their outcome, which of the instruction's clbits it goes to.
        pauli, angle: The correction, if there are no actions: RZ on the data qubit, then Paulis.
    """

    actions: tuple[int, ...]
    order: tuple[int, ...] = ()
    pauli: int = 0
    angle: float = 0.0


class Matcher:
    """Compares instructions with a problem's actions.

    Attributes:
        problem: It gains an extra action for each value at which a tunable one is used.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._by_qubits: dict[tuple[int, ...], list[int]] = {}
        for index, action in enumerate(problem.actions):
            self._by_qubits.setdefault(_touched(action), []).append(index)
        self._responses: dict[Any, np.ndarray] = {}
        # Each entry keeps its operation alive, since a key may hold the operation's id.
        self._matches: dict[Any, tuple[Any, Match | str]] = {}
        self._opened: dict[Any, tuple[Any, bool]] = {}

    def match(self, operation: Any, qubits: tuple[int, ...]) -> Match:
        """Raises ValueError, which names the instruction, if it is no correction and no action."""
        if isinstance(found := self._lookup(operation, qubits), str):
            name = words(operation, qubits)
            raise ValueError(checks.printable(f"the instruction {name} matches no action{found}"))
        return found

    def is_wait(self, operation: Any, qubits: tuple[int, ...]) -> bool:
        """Whether it is a delay, or an ``id`` where the noise is the channel of one step."""
        if isinstance(operation, IGate) and self.problem.noise.step_channels:
            return not self.match(operation, qubits).actions
        return isinstance(operation, Delay)

    def opens(self, operation: Any, qubits: tuple[int, ...]) -> bool:
        """Whether an instruction is read part by part, as if ``compose`` had added it."""
        if isinstance(operation, PauliGate):
            is_offered = tuple(sorted(qubits)) in self._by_qubits
            return len(qubits) > 1 and not (is_offered and self._actions(operation, qubits))
        if not is_wrapper(operation):
            return False
        if (key := _key(operation, qubits)) not in self._opened:
            self._opened[key] = operation, not self._is_whole(operation, qubits)
        return self._opened[key][1]

    def is_turned(self, action: int, qubits: tuple[int, ...]) -> bool:
        """Whether an action has its qubits in another order, which matters to its error."""
        taken = self.problem.actions[action]
        if taken.qubits == qubits or set(taken.qubits) != set(qubits) or not taken.error_channel:
            return False
        axes = [taken.qubits[::-1].index(qubit) for qubit in reversed(qubits)]
        ptm = taken.error_channel.ptm.reshape((4,) * 2 * len(axes))
        return not np.allclose(ptm, ptm.transpose([*axes, *np.add(axes, len(axes))]), 0, 1e-12)

    def _is_whole(self, wrapper: Any, qubits: tuple[int, ...]) -> bool:
        """It is one action if the problem has that small circuit, or lacks one of its parts."""
        items = wrapper.definition.data
        if len(items) == 1 and is_wrapper(items[0].operation) and not wrapper.label:
            return False
        parts = list(islice(leaves(wrapper, qubits), 2 * MAX_OPERATIONS))
        if len(parts) == 2 * MAX_OPERATIONS:
            return False
        parts = [part for part in parts if not isinstance(part[0], Barrier | GlobalPhaseGate)]
        gates = [part for part in parts if not self.is_wait(*part)]
        lacks_a_part = any(isinstance(self._lookup(*gate), str) for gate in gates)
        if len(gates) < len(parts):
            # Its waits are given up only for an action that is spelled in just the same way.
            spelled = [(gate.name, on) for gate, on in gates]
            return lacks_a_part and any(
                [(gate.name, on) for gate, on in action.operations] == spelled
                for action in self.problem.actions
            )
        if lacks_a_part:
            return isinstance(self._lookup(wrapper, qubits), Match)
        is_repeated = len(items) > 1 and len({(item.name, item.qubits) for item in items}) == 1
        return any(
            action.label == wrapper.label
            or (_is_compound(action) and not is_repeated)
            or len(action.operations) == len(gates) > 1
            for action in self._actions(wrapper, qubits)
        )

    def _actions(self, operation: Any, qubits: tuple[int, ...]) -> list[Action]:
        found = self._lookup(operation, qubits)
        return [] if isinstance(found, str) else [self.problem.actions[k] for k in found.actions]

    def _lookup(self, operation: Any, qubits: tuple[int, ...]) -> Match | str:
        if (key := _key(operation, qubits)) not in self._matches:
            self._matches[key] = operation, self._find(operation, qubits)
        return self._matches[key][1]

    def _find(self, operation: Any, qubits: tuple[int, ...]) -> Match | str:
        """The match, or the rest of the sentence that says that there is none."""
        problem, base = self.problem, operation
        while isinstance(base, AnnotatedOperation):
            base = base.base_op
        if base is not operation and any(
            self.is_wait(*part) for part in leaves(base, qubits[-base.num_qubits :])
        ):
            return ": it holds a wait, which an annotation would hide; use repeat() or compose()"
        try:
            wanted = Action(operation, qubits)
        except (TypeError, ValueError) as error:
            return f": {error}"
        if wanted.is_tunable:
            return f": it has an unbound parameter: {', '.join(wanted.parameters)}"
        nearby = self._by_qubits.get(_touched(wanted), [])
        if not wanted.operations:
            nearby = [index for index in nearby if problem.actions[index].qubits == qubits]
        found = sorted(
            (index for index in nearby if self._does_the_same(problem.actions[index], wanted)),
            key=lambda index: _differences(problem.actions[index], wanted, operation),
        )
        # A Pauli is free unless the problem gives it a cost. On a device, pulse_error is that cost.
        best = problem.actions[found[0]] if found and not problem.device else None
        has_cost = best is not None and (best.errors or best.duration is not None)
        if not has_cost and (pauli := _as_pauli(wanted)) is not None:
            return Match((), pauli=pauli)
        if found := found or self._bind(nearby, wanted):
            return Match(tuple(found), tuple(_written(operation)))
        angle = _as_turn(wanted)
        if angle is not None and qubits == (problem.data_qubit,):
            if problem.num_qubits <= MAX_DENSE_QUBITS:
                return Match((), angle=angle)
            return f", and RZ is a free correction only on up to {MAX_DENSE_QUBITS} qubits"
        offered = ", ".join(problem.actions[index].label for index in nearby[:12]) or "none"
        hint = ". RZ is a free correction only on the data qubit" * (angle is not None)
        return f" of the problem, and is no Pauli. The actions on those qubits are: {offered}{hint}"

    def _bind(self, nearby: Sequence[int], wanted: Action) -> list[int]:
        """A new action, if a tunable one that every slot allows can take the wanted values."""
        problem = self.problem
        for index in nearby:
            action = problem.actions[index]
            if action.qubits != wanted.qubits or not problem.allowed[:, index].all():
                continue
            if (values := _values_for(action, wanted)) is not None:
                bound = action.bound(values, len(problem.extra) + 1)
                if self._does_the_same(bound, wanted):
                    self.problem = problem.with_actions([*problem.extra, bound])
                    return [len(problem.actions)]
        return []

    def _does_the_same(self, action: Action, wanted: Action) -> bool:
        if action.is_tunable or action.num_outcomes != wanted.num_outcomes:
            return False
        return bool(np.abs(self._response(action) - self._response(wanted)).max() < _TOLERANCE)

    def _response(self, action: Action) -> np.ndarray:
        operations = action.key[0]
        if operations not in self._responses:
            self._responses[operations] = _response(action)
        return self._responses[operations]


def words(operation: Any, qubits: Sequence[int]) -> str:
    """An instruction as an error message names it."""
    numbers = [f"{p:.4g}" for p in getattr(operation, "params", ()) if isinstance(p, int | float)]
    name = operation.name + (f"({', '.join(numbers)})" if numbers else "")
    on = ", ".join(map(str, qubits))
    return checks.printable(f"{name} on qubit{'s' * (len(qubits) != 1)} {on}")


def _key(operation: Any, qubits: tuple[int, ...]) -> tuple[Any, ...]:
    """Qiskit makes a new object for each use of a standard gate that has angles."""
    standard = STANDARD_GATES.get(operation.name)
    if isinstance(operation, PauliGate) or (standard and type(operation) is standard.base_class):
        return operation.name, operation.label, *operation.params, qubits
    return id(operation), qubits


def _differences(action: Action, wanted: Action, operation: Any) -> tuple[bool, ...]:
    """Of several actions that do the same, the one written most like the instruction is meant."""
    return (
        action.label != getattr(operation, "label", None),
        [on for _, on in action.operations] != [on for _, on in wanted.operations],
        action.qubits != wanted.qubits,
        action.instruction_names != wanted.instruction_names,
        action.key[0] != wanted.key[0],
    )


def _values_for(action: Action, wanted: Action) -> np.ndarray | None:
    """The values that bring a tunable action nearest to a wanted one of the same form."""
    if action.is_any_unitary:
        return None if (unitary := wanted.unitary) is None else unitary.full()
    if not action.is_tunable or action.instruction_names != wanted.instruction_names:
        return None
    slopes, angles = [], []
    for (free, _), (gate, _) in zip(action.given, wanted.operations, strict=True):
        if isinstance(free, FreeGate):
            slopes += free.slopes.tolist()
            angles += (np.array(gate.params, dtype=float) - free.offsets).tolist()
    return np.linalg.lstsq(slopes, angles)[0]


def _is_compound(action: Action) -> bool:
    return len(action.operations) > 1 or any(g.name == "unitary" for g, _ in action.operations)


def _as_turn(action: Action) -> float | None:
    """The angle of the RZ that an action's one gate equals, up to a phase."""
    if len(action.operations) != 1 or len(action.qubits) != 1:
        return None
    if not isinstance(gate := action.operations[0].instruction, Gate):
        return None
    (zero, off), (_, one) = Operator(gate).data
    return float(np.angle(one / zero)) if abs(off) < _TOLERANCE else None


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


def _written(operation: Any) -> Iterator[int]:
    """Which of an instruction's clbits each measurement within it writes, in their order."""
    pending = [(operation, list(range(operation.num_clbits)))]
    while pending:
        part, places = pending.pop()
        if (inner := getattr(part, "definition", None) if places else None) is None:
            yield from places
            continue
        for item in reversed(inner.data):
            pending.append((item.operation, [places[inner.find_bit(b).index] for b in item.clbits]))
