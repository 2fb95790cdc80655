"""Repetition codes: encode only, the textbook cycles of parities, and cycles found by search."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property
from itertools import islice, pairwise, permutations, product
from typing import Any

import numpy as np

from ....problem.problem import IDLE, Problem
from ....simulation.clifford.engine import CliffordEngine
from ...agents import ControllerAgent
from ...compiling.gates import Gates, X, Y, Z, mean_flips, qubits_of
from ...scoring.exact import lifetime_gain
from ...scoring.sampled import estimate
from ...waiting import balanced_wait, best_wait
from ..baseline import Baseline, DoesNotFit, Kind, idle, scored, strongest
from ..codes.strategies import with_long_wait
from ..codes.textbook import REPETITION
from ..schedules import Schedule, Trial, attempt, loss, polish, simplified, then_idle, twirled_loss
from .bits import BitModel, BitOperation
from .cycles import Cycle, find_cycles
from .layout import Layout

CHECKS = {"bit-flip": Z, "phase-flip": X}
MOST_REPEATS = 8
_MOST_LAYOUTS = 4
# The most steps of waiting in a cycle. The adaptive protocol serves for longer waits.
_LONGEST_WAIT = 200
# A textbook cycle that is not the strongest is listed only if it is this cheap to finish.
_CHEAP_STATES = 250
# With room for the five-qubit code, a code that cannot beat idling is not worth its time.
_MANY_QUBITS = 5
# A ceiling is sampled from this many qubits on, for runs up to this long, from so many histories.
_SAMPLED_QUBITS, _LONGEST_SAMPLED_RUN, _HISTORIES = 6, 400, 512

# A layout, a codeword, and the operations of a cycle.
_Checks = tuple[Layout, int, list[BitOperation]]


def checks_by_need(problem: Problem) -> list[int]:
    """The checks that the noise flips, the one that it flips most first."""
    rates = {check: float(f"{mean_flips(problem, check).sum():.6g}") for check in (Z, X)}
    return sorted((check for check in rates if rates[check] > 0), key=lambda check: -rates[check])


class RepetitionCode:
    """The baselines of the repetition code whose parities are products of ``check``."""

    def __init__(self, gates: Gates, check: int) -> None:
        self.problem, self.model = gates.problem, BitModel(gates, check)
        self._prefix = "" if check == Z else "phase-flip "

    def encode_only(self) -> Baseline:
        """Spread the state over the best odd number of qubits, and wait."""
        encoders = Layout(self.model, {}, checked=False).encoders
        options = []
        for length in range(3, self.problem.num_qubits + 1, 2):
            # The quietest qubits; and among equals, those that are reached most safely.
            words = {p.word: None for p in encoders if p.word.bit_count() == length}
            flips = mean_flips(self.problem, self.model.check)
            for word in sorted(words, key=lambda w: float(f"{flips[qubits_of(w)].sum():.3g}"))[:1]:
                opening = next(circuit for p, circuit in encoders.items() if p.word == word)
                name, controller = f"{self._prefix}encode-only", then_idle(self.problem, opening)
                options.append(scored(self.problem, Kind.ENCODE_ONLY, name, controller))
        if not options:
            raise DoesNotFit("its gates cannot copy the data qubit's bit onto two other qubits")
        return strongest(options)

    def textbook(self, parities: int, repeats: int | None = None) -> Baseline:
        """Two parities of three qubits, or a ring of three or more, measured on one ancilla."""
        trials = self._trials(f"{parities} parities", self._rings(parities), repeats)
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
        options = [self._trials(f"{size} parities", self._rings(size), repeats) for size in sizes]
        for size in range(2, (self.problem.num_qubits + 1) // 2 * self.problem.parallel):
            options.append(self._trials(f"{size} parities at once", self._chains(size), repeats))
        best = [self._best(trials) for trials in options if trials]
        if searched:
            found = self._best(searched)
            if all(found[1].loss < 0.998 * trial.loss for _, trial in best):
                best.append(found)
        best.sort(key=lambda entry: -loss(entry[1]))
        cheap = [entry for entry in best[:-1] if len(entry[1].transfer.sectors) <= _CHEAP_STATES]
        return [self._finished(*entry) for entry in cheap + best[-1:]]

    @cached_property
    def _layouts(self) -> list[Layout]:
        """The code itself, and its variants with ancillas that are measured in the other basis."""
        problem, layouts = self.problem, []
        groups = {tuple(sorted({*action.measured_qubits})) for action in problem.actions} - {()}
        for ancillas in sorted(groups, key=lambda group: (-len(group), group)):
            if problem.data_qubit in ancillas or _is_one_action(self.model.read(ancillas[0])):
                continue
            model = BitModel(self.model.gates, self.model.check, others=ancillas)
            if all(_serves_as_ancilla(model, qubit) for qubit in ancillas):
                layouts += [
                    Layout(model, fixed)
                    for fixed in model.fixed_choices()
                    if all(
                        {*ancillas} <= {*problem.actions[a].measured_qubits} for a in fixed.values()
                    )
                ]
        if not layouts or all(slot.adaptive for slot in problem.slots):
            layouts[:0] = [Layout(self.model, fixed) for fixed in self.model.fixed_choices()]
        # A fixed measurement of the data qubit, for one, leaves no way to encode.
        usable = (
            layout
            for layout in layouts
            if any(op.reads for options in layout.options for op in options)
            and any(position.word.bit_count() >= 3 for position in layout.encoders)
        )
        return list(islice(usable, _MOST_LAYOUTS))

    def _rings(self, parities: int) -> Iterator[_Checks]:
        """The layout, codeword and operations of each cycle on one ancilla, likeliest first."""
        problem, size = self.problem, max(parities, 3)
        flips, misread = mean_flips(problem, self.model.check), problem.readout_error.mean(axis=1)
        qubits = range(problem.num_qubits)
        hubs = sorted(qubits, key=lambda q: (q == problem.data_qubit, misread[q], -flips[q], -q))
        for hub in hubs:
            for layout in self._layouts:
                read = layout.model.read(hub)
                copies = {q: op for q in qubits if q != hub and (op := layout.model.copy(q, hub))}
                members = sorted(copies, key=lambda q: (q != problem.data_qubit, flips[q]))[:size]
                if read is None or len(members) < size:
                    continue
                pairs = pairwise([*members, members[0]][: parities + 1])
                operations = [op for a, b in pairs for op in (copies[a], copies[b], read)]
                word = sum(1 << member for member in members)
                if any(self._schedules(layout, word, operations)):
                    yield layout, word, operations

    def _chains(self, parities: int) -> Iterator[_Checks]:
        """The same with an ancilla between every two code qubits, so that all are read at once."""
        problem = self.problem
        flips = mean_flips(problem, self.model.check)
        qubits = sorted(
            range(problem.num_qubits), key=lambda q: (q != problem.data_qubit, flips[q])
        )

        def paths(layout: Layout, path: list[int], checks: list[list[Any]]) -> Iterator[_Checks]:
            if len(checks) == parities:
                # All first copies, all second copies and all readings make three layers.
                layers = [op for layer in zip(*checks, strict=True) for op in layer]
                yield layout, sum(1 << qubit for qubit in path[::2]), layers
                return
            model = layout.model
            for member, ancilla in permutations([q for q in qubits if q not in path], 2):
                check = [model.copy(path[-1], ancilla), model.copy(member, ancilla)]
                if all(check) and (read := model.read(ancilla)):
                    yield from paths(layout, [*path, ancilla, member], [*checks, [*check, read]])

        for layout, first in product(self._layouts, qubits):
            yield from (checks for checks in paths(layout, [first], []) if self._schedules(*checks))

    def _trials(
        self, name: str, cycles: Iterator[_Checks], repeats: int | None
    ) -> list[tuple[str, Trial]]:
        """The first of ``cycles``, with each number of repeats that may suit it."""
        return [
            (self._name(name, times), attempt(self.problem, schedule))
            for layout, word, operations in islice(cycles, 1)
            for times in self._repeats(layout, operations, repeats)
            for schedule in self._schedules(layout, word, _repeating(operations, times))
        ]

    def _searched(self, repeats: int | None) -> list[tuple[str, Trial]]:
        trials = []
        for layout in self._layouts:
            counts = self._repeats(layout, layout.model.operations, repeats)
            alone = len(self._layouts) * len(counts) == 1 and self.problem.num_qubits <= 5
            for cycle in find_cycles(layout, 4 if alone else 1, counts[-1]):
                for times in counts:
                    operations = _repeating(cycle.operations, times)
                    if times > 1 and len(self.problem.slots) > 1:
                        schedules = self._schedules(layout, cycle.word, operations)
                    else:
                        schedules = _entered(
                            layout, cycle._replace(operations=tuple(operations)), anywhere=True
                        )
                    name = self._name("fitted cycle", times)
                    trials += [(name, attempt(self.problem, s)) for s in schedules]
        return trials

    def _schedules(
        self, layout: Layout, word: int, operations: Sequence[BitOperation]
    ) -> list[Schedule]:
        """The shortest way to fit ``operations`` into the slots, if there is one."""
        cycles = [
            Cycle(word, slot, tuple(laid))
            for slot in range(len(layout.options))
            if (laid := layout.placed_cycle(operations, word, slot))
        ]
        found = [schedule for cycle in cycles for schedule in _entered(layout, cycle)]
        return sorted(found, key=lambda s: (len(s.cycle), len(s.opening)))[:1]

    def _repeats(
        self, layout: Layout, operations: Sequence[BitOperation], repeats: int | None
    ) -> list[int]:
        """How often to repeat a measurement: until a misreading is about as rare as a flip."""
        if repeats is not None:
            return [repeats]
        errors = self.problem.readout_error.mean(axis=1)
        misread = min((errors[qubit] for op in operations for _, qubit in op.reads), default=0)
        flips = mean_flips(self.problem, self.model.check).max() * len(self.problem.slots)
        flips *= self.model.pace
        if layout.fixed or not 0 < flips / 2 < misread < 0.5:
            return [1]
        needed = min(math.log(flips / 2) / math.log(misread), MOST_REPEATS)
        return sorted({math.floor(needed), math.ceil(needed)})

    def _name(self, cycle: str, repeats: int) -> str:
        times = f", measuring {repeats} times" if repeats > 1 else ""
        return cycle + times

    def _best(self, trials: list[tuple[str, Trial]]) -> tuple[str, Trial]:
        """The best of some cycles, with its best wait."""
        words, trial = min(trials, key=lambda entry: loss(entry[1]))
        problem, cycle = self.problem, trial.schedule.cycle
        # A wait can pay only if actions have errors, and can be made only if every slot may adapt.
        is_faulty = any(problem.actions[action].errors for action in cycle)
        if not is_faulty or not all(slot.adaptive for slot in problem.slots):
            return words, trial
        measures = [bool(problem.actions[action].measured_qubits) for action in cycle]
        checks = [k for k, now in enumerate(measures) if measures[k - 1] and not now] or [0]
        options = {tuple(checks[:1]): "cycle", tuple(checks): "check"}
        found = [(*self._waiting(trial, starts), each) for starts, each in options.items()]
        _, wait, schedule, each = min(found, key=lambda option: option[0])
        if not wait:
            return words, trial
        return f"{words}, wait {wait} before each {each}", attempt(problem, schedule)

    def _waiting(self, trial: Trial, starts: Sequence[int]) -> tuple[float, int, Schedule]:
        """The least loss with a wait at each of ``starts`` in the cycle; the wait; the schedule."""
        problem, count = self.problem, len(starts)

        @cache
        def tried(wait: int) -> tuple[float, int, Schedule]:
            cycle = list(trial.schedule.cycle)
            for start in reversed(starts):
                cycle[start:start] = [IDLE] * wait
            schedule = trial.schedule._replace(cycle=tuple(cycle))
            controller = (attempt(problem, schedule, quick=True) if wait else trial).controller
            return twirled_loss(problem, controller), wait, schedule

        busy, idling = self.model.steps(trial.schedule.cycle), mean_flips(problem, self.model.check)
        faults = np.sum(self.model.noise(trial.schedule.cycle, 0)) - busy * idling.sum()
        guess = balanced_wait(faults / count, idling.sum())
        longest = min(_LONGEST_WAIT, problem.steps // 2) // count
        limits = {"longest": longest, "busy": busy // count, "unit": len(problem.slots)}
        return min(tried(0), tried(best_wait(lambda wait: tried(wait)[0], guess, **limits)))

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
    problem = gates.problem
    if problem.steps > 2 * _LONGEST_WAIT and any(a.error_channel for a in problem.actions):
        with suppress(DoesNotFit):
            return with_long_wait(gates, REPETITION[check], _LONGEST_WAIT // 2)
    return []


def _ceiling(problem: Problem, baseline: Baseline) -> tuple[str, ...]:
    """What the schedule would gain with no budget of states, if that is over 3% more."""
    large = problem.num_qubits >= _SAMPLED_QUBITS
    if not large or not problem.is_clifford or problem.steps > _LONGEST_SAMPLED_RUN:
        return ()
    agent = ControllerAgent(problem, baseline.controller)
    engine = CliffordEngine(problem.with_actions(baseline.controller.extra))
    best = estimate(engine, agent, seed=0, histories=_HISTORIES, greedy=True)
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


def _serves_as_ancilla(model: BitModel, qubit: int) -> bool:
    """Whether one action reads the qubit's bit, and one copies some other bit onto it."""
    copies = (model.copy(source, qubit) for source in range(model.problem.num_qubits))
    return _is_one_action(model.read(qubit)) and any(map(_is_one_action, copies))


