"""The controller that does what a user's dynamic circuit does, over and over."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ...control import graph
from ...control.builder import Builder, Edges
from ...control.compiling.encoders import encoder_for
from ...control.controller import Controller
from ...control.scheduling import schedule
from ...control.scoring.transfer_map import NeedsDenseEngine, unfold
from ...problem import checks
from ...problem.limits import MAX_DENSE_QUBITS, MAX_STATES
from ...problem.problem import Problem
from ...simulation.choice import exact_engine
from .expressions import bit_mask, spread
from .flowchart import END, Apply
from .matching import Matcher
from .parts import Part
from .records import decoded
from .timeline import Correction, Moment, Position, Timeline, lay_out

# Before those that act alike are merged.
MAX_UNMERGED_STATES = 3 * MAX_STATES
# Pieces of the circuit and passes of loops between one step and the next.
MAX_FREE_INSTRUCTIONS = 200_000

_DECODED = (
    "The circuit only records its syndromes, so a decoder was added. It corrects as they come, "
    "with a limited memory."
)


class Protocol(NamedTuple):
    """A controller, and what a reader of its policy should be told."""

    controller: Controller
    notes: tuple[str, ...] = ()


def protocol_for(
    problem: Problem, cycle: QuantumCircuit, stabilizers: Any, encoder: QuantumCircuit | None
) -> Protocol:
    """Encode once, and then repeat ``cycle`` for ever; see ``Policy.from_circuit``."""
    if stabilizers is not None and encoder is not None:
        raise ValueError("give stabilizers or encoder, not both")
    if problem.has_levels:
        raise ValueError(
            f"problem has the levels {list(problem.dims)}, but a Qiskit circuit is read only on "
            "qubits; use train_policy, or baselines.binomial"
        )
    problem = problem.base
    given = {"cycle": cycle} if encoder is None else {"encoder": encoder, "cycle": cycle}
    matcher = Matcher(problem)
    parts = [Part(name, circuit, matcher) for name, circuit in given.items()]
    controller = _as_written(matcher.problem, parts, stabilizers)
    if any(part.herald for part in parts) and _first_discard(controller) > problem.steps:
        checks.warn(
            f"nothing can set the register herald within the problem's {problem.steps} steps, so "
            "no run is discarded"
        )
    if (better := decoded(problem, controller)) is not None:
        if better is controller:
            return Protocol(controller)
        checks.warn(f"{_DECODED} The policy's scores and circuit include those corrections.")
        return Protocol(better, (_DECODED,))
    if unread := sorted({qubit for part in parts for qubit in part.unread()}):
        message = (
            f"No condition reads some outcomes of the qubits {unread}, so they are forgotten. "
            "Decoding their record afterwards may do better than this policy's scores."
        )
        checks.warn(message)
        return Protocol(controller, (message,))
    return Protocol(controller)


def _as_written(problem: Problem, parts: Sequence[Part], stabilizers: Any) -> Controller:
    """The controller of the circuits alone, with the states that act alike merged."""
    builder, edges, steps = Builder(problem), Edges(), 0
    if stabilizers is not None:
        found = encoder_for(problem.base, stabilizers)
        edges = builder.extend(edges, found.circuit, found.correction)
        steps = schedule(problem, found.circuit).steps
    controller = _Explorer(problem, parts, builder).explore(edges, steps)
    controller = graph.minimise(controller, controller.durations)[0]
    controller = controller.compressed()
    if controller.num_states > MAX_STATES:
        raise _too_many_states(f"{controller.num_states:,}")
    return _split_by_sector(problem, controller) if problem.is_clifford else controller


class _Place(NamedTuple):
    """A moment of a run, and all that its future depends on. Each place is a state.

    Attributes:
        is_spoiled: Whether the encoder left its herald set.
        discards: Whether a run that ends here is discarded.
    """

    part: int
    timeline: Timeline
    moment: int
    word: int
    is_spoiled: bool
    discards: bool


class _Explorer:
    """Follows every outcome, breadth first."""

    def __init__(self, problem: Problem, parts: Sequence[Part], builder: Builder) -> None:
        self.problem, self.parts, self.builder = problem, parts, builder
        self.states: dict[_Place, int] = {}
        self.queue: list[_Place] = []
        self.timelines: dict[tuple[int, Position, int | None], Timeline] = {}
        self.entries: dict[tuple[int, Position, int, bool], tuple[Correction, _Place]] = {}

    def explore(self, edges: Edges, steps: int) -> Controller:
        """Go on from ``edges``, to which ``steps`` steps lead."""
        start = Position(self.parts[0].chart.start, steps % len(self.problem.slots))
        correction, place = self._enter(0, start, 0, False)
        if any(correction) and not edges:
            # A correction needs a step to follow, so one before the first step gets its own.
            return self.explore(self.builder.wait(edges, 1), 1)
        self._link(edges, correction, place)
        for place in self.queue:
            for edge in self.builder.exits(self.states[place]):
                self._link([edge], *self._after(place, edge[1]))
        return self.builder.controller()

    def _link(self, edges: Edges, correction: Correction, place: _Place) -> None:
        if place not in self.states:
            if len(self.builder) >= MAX_UNMERGED_STATES:
                raise _too_many_states(f"more than {MAX_UNMERGED_STATES:,}")
            moment = place.timeline.moments[place.moment]
            with self.parts[place.part].named():
                action = self.builder.layer(moment.actions)
            self.states[place] = self.builder.add([], action, moment.steps, discards=place.discards)
            self.queue.append(place)
        self.builder.link(self.builder.correct(edges, *correction), self.states[place])

    def _after(self, place: _Place, outcome: int) -> tuple[Correction, _Place]:
        """The correction and the place that follow an outcome."""
        part, timeline = self.parts[place.part], place.timeline
        moment = timeline.moments[place.moment]
        measured = spread(outcome, moment.places)
        word = place.word & ~bit_mask(moment.places) | measured
        if raised := measured & part.in_turn:
            word = word & ~part.in_turn | raised & -raised
        with part.named():
            word = _stored(moment, word)
        if place.moment + 1 < len(timeline.moments):
            discards = place.is_spoiled or bool(word & part.herald)
            following = place._replace(moment=place.moment + 1, word=word, discards=discards)
            return moment.correction, following
        if (key := (place.part, timeline.end, word, place.is_spoiled)) not in self.entries:
            self.entries[key] = self._enter(*key)
        more, following = self.entries[key]
        return moment.correction.then(more, self.problem.data_qubit), following

    def _enter(
        self, number: int, position: Position, word: int, is_spoiled: bool
    ) -> tuple[Correction, _Place]:
        """Run what takes no time; return its correction, and the place at which time goes on."""
        correction, passed = Correction(), set[tuple[int, Position, int]]()
        # A run that ends with a pass is judged before the next one touches the herald.
        verdicts: list[bool] = []
        while True:
            part = self.parts[number]
            with part.named():
                index, word, _, _ = part.chart.advance(position.node, word)
                position, node = position._replace(node=index), part.chart.nodes[index]
                if (number, position, word) in passed or len(passed) > MAX_FREE_INSTRUCTIONS:
                    raise ValueError(
                        "on some outcomes it goes round without taking a step; every pass needs an "
                        "action or a delay, as corrections and stores take no time"
                    )
                passed.add((number, position, word))
                if isinstance(node, Apply):
                    timeline = self._timeline(number, position, word)
                    first = timeline.moments[0]
                    word, position = _stored(first, word), timeline.end
                    correction = correction.then(first.correction, self.problem.data_qubit)
                    if len(timeline.moments) > 1:
                        verdicts.append(is_spoiled or bool(word & part.herald))
                        return correction, _Place(
                            number, timeline, 1, word, is_spoiled, verdicts[0]
                        )
                    continue
            position = position._replace(node=node.following)
            if index == END:
                verdicts.append(is_spoiled or bool(word & part.herald))
            if index == END and number + 1 < len(self.parts):
                number, word, is_spoiled = number + 1, 0, verdicts[-1]
                position = position._replace(node=self.parts[number].chart.start)

    def _timeline(self, number: int, position: Position, word: int) -> Timeline:
        known = self.timelines
        timeline = known.get((number, position, None)) or known.get((number, position, word))
        if timeline is None:
            timeline = lay_out(self.parts[number], position, word)
            known[number, position, None if timeline.is_general else word] = timeline
        return timeline


def _stored(moment: Moment, word: int) -> int:
    """The word after a moment's stores, without the bits that no longer matter."""
    for store in moment.stores:
        word = store.apply(word)
    return word & moment.live


def _first_discard(controller: Controller) -> float:
    """The fewest steps after which some outcomes lead to a state that discards."""
    sources, outcomes = controller.edges()
    ends = sources, controller.successors[sources, outcomes]
    links = np.unique(np.column_stack(ends), axis=0).T
    lengths = csr_array((controller.durations[links[0]], links), (controller.num_states,) * 2)
    return float(dijkstra(lengths, indices=0)[controller.discards].min(initial=np.inf))


def _split_by_sector(problem: Problem, controller: Controller) -> Controller:
    """Copy each state that is reached with different stabilisers, as the Clifford engine needs.

    The copies take the same actions; they only remember, say, in which basis an ancilla was left.
    """
    try:
        engine = exact_engine(problem.with_actions(controller.extra))
        split = unfold(engine, controller)[0].controller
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
        f"cycle: it needs {count} states, above the limit of {MAX_STATES:,}: one for each action "
        "or wait, and each value there of the clbits that a later condition reads. Shorten it, or "
        "remember fewer outcomes"
    )
