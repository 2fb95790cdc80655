"""Un-encode a stabiliser code with the problem's own Clifford actions, reading its syndrome.

The synthesiser finds the gates. Here they get their measurements and their places in the slots.
This follows Pauli strings up to signs, and simulates nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ...problem import paulis
from ...problem.actions import Collapse
from ...problem.problem import Problem
from ...simulation.engine import Engine, Maps
from ..compiling.codes import products
from ..compiling.exposure import Exposure
from ..compiling.gates import Circuit, Gates, Strings, Z, on, pulled_back
from ..compiling.links import spanning_sets
from ..compiling.synthesis import Synthesiser

_BEAM = 24


class Step(NamedTuple):
    """An action, and whether its outcome is a new part of the syndrome."""

    action: int
    reads: bool


class _Progress(NamedTuple):
    """Part of an un-encoding.

    Attributes:
        code: The stabilisers and then two logical operators, as they are now.
        known: The stabilisers whose values need not be read, or have been.
        time: The first step's slot, plus the time that ``steps`` take.
    """

    code: Strings
    known: Strings
    time: int
    steps: tuple[Step, ...] = ()


def code_of(engine: Engine, maps: Maps) -> Strings | None:
    """The stabilisers and logical operators that one map's large Pauli components form, if any."""
    strings, values = (part[0] for part in engine.pauli_expansion(maps))
    sizes = np.abs(values)
    x, z = (int(strings[sizes[:, axis].argmax(), axis]) for axis in (1, 3))
    if not sizes.max(axis=0).all() or paulis.commutation_signs(x, z) > 0:
        return None
    generators: list[int] = []
    group = {0}
    for string in strings[sizes[:, 0] > 0.6 * sizes[:, 0].max(), 0].tolist():
        if string not in group and _commute([x, z, *generators], [string]):
            generators.append(string)
            group |= {string ^ element for element in group}
    return *generators, min(x ^ element for element in group), min(z ^ element for element in group)


