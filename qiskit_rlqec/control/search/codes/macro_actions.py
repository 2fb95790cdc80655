"""The macro-actions of a stabiliser code: waits, and whole checks of its stabilisers.

A macro-action (an *option*, in Sutton, Precup and Singh's term) is a circuit that the planner takes
as one action. Each starts and ends with the spare qubits out of the code, so its maps need only the
code's own qubits. A *plan* is a controller over macro-actions.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from ....problem.problem import IDLE
from ....simulation.clifford import kernels, tableau
from ....simulation.clifford.engine import CliffordEngine
from ....simulation.clifford.macros import MacroEngine, MacroTables
from ....simulation.clifford.walsh import SparseMap, WalshSteps
from ....simulation.engine import Maps, row_keys
from ... import graph
from ...builder import Builder, Edges
from ...compiling.checks import Check, CheckCompiler
from ...compiling.gates import Circuit, X, Z, on
from ...controller import Controller
from ...scheduling import schedule
from ...scoring.transfer_map import unfold
from ...waiting import balanced_wait
from .periodic import needs_period
from .stabilizer_checks import check_sets

# The waits, in units of the one that brings as many faults as a check's gates. With perfect gates
# that is none, so the unit has a least length.
_WAITS, _SHORTEST_UNIT, _LONGEST_WAIT = (0.4, 0.8, 1.5, 2.5, 4, 7), 2, 2000
# A plan that will be fitted to a period has one long wait.
_ONLY_WAIT = 10
# A run is planned as if it lasted at most this many lifetimes of a qubit, on average. A longer one
# would be judged mostly by what is left when nearly all is lost.
_LIFETIMES = 0.1


class _Part(NamedTuple):
    """A circuit, and the Pauli string that follows each of its outcomes."""

    circuit: Circuit
    corrections: Sequence[int]


class MacroActions:
    """The macro-actions of the code that ``encoder`` makes. The waits come first, in order.

    Noise that is not Pauli is twirled.

    Attributes:
        engine: Follows them.
        waits: Their lengths.
        horizon: The mean length of the run for which to plan.
    """

    def __init__(
        self, compiler: CheckCompiler, encoder: Sequence[int], rng: np.random.Generator
    ) -> None:
        self.compiler, self.problem = compiler, compiler.gates.problem
        self._noisy = WalshSteps(CliffordEngine(self.problem))
        # Actions that start together are followed one by one, and the noise after them all.
        self._quiet = WalshSteps(CliffordEngine(self.problem.variant(slot_noise=[()])))
        self._encoding, self._sector, start = self._encode(encoder)

        # A spare qubit has a generator of its own, Z. The other generators are the code's.
        generators = self._sector[kernels.TABLEAU : -2].tolist()
        singles = {on(Z, qubit): qubit for qubit in range(self.problem.num_qubits)}
        self._spare = {singles[row]: bit for bit, row in enumerate(generators) if row in singles}
        spare_bits = sum(1 << bit for bit in self._spare.values())
        self._syndromes = np.flatnonzero(np.arange(len(start)) & spare_bits == 0)
        self._idling = np.abs(self._noisy.idling(self._sector, np.array([1]))).reshape(-1, 4)
        idling = self._idling[self._syndromes]
        idle_faults = max(1 - idling.mean(), 1e-15)
        lifetime = len(idling).bit_length() / idle_faults
        self.horizon = max(min(self.problem.steps / 2, _LIFETIMES * lifetime), 1.0)

        group = tableau.group_elements(self._sector[None, kernels.TABLEAU :])[0][0, :, 0]
        sets = list(check_sets(compiler, group[self._syndromes[1:]], [*self._spare], rng))
        faults = np.median([self._gate_faults(checks) for checks in sets] or 0)
        unit = max(balanced_wait(float(faults), idle_faults), _SHORTEST_UNIT)
        longest = max(1, min(self.problem.steps // 4, _LONGEST_WAIT))
        waits = np.array([_ONLY_WAIT] if needs_period(self.problem) else _WAITS)
        self.waits = np.unique(np.clip(np.round(unit * waits), 1, longest)).astype(int)
        self._gap = min(2 * unit, longest)
        self._checks = self._with_preparation(sets)
        self.engine = self._engine(start[self._syndromes], idling)
        self._clean_entropies, self._chances = self._outcome_statistics()

    @property
    def has_checks(self) -> bool:
        """Whether any stabiliser can be measured."""
        return bool(self._checks)

    def waiting_loss(self, steps: float) -> float:
        """The share that the code loses, with no error to begin with, on its worst axis."""
        vectors = self._idling[None, self._syndromes] ** steps / self.engine.size
        kernels.walsh(vectors)
        return float(1 - kernels.norms(vectors)[0, 1:].min())

    def entropies(self, maps: Maps) -> np.ndarray:
        """(maps, macro-actions) about the entropy of the error that each check leaves.

        It is the entropy before, plus what the check's faults add to the error and the outcome,
        less the entropy of the outcome. A wait tells nothing, and gets infinity.
        """
        syndromes = np.maximum(maps.vectors[:, :, 0], 0)
        outcomes = entr(np.maximum(syndromes @ self._chances.T, 0))
        learned = np.add.reduceat(outcomes, self.engine.macros.outcome_bounds[:-1], axis=1)
        entropies = entr(syndromes).sum(axis=1, keepdims=True) + self._clean_entropies - learned
        return np.where(self.engine.outcome_counts > 1, np.maximum(entropies, 1e-12), np.inf)

    def controller(self, plan: Controller) -> Controller:
        """The encoder and then the plan, in the problem's own actions."""
        size, builder = self.engine.size, Builder(self.problem)
        effects = self._syndromes[plan.paulis % size] + plan.paulis // size * len(self._idling)
        distinct, places = np.unique(effects, return_inverse=True)
        strings = kernels.causes(np.tile(self._sector, (len(distinct), 1)), distinct)
        corrections = strings[places].reshape(effects.shape).tolist()
        encoded = sum(_append(builder, [], self._encoding), [])
        starts, exits = [], []
        for action, steps in zip(plan.actions.tolist(), plan.durations.tolist(), strict=True):
            starts.append(len(builder))
            if action < len(self.waits):
                exits.append([builder.wait([], steps)])
            else:
                exits.append(_append(builder, [], self._checks[action - len(self.waits)]))
        builder.link(encoded, starts[0])
        for state, outcome in zip(*plan.edges(), strict=True):
            edges = builder.correct(exits[state][outcome], corrections[state][outcome])
            builder.link(edges, starts[plan.successors[state, outcome]])
        whole = builder.controller()
        # Checks that end alike can share their last states.
        transfer = unfold(CliffordEngine(self.problem.with_actions(whole.extra)), whole)[0]
        return graph.minimise(transfer.controller, row_keys(transfer.sectors))[0]

    def _encode(self, encoder: Sequence[int]) -> tuple[list[_Part], np.ndarray, np.ndarray]:
        """The encoder with corrections that leave no syndrome, and the sector and vector after it.

        It is cut after each measurement, since what follows may need the correction.
        """
        engine, parts = self._noisy.engine, []
        cuts = [k + 1 for k, action in enumerate(encoder) if engine.outcome_counts[action] > 1]
        sector, vector = engine.start().sectors[0], np.ones(4 * engine.size)
        for first, last in pairwise(sorted({0, *cuts, len(encoder)})):
            circuit = tuple(encoder[first:last])
            after, paths = self._follow(sector, circuit)
            vectors = np.array([path(vector) for path in paths]).reshape(len(paths), -1, 4)
            kernels.walsh(vectors)
            corrections = engine.frames(Maps(np.tile(after, (len(paths), 1)), vectors))[0]
            parts.append(_Part(circuit, corrections.tolist()))
            vector = self._merged(after, paths, parts[-1].corrections)(vector)
            sector = after
        return parts, sector, vector.reshape(-1, 4)

    def _gate_faults(self, checks: Sequence[Check]) -> float:
        circuit = [action for check in checks for action in check.circuit]
        idling = self.compiler.costs[IDLE] * self.problem.durations[circuit].sum()
        return self.compiler.cost(circuit) - float(idling)

    def _stale(self, qubit: int) -> float:
        """About the chance that a spare qubit is not in 0, some time after it was last read."""
        steps = self._gap + self.problem.durations[self.compiler.measurements.get(qubit, IDLE)] - 1
        flips = (1 - self._idling[1 << self._spare[qubit], 0] ** steps) / 2
        return float(self.problem.readout_error[qubit].mean() + flips)

    def _with_preparation(self, sets: Sequence[Sequence[Check]]) -> list[list[_Part]]:
        """First reset each qubit that is read, or measure and flip it, unless that costs more."""
        compiler, found = self.compiler, []
        clearing = compiler.measurements | compiler.resets
        reads = [[q for c in each for q in (c.ancilla, c.flag) if q is not None] for each in sets]
        used = {qubit for read in reads for qubit in read}
        cleared = {qubit for qubit in used if compiler.costs[clearing[qubit]] < self._stale(qubit)}
        for checks, read in zip(sets, reads, strict=True):
            resets = tuple(clearing[q] for q in read if q in cleared & compiler.resets.keys())
            measured = [q for q in read if q in cleared - compiler.resets.keys()]
            circuit = resets + tuple(action for check in checks for action in check.circuit)
            # A qubit needs flipping back only if some check takes it to be in 0.
            parts = [_Part(circuit, self._flips(read, used - cleared))]
            if measured:
                preparation = tuple(clearing[qubit] for qubit in measured)
                parts.insert(0, _Part(preparation, self._flips(measured, used)))
            found.append(parts)
        return found

    def _flips(self, read: Sequence[int], wanted: set[int]) -> list[int]:
        """For each outcome of measuring ``read``, the string that returns ``wanted`` to 0."""
        flips = [0]
        for qubit in read:
            resets_itself = len(self.problem.actions[self.compiler.measurements[qubit]].stages) > 1
            flip = on(X, qubit) if qubit in wanted and not resets_itself else 0
            flips += [string ^ flip for string in flips]
        return flips

    def _follow(self, sector: np.ndarray, circuit: Circuit) -> tuple[np.ndarray, list[SparseMap]]:
        """The sector after a scheduled circuit, and the map of each outcome on all the qubits."""
        engine = self._quiet.engine
        paths, order = [SparseMap.identity(4 * engine.size)], list[int]()
        for moment in schedule(self.problem, circuit).moments:
            for action in moment.actions:
                steps = [
                    self._quiet.step(sector, action, k)
                    for k in range(engine.outcome_counts[action])
                ]
                sector, paths = steps[0][0], [p.then(step) for _, step in steps for p in paths]
            noise = self._noisy.idling(sector, np.array([moment.steps]))
            paths = [SparseMap(path.columns, path.weights * noise) for path in paths]
            order += moment.bits
        # The paths are numbered in the order of time, and outcomes in that of the circuit.
        outcomes = np.arange(len(paths))
        timed = sum(((outcomes >> bit & 1) << k for k, bit in enumerate(order)), 0 * outcomes)
        return sector, [paths[k] for k in timed]

    def _merged(
        self, sector: np.ndarray, paths: Sequence[SparseMap], corrections: Sequence[int]
    ) -> SparseMap:
        """The sum over the outcomes, each with its correction."""
        steps = (self._quiet.step(sector, IDLE, 0, string)[1] for string in corrections)
        corrected = (path.then(step) for path, step in zip(paths, steps, strict=True))
        return SparseMap(*map(np.concatenate, zip(*corrected, strict=True)))

    def _engine(self, start: np.ndarray, idling: np.ndarray) -> MacroEngine:
        """The maps of the macro-actions, on the code's syndromes alone."""
        size, everything = len(start), np.arange(self._idling.size)
        components = (4 * self._syndromes[:, None] + np.arange(4)).ravel()
        code_part = everything // 4 & self._syndromes[-1]
        reduced = 4 * np.searchsorted(self._syndromes, code_part) + everything % 4
        # The spare qubits start in 0, as far as is known.
        known = np.ones(len(everything))
        for qubit, bit in self._spare.items():
            known *= np.where(everything >> 2 + bit & 1, 1 - 2 * self._stale(qubit), 1)

        terms = [{0: idling**wait} for wait in self.waits]
        counts, durations, sizes = [1] * len(terms), self.waits.tolist(), self.waits.tolist()
        for parts in self._checks:
            sector, before = self._sector, SparseMap.identity(len(everything))
            for circuit, corrections in parts[:-1]:
                sector, paths = self._follow(sector, circuit)
                before = before.then(self._merged(sector, paths, corrections))
            paths = self._follow(sector, parts[-1].circuit)[1]
            for columns, weights in map(before.then, paths):
                weights = weights[:, components] * known[columns[:, components]]
                shifts = (reduced[columns[:, components]] ^ np.arange(4 * size)) // 4
                present = np.unique(shifts[weights != 0]).tolist()
                terms.append({g: (weights * (shifts == g)).sum(0).reshape(-1, 4) for g in present})
            counts.append(len(paths))
            durations.append(sum(schedule(self.problem, part.circuit).steps for part in parts))
            builder = Builder(self.problem)
            builder.link(sum(_append(builder, [], parts), []), 0)
            sizes.append(builder.controller().num_expanded_states)
        tables = MacroTables(
            np.cumsum([0, *counts]),
            np.cumsum([0, *map(len, terms)]),
            np.array([shift for outcome in terms for shift in outcome]),
            np.array([weights for outcome in terms for weights in outcome.values()]),
        )
        vectors = start[None] / size
        kernels.walsh(vectors)
        return MacroEngine(
            self.problem, tables, np.array(durations), np.array(sizes), vectors[0], idling
        )

    def _outcome_statistics(self) -> tuple[np.ndarray, np.ndarray]:
        """The joint entropy of the error and the outcome, after each macro-action on a clean code.

        Also (outcomes of them all, syndromes) the chance of each outcome.
        """
        engine, actions = self.engine, np.arange(len(self.engine.durations))
        clean = engine.start()
        clean.vectors[:] = np.arange(engine.size)[:, None] == 0
        after, choices, outcomes = engine.branch(clean, actions, 0 * actions)
        joint = entr(np.maximum(after.vectors @ kernels.SIGNS.T / 4, 0)).sum(axis=(1, 2))
        step = engine.transitions(after.sectors, choices, outcomes)
        forms = step.apply(np.ones_like(clean.vectors), 0 * choices, adjoint=True)
        return np.bincount(choices, joint), forms[:, :, 0].copy()


def _append(builder: Builder, edges: Edges, parts: Sequence[_Part]) -> list[Edges]:
    """Go on with the parts in turn, and return the edges for each outcome of the last."""
    branches = [edges]
    for circuit, corrections in parts:
        branches = builder.circuit(sum(branches, []), circuit)
        for branch, string in zip(branches, corrections, strict=True):
            builder.correct(branch, string)
    return branches
