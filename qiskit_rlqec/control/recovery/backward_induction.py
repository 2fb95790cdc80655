"""Find an ending by backward induction over the last steps, with point-based backups.

The maps of each step are a sample: those that the current ending reaches, those one action away
from them, and those on a route home. Each round's ending gives the next round's sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import monitoring
from ...problem.problem import IDLE
from ...simulation import bloch
from ...simulation.engine import Engine, Maps, row_keys
from .. import graph
from ..controller import NO_EDGE, Controller, Program, concatenate, idle_controller
from ..scoring.transfer_map import (
    NeedsDenseEngine,
    TransferMap,
    ignoring_impossible,
    possible_states,
)
from ..search.alpha_vectors import AlphaVectors, distinct_steps, rows_of
from .routes import Route, canonical, direct_route, syndrome_routes
from .syndrome_tables import encoding_path, undoing_gates
from .unencoding import Unencoder

_ROUNDS = 5
_LONGEST_ROUTE = 48
# How many numbers the maps of one step's sample may hold; it bounds the time and the circuit.
_SAMPLE_NUMBERS = 2**16
# A longer ending, or another round, must lower the loss by this share.
_WORTH = 2e-3
# Work is counted as the length of a vector, times the outcomes simulated. Every action is tried on
# every map if doing so for one map and one step of each qubit takes less than this.
_WORK_OF_A_MAP = 2**16
# Otherwise only the actions of the routes and the controller are, in rounds of about this work.
_WORK_OF_A_ROUND = 2**22


class _Layer(NamedTuple):
    """The choices for one step and their alpha vectors. Successors are rows of the next layer."""

    steps: Controller
    alphas: AlphaVectors


class _Ending(NamedTuple):
    overlap: float
    layer: int  # the one at which the controller hands over
    transfer: TransferMap
    entry: np.ndarray
    rotations: np.ndarray


class _Scope(NamedTuple):
    """How widely to search.

    Attributes:
        guides: The maps on the routes, which join the sample of every step.
        guide_actions: (guides, actions) what to try on each.
        actions: (slots, actions) what to try on other maps.
        maps: How many of the maps that are reached to keep in a step.
        neighbours: How many maps that are one action away from them to add.
    """

    guides: Maps
    guide_actions: np.ndarray
    actions: np.ndarray
    maps: int
    neighbours: int
    rounds: int


def is_small(engine: Engine) -> bool:
    """Whether there is time to try every action on every sampled map."""
    problem = engine.problem
    outcomes = (engine.allowed @ engine.outcome_counts).mean()
    work = engine.size * outcomes * (problem.num_qubits + 2)
    # A step on the Clifford engine costs more for each number, and its samples are larger.
    return bool(work * (1 if engine.is_universal else 4) <= _WORK_OF_A_MAP)


def induced_program(
    transfer: TransferMap,
    origins: np.ndarray,
    controller: Controller,
    steps: int,
    unencoder: Unencoder | None,
    *,
    is_thorough: bool,
    is_optional: bool,
) -> tuple[Program, float] | None:
    """The program and its O_Q. With no ``unencoder`` the data qubit is only rotated.

    A search that ``is_thorough`` tries every action on every map. If another ending is at hand,
    ``is_optional`` lets it decline to do far too much work.
    """
    engine, slots = transfer.engine, len(transfer.engine.problem.slots)
    margin = (engine.problem.num_qubits + 2) * slots
    window = min(steps, _LONGEST_ROUTE + margin) if unencoder else 0
    # Each step follows all the states, and samples a map of every sector under many actions.
    work = window * engine.size * (len(origins) + 16 * len(np.unique(row_keys(transfer.sectors))))
    if is_optional and not is_thorough and not engine.is_universal and 2 * work > _WORK_OF_A_ROUND:
        return None
    earliest, routes = transfer.run(steps - window), list[Route]()
    if unencoder:
        usual = Maps(transfer.sectors, sum(transfer.history(window, earliest), 0 * earliest))
        routes, needed = _routes(transfer, usual, unencoder, steps, margin, is_thorough)
        earliest, window = transfer.run(max(0, window - needed), earliest), min(window, needed)
    states, handovers = possible_states(transfer.controller, steps - window), []
    for vectors in transfer.history(window, earliest):
        if len(set(origins[states].tolist())) < len(states):
            raise NeedsDenseEngine
        handovers.append((states, Maps(transfer.sectors[states], vectors[states])))
        states = np.setdiff1d(transfer.controller.successors[states], [NO_EDGE])

    scope = None
    if unencoder and window:
        running = np.concatenate([states for states, _ in handovers])
        scope = _scope(transfer, running, routes, unencoder.allowed, window, is_thorough)
        if is_optional and not scope.rounds:
            return None
    best = _search(engine, [maps for _, maps in handovers], scope)
    labels = row_keys(np.round(best.rotations * 1e12))
    entering = np.zeros_like(best.transfer.start())
    np.add.at(entering, best.entry, handovers[best.layer][1].vectors)
    ending = ignoring_impossible(best.transfer, window - best.layer, entering)
    ending, kept, renamed = graph.minimise(ending, labels)
    entry = np.full(controller.num_states, NO_EDGE)
    entry[origins[handovers[best.layer][0]]] = renamed[best.entry]
    rotations = bloch.to_unitaries(best.rotations[kept])
    return Program(steps, controller, window - best.layer, ending, entry, rotations), best.overlap


def _routes(
    transfer: TransferMap,
    usual: Maps,
    unencoder: Unencoder,
    steps: int,
    margin: int,
    is_thorough: bool,
) -> tuple[list[Route], int]:
    """Routes home from the maps in which the controller usually is, and the steps to search."""
    engine, allowed = transfer.engine, unencoder.allowed
    starts = _heaviest(engine, usual, 8, sectors=24)
    limit, heaviest = min(steps, _LONGEST_ROUTE), int(engine.probabilities(usual).argmax())
    same = (transfer.sectors == transfer.sectors[heaviest]).all(axis=1)
    first = heaviest if engine.is_universal else int(same.argmax())
    undoing = undoing_gates(transfer, encoding_path(transfer, first))[-limit:]
    width = int(np.clip(2**11 // engine.size, 2, 24))
    reading = list(syndrome_routes(engine, unencoder, starts[:1], width, undoing))
    direct = []
    for start in range(len(starts) if is_thorough else int(not reading)):
        beam = 24 if is_thorough else 3
        direct.append(direct_route(engine, starts[[start]], allowed, limit, beam))
    # A direct route leaves the reading of the syndrome to the search, which needs room for it.
    needed = [route.steps + margin for route in direct]
    needed += [route.steps + len(allowed) for route in reading]
    return direct + reading, max(needed, default=0)


def _scope(
    transfer: TransferMap,
    running: np.ndarray,
    routes: list[Route],
    allowed: np.ndarray,
    steps: int,
    is_thorough: bool,
) -> _Scope:
    """The widest search that there is time for. The states ``running`` occur in its steps."""
    engine = transfer.engine
    guides = Maps.join([route.maps for route in routes])
    following = np.concatenate([route.actions for route in routes])
    if is_thorough:
        maps = int(np.clip(_SAMPLE_NUMBERS // (4 * engine.size), 96, 256))
        guides = guides[_distinct(guides)]
        return _Scope(guides, allowed[guides.slots], allowed, maps, maps, _ROUNDS)
    outcomes = _WORK_OF_A_ROUND / (steps * engine.size)
    if not engine.is_universal and outcomes > 16 * len(guides):
        # Few actions lead to a sector of the sample, so all of them can be offered.
        maps = int(np.clip(outcomes / 48, 8, 96))
        guides = guides[_distinct(guides)]
        return _Scope(guides, allowed[guides.slots], allowed, maps, maps // 2, 2)
    guide_actions = np.zeros((len(guides), allowed.shape[1]), dtype=bool)
    guide_actions[np.arange(len(guides)), following] = True
    # A slot that may not adapt has one action, which is not always to idle.
    guide_actions[np.arange(len(guides)), allowed[guides.slots].argmax(axis=1)] = True
    guide_actions &= allowed[guides.slots]
    used = np.zeros(allowed.shape[1], dtype=bool)
    used[[IDLE, *following, *transfer.controller.actions[running]]] = True
    actions = allowed & (used | (allowed.sum(axis=1, keepdims=True) == 1))
    guided = (guide_actions @ engine.outcome_counts).sum()
    each = (actions @ engine.outcome_counts).mean()
    maps = int(np.clip((outcomes - guided) / (1.5 * each), 4, 96))
    excess = (guided + 1.5 * maps * each) / outcomes
    rounds = 2 if excess < 1.25 else int(excess < 6)
    return _Scope(guides, guide_actions, actions, maps, 0, rounds)


def _search(engine: Engine, handovers: list[Maps], scope: _Scope | None) -> _Ending:
    """``handovers`` holds the controller's own maps before each of the last steps, and after."""
    best, _ = _assemble(engine, [_last_layer(engine, handovers[-1])], handovers[-1:])
    best = best._replace(layer=len(handovers) - 1)
    if scope is None:
        return best
    own = [_heaviest(engine, maps, scope.maps // 2) for maps in handovers]
    reached, stalled = own, 0
    for done in range(max(scope.rounds, 1)):
        monitoring.report(f"round {done + 1}, O_Q {best.overlap:.6f}")
        layers: list[_Layer] = []
        for step, maps in reversed(list(enumerate(reached))):
            monitoring.raise_if_stopped()
            parts = [maps, own[step]] if done else [maps]
            if step and scope.neighbours:
                parts.append(
                    _neighbours(engine, reached[step - 1], scope.actions, scope.neighbours)
                )
            now = np.flatnonzero(scope.guides.slots == maps.slots[0])
            others = Maps.join(parts)
            sample = Maps.join([others, scope.guides[now]])
            if layers:
                tried = np.concatenate([scope.actions[others.slots], scope.guide_actions[now]])
                layers.insert(0, _layer_before(layers[0].alphas, sample, tried))
            else:
                layers.append(_last_layer(engine, sample))
        ending, history = _assemble(engine, layers, handovers)
        reached = [_heaviest(engine, maps, scope.maps) for maps in history]
        stalled = 0 if 1 - ending.overlap < (1 - best.overlap) * (1 - _WORTH) else stalled + 1
        if not stalled:
            best = ending
        elif stalled == 2:
            break
    return best


def _heaviest(engine: Engine, maps: Maps, count: int, sectors: int | None = None) -> Maps:
    """The likeliest maps, and the likeliest of each sector, so that each gets an alpha vector."""
    weights = engine.probabilities(maps)
    order = np.argsort(-weights, kind="stable")
    chosen = (np.arange(len(order)) < count) & (weights[order] > 1e-12)
    chosen[graph.first_of_each(row_keys(maps.sectors[order]))[0][:sectors]] = True
    return maps[order[chosen]]


def _neighbours(engine: Engine, maps: Maps, allowed: np.ndarray, count: int) -> Maps:
    """Distinct maps one action away from the first few of ``maps``, rare outcomes included."""
    parents, actions = np.nonzero(
        allowed[maps.slots[: 1 + 2 * count // allowed[maps.slots[0]].sum()]]
    )
    after = engine.branch(maps, actions, parents).maps
    after = after[(engine.probabilities(after) > 1e-14) & ~engine.is_lost(after.sectors)]
    after = canonical(engine, after)
    return after[_distinct(after)[: 2 * count]]


def _distinct(maps: Maps) -> np.ndarray:
    """The first of each group of normalised maps that are nearly equal."""
    coarse = np.round(2 * np.arcsinh(1e4 * maps.vectors))
    return graph.first_of_each(row_keys(maps.sectors) + row_keys(coarse))[0]


def _last_layer(engine: Engine, maps: Maps) -> _Layer:
    """The last rotations. The value of one is the trace of the Bloch matrix after it."""
    maps = Maps.join([maps, canonical(engine, maps)])
    rotations = bloch.best_rotations(engine.bloch_maps(maps))
    rows, _ = graph.first_of_each(row_keys(maps.sectors) + row_keys(np.round(rotations * 300)))
    weights = np.zeros((len(rows), 3, 4))
    weights[:, :, 1:] = rotations[rows].transpose(0, 2, 1)
    forms = Maps(maps.sectors[rows], engine.bloch_forms(maps.sectors[rows], weights))
    return _Layer(
        idle_controller(engine.problem, len(rows)), AlphaVectors(engine, forms, tune=True)
    )


def _layer_before(alphas: AlphaVectors, maps: Maps, tried: np.ndarray) -> _Layer:
    """One backup. ``tried`` is (maps, actions)."""
    engine = alphas.engine
    if not engine.is_universal:
        # Most actions lead to a sector with no alpha vector, and need not be simulated.
        firsts, groups = graph.first_of_each(row_keys(maps.sectors))
        parents, actions = np.nonzero(engine.allowed[maps.slots[firsts]])
        after = engine.transitions(maps.sectors[firsts[parents]], actions).sectors
        leads = np.zeros((len(firsts), tried.shape[1]), dtype=bool)
        leads[parents, actions] = np.isin(row_keys(after), row_keys(alphas.forms.sectors))
        tried = tried & leads[groups]
    steps, values = alphas.backup(maps, tried, guesses=2)
    rows = np.flatnonzero(np.isfinite(values))
    rows = rows[distinct_steps(maps.sectors[rows], rows_of(steps, rows))[0]]
    steps = rows_of(steps, rows)
    forms = alphas.compose(maps.sectors[rows], steps)
    return _Layer(steps, AlphaVectors(engine, forms, tune=True))


def _assemble(
    engine: Engine, layers: Sequence[_Layer], handovers: Sequence[Maps]
) -> tuple[_Ending, list[Maps]]:
    """The shortest ending that is about as good as any, and the maps that the best one reaches."""
    offsets = np.cumsum([0, *(layer.steps.num_states for layer in layers)])
    whole = concatenate(
        [
            layer.steps.select(
                np.arange(layer.steps.num_states),
                np.arange(offsets[-1]) + offsets[min(k + 1, len(layers) - 1)],
            )
            for k, layer in enumerate(layers)
        ]
    )
    sectors = np.concatenate([layer.alphas.forms.sectors for layer in layers])
    choices = [layer.alphas.match(maps) for layer, maps in zip(layers, handovers, strict=True)]
    losses = np.array([3 - choice.values.sum() for choice in choices])

    def run(first: int) -> tuple[TransferMap, np.ndarray, list[Maps]]:
        entry = choices[first].plans + offsets[first]
        states = graph.reachable(whole, entry)
        controller, renamed = graph.keep(whole, states)
        transfer = TransferMap(engine, controller, sectors[states])
        vectors = np.zeros((len(states), engine.size, 4))
        np.add.at(vectors, renamed[entry], handovers[first].vectors)
        depth = np.searchsorted(offsets, states, side="right") - 1
        history = enumerate(transfer.history(len(layers) - 1 - first, vectors), first)
        return transfer, renamed[entry], [Maps(transfer.sectors, v)[depth == k] for k, v in history]

    first = int(np.flatnonzero(losses <= max(losses.min(), 0) * (1 + _WORTH) + 1e-13).max())
    transfer, entry, history = run(first)
    final = engine.bloch_maps(history[-1])
    last = bloch.best_rotations(final)
    rotations = np.tile(np.eye(3), (transfer.controller.num_states, 1, 1))
    rotations[transfer.controller.successors[:, 0] == np.arange(len(rotations))] = last
    overlap = bloch.worst_fidelity((last @ final).sum(axis=0))
    longest = int(losses.argmin())
    return _Ending(overlap, first, transfer, entry, rotations), [
        *handovers[:longest],
        *run(longest)[2],
    ]
