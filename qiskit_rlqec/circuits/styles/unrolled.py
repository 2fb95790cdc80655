"""The styles ``if_test`` and ``ibm``: every step written out, with no nesting."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import CircuitInstruction, IfElseOp

from ...problem.problem import Problem
from .stages import needs_relay, stages
from .steps import Condition, Plan, Step
from .writer import Code, Writer, empty_circuit, extend


def unrolled_circuit(problem: Problem, planned: Plan, *, for_ibm: bool) -> QuantumCircuit:
    """With ``for_ibm``, measurements and resets stay outside the branches."""
    distinct = dict.fromkeys(planned.steps)
    circuit = empty_circuit(problem, planned.registers)
    choices = {tuple(action for _, action in step.actions) for step in distinct}
    if for_ibm and any(needs_relay(problem, actions) for actions in choices):
        circuit.add_register(QuantumRegister(1, "relay"))
    steps = _Steps(Writer(problem, circuit.qubits, planned.outcome), for_ibm)
    written = {step: steps.write(step) for step in distinct}
    for step in planned.steps:
        extend(circuit, written[step])
    for condition, unitary in planned.rotations:
        extend(circuit, _Branch(steps.writer.rotation(unitary)).when(condition))
    extend(circuit, steps.writer.herald(planned.herald))
    return extend(circuit, map(CircuitInstruction, planned.last_stores))


class _Branch:
    """Instructions that may come under a condition."""

    def __init__(self, code: Code) -> None:
        self.code = code

    @cached_property
    def body(self) -> QuantumCircuit:
        bits = [bit for item in self.code for bit in (*item.qubits, *item.clbits)]
        return extend(QuantumCircuit(list(dict.fromkeys(bits))), self.code)

    def when(self, condition: Condition) -> Code:
        if condition is None or not self.code:
            return self.code
        body = self.body
        return [CircuitInstruction(IfElseOp(condition, body), body.qubits, body.clbits)]


class _Steps:
    def __init__(self, writer: Writer, for_ibm: bool) -> None:
        self.writer, self.for_ibm = writer, for_ibm
        # A block is slow to build, and the same few come back in step after step.
        self.action = cache(lambda index: _Branch(writer.action(index)))
        self.angle = cache(lambda angle: _Branch(writer.angle(angle)))
        self.pauli = cache(lambda letter, qubit: _Branch(writer.pulse(letter, qubit)))

    def write(self, step: Step) -> Code:
        code: Code = []
        if step.outcome:
            ((_, action),) = step.actions
            code += Writer(self.writer.problem, self.writer.qubits, step.outcome).action(action)
        elif self.for_ibm:
            code += self._staged_actions(step)
        else:
            for condition, action in step.actions:
                code += self.action(action).when(condition)
        code += self.writer.tick()
        code += [CircuitInstruction(store) for store in step.stores]
        for condition, angle in step.angles:
            code += self.angle(angle).when(condition)
        for condition, letter, qubit in step.paulis:
            code += self.pauli(letter, qubit).when(condition)
        return code

    def _staged_actions(self, step: Step) -> Code:
        writer, (conditions, actions) = self.writer, zip(*step.actions, strict=True)
        code: Code = []
        for stage in stages(writer.problem, actions):
            branches = [writer.operations(gates) for gates in stage.gates]
            if not stage.collapses:
                branches = [b + writer.mark(a) for b, a in zip(branches, actions, strict=True)]
            if len({_spelling(branch) for branch in branches}) == 1:
                code += branches[0]
            else:
                for condition, branch in zip(conditions, branches, strict=True):
                    code += _Branch(branch).when(condition)
            code += writer.operations(stage.collapses, stage.bit)
        return code


def _spelling(code: Code) -> tuple[object, ...]:
    """Qiskit's own comparison of instructions has a tolerance, and ignores a barrier's label."""
    return tuple(
        (item.name, item.label, item.qubits, np.array(item.params, dtype=complex).tobytes())
        for item in code
    )
