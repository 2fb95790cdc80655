"""The exact score of a program as a function of its tunable values, in PyTorch.

It follows the beliefs that ``control.scoring`` does, from the start of one state to the next, so a
wait is one product whatever its length. Where the score is a worst case over the inputs, that is
found without a gradient and then held fixed, which gives the right gradient wherever there is one
(Danskin's theorem).
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse

from ...control.controller import Controller, Program
from ...problem.actions import Action
from ...problem.caching import kept
from ...problem.parts import Part
from ...problem.problem import IDLE, Problem
from ...simulation import bloch
from ...simulation.dense.matrices import MatrixModel
from ...simulation.dense.trace_norms import hemisphere_grid
from .gates import Values, part_matrices

# States of a controller, and the belief of each.
Batch = tuple[np.ndarray, torch.Tensor]
# For each tunable action, the unitaries of each of its tunable parts.
Gates = dict[int, list[torch.Tensor]]
# Rounds of a pattern search for the worst input.
_REFINEMENTS = 30


class _Fixed:
    """A sparse matrix, kept with its adjoint."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self.matrix, self.adjoint = sparse.csr_array(matrix), sparse.csr_array(matrix.conj().T)

    def __call__(self, beliefs: torch.Tensor) -> torch.Tensor:
        return _Product.apply(beliefs, self)


class _Product(torch.autograd.Function):
    """PyTorch's own sparse products are several times slower on matrices this small."""

    @staticmethod
    def forward(context: Any, beliefs: torch.Tensor, fixed: _Fixed) -> torch.Tensor:
        context.fixed = fixed
        return _product(fixed.matrix, beliefs)

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        return _product(context.fixed.adjoint, gradient), None


def _product(matrix: sparse.csr_array, beliefs: torch.Tensor) -> torch.Tensor:
    rows = beliefs.numpy(force=True).reshape(-1, matrix.shape[1])
    return torch.from_numpy((matrix @ rows.T).T.reshape(len(beliefs), 2, -1, *beliefs.shape[3:]))


def _packed(beliefs: np.ndarray) -> torch.Tensor:
    """Two Hermitian operators as the two parts of one, which halves the work."""
    return torch.from_numpy(beliefs[:, :2] + 1j * beliefs[:, 2:])


def _unpacked(packed: torch.Tensor) -> torch.Tensor:
    """(batch, 4, side, side) the four operators again, summed over the hidden values."""
    total = packed.sum(dim=2)
    return torch.cat([total + total.mH, (total - total.mH) / 1j], dim=1) / 2


def _each(numbers: torch.Tensor) -> torch.Tensor:
    """One number for each belief of a batch."""
    return numbers.reshape(-1, 1, 1, 1, 1)


