"""A beam search for the gates after which it is best simply to wait.

A good code can lie a dozen gates away, behind worse ones, where random exploration does not get.
The search judges each sequence by the exact loss of its gates and of then idling. On the dense
engine that is the loss on the true channel, so it also finds codes that only suit decay.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import Protocol

import numpy as np

from ... import monitoring
from ...problem.channels import Channel
from ...problem.problem import IDLE
from ...simulation.engine import Engine, Maps, row_keys
from ..controller import Controller, chain
from ..graph import first_of_each
from ..tracing import fastest_decay

# The numbers in all the maps of one step of the search, and in those that are held at once.
_NUMBERS, _CHUNK = 2**24, 2**21
# The beam holds at most this many sequences for each qubit, and at least this many different
# losses: ties are mostly the same sequence on other qubits.
_WIDTH, _LEVELS = 40, 12
# In units of the shortest lifetime of a qubit.
_LONGEST_WAIT = 0.35


class Sequences(Protocol):
    """The beam of a search over gates, which starts with the empty sequence."""

    def extensions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each way to add a gate: the parent, the action, the scores, and a key for equals.

        The scores are (criteria, extensions), and each criterion fills its share of the beam.
        The first is the loss.
        """

    def keep(self, parents: np.ndarray, actions: np.ndarray) -> None:
        """Make these extensions the beam."""


class BeamSearch:
    """The search itself. Losses whose logarithms differ by less than ``resolution`` are a level.

    Attributes:
        paths: (sequences, gates so far) the beam.
        best, loss: The best sequence of any length, and its loss.
    """

    def __init__(self, beam: Sequences, width: int, resolution: float) -> None:
        self.beam, self.width, self.resolution = beam, width, resolution
        self.paths = np.zeros((1, 0), dtype=np.int64)
        self.best, self.loss = self.paths[0], math.inf

    def step(self, rng: np.random.Generator) -> None:
        """Add one gate."""
        parents, actions, losses, keys = self.beam.extensions()
        losses, shuffled = np.maximum(losses, 1e-15), rng.permutation(len(keys))
        orders = [self._ranked(np.log(row), keys, shuffled) for row in losses]
        order = np.concatenate([part[: self.width // len(orders)] for part in orders])
        order = order[first_of_each(keys[order])[0]]
        self.beam.keep(parents[order], actions[order])
        self.paths = np.column_stack([self.paths[parents[order]], actions[order]])
        if losses[0, order[0]] < self.loss * (1 - 1e-5):
            self.best, self.loss = self.paths[0], float(losses[0, order[0]])

    def _ranked(self, scores: np.ndarray, keys: np.ndarray, shuffled: np.ndarray) -> np.ndarray:
        """Distinct extensions, lowest score first, with not too many on one level."""
        order = shuffled[np.argsort(np.round(1e6 * scores[shuffled]), kind="stable")]
        order = order[first_of_each(keys[order])[0]]
        levels = np.maximum.accumulate(np.round(scores[order] / self.resolution))
        ranks = np.arange(len(order)) - np.searchsorted(levels, levels)
        return np.asarray(order[ranks <= self.width // _LEVELS])

    def resume(self, paths: np.ndarray, best: np.ndarray, loss: float) -> None:
        """Bring a new search to where another stood."""
        for depth, actions in enumerate(paths.T):
            self.beam.keep(np.arange(len(paths)) * (depth > 0), actions)
        self.paths, self.best, self.loss = paths, best, loss


def search_encoder(
    engine: Engine, allowed: np.ndarray, rng: np.random.Generator
) -> Generator[None, None, Controller]:
    """Search, pausing after each gate, and return the controller that acts and then waits."""
    problem = engine.problem
    if problem.noise.hidden:
        # Codes are sought against the fast noise. Pulses are laid over them afterwards.
        engine = type(engine)(problem.variant(slot_noise=problem.slot_noise))
    gates = allowed & (engine.outcome_counts == 1) & [[s.adaptive] for s in problem.slots]
    gates[:, IDLE] = True
    # A norm on the dense engine takes a diagonalisation.
    work = 4 * engine.size * gates.sum(axis=1).max() * (4 if engine.is_universal else 1)
    width = int(np.clip(_NUMBERS // work, 8, _WIDTH * problem.num_qubits))
    depth = min(problem.steps, (2 if engine.is_universal else 3) * problem.num_qubits)
    search = BeamSearch(_MapSequences(engine, gates), width, resolution=0.01)
    for _ in range(depth):
        search.step(rng)
        yield
    return chain(problem, np.trim_zeros(search.best, "b").tolist())


class _MapSequences:
    """Sequences of the ``gates`` of each slot, followed on an engine."""

    def __init__(self, engine: Engine, gates: np.ndarray) -> None:
        self.engine, self.gates, self.maps = engine, gates, engine.start()
        problem = engine.problem
        # After longer than this little is left of any code, and they could not be told apart.
        steps = min(problem.steps, _LONGEST_WAIT / fastest_decay(problem))
        rounds = max(1, round(steps / len(problem.slots)))
        noise = [c for slot in problem.slot_noise for c in _repeated(slot, rounds, engine)]
        # One step of any slot on this engine has the noise of the whole run.
        self.waiting = type(engine)(problem.variant(slot_noise=[noise] * len(problem.slots)))

    def extensions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        parents, actions = np.nonzero(self.gates[self.maps.slots])
        losses, keys = [], []
        pieces = 1 + len(parents) * 4 * self.engine.size // _CHUNK
        for rows in np.array_split(np.arange(len(parents)), pieces):
            monitoring.raise_if_stopped()
            after = self.engine.branch(self.maps, actions[rows], parents[rows]).maps
            kept = self.waiting.axis_norms(self.waiting.branch(after, IDLE).maps)
            losses.append(-np.log(np.maximum(kept, 1e-300)).mean(axis=1))
            keys.append(self._keys(after))
        return parents, actions, np.concatenate(losses)[None], np.concatenate(keys)

    def _keys(self, maps: Maps) -> np.ndarray:
        if not self.engine.is_universal:
            return row_keys(maps.sectors)
        return row_keys(np.round(4 * maps.vectors))

    def keep(self, parents: np.ndarray, actions: np.ndarray) -> None:
        self.maps = self.engine.branch(self.maps, actions, parents).maps


def _repeated(channels: Sequence[Channel], times: int, engine: Engine) -> list[Channel]:
    """Each channel taken ``times`` times, less any Pauli gate in it if it is to be twirled."""
    if engine.is_universal:
        return [Channel(c.qubits, np.linalg.matrix_power(c.ptm, times)) for c in channels]
    return [Channel(c.qubits, np.diag(np.abs(np.diag(c.ptm)) ** times)) for c in channels]
