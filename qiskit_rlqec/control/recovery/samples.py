"""The maps and actions that backward induction tries, within the work that it may do."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...problem.problem import IDLE
from ...simulation.engine import Engine, Maps, row_keys
from ..graph import first_of_each
from .handover import Handover
from .routes import Route, canonical, direct_route, syndrome_routes

# The most actions on a route.
LONGEST_ROUTE = 48
# How many numbers the maps of one step's sample may hold; it bounds the time and the circuit.
_SAMPLE_NUMBERS = 2**16
# Work is counted as the length of a vector, times the outcomes simulated. This is that of a round.
WORK_OF_A_ROUND = 2**22


class Scope(NamedTuple):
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


def routes_home(
    handover: Handover, states: np.ndarray, usual: Maps, is_thorough: bool
) -> tuple[list[Route], int]:
    """Routes from the maps that ``states`` usually hold, and how many steps an ending may need."""
    engine, slots = handover.engine, len(handover.allowed)
    starts, reading = heaviest(engine, usual, 8, sectors=24), list[Route]()
    if not engine.problem.has_levels:
        encoder = handover.encoder(states[engine.probabilities(usual).argmax()])[-LONGEST_ROUTE:]
        width = int(np.clip(2**11 // engine.size, 2, 24))
        reading += syndrome_routes(engine, handover.unencoder, starts[:1], width, encoder)
    limit, beam = min(handover.steps, LONGEST_ROUTE), 24 if is_thorough else 3
    direct = [
        direct_route(engine, starts[[start]], handover.allowed, limit, beam)
        for start in range(len(starts) if is_thorough else int(not reading))
    ]
    # A direct route leaves the reading of the syndrome to the search, which needs room for it.
    needed = [route.steps + handover.span(engine.problem.num_qubits + 2) for route in direct]
    needed += [route.steps + slots for route in reading]
    return direct + reading, max(needed) + int(handover.busy.max())


def scope_of(handover: Handover, routes: list[Route], layers: int, is_thorough: bool) -> Scope:
    """The widest search over so many ``layers`` that there is time for."""
    engine, allowed = handover.engine, handover.allowed
    guides = Maps.join([route.maps for route in routes])
    outcomes = WORK_OF_A_ROUND / (layers * engine.size)
    # Where sectors are codes, few actions lead to one of the sample, so all can be offered.
    if is_thorough or (not engine.is_universal and outcomes > 16 * len(guides)):
        guides = guides[_distinct(guides)]
        if is_thorough:
            maps = int(np.clip(_SAMPLE_NUMBERS // (4 * engine.size), 96, 256))
            return Scope(guides, allowed[guides.slots], allowed, maps, maps, 5)
        maps = int(np.clip(outcomes / 48, 8, 96))
        return Scope(guides, allowed[guides.slots], allowed, maps, maps // 2, 2)
    # Otherwise only the actions of the routes and the controller are tried.
    indices, fillers = np.arange(allowed.shape[1]), allowed.argmax(axis=1)[:, None]
    following = np.concatenate([route.actions for route in routes])
    guide_actions = (indices == following[:, None]) | (indices == fillers[guides.slots])
    guide_actions &= allowed[guides.slots]
    running = handover.tables.actions[np.concatenate(handover.possible[: layers + 1])]
    actions = allowed & (np.isin(indices, [IDLE, *following, *running]) | (indices == fillers))
    guided = (guide_actions @ engine.outcome_counts).sum()
    each = (actions @ engine.outcome_counts).mean()
    maps = int(np.clip((outcomes - guided) / (1.5 * each), 4, 96))
    excess = (guided + 1.5 * maps * each) / outcomes
    return Scope(guides, guide_actions, actions, maps, 0, 2 if excess < 1.25 else int(excess < 6))


def heaviest(engine: Engine, maps: Maps, count: int, sectors: int | None = None) -> Maps:
    """The likeliest maps, and the likeliest of each sector, so that each gets an alpha vector."""
    weights = engine.probabilities(maps)
    order = np.argsort(-weights, kind="stable")
    chosen = (np.arange(len(order)) < count) & (weights[order] > 1e-12)
    chosen[first_of_each(row_keys(maps.sectors[order]))[0][:sectors]] = True
    return maps[order[chosen]]


def neighbours(engine: Engine, maps: Maps, allowed: np.ndarray, count: int) -> Maps:
    """Distinct maps one action away from the first few of ``maps``, rare outcomes included."""
    few = 1 + 2 * count // allowed[maps.slots[0]].sum()
    parents, actions = np.nonzero(allowed[maps.slots[:few]])
    after = engine.branch(maps, actions, parents, engine.problem.durations[actions]).maps
    after = after[(engine.probabilities(after) > 1e-14) & ~engine.is_lost(after.sectors)]
    after = canonical(engine, after)
    return after[_distinct(after)[: 2 * count]]


def _distinct(maps: Maps) -> np.ndarray:
    """The first of each group of normalised maps that are nearly equal."""
    coarse = np.round(2 * np.arcsinh(1e4 * maps.vectors))
    return first_of_each(row_keys(maps.sectors) + row_keys(coarse))[0]
