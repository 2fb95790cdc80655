"""Alpha vectors and the point-based backup, which policy iteration and decoding share.

A plan is all that a controller does from one of its states on. What it achieves is linear in the
belief (the unnormalised map) that enters the state, so its value is a linear form: its alpha
vector, which can judge any belief of its sector. Forms have the shape of maps, and are kept in
``Maps`` too. See Pineau, Gordon and Thrun, "Point-based value iteration", IJCAI (2003).
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ... import monitoring
from ...simulation.engine import Engine, Maps, row_keys
from ..controller import NO_EDGE, Controller
from ..graph import behaviour_keys, first_of_each

# The most numbers in one temporary array; small enough to stay in the processor's cache.
_CHUNK = 2**19


class Choice(NamedTuple):
    """For each map, a plan, the correction that comes first, and the value that they reach."""

    plans: np.ndarray
    paulis: np.ndarray
    angles: np.ndarray
    values: np.ndarray

    def or_better(self, other: Choice, margin: np.ndarray | float = 0.0) -> Choice:
        """Take ``other`` wherever it gains more than ``margin``."""
        better = other.values > self.values + margin
        return Choice(*(np.where(better, new, old) for new, old in zip(other, self, strict=True)))


def evaluate(forms: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(batch,) each form on its own vector."""
    return np.einsum("bij,bij->b", forms, vectors)


