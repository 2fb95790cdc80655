"""Renew a code from time to time: decode, return the other qubits to 0, and encode again.

A code that only waits fails once two errors have met, so its loss grows with the square of the
time. Renewing it costs a few unprotected steps, and makes the loss linear. This needs no ancilla
and no stabiliser checks, so it also suits codes against decay.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...problem.actions import Collapse
from ...problem.limits import MAX_STATES
from ...problem.problem import IDLE, Problem
from ...simulation import bloch
from ...simulation.choice import exact_engine
from ...simulation.engine import Engine, Maps
from .. import graph
from ..compiling.gates import X, Z, on
from ..controller import NO_EDGE, Controller, Program, concatenate, max_outcomes
from ..scoring.transfer_map import NeedsDenseEngine, TransferMap, unfold
from ..search.action_masks import actions_beside
from .endings import decode

# Each wait that is tried is this much longer than the one before.
_SPACING = 1.12
# About how many unprotected steps a renewal takes. It only sets the first guess at the period.
_EXPOSED_STEPS = 6
# The most states between the end of the wait and the next encoding.
_MOST_STATES = 4000
# The ending is repeated in every period, so on short vectors it is worth a thorough search.
_THOROUGH_SIZE = 256
# An outcome that is less likely than this is treated like the likeliest one.
_IMPOSSIBLE = 1e-12
# What I, X, Y and Z do to a Bloch vector.
_PAULI_SIGNS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])

# A state and an outcome.
_Edges = list[tuple[int, int]]


class _NoRenewal(Exception):
    """The register cannot be brought back to how it started."""


def search_reencoding(problem: Problem, controller: Controller) -> Iterator[Controller | None]:
    """Propose controllers that renew the code of ``controller``, the most promising first.

    It yields None between pieces of work. It proposes nothing unless ``controller`` takes a fixed
    list of actions and then waits, and the run is long enough for a renewal to pay.
    """
    encoder = _encoder(controller)
    engine, slots = exact_engine(problem), len(problem.slots)
    if encoder is None or problem.num_qubits < 2 or 4 * encoder.num_states > problem.steps:
        return
    try:
        transfer, origins, _ = unfold(engine, controller)
    except NeedsDenseEngine:
        return
    waits = _waits(encoder.num_states, min(problem.steps, MAX_STATES - _MOST_STATES), slots)
    vectors, found, exposure = transfer.start(), [], _exposure(engine)
    guess, least = 0, np.inf
    for index, gap in enumerate(np.diff(waits, prepend=0)):
        vectors = transfer.run(gap, vectors)
        state = int(engine.probabilities(Maps(transfer.sectors, vectors)).argmax())
        found.append(Maps(transfer.sectors[[state]], vectors[[state]]))
        loss = -np.log(max(engine.axis_norms(found[-1]).min(), 1e-300))
        if (rate := (loss + _EXPOSED_STEPS * exposure) / waits[index]) < least:
            guess, least = index, rate
        if loss > 0.5 or waits[index] > 3 * waits[guess]:
            break
        yield None
    if guess == len(found) - 1:
        return
    maps, waits = Maps.join(found), waits[: len(found)]
    quick = not engine.is_universal or engine.size > _THOROUGH_SIZE
    program = decode(problem, controller, int(waits[guess]) + 8 * slots, quick=quick)
    entry, lag = int(program.entry[origins[state]]), (-program.ending_steps) % slots
    yield None
    if entry == NO_EDGE or not program.ending_steps:
        return
    for _ in range(lag):
        maps = engine.branch(maps, IDLE).maps
    try:
        renewal = _Renewal(transfer, encoder, program, exposure, guess)
        renewal.follow([(0, 0)], maps, entry, program.ending_steps, 0)
    except _NoRenewal:
        return
    kept = np.array([2 * bloch.worst_fidelity(each) - 1 for each in renewal.bloch_maps])
    overhead = lag + renewal.steps
    rates = np.where(kept > 0.5, -np.log(np.clip(kept, 0.5, 1)) / (waits + overhead), np.inf)
    best = problem.steps / (waits[rates.argmin()] + overhead)
    # A whole number of periods leaves the last one to the program's own decoding.
    for count in dict.fromkeys(round(best * factor) for factor in (1, 0.85, 1.18)):
        period = -(-(problem.steps + overhead - program.ending_steps) // max(count, 1))
        wait = -(-int(period - overhead) // slots) * slots + lag - encoder.num_states
        if count > 1 and 0 < wait < MAX_STATES - _MOST_STATES - encoder.num_states:
            yield (cycle := _cycle(problem, encoder, wait, renewal.controller()))
            if engine.is_universal and 2 * cycle.num_states <= MAX_STATES:
                yield _alternating(problem, cycle)


def _alternating(problem: Problem, cycle: Controller) -> Controller:
    """The cycle with the state flipped in every other period, so that 0 and 1 share the decay."""
    count, closing = cycle.num_states, cycle.successors == 0
    flipped = replace(cycle, paulis=cycle.paulis ^ closing * on(X, problem.data_qubit))
    states = np.arange(count)
    halves = np.where(states > 0, states, count), np.where(states > 0, states + count, 0)
    return concatenate([flipped.select(states, renamed) for renamed in halves])


def _encoder(controller: Controller) -> Controller | None:
    """The states before the endless wait, in order, if no outcome picks between states."""
    states = graph.reachable(controller)
    tables, _ = graph.keep(controller, states)
    ahead = np.minimum(np.arange(len(states)) + 1, len(states) - 1)[:, None]
    if len(states) < 2 or (tables.successors != ahead)[tables.edges()].any():
        return None
    if tables.actions[-1] != IDLE or tables.paulis[-1].any() or tables.angles[-1].any():
        return None
    return tables.select(np.arange(len(states) - 1), np.arange(len(states)))


def _waits(shortest: int, longest: int, slots: int) -> np.ndarray:
    """Times after the start at which the wait might end, all in the first slot."""
    count = 2 + int(np.log(longest / (shortest + 1)) / np.log(_SPACING))
    return (
        np.unique(np.ceil(np.geomspace(shortest + 1, longest, count) / slots)).astype(int) * slots
    )


def _exposure(engine: Engine) -> float:
    """What the bare data qubit loses in a step."""
    maps = engine.start()
    for _ in engine.problem.slots:
        maps = engine.branch(maps, IDLE).maps
    return float(1 - engine.axis_norms(maps).min()) / len(engine.problem.slots)


def _cycle(problem: Problem, encoder: Controller, wait: int, renewal: Controller) -> Controller:
    """Encode, wait, and renew.

    The renewal's state 0 is the wait's last step, and its edges to state 0 lead back to the start.
    """
    first = encoder.num_states + wait - 1
    successors = np.full((wait - 1, max_outcomes(problem)), NO_EDGE)
    successors[:, 0] = np.arange(encoder.num_states, first) + 1
    states = np.arange(renewal.num_states)
    parts = [
        encoder,
        Controller.build(np.full(wait - 1, IDLE), successors),
        renewal.select(states, np.where(states > 0, states + first, 0)),
    ]
    return concatenate(parts)


class _Renewal:
    """A program's ending, unrolled by outcomes, with the steps that then restore the register.

    It follows a batch of maps, one for each wait, and makes its choices for the one at ``row``.

    Attributes:
        bloch_maps: (batch, 3, 4) what one period does to the data qubit.
        steps: The mean number of steps that the renewal takes.
    """

    def __init__(
        self,
        transfer: TransferMap,
        encoder: Controller,
        program: Program,
        exposure: float,
        row: int,
    ) -> None:
        self._engine, self._problem = transfer.engine, transfer.engine.problem
        self._ending, self._exposure, self._row = program.ending, exposure, row
        self._allowed = actions_beside(transfer)
        self._usable = np.flatnonzero(self._allowed.any(axis=0)).tolist()
        touched = {qubit for a in encoder.actions for qubit in self._problem.actions[a].qubits}
        self._others = sorted(touched - {self._problem.data_qubit})
        self._turns = self._data_circuits()
        shape = (_MOST_STATES, max_outcomes(self._problem))
        self._tables = Controller.build(np.full(shape[0], IDLE), np.full(shape, NO_EDGE))
        self._count, self.steps = 1, 0.0
        self.bloch_maps: np.ndarray = np.zeros((1, 3, 4))

    def controller(self) -> Controller:
        """The states, with equal ones merged. State 0 idles, and edges to it end the renewal."""
        states = np.arange(self._count)
        return graph.minimise(self._tables.select(states, states), states == 0)[0]

    def follow(self, edges: _Edges, maps: Maps, state: int, left: int, taken: int) -> None:
        """Continue ``edges`` with the ending's ``state``, which has ``left`` steps to go."""
        engine, ending = self._engine, self._ending
        stopping, finishing = self._values(maps[[self._row]], state, left)
        if stopping >= finishing:
            return self._restore(edges, maps, taken)
        action = int(ending.actions[state])
        # The ending idles only to have a fixed length, which a renewal need not have.
        if action == IDLE and len(self._allowed) == 1:
            maps = self._correct(edges, maps, ending.paulis[state, 0], ending.angles[state, 0])
            return self.follow(edges, maps, ending.successors[state, 0], left - 1, taken)
        node, branches = self._add(edges, action), self._branches(maps, action)
        chances = np.array([engine.probabilities(after)[self._row] for after in branches])
        for outcome, after in enumerate(branches):
            if outcome == chances.argmax() or chances[outcome] > _IMPOSSIBLE:
                alike = np.flatnonzero((chances <= _IMPOSSIBLE) & (outcome == chances.argmax()))
                leaving = [(node, other) for other in {outcome, *alike.tolist()}]
                fix = ending.paulis[state, outcome], ending.angles[state, outcome]
                after = self._correct(leaving, after, *fix)
                self.follow(leaving, after, ending.successors[state, outcome], left - 1, taken + 1)
        return None

    def _values(self, maps: Maps, state: int, left: int) -> tuple[float, float]:
        """The trace of the Bloch matrix if the ending stops here, and the most if it goes on.

        An ending fills its fixed length with steps that gain next to nothing, and cost a renewal
        an unprotected step each.
        """
        engine, ending = self._engine, self._ending
        now = engine.bloch_maps(maps)
        stopping = float(np.trace(bloch.best_rotations(now)[0] @ now[0, :, 1:]))
        if not left or engine.probabilities(maps)[0] <= _IMPOSSIBLE:
            return stopping, -np.inf
        action, finishing = int(ending.actions[state]), 0.0
        is_skipped = action == IDLE and len(self._allowed) == 1
        for outcome, after in enumerate([maps] if is_skipped else self._branches(maps, action)):
            after = engine.correct(
                after, ending.paulis[state, outcome], ending.angles[state, outcome]
            )
            finishing += max(self._values(after, ending.successors[state, outcome], left - 1))
        return stopping, finishing

    def _restore(self, edges: _Edges, maps: Maps, taken: int) -> None:
        """Return the other qubits to 0, turn the data qubit back, and end in the first slot."""
        engine, first = self._engine, self._count
        for qubit in self._others:
            edges, maps = self._clear(edges, maps, qubit)
        start, best = engine.start().sectors[0], None
        for circuit in self._turns:
            after, actions = maps, self._scheduled(int(maps.slots[0]), circuit, to_end=True)
            for action in actions:
                after = engine.branch(after, action).maps
            values = _PAULI_SIGNS @ np.diag(engine.bloch_maps(after)[self._row, :, 1:])
            if (after.sectors[0] == start).all() and (best is None or values.max() > best[0]):
                best = values.max(), int(values.argmax()), actions, after
        if best is None:
            raise _NoRenewal
        _, letter, actions, maps = best
        for action in actions:
            edges = [(self._add(edges, action), 0)]
        turned = engine.bloch_maps(maps)[self._row, :, 1:] * _PAULI_SIGNS[letter]
        angle = np.arctan2(turned[0, 1] - turned[1, 0], turned[0, 0] + turned[1, 1])
        angle *= engine.has_rz and 1e-6 < abs(angle) < np.pi / 2
        maps = self._correct(edges, maps, on(letter, self._problem.data_qubit), angle)
        for edge in edges:
            self._tables.successors[edge] = 0
        self.bloch_maps = self.bloch_maps + engine.bloch_maps(maps)
        self.steps += engine.probabilities(maps)[self._row] * (taken + self._count - first)

    def _clear(self, edges: _Edges, maps: Maps, qubit: int) -> tuple[_Edges, Maps]:
        """Put a qubit in 0: by a free flip if its value is known, or else by a collapse."""
        engine = self._engine
        chance = engine.probabilities(maps)[self._row]
        # Measuring exposes the data qubit for a step, which a small doubt is not worth.
        least = (chance - abs(self._z(maps, qubit))) / 2 - 2 * self._exposure * chance
        best = None
        for action in self._usable if least > 0 else []:
            given = self._problem.actions[action]
            if given.qubits == (qubit,) and any(isinstance(s, Collapse) for s in given.stages):
                actions, before = self._scheduled(int(maps.slots[0]), [action]), maps
                for waiting in actions[:-1]:
                    before = engine.branch(before, waiting).maps
                branches = self._branches(before, action)
                doubt = (chance - sum(abs(self._z(after, qubit)) for after in branches)) / 2
                if doubt < least:
                    least, best = doubt, (actions, branches)
        if best is None:
            return edges, self._correct(edges, maps, on(X, qubit) * (self._z(maps, qubit) < 0))
        for action in best[0]:
            edges = [(node := self._add(edges, action), 0)]
        edges = [(node, outcome) for outcome in range(len(best[1]))]
        flipped = [
            self._correct([edge], after, on(X, qubit) * (self._z(after, qubit) < 0))
            for edge, after in zip(edges, best[1], strict=True)
        ]
        return edges, Maps(flipped[0].sectors, np.sum([each.vectors for each in flipped], axis=0))

    def _z(self, maps: Maps, qubit: int) -> float:
        """The trace of Z on ``qubit`` times ρ_0."""
        strings, values = self._engine.pauli_expansion(maps[[self._row]])
        return float(values[0, strings[0, :, 0] == on(Z, qubit), 0].sum())

    def _branches(self, maps: Maps, action: int) -> list[Maps]:
        after, _, outcomes = self._engine.branch(maps, action)
        if self._engine.is_lost(after.sectors).any():
            raise _NoRenewal
        return [after[outcomes == outcome] for outcome in range(outcomes.max() + 1)]

    def _add(self, edges: _Edges, action: int) -> int:
        """A new state, to which ``edges`` lead."""
        if self._count == _MOST_STATES:
            raise _NoRenewal
        node, self._count = self._count, self._count + 1
        self._tables.actions[node] = action
        for edge in edges:
            self._tables.successors[edge] = node
        return node

    def _correct(self, edges: _Edges, maps: Maps, string: int, angle: float = 0.0) -> Maps:
        """Add a correction after those that ``edges`` have."""
        for edge in edges:
            # An edge turns first, and an X or a Y reverses the turn that passes through it.
            letter = self._tables.paulis[edge] >> 2 * self._problem.data_qubit & 3
            self._tables.angles[edge] += angle * _PAULI_SIGNS[letter, 2]
            self._tables.paulis[edge] ^= string
        return self._engine.correct(maps, string, angle)

    def _scheduled(self, slot: int, circuit: Sequence[int], *, to_end: bool = False) -> list[int]:
        """The circuit from ``slot`` on, with idling until a slot allows each action."""
        slots, actions = len(self._allowed), list[int]()
        for action in circuit:
            while not self._allowed[(slot + len(actions)) % slots, action]:
                actions.append(IDLE)
            actions.append(action)
        return actions + [IDLE] * (-(slot + len(actions)) % slots * to_end)

    def _data_circuits(self) -> list[tuple[int, ...]]:
        """The shortest circuits on the data qubit, one for each rotation up to Paulis."""
        gates = {}
        for index in self._usable:
            stages = self._problem.actions[index].stages
            on_data = self._problem.actions[index].qubits == (self._problem.data_qubit,)
            if on_data and len(stages) == 1 and not isinstance(stages[0], Collapse):
                gates[index] = stages[0].ptm
        found, seen = [(tuple[int, ...](), np.eye(4))], {np.eye(4).tobytes()}
        for circuit, before in found:
            for index, gate in gates.items():
                key = np.abs(gate @ before).round(6).tobytes()
                if key not in seen and len(found) < 24:
                    seen.add(key)
                    found.append(((*circuit, index), gate @ before))
        return [circuit for circuit, _ in found]
