"""Correlated dephasing: estimate the data qubit's phase from measurements of ancillas.

All that matters is the operator C = <0|ρ|1> of the data qubit, which acts on the ancillas. A step
of dephasing multiplies it entry by entry, and a measurement projects it. Its trace is the data
qubit's coherence: an RZ correction removes the trace's phase, and its size is what is kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...problem.actions import Action, Collapse
from ...problem.problem import IDLE, Problem
from ...simulation.dense.engine import DenseEngine
from ...simulation.engine import Maps
from ..compiling.gates import X, Y, Z, adaptive_actions
from ..controller import Controller
from ..tracing import trace
from .baseline import Baseline, DoesNotFit, Kind, scored, strongest
from .schedules import repeated

# Each step of waiting is a state of the controller.
LONGEST_INTERVAL = 256


class Probe(NamedTuple):
    """An ancilla's measurements along x and y, and the outcome of each that means +1."""

    actions: tuple[int, int]
    plus: tuple[int, int]


def find_probes(problem: Problem) -> dict[int, Probe]:
    """The ancillas that can be measured along both x and y, and feel the data qubit's noise."""
    found: dict[tuple[int, int], tuple[int, int]] = {}
    for index in np.flatnonzero(adaptive_actions(problem)).tolist():
        action = problem.actions[index]
        if (axis := _measured_axis(action)) is not None:
            found.setdefault((action.qubits[0], axis[0]), (index, axis[1]))
    channels = [set(channel.qubits) for slot in problem.slot_noise for channel in slot]
    partners = set().union(*(qubits for qubits in channels if problem.data_qubit in qubits))
    return {
        qubit: Probe(*zip(found[qubit, X], found[qubit, Y], strict=True))
        for qubit in sorted(partners - {problem.data_qubit})
        if (qubit, X) in found and (qubit, Y) in found
    }


def alternating(problem: Problem, interval: int | None = None) -> Baseline:
    """Measure one ancilla along x and y in turn, every ``interval`` steps."""
    probes = required_probes(problem, 1)
    engine, options = DenseEngine(problem), []
    rates = {qubit: alternating_rates(problem, qubit) for qubit in probes}
    qubit = min(rates, key=lambda q: rates[q].min() if interval is None else rates[q][interval - 1])
    x, y = probes[qubit].actions
    for first, usual in [((), interval)] if interval else _timings(rates[qubit], problem.steps):
        waits = [*first, usual, usual]
        parts = [[*[IDLE] * (wait - 1), (y, x)[k % 2]] for k, wait in enumerate(waits)]
        opening, cycle = repeated(problem, [x, *chain(*parts[:-2])], [*chain(*parts[-2:])])
        controller = _followed(engine, np.array(opening + cycle), len(opening))
        every = " or ".join(map(str, sorted(set(waits))))
        name = f"alternating x and y (every {every} steps)"
        options.append(scored(problem, Kind.PHASE_ESTIMATION, name, controller))
    return strongest(options)


def _timings(rates: np.ndarray, steps: int) -> list[tuple[tuple[int, ...], int]]:
    """The first few intervals and the usual one: the best in the long run, and the best fit.

    An interval that the end of the run cuts short is wasted, so a few others may take up the slack.
    """
    losses = np.append(0, rates * np.arange(1, len(rates) + 1))
    best = 1 + int(rates[:steps].argmin())
    fits = []
    for count in {max(steps // best, 1), steps // best + 1}:
        short, extra = divmod(steps, count)
        if 1 <= short < LONGEST_INTERVAL:
            (few, odd), (_, usual) = sorted([(extra, short + 1), (count - extra, short)])
            total = extra * losses[short + 1] + (count - extra) * losses[short]
            fits += [(total, (odd,) * few, usual)] if few * odd <= LONGEST_INTERVAL else []
    return list(dict.fromkeys([((), best), *(fit[1:] for fit in sorted(fits)[:1])]))


def required_probes(problem: Problem, count: int) -> dict[int, Probe]:
    """``find_probes``, if there are at least ``count``."""
    probes = find_probes(problem)
    if len(probes) < count or problem.is_clifford:
        raise DoesNotFit(
            f"it needs {('an ancilla', 'two ancillas')[count - 1]} whose dephasing is correlated "
            "with the data qubit's, and measurements along x and y in an adaptive slot"
        )
    return probes


def _measured_axis(action: Action) -> tuple[int, int] | None:
    """The letter that an action measures and leaves its qubit along, and the outcome for +1."""
    collapses = [stage for stage in action.stages if isinstance(stage, Collapse)]
    if len(action.qubits) != 1 or collapses != [Collapse(action.qubits[0], True)]:
        return None
    before = after = np.eye(4)
    for stage in action.stages:
        if isinstance(stage, Collapse):
            before, after = after, np.eye(4)
        else:
            after = stage.ptm @ after
    letter = int(np.abs(before[Z]).argmax())
    if abs(before[Z, letter]) < 1 - 1e-9 or not np.allclose(before[Z], after[:, Z]):
        return None
    return letter, int(before[Z, letter] < 0)


def step_factors(problem: Problem, ancillas: Sequence[int]) -> np.ndarray:
    """What a step does to each entry of C; bit k of an index is ``ancillas[k]``.

    Noise that is more than dephasing also mixes the entries. The search leaves that out.
    """
    states = np.arange(2 ** len(ancillas))
    kets = sum((states >> k & 1) << qubit for k, qubit in enumerate(ancillas))
    factors = np.ones((len(states), len(states)), dtype=complex)
    for channel in (channel for slot in problem.slot_noise for channel in slot):
        rows, columns = (
            sum((whole >> qubit & 1) << k for k, qubit in enumerate(channel.qubits))
            for whole in (kets, kets | 1 << problem.data_qubit)
        )
        diagonal = np.diag(channel.to_qiskit().data)
        factors *= diagonal[np.add.outer(rows, columns << len(channel.qubits))]
    return factors ** (1 / len(problem.slots))


def projector(turns: int) -> np.ndarray:
    """The state that lies ``turns`` quarter turns about z from +x."""
    return np.array([[1, (-1j) ** turns], [1j**turns, 1]]) / 2


def alternating_rates(problem: Problem, ancilla: int) -> np.ndarray:
    """The loss per step of the alternating schedule, for the intervals 1, 2, ..."""
    intervals = np.arange(1, LONGEST_INTERVAL + 1)
    aged = projector(0) * step_factors(problem, [ancilla]) ** intervals[:, None, None]
    left, right = (np.einsum("ij,tji->t", projector(turns), aged) for turns in (1, 3))
    swapped = problem.readout_error[ancilla].mean() * (right - left)
    return -np.log(np.abs(left + swapped) + np.abs(right - swapped) + 1e-300) / intervals


def _followed(engine: DenseEngine, actions: np.ndarray, restart: int) -> Controller:
    following = np.append(np.arange(1, len(actions)), restart)

    def rule(_: Maps, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return actions[positions], following[positions]

    return trace(engine, rule, max_states=3 * len(actions)).controller
