"""A beam search for an encoder that is followed by a wait, its own inverse, and a herald.

Under Pauli noise such a memory is a Pauli channel, which only shrinks each string. Those that
matter have I or Z on the ancillas, so there are 2^(n+1). A fault in the inverse acts as its mirror
image in the encoder does. So it is enough to follow these strings through the encoder, with what
survives of each, to know the error and the acceptance for every set of ancillas that must read 0.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np

from ...problem import paulis
from ...simulation.engine import row_keys
from ..beam import BeamSearch, Extensions
from ..compiling.gates import Z, gathered, on
from .model import Gate, Model

WIDTH = 400
# The strings in all the extensions of one level.
_NUMBERS = 2**20
# Codes that differ only by one-qubit gates may fill one part in this many of the beam.
_KINDS = 8
# The search ends after this many levels with no gain, and one more for each qubit.
_PATIENCE = 1
# The twirl misjudges the share that is discarded by up to about this much of it.
_DOUBT = 0.05
_SHORTLIST = 5

# From (encoders, 4, 2^(n-1)) strings: which may lead to a wanted code, and about how far each is
# from one, which is 0 if it is one.
Family = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def any_code(strings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The family of all codes."""
    return np.ones(len(strings), dtype=bool), np.zeros(len(strings))


class Encoders(NamedTuple):
    """A batch of encoders.

    Attributes:
        strings: (encoders, 4, 2^(n-1)) the stabiliser group, and its products with X, Y and Z.
        logs: The logarithm of what is left of each.
        noised, free: (encoders, qubits) up to when ``logs`` has each qubit's noise, and when its
            last gate ends.
    """

    strings: np.ndarray
    logs: np.ndarray
    noised: np.ndarray
    free: np.ndarray

    def rows(self, index: np.ndarray) -> Encoders:
        """Some of them."""
        return Encoders(*(part[index] for part in self))


class Found(NamedTuple):
    """An encoder's worst-case error on the twirl, its options in order, and its stabilisers."""

    error: float
    path: tuple[int, ...]
    stabilizers: frozenset[int]


