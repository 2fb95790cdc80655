"""Find a stabiliser code on some of the qubits, and its encoder, by a wide beam search.

A sequence of gates is followed on the code's qubits alone, in the Walsh basis: each component is
one Pauli string, which a gate changes and noise scales. That is some twenty times quicker than the
engine, and lets sequences that differ only by equal qubits count as one.

The exact loss falls only with the gate that completes a code of distance 3: one of distance 2 is
worse than none. So half the beam is ranked by the union bound over the logical operators, which
falls whenever one of them gets heavier.
"""

from __future__ import annotations

from collections.abc import Generator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....problem import paulis
from ....problem.problem import IDLE
from ....simulation.clifford.engine import shrinkage
from ....simulation.clifford.kernels import walsh
from ....simulation.compilation import kernel
from ...beam import BeamSearch, Extensions
from ...compiling.encoders import NoEncoder, code_made_by, find_encoder
from ...compiling.gates import Circuit, Gates, Z, on

# The beam's width, and the components that one of its levels may work through. An encoder's first
# gates gain nothing, so a narrow beam drops the good ones.
WIDEST, _MOST_WORK = 3000, 4e7
# A state of the beam has one for each product of stabilisers, times 1, X, Y and Z of the code.
_COMPONENT = np.dtype([("string", np.int64), ("value", np.float64)])


class Target(NamedTuple):
    """A code on some of ``qubits`` that is cleaned every ``wait`` steps.

    Attributes:
        root: The qubit from which the state is spread.
        opening: The gates that first take it there.
        reencoded: Whether each cleaning undoes the encoder and repeats it.
        home: The qubits that are to hold the code. If they are others, which no links of their own
            connect, the code that is found is then compiled for them.
    """

    qubits: tuple[int, ...]
    wait: float
    root: int
    opening: Circuit = ()
    reencoded: bool = False
    home: tuple[int, ...] = ()


