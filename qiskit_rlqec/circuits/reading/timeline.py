"""Schedule a straight piece of a user's circuit, as soon as possible.

As in Qiskit, each qubit and clbit has its own clock. Under ``problem.parallel`` a piece reaches to
the next condition or the end of the pass. Otherwise it is one action, or all that lies between two.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from ...problem import checks, paulis
from ...problem.limits import MAX_EXPANDED_STATES
from .expressions import Assignment, bit_mask
from .flowchart import Apply, Assign, BoxEdge
from .matching import Match, words
from .parts import Part

# A time this close to a whole step is not worth a warning.
_WHOLE = 1e-6


class Correction(NamedTuple):
    """RZ on the data qubit, and then a Pauli string."""

    string: int = 0
    angle: float = 0.0

    def then(self, other: Correction, data_qubit: int) -> Correction:
        """Both, as one. An X or a Y reverses the turn that passes through it."""
        flips = self.string >> 2 * data_qubit & 3 in (1, 2)
        return Correction(self.string ^ other.string, self.angle + other.angle * (1 - 2 * flips))


class Box(NamedTuple):
    """An open box, which ends at ``end`` if it has a duration."""

    qubits: tuple[int, ...]
    end: float | None


class Position(NamedTuple):
    """Where a piece starts. All the qubits are free there."""

    node: int
    slot: int
    boxes: tuple[Box, ...] = ()


@dataclass
class Moment:
    """The actions that start in one step, and what happens until the next such step.

    Attributes:
        places: The bit of the word for each bit of the actions' outcome.
        stores, correction: They come at its end.
        live: The bits of the word that matter after it.
    """

    steps: int = 0
    actions: list[int] = field(default_factory=list)
    places: list[int] = field(default_factory=list)
    stores: list[Assignment] = field(default_factory=list)
    correction: Correction = field(default_factory=Correction)
    live: int = 0


@dataclass(eq=False)
class Timeline:
    """A scheduled piece. Its first moment has no steps, and holds what comes before the others.

    Attributes:
        is_general: Whether it holds for any word, since no logic was run to find it.
    """

    moments: list[Moment]
    end: Position
    is_general: bool


def lay_out(part: Part, start: Position, word: int) -> Timeline:
    """The piece that starts at an ``Apply``."""
    chart, nodes, index = part.chart, [], start.node
    is_general = True
    if part.problem.parallel:
        while isinstance(node := chart.nodes[index], Apply | Assign):
            nodes.append(index)
            index = node.following
    elif _is_action(part, index):
        nodes, index = [index], chart.nodes[index].following
    else:
        while isinstance(node := chart.nodes[index], Apply) and not _is_action(part, index):
            nodes.append(index)
            index, word, _, _ = chart.advance(node.following, word)
            is_general &= index == node.following
    moments, boxes = _Scheduler(part, start, nodes).run()
    if not is_general:
        moments[-1].stores.append(Assignment(lambda _: word, 0, -1))
    needed = chart.live[index]
    for moment in reversed(moments):
        moment.live, stores, moment.stores = needed, moment.stores, []
        for store in reversed(stores):
            if store.writes & needed:
                moment.stores.append(store)
                needed = needed & ~store.writes | store.reads | part.herald
        moment.stores.reverse()
        needed = needed & ~bit_mask(moment.places) | part.herald
    slot = (start.slot + sum(moment.steps for moment in moments)) % len(part.problem.slots)
    return Timeline(moments, Position(index, slot, boxes), is_general)


def _is_action(part: Part, index: int) -> bool:
    return index in part.matches and bool(part.matches[index].actions)


class _Scheduler:
    """Clocks count steps from the last slot 0. That of clbit k has the key ``~k``."""

    def __init__(self, part: Part, start: Position, nodes: Sequence[int]) -> None:
        self.part, self.problem, self.nodes, self.first = part, part.problem, nodes, start.slot
        self.clocks: dict[int, float] = defaultdict(lambda: start.slot)
        self.boxes = [_shifted(box, start.slot) for box in start.boxes]
        # Actions by the step in which they start, and the rest by the step before which it comes.
        self.starting: dict[int, Moment] = defaultdict(Moment)
        self.corrections: dict[int, Correction] = defaultdict(Correction)
        self.stores: list[tuple[float, Assignment]] = []
        self.waiting = {qubit for box in start.boxes for qubit in box.qubits}
        for index in nodes:
            if index in part.lengths and isinstance(node := part.chart.nodes[index], Apply):
                self.waiting.update(node.qubits)

    def run(self) -> tuple[list[Moment], tuple[Box, ...]]:
        """The moments, and the boxes that are still open after them."""
        for index in self.nodes:
            node, match = self.part.chart.nodes[index], self.part.matches.get(index)
            if isinstance(node, Assign):
                wires = [~k for k in range(node.uses.bit_length()) if node.uses >> k & 1]
                self.stores.append((self._line_up(wires), node.assignment))
            elif isinstance(node, Apply) and match is None:
                self._wait(index, node)
            elif isinstance(node, Apply) and match is not None:
                (self._act if match.actions else self._correct)(node, match)
        boxes = tuple(_shifted(box, -self._line_up(box.qubits)) for box in self.boxes)
        for box in boxes:
            _check_room(box, 0)
        return self._moments(), boxes

    def _line_up(self, wires: Sequence[int], until: float | None = None) -> float:
        """Let some wires wait for one another, or until a given time, and return that time."""
        if until is None:
            until = max((self.clocks[wire] for wire in wires), default=self.first)
        self.clocks.update(dict.fromkeys(wires, until))
        return until

    def _wait(self, index: int, node: Apply) -> None:
        """A delay, a barrier or the edge of a box. One with no qubits holds up them all."""
        qubits = node.qubits or tuple(range(self.problem.num_qubits))
        now, length = self._line_up(qubits), self.part.lengths.get(index)
        end = None if length is None else self.part.steps.end(now, length)
        if not isinstance(node.operation, BoxEdge):
            self._line_up(qubits, end)
        elif node.operation.is_start:
            self.boxes.append(Box(qubits, end))
        else:
            _check_room(box := self.boxes.pop(), now)
            self._line_up(qubits, box.end)

    def _act(self, node: Apply, match: Match) -> None:
        problem, places = self.problem, [node.clbits[bit] for bit in match.order]
        wires = [*problem.actions[match.actions[0]].qubits, *node.qubits, *(~k for k in places)]
        step = self._whole(self._line_up(wires))
        slot = step % len(problem.slots)
        action = next((action for action in match.actions if problem.allowed[slot, action]), None)
        if action is None:
            raise ValueError(
                f"{words(node.operation, node.qubits)} falls in slot {slot}, which does not allow "
                "it; a delay can move it to one that does"
            )
        if self.part.matcher.is_turned(action, node.qubits):
            label = checks.printable(problem.actions[action].label)
            self.part.warn_once(
                label,
                f"{words(node.operation, node.qubits)} gets the error of {label!r}, which is not "
                "the same in both directions; give the problem this direction as well",
            )
        self.starting[step].actions.append(action)
        self.starting[step].places += places
        self._line_up(wires, step + int(problem.durations[action]))

    def _correct(self, node: Apply, match: Match) -> None:
        data = self.problem.data_qubit
        pieces = [(q, Correction(paulis.pack([(p, q)]))) for p, q in paulis.unpack(match.pauli)]
        for qubit, piece in pieces + [(data, Correction(0, match.angle))] * bool(match.angle):
            time = self._line_up(node.qubits)
            if not self.problem.parallel and qubit not in self.waiting:
                # On a qubit with no wait of its own, it follows all that was written before.
                time = max(self.clocks.values())
            step = self._whole(time)
            self.corrections[step] = self.corrections[step].then(piece, data)

    def _whole(self, time: float) -> int:
        if time > MAX_EXPANDED_STATES:
            raise ValueError(
                f"it waits for {time:,.0f} steps, above the limit of {MAX_EXPANDED_STATES:,}"
            )
        step = math.floor(time + 0.5 + _WHOLE)
        if abs(step - time) > _WHOLE:
            self.part.warn_once(
                "rounding",
                f"waits are rounded to the nearest end of a step: one of {time - self.first:.6g} "
                f"steps lasts {step - self.first}",
            )
        return step

    def _moments(self) -> list[Moment]:
        last = self._whole(max(self.clocks.values(), default=self.first))
        corrected = (step for step, correction in self.corrections.items() if any(correction))
        cuts = {self.first, last, *self.starting, *corrected}
        # A wait after some actions is a moment of its own.
        for step, following in pairwise(sorted(cuts)):
            if step in self.starting:
                longest = int(self.problem.durations[self.starting[step].actions].max())
                cuts.add(min(step + longest, following))
        moments, ends = [Moment(correction=self.corrections[self.first])], sorted(cuts)
        for step, end in pairwise(ends):
            moments.append(moment := self.starting[step])
            moment.steps, moment.correction = end - step, self.corrections[end]
        for time, store in self.stores:
            moments[bisect_left(ends, time)].stores.append(store)
        return moments


def _shifted(box: Box, steps: float) -> Box:
    return box if box.end is None else box._replace(end=round(box.end + steps, 9))


def _check_room(box: Box, now: float) -> None:
    if box.end is not None and now > box.end + _WHOLE:
        raise ValueError(
            f"a box on the qubits {list(box.qubits)} holds more than fits in its duration"
        )
