"""A decoder for a memory that only records its syndromes.

Such a circuit takes the same actions whatever its outcomes, and leaves the corrections to software.
Under Pauli noise they may as well be made as the outcomes come. This decoder is a pruned trellis:
it follows a few beliefs, undoes the likeliest error of each after every measurement, and then
merges those that are most alike. Each belief becomes a state, so the score is exact for this
decoder. One that kept the whole record could do somewhat better.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...control import graph
from ...control.builder import Builder, Edges
from ...control.controller import NO_EDGE, Controller
from ...control.scoring.transfer_map import NeedsDenseEngine, unfold
from ...problem import paulis
from ...problem.limits import MAX_EXPANDED_STATES, MAX_STATES
from ...problem.problem import Problem
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.engine import Maps

# The most beliefs at one time; fewer where the dense engine will have to score them.
MAX_BELIEFS, _DENSE_BELIEFS = 48, 8
# The beliefs settle in the first laps, and the last lap repeats.
_LAPS = 3
# A belief whose chance, times its squared distance from another, is below this joins that one.
_NEGLIGIBLE = 1e-13


class _Step(NamedTuple):
    action: int
    steps: int
    string: int


def decoded(problem: Problem, controller: Controller) -> Controller | None:
    """The controller with corrections for its syndromes, or itself if it has no use for any.

    None if that cannot be told: it has feedback of its own, other than resets, or gates that are
    not Clifford, or it is too long.
    """
    problem = problem.with_actions(controller.extra)
    taken = [problem.actions[action] for action in np.unique(controller.actions)]
    if not any(action.measured_qubits for action in taken):
        return controller
    if controller.discards.any() or not all(action.is_clifford for action in taken):
        return None
    engine = CliffordEngine(problem)
    try:
        schedule = _fixed_schedule(problem, unfold(engine, controller)[0].controller)
    except NeedsDenseEngine:
        return None
    if schedule is None:
        return None
    opening, lap = schedule
    before = opening + lap * (_LAPS - 1)
    width = min(
        MAX_BELIEFS if problem.is_clifford else _DENSE_BELIEFS,
        MAX_STATES // 2 // len(before + lap),
        MAX_EXPANDED_STATES
        // 2
        // sum(s.steps * problem.actions[s.action].num_outcomes for s in before + lap),
    )
    if width < 2:
        return None
    trellis = _Trellis(engine, width)
    found = trellis.build(before, lap)
    own, plain = (3 - engine.axis_norms(maps).sum() for maps in (trellis.beliefs, trellis.plain))
    if own < plain * (1 - 1e-6) - 1e-12:
        return graph.minimise(found, found.durations)[0]
    return controller if problem.is_clifford and not trellis.was_pruned else None


def _fixed_schedule(
    problem: Problem, controller: Controller
) -> tuple[list[_Step], list[_Step]] | None:
    """The steps before the loop and round it, if outcomes only reset the qubits just measured."""
    steps, times, states = list[_Step](), dict[bytes, int](), np.zeros(1, dtype=np.int64)
    measured = set[int]()
    while (time := times.setdefault(states.tobytes(), len(steps))) == len(steps):
        actions, durations = controller.actions[states], controller.durations[states]
        if len(steps) > MAX_STATES or np.ptp(actions) or np.ptp(durations):
            return None
        for instruction, qubits in problem.actions[actions[0]].operations:
            measured -= set(qubits)
            measured.update(qubits * (instruction.name == "measure"))
        exists = controller.successors[states] != NO_EDGE
        strings = controller.paulis[states][exists]
        varying = paulis.unpack(np.bitwise_or.reduce(strings ^ strings[0]))
        if any(qubit not in measured for _, qubit in varying):
            return None
        steps.append(_Step(int(actions[0]), int(durations[0]), int(strings[0])))
        states = np.unique(controller.successors[states][exists])
    return steps[:time], steps[time:]


class _Trellis:
    """Writes the controller one step of the schedule at a time.

    Attributes:
        beliefs: Unnormalised, the likeliest first; one for each of the next step's states.
        plain: The one belief of a controller that forgets every outcome.
        was_pruned: Whether the limit on beliefs was ever reached.
    """

    def __init__(self, engine: CliffordEngine, width: int) -> None:
        self.engine, self.width, self.builder = engine, width, Builder(engine.problem)
        self.beliefs = self.plain = engine.start()
        self.entering: list[Edges] = [[]]
        self.was_pruned = False

    def build(self, before: list[_Step], lap: list[_Step]) -> Controller:
        """The steps ``before``, and then ``lap`` for ever."""
        engine = self.engine
        for step in before:
            self._take(step)
        start, first = self.beliefs, len(self.builder)
        for step in lap:
            self._take(step)
        ends = start, self.beliefs
        there, here = (engine.frames(maps[:1])[0][0] for maps in ends)
        # A lap may leave other signs on the stabilisers than it found, and then they are put back.
        syndromes = {int(maps.vectors[0, :, 0].argmax()) for maps in ends}
        shift = int(there ^ here) * (len(syndromes) > 1)
        old, new = _features(engine.correct(start, there)), _features(engine.correct(ends[1], here))
        for edges, nearest in zip(self.entering, (new @ old.T).argmax(axis=1), strict=True):
            self.builder.link(self.builder.correct(edges, shift), first + int(nearest))
        return self.builder.controller()

    def _take(self, step: _Step) -> None:
        engine, builder = self.engine, self.builder
        states = [builder.add(edges, step.action, step.steps) for edges in self.entering]
        edges = builder.correct([e for state in states for e in builder.exits(state)], step.string)
        after, plain = self._branch(self.beliefs, step), self._branch(self.plain, step)
        self.plain = Maps(plain.sectors[:1], plain.vectors.sum(axis=0, keepdims=True))
        if len(plain) == 1:
            self.beliefs, self.entering = after, [[edge] for edge in edges]
            return
        # Errors count from the likeliest belief, so the circuit's own Paulis stay as they are.
        chances = engine.probabilities(after)
        usual = engine.frames(after[[int(chances.argmax())]])[0][0]
        fixes = engine.frames(engine.correct(after, usual))[0] * (chances > 0)
        after = engine.correct(after, fixes)
        groups = self._groups(_features(after), chances)
        vectors = np.zeros((groups.max() + 1, *after.vectors.shape[1:]))
        np.add.at(vectors, groups, after.vectors)
        self.beliefs = Maps(after.sectors[: len(vectors)], vectors)
        self.entering = [[] for _ in vectors]
        for edge, fix, group in zip(edges, fixes, groups, strict=True):
            self.entering[group] += builder.correct([edge], fix)

    def _branch(self, maps: Maps, step: _Step) -> Maps:
        after = self.engine.branch(maps, step.action, durations=step.steps).maps
        return self.engine.correct(after, step.string)

    def _groups(self, features: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """A group for each belief. The one that would lose most by being merged starts the next."""
        groups, distances = np.zeros(len(chances), dtype=np.int64), np.full(len(chances), np.inf)
        centre = int(chances.argmax())
        for group in range(self.width):
            new = np.square(features - features[centre]).sum(axis=1)
            groups[(new < distances) & (chances > 0)] = group
            distances = np.minimum(new, distances)
            centre = int((chances * distances).argmax())
            if chances[centre] * distances[centre] < _NEGLIGIBLE:
                return groups
        self.was_pruned = True
        return groups


def _features(maps: Maps) -> np.ndarray:
    """Unit vectors for each axis, between which the distance is Hellinger's."""
    deltas = maps.vectors[:, :, 1:]
    shares = np.abs(deltas) / (np.abs(deltas).sum(axis=1, keepdims=True) + 1e-300)
    return np.asarray(np.sign(deltas) * np.sqrt(shares)).reshape(len(maps), -1)
