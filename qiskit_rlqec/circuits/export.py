"""A program as a Qiskit dynamic circuit."""

from __future__ import annotations

from qiskit import QuantumCircuit

from ..control.controller import Program, outcome_counts
from ..problem import checks
from ..problem.problem import Problem
from .hardware.rules import warn_of_broken_rules
from .styles.loop import loop_circuit
from .styles.steps import Plan, TooManyTerms, plan
from .styles.unrolled import unrolled_circuit

STYLES = ("if_test", "loop", "ibm")
# Steps times states. Past this, a controller with feedback is not even worth counting terms for.
_HOPELESS = 10_000_000


def to_circuit(problem: Problem, program: Program, style: str | None = None) -> QuantumCircuit:
    """The circuit of ``build``, with a warning if the style is ``ibm`` and it is past a limit."""
    circuit = build(problem, program, style)
    if style == "ibm":
        warn_of_broken_rules(circuit, stacklevel=3)
    return circuit


def build(problem: Problem, program: Program, style: str | None) -> QuantumCircuit:
    """The noiseless circuit that runs a program.

    Circuit qubit k is problem qubit k, and a relay qubit comes last. Each step is an action, a
    barrier labelled ``tick``, and a correction. The state ends on the data qubit, not measured.
    A program that may discard has the register ``herald``, which is 0 in the shots to keep.
    With no style, it is ``if_test``, or ``loop`` where that would be too large.
    """
    problem = problem.with_actions(program.extra)
    if style is None:
        planned = _plan_if_small(problem, program)
    else:
        planned = (
            None if checks.choice("style", style, STYLES) == "loop" else plan(problem, program)
        )
    if planned is None:
        circuit = loop_circuit(problem, program)
    else:
        circuit = unrolled_circuit(problem, planned, for_ibm=style == "ibm")
    circuit.name = "memory"
    return circuit


def _plan_if_small(problem: Problem, program: Program) -> Plan | None:
    controller = program.controller
    measures = outcome_counts(problem)[controller.actions].max() > 1
    if measures and program.steps * controller.num_expanded_states > _HOPELESS:
        return None
    try:
        return plan(problem, program)
    except TooManyTerms:
        return None
