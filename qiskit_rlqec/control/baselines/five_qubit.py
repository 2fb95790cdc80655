"""The five-qubit code, which corrects any error on one qubit.

Its stabilisers are the cyclic shifts of XZZXI. An ancilla in |+> measures one at a time, and a
second ancilla, if there is one, flags the faults of the first that spread to two code qubits (the
flag method of Chao and Reichardt). The encoding is not fault tolerant.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import permutations

from ..compiling.gates import Circuit, Gates, X, Z, on
from .baseline import Baseline, DoesNotFit, Kind, scored, strongest
from .moves import Moves
from .schedules import Schedule, attempt, polish, repeated

# A gate's name and its qubits.
Step = tuple[str, *tuple[int, ...]]
STABILISER = "XZZX"
# Faults during the encoding cause much of the loss. In this circuit 41 single-qubit errors lead to
# a logical one, against 112 in the usual encoder of the ring graph code. A beam search found it.
_ENCODING: tuple[Step, ...] = (
    *(("h", qubit) for qubit in (1, 2, 4, 3)),
    *(("cz", 2, 3), ("cz", 3, 0), ("cz", 3, 4)),
    *(("cx", 1, 0), ("cx", 0, 3), ("cx", 4, 0)),
    *(("cz", 1, 4), ("h", 0)),
)


def five_qubit(gates: Gates, *, flagged: bool | None = None) -> Baseline:
    """The code with its stabilisers measured in turn; by default with a flag if that is better."""
    problem = gates.problem
    choices = (False, True) if flagged is None else (flagged,)
    trials = [
        (flag, attempt(problem, schedule))
        for flag in choices
        if (schedule := find_schedule(gates, flag))
    ]
    if not trials:
        raise DoesNotFit(
            "it needs five code qubits linked to each other and to a measured ancilla (and a "
            "second one for a flag), with gates that make H, CX and CZ, in adaptive slots"
        )
    # The flagged cycle is longer, so it gains more from polishing than its first loss tells.
    plain, last = trials[0][1], trials[-1][1]
    if last.loss < plain.loss:
        trials = trials[-1:]
    elif last.hopeless or last.loss > 1.5 * plain.loss:
        trials = trials[:1]
    return strongest(
        [
            scored(
                problem, Kind.CODE, "five-qubit code" + " (flagged)" * flag, polish(problem, trial)
            )
            for flag, trial in trials
        ]
    )


def find_schedule(gates: Gates, flagged: bool) -> Schedule | None:
    """The encoding and the cycle on the first choice of qubits that the actions allow."""
    problem, bits, links = gates.problem, Moves(gates, Z), set(gates.links())
    others = [q for q in range(problem.num_qubits) if q != problem.data_qubit]
    readable = [qubit for qubit in reversed(others) if bits.read(qubit)]
    for ancillas in permutations(readable, 1 + flagged):
        rest = [q for q in others if q not in ancillas and (q, ancillas[0]) in links]
        if len(rest) < 4:
            continue
        ring = [problem.data_qubit, *rest[:4]]
        try:
            opening, cycle = (
                [action for step in steps for action in _realised(bits, step)]
                for steps in (encoding(ring), checking(ring, *ancillas))
            )
            return repeated(problem, opening, cycle)
        except DoesNotFit:
            continue
    return None


def encoding(ring: Sequence[int]) -> Iterator[Step]:
    """The gates that encode the state of ``ring[0]``, if the other four start in 0."""
    for name, *positions in _ENCODING:
        yield name, *(ring[position] for position in positions)


def checking(ring: Sequence[int], ancilla: int, flag: int | None = None) -> Iterator[Step]:
    """One round of four stabilisers. No qubit is reset: the controller keeps track."""
    for shift in range(4):
        couplings: list[Step] = [
            ("c" + letter.lower(), ancilla, ring[(shift + k) % 5])
            for k, letter in enumerate(STABILISER)
        ]
        if flag is not None:
            couplings[3:3] = [("cx", ancilla, flag)]
            couplings[1:1] = [("cx", ancilla, flag)]
        yield from [("h", ancilla), *couplings, ("h", ancilla), ("measure", ancilla)]
        if flag is not None:
            yield "measure", flag


def _realised(bits: Moves, step: Step) -> Circuit:
    """The problem's actions for one gate, up to Paulis."""
    name, *qubits = step
    circuit: Circuit | None
    if name == "measure":
        circuit = (move := bits.read(qubits[0])) and move.circuit
    elif name == "h":
        x, z = on(X, *qubits), on(Z, *qubits)
        circuit = bits.gates.shortest(qubits, (x, z), (z, x))
    else:
        (x0, z0), (x1, z1) = ((on(X, qubit), on(Z, qubit)) for qubit in qubits)
        images = (x0 | x1, z0, x1, z0 | z1) if name == "cx" else (x0 | z1, z0, z0 | x1, z1)
        circuit = bits.gates.shortest(qubits, (x0, z0, x1, z1), images)
    if not circuit:
        raise DoesNotFit
    return circuit
