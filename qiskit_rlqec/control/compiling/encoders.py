"""A short encoder for a stabiliser code, made of a problem's own gates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...problem.problem import Problem
from ...simulation.clifford.tableau import lightest_cause
from ..builder import Builder
from ..controller import Controller
from .codes import Code, products, read_stabilizers
from .exposure import Exposure
from .gates import Circuit, Gates, Strings, X, Z, on, qubits_of
from .links import spanning_sets
from .slots import lay_out
from .synthesis import Synthesiser

# This many of the encoders that are found get their gates reordered.
_FINALISTS = 128
# The beam's width is this divided by the size of the group, within the bounds that follow.
_WORK, _NARROWEST, _WIDEST = 2**17, 16, 256


class NoEncoder(ValueError):
    """No circuit of the problem's gates was found that encodes this code."""


class Encoder(NamedTuple):
    """Gates that take the data qubit's state into a code, and leave the other qubits in 0.

    Attributes:
        circuit: The gates from step 0 on, with idling where one waits for its slot.
        correction: The Pauli string after the last step that gives each stabiliser its sign.
        logicals: What X and Z of the data qubit have become, up to their signs.
    """

    code: Code
    circuit: Circuit
    correction: int
    logicals: Strings

    def corrections(self) -> list[int]:
        """The Pauli string after each step."""
        return [*[0] * (len(self.circuit) - 1), self.correction]

    def then_idle(self, problem: Problem) -> Controller:
        """The controller that encodes, and then waits for ever."""
        builder = Builder(problem)
        builder.stop(builder.extend([], self.circuit, self.correction))
        return builder.controller()


def encoder_for(problem: Problem, stabilizers: Any) -> Encoder:
    """Check a user's Qiskit Paulis or labels, and find their encoder.

    Example:
        >>> from qiskit_rlqec import scenarios
        >>> problem = scenarios.bit_flip()
        >>> [problem.actions[k].label[:2] for k in encoder_for(problem, ["ZZI", "IZZ"]).circuit]
        ['CX', 'CX']
    """
    return find_encoder(Gates(problem), read_stabilizers(stabilizers, problem.num_qubits))


def find_encoder(gates: Gates, code: Code) -> Encoder:
    """An encoder with few two-qubit gates, and then few chances to err. It measures nothing."""
    return signed(gates, code, encoding_circuits(gates, code)[0])


def encoding_circuits(gates: Gates, code: Code) -> list[Circuit]:
    """The shallowest encoders that were found, up to signs, the least exposed first."""
    everyone = list(range(gates.problem.num_qubits))
    needed = sum(1 << qubit for qubit in {*code.qubits, gates.problem.data_qubit})
    linked = int(spanning_sets(gates, everyone)[needed])
    if linked < 0:
        raise NoEncoder(
            "no encoder was found for the stabilizers: Clifford gates in adaptive slots "
            f"do not link the qubits {qubits_of(needed)}"
        )
    # Qubits outside the code make the search dearer, so they come in only if they must.
    for mask in dict.fromkeys([linked, 2 ** len(everyone) - 1]):
        if circuits := _circuits_on(gates, code, qubits_of(mask)):
            return circuits
    raise NoEncoder(
        "no encoder was found for the stabilizers among the problem's Clifford gates; H, S and "
        "CX or CZ on linked qubits are always enough"
    )


def _circuits_on(gates: Gates, code: Code, qubits: list[int]) -> list[Circuit]:
    spare = [on(Z, qubit) for qubit in qubits if qubit not in code.qubits]
    strings = *code.stabilizers, *spare, *code.logicals()
    # The gates that prepare each single-qubit stabiliser from 0.
    turns = {
        end: circuit
        for qubit in qubits
        if qubit != gates.problem.data_qubit
        for (end,), circuit in gates.orbit((qubit,), (on(Z, qubit),)).items()
    }
    width = int(np.clip(_WORK >> len(qubits) + 1, _NARROWEST, _WIDEST))
    circuits = Synthesiser(gates, qubits, turns, measures=False).circuits(strings, width)
    exposure, found = Exposure(gates, qubits, strings), []
    for circuit in circuits[:_FINALISTS]:
        group = products([gates.before(circuit, string)[0] for string in strings[:-2]])
        if len(ends := sorted(turns.keys() & set(group.tolist()))) == len(qubits) - 1:
            opening = tuple(action for end in ends for action in turns[end])
            found.append(exposure.reordered(opening + circuit))
    return sorted(dict.fromkeys(found), key=lambda each: (exposure.total(each), len(each)))


def code_made_by(gates: Gates, circuit: Sequence[int], qubits: Sequence[int], root: int) -> Code:
    """The code that Clifford gates on ``qubits`` make of a state on ``root``."""
    strings = tuple(gates.through(circuit, on(Z, qubit)) for qubit in qubits if qubit != root)
    return Code(tuple(qubits), strings, tuple(gates.before(circuit, s)[1] for s in strings))


def signed(gates: Gates, code: Code, circuit: Circuit) -> Encoder:
    """Complete ``circuit``, which must encode ``code`` up to signs."""
    problem = gates.problem
    spare = [on(Z, qubit) for qubit in range(problem.num_qubits) if qubit not in code.qubits]
    rows = [*code.stabilizers, *spare]
    wanted = zip(rows, [*code.signs, *[1] * len(spare)], strict=True)
    wrong = sum(
        (gates.before(circuit, row)[1] != sign) << k for k, (row, sign) in enumerate(wanted)
    )
    logicals = tuple(gates.through(circuit, on(letter, problem.data_qubit)) for letter in (X, Z))
    correction = int(lightest_cause(np.array([*rows, *logicals]), wrong)) if wrong else 0
    # A correction needs a step to follow, even if there is no gate.
    placed = lay_out(problem, {}, 0, circuit) or (0,)
    return Encoder(code, placed, correction, logicals)