def _merged(batches: list[Batch]) -> Batch:
    """The sum of the beliefs of each state."""
    entered = np.concatenate([states for states, _ in batches])
    beliefs = torch.cat([beliefs for _, beliefs in batches]) if batches[1:] else batches[0][1]
    states, rows = np.unique(entered, return_inverse=True)
    if len(states) == len(entered):
        return entered, beliefs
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
        signs = self._model.observables[3].diagonal().real
        self._phases = torch.from_numpy(0.5j * (signs - signs[:, None]))

    def __call__(self) -> torch.Tensor:
        """The score at the present values of ``variables``."""
        program, model = self._program, self._model
        gates = {kind: self._gates(values) for kind, values in self._values.items()}
        start = np.zeros(1, dtype=np.int64), _packed(model.start[None])
        states, beliefs = self._run(gates, start, self._angles(), 0, 0, program.handover)
        if self._objective == "information":
            return _information(_unpacked(beliefs)[:, 1:])
        start, angles = (program.enter(states), beliefs), torch.tensor(program.ending.angles)
        first = program.controller.num_states
        _, beliefs = self._run(gates, start, angles, first, program.handover, program.steps)
        observables = torch.from_numpy(model.observables[1:])
        maps = torch.einsum("iab,njba->nij", observables, _unpacked(beliefs)).real
        total = _rotated(maps).sum(dim=0)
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

    def _gates(self, values: Values) -> list[torch.Tensor]:
        """For each tunable part of an action, its unitaries on all the subsystems."""
        current, found = values.current(), []
        for part in (part for part in values.template.given if part.is_tunable):
            own, others = self._model.indices(part.qubits)
            local = part_matrices(part, self._problem.dims, current)
            found.append(local[:, own[:, None], own] * torch.tensor(others[:, None] == others))
        return found

    @kept
    def _pauli(self, string: int) -> _Fixed:
        return _Fixed(self._model.pauli(string))

    @kept
    def _fixed(self, kind: int, slot: int, steps: int) -> tuple[list[_Fixed | None], _Fixed]:
        """What comes before each tunable part of an action, if anything does, and after the last.

        They act on the beliefs of all the outcomes so far, one after another. The last one ends
        with the action's error, its readout error and the noise.
        """
        model, problem, action = self._model, self._problem, self._problem.actions[kind]
        noise = model.noise(slot, steps, kind if problem.device else IDLE)
        if not action.is_tunable:
            return [], _Fixed(sparse.vstack([noise @ each for each in model.outcomes(kind)]))
        runs: list[list[Part]] = [[]]
        for part in action.given:
            if part.is_tunable:
                runs.append([])
            else:
                runs[-1].append(part)
        maps, count = [], 1
        for run in runs:
            errors = action.errors if run is runs[-1] else ()
            branches = model.branches([*problem.layout.stages(run), *errors])
            maps.append(sparse.vstack([sparse.kron(np.eye(count), m) for m in branches], "csr"))
            count *= len(branches)
        last = _Fixed(sparse.kron(problem.confusion(kind).T, noise, "csr") @ maps.pop())
        return [_Fixed(each) if run else None for each, run in zip(maps, runs, strict=False)], last

    def _take(
        self, gates: Gates, states: np.ndarray, beliefs: torch.Tensor, time: int, steps: int
    ) -> torch.Tensor:
        """The belief of each state and outcome, ``steps`` after the action that they all take."""
        kind, shape = int(self._kinds[states[0]]), beliefs.shape[2:]
        before, last = self._fixed(kind, time % len(self._problem.slots), steps)
        for matrix, unitaries in zip(before, gates.get(kind, ()), strict=True):
            beliefs = beliefs if matrix is None else matrix(beliefs)
            own = unitaries[self._rows[states], None, None]
            beliefs = own @ beliefs @ own.mH
        return last(beliefs).unflatten(2, (-1, shape[0])).transpose(1, 2).flatten(0, 1)

    def _run(
        self, gates: Gates, start: Batch, angles: torch.Tensor, first: int, time: int, stop: int
    ) -> Batch:
        """The beliefs at ``stop``, by expanded state, of the part whose state 0 is ``first``."""
        controller = self._program.ending if first else self._program.controller
        loops = controller.successors[:, 0] == np.arange(controller.num_states)
        endless = loops & (controller.actions == IDLE) & (controller.durations == 1)
        endless &= (controller.paulis[:, 0] == 0) & (controller.angles[:, 0] == 0)
        firsts, ended = controller.expansion.firsts, list[Batch]()
        pending = defaultdict(list, {time: [start]})
        while pending and (time := min(pending)) < stop:
            entered, entering = _merged(pending.pop(time))
            kinds = self._kinds[first + entered]
            durations = np.where(endless[entered], stop - time, controller.durations[entered])
            for kind, duration in sorted(set(zip(kinds.tolist(), durations.tolist(), strict=True))):
                chosen = (kinds == kind) & (durations == duration)
                states, beliefs = entered[chosen], entering if chosen.all() else entering[chosen]
                steps = min(duration, stop - time)
                after = self._take(gates, first + states, beliefs, time, steps)
                rows, outcomes = np.divmod(np.arange(len(after)), len(after) // len(states))
                edges = states[rows], outcomes
                if steps < duration:
                    ended.append((firsts[states[rows]] + outcomes * (duration - 1) + steps, after))
                    continue
                if controller.angles[edges].any():
                    after = after * torch.exp(_each(angles[edges]) * self._phases)
                for string in set(controller.paulis[edges].tolist()) - {0}:
                    has = _each(torch.from_numpy(controller.paulis[edges] == string))
                    after = torch.where(has, self._pauli(string)(after), after)
                pending[time + steps].append((controller.successors[edges], after))
        return _merged(ended + [(firsts[states], beliefs) for states, beliefs in pending[stop]])


def _rotated(maps: torch.Tensor) -> torch.Tensor:
    """Each Bloch map after its best rotation.

    A step of Newton's method from the best changes nothing, but has the rotation's derivative. That
    of a singular value decomposition is infinite where two values are equal, as they often are.
    """
    maps = torch.from_numpy(bloch.best_rotations(maps.detach().numpy())) @ maps
    skew, fixed = maps[:, :, 1:] - maps[:, :, 1:].mT, maps[:, :, 1:].detach()
    curvature = fixed.diagonal(dim1=1, dim2=2).sum(dim=1)[:, None, None] * torch.eye(3) - fixed
    turns = torch.linalg.pinv(curvature, rtol=1e-9) @ skew[:, [1, 2, 0], [2, 0, 1], None]
    return maps + torch.linalg.cross(turns - turns.detach(), maps.detach(), dim=1)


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
        points, strides = torch.cat([grid, -grid]).expand(count, -1, -1), torch.ones(count, 1, 1)
        for _ in range(_REFINEMENTS):
            chosen = function(points).argmin(dim=1)
            best, strides[chosen == 0] = points[rows, chosen, None], strides[chosen == 0] / 3
            points = torch.nn.functional.normalize(best + 0.2 * strides * moves, dim=-1)
    return function(best).sum()
