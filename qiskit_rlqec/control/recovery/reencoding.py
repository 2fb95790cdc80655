"""A cycle that cleans a code without checking it: wait, un-encode, measure, correct, encode again.

A code that only waits fails once two errors have met, so its loss grows with the square of the
time. Un-encoding leaves the syndrome on the other qubits. Measuring them tells how to correct the
state and how to return them to 0. That costs a few unprotected steps, and makes the loss linear. It
needs no spare qubit, and no more links than the encoder does.

No table of corrections is built in. The engine follows every record of outcomes through one period,
faults of the gates included, and each record gets the correction that suits it best.

Start at ``Reencoding.period``, which writes one period. There are two ways to un-encode, each with
its own entry: the encoder in reverse (``stabilizer_cycles``), and under noise that is not Pauli the
steps that the recovery finds (``search_reencoding``).
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import cast

import numpy as np

from ...problem.channels import Channel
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
from ..subregisters import subregister
from ..waiting import LONGEST_WAIT, best_wait, filling_wait
from .endings import recover

# About how many unprotected steps a period has. It only sets the first guess at the wait.
_EXPOSED_STEPS = 6
# An un-encoding is repeated in every period, so on short vectors it is worth a thorough search.
_THOROUGH_SIZE = 256
# A record that is less likely than this is not worth any action.
_IMPOSSIBLE = 1e-12
# A smaller angle is none. It is also the price of one, which settles ties with Paulis.
_ROUNDING = 1e-6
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
        unencoding: By default the encoder in reverse.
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
        self._turns = _turns(compiler, self.root, has_rz=engine.has_rz)

    def cycles(self, guess: int, *, alternate: bool = False) -> Iterator[Controller]:
        """Those that fill the run with about the best number of periods; none if that is one.

        With ``alternate``, each is followed by one that flips the state in every other period, so
        that 0 and 1 share the decay.
        """
        steps, settled = self._engine.problem.steps, self._settled(guess)
        longest, busy = min(steps, LONGEST_WAIT), 2 * len(self._encoder)
        wait = best_wait(lambda wait: settled(wait).rate, guess, longest=longest, busy=busy)
        best = settled(wait)
        # The end of the run moves the optimum a little, so its neighbours are proposed too.
        for count in dict.fromkeys(round(steps / best.steps * f) for f in (1, 0.85, 1.18)):
            wait = filling_wait(steps - len(self._encoder), max(count, 1), best.steps - best.wait)
            if count > 1 and 0 < wait <= LONGEST_WAIT:
                yield settled(wait).controller
                if alternate:
                    yield _twice(self._engine.problem, settled(wait, flip=True).controller)

    def _settled(self, wait: int) -> partial[Period]:
        """``period``, with a prior that holds what an earlier period leaves.

        A misread qubit is flipped the wrong way. A code may undo that in the next period, so
        resetting the qubits after their measurement need not be better.
        """
        options = []
        for resets in {False, bool(self._compiler.resets)}:
            prior = self.period(wait, self._engine.start(), resets=resets).left
            options.append(partial(self.period, prior=prior, resets=resets))
        return min(options, key=lambda period: period(wait).rate)

    def period(self, wait: int, prior: Maps, *, resets: bool = False, flip: bool = False) -> Period:
        """Encode ``prior``, wait, un-encode, measure and correct; ``flip`` then adds an X."""
        builder = RecordBuilder(self._engine)
        encoded = builder.run(Records([[]], prior), self._encoder)
        waiting, by_length = len(builder), defaultdict(list)
        for unencoded in self._unencoding(builder, builder.idle(encoded, wait)):
            measured = self._measured(builder, unencoded, resets)
            for row in range(len(measured.edges)):
                corrected = builder.idle(self._corrected(builder, measured.take([row]), flip))
                by_length[corrected.elapsed].append(corrected)
        *early, last = (Records.join(by_length[steps]).merged() for steps in sorted(by_length))
        left = Records.join([last, *early]).merged().maps
        builder.close(last, 0)
        # Exact scores are quick only if all periods are equally long. A record that ends early is
        # encoded at once, and spends the difference in the code.
        for record in early:
            (edges,) = builder.run(record, self._encoder).edges
            builder.link(builder.wait(edges, last.elapsed - record.elapsed), waiting)
        self._engine = builder.engine
        before, after = (self._engine.axis_norms(maps).min() + 1e-300 for maps in (prior, left))
        rate = math.log(before / after) / last.elapsed
        return Period(builder.controller(), rate, wait, last.elapsed, left)

    def _measured(self, builder: RecordBuilder, record: Records, resets: bool) -> Records:
        """Measure the other qubits whose values are in doubt; perhaps reset any that still are."""
        compiler = self._compiler
        reading = compiler.reading(self._in_doubt(builder.engine, record.maps), keep=self.root)
        records = builder.run(record, reading or ())
        if resets or reading is None:
            doubtful = self._in_doubt(builder.engine, records.maps)
            circuit = [compiler.resets[qubit] for qubit in doubtful if qubit in compiler.resets]
            return builder.run(records, circuit)
        return records

    def _in_doubt(self, engine: Engine, maps: Maps) -> list[int]:
        """The qubits whose value is more often guessed wrong than a step or two harm the state."""
        chance = engine.probabilities(maps).sum()
        wrong = (chance - np.abs(_expected_z(engine, maps)).sum(axis=0)) / 2
        return [q for q in self._others if wrong[q] > max(2 * self._exposure * chance, _IMPOSSIBLE)]

    def _corrected(self, builder: RecordBuilder, record: Records, flip: bool) -> Records:
        """Turn the state back, by gates, a Pauli and RZ; and flip the other qubits to 0."""
        engine, options = builder.engine, []
        matrix = engine.bloch_maps(record.maps)[0, :, 1:]
        chance = engine.probabilities(record.maps)[0]
        # The best correction leaves the Bloch matrix with the greatest trace. The last RZ that does
        # so has a closed form, and the other parts are few enough to try.
        for (first, gates, rotation), letter in product(self._turns, range(4)):
            rest = rotation @ matrix * _PAULI_SIGNS[letter]
            along, across = rest[0, 0] + rest[1, 1], rest[0, 1] - rest[1, 0]
            angle = math.atan2(across, along) * (engine.has_rz and abs(across) > _ROUNDING * chance)
            trace = along * math.cos(angle) + across * math.sin(angle) + rest[2, 2]
            price = self._exposure * len(gates) + _ROUNDING * (first + abs(angle))
            options.append((chance * price - trace, first, gates, letter, angle))
        _, first, gates, letter, angle = min(options)
        record = builder.run(builder.apply(record, 0, first), gates)
        flips = _flips_to_zero(engine, record.maps, self.root)
        return builder.apply(record, on(letter ^ X * flip, self.root) | flips, angle)


def search_reencoding(
    problem: Problem, controller: Controller, *, alternate: bool = True, bar: float = math.inf
) -> Iterator[Controller | None]:
    """Propose cycles for the code of ``controller``, with None between pieces of work.

    It proposes nothing unless ``controller`` takes a fixed list of gates and then waits, and the
    run is long enough for a cycle to pay.

    Args:
        alternate: Whether to add cycles that flip the state in every other period.
        bar: A fall of ln R_Q in a step. A code that promises no less is not worth a search.
    """
    encoder, compiler = _encoder_of(problem, controller), CheckCompiler(Gates(problem))
    engine = exact_engine(problem)
    if not engine.is_universal:
        yield from stabilizer_cycles(compiler, encoder, problem.data_qubit)
        return
    used = {q for k in encoder if isinstance(k, int) for q in problem.actions[k].qubits}
    # Unless the other qubits are needed to read these, they only multiply the work.
    is_readable = used - {problem.data_qubit} <= compiler.measurements.keys()
    part = subregister(problem, used) if used and is_readable else None
    if part and len(part.qubits) < problem.num_qubits:
        code = part.restricted(controller)
        cycles = search_reencoding(part.problem, code, alternate=alternate, bar=bar)
        yield from (cycle and part.lifted(cycle) for cycle in cycles)
        return
    if (guess := _first_guess(engine, compiler, encoder, bar)) is None:
        return
    yield None
    # After a decay, the way out of a code depends on which qubit decayed. So search for one.
    steps = guess + controller.num_expanded_states + 8 * len(problem.slots)
    program = recover(problem, controller, steps, quick=engine.size > _THOROUGH_SIZE)
    if (entry := int(program.entry[-1])) == NO_EDGE:
        return
    yield None
    engine = exact_engine(problem.with_actions(program.extra))
    unencoding = partial(_as_recovered, program.ending, entry, program.ending_steps)
    yield from Reencoding(engine, compiler, encoder, unencoding).cycles(guess, alternate=alternate)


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
    for cycle in Reencoding(engine, compiler, encoder).cycles(guess):
        builder = RecordBuilder(CliffordEngine(problem))
        moved = builder.run(builder.start(), compiler.moving(problem.data_qubit, root) or ())
        moved = builder.apply(moved, _flips_to_zero(builder.engine, moved.maps, root))
        builder.splice(builder.idle(moved).edges[0], cycle)
        yield builder.controller()


def _first_guess(
    engine: Engine, compiler: CheckCompiler, encoder: Sequence[Instruction], bar: float = math.inf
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
    return wait if wait < 0.9 * steps and rate(wait) < min(bare, bar) else None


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


def _twice(problem: Problem, cycle: Controller) -> Controller:
    """Two copies of a cycle that take turns, so that a state knows whether its period is odd."""
    builder, edges = Builder(problem), zip(*cycle.edges(), strict=True)
    # Only the edges that end a period lead back.
    closing = [
        (state, outcome) for state, outcome in edges if cycle.successors[state, outcome] <= state
    ]
    firsts = [builder.splice([], cycle) for _ in range(2)]
    for (first, other), (state, outcome) in product([firsts, firsts[::-1]], closing):
        builder.link([(first + state, outcome)], other + cycle.successors[state, outcome])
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


def _turns(
    compiler: CheckCompiler, qubit: int, *, has_rz: bool
) -> list[tuple[float, Circuit, np.ndarray]]:
    """Ways to turn a qubit: an angle of RZ, then gates; and what they do to its Bloch vector."""
    actions, found = compiler.gates.problem.actions, []
    for gates in cheapest_circuits(compiler.gates, [qubit], compiler.costs.tolist()).values():
        rotation = np.eye(3)
        for stage in (stage for action in gates for stage in actions[action].stages):
            rotation = cast(Channel, stage).ptm[1:, 1:] @ rotation
        found.append((0.0, gates, rotation))
        if has_rz and gates:
            found.append((math.pi / 2, gates, rotation @ [[0, -1, 0], [1, 0, 0], [0, 0, 1]]))
    return found
