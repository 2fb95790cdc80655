"""A plain answer to whether a strategy is worth running."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import monitoring
from ..chips import best_chip_qubit, single_qubit
from ..control.controller import Program
from ..control.explain import error_budget
from ..control.recovery.discarding import overlap_of
from ..control.scoring.exact import channel
from ..policy import Policy
from ..problem.devices.degraded import degraded
from ..problem.problem import Problem
from ..simulation import bloch
from .pages import Items, Page, Part, Table
from .rivals import rival_codes

# To beat a rival is to lose less than it by this share, and by more than rounding.
_MARGIN, _ROUNDING = 1e-4, 1e-12
# Hardware has shown smaller gains than calibrations predict, so a gain is tried on a worse device.
_ERROR_FACTOR, _ZZ = 2.0, 20e3
_WORSE = f"twice the gate and readout errors, and ZZ of at least {_ZZ / 1e3:g} kHz on each link"


class Rating(NamedTuple):
    """A strategy's worst-case fidelity, and the least share of the runs that it keeps."""

    name: str
    overlap: float
    acceptance: float


@dataclass(frozen=True)
class Verdict(Page):
    """How a strategy compares with the simple alternatives. Get one from :func:`verdict`.

    Every figure is an exact worst-case fidelity (O_Q) in the problem's model: if runs are
    discarded, that of the kept runs. Qubits are physical ones if the problem came from a backend.

    Attributes:
        overlap: The strategy's.
        bare_overlap: That of waiting on ``data_qubit``; on a device with echoes, with its best.
        best_qubit_overlap: That of waiting on ``best_qubit`` with ``best_qubit_pulses``, with no
            cost for getting there.
        repetition_overlap: That of the best repetition code, or None if none fits the problem.
            If the strategy discards, this code keeps the same share.
        data_qubit: The qubit on which the state starts and ends.
        best_qubit: The qubit of the set that keeps a state best on its own, with decoupling. If
            the strategy discards, it is the best of the whole chip.
        holder: The one qubit that holds the state for most of the run, or None if it is encoded.
        kind: ``"wait"``, if the state stays on the data qubit; ``"move"``, to another qubit;
            ``"code"``, with no feedback before the decoding; or ``"code with feedback"``.
        error_costs: Each source of error with the fidelity that the same circuit gains if that
            source alone is switched off, largest first.
        worst_qubit: The qubit on which the first of them costs the most, if one stands out.
        best_qubit_pulses: The decoupling that is best there, such as ``"Hahn echo"``, or None if
            no pulses help.
        assumptions: What the model takes for granted, in sentences.
        discards: Whether the strategy may discard a run.
        acceptance: The least share of the runs that it keeps, over all input states.
        asked_acceptance: The least share that it was asked to keep.
        codes: The textbook codes that fit, each with its ``name``, ``overlap`` and ``acceptance``.
            They keep at least ``asked_acceptance``.
        chip_qubit: The best qubit of the whole chip; None if the problem is not from a backend.
        chip_overlap: That of waiting on it with its best pulses.
        on_worse_device: The same circuit's ``overlap`` and ``acceptance`` with twice the gate and
            readout errors, and ZZ of at least 20 kHz. None unless the answer is yes, on a device.
    """

    overlap: float
    bare_overlap: float
    best_qubit_overlap: float
    repetition_overlap: float | None
    data_qubit: int
    best_qubit: int
    holder: int | None
    kind: str
    error_costs: tuple[tuple[str, float], ...]
    worst_qubit: int | None
    best_qubit_pulses: str | None = None
    assumptions: tuple[str, ...] = ()
    discards: bool = False
    acceptance: float = 1.0
    asked_acceptance: float = 1.0
    codes: tuple[Rating, ...] = ()
    chip_qubit: int | None = None
    chip_overlap: float | None = None
    on_worse_device: Rating | None = None

    @property
    def beats_bare_qubit(self) -> bool:
        """Whether the strategy is better than waiting on the data qubit."""
        return _beats(self.overlap, self.bare_overlap)

    @property
    def beats_best_qubit(self) -> bool:
        """Whether it is better than waiting on ``best_qubit``, decoupled or not."""
        return _beats(self.overlap, self.best_qubit_overlap)

    @property
    def beats_repetition_code(self) -> bool | None:
        """Whether it is better than the repetition code; None if none fits."""
        rival = self.repetition_overlap
        return None if rival is None else _beats(self.overlap, rival)

    @property
    def error_correction_pays(self) -> bool:
        """Whether the strategy is a code that keeps every run, and beats each qubit of the set."""
        return self.holder is None and self.beats_best_qubit and not self.discards

    @property
    def error_detection_pays(self) -> bool:
        """Whether the strategy discards, and its kept runs beat the best qubit of the chip."""
        return self.discards and self.acceptance > 0 and self.beats_best_qubit

    @property
    def survives_worse_device(self) -> bool | None:
        """Whether a yes holds ``on_worse_device``, against the best qubit as calibrated."""
        worse = self.on_worse_device
        return None if worse is None else _beats(worse.overlap, self.best_qubit_overlap)

    @property
    def dominant_error(self) -> str | None:
        """The source of error that costs the most, or None if none costs anything."""
        return next((name for name, cost in self.error_costs if cost > _ROUNDING), None)

    def _summary(self) -> list[str]:
        answer = "Yes" if self.error_correction_pays or self.error_detection_pays else "No"
        if self.discards:
            return [
                f"Does this strategy gain by error detection? {answer}.",
                f"It discards the runs in which it detects an error, up to "
                f"{1 - self.acceptance:.1%} of them. The worst-case fidelity of the "
                f"{self.acceptance:.1%} that it keeps is {self.overlap:.5f}.",
            ]
        what = {
            "wait": f"leaves the state on qubit {self.holder}, which is not error correction",
            "move": f"moves the state to qubit {self.holder} and back, which is not error "
            "correction",
            "code": "encodes the state, with no feedback before the decoding",
            "code with feedback": "encodes the state, and corrects it with feedback",
        }[self.kind]
        declined = ["Does this strategy gain by error detection? No: it discards no run."]
        return [
            *declined * (self.asked_acceptance < 1),
            f"Does this strategy gain by error correction? {answer}.",
            f"It {what}. Its worst-case fidelity is {self.overlap:.5f}.",
        ]

    def _rows(self) -> list[tuple[str, ...]]:
        rivals = [Rating(f"the bare qubit ({self.data_qubit})", self.bare_overlap, 1)]
        if self.chip_overlap is None or not self.discards:
            best = "single" if self.best_qubit_pulses is None else "decoupled"
            rivals += [
                Rating(f"the best {best} qubit ({self.best_qubit})", self.best_qubit_overlap, 1)
            ]
        if self.chip_overlap is not None:
            rivals += [Rating(f"the chip's best qubit ({self.chip_qubit})", self.chip_overlap, 1)]
        detects = self.discards or self.asked_acceptance < 1
        rows = [("compared with", "fidelity", "kept", "better?")]
        for name, rival, kept in [*rivals, *(c._replace(name=f"the {c.name}") for c in self.codes)]:
            answer = "no" if _beats(rival, self.overlap) else "no, they are equal"
            answer = "yes" if _beats(self.overlap, rival) else answer
            rows.append((name, f"{rival:.5f}", f"{kept:.1%}", answer))
        if not self.codes:
            name = "a textbook code" if detects else "the repetition code"
            rows.append((name, "-", "-", "none fits these qubits and actions"))
        return [row if detects else row[:2] + row[3:] for row in rows]

    def _errors(self) -> list[str]:
        if self.dominant_error is None:
            return ["No single source of error dominates: switching one off gains nothing."]
        where = "" if self.worst_qubit is None else f", most of all on qubit {self.worst_qubit}"
        costs = ", ".join(f"{name} {round(cost, 5) + 0.0:+.5f}" for name, cost in self.error_costs)
        return [
            f"The error that dominates is {self.dominant_error}{where}.",
            f"Fidelity gained with one source switched off: {costs}.",
        ]

    def _remarks(self) -> list[str]:
        pulses = self.best_qubit_pulses
        lines = [f"Qubit {self.best_qubit} does best with: {pulses}."] if pulses else []
        if worse := self.on_worse_device:
            kept = f", with {worse.acceptance:.1%} kept" * self.discards
            holds = "survives" if self.survives_worse_device else "does not survive"
            lines.insert(
                0, f"The gain {holds} {_WORSE}: the fidelity is then {worse.overlap:.5f}{kept}."
            )
        return [*lines, *self._errors(), _CAVEAT]

    def _parts(self) -> list[Part]:
        assumed = [["Assumed:"], Items(self.assumptions)] if self.assumptions else []
        return [self._summary(), Table(self._rows()), self._remarks(), *assumed]