def search_code(
    gates: Gates, target: Target, rng: np.random.Generator, widest: int = WIDEST
) -> Generator[None, None, list[int]]:
    """Pause after each gate, and return the actions that lose least over a run."""
    space = _Sequences(gates, target)
    work = len(space.actions) * space.start.size
    # An encoder that runs once in many waits adds little to the loss, and gets less work.
    width = int(np.clip(space.share, 0.4, 1) * np.clip(_MOST_WORK // work, 100, widest))
    search = BeamSearch(space, space.start, width=width, per_group=width // 12 + 1, margin=1e-5)
    for _ in range(min(gates.problem.steps, 3 * len(target.qubits) + 2)):
        search.step(rng)
        yield
    circuit = [space.actions[k] for k in search.best if space.actions[k] != IDLE]
    if target.home not in ((), target.qubits):
        with suppress(NoEncoder):
            code = code_made_by(gates, circuit, target.qubits, target.root)
            homes = np.zeros(gates.problem.num_qubits, dtype=np.int64)
            homes[list(target.qubits)] = target.home
            return list(find_encoder(gates, code.placed(homes.tolist())).circuit)
    return [*target.opening, *circuit]


class _Sequences:
    """Tables are indexed by Pauli strings on ``qubits``, and the first action is idling."""

    def __init__(self, gates: Gates, target: Target) -> None:
        problem, qubits, count = gates.problem, target.qubits, len(target.qubits)
        whole = paulis.spread(np.arange(4**count), qubits)
        idling = np.ones(len(whole))
        for channel in problem.slot_noise[0]:
            idling *= np.abs(shrinkage(channel, whole))
        inside = [k for k in gates.unitary if set(problem.actions[k].qubits) <= set(qubits)]
        self.actions = [IDLE, *(k for k in inside if 0 < len(problem.actions[k].qubits) <= 2)]
        self.steps = problem.durations[self.actions]
        self.places = np.zeros((len(self.actions), 2), dtype=np.int64)
        self.changes = np.zeros((len(self.actions), 16), dtype=np.int64)
        self.errors = np.ones((len(self.actions), 16))
        for row, index in enumerate(self.actions[1:], start=1):
            action = problem.actions[index]
            pair = (action.qubits * 2)[:2]
            self.places[row] = [2 * qubits.index(qubit) for qubit in pair]
            before = paulis.spread(np.arange(16) % 4 ** len(action.qubits), action.qubits)
            after = np.array([gates.through((index,), string) for string in before.tolist()])
            for qubit in action.qubits:
                self.changes[row] |= ((before ^ after) >> 2 * qubit & 3) << 2 * qubits.index(qubit)
            for error in action.errors:
                self.errors[row] *= np.abs(shrinkage(error, after))
        # How often the encoder's noise acts for each wait: twice, or once in the whole run.
        self.share = share = 2.0 if target.reencoded else min(1.0, target.wait / problem.steps)
        self.errors **= share
        self.idling, self.waiting = idling**share, idling**target.wait
        self.marks = self._marks(count)
        self.confusions = self._confusions(count)
        self._last_step = idling if share == 1 else np.ones(len(whole))

        data = qubits.index(target.root)
        group = np.zeros(1, dtype=np.int64)
        for qubit in set(range(count)) - {data}:
            group = np.append(group, group ^ on(Z, qubit))
        self.start = np.ones((1, len(group), 4), _COMPONENT)
        self.start["string"] = group[:, None] ^ np.arange(4) << 2 * data

    def _confusions(self, count: int) -> np.ndarray:
        """For each string, the Bhattacharyya bound on taking an error for its product with it."""
        letters, table = np.arange(4), np.ones(1)
        for qubit in range(count):
            signs = paulis.commutation_signs(letters[:, None], letters)
            roots = np.sqrt(np.maximum(signs @ self.waiting[letters << 2 * qubit] / 4, 0))
            table = np.kron(roots[letters[:, None] ^ letters] @ roots, table)
        return table / 2

    def _marks(self, count: int) -> np.ndarray:
        """A random number for each string, which a swap of two equal qubits does not change."""
        digits = np.arange(4**count)[:, None] >> 2 * np.arange(count) & 3
        gates = sorted(map(self._signature, range(len(self.actions))))
        classes = list(range(count))
        for b in range(count):
            for a in sorted(set(classes[:b])):
                swap = np.arange(count)
                swap[[a, b]] = b, a
                swapped = sorted(self._signature(row, swap) for row in range(len(self.actions)))
                same_noise = self.waiting[digits[:, swap] @ 4 ** np.arange(count)]
                if swapped == gates and np.allclose(same_noise, self.waiting, rtol=1e-12):
                    classes[b] = a
                    break
        factors = np.random.default_rng(0).uniform(0.5, 1.5, (count, 4))[classes]
        return np.sin(1e3 * factors[np.arange(count), digits].prod(axis=1))

    def _signature(self, row: int, swap: np.ndarray | None = None) -> tuple[float, ...]:
        """What an action does to each letter of its qubits, after they are renamed by ``swap``."""
        places = self.places[row] // 2
        renamed = places if swap is None else swap[places]
        entries = []
        for side in np.argsort(renamed)[: len(set(places.tolist()))] if row else ():
            for letter in (1, 3):
                local = letter << 2 * side if places[0] != places[1] else 5 * letter
                change = self.changes[row, local] >> 2 * places & 3
                image = paulis.spread(change[0], renamed[:1]) | paulis.spread(
                    change[1], renamed[1:]
                )
                entries += [renamed[side], int(image), round(self.errors[row, local], 14)]
        return tuple(map(float, entries))

    def extensions(self, states: np.ndarray) -> Extensions:
        strings, values = (np.ascontiguousarray(states[name]) for name in _COMPONENT.names or ())
        tables = self.places, self.changes, self.errors, self.waiting, self.marks
        losses, bounds, marks = _judge(strings, values, *tables, self.confusions)
        logs = np.log(np.maximum([losses.ravel(), (losses + bounds).ravel()], 1e-15))
        parents, actions = np.indices(losses.shape).reshape(2, -1)
        keys = np.round(1e8 * marks).astype(np.int64).ravel()
        # Losses within 1% of each other are mostly one sequence on other qubits.
        return Extensions(parents, actions, np.round(logs, 6), keys, groups=np.round(100 * logs))

    def advance(self, states: np.ndarray, parents: np.ndarray, actions: np.ndarray) -> np.ndarray:
        # In a run that only waits, every gate takes the place of one idle step.
        self.waiting = np.minimum(self.waiting / np.maximum(self._last_step, 1e-9), 1)
        after, rows = states[parents], actions[:, None, None]
        strings = after["string"]
        local = (strings >> self.places[rows, 0] & 3) | (strings >> self.places[rows, 1] & 3) << 2
        strings ^= self.changes[rows, local]
        after["value"] *= self.errors[rows, local] * self.idling[strings] ** self.steps[rows]
        return after


@kernel(fastmath={"reassoc", "contract"})
def _judge(
    strings: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    changes: np.ndarray,
    errors: np.ndarray,
    noise: np.ndarray,
    marks: np.ndarray,
    confusions: np.ndarray,
) -> np.ndarray:
    """(3, sequences, actions) the loss after the action and ``noise``, its bound, and a mark."""
    size = strings.shape[1]
    found, work = np.empty((3, len(strings), len(places))), np.empty((1, size, 4))
    flat = work.reshape(-1)
    for b in range(len(strings)):
        before, weights = strings[b].reshape(-1), values[b].reshape(-1)
        for action in range(len(places)):
            first, second, mark, bound = places[action, 0], places[action, 1], 0.0, 0.0
            for i in range(4 * size):
                local = np.uint64((before[i] >> first & 3) | (before[i] >> second & 3) << 2)
                after = np.uint64(before[i] ^ changes[action, local])
                flat[i] = weights[i] * errors[action, local] * noise[after]
                mark += marks[after] * (3.7 if i & 3 else 1.0)
                bound += confusions[after] * (i & 3 > 0)
            walsh(work)
            x = y = z = 0.0
            for s in range(size):
                x, y, z = x + abs(work[0, s, 1]), y + abs(work[0, s, 2]), z + abs(work[0, s, 3])
            # R_Q goes by the worst axis, but that alone has plateaus.
            x, y, z = 1 - x / size, 1 - y / size, 1 - z / size
            found[0, b, action] = 0.5 * max(x, y, z) + (x + y + z) / 6
            found[1, b, action], found[2, b, action] = bound, mark
    return found
