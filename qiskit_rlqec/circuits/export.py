"""A program as a Qiskit dynamic circuit."""

from __future__ import annotations

from qiskit import QuantumCircuit

from ..control.controller import Program, outcome_counts
from ..problem import checks
from ..problem.problem import Problem
from .hardware.rules import warn_of_broken_rules
from .styles.loop import loop_circuit
from .styles.postselection import static_plan
from .styles.steps import stored_plan
from .styles.timeline import Timeline, TooManyTerms, lay_out
from .styles.unrolled import unrolled_circuit

STYLES = ("if_test", "loop", "ibm")
# Steps times states. Past this, a controller with feedback is not even worth counting terms for.
_HOPELESS = 10_000_000


def to_circuit(problem: Problem, program: Program, style: str | None = None) -> QuantumCircuit:
    """The circuit of ``build``, with a warning if the style is ``ibm`` and it is past a limit."""
    circuit = build(problem, program, style)
    if style == "ibm":
        warn_of_broken_rules(circuit)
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
        timeline = _timeline_if_small(problem, program)
    else:
        timeline = None if checks.choice("style", style, STYLES) == "loop" else lay_out(program)
    if timeline is None:
        circuit = loop_circuit(problem, program)
    else:
        planned = static_plan(timeline) or stored_plan(timeline)
        circuit = unrolled_circuit(problem, planned, for_ibm=style == "ibm")
    circuit.name = "memory"
    return circuit


def _timeline_if_small(problem: Problem, program: Program) -> Timeline | None:
    controller = program.controller
    measures = outcome_counts(problem)[controller.actions].max() > 1
    if measures and program.steps * controller.num_expanded_states > _HOPELESS:
        return None
    try:
        return lay_out(program)
    except TooManyTerms:
        return None