def search_encoders(
    model: Model,
    acceptance: float,
    rng: np.random.Generator,
    *,
    family: Family = any_code,
    width: int = WIDTH,
) -> Generator[None, None, list[Found]]:
    """Pause after each level, and return the encoders that deserve an exact score, best first.

    They are the best few; the best at a slightly lower and a slightly higher acceptance; and the
    best on each number of qubits, since the twirl hides that a small code may detect every decay.
    """
    space, count = _Space(model, acceptance, family), len(model.rates)
    width = int(np.clip(_NUMBERS // (2 ** (count + 1) * max(len(model.options), 1)), 6, width))
    search = BeamSearch(space, [None], width=width, per_group=1 + width // _KINDS, revisit=False)
    search.states = space.start()
    doubt = _DOUBT * min(acceptance, 1 - acceptance)
    shortlists: dict[object, list[tuple[float, Found]]] = {}
    best, deadline = np.inf, 3 * count
    while model.options and search.level < deadline and search.step(rng):
        encoders = search.states
        members = np.flatnonzero(family(encoders.strings)[1] == 0)
        errors, kept = space.outcomes(encoders.rows(members))
        sizes = active_qubits(encoders.strings[members])
        exact = _least(errors, kept, acceptance)[0]
        if (least := exact.min(initial=np.inf)) < best * (1 - 1e-4):
            best, deadline = least, search.level + _PATIENCE + count
        rankings: dict[object, np.ndarray] = {
            ("share", sign): _least(errors, kept, acceptance + sign * doubt)[0]
            for sign in (0, -1, 1)
        }
        rankings |= {size: np.where(sizes == size, exact, np.inf) for size in set(sizes.tolist())}
        if family is not any_code:
            # The code that detects most also corrects most, which a recovery may use.
            fully = _least(errors, kept, 0)[0]
            rankings |= {
                -size: np.where(sizes == size, fully, np.inf) for size in set(sizes.tolist())
            }
        for name, values in rankings.items():
            listed = shortlists.setdefault(name, [])
            # Ties are mostly one encoder in other bases, so only the best has a second.
            firsts = np.unique(np.log(values.clip(1e-15)).round(4), return_index=True)[1]
            for row in {*np.argsort(values)[:2], *firsts[:_SHORTLIST]}:
                path, group = search.paths[members[row]], encoders.strings[members[row], 0]
                found = Found(exact[row], tuple(path.tolist()), frozenset(group.tolist()))
                listed += [(values[row], found)] * bool(np.isfinite(values[row]))
            listed[:] = sorted(listed)[: _SHORTLIST if name == ("share", 0) else 1]
        yield
    # The bare qubit competes too.
    start = space.start()
    error = _least(*space.outcomes(start), acceptance)[0, 0]
    bare = Found(error, (), frozenset(start.strings[0, 0].tolist()))
    shortlists[None] = [(error, bare)] * int(family(start.strings)[1][0] == 0)
    return sorted({found for listed in shortlists.values() for _, found in listed})


def active_qubits(strings: np.ndarray) -> np.ndarray:
    """(encoders,) how many qubits hold the state: those with no stabiliser of their own."""
    return strings.shape[2].bit_length() - (paulis.weight(strings[:, 0]) == 1).sum(axis=1)


class _Space:
    def __init__(self, model: Model, acceptance: float, family: Family) -> None:
        self.model, self.acceptance, self.family = model, acceptance, family
        self.ancillas = [q for q in range(len(model.rates)) if q != model.data_qubit]

    def start(self) -> Encoders:
        group = np.zeros(1, dtype=np.int64)
        for qubit in self.ancillas:
            group = np.concatenate([group, group | on(Z, qubit)])
        strings = (group | np.arange(4)[:, None] << 2 * self.model.data_qubit)[None]
        clocks = np.zeros((2, 1, len(self.model.rates)))
        return Encoders(strings, np.zeros(strings.shape), *clocks)

    def extensions(self, states: Encoders) -> Extensions:
        parts = [self._after(states, option) for option in self.model.options]
        after = Encoders(*map(np.concatenate, zip(*parts, strict=True)))
        allowed, distances = self.family(after.strings)
        allowed &= after.free.max(axis=1) <= self.model.longest
        after = after.rows(rows := np.flatnonzero(allowed))
        actions, parents = np.divmod(rows, len(states.free))
        costs = np.log(np.maximum(_least(*self.outcomes(after), self.acceptance), 1e-15)).round(6)
        if self.family is not any_code:
            costs = np.vstack([costs, costs[0] + 100 * distances[rows]])
        # Which of the logical operators is called X does not matter, but the generators do.
        generators = after.strings[:, 0, 2 ** np.arange(len(self.ancillas))]
        keys = row_keys(np.column_stack([generators, np.sort(after.strings[:, 1:, 0])]))
        supports = (after.strings[:, 0] | after.strings[:, 0] >> 1) & paulis.LOW_BITS
        kinds = row_keys(np.sort(supports))
        return Extensions(parents, actions, costs, keys, np.broadcast_to(kinds, costs.shape))

    def advance(self, states: Encoders, parents: np.ndarray, actions: np.ndarray) -> Encoders:
        result = states.rows(parents)
        for action in np.unique(actions):
            rows = np.flatnonzero(actions == action)
            changed = self._after(result.rows(rows), self.model.options[action])
            for whole, part in zip(result, changed, strict=True):
                whole[rows] = part
        return result

    def _after(self, states: Encoders, gates: Sequence[Gate]) -> Encoders:
        strings, logs, noised, free = (part.copy() for part in states)
        for gate in gates:
            busy = list(gate.qubits) if self.model.parallel else slice(None)
            start = free[:, busy].max(axis=1)
            for qubit in gate.qubits:
                time = (start - noised[:, qubit]) * self._exposed(strings, qubit)
                logs += self.model.rates[qubit][strings >> 2 * qubit & 3] * time[:, None, None]
                noised[:, qubit] = start
            local = gathered(strings, gate.qubits)
            logs += gate.logs[local]
            strings ^= gate.changes[local]
            free[:, busy] = (start + gate.duration)[:, None]
        return Encoders(strings, logs, noised, free)

    def _exposed(self, strings: np.ndarray, qubit: int) -> np.ndarray:
        """(encoders,) False where the qubit is in 0, and safe there."""
        return ~(self.model.rests[qubit] & (strings[:, 0] == on(Z, qubit)).any(axis=1))

    def outcomes(self, states: Encoders) -> tuple[np.ndarray, np.ndarray]:
        """For each set of ancillas that must read 0: (encoders, 3, sets) errors, and the share."""
        model, strings, logs = self.model, states.strings, 2 * states.logs
        for qubit, (rates, pulses) in enumerate(zip(model.rates, model.pulses, strict=True)):
            tables = np.outer(model.duration - 2 * states.noised[:, qubit], rates) + pulses
            tables *= self._exposed(strings, qubit)[:, None]
            rows = 4 * np.arange(len(tables))[:, None, None]
            logs += tables.ravel()[rows + (strings >> 2 * qubit & 3)]
        for noise in model.correlated:
            logs += noise.logs[gathered(strings, noise.qubits)]
        values = np.exp(logs)
        for bit, qubit in enumerate(self.ancillas):
            # Reading 0 has the effect a I + b Z. A qubit that cannot be read always passes.
            up, down = np.nan_to_num(model.readout[qubit], nan=0.0)
            down = 1.0 if np.isnan(model.readout[qubit, 0]) else down
            pairs = values.reshape(-1, 2, 2**bit)
            pairs[:, 1] = (1 - up + down) / 2 * pairs[:, 0] + (1 - up - down) / 2 * pairs[:, 1]
        return (1 - values[:, 1:] / np.maximum(values[:, :1], 1e-300)) / 2, values[:, 0]


def _least(errors: np.ndarray, kept: np.ndarray, acceptance: float) -> np.ndarray:
    """(2, encoders) the least error of the worst axis, and of the mean, that keeps the share.

    The mean breaks ties of the worst axis.
    """
    mean = np.where(kept >= acceptance - 1e-12, errors.mean(axis=1), np.inf)
    return np.array([(errors.max(axis=1) + 1e-3 * mean).min(axis=1), mean.min(axis=1)])
