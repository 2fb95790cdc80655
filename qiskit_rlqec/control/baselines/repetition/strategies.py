"""Repetition codes: encode only, the textbook cycles of parities, and cycles found by search."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise

import numpy as np

from ....problem.problem import Problem
from ....simulation.clifford.engine import CliffordEngine
from ...agents import ControllerAgent
from ...compiling.gates import Gates, X, Y, Z, mean_flips, qubits_of
from ...scoring.exact import lifetime_gain
from ...scoring.sampled import estimate
from ..baseline import Baseline, DoesNotFit, Kind, idle, scored, strongest
from ..codes.strategies import with_long_wait
from ..codes.textbook import REPETITION, encode
from ..schedules import Schedule, Trial, attempt, loss, polish, simplified, then_idle
from .board import Board
from .cycles import Cycle, find_cycles
from .moves import Move, Moves
from .waits import LONGEST_CYCLE, with_best_wait

CHECKS = {"bit-flip": Z, "phase-flip": X}
MOST_REPEATS = 8
_MOST_BOARDS = 4
# A textbook cycle that is not the strongest is listed only if it is this cheap to finish.
_CHEAP_STATES = 250
# From this many qubits on, a code that cannot beat idling is not worth the time that it takes.
_MANY_QUBITS = 6
# A ceiling is sampled for runs up to this long, from this many histories.
_LONGEST_SAMPLED_RUN, _HISTORIES = 400, 512


def checks_by_need(problem: Problem) -> list[int]:
    """The checks that the noise flips, the one that it flips most first."""
    rates = {check: float(f"{mean_flips(problem, check).sum():.6g}") for check in (Z, X)}
    return sorted((check for check in rates if rates[check] > 0), key=lambda check: -rates[check])


class RepetitionCode:
    """The baselines of the repetition code whose parities are products of ``check``."""

    def __init__(self, gates: Gates, check: int) -> None:
        self.problem, self.code = gates.problem, Moves(gates, check)
        self._prefix = "" if check == Z else "phase-flip "

    def encode_only(self) -> Baseline:
        """Spread the state over the best odd number of qubits, and wait."""
        openings = Board(self.code, {}, checked=False).openings
        options = []
        for length in range(3, self.problem.num_qubits + 1, 2):
            # The quietest qubits; and among equals, those that are reached most safely.
            words = {p.word: None for p in openings if p.word.bit_count() == length}
            flips = mean_flips(self.problem, self.code.check)
            for word in sorted(words, key=lambda w: float(f"{flips[qubits_of(w)].sum():.3g}"))[:1]:
                opening = next(circuit for p, circuit in openings.items() if p.word == word)
                name, controller = f"{self._prefix}encode-only", then_idle(self.problem, opening)
                options.append(scored(self.problem, Kind.ENCODE_ONLY, name, controller))
        if not options:
            raise DoesNotFit("its gates cannot copy the data qubit's bit onto two other qubits")
        return strongest(options)

    def textbook(self, parities: int, repeats: int | None = None) -> Baseline:
        """Two parities of three qubits, or a ring of three or more, measured on one ancilla."""
        trials = self._textbook_trials(parities, repeats)
        if not trials:
            raise DoesNotFit(
                f"it needs {max(parities, 3)} code qubits that can each be copied onto one "
                "measured ancilla, in slots that leave room for that"
            )
        return self._finished(*self._best(trials))

    def fitting(self, repeats: int | None = None) -> list[Baseline]:
        """The strongest cycle found, last, after those textbook cycles that are cheap to build."""
        longest = next(
            (k for k in range(self.problem.num_qubits - 1, 2, -1) if any(self._rings(k))), 0
        )
        # A ring through all the qubits is better than what the search finds, if it is long or if
        # the readout is poor.
        plain = longest < 4 and not self.problem.readout_error.min() > 0
        complete = longest == self.problem.num_qubits - 1
        searched = self._searched(repeats) if plain or not complete else []
        sizes = (2, 3) if longest == 3 else (longest,) if longest else ()
        options = [self._textbook_trials(size, repeats) for size in sizes]
        best = [self._best(trials) for trials in options if trials]
        if searched:
            found = self._best(searched)
            if all(found[1].loss < 0.998 * trial.loss for _, trial in best):
                best.append(found)
        best.sort(key=lambda entry: -loss(entry[1]))
        cheap = [entry for entry in best[:-1] if len(entry[1].transfer.sectors) <= _CHEAP_STATES]
        return [self._finished(*entry) for entry in cheap + best[-1:]]

    @cached_property
    def _boards(self) -> list[Board]:
        """The code itself, and its variants with ancillas that are measured in the other basis."""
        problem, boards = self.problem, []
        groups = {tuple(sorted({*action.measured_qubits})) for action in problem.actions} - {()}
        for ancillas in sorted(groups, key=lambda group: (-len(group), group)):
            if problem.data_qubit in ancillas or _is_one_action(self.code.read(ancillas[0])):
                continue
            code = Moves(self.code.gates, self.code.check, others=ancillas)
            if all(_serves_as_ancilla(code, qubit) for qubit in ancillas):
                boards += [
                    Board(code, fixed)
                    for fixed in code.fixed_choices()
                    if all(
                        {*ancillas} <= {*problem.actions[a].measured_qubits} for a in fixed.values()
                    )
                ]
        if not boards or all(slot.adaptive for slot in problem.slots):
            boards[:0] = [Board(self.code, fixed) for fixed in self.code.fixed_choices()]
        # A fixed measurement of the data qubit, for one, leaves no way to encode.
        usable = (
            board
            for board in boards
            if any(move.reads for options in board.options for move in options)
            and any(place.word.bit_count() >= 3 for place in board.openings)
        )
        return [board for _, board in zip(range(_MOST_BOARDS), usable, strict=False)]

    def _rings(self, parities: int) -> Iterator[tuple[Board, int, list[Move]]]:
        """The board, word and moves of each way to lay out a textbook cycle, likeliest first."""
        problem, size = self.problem, max(parities, 3)
        flips, misread = mean_flips(problem, self.code.check), problem.readout_error.mean(axis=1)
        qubits = range(problem.num_qubits)
        hubs = sorted(qubits, key=lambda q: (q == problem.data_qubit, misread[q], -flips[q], -q))
        for hub in hubs:
            for board in self._boards:
                read = board.code.read(hub)
                copies = {q: move for q in qubits if q != hub and (move := board.code.copy(q, hub))}
                members = sorted(copies, key=lambda q: (q != problem.data_qubit, flips[q]))[:size]
                if read is None or len(members) < size:
                    continue
                pairs = pairwise([*members, members[0]][: parities + 1])
                moves = [move for a, b in pairs for move in (copies[a], copies[b], read)]
                word = sum(1 << member for member in members)
                if any(self._schedules(board, word, moves)):
                    yield board, word, moves

    def _textbook_trials(self, parities: int, repeats: int | None) -> list[tuple[str, Trial]]:
        for board, word, moves in self._rings(parities):
            return [
                (self._name(f"{parities} parities", times), attempt(self.problem, schedule))
                for times in self._repeats(board, moves, repeats)
                for schedule in self._schedules(board, word, _repeating(moves, times))
            ]
        return []

    def _searched(self, repeats: int | None) -> list[tuple[str, Trial]]:
        trials = []
        for board in self._boards:
            counts = self._repeats(board, board.code.moves, repeats)
            alone = len(self._boards) * len(counts) == 1 and self.problem.num_qubits <= 5
            for cycle in find_cycles(board, 4 if alone else 1, counts[-1]):
                for times in counts:
                    moves = _repeating(cycle.moves, times)
                    if times > 1 and len(self.problem.slots) > 1:
                        schedules = self._schedules(board, cycle.word, moves)
                    else:
                        schedules = _entered(
                            board, cycle._replace(moves=tuple(moves)), anywhere=True
                        )
                    name = self._name("fitted cycle", times)
                    trials += [(name, attempt(self.problem, s)) for s in schedules]
        return trials

    def _schedules(self, board: Board, word: int, moves: Sequence[Move]) -> list[Schedule]:
        """The shortest way to play ``moves`` in the slots, if there is one."""
        cycles = [
            Cycle(word, slot, tuple(played))
            for slot in range(len(board.options))
            if (played := board.play_all(moves, word, slot))
        ]
        found = [schedule for cycle in cycles for schedule in _entered(board, cycle)]
        return sorted(found, key=lambda s: (len(s.cycle), len(s.opening)))[:1]

    def _repeats(self, board: Board, moves: Sequence[Move], repeats: int | None) -> list[int]:
        """How often to repeat a measurement: until a misreading is about as rare as a flip."""
        if repeats is not None:
            return [repeats]
        errors = self.problem.readout_error.mean(axis=1)
        misread = min((errors[qubit] for move in moves for _, qubit in move.reads), default=0)
        flips = mean_flips(self.problem, self.code.check).max() * len(self.problem.slots)
        if board.fixed or not 0 < flips / 2 < misread < 0.5:
            return [1]
        needed = min(math.log(flips / 2) / math.log(misread), MOST_REPEATS)
        return sorted({math.floor(needed), math.ceil(needed)})

    def _name(self, cycle: str, repeats: int) -> str:
        times = f", measuring {repeats} times" if repeats > 1 else ""
        return cycle + times

    def _best(self, trials: list[tuple[str, Trial]]) -> tuple[str, Trial]:
        """The best of some cycles, with its best wait."""
        words, trial = min(trials, key=lambda entry: loss(entry[1]))
        wait, trial = with_best_wait(self.problem, trial)
        return words + wait, trial

    def _finished(self, words: str, trial: Trial) -> Baseline:
        name, controller = f"{self._prefix}repetition ({words})", polish(self.problem, trial)
        baseline = scored(self.problem, Kind.REPETITION, name, controller)
        return baseline._replace(notes=_ceiling(self.problem, baseline))


def fitting(gates: Gates, *, checked: bool) -> list[Baseline]:
    """The code against the commoner error, or failing that the other; with checks or without."""
    for check in _checks_to_try(gates.problem):
        code = RepetitionCode(gates, check)
        with suppress(DoesNotFit):
            if not checked:
                return [code.encode_only()]
            if found := code.fitting():
                return found + _adaptive(gates, check)
    return []


def _checks_to_try(problem: Problem) -> list[int]:
    """A device's verdict quotes its repetition code even if that must lose."""
    needed = checks_by_need(problem) if problem.num_qubits >= 3 else []
    if problem.num_qubits < _MANY_QUBITS or problem.device:
        return needed
    return [check for check in needed if not _must_lose(problem, check)]


