"""A plain answer to whether a strategy is worth running."""

from __future__ import annotations

import html
from dataclasses import dataclass

from .. import monitoring
from ..control.baselines import Kind, fitting
from ..control.baselines.decoupling import decoupled_overlap
from ..control.controller import Program
from ..control.explain import error_budget
from ..policy import Policy
from ..problem import checks
from ..problem.console import encodable
from ..problem.problem import Problem

# To beat a rival is to lose less than it by this share, and by more than rounding.
_MARGIN, _ROUNDING = 1e-4, 1e-12


@dataclass(frozen=True)
class Verdict:
    """How a strategy compares with the simple alternatives. Get one from :func:`verdict`.

    Every figure is an exact worst-case fidelity (O_Q) in the problem's model. Qubits are physical
    ones if the problem came from a backend.

    Attributes:
        overlap: The strategy's.
        bare_overlap: That of waiting on ``data_qubit``.
        best_qubit_overlap: That of waiting on ``best_qubit`` with ``best_qubit_pulses``, with no
            cost for getting there.
        repetition_overlap: That of the best repetition code, or None if none fits the problem.
        data_qubit: The qubit on which the state starts and ends.
        best_qubit: The qubit of the set that keeps a state best on its own, with decoupling.
        holder: The one qubit that holds the state for most of the run, or None if it is encoded.
        kind: ``"wait"``, if the state stays on the data qubit; ``"move"``, to another qubit;
            ``"code"``, with no feedback before the decoding; or ``"code with feedback"``.
        error_costs: Each source of error with the fidelity that the same circuit gains if that
            source alone is switched off, largest first.
        worst_qubit: The qubit on which the first of them costs the most, if one stands out.
        best_qubit_pulses: The decoupling that is best there, such as ``"Hahn echo"``, or None if
            no pulses help. On a device they come on top of the echoes in its long waits.
        assumptions: What the model takes for granted, in sentences.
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

    @property
    def beats_bare_qubit(self) -> bool:
        """Whether the strategy is better than waiting on the data qubit."""
        return _beats(self.overlap, self.bare_overlap)

    @property
    def beats_best_qubit(self) -> bool:
        """Whether it is better than waiting on any one qubit of the set, decoupled or not."""
        return _beats(self.overlap, self.best_qubit_overlap)

    @property
    def beats_repetition_code(self) -> bool | None:
        """Whether it is better than the repetition code; None if none fits."""
        rival = self.repetition_overlap
        return None if rival is None else _beats(self.overlap, rival)

    @property
    def error_correction_pays(self) -> bool:
        """Whether the strategy is a code, and beats every single qubit of the set."""
        return self.holder is None and self.beats_best_qubit

    @property
    def dominant_error(self) -> str | None:
        """The source of error that costs the most, or None if none costs anything."""
        return next((name for name, cost in self.error_costs if cost > _ROUNDING), None)

    def _summary(self) -> list[str]:
        answer = "Yes" if self.error_correction_pays else "No"
        what = {
            "wait": f"leaves the state on qubit {self.holder}, which is not error correction",
            "move": f"moves the state to qubit {self.holder} and back, which is not error "
            "correction",
            "code": "encodes the state, with no feedback before the decoding",
            "code with feedback": "encodes the state, and corrects it with feedback",
        }[self.kind]
        return [
            f"Does this strategy gain by error correction? {answer}.",
            f"It {what}. Its worst-case fidelity is {self.overlap:.5f}.",
        ]

    def _rows(self) -> list[tuple[str, str, str]]:
        best = "single" if self.best_qubit_pulses is None else "decoupled"
        rivals = [
            (f"the bare qubit ({self.data_qubit})", self.bare_overlap),
            (f"the best {best} qubit ({self.best_qubit})", self.best_qubit_overlap),
            ("the repetition code", self.repetition_overlap),
        ]
        rows = []
        for name, rival in rivals:
            if rival is None:
                rows.append((name, "-", "none fits these qubits and actions"))
            elif _beats(self.overlap, rival):
                rows.append((name, f"{rival:.5f}", "yes"))
            else:
                worse = _beats(rival, self.overlap)
                rows.append((name, f"{rival:.5f}", "no" if worse else "no, they are equal"))
        return [("compared with", "fidelity", "better?"), *rows]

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
        return [*lines, *self._errors(), _CAVEAT]

    def __str__(self) -> str:
        table = [f"  {name:<32}{value:>9}  {answer}" for name, value, answer in self._rows()]
        lines = [*self._summary(), "", *table, "", *self._remarks()]
        if self.assumptions:
            lines += ["", "Assumed:", *(f"  - {sentence}" for sentence in self.assumptions)]
        return encodable("\n".join(map(checks.printable, lines)))

    def _repr_html_(self) -> str:
        def wrap(tag: str, texts: list[str] | tuple[str, ...]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        head, *rows = self._rows()
        body = "".join(f"<tr>{wrap('td', row)}</tr>" for row in rows)
        question, what = self._summary()
        assumed = f"<p>Assumed:</p><ul>{wrap('li', self.assumptions)}</ul>" * bool(self.assumptions)
        return (
            f"<div>{wrap('strong', [question])}{wrap('p', [what])}"
            f"<table><tr>{wrap('th', head)}</tr>{body}</table>"
            f"{wrap('p', self._remarks())}{assumed}</div>"
        )


_CAVEAT = "These figures are exact for the model; none was measured on a device."
# Files of format 1 hold no assumptions.
_EARLIER_DEVICE = (
    "T2 was measured with an echo, but these waits have none.",
    "There is no ZZ and no slow noise, and pulses and conditionals cost nothing.",
)


def verdict(policy: Policy, *, steps: int | None = None) -> Verdict:
    """Compare a strategy with the bare qubit, the best decoupled qubit and the repetition code.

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
    with monitoring.phase("comparing with the alternatives"):
        return _verdict(policy, policy.program(steps))


