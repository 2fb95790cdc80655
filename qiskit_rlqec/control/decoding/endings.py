"""End a controller with the steps that return the state to the data qubit.

This is dynamic programming over the last steps, on a sample of maps for each: those that the
current ending reaches, those one action away from them, and those on a way home. Each round's
ending gives the next round's sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...problem.problem import Problem
from ...simulation import bloch
from ...simulation.engine import Engine, Maps, row_keys
from .. import graph
from ..controller import NO_EDGE, Controller, Program, concatenate, idle_controller
from ..scoring.exact import on_exact_engine
from ..scoring.transfer_map import (
    NeedsDenseEngine,
    TransferMap,
    ignoring_impossible,
    possible_states,
    unfold,
)
from ..search.action_masks import actions_beside
from ..search.alpha_vectors import AlphaVectors, distinct_steps, rows_of
from .unencoding import canonical, find_routes, retrace

_ROUNDS = 5
_LONGEST_ROUTE = 48
# How many numbers the maps of one step's sample may hold; it bounds the time and the circuit.
_SAMPLE_NUMBERS = 2**16
# A longer ending, or another round, must lower the loss by this share.
_WORTH = 2e-3


class _Layer(NamedTuple):
    """The plans for one step. Their successors are plans of the next layer."""

    steps: Controller
    library: AlphaVectors


class _Ending(NamedTuple):
    overlap: float
    layer: int  # the one at which the controller hands over
    transfer: TransferMap
    entry: np.ndarray
    rotations: np.ndarray


def decode(
    problem: Problem, controller: Controller, steps: int | None = None, *, search: bool = True
) -> Program:
    """The program that runs ``controller`` and decodes, in ``steps`` steps in all.

    Without ``search`` nothing is decoded: the data qubit gets only its last rotation.
    """
    total = problem.steps if steps is None else steps
    return on_exact_engine(problem, lambda engine: _decode(engine, controller, total, search))


def _decode(engine: Engine, controller: Controller, steps: int, search: bool) -> Program:
    transfer, origins, _ = unfold(engine, controller)
    allowed, slots = actions_beside(transfer), len(engine.problem.slots)
    margin = (engine.problem.num_qubits + 2) * slots
    window = min(steps, _LONGEST_ROUTE + margin) if search else 0
    earliest = transfer.run(steps - window)
    scouts = engine.start(0)
    if search:
        usual = Maps(transfer.sectors, sum(transfer.history(window, earliest), 0 * earliest))
        starts = _heaviest(engine, usual, 8, sectors=24)
        scouts, longest = find_routes(engine, starts, allowed, min(steps, _LONGEST_ROUTE))
        way_back, length = retrace(transfer, starts[:1], allowed, _LONGEST_ROUTE)
        scouts, longest = Maps.join([scouts, way_back]), max(longest, length)
        earliest, window = (
            transfer.run(max(0, window - longest - margin), earliest),
            min(window, longest + margin),
        )
    states = possible_states(transfer.controller, steps - window)
    handovers = []
    for vectors in transfer.history(window, earliest):
        if len(set(origins[states].tolist())) < len(states):
            raise NeedsDenseEngine
        handovers.append((states, Maps(transfer.sectors[states], vectors[states])))
        states = np.setdiff1d(transfer.controller.successors[states], [NO_EDGE])

    best = _search(engine, [maps for _, maps in handovers], scouts, allowed)
    labels = row_keys(np.round(best.rotations * 1e12))
    entering = np.zeros_like(best.transfer.start())
    np.add.at(entering, best.entry, handovers[best.layer][1].vectors)
    ending = ignoring_impossible(best.transfer, window - best.layer, entering)
    ending, kept, renamed = graph.minimise(ending, labels)
    entry = np.full(controller.num_states, NO_EDGE)
    entry[origins[handovers[best.layer][0]]] = renamed[best.entry]
    rotations = bloch.to_unitaries(best.rotations[kept])
    return Program(steps, controller, window - best.layer, ending, entry, rotations)


def _search(engine: Engine, handovers: list[Maps], scouts: Maps, allowed: np.ndarray) -> _Ending:
    """``handovers`` holds the controller's own maps before each of the last steps, and after."""
    best, _ = _assemble(engine, [_last_layer(engine, handovers[-1])], handovers[-1:])
    best = best._replace(layer=len(handovers) - 1)
    size = int(np.clip(_SAMPLE_NUMBERS // (4 * engine.size), 96, 256))
    own = [_heaviest(engine, maps, size // 2) for maps in handovers]
    reached, stalled = own, 0
    for _ in range(_ROUNDS if len(handovers) > 1 else 0):
        samples = []
        for step, maps in enumerate(reached):
            home = scouts[scouts.slots == maps.slots[0]]
            nearby = _neighbours(engine, reached[step - 1], allowed, size) if step else home[:0]
            samples.append(Maps.join([maps, own[step], home, nearby]))
        layers = [_last_layer(engine, samples[-1])]
        for sample in reversed(samples[:-1]):
            layers.insert(0, _layer_before(layers[0].library, sample, allowed))
        ending, history = _assemble(engine, layers, handovers)
        reached = [_heaviest(engine, maps, size) for maps in history]
        stalled = 0 if 1 - ending.overlap < (1 - best.overlap) * (1 - _WORTH) else stalled + 1
        if not stalled:
            best = ending
        elif stalled == 2:
            break
    return best


def _heaviest(engine: Engine, maps: Maps, count: int, sectors: int | None = None) -> Maps:
    """The likeliest maps, and the likeliest of each sector, so that every sector gets a plan."""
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
    coarse = np.round(2 * np.arcsinh(1e4 * after.vectors))
    return after[graph.first_of_each(row_keys(after.sectors) + row_keys(coarse))[0][: 2 * count]]


def _last_layer(engine: Engine, maps: Maps) -> _Layer:
    """The plans that only rotate. Their value is the trace of the Bloch matrix."""
    maps = Maps.join([maps, canonical(engine, maps)])
    rotations = bloch.best_rotations(engine.bloch_maps(maps))
    rows, _ = graph.first_of_each(row_keys(maps.sectors) + row_keys(np.round(rotations * 300)))
    weights = np.zeros((len(rows), 3, 4))
    weights[:, :, 1:] = rotations[rows].transpose(0, 2, 1)
    forms = Maps(maps.sectors[rows], engine.bloch_forms(maps.sectors[rows], weights))
    return _Layer(
        idle_controller(engine.problem, len(rows)), AlphaVectors(engine, forms, tune=True)
    )


def _layer_before(library: AlphaVectors, maps: Maps, allowed: np.ndarray) -> _Layer:
    steps, values = library.backup(maps, allowed[maps.slots], guesses=2)
    rows = np.flatnonzero(np.isfinite(values))
    rows = rows[distinct_steps(maps.sectors[rows], rows_of(steps, rows))[0]]
    steps = rows_of(steps, rows)
    forms = library.compose(maps.sectors[rows], steps)
    return _Layer(steps, AlphaVectors(library.engine, forms, tune=True))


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
    sectors = np.concatenate([layer.library.forms.sectors for layer in layers])
    choices = [layer.library.match(maps) for layer, maps in zip(layers, handovers, strict=True)]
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
    turns = bloch.best_rotations(final)
    rotations = np.tile(np.eye(3), (transfer.controller.num_states, 1, 1))
    rotations[transfer.controller.successors[:, 0] == np.arange(len(rotations))] = turns
    overlap = bloch.worst_fidelity((turns @ final).sum(axis=0))
    longest = int(losses.argmin())
    return _Ending(overlap, first, transfer, entry, rotations), [
        *handovers[:longest],
        *run(longest)[2],
    ]
