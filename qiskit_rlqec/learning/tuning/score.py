"""The exact score of a program as a function of its tunable values, in PyTorch.

It follows the beliefs that ``control.scoring`` does, from the start of one state to the next, so a
wait is one product whatever its length. Where the score is a best or a worst case (over the last
rotation, or over inputs), the case is found without a gradient and then held fixed, which gives
the right gradient wherever there is one (Danskin's theorem).
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
import torch
from scipy import sparse

from ...control.controller import Controller, Program
from ...problem.actions import Action
from ...problem.problem import IDLE, Problem
from ...simulation import bloch
from ...simulation.dense.matrices import MatrixModel
from ...simulation.dense.trace_norms import hemisphere_grid
from .gates import Values, part_matrices

# States of a controller, and the belief of each.
Batch = tuple[np.ndarray, torch.Tensor]
# Rounds of a pattern search for the worst input, each with half the stride of the one before.
_REFINEMENTS = 8


class _Linear(torch.autograd.Function):
    """A fixed sparse matrix along the last axis."""

    @staticmethod
    def forward(context: Any, rows: torch.Tensor, matrix: sparse.csr_array) -> torch.Tensor:
        context.matrix = matrix
        return torch.from_numpy((matrix @ rows.detach().resolve_conj().numpy().T).T)

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        conjugate = context.matrix.T @ gradient.resolve_conj().numpy().conj().T
        return torch.from_numpy(conjugate.conj().T), None


def _apply(matrix: sparse.csr_array, beliefs: torch.Tensor) -> torch.Tensor:
    return _Linear.apply(beliefs.reshape(-1, matrix.shape[1]), matrix).reshape(beliefs.shape)


def _merged(batches: list[Batch]) -> Batch:
    """The sum of the beliefs of each state."""
    states, rows = np.unique(np.concatenate([states for states, _ in batches]), return_inverse=True)
    beliefs = torch.cat([beliefs for _, beliefs in batches])
    total = beliefs.new_zeros((len(states), *beliefs.shape[1:]))
    return states, total.index_add(0, torch.from_numpy(rows), beliefs)


class TunableScore:
    """Each state that takes a tunable action, in the ending too, has its own values.

    The RZ corrections that the controller has are tuned too.

    Args:
        problem: The problem.
        program: Where to start. For R_Q it needs no ending.
        objective: ``"information"``, ``"overlap"`` or ``"average_fidelity"``.

    Attributes:
        variables: What the optimiser moves. They start at 0.
    """

    def __init__(self, problem: Problem, program: Program, objective: str) -> None:
        self._problem = problem = problem.with_actions(program.extra)
        self._model, self._program, self._objective = MatrixModel(problem), program, objective
        # The ending's states are numbered after the controller's.
        taken = np.concatenate([program.controller.actions, program.ending.actions])
        self._kinds, self._rows = taken.copy(), np.zeros_like(taken)
        starts: dict[int, list[np.ndarray]] = defaultdict(list)
        templates = {a.key: k for k, a in enumerate(problem.base.actions) if a.is_tunable}
        for state, action in enumerate(problem.actions[k] for k in taken):
            if (kind := templates.get((action.template or action).key)) is not None:
                self._kinds[state], self._rows[state] = kind, len(starts[kind])
                starts[kind].append(action.values)
        self._values = {kind: Values(problem.actions[kind], starts[kind]) for kind in starts}
        shape = program.controller.angles.shape
        self._turns = torch.zeros(shape, dtype=torch.float64, requires_grad=True)
        self.variables = [self._turns, *(values.change for values in self._values.values())]
        self._fixed = cache(self._fixed_maps)
        signs = self._model.observables[3].diagonal().real
        self._phases = torch.from_numpy(0.5j * (signs - signs[:, None]))

    def __call__(self) -> torch.Tensor:
        """The score at the present values of ``variables``."""
        program, model = self._program, self._model
        gates = {kind: self._gates(values) for kind, values in self._values.items()}
        start = np.zeros(1, dtype=np.int64), torch.from_numpy(model.start[None])
        states, beliefs = self._run(gates, start, in_ending=False)
        if self._objective == "information":
            return _information(beliefs[:, 1:].sum(dim=2))
        _, beliefs = self._run(gates, (program.enter(states), beliefs), in_ending=True)
        observables = torch.from_numpy(model.observables[1:])
        maps = torch.einsum("iab,njhba->nij", observables, beliefs).real
        total = (torch.from_numpy(bloch.best_rotations(maps.detach().numpy())) @ maps).sum(dim=0)
        if self._objective == "average_fidelity":
            return 0.5 + total[:, 1:].trace() / 6

        def fidelities(inputs: torch.Tensor) -> torch.Tensor:
            return (1 + (inputs * (inputs @ total[:, 1:].T + total[:, 0])).sum(dim=-1)) / 2

        return _worst(fidelities, 1)

    def controller(self) -> Controller:
        """The controller with the present values, each bound in an extra action."""
        given, first = self._program.controller, len(self._problem.base.actions)
        current = {kind: values.current().detach().numpy() for kind, values in self._values.items()}
        extra: dict[Any, Action] = {}
        actions = given.actions.copy()
        for state, kind in enumerate(self._kinds[: given.num_states].tolist()):
            action = self._problem.actions[kind]
            if kind in current:
                action = action.bound(current[kind][self._rows[state]], len(extra) + 1)
            if kind in current or kind >= first:
                extra.setdefault(action.key, action)
                actions[state] = first + list(extra).index(action.key)
        angles = self._angles().detach().numpy()
        return replace(given, actions=actions, angles=angles, extra=tuple(extra.values()))

    def _angles(self) -> torch.Tensor:
        given = torch.tensor(self._program.controller.angles)
        return given + self._turns * (given != 0)

    def _gates(self, values: Values) -> list[torch.Tensor | None]:
        """For each run of an action's parts, its unitaries on all subsystems; None if fixed."""
        current, runs = values.current(), list[torch.Tensor | None]()
        for is_tunable, parts in groupby(values.template.given, lambda part: part.is_tunable):
            total = torch.eye(self._model.side, dtype=torch.complex128)
            for part in parts if is_tunable else ():
                own, others = self._model.indices(part.qubits)
                local = part_matrices(part, self._problem.dims, current)
                total = (
                    local[:, own[:, None], own] * torch.tensor(others[:, None] == others)
                ) @ total
            runs.append(total if is_tunable else None)
        return runs

    def _fixed_maps(self, kind: int) -> list[list[sparse.csr_array]]:
        """For each of the same runs its maps by true outcome, if it is fixed; then the error's."""
        action, layout = self._problem.actions[kind], self._problem.layout
        runs = [
            [] if is_tunable else self._model.branches(list(layout.stages(list(parts))))
            for is_tunable, parts in groupby(action.given, lambda part: part.is_tunable)
        ]
        return [*runs, self._model.branches(action.errors) if action.errors else []]

    def _act(
        self, gates: dict[int, list[torch.Tensor | None]], states: np.ndarray, beliefs: torch.Tensor
    ) -> torch.Tensor:
        """(outcomes, states, ...) the beliefs after an action that all these states take."""
        kind, after = int(self._kinds[states[0]]), beliefs[None]
        if kind == IDLE:
            return after
        if kind not in gates:
            return torch.stack([_apply(matrix, beliefs) for matrix in self._model.outcomes(kind)])
        for unitaries, matrices in zip([*gates[kind], None], self._fixed(kind), strict=True):
            if unitaries is not None:
                own = unitaries[self._rows[states], None, None]
                after = own @ after @ own.mH
            elif matrices:
                after = torch.cat([_apply(matrix, after) for matrix in matrices])
        if len(after) == 1:
            return after
        return torch.tensordot(torch.from_numpy(self._problem.confusion(kind).T + 0j), after, 1)

    def _run(self, gates: Any, start: Batch, *, in_ending: bool) -> Batch:
        """The beliefs at the end of one part of the program, by state of its expanded view."""
        program, slots = self._program, len(self._problem.slots)
        controller, first, time, stop = program.controller, 0, 0, program.handover
        angles = self._angles()
        if in_ending:
            controller, first, time, stop = (
                program.ending,
                controller.num_states,
                stop,
                program.steps,
            )
            angles = torch.tensor(controller.angles)
        pending, ended = defaultdict(list, {time: [start]}), list[Batch]()
        while pending and (time := min(pending)) < stop:
            states, beliefs = _merged(pending.pop(time))
            kinds, durations = self._kinds[first + states], controller.durations[states]
            for kind, duration in sorted(set(zip(kinds.tolist(), durations.tolist(), strict=True))):
                rows = np.flatnonzero((kinds == kind) & (durations == duration))
                after = self._act(gates, first + states[rows], beliefs[rows])
                steps = min(duration, stop - time)
                noise = self._model.noise(time % slots, steps, kind * bool(self._problem.device))
                edges = np.tile(states[rows], len(after)), np.arange(len(after)).repeat(len(rows))
                after = _apply(noise, after.flatten(0, 1))
                if steps < duration:
                    firsts = controller.expansion.firsts[edges[0]]
                    ended.append((firsts + edges[1] * (duration - 1) + steps, after))
                    continue
                if controller.angles[edges].any():
                    after = after * torch.exp(
                        angles[edges][:, None, None, None, None] * self._phases
                    )
                for string in set(controller.paulis[edges].tolist()) - {0}:
                    has = torch.from_numpy(controller.paulis[edges] == string).reshape(
                        -1, 1, 1, 1, 1
                    )
                    after = torch.where(has, _apply(self._model.pauli(string), after), after)
                pending[time + steps].append((controller.successors[edges], after))
        ended += [(controller.expansion.firsts[states], each) for states, each in pending[stop]]
        return _merged(ended)


def _information(deltas: torch.Tensor) -> torch.Tensor:
    """R_Q, from (states, 3, side, side)."""

    def norms(inputs: torch.Tensor) -> torch.Tensor:
        mixed = torch.einsum("nkj,njab->nkab", inputs + 0j, deltas)
        return torch.linalg.eigvalsh(mixed).abs().sum(dim=-1)

    return _worst(norms, len(deltas))


def _worst(function: Any, count: int) -> torch.Tensor:
    """Σ of the least values of ``count`` functions, which take (count, points, 3) unit vectors."""
    grid, rows = torch.from_numpy(hemisphere_grid()), torch.arange(count)
    moves = torch.cat([torch.zeros(1, 3), torch.eye(3), -torch.eye(3)])
    with torch.no_grad():
        points = torch.cat([grid, -grid]).expand(count, -1, -1)
        for round_ in range(_REFINEMENTS + 1):
            best = points[rows, function(points).argmin(dim=1), None]
            points = torch.nn.functional.normalize(best + moves * 0.25 / 2**round_, dim=-1)
    return function(best).sum()
