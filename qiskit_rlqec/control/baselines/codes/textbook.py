"""Well-known codes with their encoders, and the qubits of a problem that suit them.

The five-qubit code corrects any error on one qubit. The four-qubit code of Leung et al., Phys.
Rev. A 56, 2567 (1997), corrects one decay. No encoding is fault tolerant.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import permutations
from typing import NamedTuple

from ...compiling.checks import CheckCompiler
from ...compiling.codes import read_stabilizers
from ...compiling.encoders import Encoder, NoEncoder, find_encoder, signed
from ...compiling.gates import Circuit, Gates, X, Z, on
from ...compiling.placement import find_places
from ..baseline import DoesNotFit, cached
from ..schedules import without_idling

# A gate's name and its qubits.
Step = tuple[str, *tuple[int, ...]]
# A place fails only where some of its qubits lack gates.
_MOST_PLACES = 3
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


def encode(compiler: CheckCompiler, textbook: TextbookCode) -> Encoder:
    """The code on the qubits where checks should keep it best; the state is first moved there."""
    root, encoder = placed(compiler, textbook, reencoded=False)
    opening = compiler.moving(compiler.gates.problem.data_qubit, root) or ()
    return signed(compiler.gates, encoder.code, (*opening, *without_idling(encoder.circuit)))


def placed(
    compiler: CheckCompiler, textbook: TextbookCode, *, reencoded: bool
) -> tuple[int, Encoder]:
    """The root of the best place for the code, and the encoder of a state that is on that qubit.

    Where the links do not allow the textbook's encoder, one is searched for.
    """
    problem, size = compiler.gates.problem, len(textbook.stabilizers) + 1
    code, links = read_stabilizers(textbook.stabilizers, size), set(compiler.gates.links())
    pairs = [qubits for _, *qubits in textbook.encoding if len(qubits) == 2]
    for chosen, root, *_ in find_places(compiler, size, reencoded=reencoded)[:_MOST_PLACES]:
        if compiler.moving(problem.data_qubit, root) is None:
            continue
        gates = Gates(problem.variant(data_qubit=root))
        orders = [(root, *order) for order in permutations(sorted({*chosen} - {root}))]
        linked = [
            qubits for qubits in orders if all((qubits[a], qubits[b]) in links for a, b in pairs)
        ]
        if linked and (circuit := _realised(gates, textbook.encoding, linked[0])):
            return root, signed(gates, code.placed(linked[0]), circuit)
        with suppress(NoEncoder):
            search = partial(find_encoder, gates, code.placed(orders[0]))
            return root, cached(problem, (textbook, orders[0]), search)
    raise DoesNotFit(
        f"it needs {_NUMBERS[size]} code qubits that are linked, with gates that "
        "make H and CX, in adaptive slots"
    )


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
