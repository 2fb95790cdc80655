"""A beam search for the gates after which it is best simply to wait.

A good code can lie a dozen gates away, behind worse ones, where random exploration does not get.
The search judges each sequence by the exact loss of its gates and of then idling. On the dense
engine that is the loss on the true channel, so it also finds codes that only suit decay.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence

import numpy as np

from ... import monitoring
from ...problem.channels import Channel
from ...problem.problem import IDLE
from ...simulation.engine import Engine, Maps, row_keys
from ..beam import BeamSearch, Extensions
from ..controller import Controller, chain
from ..tracing import fastest_decay

# The numbers in all the maps of one step of the search, and in those that are held at once.
_NUMBERS, _CHUNK = 2**24, 2**21
# The beam holds at most this many sequences for each qubit, and at least this many different
# losses: ties are mostly the same sequence on other qubits.
_WIDTH, _LEVELS = 40, 12
# Losses that differ by less than this share are not different.
_RESOLUTION = 0.01
# In units of the shortest lifetime of a qubit.
_LONGEST_WAIT = 0.35


def search_encoder(
    engine: Engine, allowed: np.ndarray, rng: np.random.Generator, *, reencoded: bool = False
) -> Generator[None, None, Controller]:
    """Search, pausing after each gate, and return the controller that acts and then waits.

    If the code will be ``reencoded``, each gate also costs the step that undoes it, unprotected.
    """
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
    space, per_group = _MapSequences(engine, gates), 1 + width // _LEVELS
    search = BeamSearch(space, engine.start(), width=width, per_group=per_group, margin=1e-5)
    for length in range(1, depth + 1):
        space.overhead = reencoded * length * fastest_decay(problem)
        search.step(rng)
        yield
    return chain(problem, np.trim_zeros(search.best, "b").tolist())


class _MapSequences:
    """Sequences of the ``gates`` of each slot, followed on an engine."""

    def __init__(self, engine: Engine, gates: np.ndarray) -> None:
        self.engine, self.gates, self.overhead = engine, gates, 0.0
        problem = engine.problem
        # After longer than this little is left of any code, and they could not be told apart.
        steps = min(problem.steps, _LONGEST_WAIT / fastest_decay(problem))
        rounds = max(1, round(steps / len(problem.slots)))
        noise = [c for slot in problem.slot_noise for c in _repeated(slot, rounds, engine)]
        # One step of any slot on this engine has the noise of the whole run.
        self.waiting = type(engine)(problem.variant(slot_noise=[noise] * len(problem.slots)))

    def extensions(self, states: Maps) -> Extensions:
        parents, actions = np.nonzero(self.gates[states.slots])
        losses, keys = [], []
        pieces = 1 + len(parents) * 4 * self.engine.size // _CHUNK
        for rows in np.array_split(np.arange(len(parents)), pieces):
            monitoring.raise_if_stopped()
            after = self.engine.branch(states, actions[rows], parents[rows]).maps
            kept = self.waiting.axis_norms(self.waiting.branch(after, IDLE).maps)
            losses.append(-np.log(np.maximum(kept, 1e-300)).mean(axis=1))
            keys.append(self._keys(after))
        logs = np.log(np.maximum(np.concatenate(losses) + self.overhead, 1e-15))
        levels = np.round(logs / _RESOLUTION)
        return Extensions(parents, actions, logs.round(6), np.concatenate(keys), levels)

    def _keys(self, maps: Maps) -> np.ndarray:
        if not self.engine.is_universal:
            return row_keys(maps.sectors)
        return row_keys(np.round(4 * maps.vectors))

    def advance(self, states: Maps, parents: np.ndarray, actions: np.ndarray) -> Maps:
        return self.engine.branch(states, actions, parents).maps


def _repeated(channels: Sequence[Channel], times: int, engine: Engine) -> list[Channel]:
    """Each channel taken ``times`` times, less any Pauli gate in it if it is to be twirled."""
    if engine.is_universal:
        return [Channel(c.qubits, np.linalg.matrix_power(c.ptm, times)) for c in channels]
    return [Channel(c.qubits, np.diag(np.abs(np.diag(c.ptm)) ** times)) for c in channels]
