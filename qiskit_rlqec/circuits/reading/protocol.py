"""The controller that does what a user's dynamic circuit does, over and over."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Delay

from ...control import graph
from ...control.compiling.encoders import encoder_for
from ...control.controller import NO_EDGE, Controller, max_outcomes
from ...control.scoring.transfer_map import NeedsDenseEngine, unfold
from ...problem import paulis
from ...problem.limits import MAX_DENSE_QUBITS, MAX_STATES
from ...problem.problem import IDLE, Problem
from ...problem.readers.foreign import described
from ...simulation.choice import exact_engine
from .expressions import bit_mask, spread
from .flowchart import END, Apply, Flowchart
from .matching import Match, Matcher, words

# Before those that act alike are merged.
MAX_UNMERGED_STATES = 3 * MAX_STATES
# Instructions and passes of loops between one action and the next.
MAX_FREE_INSTRUCTIONS = 200_000


class _Place(NamedTuple):
    """A point in a run, which is all that its future depends on."""

    part: int  # the encoder or the cycle
    node: int
    word: int
    slot: int


class _State(NamedTuple):
    """An action that is taken ``length`` times in a row, which only idling is more than once."""

    action: int
    length: int
    edges: list[tuple[int, int]]  # a Pauli string and a state, for each outcome


def read_protocol(
    problem: Problem, cycle: QuantumCircuit, stabilizers: Any, encoder: QuantumCircuit | None
) -> Controller:
    """Encode once, and then repeat ``cycle`` for ever; see ``Policy.from_circuit``."""
    if stabilizers is not None and encoder is not None:
        raise ValueError("give stabilizers or encoder, not both")
    given = {"cycle": cycle} if encoder is None else {"encoder": encoder, "cycle": cycle}
    matcher = Matcher(problem)
    parts = [_Part(name, circuit, matcher) for name, circuit in given.items()]
    opening: list[tuple[int, int]] = []
    if stabilizers is not None:
        found = encoder_for(problem, stabilizers)
        opening = list(zip(found.circuit, found.corrections(), strict=True))
    controller = _expand(problem, _Explorer(problem, parts).explore(opening))
    return _split_by_sector(problem, controller) if problem.is_clifford else controller


class _Part:
    """One circuit, with every instruction checked, even those that no outcomes lead to.

    Attributes:
        matches: For each node that is a step or a Pauli, which.
        delays: For each node that is a delay, its steps.
    """

    def __init__(self, name: str, circuit: Any, matcher: Matcher) -> None:
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"{name} must be a QuantumCircuit, got {described(circuit)}")
        self.name = name
        self.matches: dict[int, Match] = {}
        self.delays: dict[int, int] = {}
        with self.named():
            self.chart = Flowchart(circuit, repeats=name == "cycle")
            for index, node in self.chart.instructions():
                if isinstance(node.operation, Barrier):
                    continue
                if max(node.qubits, default=0) >= (count := matcher.problem.num_qubits):
                    raise ValueError(f"{words(node)} is outside the problem's {count} qubits")
                if isinstance(node.operation, Delay):
                    self.delays[index] = _steps_of(node)
                else:
                    self.matches[index] = matcher.match(node)

    @contextmanager
    def named(self) -> Iterator[None]:
        """Errors say which argument is at fault."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None


def _steps_of(delay: Apply) -> int:
    length, unit = delay.operation.params[0], delay.operation.unit
    if unit != "dt" or not isinstance(length, Real):
        raise ValueError(
            f"{words(delay)} has the unit {unit!r} or no fixed length; write delay(k) for k steps"
        )
    return int(length)  # type: ignore[call-overload]


