"""Find an ending by backward induction over the last steps, with point-based backups.

Each of the last steps has a *layer* of plans, whose actions lead to plans of later layers. They are
the best for a sample of maps: those that the current ending reaches, those one action away from
them, and those on a route home. Each round's ending gives the next round's sample.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import monitoring
from ...problem.problem import IDLE
from ...simulation import bloch
from ...simulation.engine import Engine, Maps, row_keys
from .. import graph
from ..controller import Controller, Program, concatenate, idle_controller
from ..scoring.transfer_map import TransferMap, ignoring_impossible
from ..search.alpha_vectors import AlphaVectors, distinct_steps
from .handover import Ending, Handover
from .routes import canonical
from .samples import LONGEST_ROUTE, Scope, heaviest, neighbours, routes_home, scope_of

# A longer ending, or another round, must lower the loss by this share.
_WORTH = 2e-3
# Where long actions would need more layers, a layer lasts several steps.
_MOST_LAYERS = 64


class _Start(NamedTuple):
    """What an ending takes over at one layer.

    Attributes:
        states: The controller's states.
        waits: For each, the layers until its running actions are done.
        maps: Their maps after those waits, normalised over the runs that are not discarded.
    """

    states: np.ndarray
    waits: np.ndarray
    maps: Maps


class _Layer(NamedTuple):
    """The first steps of some plans, and their alpha vectors.

    Plans are numbered from the end of the run, so this layer's start at ``first``.
    """

    steps: Controller
    alphas: AlphaVectors
    first: int


class _Result(NamedTuple):
    """An ending that starts at ``layer``.

    Attributes:
        plans, vectors: Its states, and what enters each.
        entries: The plan that each of the controller's states enters.
        rotations: The last rotation of each plan of the last layer.
    """

    fidelity: float
    layer: int
    plans: TransferMap
    vectors: np.ndarray
    entries: np.ndarray
    rotations: dict[int, np.ndarray]


def rotated_program(handover: Handover) -> tuple[Program, float]:
    """The program that only gives the data qubit its last rotation, and its fidelity."""
    return _Induction(handover, *handover.at(0), 0, 1).program(None)


def induced_program(
    handover: Handover, *, is_thorough: bool, is_optional: bool
) -> tuple[Program, float] | None:
    """The program and its fidelity.

    A search that ``is_thorough`` tries every action on every map. If another ending is at hand,
    ``is_optional`` lets it decline to do far too much work.
    """
    longest = handover.span(LONGEST_ROUTE + handover.engine.problem.num_qubits + 2)
    history = [handover.at(longest)]
    usual = np.zeros((handover.tables.num_states, handover.engine.size, 4))
    for _ in range(longest):
        history.append(handover.after(*history[-1]))
        usual[history[-1][0]] += history[-1][1].vectors
    states = np.unique(np.concatenate([states for states, _ in history]))
    maps = Maps(handover.sectors[states], usual[states])
    routes, needed = routes_home(handover, states, maps, is_thorough)
    unit = 1 if len(handover.allowed) > 1 else -(-min(needed, longest) // _MOST_LAYERS)
    layers = min(-(-needed // unit), longest // unit)
    scope = scope_of(handover, routes, layers, is_thorough)
    if is_optional and not scope.rounds:
        return None
    return _Induction(handover, *history[-1 - layers * unit], layers, unit).program(scope)


class _Induction:
    """The search over ``count`` layers of ``unit`` steps, before which ``states`` hold ``maps``."""

    def __init__(
        self, handover: Handover, states: np.ndarray, maps: Maps, count: int, unit: int
    ) -> None:
        self._handover, self._engine, self._unit = handover, handover.engine, unit
        self._starts = []
        for left in range(count * unit, -1, -1):
            if left % unit == 0:
                # Whatever still runs at the very end is cut short.
                self._starts.append(self._start(states, maps, handover.busy[states] * (left > 0)))
            if left:
                states, maps = handover.after(states, maps)

    def _start(self, states: np.ndarray, maps: Maps, busy: np.ndarray) -> _Start:
        engine, waits = self._engine, -(-busy // self._unit)
        maps = Maps(
            maps.sectors.copy(), maps.vectors / max(engine.probabilities(maps).sum(), 1e-300)
        )
        if (rows := np.flatnonzero(waits)).size:
            later = engine.branch(maps, IDLE, rows, waits[rows] * self._unit).maps
            maps.sectors[rows], maps.vectors[rows] = later.sectors, later.vectors
        return _Start(states, waits, maps)

    def program(self, scope: Scope | None) -> tuple[Program, float]:
        """The best program of all rounds, and its fidelity."""
        last = len(self._starts) - 1
        best, _ = self._assemble({last: _last_layer(self._engine, self._starts[-1].maps)})
        if scope is not None:
            best = self._improved(best, scope)
        ending, start = Ending(self._handover), self._starts[best.layer]
        plans, firsts = best.plans.expanded, best.plans.controller.expansion.firsts
        vectors = np.zeros((len(plans.sectors), *best.vectors.shape[1:]))
        vectors[firsts] = best.vectors
        ending.splice([], ignoring_impossible(plans, 0, vectors))
        ending.rotations.update((int(firsts[k]), turn) for k, turn in best.rotations.items())
        entries = firsts[best.entries]
        for row in np.flatnonzero(start.waits):
            waiting = ending.wait([], int(start.waits[row]) * self._unit)
            ending.link(waiting, int(entries[row]))
            entries[row] = waiting[0][0]
        return ending.program(
            (last - best.layer) * self._unit, start.states, entries
        ), best.fidelity

    def _improved(self, best: _Result, scope: Scope) -> _Result:
        engine, stalled = self._engine, 0
        own = [heaviest(engine, start.maps, scope.maps // 2) for start in self._starts]
        reached = own
        for done in range(max(scope.rounds, 1)):
            monitoring.report(f"round {done + 1}, fidelity {best.fidelity:.6f}")
            layers: dict[int, _Layer] = {}
            for k in reversed(range(len(own))):
                parts = [reached[k], own[k]] if done else [own[k]]
                if k and scope.neighbours:
                    before = reached[k - 1] if len(reached[k - 1]) else own[k - 1]
                    parts.append(neighbours(engine, before, scope.actions, scope.neighbours))
                slot = (self._handover.steps + (k + 1 - len(own)) * self._unit) % len(scope.actions)
                now, others = np.flatnonzero(scope.guides.slots == slot), Maps.join(parts)
                sample = Maps.join([others, scope.guides[now]])
                tried = np.concatenate([scope.actions[others.slots], scope.guide_actions[now]])
                layers[k] = (
                    self._backup(layers, k, sample, tried)
                    if layers
                    else _last_layer(engine, sample)
                )
            result, history = self._assemble(layers)
            reached = [heaviest(engine, maps, scope.maps) for maps in history]
            stalled = 0 if 1 - result.fidelity < (1 - best.fidelity) * (1 - _WORTH) else stalled + 1
            if not stalled:
                best = result
            elif stalled == 2:
                break
        return best

    def _backup(self, layers: dict[int, _Layer], k: int, maps: Maps, tried: np.ndarray) -> _Layer:
        """Layer k, with the best plan for each of ``maps`` among the actions ``tried`` on it."""
        engine, lengths = self._engine, -(-self._engine.problem.durations // self._unit)
        options = []
        for length in (length for length in np.unique(lengths).tolist() if k + length in layers):
            later, duration = layers[k + length], length * self._unit
            offered = tried & (lengths == length) & _leads_to(later.alphas, maps, duration)
            options.append((later, *later.alphas.backup(maps, offered, 2, duration)))
        winners = np.argmax([values for _, _, values in options], axis=0)
        parts, forms = [], []
        for index, (later, steps, values) in enumerate(options):
            rows = np.flatnonzero((winners == index) & np.isfinite(values))
            rows = rows[distinct_steps(maps.sectors[rows], steps.select(rows))[0]]
            forms.append(later.alphas.compose(maps.sectors[rows], steps.select(rows)))
            parts.append(steps.select(rows, later.first + np.arange(len(later.alphas.forms) + 1)))
        first = layers[k + 1].first + layers[k + 1].steps.num_states
        return _Layer(concatenate(parts), AlphaVectors(engine, Maps.join(forms), tune=True), first)

    def _assemble(self, layers: dict[int, _Layer]) -> tuple[_Result, list[Maps]]:
        """The shortest ending that is about as good as any, and the maps that the best reaches."""
        entries, losses = {}, {}
        for k in layers:
            (_, waits, maps), entries[k], losses[k] = (
                self._starts[k],
                0 * self._starts[k].waits,
                3.0,
            )
            for wait in np.unique(waits).tolist():
                if k + wait in layers:
                    choice = layers[k + wait].alphas.match(maps[waits == wait])
                    entries[k][waits == wait] = layers[k + wait].first + choice.plans
                losses[k] -= choice.values.sum() if k + wait in layers else -np.inf
        best = min(sorted(losses), key=losses.__getitem__)
        shortest = max(
            k for k in layers if losses[k] <= max(losses[best], 0) * (1 + _WORTH) + 1e-13
        )
        result, history = self._follow(layers, shortest, entries[shortest])
        if best != shortest:
            history = self._follow(layers, best, entries[best])[1]
        return result, [*(start.maps for start in self._starts[:best]), *history]

    def _follow(
        self, layers: dict[int, _Layer], first: int, entries: np.ndarray
    ) -> tuple[_Result, list[Maps]]:
        """The ending that starts at layer ``first``, and the maps in each layer from there on."""
        engine, last = self._engine, len(self._starts) - 1
        whole = concatenate([layer.steps for layer in layers.values()])
        whole = replace(whole, extra=engine.problem.extra)
        states = graph.reachable(whole, entries)
        plans, renamed = graph.keep(whole, states)
        sectors = np.concatenate([layer.alphas.forms.sectors for layer in layers.values()])[states]
        depths = np.repeat([*layers], [layer.steps.num_states for layer in layers.values()])[states]
        transfer, ends = TransferMap(engine, plans, sectors), np.flatnonzero(depths == last)
        entering = np.zeros((len(states), engine.size, 4))
        np.add.at(entering, renamed[entries], self._starts[first].maps.vectors)
        total = entering.copy()
        while entering.any():
            entering[ends] = 0
            total += (entering := transfer.forward(entering))
        final = engine.bloch_maps(Maps(sectors, total)[ends])
        rotations = bloch.best_rotations(final)
        fidelity = self._handover.fidelity((rotations @ final).sum(axis=0))
        turns = dict(zip(ends.tolist(), rotations, strict=True))
        history = [Maps(sectors, total)[depths == k] for k in range(first, last + 1)]
        return _Result(fidelity, first, transfer, total, renamed[entries], turns), history


def _last_layer(engine: Engine, maps: Maps) -> _Layer:
    """The last rotations. The value of one is the trace of the Bloch matrix after it."""
    maps = Maps.join([maps, canonical(engine, maps)])
    rotations = bloch.best_rotations(engine.bloch_maps(maps))
    rows, _ = graph.first_of_each(row_keys(maps.sectors) + row_keys(np.round(rotations * 300)))
    weights = np.zeros((len(rows), 3, 4))
    weights[:, :, 1:] = rotations[rows].transpose(0, 2, 1)
    forms = Maps(maps.sectors[rows], engine.bloch_forms(maps.sectors[rows], weights))
    resting = idle_controller(engine.problem, len(rows))
    return _Layer(resting, AlphaVectors(engine, forms, tune=True), 0)


def _leads_to(alphas: AlphaVectors, maps: Maps, duration: int) -> np.ndarray:
    """(maps, actions) which reach a sector that has an alpha vector. The others need no trial."""
    engine = alphas.engine
    firsts, groups = graph.first_of_each(row_keys(maps.sectors))
    parents, actions = np.nonzero(engine.allowed[maps.slots[firsts]])
    after = engine.transitions(maps.sectors[firsts[parents]], actions).sectors
    leads = np.zeros((len(firsts), engine.allowed.shape[1]), dtype=bool)
    keys = row_keys(engine.later(after, duration - 1))
    leads[parents, actions] = np.isin(keys, row_keys(alphas.forms.sectors))
    return np.asarray(leads[groups])
