"""A program laid out in time: which states matter before each step, and where they lead."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...control.controller import NO_EDGE, Controller, Program
from ...control.graph import first_of_each
from ...control.scoring.transfer_map import possible_states
from ...problem import paulis

# Qiskit holds every step's expressions anew, at up to 130 bytes for a term as _terms counts them.
MAX_TERMS = 50_000_000


class TooManyTerms(ValueError):
    """Written out step by step, the program's logic would be too large."""


class Timeline(NamedTuple):
    """A program with one table for each step.

    Attributes:
        layers: The successors of each are rows of the next, and those of the last are ways to end.
        rotations: (ways to end, 2, 2) the data qubit's last rotation.
        kept: (ways to end, outcomes of the herald) whether the run is kept.
    """

    layers: list[Controller]
    rotations: np.ndarray
    kept: np.ndarray
    herald: tuple[int, ...]
    may_discard: bool

    def may_be_kept(self) -> list[np.ndarray]:
        """For the rows of each layer, and of the end, whether some outcomes lead to a kept run."""
        found = [np.asarray(self.kept.any(axis=1))]
        for layer in reversed(self.layers):
            found.append((found[-1][layer.successors] & (layer.successors != NO_EDGE)).any(axis=1))
        return found[::-1]

    def minimal(self, start: int = 0) -> Timeline:
        """Only the rows that ``start`` leads to, and one for all that act alike from there on.

        Outcomes that change nothing then leave no trace. Steps that repeat share one object, so a
        controller that has settled into a cycle costs no more work.
        """
        live, reached = [_packed(np.array([start]))], cache(_reached)
        for table in self.layers:
            live.append(reached(table, live[-1]))
        ends = _unpacked(live[-1])
        ways = ways_to_end(self.rotations, self.kept)[ends]
        _, firsts, rows = np.unique(ways, return_index=True, return_inverse=True)
        layers, terms, groups, merged = [], 0, rows.tobytes(), cache(_merged)
        for step in reversed(range(len(self.layers))):
            layer, groups, more = merged(self.layers[step], live[step], live[step + 1], groups)
            if (terms := terms + more) > MAX_TERMS:
                raise TooManyTerms(
                    f"written out step by step, {self.layers[0].num_states} states and "
                    f"{len(self.layers)} steps need a number of terms of classical logic above the "
                    f"limit of {MAX_TERMS:.0e}; use style='loop', fewer steps, or a lower "
                    "max_states"
                )
            layers.append(layer)
        ends = ends[firsts]
        return self._replace(
            layers=layers[::-1], rotations=self.rotations[ends], kept=self.kept[ends]
        )


def lay_out(program: Program) -> Timeline:
    """The least timeline of a program."""
    controller, handover = program.controller.expanded(), program.handover
    entries = program.enter(possible_states(controller, handover))
    last = controller.select(np.arange(controller.num_states), program.entry)
    tables = [controller] * (handover - 1) + [last] * (handover > 0)
    tables += [program.ending] * program.ending_steps
    whole = Timeline(
        tables, program.rotations, kept_runs(program), program.herald, program.may_discard
    )
    return whole.minimal(0 if handover else entries[0])


def kept_runs(program: Program) -> np.ndarray:
    """``program.kept``, even if it keeps every run."""
    return np.ones((len(program.rotations), 1), bool) if program.kept is None else program.kept


def ways_to_end(rotations: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """For each row, the first that has the same rotation and keeps the same runs."""
    flat = rotations.reshape(-1, 4)
    firsts, groups = _distinct_rows(np.round(np.column_stack([flat.real, flat.imag, kept]), 12))
    return np.asarray(firsts[groups])


def num_outcomes(layer: Controller) -> np.ndarray:
    """(rows,) how many outcomes each row's action has."""
    return np.asarray((layer.successors != NO_EDGE).sum(axis=1))


def flips(layer: Controller) -> list[tuple[str, int, np.ndarray]]:
    """Each letter and qubit that some correction has, with a mask of the edges that have it."""
    factors = {(q, p) for string in np.unique(layer.paulis) for p, q in paulis.unpack(string)}
    return [
        (letter, qubit, layer.paulis >> 2 * qubit & 3 == paulis.LETTERS.index(letter))
        for qubit, letter in sorted(factors)
    ]


def width(count: int) -> int:
    """The bits that tell ``count`` values apart."""
    return int(count - 1).bit_length()


def _reached(table: Controller, states: bytes) -> bytes:
    following = table.successors[_unpacked(states)]
    return _packed(following[following != NO_EDGE])


def _merged(
    table: Controller, states: bytes, following: bytes, rows: bytes
) -> tuple[Controller, bytes, int]:
    """Given the row of each following state: the layer, the row of each state, and its terms."""
    layer = table.select(_unpacked(states))
    places = np.searchsorted(_unpacked(following), layer.successors)
    ahead = np.where(layer.successors == NO_EDGE, NO_EDGE, np.frombuffer(rows, np.intp)[places])
    columns = layer.actions, ahead, layer.paulis, layer.angles
    firsts, groups = _distinct_rows(np.column_stack(columns))
    layer = replace(layer, successors=ahead).select(firsts)
    return layer, groups.tobytes(), _terms(layer)


def _terms(layer: Controller) -> int:
    """One for each edge and stored bit; the if_test of an angle weighs as much as 30."""
    edges = layer.edges()
    angles = len(np.unique(layer.angles[edges]))
    bits = width(layer.successors.max() + 1) + width(angles) + len(flips(layer))
    return len(edges[0]) * bits + 30 * (angles - 1)


def _packed(states: np.ndarray) -> bytes:
    """A set of states as bits, which take little room and can key a cache."""
    return np.packbits(np.bincount(states) > 0).tobytes()


def _unpacked(bits: bytes) -> np.ndarray:
    return np.flatnonzero(np.unpackbits(np.frombuffer(bits, dtype=np.uint8)).view(bool))


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first position of each distinct row, in order; and for each row, its group."""
    return first_of_each(np.unique(rows, axis=0, return_inverse=True)[1].ravel())
