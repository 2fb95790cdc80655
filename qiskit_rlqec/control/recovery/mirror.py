"""End a controller by undoing its gates, which turns the syndrome into the ancillas' bits.

The other recoveries read only what they need to correct. This one shows the whole syndrome.
If it leaves the reading to a herald, it needs no feedback and keeps the state encoded for longest.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...problem import paulis
from ...problem.actions import STANDARD_GATES, Operation
from ...problem.devices import blocks
from ...problem.devices.native_gates import native_gates
from ...problem.devices.scheduled import Scheduled
from ...problem.layers import parts_of
from ...problem.problem import IDLE, Problem
from ...simulation import bloch
from ..builder import Builder, Edges
from ..compiling.gates import Gates, X, on
from ..compiling.timetable import slot_ends
from ..controller import NO_EDGE, Controller, Program
from ..scheduling import schedule
from ..scoring.exact import final_channels

# The longest mirror that is tried, in gates. A longer path has gone round a cycle without a check.
_MOST_GATES = 64
# Each bit that is read before the end doubles the ending.
_MOST_BITS = 7


class _Taken(NamedTuple):
    step: int
    action: int


def is_scheduled(controller: Controller) -> bool:
    """Whether the controller has a device's scheduled steps, which only a mirror can end."""
    return any(isinstance(action, Scheduled) for action in controller.extra)


def mirror_programs(problem: Problem, controller: Controller, steps: int) -> Iterator[Program]:
    """Programs in which every ancilla ends in 0 unless there was an error, with no herald yet.

    There are none unless the runs that are not discarded take one path, whose gates can be undone
    in time. On a device there is one for each logical Pauli frame of the un-encoder: decay pulls an
    unprotected state one way, and in the right frame that cancels the pull in the encoder.
    """
    problem = problem.with_actions(controller.extra)
    if (path := _path(problem, controller, steps)) is None:
        return
    if any(isinstance(action, Scheduled) and action.chances for action in controller.extra):
        for letter in range(4):
            yield _on_device(problem, controller, steps, path, on(letter, problem.data_qubit))
    elif is_scheduled(controller):
        # There were only pulses, which the last rotation undoes.
        yield _aligned(problem, _program(Builder(problem), [[]], controller, steps, 0))
    else:
        for reads in (False, True):
            yield from filter(None, [_in_steps(problem, controller, steps, path, reads)])


def readings(problem: Problem, qubits: Iterable[int]) -> list[int] | None:
    """Actions that measure ``qubits``, and as few others as can be, and apply no gate."""
    pure = [
        index
        for index, action in enumerate(problem.base.actions)
        if all(op.instruction.name in ("measure", "reset") for op in action.operations)
        and problem.data_qubit not in action.qubits
    ]
    pure.sort(key=lambda index: len(problem.actions[index].operations))
    found = [next((k for k in pure if q in problem.actions[k].measured_qubits), 0) for q in qubits]
    # A slot that may not adapt would have to measure in every round.
    return list(dict.fromkeys(found)) if all(found) and len(problem.slots) == 1 else None


def _in_steps(
    problem: Problem, controller: Controller, steps: int, path: list[_Taken], reads: bool
) -> Program | None:
    """If it ``reads`` the ancillas before the end, each syndrome gets its own last rotation."""
    gates, indices = Gates(problem.base), {a.key: k for k, a in enumerate(problem.base.actions)}
    inverse = cache(gates.inverse)
    # Handing over later than a gate means undoing it too, so try the latest hand-overs first.
    for length in range(min(steps, _MOST_GATES * int(problem.durations.max())) + 1):
        taken = _since_last_check(problem, path, steps - length)
        parts = [indices.get(p.key, -1) for k in taken for p in parts_of(problem.actions[k])]
        if len(parts) > _MOST_GATES or not set(parts) <= set(gates.unitary):
            continue
        circuit = [*inverse(tuple(parts))]
        if reads:
            used = {qubit for action in circuit for qubit in problem.actions[action].qubits}
            checks = readings(problem, [q for q in problem.final_readout if q in used])
            if (
                not checks
                or sum(len(problem.actions[k].measured_qubits) for k in checks) > _MOST_BITS
            ):
                return None
            circuit += checks
        slot = (steps - length) % len(problem.slots)
        needed = schedule(problem, circuit, slot).steps
        if needed <= length and _is_free(problem, path, steps - length):
            builder = Builder(problem)
            branches = builder.circuit([], circuit, slot)
            branches = [builder.wait(edges, length - needed) for edges in branches]
            return _aligned(problem, _program(builder, branches, controller, steps, length))
    return None


