"""The noise of a device's waiting qubits: T1 and T2, static ZZ, and the slow part of T2*."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from .. import checks
from ..limits import MAX_CHANNEL_QUBITS
from ..lindblad import Term
from ..noise import Noise
from .calibration import Calibration
from .device import Device


def lifetimes(noise: Noise) -> tuple[list[float], list[float]]:
    """T1 and T2 of each qubit, from the collapse operators that act on it alone."""
    decay, dephasing = np.zeros((2, noise.num_qubits or 0))
    for term in noise.terms:
        if term.is_jump and len(term.qubits) == 1:
            (up, lower), (raise_, down) = term.matrix
            decay[term.qubits] += abs(lower) ** 2 + abs(raise_) ** 2
            dephasing[term.qubits] += abs(up - down) ** 2 / 2
    with np.errstate(divide="ignore"):
        return (1 / decay).tolist(), (1 / (decay / 2 + dephasing)).tolist()


def zz_term(link: tuple[int, int], hertz: float) -> Term:
    """H = 2π ζ |11><11|."""
    return Term(link, np.diag([0, 0, 0, hertz * (math.tau + 0j)]), False)


def static_zz(calibration: Calibration, device: Device) -> Noise:
    """H = 2π ζ |11><11| on each link, with the reported ζ.

    Qubits are calibrated with their neighbours in 0, so only the state 11 gathers a phase.
    """
    physical, count = device.qubits, len(device.qubits)
    hertz = {
        (a, b): calibration.source.static_zz(physical[a], physical[b]) for a, b in device.links
    }

    def named(links: Sequence[tuple[int, int]]) -> str:
        return ", ".join(str((physical[a], physical[b])) for a, b in links)

    if unknown := [link for link, shift in hertz.items() if not shift]:
        calibration.assumptions.append(f"ZZ is not reported for {named(unknown)}, and taken as 0.")
    kept = joinable({link: shift for link, shift in hertz.items() if shift}, count)
    for link in (link for link, shift in hertz.items() if shift and link not in kept):
        calibration.assume(
            f"the ZZ of {named([link])}, {hertz[link] / 1e3:.3g} kHz, is left out: it can join "
            f"at most {MAX_CHANNEL_QUBITS} qubits"
        )
    if kept:
        shifts = ", ".join(f"{hertz[link] / 1e3:.3g} kHz on {named([link])}" for link in kept)
        calibration.assumptions.append(f"Static ZZ is {shifts}; all other neighbours stay in 0.")
    return Noise.from_parts(count, [zz_term(link, hertz[link]) for link in kept])


def joinable(hertz: Mapping[tuple[int, int], float], count: int) -> list[tuple[int, int]]:
    """The links whose ZZ the model can hold, strongest first.

    Decay does not commute with ZZ, so the qubits that ZZ joins share one channel.
    """
    kept, linked = [], np.zeros((count, count), dtype=bool)
    for link in sorted(hertz, key=lambda link: (-abs(hertz[link]), link)):
        linked[link] = True
        if np.bincount(connected_components(linked, directed=False)[1]).max() > MAX_CHANNEL_QUBITS:
            linked[link] = False
        else:
            kept.append(link)
    return kept


def slow_dephasing(calibration: Calibration, t2_star: Any, t2: Sequence[float]) -> Noise:
    """The quasi-static noise with which a Ramsey fringe falls to 1/e at T2*, and not only at T2."""
    times, said = [], []
    ramsey_times = _read_t2_star(t2_star, calibration.qubits)
    for qubit, ramsey, echoed in zip(calibration.qubits, ramsey_times, t2, strict=True):
        # exp(-t / T2 - (t / T)²) = 1/e at t = T2*.
        times.append(ramsey / math.sqrt(1 - ramsey / echoed) if ramsey < echoed else math.inf)
        said.append(f"{ramsey * 1e6:.4g} µs" if ramsey < echoed else "no shorter than T2")
        said[-1] += f" on qubit {qubit}"
    if t2_star is None:
        calibration.assumptions.append(
            "T2* is not given (t2_star=), so there is no slow noise: time without an echo decays "
            "no faster than T2, which is optimistic."
        )
        return Noise()
    calibration.assumptions.append(
        f"T2* is {', '.join(said)}; what it lacks of T2 is quasi-static."
    )
    return Noise.quasi_static(times)


def _read_t2_star(value: Any, qubits: Sequence[int]) -> list[float]:
    if hasattr(value, "items"):
        by_qubit: Mapping[Any, Any] = dict(value.items())
        if strangers := sorted(set(checks.qubits("t2_star's keys", list(by_qubit))) - set(qubits)):
            raise ValueError(
                f"t2_star names {strangers}, which are not among qubits {list(qubits)}"
            )
        value = [by_qubit.get(qubit, math.inf) for qubit in qubits]
    elif isinstance(value, str) or not np.iterable(value):
        value = [math.inf if value is None else value] * len(qubits)
    times = [checks.positive("t2_star", time, infinite=True) for time in value]
    if len(times) != len(qubits):
        raise ValueError(f"t2_star has {len(times)} entries, but there are {len(qubits)} qubits")
    if slips := [time for time in times if 1 < time < math.inf]:
        raise ValueError(f"t2_star is in seconds, such as 30e-6, but it is {slips[0]:g}")
    return times
