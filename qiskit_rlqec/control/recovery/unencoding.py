"""Un-encode a stabiliser code with the problem's own Clifford actions, reading its syndrome.

The search follows Pauli strings up to signs, and simulates nothing. It turns the cheapest unread
stabiliser into something that an action measures, measures it, and repeats. Then it moves the
logical operators onto the data qubit. Each of these stages is a beam search, one step a level.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...problem import paulis
from ...problem.actions import Collapse
from ...problem.channels import Channel
from ...problem.limits import MAX_ACTION_MEASUREMENTS
from ...problem.problem import IDLE, Problem
from ...simulation.engine import Engine, Maps, row_keys
from ..compiling.gates import Gates, Z, on
from ..graph import first_of_each

_BEAM = 12
# How many of the cheapest stabilisers, and of the forms of each logical operator, a stage follows.
_STABILISERS, _LOGICALS = 48, 16
# A stage gives up after this many rounds of the slots without coming closer.
_PATIENCE = 6
# Random differences, in steps, that break ties and vary the result from seed to seed.
_JITTER = 0.03
# The digits of four qubits, which index one table.
_CHUNK = np.arange(256)


class Code(NamedTuple):
    """Generators of a stabiliser group and the logical operators, as Pauli strings."""

    stabilisers: tuple[int, ...]
    logical_x: int
    logical_z: int


class Step(NamedTuple):
    """An action, and whether its outcome is a new part of the syndrome."""

    action: int
    reads: bool


def code_of(engine: Engine, maps: Maps) -> Code | None:
    """The code that the large Pauli components of a single map form, if they do form one."""
    strings, values = (part[0] for part in engine.pauli_expansion(maps))
    sizes = np.abs(values)
    x, z = (int(strings[sizes[:, axis].argmax(), axis]) for axis in (1, 3))
    if not sizes.max(axis=0).all() or paulis.commutation_signs(x, z) > 0:
        return None
    generators: list[int] = []
    group = {0}
    for string in strings[sizes[:, 0] > 0.6 * sizes[:, 0].max(), 0].tolist():
        if (
            string not in group
            and (paulis.commutation_signs([x, z, *generators], string) > 0).all()
        ):
            generators.append(string)
            group |= {string ^ element for element in group}
    elements = np.array(list(group))
    return Code(tuple(generators), int((elements ^ x).min()), int((elements ^ z).min()))


def filler(allowed: np.ndarray, slot: int) -> int:
    """What to do in a slot when there is nothing to do: idle, unless the slot's action is fixed."""
    return int(allowed[slot % len(allowed)].argmax())


