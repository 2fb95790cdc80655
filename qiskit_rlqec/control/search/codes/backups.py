"""New nodes for a graph of moves: walk on from some edges, then back values up along the walks."""

from __future__ import annotations

import numpy as np

from ....simulation.clifford.kernels import likeliest_effects, walsh
from ....simulation.engine import draw, row_keys
from ...controller import NO_EDGE
from ...graph import first_of_each
from . import kernels
from .evaluation import AlphaVectors, Evaluation
from .moves import MoveGraph
from .settings import SETTINGS


def with_new_nodes(now: Evaluation, values: AlphaVectors, rng: np.random.Generator) -> MoveGraph:
    """The graph, and then the best node for each belief on the walks. It extends ``values``."""
    nodes, alphas, maps = now.nodes, now.alphas, now.moves.maps
    for beliefs, tried in reversed(_walk(now, values, rng)):
        parents, moves = np.nonzero(tried)
        choices, outcomes = np.nonzero(np.arange(4) < maps.counts[moves, None])
        outcomes, taken = outcomes.copy(), moves[choices]
        after = kernels.along(maps, taken, outcomes, 0 * taken, beliefs, parents[choices], False)
        targets, effects, worth = values.best(kernels.to_syndromes(after))
        rewards = now.rewards(moves, beliefs[parents])
        table = np.full(tried.shape, -np.inf)
        table[tried] = now.discounts[moves] * np.bincount(choices, worth)
        table[tried] += np.einsum("bij,bij->b", rewards, beliefs[parents])
        best = table.argmax(axis=1)
        won = moves == best[parents]
        edges = won[choices]
        places = parents[choices[edges]], outcomes[edges]
        new = MoveGraph(best, np.full((len(best), 4), NO_EDGE), np.zeros((len(best), 4), np.int64))
        new.successors[places], new.effects[places] = targets[edges], effects[edges]
        back = kernels.along(
            maps, taken[edges], outcomes[edges], effects[edges], alphas, targets[edges], True
        )
        forms = np.add.reduceat(back, np.flatnonzero(outcomes[edges] == 0))
        forms = rewards[won] + now.discounts[best, None, None] * forms
        # A node that an existing one matches would only be a second copy of it.
        gains = table.max(axis=1) - values.best(kernels.to_syndromes(beliefs))[2]
        rows = first_of_each(row_keys(np.column_stack(new)))[0]
        rows = rows[gains[rows] > SETTINGS.least_backup]
        nodes = MoveGraph(*(np.concatenate([a, b[rows]]) for a, b in zip(nodes, new, strict=True)))
        alphas = np.concatenate([alphas, forms[rows]])
        values.extend(forms[rows])
    return nodes


def _walk(
    now: Evaluation, values: AlphaVectors, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each depth: normalised beliefs, and a (beliefs, moves) table of those to try."""
    moves, maps = now.moves, now.moves.maps
    weights = np.maximum(now.arrivals[:, :, 0].sum(axis=1), 0)
    # Rare edges lead to the riskiest beliefs, so they are picked more often than they are taken.
    odds = weights**SETTINGS.root_exponent * (weights > 1e-12)
    chances = now.arrivals[rng.choice(len(odds), SETTINGS.walks, p=odds / odds.sum())]
    levels, everyone = [], np.arange(SETTINGS.walks)
    for depth in range(rng.integers(*SETTINGS.walk_lengths, endpoint=True)):
        chances = _framed(chances)
        beliefs = chances.copy()
        walsh(beliefs)
        entropies = kernels.entropies(maps, beliefs, 1 / now.kept, moves.num_waits)
        noisy = np.log(np.maximum(entropies, 1e-12)) + 0.02 * rng.gumbel(size=entropies.shape)
        ranks = np.argsort(noisy, axis=1)
        own = now.nodes.moves[values.best(chances)[0]]
        random = rng.integers(len(maps.counts), size=(SETTINGS.random_moves, len(beliefs)))
        waits = rng.integers(moves.num_waits, size=len(beliefs))
        options = np.array([ranks[:, 0], own, random[0], waits])
        shares = SETTINGS.first_guides if depth == 0 else SETTINGS.guides
        taken = options[rng.choice(4, len(beliefs), p=shares), everyone]
        tried = np.zeros(entropies.shape, dtype=bool)
        tried[:, : moves.num_waits] = True
        tried[everyone, np.vstack([ranks.T[: SETTINGS.best_moves], own, random])] = True
        levels.append((beliefs, tried))

        # Component 0 of ρ_0 is the chance of an outcome.
        partner = beliefs[everyone, maps.measured[taken], 0]
        odds = maps.stay[taken, :, 0, 0] + maps.swap[taken, :, 0, 0] * partner[:, None]
        odds = np.where(odds > 1e-9, odds, 0) ** SETTINGS.outcome_exponent
        outcomes = draw(odds, rng.random(len(odds)))
        after = kernels.along(maps, taken, outcomes, 0 * taken, beliefs, everyone, False)
        chances = kernels.to_syndromes(after)
    return levels


def _framed(chances: np.ndarray) -> np.ndarray:
    """Beliefs over syndromes, normalised, and with their likeliest error undone."""
    effects, size = likeliest_effects(chances, 0), chances.shape[1]
    rows = np.arange(size) ^ effects[:, None] % size
    moved = np.take_along_axis(chances, rows[:, :, None], axis=1)
    scales = kernels.SIGNS[effects // size] / moved[:, :, 0].sum(axis=1, keepdims=True)
    return np.ascontiguousarray(moved * scales[:, None])
