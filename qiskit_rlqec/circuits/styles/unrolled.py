"""The styles ``if_test`` and ``ibm``: every step written out, with no nesting."""

from __future__ import annotations

from functools import cache

from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import CircuitInstruction, IfElseOp

from ...problem.actions import Operation
from ...problem.problem import Problem
from .stages import needs_relay, stages
from .steps import Condition, Plan, Step
from .writer import Code, Writer, empty_circuit, extend, spelling


def unrolled_circuit(problem: Problem, planned: Plan, *, for_ibm: bool) -> QuantumCircuit:
    """With ``for_ibm``, measurements and resets stay outside the branches."""
    circuit = empty_circuit(problem, planned.registers)
    choices = {tuple(action for _, action in step.actions) for step in set(planned.steps)}
    if for_ibm and any(needs_relay(problem, actions) for actions in choices):
        circuit.add_register(QuantumRegister(1, "relay"))
    writer = Writer(problem, circuit.qubits)
    # A block is slow to build, and the same few come back in step after step.
    bodies: dict[tuple[object, ...], QuantumCircuit] = {}
    operations_of = cache(writer.action)

    def when(condition: Condition, operations: list[Operation]) -> Code:
        if condition is None or not operations:
            return writer.code(operations, planned.outcome)
        if (body := bodies.get(key := spelling(operations))) is None:
            code = writer.code(operations, planned.outcome)
            bits = [bit for item in code for bit in (*item.qubits, *item.clbits)]
            body = bodies[key] = extend(QuantumCircuit(list(dict.fromkeys(bits))), code)
        return [CircuitInstruction(IfElseOp(condition, body), body.qubits, body.clbits)]

    def staged(step: Step) -> Code:
        conditions, actions = zip(*step.actions, strict=True)
        code: Code = []
        for stage in stages(problem, actions):
            branches = [list(gates) for gates in stage.gates]
            if not stage.collapses:
                branches = [b + writer.mark(a) for b, a in zip(branches, actions, strict=True)]
            if len(set(map(spelling, branches))) == 1:
                code += writer.code(branches[0])
            else:
                for condition, branch in zip(conditions, branches, strict=True):
                    code += when(condition, branch)
            code += writer.code(stage.collapses, planned.outcome[stage.bit :])
        return code

    @cache
    def written(step: Step) -> Code:
        if step.outcome:
            ((_, action),) = step.actions
            code = writer.code(operations_of(action), step.outcome)
        elif for_ibm:
            code = staged(step)
        else:
            code = [item for c, action in step.actions for item in when(c, operations_of(action))]
        code += writer.tick() + [CircuitInstruction(store) for store in step.stores]
        for condition, angle in step.angles:
            code += when(condition, writer.angle(angle))
        for condition, letter, qubit in step.paulis:
            code += when(condition, writer.pulse(letter, qubit))
        return code

    for step in planned.steps:
        extend(circuit, written(step))
    for condition, unitary in planned.rotations:
        extend(circuit, when(condition, writer.rotation(unitary)))
    extend(circuit, writer.herald(planned.herald))
    return extend(circuit, map(CircuitInstruction, planned.last_stores))