class AlphaVectors:
    """A set of plans, grouped by sector so that one matrix product finds the best for a map."""

    def __init__(
        self,
        engine: Engine,
        forms: Maps,
        *,
        tune: bool = False,
        reference: np.ndarray | None = None,
    ) -> None:
        """With ``tune``, RZ angles are fitted to the chosen plan, and not only to the map.

        With a ``reference`` form, the others' differences from it are held in single precision.
        """
        self.engine, self.forms, self._tunes = engine, forms, tune and engine.has_rz
        self.reference = reference
        flat = forms.vectors.reshape(len(forms), 4 * engine.size)
        self._used = np.flatnonzero(flat.any(axis=0))
        if reference is not None:
            flat = (flat - reference.ravel()).astype(np.float32)
        self._groups = {
            key: (members, np.ascontiguousarray(flat[members][:, self._used].T))
            for key, members in _grouped(forms.sectors).items()
        }

    def match(self, maps: Maps, barred: np.ndarray | None = None) -> Choice:
        """The best plan for each map as it is; the value is -inf where its sector has none.

        ``barred`` names, for each map, one plan that it may not take.
        """
        plans, values = np.full(len(maps), NO_EDGE), np.full(len(maps), -np.inf)
        whole = maps.vectors.reshape(len(maps), 4 * self.engine.size)
        flat = whole if self.reference is None else whole.astype(np.float32)
        flat = flat.take(self._used, axis=1)
        for key, group in _grouped(maps.sectors).items():
            if key not in self._groups:
                continue
            members, matrix = self._groups[key]
            length = max(1, _CHUNK // len(members))
            for rows in (group[start : start + length] for start in range(0, len(group), length)):
                table = flat[rows] @ matrix
                if barred is not None:
                    table[members == barred[rows, None]] = -np.inf
                best = table.argmax(axis=1)
                plans[rows], values[rows] = members[best], table[np.arange(len(rows)), best]
        if self.reference is not None:
            values += whole @ self.reference.ravel()
        return Choice(plans, np.zeros_like(plans), np.zeros(len(maps)), values)

    def choose(self, maps: Maps, guesses: int = 1, barred: np.ndarray | None = None) -> Choice:
        """The best plan after each of the engine's first ``guesses`` corrections."""
        choices = []
        for rank in range(guesses):
            paulis, angles = self.engine.frames(maps, rank)
            found = self.match(self.engine.correct(maps, paulis, angles), barred)
            choices.append(found._replace(paulis=paulis, angles=angles))
        best = choices[0]
        for choice in choices[1:]:
            best = best.or_better(choice, 1e-14 * np.abs(np.nan_to_num(best.values, neginf=0)))
        return self._tune(maps, best) if self._tunes else best

    def _tune(self, maps: Maps, choice: Choice) -> Choice:
        """The value is c + a cos θ + b sin θ in the RZ angle, so its best is a closed form."""
        forms = self.engine.correct(self.forms[choice.plans], choice.paulis).vectors
        stride = 4**self.engine.problem.data_qubit
        shape = len(maps), self.engine.size // (4 * stride), 4, 4 * stride
        form, vector = (v.reshape(shape) for v in (forms, maps.vectors))
        a = evaluate(form[:, :, 1], vector[:, :, 1]) + evaluate(form[:, :, 2], vector[:, :, 2])
        b = evaluate(form[:, :, 2], vector[:, :, 1]) - evaluate(form[:, :, 1], vector[:, :, 2])
        gains = np.hypot(a, b) - a * np.cos(choice.angles) - b * np.sin(choice.angles)
        tuned = choice._replace(angles=np.arctan2(b, a), values=choice.values + gains)
        return choice.or_better(tuned, 1e-12 * np.hypot(a, b))

    def backup(
        self,
        maps: Maps,
        allowed: np.ndarray,
        guesses: int = 1,
        duration: np.ndarray | int = 1,
        *,
        discounts: np.ndarray | None = None,
        rewards: np.ndarray | None = None,
    ) -> tuple[Controller, np.ndarray]:
        """For each map, the best first step toward these plans, and its value (maybe -inf).

        The successors in the result are plans of this set.

        Args:
            allowed: (batch, actions) what to try.
            duration: The steps of a state, or of one that takes each action.
            discounts: (actions, 4) the factors on the plans' values.
            rewards: (batch, actions) what is added to them.
        """
        engine, width = self.engine, self.engine.outcome_counts.max()
        shape, durations = (len(maps), width), np.full(allowed.shape[1], duration)
        actions, values = np.zeros(len(maps), dtype=np.int64), np.full(len(maps), -np.inf)
        successors, paulis, angles = np.full(shape, NO_EDGE), np.zeros(shape, int), np.zeros(shape)
        work = (allowed @ engine.outcome_counts).sum() * 4 * engine.size
        for rows in np.array_split(np.arange(len(maps)), max(1, min(len(maps), work // _CHUNK))):
            monitoring.raise_if_stopped()
            parents, tried = np.nonzero(allowed[rows])
            if not len(parents):
                continue
            after, choices, outcomes = engine.branch(maps, tried, rows[parents], durations[tried])
            if discounts is not None:
                after.vectors[:] *= np.tile(discounts[:, None], (engine.size, 1))[tried[choices]]
            choice = self.choose(after, guesses)
            table = np.full((len(rows), allowed.shape[1]), -np.inf)
            table[parents, tried] = np.bincount(choices, choice.values)
            table += 0 if rewards is None else rewards[rows]
            values[rows] = table.max(axis=1)
            # Among equals take the first, so that idling beats an action that does nothing.
            level = values[rows] - 1e-14 * np.abs(values[rows])
            actions[rows] = (table >= level[:, None]).argmax(axis=1)
            won = (tried == actions[rows[parents]])[choices]
            edges = rows[parents[choices[won]]], outcomes[won]
            successors[edges], paulis[edges], angles[edges] = (part[won] for part in choice[:3])
        return Controller.build(actions, successors, paulis, angles, durations[actions]), values

    def compose(self, sectors: np.ndarray, steps: Controller) -> Maps:
        """Alpha vectors of the plans that take one of ``steps`` and go on with one of this set."""
        edges = sources, outcomes = steps.edges()
        step = self.engine.transitions(
            sectors[sources],
            steps.actions[sources],
            outcomes,
            steps.paulis[edges],
            steps.angles[edges],
            steps.durations[sources],
        )
        targets = steps.successors[edges]
        forms = step.apply(self.forms.vectors, targets, sources, len(sectors), adjoint=True)
        return Maps(sectors, forms)


def distinct_steps(sectors: np.ndarray, steps: Controller) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of identical first steps; and for each step, its set."""
    labels = row_keys(np.column_stack([sectors, steps.successors]))
    return first_of_each(behaviour_keys(steps, labels))


def _grouped(sectors: np.ndarray) -> dict[int, np.ndarray]:
    keys = row_keys(sectors)
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    starts = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist()][: len(keys)]
    groups = (order[start:end] for start, end in pairwise([*starts, len(keys)]))
    return dict(zip(ordered[starts].tolist(), groups, strict=True))