_CAVEAT = "These figures are exact for the model; none was measured on a device."
# Files of format 1 hold no assumptions.
_EARLIER_DEVICE = (
    "T2 was measured with an echo, but these waits have none.",
    "There is no ZZ and no slow noise, and pulses and conditionals cost nothing.",
)


def verdict(policy: Policy, *, steps: int | None = None) -> Verdict:
    """Compare a strategy with the bare qubit, the best decoupled qubit and textbook codes.

    If the strategy discards runs, the codes may discard as many, and the best qubit is that of the
    whole chip.

    Args:
        policy: Any policy, learned or not.
        steps: The number of steps. By default the problem's.

    Example:
        >>> from qiskit_rlqec import Noise, Problem, baselines
        >>> problem = Problem(Noise.quasi_static([50.0]), steps=40, pulse_error=1e-3)
        >>> answer = verdict(baselines.idle(problem))
        >>> answer.dominant_error, answer.best_qubit_pulses, answer.beats_best_qubit
        ('slow noise', 'Hahn echo', False)
    """
    if not isinstance(policy, Policy):
        raise TypeError(f"policy must be a Policy, got {type(policy).__name__}")
    if policy.problem.has_levels:
        raise ValueError(
            "a verdict compares qubits and codes on qubits, but this problem has more than two "
            "levels; compare policy.evaluate() with that of each of baselines.fitting(problem)"
        )
    with monitoring.phase("comparing with the alternatives"):
        return _verdict(policy, policy.program(steps))


