"""A beam search for cycles of parity checks that suit a layout, its slots and its readout.

A code fails when two sets of faults give the same outcomes and differ by a logical flip. Together
they form one set that flips the word and that no check sees. The sum over such sets, with the
square root of its chance for each fault, bounds the failure rate (the Bhattacharyya bound), and
is linear: it takes one weight for each of the 2^n patterns of flipped bits. The bound is loose,
so it only proposes cycles, which are then scored in earnest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .... import monitoring
from ....simulation.engine import row_keys
from ...compiling.gates import mean_flips
from ...graph import first_of_each
from .board import Board
from .moves import Move

# In steps: roughly how long a flip waits to be seen, and the time between two checks.
_DELAYS, _PERIOD = (2, 4), 4
# A cycle must pay this share of its loss for each step, since its states grow with its length.
_PRICE_OF_LENGTH = 2e-3
# R_Q follows the worst axis, so leaks into the other one count for less.
_LEAK_SHARE = 0.1
_MOST_CANDIDATES = 200


class Cycle(NamedTuple):
    """Moves that lead from a word and a slot back to them."""

    word: int
    slot: int
    moves: tuple[Move, ...]


class _Walks(NamedTuple):
    words: np.ndarray
    weights: np.ndarray  # (walks, patterns)
    failed: np.ndarray
    pending: np.ndarray  # what the unseen patterns are expected to add

    def take(self, rows: np.ndarray) -> _Walks:
        return _Walks(*(column[rows] for column in self))


def find_cycles(board: Board, count: int, repeats: int) -> list[Cycle]:
    """Up to ``count`` good cycles, best first, if measurements are made ``repeats`` times."""
    model = _Model(board, repeats)
    cycles: list[tuple[int, tuple[int, ...]]] = []
    # Different guesses of the delay lead the beam to different cycles.
    for delay in _DELAYS:
        cycles += [c for c in _closed_walks(model, *_beam_search(model, delay)) if c not in cycles]
        if not cycles:
            # The gates cost more than checks gain. A comparison still wants the best cycle.
            model.leaks[:] = 0
        elif count == 1:
            break
    if not cycles:
        return []
    rates = _loss_rates(model, cycles)
    lengths = np.array([model.lengths[list(plays)].sum() for _, plays in cycles])
    order = np.argsort(rates * (1 + _PRICE_OF_LENGTH * lengths), kind="stable")
    # Cycles of the same rate are the same cycle, with qubits renamed or run twice.
    order = order[first_of_each(np.round(1e4 * np.log(rates[order])))[0]]
    return [
        Cycle(word, int(model.slots[plays[0]]), tuple(model.moves[play] for play in plays))
        for word, plays in (cycles[k] for k in order[:count])
    ]


class _Model:
    """Tables over the *plays*, each of which is a move in a slot."""

    def __init__(self, board: Board, repeats: int) -> None:
        problem = board.problem
        ready = max((place.ready for place in board.openings), key=int.bit_count)
        self.board, self.count = board, problem.num_qubits
        plays = [
            (slot, move)
            for slot, options in enumerate(board.options)
            for move in options
            if not move.touched & ~ready
        ]
        self.slots = np.array([slot for slot, _ in plays], dtype=np.int64)
        self.moves = [move for _, move in plays]
        self.lengths = np.array([len(move.circuit) for move in self.moves])
        self.patterns = np.arange(2**self.count)
        bits = self.patterns[:, None] >> np.arange(self.count) & 1
        images = np.array([np.bitwise_xor.reduce(bits * m.images, axis=1) for m in self.moves])
        self.sources = np.argsort(images, axis=1)
        self.words = images
        self.unseen = np.ones(images.shape)
        misread = np.minimum(problem.readout_error.mean(axis=1), 0.5) ** repeats
        for play, move in enumerate(self.moves):
            for guard in move.guards:
                self.words[play, self._odd(guard)] = 0
            for mask, qubit in move.reads:
                self.unseen[play, self._odd(mask)] *= np.sqrt(misread[qubit] / (1 - misread[qubit]))

        noise = np.array([board.code.noise(move.circuit, slot) for slot, move in plays])
        usual = mean_flips(problem, board.code.check) * bits[ready]
        fastest = max(usual.max(), 1e-300)
        # Beyond these bounds on the rates the best cycle hardly changes, and the bound ranks badly.
        level = np.clip(fastest, 1e-5, 3e-3)
        noise, usual = noise / fastest * level, (usual / fastest + 1e-3) * level
        # Flips of one qubit between two checks act as one fault, whose chance is their sum.
        flips = noise[:, 0] * bits[ready] + 1e-3 * level
        self.roots = np.minimum(flips / np.sqrt(np.maximum(_PERIOD * usual, flips)), 0.3)
        self.unit = np.sqrt(level / _PERIOD)
        self.leaks = _LEAK_SHARE * np.minimum(noise[:, 1], 1) @ bits.T / np.sqrt(_PERIOD * level)
        self.later = {d: np.prod((d * np.sqrt(usual / _PERIOD)) ** bits, axis=1) for d in _DELAYS}
        self.ready = ready

    def _odd(self, mask: int) -> np.ndarray:
        return np.bitwise_count(self.patterns & mask) % 2 == 1

    def start(self, words: np.ndarray) -> _Walks:
        weights = np.zeros((len(words), len(self.patterns)))
        weights[:, 0] = 1
        return _Walks(words, weights, np.zeros(len(words)), np.zeros(len(words)))

    def advance(self, walks: _Walks, plays: np.ndarray, delay: int = _DELAYS[0]) -> _Walks:
        words = self.words[plays, walks.words]
        weights = np.take_along_axis(walks.weights * self.unseen[plays], self.sources[plays], 1)
        for qubit, root in enumerate(self.roots[plays].T):
            halves = weights.reshape(len(weights), -1, 2, 1 << qubit)
            halves += root[:, None, None, None] * halves[:, :, ::-1]
        weights /= weights[:, :1]
        rivals = np.take_along_axis(weights, self.patterns ^ words[:, None], axis=1)
        failed = rivals[:, :1]
        # Book the sets that are complete, and go on without them.
        rivals, weights = rivals - failed * weights, np.maximum(weights - failed * rivals, 0)
        pending = rivals @ self.later[delay] / (weights @ self.later[delay])
        return _Walks(
            words, weights, walks.failed + failed[:, 0] + self.leaks[plays, words], pending
        )


def _beam_search(model: _Model, delay: int) -> tuple[list[int], list[int]]:
    """The plays of the best long walk, and the word before each."""
    slots = len(model.board.options)
    places = [place for place in model.board.openings if place.ready == model.ready]
    heaviest = max(place.word.bit_count() for place in places)
    lightest = max(2, heaviest - 2)
    width = max(24, 2**11 >> model.count)
    horizon = min(12 * heaviest + 16 * int(model.lengths.max()) + 6 * slots, 400)
    words = np.unique([p.word for p in places if p.slot == 0 and p.word.bit_count() >= lightest])
    if not len(words):
        return [], []
    # What arrives at each time: the walks, and each one's last play and its row before that.
    arrivals = {0: [(model.start(words), np.full((len(words), 2), -1))]}
    levels: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for time in range(horizon):
        if time not in arrivals:
            continue
        monitoring.raise_if_stopped()
        batches, links = zip(*arrivals.pop(time), strict=True)
        walks = _Walks(*map(np.concatenate, zip(*batches, strict=True)))
        kept = _survivors(model, walks, width) if time else np.arange(len(words))
        walks = walks.take(kept)
        levels[time] = walks.words, np.concatenate(links)[kept]
        here = np.flatnonzero(model.slots == time % slots)
        for length in np.unique(model.lengths[here]).tolist():
            plays = here[model.lengths[here] == length]
            picks, rows = np.nonzero(
                np.bitwise_count(model.words[plays][:, walks.words]) >= lightest
            )
            if len(rows):
                after = model.advance(walks.take(rows), plays[picks], delay)
                link = np.column_stack([plays[picks], rows])
                arrivals.setdefault(time + length, []).append((after, link))
    time, row, sequence, visited = max(levels), 0, [], []
    while time:
        play, row = levels[time][1][row].tolist()
        time -= int(model.lengths[play])
        sequence.append(play)
        visited.append(int(levels[time][0][row]))
    return sequence[::-1], visited[::-1]


def _survivors(model: _Model, walks: _Walks, width: int) -> np.ndarray:
    """The cheapest distinct walks, cheapest first, with room for words that cost more for now."""
    order = np.argsort(walks.failed + walks.pending, kind="stable")[: 16 * width]
    coarse = np.round(6 * np.arcsinh(walks.weights[order] / model.unit))
    order = order[first_of_each(row_keys(coarse) + walks.words[order])[0]]
    weights = np.bitwise_count(walks.words[order])
    ranks = np.cumsum(weights[:, None] == np.arange(model.count + 1), axis=0)
    return order[ranks[np.arange(len(order)), weights] <= width]


def _closed_walks(
    model: _Model, plays: list[int], words: list[int]
) -> list[tuple[int, tuple[int, ...]]]:
    """The shortest distinct stretches of a walk that measure, and end where they began."""
    places = list(zip(words, model.slots[plays].tolist(), strict=True))
    steps = list(zip(words, plays, strict=True))
    found: dict[tuple[tuple[int, int], ...], None] = {}
    for length in range(1, len(plays) // 2 + 1):
        for first in range(len(plays) - length):
            stretch = steps[first : first + length]
            if places[first] == places[first + length] and _checks(model, stretch):
                found[min(tuple(stretch[k:] + stretch[:k]) for k in range(length))] = None
        if len(found) >= _MOST_CANDIDATES:
            break
    return [(stretch[0][0], tuple(play for _, play in stretch)) for stretch in found]


def _checks(model: _Model, stretch: list[tuple[int, int]]) -> bool:
    """Whether some measurement in a stretch can learn of a flip in the word."""
    moves = [model.moves[play] for _, play in stretch]
    mixes = any(image.bit_count() > 1 for move in moves for image in move.images)
    return any(mixes or mask.bit_count() > 1 for move in moves for mask, _ in move.reads)


def _loss_rates(model: _Model, cycles: list[tuple[int, tuple[int, ...]]]) -> np.ndarray:
    """The cost per step of each cycle, over its last lap after a long run."""
    sizes = np.array([len(plays) for _, plays in cycles])
    run = max(3 * sizes.max(), 40)
    table = np.array([np.resize(plays, run) for _, plays in cycles])
    walks = model.start(np.array([word for word, _ in cycles]))
    costs = []
    for plays in table.T:
        walks = model.advance(walks, plays)
        costs.append(walks.failed)
    lap = walks.failed - np.array(costs)[-1 - sizes, np.arange(len(cycles))]
    steps = np.array([model.lengths[list(plays)].sum() for _, plays in cycles])
    return np.maximum(lap / steps, 1e-300)