class _Explorer:
    """Finds the places at which a step begins, breadth first, and makes each a state."""

    def __init__(self, problem: Problem, parts: Sequence[_Part]) -> None:
        self.problem, self.parts = problem, parts
        self.states: list[_State] = []
        self.edges: dict[_Place, tuple[int, int]] = {}
        # The edges still to be found: each state's list, and the places after its outcomes.
        self.open: list[tuple[list[tuple[int, int]], int, list[_Place]]] = []

    def explore(self, opening: Sequence[tuple[int, int]]) -> list[_State]:
        """The states of ``opening`` (actions and corrections), and then those of the circuits."""
        slots = len(self.problem.slots)
        start = _Place(0, self.parts[0].chart.start, 0, len(opening) % slots)
        if not opening and self._edge(start)[0]:
            # A correction needs a step to follow, so a Pauli before the first one gets its own.
            return _Explorer(self.problem, self.parts).explore([(IDLE, 0)])
        if opening:
            self._chain([(action, 1, pauli) for action, pauli in opening], [start])
        for edges, pauli, places in self.open:
            edges += [(pauli ^ more, state) for more, state in map(self._edge, places)]
        return self.states

    def _chain(self, steps: Sequence[tuple[int, int, int]], places: list[_Place]) -> int:
        """Add states that each have an action, a length and a correction; return the first."""
        first = len(self.states)
        if first + len(steps) > MAX_UNMERGED_STATES:
            raise _too_many_states(f"more than {MAX_UNMERGED_STATES:,}")
        for k, (action, length, pauli) in enumerate(steps, 1):
            self.states.append(_State(action, length, [(pauli, first + k)] * (k < len(steps))))
        self.open.append((self.states[-1].edges, steps[-1][2], places))
        return first

    def _edge(self, place: _Place) -> tuple[int, int]:
        """The Paulis from ``place`` to the next step, and the state that takes that step."""
        pauli = 0
        passed: dict[_Place, int] = {}
        while (place := self._settled(place)) not in self.edges:
            part = self.parts[place.part]
            with part.named():
                if place in passed or len(passed) > MAX_FREE_INSTRUCTIONS:
                    raise ValueError(
                        "on some outcomes it goes round without taking a step; every pass needs an "
                        "action or a delay, as Paulis and stores take no time"
                    )
                passed[place] = pauli
                match = part.matches.get(place.node)
                if match is not None and match.actions:
                    self.edges[place] = 0, self._act(place, match)
                    continue
                flips, waits, following = self._pause(place)
                if waits:
                    self.edges[place] = flips, self._chain(waits, [following])
                else:
                    pauli, place = pauli ^ flips, following
        more, state = self.edges[place]
        for earlier, before in passed.items():
            self.edges[earlier] = pauli ^ before ^ more, state
        return pauli ^ more, state

    def _settled(self, place: _Place) -> _Place:
        """The place once the logic has run, without the bits that no longer matter."""
        part = self.parts[place.part]
        with part.named():
            node, word, _, _ = part.chart.advance(place.node, place.word)
        return _Place(place.part, node, word, place.slot)

    def _act(self, place: _Place, match: Match) -> int:
        node: Any = self.parts[place.part].chart.nodes[place.node]
        allowed = [action for action in match.actions if self.problem.allowed[place.slot, action]]
        if not allowed:
            raise ValueError(
                f"{words(node)} falls in slot {place.slot}, which does not allow it; a delay can "
                "move it to one that does"
            )
        kept, slot = (
            place.word & ~bit_mask(match.places),
            (place.slot + 1) % len(self.problem.slots),
        )
        outcomes = (kept | spread(k, match.places) for k in range(2 ** len(match.places)))
        places = [_Place(place.part, node.following, word, slot) for word in outcomes]
        return self._chain([(allowed[0], 1, 0)], places)

    def _pause(self, place: _Place) -> tuple[int, list[tuple[int, int, int]], _Place]:
        """Read delays, Paulis and barriers up to the next action, or the end of a pass.

        Returns the Paulis at the start, the waits for ``_chain``, and the place after them.
        """
        part, index, word = self.parts[place.part], place.node, place.word
        node, chart = part.chart.nodes[index], part.chart
        if not isinstance(node, Apply):
            if index == END and place.part + 1 < len(self.parts):
                return 0, [], _Place(place.part + 1, self.parts[-1].chart.start, 0, place.slot)
            return 0, [], place._replace(node=node.following)
        run = []
        while isinstance(node, Apply) and not part.matches.get(index, Match(())).actions:
            run.append((node.qubits, part.delays.get(index), part.matches.get(index)))
            index, word, _, _ = chart.advance(node.following, word)
            node = chart.nodes[index]
        flips, length = _schedule(run)
        times = sorted({0, length, *(time for time, string in flips.items() if string)})
        waits = [(IDLE, end - start, flips[end]) for start, end in pairwise(times)]
        slot = (place.slot + length) % len(self.problem.slots)
        return flips[0], waits, _Place(place.part, index, word, slot)


