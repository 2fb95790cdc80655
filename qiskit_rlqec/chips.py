"""A whole chip: which of its qubits to use, and the best one on its own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from . import monitoring
from .control.baselines.decoupling import decoupled_alone
from .control.baselines.single_qubit import alone, best_echo
from .control.detection.encoders import search_encoders
from .control.detection.model import device_model
from .policy import Policy
from .problem import checks
from .problem.devices.backend import read_duration
from .problem.devices.calibration import Calibration
from .problem.devices.chip import waiting_error
from .problem.limits import MAX_DENSE_QUBITS
from .problem.problem import Problem

# Connected sets that are grown further, and those of them that are searched, for each ranking.
_GROWN, _SEARCHED = 2000, 5
# What a link's error counts for in each ranking, beside the errors of waiting. The gates matter
# more in a short wait, and where much may be discarded.
_LINK_WEIGHTS = (3.0, 10.0, 30.0)
# Successive halving: the width of the search for an encoder, and how many candidates go on.
_ROUNDS = ((24, 8), (160, 1))


def choose_qubits(
    backend: Any, count: int, duration: float, *, acceptance: float = 1.0
) -> list[int]:
    """The ``count`` connected qubits of a backend that keep a state best, the data qubit first.

    Connected sets are ranked by their errors of waiting, gates and readout. On the best few, with
    each qubit as the data qubit, a short search finds how well a memory without feedback does.
    Qubits and links that are dead, or that lack a calibration, are passed over. ZZ and slow noise
    play no part in the choice, since echoes cancel most of both.

    Example:
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> backend = GenericBackendV2(4, coupling_map=[[0, 1], [1, 2], [2, 3]], seed=1)
        >>> len(choose_qubits(backend, 2, 20e-6, acceptance=0.7))
        2

    Args:
        backend: In any form that :meth:`Problem.from_backend` takes.
        count: How many qubits, from 1 to 6.
        duration: How long the state must last, in seconds.
        acceptance: The least share of the runs to keep, as in :func:`train_policy`.

    Raises:
        ValueError: If the backend has no such set of working qubits.
    """
    count = checks.integer("count", count, minimum=1, limit=MAX_DENSE_QUBITS)
    seconds = read_duration(duration)
    if not checks.probability("acceptance", acceptance) > 0:
        raise ValueError("acceptance must be above 0, since some runs must be kept")
    calibration = Calibration(backend, ())
    with monitoring.phase("choosing qubits"):
        candidates = [
            [first, *(qubit for qubit in qubits if qubit != first)]
            for qubits in _promising_sets(calibration, count, seconds)
            for first in qubits
        ]
        if not candidates:
            raise ValueError(
                f"{calibration.name} has no {count} connected qubits that work and have a whole "
                "calibration; Problem.from_backend names what a given qubit lacks"
            )
        for width, survivors in _ROUNDS * (count > 1):
            candidates.sort(
                key=lambda qubits: _error(calibration.glance(qubits), seconds, acceptance, width)
            )
            del candidates[survivors:]
    return candidates[0]


def _promising_sets(calibration: Calibration, count: int, seconds: float) -> Iterator[list[int]]:
    """The best few by each of several estimates, and those around the best single qubits."""
    chip = calibration.chip()
    waiting = {qubit.number: waiting_error(qubit, calibration.dt, seconds) for qubit in chip}
    # An error of waiting goes unnoticed about as often as the readout fails, and there are many.
    costs = {
        qubit.number: waiting[qubit.number]
        + next((native.error for native in qubit.instructions if native.name == "measure"), 1.0)
        for qubit in chip
    }
    neighbours: dict[int, dict[int, float]] = {qubit: {} for qubit in waiting}
    for (a, b), error in calibration.link_errors(list(waiting)).items():
        neighbours[a][b] = neighbours[b][a] = error

    def grown(seeds: Sequence[int], weight: float) -> list[frozenset[int]]:
        sets = {frozenset([qubit]): costs[qubit] for qubit in seeds}
        for _ in range(count - 1):
            monitoring.raise_if_stopped()
            smaller, sets = sets, {}
            for members in sorted(smaller, key=smaller.__getitem__)[:_GROWN]:
                for other, error in (pair for q in members for pair in neighbours[q].items()):
                    if other not in members:
                        cost, larger = (
                            smaller[members] + costs[other] + weight * error,
                            members | {other},
                        )
                        sets[larger] = min(cost, sets.get(larger, cost))
        return sorted(sets, key=sets.__getitem__)

    best = sorted(waiting, key=waiting.__getitem__)
    found = [members for qubit in best[:2] for members in grown([qubit], _LINK_WEIGHTS[1])[:1]]
    found += [members for weight in _LINK_WEIGHTS for members in grown(best, weight)[:_SEARCHED]]
    return map(sorted, dict.fromkeys(found))


def _error(calibration: Calibration, seconds: float, acceptance: float, width: int) -> float:
    """The least worst-case error, on the twirl, that a search of this width finds."""
    readable, readout = calibration.readable(), np.full((len(calibration.qubits), 2), np.nan)
    for position in readable:
        readout[position] = calibration.readout_error(position)
    device = calibration.device(readable, 0, connected=True)
    model = device_model(device, *calibration.lifetimes(), readout, calibration.to_dt(seconds))
    search = search_encoders(model, acceptance, np.random.default_rng(0), width=width)
    while True:
        try:
            next(search)
        except StopIteration as end:
            return float(end.value[0].error)


def single_qubit(problem: Problem, qubit: int) -> Policy:
    """The state starts, waits and ends on one of the problem's qubits, with its best pulses.

    On a device, the policy's problem has that qubit alone.
    """
    own, controller, name = decoupled_alone(problem.base, qubit)
    return Policy(own, controller, name=name, learned=False)


def best_chip_qubit(problem: Problem, own: Sequence[Policy] = ()) -> Policy:
    """The best of :func:`single_qubit`, among all the qubits of a device's backend.

    ``own`` has that of each of the problem's qubits, if they are known already.
    """
    policies = [*own] or [single_qubit(problem, qubit) for qubit in range(problem.num_qubits)]
    device = problem.device
    if device and device.best_qubit and device.best_qubit.number not in device.qubits:
        with suppress(ValueError):
            far = alone(problem.base, device.best_qubit)
            echo = best_echo(far)
            policies.append(Policy(far, echo.controller(far), name=echo.name, learned=False))
    policies.insert(0, policies.pop(problem.data_qubit))
    return max(policies, key=lambda policy: round(policy.evaluate().overlap, 12))
