"""Strategies that are not learned, to compare with.

Each is built from the problem alone, by what its actions do, and is a :class:`Policy` like any
other. One that the problem does not allow raises ``ValueError``, with the reason.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import monitoring
from .control import baselines as library
from .control.baselines import decoupling, dephasing, detection, moving, trees
from .control.baselines.baseline import Baseline, DoesNotFit
from .control.baselines.binomial import binomial as binomial_code
from .control.baselines.codes import strategies as codes
from .control.baselines.codes.textbook import FIVE_QUBIT, encode, placed
from .control.baselines.repetition.strategies import (
    CHECKS,
    MOST_REPEATS,
    RepetitionCode,
    checks_by_need,
)
from .control.compiling.checks import CheckCompiler
from .control.compiling.codes import read_stabilizers
from .control.compiling.encoders import NoEncoder, find_encoder
from .control.compiling.gates import Gates
from .control.controller import idle_controller
from .control.waiting import LONGEST_WAIT
from .learning.objective import OBJECTIVES
from .policy import Policy, check_acceptance
from .problem import checks
from .problem.limits import MAX_CLIFFORD_QUBITS
from .problem.problem import Problem

__all__ = [
    "alternating",
    "alternating_lifetime",
    "best_qubit",
    "binomial",
    "decision_tree",
    "decoupled",
    "detecting_repetition",
    "dual_rail",
    "encode_only",
    "fitting",
    "five_qubit",
    "four_qubit_detection",
    "idle",
    "leung",
    "repetition",
    "stabilizer_code",
    "strongest",
]


def fitting(problem: Problem) -> list[Policy]:
    """The baselines that suit ``problem``, idling first.

    They are built once for each ``Problem`` object, which takes a second or a few.

    Example:
        >>> from qiskit_rlqec import baselines, scenarios
        >>> [policy.name for policy in baselines.fitting(scenarios.bit_flip(steps=40))][:2]
        ['idle', 'encode-only']
    """
    return [_policy(problem, baseline) for baseline in library.fitting(_checked(problem))]


def strongest(problem: Problem) -> Policy:
    """The one of :func:`fitting` with the highest R_Q; the first, if several tie."""
    return _policy(problem, library.strongest(library.fitting(_checked(problem))))


def idle(problem: Problem) -> Policy:
    """The bare data qubit, whose lifetime gain is 1 by definition."""
    return Policy(problem, idle_controller(_checked(problem)), name="idle", learned=False)


def best_qubit(problem: Problem) -> Policy:
    """Move the state to the best qubit that Clifford gates can reach, wait, and move it back.

    If no move pays, this is :func:`idle`.
    """
    return _named("best_qubit", problem, lambda: moving.best_qubit(Gates(problem)))


def encode_only(problem: Problem, *, against: str | None = None) -> Policy:
    """Spread the state over a repetition code of the best odd length, and measure nothing.

    Args:
        problem: The problem.
        against: ``"bit-flip"`` or ``"phase-flip"``. By default the commoner error among those
            for which the actions allow a code.
    """
    return _repetition_code("encode_only", problem, against, RepetitionCode.encode_only)


def repetition(
    problem: Problem,
    *,
    parities: int | None = None,
    repeats: int | None = None,
    against: str | None = None,
) -> Policy:
    """A repetition code with a fixed cycle of parity checks. Only its corrections adapt.

    Args:
        problem: The problem.
        parities: 2 for the parities 01 and 12 of three qubits; 3 or more for a ring of as many
            qubits. All are measured on one ancilla. By default, the strongest of these and of
            the cycles that a search finds for the problem's links and slots.
        repeats: How many times in a row each measurement is made. By default chosen to suit the
            readout error.
        against: As in :func:`encode_only`.
    """
    if parities is not None:
        parities = checks.integer("parities", parities, minimum=2, limit=MAX_CLIFFORD_QUBITS - 1)
    if repeats is not None:
        repeats = checks.integer("repeats", repeats, minimum=1, limit=MOST_REPEATS)

    def build(code: RepetitionCode) -> Baseline:
        if parities is not None:
            return code.textbook(parities, repeats)
        if found := code.fitting(repeats):
            return library.strongest(found)
        raise DoesNotFit(
            "it needs gates that copy the data qubit's bit onto two other qubits, and a "
            "measurement that can then read a parity"
        )

    return _repetition_code("repetition", problem, against, build)


def stabilizer_code(
    problem: Problem,
    stabilizers: Iterable[Any],
    *,
    flagged: bool | None = None,
    wait: int | None = None,
) -> Policy:
    """Any code of one logical qubit, with an encoder and checks made of the problem's actions.

    The checks follow Chao and Reichardt's adaptive protocol: wait, make flagged checks until one
    is raised, then make every check unflagged and undo the likeliest error. In a short run a
    fixed cycle of checks, or no check at all, may keep more. With few links or no spare qubit, so
    may un-encoding, measuring and encoding again. Unless an option is given, the best of these is
    returned, and its name says which it is.

    Example:
        >>> from qiskit_rlqec import baselines, scenarios
        >>> five = ["XZZXI", "IXZZX", "XIXZZ", "ZXIXZ"]
        >>> baselines.stabilizer_code(scenarios.circuit_noise(), five, wait=512).name
        '5-qubit stabiliser code (flag protocol, wait 512)'

    Args:
        problem: The problem.
        stabilizers: On qubits 0 to n - 1, signs included: Qiskit Paulis or their labels, which
            have qubit 0 last; or Stim's Pauli strings, their text, or a check matrix [X | Z],
            which have it first. The other qubits serve as ancillas.
        flagged: Whether a second ancilla flags the faults of the first. By default, where the
            qubits allow it.
        wait: The steps between two rounds of the adaptive protocol, rounded down to whole rounds
            of the slots. By default those that give the lowest error rate.
    """
    code = read_stabilizers(stabilizers, _checked(problem).num_qubits)
    name = f"{len(code.qubits)}-qubit stabiliser code"
    options = _protocol_options(flagged, wait)

    def build() -> Baseline:
        compiler = CheckCompiler(Gates(problem))
        encoder = find_encoder(compiler.gates, code)
        if options:
            return codes.checked(compiler, encoder, name, **options)
        return codes.best_use(compiler, encoder, name, (problem.data_qubit, encoder))

    return _named("stabilizer_code", problem, build)


def five_qubit(problem: Problem, *, flagged: bool | None = None, wait: int | None = None) -> Policy:
    """:func:`stabilizer_code` for the five-qubit code, on the qubits that suit it best.

    Args:
        problem: A problem of at least five qubits; checks need six, and flags seven.
        flagged: As in :func:`stabilizer_code`.
        wait: As in :func:`stabilizer_code`.
    """
    name, options = FIVE_QUBIT.name, _protocol_options(flagged, wait)

    def build() -> Baseline:
        encoder = encode(compiler := CheckCompiler(Gates(problem)), FIVE_QUBIT)
        if options:
            return codes.checked(compiler, encoder, name, **options)
        return codes.best_use(compiler, encoder, name, placed(compiler, FIVE_QUBIT, reencoded=True))

    return _named("five_qubit", problem, build)


def leung(problem: Problem) -> Policy:
    """Leung's four-qubit code against decay, un-encoded and encoded again if that pays."""
    return _named("leung", problem, lambda: library.strongest(codes.leung(Gates(problem))))