def _schedule(
    run: Sequence[tuple[tuple[int, ...], int | None, Match | None]],
) -> tuple[dict[int, int], int]:
    """The Pauli string at each time of a pause, and its length. Each qubit has its own clock."""
    clocks = {qubits[0]: 0 for qubits, delay, _ in run if delay is not None}
    flips: dict[int, int] = defaultdict(int)
    for qubits, delay, match in run:
        if delay is not None:
            clocks[qubits[0]] += delay
        elif match is None:
            timed = [qubit for qubit in qubits if qubit in clocks]
            clocks |= dict.fromkeys(timed, max((clocks[qubit] for qubit in timed), default=0))
        else:
            for letter, qubit in paulis.unpack(match.pauli):
                # On a qubit with no delay of its own, a Pauli follows all that was written before.
                time = clocks.get(qubit, max(clocks.values(), default=0))
                flips[time] ^= paulis.pack([(letter, qubit)])
    return flips, max(clocks.values(), default=0)


def _expand(problem: Problem, states: Sequence[_State]) -> Controller:
    """Merge the states that act alike, and then give a wait one state for each of its steps."""
    tables = np.zeros((2, len(states), max_outcomes(problem)), dtype=np.int64)
    tables[1] = NO_EDGE
    for row, state in enumerate(states):
        tables[:, row, : len(state.edges)] = np.transpose(state.edges)
    actions = [state.action for state in states]
    lengths = np.array([min(state.length, 2**40) for state in states])
    compact, kept, _ = graph.minimise(Controller.build(actions, tables[1], tables[0]), lengths)
    lengths = lengths[kept]
    if lengths.sum() > MAX_STATES:
        raise ValueError(f"cycle: {_too_many_states(f'{lengths.sum():,}')}")
    lasts = np.cumsum(lengths) - 1
    whole = compact.select(np.repeat(np.arange(len(kept)), lengths), lasts - lengths + 1)
    waiting = np.setdiff1d(np.arange(whole.num_states), lasts)
    whole.successors[waiting, 0], whole.paulis[waiting, 0] = waiting + 1, 0
    return whole


def _split_by_sector(problem: Problem, controller: Controller) -> Controller:
    """Copy each state that is reached with different stabilisers, as the Clifford engine needs.

    The copies take the same actions; they only remember, say, in which basis an ancilla was left.
    """
    try:
        split = unfold(exact_engine(problem), controller)[0].controller
    except NeedsDenseEngine:
        if problem.num_qubits > MAX_DENSE_QUBITS:
            raise ValueError(
                "cycle: on some outcomes it measures or resets the logical qubit itself, or its "
                "gates never return to the same stabilisers. Do its checks belong to the code? In "
                "a Qiskit label, qubit 0 is the last letter"
            ) from None
        return controller
    return split if controller.num_states < split.num_states <= MAX_STATES else controller


def _too_many_states(count: str) -> ValueError:
    return ValueError(
        f"it needs {count} states, above the limit of {MAX_STATES:,}: one for each step, and each "
        "value there of the clbits that a later condition reads. Shorten its delays, or remember "
        "fewer outcomes"
    )