class Unencoder:
    """Finds un-encodings for one problem, among the ``allowed`` (slots, actions)."""

    def __init__(self, problem: Problem, allowed: np.ndarray) -> None:
        self._problem, self._gates = problem, Gates(problem)
        self.allowed = allowed
        self._usable = allowed & [action.is_clifford for action in problem.actions]
        count, usable = problem.num_qubits, np.flatnonzero(self._usable.any(axis=0)).tolist()
        units = np.tile(1 << np.arange(8 * -(-count // 4)), (len(problem.actions), 1))
        # For each action: the strings that it collapses, and those of them that it reports.
        self._collapsed = np.zeros((len(problem.actions), MAX_ACTION_MEASUREMENTS), dtype=np.int64)
        self._reported: dict[int, list[int]] = {}
        images = units.copy()
        for action in usable:
            for bit in (2 * qubit + k for qubit in problem.actions[action].qubits for k in (0, 1)):
                images[action, bit] = self._through(action, 1 << bit)
            self._note_collapses(action)
        self._images = _tables(images, np.bitwise_xor)
        self._supports = _tables(1 << np.arange(units.shape[1])[None] // 2, np.bitwise_or)[0]
        self._observables = np.array([s for found in self._reported.values() for s in found], int)
        links = [problem.actions[a].qubits for a in usable if len(problem.actions[a].qubits) > 1]
        readable = {q for string in self._observables for _, q in paulis.unpack(string)}
        self._to_data = _gathering_costs(count, links, [problem.data_qubit])
        self._to_readout = _gathering_costs(count, links, sorted(readable))

    def route(
        self,
        code: Code,
        slot: int,
        *,
        reads: int,
        first: Sequence[int] = (),
        spares: bool = False,
        seed: int = 0,
    ) -> list[Step] | None:
        """Steps from ``slot`` on that bring the state to the data qubit, if the search finds any.

        Args:
            code: The code that holds the state.
            slot: The slot of the first step.
            reads: The most stabilisers to measure on the way.
            first: Gates to begin with, each as soon as a slot allows it.
            spares: Also measure the qubits that are no part of the code. They hold a syndrome if
                the controller was about to read them.
            seed: It breaks ties.
        """
        rng, steps = np.random.default_rng(seed), list[Step]()
        rows = [code.logical_x, code.logical_z, *code.stabilisers]
        group = span(code.stabilisers)
        known = [] if spares else group[paulis.weight(group) == 1].tolist()

        def take(actions: Sequence[int]) -> None:
            nonlocal rows, known
            for action in actions:
                seen = span(known)
                new = [s for s in self._reported.get(action, []) if s not in seen]
                steps.append(Step(action, bool(new)))
                fresh = self._left_by_resets(action)
                known = _independent([self._through(action, s) for s in known + new] + fresh)
                moved = [self._through(action, string) for string in rows]
                rows = moved[:2] + _independent(moved[2:] + fresh)

        for action in first:
            while not self._usable[(slot + len(steps)) % len(self._usable), action]:
                if not self._usable[:, action].any():
                    return None
                take([filler(self.allowed, slot + len(steps))])
            take([action])
        while sum(step.reads for step in steps) < reads and len(self._observables):
            group = span(rows[2:])
            unread = self._cheapest(np.setdiff1d(group, span(known)), self._to_readout)
            unread = unread[:_STABILISERS]
            if not len(unread):
                break
            found = self._descend(rows, unread, slot + len(steps), rng)
            if found is None:
                break
            take(found)
        found = self._descend(rows, np.zeros(0, dtype=np.int64), slot + len(steps), rng)
        if found is None:
            return None
        take(found)
        return steps

    def _descend(
        self, rows: list[int], unread: np.ndarray, slot: int, rng: np.random.Generator
    ) -> list[int] | None:
        """Actions that measure one of ``unread``; with none of those, that bring the state home."""
        group = span(rows[2:])
        forms = [self._cheapest(group ^ row, self._to_data)[:_LOGICALS] for row in rows[:2]]
        beam = np.concatenate([rows, *forms, unread])[None]
        logicals = slice(len(rows), len(rows) + 2 * len(forms[0]))
        targets = slice(logicals.stop, None)

        def judge(strings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """The steps still needed, a tie-break, and the strings that have come furthest."""
            pairs = strings[:, logicals].reshape(len(strings), 2, -1)
            costs = self._to_data[self._support(pairs)]
            away = costs.min(axis=2).sum(axis=1)
            if not len(unread):
                return away, 0 * away, np.take_along_axis(pairs, costs.argmin(2)[..., None], 2)
            wanted = strings[:, targets]
            costs = self._to_readout[self._support(wanted)] + 0.5
            costs[np.isin(wanted, self._observables)] = 0
            rest = 0.3 * away - np.log2(np.exp2(-costs).sum(axis=1))
            return costs.min(axis=1), rest, np.take_along_axis(wanted, costs.argmin(1)[:, None], 1)

        slots, paths = len(self._usable), np.zeros((1, 0), dtype=np.int64)
        needed, _, leading = judge(beam)
        seen = {(slot % slots, int(row_keys(leading)[0]))}
        best, deadline = needed[0], _PATIENCE * slots
        while paths.shape[1] <= deadline:
            if not len(unread) and needed[0] == 0:
                return paths[0].tolist()
            now = slot + paths.shape[1]
            actions = np.flatnonzero(self._usable[now % slots])
            # A collapse is harmless if it commutes with the whole code.
            signs = paulis.commutation_signs(
                beam[:, None, None, : len(rows)], self._collapsed[actions][..., None]
            )
            harmless = signs.min(axis=(2, 3)) > 0
            for place in np.flatnonzero(needed == 0):
                for action in actions[harmless[place]].tolist():
                    if np.isin(self._reported.get(action, []), beam[place, targets]).any():
                        return [*paths[place].tolist(), action]
            collapses = self._collapsed[actions].any(axis=1)
            parents, tried = np.nonzero(
                harmless & (~collapses | (actions == filler(self.allowed, now)))
            )
            if not len(parents):
                # The slot's fixed measurement would destroy every code in the beam.
                return None
            after = self._moved(beam[parents], actions[tried])
            needed, rest, leading = judge(after)
            # Idling wins a tie, since it cannot fail.
            jitter = _JITTER * rng.random(len(after)) * (actions[tried] != IDLE)
            order = np.argsort(needed + 0.1 * rest + jitter)
            keys = row_keys(leading)
            order = order[first_of_each(keys[order])[0]]
            order = order[[((now + 1) % slots, key) not in seen for key in keys[order].tolist()]]
            order = order[:_BEAM]
            if not len(order):
                return None
            seen.update(((now + 1) % slots, key) for key in keys[order].tolist())
            beam, needed = after[order], needed[order]
            paths = np.column_stack([paths[parents[order]], actions[tried[order]]])
            if needed.min() < best:
                best, deadline = needed.min(), paths.shape[1] + _PATIENCE * slots
        return None

    def _through(self, action: int, string: int, first: int = 0) -> int:
        """What the action's stages, from ``first`` on, turn a string into."""
        for stage in self._problem.actions[action].stages[first:]:
            if not isinstance(stage, Collapse):
                string = self._gates.through_gate(stage, string)
            elif not stage.recorded:
                string &= ~on(Z, stage.qubit)
        return string

    def _left_by_resets(self, action: int) -> list[int]:
        """The stabilisers that the action's resets leave behind."""
        return [
            self._through(action, on(Z, stage.qubit), place + 1)
            for place, stage in enumerate(self._problem.actions[action].stages)
            if isinstance(stage, Collapse) and not stage.recorded
        ]

    def _note_collapses(self, action: int) -> None:
        stages, collapsed = self._problem.actions[action].stages, []
        for place, stage in enumerate(stages):
            if isinstance(stage, Collapse):
                collapsed.append(string := pulled_back(on(Z, stage.qubit), stages[:place]))
                if stage.recorded and string:
                    self._reported.setdefault(action, []).append(string)
        self._collapsed[action, : len(collapsed)] = collapsed

    def _moved(self, strings: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """(batch, count) each row of strings after its action."""
        moved = np.zeros_like(strings)
        for chunk in range(len(self._supports)):
            moved ^= self._images[actions[:, None], chunk, strings >> 8 * chunk & 255]
        return moved

    def _support(self, strings: np.ndarray) -> np.ndarray:
        """The qubits on which each string acts, one bit for each."""
        support = np.zeros_like(strings)
        for chunk, table in enumerate(self._supports):
            support |= table[strings >> 8 * chunk & 255]
        return support

    def _cheapest(self, strings: np.ndarray, costs: np.ndarray) -> np.ndarray:
        return strings[np.argsort(costs[self._support(strings)], kind="stable")]


def _tables(images: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """(rows, chunks, 256) from the images of single bits, the image of each byte of a string."""
    parts = images.reshape(len(images), -1, 1, 8) * (_CHUNK[:, None] >> np.arange(8) & 1)
    return combine.reduce(parts, axis=3)


def _gathering_costs(
    count: int, links: Sequence[Sequence[int]], goals: Sequence[int]
) -> np.ndarray:
    """For each set of qubits, the two-qubit gates that shrink a string on it onto one of ``goals``.

    The string must first grow until it is connected and holds the goal, and then lose every other
    qubit. Each of those changes takes one gate.
    """
    sets, neighbours = np.arange(1 << count), np.zeros(count, dtype=np.int64)
    for link in links:
        neighbours[list(link)] |= sum(1 << qubit for qubit in link)
    members = sets[:, None] >> np.arange(count) & 1
    around = np.bitwise_or.reduce(members * neighbours, axis=1)
    reached = sets & -sets
    for _ in range(count):
        reached |= around[reached] & sets
    fits = (reached == sets) & (sets & sum(1 << goal for goal in goals) > 0)
    hulls = np.where(fits, members.sum(axis=1), 4.0 * count)
    for qubit in range(count):
        hulls = np.minimum(hulls, hulls[sets | 1 << qubit])
    return 2 * hulls - members.sum(axis=1) - 1


def pulled_back(string: int, stages: Sequence[Channel | Collapse]) -> int:
    """The string before ``stages`` that is ``string`` after them."""
    for stage in reversed(stages):
        if isinstance(stage, Channel):
            local = sum((string >> 2 * q & 3) << 2 * k for k, q in enumerate(stage.qubits))
            string ^= int(paulis.spread(local ^ np.abs(stage.ptm[local]).argmax(), stage.qubits))
        elif not stage.recorded and string >> 2 * stage.qubit & 3 == Z:
            # After a reset, Z is simply 1.
            string ^= on(Z, stage.qubit)
    return string


def span(generators: Sequence[int]) -> np.ndarray:
    """All products of independent Pauli strings."""
    group = np.zeros(1, dtype=np.int64)
    for generator in generators:
        group = np.concatenate([group, group ^ generator])
    return group


def _independent(strings: Sequence[int]) -> list[int]:
    """Independent generators of the group that the strings generate."""
    basis: list[int] = []
    for string in strings:
        for row in basis:
            string = min(string, string ^ row)
        if string:
            basis.append(string)
    return basis