def _verdict(policy: Policy, program: Program) -> Verdict:
    base = policy.problem.base.variant(steps=program.steps)
    problem = base.with_actions(program.extra)
    qubits = range(problem.num_qubits)
    names = problem.device.qubits if problem.device else qubits
    own = _rate(policy.name, problem, program)
    overlap = own.overlap

    waiting = [single_qubit(base, qubit) for qubit in qubits]
    alone = [_Single.of(each) for each in waiting]
    first = max(qubits, key=lambda q: (round(alone[q].overlap, 12), q == problem.data_qubit))
    bare = error_budget.idle_overlap(base, problem.data_qubit, program.steps)
    if problem.device and problem.device.echo_pulse:
        # Idling has an echo in every round, which is more than one qubit on its own may need.
        bare = max(bare, alone[problem.data_qubit].overlap)
    best, chip = alone[first], None
    if problem.device:
        chip = _Single.of(best_chip_qubit(base, waiting))
        best = chip if program.may_discard else best
    codes = [
        _rate(code.name, code.problem_for(program.steps), code.program(program.steps))
        for code in rival_codes(policy, program.steps)
    ]

    holder, feedback = error_budget.holding(problem, program)
    if holder is None:
        kind = "code with feedback" if feedback else "code"
    else:
        kind = "wait" if holder == problem.data_qubit else "move"

    def cost(source: str, among: Collection[int]) -> float:
        return error_budget.overlap(error_budget.without(problem, source, among), program) - overlap

    costs = [(source, cost(source, qubits)) for source in error_budget.error_sources(problem)]
    costs.sort(key=lambda entry: -entry[1])
    worst = _standing_out([cost(costs[0][0], [qubit]) for qubit in qubits]) if costs else None
    answer = Verdict(
        overlap=overlap,
        bare_overlap=bare,
        best_qubit_overlap=best.overlap,
        repetition_overlap=next((c.overlap for c in codes if c.name == "repetition code"), None),
        data_qubit=names[problem.data_qubit],
        best_qubit=best.qubit,
        holder=None if holder is None else names[holder],
        kind=kind,
        error_costs=tuple(costs),
        worst_qubit=None if worst is None else names[worst],
        best_qubit_pulses=best.pulses,
        assumptions=_assumptions(problem),
        discards=program.may_discard,
        acceptance=own.acceptance,
        asked_acceptance=policy.acceptance,
        codes=tuple(codes),
        chip_qubit=chip.qubit if chip else None,
        chip_overlap=chip.overlap if chip else None,
    )
    if problem.device and (answer.error_correction_pays or answer.error_detection_pays):
        worse = degraded(problem, error_factor=_ERROR_FACTOR, zz=_ZZ)
        return replace(answer, on_worse_device=_rate(policy.name, worse, program))
    return answer


class _Single(NamedTuple):
    """One qubit with its best pulses."""

    qubit: int
    overlap: float
    pulses: str | None

    @classmethod
    def of(cls, waiting: Policy) -> _Single:
        problem, pulses = waiting.problem, None if waiting.name == "no pulses" else waiting.name
        qubit = problem.device.qubits[problem.data_qubit] if problem.device else problem.data_qubit
        return cls(qubit, overlap_of(problem.base, waiting.timed), pulses)


def _rate(name: str, problem: Problem, program: Program) -> Rating:
    kept = channel(problem, program)
    return Rating(name, float(np.clip(bloch.worst_fidelity(kept), 0, 1)), bloch.acceptance(kept))


def _assumptions(problem: Problem) -> tuple[str, ...]:
    said = (problem.device.assumptions or _EARLIER_DEVICE) if problem.device else ()
    if gaps := [variable.gaussian.error for variable in problem.noise.hidden if variable.gaussian]:
        said += (
            "A few levels stand for each quasi-static detuning; their Ramsey decay is within "
            f"{max(gaps):.1g} of the Gaussian one.",
        )
    return said


def _standing_out(gains: list[float]) -> int | None:
    """The qubit on which a source of error costs clearly more than on any other."""
    first, second, *_ = [*sorted(gains, reverse=True), 0.0]
    return gains.index(first) if first > max(1.25 * second, _ROUNDING) else None


def _beats(overlap: float, rival: float) -> bool:
    return overlap - rival > max(_MARGIN * (1 - rival), _ROUNDING)
