"""The styles ``if_test`` and ``ibm``: every step written out, with no nesting."""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import CircuitInstruction, IfElseOp

from ..control.controller import Program
from ..problem.problem import Problem
from .stages import needs_relay, stages
from .steps import Condition, Step, plan
from .writer import Code, Writer, extend


def unrolled_circuit(problem: Problem, program: Program, *, for_ibm: bool) -> QuantumCircuit:
    """With ``for_ibm``, measurements and resets stay outside the branches."""
    planned = plan(problem, program)
    distinct = dict.fromkeys(planned.steps)
    circuit = QuantumCircuit(QuantumRegister(problem.num_qubits, "q"), *planned.registers)
    choices = {tuple(action for _, action in step.actions) for step in distinct}
    if for_ibm and any(needs_relay(problem, actions) for actions in choices):
        circuit.add_register(QuantumRegister(1, "relay"))
    writer = Writer(problem, circuit.qubits, planned.outcome)
    written = {step: _step(writer, step, for_ibm) for step in distinct}
    for step in planned.steps:
        extend(circuit, written[step])
    for condition, unitary in planned.rotations:
        extend(circuit, _when(condition, writer.rotation(unitary)))
    return circuit


def _step(writer: Writer, step: Step, for_ibm: bool) -> Code:
    code: Code = []
    if for_ibm:
        code += _staged_actions(writer, step)
    else:
        for condition, action in step.actions:
            code += _when(condition, writer.action(action))
    code += writer.tick()
    code += [CircuitInstruction(store) for store in step.stores]
    for condition, angle in step.angles:
        code += _when(condition, writer.angle(angle))
    for condition, letter, qubit in step.paulis:
        code += _when(condition, writer.pauli(letter, qubit))
    return code


def _staged_actions(writer: Writer, step: Step) -> Code:
    conditions, actions = zip(*step.actions, strict=True)
    code: Code = []
    for stage in stages(writer.problem, actions):
        branches = [writer.operations(gates) for gates in stage.gates]
        if not stage.collapses:
            branches = [b + writer.mark(a) for b, a in zip(branches, actions, strict=True)]
        # Qiskit's own comparison of gates has a tolerance, and ignores a barrier's label.
        if len({_spelling(branch) for branch in branches}) == 1:
            code += branches[0]
        else:
            for condition, branch in zip(conditions, branches, strict=True):
                code += _when(condition, branch)
        code += writer.operations(stage.collapses, stage.bit)
    return code


def _spelling(code: Code) -> tuple[object, ...]:
    return tuple(
        (item.name, item.label, item.qubits, np.array(item.params, dtype=complex).tobytes())
        for item in code
    )


def _when(condition: Condition, code: Code) -> Code:
    """``code`` in an ``if_test`` over just the bits that it uses."""
    if condition is None or not code:
        return code
    qubits = list(dict.fromkeys(qubit for item in code for qubit in item.qubits))
    clbits = list(dict.fromkeys(clbit for item in code for clbit in item.clbits))
    body = extend(QuantumCircuit([*qubits, *clbits]), code)
    return [CircuitInstruction(IfElseOp(condition, body), qubits, clbits)]