def _path(problem: Problem, controller: Controller, steps: int) -> list[_Taken] | None:
    """What is done while every outcome is 0, if any other leads to a state that discards."""
    path, state, step = [], 0, 0
    while step < steps:
        action, (following, *others) = int(controller.actions[state]), controller.successors[state]
        if not all(other == NO_EDGE or controller.discards[other] for other in others):
            return None
        if action == IDLE and following == state:
            break
        path += [_Taken(step, action)] * (action != IDLE)
        state, step = following, step + int(controller.durations[state])
    return path


def _since_last_check(problem: Problem, path: list[_Taken], step: int) -> list[int]:
    taken: list[int] = []
    for start, action in reversed(path):
        if start < step and problem.actions[action].measured_qubits:
            break
        taken += [action] * bool(start < step and problem.actions[action].stages)
    return taken[::-1]


def _is_free(problem: Problem, path: list[_Taken], step: int) -> bool:
    """Whether every action that began before ``step`` is done by then."""
    return all(not start < step < start + problem.durations[action] for start, action in path)


def _on_device(
    problem: Problem, controller: Controller, steps: int, path: list[_Taken], frame: int
) -> Program:
    """One block undoes the encoder and the pulses, and ends when the run does."""
    device, builder = problem.device, Builder(problem)
    assert device is not None
    usual, own = slot_ends(problem, device, steps), np.zeros(steps + 1, dtype=np.int64)
    own[1:] = np.diff(usual)
    for step, action in path:
        if isinstance(taken := problem.actions[action], Scheduled):
            own[step + 1] = round(taken.seconds / device.dt)
    left = usual[-1] - own.cumsum()

    @cache
    def undone(taken: tuple[int, ...]) -> Scheduled:
        done = blocks.inverse([op for action in taken for op in problem.actions[action].operations])
        encoded = Gates(problem).through(taken, frame)
        done = [*_pauli_gates(encoded), *done, *_pauli_gates(frame)]
        return blocks.block(native_gates(device), problem.noise, done, "un-encode", late=True)

    # With no steps left to the controller there is nothing to undo, so one length always fits.
    for length in range(steps + 1):
        closing = undone(tuple(_since_last_check(problem, path, steps - length)))
        spare = left[steps - length] - round(closing.seconds / device.dt)
        if spare >= 0 and (length or not (spare or closing.operations)):
            break
    if length == 1 and closing.operations:
        starts = [start + spare * device.dt for start in closing.starts]
        closing = Scheduled(closing, closing.seconds + spare * device.dt, starts, closing.chances)
    waits = length - bool(closing.operations)
    edges: Edges = []
    for time in ([int(spare)] + [0] * waits)[:waits]:
        edges = builder.exits(builder.add(edges, builder.index(blocks.wait(device.dt, time))))
    if closing.operations:
        edges = builder.exits(builder.add(edges, builder.index(closing)))
    return _program(builder, [edges], controller, steps, length)


def _pauli_gates(string: int) -> list[Operation]:
    return [Operation(STANDARD_GATES[p.lower()], (qubit,)) for p, qubit in paulis.unpack(string)]


def _program(
    builder: Builder, branches: list[Edges], controller: Controller, steps: int, length: int
) -> Program:
    """The ending that ``builder`` has begun, and a state in which the discarded runs wait."""
    for edges in branches:
        builder.stop(edges)
    discards = controller.expanded().discards
    waiting = builder.stop([], discards=True) if discards.any() else 0
    ending = builder.controller()
    entry = np.where(discards, ending.expansion.firsts[waiting], 0)
    ending = ending.expanded()
    rotations = np.tile(np.eye(2, dtype=complex), (ending.num_states, 1, 1))
    return Program(steps, controller, length, ending, entry, rotations)


def _aligned(problem: Problem, program: Program) -> Program:
    """With the Paulis and the rotations that make up for the signs that were left out."""
    herald = problem.final_readout
    channels = final_channels(problem, replace(program, herald=herald))
    usual = channels[np.arange(len(channels)), channels[:, :, 0, 0].argmax(axis=1)]
    ending = program.ending
    last = int((channels[:, :, 0, 0].sum(axis=1) * ~ending.discards).argmax())
    outcome = int(channels[last, :, 0, 0].argmax())
    flips = on(X, *(qubit for bit, qubit in enumerate(herald) if outcome >> bit & 1))
    fixes = np.where(
        (ending.successors == last) & (np.arange(len(channels)) != last)[:, None], flips, 0
    )
    rotations = bloch.to_unitaries(bloch.best_rotations(usual[:, 1:]))
    return replace(program, ending=replace(ending, paulis=fixes), rotations=rotations)
