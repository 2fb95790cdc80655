"""The recovery of a problem with tunable gates, for any number of steps and without PyTorch.

An ``AnyUnitary`` on the data brings the state home in one step, maybe after a last check. Each way
of ending gets its own unitary. Other tunable gates are offered to the ordinary search, at the
values that the controller uses, at their inverses and at a few common ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ... import monitoring
from ...problem.actions import Action
from ...problem.problem import IDLE, Problem
from ...simulation import bloch
from ...simulation.dense.engine import DenseEngine
from ...simulation.dense.matrices import MatrixModel, nearest_unitaries
from ..builder import Builder, Edges
from ..controller import Controller, Program
from ..offering import offered, unitaries_on_data, usual_controller
from ..scoring.exact import channel
from ..scoring.transfer_map import unfold_steps

# Only the likeliest ways of ending get a unitary, since each is a gate in the circuit.
_MOST_UNITARIES, _UNLIKELY = 96, 1e-7
_ITERATIONS, _TOLERANCE = 400, 1e-8


def tuned_program(
    problem: Problem,
    controller: Controller,
    steps: int,
    search: Callable[[Problem, Controller], Program] | None = None,
) -> Program:
    """The program with the highest average fidelity.

    ``search`` is the recovery of a problem with fixed gates. Without it only unitaries are tried.
    """
    problem = problem.base.with_actions(controller.extra)
    found = list(_by_unitaries(problem, controller, steps))
    used = (problem.actions[index] for index in np.unique(controller.actions))
    # Other gates may have taken the state to where the unitary does not reach.
    has_others = any(a.is_gate and not a.is_any_unitary for a in used)
    if search and (has_others or len(found) < 2):
        choices = offered(problem, controller)
        program = search(choices, replace(controller, extra=()))
        ending = usual_controller(problem, choices, program.ending, keep=len(controller.extra))
        program = replace(program, controller=controller, ending=ending)
        found.append((bloch.average_fidelity(channel(problem, program)), program))
    return max(found, key=lambda pair: pair[0])[1]


def _by_unitaries(
    problem: Problem, controller: Controller, steps: int
) -> Iterator[tuple[float, Program]]:
    """Programs with their average fidelities: no ending, and each unitary after each check."""
    model = MatrixModel(problem)
    transfer, origins = unfold_steps(DenseEngine(problem), controller)
    taken = np.unique(controller.actions)
    checks = [[], *([k] for k in taken.tolist() if problem.actions[k].measured_qubits)]
    # Whatever the controller has begun must end first.
    pause = [IDLE] * int(problem.durations[taken].max() - 1)
    endings = [[*pause, *check, pulse] for pulse in unitaries_on_data(problem) for check in checks]
    # Each with the steps at which its actions start, and at last the end.
    timed = [
        (each, steps - np.append(problem.durations[each][::-1].cumsum()[::-1], 0))
        for each in [*endings, []]
    ]
    timed = [(each, starts) for each, starts in timed if _fits(problem, each, starts)]
    handovers = sorted({int(starts[0]) for _, starts in timed})
    held = dict(zip(handovers, transfer.snapshots(handovers), strict=True))
    for actions, starts in timed:
        monitoring.raise_if_stopped()
        states, maps = held[handover := int(starts[0])]
        beliefs, slots = model.beliefs(maps.vectors), starts % len(problem.slots)
        fidelity, ending, entries, rotations = _ending(model, beliefs, actions, slots[:-1])
        entry = np.full(controller.num_expanded_states, entries[0])
        entry[origins[states]] = entries
        yield fidelity, Program(steps, controller, steps - handover, ending, entry, rotations)


def _fits(problem: Problem, actions: list[int], starts: np.ndarray) -> bool:
    slots = starts[:-1] % len(problem.slots)
    adapt = all(problem.slots[slot].adaptive for slot in slots)
    return bool(starts[0] >= 0 and adapt and problem.allowed[slots, actions].all())


def _ending(
    model: MatrixModel, beliefs: np.ndarray, actions: list[int], slots: np.ndarray
) -> tuple[float, Controller, np.ndarray, np.ndarray]:
    """The average fidelity, the ending, its state for each belief, and the last rotations."""
    problem = model.problem
    builder = Builder(problem)
    count = len(beliefs)
    branches: list[Edges] = [[] for _ in range(count)]
    for action, slot in zip(actions[:-1], slots.tolist(), strict=False):
        noise = model.noise(slot, int(problem.durations[action]))
        after = [model.apply(noise, model.apply(each, beliefs)) for each in model.outcomes(action)]
        beliefs = np.stack(after, axis=1).reshape(-1, *beliefs.shape[1:])
        branches = [[e] for edges in branches for e in builder.exits(builder.add(edges, action))]
    if actions:
        pulse, steps = problem.actions[actions[-1]], int(problem.durations[actions[-1]])
        pulses, beliefs = _last_pulses(model, beliefs, pulse, int(slots[-1]), steps)
        for k, bound in enumerate(pulses):
            index = IDLE if bound is None else builder.index(bound)
            branches[k] = builder.exits(builder.add(branches[k], index, steps))
    last = [builder.stop(edges) for edges in branches]
    timed, maps = builder.controller(), model.bloch_maps(beliefs)
    firsts, turns = timed.expansion.firsts, bloch.best_rotations(maps)
    rotations = np.tile(np.eye(3), (timed.num_expanded_states, 1, 1))
    rotations[firsts[last]] = turns
    fidelity = 0.5 + np.trace((turns @ maps).sum(axis=0)[:, 1:]) / 6
    return float(fidelity), timed.expanded(), firsts[:count], bloch.to_unitaries(rotations)


def _last_pulses(
    model: MatrixModel, beliefs: np.ndarray, pulse: Action, slot: int, steps: int
) -> tuple[list[Action | None], np.ndarray]:
    """For each belief the best unitary, or None if it is better left alone; and the results."""
    noise = model.noise(slot, steps)
    faults = noise @ model.branches(pulse.errors)[0]
    chances = np.einsum("nhaa->n", beliefs[:, 0]).real
    rows = np.argsort(-chances, kind="stable")[:_MOST_UNITARIES]
    rows = rows[chances[rows] > _UNLIKELY]
    observables = np.broadcast_to(model.observables[:, None], beliefs.shape[1:])
    unitaries = _best_unitaries(
        model,
        beliefs[rows],
        model.apply(faults.conj().T, observables),
        pulse.qubits,
    )
    whole = model.embedded(unitaries, pulse.qubits)[:, None, None]
    pulsed = model.apply(faults, whole @ beliefs[rows] @ whole.conj().swapaxes(-1, -2))
    after = model.apply(noise, beliefs)

    def merits(final: np.ndarray) -> np.ndarray:
        maps = model.bloch_maps(final)
        return np.einsum("nij,nji->n", bloch.best_rotations(maps), maps[:, :, 1:])

    pulses: list[Action | None] = [None] * len(beliefs)
    for number, k in enumerate(np.flatnonzero(merits(pulsed) > merits(after[rows]) + 1e-12), 1):
        pulses[rows[k]], after[rows[k]] = pulse.bound(unitaries[k], f"end {number}"), pulsed[k]
    return pulses, after


def _best_unitaries(
    model: MatrixModel, beliefs: np.ndarray, forms: np.ndarray, subsystems: tuple[int, ...]
) -> np.ndarray:
    """For each belief, the U on ``subsystems`` with the largest Σ_j tr(F_j U δρ_j U†).

    Over the six states ρ_0 ± δρ_j and the forms 1 ± F_j the same sum is convex in U, so the unitary
    nearest to its gradient is never worse (Reimpell and Werner, PRL 94, 080501).
    """
    states, forms = (
        np.concatenate([x[..., :1, :, :, :] + sign * x[..., 1:, :, :, :] for sign in (1, -1)], -4)
        for x in (beliefs, forms)
    )
    # Start by matching the eigenvectors of δρ_z and F_z, with phases that no symmetry holds fixed.
    source, target = (
        np.linalg.eigh(
            model.reduced((x[..., 2, :, :, :] - x[..., 5, :, :, :]).sum(-3), subsystems)
        )[1]
        for x in (states, forms)
    )
    phases = np.exp(1j * np.sqrt(np.arange(len(target))))
    unitaries, before = (target * phases) @ source.conj().swapaxes(1, 2), -np.inf
    rows = np.arange(len(unitaries))
    for _ in range(_ITERATIONS):
        whole = model.embedded(unitaries[rows], subsystems)[:, None, None]
        gradients = model.reduced((forms @ whole @ states[rows]).sum(axis=(1, 2)), subsystems)
        values = np.einsum("nab,nab->n", unitaries[rows].conj(), gradients).real
        unitaries[rows], gains = nearest_unitaries(gradients), values - before
        rows, before = rows[gains > _TOLERANCE], values[gains > _TOLERANCE]
        if not len(rows):
            break
    return unitaries