def binomial(problem: Problem) -> Policy:
    """The smallest binomial code of an oscillator, with parity checks at their best period.

    Args:
        problem: One like ``scenarios.cavity()``: the state is in an oscillator of at least five
            levels, which has ``AnyUnitary`` and a measurement of its parity.
    """
    return _named("binomial", problem, lambda: binomial_code(problem), levels=True)


def dual_rail(problem: Problem, *, acceptance: float) -> Policy:
    """Hold the state in 01 and 10 of two qubits, and discard the runs in which one decays.

    Args:
        problem: The problem.
        acceptance: The least share of the runs to keep, as in ``train_policy``.
    """
    return _detecting("dual_rail", "dual-rail code", problem, acceptance)


def detecting_repetition(problem: Problem, *, acceptance: float) -> Policy:
    """A repetition code in its best basis, which discards the runs in which a parity is wrong.

    Args:
        problem: The problem.
        acceptance: As in :func:`dual_rail`.
    """
    return _detecting("detecting_repetition", "repetition code", problem, acceptance)


def four_qubit_detection(problem: Problem, *, acceptance: float) -> Policy:
    """The [[4,1,2]] code, which detects any error on one qubit and discards the run.

    Args:
        problem: The problem.
        acceptance: As in :func:`dual_rail`.
    """
    return _detecting("four_qubit_detection", "[[4,1,2]] code", problem, acceptance)


