"""The analysis of a job's counts."""

from __future__ import annotations

import math

import numpy as np

from ..problem.checks import printable, warn
from ..validation.intervals import Bounded, Tails, proportion
from .design import STATES, Design, Strategy
from .report import (
    Analysis,
    Comparison,
    Estimate,
    Interval,
    StateEstimate,
    time_in_words,
    why_no_fidelity,
)
from .statistics import corrected, is_resolved, least, shots_to_resolve


def analyze_counts(design: Design, counts: np.ndarray, confidence: float) -> Analysis:
    """``counts`` is (circuits, 3): the shots, the kept shots, and the kept shots that read 0."""
    memories, tests = np.split(counts, [len(STATES) * len(design.strategies)])
    readouts = dict(zip(design.data_qubits, tests.reshape(-1, 2, 3), strict=True))
    states = memories.reshape(-1, len(STATES), 3)
    tested = [readouts[strategy.qubits[0]] for strategy in design.strategies]
    estimates = [
        _estimate(*parts, confidence)
        for parts in zip(design.strategies, states, tested, strict=True)
    ]
    _report_missing(estimates)
    comparisons = []
    for first, second in design.pairs():
        own, rival = estimates[first], estimates[second]
        mine, theirs = ((states[k, :, 2], states[k, :, 1], tested[k]) for k in (first, second))
        needed = shots_to_resolve(design.strategies[first], design.strategies[second], confidence)
        comparisons.append(
            Comparison(
                rival=rival.name,
                duration=own.duration,
                difference=own.overlap - rival.overlap,
                predicted_difference=own.predicted_overlap - rival.predicted_overlap,
                resolved=bool(is_resolved(mine, theirs, confidence)),
                shots_needed=needed,
            )
        )
    return Analysis(tuple(estimates), tuple(comparisons), design.backend, confidence)


def _estimate(
    strategy: Strategy, counts: np.ndarray, readout: np.ndarray, confidence: float
) -> Estimate:
    shots, kept, zeros = counts.T
    single, joint = Tails.of(confidence), Tails.of(confidence, least_of=len(STATES))
    each = corrected(zeros, kept, readout, single)
    overlap = least(corrected(zeros, kept, readout, joint))
    raw = least(proportion(zeros, kept, joint))
    average = corrected(zeros.sum(keepdims=True), kept.sum(keepdims=True), readout, single)
    acceptance = least(proportion(kept, shots, joint))
    weights = shots * strategy.acceptances
    up, down = (readout[:, 2] / readout[:, 0]).tolist()
    states = (
        StateEstimate(
            state,
            shots=int(shots[k]),
            kept=int(kept[k]),
            successes=int(zeros[k]),
            fidelity=float(each.value[k]),
            interval=(float(each.low[k]), float(each.high[k])),
            predicted_fidelity=float(strategy.fidelities[k]),
            predicted_acceptance=float(strategy.acceptances[k]),
        )
        for k, state in enumerate(STATES)
    )
    return Estimate(
        name=strategy.name,
        learned=strategy.learned,
        is_rival=strategy.is_rival,
        duration=strategy.duration,
        qubits=strategy.qubits,
        overlap=overlap.value.item(),
        interval=_interval(overlap),
        predicted_overlap=float(strategy.fidelities.min()),
        raw_overlap=raw.value.item(),
        raw_interval=_interval(raw),
        predicted_raw_overlap=float(strategy.raw_fidelities.min()),
        average_fidelity=average.value.item(),
        average_interval=_interval(average),
        predicted_average_fidelity=float(weights @ strategy.fidelities / (weights.sum() or 1)),
        acceptance=acceptance.value.item(),
        acceptance_interval=_interval(acceptance) if strategy.checked else (1.0, 1.0),
        predicted_acceptance=float(strategy.acceptances.min()),
        readout_error=(1 - up, down),
        states=tuple(states),
    )


def _interval(figure: Bounded) -> Interval:
    return figure.low.item(), figure.high.item()


def _report_missing(estimates: list[Estimate]) -> None:
    """Refuse a result that says nothing of any policy, and warn of other missing fidelities."""
    messages = [
        printable(f"{e.name} at {time_in_words(e.duration)} has no fidelity: {why_no_fidelity(e)}")
        for e in estimates
        if math.isnan(e.overlap)
    ]
    if all(math.isnan(e.overlap) for e in estimates if not e.is_rival):
        raise ValueError(
            f"{messages[0]}. The model keeps {estimates[0].predicted_acceptance:.1%} of the shots; "
            f"run more of them, and check the readout of qubits {list(estimates[0].qubits)}"
        )
    for message in messages:
        warn(message)
