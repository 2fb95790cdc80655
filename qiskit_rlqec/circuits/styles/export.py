"""A program as a Qiskit dynamic circuit."""

from __future__ import annotations

import warnings

from qiskit import QuantumCircuit

from ...control.controller import Program
from ...problem import checks
from ...problem.problem import Problem
from ..hardware.rules import check_ibm_rules
from .loop import loop_circuit
from .unrolled import unrolled_circuit

STYLES = ("if_test", "loop", "ibm")


def to_circuit(problem: Problem, program: Program, style: str = "if_test") -> QuantumCircuit:
    """The circuit of ``build``, with a warning if the style is ``ibm`` and it is past a limit."""
    circuit = build(problem, program, style)
    if style == "ibm":
        warn_of_broken_rules(circuit, stacklevel=3)
    return circuit


def build(problem: Problem, program: Program, style: str) -> QuantumCircuit:
    """The noiseless circuit that runs a program.

    Circuit qubit k is problem qubit k, and a relay qubit comes last. Each step is an action, a
    barrier labelled ``tick``, and a correction. The state ends on the data qubit, not measured.
    """
    if checks.choice("style", style, STYLES) == "loop":
        circuit = loop_circuit(problem, program)
    else:
        circuit = unrolled_circuit(problem, program, for_ibm=style == "ibm")
    circuit.name = "memory"
    return circuit


def warn_of_broken_rules(circuit: QuantumCircuit, stacklevel: int) -> None:
    """Warn of what ``check_ibm_rules`` finds; ``stacklevel`` counts from the caller."""
    if violations := check_ibm_rules(circuit):
        warnings.warn(
            "an IBM device may refuse this circuit. "
            + " ".join(violation.message for violation in violations)
            + " Fewer steps or a smaller controller (max_states) will need less.",
            stacklevel=stacklevel + 1,
        )