def _adaptive(gates: Gates, check: int) -> list[Baseline]:
    """Three qubits and adaptive checks, where those should wait longer than a fixed cycle can."""
    problem, textbook, shortest = gates.problem, REPETITION[check], LONGEST_CYCLE // 2
    if problem.steps > 2 * LONGEST_CYCLE and any(a.error_channel for a in problem.actions):
        with suppress(DoesNotFit):
            return with_long_wait(gates, encode(gates, textbook), textbook.name, shortest)
    return []


def _ceiling(problem: Problem, baseline: Baseline) -> tuple[str, ...]:
    """What the schedule would gain with no budget of states, if that is over 3% more."""
    large = problem.num_qubits >= _MANY_QUBITS
    if not large or not problem.is_clifford or problem.steps > _LONGEST_SAMPLED_RUN:
        return ()
    agent = ControllerAgent(problem, baseline.controller)
    best = estimate(CliffordEngine(problem), agent, seed=0, histories=_HISTORIES, greedy=True)
    gain = lifetime_gain(baseline.recoverable_information, idle(problem).recoverable_information)
    if not 1.03 * gain < best.lifetime_gain < math.inf:
        return ()
    return (
        f"With every outcome remembered, the schedule of '{baseline.name}' would gain "
        f"{best.lifetime_gain:.4g} ± {best.lifetime_gain_error:.2g} (sampled), not {gain:.4g}.",
    )