def decoupled(problem: Problem, *, objective: str | None = None) -> Policy:
    """The best of Hahn's echo, CPMG and XY4, on the data qubit or after a move to a better one.

    If no pulses gain, as under Pauli noise, this is :func:`best_qubit`.

    Args:
        problem: The problem.
        objective: ``"information"`` for the highest R_Q, or ``"overlap"`` for the highest O_Q.
            The default is that of ``train_policy``.
    """
    if objective is None:
        objective = "overlap" if _checked(problem).device else "information"
    checks.choice("objective", objective, OBJECTIVES)

    def build() -> Baseline:
        with suppress(DoesNotFit):
            return decoupling.decoupled(Gates(problem), objective)
        return moving.best_qubit(Gates(problem))

    return _named("decoupled", problem, build)


def alternating(problem: Problem, *, interval: int | None = None) -> Policy:
    """Against correlated dephasing: measure one ancilla along x and y in turn, and correct by RZ.

    Args:
        problem: The problem.
        interval: The number of steps from one measurement to the next. By default the best.
    """
    if interval is not None:
        interval = checks.integer("interval", interval, minimum=1, limit=dephasing.LONGEST_INTERVAL)
    return _named("alternating", problem, lambda: dephasing.alternating(problem, interval))


def decision_tree(problem: Problem) -> Policy:
    """Against correlated dephasing: the best tree of up to three waits on two ancillas."""
    return _named("decision_tree", problem, lambda: trees.decision_tree(problem))


def alternating_lifetime(interval: ArrayLike, *, ratio: float, t_single: float) -> np.ndarray:
    """The paper's closed form T_eff(τ) for :func:`alternating`, over a long run.

    Divide by ``t_single`` for the lifetime gain.

    Args:
        interval: The time τ between measurements; a number or an array.
        ratio: The ancilla's moment divided by the data qubit's.
        t_single: As in ``scenarios.correlated_dephasing``, in the unit of ``interval``.
    """
    ratio, t_single = abs(checks.real("ratio", ratio)), checks.positive("t_single", t_single)
    times = np.reshape(
        [checks.positive("interval", t) for t in np.ravel(interval)], np.shape(interval)
    )
    x = times / t_single
    # ln tan θ, written so that a long interval cannot overflow the sinh.
    with np.errstate(divide="ignore"):
        log_tangent = (4 * ratio - 2 * ratio**2) * x + np.log(-np.expm1(-8 * ratio * x) / 2)
    return t_single / (1 - np.logaddexp(0, 2 * log_tangent) / (4 * x))


def _checked(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
    return problem


def _policy(problem: Problem, baseline: Baseline, acceptance: float = 1.0) -> Policy:
    controller, name, notes = baseline.controller, baseline.name, baseline.notes
    return Policy(problem, controller, name=name, learned=False, notes=notes, acceptance=acceptance)


def _named(
    name: str,
    problem: Problem,
    build: Callable[[], Baseline],
    *,
    acceptance: float = 1.0,
    levels: bool = False,
) -> Policy:
    try:
        if _checked(problem).has_levels and not levels:
            raise DoesNotFit(f"it is for qubits, but the problem has the levels {problem.dims}")
        with monitoring.phase(f"building the baseline {name}"):
            return _policy(problem, build(), acceptance)
    except (DoesNotFit, NoEncoder) as reason:
        raise ValueError(f"the baseline {name} does not fit this problem: {reason}") from None


def _detecting(function: str, name: str, problem: Problem, acceptance: float) -> Policy:
    share = check_acceptance(acceptance)
    return _named(
        function, problem, lambda: detection.rival(problem, name, share), acceptance=share
    )


def _protocol_options(flagged: bool | None, wait: int | None) -> dict[str, Any]:
    """Those that were given."""
    if flagged is not None and not isinstance(flagged, bool):
        raise TypeError(f"flagged must be True, False or None, got {flagged!r}")
    if wait is not None:
        wait = checks.integer("wait", wait, limit=LONGEST_WAIT)
    return {} if flagged is None and wait is None else {"flagged": flagged, "wait": wait}


def _repetition_code(
    name: str, problem: Problem, against: str | None, build: Callable[[RepetitionCode], Baseline]
) -> Policy:
    if against is None:
        order = list(dict.fromkeys([*checks_by_need(_checked(problem)), *CHECKS.values()]))
    else:
        order = [CHECKS[checks.choice("against", against, CHECKS)]]

    def first_that_fits() -> Baseline:
        gates = Gates(problem)
        for check in order[:-1]:
            with suppress(DoesNotFit):
                return build(RepetitionCode(gates, check))
        return build(RepetitionCode(gates, order[-1]))

    return _named(name, problem, first_that_fits)
