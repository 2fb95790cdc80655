"""Well-known codes with their encoders, and the qubits of a problem that suit them.

The five-qubit code corrects any error on one qubit. The four-qubit code of Leung et al., Phys.
Rev. A 56, 2567 (1997), corrects one decay. No encoding is fault tolerant.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from ....problem.problem import Problem
from ...compiling.codes import read_stabilizers
from ...compiling.encoders import Encoder, NoEncoder, find_encoder, signed
from ...compiling.gates import Circuit, Gates, X, Z, mean_flips, on
from ..baseline import DoesNotFit

# A gate's name and its qubits.
Step = tuple[str, *tuple[int, ...]]
_MOST_CHOICES = 24
_NUMBERS = {3: "three", 4: "four", 5: "five"}


class TextbookCode(NamedTuple):
    """Qiskit's labels for the stabilisers, and gates that encode the state of qubit 0."""

    name: str
    stabilizers: tuple[str, ...]
    encoding: tuple[Step, ...]


# Faults during the encoding cause much of the loss. In this circuit 41 single-qubit errors lead to
# a logical one, against 112 in the usual encoder of the ring graph code. A beam search found it.
FIVE_QUBIT = TextbookCode(
    "five-qubit code",
    ("IXZZX", "XZZXI", "ZZXIX", "ZXIXZ"),
    (
        *(("h", qubit) for qubit in (1, 2, 4, 3)),
        *(("cz", 2, 3), ("cz", 3, 0), ("cz", 3, 4)),
        *(("cx", 1, 0), ("cx", 0, 3), ("cx", 4, 0)),
        *(("cz", 1, 4), ("h", 0)),
    ),
)
LEUNG = TextbookCode(
    "Leung's code", ("IIZZ", "ZZII", "XXXX"), (("h", 2), ("cx", 2, 0), ("cx", 0, 1), ("cx", 2, 3))
)
_COPYING: tuple[Step, ...] = (("cx", 0, 1), ("cx", 0, 2))
# By the letter of their parities.
REPETITION = {
    Z: TextbookCode("repetition", ("IZZ", "ZZI"), _COPYING),
    X: TextbookCode(
        "phase-flip repetition", ("IXX", "XXI"), (*_COPYING, ("h", 0), ("h", 1), ("h", 2))
    ),
}


def encode(gates: Gates, textbook: TextbookCode) -> Encoder:
    """The code on the data qubit and the quietest others that its gates can reach.

    Where the links do not allow the textbook's encoder, one is searched for.
    """
    problem, size = gates.problem, len(textbook.stabilizers) + 1
    code = read_stabilizers(textbook.stabilizers, size)
    links = set(gates.links())
    choices = _choices(problem, links, size)
    pairs = [qubits for _, *qubits in textbook.encoding if len(qubits) == 2]
    for data, *others in choices:
        for qubits in ((data, *order) for order in permutations(others)):
            if all((qubits[a], qubits[b]) in links for a, b in pairs):
                if circuit := _realised(gates, textbook.encoding, qubits):
                    return signed(gates, code.placed(qubits), circuit)
                break
    try:
        if choices:
            return find_encoder(gates, code.placed(choices[0]))
    except NoEncoder:
        pass
    raise DoesNotFit(
        f"it needs {_NUMBERS[size]} code qubits that are linked, with gates that "
        "make H and CX, in adaptive slots"
    )


def _choices(problem: Problem, links: set[tuple[int, int]], size: int) -> list[tuple[int, ...]]:
    """Linked sets of qubits that start with the data qubit, the quietest first.

    If some leave a measured ancilla that is linked to all of them, and a flag, only those count.
    """
    data, qubits = problem.data_qubit, range(problem.num_qubits)
    flips = mean_flips(problem, X) + mean_flips(problem, Z)
    measured = {qubit for action in problem.actions for qubit in action.measured_qubits}

    def rank(chosen: tuple[int, ...]) -> tuple[int, float]:
        hubs = [a for a in measured - {*chosen} if all((a, q) in links for q in chosen)]
        flags = [f for f in measured - {*chosen} if any((a, f) in links for a in hubs)]
        return -bool(hubs) - bool(flags), float(f"{flips[list(chosen)].sum():.6g}")

    def is_linked(chosen: tuple[int, ...]) -> bool:
        steps = np.array([[a == b or (a, b) in links for a in chosen] for b in chosen])
        return bool(np.linalg.matrix_power(steps, size).all())

    sets = ((data, *rest) for rest in combinations([q for q in qubits if q != data], size - 1))
    best = sorted(filter(is_linked, sets), key=rank)[:_MOST_CHOICES]
    return [chosen for chosen in best if rank(chosen)[0] == rank(best[0])[0]]


def _realised(gates: Gates, steps: Sequence[Step], places: Sequence[int]) -> Circuit | None:
    """The problem's actions for these gates, up to Paulis."""
    whole: Circuit = ()
    for name, *positions in steps:
        qubits = [places[position] for position in positions]
        strings = tuple(on(letter, qubit) for qubit in qubits for letter in (X, Z))
        if name == "h":
            images = strings[::-1]
        else:
            x0, z0, x1, z1 = strings
            images = (x0 | x1, z0, x1, z0 | z1) if name == "cx" else (x0 | z1, z0, z0 | x1, z1)
        if (circuit := gates.shortest(qubits, strings, images)) is None:
            return None
        whole += circuit
    return whole
