"""A cycle that cleans a code without checking it: wait, un-encode, measure, correct, encode again.

A code that only waits fails once two errors have met, so its loss grows with the square of the
time. Un-encoding leaves the syndrome on the other qubits. Measuring them tells how to correct the
state and how to return them to 0. That costs a few unprotected steps, and makes the loss linear. It
needs no spare qubit, and no more links than the encoder does.

No table of corrections is built in. The engine follows every record of outcomes through one period,
faults of the gates included, and each record gets the correction that suits it best.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np

from ...problem.problem import IDLE, Problem
from ...simulation import bloch
from ...simulation.choice import exact_engine
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.engine import Engine, Maps
from ..builder import Builder
from ..compiling.checks import CheckCompiler
from ..compiling.gates import Circuit, Gates, X, Z, on
from ..compiling.links import cheapest_circuits
from ..controller import NO_EDGE, Controller
from ..records import Period, RecordBuilder, Records, given_actions
from ..scheduling import Flip, Instruction
from ..waiting import LONGEST_WAIT, best_wait, filling_wait
from .endings import recover

# About how many unprotected steps a period has. It only sets the first guess at the wait.
_EXPOSED_STEPS = 6
# An un-encoding is repeated in every period, so on short vectors it is worth a thorough search.
_THOROUGH_SIZE = 256
# A record that is less likely than this is not worth any action.
_IMPOSSIBLE = 1e-12
# What I, X, Y and Z do to a Bloch vector.
_PAULI_SIGNS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])

# Writes the steps from the code to the bare state, and returns each record that they end in.
Unencoding = Callable[[RecordBuilder, Records], list[Records]]


class Reencoding:
    """Builds the cycle of one encoder, for any wait.

    Args:
        engine: It follows the records. Its problem's data qubit is where the state is un-encoded.
        compiler: That of the problem.
        encoder: Gates and Pauli strings.
        unencoding: By default the encoder in reverse, with which every record takes equally long.
    """

    def __init__(
        self,
        engine: Engine,
        compiler: CheckCompiler,
        encoder: Sequence[Instruction],
        unencoding: Unencoding | None = None,
    ) -> None:
        self._engine, self._compiler, self._encoder = engine, compiler, encoder
        problem, gates = engine.problem, [item for item in encoder if isinstance(item, int)]
        self.root = problem.data_qubit
        self._others = sorted({q for k in gates for q in problem.actions[k].qubits} - {self.root})
        self._unencoding = unencoding or partial(_in_reverse, compiler.gates.inverse(gates))
        self._exposure = _bare_loss(engine)
        circuits = cheapest_circuits(compiler.gates, [self.root], compiler.costs.tolist()).values()
        self._turns = {circuit: _rotation(problem, circuit) for circuit in circuits}

    def best_period(self, guess: int) -> Period:
        """The period with the lowest rate, its table allowing for what earlier periods leave.

        A misread qubit is flipped the wrong way. A code may undo that in the next period, so
        resetting the qubits after their measurement need not be better.
        """
        options = []
        for resets in {False, bool(self._compiler.resets)}:
            prior = self.period(guess, self._engine.start(), resets=resets).left
            options.append((self.period(guess, prior, resets=resets).rate, resets, prior))
        _, resets, prior = min(options, key=lambda option: option[0])
        self._settled = partial(self.period, prior=prior, resets=resets)
        longest = min(self._engine.problem.steps, LONGEST_WAIT)
        busy = 2 * len(self._encoder)
        return self._settled(
            best_wait(lambda wait: self._settled(wait).rate, guess, longest=longest, busy=busy)
        )

    def fitted(self, guess: int) -> Iterator[Controller]:
        """Cycles that fill the run with about the best number of periods; none if that is one."""
        best, steps = self.best_period(guess), self._engine.problem.steps
        for count in dict.fromkeys(round(steps / best.steps * f) for f in (1, 0.85, 1.18)):
            wait = filling_wait(steps - len(self._encoder), max(count, 1), best.steps - best.wait)
            if count > 1 and 0 < wait <= LONGEST_WAIT:
                yield self._settled(wait).controller

    def period(self, wait: int, prior: Maps, *, resets: bool = False) -> Period:
        """Encode ``prior``, wait, un-encode, measure and correct."""
        builder = RecordBuilder(self._engine)
        waited = builder.idle(builder.run(Records([[]], prior), self._encoder), wait)
        corrected = []
        for unencoded in self._unencoding(builder, waited):
            measured = self._measured(builder, unencoded, resets)
            for row in range(len(measured.edges)):
                corrected.append(builder.idle(self._corrected(builder, measured.take([row]))))
        left, self._engine = builder.close(Records.join(corrected), 0), builder.engine
        before, after = (self._engine.axis_norms(maps).min() + 1e-300 for maps in (prior, left))
        rate = math.log(before / after) / builder.steps
        return Period(builder.controller(), rate, wait, builder.steps, left)

    def _measured(self, builder: RecordBuilder, record: Records, resets: bool) -> Records:
        """Measure the other qubits whose values are in doubt; perhaps reset any that still are."""
        compiler = self._compiler
        reading = compiler.reading(self._in_doubt(builder.engine, record.maps), keep=self.root)
        records = builder.run(record, reading or ())
        if resets or reading is None:
            doubtful = self._in_doubt(builder.engine, records.maps)
            return builder.run(
                records, [compiler.resets[q] for q in doubtful if q in compiler.resets]
            )
        return records

    def _in_doubt(self, engine: Engine, maps: Maps) -> list[int]:
        """The qubits whose value is more often guessed wrong than a step or two harm the state."""
        chance = engine.probabilities(maps).sum()
        wrong = (chance - np.abs(_expected_z(engine, maps)).sum(axis=0)) / 2
        return [q for q in self._others if wrong[q] > max(2 * self._exposure * chance, _IMPOSSIBLE)]

    def _corrected(self, builder: RecordBuilder, record: Records) -> Records:
        """Turn the state back, by gates, a Pauli and RZ; and flip the other qubits to 0."""
        engine = builder.engine
        matrix = engine.bloch_maps(record.maps)[0, :, 1:]
        price = self._exposure * engine.probabilities(record.maps)[0] + _IMPOSSIBLE

        def worth(choice: tuple[Circuit, int]) -> float:
            turn, letter = choice
            return float(
                _PAULI_SIGNS[letter] @ np.diag(self._turns[turn] @ matrix) - price * len(turn)
            )

        turn, letter = max(product(self._turns, range(4)), key=worth)
        record = builder.run(record, turn) if turn else record
        rest = _PAULI_SIGNS[letter] * (self._turns[turn] @ matrix)
        angle = np.arctan2(rest[0, 1] - rest[1, 0], rest[0, 0] + rest[1, 1])
        angle *= engine.has_rz and 1e-6 < abs(angle) < np.pi / 2
        flips = _flips_to_zero(engine, record.maps, self.root)
        return builder.apply(record, on(letter, self.root) | flips, angle)


def search_reencoding(
    problem: Problem, controller: Controller, *, alternate: bool = True
) -> Iterator[Controller | None]:
    """Propose cycles for the code of ``controller``, with None between pieces of work.

    It proposes nothing unless ``controller`` takes a fixed list of gates and then waits, and the
    run is long enough for a cycle to pay. ``alternate`` adds cycles that flip the state each time.
    """
    encoder, compiler = _encoder_of(problem, controller), CheckCompiler(Gates(problem))
    engine = exact_engine(problem)
    if not engine.is_universal:
        yield from stabilizer_cycles(compiler, encoder, problem.data_qubit)
        return
    if (guess := _first_guess(engine, compiler, encoder)) is None:
        return
    yield None
    # After a decay, the way out of a code depends on which qubit decayed. So search for one.
    steps = guess + controller.num_expanded_states + 8 * len(problem.slots)
    program = recover(problem, controller.expanded(), steps, quick=engine.size > _THOROUGH_SIZE)
    if (entry := int(program.entry[-1])) == NO_EDGE:
        return
    yield None
    engine = exact_engine(problem.with_actions(program.extra))
    unencoding = partial(_as_recovered, program.ending, entry, program.ending_steps)
    for cycle in Reencoding(engine, compiler, encoder, unencoding).fitted(guess):
        yield from [cycle, _alternating(problem, cycle)] if alternate else [cycle]


def stabilizer_cycles(
    compiler: CheckCompiler, encoder: Sequence[Instruction], root: int
) -> Iterator[Controller]:
    """Cycles that run a Clifford encoder in reverse, planned on the Pauli twirl of the noise.

    The encoder expects the state on ``root``, and it is first moved there.
    """
    problem = compiler.gates.problem
    engine = CliffordEngine(problem.variant(data_qubit=root))
    if (guess := _first_guess(engine, compiler, encoder)) is None:
        return
    for cycle in Reencoding(engine, compiler, encoder).fitted(guess):
        builder = RecordBuilder(CliffordEngine(problem))
        moved = builder.run(builder.start(), compiler.moving(problem.data_qubit, root) or ())
        moved = builder.apply(moved, _flips_to_zero(builder.engine, moved.maps, root))
        builder.splice(builder.idle(moved).edges[0], cycle)
        yield builder.controller()


def _first_guess(
    engine: Engine, compiler: CheckCompiler, encoder: Sequence[Instruction]
) -> int | None:
    """About the best wait; None if it is most of the run, or if the bare state loses less."""
    if not encoder or not (compiler.measurements or compiler.resets):
        return None
    builder, steps, bare = RecordBuilder(engine), engine.problem.steps, _bare_loss(engine)
    encoded = builder.run(builder.start(), encoder).maps
    # A period has the encoder's faults twice, and one count of them is in the waited map.
    overhead = max(1 - engine.axis_norms(encoded).min(), _EXPOSED_STEPS * bare)

    def rate(wait: int) -> float:
        kept = engine.axis_norms(engine.branch(encoded, IDLE, durations=wait).maps).min()
        return (overhead - math.log(max(kept, 1e-300))) / (wait + builder.steps)

    if bare <= 0 or 4 * builder.steps > steps:
        return None
    longest = min(steps, LONGEST_WAIT)
    wait = best_wait(rate, math.sqrt(overhead) / bare / 2, shortest=1, longest=longest)
    return wait if wait < 0.9 * steps and rate(wait) < bare else None


def _in_reverse(circuit: Circuit, builder: RecordBuilder, record: Records) -> list[Records]:
    return [builder.run(record, circuit)]


def _as_recovered(
    ending: Controller, state: int, steps: int, builder: RecordBuilder, record: Records
) -> list[Records]:
    """Follow a recovery from ``state`` for at most ``steps``, and only for as long as that gains.

    A recovery fills its fixed length with steps that gain nothing, and would cost a cycle time.
    """
    stopping, going_on = _values(ending, state, steps, builder.engine, record.maps)
    if stopping >= going_on:
        return [record]
    action, found = int(ending.actions[state]), []
    outcomes = builder.run(record, [action] * (action != IDLE))
    for outcome in range(len(outcomes.edges)):
        edge = state, outcome
        after = builder.apply(outcomes.take([outcome]), ending.paulis[edge], ending.angles[edge])
        found += _as_recovered(ending, ending.successors[edge], steps - 1, builder, after)
    return found


def _values(
    ending: Controller, state: int, steps: int, engine: Engine, maps: Maps
) -> tuple[float, float]:
    """The trace of the best rotated Bloch matrix if the recovery stops here, and if it goes on."""
    now = engine.bloch_maps(maps)
    stopping = float(np.trace(bloch.best_rotations(now)[0] @ now[0, :, 1:]))
    if not steps or engine.probabilities(maps)[0] <= _IMPOSSIBLE:
        return stopping, -math.inf
    action, going_on = int(ending.actions[state]), 0.0
    outcomes = maps if action == IDLE else engine.branch(maps, action).maps
    for outcome in range(len(outcomes)):
        edge = state, outcome
        after = engine.correct(outcomes[[outcome]], ending.paulis[edge], ending.angles[edge])
        going_on += max(_values(ending, ending.successors[edge], steps - 1, engine, after))
    return stopping, going_on


def _alternating(problem: Problem, cycle: Controller) -> Controller:
    """The cycle with the state flipped in every other period, so that 0 and 1 share the decay."""
    builder = Builder(problem)
    firsts = [builder.splice([], cycle) for _ in range(2)]
    for first, following in zip(firsts, reversed(firsts), strict=True):
        closing = [
            (first + s, outcome) for s, outcome in np.argwhere(cycle.successors == 0).tolist()
        ]
        builder.link(builder.correct(closing, on(X, problem.data_qubit)), following)
    return builder.controller()


def _encoder_of(problem: Problem, controller: Controller) -> list[Instruction]:
    """The gates and Pauli strings of a controller that takes those and then waits; else nothing."""
    count, whole = controller.num_states, problem.with_actions(controller.extra)
    straight = np.full(controller.successors.shape, NO_EDGE)
    straight[:, 0] = np.minimum(np.arange(count) + 1, count - 1)
    if (controller.successors != straight).any() or controller.actions[-1] != IDLE:
        return []
    encoder: list[Instruction] = []
    for action, string in zip(controller.actions, controller.paulis[:, 0].tolist(), strict=True):
        if (gates := given_actions(whole, [action])) is None:
            return []
        encoder += [*gates, *[Flip(string)] * bool(string)]
    return encoder


def _bare_loss(engine: Engine) -> float:
    """What the bare data qubit loses in a step."""
    steps = len(engine.problem.slots)
    after = engine.branch(engine.start(), IDLE, durations=steps).maps
    return float(1 - engine.axis_norms(after).min()) / steps


def _expected_z(engine: Engine, maps: Maps) -> np.ndarray:
    """(batch, qubits) the trace of each qubit's Z times ρ_0."""
    strings, values = engine.pauli_expansion(maps)
    singles = Z << 2 * np.arange(engine.problem.num_qubits)
    return np.einsum("bkq,bk->bq", strings[:, :, :1] == singles, values[:, :, 0])


def _flips_to_zero(engine: Engine, maps: Maps, root: int) -> int:
    """X on each qubit but ``root`` that is more likely in 1."""
    ones = np.flatnonzero(_expected_z(engine, maps)[0] < 0).tolist()
    return on(X, *(qubit for qubit in ones if qubit != root))


def _rotation(problem: Problem, circuit: Circuit) -> np.ndarray:
    """What gates on one qubit do to its Bloch vector."""
    matrix = np.eye(3)
    for stage in (stage for action in circuit for stage in problem.actions[action].stages):
        matrix = stage.ptm[1:, 1:] @ matrix
    return matrix