def _verdict(policy: Policy, program: Program) -> Verdict:
    problem = policy.problem.variant(steps=program.steps)
    qubits = range(problem.num_qubits)
    names = problem.device.qubits if problem.device else qubits
    overlap = error_budget.overlap(problem, program)

    alone = [decoupled_overlap(problem, qubit) for qubit in qubits]
    best = max(qubits, key=lambda q: (round(alone[q].overlap, 12), q == problem.data_qubit))
    codes = [code for code in fitting(policy.problem) if code.kind is Kind.REPETITION]
    programs = (Policy(policy.problem, code.controller).program(program.steps) for code in codes)
    repetition = [error_budget.overlap(problem, code) for code in programs]

    holder, feedback = error_budget.holding(problem, program)
    if holder is None:
        kind = "code with feedback" if feedback else "code"
    else:
        kind = "wait" if holder == problem.data_qubit else "move"

    costs = [
        (
            source,
            error_budget.overlap(error_budget.without(problem, source, qubits), program) - overlap,
        )
        for source in error_budget.error_sources(problem)
    ]
    costs.sort(key=lambda cost: -cost[1])
    worst = _worst_qubit(problem, program, costs[0][0], overlap) if costs else None
    return Verdict(
        overlap=overlap,
        bare_overlap=error_budget.idle_overlap(problem, problem.data_qubit, program.steps),
        best_qubit_overlap=alone[best].overlap,
        repetition_overlap=max(repetition, default=None),
        data_qubit=names[problem.data_qubit],
        best_qubit=names[best],
        holder=None if holder is None else names[holder],
        kind=kind,
        error_costs=tuple(costs),
        worst_qubit=None if worst is None else names[worst],
        best_qubit_pulses=alone[best].sequence,
        assumptions=_assumptions(problem),
    )


def _assumptions(problem: Problem) -> tuple[str, ...]:
    said = (problem.device.assumptions or _EARLIER_DEVICE) if problem.device else ()
    if gaps := [variable.gaussian.error for variable in problem.noise.hidden if variable.gaussian]:
        said += (
            "A few levels stand for each quasi-static detuning; their Ramsey decay is within "
            f"{max(gaps):.1g} of the Gaussian one.",
        )
    return said


def _worst_qubit(problem: Problem, program: Program, source: str, overlap: float) -> int | None:
    """The qubit on which ``source`` costs clearly more than on any other."""
    gains = [
        error_budget.overlap(error_budget.without(problem, source, [qubit]), program) - overlap
        for qubit in range(problem.num_qubits)
    ]
    first, second, *_ = [*sorted(gains, reverse=True), 0.0]
    return gains.index(first) if first > max(1.25 * second, _ROUNDING) else None


def _beats(overlap: float, rival: float) -> bool:
    return overlap - rival > max(_MARGIN * (1 - rival), _ROUNDING)
