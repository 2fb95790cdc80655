"""What a problem's Clifford actions do to Pauli strings, and short circuits made of them.

Signs are left out, except by ``Gates.before``: a Pauli correction sets them at no cost.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ...problem import paulis
from ...problem.actions import Collapse
from ...problem.channels import Channel
from ...problem.problem import Problem

X, Y, Z = 1, 2, 3
# Indices into ``problem.actions``, in the order in which they are taken.
Circuit = tuple[int, ...]
Strings = tuple[int, ...]


def on(letter: int, *qubits: int) -> int:
    """The string with ``letter`` on each of ``qubits``."""
    return sum(letter << 2 * qubit for qubit in qubits)


def qubits_of(mask: int) -> list[int]:
    """The qubits in a mask."""
    return [bit for bit in range(mask.bit_length()) if mask >> bit & 1]


def anticommutes(string: int, letter: int, qubit: int) -> bool:
    """Whether ``string`` anticommutes with ``letter`` on ``qubit``."""
    return (string >> 2 * qubit & 3) not in (0, letter)


def gathered(strings: Any, qubits: Sequence[int]) -> Any:
    """The letters on ``qubits``, as digits 0, 1, ...; for one string or an array of them."""
    return sum((strings >> 2 * qubit & 3) << 2 * k for k, qubit in enumerate(qubits))


def pulled_back(string: int, stages: Sequence[Any]) -> int:
    """The string before an action's ``stages`` that is ``string`` after them."""
    for stage in reversed(stages):
        if isinstance(stage, Channel):
            local = gathered(string, stage.qubits)
            string ^= int(paulis.spread(local ^ np.abs(stage.ptm[local]).argmax(), stage.qubits))
        elif not stage.recorded and string >> 2 * stage.qubit & 3 == Z:
            # After a reset, Z is simply 1.
            string ^= on(Z, stage.qubit)
    return string


def adaptive_actions(problem: Problem) -> np.ndarray:
    """(actions,) whether some slot allows the action at a step of our choosing."""
    return np.asarray(problem.allowed[[slot.adaptive for slot in problem.slots]].any(axis=0))


class Gates:
    """The Clifford actions of one problem.

    Attributes:
        clifford: The indices of the user's own. The others' stages can be followed too.
        unitary: Those that only apply gates, and that some adaptive slot allows.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        actions = problem.base.actions
        adaptive = adaptive_actions(problem)
        self.clifford = [k for k, action in enumerate(actions) if action.is_clifford]
        self.unitary = [
            k
            for k in self.clifford
            if adaptive[k] and not any(isinstance(s, Collapse) for s in actions[k].stages)
        ]
        self._images: dict[Channel, list[int]] = {}
        self._known: dict[tuple[int, int], int] = {}

    def through_gate(self, gate: Channel, string: int) -> int:
        """What a Clifford gate turns ``string`` into."""
        if gate not in self._images:
            changes = np.arange(len(gate.ptm)) ^ np.abs(gate.ptm).argmax(axis=0)
            self._images[gate] = paulis.spread(changes, gate.qubits).tolist()
        return string ^ self._images[gate][gathered(string, gate.qubits)]

    def through(self, circuit: Sequence[int], string: int) -> int:
        """What the gates of ``circuit`` turn ``string`` into."""
        for action in circuit:
            if (key := (action, string)) not in self._known:
                for stage in self.problem.actions[action].stages:
                    if isinstance(stage, Channel):
                        string = self.through_gate(stage, string)
                self._known[key] = string
            string = self._known[key]
        return string

    def before(self, circuit: Sequence[int], string: int) -> tuple[int, int]:
        """The string that the gates of ``circuit`` turn into ``string``, and its sign."""
        sign = 1
        for action in reversed(circuit):
            for stage in reversed(self.problem.actions[action].stages):
                if isinstance(stage, Channel):
                    local = int(gathered(string, stage.qubits))
                    source = int(np.abs(stage.ptm[local]).argmax())
                    string ^= int(paulis.spread(local ^ source, stage.qubits))
                    sign *= round(stage.ptm[local, source])
        return string, sign

    def inverse(self, circuit: Sequence[int]) -> Circuit:
        """Gates that undo those of ``circuit`` up to a Pauli string. It must not measure."""
        return tuple(gate for action in reversed(circuit) for gate in self._inverse(action))

    def _inverse(self, action: int) -> Circuit:
        """Most gates undo themselves. The others take the fewest gates, or their own repeats."""
        qubits = self.problem.actions[action].qubits
        repeats: Circuit = (action,)
        letters = tuple(on(letter, qubit) for qubit in qubits for letter in (X, Z))
        images = tuple(self.through(repeats, string) for string in letters)
        while tuple(self.through(repeats, string) for string in images) != letters:
            repeats += (action,)
        if len(repeats) > 1 and len(qubits) <= 2:
            return self.shortest(qubits, images, letters) or repeats
        return repeats

    def orbit(
        self,
        qubits: Sequence[int],
        strings: Strings,
        stop: Callable[[Strings], bool] = lambda _: False,
    ) -> dict[Strings, Circuit]:
        """All that gates on ``qubits`` can turn ``strings`` into, each with a shortest circuit.

        The search ends early at the first entry that satisfies ``stop``.
        """
        local = [k for k in self.unitary if set(self.problem.actions[k].qubits) <= set(qubits)]
        found: dict[Strings, Circuit] = {strings: ()}
        queue = [] if stop(strings) else [strings]
        for before in queue:
            for action in local:
                after = tuple(self.through((action,), string) for string in before)
                if after not in found:
                    found[after] = (*found[before], action)
                    if stop(after):
                        return found
                    queue.append(after)
        return found

    def shortest(self, qubits: Sequence[int], strings: Strings, images: Strings) -> Circuit | None:
        """The fewest gates on ``qubits`` that turn ``strings`` into ``images``, if any do."""
        return self.orbit(qubits, strings, images.__eq__).get(images)

    def links(self) -> list[tuple[int, int]]:
        """The pairs of qubits that share a two-qubit gate, in both orders."""
        pairs = [self.problem.actions[k].qubits for k in self.unitary]
        return sorted({(p[k], p[1 - k]) for p in pairs if len(p) == 2 for k in (0, 1)})


def flip_chances(channels: Iterable[Channel], letters: Sequence[int]) -> np.ndarray:
    """(qubits,) the chance that the twirled channels flip ``letters[k]`` on each qubit k."""
    chances = np.zeros(len(letters))
    for channel in channels:
        for position, qubit in enumerate(channel.qubits):
            index = on(letters[qubit], position)
            chances[qubit] += (1 - channel.ptm[index, index]) / 2
    return chances


def mean_flips(problem: Problem, letter: int) -> np.ndarray:
    """(qubits,) the chance that waiting for one step flips ``letter``, over all the slots."""
    channels = [channel for slot in problem.slot_noise for channel in slot]
    return flip_chances(channels, [letter] * problem.num_qubits) / len(problem.slots)
