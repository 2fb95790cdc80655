"""A choice between actions, rearranged so that no measurement or reset depends on it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from qiskit.circuit import Gate, Measure, Reset
from qiskit.circuit.library import CXGate, SwapGate

from ...problem.actions import Operation
from ...problem.problem import Problem

# The measurements before it, whether it is one, and the resets since the last of them.
_Place = tuple[int, bool, int]


class Stage(NamedTuple):
    """Gates that depend on the action, and then measurements and resets that do not.

    Attributes:
        gates: For each of the actions, in the order given.
        collapses: Nothing in the last stage. The relay follows the problem's qubits and probes.
        bit: The bit of the outcome that a measurement among them writes.
    """

    gates: tuple[tuple[Operation, ...], ...]
    collapses: tuple[Operation, ...]
    bit: int


def stages(problem: Problem, actions: Sequence[int]) -> list[Stage]:
    """Line up the measurements and resets of actions of which one is taken.

    Where they all measure or reset the same qubit, that is done directly. Elsewhere a relay qubit,
    in 0, is measured or reset whatever the action. One that wants a measurement copies its qubit
    onto the relay by CX, and one that wants a reset swaps with it. The relay ends in 0.
    """
    relay = problem.num_qubits + problem.num_probes
    parts = [_split(problem.actions[action].operations) for action in actions]
    found = []
    for place in sorted({place for placed, _ in parts for place in placed}):
        bit, measures, _ = place
        runs = [placed.get(place, ()) for placed, _ in parts]
        if all(runs) and len({run[-1].qubits for run in runs}) == 1:
            found.append(Stage(tuple(run[:-1] for run in runs), runs[0][-1:], bit))
            continue
        link = CXGate() if measures else SwapGate()
        gates = [run and (*run[:-1], Operation(link, (*run[-1].qubits, relay))) for run in runs]
        collapses = [Operation(Measure(), (relay,))] * measures + [Operation(Reset(), (relay,))]
        found.append(Stage(tuple(gates), tuple(collapses), bit))
    return [*found, Stage(tuple(rest for _, rest in parts), (), 0)]


def needs_relay(problem: Problem, actions: Sequence[int]) -> bool:
    """Whether the actions differ in what they measure or reset."""
    collapses = [op for stage in stages(problem, actions) for op in stage.collapses]
    return any(op.qubits == (problem.num_qubits + problem.num_probes,) for op in collapses)


def _split(
    operations: Sequence[Operation],
) -> tuple[dict[_Place, tuple[Operation, ...]], tuple[Operation, ...]]:
    """Each measurement or reset with the gates that lead to it, and the gates after the last."""
    placed, run, measurements, resets = {}, [], 0, 0
    for operation in operations:
        run.append(operation)
        if isinstance(operation.instruction, Gate):
            continue
        if isinstance(operation.instruction, Measure):
            placed[measurements, True, 0] = tuple(run)
            measurements, resets = measurements + 1, 0
        else:
            placed[measurements, False, resets] = tuple(run)
            resets += 1
        run = []
    return placed, tuple(run)
