"""Search for a memory that encodes, waits and un-encodes, and discards the runs that show an error.

A beam search on the twirl proposes encoders. Each is scored on the true noise, and the best then
gets its signs and its pulses, one change at a time, and checks in mid-run where those pay.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np
from qiskit.circuit.library import XGate

from ... import monitoring
from ...problem.actions import Operation
from ...problem.problem import Problem
from ..builder import Builder
from ..compiling import timetable
from ..compiling.gates import Gates, X, Z, on
from ..controller import Controller, Program
from ..recovery.discarding import without_echoed_noise
from ..recovery.heralds import heralded
from ..recovery.mirror import mirror_programs, readings
from ..scheduling import schedule
from .encoders import WIDTH, Family, Found, any_code, search_encoders
from .model import problem_model

# A change must lower the error by this share.
_WORTH = 1e-4
# The pulses on each colour of qubits; linked qubits have different colours. More pulses leave less
# of the ZZ that a decay brings back.
_ECHOES = ((1, 2, 3, 4, 5, 6), (2, 1, 3, 4, 5, 6), (2, 4, 3, 5, 6, 7), (4, 2, 3, 5, 6, 7))
_NO_ECHO = (0,) * 6


class Memory(NamedTuple):
    """One choice of everything.

    Attributes:
        flipped: The qubits that get an X after the encoder, which sets the code's signs.
        echo: The number of pulses on each colour. Without a device, there is at most one on all.
        paired: Whether two qubits whose ZZ is a stabiliser share their colour. Their coupling then
            does nothing, and with the right sign they never both decay.
        cycles: How often the state is encoded. Each time but the last, ``checked`` are measured.
    """

    encoder: Found
    flipped: frozenset[int] = frozenset()
    echo: tuple[int, ...] = _NO_ECHO
    paired: bool = True
    cycles: int = 1
    checked: tuple[int, ...] = ()


def search_mirrored(
    problem: Problem,
    acceptance: float,
    rng: np.random.Generator,
    *,
    family: Family = any_code,
    width: int = WIDTH,
) -> Iterator[Controller | None]:
    """Yield None at each pause, and at last the best controller, with its finer echo if it has one.

    Slow noise and a device's ZZ are left out, since echoes are there to cancel them. So the caller
    must score the results.
    """
    search = MirrorSearch(problem, acceptance)
    found = yield from search_encoders(search.model, acceptance, rng, family=family, width=width)
    echo = _ECHOES[0] if problem.device and problem.device.echo_pulse else _NO_ECHO
    for encoder in found:
        yield from search.try_all(Memory(encoder, each, echo) for each in search.signs(encoder))
    if search.best is not None:
        yield from search.improve()
        yield from search.results()
    if family is not any_code and problem.device is None:
        # With a recovery that corrects, another size may be best. The learner finds those itself.
        longest_first = sorted(found, key=lambda encoder: len(encoder.path))[::-1]
        sizes = {len(search.active(encoder)): encoder for encoder in longest_first}
        yield from (search.controller(Memory(encoder)) for encoder in sizes.values())


class MirrorSearch:
    """Scores memories exactly, and keeps the best.

    Attributes:
        best, error, program: The best so far, its worst-case error, and its program.
    """

    def __init__(self, problem: Problem, acceptance: float) -> None:
        self.problem, self.acceptance, self.model = problem, acceptance, problem_model(problem)
        self._plain, self._gates = without_echoed_noise(problem), Gates(problem)
        self._tried: set[Memory] = set()
        self.best: Memory | None = None
        self.program: Program | None = None
        self.error = math.inf

    def try_all(self, memories: Iterable[Memory]) -> Iterator[None]:
        """Score each, and keep it if it is the best."""
        problem = self._plain
        for memory in (memory for memory in memories if memory not in self._tried):
            monitoring.raise_if_stopped()
            self._tried.add(memory)
            controller = self.controller(memory)
            mirrors = mirror_programs(problem, controller, problem.steps) if controller else ()
            for mirror in itertools.islice(mirrors, 1):
                program, overlap = heralded(problem, mirror, self.acceptance)
                doubt = timetable.ECHO_WORTH * bool(problem.device and memory.echo == _NO_ECHO)
                if (error := 1 - overlap + doubt) < self.error * (1 - _WORTH) - 1e-13:
                    self.best, self.error, self.program = memory, error, program
            yield

    def signs(self, encoder: Found) -> list[frozenset[int]]:
        """The flips to begin with: none, and those that reverse each ZZ, which decay can tell."""
        pairs = self._pairs(encoder) * (not self.problem.is_clifford)
        return [frozenset(), frozenset(first for first, _ in pairs)]

    def improve(self) -> Iterator[None]:
        """Change the signs, the pulses and the number of cycles, while that gains."""
        device = self.problem.device
        if device is None:
            echoes = [_NO_ECHO, (1,)] * (not self.problem.is_clifford)
        else:
            echoes = [*_ECHOES[:2], _NO_ECHO] * bool(device.echo_pulse)
        for _ in range(2):
            if (before := self.best) is None:
                return
            for qubit in self.active(before.encoder) * (not self.problem.is_clifford):
                yield from self._vary(flipped=cast(Memory, self.best).flipped ^ {qubit})
            for echo in echoes:
                yield from self._vary(echo=echo)
            if device and self._pairs(before.encoder):
                yield from self._vary(paired=not before.paired)
            if self.best == before:
                break
        yield from self._add_checks()

    def _vary(self, **changes: object) -> Iterator[None]:
        return self.try_all([cast(Memory, self.best)._replace(**changes)])  # type: ignore[arg-type]

    def _add_checks(self) -> Iterator[None]:
        """Two errors can pass a check together, and shorter cycles make that rarer."""
        if self.program is None:
            return
        checked, cycles, misses = self.program.herald, 2, 0
        while checked and misses < 2:
            yield from self._vary(cycles=cycles, checked=checked)
            misses = 0 if cast(Memory, self.best).cycles == cycles else misses + 1
            cycles = math.ceil(1.4 * cycles)

    def results(self) -> Iterator[Controller | None]:
        """The best controller; and where ZZ or slow noise was left out, others that may beat it."""
        best = cast(Memory, self.best)
        memories = [best]
        if (
            self._plain is not self.problem
            and self.problem.device
            and self.problem.device.echo_pulse
        ):
            memories += [best._replace(echo=_ECHOES[0])] * (best.echo == _NO_ECHO)
            if any(not term.is_jump for term in self.problem.noise.terms):
                memories.append(best._replace(echo=_ECHOES[2 + (best.echo == _ECHOES[1])]))
        return map(self.controller, memories)

    def controller(self, memory: Memory) -> Controller | None:
        """None if it does not fit into the run."""
        meanings = [self.model.meanings[option] for option in memory.encoder.path]
        if self.problem.device is None:
            return self._stepped(memory, cast(list[int], meanings))
        operations = [op for meaning in meanings for op in cast(list[Operation], meaning)]
        operations += [Operation(XGate(), (qubit,)) for qubit in sorted(memory.flipped)]
        pulses = {qubit: memory.echo[colour] for qubit, colour in self._colours(memory).items()}
        try:
            return timetable.memory(self.problem, operations, pulses)
        except timetable.TooLong:
            return None

    def active(self, encoder: Found) -> list[int]:
        """The qubits that it does not leave in 0."""
        return [q for q in range(self.problem.num_qubits) if on(Z, q) not in encoder.stabilizers]

    def _pairs(self, encoder: Found) -> list[tuple[int, int]]:
        pairs = itertools.combinations(self.active(encoder), 2)
        return [pair for pair in pairs if on(Z, *pair) in encoder.stabilizers]

    def _colours(self, memory: Memory) -> dict[int, int]:
        """A greedy colouring of the qubits that are not in 0."""
        assert self.problem.device is not None
        pairs, colours = self._pairs(memory.encoder) * memory.paired, dict[int, int]()
        links = [{a, b} for a, b in self.problem.device.links]
        waiting = self.active(memory.encoder)
        while waiting:
            # Next to one that has its colour, if possible: a tree then needs only two.
            first = max(waiting, key=lambda q: any({q, other} in links for other in colours))
            group = {first, *(qubit for pair in pairs if first in pair for qubit in pair)}
            taken = {colours[q] for q in colours if any({q, member} in links for member in group)}
            colours |= dict.fromkeys(group, min(set(range(len(taken) + 1)) - taken))
            waiting = [qubit for qubit in waiting if qubit not in group]
        return colours

    def _stepped(self, memory: Memory, gates: list[int]) -> Controller | None:
        problem, builder = self.problem, Builder(self.problem)
        signs, active = on(X, *memory.flipped), on(X, *self.active(memory.encoder))
        inverse = list(self._gates.inverse(gates))
        checks = readings(problem, memory.checked) if memory.checked else []
        if checks is None:
            return None
        opening, closing, checking = (schedule(problem, c).steps for c in (gates, inverse, checks))
        period = math.ceil((problem.steps + checking) / memory.cycles)
        if (wait := period - opening - closing - checking) < 2:
            return None
        edges = builder.extend([], gates, signs)
        if memory.echo[0]:
            edges = builder.correct(builder.wait(edges, wait // 2), active)
            wait, signs = wait - wait // 2, signs ^ active
        if memory.cycles == 1:
            builder.stop(edges)
            return builder.controller()
        # What the signs and the inexact inverse leave must go, so that no error reads 0.
        left = self._gates.through(inverse, signs) ^ _pauli_of(self._gates, [*gates, *inverse])
        edges = builder.wait(edges, wait)
        passed, *failed = builder.circuit(builder.extend(edges, inverse, left), checks)
        builder.link(passed, 0)
        builder.stop([edge for edges in failed for edge in edges], discards=True)
        return builder.controller()


def _pauli_of(gates: Gates, circuit: list[int]) -> int:
    """The Pauli string that a circuit is, given that it is one."""
    string = 0
    for qubit, (letter, other) in itertools.product(
        range(gates.problem.num_qubits), ((X, Z), (Z, X))
    ):
        string ^= on(other, qubit) * (gates.before(circuit, on(letter, qubit))[1] < 0)
    return string