def _must_lose(problem: Problem, check: int) -> bool:
    """Whether the errors that no parity sees, on any three qubits, outweigh a bare qubit's."""
    flips = {letter: mean_flips(problem, letter) for letter in (X, Y, Z)}
    # An error along the check itself flips the other two letters.
    unseen = (sum(flips.values()) - 2 * flips[check]) / 2
    bare = max(rates[problem.data_qubit] for rates in flips.values())
    return bool(np.sort(unseen)[:3].sum() > bare)


def _serves_as_ancilla(code: Moves, qubit: int) -> bool:
    """Whether one action reads the qubit's bit, and one copies some other bit onto it."""
    copies = (code.copy(source, qubit) for source in range(code.problem.num_qubits))
    return _is_one_action(code.read(qubit)) and any(map(_is_one_action, copies))


def _is_one_action(move: Move | None) -> bool:
    return move is not None and len(move.circuit) == 1


def _repeating(moves: Sequence[Move], times: int) -> list[Move]:
    """``moves``, with each that only measures made ``times`` times in a row."""
    return [
        move
        for move in moves
        for _ in range(times if move.reads and np.all(np.bitwise_count(move.images) == 1) else 1)
    ]


def _entered(board: Board, cycle: Cycle, anywhere: bool = False) -> list[Schedule]:
    """The cycle behind its safest opening, which may lead into the middle if ``anywhere``."""
    needed, word, slot = 0, cycle.word, cycle.slot
    entries: dict[tuple[int, int], int] = {}
    for position, move in enumerate(cycle.moves):
        if anywhere or not position:
            entries.setdefault((word, slot), position)
        needed |= move.touched
        word, slot = move.after(word), (slot + len(move.circuit)) % len(board.options)
    for place, opening in board.openings.items():
        if (place.word, place.slot) in entries and not needed & ~place.ready:
            first = entries[place.word, place.slot]
            moves = cycle.moves[first:] + cycle.moves[:first]
            circuit = tuple(action for move in moves for action in move.circuit)
            return [Schedule(*(simplified(board.problem, part) for part in (opening, circuit)))]
    return []