def _is_one_action(op: BitOperation | None) -> bool:
    return op is not None and len(op.circuit) == 1


def _repeating(operations: Sequence[BitOperation], times: int) -> list[BitOperation]:
    """``operations``, with each that only measures made ``times`` times in a row."""
    return [
        op
        for op in operations
        for _ in range(times if op.reads and np.all(np.bitwise_count(op.images) == 1) else 1)
    ]


def _entered(layout: Layout, cycle: Cycle, anywhere: bool = False) -> list[Schedule]:
    """The cycle behind its safest opening, which may lead into the middle if ``anywhere``."""
    needed, word, slot = 0, cycle.word, cycle.slot
    entries: dict[tuple[int, int], int] = {}
    for index, op in enumerate(cycle.operations):
        if anywhere or not index:
            entries.setdefault((word, slot), index)
        needed |= op.touched
        word, slot = op.after(word), (slot + len(op.circuit)) % len(layout.options)
    for position, opening in layout.encoders.items():
        if (position.word, position.slot) in entries and not needed & ~position.ready:
            first = entries[position.word, position.slot]
            operations = cycle.operations[first:] + cycle.operations[:first]
            circuit = tuple(action for op in operations for action in op.circuit)
            return [Schedule(*(simplified(layout.problem, part) for part in (opening, circuit)))]
    return []