class Unencoder:
    """Finds un-encodings for one problem, among the ``allowed`` (slots, actions)."""

    def __init__(self, problem: Problem, allowed: np.ndarray) -> None:
        self._problem, self._allowed, self.gates = problem, allowed, Gates(problem)
        self._fillers = allowed.argmax(axis=1).tolist()
        # For each action: the strings that it collapses, and those of them that it reports.
        self._collapsed: dict[int, list[int]] = {}
        self._reported: dict[int, list[int]] = {}
        for action in self.gates.clifford:
            stages = problem.actions[action].stages
            for place, stage in enumerate(stages):
                if isinstance(stage, Collapse):
                    string = pulled_back(on(Z, stage.qubit), stages[:place])
                    self._collapsed.setdefault(action, []).append(string)
                    if stage.recorded:
                        self._reported.setdefault(action, []).append(string)
        self._readings = sorted(self._find_readings(), key=lambda entry: len(entry[1]))
        everyone, home = range(problem.num_qubits), 1 << problem.data_qubit
        spanning = spanning_sets(self.gates, everyone)
        self._qubits = [qubit for qubit in everyone if spanning[home | 1 << qubit] >= 0]
        ends = {string for string, _ in self._readings if paulis.weight(string) == 1}
        self._circuits = cache(Synthesiser(self.gates, self._qubits, ends, measures=True).circuits)

    def _find_readings(self) -> Iterator[tuple[int, Circuit]]:
        """Each string that can be measured, with a circuit that does: a turn, and a measurement."""
        for action, strings in self._reported.items():
            if action < len(self._problem.base.actions) and self._allowed[:, action].any():
                for string in strings:
                    qubits = [qubit for _, qubit in paulis.unpack(string)]
                    turns = self.gates.orbit(qubits if len(qubits) == 1 else (), (string,))
                    for (turned,), turn in turns.items():
                        yield turned, (*self.gates.inverse(turn), action)

    def ways(
        self,
        code: Strings,
        slot: int,
        *,
        reads: int,
        count: int = 1,
        encoder: Circuit = (),
        spares: bool = False,
    ) -> list[tuple[Step, ...]]:
        """Distinct steps from ``slot`` on that bring the state to the data qubit; perhaps none.

        Args:
            code: The stabilisers and then two logical operators.
            slot: The slot of the first step.
            reads: The most stabilisers to measure on the way.
            count: How many of the synthesiser's circuits to use.
            encoder: Gates to begin by undoing.
            spares: Also measure the qubits that are no part of the code. They hold a syndrome if
                the controller was about to read them.
        """
        group, first = products(code[:-2]), self.gates.inverse(encoder)
        known = () if spares else tuple(group[paulis.weight(group) == 1].tolist())
        later, settled = (self._through(first, part) for part in (code, known if reads else code))
        exposure, orders = Exposure(self.gates, self._qubits, later), []
        for circuit in self._circuits(later, _BEAM, settled)[:count]:
            gates = first + self.gates.inverse(exposure.reordered(circuit))
            orders += [(gates, True, 0), (gates, False, 0), (self._data_first(gates), True, 0)]
            # Reading only at the end also shows the errors that the gates themselves spread.
            orders += [(gates, True, len(gates))] * bool(spares and encoder)
        start, distinct = _Progress(code, known, slot), dict.fromkeys(orders)
        found = (self._laid_out(start, self._runs(start, *order, reads)) for order in distinct)
        return [steps for steps in dict.fromkeys(found) if steps is not None]

    def _data_first(self, gates: Circuit) -> Circuit:
        """The same gates, with those on the data qubit as early as can be.

        Then an error that takes the other qubits out of the code finds the state at home.
        """
        ordered: list[int] = []
        for gate in gates:
            qubits, place = set(self._problem.actions[gate].qubits), len(ordered)
            while place and self._problem.data_qubit in qubits:
                if not qubits.isdisjoint(self._problem.actions[ordered[place - 1]].qubits):
                    break
                place -= 1
            ordered.insert(place, gate)
        return tuple(ordered)

    def _runs(
        self, now: _Progress, gates: Circuit, is_eager: bool, first: int, reads: int
    ) -> list[Circuit]:
        """The gates with their measurements, cut wherever the fixed slots would do no harm.

        A stabiliser is measured as soon as it can be or, unless ``is_eager``, as late; but not
        before the gate ``first``.
        """
        runs: list[Circuit] = [()]
        for place in range(len(gates) + 1):
            rest = gates[place:]
            while reads and place >= first and (reading := self._next_reading(now, rest, is_eager)):
                reads -= 1
                now = self._take(now, reading)
                runs[-1] += reading
            now = self._take(now, rest[:1])
            runs[-1] += rest[:1]
            if all(self._is_harmless(now, filler) for filler in self._fillers):
                runs.append(())
        return runs

    def _next_reading(self, now: _Progress, rest: Circuit, is_eager: bool) -> Circuit:
        """A circuit that reads a new stabiliser, and leaves its qubit as the ``rest`` expects."""
        actions = self._problem.actions
        unread = set(products(now.code[:-2]).tolist()) - set(products(now.known).tolist())
        for string, reading in self._readings:
            if string not in unread:
                continue
            qubits = [qubit for _, qubit in paulis.unpack(string)]
            uses = [gate for gate in rest if not set(qubits).isdisjoint(actions[gate].qubits)]
            is_turning = uses and len(actions[uses[0]].qubits) == 1
            if is_turning or not (is_eager or uses[:1] == list(rest[:1])):
                continue
            if self._is_harmless(self._take(now, reading[:-1]), reading[-1]):
                left = self._through(reading, (string,))
                back = self.gates.shortest(qubits[:1], left, (string,)) if uses else ()
                if back is not None:
                    return reading + back
        return ()

    def _laid_out(self, now: _Progress, runs: list[Circuit]) -> tuple[Step, ...] | None:
        """Start each run as soon as it fits between the measurements of the fixed slots."""
        for run in runs:
            for _ in self._fillers:
                if after := self._in_slots(now, run):
                    break
                if not self._is_harmless(now, filler := self.filler(now.time)):
                    return None
                now = self._take(now, (filler,))
            else:
                return None
            now = after
        return now.steps

    def _in_slots(self, now: _Progress, run: Circuit) -> _Progress | None:
        for action in run:
            for _ in self._fillers:
                fits = self._allowed[now.time % len(self._fillers), action]
                if not self._is_harmless(now, taken := action if fits else self.filler(now.time)):
                    return None
                now = self._take(now, (taken,))
                if fits:
                    break
            else:
                return None
        return now

    def filler(self, time: int) -> int:
        """What to do when there is nothing to do: idle, unless the slot's action is fixed."""
        return int(self._fillers[time % len(self._fillers)])

    def _take(self, now: _Progress, circuit: Circuit) -> _Progress:
        code, known, time, steps = now
        for action in circuit:
            reads = False
            for string in self._collapsed.get(action, ()):
                if string not in products(known):
                    known, reads = (
                        (*known, string),
                        reads or string in self._reported.get(action, ()),
                    )
            code, known = (self._through((action,), strings) for strings in (code, known))
            time, steps = time + int(self._problem.durations[action]), (*steps, Step(action, reads))
        return _Progress(code, known, time, steps)

    def _is_harmless(self, now: _Progress, action: int) -> bool:
        return action not in self._collapsed or _commute(now.code, self._collapsed[action])

    def _through(self, circuit: Circuit, strings: Strings) -> Strings:
        return tuple(self.gates.through(circuit, string) for string in strings)


def _commute(first: Sequence[int], second: Sequence[int]) -> bool:
    return bool((paulis.commutation_signs(np.array(first)[:, None], second) > 0).all())
